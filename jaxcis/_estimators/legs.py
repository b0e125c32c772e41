"""Expectations by the default method: a drawn skeleton, with an unbiased density on each leg."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import forward, noise, skeleton
from jaxcis._core.bridge import LOG_UNDERFLOW, Move, Weights
from jaxcis._core.lanes import lanewise
from jaxcis._estimators.averages import Mean, Sums, average, evaluate, weighted
from jaxcis._estimators.chunks import Devices, chunk_size, map_units
from jaxcis._estimators.jumps import jumps_in_argument, zero
from jaxcis._estimators.methods import Midpoint, layout, paths_used
from jaxcis._estimators.outset import Initial, Outset, starts
from jaxcis._estimators.result import Estimate, with_flags
from jaxcis._estimators.tally import Summary, Tally, frozen, tally
from jaxcis._estimators.tuning import Tolerance, Trial, Tuner, trial_of
from jaxcis._model.process import Params, Process

_DEFAULT_LEGS = 8
# A run to a tolerance makes its paths in units of this many.
_UNIT = 32


class Target(NamedTuple):
    """The static part of the question."""

    process: Process
    f: Callable[[Array], Any]
    initial: Initial
    devices: Devices


@functools.partial(jax.jit, static_argnums=range(3))
def fixed(target: Target, method: Midpoint, num_paths: int, outset: Outset, key: Array) -> Estimate:
    method = Midpoint(method.legs or _DEFAULT_LEGS, method.rate)
    replicates, size = layout(num_paths)
    sums, tallies = _units(target, method, size, replicates, outset, key, 0, size)
    mean, summary = average(sums, tallies, size, outset.rounding, True)
    found, used = with_flags(mean.estimate(summary), outset.flags), replicates * size
    return dataclasses.replace(
        found, method=method, num_paths=used, _remedies=method._remedies(used)
    )


def tuned(
    target: Target,
    method: Midpoint,
    tolerance: Tolerance,
    outset: Outset,
    key: Array,
) -> Estimate:
    times, spent = len(outset.durations), []

    def run(_: np.ndarray, legs: np.ndarray, paths: np.ndarray, key: Array, __: Any) -> Trial:
        chosen = Midpoint(int(legs[0]), method.rate)
        with np.errstate(all="ignore"):
            mean, summary = _in_batches(target, chosen, int(paths[0]), outset, key)
            over, estimate = mean.excess(tolerance), mean.judged(tolerance).estimate(summary)
        spent.append(summary.points)
        # The tuner budgets for a single interval.
        summary = summary._replace(points=-(-summary.points // times))
        return trial_of(over[None], jax.tree.map(lambda x: x[None], summary), estimate)

    first = Midpoint(method.legs or 4, method.rate)
    tuner = Tuner(run, key, 1, False, max(1, tolerance.max_points // times), first, guided=False)
    found = with_flags(tuner.solve().result, np.asarray(outset.flags))
    return tuner.labelled(found, np.sum(spent), paths_used(int(tuner.paths[0]), _UNIT))


def _in_batches(
    target: Target, method: Midpoint, num_paths: int, outset: Outset, key: Array
) -> tuple[Mean, Summary]:
    """The same paths as `fixed`, from calls of one shape whatever their number."""
    unit, legs = _UNIT, (method.legs or 1) * len(outset.durations)
    replicates, size = layout(num_paths, unit)
    count, per = replicates * size // unit, size // unit
    # A call holds whole replicates of any size.
    width = max(1, chunk_size(target.devices) // (noise.MAX_REPLICATE * legs))
    width *= noise.MAX_REPLICATE // unit * len(target.devices or [0])
    parts = []
    for first in range(0, count, width):
        out = jax.device_get(_units(target, method, unit, width, outset, key, first, size))
        sums, tallies = jax.tree.map(lambda x: np.reshape(x, (-1, per, *x.shape[1:])), out)
        merged = Tally(*(x.sum(1) for x in tallies))._replace(peak=tallies.peak.max(1))
        parts.append((Sums(*(x.sum(1) for x in sums)), merged))
    sums, tallies = jax.tree.map(lambda *x: np.concatenate(x)[:replicates], *parts)
    return average(sums, tallies, size, np.asarray(outset.rounding), True)


@functools.partial(jax.jit, static_argnums=range(4))
def _units(
    target: Target,
    method: Midpoint,
    unit: int,
    count: int,
    outset: Outset,
    key: Array,
    first: Any,
    size: Any,
) -> tuple[Sums, Tally]:
    """Σ w f and the tally of w, for `count` units of `unit` paths in replicates of `size`."""

    def units(shared: Any, ids: Array) -> Any:
        outset, key, first, size = shared
        replicate, place = jnp.divmod(first + ids, size // unit)
        stream = noise.streams(key, (replicate,), unit * place[:, None] + jnp.arange(unit), size)
        weights, end = _paths(target, method, outset, stream)
        weight = weights.factor * jnp.exp(weights.log_scale)
        # A path of weight zero adds nothing, even if it ended where f overflows.
        values = evaluate(target.f, jnp.where(weight[..., None] == 0, outset.x, end))
        by_time = (x.swapaxes(1, 2) for x in (weight, weights.points, weights.finished))
        return weighted(weight, values, 1), tally(*by_time)

    cost = unit * (method.legs or 1) * len(outset.durations)
    return map_units(units, (outset, key, first, size), count, cost, target.devices)


def _paths(
    target: Target, method: Midpoint, outset: Outset, stream: noise.Stream
) -> tuple[Weights, Array]:
    """Weights and states, of shape (units, paths, times, ...)."""
    process, params, times = target.process, outset.params, len(outset.durations)
    legs, log_density = _draw(target, method.legs or 1, outset, stream)
    shape = (*stream.index.shape, times)
    if times > 1:
        stream = jax.tree.map(lambda x: x[..., None], stream).fork(jnp.arange(times))
        stream = jax.tree.map(lambda x: x.reshape(shape[0], -1), stream)

    def weigh(legs: Move, log_density: Array) -> Weights:
        each = skeleton.weigh_skeleton(
            process, method._scheme(), forward.shared(params), legs, log_density, stream
        )
        return jax.tree.map(lambda x: x.reshape(shape), each)

    end = lanewise(lambda z: process.from_free(z, params), ndim=2)(
        legs.x[:, :, -1] + legs.step[:, :, -1]
    )
    if jumps_in_argument(target.f, outset.x):
        end = jax.lax.stop_gradient(end)
        closing = weigh(*_pinned(process, params, legs, log_density, end))
        passing = weigh(legs, log_density) if times > 1 else closing
    else:
        closing = passing = weigh(legs, log_density)
    return _chain(passing, closing) if times > 1 else closing, end.reshape(*shape, -1)


def _draw(target: Target, legs: int, outset: Outset, stream: noise.Stream) -> tuple[Move, Array]:
    """A skeleton of shape (units, paths × times, legs, ...): one row for each interval."""
    units, times, grid = len(stream.index), len(outset.durations), None
    if times > 1:
        ends = jnp.pad(outset.durations, (1, 0))
        inner = (
            ends[:-1, None] + jnp.diff(ends)[:, None] * jnp.arange(legs, dtype=ends.dtype) / legs
        )
        grid = jnp.append(inner, ends[-1])
    x = starts(target.initial, outset, jax.tree.map(jnp.ravel, stream))
    if target.initial is not None:
        stream = jax.tree.map(lambda x: x.reshape(-1, 1), stream)
    z = jax.vmap(target.process.to_free, (0, None))(x, outset.params)
    move = Move(outset.t0[None], outset.durations[-1:], z, 0 * z)
    params = forward.shared(outset.params)
    out = skeleton.draw_skeleton(target.process, params, move, None, legs * times, stream, grid)
    return jax.tree.map(lambda x: x.reshape(units, -1, legs, *x.shape[3:]), out)


def _pinned(
    process: Process, params: Params, legs: Move, log_density: Array, end: Array
) -> tuple[Move, Array]:
    """The same skeleton, with its end points and their proposal densities fixed under `grad`.

    A jump in f has no pathwise derivative, so the weight must carry the derivative instead.
    """
    z, log_jacobian = lanewise(
        lambda x: (process.to_free(x, params), process.log_jacobian(x, params)), ndim=2
    )(end)
    last = frozen(legs.step[:, :, -1]) + zero(z - legs.x[:, :, -1])
    held = frozen(log_density[:, :, -1]) - zero(log_jacobian)
    return legs._replace(step=legs.step.at[:, :, -1].set(last)), log_density.at[:, :, -1].set(held)


def _chain(passing: Weights, closing: Weights) -> Weights:
    """At each output time, the weights of the intervals before it times that of its own."""
    first = ((0, 0), (0, 0), (1, 0))
    logs = jnp.pad(jnp.cumsum(passing.log_scale[..., :-1], 2), first)
    factors = jnp.pad(jnp.cumprod(passing.factor[..., :-1], 2), first, constant_values=1)
    # Once a weight has underflowed it is zero, whatever overflows later on that path.
    dead = jnp.cumsum(logs < LOG_UNDERFLOW / 2, 2) > 0
    return closing._replace(
        log_scale=jnp.where(dead, LOG_UNDERFLOW, logs + closing.log_scale),
        factor=jnp.where(dead, 1, factors * closing.factor),
        points=jnp.cumsum(closing.points, 2),
        finished=jnp.cumsum(~closing.finished, 2) == 0,
    )
