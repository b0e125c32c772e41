"""Expectations by forward CIS: the plain mean of w f, as in the paper."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._estimators.advice import USE_DEFAULT
from jaxcis._estimators.averages import Mean, Sums, average, weighted
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.forward import finish
from jaxcis._estimators.forward.runs import Ends, Run, by_replicate, replicate
from jaxcis._estimators.forward.settings import CIS
from jaxcis._estimators.outset import Outset
from jaxcis._estimators.result import Estimate, with_flags
from jaxcis._estimators.tally import Summary, Tally, tally
from jaxcis._estimators.tuning import Tolerance

_MAX_GRID = 4096
# A run to a tolerance makes calls of one shape: this many replicates, of this size unless islands.
_BATCH, _SIZE = 32, 256
# Aim below the tolerance, so that a second attempt, which would select on the draws, is rare.
_MARGIN = 1.6


class Target(NamedTuple):
    run: Run
    f: Callable[[Array], Any]


@functools.partial(jax.jit, static_argnums=range(3))
def fixed(target: Target, method: CIS, num_paths: int, outset: Outset, key: Array) -> Estimate:
    shape = target.run.layout(num_paths)
    sums, tallies = _sums(target, shape, outset, key, 0)
    mean, summary = average(sums, tallies, shape[1], outset.rounding, False)
    found, used = with_flags(mean.estimate(summary), outset.flags), math.prod(shape)
    return dataclasses.replace(
        found, method=method, num_paths=used, _remedies=target.run.remedies(used, USE_DEFAULT)
    )


def tuned(
    target: Target,
    method: CIS,
    tolerance: Tolerance,
    outset: Outset,
    key: Array,
) -> Estimate:
    """Size each run from the one before it. The first is a pilot, and is never the result."""
    size = method.resampling.particles if method.resampling else _SIZE
    # A pilot takes at most half of the work, judged by a generous guess at the cost of a path.
    guess = target.run.clock.load.mean * target.run.sampler.cost + 1
    guess += method.resampling.stages if method.resampling else 0
    count = int(np.clip(tolerance.max_points / 2 / (guess * size), 2, _BATCH))
    spent, limited = 0, False
    for attempt in itertools.count():
        with np.errstate(all="ignore"):
            own = jax.random.fold_in(key, attempt)
            mean, summary = _in_batches(target, (count, size), outset, own)
            over = float(mean.excess(tolerance))
        spent += int(summary.points)
        if summary.diagnostics.flags & Flag.NONFINITE or limited or (attempt and over <= 1):
            break
        # The cost of a path is random, so a tenth of what is left stays in reserve.
        room = 0.9 * (tolerance.max_points - spent) * count / int(summary.points)
        # A heavy tail can inflate a small run's variance greatly, so grow by steps.
        wanted = max(count * min(_MARGIN * over, 256), 2 * _BATCH)
        limited = wanted > room
        if room < count and (attempt or room < 2):
            break
        count = math.floor(min(wanted, room))
    flags = np.asarray(outset.flags) | flag_if(not over <= 1, Flag.WORK_LIMIT)
    more = f"Pass num_paths={16 * count * size} in place of the tolerance."
    remedies = target.run.remedies(count * size, "Leave out method, to have the default one tuned.")
    return dataclasses.replace(
        with_flags(mean.judged(tolerance).estimate(summary), flags),
        num_points=np.int64(spent),
        method=method,
        num_paths=count * size,
        _remedies=dataclasses.replace(remedies, few="Raise max_points." if limited else more),
    )


def _in_batches(
    target: Target, shape: tuple[int, int], outset: Outset, key: Array
) -> tuple[Mean, Summary]:
    count, size = shape
    width = _BATCH * len(target.run.devices or [0])
    parts = [
        jax.device_get(_sums(target, (width, size), outset, key, first))
        for first in range(0, count, width)
    ]
    sums, tallies = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    return average(sums, tallies, size, np.asarray(outset.rounding), False)


@functools.partial(jax.jit, static_argnums=range(2))
def _sums(
    target: Target, shape: tuple[int, int], outset: Outset, key: Array, first: Any
) -> tuple[Sums, Tally]:
    """Σ w f and the tally of w, for each replicate and output time."""
    grid = (target.run.method.nodes or 1) ** len(outset.x)
    if grid > _MAX_GRID:
        raise ValueError(
            f"nodes = {target.run.method.nodes} makes a grid of {grid} points in {len(outset.x)} "
            f"dimensions, and the limit is {_MAX_GRID}. Use fewer nodes, or none."
        )

    def read(ends: Ends) -> tuple[Sums, Tally]:
        values, weight = finish.values(target.run, target.f, ends)
        by_path = [x.reshape(-1, shape[1], *x.shape[1:]) for x in (weight, values)]
        sums = weighted(by_path[0], by_path[1], 1)
        each = (weight, ends.cloud.points, ends.cloud.finished)
        return sums, tally(*(by_replicate(x, shape[1]) for x in each))

    return replicate(target.run, read, grid, shape, outset, key, first)
