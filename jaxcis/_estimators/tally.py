"""From the weights of independent replicates to a mean, its error and a verdict.

These functions take NumPy or JAX arrays, so tuned runs on the host share them with compiled ones.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.result import Diagnostics

_MAX_PARETO_K = 0.7
_MAX_NEGATIVE_SHARE = 0.2
# Effective paths that one density needs, per unit of its weights' relative variance up to 1.
SINGLE_PATHS = 1000
# Fewer replicates than this say nothing about a tail.
_TAIL_REPLICATES = 32


class Tally(NamedTuple):
    """Sums over the paths of a replicate; `peak` alone is a maximum."""

    total: Any
    absolute: Any
    square: Any
    peak: Any
    nonfinite: Any
    overruns: Any
    points: Any


class Summary(NamedTuple):
    mean: Any
    variance: Any
    """Of the mean."""
    spread: Any
    """The variance of a single weight, over the squared mean."""
    points: Any
    diagnostics: Diagnostics


def tally(weight: Array, points: Array, finished: Array) -> Tally:
    """Reduce over the last axis. Nothing is dropped: a NaN weight gives a NaN total."""
    size = jnp.abs(jax.lax.stop_gradient(weight))
    return Tally(
        total=jnp.sum(weight, -1),
        absolute=jnp.sum(size, -1),
        square=jnp.sum(size * size, -1),
        peak=jnp.max(size, -1),
        nonfinite=jnp.sum(~jnp.isfinite(size), -1, dtype=jnp.int32),
        overruns=jnp.sum(~finished, -1, dtype=jnp.int32),
        points=jnp.sum(points, -1, dtype=jnp.int32),
    )


def summarise(replicates: Tally, size: int) -> Summary:
    """Reduce over the last axis, whose entries are replicates of `size` paths each."""
    xp = namespace(replicates.total)
    count = replicates.total.shape[-1]
    means = replicates.total / size
    mean, absolute = means.mean(-1), replicates.absolute.mean(-1) / size
    efficiency = frozen(mean) ** 2 / (replicates.square.mean(-1) / size)
    diagnostics = Diagnostics(
        pareto_k=_pareto_k(replicates.peak),
        ess=efficiency * count * size,
        negative_share=xp.maximum(1 - frozen(mean) / absolute, 0) / 2,
        overruns=replicates.overruns.sum(-1),
        nonfinite=replicates.nonfinite.sum(-1),
        flags=xp.zeros(mean.shape, np.int32),
    )
    spread = 1 / efficiency - 1
    diagnostics = diagnostics._replace(flags=_verdict(diagnostics, spread))
    variance = frozen(means).var(-1, ddof=1) / count
    return Summary(mean, variance, spread, count_points(replicates.points), diagnostics)


def _verdict(diagnostics: Diagnostics, spread: Any) -> Any:
    # The more the weights vary, the more of them it takes to have seen their tail.
    needed = 50 * namespace(spread).minimum(spread, 4)
    return (
        flag_if(diagnostics.nonfinite > 0, Flag.NONFINITE)
        | flag_if(diagnostics.overruns > 0, Flag.OVERRUN)
        | flag_if(diagnostics.pareto_k > _MAX_PARETO_K, Flag.HEAVY_TAIL)
        | flag_if(diagnostics.negative_share > _MAX_NEGATIVE_SHARE, Flag.CANCELLATION)
        | flag_if(~(diagnostics.ess >= needed), Flag.FEW_PATHS)
    )


def _pareto_k(peaks: Any) -> Any:
    """Hill's estimate from the replicates' largest weights, whose tail is that of all weights."""
    xp, count = namespace(peaks), peaks.shape[-1]
    if count < _TAIL_REPLICATES:
        # The estimate is never negative, so this marks it as unknown; see `as_documented`.
        return xp.full(peaks.shape[:-1], -1, peaks.dtype)
    tail = min(count // 3, int(3 * math.sqrt(count)))
    top = xp.log(xp.sort(peaks, axis=-1)[..., -tail - 1 :])
    return (top[..., 1:] - top[..., :1]).mean(-1)


def standard_error(variance: Any, degrees: Any, rounding: Any = 0.0) -> Any:
    """The root of `variance`, widened by Student's t over the normal quantile at 95%."""
    xp = namespace(variance)
    widening = 1 + 1.21 / degrees + 1.44 / degrees**2 + 1.3 / degrees**3 + 1.5 / degrees**4
    return xp.hypot(xp.sqrt(variance) * widening, rounding)


def last_digits(magnitude: Any) -> Any:
    """The rounding error of a short calculation with numbers of this size."""
    return 8 * np.finfo(magnitude.dtype).eps * abs(frozen(magnitude))


def count_points(points: Any) -> Any:
    """Sum over the last axis. Without 64-bit integers a float, since a GPU job can pass 2³¹."""
    wide = isinstance(points, np.ndarray) or jax.dtypes.canonicalize_dtype(float) == np.float64
    return points.sum(-1, dtype=np.int64 if wide else np.float32)


def namespace(x: Any) -> Any:
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def frozen(x: Any) -> Any:
    return x if namespace(x) is np else jax.lax.stop_gradient(x)
