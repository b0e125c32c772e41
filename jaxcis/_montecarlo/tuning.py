"""Raise the effort until it suffices: the one loop behind every run to a tolerance.

A first run shows how the weights behave. Pilots then search for the legs and the guide that suit
each item, and a fresh run, sized from the pilots, gives the result. Pilots are not averaged into
it, because draws that chose the size of a sample would bias its mean. Only residuals and
forecasts, which are not unbiased anyway, may keep a first run. All decisions are the rules of
`policy`; this module only applies them and keeps the accounts. It knows nothing of what is run.
"""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcis._common import progress
from jaxcis._common.text import counted
from jaxcis._montecarlo import policy
from jaxcis._montecarlo.advice import after_tuning
from jaxcis._montecarlo.estimate import Estimate, with_flags, with_remedies
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.policy import Effort, Evidence, Limits, Run
from jaxcis._numerics import hardware

_log = logging.getLogger("jaxcis")

MAX_POINTS = 400_000_000
_ATTEMPTS = 8

Runner = Callable[[np.ndarray, Effort, int], tuple[Evidence, Any]]
"""`run(rows, effort, number)` runs those items, on random numbers that are new for each `number`.

Unless the tolerance is pooled, its result is a pytree with a first axis for the rows.
"""


class Tolerance(NamedTuple):
    """Run until the standard error is at most atol + rtol × |value|, within `max_points`."""

    rtol: float
    atol: float
    max_points: int

    def at(self, value: Any) -> Any:
        return self.atol + self.rtol * np.abs(value)

    def relative_to(self, value: Any) -> Any:
        return self.rtol + (self.atol / np.abs(value) if self.atol else np.zeros_like(value))


@dataclass(frozen=True)
class Tuned:
    """The last run of each item, and how the search ended."""

    result: Any
    effort: Effort
    spent: np.ndarray
    """Points for each item, pilots included."""
    missed: bool
    """Whether the tolerance was missed."""
    exhausted: bool
    """Whether the limit of work ruled out more legs or more paths."""
    settled: np.ndarray
    """The items that have no more legs to try."""
    needed: float
    """The points that would have met the tolerance, if they are known to be over the limit."""
    worst: int
    """The item with the largest part in the error."""

    def judged(self, estimate: Estimate, num_points: Any) -> Estimate:
        """`estimate` with the whole cost, and with the tuner's own verdict and remedies."""
        estimate = with_flags(estimate, flag_if(self.missed, Flag.WORK_LIMIT))
        estimate = with_remedies(
            estimate, after_tuning(self.exhausted, estimate.num_paths, self.needed)
        )
        return dataclasses.replace(estimate, num_points=num_points)

    def could_cure(self, flags: np.ndarray) -> bool:
        """Whether tuning afresh might remove a flag; `flags` has an entry for each item."""
        return bool(policy.has_curable_fault(flags, self.effort.paths, self.settled).any())


def tune(run: Runner, first: Effort, limits: Limits, doomed: bool = False) -> Tuned:
    """Run the items until they meet the tolerance, starting from the effort `first`.

    If `doomed`, the model has a fault that no sampling cures, so little work is spent on it.
    """
    if doomed:
        most = (
            min(limits.max_points, policy.BRIEF_POINTS),
            min(limits.max_legs, policy.STACKED_LEGS),
        )
        limits = dataclasses.replace(limits, max_points=most[0], max_legs=most[1])
    with progress.shown():
        found = _tune(_Tuner(run, limits, len(first.legs)), first, limits)
    return dataclasses.replace(found, exhausted=False) if doomed else found


