"""Event clocks: when a path is corrected, and with what weight.

Each term of the series for the density is an integral over the times of its events. A clock samples
those times, and gives each event the factor keep + gain × duration × R, where R is the kernel's
residual. With keep = 1, `gain` is one over the hazard of an event at that time. With keep = 0, it
is one over the density of the event's time and the chance that the path went on to that event.

Times are fractions of the interval, so no clock depends on the unit of time. Nor does the number
of events depend on the state or the parameters, which is why gradients at fixed random numbers are
unbiased.

References: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017) for `Renewal`; Lyne and others
(2015) for cutting off a series at random without bias, which is known as Russian roulette.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._numerics import random_numbers
from jaxcis._numerics.special import exprel


class Tick(NamedTuple):
    """One slot in a path. An event multiplies its weight by keep + gain × duration × R."""

    event: Array
    gap: Array
    rest: Array
    """What is left of the interval after the event."""
    keep: Array
    gain: Array
    last: Array

    def thinned(self, left: Array, scale: Array) -> Tick:
        """A uniform gap made into one of density 1 / (scale + gap), within the time `left`."""
        whole, span = self.gap + self.rest, jnp.log1p(left / scale)
        early, late = span * self.gap / whole, span * self.rest / whole
        gap, rest = scale * early * exprel(early), (scale + left) * late * exprel(-late)
        return self._replace(gap=gap, rest=rest, gain=self.gain / whole * span * (scale + gap))


class Load(NamedTuple):
    """Slots that one path takes: mean, standard deviation, and a bound that practically holds."""

    mean: float
    std: float
    longest: int


class Clock(Protocol):
    @property
    def load(self) -> Load: ...

    @property
    def accumulates(self) -> bool:
        """Whether the estimate sums the path closed after each event, or takes only the last."""

    def tick(self, stream: random_numbers.Stream, dim: Array, level: Array, rest: Array) -> Tick:
        """Slot number `level` of each path, drawn from coordinate `dim` of its stream."""


@dataclass(frozen=True)
class RussianRoulette:
    """Sum the density as a series: the kernel, plus a term for each number of corrections.

    The kernel is added exactly, so all noise is proportional to the residual. A path has at least
    one event, gives one term after each, and goes on with a fixed chance.
    """

    rate: float
    accumulates = True

    @property
    def survival(self) -> float:
        return 1 - 1 / self.rate

    @property
    def load(self) -> Load:
        longest = math.ceil(-44 * math.log(2) / math.log(self.survival))
        return Load(self.rate, self.rate * math.sqrt(self.survival), longest)

    def tick(self, stream: random_numbers.Stream, dim: Array, level: Array, rest: Array) -> Tick:
        share, remainder = random_numbers.uniform(stream, dim, rest.dtype)
        reach = jnp.exp((level + 1).astype(rest.dtype) * math.log(self.survival))
        return Tick(
            event=jnp.ones(rest.shape, bool),
            gap=rest * share,
            rest=rest * remainder,
            keep=jnp.zeros_like(rest),
            gain=jnp.where(level == 0, rest, rest / self.survival),
            last=random_numbers.lifetime(stream, rest.dtype) >= reach,
        )


@dataclass(frozen=True)
class Renewal:
    """The paper's clock: events at rate λ(u) = δ u^(α - 1), u the time since the last one."""

    delta: float
    alpha: float
    accumulates = False

    @property
    def load(self) -> Load:
        return _renewal_load(self.delta, self.alpha)

    def tick(self, stream: random_numbers.Stream, dim: Array, level: Array, rest: Array) -> Tick:
        share, remainder = random_numbers.uniform(stream, dim, rest.dtype)
        exponential = jnp.where(share < 0.5, -jnp.log1p(-share), -jnp.log(remainder))
        gap = (self.alpha * exponential / self.delta) ** (1 / self.alpha)
        event = gap < rest
        return Tick(
            event=event,
            gap=gap,
            rest=rest - gap,
            keep=jnp.ones_like(rest),
            gain=gap / (self.alpha * exponential),
            last=~event,
        )


@functools.cache
def _renewal_load(delta: float, alpha: float) -> Load:
    """The count has no closed form; it only sizes arrays, so a rough simulation serves."""
    rng = np.random.default_rng(0)
    elapsed, slots = np.zeros(8192), np.zeros(8192)
    while (running := elapsed < 1).any():
        slots += running
        elapsed += (alpha * rng.exponential(size=elapsed.size) / delta) ** (1 / alpha)
    mean, std = slots.mean(), slots.std()
    return Load(mean + std / 20, 1.1 * std, int(mean + 3 * (slots.max() - mean)) + 8)
