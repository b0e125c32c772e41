"""Densities and expectations by a baseline, with the inputs and results of the main estimators."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import kernels, meshes, noise
from jaxcis._core.bridge import Move, log_kernel
from jaxcis._core.lanes import lanewise
from jaxcis._estimators import inputs
from jaxcis._estimators.advice import Remedies, raise_paths
from jaxcis._estimators.averages import Sums, evaluate, mean_of, weighted
from jaxcis._estimators.baselines.euler import Euler
from jaxcis._estimators.baselines.wagner import Wagner
from jaxcis._estimators.chunks import Devices, as_devices, map_units
from jaxcis._estimators.density import scaled_density
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.inspection import Findings
from jaxcis._estimators.methods import layout, positive_integer
from jaxcis._estimators.precision import with_enough_precision, working_dtype
from jaxcis._estimators.preparation import prepare
from jaxcis._estimators.result import Estimate, announce, with_flags
from jaxcis._estimators.tally import Tally, frozen, summarise, tally
from jaxcis._estimators.transitions import Span, judged, to_move
from jaxcis._model.process import Params, Process
from jaxcis._model.sde import SDE, hashable


class _Run(NamedTuple):
    """The static part of a call."""

    process: Process
    method: Euler | Wagner
    replicates: int
    size: int
    quasi_random: bool
    devices: Devices

    def streams(self, key: Array, *ids: Array) -> noise.Stream:
        index = jnp.arange(self.size)
        stream = noise.streams(key, ids, index, self.size)
        if self.quasi_random:
            return stream
        zero = jnp.zeros_like(stream.index)
        return stream.fork(index)._replace(index=zero, size=zero + 1)

    def labelled(self, estimate: Estimate, name: str, dtype: Any) -> Estimate:
        paths = self.replicates * self.size
        uneven = f"Use jaxcis.{name} with rtol, which tunes the default method."
        if isinstance(self.method, Euler):
            uneven += f" Or try steps={4 * self.method.steps}."
        remedies = Remedies(uneven, raise_paths(paths)).given(self.process, dtype)
        return dataclasses.replace(
            estimate, method=self.method, num_paths=paths, _remedies=remedies
        )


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
    run = _as_run(sde, method, 2 if method == Euler(1) else num_paths, quasi_random, devices)
    key = inputs.as_key(key)

    def attempt(dtype: np.dtype) -> Estimate:
        spans, shape = inputs.as_spans(run.process, x0, y, t, t0, dtype)
        if len(spans.t) * run.replicates >= 2**31:
            raise ValueError(
                "This is too many paths for one call; split the work over several keys."
            )
        call = prepare(run.process, True, params, spans, lambda _: "At x0 or y", False)
        found = _density(run._replace(process=call.process), shape, *call[1:], key)
        return run.labelled(found, "density", dtype)

    return announce(with_enough_precision(attempt, working_dtype(x0, y)))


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
    run = _as_run(sde, method, num_paths, quasi_random, devices)
    if not callable(f):
        raise ValueError(f"f must be a function of the state; got {f!r}.")
    key = inputs.as_key(key)

    def attempt(dtype: np.dtype) -> Estimate:
        span, shape = inputs.as_spans(run.process, x0, x0, t, t0, dtype)
        if shape:
            raise ValueError(
                "x0 must have shape (d,), and t and t0 must be scalars; together they make a batch "
                f"{shape}. Use jax.vmap or jax.lax.map for a batch."
            )
        call = prepare(run.process, False, params, span, lambda _: "At x0", False)
        found = _expectation(run._replace(process=call.process), hashable(f), *call[1:], key)
        return run.labelled(found, "expectation", dtype)

    return announce(with_enough_precision(attempt, working_dtype(x0)))


def _as_run(sde: SDE, method: Any, num_paths: Any, quasi_random: bool, devices: Any) -> _Run:
    if not isinstance(method, Euler | Wagner):
        raise ValueError(
            f"method must be baselines.Euler(...) or baselines.Wagner(...); got {method!r}."
        )
    sizes = layout(positive_integer(num_paths, "num_paths"), 2 if quasi_random else 1)
    return _Run(inputs.process_of(sde), method, *sizes, bool(quasi_random), as_devices(devices))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _density(
    run: _Run, shape: tuple[int, ...], params: Params, spans: Span, findings: Findings, key: Array
) -> Estimate:
    def scales(span: Span) -> tuple[Move, Array, Array]:
        move, log_jacobian = to_move(run.process, params, span)
        return move, frozen(log_kernel(run.process, kernels.copycat, params, move)), log_jacobian

    def units(shared: Any, ids: Array) -> Tally:
        params, own, key = shared
        rows, replicates = jnp.divmod(ids, run.replicates)
        moves, base = jax.tree.map(lambda x: x[rows] if len(x) > 1 else x, own)
        paths = run.method._pinned(run.process, params, moves, run.streams(key, rows, replicates))
        weight = jnp.sum(paths.factor * jnp.exp(paths.log_weight - base[:, None]), axis=0)
        return tally(weight, paths.points, paths.finished)

    moves, base, log_jacobian = lanewise(scales)(spans)
    # Euler's one step can lie further below the density than a float reaches.
    base = jnp.maximum(base, jnp.log(jnp.finfo(base.dtype).tiny) / 4)
    count = len(base) * run.replicates
    tallies = map_units(units, (params, (moves, base), key), count, run.size, run.devices)
    tallies = jax.tree.map(lambda x: x.reshape(-1, run.replicates), tallies)
    summary = judged(base, summarise(tallies, run.size))
    found = scaled_density(base + log_jacobian, summary, run.replicates, findings)
    return jax.tree.map(lambda x: x.reshape(shape), found)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _expectation(
    run: _Run, f: Callable[[Array], Any], params: Params, span: Span, findings: Findings, key: Array
) -> Estimate:
    def units(shared: Any, ids: Array) -> tuple[Sums, Tally]:
        params, span, key = shared
        start = run.process.to_free(span.x[0], params)[None]
        move = Move(span.t, span.duration, start, 0 * start)
        paths = run.method._free(run.process, params, move, run.streams(key, ids))
        weight = paths.factor * jnp.exp(paths.log_weight)
        end = lanewise(lambda z: run.process.from_free(z, params), ndim=3)(paths.end)
        # A path of weight zero adds nothing, even if it ended where f overflows.
        end = jnp.where(weight[..., None] == 0, span.x[0], end)
        sums = weighted(weight, evaluate(f, end), (0, 2))
        # An indicator would hide a path that has exploded.
        weight = jnp.where(jnp.all(jnp.isfinite(end), axis=-1), weight, jnp.nan)
        return sums, tally(weight.sum(0), paths.points, paths.finished)

    sums, tallies = map_units(units, (params, span, key), run.replicates, run.size, run.devices)
    found = mean_of(sums, run.size, findings.rounding[0]).estimate(summarise(tallies, run.size))
    reachable = flag_if(findings.boundary_risk[0] > 1e-3, Flag.BOUNDARY)
    return with_flags(found, findings.flags[0] | reachable)
