"""The paths of forward CIS themselves, and the density that their last kernels add up to."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._checks import inputs
from jaxcis._checks.initial import dtype_of
from jaxcis._checks.inspection import ModelChecks
from jaxcis._common.arguments import as_key, positive_integer
from jaxcis._estimators.bridges import Densities
from jaxcis._estimators.means import ForwardJob, forward_job
from jaxcis._methods import choice
from jaxcis._methods.base import Layout
from jaxcis._methods.cis import CIS, ForwardCIS
from jaxcis._methods.markov import MarkovProcess
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE, process_of
from jaxcis._montecarlo.advice import Remedies, explain
from jaxcis._montecarlo.averages import overall
from jaxcis._montecarlo.estimate import (
    Diagnostics,
    Estimate,
    announce,
    as_documented,
    warn,
    with_remedies,
)
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.precision import with_enough_precision
from jaxcis._montecarlo.tally import Tally, summarise, tally
from jaxcis._numerics import meshes
from jaxcis._numerics.random_numbers import Stream
from jaxcis._numerics.tracing import detached
from jaxcis._sampling import last_step
from jaxcis._sampling.initial import InitialCondition
from jaxcis._sampling.last_step import Ends
from jaxcis._sampling.weights import Weights


class Samples(NamedTuple):
    """Signed, weighted draws: the mean of `weight × f(x)` over the paths is unbiased for E f(X).

    With several output times, `x`, `weight` and `points` have a first axis for those. With
    resampling, each consecutive block of `particles` paths is an independent island.

    Attributes:
        x: The states, of shape (paths, d).
        weight: Their weights, which have mean one and may be negative.
        points: Points simulated for each path up to the output time.
        ok: False when the diagnostics say not to trust the weights.
        diagnostics: The evidence for `ok`.
    """

    x: Array
    weight: Array
    points: Array
    ok: Array
    diagnostics: Diagnostics

    @property
    def warnings(self) -> list[str]:
        """Why `ok` is false, each reason with its remedy."""
        # A tuple cannot remember its settings, so these remedies hold for all of them.
        remedies = Remedies("Use a shorter interval.", "Raise num_paths.")
        return explain(self.diagnostics.flags, remedies.in_precision(self.weight.dtype))


@meshes.on_any_mesh
def sample(
    sde: SDE | MarkovProcess,
    params: Params,
    x0: Any,
    t: Any,
    *,
    key: Array,
    num_paths: int = 4096,
    t0: Any = 0.0,
    method: CIS | None = None,
    devices: Any = None,
) -> Samples:
    """Draw weighted samples of X at time `t` by forward CIS.

    The arguments are those of `jaxcis.expectation`; only with resampling is `num_paths` rounded up,
    to whole islands. Samples at different times share their events, but are not one trajectory.
    Under `grad` the states stay fixed and the weights carry the derivative. That is unbiased for
    any f, but noisier than the gradient of `jaxcis.expectation`.
    """
    key, num_paths = as_key(key), positive_integer(num_paths, "num_paths")
    chosen = _forward_cis(sde, method, "sample")

    def attempt(dtype: np.dtype) -> Samples:
        job, initial, shape = forward_job(chosen, params, x0, t, t0, devices, dtype)
        return _sample(job, num_paths, shape, initial, key)

    found = with_enough_precision(attempt, dtype_of(x0))
    remedies = chosen.remedies(num_paths, "sample").given(chosen.process, found.weight.dtype)
    announce(Estimate(None, None, None, found.ok, found.diagnostics, _remedies=remedies))
    return as_documented(found)


@meshes.on_any_mesh
def unguided_density(
    sde: SDE,
    params: Params,
    x0: Any,
    y: Any,
    t: Any,
    *,
    key: Array,
    num_paths: int = 4096,
    t0: Any = 0.0,
    method: CIS | None = None,
    devices: Any = None,
) -> Estimate:
    """Estimate the density of X at many points `y`, of shape (..., d), from one set of paths.

    The other arguments are those of `jaxcis.expectation`, and the result has the shape of `t`
    followed by the leading axes of `y`. The value is unbiased, but for d >= 2 its variance is
    infinite, as is that of its gradient for any d. `jaxcis.density` has neither fault.
    """
    process, key, chosen = (
        process_of(sde),
        as_key(key),
        _forward_cis(sde, method, "unguided_density"),
    )
    y, num_paths = inputs.as_state(y, "y"), positive_integer(num_paths, "num_paths")

    def attempt(dtype: np.dtype) -> Estimate:
        job, initial, shape = forward_job(chosen, params, x0, t, t0, devices, dtype)
        if y.shape[-1] != (dim := len(initial.x)):
            raise ValueError(f"y has shape {y.shape}, but n end points must have shape (n, {dim}).")
        points = y.reshape(-1, dim)
        inputs.check_support(process, points, lambda _: "y")
        found = _density(job, num_paths, shape + y.shape[:-1], initial, points.astype(dtype), key)
        return with_remedies(
            found, chosen.remedies(found.num_paths, "density").given(process, dtype)
        )

    found = with_enough_precision(attempt, dtype_of(x0))
    if y.shape[-1] > 1:
        warn(
            "In two or more dimensions the unguided density has infinite variance, because its "
            "last kernel can be arbitrarily narrow, so its standard error is too small. Use "
            "jaxcis.density."
        )
    return announce(found)


def _forward_cis(model: Any, settings: Any, name: str) -> ForwardCIS:
    method = choice.for_samples(model, settings)
    if method.settings.nodes or method.settings.integral:
        raise ValueError(f"nodes and integral apply to expectations; leave them out for {name}.")
    return method


def read_paths(
    job: ForwardJob,
    read: Callable[[Any, Ends], Any],
    layout: Layout,
    initial: InitialCondition,
    key: Array,
    load: int = 1,
) -> Any:
    """`read(sampler, ends)` of forward CIS, whose results have a first axis of replicates."""
    method = job.method
    assert isinstance(method, ForwardCIS)

    def units(initial: InitialCondition, stream: Stream) -> Any:
        return read(method.sampler, method.ends(job.law, initial, stream))

    return job.map_units(units, initial, key, layout.replicates, layout.size, load=load)


def by_replicate(tree: Any, size: int) -> Any:
    """From a first axis of paths to axes (replicates, paths in each)."""
    return jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), tree)


@functools.partial(jax.jit, static_argnums=range(3))
def _sample(
    job: ForwardJob, num_paths: int, shape: tuple[int, ...], initial: InitialCondition, key: Array
) -> Samples:
    size = job.method.layout(num_paths).size
    layout = Layout(-(-num_paths // size), size)

    def read(sampler: Any, ends: Ends) -> Any:
        x, weight = last_step.draw(sampler, ends)
        return by_replicate((x, ends.particles.weights._replace(factor=weight)), size)

    # The first axes become (times, replicates, paths in each).
    x, weights = jax.tree.map(
        lambda x: jnp.moveaxis(x, 2, 0), read_paths(job, read, layout, initial, key)
    )
    found = overall(summarise(tally(weights), size), layout.replicates, initial.flags).diagnostics
    kept = layout.paths if job.method.settings.resampling else num_paths
    x, weight, points = (
        each.reshape(len(each), -1, *each.shape[3:])[:, :kept]
        for each in (x, weights.value(), weights.points)
    )
    if not shape:
        x, weight, points = x[0], weight[0], points[0]
    return Samples(x, weight, points, found.flags == 0, found)


@functools.partial(jax.jit, static_argnums=range(3))
def _density(
    job: ForwardJob,
    num_paths: int,
    shape: tuple[int, ...],
    initial: InitialCondition,
    y: Array,
    key: Array,
) -> Estimate:
    layout, process = job.method.layout(num_paths), job.method.process
    # Relative to this the terms are near one, so that their squares stay in range.
    log_scale = detached(process.log_jacobian(initial.x, initial.params))

    def read(sampler: Any, ends: Ends) -> Tally:
        log_kernel = last_step.log_kernel(sampler, ends, y[None, None])
        weights = ends.particles.weights
        each = Weights(*(jnp.broadcast_to(x[..., None], log_kernel.shape) for x in weights))
        return tally(by_replicate(each._replace(log_scale=log_kernel), layout.size), log_scale, 1)

    load = -(-len(y) * len(initial.durations) // 4)
    tallies = read_paths(job, read, layout, initial, key, load)
    each = summarise(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tallies), layout.size)
    flags = initial.flags | flag_if(each.mean < 0, Flag.NONPOSITIVE)
    flags |= flag_if(~jax.vmap(process.contains)(y), Flag.OUTSIDE)
    checks = ModelChecks(flags, 0.0, initial.rounding[:, None])
    found = Densities(log_scale, each, layout.replicates).estimate(checks)
    found = jax.tree.map(lambda x: jnp.broadcast_to(x, each.mean.shape).reshape(shape), found)
    return dataclasses.replace(
        found, num_points=each.points[-1, 0], method=job.method.settings, num_paths=layout.paths
    )
