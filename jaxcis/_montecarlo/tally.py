"""From the weights of independent replicates to a mean, its error and a verdict.

These functions take NumPy or JAX arrays, so tuned runs on the host share them with compiled ones.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcis._montecarlo.estimate import Diagnostics
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._numerics.tracing import detached, has_float64, namespace
from jaxcis._sampling.weights import Weights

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

    def merged(self, first: np.ndarray) -> Tally:
        """On the host, join the runs of units along the first axis that start at `first`."""
        sums = Tally(*(np.add.reduceat(each, first) for each in self))
        return sums._replace(peak=np.maximum.reduceat(self.peak, first))


class Summary(NamedTuple):
    mean: Any
    variance: Any
    """Of the mean."""
    cv2: Any
    """The variance of a single weight, over the squared mean."""
    points: Any
    diagnostics: Diagnostics


def tally(weights: Weights, log_unit: Any = 0.0, axis: int = -1) -> Tally:
    """Reduce the weights, as multiples of exp(log_unit), over one axis.

    Nothing is dropped: a NaN weight gives a NaN total.
    """
    weight = weights.value(log_unit)
    xp, size = namespace(weight), abs(detached(weight))
    return Tally(
        total=xp.sum(weight, axis),
        absolute=xp.sum(size, axis),
        square=xp.sum(size * size, axis),
        peak=xp.max(size, axis),
        nonfinite=xp.sum(~xp.isfinite(size), axis, dtype=np.int32),
        overruns=xp.sum(~weights.finished, axis, dtype=np.int32),
        points=xp.sum(weights.points, axis, dtype=np.int32),
    )


def summarise(replicates: Tally, size: int) -> Summary:
    """Reduce over the last axis, whose entries are replicates of `size` paths each."""
    xp = namespace(replicates.total)
    count = replicates.total.shape[-1]
    means = replicates.total / size
    mean, absolute = means.mean(-1), replicates.absolute.mean(-1) / size
    efficiency = detached(mean) ** 2 / (replicates.square.mean(-1) / size)
    diagnostics = Diagnostics(
        pareto_k=_pareto_k(replicates.peak),
        ess=efficiency * count * size,
        negative_share=xp.maximum(1 - detached(mean) / absolute, 0) / 2,
        overruns=replicates.overruns.sum(-1),
        nonfinite=replicates.nonfinite.sum(-1),
        flags=xp.zeros(mean.shape, np.int32),
    )
    cv2 = 1 / efficiency - 1
    diagnostics = diagnostics._replace(flags=_verdict(diagnostics, cv2))
    variance = detached(means).var(-1, ddof=1) / count
    return Summary(mean, variance, cv2, count_points(replicates.points), diagnostics)


def _verdict(diagnostics: Diagnostics, cv2: Any) -> Any:
    # The more the weights vary, the more of them it takes to have seen their tail.
    needed = 50 * namespace(cv2).minimum(cv2, 4)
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
    return xp.hypot(xp.sqrt(variance) * xp.asarray(widening, variance.dtype), rounding)


def last_digits(magnitude: Any) -> Any:
    """The rounding error of a short calculation with numbers of this size."""
    return 8 * np.finfo(magnitude.dtype).eps * abs(detached(magnitude))


def count_points(points: Any) -> Any:
    """Sum over the last axis. Without 64-bit integers a float, since a GPU job can pass 2³¹."""
    wide = isinstance(points, np.ndarray) or has_float64()
    return points.sum(-1, dtype=np.int64 if wide else np.float32)
