"""Reference paths: the likely routes of a long bridge, and where its legs should end.

A reference path is a guess at the mean of the bridge. Run forwards, the conditional laws of
`information` give the mean and the covariance of the Gaussian bridge around it. The path moves
half-way to that mean, and the two passes alternate. At each turn the legs are spaced anew, so that
they are short where the path meets fast-changing coefficients.

That search is local, so it is made from six starts: the straight chord, the drift's own flow, and
four detours. Laplace's approximation weighs what they find. Usually all agree, and the better of
the first two guides the paths. If another has more mass than that one's Gaussian gives it, the
bridge has several routes and needs a *mixture* of guides. A mixture also has two defensive members,
which are Brownian bridges around the best route and around the chord. Their paths stray further
than the drift allows at its steepest, and so cross a barrier at any time.

References: Durbin and Koopman (1997), for iterating a Gaussian smoother to build a proposal;
Hesterberg (1995), for defensive mixtures.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, meshes
from jaxcis._numerics.tracing import namespace
from jaxcis._sampling import information, square_root_draws
from jaxcis._sampling.guides import Linearisation
from jaxcis._sampling.pace import pace
from jaxcis._sampling.transitions import FreeTransition

_ITERATIONS = 16
_DAMPING = 0.5
# The blur of each start, as a multiple of the setting. Blurring can hide what a detour goes round.
_BLURS = (1.0, 1.0, 0.3, 0.3, 0.3, 0.3)
# In a mixture: the share of the drift's slope that each guide follows, the two defensive ones last,
# and the share of the paths that each of those gets.
_SHARES, _DEFENSIVE_CHANCE = (1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.0, 0.0), 0.15
# A route counts from this share of the best one's mass, and this many times what that one gives it.
_LEAST_SHARE, _SURPLUS = 2e-4, 30.0


class Routes(NamedTuple):
    """What the guides of a bridge keep for all its legs. Each field has a first axis of guides."""

    blur_cov: Array
    """(d, d) the covariance over which the drift is averaged: blur² times the bridge's own."""
    blur: Array
    drift_share: Array
    log_chance: Array
    """Of a path following this guide."""


class Reference(NamedTuple):
    times: Array
    """(nodes + 1,) as fractions of the interval."""
    paths: Array
    """(nodes + 1, guides, d) offsets from the start, in angles for coordinates with walls."""
    routes: Routes
    log_scale: Array
    """Laplace's approximation of the log-density."""
    overlooked: Array
    """Whether there is a route that no guide follows."""


class Leg(NamedTuple):
    """One leg's part of a `Reference`."""

    number: Array
    among: Array
    """The number of legs in its bridge."""
    start: Array
    length: Array
    before: Array
    after: Array
    routes: Routes
    log_scale: Array

    @property
    def last(self) -> Array:
        return self.number == self.among - 1


class _Search(NamedTuple):
    times: Array
    path: Array
    blur_cov: Array
    log_scale: Array


