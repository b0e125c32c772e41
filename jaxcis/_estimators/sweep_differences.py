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
# The fewest nodes of a stretch.
_STRETCH = 250


class DifferencedSweeps(Sweeps):
    def run_each(self, points: list[Any], count: int) -> list[Replicates]:
        found = self._displaced(points, self._moves, count)
        logs = np.array([_by_stretch(each) for each in found])
        logs = logs.reshape(len(points), -1, *logs.shape[1:])
        slopes = np.moveaxis(logs[:, 1:] - logs[:, :1], 1, -1) / self._steps
        pairs = zip(found[:: len(self._moves)], slopes, strict=True)
        return [each._replace(gradient=x.sum(1), stretches=x) for each, x in pairs]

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


def _by_stretch(found: Replicates) -> np.ndarray:
    """(replicates, stretches): the parts of the logarithm of each estimate's size."""
    growth = found.health.growth
    stretches = np.array_split(growth, max(1, growth.shape[1] // _STRETCH), 1)
    parts = np.stack([each.sum(1) for each in stretches], 1)
    parts[:, -1] += np.log(np.abs(found.factor))
    return parts
