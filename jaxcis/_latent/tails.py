"""The chances that an observation's law gives to values below, at and above the observed one."""

from __future__ import annotations

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._latent.model import HiddenModel, is_discrete, log_prob
from jaxcis._latent.nodes import Nodes
from jaxcis._model.process import Params
from jaxcis._numerics import compiling

# Distances from the observation, as logarithms, at which a law with no `cdf` is integrated.
_STEP = 0.125
_DISTANCES = np.exp(np.arange(-14, 6, _STEP))
# Relative to the observation, the distance at which a value counts as just beside it.
_BESIDE = 1e-12
_WHOLE = np.unique(np.round(np.exp(np.arange(0, 18, _STEP / 2))))


@compiling.jit(2)
def tails(
    model: HiddenModel, whole: tuple[bool, ...], params: Params, node: Nodes, scale: Array, x: Array
) -> Array:
    """(3, ..., columns): below, at and above each cell, for the states `x`.

    They are NaN for a law that has no `cdf` and is no density either, such as a censored one.
    For each column, `whole` says that it holds only whole numbers, and `scale` is its spread.
    """

    def one(x: Array) -> Array:
        found = []
        for column, (law, k) in enumerate(
            zip(model.laws(params, node, x), model.exact, strict=True)
        ):
            y = node.y[column]
            if k is None:
                counts = whole[column] if (said := is_discrete(law)) is None else said
                found.append(_of_law(law, y, counts, scale[column]))
            else:
                found.append(jnp.stack([x[k] < y, x[k] == y, x[k] > y]).astype(x.dtype))
        return jnp.stack(found, -1)

    return jax.vmap(jax.vmap(one, out_axes=1), out_axes=1)(x)


def _of_law(law: Any, y: Array, counts: bool, scale: Array) -> Array:
    at = log_prob(law, y) if counts else jnp.full_like(y, -jnp.inf)
    beside = jnp.maximum(_BESIDE * jnp.abs(y), 1e-30 * scale)
    with contextlib.suppress(AttributeError, NotImplementedError):
        upto, before = (jnp.reshape(law.cdf(x), ()).astype(y.dtype) for x in (y, y - beside))
        # A step in the cdf is a value with a probability of its own, such as a detection limit.
        atom = jnp.exp(at) if counts else jnp.where(upto > before, upto - before, 0)
        return jnp.stack([jnp.maximum(upto - atom, 0), atom, 1 - upto])
    # Only the ratio of the two sides is used, which is right even where the steps miss a peak.
    distances = _WHOLE if counts else scale * _DISTANCES
    widths = np.gradient(_WHOLE) if counts else _STEP * distances

    def side(sign: int) -> Array:
        logs = jax.vmap(lambda value: log_prob(law, value))(y + sign * distances)
        return jax.nn.logsumexp(jnp.where(logs < jnp.inf, logs, -jnp.inf) + jnp.log(widths))

    found = jax.nn.softmax(jnp.stack([side(-1), at, side(1)]))
    return found if counts else jnp.where(_is_density(law, y, beside, scale), found, jnp.nan)


def _is_density(law: Any, y: Array, beside: Array, scale: Array) -> Array:
    """Not if its `log_prob` jumps at `y`, or if it is no lower far away."""
    steps = jnp.stack([-beside, beside, -1e6 * scale, 1e6 * scale])
    here, there = log_prob(law, y), jax.vmap(lambda step: log_prob(law, y + step))(steps)
    jumps = jnp.isfinite(there[:2]) & (jnp.abs(there[:2] - here) > 1e-3 * (1 + jnp.abs(here)))
    return ~(jnp.isfinite(here) & (jumps.any() | jnp.any(there[2:] >= here)))