def find_reference(
    model: Dynamics,
    linearise: type[Linearisation],
    transition: FreeTransition,
    nodes: int,
    blur: Array,
) -> tuple[Reference, Reference]:
    """For a single guide, and for a mixture.

    The drift is averaged over `blur` times the bridge's standard deviation.
    """
    t, duration, x, step, absorbed = transition
    smoothed = square_root_draws.in_angles(model, t, x, duration / nodes)
    if model.walls:
        start, end = (square_root_draws.to_angles(model, z) for z in (x, x + step))
        transition = FreeTransition(t, duration, start, end - start)
    starts = _starts(smoothed, linearise, transition, nodes)
    blurs = blur * np.array(_BLURS, x.dtype)
    own = functools.partial(_refine, smoothed._replace(walls=model.walls), linearise, transition)
    found = jax.vmap(own)(starts, blurs)
    sound = jnp.isfinite(found.log_scale)
    # Laplace's approximation flatters a sharp guide, so only the first two may guide alone.
    first = jnp.argmax(found.log_scale[:2])
    best = jax.tree.map(lambda x: x[first], found)
    paths = jax.vmap(_interpolated, (None, 0, 0))(best.times, found.times, found.path)
    paths = jnp.where(sound[:, None, None], paths, best.path)
    covs = jnp.where(sound[:, None, None], found.blur_cov, best.blur_cov)
    masses = jnp.exp(found.log_scale - jnp.max(found.log_scale))
    # Entry [j, k] is how much route j's Gaussian makes of route k, where they are furthest apart.
    apart, precisions = (
        paths[:, None] - paths,
        jax.vmap(linalg.inverse)(covs) * blurs[:, None, None] ** 2,
    )
    distances = jnp.sum(apart[..., None] * precisions[:, None, None] * apart[..., None, :], (3, 4))
    overlap = jnp.exp(-distances.max(-1) / 2)
    overlooked = jnp.any(
        masses > masses[first] * jnp.maximum(_LEAST_SHARE, _SURPLUS * overlap[first])
    )

    log_scale = best.log_scale
    if model.walls:
        slope = square_root_draws.log_angle_slope(model, t, x, x + step, duration / nodes)
        # The chance of absorption is about the density at the wall times the spread of an angle.
        chance = jnp.log(duration * jnp.sum(smoothed.cov(t, transition.x))) / 2
        log_scale += slope if absorbed is None else jnp.where(absorbed == 0, slope, chance)
    one = jnp.ones(1, x.dtype)
    routes = Routes(best.blur_cov[None], blur * one, one, 0 * one)
    single = Reference(best.times, best.path[:, None], routes, log_scale, overlooked)

    # Laplace's approximation is rough, so the weaker routes get more than their share.
    chances = jnp.nan_to_num((jnp.sqrt(masses) + 0.02) / (overlap * overlap.T).sum(1), nan=1)
    chances *= (1 - 2 * _DEFENSIVE_CHANCE) / chances.sum()
    chances = jnp.append(chances, jnp.full(2, _DEFENSIVE_CHANCE, x.dtype))
    extra = jnp.full(2, jnp.argmax(found.log_scale))
    paths, covs, blurs = (jnp.concatenate([x, x[extra]]) for x in (paths, covs, blurs))
    paths, shares = (
        paths.at[-1].set(best.times[:, None] * transition.step),
        np.array(_SHARES, x.dtype),
    )
    if model.walls:
        # Near a wall the drift is part of every proposal, and only the pull can be weakened.
        paths, shares = paths.at[-1].set(best.path), np.ones_like(shares)
        blurs = blurs.at[-2:].set(blur + np.array([0.5, 1.5], x.dtype))
    routes = Routes(covs, blurs, jnp.asarray(shares), jnp.log(chances))
    return single, Reference(
        best.times, paths.swapaxes(0, 1), routes, log_scale, overlooked & False
    )


def cut(reference: Reference, count: int) -> Leg:
    """`count` legs for each of a batch of references, along a new second axis."""
    xp, nodes = namespace(reference.times), reference.times.shape[1] - 1
    places = np.arange(count + 1) * nodes / count
    below = np.minimum(places.astype(int), nodes - 1)

    def at_ends(x: Any) -> Any:
        share = (places - below).reshape(-1, *[1] * (x.ndim - 2)).astype(x.dtype)
        return x if count == nodes else x[:, below] * (1 - share) + x[:, below + 1] * share

    def for_each(x: Any) -> Any:
        return xp.broadcast_to(x[:, None], (len(x), count, *x.shape[1:]))

    times, paths = at_ends(reference.times), at_ends(reference.paths)
    numbers = xp.broadcast_to(np.arange(count, dtype=np.int32), (len(times), count))
    routes, log_scale = jax.tree.map(for_each, (reference.routes, reference.log_scale))
    ends = (times[:, :-1], xp.diff(times, axis=1), paths[:, :-1], paths[:, 1:])
    return Leg(numbers, 0 * numbers + count, *ends, routes, log_scale)


def _starts(
    model: Dynamics, linearise: type[Linearisation], transition: FreeTransition, nodes: int
) -> Array:
    t, duration, x, step = transition[:4]
    ramp = jnp.linspace(0, 1, nodes + 1, dtype=x.dtype)[:, None]
    flow = _flow(model, linearise, transition, nodes)
    # The detours are laid out in units of the noise: across the chord, and then along it.
    cov = linalg.dense(model.cov(t + duration / 2, x + step / 2))
    root = linalg.cholesky(cov)
    chord = linalg.times(root.T, linalg.solve(cov, step))
    length = jnp.sqrt(jnp.sum(chord * chord))
    basis: list[Array] = []
    for k, v in enumerate(np.random.default_rng(0).normal(size=(3, len(x))).astype(x.dtype)):
        v = chord + 1e-3 * jnp.sqrt(duration) * v if k == 0 else v
        v = v - sum(each * jnp.sum(each * v) for each in basis)
        basis += [v / jnp.sqrt(jnp.sum(v * v))] * (k < len(x))
    reach = length / 2 + 0.75 * jnp.sqrt(duration)
    first = basis[min(1, len(x) - 1)] * reach
    second = basis[2] * reach if len(x) > 2 else basis[0] * reach / 2
    bump = jnp.sqrt(4 * ramp * (1 - ramp))
    detours = [sign * bump * linalg.times(root, v) for v in (first, second) for sign in (1, -1)]
    return ramp * step + jnp.stack([0 * flow, flow - ramp * flow[-1], *detours])


