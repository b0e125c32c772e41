"""Check the inputs of a forward run, and run its paths in independent replicates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._core import forward, noise, resampling
from jaxcis._core.clocks import Renewal
from jaxcis._core.forward import Cloud, Setting
from jaxcis._core.lanes import lanewise
from jaxcis._core.samplers import Copycat, Generic
from jaxcis._estimators import inputs
from jaxcis._estimators.advice import Remedies, raise_paths
from jaxcis._estimators.chunks import Devices, as_devices, map_units
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.forward.markov import MarkovProcess
from jaxcis._estimators.forward.settings import CIS
from jaxcis._estimators.jumps import guard_closure, refuse_gradient
from jaxcis._estimators.methods import layout
from jaxcis._estimators.outset import Initial, Outset, as_outset, starts
from jaxcis._estimators.precision import widen_if
from jaxcis._estimators.preparation import WIDEN_ABOVE
from jaxcis._estimators.result import is_concrete
from jaxcis._estimators.rounding import MAX_ROUNDING
from jaxcis._model.process import Params, Process

_WALK, _FINISH = 0, 1


class Run(NamedTuple):
    """The static part of a forward run."""

    sampler: Copycat | Generic
    method: CIS
    initial: Initial
    devices: Devices

    @property
    def clock(self) -> Renewal:
        return Renewal(float(self.method.delta), float(self.method.alpha))

    def layout(self, num_paths: int, fewest: int = 2) -> tuple[int, int]:
        """(replicates, paths in each), holding at least `num_paths`."""
        islands = self.method.resampling
        size = islands.particles if islands else layout(num_paths, 1)[1]
        return max(fewest, -(-num_paths // size)), size

    def remedies(self, num_paths: int, alternative: str) -> Remedies:
        """For an SDE, `alternative` names a method that copes with a longer interval."""
        diffusion, given = isinstance(self.sampler, Copycat), self.method.resampling
        if given is None:
            own = f"add resampling=Resampling(8{', marginal=True' * diffusion}) to the method"
        elif diffusion and not given.marginal:
            own = "resample with marginal=True"
        else:
            own = f"resample with particles={4 * given.particles}"
        uneven = f"Use a shorter interval, or {own}."
        return Remedies(f"{alternative * diffusion} {uneven}".strip(), raise_paths(num_paths))


class Ends(NamedTuple):
    """Paths at the output times, with first axes (paths, times)."""

    setting: Setting
    cloud: Cloud
    t: Array
    """The time of the last event."""
    gap: Array
    stream: noise.Stream
    """For the last draw."""

    def each(self, fn: Callable[..., Any], *more: Array) -> Any:
        """`fn(setting, t, state, gap, *more)` for every path and time."""
        shared = forward.shared(self.setting, 2)
        return lanewise(fn, ndim=2)(shared, self.t, self.cloud.state, self.gap, *more)


def as_run(
    model: Any, params: Params, x0: Any, t: Any, t0: Any, method: Any, devices: Any, dtype: Any
) -> tuple[Run, Outset, tuple[int, ...]]:
    """The checked inputs, and the shape of `t`."""
    method = CIS() if method is None else method
    if not isinstance(method, CIS):
        raise ValueError(f"method must be jaxcis.paper.CIS(...) here; got {method!r}.")
    sampler: Copycat | Generic
    if isinstance(model, MarkovProcess):
        sampler = model._sampler
        _, outset, initial, shape = as_outset(None, params, x0, t, t0, dtype)
        outset = _checked_generic(sampler, method, outset, initial)
    else:
        process = inputs.process_of(model)
        process, outset, initial, shape = as_outset(process, params, x0, t, t0, dtype)
        sampler = Copycat(process, bool(method.adapt_noise), method.candidates, method.proposal)
        _check_proposal(method.proposal, process, outset)
    if len(outset.durations) > 1:
        refuse_gradient(
            outset.durations,
            "Forward CIS has no gradient in t or t0 with several output times, since those would "
            "move past its events. Differentiate one time per call, or use the default method.",
        )
    return Run(sampler, method, initial, as_devices(devices)), outset, shape


def replicate(
    run: Run,
    read: Callable[[Ends], Any],
    reading_cost: int,
    shape: tuple[int, int],
    outset: Outset,
    key: Array,
    first: Any = 0,
) -> Any:
    """`read` of each of `shape` = (replicates, paths in each), from replicate `first` on.

    `read` gets whole replicates, one after another, and its results have an entry for each.
    """
    count, size = shape
    if count * size >= 2**31:
        raise ValueError("This is too many paths for one call; split the work over several keys.")

    def units(shared: Any, ids: Array) -> Any:
        outset, key, first = shared
        stream = noise.streams(key, (first + ids,), jnp.zeros(size), 1).fork(jnp.arange(size))
        return read(_walk(run, outset, jax.tree.map(jnp.ravel, stream)))

    stages = run.method.resampling.stages if run.method.resampling else 1
    slots = run.clock.load.mean / stages * run.sampler.cost
    cost = math.ceil(max(slots, reading_cost * len(outset.durations)) / 4)
    return map_units(units, (outset, key, first), count, size * cost, run.devices)


def by_replicate(x: Array, size: int) -> Array:
    """From (paths, ...) to (replicates, ..., paths in each)."""
    return jnp.moveaxis(x.reshape(-1, size, *x.shape[1:]), 1, -1)


def _walk(run: Run, outset: Outset, stream: noise.Stream) -> Ends:
    setting = Setting(outset.params, outset.t0, outset.durations[-1])
    durations = jax.lax.stop_gradient(outset.durations)
    marks = jnp.append(durations[:-1] / durations[-1], jnp.ones(1, durations.dtype))
    x = starts(run.initial, outset, stream)
    cloud = forward.begin(run.sampler, setting, x, len(stream.index))
    walk = (setting, cloud, stream.fork(_WALK), marks)
    if given := run.method.resampling:
        stages = resampling.Stages(given.stages, given.particles, given.threshold, given.marginal)
        cloud = resampling.run_stages(run.sampler, run.clock, stages, *walk)
    else:
        cloud = forward.advance(run.sampler, run.clock, *walk)
    last = jax.tree.map(lambda x: x[:, None], stream.fork(_FINISH)).fork(jnp.arange(len(marks)))
    cloud = cloud._replace(points=cloud.points + 1)
    return Ends(setting, cloud, *forward.last_gap(setting, marks, cloud.age), last)


def _check_proposal(proposal: Callable[..., Any] | None, process: Process, outset: Outset) -> None:
    if proposal is None:
        return
    wanted = "proposal(t, x, gap, normal, params) must return a state and its scalar log-density"
    arguments = (
        outset.t0,
        outset.x,
        outset.durations[0],
        outset.x,
        process.user_params(outset.params),
    )
    try:
        shapes = [each.shape for each in jax.eval_shape(proposal, *arguments)]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{wanted}: {type(error).__name__}: {error}") from error
    if shapes != [outset.x.shape, ()]:
        raise ValueError(f"{wanted}; it returned shapes {shapes}.")


def _checked_generic(sampler: Generic, method: CIS, outset: Outset, initial: Initial) -> Outset:
    gaussian = method.nodes or method.integral or method.proposal or method.candidates > 1
    if gaussian or not method.adapt_noise or (method.resampling and method.resampling.marginal):
        raise ValueError(
            "A MarkovProcess brings its own proposal, so only delta, alpha and resampling without "
            "marginal apply to it. Leave the other settings out."
        )
    setting, gap = Setting(outset.params, outset.t0, outset.durations[-1]), outset.durations[0]
    arguments = (setting, outset.t0, outset.x, gap, gap, np.zeros(2, np.uint32))
    try:
        inside = jnp.all(jnp.isfinite(sampler.begin(setting, jnp.asarray(outset.x))))
        shapes = [each.shape for each in jax.eval_shape(sampler.event, *arguments)]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The process failed on these params and a state of shape {outset.x.shape}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if shapes != [outset.x.shape, ()]:
        raise ValueError(
            f"A move must land on a state of shape {outset.x.shape} and its residual must be a "
            f"scalar; got shapes {shapes}."
        )
    if is_concrete(inside) and not inside:
        raise ValueError(f"x0 = {outset.x} lies outside the state space of the process.")
    _guard_draws(sampler, outset, initial)
    if outset.x.dtype == np.float32:
        rounding = _generic_rounding(sampler, outset, not is_concrete(outset.durations))
        widen_if(np.float32, lambda: rounding[0] > WIDEN_ABOVE)
        coarse = flag_if(rounding[0] > MAX_ROUNDING, Flag.ROUNDING)
        outset = outset._replace(flags=outset.flags | coarse, rounding=rounding)
    return outset._replace(flags=outset.flags | flag_if(~inside, Flag.OUTSIDE))


@functools.partial(jax.jit, static_argnums=0)
def _generic_rounding(sampler: Generic, outset: Outset, rounded_times: bool) -> Array:
    """With no coefficients to look at, trial moves show what rounding does to a path."""
    params, t0, durations, x = jax.lax.stop_gradient(outset[:4])
    setting, gap, epsilon = Setting(params, t0, durations[-1]), durations[0], np.finfo(x.dtype).eps
    time_grain = epsilon * (jnp.abs(t0) + gap) / 2
    times = t0 + jnp.array([0, 1, 37], x.dtype) * jnp.maximum(gap / 3, 2 * time_grain)

    def trial(t: Array, draw: Array) -> tuple[Array, Array]:
        return sampler.event(setting, t, x, gap, gap, draw)

    draws = jnp.arange(32, dtype=jnp.uint32).reshape(-1, 2)
    y, factor = jax.vmap(jax.vmap(trial, (None, 0)), (0, None))(times, draws)
    timed = rounded_times | jnp.any(y != y[0]) | jnp.any(factor != factor[0])
    move = jnp.abs(y[0] - x).max(0)
    # Counts are held exactly until they near the limit of the float's digits.
    exact = jnp.all(y[0] == jnp.round(y[0]), 0) & (jnp.abs(x) * epsilon < 0.5)
    state = jnp.where(exact, 0, epsilon * jnp.abs(x) / jnp.where(move > 0, move, 1)).sum() / 2
    total = jnp.nan_to_num(state) + timed * time_grain / gap
    return jnp.broadcast_to(total, durations.shape)


def _guard_draws(sampler: Generic, outset: Outset, initial: Initial) -> None:
    message = (
        "A MarkovProcess has gradients in params only, since its draws may be discrete. Hold x0, "
        "t and t0 fixed, and let the proposal depend on params only through adapt."
    )
    refuse_gradient((outset.t0, outset.durations, outset.x), message)
    key, gap = jax.random.key(0), outset.durations[0]
    theta = jax.eval_shape(sampler.adapt, outset.t0, outset.x, gap, outset.params)

    def step(given: Any) -> Any:
        move = sampler.propose(*given)
        return move if sampler.land is None else sampler.land(given[1], move)

    guard_closure(step, (key, outset.x, gap, theta), message, always=True)
    if initial is not None:
        guard_closure(initial, key, message, always=True)
