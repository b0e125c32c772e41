"""The likelihood of a kernel alone: deterministic, cheap, and close to the exact one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._fitting import newton
from jaxcis._fitting.newton import Evaluation
from jaxcis._model.parameters import ParameterLayout, ParameterSpace
from jaxcis._model.process import Process
from jaxcis._montecarlo.batching import Devices, in_batches, map_units
from jaxcis._numerics import compiling
from jaxcis._numerics.hardware import batch_size
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.stages import staged
from jaxcis._sampling.bridge import log_kernel
from jaxcis._sampling.kernels import Kernel
from jaxcis._sampling.transitions import Transition, in_free_coordinates

# Transitions are taken in rows of one length, so that series of any length share their code.
_LANES, _SHARING_LANES = 1024, 128


@dataclass(frozen=True)
class _Model:
    """What fixes the compiled code."""

    process: Process
    kernel: Kernel
    layout: ParameterLayout
    by_duration: bool
    """Whether the transitions of a row have one duration and one set of parameters."""

    def __call__(self, full: Array, rows: Transition, real: Array, x: Array) -> tuple[Array, Array]:
        """Minus the mean log-density, and its gradient; infinite and flat where it fails."""
        each = (jnp.tile(v, (real.shape[1], 1)) for v in (x, full))
        logs, scores = jax.lax.map(jax.tree_util.Partial(self.scores, *each), rows)
        value, slope = jnp.sum(real * logs), jnp.sum(real[..., None] * scores, axis=(0, 1))
        finite, count = jnp.isfinite(value + jnp.sum(slope)), real.sum()
        return jnp.where(finite, -value / count, jnp.inf), jnp.where(finite, -slope / count, 0)

    def scores(self, x: Array, full: Array, row: Transition) -> tuple[Array, Array]:
        """Each transition's log-density and its gradient, at that transition's own parameters."""

        def one(params: Any, transition: Transition) -> Array:
            free, log_jacobian = in_free_coordinates(self.process, params, transition)
            return log_kernel(self.process, self.kernel, params, free) + log_jacobian

        def alike(x: Array) -> tuple[Array, Array]:
            axes, own = Transition(0, None, 0, 0, 0), row._replace(duration=row.duration[0])
            return (jax.vmap(one, (None, axes))(self.layout(x, full[0]), own),) * 2

        if self.by_duration:
            return jax.jacfwd(alike, has_aux=True)(x[0])[::-1]
        # With a copy of the parameters for each transition, one pass gives all their gradients.
        found, pull = jax.vjp(lambda x: lanewise(one)(jax.vmap(self.layout)(x, full), row), x)
        return found, pull(jnp.ones_like(found))[0]


class KernelLikelihood:
    """An `Approximation`, with `kernel` in place of the transition density."""

    restarts = 12

    def __init__(
        self,
        process: Process,
        kernel: Kernel,
        space: ParameterSpace,
        transitions: Transition,
        by_duration: bool = False,
        series: np.ndarray | None = None,
        devices: Devices = None,
    ) -> None:
        """`by_duration` says that most of the kernel's work depends on nothing but the duration.

        `series` numbers each transition's series, if those have parameters of their own.
        """
        count = len(transitions.t)
        self._series = np.zeros(count, int) if series is None else series
        self._groups = np.zeros(count, int)
        if by_duration:
            kinds = np.stack([self._series, np.round(np.log(transitions.duration), 12)])
            groups = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
            if by_duration := (groups.max() + 1) * _SHARING_LANES <= 16 * count:
                self._groups = groups
        # Many series fill a whole batch, as a GPU needs.
        self._lanes = (
            _SHARING_LANES if by_duration else _LANES if series is None else batch_size(count)
        )
        self._model, self._space = _Model(process, kernel, space.layout, bool(by_duration)), space
        self._transitions, self._devices = transitions, devices
        self._every = self._arranged(np.arange(count))
        self._latest: tuple[Any, Any] = (None, None)

    @property
    def mean_loss(self) -> Callable[[Array], tuple[Array, Array]]:
        index, places, rows = self._every
        real = np.isin(np.arange(index.size), places).reshape(index.shape).astype(float)
        return jax.tree_util.Partial(self._model, self._space.full, rows, real)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        return Evaluation.of(x, *self.terms(x[None], self._space.full[None]))

    def scores(self, points: np.ndarray) -> np.ndarray:
        """(points, n, p): the transitions' scores at each of several points."""
        return self._at(points[:, None], self._space.full[None], self._every)[1]

    def terms(self, x: np.ndarray, full: np.ndarray, chosen: Any = None) -> tuple[Any, Any]:
        """Log-densities and scores of the `chosen` transitions. `x` has a row for each series."""
        logs, scores = self._at(
            x[None], full, self._every if chosen is None else self._arranged(chosen)
        )
        return logs[0], scores[0]

    def _at(self, points: np.ndarray, full: np.ndarray, arranged: Any) -> tuple[Any, Any]:
        (index, places, rows), model, devices = arranged, self._model, self._devices
        owners, count = self._series[index], len(points) * len(index)

        def run(ids: np.ndarray, _: int) -> Any:
            point, row = np.divmod(ids, len(index))
            own = (points[point[:, None], owners[row]], full[owners[row]], rows.take(row))
            return _spread(model, devices, *own) if devices else _row(model, *own)

        # A few short rows are over before a second thread would have begun.
        parallel = not devices and count * self._lanes > 8 * _LANES
        found = in_batches(run, count, len(devices or [0]), staged=parallel)
        return tuple(x.reshape(len(points), -1, *x.shape[2:])[:, places] for x in found)

    def information(self, point: Evaluation) -> np.ndarray:
        # The exact stage of a fit begins where the search ended, and asks for the same matrix.
        if not np.array_equal(point.x, self._latest[0]):
            found = newton.information(lambda x: self.scores(x).sum(1), point, self._space)
            self._latest = (np.array(point.x), found)
        return self._latest[1]

    def _arranged(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, Transition]:
        """The transitions in each row, the place of each `chosen` one, and the rows themselves."""
        order = np.argsort(self._groups[chosen], kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(self._groups[chosen][order])) + 1)
        # Each group is repeated until it fills whole rows.
        filled = [np.resize(each, -(-len(each) // self._lanes) * self._lanes) for each in members]
        places, start = np.empty(len(chosen), int), 0
        for each, whole in zip(members, filled, strict=True):
            places[each], start = start + np.arange(len(each)), start + len(whole)
        index = chosen[np.concatenate(filled)].reshape(-1, self._lanes)
        return index, places, self._transitions.take(index)


@staged(1)
def _row(model: _Model, *inputs: Any) -> tuple[Array, Array]:
    found = model.scores(*jax.tree.map(lambda x: x[0], inputs))
    return found[0][None], found[1][None]


@compiling.jit(2)
def _spread(model: _Model, devices: Devices, *inputs: Any) -> tuple[Array, Array]:
    """A row on each device."""

    def own(inputs: Any, ids: Array) -> Any:
        return jax.lax.map(lambda i: model.scores(*jax.tree.map(lambda x: x[i], inputs)), ids)

    return map_units(own, inputs, len(inputs[0]), 1, devices)
