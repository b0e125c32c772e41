"""Guided CIS: an unbiased estimate of the transition density between two given points.

Write k for the kernel, R for its residual, and g for the guide. A path from x to y has events at
times τ₁ < τ₂ < …, and at each a point z drawn from g. Closed after its n-th event, it is worth

    k(zₙ, y) × ∏ᵢ (keepᵢ + gainᵢ T R(zᵢ₋₁, zᵢ)) k(zᵢ₋₁, zᵢ) / g(zᵢ),        z₀ = x.

T is the duration, and the clock supplies `keep` and `gain`. The paper's clock has keep = 1 and
takes the value after the last event. The default one has keep = 0 and adds up the values after 0,
1, 2, … events, which are the terms of the series p = k + (Rk) ∗ k + (Rk) ∗ (Rk) ∗ k + ….

Reference: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017), the section on guided CIS.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics, Params, Process
from jaxcis._numerics import random_numbers
from jaxcis._numerics.lanes import lanewise
from jaxcis._sampling import absorption, engine, kernels
from jaxcis._sampling.clocks import Clock
from jaxcis._sampling.guides import Guide, Linearisation
from jaxcis._sampling.schedule import Slot, draw_schedule
from jaxcis._sampling.transitions import STAYS, FreeTransition
from jaxcis._sampling.weights import Weights, underflowed


class Scheme(NamedTuple):
    """The exchangeable parts of guided CIS."""

    kernel: kernels.Kernel
    guide: Guide
    clock: Clock
    linearise: type[Linearisation] = Linearisation
    """How the proposals of legs see the kernel."""
    exact: bool = False
    """Whether the kernel is the density itself, so that there is nothing to sample."""
    time_scale: Callable[[Dynamics, Array, Array, Array], Array] | None = None
    """The gap beyond which events should thin out as one over the gap, for a clock that sums."""


class _State(NamedTuple):
    to_go: Array
    log_weight: Array
    """log ∏ k / g."""
    factor: Array
    """The signed product of the corrections."""
    log_scale: Array
    """The largest log-size of any term so far, so that none overflows."""
    total: Array
    """The estimate if the path ended here, over exp(log_scale)."""
    left: Array | None
    """The share of the interval that is left, if the schedule's own times are not used."""


def log_kernel(
    process: Process, kernel: kernels.Kernel, params: Params, transition: FreeTransition
) -> Array:
    """For an end on an absorbing wall, the chance as judged from the median time of arrival."""
    model, absorbed, log_factor = (
        process.dynamics(params),
        transition.absorbed,
        jnp.zeros_like(transition.t),
    )
    if absorbed is not None:
        median = jnp.full_like(transition.t, math.log(2))
        transition, log_factor = absorption.as_observed(model, transition, median, True)
    found = kernel(model, transition.t, transition.x, transition.step, transition.duration)
    return found if absorbed is None else jnp.where(absorbed == STAYS, 0, found + log_factor)


def bridge(
    process: Process,
    scheme: Scheme,
    params: Params,
    transitions: FreeTransition,
    stream: random_numbers.Stream,
) -> tuple[Array, Weights]:
    """The log-kernel for each row of `stream`, and the weight of each of its paths.

    The first axis of every leaf of `params` and `transitions` groups the paths as in `engine`.
    """
    shape, stream = stream.index.shape, jax.tree.map(jnp.ravel, stream)
    if len({each.coordinate for each in process.boundaries}) == transitions.x.shape[1]:
        # Only a coordinate without walls has a residual that grows at short gaps.
        scheme = scheme._replace(time_scale=None)
    groups = max(len(leaf) for leaf in jax.tree.leaves((params, transitions)))
    each = jax.tree.map(lambda x: _repeat(x, groups) if len(x) > 1 else x, (params, transitions))
    compact = bool(process.boundaries)
    base = lanewise(functools.partial(log_kernel, process, scheme.kernel), compact=compact)(*each)
    if scheme.exact:
        weights = Weights.ones(stream.index.shape, base.dtype, 1)
        weights = weights._replace(log_scale=_repeat(base, len(stream.index)))
    elif transitions.absorbed is not None:
        weights = _to_any_end(process, scheme, params, transitions, stream)
    else:
        schedule = draw_schedule(scheme.clock, stream, transitions.x.shape[1], base.dtype)
        start, step = functools.partial(_start, scheme), functools.partial(_step, process, scheme)
        log_scale, total = engine.run(schedule, start, step, (params, transitions, base), compact)
        weights = Weights(log_scale, total, engine.points(schedule), schedule.finished)
    return _repeat(base, shape[0]), jax.tree.map(lambda x: x.reshape(shape), weights)


