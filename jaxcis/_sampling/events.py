"""What happens at one event of a bridge: a point is drawn, and the move to it is weighed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, random_numbers
from jaxcis._numerics.lanes import MAX_NODES, simplified
from jaxcis._sampling import discount, guides, interpolated, kernels
from jaxcis._sampling.interpolated import Jet, Values

# Up to this dimension, keeping the coefficients' slopes takes less time than finding them again.
_KEEPS_SLOPES = 4


class Move(NamedTuple):
    """From `x` at the time `t` to an event after `gap`, with `to_go` and `rest` left to the end."""

    t: Array
    x: Array
    to_go: Array
    """From `x` to the end."""
    gap: Array
    rest: Array


class Event(NamedTuple):
    step: Array
    log_ratio: Array
    """Of the kernel to the guide."""
    residual: Array
    log_closing: Array
    """The kernel from the event to the end."""
    memory: Any


class Events(Protocol):
    @property
    def draws(self) -> int:
        """The normals that an event takes for each coordinate."""

    @property
    def nodes(self) -> int:
        """The most for which a scalar program of the step is worth its compilation."""

    def first(self, model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Any:
        """The log-kernel of a whole leg, and what a path keeps of its start and of its end."""

    def next(self, model: Dynamics, move: Move, normal: Array, memory: Any, end: Any) -> Event: ...


@dataclass(frozen=True)
class ByAutodiff:
    """For any kernel and any guide."""

    kernel: kernels.Kernel
    guide: guides.Guide
    draws, nodes = 1, MAX_NODES

    def first(self, model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Any:
        return self.kernel(model, t, x, step, gap), None, None

    def next(self, model: Dynamics, move: Move, normal: Array, memory: Any, end: Any) -> Event:
        t, x, to_go, gap, rest = move
        step, log_guide = self.guide(model, *move, normal)
        return Event(
            step,
            self.kernel(model, t, x, step, gap) - log_guide,
            kernels.residual(self.kernel, model, t, x, step, gap),
            self.kernel(model, t + gap, x + step, to_go - step, rest),
            None,
        )


@dataclass(frozen=True)
class Interpolated:
    """For the kernel of `interpolated`, whose guide too needs no further look at the model."""

    # Its matrices run nearly as fast as a long scalar program would, and compile far sooner.
    draws, nodes = 2, MAX_NODES // 2

    def first(self, model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Any:
        start, end = (
            interpolated.expand(model, t, x)[0],
            interpolated.values(model, t + gap, x + step),
        )
        found = _closing(model, start, end, t, x, step, gap)
        return (found, start, end) if len(x) <= _KEEPS_SLOPES else (found, None, None)

    def next(self, model: Dynamics, move: Move, normal: Array, memory: Any, end: Any) -> Event:
        (t, x, to_go, gap, rest), dim = move, len(move.x)
        start = memory or interpolated.expand(model, t, x)[0]
        last = end or interpolated.values(model, t + gap + rest, x + to_go)
        step, log_guide = _briefly(_guide, start, last, move, normal[:dim])
        signs = jnp.where(normal[dim:] < 0, -1, 1).astype(x.dtype)
        jet, curvature = interpolated.expand(model, t + gap, x + step, signs)

        def weigh(
            start: Jet, jet: Jet, curvature: Any, last: Values, move: Move, step: Array
        ) -> Any:
            there = (move.t + move.gap, move.x + step)
            found = interpolated.corrected(model, start, jet, curvature, *there, step, move.gap)
            return *found, _closing(model, jet, last, *there, move.to_go - step, move.rest)

        found, residual, closing = _briefly(weigh, start, jet, curvature, last, move, step)
        return Event(step, found - log_guide, residual, closing, memory and jet)


def _briefly(fn: Any, start: Jet, *more: Any) -> Any:
    """A large model may have few coordinates, and the algebra on those suits a scalar program."""
    few = len(start.noise_drift) <= _KEEPS_SLOPES
    return (simplified(fn, start, *more) if few else fn)(start, *more)


def _closing(
    model: Dynamics, start: Jet, end: Values, t: Array, x: Array, step: Array, gap: Array
) -> Array:
    found = interpolated.log_density(start, end, step, gap)
    return found + discount.log_factor(model, t, x, step, gap) if model.discount else found


def _guide(start: Jet, end: Values, move: Move, normal: Array) -> tuple[Array, Array]:
    """`guides.linearised` on interpolated coefficients, with only the diagonal of its Hessian."""
    (_, _, to_go, gap, rest), (here, slope, trend) = move, start[:3]
    share, variance, dim = gap / (gap + rest), gap * rest / (gap + rest), len(to_go)
    change = linalg.times(slope.drift, to_go) + (gap + rest) * trend.drift
    cross, inverse = start.correlation[:2] if start.correlation else [jnp.ones_like(to_go)] * 2
    precision, pull = jnp.zeros_like(to_go), jnp.zeros_like(to_go)
    for side, time, middle in ((1, gap, share / 2), (-1, rest, (1 + share) / 2)):
        drift = here.drift + middle * change + middle**2 * (end.drift - here.drift - change)
        size = jnp.exp(here.log_size + middle * (end.log_size - here.log_size))
        deviation = time * (to_go / (gap + rest) - drift)
        momentum = linalg.times(inverse, deviation / size) / size
        force = time * linalg.times(slope.drift.T, momentum)
        force += linalg.times(slope.log_size.T, momentum * deviation)
        stiffness = time / 2 * linalg.diagonal(slope.drift)
        precision += ((side - stiffness) / size) ** 2 * (variance / time)
        pull += (force / 2 - side * momentum) * (variance / time)
    size = 1 / jnp.sqrt(precision)
    # Each coordinate pays for a wider draw and for fat tails, so with many they get less of both.
    widening = 1 + (guides.WIDENING - 1) * min(1, 3 / dim)
    draw, log_density = random_numbers.fatten(normal, guides.FATTENING * min(1, math.sqrt(3 / dim)))
    spread = widening * jnp.sqrt(variance) * size
    step = to_go * share + size * linalg.times(cross, size * pull)
    step += spread * linalg.times(linalg.cholesky(cross), draw)
    log_density -= jnp.sum(jnp.log(spread)) + (start.correlation[2] / 2 if start.correlation else 0)
    return step, log_density
