"""A transition of the process, in the user's coordinates and in those that the samplers use.

Every field may have leading axes, for a batch of transitions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Params, Process


class Transition(NamedTuple):
    """In the user's coordinates: from `x` at time `t` to `y`, `duration` later."""

    t: Any
    duration: Any
    x: Any
    y: Any
    change: Any
    """y - x, taken before either was rounded."""

    @classmethod
    def starting_at(cls, t: Any, duration: Any, x: Any) -> Transition:
        """A transition whose end point is not given."""
        return cls(t, duration, x, x, 0 * x)

    def take(self, rows: Any) -> Transition:
        return Transition(*(field[rows] for field in self))


class PerTransition(NamedTuple):
    """Parameters with a first axis of transitions, where one set for all is the rule."""

    params: Params


def params_at(params: Params, rows: Any) -> Params:
    """The parameters of some of the transitions."""
    return jax.tree.map(lambda x: x[rows], params) if isinstance(params, PerTransition) else params


def shared_and_own(params: Params) -> tuple[Params, Params]:
    """The parameters in the first place if all transitions share them, and else in the second."""
    return (None, params.params) if isinstance(params, PerTransition) else (params, None)


# The value of `absorbed` for a transition that starts on an absorbing wall.
STAYS = 2


class FreeTransition(NamedTuple):
    """In free coordinates: from `x` at time `t` to `x + step`, `duration` later."""

    t: Array
    duration: Array
    x: Array
    step: Array
    absorbed: Any = None
    """For a model with absorbing walls: the sign of the one that it ends on, `STAYS`, or else 0."""


def in_free_coordinates(
    process: Process, params: Params, transition: Transition
) -> tuple[FreeTransition, Array]:
    """One transition in free coordinates, and the log-Jacobian that carries its density back."""
    t, duration, x, y, change = transition
    if not process.boundaries:
        step = process.free_step(x, y, change, params)
        free = FreeTransition(t, duration, process.to_free(x, params), step)
        return free, process.log_jacobian(y, params)

    starts_on, ends_on = process.on_boundary(x), process.on_boundary(y)
    inner, start, end = (starts_on == 0) & (ends_on == 0), *map(process.off_boundary, (x, y))
    step = process.free_step(start, end, jnp.where(inner, change, end - start), params)
    z, log_jacobian = process.free_state(x, params), process.log_jacobian(end, params)
    step = jnp.where(inner, step, process.free_state(y, params) - z)
    if not process.absorbing:
        return FreeTransition(t, duration, z, step), log_jacobian
    # An absorbed end has a probability and no density. In one dimension only can there be one.
    stays = (starts_on[0] == ends_on[0]) & (ends_on[0] != 0)
    wall = jnp.where(ends_on[0] == 0, 0, jnp.where((z + step)[0] < 0, 1, -1))
    z, step = jnp.where(stays, 0, z), jnp.where(stays, 0, step)
    free = FreeTransition(t, duration, z, step, jnp.where(stays, STAYS, wall).astype(jnp.int32))
    return free, jnp.where(ends_on[0] == 0, log_jacobian, 0)
