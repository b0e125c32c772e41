"""Elementary functions that are precise and smooth where the obvious formula is not."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array


def softplus(x: Array) -> Array:
    """log(1 + eˣ) to absolute precision, in operations that a scalar program can differentiate."""
    rising = x > 0
    return jnp.where(rising, x, 0) + jnp.log(1 + jnp.exp(jnp.where(rising, -x, x)))


def exprel(x: Array) -> Array:
    """(eˣ - 1) / x, which is 1 at zero."""
    # Below this size the derivatives of the quotient would be lost in rounding.
    small = jnp.abs(x) < (1e-4 if x.dtype == np.float64 else 3e-2)
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(safe) / safe)


def saturated(x: Array, limit: float) -> Array:
    """`x` while it is small beside `limit`, and never beyond ±`limit`."""
    return x / jnp.sqrt(1 + (x / limit) ** 2)
