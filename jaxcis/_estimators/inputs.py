"""Turn what users pass into arrays of one dtype, and refuse what is plainly wrong."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import meshes, noise
from jaxcis._estimators.methods import positive_integer
from jaxcis._estimators.precision import is_traced
from jaxcis._estimators.result import is_concrete
from jaxcis._estimators.transitions import Span
from jaxcis._model.observations import Transitions
from jaxcis._model.process import Params, Process
from jaxcis._model.sde import SDE


def process_of(sde: Any) -> Process:
    if not isinstance(sde, SDE):
        raise ValueError(f"sde must be a jaxcis.SDE(drift, diffusion); got {type(sde).__name__}.")
    return sde._process


def as_key(key: Any) -> Array:
    """One threefry key, from a typed or raw key of any generator."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        same = str(jax.random.key_impl(key)) == noise.THREEFRY
        return key if same else noise.threefry(jax.random.key_data(key))
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(meshes.replicated(key), impl=noise.THREEFRY)
    # Raw `rbg` keys have four words, and those of the default generator may have another number.
    if dtype == np.uint32 and shape in ((4,), jax.eval_shape(jax.random.PRNGKey, 0).shape):
        return noise.threefry(meshes.replicated(key))
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0); got {key!r}.")


def as_numbers(value: Any, name: str) -> Any:
    """A float64 NumPy array, or a JAX array when `value` is traced."""
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        if array.dtype.kind not in "fiubV":
            raise TypeError(f"it holds {array.dtype}")
        return array.astype(float) if isinstance(array, np.ndarray) else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from error


def difference(later: Any, earlier: Any) -> Any:
    """later - earlier before any rounding, which even float64 does to nanosecond timestamps."""
    if is_concrete((later, earlier)):
        whole = [np.asarray(each) for each in (later, earlier)]
        if all(each.dtype.kind == "i" for each in whole):
            return np.subtract(*whole, dtype=np.int64).astype(float)
    return as_numbers(later, "t") - as_numbers(earlier, "t0")


def as_params(params: Params, dtype: Any) -> Params:
    """Every number as a float array; integer and boolean arrays keep their type, as indices may."""

    def convert(path: Any, leaf: Any) -> Any:
        name = f"params{jax.tree_util.keystr(path)}"
        array = as_numbers(leaf, name)
        if isinstance(array, np.ndarray) and np.isnan(array).any():
            raise ValueError(f"{name} is NaN, so the coefficients are too. Give it a value.")
        indexes = hasattr(leaf, "dtype") and leaf.dtype.kind in "iub"
        return leaf if indexes else array.astype(dtype)

    return jax.tree_util.tree_map_with_path(convert, params)


def as_budget(num_paths: Any, rtol: Any, atol: Any, default: int) -> int | None:
    """The number of paths, or None when the run is to a tolerance."""
    if rtol is None and atol is None:
        return default if num_paths is None else positive_integer(num_paths, "num_paths")
    if num_paths is not None:
        raise ValueError("Give either num_paths or a tolerance (rtol, atol), not both.")
    for name, value in (("rtol", rtol), ("atol", atol)):
        if value is not None and not (
            isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
        ):
            raise ValueError(f"{name} must be a positive number; got {value!r}.")
    if not (rtol or atol):
        raise ValueError("rtol or atol must be positive: no Monte Carlo error is zero.")
    return None


def require_concrete() -> None:
    if is_traced():
        raise ValueError(
            "rtol and atol steer the run from the host, so they do not work under jit, vmap or "
            "grad. Run once outside, then pass the result's method and num_paths instead."
        )


def as_state(value: Any, name: str) -> Any:
    state = as_numbers(value, name)
    if state.size == 0:
        raise ValueError(f"{name} is empty; it must have shape (d,).")
    return state[None] if state.ndim == 0 else state


def as_spans(process: Process, x0: Any, y: Any, t: Any, t0: Any, dtype: Any) -> tuple[Span, Any]:
    """A flat batch of transitions, and the shape that its results take."""
    x, y = as_state(x0, "x0"), as_state(y, "y")
    given, t, t0 = (t, t0), as_numbers(t, "t"), as_numbers(t0, "t0")
    dim = x.shape[-1]
    if y.shape[-1] != dim:
        raise ValueError(
            f"y has shape {y.shape} but x0 has {dim} coordinate(s). Both must end in an axis of "
            f"that length; a batch of n end points has shape (n, {dim})."
        )
    try:
        shape = np.broadcast_shapes(x.shape[:-1], y.shape[:-1], t.shape, t0.shape)
    except ValueError as error:
        raise ValueError(
            f"The batch shapes of x0 {x.shape[:-1]}, y {y.shape[:-1]}, t {t.shape} and "
            f"t0 {t0.shape} do not broadcast together."
        ) from error
    if math.prod(shape) == 0:
        raise ValueError("t and t0 must hold at least one time.")
    duration = difference(*given)
    if is_concrete(duration) and not np.all(later := np.isfinite(duration) & (duration > 0)):
        bad = (np.broadcast_to(each, later.shape)[~later][0] for each in (t, t0))
        raise ValueError(
            "t must be finite and later than t0; got t = {:g}, t0 = {:g}.".format(*bad)
        )
    for name, state in (("x0", x), ("y", y)):
        check_support(process, state.reshape(-1, dim), lambda _, name=name: name)  # type: ignore[misc]

    def flat(array: Any, *tail: int) -> Any:
        xp = np if is_concrete(array) else jnp
        return xp.broadcast_to(array, (*shape, *tail)).reshape(-1, *tail).astype(dtype)

    # Times and states are differenced before they are rounded to the working precision.
    return Span(flat(t0), flat(duration), *(flat(each, dim) for each in (x, y, y - x))), shape


def spans_of(process: Process, data: Transitions, dtype: Any) -> Span:
    for end, states in ((False, data.x), (True, data.y)):
        check_support(process, states, lambda i, end=end: f"The observation at {data.row(i, end)}")  # type: ignore[misc]
    fields = (data.t0, data.dt, data.x, data.y, data.y - data.x)
    return Span(*(each.astype(dtype) for each in fields))


def check_support(process: Process, states: Any, name: Callable[[int], str]) -> None:
    for k, interval in enumerate(process.intervals(states.shape[1])):
        if is_concrete(states) and not (inside := interval.contains(states[:, k])).all():
            row = int(np.argmin(inside))
            where = f" in coordinate {k}" if states.shape[1] > 1 else ""
            raise ValueError(
                f"{name(row)} has the value {states[row, k]:g}{where}, outside the model's support "
                f"{interval}. Correct the value, or use a model whose support holds it."
            )
