"""The likelihood-ratio test of one fit against a special case of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from jaxcis._common.report import Report, Shown
from jaxcis._montecarlo.estimate import Estimate


class Fitted(Protocol):
    """What the test needs of a `Fit`."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def converged(self) -> bool: ...

    @property
    def log_likelihood(self) -> Estimate: ...


@dataclass(frozen=True, eq=False, repr=False)
class RatioTest(Shown):
    """A likelihood-ratio test, as `Fit.lr_test` returns it.

    Attributes:
        statistic: Twice the gain in log-likelihood of the larger model over the restricted one.
        mc_error: Its Monte Carlo standard error. This is an upper bound, since the two fits may
            share their random numbers.
        df: The degrees of freedom, which is the difference in the number of fitted parameters.
        p_value: The chance that a χ² variable with `df` degrees of freedom exceeds the statistic.
    """

    statistic: float
    mc_error: float
    df: int
    p_value: float

    def _report(self) -> Report:
        row = [f"{self.statistic:.3f}", f"{self.mc_error:.2g}", str(self.df), f"{self.p_value:.3g}"]
        return Report([], ["likelihood ratio", "MC error", "df", "p-value"], [row])


def ratio_test(full: Fitted, restricted: Fitted) -> RatioTest:
    from scipy import special

    df = len(full.names) - len(restricted.names)
    if df < 1:
        raise ValueError(
            f"The restricted fit must have fewer parameters, but it has {len(restricted.names)} "
            f"against {len(full.names)}. Call larger.lr_test(smaller)."
        )
    if not (full.converged and restricted.converged):
        raise ValueError("The test needs two converged fits. See the warnings of each.")
    a, b = full.log_likelihood, restricted.log_likelihood
    statistic, error = 2 * float(a.value - b.value), 2 * float(a.stderr + b.stderr)
    if statistic < -4 * error - 1e-3:
        raise ValueError(
            f"The restricted fit has the higher likelihood, by {-statistic / 2:.3g}. Either the "
            "models are not nested, or the larger fit found only a local maximum."
        )
    return RatioTest(statistic, error, df, float(special.chdtrc(df, max(statistic, 0))))
