"""The chances that an observation's law gives to values below, at and above the observed one."""

from __future__ import annotations

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._latent.model import HiddenModel, log_prob
from jaxcis._latent.nodes import Nodes
from jaxcis._model.process import Params
from jaxcis._numerics import compiling

# Distances from the observation, as logarithms, at which a law with no `cdf` is integrated.
_STEP = 0.125
_DISTANCES = np.exp(np.arange(-14, 6, _STEP))
_WHOLE = np.unique(np.round(np.exp(np.arange(0, 18, _STEP / 2))))


@compiling.jit(2)
def tails(
    model: HiddenModel, whole: tuple[bool, ...], params: Params, node: Nodes, scale: Array, x: Array
) -> Array:
    """(3, ..., columns): below, at and above each cell, for the states `x`.

    For each column, `whole` says that it holds only whole numbers, and `scale` is its spread.
    """

    def one(x: Array) -> Array:
        found = []
        for column, (law, k) in enumerate(
            zip(model.laws(params, node, x), model.exact, strict=True)
        ):
            y = node.y[column]
            if k is None:
                found.append(_of_law(law, y, _counts(law, whole[column]), scale[column]))
            else:
                found.append(jnp.stack([x[k] < y, x[k] == y, x[k] > y]).astype(x.dtype))
        return jnp.stack(found, -1)

    return jax.vmap(jax.vmap(one, out_axes=1), out_axes=1)(x)


def _counts(law: Any, whole: bool) -> bool:
    """NumPyro says so by the support, and distrax by the type. Otherwise the data must tell."""
    said = getattr(getattr(law, "support", law), "is_discrete", None)
    if said is None and hasattr(law, "dtype"):
        said = not jnp.issubdtype(law.dtype, jnp.floating)
    return whole if said is None else bool(said)


def _of_law(law: Any, y: Array, counts: bool, scale: Array) -> Array:
    at = log_prob(law, y) if counts else jnp.full_like(y, -jnp.inf)
    with contextlib.suppress(AttributeError, NotImplementedError):
        upto = jnp.reshape(law.cdf(y), ()).astype(y.dtype)
        return jnp.stack([jnp.maximum(upto - jnp.exp(at), 0), jnp.exp(at), 1 - upto])
    # Only the ratio of the two sides is used, which is right even where the steps miss a peak.
    distances = _WHOLE if counts else scale * _DISTANCES
    widths = np.gradient(_WHOLE) if counts else _STEP * distances

    def side(sign: int) -> Array:
        logs = jax.vmap(lambda value: log_prob(law, value))(y + sign * distances)
        return jax.nn.logsumexp(jnp.where(logs < jnp.inf, logs, -jnp.inf) + jnp.log(widths))

    return jax.nn.softmax(jnp.stack([side(-1), at, side(1)]))
