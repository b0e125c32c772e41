"""The loop that every variant of CIS runs: a step function over a packed schedule.

Paths have random lengths, so `schedule` packs them one after another into a rectangle of steps ×
lanes. The loop scans over the steps, and in each one every lane takes the next slot of its path.

The shape convention, which all samplers follow and which is asserted here:

- A stream of random numbers has shape (units, paths), or (paths,) once flattened. A *unit* is a
  run of paths that share their inputs.
- The first axis of every input divides the flattened paths into equal consecutive groups. So
  length 1 means shared by all, and length `units` gives each unit its own.
- What belongs to a slot has first axes (steps, lanes). What belongs to a path has the stream's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._numerics import meshes
from jaxcis._numerics.lanes import MAX_NODES, lanewise
from jaxcis._sampling.schedule import Schedule, Slot


def run(
    schedule: Schedule,
    start: Callable[[Any], Any],
    step: Callable[[Any, Any, Slot], tuple[Any, Any]],
    inputs: Any,
    most: int = MAX_NODES,
) -> Any:
    """Run all paths, and return for each what its last step put out; zero if it never got there.

    Args:
        schedule: The slots of the paths.
        start: `start(inputs)` is the state of one new path.
        step: `step(inputs, state, slot)` gives one path's next state and its output.
        inputs: A pytree, each leaf with a first axis of groups.
        most: As for `lanewise`.
    """
    found = per_slot(schedule, start, step, inputs, most)

    def at_ends(values: Array) -> Array:
        flat = values.reshape(schedule.path.size, *values.shape[2:])
        return flat.at[schedule.ends].get(mode="fill", fill_value=0)

    return jax.tree.map(at_ends, found)


def run_packed(
    schedule: Schedule,
    start: Callable[[Any], Any],
    step: Callable[[Any, Any, Slot], tuple[Any, Any]],
    inputs: Any,
    most: int = MAX_NODES,
) -> Any:
    """`run`, with all that differs from path to path in one array, which must be of one dtype.

    That compiles sooner, but a derivative in any of those inputs is then one in them all.
    """
    leaves, structure = jax.tree.flatten(inputs)
    paths = len(schedule.finished)
    own = [i for i, leaf in enumerate(leaves) if len(leaf) == paths]
    table = jnp.concatenate([leaves[i].reshape(paths, -1) for i in own], axis=1)
    cuts = np.cumsum([leaves[i].size // paths for i in own])[:-1]

    def unpacked(inputs: Any) -> Any:
        parts, rest = dict(zip(own, jnp.split(inputs[0], cuts), strict=True)), inputs[1]
        return jax.tree.unflatten(
            structure,
            [parts[i].reshape(x.shape[1:]) if i in own else rest[i] for i, x in enumerate(leaves)],
        )

    rest = {i: leaf for i, leaf in enumerate(leaves) if i not in own}
    return run(
        schedule,
        lambda inputs: start(unpacked(inputs)),
        lambda inputs, *more: step(unpacked(inputs), *more),
        (table, rest),
        most,
    )


def per_slot(
    schedule: Schedule,
    start: Callable[[Any], Any],
    step: Callable[[Any, Any, Slot], tuple[Any, Any]],
    inputs: Any,
    most: int = MAX_NODES,
) -> Any:
    """As `run`, but return every step's output, in shape (steps, lanes, ...)."""
    paths, lanes = schedule.finished.shape[0], schedule.path.shape[1]
    chex.assert_tree_shape_prefix(schedule.slots, schedule.path.shape)
    for leaf in jax.tree.leaves(inputs):
        chex.assert_is_divisible(paths, len(leaf))
    # Under `shard_map`, this sums the gradient of shared inputs over devices once, after the loop.
    axes = meshes.varying_axes((schedule, inputs))
    leaves, structure = jax.tree.flatten(meshes.vary(inputs, axes))
    index = jnp.minimum(schedule.path, paths - 1)
    # One gather outside the loop has one scatter as its derivative, rather than one per step.
    own = {
        i: leaf.at[index // (paths // len(leaf))].get(mode="promise_in_bounds")
        for i, leaf in enumerate(leaves)
        if len(leaf) > 1
    }

    def one_lane(inputs: Any, state: Any, slot: Slot) -> tuple[Any, Any]:
        state = jax.tree.map(lambda a, b: jnp.where(slot.first, a, b), start(inputs), state)
        return step(inputs, state, slot)

    def work(state: Any, own: dict[int, Array], slot: Slot) -> tuple[Any, Any]:
        inputs = jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
        return lanewise(one_lane, most=most)(inputs, state, slot)

    def zeros(types: Any, *axes: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((*axes, *x.shape), x.dtype), types)

    state = zeros(jax.eval_shape(start, jax.tree.map(lambda x: x[0], inputs)), lanes)
    state, slots = meshes.vary((state, schedule.slots), axes)
    # `jit` keeps the trace, so asking for the shapes does not build the program twice.
    work = jax.jit(work)
    first = jax.tree.map(lambda x: x[0], (own, slots))
    out_types = jax.eval_shape(work, state, *first)[1]

    @jax.checkpoint
    def body(state: Any, row: Any) -> tuple[Any, Any]:
        return meshes.cond(row[0], work, lambda s, *_: (s, zeros(out_types)), state, *row[1:])

    return meshes.scan(body, state, (schedule.busy, own, slots))[1]


def per_path(schedule: Schedule, values: Array) -> Array:
    """Sum values of shape (steps, lanes, ...) over the slots of each path."""
    paths = schedule.finished.shape[0]
    chex.assert_equal_shape_prefix([values, schedule.path], 2)
    flat = values.reshape(schedule.path.size, *values.shape[2:])
    return jax.ops.segment_sum(flat, schedule.path.ravel(), paths, mode="drop")
