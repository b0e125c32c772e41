"""The log-likelihood of discretely observed series."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._checks import inputs
from jaxcis._checks.inspection import ModelChecks
from jaxcis._checks.preparation import Prepared, prepare
from jaxcis._common.arguments import as_key
from jaxcis._estimators.allocation import Allocation, Job, hardest
from jaxcis._estimators.bridges import Densities, densities
from jaxcis._methods import choice
from jaxcis._methods.base import Method
from jaxcis._methods.gcis import GCIS
from jaxcis._methods.midpoint import Midpoint
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._montecarlo.batching import Devices, as_devices
from jaxcis._montecarlo.estimate import (
    Diagnostics,
    Estimate,
    advised_for,
    announce,
    with_flags,
    with_remedies,
)
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.policy import Effort, Evidence, Limits, fewest_pooled_paths
from jaxcis._montecarlo.precision import (
    allowance,
    rounding_flag,
    with_enough_precision,
    working_dtype,
)
from jaxcis._montecarlo.tally import count_points, last_digits, standard_error
from jaxcis._montecarlo.tuning import MAX_POINTS, Tolerance, tune
from jaxcis._numerics import meshes
from jaxcis._numerics.tracing import namespace

# Above this relative variance, the second-order correction of a logarithm no longer suffices.
_MAX_RELATIVE_VARIANCE = 0.1


@meshes.on_any_mesh
def log_likelihood(
    sde: SDE,
    params: Params,
    times: Any,
    values: Any = None,
    *,
    key: Array,
    num_paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Midpoint | GCIS | None = None,
    max_points: int = MAX_POINTS,
    devices: Any = None,
) -> Estimate:
    """Estimate the log-likelihood of the observations, conditional on the first of each series.

    Each transition's density is unbiased. Its logarithm is low by about half its relative
    variance, which is estimated and added back; `ok` is false where that would not suffice. A
    density estimate that is not positive gives NaN. The gradient is that of the sum of logarithms,
    with a bias of the same small order.

    Args:
        sde: The model.
        params: Any pytree of numbers.
        times: Increasing times or dates, or one constant step. Or, with no `values`, a pandas
            object or a `Data`. For a panel, `times` and `values` are lists, one entry a series.
        values: Observations of shape (n,) or (n, d). NaN marks a missing one, unless traced.
        key: A JAX key.
        num_paths: Paths per transition. The default is 32.
        rtol: Instead of `num_paths`, give each transition the legs and paths that it needs for a
            total standard error of at most `atol + rtol × |value|`. This runs on the host.
        atol: See `rtol`.
        method: `Midpoint(...)`, the default, or the paper's `GCIS(...)`.
        max_points: The limit of work for a run to a tolerance.
        devices: JAX devices to spread the transitions over. The result does not depend on them.
    """
    chosen, key, devices = choice.for_density(sde, method), as_key(key), as_devices(devices)
    budget = inputs.as_budget(num_paths, rtol, atol, max_points, 32)
    transitions_in, where = inputs.as_series(chosen.process, times, values)

    def attempt(dtype: np.dtype) -> Estimate:
        process, call = prepare(chosen.process, True, params, transitions_in(dtype), where)
        ready = dataclasses.replace(chosen, process=process)
        if isinstance(budget, Tolerance):
            found = jax.tree.map(jnp.asarray, _tuned(ready, budget, devices, key, call))
        else:
            found = _fixed(ready, budget, devices, key, call)
            found = with_remedies(found, chosen.remedies(found.num_paths, "log_likelihood"))
        return advised_for(found, chosen.process, dtype)

    return announce(with_enough_precision(attempt, working_dtype()))


@functools.partial(jax.jit, static_argnums=range(3))
def _fixed(
    method: Method, num_paths: int, devices: Devices, key: Array, call: Prepared
) -> Estimate:
    params, transitions, checks = call
    found = sum_of_logs(densities(method, num_paths, devices, params, transitions, key), checks)
    return dataclasses.replace(
        found, method=method.settings, num_paths=method.layout(num_paths).paths
    )


def _tuned(
    method: Method, tolerance: Tolerance, devices: Devices, key: Array, call: Prepared
) -> Estimate:
    params, transitions, checks = call
    count, checks = len(transitions.t), jax.device_get(checks)
    first, limits = pooled_tuning(method, count, tolerance.max_points)
    job = Job(method, limits.granule, devices)
    # The tolerance and the rounding error follow from the latest run of all transitions.
    allowed = rounding = np.nan

    def run(rows: np.ndarray, effort: Effort, number: int) -> tuple[Evidence, Densities]:
        nonlocal allowed, rounding
        fresh = jax.random.fold_in(key, number)
        found = Allocation(job, params, transitions.take(rows), effort, fresh).run().densities
        if len(rows) == count:
            logs = found.log_scale + np.log(np.abs(found.summary.mean))
            logs = logs[np.isfinite(logs)]
            allowed, rounding = tolerance.at(logs.sum()), _rounding(logs, checks)
        excess = log_variance(found) / allowance(allowed, rounding, transitions.x.dtype) ** 2
        return Evidence.of(excess, found.summary), found

    search = tune(run, first, limits)
    found = allocated_sum(search.result, checks, method, search.effort)
    return search.judged(with_flags(found, rounding_flag(allowed, rounding)), search.spent.sum())


def pooled_tuning(method: Method, count: int, max_points: int) -> tuple[Effort, Limits]:
    """For `count` transitions that share one tolerance. Most need only a pair or two of paths."""
    fewest = fewest_pooled_paths(count)
    return method.tuning(count, max_points, pooled=True, granule=2, fewest_paths=fewest)


def log_variance(found: Densities) -> np.ndarray:
    """Each log-density's variance, as far as the result's standard error will count it."""
    return standard_error(found.relative_variance, np.maximum(found.replicates - 1, 8)) ** 2


def allocated_sum(
    found: Densities, checks: ModelChecks, method: Method, effort: Effort
) -> Estimate:
    """`sum_of_logs` on the host, with settings that would be about as accurate under `jit`."""
    with np.errstate(all="ignore"):
        total, shares = sum_of_logs(found, checks), found.relative_variance
        even = np.sum(shares * effort.paths) / np.sum(shares)
    paths = method.layout(int(np.ceil(even if np.isfinite(even) else effort.paths.max()))).paths
    return dataclasses.replace(total, method=hardest(method, effort).settings, num_paths=paths)


def sum_of_logs(found: Densities, checks: ModelChecks) -> Estimate:
    """Sum the logarithms of independent density estimates, and correct the bias of taking them."""
    xp, each = namespace(found.log_scale), found.summary.diagnostics
    logs, relative = found.logs, found.relative_variance
    variance = relative.sum()
    # Welch and Satterthwaite: a few noisy transitions leave few degrees of freedom.
    shares = relative / xp.where(variance > 0, variance, 1)
    degrees = 1 / xp.maximum(xp.sum(shares**2 / (found.replicates - 1).astype(logs.dtype)), 1e-6)
    error = standard_error(variance, degrees, _rounding(logs, checks))
    flags = each.flags | flag_if(relative > _MAX_RELATIVE_VARIANCE, Flag.LOG_BIAS)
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


def _rounding(logs: Any, checks: ModelChecks) -> Any:
    """That of the sum itself, and that of the transitions, whose errors have either sign."""
    xp = namespace(logs)
    return last_digits(xp.sum(1 + abs(logs))) + xp.sqrt(xp.sum(checks.rounding**2))
