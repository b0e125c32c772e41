"""Algebra on small positive definite matrices, written without LAPACK.

Batched LAPACK calls are slow on tiny matrices, can deadlock on a CPU, and cannot become a scalar
program. A diagonal matrix may be passed as its diagonal. The derivative rules reuse the inverse,
so nested differentiation never runs through an elimination.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Larger eliminations stay loops, which compile far faster on the `vmap` path.
_UNROLLED = 4
# A matrix of more rows is seldom part of a scalar program, and then is slow to transpose.
_LARGE = 12


def dense(a: Array) -> Array:
    return a[:, None] * jnp.eye(a.shape[0], dtype=a.dtype) if a.ndim == 1 else a


def diagonal(a: Array) -> Array:
    return a if a.ndim == 1 else jnp.sum(a * jnp.eye(a.shape[0], dtype=a.dtype), axis=1)


def row_sizes(a: Array) -> Array:
    """The largest entry of each row: nearly its length, without a square that could overflow."""
    return jnp.abs(a) if a.ndim == 1 else jnp.max(jnp.abs(a), axis=1)


def symmetric(a: Array) -> Array:
    """A symmetric matrix rebuilt from one triangle, so that the other is never computed."""
    if a.shape[-1] > _LARGE:
        return a
    index = jnp.arange(a.shape[-1])
    return jnp.where(index[:, None] <= index, a, a.mT)


def times(a: Array, v: Array) -> Array:
    """Matrix times vector."""
    return a * v if a.ndim == 1 else jnp.sum(a * v, axis=1)


def product(a: Array, b: Array) -> Array:
    """Matrix times dense matrix, at full precision on every device."""
    return a[:, None] * b if a.ndim == 1 else jnp.matmul(a, b, precision="highest")


def sandwich(a: Array, middle: Array) -> Array:
    """aᵀ middle a, for a symmetric `middle`."""
    return symmetric(product(a.T, product(middle, a)))


def contract(a: Array, b: Array) -> Array:
    """The Frobenius product a : b."""
    return jnp.sum(a * b) if a.ndim == b.ndim else jnp.sum(diagonal(a) * diagonal(b))


def inverse(a: Array) -> Array:
    return 1 / a if a.ndim == 1 else _inverse(a)


def logdet(a: Array) -> Array:
    return jnp.sum(jnp.log(a)) if a.ndim == 1 else _logdet(a)


def solve(a: Array, v: Array) -> Array:
    return v / a if a.ndim == 1 else _solve(a, v)


def quadratic(a: Array, v: Array) -> Array:
    """vᵀ a⁻¹ v."""
    return jnp.sum(v * v / a) if a.ndim == 1 else _quadratic(a, v)


def cholesky(a: Array) -> Array:
    """The lower factor of `a`; NaN unless `a` is positive definite."""
    if a.ndim == 1:
        return jnp.sqrt(a)
    index = jnp.arange(a.shape[0])

    def column(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        col = jnp.where(index >= k, rest[k] * jax.lax.rsqrt(rest[k, k]), 0)
        return rest - col[:, None] * col, jnp.where(index == k, col[:, None], factor)

    return _loop(column, (a, jnp.zeros_like(a)))[1]


def _loop(body: Callable[[Any, Any], Any], state: tuple[Array, Array]) -> tuple[Array, Array]:
    dim = state[0].shape[0]
    if dim > _UNROLLED:
        return jax.lax.fori_loop(0, dim, body, state)
    for k in range(dim):
        state = body(k, state)
    return state


def _sweep(a: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant, by symmetric Gauss-Jordan sweeps."""
    index = jnp.arange(a.shape[0])

    def pivot(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, total = state
        here = index == k
        col = jnp.where(here, -1, a[k])
        rest = jnp.where(here[:, None] | here, 0, a)
        # A scalar program shares the symmetric products, and a loop saves the divisions.
        change = (
            (col / a[k, k])[:, None] * col if len(a) > _LARGE else (col[:, None] * col) / a[k, k]
        )
        return rest - change, total + jnp.log(a[k, k])

    swept, total = _loop(pivot, (a, jnp.zeros_like(a[0, 0])))
    return -swept, total


@jax.custom_jvp
def _inverse(a: Array) -> Array:
    return _sweep(a)[0]


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inv = _inverse(primals[0])
    return inv, -product(inv, product(tangents[0], inv))


@jax.custom_jvp
def _logdet(a: Array) -> Array:
    return _sweep(a)[1]


@_logdet.defjvp
def _logdet_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _logdet(primals[0]), jnp.sum(_inverse(primals[0]) * tangents[0])


@jax.custom_jvp
def _solve(a: Array, v: Array) -> Array:
    return times(_inverse(a), v)


@_solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, v), (da, dv) = primals, tangents
    w = _solve(a, v)
    return w, _solve(a, dv - times(da, w))


@jax.custom_jvp
def _quadratic(a: Array, v: Array) -> Array:
    return jnp.sum(v * _solve(a, v))


@_quadratic.defjvp
def _quadratic_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, v), (da, dv) = primals, tangents
    w = _solve(a, v)
    return _quadratic(a, v), 2 * jnp.sum(w * dv) - jnp.sum(w[:, None] * w * da)
