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
from jaxcis._numerics.tracing import shared
from jaxcis._sampling.reference import cut
from jaxcis._sampling.transitions import Transition
from jaxcis._sampling.weights import Weights

# Units whose results wait on the host at one time.
_BLOCK = 1 << 17
_FEWEST_THINNED = 256


@dataclass(frozen=True)
class Job:
    """What fixes the compiled code, but for whether there are legs and a mixture.

    With `unpack`, the parameters are a pair (vector, constants), `unpack(vector, constants)` is the
    model's pytree, and each transition's gradient in the vector is estimated too.
    """

    method: Method
    granule: int
    """Paths that share one set of inputs. Few let the allocation be fine; many are cheaper."""
    devices: Devices = None
    unpack: Callable[[Any, Any], Params] | None = None

    def with_legs(self, legs: int, mixture: bool) -> Job:
        """The legs and the blur are data, so that trying others needs no compilation."""
        if legs == 1:
            return dataclasses.replace(self, method=self.method.refined(1, 1.0))
        rows = legs * max(1, STACKED_LEGS // legs)
        method = dataclasses.replace(self.method.refined(rows, 1.0, mixture), stacked=True)  # type: ignore[call-arg]
        return dataclasses.replace(
            self, method=method, granule=int(paths_per_unit(self.granule, legs))
        )


class Outcome(NamedTuple):
    densities: Densities
    score: np.ndarray
    """(n, p) gradients of the log-densities."""
    score_noise: np.ndarray
    """(n, p, p) their Monte Carlo covariance."""

    @classmethod
    def exactly(cls, logs: np.ndarray, score: np.ndarray) -> Outcome:
        """For densities that needed no sampling: two replicates of one path, of weight one."""
        ones = Weights(*(np.full((len(logs), 2, 1), each) for each in (0.0, 1.0, 1, True)))
        # Rounding takes the place of the noise.
        noise = (last_digits(score) ** 2)[..., None] * np.eye(score.shape[1])
        return cls(Densities.of(logs, tally_of(ones), 1), score, noise)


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
    _references: dict[tuple[int, bool], Any] = field(default_factory=dict, init=False)

    def take(self, rows: np.ndarray) -> Allocation:
        effort = Effort(*(each[rows] for each in self.effort))
        return dataclasses.replace(self, transitions=self.transitions.take(rows), effort=effort)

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

    def run(self, params: Any = None) -> Outcome:
        params = self.params if params is None else params
        with np.errstate(all="ignore"):
            classes = [
                each
                for legs, mixture in np.unique([self.effort.legs, self.effort.mixture], axis=1).T
                for each in self._run_legs(int(legs), bool(mixture), params)
            ]
        rows, parts = zip(*classes, strict=True)
        order = np.argsort(np.concatenate(rows))
        return jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)

    def _run_legs(
        self, legs: int, mixture: bool, params: Any
    ) -> Iterator[tuple[np.ndarray, Outcome]]:
        """The transitions with `legs` legs, in classes with equal numbers of paths."""
        job = self.job.with_legs(legs, mixture)
        rows = np.flatnonzero((self.effort.legs == legs) & (self.effort.mixture == mixture))
        reference = self._reference(job.method, rows, (legs, mixture)) if legs > 1 else None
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
            which = rows[kind == k]
            end = start + len(which) * count
            shape, part = (len(which), count), slice(start, end)
            block = jax.tree.map(lambda x, s=shape, p=part: x[p].reshape(s + x.shape[1:]), results)
            yield which, _outcome(int(paths), faults[kind == k], *block)
            start = end

    def _replicates(
        self, job: Job, params: Any, rows: Any, pieces: Any, place: Any, number: Any, size: Any
    ) -> Any:
        """Log-scale, tally and gradient of replicate `number` of transition `rows[place]`."""
        legs, stack = 1 if pieces is None else pieces.number.shape[1], job.method.load()
        width = units_per_batch(job.granule * stack, job.devices) * stack // legs
        units = size // job.granule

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
                return _chunk(job, params, self.key, inputs)

            found = in_batches(run_chunk, len(owner), width, legs)
            return _merge(legs * np.flatnonzero(offset == 0), *found)

        cuts = np.flatnonzero(np.diff(legs * units.cumsum() // _BLOCK)) + 1
        merged = map(run_block, np.split(np.arange(len(place)), cuts))
        return jax.tree.map(lambda *each: np.concatenate(each), *merged)

    def _reference(self, method: Any, rows: np.ndarray, name: tuple[int, bool]) -> Any:
        if name not in self._references:
            self._references[name] = self._find(method, rows)
        return self._references[name]

    def _find(self, method: Any, rows: np.ndarray) -> Any:
        params = self.job.unpack(*self.params) if self.job.unpack else self.params

        def find(ids: np.ndarray, _: int) -> Any:
            own = rows[ids]
            return method.reference(params, self.transitions.take(own), self.effort.blur[own])

        return in_batches(find, len(rows), max(1, REFERENCE_NODES // method.nodes))


def hardest(method: Method, effort: Effort) -> Method:
    """`method` with the settings of the transition that needs the most effort."""
    row = np.lexsort((effort.paths, effort.legs))[-1]
    return method.refined(effort.legs[row], effort.blur[row], bool(effort.mixture.any()))


@compiling.jit(1)
def _chunk(job: Job, params: Any, key: Array, inputs: Any) -> Any:
    """Each unit's log-scale, tally and gradient. An address is (row, replicate, offset, size)."""

    def units(common: Any, ids: Array) -> Any:
        params, key, own = common
        address, transitions, reference = (
            jax.tree.map(lambda x: x[ids], own) if job.devices else own
        )
        row, number, offset, size = address.T
        index = offset[:, None] + jnp.arange(job.granule)
        stream = job.method.stream(key, (row, number), index, size[:, None])
        if job.unpack is None:
            out = tally_units(job.method, shared(params), transitions, reference, stream)
            return *out, jnp.zeros((len(ids), 0))

        def total(vectors: Array) -> Any:
            assert job.unpack is not None
            each = jax.vmap(job.unpack, (0, None))(vectors, params[1])
            log_scale, tally = tally_units(job.method, each, transitions, reference, stream)
            growth = jnp.exp(log_scale - jax.lax.stop_gradient(log_scale))
            return jnp.sum(growth * tally.total), (log_scale, tally)

        # With a copy of the parameters for each unit, one pass gives every unit's own gradient.
        gradient, out = jax.grad(total, has_aux=True)(jnp.tile(params[0], (len(ids), 1)))
        return *out, gradient

    return map_units(units, (params, key, inputs), len(inputs[0]), 1, job.devices)


def _places(counts: np.ndarray) -> np.ndarray:
    """0, 1, …, count - 1 for each of `counts` in turn."""
    return np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)


def _merge(first: np.ndarray, log_scale: Any, tally: Tally, gradient: Any) -> Any:
    """From units to the replicates that start at `first`."""
    if len(first) == len(log_scale):
        return log_scale, tally, gradient
    return log_scale[first], tally.merged(first), np.add.reduceat(gradient, first)


def _outcome(size: int, faults: Any, log_scale: Any, tally: Tally, gradient: Any) -> Outcome:
    count, total = log_scale.shape[1], tally.total.sum(1)[:, None]
    score = gradient.sum(1) / total
    # The score is a ratio of two means, whose error is to first order the mean of these.
    errors = (gradient - score[:, None] * tally.total[..., None]) / total[..., None]
    noise = np.einsum("nri,nrj->nij", errors, errors) * count / (count - 1)
    return Outcome(Densities.of(log_scale[:, 0], tally, size, faults), score, noise)
