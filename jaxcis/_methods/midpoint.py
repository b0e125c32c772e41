"""The default method: the midpoint kernel, corrected term by term, on one leg or several.

On one leg the density is the series k + (Rk) ∗ k + (Rk) ∗ (Rk) ∗ k + …, where k is the kernel and
R its residual. The first term is added exactly and the rest are sampled; see `_sampling/bridge`.
That converges slowly once |R| T exceeds about one. A longer interval is therefore split into legs,
whose inner points are importance-sampled; see `_sampling/skeleton`. An expectation uses the same
legs with a free end point.

Reference: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017), for the correction of a kernel by
its residual. The kernel, the clock and the legs differ from the paper's; docs/method.md says how.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._common.arguments import positive_integer
from jaxcis._methods.base import Function, Method, values_where_weighted
from jaxcis._model.process import Params, Process
from jaxcis._montecarlo.advice import Remedies, raise_paths
from jaxcis._montecarlo.policy import LEG_FACTOR, Effort, Limits
from jaxcis._numerics.discontinuities import jumps_in_argument, zero
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.random_numbers import Stream
from jaxcis._numerics.tracing import detached, shared
from jaxcis._sampling import clocks, guides, kernels, skeleton
from jaxcis._sampling.bridge import Scheme, bridge
from jaxcis._sampling.initial import InitialCondition, InitialLaw, starts
from jaxcis._sampling.reference import Reference, backward_filter, find_reference
from jaxcis._sampling.transitions import FreeTransition, Transition, in_free_coordinates
from jaxcis._sampling.weights import LOG_UNDERFLOW, Weights, underflowed

# The legs whose reference paths are found at one time.
REFERENCE_LEGS = 128


@dataclass(frozen=True)
class Midpoint:
    """Settings of the default method, a Gaussian kernel corrected at quasi-random events.

    Pass it as `method=` to an estimator. The settings change the variance and the cost of an
    estimate, but never the mean of a density or an expectation. A call with `rtol` or `atol` tunes
    `legs` and `blur`, and reports its choice as `Estimate.method`.

    Args:
        legs: The number of equal parts into which the interval is split. More legs suit an interval
            that is long for the model. With a fixed number of paths, None means 1 for densities and
            likelihoods, and 8 for expectations.
        rate: The mean number of events on each leg, above 1 and at most 4.
        blur: With several legs, the guide that steers paths to an end point averages the drift over
            this many standard deviations of the bridge. Above 1 the guide also pulls less hard,
            which suits a drift with barriers to cross.

    Raises:
        ValueError: If a setting is outside its range.

    Example:
        >>> import jaxcis as cis
        >>> cis.Midpoint(legs=4, rate=2.0)
        Midpoint(legs=4, rate=2.0, blur=1.0)
    """

    legs: int | None = None
    rate: float = 4 / 3
    blur: float = 1.0

    def __post_init__(self) -> None:
        if self.legs is not None:
            object.__setattr__(self, "legs", positive_integer(self.legs, "legs"))
        if not (isinstance(self.rate, numbers.Real) and 1 < self.rate <= 4):
            raise ValueError(
                f"rate must be above 1 and at most 4; got {self.rate!r}. Every leg has one event "
                "and needs some chance of more. For many more events, raise legs."
            )
        if not (isinstance(self.blur, numbers.Real) and 0 < self.blur < math.inf):
            raise ValueError(f"blur must be a positive number; got {self.blur!r}.")


@dataclass(frozen=True)
class MidpointMethod(Method):
    quasi_random: bool = True
    control_variate = True

    @property
    def scheme(self) -> Scheme:
        clock = clocks.RussianRoulette(float(self.settings.rate))
        return Scheme(kernels.midpoint, guides.linearised, clock)

    def reference(self, params: Params, transitions: Transition, blur: Any = None) -> Any:
        if self.settings.legs == 1:
            return None
        blur = float(self.settings.blur) if blur is None else blur
        return _references(self.process, self.settings.legs, params, transitions, blur)

    def pinned(
        self, params: Params, transitions: FreeTransition, reference: Any, stream: Stream
    ) -> tuple[Array, Weights]:
        process, legs = self.process, self.settings.legs
        if legs == 1:
            return bridge(process, self.scheme, params, transitions, stream)

        def filtered(params: Params, *own: Any) -> Any:
            return backward_filter(process.dynamics(params), *own)

        guide = _each(filtered, params, transitions, reference)
        drawn = skeleton.draw(process, params, transitions, guide, legs, stream)
        weights = skeleton.weigh(process, self.scheme, params, *drawn, stream, reference.log_scale)
        return jnp.broadcast_to(reference.log_scale, stream.index.shape[:1]), weights

    def free(
        self, f: Function, law: InitialLaw, initial: InitialCondition, stream: Stream
    ) -> tuple[Weights, Array]:
        process, params, times = self.process, initial.params, len(initial.durations)
        legs, log_density = self._draw_forwards(law, initial, stream)
        shape = (*stream.index.shape, times)
        if times > 1:
            stream = jax.tree.map(lambda x: x[..., None], stream).fork(jnp.arange(times))
            stream = jax.tree.map(lambda x: x.reshape(shape[0], -1), stream)

        def weigh(legs: FreeTransition, log_density: Array) -> Weights:
            each = skeleton.weigh(process, self.scheme, shared(params), legs, log_density, stream)
            return jax.tree.map(lambda x: x.reshape(shape), each)

        end = skeleton.end_states(process, params, legs)
        if jumps_in_argument(f, initial.x):
            end = jax.lax.stop_gradient(end)
            closing = weigh(*_with_fixed_ends(process, params, legs, log_density, end))
            passing = weigh(legs, log_density) if times > 1 else closing
        else:
            closing = passing = weigh(legs, log_density)
        weights = _chain(passing, closing) if times > 1 else closing
        return weights, values_where_weighted(f, end.reshape(*shape, -1), weights, initial.x)

    def load(self, initial: InitialCondition | None = None) -> int:
        return self.settings.legs * (1 if initial is None else len(initial.durations))

    def remedies(self, num_paths: int, estimator: str) -> Remedies:
        uneven = (
            "Pass rtol or atol in place of num_paths, outside jit, to have the method tuned; or "
            f"try method=Midpoint(legs={LEG_FACTOR * self.settings.legs})."
        )
        return Remedies(uneven, raise_paths(num_paths))

    def tuning(
        self, count: int, max_points: int, intervals: int = 1, **limits: Any
    ) -> tuple[Effort, Limits]:
        # Each leg of a path costs one point, and one more for each event.
        points = (self.settings.rate + 1) * intervals
        defaults: dict[str, Any] = {"granule": 32, "blurs": (1.0, 1.5, 0.5)}
        found = Limits(max_points, points, **defaults | limits)
        return Effort.even(count, self.settings.legs, self.settings.blur, found.fewest_paths), found

    def refined(self, legs: int, blur: float) -> MidpointMethod:
        return dataclasses.replace(
            self, settings=Midpoint(int(legs), self.settings.rate, float(blur))
        )

    def _draw_forwards(
        self, law: InitialLaw, initial: InitialCondition, stream: Stream
    ) -> tuple[FreeTransition, Array]:
        """A skeleton of shape (units, paths × times, legs, ...): one row for each interval."""
        units, legs, times = len(stream.index), self.settings.legs, len(initial.durations)
        grid = None
        if times > 1:
            ends = jnp.pad(initial.durations, (1, 0))
            shares = jnp.arange(legs, dtype=ends.dtype)
            grid = jnp.append(ends[:-1, None] + jnp.diff(ends)[:, None] * shares / legs, ends[-1])
        x = starts(law, initial, jax.tree.map(jnp.ravel, stream))
        if law is not None:
            stream = jax.tree.map(lambda x: x.reshape(-1, 1), stream)
        z = jax.vmap(self.process.to_free, (0, None))(x, initial.params)
        whole = FreeTransition(initial.t0[None], initial.durations[-1:], z, 0 * z)
        params = shared(initial.params)
        out = skeleton.draw(self.process, params, whole, None, legs * times, stream, grid)
        return jax.tree.map(lambda x: x.reshape(units, -1, legs, *x.shape[3:]), out)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _references(
    process: Process, legs: int, params: Params, transitions: Transition, blur: Any
) -> Reference:
    """The reference paths, held fixed under `grad`: the mean does not depend on the guide."""
    params, transitions = jax.lax.stop_gradient((params, transitions))

    def find(each: tuple[Transition, Array]) -> Reference:
        free = in_free_coordinates(process, params, each[0])[0]
        return find_reference(process.dynamics(params), free, legs, each[1])

    blur = jnp.broadcast_to(blur, transitions.t.shape).astype(transitions.t.dtype)
    batch = min(len(blur), max(1, REFERENCE_LEGS // legs))
    return jax.lax.map(find, (transitions, blur), batch_size=batch)


def _each(fn: Any, *args: Any) -> Any:
    """`vmap` in which a first axis of length 1 is shared."""
    count = max(len(leaf) for leaf in jax.tree.leaves(args))
    axes = jax.tree.map(lambda x: 0 if len(x) == count else None, args)
    return jax.vmap(fn, axes)(*jax.tree.map(lambda x: x if len(x) == count else x[0], args))


def _with_fixed_ends(
    process: Process, params: Params, legs: FreeTransition, log_density: Array, end: Array
) -> tuple[FreeTransition, Array]:
    """The same skeleton, with its end points and their proposal densities fixed under `grad`.

    A jump in f has no derivative along a path, so the weight must carry the derivative instead.
    """
    z, log_jacobian = lanewise(
        lambda x: (process.to_free(x, params), process.log_jacobian(x, params)), ndim=2
    )(end)
    last = detached(legs.step[:, :, -1]) + zero(z - legs.x[:, :, -1])
    held = detached(log_density[:, :, -1]) - zero(log_jacobian)
    return legs._replace(step=legs.step.at[:, :, -1].set(last)), log_density.at[:, :, -1].set(held)


def _chain(passing: Weights, closing: Weights) -> Weights:
    """At each output time, the weights of the intervals before it times that of its own."""
    first = ((0, 0), (0, 0), (1, 0))
    logs = jnp.pad(jnp.cumsum(passing.log_scale[..., :-1], 2), first)
    factors = jnp.pad(jnp.cumprod(passing.factor[..., :-1], 2), first, constant_values=1)
    # An interval on which the weight underflowed has left a factor of zero.
    dead = jnp.cumsum(underflowed(logs) | (factors == 0), 2) > 0
    return Weights(
        log_scale=jnp.where(dead, LOG_UNDERFLOW, logs + closing.log_scale),
        factor=jnp.where(dead, 1, factors * closing.factor),
        points=jnp.cumsum(closing.points, 2),
        finished=jnp.cumsum(~closing.finished, 2) == 0,
    )
