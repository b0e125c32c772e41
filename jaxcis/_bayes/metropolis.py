"""Pseudo-marginal random-walk Metropolis: BlackJAX's kernel, tuned from the host.

An estimate stays with its position until a proposal is accepted. Drawing it again would bias the
chain, so it is part of the state that BlackJAX moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._numerics import linalg

_BLOCK = 100


class ChainState(NamedTuple):
    position: Any
    log_density: Any
    """Of the prior times the absolute likelihood estimate."""
    sign: Any


class Chain(NamedTuple):
    position: Any
    sign: Any
    accepted: Any
    lost: Any
    """Whether the proposal had no usable value."""


def advance(
    estimate: Callable[[Array, Array], ChainState], key: Array, point: ChainState, factor: Array
) -> tuple[ChainState, Chain]:
    """A block of steps, with proposals of covariance `factor @ factor.T`."""
    from blackjax.mcmc import random_walk

    def step(state: Any, key: Array) -> Any:
        move, paths, accept = jax.random.split(key, 3)
        shift = linalg.times(factor, jax.random.normal(move, factor.shape[:1], factor.dtype))
        new = estimate(paths, state.position.position + shift)
        lost = ~(new.log_density < jnp.inf)
        new = new._replace(log_density=jnp.where(lost, -jnp.inf, new.log_density))
        state, info = random_walk.build_rmh()(accept, state, _log_density, lambda *_: new)
        return state, Chain(state.position.position, state.position.sign, info.is_accepted, lost)

    first = random_walk.init(point, _log_density)
    state, chain = jax.lax.scan(step, first, jax.random.split(key, _BLOCK))
    return state.position, chain


def _log_density(point: ChainState) -> Array:
    return point.log_density


def run(
    advance: Callable[..., tuple[ChainState, Chain]],
    key: Array,
    start: np.ndarray,
    scale: np.ndarray,
    num_draws: int,
    num_chains: int,
    num_warmup: int,
) -> Chain:
    """The draws after the warm-up, with leading axes (chains, draws)."""
    dtype, warmup = start.dtype, math.ceil(num_warmup / _BLOCK)
    # With no density yet, each chain takes its first usable proposal.
    points = [ChainState(start, dtype.type(-np.inf), dtype.type(1))] * num_chains
    factor, blocks = np.diag(0.03 * scale), []
    for block in range(warmup + math.ceil(num_draws / _BLOCK)):
        keys = jax.random.split(jax.random.fold_in(key, block), num_chains)
        # In turn, since under `vmap` the estimator could not skip its idle steps.
        out = [advance(k, p, factor.astype(dtype)) for k, p in zip(keys, points, strict=True)]
        points, chains = zip(*jax.device_get(out), strict=True)  # type: ignore[assignment]
        blocks.append(jax.tree.map(lambda *each: np.stack(each), *chains))
        if block < warmup:
            factor = _tuned(factor, _joined(blocks[len(blocks) // 2 :]))
        if block == warmup - 1 and not all(np.isfinite(each.log_density) for each in points):
            raise ValueError(
                "No proposal near init had a finite prior and likelihood estimate. Pass another "
                "init, or method=Midpoint(legs=...)."
            )
    return jax.tree.map(lambda x: x[:, :num_draws], _joined(blocks[warmup:]))


def _joined(blocks: list[Chain]) -> Chain:
    return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *blocks)


def _tuned(factor: np.ndarray, recent: Chain) -> np.ndarray:
    """Haario's rule. It aims at no acceptance rate, which noise might put out of reach."""
    dim = len(factor)
    if recent.accepted.sum() < 10 * dim:
        return factor / 3 if recent.accepted[:, -_BLOCK:].mean() < 0.1 else factor
    position = recent.position.astype(float)
    centred = (position - position.mean(1, keepdims=True)).reshape(-1, dim)
    covariance = 2.38**2 / dim * centred.T @ centred / len(centred)
    return np.linalg.cholesky(covariance + 1e-3 * factor @ factor.T)
