"""Work inside a caller's mesh: under `shard_map` or `set_mesh`, or on sharded inputs.

Within `shard_map`, an array's type names the mesh axes over which it varies. A loop must give its
state back with the type it came in, and both branches of a conditional must agree. The versions
here see to that, and are JAX's own wherever nothing can vary.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

Axes = frozenset[Any]
_P = ParamSpec("_P")
_R = TypeVar("_R")


def outside() -> contextlib.AbstractContextManager[Any]:
    """A context with no mesh, for work that concerns no device."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def mesh_of(tree: Any) -> AbstractMesh:
    """The caller's mesh, or else the one that holds `tree`; it is empty if there is neither."""
    mesh = jax.sharding.get_abstract_mesh()
    held = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((each for each in (mesh, *held) if not each.empty), mesh)


def on_any_mesh(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Let `fn` take traced arguments that are sharded over explicit mesh axes.

    There every slice and gather would have to state the sharding of its result. So `fn` runs with
    the axes left to the compiler, and its results are whole on every device.
    """

    @functools.wraps(fn)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [x for x in leaves if isinstance(x, Array)]
        mesh = mesh_of(arrays)
        if not (mesh.explicit_axes and any(isinstance(x, jax.core.Tracer) for x in arrays)):
            return fn(*args, **kwargs)
        free = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        leaves = [_moved(x, free) for x in leaves]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        with jax.sharding.use_abstract_mesh(free):
            out = fn(*args, **kwargs)
        return jax.tree.map(lambda x: _moved(x, mesh), out)

    return wrapped


def _moved(x: Any, mesh: AbstractMesh) -> Any:
    if not isinstance(x, Array) or jax.typeof(x).sharding.mesh.empty:
        return x
    with jax.sharding.use_abstract_mesh(mesh):
        return _reshard(x, NamedSharding(mesh, PartitionSpec()))


def replicated(x: Array) -> Array:
    """`x` whole on every device, if its type says that it is split over explicit mesh axes."""
    return sharded_by(x, PartitionSpec(*[None] * x.ndim))


def sharded_by(x: Array, spec: PartitionSpec) -> Array:
    own = jax.typeof(x).sharding
    return x if own.mesh.empty or own.spec == spec else _reshard(x, NamedSharding(own.mesh, spec))


@functools.partial(jax.jit, static_argnums=1)
def _reshard(x: Array, sharding: NamedSharding) -> Array:
    # Only under `jit` may the mesh be abstract, and the type of `x` gives no other.
    return jax.sharding.reshard(x, sharding)


def varying_axes(tree: Any) -> Axes:
    """The axes over which any leaf varies."""
    return frozenset().union(*(_axes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def vary(tree: Any, axes: Axes) -> Any:
    """`tree` with every leaf marked as varying over `axes`. The gradient sums over them."""

    def mark(x: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(x), key=str))
        if not missing:
            return x
        # JAX before 0.8 has only `pvary`.
        old: Any = lax
        return (
            lax.pcast(x, missing, to="varying") if hasattr(lax, "pcast") else old.pvary(x, missing)
        )

    return jax.tree.map(mark, tree) if axes else tree


def scan(step: Callable[[Any, Any], Any], state: Any, rows: Any = None, **options: Any) -> Any:
    """`lax.scan`, for a state that may come to vary."""
    if not _is_tracked():
        return lax.scan(step, state, rows, **options)
    row = jax.tree.map(lambda x: vary(jnp.zeros(x.shape[1:], x.dtype), varying_axes(x)), rows)
    axes = varying_axes(state) | _trace(lambda: step(state, row)[0])[0]

    def marked(state: Any, row: Any) -> Any:
        state, out = step(state, row)
        return vary(state, axes), out

    return lax.scan(marked, vary(state, axes), rows, **options)


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`, for a state that may come to vary."""
    if not _is_tracked():
        return lax.while_loop(going, step, state)
    axes = varying_axes(state) | _trace(lambda: (going(state), step(state)))[0]
    return lax.while_loop(going, lambda state: vary(step(state), axes), vary(state, axes))


def cond(choice: Array, yes: Callable[..., Any], no: Callable[..., Any], *operands: Any) -> Any:
    """`lax.cond`, for branches and a choice that may vary. Both branches must be safe to run."""
    if not _is_tracked():
        return lax.cond(choice, yes, no, *operands)
    deciding = varying_axes(choice)
    operands = vary(operands, deciding)
    (first, read), (second, more) = _trace(lambda: yes(*operands)), _trace(lambda: no(*operands))
    axes = deciding | first | second
    # The gradient of a shared value is summed over devices, and would wait for those that took the
    # other branch.
    if any(
        jnp.issubdtype(x.dtype, jnp.inexact) and deciding - varying_axes(x) for x in read + more
    ):
        return jax.tree.map(lambda a, b: jnp.where(choice, a, b), yes(*operands), no(*operands))
    return lax.cond(
        choice, lambda *x: vary(yes(*x), axes), lambda *x: vary(no(*x), axes), *operands
    )


def _is_tracked() -> bool:
    """Whether this is inside a `shard_map` with `check_vma` on."""
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return bool(axes and _trace(lambda: vary(jnp.zeros(()), axes))[0])


def _trace(fn: Callable[[], Any]) -> tuple[Axes, list[Any]]:
    """The axes over which the result of `fn` varies, and the traced values that it reads."""
    closed = jax.make_jaxpr(fn)()
    axes = frozenset().union(*map(_axes_of, closed.out_avals))
    return axes, [x for x in closed.consts if isinstance(x, jax.core.Tracer)]


def _axes_of(kind: Any) -> Axes:
    # JAX before 0.10 has them under the second name.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
