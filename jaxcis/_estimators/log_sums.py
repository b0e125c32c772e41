"""From independent estimates of densities to the logarithm of their product."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcis._checks.inspection import ModelChecks
from jaxcis._estimators.bridges import MAX_RELATIVE_VARIANCE, Densities
from jaxcis._montecarlo.estimate import Diagnostics, Estimate
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.tally import count_points, last_digits, standard_error
from jaxcis._numerics.tracing import namespace


def log_variance(found: Densities) -> np.ndarray:
    """Each log-density's variance, as far as the result's standard error will count it."""
    return standard_error(found.relative_variance, np.maximum(found.replicates - 1, 8)) ** 2


def sum_of_logs(found: Densities, checks: ModelChecks) -> Estimate:
    """Sum the logarithms of independent density estimates, and correct the bias of taking them."""
    xp, each = namespace(found.log_scale), found.summary.diagnostics
    logs, relative = found.logs, found.relative_variance
    variance = relative.sum()
    # Welch and Satterthwaite: a few noisy transitions leave few degrees of freedom.
    shares = relative / xp.where(variance > 0, variance, 1)
    degrees = 1 / xp.maximum(xp.sum(shares**2 / (found.replicates - 1).astype(logs.dtype)), 1e-6)
    error = standard_error(variance, degrees, sum_rounding(logs, checks))
    flags = each.flags | flag_if(relative > MAX_RELATIVE_VARIANCE, Flag.LOG_BIAS)
    flags = xp.bitwise_or.reduce(flags) | checks.verdict_on_sum(error)
    diagnostics = Diagnostics(
        pareto_k=each.pareto_k.max(),
        ess=each.ess.min(),
        negative_share=each.negative_share.max(),
        overruns=each.overruns.sum(),
        nonfinite=each.nonfinite.sum(),
        flags=flags,
    )
    value = logs.sum() + variance / 2
    return Estimate(value, error, count_points(found.summary.points), flags == 0, diagnostics)


def sum_rounding(logs: Any, checks: ModelChecks) -> Any:
    """That of the sum itself, and that of the transitions, whose errors have either sign."""
    xp = namespace(logs)
    return last_digits(xp.sum(1 + abs(logs))) + xp.sqrt(xp.sum(checks.rounding**2))
