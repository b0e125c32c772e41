"""The neighbourhood of square-root boundaries: distances to them, and the model's limits there.

A coordinate with one wall is the logarithm of its distance w from it. With two walls it is the
logit, and the two distances add up to one. A path may come closer to a wall than any float can tell
in the user's coordinates, and in these the coefficients grow like 1 / w. So they are never read
where the path is, but a *margin* further in, which is small beside the spread of a move.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.process import Dynamics, Wall
from jaxcis._numerics import linalg
from jaxcis._numerics.special import softplus

Distances = dict[int, list[Array]]
"""For each coordinate with walls, an entry for each wall."""

# The residual is smooth up to a wall, but is a difference of terms of size 1 / w. It is read no
# nearer than this share of a move's spread, where rounding and the shift are about equally large.
_NEAREST = {np.dtype(np.float64): 1e-7, np.dtype(np.float32): 1e-2}
# Near a bound other than zero the states themselves are rounded, so it is read further away still.
_NEAREST_ROUNDED = {np.dtype(np.float64): 1e-5, np.dtype(np.float32): 1e-1}


class Limit(NamedTuple):
    ratio: Array
    """Feller's ratio α."""
    noise: Array
    """c, the variance of the noise per unit of distance."""


def log_distances(walls: Sequence[Wall], z: Array) -> list[Array]:
    return [z] if len(walls) == 1 else [-softplus(-z), -softplus(z)]


def distances(model: Dynamics, z: Array) -> Distances:
    return {
        i: [jnp.exp(z[i])] if len(own) == 1 else [jax.nn.sigmoid(z[i]), jax.nn.sigmoid(-z[i])]
        for i, own in model.walls.items()
    }


def coordinate(logs: Sequence[Array]) -> Array:
    """The inverse of `log_distances`. Two distances count only by their ratio."""
    return logs[0] if len(logs) == 1 else logs[0] - logs[1]


def state(z: Array, at: Distances, margins: Distances | None = None) -> Array:
    """`z` moved to these distances from its walls, plus the margins."""
    if margins:
        at = {i: [w + more for w, more in zip(at[i], margins[i], strict=True)] for i in at}
    return replaced(z, {i: jnp.log(w[0] / w[1] if len(w) > 1 else w[0]) for i, w in at.items()})


def replaced(z: Array, entries: Mapping[int, Any]) -> Array:
    return jnp.stack([jnp.asarray(entries.get(i, z[i]), z.dtype) for i in range(len(z))])


def others(model: Dynamics, dim: int) -> list[int]:
    """The coordinates without walls."""
    return [i for i in range(dim) if i not in model.walls]


def picked(x: Array, rows: Sequence[int]) -> Array:
    return jnp.stack([x[i] for i in rows])


def bends(model: Dynamics, z: Array) -> Array:
    """w'' / w' in each coordinate, which is the factor in Itô's formula; zero without walls."""
    found = {i: w[1] - w[0] if len(w) > 1 else 1.0 for i, w in distances(model, z).items()}
    return replaced(jnp.zeros_like(z), found)


def limits(model: Dynamics, t: Array, z: Array) -> dict[int, list[Limit]]:
    """Those at each wall, with the other coordinates at `z`."""
    floors = {i: [_floor(wall, z) for wall in own] for i, own in model.walls.items()}
    z = state(z, distances(model, z), floors)

    def at(i: int, wall: Wall) -> Limit:
        found = limit_at(model, t, z, i, wall, jnp.asarray(wall.depth, z.dtype))
        return found._replace(ratio=0 * found.ratio) if wall.absorbing else found

    return {i: [at(i, wall) for wall in own] for i, own in model.walls.items()}


def limit_at(model: Dynamics, t: Array, z: Array, i: int, wall: Wall, depth: Array) -> Limit:
    """α and c as they appear at the log-distance `depth`."""
    point = replaced(z, {i: wall.sign * depth})
    variance = linalg.diagonal(model.cov(t, point))[i]
    return Limit(1 + 2 * wall.sign * model.drift(t, point)[i] / variance, variance * jnp.exp(depth))


def margins(model: Dynamics, t: Array, z: Array, gap: Array) -> Distances:
    """An eighth of c × gap / 2, which is how far a move from the wall itself gets."""
    return {
        i: [
            each.noise * gap / 16 + _floor(wall, z)
            for each, wall in zip(own, model.walls[i], strict=True)
        ]
        for i, own in limits(model, t, z).items()
    }


def inside(model: Dynamics, t: Array, z: Array, gap: Array) -> Array:
    """`z` plus its margins."""
    return state(z, distances(model, z), margins(model, t, z, gap)) if model.walls else z


def just_inside(model: Dynamics, t: Array, z: Array, gap: Array) -> Array:
    """`z`, moved only as far as the slopes of the coefficients need to survive rounding.

    It does not depend on a gap within a leg, which spares the residual their derivatives.
    """
    if not model.walls:
        return z
    found = margins(model, t, z, gap if model.horizon is None else model.horizon)
    for i, own in model.walls.items():
        each = zip(own, found[i], strict=True)
        found[i] = [10 * _nearest(wall, z) * margin + _floor(wall, z) for wall, margin in each]
    return state(z, distances(model, z), found)


def changes(model: Dynamics, z: Array, step: Array) -> Distances:
    """The change in each distance, which is precise for the shortest steps."""
    found, after = {}, distances(model, z + step)
    for i, old in distances(model, z).items():
        new, share = after[i], jnp.tanh(step[i] / 2)
        if len(old) == 1:
            found[i] = [(old[0] + new[0]) * share]
        else:
            found[i] = [(change := (old[0] * new[1] + old[1] * new[0]) * share), -change]
    return found


def resolved(model: Dynamics, t: Array, z: Array, step: Array, gap: Array) -> Array:
    """`step`, stopped short of any wall where the residual would be lost in rounding."""
    found = {}
    for i, own in margins(model, t, z, gap).items():
        found[i] = step[i]
        for wall, margin in zip(model.walls[i], own, strict=True):
            least = 8 * margin * _nearest(wall, z)
            if wall.rounded:
                least = jnp.maximum(least, jnp.minimum(1000 * _floor(wall, z), margin))
            limit = wall.sign * jnp.log(least) - z[i]
            found[i] = jnp.where(wall.sign * (found[i] - limit) < 0, limit, found[i])
    return replaced(step, found)


def reading_error(wall: Wall, ratio: Array) -> Array:
    """The relative error that `resolved` may cause near this wall."""
    share = _nearest(wall, ratio)
    # A share to the power α of the paths is moved, by that share of the residual's own scale.
    return share ** (1 + jnp.clip(ratio, 0, 3)) / 10 + 3e-9


def _nearest(wall: Wall, like: Array) -> float:
    return (_NEAREST_ROUNDED if wall.rounded else _NEAREST)[like.dtype]


def _floor(wall: Wall, like: Array) -> Array:
    return jnp.exp(jnp.asarray(wall.depth, like.dtype))
