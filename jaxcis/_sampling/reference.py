"""A Gaussian approximation of a long bridge, which steers its skeleton towards the end point.

The ideal proposal for the point at the end of a leg is the leg's own density times h, the density
of going on from that point to the end. A *backward information filter* supplies a Gaussian stand-in
for h. With e the point's offset from a reference path, it is exp(sᵀe - eᵀPe / 2).

Along the reference path, the action of each leg (see `guides`) is replaced by its Gauss-Newton
expansion in the offsets e and e' of the leg's start and end:

    -S ≈ constant + aᵀe + cᵀe' - (Ae + Be')ᵀ W (Ae + Be') / 2.

A and B are the derivatives of the leg's ρ in its start and its end, with ρ measured in units of the
local noise. W = γ⁻¹ / u, and a and c are the gradients of -S.

The last leg has e' = 0, which gives P = AᵀWA and s = a. For each earlier leg, e' is integrated out:

    C = (BᵀWB + P)⁻¹,    G = -C BᵀWA,    e' given e is N(Ge + C(c + s), C),
    P ← (A + BG)ᵀ W (A + BG) + GᵀPG,     s ← a + Gᵀ(c + s).

Run forwards, those conditional laws give the mean and the covariance of the bridge. The reference
path moves half-way to that mean, and the two passes alternate. The drift is first averaged over the
bridge's width, because its slope at a single point would mistake the top of a barrier for the whole
landscape. None of this can bias an estimate, since the weights divide by the proposal's density.

References: Schauer, van der Meulen and van Zanten (2017), for guiding a bridge by a linear
approximation; Durbin and Koopman (1997), for iterating a Gaussian smoother to build a proposal.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, meshes
from jaxcis._sampling.guides import Linearisation
from jaxcis._sampling.transitions import FreeTransition

_ITERATIONS = 16
_DAMPING = 0.5


class Reference(NamedTuple):
    path: Array
    """(legs + 1, d) offsets from the start of the transition."""
    blur_cov: Array
    """(d, d) the covariance over which the drift is averaged: blur² times the bridge's own."""
    log_scale: Array
    """Laplace's approximation of the log-density."""
    blur: Array


class InformationFilter(NamedTuple):
    """exp(slope · e - eᵀ precision e / 2) at each inner grid point, e the offset from `centre`."""

    precision: Array
    slope: Array
    centre: Array
    advance: Array
    """The reference path's own step to this point."""


def find_reference(
    model: Dynamics, transition: FreeTransition, legs: int, blur: Array
) -> Reference:
    """The better of two searches: from the straight chord, and from the drift's own flow.

    The drift is averaged over `blur` times the bridge's standard deviation.
    """
    ramp = jnp.linspace(0, 1, legs + 1, dtype=transition.x.dtype)[:, None]
    flow = _flow(model, transition, legs)
    starts = jnp.stack([ramp * transition.step, flow + ramp * (transition.step - flow[-1])])
    found = jax.vmap(lambda path: _refine(model, transition, path, blur))(starts)
    best = jnp.argmax(found.log_scale)
    return jax.tree.map(lambda x: x[best], found)


def backward_filter(
    model: Dynamics, transition: FreeTransition, reference: Reference
) -> InformationFilter:
    (precision, slope), _, _ = _backward(model, transition, reference)
    # Where the drift needs much blurring, too weak a pull is far safer than too strong a one.
    # Towards the end the filter becomes exact, so the weakening fades.
    along = jnp.linspace(0, 1, len(reference.path), dtype=slope.dtype)[1:-1, None, None]
    precision /= 1 + 2 * jnp.maximum(reference.blur - 1, 0) * (1 - along**4)
    return InformationFilter(
        precision, slope, reference.path[1:-1], jnp.diff(reference.path, axis=0)[:-1]
    )


def _flow(model: Dynamics, transition: FreeTransition, legs: int) -> Array:
    """The path of the drift alone, by implicit steps, which stay stable where it is steep."""
    gap = transition.duration / legs

    def advance(offset: Array, leg: Array) -> tuple[Array, Array]:
        step = jnp.zeros_like(offset)
        local = Linearisation(model, transition.t + leg * gap, transition.x + offset, step, gap)
        return offset + linalg.solve(local.curvature(1), local.pull(1)), offset

    numbers = jnp.arange(legs + 1, dtype=gap.dtype)
    return meshes.scan(advance, jnp.zeros_like(transition.x), numbers)[1]


