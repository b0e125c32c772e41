"""The proposal for one leg's step: where the leg's own density, times the filter, has its mass.

It starts as a Gaussian N(μ, LLᵀ), found by two Gauss-Newton steps towards the mode of exp(-action)
times the filter of `information`. Where the noise varies with the state, real steps are skewed:
they follow the geodesics of the metric γ⁻¹, along which a step v becomes v + β(v), with

    β(v) = ((∂ᵥγ) p - γ ∇(pᵀγp) / 2) / 2,        p = γ⁻¹v, held fixed in the gradient.

The mean of β is the part of the drift that `kernels.noise_drift` gives, so μ leaves that part out.

Write Q(ε, ε) = L⁻¹β(Lε). A standard draw ε, with its tails fattened, then becomes the step

    μ + L (ε + Q(ε, ε) / √(1 + 6.25 ‖Q‖² ‖ε‖²)).

The root keeps the map one-to-one, so that its Jacobian gives the proposal's density.

Coordinates with square-root boundaries are drawn first, by `square_root_draws`, and the others then
follow in this way given those.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, random_numbers
from jaxcis._sampling import kernels, square_root, square_root_draws, walls
from jaxcis._sampling.guides import Linearisation
from jaxcis._sampling.information import InformationFilter, defensive
from jaxcis._sampling.square_root_draws import Steering, in_angles, to_angles

# The skew is a d × d × d tensor; beyond this it costs more than the variance it saves.
MAX_SKEWED_DIM = 6

Pull = Callable[[Array], tuple[Array, Array]]
"""The curvature and the slope of the logarithm of a filter, after a given step."""


def propose(
    model: Dynamics,
    linearise: type[Linearisation],
    t: Array,
    gap: Array,
    origin: Array,
    offset: Array,
    guide: InformationFilter | None,
    strength: Any,
    normal: Array,
) -> tuple[Array, Array]:
    """A step from `origin + offset`, and its log-density. `strength` fattens its tails."""
    x = origin + offset
    if model.walls:
        return _propose_with_walls(model, t, gap, origin, x, guide, strength, normal)
    if guide is None:
        return _skewed_gaussian(model, linearise, t, x, gap, 0 * x, None, strength, normal)
    model, pull = (
        _as_guided(model, t, gap, origin, guide),
        _pull(model, t + gap, origin, offset, guide),
    )
    return _skewed_gaussian(model, linearise, t, x, gap, guide.advance, pull, strength, normal)


def log_preference(
    model: Dynamics,
    linearise: type[Linearisation],
    t: Array,
    gap: Array,
    origin: Array,
    offset: Array,
    guide: InformationFilter,
    step: Array,
) -> Array:
    """Roughly the log-density of proposing `step`, but for terms that no guide changes."""
    if model.walls:
        first, here, there = (to_angles(model, origin + e) for e in (0, offset, offset + step))
        model = in_angles(model, t, origin, gap)
        origin, offset, step = first, here - first, there - here
    model, x = _as_guided(model, t, gap, origin, guide), origin + offset
    pull = _pull(model, t + gap, origin, offset, guide)
    # From the step that was drawn, one pass is near enough.
    mode, precision, _ = _mode(_centred(model, t, x), linearise, t, x, gap, step, pull, 1)
    distance = jnp.sum((step - mode) * linalg.times(precision, step - mode))
    return (linalg.logdet(precision) - distance) / 2


def _as_guided(
    model: Dynamics, t: Array, gap: Array, origin: Array, guide: InformationFilter
) -> Dynamics:
    middle = origin + guide.centre - guide.advance / 2
    return defensive(model, t + gap / 2, middle, guide.advance / gap, guide.drift_share)


def _skewed_gaussian(
    model: Dynamics,
    linearise: type[Linearisation],
    t: Array,
    x: Array,
    gap: Array,
    guess: Array,
    pull: Pull | None,
    strength: Any,
    normal: Array,
) -> tuple[Array, Array]:
    step, precision, cov = _mode(
        _centred(model, t, x), linearise, t, x, gap, guess, pull, linearise.passes
    )
    root = linalg.cholesky(cov)
    draw, log_density = random_numbers.fatten(normal, strength)
    if x.shape[0] <= MAX_SKEWED_DIM:
        whiten = linalg.product(root.T, precision)
        tensor = skew_tensor(lambda x: model.cov(t + gap / 2, x), x + step, root, whiten)
        draw, log_stretch = bent(tensor, draw)
        log_density -= log_stretch
    return step + linalg.times(root, draw), log_density + linalg.logdet(precision) / 2


def _centred(model: Dynamics, t: Array, x: Array) -> Dynamics:
    """The model without the part of its drift that the skew supplies."""
    supplied = kernels.noise_drift(model, t, x) if x.shape[0] <= MAX_SKEWED_DIM else 0
    return Dynamics(lambda t, x: model.drift(t, x) - supplied, model.cov)


def _mode(
    model: Dynamics,
    linearise: type[Linearisation],
    t: Array,
    x: Array,
    gap: Array,
    step: Array,
    pull: Pull | None,
    passes: int,
) -> tuple[Array, Array, Array]:
    """The likeliest step, found from the guess `step`, with the precision and covariance there."""
    for _ in range(passes):
        local = linearise(model, t, x, step, gap)
        precision, force = local.curvature(1), local.pull(1)
        if pull is not None:
            more = pull(step)
            precision, force = precision + more[0], force + more[1]
        cov = linalg.inverse(precision)
        step += linalg.times(cov, force)
    return step, precision, cov


def _pull(
    model: Dynamics, t: Array, origin: Array, offset: Array, guide: InformationFilter
) -> Pull:
    """The filter knows the noise only on the reference path.

    Measuring the distance from that path in local standard deviations keeps it from pulling too
    hard where the noise is larger.
    """
    centre = origin + guide.centre

    def measured(e: Array) -> tuple[Array, Array]:
        out = e * kernels.stretch(model, t, centre, e, centre)
        return out, out

    def pull(step: Array) -> tuple[Array, Array]:
        jacobian, e = jax.jacfwd(measured, has_aux=True)(offset + step - guide.centre)
        force = linalg.times(jacobian.T, guide.slope - linalg.times(guide.precision, e))
        return linalg.sandwich(jacobian, guide.precision), force

    return pull


def _propose_with_walls(
    model: Dynamics,
    t: Array,
    gap: Array,
    origin: Array,
    x: Array,
    guide: InformationFilter | None,
    strength: Any,
    normal: Array,
) -> tuple[Array, Array]:
    steering, pull = None, None
    if guide is not None:
        smoothed, first, here = (
            in_angles(model, t, origin, gap),
            *(to_angles(model, z) for z in (origin, x)),
        )
        pull = _pull(smoothed, t + gap, first, here - first, guide)
        steering = _steering(model, smoothed, t, here, gap, guide.advance, pull)
    step, log_density = square_root_draws.propose(model, t, x, gap, steering, strength, normal)
    if not (rest := walls.others(model, len(x))):
        return step, log_density

    given = square_root.walled_move(model, t, x, step, gap)[1]
    assert given
    own = Dynamics(lambda t, z: given.model.drift(t, z) + given.offset(t, z) / gap, given.model.cov)

    def whole(own: Array, walled: Array) -> Array:
        return walls.replaced(walled, dict(zip(rest, own, strict=True)))

    def own_pull(own: Array) -> tuple[Array, Array]:
        assert pull
        precision, force = pull(whole(own, to_angles(model, x + step) - here))
        return walls.picked(walls.picked(precision, rest).T, rest), walls.picked(force, rest)

    start, normal = walls.picked(x, rest), walls.picked(normal, rest)
    strength += square_root_draws.fattening(given.mixing)
    drawn, log_drawn = _skewed_gaussian(
        own, Linearisation, t, start, gap, 0 * start, pull and own_pull, strength, normal
    )
    return whole(drawn, step), log_density + log_drawn


def _steering(
    model: Dynamics, smoothed: Dynamics, t: Array, x: Array, gap: Array, guess: Array, pull: Pull
) -> dict[int, Steering]:
    """What the filter does to each angle, when all the other coordinates are left free."""
    curvature, force = pull(guess)
    if len(x) == 1:
        return {0: Steering(x[0] + guess[0], force[0], curvature[0, 0])}
    prior = gap * linalg.dense(smoothed.cov(t, x))
    cov = linalg.inverse(linalg.inverse(prior) + curvature)
    mean = gap * smoothed.drift(t, x)
    shift = linalg.times(cov, force - linalg.times(curvature, mean - guess))
    return {
        i: Steering(x[i] + mean[i], shift[i] / cov[i, i], 1 / cov[i, i] - 1 / prior[i, i])
        for i in model.walls
    }


def skew_tensor(cov: Any, x: Array, root: Array, whiten: Array) -> Array:
    """Q, which bends a whitened draw along the geodesics of γ⁻¹, as the diffusion's steps bend."""

    def bend(z: Array) -> Array:
        v = linalg.times(root, z)
        here, change = jax.jvp(cov, (x,), (v,))
        p = linalg.solve(here, v)
        force = jax.grad(lambda x: jnp.sum(p * linalg.times(cov(x), p)))(x)
        return linalg.times(whiten, linalg.times(change, p) - linalg.times(here, force) / 2) / 2

    return linalg.symmetric(jax.jacfwd(jax.jacfwd(bend))(jnp.zeros_like(x))) / 2


def bent(tensor: Array, draw: Array) -> tuple[Array, Array]:
    """The draw after the skew `tensor`, and the log-determinant of that map."""
    # With this damping the bend has slope at most 0.8, so the map is one-to-one.
    damping = 6.25 * jnp.sum(tensor * tensor)

    def moved(z: Array) -> tuple[Array, Array]:
        square = jnp.sum(tensor * (z[:, None] * z), axis=(1, 2))
        out = z + square * jax.lax.rsqrt(1 + damping * jnp.sum(z * z))
        return out, out

    jacobian, draw = jax.jacfwd(moved, has_aux=True)(draw)
    return draw, linalg.logdet(linalg.product(jacobian.T, jacobian)) / 2
