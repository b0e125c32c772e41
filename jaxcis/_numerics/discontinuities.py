"""Read a user's function for discontinuities, which a derivative along the paths would miss."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

BRANCHING = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem"}
BRANCHING |= {"argmax", "argmin", "sort"}


def primitives_of(fn: Callable[..., Any], *args: Any) -> set[str]:
    """The names of all primitives that `fn` uses, inside calls and loops too.

    A cast that loses digits counts as "floor" or "reduce_precision".
    """
    return primitives_in(jax.make_jaxpr(fn)(*args))


def primitives_in(jaxpr: Any) -> set[str]:

    def name(eqn: Any) -> str:
        if eqn.primitive.name == "convert_element_type":
            old, new = eqn.invars[0].aval, eqn.outvars[0].aval
            if jnp.issubdtype(old.dtype, jnp.floating) and not old.weak_type:
                if not jnp.issubdtype(new.dtype, jnp.inexact):
                    return "floor"
                if new.dtype.itemsize < old.dtype.itemsize:
                    return "reduce_precision"
        return eqn.primitive.name

    def names(jaxpr: Any) -> set[str]:
        eqns = getattr(jaxpr, "jaxpr", jaxpr).eqns
        inner = [p for eqn in eqns for p in jax.tree.leaves(eqn.params) if hasattr(p, "eqns")]
        return set(map(name, eqns)).union(*map(names, inner))

    return names(jaxpr)


def jumps_in_argument(fn: Callable[[Any], Any], x: Any) -> bool:
    jaxpr = jax.make_jaxpr(fn)(x).jaxpr
    return _reaches_jump(jaxpr, jaxpr.invars)


def guard_closure(fn: Callable[[Any], Any], x: Any, message: str, always: bool = False) -> None:
    """Refuse a derivative in any value that `fn` closes over and jumps in, or `always`."""
    closed = jax.make_jaxpr(fn)(x)
    for var, const in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        if isinstance(const, jax.core.Tracer) and (always or _reaches_jump(closed.jaxpr, [var])):
            refuse_gradient(const, message)


def refuse_gradient(tree: Any, message: str) -> None:
    """Raise `message` if anything in `tree` is being differentiated, now or once traced."""

    @jax.custom_jvp
    def constant(x: Array) -> Array:
        return x

    @constant.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise ValueError(message)

    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating):
            constant(leaf)


@jax.custom_jvp
def zero(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return jnp.zeros_like(x)


@zero.defjvp
def _zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return zero(primals[0]), tangents[0]


def _reaches_jump(jaxpr: Any, sources: Iterable[Var]) -> bool:
    reached = set(sources)
    for eqn in jaxpr.eqns:
        fed = [isinstance(var, Var) and var in reached for var in eqn.invars]
        if not any(fed):
            continue
        if _jumps(eqn):
            return True
        for inner in (p for p in jax.tree.leaves(eqn.params) if hasattr(p, "eqns")):
            inner = getattr(inner, "jaxpr", inner)
            # A loop passes values among its arguments, so only a plain call is followed exactly.
            plain = eqn.primitive.name in ("jit", "pjit")
            if _reaches_jump(inner, (v for i, v in enumerate(inner.invars) if not plain or fed[i])):
                return True
        reached.update(eqn.outvars)
    return False


def _jumps(eqn: Any) -> bool:
    if eqn.primitive.name in BRANCHING:
        # Smooth functions such as softplus test for NaN by x != x.
        return not (eqn.primitive.name == "ne" and eqn.invars[0] is eqn.invars[1])
    return (
        eqn.primitive.name == "convert_element_type"
        and jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)
        and not jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact)
    )
