"""The exact log-likelihood of a series on one fixed set of paths: a `SampledSurface`."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcis._estimators.allocation import Allocation, Outcome
from jaxcis._estimators.likelihood import allocated_sum
from jaxcis._fitting import newton
from jaxcis._fitting.kernel_likelihood import KernelLikelihood
from jaxcis._fitting.likelihood import Likelihood
from jaxcis._fitting.newton import Evaluation
from jaxcis._montecarlo.estimate import Estimate

# The relative change in the scores, summed over the transitions that the curvature leaves out.
# Each parameter costs a run, so with more than four it grows in proportion: to 2.5% for a hundred.
_NEGLIGIBLE = 1e-3
# From so many legs in all, the way to the maximum and the curvature use this fraction of the paths.
_DEAR, _THINNING = 200_000, 8
# With so many parameters, the curvature takes at most these paths for a unit of relative variance.
_MANY, _PATHS_PER_VARIANCE = 20, 4000


@dataclass(frozen=True, eq=False)
class ExactSurface:
    """The `details` of its evaluations are the `Outcome` of its paths."""

    likelihood: Likelihood
    allocation: Allocation
    _curvature: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def thinned(self) -> ExactSurface:
        paths = self.allocation
        if paths.thinning > 1 or np.sum(paths.effort.paths * paths.effort.legs) < _DEAR:
            return self
        return dataclasses.replace(self, allocation=paths.thinned(_THINNING))

    def near(self, x: np.ndarray, afresh: bool = False) -> ExactSurface:
        return self

    def evaluate(self, x: np.ndarray) -> Evaluation:
        if self.allocation.job.method.is_exact:
            # The approximation is the likelihood itself, and is compiled already.
            point = self.likelihood.approximation.evaluate(x)
            return point._replace(details=Outcome.exactly(point.terms, point.scores))
        outcome = self.allocation.run((x, self.likelihood.space.full))
        # A density that is not positive makes the value -inf; the step that led there is refused.
        return Evaluation.of(x, outcome.densities.logs, outcome.score, outcome)

    def information(self, point: Evaluation) -> np.ndarray:
        """The approximation's, and a correction that serves for up to half a standard error."""
        rough, known = self.likelihood.approximation.information(point), self._curvature
        if not known or abs((away := point.x - known["at"]) @ rough @ away) > known["reach"] ** 2:
            correction, (frame, seen, _) = self._correction(point), newton.whitening(point.outer)
            # The larger the correction is, the sooner its own change matters.
            size = np.linalg.norm(frame[:, seen].T @ correction @ frame[:, seen])
            known.update(at=point.x, correction=correction, reach=0.05 / np.fmax(size, 0.1))
        return rough + known["correction"]

    def estimate(self, point: Evaluation) -> Estimate:
        checks, paths = self.likelihood.model_checks(point.x), self.allocation
        return allocated_sum(point.details.densities, checks, paths.job.method, paths.effort)

    def flags(self, point: Evaluation) -> np.ndarray:
        return point.details.densities.summary.diagnostics.flags

    def mc_variance(self, point: Evaluation, covariance: np.ndarray) -> np.ndarray:
        # Noise e in the score moves the maximum by covariance × e.
        return point.details.variance_along(covariance)

    def _correction(self, point: Evaluation) -> np.ndarray:
        """What the exact likelihood adds to the approximation's observed information."""
        rough, space = self.likelihood.approximation, self.likelihood.space
        assert isinstance(rough, KernelLikelihood)
        directions, seen, _ = newton.whitening(point.outer)
        change = (point.scores - rough.evaluate(point.x).scores) @ directions[:, seen]
        # Most transitions are so near their kernel that they add nothing to a standard error.
        size = np.linalg.norm(change, axis=1) / np.sqrt(len(change) * max(seen.sum(), 1))
        order = np.argsort(size)
        rows = np.sort(order[np.cumsum(size[order]) > _NEGLIGIBLE * max(1, len(point.x) / 4)])
        if not len(rows):
            return np.zeros_like(directions)
        paths = self.thinned.allocation
        if len(point.x) > _MANY:
            # Each takes a run, and calm weights show their curvature on a few paths.
            cv2 = np.nan_to_num(point.details.densities.summary.cv2, nan=1)
            enough = 2 ** np.ceil(np.log2(np.clip(_PATHS_PER_VARIANCE * cv2, 16, 1 << 40)))
            fewer = np.minimum(paths.effort.paths, enough.astype(np.int64))
            paths = dataclasses.replace(paths, effort=paths.effort._replace(paths=fewer))

        def gradients(points: np.ndarray) -> np.ndarray:
            each = (points.repeat(len(rows), 0), space.full)
            exact = paths.run(each, np.tile(rows, len(points))).score
            return np.sum(
                exact.reshape(len(points), len(rows), -1) - rough.scores(points)[:, rows], 1
            )

        return newton.information(gradients, point, space, central=False)
