"""A graph of scalar operations in which equal operations are one node."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Unsupported(Exception):
    """The function has no scalar program, or one too large to be worth compiling."""


class Value(NamedTuple):
    """factor × node, or the constant `factor` when `node` is None."""

    factor: Any
    node: int | None = None


class Node(NamedTuple):
    """One operation; an input has no primitive.

    `params` is empty for arithmetic, and else holds the argument dtypes and the primitive's own.
    """

    primitive: Any
    args: tuple[Value, ...]
    params: tuple[Any, ...] = ()


Powers = tuple[tuple[int, float], ...]


class Product(NamedTuple):
    """A node seen as a product of powers of other nodes."""

    powers: Powers
    route: frozenset[int]
    """The partial products from which it is computed."""
    direct: bool
    """Whether it is a power of one node, with no partial product beyond the result."""


ZERO = Value(0)
ONE = Value(1)


class Graph:
    """Nodes in an order in which they can be evaluated, each with its dtype."""

    def __init__(self, limit: int) -> None:
        self.nodes: list[Node] = []
        self.dtypes: list[np.dtype] = []
        self._known: dict[tuple[Node, np.dtype], int] = {}
        self.limit: float = limit
        # What `Arithmetic` has learnt about the nodes.
        self.products: dict[int, Product] = {}
        self.with_powers: dict[Powers, list[int]] = {}
        self.nonnegative: set[int] = set()
        # Set when JAX's derivative of the function is not the derivative of its graph.
        self.has_custom_rules = False

    def node(self, primitive: Any, args: Iterable[Value], dtype: Any, params: Any = ()) -> int:
        node = Node(primitive, tuple(args), tuple(params))
        index = self._known.setdefault((node, dtype), len(self.nodes))
        if index == len(self.nodes):
            if index >= self.limit:
                raise Unsupported("too many operations")
            self.nodes.append(node)
            self.dtypes.append(dtype)
        return index

    def find(self, node: Node, dtype: Any) -> int | None:
        return self._known.get((node, dtype))

    def needed(self, results: Iterable[Value]) -> list[int]:
        """The nodes that `results` depend on, in evaluation order."""
        live = {value.node for value in results}
        for i in reversed(range(len(self.nodes))):
            if i in live:
                live.update(arg.node for arg in self.nodes[i].args)
        return sorted(i for i in live if i is not None)


def table(shape: Sequence[int], entry: Callable[..., Any]) -> np.ndarray:
    """An array of graph values."""
    out = np.empty(shape, object)
    for index in np.ndindex(*shape):
        out[index] = entry(index)
    return out


def constant(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return table(array.shape, lambda index: Value(array[index].item()))
