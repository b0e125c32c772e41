"""The default method's paths with a free end, run from the host a few legs at a time.

Each call takes the paths on from where the last one left them. So the legs, the output times and
the number of paths are all data, and expectations, residuals and forecasts share one program.
The axes are (columns, rows, paths), as in `_sampling/skeleton`; a column is a unit.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._methods.midpoint import MidpointMethod
from jaxcis._model.process import Params
from jaxcis._numerics.hardware import batch_size
from jaxcis._numerics.stages import staged
from jaxcis._sampling import chain, skeleton
from jaxcis._sampling.bridge import Batch
from jaxcis._sampling.initial import InitialLaw, drawn_starts
from jaxcis._sampling.weights import Weights

# The legs that one call takes, if an interval has several.
_ROWS = 4


class Units(NamedTuple):
    """What each unit of paths starts from."""

    t: np.ndarray
    durations: np.ndarray
    """(units, intervals)."""
    x: np.ndarray
    shift: np.ndarray
    """What is added to the step of every leg, in free coordinates, after it has been drawn."""
    address: np.ndarray
    """(units, 3): the replicate, the unit's first path in it, and its size, or 0 in padding."""


class Walk(NamedTuple):
    """The paths at the end of each of a call's legs."""

    end: Any
    """In the user's coordinates."""
    ends: chain.Ends
    plain: chain.Ends | None
    """Without the discount, if there is one."""
    place: skeleton.Place
    """After the last of those legs."""


def units_per_call(legs: int, unit: int, paths: float) -> int:
    """For a run of so many `paths`, each with so many `legs` in an interval."""
    rows = 1 if legs == 1 else _ROWS
    return batch_size(paths * rows) // (unit * rows)


def walk(
    method: MidpointMethod, law: InitialLaw, params: Params, key: Array, units: Units, unit: int
) -> Iterator[tuple[Walk, int]]:
    """For the end of each interval, the call in which the paths reach it, and the row."""
    count, (columns, dim), dtype = method.settings.legs, units.x.shape, units.x.dtype
    rows = 1 if count == 1 else _ROWS
    shared = dataclasses.replace(method.refined(rows, 1.0), batch=Batch(columns * rows * unit))
    legs = skeleton.free_legs(units.t, units.durations, count, dim)
    total, shape = legs.span.shape[1], (columns, rows, unit)

    ends = chain.Ends(
        Weights(*(np.zeros(shape, each) for each in (dtype, dtype, np.int32, bool))),
        np.zeros((*shape, len(method.process.absorbing)), dtype),
    )
    place = skeleton.Place.fresh((columns, unit), dim, dtype, np)
    state = Walk(None, ends, ends if method.process.discount else None, place)
    for first in range(0, total, rows):
        # Legs beyond the last only fill the call, and are not read.
        own = jax.tree.map(lambda x, k=first: x[:, (k + np.arange(rows)) % total], legs)
        inputs = (units.x, units.shift, units.address, own, state._replace(end=None))
        state = _advance(shared, law, params, key, *inputs)
        for row in range(min(rows, total - first)):
            if (first + row + 1) % count == 0:
                yield state, row


@staged(2)
def _advance(
    method: MidpointMethod,
    law: InitialLaw,
    params: Params,
    key: Array,
    x: Array,
    shift: Array,
    address: Array,
    legs: skeleton.FreeLegs,
    state: Walk,
) -> Walk:
    process, plain = method.process, method.undiscounted
    (replicate, offset, size), (_, rows, unit) = address.T, state.ends.weights.factor.shape
    stream = method.stream(key, (replicate,), offset[:, None] + jnp.arange(unit), size[:, None])
    x = x[:, None] if law is None else drawn_starts(law, stream, x.dtype)
    z, absorbed = chain.first_states(process, params, x)
    place, drawn = skeleton.draw_free(
        plain.process, plain.scheme, params, z, legs, stream, state.place, rows > 1
    )
    # Moving a draw by an amount that does not depend on it leaves its density as it was.
    shift, moves = shift[:, None, None], drawn.legs
    before = legs.number[..., None, None].astype(z.dtype)
    drawn = drawn._replace(legs=moves._replace(x=moves.x + before * shift, step=moves.step + shift))

    def weigh(method: MidpointMethod, so_far: chain.Ends) -> chain.Ends:
        own = (drawn, legs.number, stream, absorbed, jax.tree.map(lambda x: x[:, -1], so_far))
        return chain.weigh_further(method.process, method.scheme, params, *own)

    return Walk(
        chain.end_states(process, params, drawn, 1),
        weigh(method, state.ends),
        state.plain and weigh(plain, state.plain),
        place,
    )
