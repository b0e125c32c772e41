"""A transition of the process, in the user's coordinates and in those that the samplers use.

Every field may have leading axes, for a batch of transitions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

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


class FreeTransition(NamedTuple):
    """In free coordinates: from `x` at time `t` to `x + step`, `duration` later."""

    t: Array
    duration: Array
    x: Array
    step: Array


def in_free_coordinates(
    process: Process, params: Params, transition: Transition
) -> tuple[FreeTransition, Array]:
    """One transition in free coordinates, and the log-Jacobian that carries its density back."""
    t, duration, x, y, change = transition
    step = process.free_step(x, y, change, params)
    free = FreeTransition(t, duration, process.to_free(x, params), step)
    return free, process.log_jacobian(y, params)
