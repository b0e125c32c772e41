"""Compile, or run compiled code, on several cores. XLA does both without Python's lock."""

from __future__ import annotations

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcis._numerics.hardware import cores
from jaxcis._numerics.tracing import has_float64, precision, setting

_SETTINGS = (
    *("default_device", "default_matmul_precision", "threefry_partitionable"),
    *("numpy_dtype_promotion", "numpy_rank_promotion"),
)


def settings() -> tuple[Any, ...]:
    """Those of JAX's options that a caller may have set for this thread alone."""
    return has_float64(), *(setting(f"jax_{name}") for name in _SETTINGS)


def start(call: Callable[[], Any], purpose: str) -> Future[Any]:
    """Begin `call` on one of the threads kept for that purpose, with the caller's settings."""
    (wide, *others), errors = settings(), np.geterr()

    def run() -> Any:
        with contextlib.ExitStack() as stack, precision(wide), np.errstate(**errors):
            for name, value in zip(_SETTINGS, others, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            return call()

    return _pool(purpose, os.getpid()).submit(run)


def side_by_side(calls: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """The results of `calls`, in order. Few wait their turn, so an interruption ends them soon."""
    if setting("jax_disable_jit"):
        yield from (call() for call in calls)
        return
    waiting: collections.deque[Future[Any]] = collections.deque()
    for call in calls:
        waiting.append(start(call, "run"))
        if len(waiting) > 2 * cores():
            yield waiting.popleft().result()
    yield from (each.result() for each in waiting)


@functools.cache
def _pool(purpose: str, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, and so needs its own."""
    return ThreadPoolExecutor(cores(), f"jaxcis-{purpose}")
