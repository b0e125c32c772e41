"""Newton's method within bounds, in the user's own parameters.

A gradient can vanish in transformed parameters merely because one has run towards a bound. Here
it cannot, so these steps are also the judge of convergence. Everything is measured against the
transitions' own scores, which makes it independent of units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcis._model.parameters import ParameterSpace

# The squared distance to the maximum, in standard errors, that counts as being there.
TOLERANCE = 2.5e-5
_DIFFERENCE = 1e-4
_RANK_TOLERANCE = 1e-11


class Evaluation(NamedTuple):
    """A log-likelihood at `x`: -inf where it cannot be evaluated."""

    x: np.ndarray
    value: float
    terms: np.ndarray
    """(n,) the independent terms that add up to it: the transitions' log-densities."""
    scores: np.ndarray
    """(n, p) their gradients."""
    details: Any = None

    @classmethod
    def of(
        cls, x: np.ndarray, logs: np.ndarray, scores: np.ndarray, details: Any = None
    ) -> Evaluation:
        finite = np.isfinite(logs.sum()) and np.isfinite(scores.sum())
        return cls(x, float(logs.sum()) if finite else -np.inf, logs, scores, details)

    @property
    def gradient(self) -> np.ndarray:
        return np.ones(len(self.scores)) @ self.scores


class Optimum(NamedTuple):
    point: Evaluation
    covariance: np.ndarray
    """The inverse observed information, over the directions that are free and identified."""
    distance: float
    """The squared length of the remaining Newton step, in standard errors."""
    concave: bool
    at_bound: np.ndarray
    unidentified: np.ndarray

    @property
    def reached(self) -> bool:
        return self.concave and self.distance <= TOLERANCE

    @property
    def regular(self) -> bool:
        return self.reached and not (self.at_bound.any() or self.unidentified.any())


def whitening(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Directions about one standard error long, which of them the data see, and unit vectors."""
    outer = scores.T @ scores
    size = np.sqrt(np.diag(outer))
    size = np.where(size > 0, size, 1)
    strengths, axes = np.linalg.eigh(outer / size / size[:, None])
    seen = strengths > _RANK_TOLERANCE
    return axes / size[:, None] / np.sqrt(np.where(seen, strengths, 1)), seen, axes


def information(
    gradient: Callable[[np.ndarray], np.ndarray],
    point: Evaluation,
    space: ParameterSpace,
    here: Any = None,
) -> np.ndarray:
    """Minus the Jacobian of `gradient`: by central differences, or forward ones from `here`."""
    frame = whitening(point.scores)[0]
    room = np.minimum(point.x - space.bounds[0], space.bounds[1] - point.x)
    # A barely identified direction is many times the size of the parameters themselves.
    room = np.minimum(room, np.abs(point.x) / 10 + 1e3 * np.abs(frame).min(1))
    steps = frame * np.minimum(_DIFFERENCE, 1e-2 / np.max(np.abs(frame) / room[:, None], axis=0))
    changes = [
        (gradient(point.x - step) - gradient(point.x + step)) / 2
        if here is None
        else here - gradient(point.x + step)
        for step in steps.T
    ]
    size = np.abs(steps).max(1)
    found = np.linalg.solve(steps.T / size, np.array(changes)) / size[:, None]
    return (found + found.T) / 2


def maximise(
    evaluate: Callable[[np.ndarray], Evaluation],
    information_at: Callable[[Evaluation], np.ndarray],
    point: Evaluation,
    space: ParameterSpace,
    iterations: int,
) -> Optimum:
    for remaining in range(iterations, -1, -1):
        optimum, step = newton_step(point, information_at(point), space)
        if optimum.distance <= TOLERANCE or not remaining:
            break
        better = _search(evaluate, point, step, space)
        if better is None:
            break
        point = better
    return optimum


def newton_step(
    point: Evaluation, observed: np.ndarray, space: ParameterSpace
) -> tuple[Optimum, np.ndarray]:
    """How near `point` is to a maximum, and the Newton step from it."""
    (low, high), gradient, count = space.bounds, point.gradient, len(point.x)
    room = np.where(gradient > 0, high - point.x, point.x - low)
    at_bound = room * np.sqrt(np.sum(point.scores**2, axis=0)) < 1e-4
    unidentified, frame = np.zeros(count, bool), np.zeros((count, 0))
    if not at_bound.all():
        directions, seen, axes = whitening(point.scores[:, ~at_bound])
        unidentified[~at_bound] = np.sum(axes[:, ~seen] ** 2, axis=1) > 1e-4
        frame = np.zeros((count, seen.sum()))
        frame[~at_bound] = directions[:, seen]
    curvature = frame.T @ observed @ frame
    finite = bool(np.isfinite(curvature).all())
    strengths, axes = np.linalg.eigh(curvature if finite else np.eye(len(curvature)))
    # Off a maximum the curvature has the wrong sign somewhere; its size still gives a fair step.
    root = frame @ axes / np.sqrt(np.maximum(np.abs(strengths), 1e-6))
    slope = root.T @ gradient
    concave = finite and bool(np.all(strengths > 1e-6))
    # On a narrow curved ridge the Newton step is short although the way is long. The score test,
    # which uses no curvature, sees that.
    distance = max(float(slope @ slope), float(np.sum((frame.T @ gradient) ** 2)) / 100)
    optimum = Optimum(point, root @ root.T, distance, concave, at_bound, unidentified)
    return optimum, root @ slope


def _search(
    evaluate: Callable[[np.ndarray], Evaluation],
    point: Evaluation,
    step: Any,
    space: ParameterSpace,
) -> Evaluation | None:
    low, high = (point.x + 0.95 * (bound - point.x) for bound in space.bounds)
    length = 1.0
    for _ in range(14):
        trial = evaluate(np.clip(point.x + length * step, low, high))
        if trial.value > point.value:
            return trial
        length /= 3
    return None
