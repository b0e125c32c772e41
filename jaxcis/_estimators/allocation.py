"""A fixed set of paths for a batch of transitions, each with its own number of legs and paths.

This is the driver on the host. It cuts the work into chunks of one shape, so that neither the data
nor the allocation causes a compilation. Running it again at other parameters uses the same random
numbers, so the result is a smooth function of the parameters, which a fit can maximise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._estimators.bridges import Densities, tally_units
from jaxcis._methods.base import Method
from jaxcis._methods.midpoint import REFERENCE_NODES
from jaxcis._model.process import Params
from jaxcis._montecarlo.batching import Devices, in_batches, map_units, units_per_batch
from jaxcis._montecarlo.policy import STACKED_LEGS, Effort, paths_per_unit
from jaxcis._montecarlo.tally import Tally, last_digits
from jaxcis._montecarlo.tally import tally as tally_of
from jaxcis._numerics import compiling
from jaxcis._numerics.hardware import batch_size
from jaxcis._numerics.stages import staged
from jaxcis._numerics.tracing import shared
from jaxcis._sampling.bridge import Batch, has_few
from jaxcis._sampling.reference import cut
from jaxcis._sampling.transitions import PerTransition, Transition, params_at
from jaxcis._sampling.weights import Weights

# Units whose results wait on the host at one time.
_BLOCK = 1 << 17
_FEWEST_THINNED = 256


@dataclass(frozen=True)
class Job:
    """What fixes the compiled code, but for whether there are legs and a mixture.

    With `unpack`, the parameters are a pair (vector, constants), `unpack(vector, constants)` is the
    model's pytree, and each transition's gradient in the vector is estimated too. The two may have
    a first axis of transitions.
    """

    method: Method
    granule: int
    """Paths that share one set of inputs. Few let the allocation be fine; many are cheaper."""
    devices: Devices = None
    unpack: Callable[[Any, Any], Params] | None = None
    as_given: bool = False
    """Whether the paths must be those of `bridges.fixed`, rather than share their guides' code."""
    moving_ends: bool = False
    """Whether the gradient goes on, after the vector's entries, with those of the transition."""

    def with_legs(self, legs: int, mixture: bool) -> Job:
        """The legs and the blur are data, so that trying others needs no compilation."""
        if legs == 1:
            return dataclasses.replace(self, method=self.method.refined(1, 1.0))
        rows = legs * max(1, STACKED_LEGS // legs)
        method = dataclasses.replace(self.method.refined(rows, 1.0, mixture), stacked=True)  # type: ignore[call-arg]
        granule = self.granule if self.as_given else int(paths_per_unit(self.granule, legs))
        return dataclasses.replace(self, method=method, granule=granule)

    def batched(self, params: Any, paths: float) -> Job:
        """This job, for a run of so many `paths`, by way of the shared programs if they suit it."""
        model = params if self.unpack is None else np.atleast_2d(params[1])[0]
        if self.devices or not self.method.shares_program or (self.unpack and not has_few(model)):
            return self
        batch = Batch(batch_size(paths), self.unpack is not None)
        return dataclasses.replace(self, method=dataclasses.replace(self.method, batch=batch))

    def for_rows(self, params: Any, rows: np.ndarray) -> Any:
        """The parameters as a call takes them, if its units belong to these transitions."""
        if self.unpack is None:
            return params
        return tuple(x[rows] if x.ndim > 1 else np.tile(x, (len(rows), 1)) for x in params)

    def units(self, legs: int, paths: float) -> int:
        """How many one call takes, if each has so many legs."""
        stack = self.method.load()
        return units_per_batch(self.granule * stack, paths, self.devices) * stack // legs


class Outcome(NamedTuple):
    densities: Densities
    score: np.ndarray
    """(n, p) gradients of the log-densities."""
    errors: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    """For groups of transitions, their rows and (rows, replicates, p) independent parts of the
    Monte Carlo errors of their gradients."""

    def variance_along(self, directions: np.ndarray, series: Any = None) -> np.ndarray:
        """(n, k): the Monte Carlo variance of each gradient times each column of `directions`.

        With the `series` of each transition, `directions` has a first axis with one for each.
        """
        found = np.empty((len(self.score), directions.shape[-1]))
        for rows, errors in self.errors:
            if series is None:
                moved = np.tensordot(errors, directions, 1)
            else:
                parts = range(len(errors[0, 0]))
                moved = sum(  # type: ignore[assignment]
                    errors[..., [i]] * directions[series[rows], None, i] for i in parts
                )
            found[rows] = np.einsum("nrk,nrk->nk", moved, moved)
        return found

    @classmethod
    def exactly(cls, logs: np.ndarray, score: np.ndarray) -> Outcome:
        """For densities that needed no sampling: two replicates of one path, of weight one."""
        ones = Weights(*(np.full((len(logs), 2, 1), each) for each in (0.0, 1.0, 1, True)))
        # Rounding takes the place of the noise.
        errors = ((np.arange(len(logs)), last_digits(score)[:, None]),)
        return cls(Densities.of(logs, tally_of(ones), 1), score, errors)


@dataclass(frozen=True)
class Allocation:
    """The paths of `effort` for each of `transitions`, guided as suits `params`."""

    job: Job
    params: Any
    transitions: Transition
    effort: Effort
    key: Array
    thinning: int = 1
    """Only one in so many replicates is run, down to a few hundred paths for a transition."""
    _references: dict[tuple[int, bool], Any] = field(default_factory=dict)

    def thinned(self, factor: int) -> Allocation:
        return dataclasses.replace(self, thinning=factor)

    def following_every_route(self) -> Effort:
        """The effort, with a mixture wherever a single guide is known to overlook a route."""
        mixture = self.effort.mixture.copy()
        for legs in map(int, np.unique(self.effort.legs[self.effort.legs > 1])):
            rows, method = (
                np.flatnonzero(self.effort.legs == legs),
                self.job.with_legs(legs, False).method,
            )
            mixture[rows] |= np.asarray(method.faults(self._find(method, rows))) != 0
        return self.effort._replace(mixture=mixture)

    def run(self, params: Any = None, chosen: np.ndarray | None = None) -> Outcome:
        """For all the transitions, or for those `chosen`.

        One may be chosen several times, with other `params` for each, and gets the same paths.
        """
        params, effort = self.params if params is None else params, self.effort
        chosen = np.arange(len(effort.legs)) if chosen is None else chosen
        with np.errstate(all="ignore"):
            classes = [
                each
                for kind in np.unique(2 * effort.legs[chosen] + effort.mixture[chosen])
                for each in self._run_legs(int(kind // 2), bool(kind % 2), params, chosen)
            ]
        rows, parts, errors = zip(*classes, strict=True)
        order = np.argsort(np.concatenate(rows))
        densities, score = jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)
        return Outcome(densities, score, tuple(zip(rows, errors, strict=True)))

    def anticipate(self) -> None:
        """Start to compile what a run on one leg needs, and return before that is done."""
        paths = self.effort.paths.sum()
        job = self.job.with_legs(1, False).batched(self.params, paths)
        rows = np.zeros(job.units(1, paths), np.int32)
        inputs = (rows[:, None].repeat(4, 1), self.transitions.take(rows), None)
        if not job.devices:
            _chunk.prepare(job, job.for_rows(self.params, rows), self.key, inputs)

    def _run_legs(
        self, legs: int, mixture: bool, params: Any, chosen: np.ndarray
    ) -> Iterator[tuple[np.ndarray, tuple[Densities, np.ndarray], np.ndarray]]:
        """The transitions with `legs` legs, in classes with equal numbers of paths."""
        job = self.job.with_legs(legs, mixture)
        alike = (self.effort.legs == legs) & (self.effort.mixture == mixture)
        rows, reference = chosen[places := np.flatnonzero(alike[chosen])], None
        if legs > 1:
            known = self._reference(every := np.flatnonzero(alike), legs, mixture)
            reference = jax.tree.map(lambda x: x[np.searchsorted(every, rows)], known)
        if job.unpack:
            params = tuple(x[places] if x.ndim > 1 else x for x in params)
        faults = np.broadcast_to(job.method.faults(reference), rows.shape)
        pieces = reference and cut(reference, legs)
        counts, kind = np.unique(self.effort.paths[rows], return_inverse=True)
        layouts = np.array([job.method.layout(int(n), job.granule) for n in counts])
        fewest = np.minimum(layouts[:, 0], np.maximum(2, _FEWEST_THINNED // layouts[:, 1]))
        layouts[:, 0] = np.maximum(layouts[:, 0] // self.thinning, fewest)
        order = np.argsort(kind, kind="stable")
        replicates, size = layouts[kind[order]].T
        own = (np.repeat(order, replicates), _places(replicates), np.repeat(size, replicates))
        results, start = self._replicates(job, params, rows, pieces, *own), 0
        for k, (count, paths) in enumerate(layouts):
            which = places[kind == k]
            end = start + len(which) * count
            shape, part = (len(which), count), slice(start, end)
            block = jax.tree.map(lambda x, s=shape, p=part: x[p].reshape(s + x.shape[1:]), results)
            yield which, *_outcome(int(paths), faults[kind == k], *block)
            start = end

    def _replicates(
        self, job: Job, params: Any, rows: Any, pieces: Any, place: Any, number: Any, size: Any
    ) -> Any:
        """Log-scale, tally and gradient of replicate `number` of transition `rows[place]`."""
        legs = 1 if pieces is None else pieces.number.shape[1]
        paths = legs * float(size.sum())
        job, width, units = job.batched(params, paths), job.units(legs, paths), size // job.granule
        run = _spread_chunk if job.devices else _chunk

        def run_block(block: np.ndarray) -> Any:
            owner, offset = np.repeat(block, units[block]), job.granule * _places(units[block])

            def run_chunk(ids: np.ndarray, real: int) -> Any:
                own, row = owner[ids], rows[place[owner[ids]]]
                address = np.stack([row, number[own], offset[ids], size[own]], 1).astype(np.int32)
                # A replicate of size zero is never started, so padding costs nothing.
                address[real:, 3] = 0
                # In the chunk each leg of a unit has a row of its own.
                piece = jax.tree.map(lambda x: x[place[own]].reshape(-1, *x.shape[2:]), pieces)
                inputs = (address.repeat(legs, 0), self.transitions.take(row.repeat(legs)), piece)
                return run(job, job.for_rows(params, place[own].repeat(legs)), self.key, inputs)

            found = in_batches(run_chunk, len(owner), width, legs, staged=not job.devices)
            return _merge(legs * np.flatnonzero(offset == 0), *found)

        cuts = np.flatnonzero(np.diff(units.cumsum() // max(_BLOCK // legs, 4 * width))) + 1
        merged = map(run_block, np.split(np.arange(len(place)), cuts))
        return jax.tree.map(lambda *each: np.concatenate(each), *merged)

    def _reference(self, rows: np.ndarray, legs: int, mixture: bool) -> Any:
        if (legs, mixture) not in self._references:
            job = self.job
            method = job.method if job.as_given else job.with_legs(legs, mixture).method
            self._references[legs, mixture] = self._find(method, rows)
        return self._references[legs, mixture]

    def _find(self, method: Any, rows: np.ndarray) -> Any:
        params = self.job.unpack(*self.params) if self.job.unpack else self.params
        if self.job.unpack and self.params[0].ndim > 1:
            params = PerTransition(params)

        def find(ids: np.ndarray, _: int) -> Any:
            own = rows[ids]
            return method.reference(
                params_at(params, own), self.transitions.take(own), self.effort.blur[own]
            )

        return in_batches(find, len(rows), max(1, REFERENCE_NODES // method.nodes))


def hardest(method: Method, effort: Effort) -> Method:
    """`method` with the settings of the transition that needs the most effort."""
    row = np.lexsort((effort.paths, effort.legs))[-1]
    return method.refined(effort.legs[row], effort.blur[row], bool(effort.mixture.any()))


def _run_chunk(job: Job, params: Any, key: Array, inputs: Any) -> Any:
    """Each unit's log-scale, tally and gradient. An address is (row, replicate, offset, size)."""

    def units(common: Any, ids: Array) -> Any:
        params, key, own = common
        address, transitions, reference = (
            jax.tree.map(lambda x: x[ids], own) if job.devices else own
        )
        row, number, offset, size = address.T
        index = offset[:, None] + jnp.arange(job.granule)
        stream = job.method.stream(key, (row, number), index, size[:, None])
        if job.unpack and job.devices:
            params = jax.tree.map(lambda x: x[ids], params)
        if job.unpack is None:
            out = tally_units(job.method, shared(params), transitions, reference, stream)
            return *out, jnp.zeros((len(ids), 0))

        def total(vectors: Array, transitions: Transition) -> Any:
            assert job.unpack is not None
            each = jax.vmap(job.unpack)(vectors, params[1])
            log_scale, tally = tally_units(job.method, each, transitions, reference, stream)
            growth = jnp.exp(log_scale - jax.lax.stop_gradient(log_scale))
            return jnp.sum(growth * tally.total), (log_scale, tally)

        # With a copy of the parameters for each unit, one pass gives every unit's own gradient.
        differentiated = jax.grad(total, (0, 1) if job.moving_ends else 0, has_aux=True)
        found, out = differentiated(params[0], transitions)
        return *out, jnp.concatenate([x.reshape(len(ids), -1) for x in jax.tree.leaves(found)], 1)

    if not job.devices:
        return units((params, key, inputs), inputs[0][:, 0])
    return map_units(units, (params, key, inputs), len(inputs[0]), 1, job.devices)


_chunk, _spread_chunk = staged(1)(_run_chunk), compiling.jit(1)(_run_chunk)


def _places(counts: np.ndarray) -> np.ndarray:
    """0, 1, …, count - 1 for each of `counts` in turn."""
    return np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)


def _merge(first: np.ndarray, log_scale: Any, tally: Tally, gradient: Any) -> Any:
    """From units to the replicates that start at `first`."""
    if len(first) == len(log_scale):
        return log_scale, tally, gradient
    return log_scale[first], tally.merged(first), np.add.reduceat(gradient, first)


def _outcome(size: int, faults: Any, log_scale: Any, tally: Tally, gradient: Any) -> Any:
    count, total = log_scale.shape[1], tally.total.sum(1)[:, None]
    score = gradient.sum(1) / total
    # The score is a ratio of two means, whose error is to first order the mean of these.
    errors = (gradient - score[:, None] * tally.total[..., None]) / total[..., None]
    errors *= (count / (count - 1)) ** 0.5
    return (Densities.of(log_scale[:, 0], tally, size, faults), score), errors
