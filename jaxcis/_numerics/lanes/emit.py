"""Write a scalar graph out as JAX operations on lane vectors.

XLA's CPU fusions have one output each, and recompute whatever cheap work they share with other
fusions. In a gradient that repetition grows exponentially with depth. A result that XLA thinks
expensive is stored instead, so shared values with much work behind them are divided by a one
that the compiler cannot see through.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcis._numerics.lanes.graph import Graph, Node, Value
from jaxcis._numerics.lanes.program import Program

_CHEAP = {"add", "mul", "select_n", "max", "min", "abs", "convert_element_type"}
_CHEAP |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"}
# These are calls to the C library, which keep a whole fusion from using vector instructions.
_UNVECTORISED = {"log1p", "pow", "sin", "cos", "tan", "atan2", "erf_inv", "cbrt"}
# Repeating this many cheap operations costs about as much as storing one value.
_WORTH_STORING = 24


def emit(program: Program, args: Sequence[Array], lanes: tuple[int, ...], cpu: bool) -> Any:
    graph = program.graph
    assert graph is not None
    results = [value for array in program.outputs for value in array.flat]
    order = graph.needed(results)
    stored = _worth_storing(graph, order, results) if cpu else set()
    hidden = functools.cache(lambda x, dtype: lax.optimization_barrier(jnp.full((), x, dtype)))
    uses = Counter(a.node for a in (*results, *(a for i in order for a in graph.nodes[i].args)))
    # XLA regroups products around any constants that it sees, whatever their sizes.
    args = [lax.optimization_barrier(x) if x.dtype.kind == "f" else x for x in args]
    slots = {
        entries[index].node: (arg, index)
        for arg, entries in zip(args, program.inputs, strict=True)
        for index in np.ndindex(*entries.shape)
    }
    env: dict[int, Array] = {}

    def read(value: Value, dtype: Any) -> Any:
        factor = np.asarray(value.factor, dtype)
        if value.node is None:
            return factor
        return env[value.node] if value.factor == 1 else lax.mul(env[value.node], factor)

    def product(node: Node, operands: list[Any], dtype: Any) -> Array:
        if node.args[1].node is None:
            # XLA would merge this factor with others, into one that the dtype may not hold.
            return lax.mul(operands[0], hidden(node.args[1].factor, dtype))
        for arg, own, other in zip(node.args, operands, operands[::-1], strict=True):
            inner = graph.nodes[arg.node or 0]
            # A reciprocal that nothing shares saves nothing, and a division is more exact.
            alone = inner.primitive is lax.div_p and not inner.params and uses[arg.node] == 1
            if alone and own.size >= other.size:
                return lax.div(other, read(inner.args[1], dtype))
        return lax.mul(*operands)

    for i in order:
        node, dtype = graph.nodes[i], graph.dtypes[i]
        if node.primitive is None:
            arg, index = slots[i]
            env[i] = arg[(..., *index)]
            continue
        dtypes = node.params[0] if node.params else [dtype] * len(node.args)
        operands = list(map(read, node.args, dtypes))
        if node.primitive is lax.mul_p and not node.params:
            env[i] = product(node, operands, dtype)
        elif cpu and node.primitive is lax.log_p and dtype == np.float64:
            env[i] = _log(*operands)
        else:
            env[i] = _apply(node, operands)
        if i in stored and env[i].size > 1:
            env[i] = lax.div(env[i], hidden(1, dtype))

    def gather(entries: np.ndarray, dtype: Any) -> Array:
        parts = [jnp.broadcast_to(read(value, dtype), lanes) for value in entries.flat]
        if not parts:
            return jnp.zeros(lanes + entries.shape, dtype)
        return jnp.stack(parts, -1).reshape(lanes + entries.shape) if entries.ndim else parts[0]

    return [gather(o, t.dtype) for o, t in zip(program.outputs, program.out_types, strict=True)]


def _log(x: Array) -> Array:
    """A float64 logarithm from arithmetic alone, so that its fusion can use vector instructions."""
    bits = lax.bitcast_convert_type(x, np.int64)
    # x = 2^exponent × m, with m between √½ and √2.
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    s = (m - 1) / (m + 1)
    square, series = s * s, jnp.full_like(s, 2 / 21)
    for n in range(19, 0, -2):
        series = series * square + 2 / n
    value = exponent.astype(np.int32).astype(np.float64) * math.log(2) + s * series
    # On a CPU a subnormal compares equal to zero, so it gives -∞, as it does in `lax.log`.
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, special)


def _apply(node: Node, operands: list[Any]) -> Array:
    if node.primitive is lax.pow_p and not node.params:
        whole = lax.integer_pow(operands[0], int(node.args[1].factor))
        return lax.mul(whole, lax.sqrt(operands[0]))
    if not node.params:
        return getattr(lax, node.primitive.name)(*operands)
    if len(operands) > 1:
        shape = np.broadcast_shapes(*(each.shape for each in operands))
        operands = [jnp.broadcast_to(each, shape) for each in operands]
    return node.primitive.bind(*operands, **dict(node.params[1]))


def _worth_storing(graph: Graph, order: list[int], results: list[Value]) -> set[int]:
    final = {value.node for value in results}
    uses = Counter(a for i in order for a in {arg.node for arg in graph.nodes[i].args})
    apart = {
        neighbour
        for i in order
        if getattr(graph.nodes[i].primitive, "name", "") in _UNVECTORISED and graph.nodes[i].params
        for neighbour in (arg.node for arg in graph.nodes[i].args)
    }
    behind: dict[int | None, set[int]] = {None: set()}
    stored = set()
    for i in order:
        node = graph.nodes[i]
        work = {i}.union(*(behind[arg.node] for arg in node.args))
        # Results count twice: XLA would compute them inside a stack or a sum, unvectorised.
        repeats = uses[i] - 1 + 2 * (i in final)
        if node.primitive is None or (repeats and node.primitive.name not in _CHEAP):
            work = set()
        elif graph.dtypes[i].kind == "f" and (
            len(work) * repeats >= _WORTH_STORING or (i in apart and len(work) > 4)
        ):
            stored.add(i)
            work = set()
        behind[i] = work
    return stored
