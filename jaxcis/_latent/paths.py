"""Draws of the whole hidden path, by backward sampling through the points of a sweep."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._latent.filtering import picked
from jaxcis._latent.model import HiddenModel
from jaxcis._latent.nodes import Nodes
from jaxcis._latent.setting import Setting
from jaxcis._latent.sweep import estimates
from jaxcis._model.process import Params
from jaxcis._montecarlo.batching import in_batches
from jaxcis._numerics import hardware
from jaxcis._numerics.stages import staged


def draw(
    setting: Setting,
    params: Params,
    states: np.ndarray,
    forward: tuple[np.ndarray, np.ndarray],
    count: int,
    key: Array,
) -> tuple[np.ndarray, float]:
    """(count, nodes, d) draws, and the mean share of negative weight among their choices.

    `states` and `forward` are those of `Sweep`, with a first axis of replicates. Each point is
    chosen in proportion to its weight times a bridge's estimate of the density of the next state.
    """
    nodes, size = setting.nodes, states.shape[2]
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    width = max(1, hardware.batch_size() // size)
    model, source = setting.batched(params, width * size), np.arange(count) % len(states)
    paths, negative = np.empty((count, *states.shape[1::2])), []
    for i in reversed(range(len(nodes.t))):
        logs, signs, options = (each[source, i] for each in (*forward, states))
        if i + 1 < len(nodes.t) and not nodes.first[i + 1]:

            def run(ids: np.ndarray, _: int, i: int = i, options: np.ndarray = options) -> Any:
                address = (np.full(len(ids), i, np.int32), ids.astype(np.int32))
                return _densities(
                    model, params, nodes.take(i + 1), options[ids], paths[ids, i + 1], key, address
                )

            log_scale, factor = in_batches(run, count, width, staged=True)
            logs, signs = logs + log_scale, signs * factor
        weight = signs * np.exp(logs - logs.max(1, keepdims=True))
        weight = weight / np.abs(weight).sum(1, keepdims=True)
        negative.append((1 - weight.sum(1).mean()) / 2)
        chosen = picked(weight / weight.sum(1, keepdims=True), rng.random((count, 1)))[:, 0]
        paths[:, i] = options[np.arange(count), chosen]
    return paths, float(np.mean(negative))


@staged(1)
def _densities(
    model: HiddenModel,
    params: Params,
    node: Nodes,
    starts: Array,
    end: Array,
    key: Array,
    address: Any,
) -> tuple[Array, Array]:
    count, size = starts.shape[:2]
    nodes = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), node)
    stream = model.method.stream(key, address, jnp.arange(size), size)
    found = estimates(
        model, params, nodes, starts, jnp.broadcast_to(end[:, None], starts.shape), stream
    )
    return found.log_scale, jnp.where(found.finished, found.factor, jnp.nan)
