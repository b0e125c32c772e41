"""How far rounding can move a result, which no replicate shows because all share it.

A float holds a state z only to about δz = ε|z|, and a time to ε|t|. Far from the origin that can
be a large part of a move. The error reaches a density through the coefficients, which are read at
the rounded point, and through the move itself unless that was differenced before rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Params, Process
from jaxcis._numerics import linalg

# Above this relative error in one density, the result is flagged.
MAX_ROUNDING = 1e-3
# Secants over this share of a move measure the slopes. Unlike autodiff, no rule can falsify them.
_SECANT = 1 / 64


class Rounded(NamedTuple):
    """Whether the states, and the times, were rounded before they were differenced."""

    states: bool
    times: bool


def rounding_error(
    process: Process,
    params: Params,
    t: Array,
    duration: Array,
    x: Array,
    rounded: Rounded,
    full_rank: bool = True,
) -> Array:
    """The relative error of the density of an ordinary move from `x`, due to rounding.

    It is also the error of the move itself, in standard deviations.
    """
    epsilon = jnp.finfo(x.dtype).eps / 2
    model, z = process.dynamics(params), process.to_free(x, params)
    point = jnp.append(z, t + duration / 2)
    drift, cov = model.drift(point[-1], z), model.cov(point[-1], z)

    # The variance of each coordinate per unit of time, given the others.
    variance = 1 / linalg.diagonal(linalg.inverse(cov))
    if not full_rank:
        variance = linalg.diagonal(cov) + drift * drift * duration
        variance = jnp.where(variance > 0, variance, jnp.inf)

    grain = epsilon * jnp.abs(point)
    grain += epsilon * jnp.append(_carried_over(process, params, x), 0)
    move = jnp.nan_to_num(jnp.sqrt(variance * duration), posinf=0)
    lengths = jnp.append(move, duration)
    nudges = jnp.maximum(_SECANT * lengths, 2 * grain)
    # Where a whole move lies within one grain, all of a change could fall within the move.
    widths = jnp.where(lengths > 0, jnp.minimum(nudges, lengths), nudges)

    def changes(nudge: Array) -> tuple[Array, Array]:
        there = point + nudge
        return model.drift(there[-1], there[:-1]) - drift, model.cov(there[-1], there[:-1]) - cov

    drift_slopes, cov_slopes = (
        jnp.nan_to_num(jnp.abs(each).T / widths, posinf=0)
        for each in jax.vmap(changes)(jnp.diag(nudges))
    )
    relative = epsilon + rounded.times * grain[-1] / duration
    drift_error = jnp.sum(drift_slopes * grain, -1) + relative * jnp.abs(drift)
    cov_error = jnp.sum(cov_slopes * grain, -1) + relative * jnp.abs(cov)

    # A steep drift forgets, so errors and noise alike build up over only part of the interval.
    memory = duration / (1 + duration * jnp.diagonal(drift_slopes) / 2)
    shift = drift_error * memory + grain[:-1] * (rounded.states | bool(process.coordinates))
    scale = jax.lax.rsqrt(variance)
    stretch = jnp.sum(linalg.dense(cov_error) * scale * scale[:, None]) / 2
    bounded = np.isfinite(process.intervals(len(x))).any(1) & (not process.coordinates)
    total = jnp.sum(shift * scale / jnp.sqrt(memory)) + stretch + jnp.sum(grain[:-1] * bounded)
    # A model that cannot be evaluated has flags of its own.
    return jnp.nan_to_num(total, posinf=0)


def _carried_over(process: Process, params: Params, x: Array) -> Array:
    """|dz/dx| |x|: what the rounding of x is worth in free coordinates, in units of ε."""
    if process.coordinates:
        return jnp.sum(jnp.abs(jax.jacfwd(process.to_free)(x, params) * x), axis=1)
    # On the real line z is x but for its unit, and is counted already.
    low, high = np.array(process.intervals(len(x)), x.dtype).T
    return jnp.abs(x) / jnp.minimum(x - low, high - x)
