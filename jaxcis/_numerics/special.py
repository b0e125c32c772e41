"""Elementary functions that are precise and smooth where the obvious formula is not."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Numerator and denominator, highest power first, in algorithm AS 241 of Wichura (1988).
_CENTRE = np.array(
    [
        (
            2509.0809287301227,
            33430.57558358813,
            67265.7709270087,
            45921.95393154987,
            13731.69376550946,
            1971.5909503065513,
            133.14166789178438,
            3.3871328727963665,
        ),
        (
            5226.495278852854,
            28729.085735721943,
            39307.89580009271,
            21213.794301586597,
            5394.196021424751,
            687.1870074920579,
            42.31333070160091,
            1.0,
        ),
    ]
)
_TAIL = np.array(
    [
        (
            0.0007745450142783414,
            0.022723844989269184,
            0.2417807251774506,
            1.2704582524523684,
            3.6478483247632045,
            5.769497221460691,
            4.630337846156546,
            1.4234371107496835,
        ),
        (
            1.0507500716444169e-09,
            0.0005475938084995345,
            0.015198666563616457,
            0.14810397642748008,
            0.6897673349851,
            1.6763848301838038,
            2.053191626637759,
            1.0,
        ),
    ]
)


def normal_quantile(centred: Array) -> Array:
    """That of the probability ½ + `centred`, which must be at least 2e-11 from 0 and from 1.

    JAX's own is as precise, but calls the C library for each number and takes five times as long.
    """
    central = jnp.abs(centred) <= 0.425
    r = jnp.where(
        central, 0.180625 - centred * centred, jnp.sqrt(-jnp.log(0.5 - jnp.abs(centred))) - 1.6
    )

    def polynomial(row: int) -> Any:
        own = (
            functools.reduce(lambda total, c: total * r + c, table[row].tolist())
            for table in (_CENTRE, _TAIL)
        )
        return jnp.where(central, *own)

    factor = jnp.where(central, centred, jnp.sign(centred))
    return factor * polynomial(0) / polynomial(1)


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
