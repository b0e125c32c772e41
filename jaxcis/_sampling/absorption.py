"""The chance that a one-dimensional process is absorbed by a wall within a given time.

Mass flows into an absorbing square-root boundary at the rate c p / 2, where p is the density of the
distance w just inside it. So the chance is the integral of that rate over the time τ of arrival. A
path draws τ, and its weight is then an ordinary estimate of a density, that of reaching the wall at
τ.

τ is drawn from the hitting time of the kernel's stand-in, which has P(τ ≤ u) = exp(-w e^(-κu) /
θ(u)) in the notation of `square_root`.

Reference: Feller (1951).
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics, Wall, deepest
from jaxcis._numerics.special import exprel
from jaxcis._sampling import square_root, walls
from jaxcis._sampling.transitions import FreeTransition
from jaxcis._sampling.weights import LOG_UNDERFLOW

# The draws reach this much further towards early times, in case the stand-in's noise is too small.
_WIDENING = 1.2


def absorbing(model: Dynamics) -> list[Wall]:
    return [wall for wall in model.walls.get(0, ()) if wall.absorbing]


def arrival(
    model: Dynamics,
    transition: FreeTransition,
    wall: Wall,
    exponential: Array,
    exact: bool,
    typical: Array | None = None,
) -> tuple[FreeTransition, Array]:
    """A move to `wall` at a random time, and the log-factor from its density to the chance.

    `exponential` is a standard exponential draw. A chance that underflows beside exp(`typical`) is
    returned as zero with a harmless move, since the arithmetic of the true one could overflow.
    """
    t, gap, x = transition.t, transition.duration, transition.x
    side, end = int(wall.sign < 0), jnp.full_like(x, -wall.sign * deepest(x.dtype))
    own = square_root.sides(model, t, x, end - x, gap)[0][side]
    reach = 2 * walls.distances(model, x)[0][side] / own.noise
    least = reach / (gap * exprel(jnp.minimum(own.reversion * gap, 60)))

    widening = 1.0 if exact else _WIDENING
    count = least + widening * exponential
    span = reach / count
    growth = jnp.maximum(own.reversion * span, -1 + 1e-6)
    small = jnp.abs(growth) < 1e-4
    share = jnp.log1p(jnp.where(small, 1, growth)) / jnp.where(small, 1, growth)
    time = span * jnp.where(small, 1 - growth / 2 + growth * growth / 3, share)
    log_draw = jnp.log(count * (1 + growth) / (span * widening)) - exponential
    noise = walls.limits(model, t + time, x)[0][side].noise
    log_factor = jnp.log(noise / 2) + deepest(x.dtype) - log_draw

    if typical is not None:
        hopeless = least > deepest(x.dtype) - 2 * jnp.minimum(typical, 0)
        near = wall.sign * jnp.log(walls.margins(model, t, x, gap)[0][side])
        x, time = jnp.where(hopeless, near, x), jnp.where(hopeless, gap, time)
        log_factor = jnp.where(hopeless, jnp.minimum(typical, 0) + LOG_UNDERFLOW, log_factor)
    return FreeTransition(t, time, x, end - x), log_factor


def as_observed(
    model: Dynamics,
    transition: FreeTransition,
    exponential: Array,
    exact: bool,
    typical: Array | None = None,
) -> tuple[FreeTransition, Array]:
    """`arrival` if the transition ends on an absorbing wall, and else the transition itself."""
    found = (transition._replace(absorbed=None), jnp.zeros_like(exponential))
    for wall in absorbing(model):
        chosen = transition.absorbed == wall.sign
        # An arrival that is not wanted must still be finite, or its gradient would not be.
        safe = transition._replace(x=jnp.where(chosen, transition.x, 0))
        own = arrival(model, safe, wall, exponential, exact, typical)
        found = jax.tree.map(lambda a, b, chosen=chosen: jnp.where(chosen, a, b), own, found)
    return found
