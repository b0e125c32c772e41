"""Choose the precision of a call, and repeat in float64 one that float32 cannot serve."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcis._montecarlo.estimate import Estimate
from jaxcis._montecarlo.flags import BAD_INPUT, Flag, flag_if
from jaxcis._numerics.tracing import float64, has_float64, is_traced

Result = TypeVar("Result")

# Faults that may be float32's doing: an f that underflows, for one, looks like a rare event.
DOUBTFUL = BAD_INPUT | Flag.NONFINITE | Flag.RARE | Flag.ROUNDING | Flag.DERIVATIVE


class _Unresolved(Exception):
    """Ends an attempt in float32."""


def working_dtype(*states: Any) -> np.dtype:
    """float32 if the states are given in it or JAX has nothing wider, else float64."""
    given = {getattr(state, "dtype", None) for state in states} - {None}
    return np.dtype(np.float64 if has_float64() and given != {np.dtype(np.float32)} else np.float32)


def with_enough_precision(attempt: Callable[[np.dtype], Result], dtype: np.dtype) -> Result:
    """`attempt(dtype)`, or `attempt(float64)` if float32 falls short and the call is not traced.

    An attempt falls short if its result has a doubtful flag, or if it calls `widen_if`.
    """
    with contextlib.suppress(_Unresolved), np.errstate(over="ignore"):
        result = attempt(dtype)
        if found := getattr(result, "diagnostics", None):
            widen_if(dtype, lambda: np.asarray(found.flags) & DOUBTFUL)
        return result
    with float64():
        result = attempt(np.dtype(np.float64))
    return result if has_float64() else _without_float64(result)


def widen_if(dtype: Any, doubt: Callable[[], Any]) -> None:
    """End the attempt if `doubt()` holds anywhere and a repeat in float64 is possible."""
    if dtype == np.float32 and not is_traced() and np.any(doubt()):
        raise _Unresolved


def allowance(tolerance: Any, rounding: Any, dtype: Any) -> Any:
    """What is left of a tolerance for Monte Carlo error, once `rounding` has had its share."""
    widen_if(dtype, lambda: rounding > tolerance / 3)
    # A tolerance that rounding alone exceeds is flagged afterwards; more paths cannot meet it.
    left = tolerance * np.sqrt(np.maximum(1 - (rounding / tolerance) ** 2, 0))
    return np.where(left > tolerance / 3, left, np.fmax(tolerance, rounding) / 3)


def rounding_flag(tolerance: Any, rounding: Any) -> Any:
    """For a tolerance that rounding alone all but uses up."""
    return flag_if(rounding > 0.9 * tolerance, Flag.ROUNDING)


def _without_float64(result: Result) -> Result:
    """JAX's float32 arrays as usual if they lose nothing that matters, else NumPy's float64."""
    host = jax.tree.map(lambda x: np.asarray(x)[()], result)
    if isinstance(host, Estimate):
        with np.errstate(all="ignore"):
            lost = [np.abs(x.astype(np.float32) - x) for x in (host.value, host.stderr)]
        if np.all(np.maximum(*lost) <= host.stderr / 10) and np.all(host.num_points < 2**31):
            return jax.tree.map(jnp.asarray, host)
    return host
