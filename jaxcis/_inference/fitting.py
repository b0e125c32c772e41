"""Maximum likelihood: climb the kernel's likelihood with optax, then finish on the exact one."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxcis._core import kernels
from jaxcis._estimators import inputs
from jaxcis._estimators.advice import explain, fitting_remedies
from jaxcis._estimators.chunks import Devices, as_devices
from jaxcis._estimators.flags import Flag
from jaxcis._estimators.likelihood import tuned_total
from jaxcis._estimators.methods import Midpoint, positive_integer
from jaxcis._estimators.plan import Job
from jaxcis._estimators.precision import float64
from jaxcis._estimators.result import AccuracyWarning, Estimate, as_documented, with_remedies
from jaxcis._inference.approximate import Approximation
from jaxcis._inference.basis import Basis
from jaxcis._inference.exact import MAX_NOISE, Exact, Solution
from jaxcis._inference.problem import Problem
from jaxcis._inference.result import Fit
from jaxcis._model.observations import as_transitions
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._model.text import printable

_log = logging.getLogger("jaxcis")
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
    key, limit = inputs.as_key(key), positive_integer(max_points, "max_points")
    with float64():
        problem = Problem.of(sde, as_transitions(times, values), init, fixed)
        result = solve(problem, key, optimizer, limit, as_devices(devices))
    if not result.converged:
        warnings.warn(" ".join(result.warnings), AccuracyWarning, stacklevel=2)
    return result


def solve(
    problem: Problem,
    key: Array,
    optimizer: Any = None,
    max_points: int = MAX_POINTS,
    devices: Devices = None,
) -> Fit:
    """`fit` for a checked problem. It must run under `float64()`."""
    process, space = problem.sde._process, problem.space
    _log.info("Climbing the approximate likelihood")
    approximation = Approximation.of(process, kernels.midpoint, space, problem.spans)
    job = Job(process, Midpoint().rate, 2, devices, space.layout)
    exact = Exact(job, problem.spans, approximation, max_points)
    solution = exact.maximise(approximation.maximise(optimizer), key)

    summit = solution.summit
    value = tuned_total(summit.point.details, solution.tuner, problem.findings(summit.point.x))
    value = with_remedies(value, fitting_remedies(solution.tuner.exhausted).given(process))
    faults = _faults(problem, solution, value)
    # An error that does not exist is infinite, and `faults` says why.
    undefined = summit.at_bound | summit.unidentified | (not summit.concave)
    covariance = np.where(undefined | undefined[:, None], np.nan, summit.covariance)
    covariance[undefined, undefined] = np.inf
    return Fit(
        params=space.tree(summit.point.x),
        stderr=space.tree(np.sqrt(np.diag(covariance)), 0),
        mc_error=space.tree(solution.mc_error, 0),
        log_likelihood=dataclasses.replace(
            as_documented(value), num_points=np.int64(solution.points)
        ),
        converged=not faults,
        warnings=(*faults, *problem.data.warnings),
        names=space.names,
        covariance=covariance,
        num_observations=problem.data.num_observations,
        _basis=Basis.of(
            problem, solution, key, max_points=max_points, custom_optimizer=bool(optimizer)
        ),
    )


def _faults(problem: Problem, solution: Solution, value: Estimate) -> list[str]:
    """Each reason why the fit has not converged, with its remedy."""
    summit, faults = solution.summit, []

    def named(which: np.ndarray) -> str:
        return ", ".join(printable(problem.space.names[i]) for i in np.flatnonzero(which))

    if not summit.reached:
        faults.append(
            "No maximum was reached: the likelihood still rises, or is flat, at these parameters. "
            "Try another start, fix a parameter, or check that the model suits the data."
        )
    if summit.unidentified.any():
        faults.append(
            f"Not identified: {named(summit.unidentified)}. Other values fit the data equally "
            "well, so there is no standard error. Fix one of them, or reparametrise the model."
        )
    if summit.at_bound.any():
        faults.append(
            f"At the bound of its constraint: {named(summit.at_bound)}. Standard errors do not "
            "hold there. Fix the parameter, or relax the constraint."
        )
    noisy = ~(solution.noise <= MAX_NOISE)
    if summit.reached and noisy.any():
        faults.append(
            f"The Monte Carlo error of {named(noisy)} is above {MAX_NOISE:.0%} of the standard "
            f"error. {value._remedies.limit}"
        )
    flags = int(value.diagnostics.flags) & ~Flag.WORK_LIMIT
    return faults + explain(flags, value._remedies)
