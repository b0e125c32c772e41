"""Matrix primitives, written out entry by entry."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from jax import lax

from jaxcis._numerics.lanes.arithmetic import Arithmetic
from jaxcis._numerics.lanes.elementwise import apply
from jaxcis._numerics.lanes.graph import ZERO, Unsupported, Value, table


def dot_general(on: Arithmetic, eqn: Any, *operands: np.ndarray) -> np.ndarray:
    def arrange(x: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        free = [i for i in range(x.ndim) if i not in (*summed, *batch)]
        sizes = [math.prod(x.shape[i] for i in axes) for axes in (batch, free, summed)]
        return x.transpose([*batch, *free, *summed]).reshape(sizes)

    if any(var.aval.dtype != on.dtype for var in eqn.invars):
        raise Unsupported("a product of mixed dtypes")
    if isinstance(eqn.params["precision"], lax.DotAlgorithm | lax.DotAlgorithmPreset):
        raise Unsupported("a product by a chosen algorithm")
    a, b = map(arrange, operands, *eqn.params["dimension_numbers"])
    out = table((*a.shape[:2], b.shape[1]), lambda i: on.dot(a[i[0], i[1]], b[i[0], i[2]]))
    return out.reshape(eqn.outvars[0].aval.shape)


def cholesky(on: Arithmetic, eqn: Any, a: np.ndarray) -> np.ndarray:
    if (a != a.swapaxes(-1, -2)).any():
        # The value reads one triangle, but JAX's derivative reads both.
        on.graph.has_custom_rules = True
    out, flag = table(a.shape, lambda _: ZERO), np.dtype(bool)
    positive = functools.partial(apply, on.graph, lax.gt_p, {}, [on.dtype] * 2, flag)
    both = functools.partial(apply, on.graph, lax.and_p, {}, [flag] * 2, flag)
    select = functools.partial(
        apply, on.graph, lax.select_n_p, {}, [flag, *[on.dtype] * 2], on.dtype
    )
    for batch in np.ndindex(*a.shape[:-2]):
        factor, lower = out[(*batch, ...)], list(zip(*np.tril_indices(a.shape[-1]), strict=True))
        pivots = []
        for i, j in lower:
            rest = on.sub(a[(*batch, i, j)], on.dot(factor[i, :j], factor[j, :j]))
            factor[i, j] = on.sqrt(rest) if i == j else on.div(rest, factor[j, j])
            if i == j:
                pivots.append(positive(rest, ZERO))
        # One bad pivot makes the whole factor NaN, and as a multiplier it reaches the gradient too.
        for i, j in lower:
            verdict = select(functools.reduce(both, pivots), Value(math.nan), Value(1.0))
            factor[i, j] = on.mul(factor[i, j], verdict)
    return out


def triangular_solve(on: Arithmetic, eqn: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    left, lower = eqn.params["left_side"], eqn.params["lower"]
    if eqn.params["transpose_a"] == left:
        a, lower = a.swapaxes(-1, -2), not lower
    if b.ndim != a.ndim:
        raise Unsupported("a triangular solve with a vector")
    # Each row of `rows` is one right-hand side; reversing makes an upper system a lower one.
    out = b.copy()
    rows = out.swapaxes(-1, -2) if left else out
    if not lower:
        a, rows = a[..., ::-1, ::-1], rows[..., ::-1]
    for *batch, k, i in np.ndindex(*rows.shape):
        row, line = rows[(*batch, k)], a[(*batch, i)]
        rest = on.sub(row[i], on.dot(line[:i], row[:i]))
        row[i] = rest if eqn.params["unit_diagonal"] else on.div(rest, line[i])
    return out
