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
from jaxcis._numerics import compiling
from jaxcis._numerics.lanes import lanewise
from jaxcis._sampling.bridge import log_kernel
from jaxcis._sampling.kernels import Kernel
from jaxcis._sampling.transitions import Transition, in_free_coordinates

# Transitions are taken in rows of this length, so that series of similar length share their code.
_LANES, _SHARING_LANES = 1024, 128


@dataclass(frozen=True)
class _Model:
    """What fixes the compiled code."""

    process: Process
    kernel: Kernel
    layout: ParameterLayout
    by_duration: bool
    """Whether the transitions of a row have one duration."""

    def __call__(self, full: Array, rows: Transition, real: Array, x: Array) -> tuple[Array, Array]:
        """Minus the mean log-density, and its gradient; infinite and flat where it fails."""
        logs, scores = _scores(self, x, full, rows)
        value, slope = jnp.sum(real * logs), jnp.sum(real[..., None] * scores, axis=(0, 1))
        finite, count = jnp.isfinite(value + jnp.sum(slope)), real.sum()
        return jnp.where(finite, -value / count, jnp.inf), jnp.where(finite, -slope / count, 0)


class KernelLikelihood:
    """An `Approximation`, with `kernel` in place of the transition density."""

    def __init__(
        self,
        process: Process,
        kernel: Kernel,
        space: ParameterSpace,
        transitions: Transition,
        by_duration: bool = False,
    ) -> None:
        """`by_duration` says that most of the kernel's work depends on nothing but the duration."""
        count, lanes = len(transitions.t), _LANES
        groups = np.unique(np.round(np.log(transitions.duration), 12), return_inverse=True)[1]
        if by_duration := by_duration and (groups.max() + 1) * _SHARING_LANES <= 16 * count:
            lanes = _SHARING_LANES
        members = (
            [np.flatnonzero(groups == k) for k in range(groups.max() + 1)]
            if by_duration
            else [np.arange(count)]
        )
        # Each group is repeated until it fills whole rows.
        index = np.concatenate(
            [np.resize(each, -(-len(each) // lanes) * lanes) for each in members]
        )
        self._places: Any = np.unique(index, return_index=True)[1]
        self._model, self._space = _Model(process, kernel, space.layout, bool(by_duration)), space
        self._rows = jax.device_put(transitions.take(index.reshape(-1, lanes)))
        real = np.isin(np.arange(len(index)), self._places)
        self._real = jax.device_put(real.reshape(-1, lanes).astype(float))
        self._latest: tuple[Any, Any] = (None, None)
        if not by_duration:
            self._places = slice(count)

    @property
    def mean_loss(self) -> Callable[[Array], tuple[Array, Array]]:
        return jax.tree_util.Partial(self._model, self._space.full, self._rows, self._real)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        logs, scores = jax.device_get(_scores(self._model, x, self._space.full, self._rows))
        return Evaluation.of(
            x, logs.ravel()[self._places], scores.reshape(-1, len(x))[self._places]
        )

    def information(self, point: Evaluation) -> np.ndarray:
        # The exact stage of a fit begins where the search ended, and asks for the same matrix.
        if not np.array_equal(point.x, self._latest[0]):
            found = newton.information(lambda x: self.evaluate(x).gradient, point, self._space)
            self._latest = (np.array(point.x), found)
        return self._latest[1]


@compiling.jit(1)
def _scores(model: _Model, x: Array, full: Array, rows: Transition) -> tuple[Array, Array]:
    """Each transition's log-density and its gradient."""

    def one(params: Any, transition: Transition) -> Array:
        free, log_jacobian = in_free_coordinates(model.process, params, transition)
        return log_kernel(model.process, model.kernel, params, free) + log_jacobian

    def row(transitions: Transition) -> tuple[Array, Array]:
        def logs(vectors: Array) -> Array:
            return lanewise(one)(jax.vmap(model.layout, (0, None))(vectors, full), transitions)

        # With a copy of the parameters for each transition, one pass gives all their gradients.
        found, pull = jax.vjp(logs, jnp.tile(x, (len(transitions.t), 1)))
        return found, pull(jnp.ones_like(found))[0]

    def row_of_one_duration(transitions: Transition) -> tuple[Array, Array]:
        own = transitions._replace(duration=transitions.duration[0])

        def logs(x: Array) -> tuple[Array, Array]:
            axes = (None, Transition(0, None, 0, 0, 0))
            return (jax.vmap(one, axes)(model.layout(x, full), own),) * 2

        return jax.jacfwd(logs, has_aux=True)(x)[::-1]

    return jax.lax.map(row_of_one_duration if model.by_duration else row, rows)
