"""Maximise the likelihoods of many independent series in step, each in parameters of its own.

All their transitions go through the same compiled programs together, and Newton's method takes a
step for every series at once: on the kernel's likelihood, and then on the exact one. That settles
the ordinary series. One that needs restarts, or much more work, is left to be fitted on its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._checks import inputs
from jaxcis._checks.inspection import inspect_each
from jaxcis._common import progress
from jaxcis._data.observations import ObservedTransitions
from jaxcis._estimators.allocation import Allocation, Job, Outcome
from jaxcis._estimators.likelihood import allocated_sum, pooled_tuning
from jaxcis._estimators.log_sums import log_variance
from jaxcis._fitting import newton
from jaxcis._fitting.kernel_likelihood import KernelLikelihood
from jaxcis._fitting.maximum import AIM, Maximum
from jaxcis._fitting.newton import Optimum
from jaxcis._methods.midpoint import MidpointMethod
from jaxcis._model.parameters import ParameterSpace
from jaxcis._montecarlo.advice import at_fault, fitting_remedies
from jaxcis._montecarlo.batching import Devices
from jaxcis._montecarlo.estimate import with_remedies
from jaxcis._montecarlo.policy import STACKED_LEGS, Effort, Evidence
from jaxcis._montecarlo.tuning import tune
from jaxcis._sampling.transitions import PerTransition, Transition

_ROUGH_STEPS, _EXACT_STEPS = 25, 8
# After a step of fewer standard errors than this, the information has not changed to speak of.
_SHORT_STEP = 0.02
# The aim for the error of each log-likelihood, and the most paths that a transition gets here.
_VALUE_ERROR, _MOST_PATHS = 0.05, 1 << 13

Terms = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The log-densities and scores of some transitions, given the parameters of every series."""


class Points(NamedTuple):
    """As an `Evaluation`, but with a first axis of series, and with sums in place of terms."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    outer: np.ndarray


class Series(NamedTuple):
    data: ObservedTransitions
    space: ParameterSpace
    others: Sequence[np.ndarray]
    """Further starts."""


@dataclasses.dataclass(frozen=True)
class _Batch:
    space: ParameterSpace
    transitions: Transition
    sizes: np.ndarray
    full: np.ndarray
    """(series, all parameters), which supplies the fixed ones."""

    @classmethod
    def of(cls, series: Sequence[Series]) -> _Batch:
        own = (inputs.observed(each.data, np.float64) for each in series)
        return cls(
            series[0].space,
            Transition(*map(np.concatenate, zip(*own, strict=True))),
            np.array([len(each.data.dt) for each in series]),
            np.stack([each.space.full for each in series]),
        )

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def take(self, which: np.ndarray) -> _Batch:
        rows = self.transitions.take(self.rows(which))
        return _Batch(self.space, rows, self.sizes[which], self.full[which])

    def rows(self, which: np.ndarray) -> np.ndarray:
        """The transitions of these series, whose numbers must increase."""
        return np.flatnonzero(np.isin(np.arange(len(self.sizes)), which).repeat(self.sizes))

    def params(self, x: np.ndarray) -> Any:
        """The model's pytree, with a first axis of series."""
        return self.space.layout(x, self.full)

    def points(self, terms: Terms, x: np.ndarray, which: np.ndarray) -> Points:
        """`x` has a row for each series in `which`."""
        every = np.zeros((len(self.sizes), x.shape[1]))
        every[which], firsts = x, np.cumsum(self.sizes[which]) - self.sizes[which]
        logs, scores = terms(every, self.rows(which))
        value, gradient = (np.add.reduceat(each, firsts) for each in (logs, scores))
        outer = np.stack([np.add.reduceat(scores * each[:, None], firsts) for each in scores.T], 1)
        finite = np.isfinite(value + outer.sum((1, 2)))
        return Points(x, np.where(finite, value, -np.inf), gradient, outer)


