"""The backward information filter, which steers a skeleton towards its end point.

The ideal proposal for the point at the end of a leg is the leg's own density times h, the density
of going on from that point to the end. The filter supplies a Gaussian stand-in for h. With e the
point's offset from a reference path, it is exp(sᵀe - eᵀPe / 2).

Along the reference path, the action of each leg (see `guides`) is replaced by its Gauss-Newton
expansion in the offsets e and e' of the leg's start and end:

    -S ≈ constant + aᵀe + cᵀe' - (Ae + Be')ᵀ W (Ae + Be') / 2.

A and B are the derivatives of the leg's ρ in its start and its end, with ρ measured in units of the
local noise. W = γ⁻¹ / u, and a and c are the gradients of -S.

The last leg has e' = 0, which gives P = AᵀWA and s = a. For each earlier leg, e' is integrated out:

    C = (BᵀWB + P)⁻¹,    G = -C BᵀWA,    e' given e is N(Ge + C(c + s), C),
    P ← (A + BG)ᵀ W (A + BG) + GᵀPG,     s ← a + Gᵀ(c + s).

The drift is first averaged over the bridge's width, because its slope at a single point would
mistake the top of a barrier for the whole landscape. None of this can bias an estimate, since the
weights divide by the proposal's density.

Reference: Schauer, van der Meulen and van Zanten (2017), for guiding a bridge by a linear
approximation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, meshes
from jaxcis._sampling.guides import Linearisation


class InformationFilter(NamedTuple):
    """exp(slope · e - eᵀ precision e / 2) at the end of a leg, e the offset from `centre`."""

    precision: Array
    slope: Array
    centre: Array
    advance: Array
    """The reference path's own step on this leg."""
    drift_share: Array | None
    """How much of the drift the proposal follows, if not all."""


class Expansion(NamedTuple):
    """Of one leg's action. In the symbols above these are A, B, W, a and c."""

    start: Array
    end: Array
    weight: Array
    pull_start: Array
    pull_end: Array


class Conditional(NamedTuple):
    """The offset at a leg's end is N(gain × that at its start + shift, cov)."""

    gain: Array
    shift: Array
    cov: Array


def defensive(
    model: Dynamics, t: Array, middle: Array, velocity: Array, share: Array | None
) -> Dynamics:
    """For a `share` below one, a model that follows the reference path and is held to it less.

    Its drift is the path's `velocity` at the `middle` of the leg, and has that share of the slope.
    """
    if share is None:
        return model
    push = jnp.where(share < 1, velocity - share * model.drift(t, middle), 0)
    return Dynamics(lambda t, x: share * model.drift(t, x) + push, model.cov)


def expand(
    model: Dynamics,
    linearise: type[Linearisation],
    blur_cov: Array,
    t: Array,
    x: Array,
    step: Array,
    gap: Array,
) -> tuple[Expansion, Array]:
    """The expansion about one move, and that move's log-density but for the factors of 2π."""
    local = linearise(_blurred(model, blur_cov), t, x, step, gap, transported=True)
    weight = linalg.dense(local.weight) / gap
    action = linalg.quadratic(local.weight, local.momentum) / gap
    found = Expansion(local.jacobian(-1), local.jacobian(1), weight, local.pull(-1), local.pull(1))
    return found, (linalg.logdet(local.curvature(1)) - action) / 2


def backward(legs: Expansion, last: Array) -> tuple[tuple[Array, Array], Conditional]:
    """(P, s) at the end of each leg, and the law of that end.

    The legs of several bridges may follow each other, and `last` marks where each one ends.
    """

    def back(filtered: Any, row: tuple[Expansion, Array]) -> Any:
        (a, b, weight, pull_start, pull_end), last = row
        precision, slope = filtered = [jnp.where(last, 0, each) for each in filtered]
        cov = jnp.where(last, 0, linalg.inverse(linalg.sandwich(b, weight) + precision))
        gain = -linalg.product(cov, linalg.product(b.T, linalg.product(weight, a)))
        # As a sum of two squares, the new precision cannot lose its sign to rounding.
        earlier = linalg.sandwich(linalg.product(b, gain) + a, weight)
        earlier += linalg.sandwich(gain, precision)
        force = pull_end + slope
        out = (tuple(filtered), Conditional(gain, linalg.times(cov, force), cov))
        return (earlier, pull_start + linalg.times(gain.T, force)), out

    nothing = (jnp.zeros_like(legs.weight[0]), jnp.zeros_like(legs.pull_end[0]))
    return meshes.scan(back, nothing, (legs, last), reverse=True)[1]


def _blurred(model: Dynamics, blur_cov: Array) -> Dynamics:
    """The model with its drift averaged over 4d points that have covariance `blur_cov`."""
    root = jnp.where(jnp.any(blur_cov != 0), linalg.cholesky(blur_cov.shape[0] * blur_cov), 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    points = jnp.concatenate([float(node) * root.T for node in nodes])
    weights = np.repeat(weights / weights.sum() / len(root), len(root)).astype(root.dtype)

    def drift(t: Array, x: Array) -> Array:
        return jnp.sum(
            jax.vmap(lambda point: model.drift(t, x + point))(points).T * weights, axis=1
        )

    return Dynamics(drift, model.cov)
