"""Whether values are traced, and helpers for code that runs both compiled and on the host."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.experimental
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like, whatever it passed."""
    # JAX before 0.10 has this only under `core`.
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    here = home.get_opaque_trace_state(None)
    with jax.core.eval_context():
        return here != home.get_opaque_trace_state(None)


def values_now(tree: Any) -> Any:
    """The values of `tree`, if it has them now and at most a first derivative is being taken.

    Under `jit` or `vmap`, or for a higher derivative, the result is None.
    """
    if not is_traced():
        return tree
    seen = []

    @jax.custom_jvp
    def probe(tree: Any) -> Any:
        seen.append(tree)
        return np.float32(0)

    @functools.partial(probe.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        seen.append(primals[0])
        return np.float32(0), np.float32(0)

    if jax.sharding.get_abstract_mesh().empty:
        probe(tree)
    return seen[0] if seen and is_concrete(seen[0]) else None


def setting(name: str) -> Any:
    """One of JAX's options, as it stands in this thread."""
    return getattr(jax.config, name)


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def precision(wide: bool) -> contextlib.AbstractContextManager[Any]:
    """Within the block, JAX has float64 if `wide`, and otherwise has not."""
    # JAX before 0.8 has this only under `experimental`.
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(wide)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Work in float64 within the block, whatever the user's setting."""
    # A search tries points where the model is not finite, and knows what to do there.
    with (
        precision(True),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def namespace(x: Any) -> Any:
    """NumPy for an array on the host, and else jax.numpy."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def detached(x: Any) -> Any:
    """`x` held fixed under `grad`."""
    return x if namespace(x) is np else jax.lax.stop_gradient(x)


def trailing(x: Any, like: Any) -> Any:
    """`x` with axes added at the end, so that it broadcasts against `like`."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def shared(tree: Any, ndim: int = 1) -> Any:
    """`tree` with leading axes of length one, which mark it as the same for all paths."""
    return jax.tree.map(lambda x: jnp.expand_dims(x, range(ndim)), tree)


def values_at(f: Callable[[Array], Any], x: Array) -> Array:
    """`f` at every state along the last axis of `x`."""
    flat = x.reshape(-1, x.shape[-1])
    values = jax.vmap(lambda x: jnp.asarray(f(x)).astype(x.dtype))(flat)
    return values.reshape(x.shape[:-1] + values.shape[1:])