def _tune(tuner: _Tuner, first: Effort, limits: Limits) -> Tuned:
    everything, tried, needed = np.arange(len(first.legs)), False, 0.0
    latest, result = tuner.run(everything, policy.within_budget(first, tuner.left / 2, limits))
    for attempt in range(_ATTEMPTS):
        repeat = bool(attempt) or limits.keep_pilots
        pending = tuner.unfinished(latest) | (not repeat)
        if not pending.any():
            break
        best = tuner.search(latest, pending)
        # A search may end where it began, and a long run then knows more than its pilot.
        rows = np.flatnonzero(policy.adds_nothing(latest.effort, best.effort))
        best = tuner.measure(_put(best, rows, _take(latest, rows)), pending)
        effort = best.effort._replace(paths=policy.paths_wanted(best, limits, repeat))
        if repeat:
            pending &= ~tuner.is_futile(latest, effort)
        if not len(rows := np.flatnonzero(pending)):
            break
        wanted, best = _take(effort, rows), _take(best, rows)
        needed = policy.points_needed(best, limits) + float(tuner.spent.sum())
        if tried and policy.is_out_of_reach(best, tuner.left, limits):
            # Wild weights that would need vastly more work are no matter of the limit.
            tuner.exhausted |= bool(policy.is_sound(best).all() or needed < 100 * limits.max_points)
            break
        effort = policy.within_budget(wanted, tuner.left, limits)
        cut = bool(np.any(effort.paths < wanted.paths))
        # What is left of the work may not buy a better run than the last one.
        unaffordable = policy.cost(effort.legs, effort.paths, limits) > tuner.left
        long = policy.cost(effort.legs, effort.paths, limits) > 2 * policy.BRIEF_POINTS
        if long and not tried and policy.is_doubtful(best, tuner.left, limits):
            effort, cut, tried = (
                policy.within_budget(effort, policy.BRIEF_POINTS, limits),
                False,
                True,
            )
        tuner.exhausted |= cut or unaffordable
        if unaffordable or (cut and policy.adds_nothing(_take(latest.effort, rows), effort).all()):
            break
        new = tuner.run(rows, effort)
        latest, result = new if pending.all() else _put((latest, result), rows, new)
        if cut:
            break
    missed = bool(policy.misses_tolerance(latest, limits).any())
    worst = int(np.argmax(np.nan_to_num(latest.evidence.excess, nan=np.inf)))
    ending = (missed, tuner.exhausted, tuner.settled, needed * (needed > limits.max_points), worst)
    return Tuned(result, latest.effort, tuner.spent, *ending)


