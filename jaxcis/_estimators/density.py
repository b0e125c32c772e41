"""Transition densities."""

from __future__ import annotations

import dataclasses
import functools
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
from jaxcis._estimators.plan import Job, Plan
from jaxcis._estimators.precision import allowance, with_enough_precision, working_dtype
from jaxcis._estimators.preparation import Prepared, prepare
from jaxcis._estimators.result import Estimate, announce, with_flags, with_remedies
from jaxcis._estimators.tally import (
    SINGLE_PATHS,
    Summary,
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
from jaxcis._model.process import Params, Process
from jaxcis._model.sde import SDE


@meshes.on_any_mesh
def density(
    sde: SDE,
    params: Params,
    x0: Any,
    y: Any,
    t: Any,
    *,
    key: Array,
    num_paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    t0: Any = 0.0,
    method: Method | None = None,
    max_points: int = MAX_POINTS,
    devices: Any = None,
) -> Estimate:
    """Estimate the density of X at `y` and time `t`, given X = `x0` at time `t0`.

    The value and its gradient are unbiased; its logarithm is not. With `num_paths` the function is
    pure, and works under `jit`, `vmap` and `grad`.

    Args:
        sde: The model.
        params: Any pytree of numbers, passed on to the drift and the diffusion.
        x0: The start, of shape (d,), or a scalar if d = 1.
        y: The end point, likewise. Leading axes of `x0`, `y`, `t` and `t0` broadcast into a batch
            of independent estimates, so n end points have shape (n, d).
        t: The end time.
        key: A JAX key.
        num_paths: Paths per estimate, rounded up to whole replicates. The default is 4096.
        rtol: Instead of `num_paths`, tune the method and run until the standard error is at most
            `atol + rtol × value`. This runs on the host.
        atol: See `rtol`.
        t0: The start time.
        method: `Midpoint(...)`, the default, or the paper's `GCIS(...)`.
        max_points: The limit of work for a run to a tolerance.
        devices: JAX devices to spread the paths over. The result does not depend on them.

    Raises:
        ValueError: For bad input. Under `jit`, where nothing can be raised, `ok` is false.

    Example:
        >>> ou = SDE(lambda t, x, p: -p * x, lambda t, x, p: 1.0)
        >>> estimate = density(ou, 0.5, 1.0, 0.2, 1.0, key=jax.random.key(0))
        >>> round(float(estimate.value), 3)
        0.44
    """
    process, key, devices = inputs.process_of(sde), inputs.as_key(key), as_devices(devices)
    num_paths, method = inputs.as_budget(num_paths, rtol, atol, 4096), as_method(method)

    def attempt(dtype: np.dtype) -> Estimate:
        spans, shape = inputs.as_spans(process, x0, y, t, t0, dtype)
        call = prepare(process, True, params, spans, lambda _: "At x0 or y")
        if num_paths is None:
            tolerance = Tolerance.of(rtol, atol, max_points)
            found = _tuned(call, tunable(method), tolerance, devices, key)
            found = jax.tree.map(lambda x: jnp.asarray(x).reshape(shape), found)
        else:
            found = _fixed(call.process, method, num_paths, devices, shape, *call[1:], key)
        return with_remedies(found, found._remedies.given(process, dtype))

    return announce(with_enough_precision(attempt, working_dtype(x0, y)))


@functools.partial(jax.jit, static_argnums=range(5))
def _fixed(
    process: Process,
    method: Method,
    num_paths: int,
    devices: Devices,
    shape: tuple[int, ...],
    params: Params,
    spans: Span,
    findings: Findings,
    key: Array,
) -> Estimate:
    each = estimate_all(process, method, num_paths, devices, params, spans, key)
    found = jax.tree.map(lambda x: x.reshape(shape), _estimate(*each, findings))
    used = paths_used(num_paths, smallest_replicate(method))
    return dataclasses.replace(
        found, method=method, num_paths=used, _remedies=method._remedies(used)
    )


def _tuned(
    call: Prepared, first: Midpoint, tolerance: Tolerance, devices: Devices, key: Array
) -> Estimate:
    job, findings = Job(call.process, first.rate, 32, devices), jax.device_get(call.findings)

    def run(
        rows: np.ndarray, legs: np.ndarray, paths: np.ndarray, key: Array, blur: np.ndarray
    ) -> Trial:
        spans, seen = jax.tree.map(lambda x: x[rows], (call.spans, findings))
        outcome = Plan(job, call.params, spans, legs, paths, key, blur).run()
        with np.errstate(all="ignore"):
            estimate = _estimate(outcome.log_scale, outcome.summary, outcome.replicates, seen)
            relative = standard_error(outcome.relative_variance, outcome.replicates - 1)
            # In relative terms, so that a density too small for a float is tuned as any other.
            allowed = tolerance.relative_to(estimate.value)
            rounding = _rounding(outcome.log_scale, seen)
            excess = (relative / allowance(allowed, rounding, spans.x.dtype)) ** 2
        estimate = with_flags(estimate, flag_if(rounding > 0.9 * allowed, Flag.ROUNDING))
        summary = outcome.summary._replace(diagnostics=estimate.diagnostics)
        return trial_of(excess, summary, estimate)

    tuner = Tuner(run, key, len(call.spans.t), False, tolerance.max_points, first)
    found = tuner.solve().result
    return tuner.labelled(found, tuner.spent, paths_used(int(tuner.paths.max()), job.unit))


def _estimate(log_scale: Any, summary: Summary, replicates: Any, findings: Findings) -> Estimate:
    # No other transition dilutes a misjudged error here, so the rule is stricter than in a sum.
    needed = SINGLE_PATHS * namespace(log_scale).minimum(summary.spread, 1)
    found = scaled_density(log_scale, summary, replicates, findings)
    return with_flags(found, flag_if(~(summary.diagnostics.ess >= needed), Flag.FEW_PATHS))


def scaled_density(
    log_scale: Any, summary: Summary, replicates: Any, findings: Findings
) -> Estimate:
    """The density `summary.mean × exp(log_scale)`, with all that is known of its error."""
    xp, mean = namespace(log_scale), frozen(summary.mean)
    error = standard_error(summary.variance, replicates - 1, _rounding(log_scale, findings) * mean)
    flags = findings.flags | boundary_flag(findings.boundary_risk, error / abs(mean))
    value, limits = xp.exp(log_scale) * summary.mean, np.finfo(log_scale.dtype)
    if log_scale.dtype == np.float32:
        size = frozen(log_scale) + xp.log(abs(mean))
        flags |= flag_if(xp.isfinite(size) & (abs(size) > -np.log(limits.tiny) - 1), Flag.ROUNDING)
    error = xp.maximum(error * xp.exp(frozen(log_scale)), limits.tiny)
    return with_flags(Estimate(value, error, summary.points, None, summary.diagnostics), flags)


def _rounding(log_scale: Any, findings: Findings) -> Any:
    """Relative to the density."""
    return findings.rounding + last_digits(1 + abs(log_scale))