def _to_any_end(
    process: Process,
    scheme: Scheme,
    params: Params,
    transitions: FreeTransition,
    stream: random_numbers.Stream,
) -> Weights:
    """Where an end is on an absorbing wall, each path has its own time of arrival there."""

    def arrive(params: Params, transition: FreeTransition, exponential: Array) -> Any:
        return absorption.as_observed(process.dynamics(params), transition, exponential, False)

    count, dtype = len(stream.index), transitions.x.dtype
    each = jax.tree.map(lambda x: _repeat(x, count) if len(x) > 1 else x, (params, transitions))
    moves, log_factor = lanewise(arrive, compact=True)(
        *each, random_numbers.exponential(stream, dtype)
    )
    found, stays = bridge(process, scheme, params, moves, stream)[1], each[1].absorbed == STAYS
    return found._replace(
        log_scale=jnp.where(stays, 0, found.log_scale + log_factor),
        factor=jnp.where(stays, 1, found.factor),
    )


def _repeat(x: Array, count: int) -> Array:
    return jnp.repeat(x, count // len(x), axis=0)


def _start(scheme: Scheme, inputs: Any) -> _State:
    _, transition, base = inputs
    one = jnp.ones_like(base)
    return _State(transition.step, 0 * one, one, base, one, one if scheme.time_scale else None)


def _step(
    process: Process, scheme: Scheme, inputs: Any, state: _State, slot: Slot
) -> tuple[_State, tuple[Array, Array]]:
    params, transition, base = inputs
    model, tick = process.dynamics(params)._replace(horizon=transition.duration), slot.tick
    moving = tick.event & ~underflowed(state.log_weight, base)
    to_go = jnp.where(moving, state.to_go, transition.step)
    x = transition.x + (transition.step - to_go)
    t = transition.t + transition.duration * slot.start
    if scheme.time_scale and state.left is not None:
        left = jnp.where(moving, state.left, 1)
        t = transition.t + transition.duration * (1 - left)
        scale = scheme.time_scale(model, t, x, transition.duration * left) / transition.duration
        tick = tick.thinned(left, scale)
    gap, rest = transition.duration * tick.gap, transition.duration * tick.rest

    step, log_guide = scheme.guide(model, t, x, to_go, gap, rest, slot.normal)
    log_weight = state.log_weight + scheme.kernel(model, t, x, step, gap) - log_guide
    residual = kernels.residual(scheme.kernel, model, t, x, step, gap)
    factor = state.factor * (tick.keep + tick.gain * transition.duration * residual)
    log_term = log_weight + scheme.kernel(model, t + gap, x + step, to_go - step, rest)

    log_scale, total = log_term, factor
    if scheme.clock.accumulates:
        log_scale = jnp.maximum(state.log_scale, log_term)
        total = state.total * jnp.exp(state.log_scale - log_scale)
        total += factor * jnp.exp(log_term - log_scale)
    remains = tick.rest if scheme.time_scale else None
    moved = _State(to_go - step, log_weight, factor, log_scale, total, remains)
    state = jax.tree.map(lambda a, b: jnp.where(moving, a, b), moved, state)
    return state, (jnp.where(tick.last, state.log_scale, 0), jnp.where(tick.last, state.total, 0))
