"""Euler's scheme on an even grid: run forwards, or as Durham and Gallant's bridge."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._core import guides, kernels, meshes, noise
from jaxcis._core.bridge import Move
from jaxcis._core.lanes import lanewise
from jaxcis._estimators.baselines.paths import Paths, euler_draw
from jaxcis._estimators.methods import positive_integer
from jaxcis._model.process import Params, Process


@dataclass(frozen=True)
class Euler:
    """Euler's scheme in free coordinates. It is biased, by a term of order 1 / steps.

    For a density this is the estimator of Durham and Gallant, whose modified Brownian bridge
    fills in the grid. With one step it is Euler's Gaussian, and has no Monte Carlo error.

    Attributes:
        steps: Equal parts into which the interval is split.
        extrapolate: Take twice the estimate less that of half as many steps, on the same noise.
            The bias is then of order 1 / steps², at 1.5 times the cost.
    """

    steps: int = 1
    extrapolate: bool = False
    biased = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", positive_integer(self.steps, "steps"))
        if self.extrapolate and self.steps % 2:
            raise ValueError(
                f"extrapolate halves the number of steps, so it must be even; got {self.steps}."
            )

    def _pinned(self, process: Process, params: Params, moves: Move, stream: noise.Stream) -> Paths:
        shape = stream.index.shape
        start = (_for_each(moves.step, shape), jnp.zeros(shape, moves.x.dtype))
        step = functools.partial(_bridge_step, process, params)
        (_, log_weight), factor = self._walk(step, _bridge_share, start, moves, stream)
        return self._paths(log_weight, factor, None)

    def _free(self, process: Process, params: Params, moves: Move, stream: noise.Stream) -> Paths:
        step = functools.partial(_forward_step, process, params)
        start = _for_each(moves.x, stream.index.shape)
        end, factor = self._walk(step, lambda _: 0.5, start, moves, stream)
        return self._paths(jnp.zeros(end.shape[:-1], end.dtype), factor, end)

    def _paths(self, log_weight: Array, factor: Array, end: Array | None) -> Paths:
        points = jnp.full(log_weight.shape[1:], self.steps + self.extrapolate * self.steps // 2)
        return Paths(log_weight, factor, end, points, jnp.ones(points.shape, bool))

    def _walk(
        self,
        step: Callable[..., Any],
        share: Callable[[Array], Any],
        start: Any,
        moves: Move,
        stream: noise.Stream,
    ) -> tuple[Any, Array]:
        """The final states on each grid, stacked, and the factors that combine the grids.

        `share(left)` is the part of a coarse step's variance that comes from the first of its two
        fine steps, when `left` fine steps remain.
        """
        dim, dtype = moves.x.shape[1], moves.x.dtype
        moves = jax.tree.map(lambda x: x[:, None], moves)

        def draw(k: Array) -> Array:
            return noise.normals(stream, k * dim, dim, dtype)

        def advance(state: Any, k: Array, steps: int, normal: Array) -> Any:
            on_grid = lanewise(functools.partial(step, steps), ndim=2)
            return on_grid(moves, k.astype(dtype)[None, None], state, normal)

        def single(states: list[Any], k: Array) -> tuple[list[Any], None]:
            return [advance(states[0], k, self.steps, draw(k))], None

        def double(states: list[Any], k: Array) -> tuple[list[Any], None]:
            first, second = draw(2 * k), draw(2 * k + 1)
            fine = advance(states[0], 2 * k, self.steps, first)
            fine = advance(fine, 2 * k + 1, self.steps, second)
            part = share((self.steps - 2 * k).astype(dtype))
            normal = part**0.5 * first + (1 - part) ** 0.5 * second
            return [fine, advance(states[1], k, self.steps // 2, normal)], None

        body, factors = (double, [2.0, -1.0]) if self.extrapolate else (single, [1.0])
        rows = jnp.arange(self.steps // len(factors), dtype=jnp.int32)
        states, _ = meshes.scan(jax.checkpoint(body), [start] * len(factors), rows)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *states)
        return stacked, jnp.array(factors, dtype)[:, None, None]


def _for_each(states: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(states[:, None], (*shape, states.shape[1]))


def _forward_step(
    process: Process, params: Params, steps: int, move: Move, k: Array, z: Array, normal: Array
) -> Array:
    gap = move.duration / steps
    return z + euler_draw(process.dynamics(params), move.t + k * gap, z, gap, normal)


def _bridge_step(
    process: Process, params: Params, steps: int, move: Move, k: Array, state: Any, normal: Array
) -> tuple[Array, Array]:
    (to_go, log_weight), model = state, process.dynamics(params)
    gap, last = move.duration / steps, k == steps - 1
    t, x = move.t + k * gap, move.x + (move.step - to_go)
    rest = gap * jnp.maximum(steps - 1 - k, 1)
    step, log_guide = guides.brownian(model, t, x, to_go, gap, rest, normal)
    step, log_guide = jnp.where(last, to_go, step), jnp.where(last, 0, log_guide)
    return to_go - step, log_weight + kernels.copycat(model, t, x, step, gap) - log_guide


def _bridge_share(left: Array) -> Array:
    """With this share, the coarse and the fine bridge meet exactly if the noise is constant."""
    return (left - 2) / (2 * left - 2)
