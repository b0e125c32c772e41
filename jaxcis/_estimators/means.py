"""From a method's free paths to the mean of a function at each output time.

`fixed` is the pure driver, which works under `jit`. `tuned` runs the same units from the host, in
calls of one shape however many paths the tuner asks for.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._checks.initial import as_initial_condition
from jaxcis._methods.base import Function, Method
from jaxcis._model.process import Params
from jaxcis._montecarlo.averages import Mean, Sums, average, weighted
from jaxcis._montecarlo.batching import Devices, in_batches, map_units, units_per_batch
from jaxcis._montecarlo.estimate import Estimate, remedies_of, with_flags, with_remedies
from jaxcis._montecarlo.policy import Effort, Evidence
from jaxcis._montecarlo.tally import Summary, Tally, tally
from jaxcis._montecarlo.tuning import Tolerance, tune
from jaxcis._numerics import compiling
from jaxcis._numerics.random_numbers import Stream
from jaxcis._sampling.initial import InitialCondition, InitialLaw
from jaxcis._sampling.transitions import Transition


class ForwardJob(NamedTuple):
    """What fixes the compiled code."""

    method: Method
    law: InitialLaw
    devices: Devices

    def map_units(
        self,
        fn: Callable[[InitialCondition, Stream], Any],
        initial: InitialCondition,
        key: Array,
        count: int,
        unit: int,
        size: Any = None,
        first: Any = 0,
        load: int = 1,
    ) -> Any:
        """`fn` of `count` units of `unit` paths, from unit number `first` on.

        A replicate holds `size` paths, by default one unit. `load` is a least memory for a path.
        """

        def units(common: Any, ids: Array) -> Any:
            initial, key, first, size = common
            replicate, place = jnp.divmod(first + ids, size // unit)
            index = unit * place[:, None] + jnp.arange(unit)
            return fn(initial, self.method.stream(key, (replicate,), index, size))

        common = (initial, key, first, unit if size is None else size)
        return map_units(
            units, common, count, unit * max(load, self.method.load(initial)), self.devices
        )


def forward_job(
    method: Method, params: Params, x0: Any, t: Any, t0: Any, devices: Devices, dtype: Any
) -> tuple[ForwardJob, InitialCondition, tuple[int, ...]]:
    """The checked inputs of a run with a free end, and the shape of `t`."""
    process, law, initial, shape = as_initial_condition(
        method.process, params, x0, t, t0, dtype, method.differentiates
    )
    method = dataclasses.replace(method, process=process)
    return ForwardJob(method, law, devices), method.checked(law, initial), shape


@functools.partial(jax.jit, static_argnums=range(3))
def fixed(
    job: ForwardJob, f: Function, num_paths: int, initial: InitialCondition, key: Array
) -> Estimate:
    replicates, size = job.method.layout(num_paths)
    sums, tallies, plain = _sums(job, f, replicates, size, initial, key, size, 0)
    mean, summary = average(
        sums, tallies, plain, size, initial.rounding, job.method.control_variate
    )
    found = with_flags(mean.estimate(summary), initial.flags)
    return dataclasses.replace(found, method=job.method.settings, num_paths=replicates * size)


def tuned(
    job: ForwardJob, f: Function, tolerance: Tolerance, initial: InitialCondition, key: Array
) -> Estimate:
    spans = np.diff(initial.durations, prepend=0).astype(initial.x.dtype)
    start = Transition.starting_at(
        *(np.asarray(x)[None] for x in (initial.t0, initial.durations[-1], initial.x))
    )
    method, pace = job.method.paced(initial.params, start, True)
    job, pace = (
        job._replace(method=method),
        None if pace is None else pace * spans.max() / spans.sum(),
    )
    first, limits = method.tuning(1, tolerance.max_points, len(spans), pace, blurs=())

    def run(_: np.ndarray, effort: Effort, number: int) -> tuple[Evidence, Estimate]:
        own = job._replace(method=job.method.refined(effort.legs[0], effort.blur[0]))
        paths, fresh = int(effort.paths[0]), jax.random.fold_in(key, number)
        mean, summary = _on_host(own, f, paths, limits.granule, initial, fresh)
        found = with_flags(mean.judged(tolerance).estimate(summary), np.asarray(initial.flags))
        used = own.method.layout(paths, limits.granule).paths
        found = dataclasses.replace(found, method=own.method.settings, num_paths=used)
        return Evidence.of(mean.excess(tolerance), summary), found

    search = tune(run, first, limits, bool(initial.flags))
    found = jax.tree.map(jnp.asarray, search.judged(search.result, search.spent.sum()))
    if limits.max_legs > 1:
        return found
    # The tuner could only add paths, so the method's own remedy for uneven weights still holds.
    uneven = job.method.remedies(found.num_paths, "tuned").uneven
    return with_remedies(found, dataclasses.replace(remedies_of(found), uneven=uneven))


def _on_host(
    job: ForwardJob, f: Function, num_paths: int, unit: int, initial: InitialCondition, key: Array
) -> tuple[Mean, Summary]:
    replicates, size = job.method.layout(num_paths, unit)
    # A call holds whole replicates of the largest size, and so of any size.
    largest = job.method.layout(1 << 40, unit).size
    count = units_per_batch(largest * job.method.load(initial), job.devices) * (largest // unit)
    per = size // unit

    def run(ids: np.ndarray, _: int) -> tuple[Sums, Tally, Tally | None]:
        out = _sums(job, f, count, unit, initial, key, size, int(ids[0]) * per)
        (sums, tallies, plain), first = jax.device_get(out), np.arange(0, count, per)
        sums = Sums(*(np.add.reduceat(x, first) for x in sums))
        return sums, tallies.merged(first), plain and plain.merged(first)

    sums, tallies, plain = in_batches(run, replicates, count // per)
    return average(
        sums, tallies, plain, size, np.asarray(initial.rounding), job.method.control_variate
    )


@compiling.jit(4)
def _sums(
    job: ForwardJob,
    f: Function,
    count: int,
    unit: int,
    initial: InitialCondition,
    key: Array,
    size: Any,
    first: Any,
) -> tuple[Sums, Tally, Tally | None]:
    """Σ w f, and the tally of w with and without any discount, for each unit and output time."""

    def read(initial: InitialCondition, stream: Stream) -> tuple[Sums, Tally, Tally | None]:
        weights, values, plain = job.method.discounted(f, job.law, initial, stream)
        chex.assert_shape(list(weights), (*stream.index.shape, len(initial.durations)))
        return (
            weighted(weights.value(), values, 1),
            tally(weights, axis=1),
            plain and tally(plain, axis=1),
        )

    return job.map_units(read, initial, key, count, unit, size, first)
