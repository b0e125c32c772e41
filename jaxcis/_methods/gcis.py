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
    """The paper's guided CIS: Euler's kernel, a modified Brownian bridge, independent paths.

    Events come at rate λ(u) = delta × u^(alpha - 1), u being the time since the last one as a
    fraction of the interval. For a rate δ in absolute time, pass delta = δ T^alpha.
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
