"""Maximise the exact likelihood at frozen noise, adding paths until the noise does not matter."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._estimators.likelihood import log_variance
from jaxcis._estimators.plan import Job, Outcome, Plan
from jaxcis._estimators.transitions import Span
from jaxcis._estimators.tuning import Trial, Tuner, trial_of
from jaxcis._inference import newton
from jaxcis._inference.approximate import Approximation
from jaxcis._inference.newton import Point, Summit

_log = logging.getLogger("jaxcis")

# The Monte Carlo error of each estimate, as a share of its standard error: the limit, and the aim.
MAX_NOISE = 0.03
_AIM = 0.022
# The log-likelihood's own error falls to the first figure if this many paths buy it.
_VALUE_ERRORS = (0.01, 0.3)
_VALUE_PATHS = 500_000
_ROUNDS = 5
# The relative change in the scores, summed over the transitions that the curvature leaves out.
_NEGLIGIBLE = 1e-3


class Solution(NamedTuple):
    summit: Summit
    """Its point's details are the `Outcome` of the frozen paths there."""
    mc_error: np.ndarray
    plan: Plan
    tuner: Tuner
    points: int
    """Simulated in all rounds, pilots included; re-evaluations at frozen noise add none."""

    @property
    def noise(self) -> np.ndarray:
        stderr = np.sqrt(np.diag(self.summit.covariance))
        return self.mc_error / np.where(stderr > 0, stderr, np.inf)


@dataclass(frozen=True, eq=False)
class Exact:
    job: Job
    spans: Span
    approximation: Approximation
    max_points: int

    def maximise(self, summit: Summit, key: Array) -> Solution:
        """Start from the approximate maximum; draw afresh whenever the draws no longer suit."""
        aim, points = _AIM, 0
        for attempt in range(_ROUNDS):
            _log.info("Choosing paths for each transition")
            plan, outcome, tuner = self.tune(summit, aim, jax.random.fold_in(key, attempt))
            _log.info("Maximising the exact likelihood on %s paths", f"{plan.paths.sum():,}")
            previous, summit = summit, self.climb(plan, _point(summit.point.x, outcome), summit)
            points += int(tuner.spent.sum())
            outcome = summit.point.details
            mc_error = np.sqrt(_noise(outcome, summit.covariance).sum(0))
            solution = Solution(summit, mc_error, plan, tuner, points)
            quiet = np.all(solution.noise <= MAX_NOISE)
            sound = tuner.sound(outcome.summary.diagnostics.flags)
            hopeless = tuner.limited or not (previous.reached or summit.reached)
            if hopeless or summit.point.value == -np.inf or (quiet and sound and summit.reached):
                break
            aim = aim if quiet else aim / 1.3
        return solution

    def tune(self, summit: Summit, aim: float, key: Array) -> tuple[Plan, Outcome, Tuner]:
        params = (summit.point.x, self.approximation.space.full)
        variances = np.diag(summit.covariance)
        allowed = aim**2 * np.where(variances > 0, variances, np.inf)
        value_error = [_VALUE_ERRORS[0]]

        def run(
            rows: np.ndarray, legs: np.ndarray, paths: np.ndarray, key: Array, blur: np.ndarray
        ) -> Trial:
            plan = Plan(
                self.job, params, Span(*(x[rows] for x in self.spans)), legs, paths, key, blur
            )
            outcome = plan.run()
            variance = log_variance(outcome)
            effort = np.sum(np.sqrt(np.fmin(variance * paths, 0.1) * legs) / np.sqrt(_VALUE_PATHS))
            value_error[0] = np.clip(effort, value_error[0], _VALUE_ERRORS[1])
            noise = np.max(_noise(outcome, summit.covariance) / allowed, axis=1)
            excess = np.maximum(noise, variance / value_error[0] ** 2)
            return trial_of(excess, outcome.summary, (plan, outcome))

        tuner = Tuner(run, key, len(self.spans.t), True, self.max_points, granule=4)
        plan, outcome = tuner.solve().result
        return plan, outcome, tuner

    def climb(self, plan: Plan, start: Point, summit: Summit) -> Summit:
        if start.value == -np.inf:
            return summit._replace(point=start, distance=np.inf)
        approximation, space = self.approximation, self.approximation.space
        known: list[tuple[np.ndarray, np.ndarray]] = []

        def evaluate(x: np.ndarray) -> Point:
            return _point(x, plan.run((x, space.full)))

        def information(point: Point) -> np.ndarray:
            # The correction's curvature is dear and changes slowly, so it serves for nearby points.
            rough = approximation.information(point)
            if not known or abs((away := point.x - known[0][0]) @ rough @ away) > 0.25:
                known[:] = [(point.x, self._correction(plan, point))]
            return rough + known[0][1]

        return newton.maximise(evaluate, information, start, space, 12 if summit.reached else 4)

    def _correction(self, plan: Plan, point: Point) -> np.ndarray:
        """What the exact likelihood adds to the kernel's observed information."""
        approximate, space = self.approximation.evaluate, self.approximation.space
        basis, seen, _ = newton.whitening(point.scores)
        change = (point.scores - approximate(point.x).scores) @ basis[:, seen]
        # Most transitions are so near their kernel that they add nothing to a standard error.
        size = np.linalg.norm(change, axis=1) / np.sqrt(len(change) * max(seen.sum(), 1))
        order = np.argsort(size)
        rows = np.sort(order[np.cumsum(size[order]) > _NEGLIGIBLE])
        if not len(rows):
            return np.zeros_like(basis)
        part = plan.take(rows)

        def gradient(x: np.ndarray) -> np.ndarray:
            return np.sum(part.run((x, space.full)).score - approximate(x).scores[rows], axis=0)

        return newton.difference(gradient, point, space, gradient(point.x))


def _point(x: np.ndarray, outcome: Outcome) -> Point:
    # A density that is not positive makes the value -inf; the step that led there is refused.
    return Point.of(x, outcome.log_scale + np.log(outcome.summary.mean), outcome.score, outcome)


def _noise(outcome: Outcome, covariance: np.ndarray) -> np.ndarray:
    """(n, p): each transition's part in the Monte Carlo variance of each estimate."""
    count = len(covariance)
    spread = (outcome.score_noise.reshape(-1, count) @ covariance).reshape(-1, count, count)
    return np.abs(np.einsum("nij,ij->nj", spread, covariance))
