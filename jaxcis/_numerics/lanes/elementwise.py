"""One elementwise primitive on graph values: simplified, folded, or made a node."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcis._numerics.lanes.arithmetic import Arithmetic
from jaxcis._numerics.lanes.graph import ONE, Graph, Unsupported, Value
from jaxcis._numerics.lanes.indexing import eagerly

# Repeated products lose about one rounding error for each unit of the exponent, and `pow` does not.
_MAX_EXPONENT = 16
# These fold in NumPy, because an eager JAX call compiles once for every primitive.
_NUMPY_FOLDS: dict[str, Callable[..., Any]] = {
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "exp": np.exp, "log": np.log},
    "convert_element_type": lambda x: x,
}


def apply(
    graph: Graph, primitive: Any, params: Any, dtypes: Sequence[Any], dtype: Any, *args: Value
) -> Value:
    """`primitive` on `args`, which have `dtypes`, for a result of `dtype`."""
    name = primitive.name
    if name == "select_n" and args[0].node is None:
        if not 0 <= args[0].factor < len(args) - 1:
            raise Unsupported("a case that is out of range")
        return args[1 + int(args[0].factor)]
    if name == "select_n" and len(set(args[1:])) == 1:
        return args[1]
    if name == "convert_element_type" and dtypes[0] == dtype:
        return args[0]
    on = Arithmetic(graph, dtype) if dtype.kind == "f" else None
    if on and dtypes[0] == dtype and (value := _simplified(on, name, params, dtypes, *args)):
        return value
    if all(each.node is None for each in args):
        return _folded(primitive, params, dtypes, dtype, args)
    described = (tuple(dtypes), tuple(params.items()))
    if on and name == "exp":
        return on.exp(args[0], described)
    if on:
        return Value(1, on.node(primitive, args, described))
    return Value(1, graph.node(primitive, args, dtype, described))


def _simplified(on: Arithmetic, name: str, params: Any, dtypes: Any, *args: Value) -> Value | None:
    a = args[0]
    if name in ("add", "add_any", "sub", "mul", "div") and dtypes[1] == on.dtype:
        return getattr(on, name.removesuffix("_any"))(*args)
    if name == "neg":
        return on.mul(Value(-1.0), a)
    if name in ("square", "integer_pow"):
        return on.power(a, params.get("y", 2))
    if name == "one_minus_square":
        return on.mul(on.sub(ONE, a), on.add(ONE, a))
    if name == "rsqrt":
        return on.div(ONE, on.sqrt(a))
    if name == "sqrt":
        return on.sqrt(a)
    if name == "pow" and args[1].node is not None and dtypes[1] == on.dtype:
        return on.power_of_exp(*args)
    if name == "log":
        return on.exponent_of(a)
    if name == "pow" and args[1].node is None and abs(args[1].factor) <= _MAX_EXPONENT:
        halves = 2 * args[1].factor
        if halves % 2 == 0:
            return on.power(a, int(halves) // 2)
        if halves % 2 == 1 and a.node is not None:
            power = on.half_power(a, abs(int(halves)))
            return power if halves > 0 else on.div(ONE, power)
    return None


def _folded(primitive: Any, params: Any, dtypes: Any, dtype: Any, args: Sequence[Value]) -> Value:
    numbers = [np.asarray(a.factor, t) for a, t in zip(args, dtypes, strict=True)]
    fold = _NUMPY_FOLDS.get(primitive.name)
    # XLA saturates a float that does not fit an integer type, and NumPy does not.
    if fold is None or (dtypes[0].kind == "f" and dtype.kind in "iu"):
        fold = functools.partial(primitive.bind, **params)
    with eagerly():
        return Value(np.asarray(fold(*numbers)).astype(dtype).item())
