"""Read a model's code for its size, and for a proof that it is affine, which makes a kernel exact.

Each array in the traced code gets one of four degrees in the state. Whatever is not listed here
gets the last, so a doubt costs only the sampling of a residual that turns out to be zero.
"""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcis._model.process import Params, Process


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    ROOT = 2
    """A constant times the square root of something affine."""
    OTHER = 3


# These only move entries about, as their further arguments direct.
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "slice", "rev"}
_MOVES |= {"dynamic_slice", "gather", "neg", "copy", "copy_p", "split", "unstack"}
_SUMS = {"add", "add_any", "sub", "concatenate", "stack", "reduce_sum", "cumsum", "pad"}
_CALLS = {"jit", "pjit", "closed_call", "core_call"}


def degrees(process: Process, params: Params, dim: int) -> tuple[Degree, Degree]:
    """Those of the drift and of σ, in the user's coordinates. Any use of the time is `OTHER`."""

    def both(t: Any, x: Any, params: Params) -> Any:
        return process.user_drift(t, x, params), process.user_noise(t, x, params)

    jaxpr = jax.make_jaxpr(both)(np.zeros(()), np.zeros(dim), params).jaxpr
    given = [Degree.OTHER, Degree.AFFINE] + [Degree.CONSTANT] * (len(jaxpr.invars) - 2)
    drift, noise = _read(jaxpr, given)
    return drift, noise


def _read(jaxpr: Any, given: Sequence[Degree]) -> list[Degree]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def of(var: Any) -> Degree:
        return Degree.CONSTANT if isinstance(var, Literal) else known.get(var, Degree.CONSTANT)

    for eqn in jaxpr.eqns:
        inputs = list(map(of, eqn.invars))
        if eqn.primitive.name in _CALLS and any(inputs):
            inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            found = _read(getattr(inner, "jaxpr", inner), inputs)
        else:
            found = [_result(eqn, inputs)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, found, strict=True))
    return list(map(of, jaxpr.outvars))


def _result(eqn: Any, inputs: list[Degree]) -> Degree:
    name, highest = eqn.primitive.name, max(inputs, default=Degree.CONSTANT)
    if highest in (Degree.CONSTANT, Degree.OTHER):
        return highest
    first_only, single = not any(inputs[1:]), sum(map(bool, inputs)) == 1
    if name == "convert_element_type":
        kept = eqn.params["new_dtype"] == eqn.invars[0].aval.dtype
        return highest if kept else Degree.OTHER
    if ((name in _MOVES or name == "div") and first_only) or (name == "mul" and single):
        return highest
    if highest == Degree.AFFINE:
        if name in _SUMS or (name == "dot_general" and single):
            return highest
        if name == "sqrt" or (name == "pow" and np.all(getattr(eqn.invars[1], "val", 0) == 0.5)):
            return Degree.ROOT
    return Degree.OTHER


def is_large(process: Process, params: Params, dim: int) -> bool:
    """Whether autodiff of the midpoint kernel would make too long a scalar program for it."""

    def both(t: Any, z: Any, params: Params) -> Any:
        return process.free_coefficients(t, z, params)

    jaxpr = jax.make_jaxpr(both)(np.zeros(()), np.zeros(dim), params).jaxpr
    given = [Degree.CONSTANT, Degree.AFFINE] + [Degree.CONSTANT] * (len(jaxpr.invars) - 2)
    varying_matrix = jaxpr.outvars[1].aval.ndim == 2 and _read(jaxpr, given)[1] != Degree.CONSTANT  # type: ignore[union-attr]
    inputs = sum(np.prod(x.shape, dtype=int) for x in jax.tree.leaves(params))
    return bool(dim >= (4 if varying_matrix else 7) or dim * _work(jaxpr) > 900 or inputs > 250)


def _work(jaxpr: Any) -> int:
    """About how many arithmetic operations it takes."""
    total = 0
    for eqn in jaxpr.eqns:
        inner = [p for p in jax.tree.leaves(eqn.params) if hasattr(p, "eqns")]
        size = max((getattr(var.aval, "size", 1) for var in (*eqn.invars, *eqn.outvars)), default=1)
        if inner:
            total += sum(_work(getattr(each, "jaxpr", each)) for each in inner)
        elif eqn.primitive.name not in _MOVES | {"concatenate", "stack", "convert_element_type"}:
            total += size * (2 if eqn.primitive.name == "dot_general" else 1)
    return total