def _flow(
    model: Dynamics, linearise: type[Linearisation], transition: FreeTransition, nodes: int
) -> Array:
    """The path of the drift alone, by implicit steps, which stay stable where it is steep."""
    gap = transition.duration / nodes

    def advance(offset: Array, leg: Array) -> tuple[Array, Array]:
        step = jnp.zeros_like(offset)
        local = linearise(model, transition.t + leg * gap, transition.x + offset, step, gap)
        return offset + linalg.solve(local.curvature(1), local.pull(1)), offset

    numbers = jnp.arange(nodes + 1, dtype=gap.dtype)
    return meshes.scan(advance, jnp.zeros_like(transition.x), numbers)[1]


def _refine(
    model: Dynamics,
    linearise: type[Linearisation],
    transition: FreeTransition,
    path: Array,
    blur: Array,
) -> _Search:
    t, duration, x, _ = transition[:4]
    nodes, dim = len(path) - 1, len(x)
    even = jnp.linspace(0, 1, nodes + 1, dtype=x.dtype)

    def improve(state: tuple[_Search, _Search], _: None) -> Any:
        current, trial = state
        lengths, steps = jnp.diff(trial.times), jnp.diff(trial.path, axis=0)
        moves = (t + duration * trial.times[:-1], x + trial.path[:-1], steps, duration * lengths)
        legs, logs = jax.vmap(
            lambda *move: information.expand(model, linearise, trial.blur_cov, *move)
        )(*moves)
        laws = information.backward(legs, np.arange(nodes) == nodes - 1)[1]
        log_scale = jnp.sum(logs) + jnp.sum(jax.vmap(linalg.logdet)(laws.cov[:-1])) / 2
        log_scale -= dim * math.log(2 * math.pi) / 2
        shift, blur_cov = _forward(laws, lengths)
        rates = jax.vmap(lambda t, x, step, gap: pace(model, t + gap / 2, x + step / 2, duration))(
            *moves
        )
        sound = jnp.isfinite(log_scale + jnp.sum(shift) + jnp.sum(blur_cov) + jnp.sum(rates))

        path = trial.path + _DAMPING * shift
        if model.walls:
            path = jax.vmap(lambda e: square_root_draws.folded(model, x + e) - x)(path)
        # Half of the legs are spread evenly, and the others in proportion to the pace.
        load = jnp.pad(jnp.cumsum(rates * lengths), (1, 0))
        times = _interpolated(even, (trial.times + load / load[-1]) / 2, trial.times[:, None])[:, 0]
        times = (trial.times + _DAMPING * (times - trial.times)).at[-1].set(1)
        blur_cov = trial.blur_cov + _DAMPING * (blur * blur * blur_cov - trial.blur_cov)
        ahead = _Search(times, _interpolated(times, trial.times, path), blur_cov, log_scale)
        # A step into a region where the model overflows is taken back by half.
        back = jax.tree.map(lambda a, b: (a + b) / 2, current, trial)
        current = _select(sound, trial._replace(log_scale=log_scale), current)
        return (current, _select(sound, ahead, back)), None

    start = _Search(even, path, jnp.zeros((dim, dim), x.dtype), jnp.asarray(-jnp.inf, x.dtype))
    return meshes.scan(improve, (start, start), length=_ITERATIONS)[0][0]


def _select(condition: Array, a: _Search, b: _Search) -> _Search:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _interpolated(at: Array, times: Array, values: Array) -> Array:
    shares = jnp.clip((at[:, None] - times[:-1]) / jnp.diff(times), 0, 1)
    return values[0] + linalg.product(shares, jnp.diff(values, axis=0))


def _forward(laws: information.Conditional, lengths: Array) -> tuple[Array, Array]:
    """The mean offset from the reference path at each node, and the bridge's full width.

    One width serves the whole path. The bridge narrows towards its end, but the paths that lag
    behind there carry the largest weights, and they see the drift far from the reference.
    """

    def advance(state: tuple[Array, Array], law: information.Conditional) -> Any:
        gain, shift, cov = law
        state = (linalg.times(gain, state[0]) + shift, linalg.sandwich(gain.T, state[1]) + cov)
        return state, state

    start = (jnp.zeros_like(laws.shift[0]), jnp.zeros_like(laws.cov[0]))
    mean, cov = meshes.scan(advance, start, laws)[1]
    # At its widest a Brownian bridge has 1.5 times its mean variance.
    return jnp.pad(mean, ((1, 0), (0, 0))), 1.5 * jnp.sum(cov * lengths[:, None, None], axis=0)
