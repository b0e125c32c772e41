"""Choose legs and paths from pilot runs, then run to a tolerance.

Pilots are never averaged into the result: draws that chose the allocation would bias it. Every
run has a key of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._estimators.advice import after_tuning
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.inputs import require_concrete
from jaxcis._estimators.methods import Midpoint, positive_integer
from jaxcis._estimators.result import Estimate, with_flags
from jaxcis._estimators.tally import SINGLE_PATHS, Summary

MAX_POINTS = 400_000_000
_LADDER = 4
_MAX_LEGS = 1024
_BLURS = (1.0, 1.5, 0.5)
_PILOT_PATHS = 2048
_SEARCH_PATHS = 1 << 20
# More legs need a compilation, which takes about as long as this many points.
_COMPILE_POINTS = 10_000_000
# Aim below the tolerance, so that a second attempt, which would select on the draws, is rare.
_MARGIN = 1.6
_UNSOUND = Flag.NONFINITE | Flag.NONPOSITIVE | Flag.HEAVY_TAIL | Flag.CANCELLATION | Flag.LOST_MASS
_CURABLE = _UNSOUND | Flag.FEW_PATHS | Flag.OVERRUN


class Tolerance(NamedTuple):
    """Run until the standard error is at most atol + rtol × |value|, within `max_points`."""

    rtol: float
    atol: float
    max_points: int

    @classmethod
    def of(cls, rtol: float | None, atol: float | None, max_points: Any) -> Tolerance:
        require_concrete()
        return cls(rtol or 0.0, atol or 0.0, positive_integer(max_points, "max_points"))

    def at(self, value: Any) -> Any:
        return self.atol + self.rtol * np.abs(value)

    def relative_to(self, value: Any) -> Any:
        return self.rtol + (self.atol / np.abs(value) if self.atol else np.zeros_like(value))


class Trial(NamedTuple):
    """What one run says of each of its items."""

    excess: np.ndarray
    """Its variance, in units of what the tolerance allows."""
    spread: np.ndarray
    pareto_k: np.ndarray
    negative_share: np.ndarray
    flags: np.ndarray
    points: np.ndarray
    result: Any


class _State(NamedTuple):
    legs: np.ndarray
    blur: np.ndarray
    paths: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    sound: np.ndarray


def trial_of(excess: np.ndarray, summary: Summary, result: Any) -> Trial:
    found = summary.diagnostics
    return Trial(
        excess,
        summary.spread,
        found.pareto_k,
        found.negative_share,
        found.flags,
        summary.points,
        result,
    )


# (rows, legs, paths, key, blur): run those items with those settings.
Runner = Callable[[np.ndarray, np.ndarray, np.ndarray, Array, np.ndarray], Trial]


@dataclass
class Tuner:
    """Settings for `count` items. If `pooled` they share one tolerance, else each has its own."""

    run: Runner
    key: Array
    count: int
    pooled: bool
    max_points: int = MAX_POINTS
    first: Midpoint = Midpoint()
    guided: bool = True
    granule: int = 64
    """The fewest paths that a run of one leg makes for an item."""

    def __post_init__(self) -> None:
        self.legs = np.full(self.count, self.first.legs or 1)
        self.blur = np.full(self.count, float(self.first.blur))
        self.fewest = int(np.clip(_power_of_two(65536 / self.count) // 2, 4, _PILOT_PATHS))
        self.fewest = self.fewest if self.pooled else _PILOT_PATHS
        self.paths = np.full(self.count, self.fewest)
        self.spent = np.zeros(self.count, np.int64)
        self.limited = False
        """Whether the tolerance was missed."""
        self.exhausted = False
        """Whether `max_points` ruled out more legs or more paths."""
        self._runs = 0
        # From each item's latest run: excess × paths, the weights' spread, and its soundness.
        self._variance, self._spread = np.zeros(self.count), np.zeros(self.count)
        self._sound = np.zeros(self.count, bool)
        self._negative, self._floor = np.zeros(self.count), np.zeros(self.count)
        self._settled = np.zeros(self.count, bool)

    def solve(self) -> Trial:
        """A run that meets the tolerance, or the last one that the work limit allowed."""
        everything = np.arange(self.count)
        self.paths = self._within_budget(self.paths, share=0.5)
        trial = self._run(everything)
        for attempt in range(8):
            self.observe(everything, trial)
            before = self._remember(everything)
            self._choose_legs()
            # Drawing again with the same settings would only select a run that missed the tail.
            same = (self.legs == before.legs) & (self.blur == before.blur)
            heavy = (trial.flags & Flag.HEAVY_TAIL != 0) & (before.paths >= _PILOT_PATHS)
            if attempt and np.any(same & heavy):
                self._restore(everything, before, np.ones(self.count, bool))
                break
            wanted = self._allocate()
            self.paths = self._within_budget(wanted)
            cut = bool(np.any(self.paths < wanted))
            self.exhausted |= cut
            # What is left may not buy a better run than the last one.
            if self._cost(self.legs, self.paths) > self._left() or (
                cut and same.all() and self.paths.sum() <= before.paths.sum()
            ):
                self._restore(everything, before, np.ones(self.count, bool))
                self.exhausted = True
                break
            trial = self._run(everything)
            if cut or self.accepts(trial):
                break
        self.limited = not self._within(trial.excess)
        return trial

    def labelled(self, estimate: Estimate, num_points: Any, num_paths: int) -> Estimate:
        """The result of `solve`, with the settings of its hardest item and the tuner's verdict."""
        hardest = np.lexsort((self.paths, self.legs))[-1]
        return dataclasses.replace(
            with_flags(estimate, flag_if(self.limited, Flag.WORK_LIMIT)),
            num_points=num_points,
            method=Midpoint(int(self.legs[hardest]), self.first.rate, float(self.blur[hardest])),
            num_paths=num_paths,
            _remedies=after_tuning(self.exhausted, num_paths),
        )

    def accepts(self, trial: Trial) -> bool:
        return self._within(trial.excess) and self.sound(trial.flags)

    def sound(self, flags: np.ndarray) -> bool:
        """Whether no item has a fault that other settings might cure."""
        curable = np.where(self._settled, Flag.FEW_PATHS | Flag.OVERRUN, _CURABLE)
        return not np.any(
            flags & np.where(self.paths < _SEARCH_PATHS, curable | Flag.RARE, curable)
        )

    def observe(self, rows: np.ndarray, trial: Trial) -> None:
        paths = self.paths[rows]
        variance = np.nan_to_num(trial.excess * paths, nan=np.inf, posinf=np.inf)
        self._variance[rows], self._spread[rows] = variance, trial.spread
        self._negative[rows] = trial.negative_share
        # An event that hardly any path met has no variance to go by.
        search = np.minimum(8 * paths, _SEARCH_PATHS)
        self._floor[rows] = np.maximum(self._floor[rows], search * (trial.flags & Flag.RARE != 0))
        # A series that converges slowly hides its variance in terms that a pilot seldom meets.
        tame = trial.spread < np.where(self.legs[rows] == 1, 0.5, 16)
        light = ~(trial.pareto_k > np.where(self.legs[rows] == 1, 0.3, 0.5))
        self._sound[rows] = tame & light & (trial.flags & _UNSOUND == 0) & np.isfinite(variance)

    def _within(self, excess: np.ndarray) -> bool:
        return bool(np.all((excess.sum() if self.pooled else excess) <= 1))

    def _run(self, rows: np.ndarray) -> Trial:
        self._runs += 1
        key = jax.random.fold_in(self.key, self._runs)
        trial = self.run(rows, self.legs[rows], self.paths[rows], key, self.blur[rows])
        self.spent[rows] += trial.points
        return trial

    def _pilot(self, rows: np.ndarray) -> None:
        """A fresh look at `rows`, with fewer paths for each when there are many."""
        self.paths[rows] = _pilot_paths(self.legs[rows])
        self.observe(rows, self._run(rows))

    def _choose_legs(self) -> None:
        """Give more legs to the items that are unsound or dear, for as long as that helps."""
        shaky = (~self._sound | (self._spread > 0.01)) & (self.paths < 128)
        if shaky.any() and self._affordable(np.flatnonzero(shaky)):
            self._pilot(np.flatnonzero(shaky))
        while len(rows := self._candidates()):
            before = self._remember(rows)
            # Each rung costs a compilation, and after a useless first one the next is poor too.
            useless = ~(self._spread[rows] < 200) & (self.legs[rows] == 1)
            leap = np.where(useless, _LADDER**2, _LADDER)
            self.legs[rows] *= leap if self._affordable(rows, leap) else _LADDER
            self._pilot(rows)
            self._choose_blur(rows)
            cheaper = self._sound[rows] & (
                self._variance[rows] * self.legs[rows] < before.variance * before.legs
            )
            # Weights that stay as wild on finer legs are the guide's fault, which legs cannot mend.
            stuck = (self._spread[rows] > before.spread / 1.5) & (before.legs >= 16)
            stuck &= before.spread < np.minimum(before.legs, 100)
            back = np.where(before.sound, ~cheaper, stuck & ~self._sound[rows])
            self._settled[rows[back]] = True
            self._restore(rows, before, back)

    def _choose_blur(self, rows: np.ndarray) -> None:
        """Try other guides where the weights vary much. That needs no compilation."""
        for blur in _BLURS if self.guided else ():
            rough = ~self._sound[rows] | (self._spread[rows] > 1)
            # No guide helps while the legs are too long for the kernel.
            rough &= (self.legs[rows] >= 16) & (self._negative[rows] < 0.02)
            trying = rows[rough & (self.blur[rows] != blur)]
            if len(trying) and self._affordable(trying):
                before = self._remember(trying)
                self.blur[trying] = blur
                self._pilot(trying)
                better = self._spread[trying] < np.nan_to_num(before.spread, nan=np.inf)
                better = np.where(before.sound == self._sound[trying], better, ~before.sound)
                self._restore(trying, before, ~better)

    def _remember(self, rows: np.ndarray) -> _State:
        return _State(*(each[rows] for each in self._state()))

    def _restore(self, rows: np.ndarray, before: _State, where: np.ndarray) -> None:
        for each, old in zip(self._state(), before, strict=True):
            each[rows[where]] = old[where]

    def _state(self) -> _State:
        return _State(self.legs, self.blur, self.paths, self._variance, self._spread, self._sound)

    def _affordable(self, rows: np.ndarray, growth: Any = 1) -> bool:
        """Whether a pilot leaves at least half of the work for the run itself."""
        legs = growth * self.legs[rows]
        fits = self._cost(legs, _pilot_paths(legs)) < self._left() - self.max_points / 2
        self.exhausted |= not fits
        return fits

    def _left(self) -> float:
        return float(self.max_points - self.spent.sum())

    def _cost(self, legs: np.ndarray, paths: Any) -> float:
        """Points that a run will hardly exceed: each leg of a path has one, and one per event."""
        # Paths come in whole replicates, and legs are drawn for at least 32 paths at a time.
        fewest = np.where(legs > 1, max(self.granule, 32), self.granule)
        grain = fewest // 2
        count = float(np.sum(legs * np.maximum(np.ceil(paths / grain) * grain, fewest)))
        rate = self.first.rate
        return 1.02 * (rate + 1) * count + 6 * rate * np.sqrt(2 * count)

    def _within_budget(self, paths: np.ndarray, share: float = 1.0) -> np.ndarray:
        """`paths`, all cut in proportion until they cost at most that share of what is left."""
        budget, factor, cut = share * self._left(), 1.0, paths
        while (cost := self._cost(self.legs, cut)) > budget and cut.max() > 4:
            factor *= min(max(budget, 0) / cost, 0.98)
            cut = _coarse(np.maximum(paths * factor, 4), np.floor)
        return cut

    def _candidates(self) -> np.ndarray:
        work = np.where(self._sound, self._needed() * self.legs, 0)
        dear = work > _COMPILE_POINTS
        if self.pooled and work.sum() > _COMPILE_POINTS:
            dear = (work > work.sum() / 4 / self.count) & (self._spread > 0.01)
        # Finer legs must quarter the variance to pay, which the guide's own share rarely allows.
        dear &= (self.legs == 1) | (self._spread > 1.5)
        self._settled |= self.legs >= _MAX_LEGS
        rows = np.flatnonzero((~self._sound | dear) & ~self._settled)
        return rows if len(rows) and self._affordable(rows, _LADDER) else rows[:0]

    def _needed(self) -> np.ndarray:
        """The cheapest paths that meet the tolerance: Neyman's allocation, if it is shared."""
        variance = _MARGIN * np.where(np.isfinite(self._variance), self._variance, 0)
        if not self.pooled:
            return variance
        return np.sqrt(variance / self.legs) * np.sum(np.sqrt(variance * self.legs))

    def _allocate(self) -> np.ndarray:
        spread = np.nan_to_num(self._spread, nan=0, posinf=0)
        # Enough paths to have seen the weights' tail, however loose the tolerance.
        seen = (
            200 * np.minimum(spread, 4) if self.pooled else 4 * SINGLE_PATHS * np.minimum(spread, 1)
        )
        wanted = np.maximum(self._needed(), seen * (1 + spread))
        fewest = np.maximum(np.where(self.legs > 1, 64, 0), self.fewest)
        wanted = np.maximum(np.minimum(wanted, 2.0**40), np.maximum(fewest, self._floor))
        return _coarse(wanted, np.ceil)


def _coarse(paths: np.ndarray, rounding: Callable[[Any], Any]) -> np.ndarray:
    """Few distinct counts mean few classes to summarise."""
    grain = np.maximum(_power_of_two(paths) // 8, 4)
    return (rounding(paths / grain) * grain).astype(np.int64)


def _pilot_paths(legs: np.ndarray) -> int:
    return int(np.clip(_power_of_two(_COMPILE_POINTS / 4 / legs.sum()), 128, _PILOT_PATHS))


def _power_of_two(x: Any) -> Any:
    return (2 ** np.ceil(np.log2(np.maximum(x, 1)))).astype(np.int64)
