"""The importance weights of paths, as every method hands them on.

A weight of CIS can be negative, and a product over many legs can leave the range of a float. So it
is kept as a signed factor of moderate size times the exponential of a log-scale.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcis._numerics.tracing import namespace

# exp of this is zero in every float type, with room for any kernel that may multiply it later.
LOG_UNDERFLOW = -5000.0


class Weights(NamedTuple):
    """For each path the weight `factor × exp(log_scale)`, and what the path cost."""

    log_scale: Any
    factor: Any
    points: Any
    """Simulated points: the path's events, and one more for each leg."""
    finished: Any
    """False for a path that ran out of its budget of events."""

    @classmethod
    def ones(cls, shape: tuple[int, ...], dtype: Any, points: int = 0) -> Weights:
        one = jnp.ones(shape, dtype)
        return cls(0 * one, one, jnp.full(shape, points, jnp.int32), jnp.ones(shape, bool))

    def value(self, log_unit: Any = 0.0) -> Any:
        """The weights, as multiples of exp(log_unit)."""
        return self.factor * namespace(self.factor).exp(self.log_scale - log_unit)


def underflowed(log_weight: Array, typical: Array | float = 0.0) -> Array:
    """Whether a weight is zero for good, beside one whose logarithm is `typical`.

    Such a path may have strayed to where the model overflows. It must be stopped there, or zero
    times infinity would make its weight NaN.
    """
    return log_weight < jnp.minimum(typical, 0) + LOG_UNDERFLOW
