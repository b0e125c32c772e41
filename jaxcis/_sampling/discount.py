"""Discounting by exp(-∫V dt), as in the Feynman-Kac formula.

The discounted density solves the forward equation with K - V in place of K. So V is subtracted from
the residual, and most of it is put back by a factor in the kernel: exp(-u V̄), with V̄ the rate at
the middle of the move. V̄ is extrapolated from the start, so the kernel is smooth in the end point
and the time even if V has a kink or a jump.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Dynamics, Params, Process
from jaxcis._numerics.special import saturated
from jaxcis._sampling import walls
from jaxcis._sampling.kernels import Kernel

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Discounted:
    kernel: Kernel

    def __call__(self, model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Array:
        return self.kernel(model, t, x, step, gap) + log_factor(model, t, x, step, gap)


def log_factor(model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Array:
    """-u V̄."""
    assert model.discount
    start, move = walls.just_inside(model, t, x, gap), step / 2
    if model.walls:
        # Near a wall the rate is smooth in the distance, and not in its logarithm.
        there, here = walls.distances(model, x), walls.distances(model, start)
        half = {
            i: (there[i][0] - here[i][0] + change[0] / 2) / math.prod(here[i])
            for i, change in walls.changes(model, x, step).items()
        }
        move = walls.replaced(move, half)
    # A hazard such as Weibull's is infinite or infinitely steep at first, and is read later.
    rate, trend = jax.value_and_grad(model.discount)(t, start)
    span = gap if model.horizon is None else model.horizon
    read = jnp.where(jnp.isfinite(rate + trend), t, t + span / 4)
    rate, (trend, slope) = jax.value_and_grad(model.discount, (0, 1))(read, start)
    # However steep the rate, the kernel must go on decaying.
    change = saturated(gap * (trend * gap / 2 + jnp.sum(slope * move)), 5.0)
    return -gap * rate - change


def at_rest(process: Process, params: Params, x: Array, t: Array, duration: Array) -> Array:
    """∫V dt for a path that stays at the state `x`, by Gauss's rule, exact up to degree 15."""
    times = t + duration * ((_NODES + 1) / 2).astype(x.dtype)
    rates = jax.vmap(process.user_discount, (0, None, None))(times, x, params)
    return duration * jnp.sum(rates * (_WEIGHTS / 2).astype(x.dtype))


def error_at_rest(process: Process, params: Params, x: Array, t: Array, duration: Array) -> Array:
    """That of `at_rest`, as judged from the same rule on three unequal parts of the time."""
    parts = ((0.0, 0.21), (0.21, 0.33), (0.54, 0.46))
    finer = sum(at_rest(process, params, x, t + a * duration, b * duration) for a, b in parts)
    return jnp.abs(at_rest(process, params, x, t, duration) - finer) / (1 + jnp.abs(finer))
