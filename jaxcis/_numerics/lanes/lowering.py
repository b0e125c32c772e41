"""Turn a jaxpr on small arrays into a graph of scalar operations.

Arrays become NumPy arrays of graph values. A primitive, dtype or effect that is not listed here
raises `Unsupported`, so an unfamiliar JAX version costs speed, never correctness.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxcis._numerics import linalg
from jaxcis._numerics.lanes import elementwise, indexing, matrices
from jaxcis._numerics.lanes.arithmetic import Arithmetic
from jaxcis._numerics.lanes.graph import Graph, Unsupported, Value, constant, table

# Narrower floats have too little range and precision to spare for any rewriting.
_DTYPES = {
    *map(np.dtype, ("bool", "float32", "float64")),
    *(np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)),
}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
_CALLS |= {"custom_jvp_call"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "square", "integer_pow", "pow", "rem"),
    *("one_minus_square", "shift_left", "shift_right_logical"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "sqrt", "rsqrt", "cbrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv"),
    *("abs", "sign", "floor", "ceil", "max", "min", "clamp", "is_finite", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "convert_element_type"),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_ALGEBRA: dict[str, Callable[..., np.ndarray]] = {
    "dot_general": matrices.dot_general,
    "scatter-add": indexing.scatter_add,
    "scatter_add": indexing.scatter_add,
    "cholesky": matrices.cholesky,
    "triangular_solve": matrices.triangular_solve,
}
# A longer loop makes too large a graph, or else takes too long to find that it does not.
_MAX_TURNS = 1000


def require_numbers(dtype: Any) -> None:
    if not (isinstance(dtype, np.dtype) and dtype in _DTYPES):
        raise Unsupported(f"dtype {dtype}")


def lower(graph: Graph, jaxpr: Any, args: Sequence[np.ndarray]) -> list[Any]:
    """Evaluate a closed or open jaxpr on arrays of graph values."""
    consts = getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    if jaxpr.effects:
        raise Unsupported("an effect")
    known = dict(zip(jaxpr.constvars, consts, strict=True))
    env = dict(zip(jaxpr.invars, args, strict=True))

    def read(var: Any) -> np.ndarray:
        if isinstance(var, Literal):
            return _constant(var, var.val)
        if var not in env:
            env[var] = _constant(var, known[var])
        return env[var]

    for eqn in _needed(jaxpr):
        out = _equation(graph, eqn, [read(var) for var in eqn.invars])
        env.update(zip(eqn.outvars, out if eqn.primitive.multiple_results else [out], strict=True))
    return [read(var) for var in jaxpr.outvars]


def _constant(var: Any, value: Any) -> np.ndarray:
    require_numbers(var.aval.dtype)
    # A literal may be a Python number that is yet to be rounded to its dtype.
    return constant(np.asarray(value).astype(var.aval.dtype))


def _needed(jaxpr: Any) -> list[Any]:
    live = {id(var) for var in jaxpr.outvars}
    needed = []
    for eqn in reversed(jaxpr.eqns):
        if any(id(var) in live for var in eqn.outvars):
            live.update(map(id, eqn.invars))
            needed.append(eqn)
    return needed[::-1]


def _equation(graph: Graph, eqn: Any, args: list[Any]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    aval = eqn.outvars[0].aval
    require_numbers(aval.dtype)
    if aval.size > graph.limit:
        raise Unsupported("a large array")
    if name == "stop_gradient" or (name == "custom_jvp_call" and not _is_ours(eqn)):
        graph.has_custom_rules = True
    if name in _CALLS:
        return lower(graph, params.get("jaxpr") or params["call_jaxpr"], args)
    # `jnp.diagonal` has a branch for Pallas kernels, which this code is never part of.
    if name == "platform_index" and set(params["platforms"]) <= {None, ("mosaic",)}:
        return constant(params["platforms"].index(None))
    if name == "cond" and args[0][()].node is None:
        return lower(graph, params["branches"][args[0][()].factor], args[1:])
    if name == "device_put" and all(each is None for each in params["devices"]):
        return args
    if name == "jaxcis_lanes":
        return _inlined(graph, params["program"], params["ndim"], args)
    if name == "scan":
        return _loop(graph, eqn, args)
    if name in _ELEMENTWISE:
        args = [np.broadcast_to(each, aval.shape) for each in args]
        op = _operation(graph, eqn)
        return table(aval.shape, lambda index: op(*(each[index] for each in args)))
    if name == "iota":
        return constant(np.indices(aval.shape)[params["dimension"]].astype(aval.dtype))
    if name in _REDUCTIONS:
        return _reduction(graph, eqn, *args)
    if name in indexing.NUMPY_MOVES:
        return indexing.NUMPY_MOVES[name](*args, **params)
    if name == "dynamic_slice":
        return indexing.dynamic_slice(eqn, *args)
    if name in indexing.MOVES:
        return indexing.move(eqn, *args)
    if name in _ALGEBRA and aval.dtype.kind == "f":
        return _ALGEBRA[name](Arithmetic(graph, aval.dtype), eqn, *args)
    raise Unsupported(f"primitive {name}")


def _operation(graph: Graph, eqn: Any) -> Callable[..., Value]:
    dtypes, dtype = [var.aval.dtype for var in eqn.invars], eqn.outvars[0].aval.dtype
    params = eqn.params
    if eqn.primitive is lax.convert_element_type_p:
        # Neither weak types nor the sharding of one lane mean anything in the graph.
        params = params | {"weak_type": False, "sharding": None}
    return functools.partial(elementwise.apply, graph, eqn.primitive, params, dtypes, dtype)


def _reduction(graph: Graph, eqn: Any, x: np.ndarray) -> np.ndarray:
    name, axes, aval = eqn.primitive.name, eqn.params["axes"], eqn.outvars[0].aval
    if not x.size:
        with indexing.eagerly():
            return constant(eqn.primitive.bind(np.zeros(x.shape, aval.dtype), **eqn.params))
    if name in ("reduce_max", "reduce_min") and aval.dtype.kind == "f" and x.size > 2 * aval.size:
        # JAX shares the derivative equally among ties, which a chain of pairs would not.
        graph.has_custom_rules = True
    op = _operation(graph, _pairwise(name, aval.dtype))
    rows: Any = np.moveaxis(x, axes, range(-len(axes), 0))
    return table(aval.shape, lambda index: functools.reduce(op, rows[(*index, ...)].flat))


@functools.cache
def _pairwise(reduction: str, dtype: np.dtype) -> Any:
    """The equation that joins two entries, with whatever parameters this JAX gives it."""
    entry = jax.ShapeDtypeStruct((), dtype)
    (eqn,) = jax.make_jaxpr(_REDUCTIONS[reduction])(entry, entry).eqns
    return eqn


def _loop(graph: Graph, eqn: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    """Unroll a `fori_loop`: a scan that only carries state, and so has no direction."""
    body = eqn.params["jaxpr"]
    # A scanned or stacked array has one more axis outside the body than inside.
    inner, outer = [*body.in_avals, *body.out_avals], [*eqn.invars, *eqn.outvars]
    if [each.shape for each in inner] != [var.aval.shape for var in outer]:
        raise Unsupported("a scan over arrays")
    if eqn.params["length"] > _MAX_TURNS:
        raise Unsupported("a long loop")
    fixed = len(args) - len(eqn.outvars)
    state = args[fixed:]
    for _ in range(eqn.params["length"]):
        state = lower(graph, body, [*args[:fixed], *state])
    return state


def _inlined(graph: Graph, program: Any, ndim: int, args: list[np.ndarray]) -> list[np.ndarray]:
    """A copy of another program's graph for each of its lanes."""
    if (inner := program.graph) is None:
        raise Unsupported("an inner function without a graph")
    graph.has_custom_rules |= inner.has_custom_rules
    lanes = np.broadcast_shapes(*(arg.shape[:ndim] for arg in args))
    args = [np.broadcast_to(arg, lanes + arg.shape[ndim:]) for arg in args]
    order = inner.needed([value for array in program.outputs for value in array.flat])

    @functools.cache
    def copy(lane: Any) -> Callable[[Value], Value]:
        pairs = (
            zip(own.flat, np.ravel(arg[lane + (...,)]), strict=True)
            for own, arg in zip(program.inputs, args, strict=True)
        )
        env = {own.node: value for each in pairs for own, value in each}

        def read(value: Value) -> Value:
            if value.node is None or value.factor == 1:
                return value if value.node is None else env[value.node]
            return Arithmetic(graph, inner.dtypes[value.node]).mul(
                Value(value.factor), env[value.node]
            )

        for i in (i for i in order if i not in env):
            (primitive, operands, params), dtype = inner.nodes[i], inner.dtypes[i]
            dtypes, settings = params or ([dtype] * len(operands), ())
            env[i] = elementwise.apply(
                graph, primitive, dict(settings), dtypes, dtype, *map(read, operands)
            )
        return read

    return [
        table(lanes + out.shape, lambda index, out=out: copy(index[:ndim])(out[index[ndim:]]))
        for out in program.outputs
    ]


def _is_ours(eqn: Any) -> bool:
    """Whether a custom derivative is one of `linalg`'s, which only restate the ordinary ones."""
    call = eqn.params.get("call_jaxpr")
    source = getattr(getattr(getattr(call, "jaxpr", None), "debug_info", None), "func_src_info", "")
    return linalg.__file__ in (source or "")
