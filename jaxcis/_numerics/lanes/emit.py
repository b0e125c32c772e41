"""Write a scalar graph out as JAX operations on lane vectors.

On a CPU the graph is cut into `segments`, each of which becomes one loop. Where that fails,
XLA fuses the operations itself. Its fusions have one output each, and recompute whatever cheap work
they share, which in a gradient grows exponentially with depth. A result that XLA thinks expensive
is stored instead, so shared values with much work behind them are divided by a one that the
compiler cannot see through.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcis._numerics import compiling
from jaxcis._numerics.lanes import segments
from jaxcis._numerics.lanes.graph import Graph, Node, Value
from jaxcis._numerics.lanes.program import Program
from jaxcis._numerics.loops import as_one_loop

_CHEAP = {"add", "mul", "select_n", "max", "min", "abs", "convert_element_type"}
_CHEAP |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"}
# Repeating this many cheap operations costs about as much as storing one value.
_WORTH_STORING = 24
# A graph with fewer nodes is a loop or two anyway.
_SMALL = 36
# XLA's newer code generator repeats the work of longer segments than the first, many times over.
_SEGMENT, _LONGEST = 900, 5000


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
    if cpu and len(order) >= _SMALL and len(widths) <= 1 and compiling.has_segments():
        plan = _plan(graph, order, results, env, _SEGMENT)
        # A gradient reads most of its values again at the end, and so has no good place for a cut.
        if compiling.is_older_generator() and sum(len(each) < _SEGMENT / 2 for each, _ in plan) > 2:
            plan = min(plan, _plan(graph, order, results, env, _LONGEST), key=len)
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

    def constant(self, name: tuple[Any, Any], env: dict[Any, Array]) -> Array:
        """A hidden number, which a segment has among its inputs."""
        return env[name] if name in env else self.hidden(*name)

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
            return lax.mul(operands[0], self.constant(factor, env))
        if node.primitive is lax.mul_p and not node.params:
            for arg, own, other in zip(node.args, operands, operands[::-1], strict=True):
                inner = self.graph.nodes[arg.node or 0]
                # A reciprocal that nothing shares saves nothing, and a division is more exact.
                alone = (
                    inner.primitive is lax.div_p and not inner.params and self.uses[arg.node] == 1
                )
                if alone and own.size >= other.size and inner.args[1].node in env:
                    return lax.div(other, _read(env, inner.args[1], dtype))
        known = self.graph.products.get(i) if node.primitive is lax.exp_p else None
        if known and (earlier := known.powers[0][0]) in env:
            # It is the reciprocal of an earlier exponential, and a division is the cheaper.
            return lax.div(np.ones((), dtype), env[earlier] * self.constant((1, dtype), env))
        if self.cpu and node.primitive is lax.sqrt_p and dtype == np.float64:
            # XLA would turn a division by it into an rsqrt, which no loop can vectorise.
            return lax.mul(_apply(node, operands), self.constant((1, dtype), env))
        if self.cpu and node.primitive is lax.log_p and dtype == np.float64:
            return _log(*operands)
        return _apply(node, operands)


def _read(env: dict[Any, Array], value: Value, dtype: Any) -> Any:
    factor = np.asarray(value.factor, dtype)
    if value.node is None:
        return factor
    return env[value.node] if value.factor == 1 else lax.mul(env[value.node], factor)


def _plan(
    graph: Graph, order: list[int], results: list[Value], inputs: dict[Any, Array], longest: int
) -> list[tuple[list[int], list[int]]]:
    """Segments in the order of evaluation, each with those of its nodes that outlive it."""
    # Nodes that fewer lanes need come first.
    shapes = {i: x.shape for i, x in inputs.items()}
    groups: dict[Any, list[int]] = {}
    for i in (i for i in order if i not in inputs):
        own = {shapes[arg.node] for arg in graph.nodes[i].args if arg.node is not None}
        shapes[i] = own.pop() if len(own) == 1 else np.broadcast_shapes(*own)
        groups.setdefault((math.prod(shapes[i]), shapes[i]), []).append(i)

    needed, plan = {value.node for value in results}, []
    for _, nodes in sorted(groups.items(), reverse=True):
        for segment in reversed(segments.divided(graph, nodes, needed, longest)):
            plan.append((segment, [i for i in segment if i in needed]))
            needed |= {arg.node for i in segment for arg in graph.nodes[i].args}
    return plan[::-1]


def _segment(
    writer: _Writer, segment: list[int], kept: list[int], env: dict[Any, Array]
) -> dict[int, Array]:
    graph = writer.graph
    read = {arg.node for i in segment for arg in graph.nodes[i].args} - {None, *segment}
    hidden = [*filter(None, map(writer.factor, segment))]
    hidden += [
        (1, graph.dtypes[i]) for i in segment if graph.nodes[i].primitive in (lax.sqrt_p, lax.exp_p)
    ]
    names = [*sorted(read), *dict.fromkeys(hidden)]  # type: ignore[type-var]

    def fn(inputs: Sequence[Array]) -> list[Array]:
        own = dict(zip(names, inputs, strict=True))
        for i in segment:
            own[i] = writer.value(i, own)
        return [own[i] for i in kept]

    inputs = [env[name] if name in read else writer.hidden(*name) for name in names]  # type: ignore[misc]
    found = as_one_loop(fn, inputs, [graph.dtypes[i] for i in kept])
    return dict(zip(kept, found, strict=True))


@jax.jit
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
    behind: dict[int | None, set[int]] = {None: set()}
    stored = set()
    for i in order:
        node = graph.nodes[i]
        work = {i}.union(*(behind[arg.node] for arg in node.args))
        # Results count twice: XLA would compute them inside a stack or a sum, unvectorised.
        repeats = uses[i] - 1 + 2 * (i in final)
        if node.primitive is None or (repeats and node.primitive.name not in _CHEAP):
            work = set()
        elif graph.dtypes[i].kind == "f" and len(work) * repeats >= _WORTH_STORING:
            stored.add(i)
            work = set()
        behind[i] = work
    return stored
