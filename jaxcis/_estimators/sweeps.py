"""Independent replicates of `_latent.sweep`, their verdict, and their tuning from the host."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._checks.inspection import ModelChecks
from jaxcis._estimators.bridges import MAX_RELATIVE_VARIANCE, Densities
from jaxcis._estimators.log_sums import log_variance, sum_of_logs
from jaxcis._latent import points, variational
from jaxcis._latent.model import HiddenModel
from jaxcis._latent.points import Design, looseness
from jaxcis._latent.setting import Setting, Smoothing, problem
from jaxcis._latent.sweep import Health, Sweep, sweep
from jaxcis._latent.variational import Fitted, Problem
from jaxcis._latent.warping import Warp, unbent
from jaxcis._methods.base import Layout
from jaxcis._montecarlo.batching import Devices, in_batches, map_units
from jaxcis._montecarlo.estimate import Estimate, with_flags
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.policy import Effort, Evidence, Limits
from jaxcis._montecarlo.tally import count_points, tally
from jaxcis._montecarlo.tuning import Tuned, tune
from jaxcis._numerics import compiling, hardware
from jaxcis._numerics.stages import staged
from jaxcis._numerics.tracing import detached, namespace
from jaxcis._sampling.weights import Weights

# A node has this many points for each of `num_paths`, over all the replicates.
POINTS_PER_PATH = 8
# From so many paths on, a replicate has 64, 128 or 256 points rather than 32.
_SIZES = (128, 1024, 8192)
# The sizes of lattice that the host tries, until less than this share of the nodes lacks one.
_LATTICES, _FEW_DRAWN = (32, 64, 128), 0.005
# The fewest effective points of a node, and the most variance of one of its bridges.
_FEWEST, _ROUGHEST = 2.0, 8.0
# More legs are tried if bridges are rougher than this, on average or anywhere.
_ROUGH = (0.5, 4.0)
# Or if they are the main source of noise in a run that would need so many of them.
_DEAR = 4_000_000
# A gradient by differences: for at most so many parameters, in steps of so many standard errors.
_FEW_PARAMETERS, _DIFFERENCE = 8, 1e-3
# In the place of a layout.
_STATES = "states"


def layout_of(num_paths: int) -> Layout:
    """Larger replicates mix better, but cost in proportion to the square of their size."""
    size = 32 << int(np.searchsorted(_SIZES, num_paths, "right"))
    return Layout(max(2, -(-POINTS_PER_PATH * num_paths // size)), size)


class Replicates(NamedTuple):
    """Each field has a first axis of replicates."""

    log_scale: Any
    factor: Any
    health: Health
    gradient: Any = None
    """Of the logarithm of the estimate's size."""

    @property
    def densities(self) -> Densities:
        """The likelihood, as one density."""
        xp, health = namespace(self.factor), self.health
        own = (self.log_scale, self.factor, 0 * health.points[:, 0], health.overruns.sum(1) == 0)
        top = detached(self.log_scale).max(keepdims=True)
        found = Densities.of(top, tally(Weights(*(x[None, :, None] for x in own)), top), 1)
        # Each replicate is itself a mean over many paths, and its points are judged by `faults`.
        diagnostics = found.summary.diagnostics._replace(
            ess=xp.min(1 / health.square.mean(0), keepdims=True) * len(self.factor),
            flags=found.summary.diagnostics.flags & np.int32(~Flag.FEW_PATHS),
        )
        total = count_points(health.points.reshape(1, -1))
        return found._replace(summary=found.summary._replace(diagnostics=diagnostics, points=total))

    @property
    def lognormal_variance(self) -> Any:
        """The relative variance that the logarithms' scatter implies, which can be far more."""
        xp = namespace(self.factor)
        logs = detached(self.log_scale + xp.log(abs(self.factor)))
        return xp.expm1(xp.minimum(logs.var(ddof=1), 30)) / len(logs)

    @property
    def faults(self) -> Any:
        """The flags of each node."""
        health, xp = self.health, namespace(self.factor)
        broken = xp.cumsum(~xp.isfinite(health.square).all(0)) == 1
        return (
            flag_if(health.square.mean(0) > 1 / _FEWEST, Flag.FEW_PATHS)
            | flag_if(health.roughness.mean(0) > _ROUGHEST, Flag.HEAVY_TAIL)
            | flag_if(health.undefined.any(0) | broken, Flag.NONFINITE)
        )

    @property
    def shares(self) -> np.ndarray:
        """Of each replicate in the mean."""
        weights = self.factor * np.exp(self.log_scale - self.log_scale.max())
        return weights / weights.sum()

    def estimate(self, checks: ModelChecks) -> Estimate:
        xp, found = namespace(self.factor), sum_of_logs(self.densities, checks)
        scattered = flag_if(self.lognormal_variance > 2 * MAX_RELATIVE_VARIANCE, Flag.LOG_BIAS)
        return with_flags(found, xp.bitwise_or.reduce(self.faults) | scattered)

    def excess(self, tolerance: float) -> float:
        """The variance of the log-likelihood, in units of what this standard error allows."""
        variance = log_variance(self.densities)[0]
        return max(variance / tolerance**2, self.lognormal_variance / min(2 * tolerance**2, 0.1))


