"""Guides: where an event's point is drawn, given the point before it and the end point.

A guide turns standard normals into an increment and returns its log-density. Any guide with heavy
enough tails gives the same mean; a good one gives a small variance. The ideal one is the law of the
bridge. For an event after the gap u, of the time v that was left, that law is proportional to
p(x, z, u) p(z, y, v - u). In the code u is `gap`, and v - u is `rest`.

Each of those densities is roughly exp(-S), where the *action* of a move from x to z in time u is

    S(x, z, u) = ρᵀ γ(m)⁻¹ ρ / 2u,        ρ = z - x - u b(m),        m = (x + z) / 2.

`linearised` starts from the point z̄ = x + (y - x) u / v on the straight line, and takes one
Gauss-Newton step on F(z) = S(x, z, u) + S(z, y, v - u). With J the Jacobian of each ρ in z,

    H = J₁ᵀ γ₁⁻¹ J₁ / u + J₂ᵀ γ₂⁻¹ J₂ / (v - u),        z ~ N(z̄ - H⁻¹∇F(z̄), 1.15² H⁻¹),

and the tails of that Gaussian are fattened. With no drift and constant noise, and before it is
widened and fattened, it is the Brownian bridge, which is the paper's guide.

Reference: Durham and Gallant (2002), for the modified Brownian bridge.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, random_numbers
from jaxcis._sampling.kernels import log_gaussian

Guide = Callable[[Dynamics, Array, Array, Array, Array, Array, Array], tuple[Array, Array]]

# The residual grows like a polynomial in the tails, so a wide proposal suits it anyway.
FATTENING = 0.03
WIDENING = 1.15


def brownian(
    model: Dynamics, t: Array, x: Array, to_go: Array, gap: Array, rest: Array, normal: Array
) -> tuple[Array, Array]:
    """The modified Brownian bridge of Durham and Gallant."""
    cov, variance = model.cov(t, x), gap * rest / (gap + rest)
    deviation = jnp.sqrt(variance) * linalg.times(linalg.cholesky(cov), normal)
    return to_go * gap / (gap + rest) + deviation, log_gaussian(cov, variance, deviation)


def linearised(
    linearise: type[Linearisation],
    model: Dynamics,
    t: Array,
    x: Array,
    to_go: Array,
    gap: Array,
    rest: Array,
    normal: Array,
) -> tuple[Array, Array]:
    """One Gauss-Newton step from the straight chord, on the action of the two moves together."""
    ahead, behind = to_go * gap / (gap + rest), to_go * rest / (gap + rest)
    first = linearise(model, t, x, ahead, gap)
    second = linearise(model, t + gap, x + ahead, behind, rest)
    # Scaling by the bridge's variance keeps the matrices of order one for the shortest gaps.
    variance = gap * rest / (gap + rest)
    precision = first.curvature(1, variance) + second.curvature(-1, variance)
    cov = linalg.inverse(precision)
    shift = linalg.times(cov, first.pull(1, variance) + second.pull(-1, variance))
    draw, log_density = random_numbers.fatten(normal, FATTENING)
    widened = WIDENING**2 * variance
    deviation = jnp.sqrt(widened) * linalg.times(linalg.cholesky(cov), draw)
    return ahead + shift + deviation, log_density + linalg.logdet(precision / widened) / 2


class Linearisation:
    """The action ρᵀγ⁻¹ρ / 2 gap of one move, ρ = step - gap b, with both read at its middle.

    `side` is 1 for derivatives in the move's end point and -1 for those in its start. With
    `transported`, ρ is differentiated in units of the noise, as a chain of many moves needs: an
    offset shrinks when it is carried to where the noise is smaller.
    """

    passes = 2
    """The Gauss-Newton steps that it takes to come near a mode."""

    def __init__(
        self,
        model: Dynamics,
        t: Array,
        x: Array,
        step: Array,
        gap: Array,
        transported: bool = False,
    ) -> None:
        half, middle = t + gap / 2, x + step / 2
        cov, transpose = jax.vjp(lambda x: model.cov(half, x), middle)
        self.gap = gap
        self.weight = linalg.inverse(cov)
        self.slope = gap / 2 * jax.jacfwd(model.drift, 1)(half, middle)
        deviation = step - gap * model.drift(half, middle)
        self.momentum = p = linalg.times(self.weight, deviation)
        # A long move is cheaper through a region of larger noise.
        self.force = transpose(p * p if cov.ndim == 1 else p[:, None] * p)[0] / 4
        self.force += linalg.times(self.slope.T, p)
        if transported:
            growth = jax.jacfwd(lambda x: linalg.diagonal(model.cov(half, x)))(middle)
            self.slope += (deviation / linalg.diagonal(cov) / 4)[:, None] * growth

    def jacobian(self, side: int) -> Array:
        return side * jnp.eye(self.slope.shape[0], dtype=self.slope.dtype) - self.slope

    def curvature(self, side: int, scale: Array | float = 1.0) -> Array:
        """`scale` times the Gauss-Newton Hessian."""
        return linalg.sandwich(self.jacobian(side), self.weight) * (scale / self.gap)

    def pull(self, side: int, scale: Array | float = 1.0) -> Array:
        """`scale` times minus the gradient."""
        return (self.force - side * self.momentum) * (scale / self.gap)
