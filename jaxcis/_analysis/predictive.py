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
from jaxcis._methods.midpoint import Midpoint, MidpointMethod
from jaxcis._model.process import Params, Process
from jaxcis._montecarlo.batching import in_batches, units_per_batch
from jaxcis._montecarlo.policy import Limits
from jaxcis._montecarlo.tally import Summary, tally
from jaxcis._numerics import random_numbers
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.tracing import shared
from jaxcis._sampling import skeleton
from jaxcis._sampling.transitions import FreeTransition, Transition, in_free_coordinates
from jaxcis._sampling.weights import Weights

# A block is what one start gets at a time: replicates of so many paths, and pilot replicates.
_REPLICATES, _SIZE, _PILOTS = 16, 32, 2
BLOCK = _REPLICATES * _SIZE


class Paths(NamedTuple):
    """Each field has shape (starts, replicates, paths), and `end` a last axis of coordinates."""

    end: Any
    weights: Weights


def summary(weights: Weights) -> Summary:
    return Densities.of(np.zeros(len(weights.factor)), tally(weights), _SIZE).summary


def limits(max_points: float, fewest_paths: int, most_paths: int, max_legs: int) -> Limits:
    """For the tuner. Residuals and quantiles are not unbiased means, so any run may be kept."""
    cost = Midpoint().rate + 1
    return Limits(max_points, cost, BLOCK, fewest_paths, most_paths, max_legs, keep_pilots=True)


def draw(
    process: Process,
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
        return _blocks(process, legs, params, own, axis, key, ids.astype(np.int32))

    found = in_batches(run, len(transitions.t) * blocks, units_per_batch(BLOCK * legs, None))
    return jax.tree.map(lambda x: x.reshape(len(transitions.t), -1, *x.shape[2:]), found)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _blocks(
    process: Process,
    legs: int,
    params: Params,
    transitions: Transition,
    axis: Array,
    key: Array,
    ids: Array,
) -> Paths:
    count, each = len(ids), _REPLICATES + _PILOTS
    common = shared(params)
    moves = lanewise(lambda transition: in_free_coordinates(process, params, transition)[0])(
        transitions
    )
    names = (jnp.repeat(ids, each), jnp.tile(jnp.arange(each), count))
    stream = random_numbers.streams(key, names, jnp.arange(_SIZE), _SIZE)
    stream = jax.tree.map(lambda x: x.reshape(-1, 1), stream)
    # Given a start shared by many paths, XLA hoists it through one leg so slowly that it complains.
    starts = jax.lax.optimization_barrier(
        jax.tree.map(lambda x: jnp.repeat(x, each * _SIZE, 0), moves)
    )
    drawn = (*skeleton.draw(process, common, starts, None, legs, stream), stream)
    drawn = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[2:]), drawn)
    pilot = jax.tree.map(lambda x: x[:, BLOCK:], drawn[0])
    path, log_density, stream = jax.tree.map(lambda x: x[:, :BLOCK], drawn)

    # Moving a draw by an amount that does not depend on it leaves its density as it was.
    ends = pilot.x[:, :, -1] + pilot.step[:, :, -1]
    shift = jax.vmap(functools.partial(_shift, process, params, axis))(ends, moves, transitions.y)
    shift = jnp.where(axis.any(), shift, 0)[:, None, None] / legs
    path = path._replace(x=path.x + shift * jnp.arange(legs)[:, None], step=path.step + shift)
    scheme = MidpointMethod(process, Midpoint()).scheme
    weights = skeleton.weigh(process, scheme, common, path, log_density, stream)
    paths = Paths(skeleton.end_states(process, params, path), weights)
    return jax.tree.map(lambda x: x.reshape(count, _REPLICATES, _SIZE, *x.shape[2:]), paths)


def _shift(
    process: Process, params: Params, axis: Array, ends: Array, move: FreeTransition, y: Array
) -> Any:
    """From the mean of `ends` to their regression on the chosen coordinate, at its value in `y`."""
    centre = ends.mean(0)
    if len(y) == 1:
        return move.x + move.step - centre

    def chosen(x: Array) -> Array:
        return axis @ dataclasses.replace(process, coordinates=None).to_free(x, params)

    seen = jax.vmap(lambda z: chosen(process.from_free(z, params)))(ends)
    centred = seen - seen.mean()
    return centred @ (ends - centre) / (centred @ centred) * (chosen(y) - seen.mean())