def design_of(given: Problem, anchor: Fitted, warp: Warp | None, follows: bool) -> Design:
    """From `anchor`, or from a chain that `follows` the parameters from there."""
    own = given._replace(params=given.tree, unpack=None)
    moved = variational.following(own, anchor) if follows else anchor
    # Which nodes have a lattice must not change with the parameters.
    return Design(moved.guess.mean, unbent(moved, warp), looseness(anchor.chain))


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

    def run(self, params: Any, count: int | None = None) -> Replicates:
        """The first `count` replicates, or all. If the setting has a layout, with gradients."""
        return self.run_each([params], count or self.layout.replicates)[0]

    def run_each(self, points: list[Any], count: int) -> list[Replicates]:
        """The same replicates at each of several parameters."""
        if self._by_differences:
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

    def anticipate(self, params: Any) -> None:
        """Start to compile what a run needs, and return before that is done."""
        own, params = (
            (self._plain, self.setting.tree(params)) if self._by_differences else (self, params)
        )
        _alone.prepare(*own._code(params), *own._arrays(params, np.zeros(1)))  # noqa: SLF001

    @property
    def _by_differences(self) -> bool:
        """With boundaries a gradient compiles for a minute, and then runs as long as six values."""
        own = self.setting
        few = own.layout is not None and len(own.layout.moving) <= _FEW_PARAMETERS
        return few and bool(own.model.process.boundaries) and not self._follows

    @functools.cached_property
    def _plain(self) -> Sweeps:
        setting = dataclasses.replace(self.setting, layout=None)
        return dataclasses.replace(self, setting=setting)

    def _differenced(self, points: list[Any], count: int) -> list[Replicates]:
        size = np.sqrt(np.sum(self.smoothing.fitted.scores**2, 0))
        steps = _DIFFERENCE / np.where(size > 0, size, 1)
        moves = np.vstack([0 * steps, np.diag(steps)])
        trees = [self.setting.tree((x + move, full)) for x, full in points for move in moves]
        found = self._plain.run_each(trees, count)
        logs = np.array([each.log_scale + np.log(np.abs(each.factor)) for each in found])
        logs = logs.reshape(len(points), len(moves), count)
        slopes = (logs[:, 1:] - logs[:, :1]).swapaxes(1, 2) / steps
        return [
            each._replace(gradient=x) for each, x in zip(found[:: len(moves)], slopes, strict=True)
        ]

    def _code(self, params: Any) -> tuple[Any, ...]:
        own, size = self.setting, self.layout.size
        model = own.model if self.devices else own.batched(params, len(own.nodes.t) * size)
        return model, _STATES if self.with_states else own.layout, self._follows, size

    def _arrays(self, params: Any, numbers: np.ndarray) -> tuple[Any, ...]:
        anchor = (self.smoothing.fitted._replace(scores=None), self.smoothing.warp)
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
    def paths(self) -> int:
        """The `num_paths` that gives replicates at least as large under `jit`."""
        size = self.layout.size
        return max(self.num_paths, _SIZES[size.bit_length() - 7] if size > 32 else 0)

    @functools.cached_property
    def _follows(self) -> bool:
        """A lattice is so accurate that moving it would not make a gradient any less noisy."""
        lattice = self.setting.model.hidden <= 1 and self._drawn(self.layout.size) < _FEW_DRAWN
        return self.setting.layout is not None and not lattice

    def _drawn(self, size: int) -> float:
        """The share of the nodes whose points would be drawn."""
        nodes, ratios = self.setting.nodes, looseness(self.smoothing.fitted.chain)
        fixed = self.setting.model.fixed(nodes)
        return float(np.mean(~fixed.all(1) & ~points.on_lattice(nodes, fixed, ratios, size)))


