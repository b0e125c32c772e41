"""Densities and expectations by the methods that CIS is compared with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcis._checks import inputs
from jaxcis._common.arguments import positive_integer
from jaxcis._estimators.density import estimate_density
from jaxcis._estimators.expectation import estimate_expectation
from jaxcis._methods import choice
from jaxcis._methods.euler import Euler
from jaxcis._methods.wagner import Wagner
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._montecarlo.estimate import Estimate
from jaxcis._numerics import meshes


@meshes.on_any_mesh
def density(
    sde: SDE,
    params: Params,
    x0: Any,
    y: Any,
    t: Any,
    *,
    key: Array,
    method: Euler | Wagner,
    num_paths: int = 4096,
    t0: Any = 0.0,
    quasi_random: bool = False,
    devices: Any = None,
) -> Estimate:
    """`jaxcis.density` by a baseline. With `Euler`, `stderr` leaves out the bias of the grid.

    Paths are independent, as the methods were published, unless `quasi_random` gives them the
    antithetic Sobol points of the default method. The other arguments are `jaxcis.density`'s.
    """
    chosen = choice.for_baseline(sde, method, quasi_random)
    # A single step has no noise, so the fewest paths do.
    paths = 2 if method == Euler(1) else positive_integer(num_paths, "num_paths")
    return estimate_density(chosen, params, x0, y, t, t0, key, paths, devices)


@meshes.on_any_mesh
def expectation(
    sde: SDE,
    params: Params,
    f: Callable[[Array], Any],
    x0: Any,
    t: Any,
    *,
    key: Array,
    method: Euler | Wagner,
    num_paths: int = 4096,
    t0: Any = 0.0,
    quasi_random: bool = False,
    devices: Any = None,
) -> Estimate:
    """`jaxcis.expectation` by a baseline. With `Euler`, `stderr` leaves out the bias of the grid.

    `quasi_random` is as in `density`. Gradients follow the paths, so they need a continuous `f`.
    """
    chosen = choice.for_baseline(sde, method, quasi_random)
    if inputs.as_state(x0, "x0").ndim > 1 or np.ndim(t) or np.ndim(t0):
        raise ValueError(
            "x0 must have shape (d,), and t and t0 must be scalars. Use jax.vmap or jax.lax.map "
            "for a batch."
        )
    paths = positive_integer(num_paths, "num_paths")
    return estimate_expectation(chosen, params, f, x0, t, t0, key, paths, devices)
