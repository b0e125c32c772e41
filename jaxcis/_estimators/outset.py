"""What every forward run starts from: parameters, a fixed or random state, and output times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import forward, noise
from jaxcis._estimators import inputs
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.inspection import Findings
from jaxcis._estimators.jumps import guard_closure
from jaxcis._estimators.precision import widen_if, working_dtype
from jaxcis._estimators.preparation import WIDEN_ABOVE, prepare
from jaxcis._estimators.result import is_concrete
from jaxcis._estimators.rounding import MAX_ROUNDING
from jaxcis._estimators.transitions import Span
from jaxcis._model.process import Params, Process
from jaxcis._model.sde import hashable

Initial = Callable[[Array], Any] | None

# A random start is inspected at this many draws.
_PROBES = 16
# Apart from the labels that legs and stages fork by.
_INITIAL_LABEL = 1 << 29


class Outset(NamedTuple):
    params: Params
    t0: Array
    durations: Array
    """From `t0` to each output time, with one axis even if `t` has none."""
    x: Array
    """The start; if that is random, one draw of it."""
    flags: Array
    """What is wrong with all this."""
    rounding: Array
    """For each output time, the rounding error of the state in its standard deviations."""


def dtype_of(x0: Any) -> np.dtype:
    return working_dtype(_probes(hashable(x0)) if callable(x0) else x0)


def as_outset(
    process: Process | None, params: Params, x0: Any, t: Any, t0: Any, dtype: Any
) -> tuple[Any, Outset, Initial, tuple[int, ...]]:
    """The process to sample, the checked inputs, `x0` if it is a function, and the shape of `t`."""
    initial = hashable(x0) if callable(x0) else None
    states = _probes(initial) if initial else inputs.as_state(x0, "x0")[None]
    given, t, t0 = (t, t0), inputs.as_numbers(t, "t"), inputs.as_numbers(t0, "t0")
    if states.ndim != 2 or t.ndim > 1 or t0.ndim or not t.size:
        raise ValueError(
            f"x0 must have shape (d,), t must be a time or a list of times, and t0 a scalar; got "
            f"shapes {states.shape[1:]}, {t.shape} and {t0.shape}. Use jax.vmap or jax.lax.map "
            "for a batch."
        )
    # Times are differenced before they are rounded to the working precision.
    durations = inputs.difference(*given).reshape(-1).astype(dtype)
    xp = np if is_concrete((durations, t0)) else jnp
    timed = xp.all(xp.isfinite(durations))
    timed &= (durations[0] > 0) & xp.all(durations[1:] > durations[:-1])
    widen_if(dtype, lambda: ~timed)
    if is_concrete(timed) and not timed:
        raise ValueError(
            f"t must be finite, increasing and later than t0; got t = {t}, t0 = {t0:g}."
        )
    flags, t0 = flag_if(~timed, Flag.BAD_TIME), t0.astype(dtype)
    if process is None:
        params = inputs.as_params(params, dtype)
        outset = Outset(params, t0, durations, states[0].astype(dtype), flags, 0 * durations)
        return None, outset, initial, t.shape

    name = "A draw of x0" if initial else "x0"
    inputs.check_support(process, states, lambda _: name)
    count = len(states)
    spans = Span.free(xp.full(count, t0), xp.full(count, durations[-1]), states.astype(dtype))
    call = prepare(process, False, params, spans, lambda _: f"At {name.lower()}")
    t0, durations = (call.process.own_time(each, call.params) for each in (t0, durations))
    found, rounding = _combine(call.findings, durations)
    widen_if(dtype, lambda: rounding[0] > WIDEN_ABOVE)
    outset = Outset(call.params, t0, durations, spans.x[0], flags | found, rounding)
    return call.process, outset, initial, t.shape


def starts(initial: Initial, outset: Outset, stream: noise.Stream) -> Array:
    """The start of each path of a flat `stream`, or one row for all."""
    if initial is None:
        return outset.x[None]
    keys = forward.as_key(forward.key_words(stream.fork(_INITIAL_LABEL).fork(stream.index)))
    return jax.vmap(lambda key: jnp.atleast_1d(initial(key)))(keys).astype(outset.x.dtype)


def _probes(initial: Callable[[Array], Any]) -> Array:
    keys = jax.random.split(jax.random.key(0), _PROBES)
    try:
        states = jax.vmap(lambda key: jnp.atleast_1d(jnp.asarray(initial(key))))(keys)
    except TypeError as error:
        raise ValueError(
            f"x0 must be a state, or a JAX function from one key to a state: {error}"
        ) from error
    guard_closure(
        initial,
        keys[0],
        "x0 makes a discrete choice that depends on a value being differentiated, so the gradient "
        "would be wrong. Write it as a smooth function of that value and of fixed noise.",
    )
    return states


@jax.jit
def _combine(findings: Findings, durations: Array) -> tuple[Array, Array]:
    """The flags of all starts, and the rounding error at each time from that at the last."""
    rounding = findings.rounding.max() * jax.lax.stop_gradient(jnp.sqrt(durations[-1] / durations))
    flags = jnp.bitwise_or.reduce(findings.flags)
    flags |= flag_if(findings.boundary_risk.mean() > 1e-3, Flag.BOUNDARY)
    return flags | flag_if(
        (rounding[0] > MAX_ROUNDING) & (durations[0] > 0), Flag.ROUNDING
    ), rounding
