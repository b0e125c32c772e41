"""A process measured in its own natural units, so that float32 serves any unit of state or time.

The weights hold up to the fourth power of the noise and of a duration. With states near 1e-12, or
times in nanoseconds, those leave the range of float32. So time is counted in typical durations, a
real coordinate in typical moves, and a coordinate on a half-line in typical distances from its
bound. The units are powers of two, so the change itself rounds nothing.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Params, Process
from jaxcis._model.support import Interval
from jaxcis._numerics import compiling, linalg

# Typical sizes are geometric means over this many transitions.
_SAMPLE = 16


class Units(NamedTuple):
    time: Array
    state: Array
    """(d,) for the user's coordinates."""
    free: Array
    """(d,) for what the user's `coordinates` map those to, if the model has such a map."""


class ScaledParams(NamedTuple):
    """The parameters of a `Rescaled` process."""

    params: Params
    units: Units


@dataclass(frozen=True)
class Rescaled(Process):
    """Its states `x` are still the user's own. Times and free coordinates are in natural units."""

    @classmethod
    def of(cls, process: Process) -> Rescaled:
        return cls(*(getattr(process, field.name) for field in dataclasses.fields(process)))

    def to_free(self, x: Array, params: ScaledParams) -> Array:
        return self._standard.to_free(self._standardised(x, params), params)

    def from_free(self, z: Array, params: ScaledParams) -> Array:
        return self._restored(self._standard.from_free(z, params), params)

    def free_step(self, x: Array, y: Array, change: Array, params: ScaledParams) -> Array:
        x, y = self._standardised(x, params), self._standardised(y, params)
        return self._standard.free_step(x, y, change / params.units.state, params)

    def log_jacobian(self, x: Array, params: ScaledParams) -> Array:
        own = self._standard.log_jacobian(self._standardised(x, params), params)
        return own - jnp.sum(jnp.log(params.units.state))

    def free_coefficients(self, t: Array, z: Array, params: ScaledParams) -> tuple[Array, Array]:
        return self._standard.free_coefficients(t, z, params)

    _depths = (-16.0, -20.0, 2.0**-13)

    def state_unit(self, i: int, params: ScaledParams) -> Array:
        return params.units.state[i]

    def user_discount(self, t: Array, x: Array, params: ScaledParams) -> Array:
        unit = params.units.time
        return super().user_discount(t * unit, x, params.params) * unit

    def user_drift(self, t: Array, x: Array, params: ScaledParams) -> Array:
        unit = params.units.time
        return super().user_drift(t * unit, x, params.params) * unit

    def user_noise(self, t: Array, x: Array, params: ScaledParams) -> Array:
        unit = params.units.time
        return super().user_noise(t * unit, x, params.params) * jnp.sqrt(unit)

    def user_params(self, params: ScaledParams) -> Params:
        return params.params

    def user_time(self, t: Array, params: ScaledParams) -> Array:
        return t * params.units.time

    def own_time(self, t: Any, params: ScaledParams) -> Any:
        return t / params.units.time

    def user_gaussian(self, mean: Array, cov: Array, params: ScaledParams) -> tuple[Array, Array]:
        slope, shift = params.units.free, jnp.zeros_like(mean)
        if not self.coordinates:
            # A unit multiplies a real coordinate, and shifts a logarithm.
            low, high = np.isfinite(self.intervals(len(mean))).T
            slope = jnp.where(low | high, 1, params.units.state)
            shift = jnp.log(params.units.state) * (low.astype(mean.dtype) - high)
        return slope * mean + shift, slope[:, None] * cov * slope

    @property
    def _standard(self) -> Process:
        """The process of (x - bound) / unit, as an ordinary one."""

        def drift(t: Array, x: Array, params: ScaledParams) -> Array:
            return self.user_drift(t, self._restored(x, params), params) / params.units.state

        def diffusion(t: Array, x: Array, params: ScaledParams) -> Array:
            return (self.user_noise(t, self._restored(x, params), params).T / params.units.state).T

        def to(x: Array, params: ScaledParams) -> Array:
            return self._to_own(self._restored(x, params), params.params) / params.units.free

        def back(z: Array, params: ScaledParams) -> Array:
            return self._standardised(self._from_own(z * params.units.free, params.params), params)

        single = isinstance(self.support, Interval)
        support: Any = _at_zero(self.support) if single else tuple(map(_at_zero, self.support))  # type: ignore[arg-type]
        return Process(drift, diffusion, support, self.coordinates and (to, back), self.boundaries)

    def _standardised(self, x: Array, params: ScaledParams) -> Array:
        return (x - _origins(self, x)) / params.units.state

    def _restored(self, x: Array, params: ScaledParams) -> Array:
        # Told that the unit is positive, the scalar program can take it out of a square root.
        return _origins(self, x) + x * jnp.abs(params.units.state)


def typical(t: Any) -> np.ndarray:
    """The transitions from which units are taken: always as many, so that one program serves."""
    return np.linspace(0, len(t) - 1, _SAMPLE).round().astype(int)


@compiling.jit(1, brief=True)
def natural_units(process: Process, params: Params, t: Array, duration: Array, x: Array) -> Units:
    """The units that suit transitions from states `x` at times `t`. No estimate depends on them."""
    params, t, duration, x = jax.lax.stop_gradient((params, t, duration, x))
    low, high = np.isfinite(process.intervals(x.shape[1])).T

    def sizes(t: Array, duration: Array, x: Array) -> Units:
        moves = linalg.row_sizes(process.user_noise(t, x, params)) * jnp.sqrt(duration)
        moves = jnp.where(moves > 0, moves, jnp.abs(process.user_drift(t, x, params)) * duration)
        moves = jnp.where(moves > 0, moves, jnp.abs(x))
        state = jnp.where(low & high, 1, jnp.where(low | high, x - _origins(process, x), moves))
        free = jnp.ones_like(x)
        if process.coordinates:
            free = linalg.row_sizes(jax.jacfwd(process.to_free)(x, params) * moves)
        return Units(jnp.sqrt(duration), state, free)

    root_time, state, free = map(_typical, jax.vmap(sizes)(t, duration, x))
    return Units(root_time * root_time, state, free)


def _typical(sizes: Array) -> Array:
    """The power of two nearest to the geometric mean over the first axis, or 1 if there is none."""
    logs = jnp.log2(jnp.abs(sizes))
    known = jnp.isfinite(logs)
    mean = jnp.sum(jnp.where(known, logs, 0), 0) / jnp.maximum(known.sum(0), 1).astype(logs.dtype)
    exponent = jnp.clip(jnp.round(mean), -120, 120).astype(jnp.int32)
    return jax.lax.bitcast_convert_type((exponent + 127) << 23, jnp.float32)


def _origin(interval: Interval) -> float:
    bounds = [bound for bound in interval if math.isfinite(bound)]
    return bounds[0] if len(bounds) == 1 else 0.0


def _origins(process: Process, x: Array) -> np.ndarray:
    return np.array([_origin(each) for each in process.intervals(x.shape[-1])], x.dtype)


def _at_zero(interval: Interval) -> Interval:
    return Interval(interval.low - _origin(interval), interval.high - _origin(interval))
