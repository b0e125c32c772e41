"""Choose the precision of a call, and repeat in float64 one that float32 cannot serve."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.experimental
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxcis._estimators.flags import BAD_INPUT, Flag
from jaxcis._estimators.result import Estimate

Result = TypeVar("Result")

# Faults that may be float32's doing: an f that underflows, for one, looks like a rare event.
DOUBTFUL = BAD_INPUT | Flag.NONFINITE | Flag.RARE | Flag.ROUNDING | Flag.DERIVATIVE


class _Unresolved(Exception):
    """Ends an attempt in float32."""


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Work in float64 within the block, whatever the user's setting."""
    # JAX before 0.8 has this only under `experimental`.
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    # A search tries points where the model is not finite, and knows what to do there.
    with (
        home.enable_x64(True),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def working_dtype(*states: Any) -> np.dtype:
    """float32 if the states are given in it or JAX has nothing wider, else float64."""
    given = {getattr(state, "dtype", None) for state in states} - {None}
    return np.dtype(
        np.float64 if _has_float64() and given != {np.dtype(np.float32)} else np.float32
    )


def is_traced() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like, whatever it passed."""
    # JAX before 0.10 has this only under `core`.
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    here = home.get_opaque_trace_state(None)
    with jax.core.eval_context():
        return here != home.get_opaque_trace_state(None)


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
    return result if _has_float64() else _without_float64(result)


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


def _has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _without_float64(result: Result) -> Result:
    """JAX's float32 arrays as usual if they lose nothing that matters, else NumPy's float64."""
    host = jax.tree.map(lambda x: np.asarray(x)[()], result)
    if isinstance(host, Estimate):
        with np.errstate(all="ignore"):
            lost = [np.abs(x.astype(np.float32) - x) for x in (host.value, host.stderr)]
        if np.all(np.maximum(*lost) <= host.stderr / 10) and np.all(host.num_points < 2**31):
            return jax.tree.map(jnp.asarray, host)
    return host
