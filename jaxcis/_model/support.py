"""Intervals, and smooth maps from the real line onto them.

Gaussian proposals reach every real number, so bounded states and bounded parameters are both
handled in free coordinates.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Interval(NamedTuple):
    """The open interval (low, high); either end may be infinite."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"({self.low:g}, {self.high:g})"

    @property
    def is_bounded(self) -> bool:
        """Whether either end is finite."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    def end(self, side: int) -> float:
        """The lower end for side -1, and the upper end for side 1."""
        return self.high if side > 0 else self.low

    def grain(self, side: int) -> float:
        """The power of two whose rounding error states near that end have; 0 if they have none."""
        size = abs(self.end(side))
        if math.isfinite(self.low) and math.isfinite(self.high) and side > 0:
            size = max(size, abs(self.low))
        return 2.0 ** math.floor(math.log2(size)) if 0 < size < math.inf else 0.0

    def contains(self, x: Any) -> Any:
        return (x > self.low) & (x < self.high)

    def to_free(self, x: Any, xp: Any = jnp) -> Any:
        """Map onto the real line, increasingly. `xp` is `numpy` for work on the host."""
        free = xp.log(x - self.low) if math.isfinite(self.low) else 0.0
        if math.isfinite(self.high):
            return free - xp.log(self.high - x)
        return free if math.isfinite(self.low) else x

    def from_free(self, z: Any, xp: Any = jnp) -> Any:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return self.low + (self.high - self.low) * _logistic(z, xp)
        if math.isfinite(self.low):
            return self.low + xp.exp(z)
        return self.high - xp.exp(-z) if math.isfinite(self.high) else z

    def step(self, x: Array, y: Array, change: Array) -> Array:
        """to_free(y) - to_free(x), as precise as `change` = y - x is even where y is close to x."""
        if not (math.isfinite(self.low) or math.isfinite(self.high)):
            return change
        # Measured from the end point nearer the bound, the ratio stays away from log1p's pole.
        rising = change >= 0
        size, bottom, top = (
            jnp.where(rising, *pair) for pair in ((change, -change), (x, y), (y, x))
        )
        gaps = [bottom - self.low] * math.isfinite(self.low)
        gaps += [self.high - top] * math.isfinite(self.high)
        total = sum(jnp.log1p(size / gap) for gap in gaps)
        return jnp.where(rising, total, -total)

    def slope(self, z: Array) -> tuple[Array, Array]:
        """dz/dx at `z`, and d²z/dx² divided by its square: the two factors of Itô's formula."""
        one = jnp.ones_like(z)
        if math.isfinite(self.low) and math.isfinite(self.high):
            return (2 + jnp.exp(z) + jnp.exp(-z)) / (self.high - self.low), jnp.tanh(z / 2)
        if math.isfinite(self.low):
            # The higher derivatives of 1 / exp(z) would pass through powers that overflow.
            return jnp.exp(-z), -one
        return (jnp.exp(z), one) if math.isfinite(self.high) else (one, 0 * one)


class Boundary(NamedTuple):
    """An end of a coordinate's range near which the model is a square-root process.

    jaxcis finds these by itself. A call with a tolerance lists them as the `kernel` of its `method`
    where they depend on the values of the parameters, and so could not be found under `jit`.

    Attributes:
        coordinate: The index of the coordinate.
        side: -1 for the lower end of its support, and 1 for the upper end.
        power: The power of the distance to that end which moves as a square-root process does.
        absorbing: Whether the drift vanishes there, so that the process stays once it arrives.
    """

    coordinate: int
    side: int
    power: float = 1.0
    absorbing: bool = False


def least_ratio(boundary: Boundary, interval: Interval) -> float:
    """The Feller ratio from which the drift points inwards, or an infinite end is out of reach."""
    finite = math.isfinite(interval.end(boundary.side))
    return max(0, 1 - 1 / boundary.power) + 1e-3 if finite else 1.0


REAL = Interval(-math.inf, math.inf)
POSITIVE = Interval(0.0, math.inf)


def _logistic(z: Any, xp: Any) -> Any:
    return jax.nn.sigmoid(z) if xp is jnp else np.exp(-np.logaddexp(0.0, -z))


def _is_bound(value: Any) -> bool:
    return value is None or (not isinstance(value, str | list | tuple) and np.ndim(value) == 0)


def is_interval(spec: Any) -> bool:
    """Whether `spec` states one interval, as opposed to a collection of them."""
    pair = isinstance(spec, list | tuple) and len(spec) == 2 and all(map(_is_bound, spec))
    return pair or isinstance(spec, str)


def parse_interval(spec: Any, what: str) -> Interval:
    """Read "real", "positive" or a pair (low, high), in which None is an open end."""
    named = {"real": REAL, "positive": POSITIVE}
    if isinstance(spec, str) and spec in named:
        return named[spec]
    if is_interval(spec) and not isinstance(spec, str):
        low = -math.inf if spec[0] is None else float(spec[0])
        high = math.inf if spec[1] is None else float(spec[1])
        if low < high:
            return Interval(low, high)
    raise ValueError(
        f'{what} must be "real", "positive" or a pair (low, high) with low < high; got {spec!r}.'
    )


def parse_support(spec: Any) -> Interval | tuple[Interval, ...]:
    """Read one interval for every coordinate, or a list with one for each."""
    if isinstance(spec, list | tuple) and spec and not is_interval(spec):
        return tuple(parse_interval(each, f"support[{i}]") for i, each in enumerate(spec))
    return parse_interval(spec, "support")
