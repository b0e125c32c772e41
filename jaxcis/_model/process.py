"""A user's diffusion, rewritten by Itô's formula in the coordinates that the samplers work in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.support import Interval
from jaxcis._numerics import linalg

Params = Any
Coefficient = Callable[[Any, Any, Params], Any]
Map = Callable[[Any, Params], Any]


class Dynamics(NamedTuple):
    """Drift b(t, z) and covariance γ(t, z) = σσᵀ at fixed parameters.

    γ has shape (d,) for independent noises, else (d, d); `linalg` takes either.
    """

    drift: Callable[[Array, Array], Array]
    cov: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Process:
    """All that compiled code needs of an SDE. Equal processes share their compilations.

    `x` is a state in the user's coordinates and `z` the same state in free coordinates.
    """

    drift: Coefficient
    diffusion: Coefficient
    support: Interval | tuple[Interval, ...]
    coordinates: tuple[Map, Map] | None = None

    def intervals(self, dim: int) -> tuple[Interval, ...]:
        if isinstance(self.support, Interval):
            return (self.support,) * dim
        if len(self.support) != dim:
            raise ValueError(
                f"support lists {len(self.support)} coordinates but the state has {dim}. "
                "Give one entry per coordinate, or a single one for all."
            )
        return self.support

    def contains(self, x: Array) -> Array:
        return jnp.all(self._each(Interval.contains, x))

    def to_free(self, x: Array, params: Params) -> Array:
        return self._to_own(x, params) if self.coordinates else self._each(Interval.to_free, x)

    def from_free(self, z: Array, params: Params) -> Array:
        if not self.coordinates:
            return self._each(Interval.from_free, z)
        x = self._from_own(z, params)
        # An inverse such as z² answers outside the range of its map too, with a wrong state.
        error = jnp.abs(self.to_free(x, params) - z)
        allowed = 1e-3 * jnp.abs(z) + 3 * float(jnp.finfo(z.dtype).eps) ** 0.5
        return jnp.where(error <= allowed, x, jnp.nan)

    def free_step(self, x: Array, y: Array, change: Array, params: Params) -> Array:
        """The move from `x` to `y` in free coordinates; `change` is y - x before rounding."""
        if self.coordinates:
            return self.to_free(y, params) - self.to_free(x, params)
        return self._each(Interval.step, x, y, change)

    def log_jacobian(self, x: Array, params: Params) -> Array:
        """log |dz/dx|, which turns a log-density of z into one of x."""
        if self.coordinates:
            jacobian = jax.jacfwd(self.to_free)(x, params)
            return linalg.logdet(_square(jacobian)) / 2
        return jnp.sum(jnp.log(self._slopes(self.to_free(x, params))[0]))

    def user_drift(self, t: Array, x: Array, params: Params) -> Array:
        return _as_state(_precisely(self.drift, t, x, params), x, "drift")

    def user_cov(self, t: Array, x: Array, params: Params) -> Array:
        return _square(self.user_noise(t, x, params))

    def user_noise(self, t: Array, x: Array, params: Params) -> Array:
        """σ as a vector (d,) of independent noises or a matrix (d, m)."""
        sigma = _as_array(_precisely(self.diffusion, t, x, params), x, "diffusion")
        dim = x.shape[0]
        if sigma.shape in ((), (dim,)):
            return jnp.broadcast_to(sigma, (dim,))
        if sigma.ndim != 2 or sigma.shape[0] != dim or not sigma.size:
            raise ValueError(
                f"diffusion must return a scalar, shape ({dim},) or shape ({dim}, m) for a state "
                f"of shape ({dim},); it returned shape {sigma.shape}."
            )
        return sigma

    def user_params(self, params: Params) -> Params:
        """The parameters as a user's function expects them. Only a `Rescaled` process differs."""
        return params

    def user_time(self, t: Array, params: Params) -> Array:
        """Likewise a time or a duration."""
        return t

    def own_time(self, t: Any, params: Params) -> Any:
        """The inverse of `user_time`."""
        return t

    def user_gaussian(self, mean: Array, cov: Array, params: Params) -> tuple[Array, Array]:
        """A Gaussian's mean and dense covariance, in the free coordinates that the user knows."""
        return mean, cov

    def dynamics(self, params: Params) -> Dynamics:
        """The coefficients of z."""
        ito = self._ito_general if self.coordinates else self._ito_by_coordinate
        return Dynamics(lambda t, z: ito(t, z, params)[0], lambda t, z: ito(t, z, params)[1])

    def _ito_by_coordinate(self, t: Array, z: Array, params: Params) -> tuple[Array, Array]:
        x = self.from_free(z, params)
        slope, bend = self._slopes(z)
        sigma = self.user_noise(t, x, params)
        cov = _square(slope * sigma if sigma.ndim == 1 else slope[:, None] * sigma)
        return slope * self.user_drift(t, x, params) + bend * linalg.diagonal(cov) / 2, cov

    def _ito_general(self, t: Array, z: Array, params: Params) -> tuple[Array, Array]:
        x = self.from_free(z, params)
        jacobian = jax.jacfwd(self.to_free)(x, params)
        hessian = jax.jacfwd(jax.jacfwd(self.to_free))(x, params)
        sigma = linalg.dense(self.user_noise(t, x, params))
        bend = jnp.sum(hessian * _square(sigma), axis=(1, 2))
        drift = linalg.times(jacobian, self.user_drift(t, x, params)) + bend / 2
        return drift, _square(linalg.product(jacobian, sigma))

    def _slopes(self, z: Array) -> tuple[Array, Array]:
        slope, bend = self._each(Interval.slope, z)
        return slope, bend

    def _to_own(self, x: Array, params: Params) -> Array:
        assert self.coordinates
        return _as_state(_precisely(self.coordinates[0], x, params), x, "coordinates[0]")

    def _from_own(self, z: Array, params: Params) -> Array:
        assert self.coordinates
        return _as_state(_precisely(self.coordinates[1], z, params), z, "coordinates[1]")

    def _each(self, fn: Callable[..., Any], *states: Array) -> Any:
        intervals = self.intervals(states[0].shape[0])
        if len(set(intervals)) == 1:
            return fn(intervals[0], *states)
        parts = [fn(interval, *(x[i] for x in states)) for i, interval in enumerate(intervals)]
        return jax.tree.map(lambda *each: jnp.stack(each), *parts)


def _precisely(fn: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function. By default a GPU keeps only three digits in a float32 product."""
    with jax.default_matmul_precision("highest"):
        return fn(*args)


def _square(sigma: Array) -> Array:
    return sigma * sigma if sigma.ndim == 1 else linalg.product(sigma, sigma.T)


def _as_array(value: Any, x: Array, name: str) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must return one array of numbers: {error}") from error
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must return real numbers; it returned {array.dtype}.")
    return array.astype(x.dtype)


def _as_state(value: Any, x: Array, name: str) -> Array:
    array = _as_array(value, x, name)
    if array.shape not in ((), x.shape):
        raise ValueError(
            f"{name} must return the shape of the state, {x.shape}; "
            f"it returned shape {array.shape}."
        )
    return jnp.broadcast_to(array, x.shape)
