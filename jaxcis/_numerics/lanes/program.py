"""A traced function as a scalar graph, and its derivatives as further graphs."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcis._numerics import meshes
from jaxcis._numerics.lanes import derivatives
from jaxcis._numerics.lanes.graph import ZERO, Graph, Unsupported, Value, table
from jaxcis._numerics.lanes.lowering import lower, require_numbers

_log = logging.getLogger("jaxcis")
# A graph that is kept for later calls may be differentiated by several threads.
_growing = threading.RLock()

# Compile time grows with the graph; past this size it outweighs the gain for most jobs.
MAX_NODES = 9000
# Each input is an output of the gradient, and so a kernel to compile: a network has too many.
_MAX_INPUTS = 300


@dataclass(frozen=True, eq=False)
class Program:
    """`fn` maps a list of arrays to a list of arrays, for one lane.

    `inputs` and `outputs` hold the entries of those arrays in `graph`, if there is one.
    """

    fn: Callable[..., Sequence[Any]]
    in_types: Sequence[Any]
    out_types: Sequence[Any]
    graph: Graph | None = None
    inputs: Sequence[Any] = ()
    outputs: Sequence[np.ndarray] = ()
    _derivatives: dict[Any, Program] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Program({len(self.graph.nodes) if self.graph else 'no'} nodes)"

    @classmethod
    def of(cls, fn: Any, in_types: Any, jaxpr: Any = None, limit: int = MAX_NODES) -> Program:
        jaxpr = jaxpr or jax.make_jaxpr(fn)(*in_types)
        graph = Graph(limit)
        with _attempt():
            if sum(math.prod(each.shape) for each in in_types) > _MAX_INPUTS * max(
                1, limit / MAX_NODES
            ):
                raise Unsupported("too many inputs")
            inputs = _new_inputs(graph, in_types)
            outputs = lower(graph, jaxpr, inputs)
            graph.limit = math.inf
            return cls(fn, in_types, jaxpr.out_avals, graph, inputs, outputs)
        return cls(fn, in_types, jaxpr.out_avals)

    def pushforward(self, active: Sequence[int]) -> Program:
        """(inputs, tangents of the active inputs) → tangents of the float outputs."""

        def fn(*args: Any) -> Any:
            partial, point, tangents = self._restricted(active, self.floats, args)
            return jax.jvp(partial, point, tangents)[1]

        given, found = [self.in_types[i] for i in active], [self.out_types[i] for i in self.floats]
        return self._derived(fn, given, found, derivatives.push, active, self.floats)

    def pullback(self, active: Sequence[int], seeded: Sequence[int]) -> Program:
        """(inputs, cotangents of the seeded outputs) → cotangents of the active inputs."""

        def fn(*args: Any) -> Any:
            partial, point, cotangents = self._restricted(active, seeded, args)
            return jax.vjp(partial, *point)[1](list(cotangents))

        given, found = [self.out_types[i] for i in seeded], [self.in_types[i] for i in active]
        return self._derived(fn, given, found, derivatives.pull, active, seeded)

    @property
    def floats(self) -> list[int]:
        return [i for i, t in enumerate(self.out_types) if jnp.issubdtype(t.dtype, jnp.inexact)]

    def is_zero(self, output: int) -> bool:
        return self.graph is not None and all(each == ZERO for each in self.outputs[output].flat)

    def _restricted(self, active: Sequence[int], wanted: Sequence[int], args: Any) -> Any:
        count = len(self.in_types)

        def partial(*moved: Any) -> Any:
            changed = dict(zip(active, moved, strict=True))
            out = self.fn(*(changed.get(i, args[i]) for i in range(count)))
            return [out[i] for i in wanted]

        return partial, tuple(args[i] for i in active), args[count:]

    def _derived(
        self, fn: Any, given: Any, out_types: Any, sweep: Any, active: Any, wanted: Any
    ) -> Program:
        name = (sweep, tuple(active), tuple(wanted))
        with _growing:
            if name not in self._derivatives:
                self._derivatives[name] = self._swept(fn, given, out_types, sweep, active, wanted)
        return self._derivatives[name]

    def _swept(
        self, fn: Any, given: Any, out_types: Any, sweep: Any, active: Any, wanted: Any
    ) -> Program:
        in_types = [*self.in_types, *(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in given)]
        if self.graph is not None and not self.graph.has_custom_rules:
            # A primitive's derivative may use another that the graph does not know.
            with _attempt():
                seeds = _new_inputs(self.graph, given)
                sources = [self.inputs[i] for i in active]
                outputs = sweep(self.graph, sources, [self.outputs[i] for i in wanted], seeds)
                return Program(fn, in_types, out_types, self.graph, [*self.inputs, *seeds], outputs)
        return Program.of(fn, in_types, limit=20 * MAX_NODES)


@contextlib.contextmanager
def _attempt() -> Iterator[None]:
    """Build a graph. The function has been traced, so no failure here can be the user's fault."""
    try:
        with meshes.outside(), np.errstate(all="ignore"):
            yield
    except Exception as error:
        _log.debug("No scalar program: %r", error, exc_info=not isinstance(error, Unsupported))


def _new_inputs(graph: Graph, types: Sequence[Any]) -> list[np.ndarray]:
    def new(dtype: Any) -> Value:
        return Value(1, graph.node(None, (), dtype, (len(graph.nodes),)))

    for each in types:
        require_numbers(each.dtype)
    return [table(each.shape, lambda _, t=each: new(t.dtype)) for each in types]
