"""Run replicates of `_latent.sweep`, within compiled code or from the host."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._checks.inspection import ModelChecks
from jaxcis._estimators.replicates import Replicates
from jaxcis._latent import points, variational
from jaxcis._latent.model import HiddenModel
from jaxcis._latent.points import Design, looseness
from jaxcis._latent.setting import Setting, Smoothing, problem
from jaxcis._latent.sweep import Sweep, sweep
from jaxcis._latent.variational import Fitted, Problem
from jaxcis._latent.warping import Warp, unbent
from jaxcis._methods.base import Layout
from jaxcis._montecarlo.batching import Devices, in_batches, map_units
from jaxcis._montecarlo.estimate import Estimate
from jaxcis._numerics import compiling, hardware
from jaxcis._numerics.stages import staged

# A node has this many points for each of `num_paths`, over all the replicates.
POINTS_PER_PATH = 8
# From so many paths on, a replicate has 64, 128 or 256 points rather than 32.
_SIZES = (128, 1024, 8192)
# The sizes of lattice that the host tries, until less than this share of the nodes lacks one.
_LATTICES, _FEW_DRAWN = (32, 64, 128), 0.005
# A gradient by differences: for at most so many parameters, in steps of so many standard errors.
_FEW_PARAMETERS, _DIFFERENCE = 8, 1e-3
# A tuned run has one further visit for so many nodes.
_REVISITED = 8
# In the place of a layout.
_STATES = "states"


def layout_of(num_paths: int) -> Layout:
    """Larger replicates mix better, but cost in proportion to the square of their size."""
    size = 32 << int(np.searchsorted(_SIZES, num_paths, "right"))
    return Layout(max(2, -(-POINTS_PER_PATH * num_paths // size)), size)


def design_of(
    given: Problem, anchor: Fitted, warp: Warp | None, visits: Array, follows: bool
) -> Design:
    """From `anchor`, or from a chain that `follows` the parameters from there."""
    own = given._replace(params=given.tree, unpack=None)
    moved = variational.following(own, anchor) if follows else anchor
    # Which nodes have a lattice must not change with the parameters.
    return Design(moved.guess.mean, unbent(moved, warp), looseness(anchor.chain), visits)


def spread(
    one: Callable[[Any, Array], Any], common: Any, count: int, cost: int, devices: Devices
) -> Any:
    """`one(common, number)` for so many replicates of `cost` paths each, within compiled code."""

    def some(common: Any, ids: Array) -> Any:
        each = functools.partial(one, common)
        # Under `vmap` the bridges could not skip their idle steps, which costs a CPU more.
        return jax.lax.map(each, ids) if hardware.is_cpu(devices) else jax.vmap(each)(ids)

    return map_units(some, common, count, cost, devices)


@dataclass(frozen=True, eq=False)
class Sweeps:
    """A fixed set of random numbers on the host, with points that suit the chain `smoothing`."""

    setting: Setting
    smoothing: Smoothing
    num_paths: int
    key: Array
    devices: Devices = None
    with_states: bool = False
    """Whether a `gradient` is the states with their smoothing weights and their forward ones."""
    like: Smoothing | None = None
    """The chain that decides the size of a lattice, if it is not `smoothing`."""
    visits: np.ndarray | None = None
    """Those of `points.Design`, if there is more than one for each node."""

    def run(self, params: Any, count: int | None = None) -> Replicates:
        """The first `count` replicates, or all. If the setting has a layout, with gradients."""
        return self.run_each([params], count or self.layout.replicates)[0]

    def run_each(self, points: list[Any], count: int) -> list[Replicates]:
        """The same replicates at each of several parameters."""
        if self.by_differences:
            return self._differenced(points, count)
        devices, code = self.devices, self._code(points[0])
        width = len(devices or [0])
        calls = -(-count // width)

        def run(ids: np.ndarray, _: int) -> Replicates:
            numbers = ids % (calls * width)
            arrays = self._arrays(points[ids[0] // (calls * width)], numbers)
            return _on_devices(*code, devices, *arrays) if devices else _alone(*code, *arrays)

        found = in_batches(run, len(points) * calls * width, width, staged=not devices)
        firsts = calls * width * np.arange(len(points))
        return [jax.tree.map(lambda x, i=i: x[i : i + count], found) for i in firsts]

    def around(self, smoothing: Smoothing) -> Sweeps:
        """With the points of another chain, but as many of them, so that nothing is compiled."""
        return dataclasses.replace(self, smoothing=smoothing, like=self.like or self.smoothing)

    def allocated(self, params: Any) -> Sweeps:
        """With further visits where a pilot finds the bridges roughest, often at a few nodes.

        The pilot has random numbers of its own, or the choice would bias the estimate.
        """
        own, params = self._as_pilot(params)
        if own.visits is None:
            return self
        roughness = np.mean(own.run(params, 2).health.roughness, 0)
        visits = points.visits_for(roughness, len(own.visits) - len(roughness))
        return dataclasses.replace(self, visits=visits)

    def _as_pilot(self, params: Any) -> tuple[Sweeps, Any]:
        """With the program of `allocated`. Drawn points are noisier than their bridges."""
        count, own = len(self.setting.nodes.t), self
        if self._on_lattice and count >= _REVISITED and not self.setting.model.method.is_exact:
            visits = points.visits_for(np.ones(count), count // _REVISITED)
            key = jax.random.fold_in(self.key, 1 << 30)
            own = dataclasses.replace(self, visits=visits, key=key)
        if not self.by_differences:
            return own, params
        return dataclasses.replace(own, setting=self._plain.setting), self.setting.tree(params)

    def anticipate(self, params: Any) -> None:
        """Start to compile what a tuned run needs, and return before that is done."""
        own, params = self._as_pilot(params)
        _alone.prepare(*own._code(params), *own._arrays(params, np.zeros(1)))  # noqa: SLF001

    @property
    def by_differences(self) -> bool:
        """With boundaries a gradient compiles for a minute, and then runs as long as six values."""
        own = self.setting
        few = own.layout is not None and len(own.layout.moving) <= _FEW_PARAMETERS
        return few and bool(own.model.process.boundaries) and not self._follows

    @functools.cached_property
    def _plain(self) -> Sweeps:
        setting = dataclasses.replace(self.setting, layout=None)
        return dataclasses.replace(self, setting=setting)

    def _differenced(self, points: list[Any], count: int) -> list[Replicates]:
        moves = np.vstack([0 * self._steps, np.diag(self._steps)])
        found = self._displaced(points, moves, count)
        logs = np.array([each.log_scale + np.log(np.abs(each.factor)) for each in found])
        logs = logs.reshape(len(points), len(moves), count)
        slopes = (logs[:, 1:] - logs[:, :1]).swapaxes(1, 2) / self._steps
        return [
            each._replace(gradient=x) for each, x in zip(found[:: len(moves)], slopes, strict=True)
        ]

    def hessian(self, params: Any, count: int) -> np.ndarray:
        """By second differences, which take half the runs of differences of differences."""
        moves = np.vstack([0 * self._steps, np.diag(self._steps)])
        first, second = np.triu_indices(len(moves))
        found = self._displaced([params], moves[first] + moves[second], count)
        logs = np.empty((len(moves), len(moves)))
        logs[first, second] = logs[second, first] = [each.log_mean[0] for each in found]
        changes = logs[1:, 1:] - logs[1:, :1] - logs[:1, 1:] + logs[0, 0]
        return changes / np.outer(self._steps, self._steps)

    def _displaced(self, points: list[Any], moves: np.ndarray, count: int) -> list[Replicates]:
        trees = [self.setting.tree((x + move, full)) for x, full in points for move in moves]
        return self._plain.run_each(trees, count)

    @property
    def _steps(self) -> np.ndarray:
        size = np.sqrt(np.sum(self.smoothing.fitted.scores**2, 0))
        return _DIFFERENCE / np.where(size > 0, size, 1)

    def _code(self, params: Any) -> tuple[Any, ...]:
        own, size = self.setting, self.layout.size
        model = own.model if self.devices else own.batched(params, len(own.nodes.t) * size)
        return model, _STATES if self.with_states else own.layout, self._follows, size

    def _arrays(self, params: Any, numbers: np.ndarray) -> tuple[Any, ...]:
        visits = np.arange(len(self.setting.nodes.t), dtype=np.int32)
        visits = visits if self.visits is None else self.visits
        anchor = (self.smoothing.fitted._replace(scores=None), self.smoothing.warp, visits)
        return params, self.setting.nodes, anchor, self.key, numbers.astype(np.int32)

    def estimate(self, found: Replicates, checks: ModelChecks) -> Estimate:
        with np.errstate(all="ignore"):
            total = found.estimate(checks._replace(flags=checks.flags | self.smoothing.faults))
        return dataclasses.replace(total, method=self.setting.settings, num_paths=self.paths)

    @functools.cached_property
    def layout(self) -> Layout:
        """With a larger lattice if that takes the place of drawn points, which are far noisier."""
        usual = layout_of(self.num_paths)
        sizes = (
            size for size in _LATTICES if size >= usual.size and self._drawn(size) < _FEW_DRAWN
        )
        size = next(sizes, usual.size) if self.setting.model.hidden <= 1 else usual.size
        return Layout(max(2, usual.paths // size), size)

    @property
    def repeats(self) -> Any:
        """The visits to each node."""
        return 1 if self.visits is None else np.bincount(self.visits)

    @property
    def paths(self) -> int:
        """The `num_paths` that gives replicates at least as large under `jit`."""
        size = self.layout.size
        return max(self.num_paths, _SIZES[size.bit_length() - 7] if size > 32 else 0)

    @functools.cached_property
    def _follows(self) -> bool:
        """A lattice is so accurate that moving it would not make a gradient any less noisy."""
        return self.setting.layout is not None and not self._on_lattice

    @property
    def _on_lattice(self) -> bool:
        return self.setting.model.hidden <= 1 and self._drawn(self.layout.size) < _FEW_DRAWN

    def _drawn(self, size: int) -> float:
        """The share of the nodes whose points would be drawn."""
        nodes, ratios = self.setting.nodes, looseness((self.like or self.smoothing).fitted.chain)
        fixed = self.setting.model.fixed(nodes)
        return float(np.mean(~fixed.all(1) & ~points.on_lattice(nodes, fixed, ratios, size)))


def _replicate(
    model: HiddenModel, layout: Any, follows: bool, size: int, common: Any, number: Array
) -> Replicates:
    params, nodes, (anchor, warp, visits), key = common
    key = jax.random.fold_in(key, number)

    def logarithm(params: Any, tilt: Any = 0.0) -> tuple[Array, Sweep]:
        given = problem(model, None if layout is _STATES else layout, params, nodes)
        design = design_of(given, anchor, warp, visits, follows)
        found = sweep(model, given.tree, nodes, design, warp, size, key, tilt)
        return found.log_scale + jnp.log(jnp.abs(found.factor)), found

    if layout is None:
        return Replicates(*logarithm(params)[1][:3])
    if layout is _STATES:
        weights, found = jax.grad(logarithm, 1, has_aux=True)(
            params, jnp.zeros((len(nodes.t), size))
        )
        return Replicates(*found[:3])._replace(gradient=(found.states, weights, found.forward))
    gradient, found = jax.grad(lambda x: logarithm((x, params[1])), has_aux=True)(params[0])
    return Replicates(*found[:3])._replace(gradient=gradient)


@staged(4)
def _alone(*arguments: Any) -> Replicates:
    found = _replicate(*arguments[:4], arguments[4:-1], arguments[-1][0])  # type: ignore[call-arg]
    return jax.tree.map(lambda x: x[None], found)


@compiling.jit(5)
def _on_devices(*arguments: Any) -> Replicates:
    *code, devices, params, nodes, anchor, key, ids = arguments

    def one(common: Any, place: Array) -> Replicates:
        return _replicate(*code, common[:-1], common[-1][place])  # type: ignore[call-arg]

    return spread(one, (params, nodes, anchor, key, ids), len(ids), 1, devices)