def tuned(
    first: Sweeps,
    params: Any,
    excess: Callable[[Sweeps, Replicates], float],
    max_points: int,
    doomed: bool,
    keep_pilots: bool,
) -> Tuned:
    """Raise the legs and the paths of `first`. The result is the last `Sweeps` and their run.

    To the tuner the whole series is one item, whose legs are a multiple of the first ones. That
    doubles where the tuner quadruples, because links that are tighter than need be mix less well.
    """
    start = first.setting

    @functools.cache
    def on_legs(multiple: int) -> tuple[Setting, Smoothing]:
        setting = dataclasses.replace(start, legs=start.legs * round(multiple**0.5))
        return (start, first.smoothing) if multiple == 1 else (setting, setting.searched(params))

    def run(_: np.ndarray, effort: Effort, number: int) -> tuple[Evidence, Any]:
        own = (*on_legs(int(effort.legs[0])), -(-int(effort.paths[0]) // POINTS_PER_PATH))
        sweeps = Sweeps(
            *own, jax.random.fold_in(first.key, number), first.devices, first.with_states
        )
        found = sweeps.run(params)
        summary, rough = found.densities.summary, found.health.roughness.mean(0)
        flags = summary.diagnostics.flags | np.bitwise_or.reduce(found.faults)
        wild = not (rough.mean() < _ROUGH[0] and rough.max() < _ROUGH[1])
        evidence = Evidence.of(excess(sweeps, found), summary)
        # Twice the legs leave about an eighth of the bridges' variance, and the rest as it was.
        work = evidence.excess[0] * effort.paths[0] * len(rough)
        wild |= work > _DEAR and rough.sum() > effort.paths[0] * found.lognormal_variance / 3
        calm = np.zeros(1)
        evidence = evidence._replace(
            cv2=calm + 16 * wild, pareto_k=calm, negative_share=calm, flags=flags
        )
        return evidence, (sweeps, found)

    paths, rate = POINTS_PER_PATH * first.num_paths, start.model.method.settings.rate
    limits = Limits(
        max_points,
        # The matrices take about as long again as the bridges.
        2 * (rate + 1) * len(start.nodes.t),
        granule=16,
        fewest_paths=paths,
        max_legs=1 if start.model.method.is_exact else 256,
        pooled=True,
        keep_pilots=keep_pilots,
        pilot_paths=paths,
    )
    found = tune(run, Effort.even(1, 1, 1.0, paths), limits, doomed)
    health = found.result[1].health
    worst = np.nan_to_num(health.roughness.mean(0) + health.square.mean(0), nan=np.inf)
    return dataclasses.replace(found, worst=int(np.argmax(worst)))


def first_paths(setting: Setting) -> int:
    """Where the tuner starts. On a lattice, two replicates of a long series are often plenty."""
    return 8 if len(setting.nodes.t) > 500 and setting.model.hidden <= 1 else 32


def _replicate(
    model: HiddenModel, layout: Any, follows: bool, size: int, common: Any, number: Array
) -> Replicates:
    params, nodes, (anchor, warp), key = common
    key = jax.random.fold_in(key, number)

    def logarithm(params: Any, tilt: Any = 0.0) -> tuple[Array, Sweep]:
        given = problem(model, None if layout is _STATES else layout, params, nodes)
        design = design_of(given, anchor, warp, follows)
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
