"""Check, at the true parameters, the square-root boundaries that the kernel was compiled for."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Params, Process
from jaxcis._model.support import least_ratio
from jaxcis._sampling import walls

# How far below the spread of a move, in e-foldings, the coefficients are compared with their
# limits.
_DEPTHS = (6.0, 12.0)
# By the size of a float: the difference from a limit, or from a Feller ratio of 0, that is
# rounding.
_TOLERANCES = {4: 3e-3, 8: 1e-6}


class WallChecks(NamedTuple):
    handled: dict[tuple[int, int], Array]
    """By coordinate and side, whether the kernel is right for paths that touch the boundary."""
    wrong: Array
    """Whether any of them is no square-root boundary at all, or lets the process explode."""
    rounding: Array


def check_walls(
    process: Process, params: Params, t: Array, duration: Array, x: Array, end: Array | None
) -> WallChecks:
    """`x` is a state, kept off the walls by `away_from_walls`. `end` is a pinned end as given."""
    model, z = process.dynamics(params), process.to_free(x, params)
    tolerance, distances = _TOLERANCES[x.dtype.itemsize], walls.distances(model, z)
    own = [
        (wall, w) for i in model.walls for wall, w in zip(model.walls[i], distances[i], strict=True)
    ]
    handled, wrong = {}, jnp.asarray(False)
    rounding = jnp.asarray((16 * np.finfo(x.dtype).eps + 2e-12) * len(own), x.dtype)
    for boundary, (wall, distance) in zip(process.boundaries, own, strict=True):
        i, deepest = boundary.coordinate, jnp.asarray(wall.depth, x.dtype)
        interval = process.intervals(len(x))[i]
        ratio, noise = walls.limit_at(model, t, z, i, wall, deepest)
        spread = noise * duration
        reach = jnp.minimum(spread, 1) if np.isfinite(interval).all() else spread
        depths = [jnp.maximum(jnp.log(reach) - each, deepest) for each in _DEPTHS]
        far, near = (
            jnp.abs(each.ratio - ratio) / (1 + jnp.abs(ratio)) + jnp.abs(each.noise / noise - 1)
            for each in (walls.limit_at(model, t, z, i, wall, depth) for depth in depths)
        )
        # Smooth coefficients near their limits in proportion to the distance, and √w does not.
        smooth = near <= far * jnp.exp(0.75 * (depths[1] - depths[0])) + tolerance
        reflects = ratio >= least_ratio(boundary, interval)
        # The density inside is right without following what has been absorbed.
        doubt = jnp.abs(walls.limit_at(model, t, z, i, wall, deepest + 1.4).ratio - ratio)
        stops = jnp.abs(ratio) <= tolerance + doubt
        stops &= boundary.absorbing or (end is not None and boundary.power == 1)
        handled[i, boundary.side] = smooth & (stops if wall.absorbing else stops | reflects)
        wrong |= (near > 0.5) & (near > far / 2)
        wrong |= (
            ~stops if wall.absorbing else ~reflects & (not np.isfinite(interval.end(boundary.side)))
        )
        rounding += walls.reading_error(wall, ratio) * jnp.exp(-2 * distance / spread)
        if wall.rounded and end is not None and x.dtype == np.float32:
            # The density is a power of the distance, which has lost digits if the end was rounded.
            gap = jnp.abs(end[i] - interval.end(boundary.side))
            lost = (
                np.finfo(x.dtype).eps
                * interval.grain(boundary.side)
                / jnp.where(gap > 0, gap, np.inf)
            )
            rounding += lost * (1 + jnp.abs(ratio) * jnp.exp(-gap / spread))
    cov = model.cov(t, z)
    if cov.ndim == 2:
        wrong |= jnp.any(
            jnp.array([cov[i, j] != 0 for i in model.walls for j in model.walls if i != j], bool)
        )
    return WallChecks(handled, wrong, jnp.nan_to_num(rounding))


def most_doubtful_time(
    process: Process, params: Params, t: Array, duration: Array, x: Array, count: int
) -> Array:
    """The one of `count` times in the interval at which a boundary is least like its kernel's.

    A seasonal drift can revive an extinct population, or pull the process through zero.
    """
    model, z = process.dynamics(params), process.to_free(x, params)

    def doubt(t: Array) -> Array:
        found = []
        for i, own in model.walls.items():
            for wall in own:
                ratio = walls.limit_at(model, t, z, i, wall, jnp.asarray(wall.depth, x.dtype)).ratio
                # A wall that should absorb allows far less of a change than one that reflects.
                found.append(1e6 * jnp.abs(ratio) if wall.absorbing else 1 - ratio)
        return jnp.max(jnp.stack(found))

    times = t + duration * ((np.arange(count) + 0.382) / count).astype(x.dtype)
    return times[jnp.argmax(jax.vmap(doubt)(times))]


def away_from_walls(process: Process, params: Params, t: Array, duration: Array, x: Array) -> Array:
    """The state near `x` at which the kernel reads the coefficients, if the model allows one."""
    z = walls.inside(process.dynamics(params), t, process.free_state(x, params), duration)
    found = process.from_free(z, params)
    return jnp.where(process.contains(found), found, process.off_boundary(x))
