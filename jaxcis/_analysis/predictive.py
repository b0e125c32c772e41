"""Weighted paths from many starts, with no discretisation error: for residuals and forecasts."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._estimators.bridges import Densities
from jaxcis._fitting.state import FitState
from jaxcis._methods.midpoint import Midpoint, MidpointMethod
from jaxcis._model.process import Params, Process
from jaxcis._montecarlo.batching import in_batches, units_per_batch
from jaxcis._montecarlo.policy import Limits
from jaxcis._montecarlo.tally import Summary, tally
from jaxcis._numerics import random_numbers
from jaxcis._sampling import chain, skeleton
from jaxcis._sampling.bridge import Scheme
from jaxcis._sampling.transitions import Transition
from jaxcis._sampling.weights import Weights

# A block is what one start gets at a time: replicates of so many paths, and pilot replicates.
_REPLICATES, SIZE, _PILOTS = 16, 32, 2
BLOCK = _REPLICATES * SIZE


class Paths(NamedTuple):
    """Each field has shape (starts, replicates, paths), and `end` a last axis of coordinates.

    What a path leaves on an absorbing boundary is listed as a further path that ends there.
    """

    end: Any
    weights: Weights


def summary(weights: Weights) -> Summary:
    return Densities.of(np.zeros(len(weights.factor)), tally(weights), SIZE).summary


def method_for(state: FitState, transitions: Transition) -> MidpointMethod:
    """The fit's method, as it suits paths with a free end over these intervals."""
    return state.likelihood.method.paced(state.params, transitions, True)[0]


def limits(max_points: float, fewest_paths: int, most_paths: int, max_legs: int) -> Limits:
    """For the tuner. Residuals and quantiles are not unbiased means, so any run may be kept."""
    cost = Midpoint().rate + 1
    return Limits(max_points, cost, BLOCK, fewest_paths, most_paths, max_legs, keep_pilots=True)


def draw(
    method: MidpointMethod,
    params: Params,
    transitions: Transition,
    legs: int,
    blocks: int,
    key: Array,
    towards: int = -1,
) -> Paths:
    """`blocks` blocks of paths from each `transitions.x`: the mean of weight × f(end) is E f(X).

    With `towards`, paths are steered so that this coordinate ends about `transitions.y`. The
    weights make up for it, so the tail beyond that is resolved however small it is.
    """
    axis = (np.arange(transitions.x.shape[1]) == towards).astype(float)

    def run(ids: np.ndarray, _: int) -> Paths:
        own = transitions.take(ids // blocks)
        return _blocks(
            method.process, method.scheme, legs, params, own, axis, key, ids.astype(np.int32)
        )

    found = in_batches(run, len(transitions.t) * blocks, units_per_batch(BLOCK * legs, None))
    return jax.tree.map(lambda x: x.reshape(len(transitions.t), -1, *x.shape[2:]), found)


@functools.partial(jax.jit, static_argnums=range(3))
def _blocks(
    process: Process,
    scheme: Scheme,
    legs: int,
    params: Params,
    transitions: Transition,
    axis: Array,
    key: Array,
    ids: Array,
) -> Paths:
    count, each = len(ids), _REPLICATES + _PILOTS
    names = (jnp.repeat(ids, each), jnp.tile(jnp.arange(each), count))
    stream = random_numbers.streams(key, names, jnp.arange(SIZE), SIZE)
    stream = jax.tree.map(lambda x: x.reshape(count, -1), stream)
    z, absorbed = chain.first_states(process, params, transitions.x[:, None])
    # Given a start shared by many paths, XLA hoists it through one leg so slowly that it complains.
    z = jax.lax.optimization_barrier(jnp.repeat(z, each * SIZE, 1))
    place = (transitions.t, transitions.duration[:, None], z)
    drawn = skeleton.draw_free(process, scheme, params, *place, legs, stream)
    pilot = (drawn.legs.x + drawn.legs.step)[:, -1, BLOCK:]
    drawn = jax.tree.map(lambda x: x[:, :, :BLOCK], drawn)
    stream = jax.tree.map(lambda x: x[:, :BLOCK], stream)

    # Moving a draw by an amount that does not depend on it leaves its density as it was.
    shift = jax.vmap(functools.partial(_shift, process, params, axis))(pilot, transitions.y)
    steered = axis.any() & ~process.on_boundary(transitions.y).any(1, keepdims=True)
    shift = jnp.where(steered, shift, 0)[:, None, None] / legs
    x, step = drawn.legs.x + shift * jnp.arange(legs)[:, None, None], drawn.legs.step + shift
    drawn = drawn._replace(legs=drawn.legs._replace(x=x, step=step))
    found = chain.weigh_free(process, scheme, params, drawn, legs, stream, absorbed)
    ends = Paths(chain.end_states(process, params, drawn, legs), found.weights)
    parts = [ends]
    for k, wall in enumerate(chain.wall_states(process, z.dtype) if process.absorbing else ()):
        weights = Weights.ones(found.atoms.shape[:-1], z.dtype)._replace(factor=found.atoms[..., k])
        parts.append(Paths(jnp.broadcast_to(wall, ends.end.shape), weights))

    def by_replicate(*each: Array) -> Array:
        return jnp.concatenate([x.reshape(count, _REPLICATES, SIZE, *x.shape[3:]) for x in each], 2)

    return jax.tree.map(by_replicate, *parts)


def _shift(process: Process, params: Params, axis: Array, ends: Array, y: Array) -> Any:
    """From the middle of `ends` to their regression on the chosen coordinate, read at `y`."""
    # Near a wall the logarithms have so long a tail that their mean is no typical value.
    middle = functools.partial(jnp.median if process.boundaries else jnp.mean, axis=0)
    if len(y) == 1:
        return process.free_state(y, params) - middle(ends)

    def chosen(x: Array) -> Array:
        return axis @ dataclasses.replace(process, coordinates=None).free_state(x, params)

    seen = jax.vmap(lambda z: chosen(process.from_free(z, params)))(ends)
    centred = seen - seen.mean()
    return centred @ (ends - ends.mean(0)) / (centred @ centred) * (chosen(y) - middle(seen))
