"""The rules by which the tuner chooses legs, guide and paths. Each is a function of past runs.

An *item* is one thing to be estimated, such as a transition's density. All arrays here have an
entry for each item. Throughout, cv2 is the variance of a single weight over its squared mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcis._montecarlo.flags import Flag
from jaxcis._montecarlo.tally import SINGLE_PATHS, Summary

# Enough paths to judge a tail by, and the fewest that a pilot is cut to when there are many items.
PILOT_PATHS, _SMALLEST_PILOT = 2048, 128
# The paths that share their inputs in a call from the host, unless fewer are wanted.
UNIT = 32
# Enough paths to meet the seventh term of the series on a single leg.
LARGE_PILOT = 1 << 15
# More legs need a compilation, which takes about as long as this many points.
_COMPILE_POINTS = 10_000_000
# Legs grow by this factor, so that a few compilations span the range from 1 to 1,024.
LEG_FACTOR = 4
# Up to this many legs, all bridges with several share one compiled program.
STACKED_LEGS = 64
# One leg is not tried on an interval of more time scales than this.
_LONGEST_SINGLE_LEG = 2.5
# A run that may be in vain is first made with this many points, which take a second or two.
BRIEF_POINTS = 4_000_000
# A run of more points is worth a second pilot, whose replicates stop growing at so many paths.
_LONG_RUN, _FULL_REPLICATES = 1_000_000, 1 << 16
# The search for a rare event gives up at this many paths.
_SEARCH_PATHS = 1 << 20
# Faults that more legs can cure, and those that more paths can.
_OF_LEGS = Flag.NONFINITE | Flag.NONPOSITIVE | Flag.HEAVY_TAIL | Flag.CANCELLATION | Flag.LOST_MASS
_OF_PATHS = Flag.FEW_PATHS | Flag.OVERRUN


class Effort(NamedTuple):
    """The settings of a run."""

    legs: np.ndarray
    blur: np.ndarray
    paths: np.ndarray
    mixture: np.ndarray

    @classmethod
    def even(cls, count: int, legs: int, blur: float, paths: int, mixture: bool = False) -> Effort:
        return cls(*(np.full(count, each) for each in (legs, float(blur), paths, mixture)))

    def guides_like(self, other: Effort) -> np.ndarray:
        """Whether the two differ in nothing but the number of paths."""
        return (
            (self.legs == other.legs) & (self.blur == other.blur) & (self.mixture == other.mixture)
        )


class Evidence(NamedTuple):
    """What a run showed."""

    excess: np.ndarray
    """The variance of the estimate, in units of what the tolerance allows."""
    cv2: np.ndarray
    pareto_k: np.ndarray
    negative_share: np.ndarray
    flags: np.ndarray
    points: np.ndarray
    pool: np.ndarray | None = None
    """Where a tolerance is pooled, but not among all the items: the number of each one's pool."""

    @classmethod
    def of(cls, excess: Any, summary: Summary) -> Evidence:
        found = summary.diagnostics
        fields = (summary.cv2, found.pareto_k, found.negative_share, found.flags, summary.points)
        return cls(*np.atleast_1d(excess, *fields))

    def pooled(self, x: np.ndarray) -> np.ndarray:
        """For each item, the sum of `x` over its pool."""
        return (
            np.full(len(x), x.sum()) if self.pool is None else np.bincount(self.pool, x)[self.pool]
        )


