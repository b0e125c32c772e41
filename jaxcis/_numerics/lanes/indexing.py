"""Primitives that pick or place entries at indices that are known while tracing."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcis._numerics.lanes.arithmetic import Arithmetic
from jaxcis._numerics.lanes.graph import ZERO, Unsupported, constant, table

# Primitives that only move entries, with the positions of the operands that they move.
MOVES = {
    **dict.fromkeys(("pad", "rev", "tile"), slice(None)),
    "gather": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
# The commonest moves run in NumPy, because an eager JAX call compiles once for every shape.
NUMPY_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "reshard", "mesh_cast"), lambda x, **_: x),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: [x[(slice(None),) * axis + (i, ...)] for i in range(x.shape[axis])],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        (*map(slice, start_indices, limit_indices, strides or (1,) * x.ndim), ...)
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(
            x.transpose(np.argsort(broadcast_dimensions)),
            [i for i in range(len(shape)) if i not in broadcast_dimensions],
        ),
        shape,
    ),
}


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Run JAX on constants now. A NaN among them may well be in a branch that is never taken."""
    with jax.ensure_compile_time_eval(), jax.debug_nans(False), jax.debug_infs(False):
        yield


def dynamic_slice(eqn: Any, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    sizes = eqn.params["slice_sizes"]
    first = [
        min(max(_numbers(start, object).item(), 0), length - size)
        for start, length, size in zip(starts, x.shape, sizes, strict=True)
    ]
    window: Any = (*(slice(i, i + size) for i, size in zip(first, sizes, strict=True)), ...)
    return x[window]


def move(eqn: Any, *args: np.ndarray) -> np.ndarray:
    """Run a primitive on the positions of its operands' entries, to see where each one goes."""
    moved, params = range(len(args))[MOVES[eqn.primitive.name]], dict(eqn.params)
    if params.get("update_jaxpr") is not None:
        raise Unsupported("a scatter that applies a function")
    # Position 0 stands for an index that is out of range.
    entries = [ZERO]
    fill = params.get("fill_value")
    if fill is not None:
        entries = list(constant(np.asarray(fill, eqn.outvars[0].aval.dtype)).flat)
    if eqn.primitive.name == "gather" and params["mode"] != lax.GatherScatterMode.CLIP:
        params |= {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": 0}
    operands = []
    for i, (arg, var) in enumerate(zip(args, eqn.invars, strict=True)):
        if i in moved:
            operands.append(len(entries) + np.arange(arg.size, dtype=np.int32).reshape(arg.shape))
            entries += arg.flat
        else:
            operands.append(_numbers(arg, var.aval.dtype))
    with eagerly():
        where = np.asarray(eqn.primitive.bind(*operands, **params))
    fills = fill is not None and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not (fills or where.all()):
        # JAX clamps such an index for the value, but drops it for the gradient.
        raise Unsupported("an index that is out of range")
    return table(where.shape, lambda index: entries[where[index]])


def scatter_add(on: Arithmetic, eqn: Any, base: Any, indices: Any, updates: Any) -> np.ndarray:
    where = _numbers(indices, eqn.invars[1].aval.dtype)
    out = base.copy()
    for index in np.ndindex(*updates.shape):
        one = np.zeros(updates.shape, on.dtype)
        one[index] = 1
        with eagerly():
            hit = eqn.primitive.bind(np.zeros(base.shape, on.dtype), where, one, **eqn.params)
        for target in map(tuple, np.argwhere(np.asarray(hit))):
            out[target] = on.add(out[target], updates[index])
    return out


def _numbers(values: np.ndarray, dtype: Any) -> np.ndarray:
    if any(each.node is not None for each in values.flat):
        raise Unsupported("an index that depends on the inputs")
    return np.array([each.factor for each in values.flat], dtype).reshape(values.shape)
