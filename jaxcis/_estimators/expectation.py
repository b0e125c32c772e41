"""Expectations of functions of the state at later times."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import meshes
from jaxcis._estimators import inputs, legs
from jaxcis._estimators.chunks import as_devices
from jaxcis._estimators.forward import means
from jaxcis._estimators.forward.markov import MarkovProcess
from jaxcis._estimators.forward.runs import as_run
from jaxcis._estimators.forward.settings import CIS
from jaxcis._estimators.jumps import guard_closure
from jaxcis._estimators.methods import Midpoint
from jaxcis._estimators.outset import Outset, as_outset, dtype_of
from jaxcis._estimators.precision import with_enough_precision
from jaxcis._estimators.result import Estimate, announce, with_remedies
from jaxcis._estimators.tuning import MAX_POINTS, Tolerance
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE, hashable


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
    key, num_paths = inputs.as_key(key), inputs.as_budget(num_paths, rtol, atol, 4096)
    if not callable(f):
        raise ValueError(f"f must be a function of the state; got {f!r}.")
    forward = isinstance(method, CIS) or isinstance(sde, MarkovProcess)
    if not (forward or method is None or isinstance(method, Midpoint)):
        raise ValueError(
            "method must be jaxcis.Midpoint(...) or jaxcis.paper.CIS(...) for an expectation; "
            f"got {method!r}."
        )
    process = None if isinstance(sde, MarkovProcess) else inputs.process_of(sde)

    def attempt(dtype: np.dtype) -> Estimate:
        target: Any
        backend: Any
        settings: Any
        if forward:
            run, outset, shape = as_run(sde, params, x0, t, t0, method, devices, dtype)
            backend, target, settings = means, means.Target(run, hashable(f)), run.method
        else:
            sampled, outset, initial, shape = as_outset(process, params, x0, t, t0, dtype)
            target = legs.Target(sampled, hashable(f), initial, as_devices(devices))
            backend, settings = legs, method or Midpoint()
        _check_function(f, outset)

        if num_paths is not None:
            found = backend.fixed(target, settings, num_paths, outset, key)
        else:
            tolerance = Tolerance.of(rtol, atol, max_points)
            found = jax.tree.map(
                jnp.asarray, backend.tuned(target, settings, tolerance, outset, key)
            )
        if not shape:
            found = dataclasses.replace(found, value=found.value[0], stderr=found.stderr[0])
        return with_remedies(found, found._remedies.given(process, dtype))

    return announce(with_enough_precision(attempt, dtype_of(x0)))


def _check_function(f: Callable[[Array], Any], outset: Outset) -> None:
    message = (
        "f may jump at a place that depends on a value being differentiated, as x > strike does, "
        "and the gradient would miss that. Write a kink with jnp.maximum, smooth the jump, or "
        "shift the state in the model so that the jump stays in one place."
    )
    try:
        guard_closure(hashable(f), outset.x, message)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"f failed on a state of shape {outset.x.shape}: {error}\nIt must take that one "
            "argument and be written with jax.numpy."
        ) from error
