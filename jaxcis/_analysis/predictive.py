"""Weighted paths from many starts, with no discretisation error: for residuals and forecasts."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._estimators import walks
from jaxcis._estimators.bridges import Densities
from jaxcis._fitting.state import FitState
from jaxcis._methods.midpoint import Midpoint, MidpointMethod
from jaxcis._model.process import Params, Process
from jaxcis._montecarlo.batching import in_batches
from jaxcis._montecarlo.policy import Limits
from jaxcis._montecarlo.tally import Summary, tally
from jaxcis._numerics import compiling
from jaxcis._sampling.transitions import Transition
from jaxcis._sampling.weights import Weights

# A block is what one start gets at a time: replicates of so many paths, and pilot replicates.
_REPLICATES, SIZE, _PILOTS = 16, 32, 2
BLOCK = _REPLICATES * SIZE
# The blocks whose steering is found at one time.
_SHIFTED = 256


class Paths(NamedTuple):
    """Each field has shape (starts, replicates, paths), and `end` a last axis of coordinates.

    What a path leaves on an absorbing boundary is listed as a further path that ends there.
    """

    end: Any
    weights: Weights


def summary(weights: Weights) -> Summary:
    return Densities.of(np.zeros(len(weights.factor)), tally(weights), SIZE).summary


def method_for(state: FitState, params: Params, transitions: Transition) -> MidpointMethod:
    """The fit's method, as it suits paths with a free end over these intervals."""
    return state.likelihood.method.paced(params, transitions, True)[0]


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
    method, count = method.refined(legs, 1.0), len(transitions.t) * blocks
    starts = transitions.take(np.arange(count) // blocks)
    shift = np.zeros_like(starts.x)
    if towards >= 0:
        # The pilots are further replicates, which have no part in the result.
        pilots = _run(method, params, starts, shift, _PILOTS, key, count * _REPLICATES)
        ends, axis = pilots.end[:, :, :SIZE].reshape(count, _PILOTS * SIZE, -1), np.int32(towards)
        shift = in_batches(
            lambda ids, _: _shifts(method.process, params, axis, ends[ids], starts.y[ids]),
            count,
            _SHIFTED,
        )
    found = _run(method, params, starts, shift / legs, _REPLICATES, key, 0)
    return jax.tree.map(lambda x: x.reshape(len(transitions.t), -1, *x.shape[2:]), found)


def draw_from_each(
    method: MidpointMethod, params: Params, starts: Transition, legs: int, key: Array
) -> Paths:
    """As `draw` from one start that is itself random, of which each replicate gets a draw."""
    found = _run(method.refined(legs, 1.0), params, starts, 0 * starts.x, 1, key, 0)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), found)


def _run(
    method: MidpointMethod,
    params: Params,
    starts: Transition,
    shift: np.ndarray,
    replicates: int,
    key: Array,
    first: int,
) -> Paths:
    """So many replicates from each start, numbered from `first` on."""

    def run(ids: np.ndarray, real: int) -> Any:
        sizes, rows = np.where(np.arange(len(ids)) < real, SIZE, 0), ids // replicates
        address = np.stack([first + ids, 0 * ids, sizes], 1).astype(np.int32)
        own = (starts.t[rows], starts.duration[rows, None], starts.x[rows], shift[rows], address)
        ((state, row),) = walks.walk(method, None, params, key, walks.Units(*own), SIZE)
        return jax.tree.map(lambda x: x[:, row], jax.device_get(state[:2]))

    width = walks.units_per_call(method.settings.legs, SIZE, len(shift) * replicates * SIZE)
    end, (weights, atoms) = in_batches(run, len(shift) * replicates, width, staged=True)
    parts = [Paths(end, weights)]
    for k, wall in enumerate(method.process.absorbing):
        at = np.full_like(end, method.process.intervals(1)[0].end(wall.side))
        nothing = (np.zeros_like(atoms[..., k]), 0 * weights.points, np.ones_like(weights.finished))
        parts.append(Paths(at, Weights(nothing[0], atoms[..., k], *nothing[1:])))
    found = jax.tree.map(lambda *each: np.concatenate(each, 1), *parts)
    return jax.tree.map(lambda x: x.reshape(len(shift), replicates, *x.shape[1:]), found)


@compiling.jit(1)
def _shifts(process: Process, params: Params, towards: Array, ends: Array, y: Array) -> Array:
    axis = (jnp.arange(y.shape[1]) == towards).astype(y.dtype)
    shift = jax.vmap(functools.partial(_shift, process, params, axis))(ends, y)
    return jnp.where(process.on_boundary(y).any(1, keepdims=True), 0, shift)


def _shift(process: Process, params: Params, axis: Array, ends: Array, y: Array) -> Any:
    """From the middle of `ends` to their regression on the chosen coordinate, read at `y`."""
    # Near a wall the logarithms have so long a tail that their mean is no typical value.
    middle = functools.partial(jnp.median if process.boundaries else jnp.mean, axis=0)
    free = jax.vmap(lambda x: process.free_state(x, params))(ends)
    if len(y) == 1:
        return process.free_state(y, params) - middle(free)

    def chosen(x: Array) -> Array:
        return axis @ dataclasses.replace(process, coordinates=None).free_state(x, params)

    seen = jax.vmap(chosen)(ends)
    centred = seen - seen.mean()
    return centred @ (free - free.mean(0)) / (centred @ centred) * (chosen(y) - middle(seen))
