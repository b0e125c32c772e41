"""Replicated density estimates for a batch of transitions: what densities and likelihoods share."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._core import noise, skeleton
from jaxcis._core.bridge import Move, bridge
from jaxcis._core.lanes import lanewise
from jaxcis._core.reference import Reference, find_reference, messages
from jaxcis._estimators.chunks import Devices, map_units
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.methods import GCIS, Midpoint, layout
from jaxcis._estimators.tally import Summary, Tally, summarise, tally
from jaxcis._model.process import Params, Process

Method = Midpoint | GCIS


class Span(NamedTuple):
    """Transitions in the user's coordinates: from `x` at time `t` to `y`, `duration` later."""

    t: Any
    duration: Any
    x: Any
    y: Any
    change: Any
    """y - x, taken before either was rounded."""

    @classmethod
    def free(cls, t: Any, duration: Any, x: Any) -> Span:
        """Transitions whose end points are not given."""
        return cls(t, duration, x, x, 0 * x)


def as_method(method: Any) -> Method:
    if method is None:
        return Midpoint(1)
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be jaxcis.Midpoint(...) or jaxcis.GCIS(...); got {method!r}."
        )
    return (
        dataclasses.replace(method, legs=legs_of(method))
        if isinstance(method, Midpoint)
        else method
    )


def legs_of(method: Method) -> int:
    return getattr(method, "legs", None) or 1


def blur_of(method: Method) -> float:
    return float(getattr(method, "blur", 1))


def smallest_replicate(method: Method) -> int:
    """The default method's paths come in antithetic pairs."""
    return 2 if isinstance(method, Midpoint) else 1


def to_move(process: Process, params: Params, span: Span) -> tuple[Move, Array]:
    """One transition in free coordinates, and the log-Jacobian of its density."""
    step = process.free_step(span.x, span.y, span.change, params)
    move = Move(span.t, span.duration, process.to_free(span.x, params), step)
    return move, process.log_jacobian(span.y, params)


@functools.partial(jax.jit, static_argnums=(0, 1))
def references(
    process: Process, legs: int, params: Params, spans: Span, blur: Any = 1.0
) -> Reference | None:
    """The reference paths, held fixed under `grad`: the mean does not depend on the guide."""
    if legs == 1:
        return None
    params, spans = jax.lax.stop_gradient((params, spans))

    def find(each: tuple[Span, Array]) -> Reference:
        move = to_move(process, params, each[0])[0]
        return find_reference(process.dynamics(params), move, legs, each[1])

    blur = jnp.broadcast_to(blur, spans.t.shape).astype(spans.t.dtype)
    return jax.lax.map(find, (spans, blur), batch_size=min(len(spans.t), max(1, 128 // legs)))


def run_units(
    process: Process,
    method: Method,
    params: Params,
    spans: Span,
    reference: Reference | None,
    stream: noise.Stream,
) -> tuple[Array, Tally]:
    """Each unit's log-scale, and the tally of its weights relative to that.

    `stream` has shape (units, paths), and every other array a first axis of `units` or 1. Units
    of the same transition get the same scale.
    """
    shape, scheme = stream.index.shape, method._scheme()
    moves, log_jacobian = lanewise(functools.partial(to_move, process))(params, spans)
    if reference is None:
        weights = bridge(process, scheme, params, moves, jax.tree.map(jnp.ravel, stream))
        weights = jax.tree.map(lambda x: x.reshape(shape), weights)
        log_scale = weights.log_kernel[:, 0]
    else:
        message = _each(
            lambda params, *rest: messages(process.dynamics(params), *rest),
            params,
            moves,
            reference,
        )
        legs = skeleton.draw_skeleton(process, params, moves, message, legs_of(method), stream)
        weights = skeleton.weigh_skeleton(
            process, scheme, params, *legs, stream, reference.log_scale
        )
        log_scale = jnp.broadcast_to(reference.log_scale, shape[:1])
    weight = weights.factor * jnp.exp(weights.log_scale - log_scale[:, None])
    return log_scale + log_jacobian, tally(weight, weights.points, weights.finished)


def _each(fn: Any, *args: Any) -> Any:
    """`vmap` in which a first axis of length 1 is shared."""
    count = max(len(leaf) for leaf in jax.tree.leaves(args))
    axes = jax.tree.map(lambda x: 0 if len(x) == count else None, args)
    return jax.vmap(fn, axes)(*jax.tree.map(lambda x: x if len(x) == count else x[0], args))


def estimate_all(
    process: Process,
    method: Method,
    num_paths: int,
    devices: Devices,
    params: Params,
    spans: Span,
    key: Array,
    reference: Reference | None = None,
) -> tuple[Array, Summary, int]:
    """For each transition a log-scale and its weights' summary; and the number of replicates."""
    replicates, size = layout(num_paths, smallest_replicate(method))
    count, legs = len(spans.t), legs_of(method)
    if count * replicates >= 2**31:
        raise ValueError("This is too many paths for one call; split the work over several keys.")

    def units(shared: Any, ids: Array) -> Any:
        params, own, key = shared
        index = jnp.arange(size)
        stream = noise.streams(key, (ids // replicates, ids % replicates), index, size)
        if not isinstance(method, Midpoint):
            zero = jnp.zeros_like(stream.index)
            stream = stream.fork(index)._replace(index=zero, size=zero + 1)
        spans, guide = jax.tree.map(lambda x: x[ids // replicates] if count > 1 else x, own)
        return run_units(
            process, method, jax.tree.map(lambda x: x[None], params), spans, guide, stream
        )

    own = (spans, reference or references(process, legs, params, spans, blur_of(method)))
    out = map_units(units, (params, own, key), count * replicates, size * legs, devices)
    log_scale, tallies = jax.tree.map(lambda x: x.reshape(count, replicates), out)
    return log_scale[:, 0], judged(log_scale[:, 0], summarise(tallies, size)), replicates


def judged(log_scale: Any, summary: Summary) -> Summary:
    """The summary with the faults added that are particular to a density."""
    flags = summary.diagnostics.flags | flag_if(summary.mean <= 0, Flag.NONPOSITIVE)
    flags |= flag_if(~(abs(log_scale) < float("inf")), Flag.NONFINITE)
    return summary._replace(diagnostics=summary.diagnostics._replace(flags=flags))
