"""The derivatives of a sweep as differences of its values, on common random numbers.

With square-root boundaries a gradient compiles for a minute, and then runs as long as six values.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxcis._estimators.replicates import Replicates
from jaxcis._estimators.sweeps import Sweeps

# In standard errors, as the nodes' own scores would give them.
_STEP = 1e-3


class DifferencedSweeps(Sweeps):
    def run_each(self, points: list[Any], count: int) -> list[Replicates]:
        found = self._displaced(points, self._moves, count)
        logs = np.array([each.log_scale + np.log(np.abs(each.factor)) for each in found])
        logs = logs.reshape(len(points), -1, count)
        slopes = (logs[:, 1:] - logs[:, :1]).swapaxes(1, 2) / self._steps
        unmoved = found[:: len(self._moves)]
        return [each._replace(gradient=x) for each, x in zip(unmoved, slopes, strict=True)]

    def hessian(self, params: Any, count: int) -> np.ndarray:
        """By second differences, which take half the runs of differences of differences."""
        moves = self._moves
        first, second = np.triu_indices(len(moves))
        found = self._displaced([params], moves[first] + moves[second], count)
        logs = np.empty((len(moves), len(moves)))
        logs[first, second] = logs[second, first] = [each.log_mean[0] for each in found]
        changes = logs[1:, 1:] - logs[1:, :1] - logs[:1, 1:] + logs[0, 0]
        return changes / np.outer(self._steps, self._steps)

    def pilot(self, params: Any) -> Replicates:
        return self._values.pilot(self.setting.tree(params))

    def anticipate(self, params: Any) -> None:
        self._values.anticipate(self.setting.tree(params))

    @functools.cached_property
    def _values(self) -> Sweeps:
        """The same without gradients."""
        own = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        own["setting"] = dataclasses.replace(self.setting, layout=None)
        return Sweeps(**own)

    @property
    def _steps(self) -> np.ndarray:
        size = np.sqrt(np.sum(self.smoothing.fitted.scores**2, 0))
        return _STEP / np.where(size > 0, size, 1)

    @property
    def _moves(self) -> np.ndarray:
        """None at all, and then a step in each parameter."""
        return np.vstack([0 * self._steps, np.diag(self._steps)])

    def _displaced(self, points: list[Any], moves: np.ndarray, count: int) -> list[Replicates]:
        trees = [self.setting.tree((x + move, full)) for x, full in points for move in moves]
        return self._values.run_each(trees, count)
