"""Forward CIS: weighted paths that start at a point and end wherever the proposal takes them.

A *particle* is a path's state at its last event, the time since then, and its weight. At an event a
sampler draws the new state from its proposal q, and multiplies the weight by 1 + R / λ, where R is
the residual of q and λ the rate of events. This module knows nothing of the process itself, so
diffusions and jump processes share everything here.

Reference: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017), the generic algorithm.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Params
from jaxcis._numerics import random_numbers
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.tracing import shared
from jaxcis._sampling import engine
from jaxcis._sampling.clocks import Renewal, Tick
from jaxcis._sampling.schedule import Schedule, Slot, draw_schedule
from jaxcis._sampling.weights import Weights


class Setting(NamedTuple):
    """What all paths share: the parameters, and the interval from `t` to `t + duration`."""

    params: Params
    t: Array
    duration: Array


class Sampler(Protocol):
    @property
    def cost(self) -> int:
        """Points simulated at each event."""

    def normals(self, dim: int) -> int:
        """How many standard normals an event needs; 0 asks for the words of a key instead."""

    def begin(self, setting: Setting, x: Array) -> Any:
        """The state of a path at `x`."""

    def event(
        self, setting: Setting, t: Array, state: Any, gap: Array, gain: Array, draw: Array
    ) -> tuple[Any, Array]:
        """The state `gap` after time `t`, and the incremental weight; `gain` is 1 / λ(gap)."""


class Particles(NamedTuple):
    """Paths as they stand at some time."""

    state: Any
    """At the last event."""
    age: Array
    """The time since that event, as a fraction of the interval."""
    weights: Weights
    """A forward weight has mean one, so all of it is kept in the factor."""

    @property
    def weight(self) -> Array:
        return self.weights.factor

    def moved(self, state: Any, age: Array, weight: Array) -> Particles:
        return Particles(state, age, self.weights._replace(factor=weight))

    def with_point(self) -> Particles:
        """With the cost of one more point counted."""
        return self._replace(weights=self.weights._replace(points=self.weights.points + 1))


def begin(sampler: Sampler, setting: Setting, x: Array, paths: int) -> Particles:
    """New paths at `x`, of shape (paths, d) or (1, d)."""
    state, dtype = lanewise(sampler.begin)(shared(setting), x), setting.duration.dtype
    return Particles(state, jnp.zeros(paths, dtype), Weights.ones((paths,), dtype))


def advance(
    sampler: Sampler,
    clock: Renewal,
    setting: Setting,
    particles: Particles,
    stream: random_numbers.Stream,
    marks: Array,
    stage: Array | None = None,
    stages: int = 1,
) -> Particles:
    """The particles, of shape (paths, marks, ...), at increasing `marks` in (0, 1] of a stage.

    Without `stage` the paths must be new, and the stage is the whole interval.
    """
    dtype, dim = marks.dtype, jax.tree.leaves(particles.state)[0].shape[1]
    clock = Renewal(clock.delta / stages**clock.alpha, clock.alpha)
    age = jax.lax.stop_gradient(particles.age) * stages
    opening = None if stage is None else resume(clock, stream, age)
    schedule = draw_schedule(clock, stream, sampler.normals(dim) or 1, dtype, opening)
    slots = jnp.arange(schedule.path.size, dtype=jnp.int32).reshape(schedule.path.shape)
    head = engine.per_path(schedule, jnp.where(schedule.slots.first, slots, 0))
    if not sampler.normals(dim):
        schedule = _with_keys(schedule, stream, slots, head)

    offset = jnp.zeros(1, dtype) if stage is None else stage.astype(dtype)[None]
    own = (age, particles.weight) if stage is not None else (age[:1], particles.weight[:1])
    inputs = (shared(setting), offset, (particles.state, *own))
    step = functools.partial(_step, sampler, stages)
    out = engine.per_slot(schedule, lambda inputs: inputs[2], step, inputs)

    # A path keeps its lane, so its slots lie one row apart.
    events = _events_before(schedule, marks)
    index = head[:, None] + events * slots.shape[1]
    (state, weight), start = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]).at[index].get(mode="clip"),
        (out, schedule.slots.start),
    )
    age = (marks - start + jnp.where(events == 0, age[:, None], 0)) / stages
    before = particles.weights
    finished = jnp.broadcast_to((before.finished & schedule.finished)[:, None], age.shape)
    points = before.points[:, None] + sampler.cost * events
    return Particles(state, age, Weights(jnp.zeros_like(weight), weight, points, finished))


def resume(clock: Renewal, stream: random_numbers.Stream, age: Array) -> Tick:
    """The next event of clocks that are known to have had none for `age`.

    A fresh clock from the last event would give that time a second chance of events, a bias.
    """
    fresh = clock.tick(stream, jnp.int32(0), jnp.int32(0), jnp.ones_like(age))
    whole = (age**clock.alpha + fresh.gap**clock.alpha) ** (1 / clock.alpha)
    gap = jnp.maximum(whole - age, 0)
    gain = whole ** (1 - clock.alpha) / clock.delta
    return Tick(gap < 1, gap, 1 - gap, fresh.keep, gain, gap >= 1)


def last_gap(setting: Setting, now: Array, age: Array) -> tuple[Array, Array]:
    """The absolute time of the last event, and the time from it to the fraction `now`."""
    return setting.t + setting.duration * (now - age), setting.duration * age


def _step(sampler: Sampler, stages: int, inputs: Any, carry: Any, slot: Slot) -> tuple[Any, Any]:
    (setting, offset, _), (state, age, weight), tick = inputs, carry, slot.tick
    unit = setting.duration / stages
    t = setting.t + unit * (offset + slot.start - age)
    gap = unit * (jnp.where(tick.event, age, 0) + tick.gap)
    moved, factor = sampler.event(setting, t, state, gap, unit * tick.gain, slot.normal)
    after = (moved, jnp.zeros_like(age), weight * factor)
    return jax.tree.map(lambda a, b: jnp.where(tick.event, a, b), after, carry), (state, weight)


def _events_before(schedule: Schedule, marks: Array) -> Array:
    """For each path and mark, the number of earlier events."""
    later = (~schedule.slots.first).astype(jnp.int32)
    if len(marks) == 1:
        return engine.per_path(schedule, later * (schedule.slots.start < marks[0]))[:, None]
    method = "compare_all" if len(marks) <= 32 else "scan_unrolled"
    bucket = jnp.searchsorted(marks, schedule.slots.start, side="right", method=method)
    counts = jnp.zeros((len(schedule.finished), len(marks)), jnp.int32)
    return jnp.cumsum(counts.at[schedule.path, bucket].add(later, mode="drop"), 1, jnp.int32)


def _with_keys(
    schedule: Schedule, stream: random_numbers.Stream, slots: Array, head: Array
) -> Schedule:
    """Give each slot the words of a key that depends only on its path and its place in that."""
    own, head = jax.tree.map(lambda x: x.at[schedule.path].get(mode="clip"), (stream, head))
    words = own.fork((slots - head) // slots.shape[1]).key_words()
    return schedule._replace(slots=schedule.slots._replace(normal=words))
