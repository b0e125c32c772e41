"""The log-likelihood of discretely observed series."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import meshes
from jaxcis._estimators import inputs
from jaxcis._estimators.chunks import Devices, as_devices
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.inspection import Findings, boundary_flag
from jaxcis._estimators.methods import Midpoint, paths_used, tunable
from jaxcis._estimators.plan import Job, Outcome, Plan
from jaxcis._estimators.precision import allowance, with_enough_precision, working_dtype
from jaxcis._estimators.preparation import Prepared, prepare
from jaxcis._estimators.result import (
    Diagnostics,
    Estimate,
    announce,
    is_concrete,
    with_flags,
    with_remedies,
)
from jaxcis._estimators.tally import (
    Summary,
    count_points,
    frozen,
    last_digits,
    namespace,
    standard_error,
)
from jaxcis._estimators.transitions import (
    Method,
    Span,
    as_method,
    estimate_all,
    smallest_replicate,
)
from jaxcis._estimators.tuning import MAX_POINTS, Tolerance, Trial, Tuner, trial_of
from jaxcis._model.observations import as_transitions
from jaxcis._model.process import Params, Process
from jaxcis._model.sde import SDE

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
    method: Method | None = None,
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
    process, key, devices = inputs.process_of(sde), inputs.as_key(key), as_devices(devices)
    num_paths, method = inputs.as_budget(num_paths, rtol, atol, 32), as_method(method)
    spans_in, where = _observed(process, times, values)

    def attempt(dtype: np.dtype) -> Estimate:
        call = prepare(process, True, params, spans_in(dtype), where)
        if num_paths is None:
            tolerance = Tolerance.of(rtol, atol, max_points)
            found = jax.tree.map(
                jnp.asarray, _tuned(call, tunable(method), tolerance, devices, key)
            )
        else:
            found = _fixed(call.process, method, num_paths, devices, *call[1:], key)
        return with_remedies(found, found._remedies.given(process, dtype))

    return announce(with_enough_precision(attempt, working_dtype()))


def _observed(
    process: Process, times: Any, values: Any
) -> tuple[Callable[[np.dtype], Span], Callable[[int], str]]:
    """The transitions in the data, traced or not, for any precision; and a way to name each."""
    if is_concrete((times, values)):
        data = as_transitions(times, values)
        for text in data.warnings:
            warnings.warn(text, stacklevel=4)
        return functools.partial(
            inputs.spans_of, process, data
        ), lambda i: f"At {data.row(i, True)}"
    times, values = inputs.as_numbers(times, "times"), inputs.as_numbers(values, "values")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < 2 or times.shape not in ((), values.shape[:1]):
        raise ValueError(
            "Traced data must be one series: times of shape (n,) and values of shape (n,) or "
            f"(n, d), with n >= 2; got {times.shape} and {values.shape}."
        )
    times = times * np.arange(len(values)) if times.ndim == 0 else times
    ends = (values[:-1], values[1:], times[1:], times[:-1])
    return lambda dtype: inputs.as_spans(process, *ends, dtype)[0], lambda i: f"At index {i + 1}"


@functools.partial(jax.jit, static_argnums=range(4))
def _fixed(
    process: Process,
    method: Method,
    num_paths: int,
    devices: Devices,
    params: Params,
    spans: Span,
    findings: Findings,
    key: Array,
) -> Estimate:
    found = total(*estimate_all(process, method, num_paths, devices, params, spans, key), findings)
    used = paths_used(num_paths, smallest_replicate(method))
    return dataclasses.replace(
        found, method=method, num_paths=used, _remedies=method._remedies(used)
    )


def _tuned(
    call: Prepared, first: Midpoint, tolerance: Tolerance, devices: Devices, key: Array
) -> Estimate:
    job, findings = Job(call.process, first.rate, 2, devices), jax.device_get(call.findings)
    count, dtype = len(call.spans.t), call.spans.x.dtype
    # The tolerance and the rounding error follow from the latest run of all transitions.
    allowed = rounding = np.nan

    def run(
        rows: np.ndarray, legs: np.ndarray, paths: np.ndarray, key: Array, blur: np.ndarray
    ) -> Trial:
        nonlocal allowed, rounding
        spans = Span(*(x[rows] for x in call.spans))
        outcome = Plan(job, call.params, spans, legs, paths, key, blur).run()
        with np.errstate(all="ignore"):
            if len(rows) == count:
                logs = outcome.log_scale + np.log(np.abs(outcome.summary.mean))
                logs = logs[np.isfinite(logs)]
                allowed, rounding = tolerance.at(logs.sum()), _rounding(logs, findings)
            excess = log_variance(outcome) / allowance(allowed, rounding, dtype) ** 2
            return trial_of(excess, outcome.summary, outcome)

    tuner = Tuner(run, key, count, True, tolerance.max_points, first, granule=4)
    found = tuned_total(tuner.solve().result, tuner, findings)
    return with_flags(found, flag_if(rounding > 0.9 * allowed, Flag.ROUNDING))


def log_variance(outcome: Outcome) -> np.ndarray:
    """Each log-density's variance, as far as the result's standard error will count it."""
    return standard_error(outcome.relative_variance, np.maximum(outcome.replicates - 1, 8)) ** 2


def tuned_total(outcome: Outcome, tuner: Tuner, findings: Findings) -> Estimate:
    with np.errstate(all="ignore"):
        found = total(outcome.log_scale, outcome.summary, outcome.replicates, findings)
        # The even allocation that would be about as accurate.
        even = np.sum(outcome.relative_variance * tuner.paths) / np.sum(outcome.relative_variance)
    num_paths = int(np.ceil(even if np.isfinite(even) else tuner.paths.max()))
    return tuner.labelled(found, tuner.spent.sum(), paths_used(num_paths))


def _rounding(logs: Any, findings: Findings) -> Any:
    """That of the sum itself, and that of the transitions, whose errors have either sign."""
    xp = namespace(logs)
    return last_digits(xp.sum(1 + abs(logs))) + xp.sqrt(xp.sum(findings.rounding**2))


def total(log_scale: Any, summary: Summary, replicates: Any, findings: Findings) -> Estimate:
    """Sum the logarithms of independent density estimates."""
    xp, each = namespace(log_scale), summary.diagnostics
    relative = summary.variance / frozen(summary.mean) ** 2
    # As a factor, the NaN reaches the gradient too.
    logs = log_scale + xp.log(summary.mean * xp.where(summary.mean > 0, 1, np.nan))
    variance = relative.sum()
    # Welch and Satterthwaite: a few noisy transitions leave few degrees of freedom.
    shares = relative / xp.where(variance > 0, variance, 1)
    degrees = 1 / xp.maximum(xp.sum(shares**2 / (replicates - 1)), 1e-6)
    error = standard_error(variance, degrees, _rounding(logs, findings))
    flags = each.flags | findings.flags | flag_if(relative > _MAX_RELATIVE_VARIANCE, Flag.LOG_BIAS)
    flags = functools.reduce(
        lambda a, flag: a | flag_if(xp.any(flags & int(flag)), flag),
        Flag,
        boundary_flag(findings.boundary_risk.sum() / 10, error),
    )
    diagnostics = Diagnostics(
        pareto_k=each.pareto_k.max(),
        ess=each.ess.min(),
        negative_share=each.negative_share.max(),
        overruns=each.overruns.sum(),
        nonfinite=each.nonfinite.sum(),
        flags=flags,
    )
    value = logs.sum() + variance / 2
    return Estimate(value, error, count_points(summary.points), flags == 0, diagnostics)
