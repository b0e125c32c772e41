"""The exact log-likelihood of a model with hidden states, on one fixed set of random numbers.

Its Hessian costs a gradient for each parameter, so it is found only where the maximum is near.
Until then the approximation's serves, corrected after each step by the formula of BFGS.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcis._estimators.replicates import Replicates
from jaxcis._estimators.sweep_differences import DifferencedSweeps
from jaxcis._estimators.sweep_plans import allocated
from jaxcis._estimators.sweeps import Sweeps
from jaxcis._fitting import newton
from jaxcis._fitting.newton import Evaluation
from jaxcis._montecarlo.estimate import Estimate

# From so many paths in all, the curvature and the way to the maximum use a quarter of them.
_DEAR = 300_000
# In standard errors.
_DIFFERENCE = 2e-3
# After so many steps the exact Hessian is found even far from a maximum.
_ROUGH_STEPS = 4


@dataclass
class _Curvature:
    """What is known of it so far."""

    at: np.ndarray
    """Where the approximation gives the outer product of the scores."""
    outer: np.ndarray | None = None
    information: np.ndarray | None = None
    exact: bool = False
    """Whether `information` is this surface's own, at `at`."""
    last: Evaluation | None = None
    steps: int = 0

    def update(self, point: Evaluation) -> None:
        """Make `information` agree with the change of the gradient since the last point."""
        last, self.last = self.last, point
        if last is None or len(last.details.factor) != len(point.details.factor):
            return
        step, change = point.x - last.x, last.gradient - point.gradient
        expected = self.information @ step
        if step @ change > 0 and step @ expected > 0:
            gain, loss = (np.outer(x, x) / (step @ x) for x in (change, expected))
            self.information, self.exact = self.information + gain - loss, False


@dataclass(frozen=True, eq=False)
class LatentSurface:
    """A `SampledSurface`. The `details` of a point are its replicates."""

    likelihood: Any
    """The `LatentLikelihood`."""
    sweeps: Sweeps
    anchor: np.ndarray
    """The parameters that the points of `sweeps` suit."""
    _known: _Curvature
    count: int | None = None
    """The replicates that a `thinned` surface uses. It finds its exact Hessian only if it must."""

    @classmethod
    def of(cls, likelihood: Any, sweeps: Sweeps, x: np.ndarray) -> LatentSurface:
        return cls(likelihood, sweeps, x, _Curvature(x))

    @functools.cached_property
    def thinned(self) -> LatentSurface:
        return dataclasses.replace(self, count=self._fewest)

    def near(self, x: np.ndarray, afresh: bool = False) -> LatentSurface:
        """With as many points as before, so that nothing is compiled."""
        smoothing = self.likelihood.followed(x, self.sweeps.smoothing)
        sweeps = dataclasses.replace(self.sweeps, smoothing=smoothing)
        sweeps = allocated(sweeps, (x, self.likelihood.space.full)) if afresh else sweeps
        known = dataclasses.replace(self._known, last=None, steps=0)
        return LatentSurface(self.likelihood, sweeps, x, known)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        last = self._known.last
        if self.count and last and np.array_equal(x, last.x):
            return self.evaluation(x, jax.tree.map(lambda each: each[: self.count], last.details))
        return self.evaluation(x, self.sweeps.run((x, self.likelihood.space.full), self.count))

    def evaluation(self, x: np.ndarray, found: Replicates) -> Evaluation:
        score = (found.shares @ found.gradient)[None]
        return Evaluation.of(x, found.log_mean, score, found)._replace(spread=self._outer)

    def information(self, point: Evaluation) -> np.ndarray:
        known, space, rough = self._known, self.likelihood.space, self.likelihood.approximation
        if known.exact and rough.is_near(point.x, known.at):
            return known.information  # type: ignore[return-value]
        if known.information is None:
            known.information = rough.information(point)
        known.update(point)
        optimum, step = newton.newton_step(point, known.information, space)
        far = not rough.is_near(point.x + step, point.x) and known.steps < _ROUGH_STEPS
        # Standard errors must never come from the rough curvature.
        if optimum.concave and (self.count or (far and not optimum.reached)):
            known.steps += not self.count
            return known.information

        def gradients(points: np.ndarray) -> np.ndarray:
            found = self.sweeps.run_each([(x, space.full) for x in points], self._fewest)
            return np.array([each.shares @ each.gradient for each in found])

        known.at, known.outer, known.exact = point.x, None, True
        if isinstance(self.sweeps, DifferencedSweeps):
            found = self.sweeps.hessian((point.x, space.full), self._fewest)
        else:
            found = newton.differences(gradients, point, space, False, _DIFFERENCE)
        known.information = -(found + found.T) / 2
        return known.information

    def estimate(self, point: Evaluation) -> Estimate:
        return self.sweeps.estimate(point.details, self.likelihood.model_checks(point.x))

    def flags(self, point: Evaluation) -> np.ndarray:
        return point.details.faults

    def mc_variance(self, point: Evaluation, covariance: np.ndarray) -> np.ndarray:
        return mc_variance(point.details, covariance)

    def _outer(self) -> np.ndarray:
        known = self._known
        if known.outer is None:
            known.outer = self.likelihood.approximation.evaluate(known.at).outer
        return known.outer

    @property
    def _fewest(self) -> int:
        """The replicates from which the curvature is taken."""
        layout = self.sweeps.layout
        dear = layout.paths * len(self.sweeps.setting.nodes.t) >= _DEAR
        return max(1, layout.replicates // 4) if dear else layout.replicates


def mc_variance(found: Replicates, covariance: np.ndarray) -> np.ndarray:
    """Noise e in the score, which is a weighted mean, moves the maximum by covariance × e."""
    # A long series may have only two replicates, but its stretches add degrees of freedom.
    parts = found.gradient[:, None] if found.stretches is None else found.stretches
    shares = found.shares[:, None, None]
    errors = np.concatenate(shares * (parts - np.sum(shares * parts, 0)))
    return (errors @ covariance) ** 2 * len(shares) / (len(shares) - 1)
