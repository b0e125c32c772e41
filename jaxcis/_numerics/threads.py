"""Compile, or run compiled code, on several cores. XLA does both without Python's lock."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcis._numerics.hardware import cores
from jaxcis._numerics.tracing import has_float64, precision, setting


def start(call: Callable[[], Any], purpose: str) -> Future[Any]:
    """Begin `call` on one of the threads kept for that purpose, with the caller's settings."""
    wide, device, errors = has_float64(), setting("jax_default_device"), np.geterr()

    def run() -> Any:
        with precision(wide), jax.default_device(device), np.errstate(**errors):
            return call()

    return _pool(purpose).submit(run)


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
def _pool(purpose: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), f"jaxcis-{purpose}")
