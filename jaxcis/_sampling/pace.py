"""How fast a model's coefficients change along a path, which says how long a leg may be."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg
from jaxcis._sampling import square_root, walls


def pace(model: Dynamics, t: Array, x: Array, duration: Array) -> Array:
    """A rate in the model's unit of time. It is smooth, and never far below 1 / `duration`."""
    return drift_pace(model, t, x, duration) + noise_pace(model, t, x)


def drift_pace(model: Dynamics, t: Array, x: Array, duration: Array) -> Array:
    """About the size of the eigenvalues of the drift's slope."""
    slope = duration * jax.jacfwd(model.drift, 1)(t, x)
    # Products of opposite entries do not depend on the units of the coordinates.
    return jnp.sqrt(jnp.sqrt(1 + jnp.sum((slope * slope.T) ** 2))) / duration


def noise_pace(model: Dynamics, t: Array, x: Array) -> Array:
    """The variance per unit of time of the logarithms of the noises' sizes."""
    cov = model.cov(t, x)
    slopes = jax.jacfwd(lambda x: jnp.log(linalg.diagonal(model.cov(t, x))) / 2)(x)
    return jnp.sum(slopes.T * linalg.product(cov, slopes.T))


def parts(model: Dynamics, t: Array, z: Array, duration: Array) -> tuple[Array, Array, Array]:
    """The duration times the pace of the drift, that of the noise, and that of the discount.

    With walls, the first is only the curvature of their coordinates' drift. The second is then the
    pace of all the rest, which the square-root kernel follows much further.
    """
    z, rest = walls.inside(model, t, z, duration), jnp.zeros_like(duration)
    if model.discount:
        slope = duration * jax.grad(model.discount, 1)(t, z)
        rest += jnp.sqrt(duration * jnp.sum(slope * linalg.times(model.cov(t, z), slope)))
    if not model.walls:
        return (
            duration * drift_pace(model, t, z, duration),
            duration * noise_pace(model, t, z),
            rest,
        )

    def per_distance(z: Array) -> tuple[Array, Array]:
        sizes = {i: math.prod(own) for i, own in walls.distances(model, z).items()}
        size = walls.replaced(jnp.ones_like(z), sizes)
        return size * square_root.plain_drift(model, t, z), size

    slopes, size = jax.jacfwd(per_distance, has_aux=True)(z)
    rates = jnp.abs(linalg.diagonal(slopes)) / size
    limits = walls.limits(model, t, z)
    noise = sum(own[0].noise for own in limits.values() if len(own) > 1)
    bend = sum(jnp.abs(each[0]) for each in square_root.curvatures(model, t, z, limits).values())
    return duration * bend, duration * (jnp.max(rates) + noise), rest


def clearance(model: Dynamics, t: Array, z: Array, duration: Array) -> tuple[Array, Array]:
    """For each wall, the distance over c × duration, and the Feller ratio."""
    found, limits = walls.distances(model, z), walls.limits(model, t, z)
    pairs = [pair for i in found for pair in zip(found[i], limits[i], strict=True)]
    room = [distance / (limit.noise * duration) for distance, limit in pairs]
    return jnp.stack(room), jnp.stack([limit.ratio for _, limit in pairs])
