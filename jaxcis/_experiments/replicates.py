"""Many independent repeats of one estimate.

Compiling takes longer than most runs. So where paths are independent, one program draws them in
batches, and the host deals them out to repeats of any size.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._estimators.baselines import estimate as baselines
from jaxcis._estimators.baselines.euler import Euler
from jaxcis._estimators.baselines.wagner import Wagner
from jaxcis._estimators.density import density
from jaxcis._estimators.expectation import expectation
from jaxcis._estimators.forward import finish
from jaxcis._estimators.forward.runs import Ends, Run, as_run, replicate
from jaxcis._estimators.forward.settings import CIS
from jaxcis._estimators.methods import GCIS
from jaxcis._estimators.outset import Outset
from jaxcis._estimators.result import AccuracyWarning
from jaxcis._experiments.entrants import Entrant, Method, Question
from jaxcis._model.sde import SDE

_BATCH = 1 << 15


class Repeats(NamedTuple):
    values: np.ndarray
    """Of shape (repeats, times, outputs)."""
    points: np.ndarray
    """The cost of each, of shape (repeats, times)."""
    overruns: np.ndarray
    """Paths that did not finish, likewise."""


def repeat(
    entrant: Entrant, question: Question, paths: Sequence[int], count: int, key: Array
) -> Repeats:
    """`count` estimates at each time, each from that time's number of `paths`."""
    if entrant.table["method"] == "CIS":
        found = _forward(entrant, question, paths, count, key)
    else:
        parts = [
            _at_one_time(entrant, question._replace(times=t), n, count, jax.random.fold_in(key, i))
            for i, (t, n) in enumerate(zip(question.times, paths, strict=True))
        ]
        found = Repeats(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))
    faults = {
        "are not finite, so its figures are missing": ~np.isfinite(found.values).all(axis=2),
        "have paths that ran out of events, so its figures may be biased": found.overruns > 0,
    }
    for text, where in faults.items():
        if number := int(where.any(axis=1).sum()):
            message = f"{entrant.label}: {number} of {count} estimates {text}."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
    return found


def _forward(
    entrant: Entrant, question: Question, paths: Sequence[int], count: int, key: Array
) -> Repeats:
    """One run serves all times. With resampling a repeat is one island, sized for the last time."""
    method = entrant.method(float(question.times[-1]), paths[-1], question.y is not None)
    assert isinstance(method, CIS)
    arguments = (entrant.sde, question.params, question.x0, question.times, 0.0, method, None)
    run, outset, _ = as_run(*arguments, np.float64)
    sizes = np.full(len(paths), paths[-1]) if method.resampling else np.array(paths)
    return _deal(functools.partial(_forward_paths, run, outset, question.y), sizes, count, key)


@functools.partial(jax.jit, static_argnums=0)
def _forward_paths(run: Run, outset: Outset, y: Array | None, key: Array) -> Repeats:
    size = run.method.resampling.particles if run.method.resampling else 256

    def read(ends: Ends) -> Repeats:
        if y is None:
            values, weight = finish.values(run, _state, ends)
        else:
            sampler: Any = run.sampler
            values = jnp.exp(finish.log_kernel(sampler, ends, y[None, None, None]))
            weight = ends.cloud.weight
        each: Any = (weight[..., None] * values, ends.cloud.points, ~ends.cloud.finished)
        return Repeats(*(x.reshape(-1, size, *x.shape[1:]) for x in each))

    found = replicate(run, read, 1, (max(1, _BATCH // size), size), outset, key)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)


def _at_one_time(
    entrant: Entrant, question: Question, paths: int, count: int, key: Array
) -> Repeats:
    method = entrant.method(float(question.times), paths, question.y is not None)
    if isinstance(method, GCIS):
        pairs = functools.partial(_estimates, entrant.sde, method, 2, _BATCH // 2, question)
        return _deal(pairs, np.array([round(paths / 2)]), count, key)
    # The width ignores `count`, so that more replications need no new program.
    width = min(50 if question.y is None else 200, max(1, 8 * _BATCH // paths))
    whole = functools.partial(_estimates, entrant.sde, method, paths, width, question)
    return _deal(whole, np.ones(1, int), count, key)


@functools.partial(jax.jit, static_argnums=range(4))
def _estimates(
    sde: SDE, method: Method, paths: int, count: int, question: Question, key: Array
) -> Repeats:
    (params, x0, y, t), baseline = question, isinstance(method, Euler | Wagner)
    estimator: Any
    if y is None:
        estimator = baselines.expectation if baseline else expectation
        one = functools.partial(estimator, sde, params, _state, x0, t, method=method)
        found = jax.lax.map(lambda k: one(key=k, num_paths=paths), jax.random.split(key, count))
    else:
        estimator = baselines.density if baseline else density
        found = estimator(
            sde, params, x0, y, jnp.full(count, t), key=key, method=method, num_paths=paths
        )
    columns = (x.reshape(count, 1) for x in (found.num_points, found.diagnostics.overruns))
    return Repeats(found.value.reshape(count, 1, -1), *columns)


def _deal(draw: Callable[[Array], Repeats], sizes: np.ndarray, count: int, key: Array) -> Repeats:
    """Join the units that `draw` makes into `count` repeats, of `sizes` units at each time."""
    stride, start, batch = int(sizes.max()), 0, 0
    totals: list[np.ndarray] = []
    while start < stride * count:
        units = [
            np.asarray(x)[: stride * count - start] for x in draw(jax.random.fold_in(key, batch))
        ]
        totals = totals or [np.zeros((count, *x.shape[1:])) for x in units]
        length = len(units[0])
        edges = np.union1d([0], np.arange(-start % stride, length, stride))
        for total, x in zip(totals, units, strict=True):
            if sizes.min() < stride:
                used = (np.arange(start, start + length) % stride)[:, None] < sizes
                x = np.where(used.reshape(used.shape + (1,) * (x.ndim - 2)), x, 0)
            total[(start + edges) // stride] += np.add.reduceat(x, edges, dtype=float)
        start, batch = start + length, batch + 1
    return Repeats(totals[0] / sizes[:, None], *totals[1:])


def _state(x: Array) -> Array:
    return x
