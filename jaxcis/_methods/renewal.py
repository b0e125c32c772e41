"""Check the settings of the paper's clock, whose events come at rate δ u^(α - 1)."""

from __future__ import annotations

import math
import numbers
from typing import Any

from jaxcis._montecarlo.estimate import warn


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
        warn(
            "With alpha = 1, Euler's kernel has weights of infinite variance if the noise depends "
            "on the state, because its residual grows like u^(-1/2). Use alpha <= 0.5."
        )
    elif float(alpha) > 0.5:
        warn(
            f"With alpha = {alpha:g}, Euler's kernel has weights with moments only below order "
            f"{float(alpha) / (float(alpha) - 0.5):.3g} if the noise depends on the state, so "
            "standard errors settle slowly. Use alpha <= 0.5."
        )
