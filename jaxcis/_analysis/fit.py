"""The public entry to maximum likelihood. The work is in `_fitting`."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxcis._analysis.result import Fit, fit_of
from jaxcis._common.arguments import as_key, positive_integer
from jaxcis._data.observations import as_transitions
from jaxcis._fitting.maximum import maximise
from jaxcis._fitting.state import FitState, Solution
from jaxcis._fitting.transition_likelihood import TransitionLikelihood
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._montecarlo.batching import as_devices
from jaxcis._montecarlo.estimate import (
    advised_for,
    as_documented,
    remedies_of,
    warn,
)
from jaxcis._numerics.tracing import float64

MAX_POINTS = 60_000_000


def fit(
    sde: SDE,
    times: Any,
    values: Any = None,
    *,
    key: Array,
    init: Params = None,
    fixed: Any = None,
    optimizer: Any = None,
    max_points: int = MAX_POINTS,
    devices: Any = None,
) -> Fit:
    """Fit a diffusion by its exact likelihood, conditional on the first value of each series.

    Paths are added until each estimate's Monte Carlo error is below 3% of its standard error. The
    work is in float64 whatever JAX is set to, and progress goes to the "jaxcis" logger.

    Args:
        sde: The model.
        times: Increasing times or dates, or one constant step. Or, with no `values`, a pandas
            object or a `Data`. For a panel, `times` and `values` are lists with one per series.
        values: Observations of shape (n,) or (n, d), NaN where one is missing.
        key: A JAX key. The same key gives the same fit.
        init: The starting parameters, any pytree. Models with a `guess` need none.
        fixed: Parameters to hold: a mapping from name to value, or names to keep at `init`.
            Names are those of `Fit.summary()`; an array's name stands for all its entries.
        optimizer: An optax optimiser for the climb on the kernel's likelihood, L-BFGS by default.
            Newton steps then finish on the exact likelihood.
        max_points: The limit on simulated points in one set of paths with its pilots.
        devices: JAX devices to spread the transitions over. The result does not depend on them.

    Raises:
        ValueError: For bad input. A fit that fails returns, with `converged` false and the
            reasons in `warnings`.
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must come from optax, as optax.adam(0.1) does; got {optimizer!r}."
        )
    key, limit = as_key(key), positive_integer(max_points, "max_points")
    with float64():
        likelihood = TransitionLikelihood.of(sde, as_transitions(times, values), init, fixed)
        found = maximise(likelihood, key, optimizer, limit, as_devices(devices))
        value = as_documented(advised_for(found.log_likelihood, likelihood.process, np.float64))
        faults, point = (
            found.faults(likelihood.space.names, remedies_of(value)),
            found.optimum.point,
        )
        state = FitState(
            name=sde.name,
            equation=sde.equation,
            data=likelihood.data,
            space=likelihood.space,
            x=point.x,
            mc_error=found.mc_error,
            logs=point.details.densities.logs,
            score_products=point.scores.T @ point.scores,
            key=key,
            settings={"max_points": limit, "custom_optimizer": bool(optimizer)},
            sde=sde,
            allocation=found.surface.allocation,
        )
        notes = (*faults, *likelihood.data.warnings)
        result = fit_of(Solution(state, found.covariance, value, not faults, notes))
    if faults:
        warn(" ".join(notes))
    return result