class _Tuner:
    """The accounts of one call of `tune`, and its search for legs and guides."""

    def __init__(self, runner: Runner, limits: Limits, count: int) -> None:
        self.runner, self.limits, self.runs = runner, limits, 0
        self.spent, self.settled = np.zeros(count, np.int64), np.zeros(count, bool)
        self.guided, self.exhausted = np.zeros(count, bool), False

    @property
    def left(self) -> float:
        return self.limits.max_points - float(self.spent.sum())

    def run(self, rows: np.ndarray, effort: Effort) -> tuple[Run, Any]:
        self.runs += 1
        effort = policy.filled(effort, hardware.spare_paths(), self.left, self.limits)
        legs = counted(int(effort.legs.max()), "leg")
        progress.report(f"Run {self.runs}: {effort.paths.sum():,} paths of up to {legs}")
        with np.errstate(all="ignore"):
            evidence, result = self.runner(rows, effort, self.runs)
        _log.debug("%s gave %s", effort, evidence)
        self.spent[rows] += evidence.points
        return Run(effort, evidence), result

    def unfinished(self, run: Run) -> np.ndarray:
        faulty = policy.has_curable_fault(run.evidence.flags, run.effort.paths, self.settled)
        failed = faulty | policy.misses_tolerance(run, self.limits)
        return run.evidence.pooled(failed) > 0 if self.limits.pooled else failed

    def is_futile(self, failed: Run, effort: Effort) -> Any:
        hiding = policy.hides_heavy_tail(failed, effort)
        same = policy.adds_nothing(failed.effort, effort)
        pooled = failed.evidence.pooled
        return (pooled(hiding) > 0) | (pooled(~same) == 0) if self.limits.pooled else hiding | same

    def search(self, best: Run, pending: np.ndarray) -> Run:
        """The pilot of each item's best settings: more legs are tried for as long as they help."""
        rows = np.flatnonzero(policy.needs_pilot(best) & pending)
        if self._can_pilot(best.effort.legs[rows]):
            best = _put(best, rows, self._pilot(rows, _take(best.effort, rows)))
        rows = np.flatnonzero(pending)
        rows = rows[policy.needs_large_pilot(_take(best, rows))]
        large = _take(best.effort, rows)._replace(paths=np.full(len(rows), policy.LARGE_PILOT))
        if len(rows) and policy.cost(large.legs, large.paths, self.limits) < self.left / 4:
            best = _put(best, rows, self.run(rows, large)[0])
        # The first run may have had several legs already.
        rows = np.flatnonzero(pending & ~(self.guided & policy.is_sound(best)))
        best, self.guided = (
            _put(best, rows, self._search_guides(rows, _take(best, rows))),
            self.guided | pending,
        )
        while True:
            self.settled |= best.effort.legs >= self.limits.max_legs
            wanting = policy.wants_more_legs(best, self.limits)
            rows = np.flatnonzero(wanting & pending & ~self.settled)
            before = _take(best, rows)
            choices = (policy.more_legs(before), policy.LEG_FACTOR * before.effort.legs)
            if (legs := next(filter(self._can_pilot, choices), None)) is None:
                return best
            after = self._search_guides(rows, self._pilot(rows, before.effort._replace(legs=legs)))
            keep = policy.keeps_more_legs(before, after)
            self.settled[rows[~keep]] = True
            best = _put(best, rows[keep], _take(after, keep))

    def measure(self, best: Run, pending: np.ndarray) -> Run:
        """Replace those pilots that are too small to size a long run."""
        rows = np.flatnonzero(pending)
        paths = policy.second_pilot(_take(best, rows), self.left, self.limits)
        if not len(rows := rows[paths > 0]):
            return best
        effort = _take(best.effort, rows)._replace(paths=paths[paths > 0])
        return _put(best, rows, self.run(rows, effort)[0])

    def _search_guides(self, rows: np.ndarray, best: Run) -> Run:
        """Try other blurs, and then a mixture. `best` has an entry for each row."""

        def attempt(best: Run, wanted: np.ndarray, **change: Any) -> Run:
            before = _take(best, trying := np.flatnonzero(wanted))
            if not self._can_pilot(before.effort.legs):
                return best
            effort = before.effort._replace(
                **{k: np.full(len(trying), x) for k, x in change.items()}
            )
            after = self._pilot(rows[trying], effort)
            keep = policy.keeps_other_guide(before, after)
            return _put(best, trying[keep], _take(after, keep))

        for blur in self.limits.blurs:
            best = attempt(
                best, policy.wants_other_blur(best) & (best.effort.blur != blur), blur=blur
            )
        wanted = policy.wants_mixture(best, self.limits) & bool(self.limits.blurs)
        return attempt(best, wanted, mixture=True)

    def _pilot(self, rows: np.ndarray, effort: Effort) -> Run:
        paths = np.full(len(rows), policy.pilot_paths(effort.legs, self.limits))
        return self.run(rows, effort._replace(paths=paths))[0]

    def _can_pilot(self, legs: np.ndarray) -> bool:
        """Whether there is anything to try, and half of the work would be left for the result."""
        if not len(legs):
            return False
        points = policy.cost(legs, policy.pilot_paths(legs, self.limits), self.limits)
        affordable = points + float(self.spent.sum()) < self.limits.max_points / 2
        self.exhausted |= not affordable
        return affordable


def _take(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


def _put(tree: Any, rows: np.ndarray, new: Any) -> Any:
    """A copy of `tree` with those rows replaced."""

    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        out = np.array(old)
        out[rows] = new
        return out

    return jax.tree.map(put, tree, new)
