"""Expectations of functions of the state at later times."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._checks import inputs
from jaxcis._checks.initial import dtype_of
from jaxcis._common.arguments import as_key, hashable
from jaxcis._estimators import means
from jaxcis._methods import choice
from jaxcis._methods.base import Method
from jaxcis._methods.cis import CIS
from jaxcis._methods.markov import MarkovProcess
from jaxcis._methods.midpoint import Midpoint
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._montecarlo.estimate import Estimate, advised_for, announce, with_remedies
from jaxcis._montecarlo.precision import with_enough_precision
from jaxcis._montecarlo.tuning import MAX_POINTS, Tolerance
from jaxcis._numerics import meshes
from jaxcis._numerics.discontinuities import guard_closure
from jaxcis._sampling.initial import InitialCondition


@meshes.on_any_mesh
def expectation(
    sde: SDE | MarkovProcess,
    params: Params,
    f: Callable[[Array], Any],
    x0: Any,
    t: Any,
    *,
    key: Array,
    num_paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    t0: Any = 0.0,
    method: Midpoint | CIS | None = None,
    max_points: int = MAX_POINTS,
    devices: Any = None,
) -> Estimate:
    """Estimate E f(X) at time `t`, given X = `x0` at time `t0`.

    The value and its gradient are unbiased, also for an `f` that jumps, such as an indicator. With
    `num_paths` the function is pure, and works under `jit`, `vmap` and `grad`.

    Args:
        sde: The model, or a `jaxcis.paper.MarkovProcess`.
        params: Any pytree of numbers.
        f: Maps a state of shape (d,) to an array of any shape, which the result then has.
        x0: The start, of shape (d,), or a scalar if d = 1; or a function that draws it from a key.
        t: The end time, or an increasing list of times. These share their paths and add a first
            axis to the value and its error; `ok` covers them all.
        key: A JAX key.
        num_paths: Paths, rounded up to whole replicates. The default is 4096.
        rtol: Instead of `num_paths`, tune the method and run until every entry's standard error
            is at most `atol + rtol × |value|`. This runs on the host.
        atol: See `rtol`.
        t0: The start time.
        method: `Midpoint(...)`, the default, whose `legs` split each interval between output
            times; or `jaxcis.paper.CIS(...)`, for which a tolerance sets only the number of paths.
        max_points: The limit of work for a run to a tolerance.
        devices: JAX devices to spread the paths over. The result does not depend on them.

    Example:
        >>> ou = SDE(lambda t, x, p: -p * x, lambda t, x, p: 1.0)
        >>> mean = expectation(ou, 0.5, lambda x: x[0], 1.0, [1.0, 2.0], key=jax.random.key(0))
        >>> [round(float(value), 1) for value in mean.value]
        [0.6, 0.4]
    """
    budget = inputs.as_budget(num_paths, rtol, atol, max_points, 4096)
    chosen = choice.for_expectation(sde, method, isinstance(budget, Tolerance))
    return estimate_expectation(chosen, params, f, x0, t, t0, key, budget, devices)


def estimate_expectation(
    method: Method,
    params: Params,
    f: Callable[[Array], Any],
    x0: Any,
    t: Any,
    t0: Any,
    key: Array,
    budget: int | Tolerance,
    devices: Any,
) -> Estimate:
    """`expectation` by any method."""
    if not callable(f):
        raise ValueError(f"f must be a function of the state; got {f!r}.")
    key, f = as_key(key), hashable(f)

    def attempt(dtype: np.dtype) -> Estimate:
        job, initial, shape = means.forward_job(method, params, x0, t, t0, devices, dtype)
        _check_function(f, initial)
        if isinstance(budget, Tolerance):
            found = jax.tree.map(jnp.asarray, means.tuned(job, f, budget, initial, key))
        else:
            found = means.fixed(job, f, budget, initial, key)
            found = with_remedies(found, method.remedies(found.num_paths, "expectation"))
        if not shape:
            found = dataclasses.replace(found, value=found.value[0], stderr=found.stderr[0])
        return advised_for(found, method.process, dtype)

    return announce(with_enough_precision(attempt, dtype_of(x0)))


def _check_function(f: Callable[[Array], Any], initial: InitialCondition) -> None:
    message = (
        "f may jump at a place that depends on a value being differentiated, as x > strike does, "
        "and the gradient would miss that. Write a kink with jnp.maximum, smooth the jump, or "
        "shift the state in the model so that the jump stays in one place."
    )
    try:
        guard_closure(f, initial.x, message)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"f failed on a state of shape {initial.x.shape}: {error}\nIt must take that one "
            "argument and be written with jax.numpy."
        ) from error
