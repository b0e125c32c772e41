"""A simulated step close to a square-root boundary, where no Taylor scheme holds.

The distance from each wall takes an exact step of the kernel's stand-in, a Poisson mixture of gamma
laws. So a wall reflects or absorbs just as it should, and only the change of the coefficients
within the step is missed. The other coordinates take a Gaussian step given that one.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics, deepest
from jaxcis._numerics import linalg
from jaxcis._sampling import pace, square_root, walls

# A state is near a wall within this many times c × the step. From further away it cannot get there.
_NEAR = 8.0


def step_length(model: Dynamics, t: Array, z: Array, duration: Array, substeps: Array) -> Array:
    """That of a step near a wall, or zero if `z` is not near any."""
    length = duration / (substeps * jnp.maximum(sum(pace.parts(model, t, z, duration)[1:]), 1))
    return jnp.where(jnp.min(pace.clearance(model, t, z, length)[0]) < _NEAR, length, 0)


def step(model: Dynamics, t: Array, z: Array, gap: Array, key: Array) -> Array:
    """The next state. It is infinite once absorbed, and NaN if it has left the support."""
    absorbed, logs = jnp.isinf(z), {}
    start = jnp.where(absorbed, 0, z)
    before, keys = walls.distances(model, start), iter(jax.random.split(key, 4 * len(z) + 1))
    for i, sides in square_root.sides(model, t, start, 0 * start, gap).items():
        own = []
        for side, wall, distance in zip(sides, model.walls[i], before[i], strict=True):
            scale = side.scale(gap)
            count = _poisson(next(keys), distance * jnp.exp(side.growth(gap)) / scale)
            shape = side.ratio + count
            drawn = jnp.log(scale) + jax.random.loggamma(
                next(keys), jnp.where(shape > 0, shape, 1), dtype=z.dtype
            )
            # So deep a state is on the wall for all purposes, and only absorption makes it stay.
            drawn = jnp.maximum(drawn, -deepest(z.dtype))
            own.append(jnp.where(shape > 0, drawn, -jnp.inf if wall.absorbing else jnp.nan))
        logs[i] = walls.coordinate(own)
    end = walls.replaced(start, logs)
    if rest := walls.others(model, len(z)):
        given = square_root.walled_move(model, t, start, end - start, gap)[1]
        assert given
        place = (t + gap / 2, walls.picked(start, rest))
        normal = jax.random.normal(next(keys), (len(rest),), z.dtype)
        move = gap * given.model.drift(*place) + given.offset(*place)
        move += linalg.times(linalg.cholesky(gap * given.model.cov(*place)), normal)
        end = walls.replaced(end, dict(zip(rest, place[1] + move, strict=True)))
    return jnp.where(absorbed, z, end)


def _poisson(key: Array, mean: Array) -> Array:
    """JAX draws in float32, which is too coarse for a large mean. There a normal law is as good."""
    large = mean > 1e4
    normal = jax.random.normal(key, dtype=mean.dtype)
    count = jax.random.poisson(key, jnp.where(large, 1, mean)).astype(mean.dtype)
    return jnp.where(large, mean + jnp.sqrt(mean) * normal + (normal * normal - 1) / 6, count)
