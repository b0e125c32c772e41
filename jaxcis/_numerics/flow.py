"""The law of a linear SDE after a given time, by a matrix exponential without LAPACK.

For dX = (b + ḃ s + J (X - x)) ds + σ dB, started at x, the state after time u is Gaussian. Its mean
is x + ∫ e^((u-s)J) (b + ḃ s) ds, and its covariance is ∫ e^(sJ) σσᵀ e^(sJᵀ) ds. Both are found for
a very short time by Taylor's series, and that time is then doubled repeatedly. Carrying e^(uJ) - I,
rather than the exponential itself, keeps the slow modes precise beside much faster ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcis._numerics import linalg, meshes
from jaxcis._numerics.lanes import simplified
from jaxcis._numerics.special import exprel


class Flow(NamedTuple):
    gain: Array
    """e^(uJ), the derivative of the mean in the start."""
    move: Array
    cov: Array


# The order of the series and the number of doublings. The first pair is exact to rounding while
# the fastest rate times the time is below 1e10. The second suits a scalar program.
_PRECISE, _ROUGH = (6, 40), (4, 14)


def flow(slope: Array, drift: Array, trend: Array, cov: Array, time: Array, precise: bool) -> Flow:
    """`slope` is J, `trend` is ḃ and `cov` is σσᵀ. Unless `precise`, the errors grow from 1e-7."""
    cov = linalg.dense(cov)
    if len(drift) == 1:
        rate = slope * time
        # A kernel needs only the leading terms of the trend's part, here in a form that is bounded.
        lag = time / 2 * exprel(2 / 3 * rate[0])
        move = time * (exprel(rate[0]) * drift + lag * trend)
        return Flow(jnp.exp(rate), move, time * exprel(2 * rate) * cov)

    order, doublings = _PRECISE if precise else _ROUGH
    short = time * 2.0**-doublings
    small, eye = short * slope, jnp.eye(len(drift), dtype=drift.dtype)
    series, spread = eye, cov
    for n in range(order, 1, -1):
        series = eye + linalg.product(small, series) / n
        pushed = linalg.product(small, spread)
        spread = cov + (pushed + pushed.T) / n
    # The exact kernel has no trend. Its move is linear in the drift, so it is found for unit
    # drifts, and all states that share their time share the loop.
    pushes = (eye,) if precise else (drift[:, None], trend[:, None])
    moves = [short * linalg.product(series, each) for each in pushes]
    moves += [] if precise else [moves[1] * short / 2]
    state = (linalg.product(small, series), moves, short * spread, short)

    def double(state: Any) -> Any:
        change, moves, spread, time = state
        twice = [2 * each + linalg.product(change, each) for each in moves]
        twice[2:] = [each + time * moves[1] for each in twice[2:]]
        spread += linalg.sandwich((eye + change).T, spread)
        return 2 * change + linalg.product(change, change), twice, spread, 2 * time

    if precise:
        # Scanning over an array keeps the loop out of a scalar program, which would unroll it.
        inner = simplified(double, state)
        state = meshes.scan(lambda state, _: (inner(state), None), state, jnp.zeros(doublings))[0]
        return Flow(eye + state[0], linalg.times(state[1][0], drift), state[2])

    def double_repeatedly(state: Any) -> Any:
        inner = simplified(double, state)
        for _ in range(doublings):
            state = inner(state)
        return state

    # Left to itself, XLA would compute the early doublings again for every use in a later one.
    state = simplified(double_repeatedly, state)(state)
    return Flow(eye + state[0], (state[1][0] + state[1][2])[:, 0], state[2])
