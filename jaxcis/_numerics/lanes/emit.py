"""Write a scalar graph out as JAX operations on lane vectors.

XLA's CPU fusions have one output each, and recompute whatever cheap work they share with other
fusions. In a gradient that repetition grows exponentially with depth. A result that XLA thinks
expensive is stored instead, so shared values with much work behind them are divided by a one
that the compiler cannot see through. A large graph is cut into `segments` instead.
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

from jaxcis._numerics.lanes import segments
from jaxcis._numerics.lanes.graph import Graph, Node, Value
from jaxcis._numerics.lanes.program import Program

_CHEAP = {"add", "mul", "select_n", "max", "min", "abs", "convert_element_type"}
_CHEAP |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"}
# These are calls to the C library, which keep a whole fusion from using vector instructions.
_UNVECTORISED = {"log1p", "pow", "sin", "cos", "tan", "atan2", "erf_inv", "cbrt"}
# Repeating this many cheap operations costs about as much as storing one value.
_WORTH_STORING = 24
# Sizes of a graph, in nodes; see `_suits_segments`.
_SMALL, _LARGE, _HUGE, _LONG_SEGMENT = 150, 2000, 9000, 300
# On so few lanes the running time does not matter.
_FEW_LANES = 16


def emit(program: Program, args: Sequence[Array], lanes: tuple[int, ...], cpu: bool) -> Any:
    graph = program.graph
    assert graph is not None
    results = [value for array in program.outputs for value in array.flat]
    order = graph.needed(results)
    uses = Counter(a.node for a in (*results, *(a for i in order for a in graph.nodes[i].args)))
    writer = _Writer(graph, uses, cpu)
    # XLA regroups products around any constants that it sees, whatever their sizes.
    args = [lax.optimization_barrier(x) if x.dtype.kind == "f" else x for x in args]
    env: dict[Any, Array] = {
        node: arg[(..., *index)]
        for arg, entries in zip(args, program.inputs, strict=True)
        for index in np.ndindex(*entries.shape)
        if (node := entries[index].node) in uses
    }
    # The operands of one reduction may not mix float widths.
    widths = {graph.dtypes[i] for i in order if graph.dtypes[i].kind == "f"}
    possible = cpu and len(order) >= _SMALL and len(widths) == 1
    plan = _plan(graph, order, results, env) if possible else []
    lengths = [len(each) for each, _ in plan]
    if plan and (graph.compact or _suits_segments(len(order), lengths, math.prod(lanes))):
        for segment, kept in plan:
            env.update(_segment(writer, segment, kept, env))
    else:
        stored = _worth_storing(graph, order, results) if cpu else set()
        for i in (i for i in order if i not in env):
            env[i] = writer.value(i, env)
            if i in stored and env[i].size > 1:
                env[i] = lax.div(env[i], writer.hidden(1, graph.dtypes[i]))

    def gather(entries: np.ndarray, dtype: Any) -> Array:
        parts = [jnp.broadcast_to(_read(env, value, dtype), lanes) for value in entries.flat]
        if not parts:
            return jnp.zeros(lanes + entries.shape, dtype)
        return jnp.stack(parts, -1).reshape(lanes + entries.shape) if entries.ndim else parts[0]

    return [gather(o, t.dtype) for o, t in zip(program.outputs, program.out_types, strict=True)]


class _Writer:
    """Writes one node, given the arrays of earlier ones."""

    def __init__(self, graph: Graph, uses: Counter[Any], cpu: bool) -> None:
        self.graph, self.uses, self.cpu = graph, uses, cpu
        self.hidden = functools.cache(
            lambda x, dtype: lax.optimization_barrier(jnp.full((), x, dtype))
        )

    def factor(self, i: int) -> tuple[Any, Any] | None:
        """The constant that node `i` multiplies by, and its dtype, if that is what it does."""
        node = self.graph.nodes[i]
        scales = node.primitive is lax.mul_p and not node.params and node.args[1].node is None
        return (node.args[1].factor, self.graph.dtypes[i]) if scales else None

    def value(self, i: int, env: dict[Any, Array]) -> Array:
        node, dtype = self.graph.nodes[i], self.graph.dtypes[i]
        dtypes = node.params[0] if node.params else [dtype] * len(node.args)
        operands = [_read(env, *each) for each in zip(node.args, dtypes, strict=True)]
        if factor := self.factor(i):
            # XLA would merge this factor with others, into one that the dtype may not hold.
            return lax.mul(operands[0], env[factor] if factor in env else self.hidden(*factor))
        if node.primitive is lax.mul_p and not node.params:
            for arg, own, other in zip(node.args, operands, operands[::-1], strict=True):
                inner = self.graph.nodes[arg.node or 0]
                # A reciprocal that nothing shares saves nothing, and a division is more exact.
                alone = (
                    inner.primitive is lax.div_p and not inner.params and self.uses[arg.node] == 1
                )
                if alone and own.size >= other.size and inner.args[1].node in env:
                    return lax.div(other, _read(env, inner.args[1], dtype))
        if self.cpu and node.primitive is lax.log_p and dtype == np.float64:
            return _log(*operands)
        return _apply(node, operands)


def _read(env: dict[Any, Array], value: Value, dtype: Any) -> Any:
    factor = np.asarray(value.factor, dtype)
    if value.node is None:
        return factor
    return env[value.node] if value.factor == 1 else lax.mul(env[value.node], factor)


def _suits_segments(nodes: int, lengths: list[int], lanes: int) -> bool:
    """Segments compile several times sooner, but run slower if they pass on many values.

    A graph that is mostly one segment loses nothing. A gradient's are short, and lose the most.
    """
    long = sum(each for each in lengths if each >= _LONG_SEGMENT)
    cheap = max(lengths) > 0.6 * nodes or (nodes >= _LARGE and long > 0.7 * nodes)
    return cheap or lanes <= _FEW_LANES or nodes >= _HUGE


def _plan(
    graph: Graph, order: list[int], results: list[Value], inputs: dict[Any, Array]
) -> list[tuple[list[int], list[int]]]:
    """Segments in the order of evaluation, each with those of its nodes that outlive it."""
    # Nodes that fewer lanes need come first. Calls to the C library come between two stages.
    shapes, stages = {i: x.shape for i, x in inputs.items()}, dict.fromkeys(inputs, 0)
    groups: dict[Any, list[int]] = {}
    for i in (i for i in order if i not in inputs):
        args = [arg.node for arg in graph.nodes[i].args if arg.node is not None]
        shapes[i] = np.broadcast_shapes(*{shapes[a] for a in args})
        apart = _is_unvectorised(graph.nodes[i]) and math.prod(shapes[i]) > 1
        stage = max((stages[a] for a in args if shapes[a] == shapes[i]), default=0)
        stages[i] = stage + apart
        groups.setdefault((math.prod(shapes[i]), shapes[i], stage, apart), []).append(i)

    needed, plan = {value.node for value in results}, []
    for _, nodes in sorted(groups.items(), reverse=True):
        for segment in reversed(segments.divided(graph, nodes, needed)):
            plan.append((segment, [i for i in segment if i in needed]))
            needed |= {arg.node for i in segment for arg in graph.nodes[i].args}
    return plan[::-1]


def _segment(
    writer: _Writer, segment: list[int], kept: list[int], env: dict[Any, Array]
) -> dict[int, Array]:
    graph = writer.graph
    read = {arg.node for i in segment for arg in graph.nodes[i].args} - {None, *segment}
    names = [*sorted(read), *dict.fromkeys(filter(None, map(writer.factor, segment)))]  # type: ignore[type-var]

    def fn(inputs: Sequence[Array]) -> list[Array]:
        own = dict(zip(names, inputs, strict=True))
        for i in segment:
            own[i] = writer.value(i, own)
        return [own[i] for i in kept]

    inputs = [env[name] if name in read else writer.hidden(*name) for name in names]  # type: ignore[misc]
    found = segments.as_one_loop(fn, inputs, [graph.dtypes[i] for i in kept])
    return dict(zip(kept, found, strict=True))


def _is_unvectorised(node: Node) -> bool:
    return bool(node.params) and node.primitive.name in _UNVECTORISED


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
        if graph.nodes[i].primitive and _is_unvectorised(graph.nodes[i])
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
