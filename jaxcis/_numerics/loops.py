"""Have XLA's CPU backend compile a long function with many results as one loop over the lanes.

Left to itself, XLA makes a loop for every value that several others use, and compiling hundreds of
loops is most of the wait on a first call. It makes a single loop with many results only for a
reduction over several arrays. So the function is written as the one that reduces a window of one
lane, and numbers that all lanes share come in as that reduction's initial values. XLA does not
promise to apply a reduction exactly once, so `compiling` tries it out first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def as_one_loop(
    fn: Callable[[Sequence[Array]], Sequence[Array]], inputs: Sequence[Array], dtypes: Sequence[Any]
) -> list[Array]:
    """`fn` on each lane of `inputs`. It maps scalars to scalars, which have these `dtypes`."""
    lanes = np.broadcast_shapes(*(x.shape for x in inputs))
    count = int(np.prod(lanes))
    own = [k for k, x in enumerate(inputs) if x.size == count]
    own += [k for k, x in enumerate(inputs) if 1 < x.size < count]
    operands = [jnp.broadcast_to(inputs[k], lanes).reshape(count) for k in own]

    def places(dtypes: Sequence[Any]) -> list[int]:
        """A reduction has one initial value and one result for each operand, of the same dtype."""
        free, found = list(range(len(operands))), []
        for dtype in dtypes:
            if (place := next((k for k in free if operands[k].dtype == dtype), None)) is None:
                alike = next((x for x in operands if x.dtype == dtype), None)
                operands.append(jnp.zeros(count, dtype) if alike is None else alike)
                place = len(operands) - 1
            else:
                free.remove(place)
            found.append(place)
        return found

    shared = [k for k in range(len(inputs)) if k not in own]
    given, results = places([inputs[k].dtype for k in shared]), places(dtypes)
    initial: list[Any] = [np.zeros((), x.dtype) for x in operands]
    for k, place in zip(shared, given, strict=True):
        initial[place] = inputs[k].reshape(())

    # Without `jit`, one of XLA's passes follows every route through the graph and never ends.
    @jax.jit
    def join(initial: Sequence[Array], lane: Sequence[Array]) -> tuple[Array, ...]:
        values = dict(zip(own, lane, strict=False))
        values |= {k: initial[place] for k, place in zip(shared, given, strict=True)}
        found = dict(zip(results, fn([values[k] for k in range(len(inputs))]), strict=True))
        return tuple(found.get(k, x) for k, x in enumerate(lane))

    found: Any = lax.reduce_window(tuple(operands), tuple(initial), join, (1,), (1,), "VALID")
    return [found[k].reshape(lanes) for k in results]
