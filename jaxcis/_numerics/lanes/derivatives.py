"""Forward and reverse sweeps of differentiation, which add their nodes to the same graph."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcis._numerics.lanes import elementwise
from jaxcis._numerics.lanes.arithmetic import Arithmetic
from jaxcis._numerics.lanes.graph import ZERO, Graph, Value, table
from jaxcis._numerics.lanes.lowering import lower


def push(graph: Graph, sources: Any, targets: Any, seeds: Any) -> list[np.ndarray]:
    """The tangents of `targets`, when `sources` have the tangents `seeds`."""
    tangent = {s.node: t for s, t in zip(_entries(sources), _entries(seeds), strict=True)}
    # For each reciprocal, its tangent over its value.
    relative: dict[int | None, Value] = {}

    def read(value: Value) -> Value:
        if value.node is None or value.node not in tangent:
            return ZERO
        on = Arithmetic(graph, graph.dtypes[value.node])
        return on.mul(Value(value.factor), tangent[value.node])

    for i in _between(graph, sources, targets):
        node, on, total = graph.nodes[i], Arithmetic(graph, graph.dtypes[i]), ZERO
        if node.primitive is lax.div_p and not node.params:
            relative[i] = on.mul(read(node.args[1]), Value(-1, i))
            tangent[i] = on.mul(relative[i], Value(1, i))
            continue
        for k, arg in enumerate(node.args):
            if node.primitive is lax.mul_p and arg.node in relative:
                # As (a / b) (db / b), the slope of a quotient stays in range where 1 / b² does not.
                total = on.add(total, on.mul(Value(1, i), relative[arg.node]))
            elif arg.node in tangent:
                total = on.add(total, _chain(graph, i, k, read(arg), graph.dtypes[i]))
        tangent[i] = total
    return [table(each.shape, lambda index, a=each: read(a[index])) for each in targets]


def pull(graph: Graph, sources: Any, targets: Any, seeds: Any) -> list[np.ndarray]:
    """The cotangents of `sources`, when `targets` have the cotangents `seeds`."""
    route = _between(graph, sources, targets)
    sums = dict.fromkeys([*route, *(value.node for value in _entries(sources))], ZERO)

    def send(value: Any, amount: Value) -> None:
        on = Arithmetic(graph, graph.dtypes[value.node])
        sums[value.node] = on.add(sums[value.node], on.mul(Value(value.factor), amount))

    for target, seed in zip(_entries(targets), _entries(seeds), strict=True):
        if target.node in sums:
            send(target, seed)
    for i in reversed(route):
        for k, arg in enumerate(graph.nodes[i].args):
            if arg.node is not None and arg.node in sums:
                send(arg, _chain(graph, i, k, sums[i], graph.dtypes[arg.node]))
    return [table(each.shape, lambda index, a=each: sums[a[index].node]) for each in sources]


def _entries(arrays: Sequence[np.ndarray]) -> list[Value]:
    return [value for array in arrays for value in array.flat]


def _between(graph: Graph, sources: Any, targets: Any) -> list[int]:
    """The float nodes on some route from `sources` to `targets`, in evaluation order."""
    reached = {value.node for value in _entries(sources)}
    route = []
    for i in graph.needed(_entries(targets)):
        if graph.dtypes[i].kind == "f" and any(a.node in reached for a in graph.nodes[i].args):
            reached.add(i)
            route.append(i)
    return route


def _chain(graph: Graph, i: int, k: int, amount: Value, dtype: np.dtype) -> Value:
    """`amount` times the derivative of node `i` in its argument `k`, as a value of `dtype`."""
    node, result, on = graph.nodes[i], Value(1, i), Arithmetic(graph, dtype)
    if amount == ZERO:
        return ZERO
    if node.primitive is lax.convert_element_type_p:
        # A cotangent goes back to the width that the argument had.
        source = graph.dtypes[i] if dtype != graph.dtypes[i] else node.params[0][0]
        params = dict(node.params[1], new_dtype=dtype)
        return elementwise.apply(graph, node.primitive, params, [source], dtype, amount)
    if node.params:
        args = [table((), lambda _, v=value: v) for value in (amount, *node.args)]
        return lower(graph, _jvp_rule(node.primitive, *node.params, k), args)[0][()]
    if node.primitive is lax.add_p:
        return amount
    if node.primitive is lax.mul_p:
        return on.mul(amount, node.args[1 - k])
    if node.primitive is lax.div_p:
        return on.mul(on.mul(amount, Value(-1, i)), result)
    if node.primitive is lax.sqrt_p:
        return on.mul(amount, on.div(Value(0.5), result))
    base, exponent = node.args
    return on.mul(amount, on.mul(exponent, on.half_power(base, int(2 * exponent.factor) - 2)))


@functools.cache
def _jvp_rule(primitive: Any, dtypes: Any, params: Any, k: int) -> Any:
    """JAX's own derivative of an elementwise primitive, as a jaxpr."""

    def rule(tangent: Any, *args: Any) -> Any:
        def moved(x: Any) -> Any:
            return primitive.bind(*args[:k], x, *args[k + 1 :], **dict(params))

        return jax.jvp(moved, (args[k],), (tangent,))[1]

    return jax.make_jaxpr(rule)(*(jax.ShapeDtypeStruct((), t) for t in (dtypes[k], *dtypes)))