def _refine(model: Dynamics, transition: FreeTransition, path: Array, blur: Array) -> Reference:
    def improve(state: tuple[Reference, Reference], _: None) -> Any:
        current, trial = state
        _, conditionals, log_scale = _backward(model, transition, trial)
        shift, blur_cov = _forward(conditionals)
        sound = jnp.isfinite(log_scale + jnp.sum(shift) + jnp.sum(blur_cov))
        ahead = Reference(trial.path + shift, blur * blur * blur_cov, log_scale, blur)
        # A step into a region where the model overflows is taken back by half.
        current = _select(sound, trial._replace(log_scale=log_scale), current)
        target = _select(sound, ahead, trial)
        path, blur_cov = (
            a + _DAMPING * (b - a) for a, b in zip(current[:2], target[:2], strict=True)
        )
        return (current, Reference(path, blur_cov, log_scale, blur)), None

    blur_cov = jnp.zeros((path.shape[1],) * 2, path.dtype)
    start = Reference(path, blur_cov, jnp.asarray(-jnp.inf, path.dtype), blur)
    return meshes.scan(improve, (start, start), length=_ITERATIONS)[0][0]


def _select(condition: Array, a: Reference, b: Reference) -> Reference:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _backward(
    model: Dynamics, transition: FreeTransition, reference: Reference
) -> tuple[Any, Any, Array]:
    """The filter, each inner point's law given the one before, and the approximate log-density."""
    legs, dim = reference.path.shape[0] - 1, transition.x.shape[0]
    gap, blurred = transition.duration / legs, _blurred(model, reference.blur_cov)

    def linearise(leg: Array, offset: Array, step: Array) -> Any:
        t, x = transition.t + leg * gap, transition.x + offset
        local = Linearisation(blurred, t, x, step, gap, transported=True)
        weight = linalg.dense(local.weight) / gap
        action = linalg.quadratic(local.weight, local.momentum) / gap
        log_density = (linalg.logdet(local.curvature(1)) - action) / 2
        sides = (local.jacobian(-1), local.jacobian(1), weight, local.pull(-1), local.pull(1))
        return sides, log_density

    def back(filtered: tuple[Array, Array], leg: Any) -> Any:
        # In the symbols above these are (P, s), and then A, B, W and the gradients a and c.
        (precision, slope), (a, b, weight, pull_start, pull_end) = filtered, leg
        total = linalg.sandwich(b, weight) + precision
        cov = linalg.inverse(total)
        gain = -linalg.product(cov, linalg.product(b.T, linalg.product(weight, a)))
        # As a sum of two squares, the new precision cannot lose its sign to rounding.
        earlier = linalg.sandwich(linalg.product(b, gain) + a, weight)
        earlier += linalg.sandwich(gain, precision)
        force = pull_end + slope
        conditional = (gain, linalg.times(cov, force), cov)
        out = (filtered, conditional, linalg.logdet(total))
        return (earlier, pull_start + linalg.times(gain.T, force)), out

    path = reference.path
    count = jnp.arange(legs, dtype=gap.dtype)
    sides, log_density = jax.vmap(linearise)(count, path[:-1], jnp.diff(path, axis=0))
    a, _, weight, pull_start, _ = (x[-1] for x in sides)
    last, inner = (linalg.sandwich(a, weight), pull_start), [x[:-1] for x in sides]
    _, (filtered, conditionals, logdets) = meshes.scan(back, last, inner, reverse=True)
    log_scale = jnp.sum(log_density) - (jnp.sum(logdets) + dim * math.log(2 * math.pi)) / 2
    return filtered, conditionals, log_scale


def _forward(conditionals: Any) -> tuple[Array, Array]:
    """The mean offset from the reference path at each grid point, and the bridge's full width.

    One width serves the whole path. The bridge narrows towards its end, but the paths that lag
    behind there carry the largest weights, and they see the drift far from the reference.
    """

    def advance(state: tuple[Array, Array], conditional: Any) -> Any:
        gain, shift, cov = conditional
        state = (linalg.times(gain, state[0]) + shift, linalg.sandwich(gain.T, state[1]) + cov)
        return state, state

    start = (jnp.zeros_like(conditionals[1][0]), jnp.zeros_like(conditionals[2][0]))
    mean, cov = meshes.scan(advance, start, conditionals)[1]
    # At its widest a Brownian bridge has 1.5 times its mean variance.
    return jnp.pad(mean, ((1, 1), (0, 0))), 1.5 * jnp.sum(cov, axis=0) / (len(cov) + 1)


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
