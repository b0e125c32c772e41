"""The paper's guided CIS, for transition densities.

Events come from a renewal process of rate λ(u), u being the time since the last one. At each, a
point is drawn from the modified Brownian bridge g towards the end point, and the weight is
multiplied by (k / g) (1 + R / λ), where k is Euler's Gaussian and R its residual. The kernel from
the last event to the end point closes the path.

Reference: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017), the section on guided CIS.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxcis._methods.base import Method
from jaxcis._methods.renewal import check_renewal
from jaxcis._model.process import Params
from jaxcis._montecarlo.advice import USE_DEFAULT, Remedies, raise_paths
from jaxcis._numerics.random_numbers import Stream
from jaxcis._sampling import clocks, guides, kernels
from jaxcis._sampling.bridge import Scheme, bridge
from jaxcis._sampling.transitions import FreeTransition
from jaxcis._sampling.weights import Weights


@dataclass(frozen=True)
class GCIS:
    """Settings of the paper's guided CIS, for densities and likelihoods.

    Pass it as `method=` to `density` or `log_likelihood`. It corrects Euler's kernel at random
    events, on independent paths that a modified Brownian bridge guides to the end point. The
    density and its gradient are unbiased; its logarithm is not.

    Events come at rate λ(u) = delta × u^(alpha - 1), where u is the time since the last event as a
    fraction of the length T of the interval. For a rate δ in absolute time, pass
    `delta = δ T^alpha`.

    Args:
        delta: The scale of the event rate, a positive number.
        alpha: The exponent of the event rate, above 0 and at most 1. At 1 the rate is constant.

    Raises:
        ValueError: If a setting is outside its range.

    Warns:
        AccuracyWarning: If `alpha` is above 0.5, where the weights have heavy tails if the noise
            depends on the state.

    Example:
        >>> import jaxcis as cis
        >>> cis.GCIS(delta=2.0)
        GCIS(delta=2.0, alpha=0.5)
    """

    delta: float = 1.0
    alpha: float = 0.5

    def __post_init__(self) -> None:
        check_renewal(self.delta, self.alpha)


class GuidedCIS(Method):
    def pinned(
        self, params: Params, transitions: FreeTransition, reference: Any, stream: Stream
    ) -> tuple[Array, Weights]:
        clock = clocks.Renewal(float(self.settings.delta), float(self.settings.alpha))
        scheme = Scheme(kernels.copycat, guides.brownian, clock)
        return bridge(self.process, scheme, params, transitions, stream)

    def remedies(self, num_paths: int, estimator: str) -> Remedies:
        return Remedies(USE_DEFAULT, raise_paths(num_paths))
