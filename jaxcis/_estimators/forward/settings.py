"""The settings of forward CIS. They fix array shapes, so they are static."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxcis._estimators.methods import check_renewal, positive_integer
from jaxcis._estimators.result import AccuracyWarning
from jaxcis._model.sde import hashable

_MAX_CANDIDATES = 32
_MAX_NODES = 32


@dataclass(frozen=True)
class Resampling:
    """CIS-R1, or with `marginal` CIS-R2: resample by |weight| between equal stages.

    Paths run in independent islands, over which standard errors are taken.

    Attributes:
        stages: Equal parts into which the time up to the last output is split.
        particles: Paths in each island, N.
        threshold: An island is resampled when its effective size is below this share of N.
        marginal: Draw new points from the mixture of all kernels, so that positive and negative
            weights cancel. It evaluates N² kernels each time, which `num_points` does not count.
    """

    stages: int
    _: KW_ONLY
    particles: int = 256
    threshold: float = 0.5
    marginal: bool = False

    def __post_init__(self) -> None:
        for name in ("stages", "particles"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))
        if not (isinstance(self.threshold, numbers.Real) and 0 <= float(self.threshold) <= 1):
            raise ValueError(
                "threshold is a share of the particles, from 0 (never resample) to 1 (always); "
                f"got {self.threshold!r}."
            )


@dataclass(frozen=True)
class CIS:
    """The paper's forward CIS: for a diffusion, Euler's Gaussian renewed at random events.

    Events come at rate λ(u) = delta × u^(alpha - 1), u being the time since the last one as a
    fraction of the time T up to the last output. For a rate δ in absolute time, pass
    delta = δ T^alpha.

    Attributes:
        delta: The scale of the event rate.
        alpha: Its exponent; 1 is the constant rate of CIS_con.
        nodes: Integrate f over the last Gaussian with this many Gauss-Hermite nodes per
            coordinate. One draw corrects the rule's error, so any f stays unbiased.
        integral: Instead, `integral(mean, cov)` is the exact mean of f under that Gaussian, of
            shapes (d,) and (d, d) in the sampling coordinates: logarithms for a positive support.
        candidates: Draw this many points at each event and keep one in proportion to its
            |weight|, which approaches the optimal proposal of CIS_opt. All count as points.
        proposal: Draw each event's point by `proposal(t, x, gap, normal, params)`, which turns
            d standard normals into a state `gap` after time `t`, and returns it with its
            log-density. It must be smooth, and its tails no lighter than Euler's.
        adapt_noise: False keeps the noise of the start throughout, as the unstable CIS_nc does.
        resampling: `Resampling(...)`, for long intervals.
    """

    delta: float = 1.0
    alpha: float = 0.5
    _: KW_ONLY
    nodes: int | None = None
    integral: Callable[..., Any] | None = None
    candidates: int = 1
    proposal: Callable[..., Any] | None = None
    adapt_noise: bool = True
    resampling: Resampling | None = None

    def __post_init__(self) -> None:
        check_renewal(self.delta, self.alpha)
        self._count("candidates", _MAX_CANDIDATES)
        if self.nodes is not None:
            self._count("nodes", _MAX_NODES)
        for name in ("integral", "proposal"):
            if (fn := getattr(self, name)) is not None:
                if not callable(fn):
                    raise ValueError(f"{name} must be a function; got {fn!r}.")
                object.__setattr__(self, name, hashable(fn))
        if self.nodes and self.integral:
            raise ValueError("Give either nodes or integral, not both.")
        if not isinstance(self.resampling, Resampling | None):
            raise ValueError(
                f"resampling must be jaxcis.paper.Resampling(...); got {self.resampling!r}."
            )
        if not self.adapt_noise:
            warnings.warn(
                "With adapt_noise=False the weights have no mean if the noise depends on the "
                "state or on time, because the residual grows like 1/u. Use it only to show that.",
                AccuracyWarning,
                stacklevel=3,
            )

    def _count(self, name: str, most: int) -> None:
        value = positive_integer(getattr(self, name), name)
        if value > most:
            raise ValueError(
                f"{name} must be at most {most}; got {value}. Raise num_paths instead."
            )
        object.__setattr__(self, name, value)