class Run(NamedTuple):
    effort: Effort
    evidence: Evidence

    @property
    def variance(self) -> np.ndarray:
        """The excess that a single path would have; infinite where the run failed."""
        return np.nan_to_num(self.evidence.excess * self.effort.paths, nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class Limits:
    """What the tuner may do."""

    max_points: float
    points_per_leg: float
    """The mean cost of one leg of one path."""
    granule: int
    """A run makes its paths in units of this many, and at least two units."""
    fewest_paths: int = PILOT_PATHS
    most_paths: int = 1 << 40
    max_legs: int = 1024
    blurs: tuple[float, ...] = ()
    """The guides to try."""
    pooled: bool = False
    """Whether the items' variances add up to meet one tolerance, as in a log-likelihood."""
    keep_pilots: bool = False
    """Whether a first run that is good enough may be the result, at the price of a slight bias."""
    pilot_paths: int = PILOT_PATHS
    """The most that a pilot gets."""


def fewest_pooled_paths(count: int) -> int:
    """A first run of about 50,000 paths in all says enough about a sum, and costs milliseconds."""
    return int(np.clip(_power_of_two(65536 / count) // 2, 4, PILOT_PATHS))


def first_legs(pace: np.ndarray, several: bool, limits: Limits) -> np.ndarray:
    """About one leg for each time scale of the model, which spares the compilation of fewer.

    If only some items need legs, a few others come along rather than have a program of their own.
    """
    # Paths that always have several legs have a free end, of which only the start's pace is known.
    pace = np.nan_to_num(pace, posinf=0) * (2 if several else 1)
    long = pace > _LONGEST_SINGLE_LEG
    legs = LEG_FACTOR ** np.ceil(np.log(np.maximum(pace, 1.1)) / np.log(LEG_FACTOR))
    legs = np.minimum(legs, min(STACKED_LEGS, limits.max_legs)).astype(np.int64)
    return np.where(long | several | (long.any() and np.sum(~long) <= 100), legs, 1)


def wants_linear_kernel(drift: np.ndarray, noise: np.ndarray) -> bool:
    """It is dear, and pays only if the drift is too stiff for many legs and the noise is calm.

    The arguments are their paces times the duration, at a few times in each item.
    """
    return bool(np.median(drift.min(1)) > 2 * STACKED_LEGS and np.median(noise.max(1)) < 4)


def is_far_from_walls(room: np.ndarray, ratio: np.ndarray, free: bool) -> bool:
    """If so, the midpoint kernel serves at a third of the cost.

    `room` is the distance from a wall over the spread of a move from it, and `ratio` is Feller's.
    That must put the wall out of reach, and well so for a free end, which the drift may carry
    there.
    """
    return bool(np.all(room > 8) and np.all(ratio > (3 if free else 1.5)))


def suits_one_free_leg(curvature: np.ndarray, ratio: np.ndarray, pace: np.ndarray) -> bool:
    """At a wall, a linear drift with no discount does, if it is slow or the Feller ratio is low."""
    return bool(np.all(curvature < 0.01) and (np.all(pace <= 1) or np.any(ratio < 0.5)))


def most_free_legs(ratio: np.ndarray, pace: np.ndarray) -> int:
    """For such a drift. Below a Feller ratio of a half, legs beyond its pace only add variance."""
    if not (np.any(ratio < 0.5) and np.all(pace < STACKED_LEGS)):
        return Limits.max_legs
    return LEG_FACTOR ** int(np.ceil(np.log(max(pace.max(), 2)) / np.log(LEG_FACTOR)))


def pilot_paths(legs: np.ndarray, limits: Limits) -> int:
    """A pilot should cost less than the compilation that it may lead to."""
    paths = np.clip(_power_of_two(_COMPILE_POINTS / 4 / legs.sum()), _SMALLEST_PILOT, PILOT_PATHS)
    return limits.fewest_paths if limits.keep_pilots else min(int(paths), limits.pilot_paths)


def is_sound(run: Run) -> np.ndarray:
    """Whether the weights are tame enough for their variance to be believed.

    On a single leg the bar is higher: a series that converges slowly hides its variance in late
    terms. A large run has met those, and may be believed nearly up to a flag. So may a mixture,
    whose defensive guides bound the weights.
    """
    effort, evidence = run
    single = effort.legs == 1
    unexplored = single & (effort.paths < LARGE_PILOT)
    tame = evidence.cv2 < np.select([unexplored, single], [0.5, 2], 16)
    heaviest = np.select([unexplored, single, effort.mixture], [0.3, 0.65, 0.7], 0.5)
    light = ~(evidence.pareto_k > heaviest)
    return tame & light & (evidence.flags & _OF_LEGS == 0) & np.isfinite(run.variance)


def needs_large_pilot(run: Run) -> np.ndarray:
    """If that could show every single leg to be sound, it may spare the compilation of several."""
    large = Run(run.effort._replace(paths=np.maximum(run.effort.paths, LARGE_PILOT)), run.evidence)
    doubtful = ~is_sound(run)
    quick = doubtful.sum() * LARGE_PILOT < _COMPILE_POINTS / 10
    return doubtful & (quick and is_sound(large).all() and np.all(run.effort.legs == 1))


def needs_pilot(run: Run) -> np.ndarray:
    """A handful of paths can show that weights are nearly constant, but nothing else."""
    return (~is_sound(run) | (run.evidence.cv2 > 0.01)) & (run.effort.paths < _SMALLEST_PILOT)


def wants_more_legs(run: Run, limits: Limits) -> np.ndarray:
    """Unsound items do, and so do those whose paths would take longer than a compilation."""
    sound, legs, cv2 = is_sound(run), run.effort.legs, run.evidence.cv2
    work = np.where(sound, paths_for_tolerance(run, limits) * legs, 0)
    dear = work > _COMPILE_POINTS
    if limits.pooled and work.sum() > _COMPILE_POINTS:
        # One compilation serves all items, so all that have a fair share of the work may try it.
        dear = (work > work.mean() / 4) & (cv2 > 0.01)
    # Four times the legs must quarter the variance to pay, which is rare once the guide is good.
    return ~sound | (dear & ((legs == 1) | (cv2 > 1.5)))


def more_legs(run: Run) -> np.ndarray:
    """If a single leg was useless, four would be poor too, so their compilation is spared."""
    useless = ~(run.evidence.cv2 < 200) & (run.effort.legs == 1)
    return run.effort.legs * np.where(useless, LEG_FACTOR**2, LEG_FACTOR)


def keeps_more_legs(before: Run, after: Run) -> np.ndarray:
    """A sound item keeps them if they are cheaper. An unsound one keeps them unless it is stuck.

    It is stuck if its legs were already fine and finer ones left the weights as wild. The guide is
    then at fault, which no number of legs can mend.
    """
    legs, cv2 = before.effort.legs, before.evidence.cv2
    cheaper = is_sound(after) & (after.variance * after.effort.legs < before.variance * legs)
    stuck = (legs >= 16) & (cv2 < np.minimum(legs, 100)) & (after.evidence.cv2 > cv2 / 1.5)
    return np.where(is_sound(before), cheaper, is_sound(after) | ~stuck)


def wants_other_blur(run: Run) -> np.ndarray:
    """Another guide can calm wild weights, but only once the legs suit the kernel.

    Negative weights show that they do not yet.
    """
    wild = (~is_sound(run) | (run.evidence.cv2 > 1)) & ~overlooks_route(run)
    return wild & (run.effort.legs >= 16) & (run.evidence.negative_share < 0.02)


def wants_mixture(run: Run, limits: Limits) -> np.ndarray:
    """A mixture needs a compilation, so it is kept for what no single guide could do.

    A long run meets the tail that a pilot can miss, so the bar is lower before one.
    """
    long = paths_for_tolerance(run, limits) * run.effort.legs > _COMPILE_POINTS
    wild = wants_other_blur(run) & (~is_sound(run) | (run.evidence.cv2 > np.where(long, 2, 4)))
    return (wild | overlooks_route(run)) & ~run.effort.mixture


def overlooks_route(run: Run) -> np.ndarray:
    return run.evidence.flags & Flag.ROUTES != 0


def keeps_other_guide(before: Run, after: Run) -> np.ndarray:
    """Following every route comes first, then soundness, and then the smaller variance."""
    calmer = after.evidence.cv2 < np.nan_to_num(before.evidence.cv2, nan=np.inf)
    better = np.where(is_sound(before) == is_sound(after), calmer, is_sound(after))
    return np.where(
        overlooks_route(before) == overlooks_route(after), better, overlooks_route(before)
    )


def paths_for_tolerance(run: Run, limits: Limits) -> np.ndarray:
    """The cheapest paths that meet the tolerance: by Neyman's allocation if it is pooled.

    The aim is 20% below the tolerance. A run that misses is repeated, and keeping only runs whose
    error came out small would bias the result, so misses must be rare.
    """
    variance, legs = 1.6 * np.where(np.isfinite(run.variance), run.variance, 0), run.effort.legs
    return (
        np.sqrt(variance / legs) * run.evidence.pooled(np.sqrt(variance * legs))
        if limits.pooled
        else variance
    )


def paths_for_diagnostics(run: Run, limits: Limits, repeat: bool) -> np.ndarray:
    """However loose the tolerance, four times the paths that a verdict on the weights needs."""
    legs, paths, flags = run.effort.legs, run.effort.paths, run.evidence.flags
    cv2 = np.nan_to_num(run.evidence.cv2, nan=0, posinf=0)
    effective = 200 * np.minimum(cv2, 4) if limits.pooled else 4 * SINGLE_PATHS * np.minimum(cv2, 1)
    floors = (
        effective * (1 + cv2),
        # With several legs the weights are never nearly constant, so a handful cannot judge them.
        np.where(legs > 1, 64, 0),
        # An event that hardly any path met has no variance to go by, so the search just widens.
        np.where(flags & Flag.RARE, np.minimum(8 * paths, _SEARCH_PATHS), 0),
        np.where(flags & _OF_PATHS, 2 * paths * repeat, 0),
    )
    return np.max(floors, axis=0)


def paths_wanted(run: Run, limits: Limits, repeat: bool) -> np.ndarray:
    """For the run that is to give the result; `repeat` if one such run has failed already."""
    # One wild weight can inflate a pilot's variance a thousandfold, so unsound items grow by steps.
    most = np.where(is_sound(run), 2.0**40, 256 * run.effort.paths)
    wanted = np.minimum(paths_for_tolerance(run, limits), most)
    wanted = np.maximum(wanted, paths_for_diagnostics(run, limits, repeat))
    wanted = np.clip(wanted, limits.fewest_paths, 2.0**40)
    return np.minimum(_coarse(wanted, np.ceil), limits.most_paths)


def second_pilot(run: Run, left: float, limits: Limits) -> np.ndarray:
    """Its paths, or zero for an item that needs none.

    Sobol points gain more in large replicates, so a pilot can overstate tenfold what a long run
    needs. A sixteenth of that run shows the gain.
    """
    wanted = paths_wanted(run, limits, False)
    paths = _coarse(wanted / 16, np.ceil)
    worthwhile = is_sound(run) & (paths >= 4 * run.effort.paths)
    if not _LONG_RUN < cost(run.effort.legs[worthwhile], wanted[worthwhile], limits) < left:
        return 0 * paths
    return np.where(worthwhile, np.minimum(paths, _FULL_REPLICATES), 0)


def points_needed(run: Run, limits: Limits) -> float:
    """What the tolerance and a verdict would take, however much that is."""
    paths = np.maximum(paths_for_tolerance(run, limits), paths_for_diagnostics(run, limits, False))
    return cost(run.effort.legs, paths, limits)


def is_doubtful(run: Run, left: float, limits: Limits) -> bool:
    """Whether a long run might be in vain: the weights are wild, or the work may not suffice."""
    return not is_sound(run).all() or points_needed(run, limits) > left


def is_out_of_reach(brief: Run, left: float, limits: Limits) -> bool:
    """A pilot's few paths gain less from Sobol points, so only a longer run can show this."""
    return points_needed(brief, limits) > 2 * left


def misses_tolerance(run: Run, limits: Limits) -> np.ndarray:
    excess = run.evidence.excess
    return ~((run.evidence.pooled(excess) if limits.pooled else excess) <= 1)


def has_curable_fault(flags: np.ndarray, paths: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Whether other settings might remove a flag. A `settled` item has no more legs to try."""
    curable = np.where(settled, _OF_PATHS, _OF_PATHS | _OF_LEGS)
    curable |= Flag.ROUTES
    return flags & np.where(paths < _SEARCH_PATHS, curable | Flag.RARE, curable) != 0


def hides_heavy_tail(failed: Run, effort: Effort) -> np.ndarray:
    """With the same legs and guide, a repeat could pass only by missing the tail that was seen."""
    same = effort.guides_like(failed.effort)
    heavy = failed.evidence.flags & Flag.HEAVY_TAIL != 0
    return same & heavy & (failed.effort.paths >= PILOT_PATHS)


def adds_nothing(last: Effort, effort: Effort) -> np.ndarray:
    return effort.guides_like(last) & (effort.paths <= last.paths)


def cost(legs: np.ndarray, paths: Any, limits: Limits) -> float:
    """Points that a run will hardly exceed: their mean and six standard deviations."""
    unit = paths_per_unit(limits.granule, legs)
    count = float(np.sum(legs * unit * np.maximum(np.ceil(paths / unit), 2)))
    return limits.points_per_leg * (1.02 * count + 6 * np.sqrt(2 * count))


def paths_per_unit(granule: int, legs: Any) -> Any:
    """Each unit of several legs sets up its own guide, which fewer paths would not repay."""
    return np.where(legs > 1, max(granule, 16), granule)


def filled(effort: Effort, spare: int, left: float, limits: Limits) -> Effort:
    """The paths all raised in proportion until they take most of so many `spare` lanes."""
    if not (factor := spare / np.sum(effort.legs * effort.paths)) > 1.2:
        return effort
    paths = np.minimum(_coarse(effort.paths * factor, np.floor), limits.most_paths)
    paths = np.maximum(paths, effort.paths)
    return effort._replace(paths=paths) if cost(effort.legs, paths, limits) < left / 8 else effort


def within_budget(effort: Effort, budget: float, limits: Limits) -> Effort:
    """The paths all cut in proportion until they cost at most `budget`, or none can be cut."""
    factor, paths = 1.0, effort.paths
    while (points := cost(effort.legs, paths, limits)) > budget and paths.max() > 4:
        factor *= min(max(budget, 0) / points, 0.98)
        paths = _coarse(np.maximum(effort.paths * factor, 4), np.floor)
    return effort._replace(paths=paths)


def _coarse(paths: np.ndarray, rounding: Any) -> np.ndarray:
    """Items with equal paths are summarised together, so few distinct counts save time."""
    grain = np.maximum(_power_of_two(paths) // 8, 4)
    return (rounding(paths / grain) * grain).astype(np.int64)


def _power_of_two(x: Any) -> Any:
    return (2 ** np.ceil(np.log2(np.maximum(x, 1)))).astype(np.int64)
