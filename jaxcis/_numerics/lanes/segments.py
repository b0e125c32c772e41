"""Run a long stretch of a scalar graph as one loop over the lanes, on a CPU.

Left to itself, XLA makes a loop for every value that several others use, and compiling hundreds of
loops is most of the wait on a first call. The one operation from which it makes a single loop with
many results is a reduction over several arrays. So a *segment* of the graph is written as the
function that reduces two copies of its inputs.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcis._numerics.lanes.graph import Graph

# Beyond the first, compiling takes quadratic time. Beyond the second, the loop is not vectorised.
_MAX_NODES, _MAX_ARRAYS = 900, 100
# What an operand of the reduction holds: its initial value, the inputs, or the results.
_EMPTY, _INPUTS, _RESULTS = map(np.int32, range(3))


def divided(graph: Graph, nodes: Sequence[int], needed: set[Any]) -> list[list[int]]:
    """`nodes` in few segments. The values of `needed` are used after all of them."""
    orders = (nodes, _newest_first(graph, nodes))
    return min((list(_cut(graph, each, needed)) for each in orders), key=len)


def _newest_first(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """An order in which each derivative follows its own value, rather than all the values."""
    users: dict[Any, list[int]] = {i: [] for i in nodes}
    waiting = {i: {arg.node for arg in graph.nodes[i].args} & users.keys() for i in nodes}
    for i in nodes:
        for arg in waiting[i]:
            users[arg].append(i)
    order: list[int] = []
    for first in [i for i in nodes if not waiting[i]]:
        ready = [-first]
        while ready:
            order.append(i := -heapq.heappop(ready))
            for user in users[i]:
                waiting[user].remove(i)
                if not waiting[user]:
                    heapq.heappush(ready, -user)
    return order


def _cut(graph: Graph, nodes: Sequence[int], needed: set[Any]) -> Iterator[list[int]]:
    last_use = {arg.node: k for k, i in enumerate(nodes) for arg in graph.nodes[i].args}
    segment: list[int] = []
    seen: set[Any] = {None}
    live: set[int] = set()
    for k, i in enumerate(nodes):
        args = {arg.node for arg in graph.nodes[i].args}
        segment.append(i)
        seen |= args | {i}
        live = (live | {i}) - {a for a in args if last_use[a] == k and a not in needed}
        arrays = max(len(seen) - len(segment), len(live))
        if len(segment) == _MAX_NODES or arrays >= _MAX_ARRAYS or k == len(nodes) - 1:
            yield segment
            segment, seen, live = [], {None}, set()


def as_one_loop(
    fn: Callable[[Sequence[Array]], Sequence[Array]], inputs: Sequence[Array], dtypes: Sequence[Any]
) -> list[Array]:
    """`fn` on each lane of `inputs`. It maps scalars to scalars, which have these `dtypes`."""
    lanes = np.broadcast_shapes(*(x.shape for x in inputs))
    # A reduction has a result for each operand, so each of ours takes the place of an input.
    operands, free, places = list(inputs), list(range(len(inputs))), []
    for dtype in dtypes:
        if (place := next((k for k in free if operands[k].dtype == dtype), None)) is None:
            place = len(operands)
            operands.append(jnp.zeros((), dtype))
        else:
            free.remove(place)
        places.append(place)

    # Without `jit`, one of XLA's passes follows every route through the graph and never ends.
    @jax.jit
    def join(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        """The result is the same in whichever order the two copies and the initial value meet."""
        found = dict(zip(places, fn(right[: len(inputs)]), strict=True))
        found[len(operands)] = jnp.asarray(_RESULTS)
        fresh, empty = right[-1] == _INPUTS, right[-1] == _EMPTY
        return tuple(
            lax.select(empty, a, lax.select(fresh, found[k], b) if k in found else b)
            for k, (a, b) in enumerate(zip(left, right, strict=True))
        )

    tagged = [*operands, jnp.asarray(_INPUTS)]
    twice = tuple(jnp.broadcast_to(x[..., None], (*lanes, 2)) for x in tagged)
    results: Any = lax.reduce(
        twice, tuple(np.zeros((), x.dtype) for x in twice), join, (len(lanes),)
    )
    return [results[k] for k in places]
