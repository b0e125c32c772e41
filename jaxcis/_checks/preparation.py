"""Make a call ready to sample: numbers in the working precision and units, model checked."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcis._checks import inputs
from jaxcis._checks.derivatives import at_hand
from jaxcis._checks.inspection import ModelChecks, inspect
from jaxcis._checks.rounding import MAX_ROUNDING, Rounded
from jaxcis._model.process import Params, Process
from jaxcis._model.units import Rescaled, ScaledParams, natural_units, typical
from jaxcis._montecarlo.advice import Remedies, explain
from jaxcis._montecarlo.flags import BAD_INPUT, Flag, flag_if
from jaxcis._montecarlo.precision import DOUBTFUL, widen_if
from jaxcis._numerics.stages import is_placed
from jaxcis._numerics.tracing import is_concrete
from jaxcis._sampling.transitions import Transition

# Float64 costs a call that is not traced little, so it is used well before a flag would be due.
WIDEN_ABOVE = MAX_ROUNDING / 10
# Beyond this unit of state, or its inverse, the user's own powers of the state may leave the range.
_EXTREME_UNIT = 2.0**24


class Prepared(NamedTuple):
    """The arrays of a call, as a pytree for compiled code."""

    params: Params
    transitions: Transition
    checks: ModelChecks


def prepare(
    process: Process,
    pinned: bool,
    params: Params,
    transitions: Transition,
    where: Callable[[int], str],
    differentiates: bool = True,
    rounding: Callable[[Process, Params, Transition], Any] | None = None,
) -> tuple[Process, Prepared]:
    """The process to sample and its inputs, with an error for bad input if it is not traced.

    This must run within `with_enough_precision`. `where(i)` names transition i in a message, and
    `rounding` gives any relative error that the method adds. The rest is as for `inspect`.
    """
    dtype, given = transitions.x.dtype, params
    rounded = Rounded(
        not (pinned and is_concrete(transitions.change)), not is_concrete(transitions.duration)
    )
    params = inputs.as_params(params, dtype)
    with naming_model_errors(transitions.x.shape[1:]):
        process, params, transitions = in_natural_units(process, params, transitions)
        widen_if(dtype, lambda: beyond_float32(given, params))
        checks = inspect(
            process, pinned, params, transitions, rounded, differentiates=differentiates
        )
    if rounding:
        more = rounding(process, params, transitions)
        coarse = flag_if((more > MAX_ROUNDING) & (checks.flags == 0), Flag.ROUNDING)
        checks = checks._replace(flags=checks.flags | coarse, rounding=checks.rounding + more)
    if _out_of_range(given, dtype):
        checks = checks._replace(flags=checks.flags | flag_if(True, Flag.ROUNDING))
    widen_if(dtype, lambda: np.asarray(checks.flags) & DOUBTFUL)
    widen_if(dtype, lambda: np.asarray(checks.rounding) > WIDEN_ABOVE)
    if is_concrete(checks.flags) and np.any(bad := np.asarray(checks.flags) & BAD_INPUT):
        i = int(np.flatnonzero(bad)[0])
        first = Flag.OUTSIDE if bad[i] & Flag.OUTSIDE else bad[i]
        raise ValueError(f"{where(i)}: {explain(first, Remedies('').given(process))[0]}")
    return process, Prepared(params, transitions, checks)


def in_natural_units(
    process: Process, params: Params, transitions: Transition
) -> tuple[Process, Params, Transition]:
    """The same problem with numbers near one. Float64 has the range for any unit as it is."""
    if transitions.x.dtype == np.float64:
        return process, params, transitions
    if (known := at_hand(process, params, transitions)) and not is_placed(known):
        own, sample = jax.device_get(known)
        with jax.core.eval_context():
            units = jax.device_get(natural_units(process, own, *sample.take(typical(sample.t))[:3]))
    else:
        units = natural_units(process, params, *transitions.take(typical(transitions.t))[:3])
        units = jax.device_get(units) if is_concrete(units) else units
    transitions = transitions._replace(
        t=transitions.t / units.time, duration=transitions.duration / units.time
    )
    return Rescaled.of(process), ScaledParams(params, units), transitions


@contextlib.contextmanager
def naming_model_errors(shape: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The drift or the diffusion failed on these params and a state of shape {shape}: "
            f"{type(error).__name__}: {error}\nBoth take (t, x, params), must find every "
            "parameter they use, and must be written with jax.numpy."
        ) from error


def beyond_float32(given: Params, scaled: ScaledParams) -> bool:
    """Whether the units or the parameters are so extreme that float64 is the safer choice."""
    extreme = np.abs(np.log(scaled.units.state)) > np.log(_EXTREME_UNIT)
    return bool(extreme.any()) or _out_of_range(given, np.dtype(np.float32))


def _out_of_range(params: Params, dtype: np.dtype) -> bool:
    """Whether a parameter would turn into zero or infinity. A JAX array is rounded already."""
    limits = np.finfo(dtype)
    sizes = (
        np.abs(np.asarray(x, float))
        for x in jax.tree.leaves(params)
        if not isinstance(x, jax.Array)
    )
    return dtype == np.float32 and any(
        np.any(((x > 0) & (x < limits.tiny)) | ((x > limits.max) & (x < np.inf))) for x in sizes
    )
