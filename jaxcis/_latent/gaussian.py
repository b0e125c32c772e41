"""A Gaussian Markov chain that is given as a product of quadratic factors, or *sites*.

Its precision is block-tridiagonal, so one pass backwards and one forwards give its law. This is the
Kalman smoother in information form. The unknowns are offsets δ from a path of one's choice.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcis._numerics import linalg
from jaxcis._numerics.lanes import lanewise, simplified
from jaxcis._numerics.scans import small_scan


class Quadratic(NamedTuple):
    """The function exp(slope · δ - δᵀ precision δ / 2)."""

    precision: Array
    slope: Array

    def plus(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.precision + other.precision, self.slope + other.slope)

    def log(self, offset: Array) -> Array:
        return jnp.sum(offset * (self.slope - linalg.times(self.precision, offset) / 2))


class Sites(NamedTuple):
    """With a first axis of nodes."""

    link: Quadratic
    """Of the offsets at the node before and at this one, in that order."""
    node: Quadratic


class Chain(NamedTuple):
    """δ at a node is its `shift`, plus `gain` times the last one's deviation, plus noise."""

    shift: Array
    gain: Array
    root: Array
    """The Cholesky factor of that noise's covariance."""
    spread: Array
    """That of the node's marginal covariance."""
    future: Quadratic
    """What all later sites say of this node."""

    @property
    def sd(self) -> Array:
        """Of each coordinate at each node."""
        return (self.spread**2).sum(-1) ** 0.5


def solve(sites: Sites) -> Chain:
    """It is NaN unless the precision is positive definite."""
    dim = sites.node.slope.shape[1]
    nothing = jax.tree.map(lambda x: jnp.zeros_like(x[0]), sites.node)

    def given(future: Quadratic, site: Sites) -> tuple[Array, Array, Array]:
        own, link = future.plus(site.node), site.link
        cov = linalg.inverse(own.precision + link.precision[dim:, dim:])
        gain = -linalg.product(cov, link.precision[dim:, :dim])
        return linalg.times(cov, own.slope + link.slope[dim:]), gain, cov

    def back(future: Quadratic, site: Sites) -> tuple[Quadratic, Quadratic]:
        (shift, gain, _), (precision, slope) = given(future, site), site.link
        cross = precision[:dim, dim:]
        precision = linalg.symmetric(precision[:dim, :dim] + linalg.product(cross, gain))
        return Quadratic(precision, slope[:dim] - linalg.times(cross, shift)), future

    def forth(state: Any, step: Any) -> Any:
        shift, gain, cov = step
        state = shift + linalg.times(gain, state[0]), cov + linalg.sandwich(gain.T, state[1])
        return state, state

    future = scan(back, nothing, sites, reverse=True)
    steps = lanewise(given)(future, sites)
    shift, cov = scan(forth, (nothing.slope, nothing.precision), steps)
    # Apart, so that a gradient that needs only `root` drops the second scan. JAX 0.10 cannot
    # transpose a scan whose output turns out to be unused.
    root, spread = (lanewise(linalg.cholesky)(each) for each in (steps[2], cov))
    return Chain(shift, steps[1], root, spread, future)


def increments(sites: Sites, first: Array) -> tuple[Array, Array]:
    """How the logarithm of the integral of the sites so far grows, and whether it is finite.

    While it is not, as at first under a flat prior, the increments are finite but arbitrary. They
    always add up to the whole.
    """
    dim = sites.node.slope.shape[1]

    def log_mass(own: Quadratic) -> Array:
        return (linalg.quadratic(own.precision, own.slope) - linalg.logdet(own.precision)) / 2

    def step(state: Any, row: Any) -> Any:
        (past, counted), (site, first) = state, row
        precision, slope = site.link
        before = past.plus(Quadratic(precision[:dim, :dim], slope[:dim]))
        # A link makes the node before it proper, so only a first node has no inverse here.
        unit = jnp.where(first > 0, jnp.eye(dim, dtype=slope.dtype), before.precision)
        before, cross = before._replace(precision=unit), precision[dim:, :dim]
        gain = linalg.product(cross, linalg.inverse(unit))
        precision = linalg.symmetric(precision[dim:, dim:] - linalg.product(gain, cross.T))
        now = site.node.plus(Quadratic(precision, slope[dim:] - linalg.times(gain, before.slope)))
        pivots = linalg.diagonal(linalg.cholesky(now.precision)) ** 2
        size = linalg.diagonal(site.link.precision[dim:, dim:] + site.node.precision)
        proper = jnp.all(pivots > 1e-9 * size)
        mass = jnp.where(proper, log_mass(now), 0)
        growth = mass + jnp.where(first > 0, 0, log_mass(before) - counted)
        return (now, mass), (growth, proper.astype(mass.dtype))

    nothing = jax.tree.map(lambda x: jnp.zeros_like(x[0]), sites.node)
    found = scan(step, (nothing, nothing.slope[0]), (sites, first.astype(nothing.slope.dtype)))
    return found[0] + dim * math.log(2 * math.pi) / 2, found[1] > 0


def lower_inverse(root: Array) -> Array:
    """Of one lower triangular matrix, by substitution."""
    rows: list[Array] = []
    for i, unit in enumerate(jnp.eye(len(root), dtype=root.dtype)):
        rows.append((unit - sum(root[i, j] * row for j, row in enumerate(rows))) / root[i, i])
    return jnp.stack(rows)


def scan(step: Callable[[Any, Any], Any], state: Any, rows: Any, reverse: bool = False) -> Any:
    """The outputs of a scan over small arrays. Packed in one vector each, they take less time."""
    one = jax.tree.map(lambda x: x[0], rows)
    (start, as_state), as_row = ravel_pytree(state), ravel_pytree(one)[1]
    out = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state, one)[1])

    def packed(state: Array, row: Array) -> Any:
        return tuple(ravel_pytree(each)[0] for each in step(as_state(state), as_row(row)))

    table = jnp.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(rows)], 1)
    found = small_scan(simplified(packed, start, table[0]), start, table, reverse)
    return jax.vmap(ravel_pytree(out)[1])(found)
