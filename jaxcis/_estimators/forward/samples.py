"""The paths of forward CIS themselves, and the density that their last kernels add up to."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import meshes
from jaxcis._core.samplers import Copycat
from jaxcis._estimators import inputs
from jaxcis._estimators.advice import Remedies, explain
from jaxcis._estimators.averages import overall
from jaxcis._estimators.density import scaled_density
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.forward import finish
from jaxcis._estimators.forward.markov import MarkovProcess
from jaxcis._estimators.forward.runs import Ends, Run, as_run, by_replicate, replicate
from jaxcis._estimators.forward.settings import CIS
from jaxcis._estimators.inspection import Findings
from jaxcis._estimators.methods import positive_integer
from jaxcis._estimators.outset import Outset, dtype_of
from jaxcis._estimators.precision import with_enough_precision
from jaxcis._estimators.result import (
    AccuracyWarning,
    Diagnostics,
    Estimate,
    announce,
    as_documented,
    with_remedies,
)
from jaxcis._estimators.tally import frozen, summarise, tally
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE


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
    key, num_paths = inputs.as_key(key), positive_integer(num_paths, "num_paths")
    remedies = Remedies("")

    def attempt(dtype: np.dtype) -> Samples:
        nonlocal remedies
        run, outset, shape = as_run(sde, params, x0, t, t0, method, devices, dtype)
        _refuse_integration(run.method, "sample")
        remedies = run.remedies(num_paths, "").given(getattr(run.sampler, "process", None), dtype)
        return _sample(run, num_paths, shape, outset, key)

    found = with_enough_precision(attempt, dtype_of(x0))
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
    process, key = inputs.process_of(sde), inputs.as_key(key)
    y, num_paths = inputs.as_state(y, "y"), positive_integer(num_paths, "num_paths")

    def attempt(dtype: np.dtype) -> Estimate:
        run, outset, shape = as_run(sde, params, x0, t, t0, method, devices, dtype)
        _refuse_integration(run.method, "unguided_density")
        if y.shape[-1] != (dim := len(outset.x)):
            raise ValueError(f"y has shape {y.shape}, but n end points must have shape (n, {dim}).")
        points = y.reshape(-1, dim)
        inputs.check_support(process, points, lambda _: "y")
        found = _density(run, num_paths, shape + y.shape[:-1], outset, points.astype(dtype), key)
        return with_remedies(found, found._remedies.given(process, dtype))

    found = with_enough_precision(attempt, dtype_of(x0))
    if y.shape[-1] > 1:
        warnings.warn(
            "In two or more dimensions the unguided density has infinite variance, because its "
            "last kernel can be arbitrarily narrow, so its standard error is too small. Use "
            "jaxcis.density.",
            AccuracyWarning,
            stacklevel=3,
        )
    return announce(found)


def _refuse_integration(method: CIS, name: str) -> None:
    if method.nodes or method.integral:
        raise ValueError(f"nodes and integral apply to expectations; leave them out for {name}.")


@functools.partial(jax.jit, static_argnums=range(3))
def _sample(
    run: Run, num_paths: int, shape: tuple[int, ...], outset: Outset, key: Array
) -> Samples:
    count, size = run.layout(num_paths, 1)

    def read(ends: Ends) -> Any:
        out = (*finish.draw(run.sampler, ends), ends.cloud.points, ends.cloud.finished)
        return [x.reshape(-1, size, *x.shape[1:]) for x in out]

    out = replicate(run, read, 1, (count, size), outset, key)
    x, weight, points, finished = (jnp.moveaxis(each, 2, 0) for each in out)
    found = overall(summarise(tally(weight, points, finished), size), count, outset.flags)
    kept = count * size if run.method.resampling else num_paths
    x, weight, points = (
        each.reshape(len(each), -1, *each.shape[3:])[:, :kept] for each in (x, weight, points)
    )
    if not shape:
        x, weight, points = x[0], weight[0], points[0]
    return Samples(x, weight, points, found.diagnostics.flags == 0, found.diagnostics)


@functools.partial(jax.jit, static_argnums=range(3))
def _density(
    run: Run, num_paths: int, shape: tuple[int, ...], outset: Outset, y: Array, key: Array
) -> Estimate:
    count, size = run.layout(num_paths)
    sampler = run.sampler
    assert isinstance(sampler, Copycat)
    # Relative to this the terms are near one, so that their squares stay in range.
    log_scale = frozen(sampler.process.log_jacobian(outset.x, outset.params))

    def read(ends: Ends) -> Any:
        cloud = ends.cloud
        kernel = jnp.exp(finish.log_kernel(sampler, ends, y[None, None]) - log_scale)
        terms = cloud.weight[..., None] * kernel
        rest = (jnp.broadcast_to(x[..., None], terms.shape) for x in (cloud.points, cloud.finished))
        return tally(*(by_replicate(x, size) for x in (terms, *rest)))

    tallies = replicate(run, read, len(y), (count, size), outset, key)
    each = summarise(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tallies), size)
    flags = outset.flags | flag_if(each.mean < 0, Flag.NONPOSITIVE)
    flags |= flag_if(~jax.vmap(sampler.process.contains)(y), Flag.OUTSIDE)
    findings = Findings(flags, 0.0, outset.rounding[:, None])
    found = scaled_density(log_scale, each, count, findings)
    found = jax.tree.map(lambda x: jnp.broadcast_to(x, each.mean.shape).reshape(shape), found)
    guided = "Use jaxcis.density with rtol, which guides its paths to y."
    return dataclasses.replace(
        found,
        num_points=each.points[-1, 0],
        method=run.method,
        num_paths=count * size,
        _remedies=run.remedies(count * size, guided),
    )
