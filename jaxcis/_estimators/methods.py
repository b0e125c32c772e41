"""The settings that users pass as `method=`. They fix array shapes, so they are static."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

from jaxcis._core import clocks, guides, kernels, noise
from jaxcis._core.bridge import Scheme
from jaxcis._estimators.advice import USE_DEFAULT, Remedies, raise_paths
from jaxcis._estimators.result import AccuracyWarning


@dataclass(frozen=True)
class Midpoint:
    """The default method: a midpoint kernel, corrected by quasi-random events.

    No setting changes the mean. A call with `rtol` or `atol` chooses them, and reports them as
    `Estimate.method`.

    Attributes:
        legs: Equal parts into which the interval is split. More suit an interval that is long
            for the model. None is 1 for densities and likelihoods, and 8 for expectations.
        rate: Mean number of events on each leg, between 1 and 4.
        blur: With several legs, the guide to an end point averages the drift over this many of
            the bridge's standard deviations. Above 1 it also pulls less hard, which suits a
            drift with barriers to cross.
    """

    legs: int | None = None
    rate: float = 4 / 3
    blur: float = 1.0

    def __post_init__(self) -> None:
        if self.legs is not None:
            object.__setattr__(self, "legs", positive_integer(self.legs, "legs"))
        if not (isinstance(self.rate, numbers.Real) and 1 < self.rate <= 4):
            raise ValueError(
                f"rate must be above 1 and at most 4; got {self.rate!r}. Every leg has one event "
                "and needs some chance of more. For many more events, raise legs."
            )
        if not (isinstance(self.blur, numbers.Real) and 0 < self.blur < math.inf):
            raise ValueError(f"blur must be a positive number; got {self.blur!r}.")

    def _scheme(self) -> Scheme:
        return Scheme(kernels.midpoint, guides.linearised, clocks.Series(float(self.rate)))

    def _remedies(self, num_paths: int) -> Remedies:
        legs = 4 * (self.legs or 1)
        uneven = (
            "Pass rtol or atol in place of num_paths, outside jit, to have the method tuned; or "
            f"try method=Midpoint(legs={legs})."
        )
        return Remedies(uneven, raise_paths(num_paths))


@dataclass(frozen=True)
class GCIS:
    """The paper's guided CIS: Euler's kernel, a modified Brownian bridge, independent paths.

    Events come at rate λ(u) = delta × u^(alpha - 1), u being the time since the last one as a
    fraction of the interval. For a rate δ in absolute time, pass delta = δ T^alpha.
    """

    delta: float = 1.0
    alpha: float = 0.5

    def __post_init__(self) -> None:
        check_renewal(self.delta, self.alpha)

    def _scheme(self) -> Scheme:
        clock = clocks.Renewal(float(self.delta), float(self.alpha))
        return Scheme(kernels.copycat, guides.brownian, clock)

    def _remedies(self, num_paths: int) -> Remedies:
        return Remedies(USE_DEFAULT, raise_paths(num_paths))


def tunable(method: Any) -> Midpoint:
    if not isinstance(method, Midpoint):
        raise ValueError(f"rtol and atol tune the default method only; give {method} num_paths.")
    return method


def check_renewal(delta: Any, alpha: Any) -> None:
    """Refuse a clock outside the theory, and warn of one that is too slow for Euler's kernel."""
    if not (isinstance(delta, numbers.Real) and 0 < float(delta) < math.inf):
        raise ValueError(
            f"delta must be positive and finite; got {delta!r}. "
            "Without events nothing corrects the kernel."
        )
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) <= 1):
        raise ValueError(
            f"alpha must lie in (0, 1]; got {alpha!r}. At or below 0 events pile up without end, "
            "and above 1 the rate vanishes at the short gaps, where the weights need it most."
        )
    if alpha == 1:
        warnings.warn(
            "With alpha = 1, Euler's kernel has weights of infinite variance if the noise depends "
            "on the state, because its residual grows like u^(-1/2). Use alpha <= 0.5.",
            AccuracyWarning,
            stacklevel=4,
        )
    elif float(alpha) > 0.5:
        warnings.warn(
            f"With alpha = {alpha:g}, Euler's kernel has weights with moments only below order "
            f"{float(alpha) / (float(alpha) - 0.5):.3g} if the noise depends on the state, so "
            "standard errors settle slowly. Use alpha <= 0.5.",
            AccuracyWarning,
            stacklevel=4,
        )


def positive_integer(value: Any, name: str) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not (whole and value >= 1):
        raise ValueError(
            f"{name} must be a positive whole number, fixed before any tracing; got {value!r}."
        )
    return int(value)


def layout(num_paths: int, smallest: int = 2) -> tuple[int, int]:
    """(replicates, paths in each), holding at least `num_paths`.

    Large replicates gain most from quasi-random points, and many of them give a steady standard
    error. 64 are enough for that.
    """
    floor = 4 if smallest == 2 and num_paths >= 32 else smallest
    size = min(noise.MAX_REPLICATE, max(floor, 1 << max(0, (num_paths // 64).bit_length() - 1)))
    return max(2, -(-num_paths // size)), size


def paths_used(num_paths: int, smallest: int = 2) -> int:
    """`num_paths` rounded up to whole replicates."""
    return math.prod(layout(num_paths, smallest))
