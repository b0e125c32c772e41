"""Split a long interval into legs, over each of which the kernel is accurate.

The *skeleton* is the points z₁, …, zₙ₋₁ between n legs. They are drawn in turn from a proposal q,
and each leg's density is then estimated independently by `bridge`. The weight of a path is

    ∏ⱼ p̂(zⱼ₋₁, zⱼ) / ∏ⱼ q(zⱼ given zⱼ₋₁),

whose mean is the density by the Chapman-Kolmogorov equation. So the number of legs changes the
variance but never the mean. With a free end, zₙ is drawn too.

The proposal starts as a Gaussian N(μ, LLᵀ), found by two Gauss-Newton steps towards the mode of
exp(-action) times the filter of `reference`. Where the noise varies with the state, real steps are
skewed: they follow the geodesics of the metric γ⁻¹, along which a step v becomes v + β(v), with

    β(v) = ((∂ᵥγ) p - γ ∇(pᵀγp) / 2) / 2,        p = γ⁻¹v, held fixed in the gradient.

The mean of β is the part of the drift that `kernels.noise_drift` gives, so μ leaves that part out.

Write Q(ε, ε) = L⁻¹β(Lε). A standard draw ε, with its tails fattened, then becomes the step

    μ + L (ε + Q(ε, ε) / √(1 + 6.25 ‖Q‖² ‖ε‖²)).

The root keeps the map one-to-one, so that its Jacobian gives the proposal's density.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics, Params, Process
from jaxcis._numerics import linalg, meshes, random_numbers
from jaxcis._numerics.lanes import lanewise
from jaxcis._sampling import kernels
from jaxcis._sampling.bridge import Scheme, bridge
from jaxcis._sampling.guides import Linearisation
from jaxcis._sampling.reference import InformationFilter
from jaxcis._sampling.transitions import FreeTransition
from jaxcis._sampling.weights import LOG_UNDERFLOW, Weights, underflowed

# Shared among all draws of a path, so that the price of fat tails does not grow with the legs.
_FATTENING = 0.05
# The skew is a d × d × d tensor; beyond this it costs more than the variance it saves.
_MAX_SKEWED_DIM = 6


def draw(
    process: Process,
    params: Params,
    transitions: FreeTransition,
    guide: InformationFilter | None,
    legs: int,
    stream: random_numbers.Stream,
    grid: Array | None = None,
) -> tuple[FreeTransition, Array]:
    """Draw the legs, of shape (units, paths, legs, ...), and the log-density of each draw.

    `stream` has shape (units, paths); the other arrays have a first axis of `units` or 1. Without
    a `guide` the end point is free, and `transitions.step` is ignored. The legs are equal, unless
    `grid` gives their `legs` + 1 ends as times since the start.
    """
    params, transitions, guide = jax.tree.map(lambda x: x[:, None], (params, transitions, guide))
    dim, dtype = transitions.x.shape[-1], transitions.x.dtype
    gap, drawn = transitions.duration / legs, legs if guide is None else legs - 1
    strength = min(0.03, _FATTENING / math.sqrt(drawn * dim))
    propose = lanewise(functools.partial(_propose, process, strength), ndim=2)

    @jax.checkpoint
    def advance(offset: Array, row: Any) -> tuple[Array, Any]:
        leg, guide = row
        normal = random_numbers.normals(stream, leg * dim, dim, dtype)
        t, length = transitions.t + leg.astype(dtype) * gap, gap
        if grid is not None:
            t, length = transitions.t + grid[leg], jnp.diff(grid)[leg].reshape(1, 1)
        step, log_density = propose(params, t, length, transitions.x, offset, guide, normal)
        return offset + step, (offset, step, log_density)

    rows = (jnp.arange(drawn), jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), guide))
    end, out = meshes.scan(advance, jnp.zeros((*stream.index.shape, dim), dtype), rows)
    offsets, steps, log_density = (jnp.moveaxis(x, 0, 2) for x in out)
    if guide is not None:
        offsets = jnp.concatenate([offsets, end[:, :, None]], axis=2)
        steps = jnp.concatenate([steps, (transitions.step - end)[:, :, None]], axis=2)
        log_density = jnp.pad(log_density, ((0, 0), (0, 0), (0, 1)))
    times = transitions.t[..., None] + jnp.arange(legs, dtype=dtype) * gap[..., None]
    gaps = gap[..., None]
    if grid is not None:
        times, gaps = transitions.t[..., None] + grid[:-1], jnp.diff(grid)
    times, gaps = (jnp.broadcast_to(x, log_density.shape) for x in (times, gaps))
    return FreeTransition(times, gaps, transitions.x[:, :, None] + offsets, steps), log_density


def weigh(
    process: Process,
    scheme: Scheme,
    params: Params,
    legs: FreeTransition,
    log_density: Array,
    stream: random_numbers.Stream,
    typical: Array | float = 0.0,
) -> Weights:
    """The product over legs of independent density estimates, over the density of the draws.

    `typical` is the logarithm of an ordinary weight, for each unit or for all.
    """
    shape = log_density.shape
    forks = jax.tree.map(lambda x: x[..., None], stream).fork(jnp.arange(shape[2]))
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), legs)
    each = bridge(process, scheme, params, flat, jax.tree.map(jnp.ravel, forks))[1]
    each = jax.tree.map(lambda x: x.reshape(shape), each)
    logs = each.log_scale - log_density
    typical = jnp.reshape(typical, (-1, 1, 1)).astype(logs.dtype)
    dead = jnp.any(underflowed(jnp.cumsum(logs, axis=2), typical), axis=2, keepdims=True)
    return Weights(
        log_scale=jnp.sum(jnp.where(dead, jnp.minimum(typical, 0) + LOG_UNDERFLOW, logs), axis=2),
        factor=jnp.prod(jnp.where(dead, 0, each.factor), axis=2),
        points=jnp.sum(each.points, axis=2),
        finished=jnp.all(each.finished, axis=2),
    )


def end_states(process: Process, params: Params, legs: FreeTransition) -> Array:
    """Where the last of each path's legs ends, in the user's coordinates."""
    ends = legs.x[:, :, -1] + legs.step[:, :, -1]
    return lanewise(lambda z: process.from_free(z, params), ndim=2)(ends)


def _propose(
    process: Process,
    strength: float,
    params: Params,
    t: Array,
    gap: Array,
    origin: Array,
    offset: Array,
    guide: InformationFilter | None,
    normal: Array,
) -> tuple[Array, Array]:
    """One step, drawn about the mode of exp(-action) times the guide."""
    model, x = process.dynamics(params), origin + offset
    skewed = x.shape[0] <= _MAX_SKEWED_DIM
    # The skew below supplies this part of the mean.
    supplied = kernels.noise_drift(model, t, x) if skewed else 0
    centred = Dynamics(lambda t, x: model.drift(t, x) - supplied, model.cov)

    step = jnp.zeros_like(x) if guide is None else guide.advance
    for _ in range(2):
        local = Linearisation(centred, t, x, step, gap)
        precision, pull = local.curvature(1), local.pull(1)
        if guide is not None:
            more = _guide_terms(model, t + gap, origin, offset + step, guide)
            precision, pull = precision + more[0], pull + more[1]
        cov = linalg.inverse(precision)
        step += linalg.times(cov, pull)

    root = linalg.cholesky(cov)
    draw, log_density = random_numbers.fatten(normal, strength)
    if skewed:
        whiten = linalg.product(root.T, precision)
        draw, log_stretch = _skew(lambda x: model.cov(t + gap / 2, x), x + step, root, whiten, draw)
        log_density -= log_stretch
    return step + linalg.times(root, draw), log_density + linalg.logdet(precision) / 2


def _guide_terms(
    model: Dynamics, t: Array, origin: Array, offset: Array, guide: InformationFilter
) -> tuple[Array, Array]:
    """The guide's curvature and pull at `offset`.

    The guide knows the noise only on the reference path. Measuring the distance from that path
    in local standard deviations keeps it from pulling too hard where the noise is larger.
    """
    centre = origin + guide.centre

    def measured(e: Array) -> tuple[Array, Array]:
        out = e * kernels.stretch(model, t, centre, e, centre)
        return out, out

    jacobian, e = jax.jacfwd(measured, has_aux=True)(offset - guide.centre)
    pull = linalg.times(jacobian.T, guide.slope - linalg.times(guide.precision, e))
    return linalg.sandwich(jacobian, guide.precision), pull


def _skew(cov: Any, x: Array, root: Array, whiten: Array, draw: Array) -> tuple[Array, Array]:
    """Bend a whitened draw along the geodesics of γ⁻¹, as the diffusion's own steps bend.

    Returns the new draw and the log-determinant of the map.
    """

    def bend(z: Array) -> Array:
        v = linalg.times(root, z)
        here, change = jax.jvp(cov, (x,), (v,))
        p = linalg.solve(here, v)
        force = jax.grad(lambda x: jnp.sum(p * linalg.times(cov(x), p)))(x)
        return linalg.times(whiten, linalg.times(change, p) - linalg.times(here, force) / 2) / 2

    tensor = linalg.symmetric(jax.jacfwd(jax.jacfwd(bend))(jnp.zeros_like(draw))) / 2
    # With this damping the bend has slope at most 0.8, so the map is one-to-one.
    damping = 6.25 * jnp.sum(tensor * tensor)

    def bent(z: Array) -> tuple[Array, Array]:
        square = jnp.sum(tensor * (z[:, None] * z), axis=(1, 2))
        out = z + square * jax.lax.rsqrt(1 + damping * jnp.sum(z * z))
        return out, out

    jacobian, draw = jax.jacfwd(bent, has_aux=True)(draw)
    return draw, linalg.logdet(linalg.product(jacobian.T, jacobian)) / 2
