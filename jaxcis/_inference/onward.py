"""Weighted paths from many starts, with no discretisation error: for residuals and forecasts."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import noise, skeleton
from jaxcis._core.bridge import Move
from jaxcis._core.lanes import lanewise
from jaxcis._estimators.chunks import chunk_size
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.methods import Midpoint
from jaxcis._estimators.tally import Summary, Tally, standard_error, summarise
from jaxcis._estimators.transitions import Span, to_move
from jaxcis._model.process import Params, Process
from jaxcis._model.support import Interval

# A block is what one start gets at a time: replicates of so many paths, and pilot replicates.
_REPLICATES, _SIZE, _PILOTS = 16, 32, 2
BLOCK = _REPLICATES * _SIZE


class Paths(NamedTuple):
    """Each field has shape (starts, replicates, paths), and `end` a last axis of coordinates."""

    end: Any
    log_scale: Any
    factor: Any
    finished: Any

    def summary(self, weight: np.ndarray) -> Summary:
        size, lost = np.abs(weight), np.sum(~self.finished, -1)
        sums = (weight.sum(-1), size.sum(-1), np.sum(size**2, -1), size.max(-1))
        found = summarise(Tally(*sums, np.sum(~np.isfinite(size), -1), lost, 0 * lost), _SIZE)
        flags = found.diagnostics.flags | flag_if(found.mean <= 0, Flag.NONPOSITIVE)
        return found._replace(diagnostics=found.diagnostics._replace(flags=flags))


def error_of(variance: np.ndarray, replicates: int) -> np.ndarray:
    return standard_error(variance, replicates - 1)


def draw(
    process: Process,
    params: Params,
    spans: Span,
    legs: int,
    blocks: int,
    key: Array,
    towards: int = -1,
) -> Paths:
    """`blocks` blocks of paths from each `spans.x`: the mean of weight × f(end) is E f(X).

    With `towards`, paths are steered so that this coordinate ends about `spans.y`. The weights
    make up for it, so the tail beyond `spans.y` is resolved however small it is.
    """
    count, width = len(spans.t) * blocks, max(1, chunk_size(None) // (BLOCK * legs))
    axis, parts = (np.arange(spans.x.shape[1]) == towards).astype(float), []
    for first in range(0, count, width):
        ids = np.minimum(first + np.arange(width, dtype=np.int32), count - 1)
        own = Span(*(each[ids // blocks] for each in spans))
        parts.append(jax.device_get(_blocks(process, legs, params, own, axis, key, ids)))
    return jax.tree.map(
        lambda *x: np.concatenate(x)[:count].reshape(len(spans.t), -1, *x[0].shape[2:]), *parts
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _blocks(
    process: Process, legs: int, params: Params, spans: Span, axis: Array, key: Array, ids: Array
) -> Paths:
    count, each = len(ids), _REPLICATES + _PILOTS
    shared = jax.tree.map(lambda x: jnp.asarray(x)[None], params)
    moves = lanewise(lambda span: to_move(process, params, span)[0])(spans)
    names = (jnp.repeat(ids, each), jnp.tile(jnp.arange(each), count))
    stream = noise.streams(key, names, jnp.arange(_SIZE), _SIZE)
    stream = jax.tree.map(lambda x: x.reshape(-1, 1), stream)
    # Given a start shared by many paths, XLA hoists it through one leg so slowly that it complains.
    starts = jax.lax.optimization_barrier(
        jax.tree.map(lambda x: jnp.repeat(x, each * _SIZE, 0), moves)
    )
    drawn = (*skeleton.draw_skeleton(process, shared, starts, None, legs, stream), stream)
    drawn = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[2:]), drawn)
    pilot = jax.tree.map(lambda x: x[:, BLOCK:], drawn[0])
    path, log_density, stream = jax.tree.map(lambda x: x[:, :BLOCK], drawn)

    # Moving a draw by an amount that does not depend on it leaves its density as it was.
    ends = pilot.x[:, :, -1] + pilot.step[:, :, -1]
    shift = jax.vmap(functools.partial(_shift, process, params, axis))(ends, moves, spans.y)
    shift = jnp.where(axis.any(), shift, 0)[:, None, None] / legs
    path = path._replace(x=path.x + shift * jnp.arange(legs)[:, None], step=path.step + shift)
    found = skeleton.weigh_skeleton(
        process, Midpoint()._scheme(), shared, path, log_density, stream
    )
    end = lanewise(lambda z: process.from_free(z, params), ndim=2)(
        path.x[:, :, -1] + path.step[:, :, -1]
    )
    paths = Paths(end, found.log_scale, found.factor, found.finished)
    return jax.tree.map(lambda x: x.reshape(count, _REPLICATES, _SIZE, *x.shape[2:]), paths)


def _shift(process: Process, params: Params, axis: Array, ends: Array, move: Move, y: Array) -> Any:
    """From the mean of `ends` to their regression on the chosen coordinate, at its value in `y`."""
    centre = ends.mean(0)
    if len(y) == 1:
        return move.x + move.step - centre

    def chosen(x: Array) -> Array:
        return axis @ process._each(Interval.to_free, x)

    seen = jax.vmap(lambda z: chosen(process.from_free(z, params)))(ends)
    spread = seen - seen.mean()
    return spread @ (ends - centre) / (spread @ spread) * (chosen(y) - seen.mean())
