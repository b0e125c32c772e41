"""CIS-R1 and CIS-R2: forward CIS in stages, with signed resampling between them.

Among N particles, each new one takes parent i with a chance cᵢ in proportion to |wᵢ|, but never
below 2% of the mean chance. In R1 it copies that parent and gets the weight wᵢ / (N cᵢ). In R2 it
is drawn from the parent's kernel qᵢ and gets the weight Σⱼ wⱼ qⱼ / (N Σⱼ cⱼ qⱼ), in which positive
and negative particles cancel.

Particles interact only within an island, so islands are independent replicates. Whether to
resample, and with what chances, is held fixed under `grad`. The new weights are then importance
weights for nearby parameters too, which keeps gradients unbiased.

Reference: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017), the section on resampling.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._numerics import linalg, meshes, random_numbers
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.tracing import shared
from jaxcis._sampling import forward
from jaxcis._sampling.clocks import Renewal
from jaxcis._sampling.forward import Particles, Sampler, Setting
from jaxcis._sampling.samplers import Copycat, chances

# Pairs of particles whose kernels are in memory at once.
_BLOCK = 1 << 15


class Stages(NamedTuple):
    number: int
    particles: int
    threshold: float
    marginal: bool


def run_stages(
    sampler: Sampler,
    clock: Renewal,
    stages: Stages,
    setting: Setting,
    particles: Particles,
    stream: random_numbers.Stream,
    marks: Array,
) -> Particles:
    """The particles, of shape (paths, marks, ...), at `marks` in (0, 1] of the interval."""
    paths, position = len(particles.weight), marks * stages.number
    # A mark on the border of two stages is read before resampling, whichever way it was rounded.
    owner = jnp.ceil(position * (1 - 8 * jnp.finfo(marks.dtype).eps)) - 1

    @jax.checkpoint
    def stage(
        carry: tuple[Particles, Particles], j: Array
    ) -> tuple[tuple[Particles, Particles], None]:
        (particles, seen), own = carry, stream.fork(j)
        now = j.astype(marks.dtype) / stages.number
        particles = _resample(sampler, stages, setting, now, particles, own.fork(0))
        # The last mark is the end of the interval, so up to then it serves as the end of the stage.
        local = jnp.clip(position - j.astype(marks.dtype), 0, 1)
        new = forward.advance(
            sampler, clock, setting, particles, own.fork(1), local, j, stages.number
        )
        seen = jax.tree.map(
            lambda a, b: jnp.where(jnp.expand_dims(owner >= j, range(1, a.ndim - 1)), a, b),
            new,
            seen,
        )
        return (jax.tree.map(lambda x: x[:, -1], new), seen), None

    particles = jax.tree.map(lambda x: jnp.broadcast_to(x, (paths, *x.shape[1:])), particles)
    seen = jax.tree.map(lambda x: jnp.repeat(x[:, None], len(marks), 1), particles)
    return meshes.scan(stage, (particles, seen), jnp.arange(stages.number))[0][1]


def _resample(
    sampler: Any,
    stages: Stages,
    setting: Setting,
    now: Array,
    particles: Particles,
    stream: random_numbers.Stream,
) -> Particles:
    def renew(
        particles: Particles, stream: random_numbers.Stream, setting: Setting, now: Array
    ) -> Particles:
        chance = chances(particles.weight)
        parent = _systematic(chance, random_numbers.uniform(stream, 0, chance.dtype)[0][0])
        if stages.marginal:
            return _redraw(sampler, setting, now, particles, chance, parent, stream.fork(0))
        state, age, weight = jax.tree.map(
            lambda x: x[parent],
            (particles.state, particles.age, particles.weight / (len(chance) * chance)),
        )
        return particles.moved(state, age, weight)

    def island(both: tuple[Particles, random_numbers.Stream]) -> Particles:
        size = jnp.abs(jax.lax.stop_gradient(both[0].weight))
        # False for a NaN weight, which must survive to be reported.
        uneven = jnp.sum(size) ** 2 < stages.threshold * len(size) * jnp.sum(size * size)
        return meshes.cond(uneven, renew, lambda particles, *_: particles, *both, setting, now)

    islands = jax.tree.map(
        lambda x: x.reshape(-1, stages.particles, *x.shape[1:]), (particles, stream)
    )
    renewed = meshes.cond(now > 0, lambda x: jax.lax.map(island, x), lambda x: x[0], islands)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), renewed)


def _systematic(chance: Array, uniform: Array) -> Array:
    """Parents, each chosen N × chance times on average."""
    edges = jnp.cumsum(chance)
    places = (jnp.arange(len(chance), dtype=chance.dtype) + uniform) / len(chance)
    both = (edges[:-1] / edges[-1], places)
    return jnp.searchsorted(*meshes.vary(both, meshes.varying_axes(both)))


def _redraw(
    sampler: Copycat,
    setting: Setting,
    now: Array,
    particles: Particles,
    chance: Array,
    parent: Array,
    stream: random_numbers.Stream,
) -> Particles:
    """New points from the mixture of the particles' kernels, where the clocks start afresh.

    Each is weighted by the signed mixture over the one it was drawn from, in which positive and
    negative particles cancel.
    """

    def component(setting: Setting, now: Array, state: Any, age: Array) -> tuple[Array, ...]:
        t, gap = forward.last_gap(setting, now, age)
        shift, cov = sampler.gaussian(setting, t, state, gap)
        return state.z + shift, linalg.inverse(cov), linalg.logdet(cov), linalg.cholesky(cov)

    def log_kernel(z: Array, mean: Array, precision: Array, logdet: Array) -> Array:
        return -(logdet + jnp.sum((z - mean) * linalg.times(precision, z - mean))) / 2

    def draw(normal: Array, root: Array, *own: Array) -> tuple[Array, Array]:
        z = own[0] + linalg.times(root, normal)
        return z, log_kernel(z, *own)

    *mixture, root = lanewise(component)(*shared((setting, now)), particles.state, particles.age)
    normal = random_numbers.normals(stream, 0, particles.state.z.shape[1], chance.dtype)
    z, level = lanewise(draw)(normal, *(x[parent] for x in (root, *mixture)))
    # Relative to its parent's kernel, no point's sums underflow.
    kernel = lanewise(lambda z, level, *each: jnp.exp(log_kernel(z, *each) - level), ndim=2)
    masses = jnp.stack([particles.weight / len(chance), chance], 1)

    @jax.checkpoint
    def block(rows: Array) -> Array:
        values = kernel(z[rows, None], level[rows, None], *shared(mixture))
        sums = jnp.matmul(values, masses, precision="highest")
        return sums[:, 0] / sums[:, 1]

    count = len(chance)
    width = min(count, max(1, _BLOCK // count))
    rows = jnp.minimum(jnp.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    state = jax.tree.map(lambda x: x[parent], particles.state)._replace(z=z)
    weight = jax.lax.map(block, rows).ravel()[:count]
    return particles.moved(state, jnp.zeros_like(particles.age), weight).with_point()
