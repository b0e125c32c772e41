"""`jax.jit` with the settings of XLA that shorten a first call on a CPU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxcis._numerics.tracing import is_traced


def jit(static: int, brief: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a function whose first `static` arguments fix its code.

    A `brief` function hardly runs at all, and so is not worth optimising. Within a caller's own
    transformation, the caller's settings hold.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled(options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
            return jax.jit(fn, static_argnums=range(static), compiler_options=dict(options))

        @functools.wraps(fn)
        def call(*args: Any) -> Any:
            return compiled(() if is_traced() else _options(brief))(*args)

        return call

    return decorate


@functools.cache
def _options(brief: bool) -> tuple[tuple[str, Any], ...]:
    """The older code generator takes a third less time, and its code here is about as fast."""
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": int(not brief),
    }
    if jax.default_backend() != "cpu":
        return ()
    try:
        jax.jit(lambda x: x, compiler_options=wanted).lower(True).compile()
    except jax.errors.JaxRuntimeError:
        # XLA does not promise to keep its settings.
        return ()
    return tuple(wanted.items())
