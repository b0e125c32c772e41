"""The exact log-likelihood of a series on one fixed set of paths: a `SampledSurface`."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxcis._estimators.allocation import Allocation, Outcome
from jaxcis._estimators.likelihood import allocated_sum
from jaxcis._fitting import newton
from jaxcis._fitting.likelihood import Likelihood
from jaxcis._fitting.newton import Evaluation
from jaxcis._montecarlo.estimate import Estimate

# The relative change in the scores, summed over the transitions that the curvature leaves out.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class ExactSurface:
    """The `details` of its evaluations are the `Outcome` of its paths."""

    likelihood: Likelihood
    allocation: Allocation
    _curvature: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        if self.allocation.job.method.is_exact:
            # The approximation is the likelihood itself, and is compiled already.
            point = self.likelihood.approximation.evaluate(x)
            return point._replace(details=Outcome.exactly(point.terms, point.scores))
        outcome = self.allocation.run((x, self.likelihood.space.full))
        # A density that is not positive makes the value -inf; the step that led there is refused.
        return Evaluation.of(x, outcome.densities.logs, outcome.score, outcome)

    def information(self, point: Evaluation) -> np.ndarray:
        """The approximation's, and a correction that serves within half a standard error."""
        rough, known = self.likelihood.approximation.information(point), self._curvature
        if not known or abs((away := point.x - known["at"]) @ rough @ away) > 0.25:
            known.update(at=point.x, correction=self._correction(point))
        return rough + known["correction"]

    def estimate(self, point: Evaluation) -> Estimate:
        checks, paths = self.likelihood.model_checks(point.x), self.allocation
        return allocated_sum(point.details.densities, checks, paths.job.method, paths.effort)

    def flags(self, point: Evaluation) -> np.ndarray:
        return point.details.densities.summary.diagnostics.flags

    def mc_variance(self, point: Evaluation, covariance: np.ndarray) -> np.ndarray:
        # Noise e in the score moves the maximum by covariance × e.
        count = len(covariance)
        moved = (point.details.score_noise.reshape(-1, count) @ covariance).reshape(
            -1, count, count
        )
        return np.abs(np.einsum("nij,ij->nj", moved, covariance))

    def _correction(self, point: Evaluation) -> np.ndarray:
        """What the exact likelihood adds to the approximation's observed information."""
        approximate, space = self.likelihood.approximation.evaluate, self.likelihood.space
        directions, seen, _ = newton.whitening(point.scores)
        change = (point.scores - approximate(point.x).scores) @ directions[:, seen]
        # Most transitions are so near their kernel that they add nothing to a standard error.
        size = np.linalg.norm(change, axis=1) / np.sqrt(len(change) * max(seen.sum(), 1))
        order = np.argsort(size)
        rows = np.sort(order[np.cumsum(size[order]) > _NEGLIGIBLE])
        if not len(rows):
            return np.zeros_like(directions)
        part = self.allocation.take(rows)

        def gradient(x: np.ndarray) -> np.ndarray:
            return np.sum(part.run((x, space.full)).score - approximate(x).scores[rows], axis=0)

        return newton.information(gradient, point, space, gradient(point.x))
