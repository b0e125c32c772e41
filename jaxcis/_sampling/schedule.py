"""Pack paths of random length into a rectangle of steps × lanes.

The number of paths is fixed beforehand, and a lane whose path ends takes the next one. The step
budget leaves eight standard deviations of room; steps that no path needs are skipped at run time,
and a path that still does not fit is counted as an overrun.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._numerics import hardware, meshes, random_numbers
from jaxcis._sampling.clocks import Clock, Tick

# Most lanes stand idle while the last long paths end; a lane works this many times as long.
_WORK_PER_WAIT = 3.7


class Slot(NamedTuple):
    """What one lane does in one step. Where there is no event, the times are harmless fillers."""

    first: Array
    start: Array
    """The time of the path's previous event, as a fraction of the interval."""
    tick: Tick
    normal: Array


class Schedule(NamedTuple):
    slots: Slot
    """Fields of shape (steps, lanes, ...)."""
    path: Array
    """The path in each slot; the number of paths where a lane is idle."""
    busy: Array
    """Whether any lane works in each step."""
    finished: Array
    """Whether each path ran to its end."""
    ends: Array
    """The last slot of each path, counted along the rows; beyond them all if there is none."""
    points: Array
    """The cost of each path: its events, and one more point for closing it."""


def draw_schedule(
    clock: Clock, stream: random_numbers.Stream, dim: int, dtype: Any, opening: Tick | None = None
) -> Schedule:
    """Draw every event time, and `dim` normals per event, for the paths of a flat `stream`.

    Paths at the end whose replicate has size 0 are padding, and are never started.
    `opening` replaces the first tick of each path, for clocks that are already running.
    """
    paths, load = stream.index.shape[0], clock.load
    work = _WORK_PER_WAIT * (load.mean + 6 * load.std)
    lanes = min(paths, max(hardware.fewest_lanes(), 8 * math.ceil(paths * load.mean / work / 8)))
    wanted = jnp.sum(stream.size > 0, dtype=jnp.int32)
    # Twins share their length, which doubles the variance of the total.
    total = paths * load.mean + 8 * load.std * math.sqrt(2 * paths)
    steps = load.longest + (math.ceil(total / lanes) if lanes < paths else 0)

    def real(path: Array) -> Array:
        return jnp.where(path < wanted, path, paths)

    def advance(state: Any) -> Any:
        path, level, rest, waiting = state
        active = path < paths
        own = jax.tree.map(lambda x: x.at[path].get(mode="clip"), stream)
        tick = clock.tick(own, level * (dim + 1), level, rest)
        if opening is not None:
            given = (x.at[path].get(mode="clip") for x in opening)
            tick = Tick(*(jnp.where(level == 0, a, b) for a, b in zip(given, tick, strict=True)))
        # With lanes last until the loop is over, the draws use vector instructions.
        normal = random_numbers.normals(own, level * (dim + 1) + 1, dim, dtype).T
        ended = tick.last & active
        queue = waiting + jnp.cumsum(ended, dtype=jnp.int32)
        state = (
            jnp.where(ended, real(queue - 1), path),
            jnp.where(tick.last | ~active, 0, level + 1),
            jnp.where(tick.last | ~active, 1, tick.rest),
            queue[-1],
        )
        return state, (_slot(tick, active, level, rest, normal), path, level)

    def record(state: Any) -> Any:
        number, lane_states, rows = state
        lane_states, row = advance(lane_states)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return number + 1, lane_states, jax.tree.map(put, rows, row)

    start = jnp.arange(lanes, dtype=jnp.int32)
    state = (real(start), 0 * start, jnp.ones(lanes, dtype), jnp.int32(lanes))
    slots, path, level = jax.tree.map(
        lambda x: jnp.zeros((steps, *x.shape), x.dtype), jax.eval_shape(advance, state)[1]
    )
    # The steps that no path needs keep these harmless fillers.
    half = slots.start + 0.5
    slots = slots._replace(first=~slots.first, tick=slots.tick._replace(gap=half, rest=half))
    used, (running, _, _, waiting), (slots, path, level) = meshes.while_loop(
        lambda state: (state[0] < steps) & jnp.any(state[1][0] < paths),
        record,
        (jnp.int32(0), state, (slots, path + paths, level)),
    )
    busy = jnp.arange(steps) < used
    finished = (jnp.arange(paths) < waiting).at[running].set(False, mode="drop")
    ending, places = jnp.where(slots.tick.last, path, paths), jnp.arange(path.size, dtype=jnp.int32)
    ends = jnp.full(paths, path.size, jnp.int32).at[ending.ravel()].set(places, mode="drop")
    # Each slot of a path has an event, but for the last of some clocks.
    points = (level + slots.tick.event + 1).ravel().at[ends].get(mode="fill", fill_value=1)
    return Schedule(slots._replace(normal=slots.normal.mT), path, busy, finished, ends, points)


def _slot(tick: Tick, active: Array, level: Array, rest: Array, normal: Array) -> Slot:
    # Masking only the results would not do: a NaN in a masked lane still reaches the gradient.
    event = tick.event & active
    tick = tick._replace(
        event=event,
        gap=jnp.where(event, tick.gap, rest / 2),
        rest=jnp.where(event, tick.rest, rest / 2),
        gain=jnp.where(event, tick.gain, 0),
        last=tick.last & active,
    )
    return Slot(level == 0, 1 - rest, tick, jnp.where(event, normal, 0))
