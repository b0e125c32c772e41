"""Wagner's unbiased estimator: one random term of the parametrix series of the density.

With q Euler's Gaussian whose coefficients are frozen at its end point, and L the backward operator,
p(x, y, t) = q(x, y, t) + ∫∫ p(x, z, s) C(z, y, t - s) dz ds, where C = (L - ∂/∂t) q. A path runs
backwards from y and picks up one factor C at each event.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._core import clocks, engine, guides, kernels, noise
from jaxcis._core.bridge import LOG_UNDERFLOW, Move
from jaxcis._core.lanes import lanewise
from jaxcis._core.schedule import Slot, draw_schedule
from jaxcis._estimators.baselines.paths import Paths, euler_draw
from jaxcis._estimators.methods import check_renewal
from jaxcis._model import linalg
from jaxcis._model.process import Dynamics, Params, Process


@dataclass(frozen=True)
class Wagner:
    """Wagner's unbiased method. The default is the paper's WGR2, and `Wagner(1, 1)` its WGR1.

    Events come at rate λ(u) = delta × u^(alpha - 1), u being the time since the last one as a
    fraction of the interval. For a rate δ in absolute time, pass delta = δ T^alpha. An expectation
    weighs an end point drawn by one Euler step with the estimate of its density.
    """

    delta: float = 0.5
    alpha: float = 0.5
    biased = False

    def __post_init__(self) -> None:
        check_renewal(self.delta, self.alpha)

    def _pinned(self, process: Process, params: Params, moves: Move, stream: noise.Stream) -> Paths:
        clock = clocks.Renewal(float(self.delta), float(self.alpha))
        flat = jax.tree.map(jnp.ravel, stream)
        schedule = draw_schedule(clock, flat, moves.x.shape[1], moves.x.dtype)
        shared = jax.tree.map(lambda x: x[None], params)
        step = functools.partial(_step, process, clock)
        log_weight, factor = engine.run(schedule, _start, step, (shared, moves))
        events = engine.per_path(schedule, schedule.slots.tick.event.astype(jnp.int32))
        log_weight, factor, points, finished = (
            each.reshape(stream.index.shape)
            for each in (log_weight, factor, events + 1, schedule.finished)
        )
        return Paths(log_weight[None], factor[None], None, points, finished)

    def _free(self, process: Process, params: Params, moves: Move, stream: noise.Stream) -> Paths:
        def propose(move: Move, normal: Array) -> tuple[Array, Array]:
            model = process.dynamics(params)
            step = euler_draw(model, move.t, move.x, move.duration, normal)
            return step, kernels.copycat(model, move.t, move.x, step, move.duration)

        dim = moves.x.shape[1]
        normal = noise.normals(stream.fork(0), 0, dim, moves.x.dtype)
        step, log_density = lanewise(propose)(moves, normal.reshape(-1, dim))
        paths = self._pinned(process, params, moves._replace(step=step), stream)
        log_weight = paths.log_weight - log_density.reshape(stream.index.shape)
        return paths._replace(log_weight=log_weight, end=(moves.x + step).reshape(1, *normal.shape))


def log_parametrix(model: Dynamics, end: Array, y: Array, step: Array, gap: Array) -> Array:
    """log q for the move from y - `step` to `y`, which it reaches at time `end`."""
    return kernels.log_gaussian(model.cov(end, y), gap, step - gap * model.drift(end, y))


def defect(model: Dynamics, end: Array, y: Array, step: Array, gap: Array) -> Array:
    """C / q. As q solves the frozen backward equation, only the coefficients' changes remain."""
    drift, cov = model.drift(end, y), model.cov(end, y)
    drift_change = model.drift(end - gap, y - step) - drift
    cov_change = model.cov(end - gap, y - step) - cov
    score = linalg.solve(cov, step - gap * drift) / gap
    trace = linalg.contract(cov_change, linalg.inverse(cov)) / gap
    return jnp.sum(score * (drift_change + linalg.times(cov_change, score) / 2)) - trace / 2


class _State(NamedTuple):
    reach: Array
    """From the start of the transition to the path's latest point."""
    log_weight: Array
    factor: Array


def _start(inputs: Any) -> _State:
    _, move = inputs
    return _State(move.step, jnp.zeros_like(move.t), jnp.ones_like(move.t))


def _step(
    process: Process, clock: clocks.Renewal, inputs: Any, state: _State, slot: Slot
) -> tuple[_State, tuple[Array, Array]]:
    params, move = inputs
    model, tick = process.dynamics(params), slot.tick
    # A weight that has underflowed stays zero, but its point may lie where the model overflows.
    alive = ~(state.log_weight < LOG_UNDERFLOW)
    reach = jnp.where(alive, state.reach, move.step)
    end, y = move.t + move.duration * (1 - slot.start), move.x + reach

    # A slot with no event closes the path, by one move all the way from the start.
    fraction = jnp.where(tick.event, tick.gap, tick.gap + tick.rest)
    gap, rest = move.duration * fraction, move.duration * tick.rest
    step, log_guide = guides.brownian(model, move.t, move.x, reach, gap, rest, slot.normal)
    step, log_guide = jnp.where(tick.event, step, reach), jnp.where(tick.event, log_guide, 0)
    log_survival = -clock.delta * fraction**clock.alpha / clock.alpha
    log_ratio = log_parametrix(model, end, y, step, gap) - log_guide - log_survival
    gain = jnp.where(tick.event, tick.gain * move.duration * defect(model, end, y, step, gap), 1)

    state = _State(reach - step, state.log_weight + log_ratio, state.factor * gain)
    return state, (jnp.where(tick.last, state.log_weight, 0), jnp.where(tick.last, state.factor, 0))
