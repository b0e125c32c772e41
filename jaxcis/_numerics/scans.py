"""A long scan over small arrays, as one piece of machine code.

On a CPU, XLA starts each operation of a loop's body by itself, which takes far longer than the
arithmetic of a small matrix. It compiles only the very smallest loops whole, and marks those with
an attribute. Here larger ones are given the same mark. A version of XLA that does not know it runs
them as any other loop.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcis._numerics import hardware, meshes

# A shorter loop gains little, and XLA may unroll it.
_LONG = 8


def small_scan(
    step: Callable[[Array, Array], Any], state: Array, rows: Array, reverse: bool = False
) -> Array:
    """The one output of `lax.scan`. Its derivatives run at the usual speed.

    `step` must be plain arithmetic that reads both its arguments, and closes over no array.
    """

    def plain(state: Array, rows: Array) -> Array:
        return meshes.scan(step, state, rows, reverse=reverse)[1]

    if not hardware.is_cpu() or len(rows) < _LONG or not meshes.mesh_of([state, rows]).empty:
        return plain(state, rows)

    @jax.custom_jvp
    def whole(*arrays: Array) -> Array:
        # XLA would move a constant into the call, and then aborts at the input that is left unused.
        one = jax.lax.optimization_barrier(jnp.ones((), rows.dtype))
        found = jax.jit(plain)(*(x * one for x in arrays))
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    whole.defjvp(functools.partial(jax.jvp, plain))
    return whole(state, rows)
