"""What a run with a free end point starts from: parameters, a state or its law, output times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Params
from jaxcis._numerics import random_numbers
from jaxcis._numerics.tracing import namespace

InitialLaw = Callable[[Array], Any] | None
"""Draws a start from a key; None if the start is fixed."""

# Apart from the labels that legs and stages fork by.
_LABEL = 1 << 29


class InitialCondition(NamedTuple):
    params: Params
    t0: Array
    durations: Array
    """From `t0` to each output time, with one axis even if the user's `t` has none."""
    x: Array
    """The start; if that is random, one draw of it."""
    flags: Array
    """What the checks of the model found wrong."""
    rounding: Array
    """For each output time, the rounding error of the state in its standard deviations."""


def intervals(initial: InitialCondition) -> Array:
    """From each output time to the next."""
    ends = initial.durations
    return namespace(ends).diff(ends, prepend=np.zeros(1, ends.dtype))


def starts(law: InitialLaw, initial: InitialCondition, stream: random_numbers.Stream) -> Array:
    """The start of each path of a flat `stream`, or one row for all."""
    if law is None:
        return initial.x[None]
    return drawn_starts(law, stream, initial.x.dtype)


def drawn_starts(law: Callable[[Array], Any], stream: random_numbers.Stream, dtype: Any) -> Array:
    """A draw for each path of `stream`, along a new last axis."""
    flat = jax.tree.map(jnp.ravel, stream)
    keys = random_numbers.key_from(flat.fork(_LABEL).fork(flat.index).key_words())
    found = jax.vmap(lambda key: jnp.atleast_1d(law(key)))(keys)
    return found.astype(dtype).reshape(*stream.index.shape, -1)
