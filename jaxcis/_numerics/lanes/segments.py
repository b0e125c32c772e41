"""Cut a scalar graph into *segments*: long stretches that take and pass on few values."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import Any

from jaxcis._numerics.lanes.graph import Graph

# LLVM does not vectorise a loop that reads and writes more arrays than twice this.
_MAX_ARRAYS = 120


def divided(graph: Graph, nodes: Sequence[int], needed: set[Any], longest: int) -> list[list[int]]:
    """`nodes` in few segments. The values of `needed` are used after all of them."""
    orders = (nodes, _newest_first(graph, nodes))
    return min((_cut(graph, each, needed, longest) for each in orders), key=len)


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


def _cut(graph: Graph, nodes: Sequence[int], needed: set[Any], longest: int) -> list[list[int]]:
    """Each segment goes as far as it can without taking or passing on too many values."""
    last_use = {arg.node: k for k, i in enumerate(nodes) for arg in graph.nodes[i].args}
    found, first = [], 0
    while first < len(nodes):
        seen: set[Any] = {None}
        live, end = set(), first + 1
        for k in range(first, min(first + longest, len(nodes))):
            args = {arg.node for arg in graph.nodes[nodes[k]].args}
            seen |= args | {nodes[k]}
            live.add(nodes[k])
            live -= {a for a in args if last_use[a] == k and a not in needed}
            if len(seen) - (k - first) > _MAX_ARRAYS:
                break
            end = k + 1 if len(live) <= _MAX_ARRAYS else end
        found.append(list(nodes[first:end]))
        first = end
    return found