def maximise_many(
    method: MidpointMethod, series: Sequence[Series], key: Array, max_points: int, devices: Devices
) -> list[Maximum | None]:
    """None for a series that must be fitted on its own. This must run under `float64()`."""
    batch, found = _Batch.of(series), list[Maximum | None]([None] * len(series))
    progress.report(f"Maximising the approximate likelihoods of {len(series):,} series")
    dense = method.linear and batch.transitions.x.shape[1] > 1
    own = (batch.space, batch.transitions, dense, batch.owners, devices)
    kernel = KernelLikelihood(method.process, method.scheme.kernel, *own)

    def rough(x: np.ndarray, rows: np.ndarray) -> Any:
        return kernel.terms(x, batch.full, rows)

    starts = [[each.space.start for each in series]]
    if any(each.others for each in series):
        starts.append([(*each.others, each.space.start)[0] for each in series])
    optimum = _climb(batch, rough, np.array(starts), _ROUGH_STEPS)
    if not len(which := np.flatnonzero(optimum.regular)):
        return found

    if method.is_exact:
        every = batch.rows(which)
        outcome = Outcome.exactly(*rough(optimum.point.x, every))
        effort, spent = Effort.even(len(every), 1, 1.0, 2), np.full(len(every), 2)
        batch, optimum = batch.take(which), _take(optimum, which)
    else:
        batch, optimum = batch.take(which), _take(optimum, which)
        paths, spent = _allocate(method, batch, optimum, key, max_points, devices)
        method, effort, owners = paths.job.method, paths.effort, batch.owners  # type: ignore[assignment]

        def exact(x: np.ndarray, rows: np.ndarray) -> Any:
            outcome = paths.run((x[owners[rows]], batch.full[owners[rows]]), rows)
            return outcome.densities.logs, outcome.score

        progress.report(f"Maximising the exact likelihoods on {effort.paths.sum():,} paths")
        optimum = _climb(batch, exact, optimum.point.x[None], _EXACT_STEPS)
        outcome = paths.run((optimum.point.x[owners], batch.full[owners]))

    progress.report("Checking each fit")
    checks = inspect_each(
        method.process, batch.params(optimum.point.x), batch.transitions, batch.sizes
    )
    ends = np.cumsum(batch.sizes)
    noise = np.add.reduceat(
        outcome.variance_along(optimum.covariance, batch.owners), ends - batch.sizes
    )
    for k, i in enumerate(which):
        rows = slice(ends[k] - batch.sizes[k], ends[k])
        densities, seen, used = _take((outcome.densities, checks, effort), rows)
        value = allocated_sum(densities, seen, method, used)
        place = at_fault(seen.verdict(), lambda row, i=i: series[i].data.row(row, True))  # type: ignore[misc]
        value = dataclasses.replace(value, num_points=spent[rows].sum())
        value = with_remedies(value, fitting_remedies(False, place))
        maximum = Maximum(_take(optimum, k), None, np.sqrt(noise[k]), value)
        # No other way of fitting would cure a fault of the model itself.
        sampled = value.diagnostics.flags & ~seen.verdict_on_sum(value.stderr) == 0
        if maximum.optimum.regular and sampled and not maximum.noisy.any():
            found[i] = maximum
    return found


def _climb(batch: _Batch, terms: Terms, starts: np.ndarray, steps: int) -> Optimum:
    """Newton's method for each series, from the best of its `starts` along the first axis."""
    space, everyone = batch.space, np.arange(len(batch.sizes))
    point = batch.points(terms, starts[0].copy(), everyone)
    for x in starts[1:]:
        other = batch.points(terms, x, everyone)
        _put(point, better := other.value > point.value, _take(other, better))
    observed, failed = np.zeros_like(point.outer), point.value == -np.inf
    point.gradient[failed], point.outer[failed] = 0, 0
    stale, going = ~failed, ~failed
    for remaining in range(steps, -1, -1):
        if len(which := np.flatnonzero(stale)):
            observed[which] = _information(batch, terms, _take(point, which), which)
        optimum, step = newton.newton_step(point, observed, space)
        going &= optimum.distance > newton.TOLERANCE
        if not (remaining and going.any()):
            break
        trying = going.copy()
        for length in newton.LENGTHS[:8]:
            if len(which := np.flatnonzero(trying)):
                x = newton.inside(point.x[which], length * step[which], space)
                trial = batch.points(terms, x, which)
                better = trial.value > point.value[which]
                _put(point, which[better], _take(trial, better))
                trying[which[better]] = False
        going &= ~trying
        stale = going & (optimum.distance > _SHORT_STEP**2)
    return optimum._replace(concave=optimum.concave & ~failed & space.holds(point.x))


def _information(batch: _Batch, terms: Terms, point: Points, which: np.ndarray) -> np.ndarray:
    def gradient(x: np.ndarray) -> np.ndarray:
        return (point if np.array_equal(x, point.x) else batch.points(terms, x, which)).gradient

    return newton.information(lambda each: [*map(gradient, each)], point, batch.space, False)


def _allocate(
    method: MidpointMethod,
    batch: _Batch,
    optimum: Optimum,
    key: Array,
    max_points: int,
    devices: Devices,
) -> tuple[Allocation, np.ndarray]:
    """Paths that meet each series' own tolerance, and the points spent on each transition."""
    owners, x = batch.owners, optimum.point.x
    params = PerTransition(_take(batch.params(x), owners))
    method, pace = method.paced(params, batch.transitions, False)
    first, limits = pooled_tuning(method, pace, len(owners), max_points * len(x))
    limits = dataclasses.replace(limits, most_paths=_MOST_PATHS, max_legs=STACKED_LEGS)
    job = Job(method, limits.granule, devices, batch.space.layout)
    allowed = AIM**2 * np.diagonal(optimum.covariance, axis1=1, axis2=2)[owners]

    def paths(rows: Any, effort: Effort, number: int) -> Allocation:
        own = (x[owners[rows]], batch.full[owners[rows]])
        fresh = jax.random.fold_in(key, number)
        return Allocation(job, own, batch.transitions.take(rows), effort, fresh)

    def run(rows: np.ndarray, effort: Effort, number: int) -> tuple[Evidence, None]:
        outcome = paths(rows, effort, number).run()
        noise = outcome.variance_along(optimum.covariance, owners[rows]) / allowed[rows]
        excess = np.maximum(noise.max(1), log_variance(outcome.densities) / _VALUE_ERROR**2)
        return Evidence.of(excess, outcome.densities.summary)._replace(pool=owners[rows]), None

    tuned = tune(run, first, limits)
    # The tuner's last runs have different keys for different series, and a surface needs one.
    return paths(slice(None), tuned.effort, 0), tuned.spent


def _take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


def _put(points: Points, rows: np.ndarray, new: Points) -> None:
    for old, each in zip(points, new, strict=True):
        old[rows] = each
