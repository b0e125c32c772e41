"""Quantiles of weighted draws, with their Monte Carlo errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcis._common.arguments import as_numbers
from jaxcis._montecarlo.tally import standard_error

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def as_levels(probabilities: Any) -> np.ndarray:
    levels = np.atleast_1d(as_numbers(probabilities, "probabilities"))
    if levels.ndim > 1 or not (len(levels) and np.all((levels > 0) & (levels < 1))):
        raise ValueError("probabilities must be a list of numbers between 0 and 1, such as 0.05.")
    return levels


def weighted_quantiles(end: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weighted quantiles of (replicates, paths) draws, and their errors by Woodruff's method."""
    order, weight = np.argsort(end, axis=None), weight / weight.sum()
    # Negative weights make the distribution function dip; a quantile is its first crossing.
    ranked, reached = end.ravel()[order], np.maximum.accumulate(np.cumsum(weight.ravel()[order]))

    def inverse(p: np.ndarray) -> np.ndarray:
        at = np.minimum(np.searchsorted(reached, p), len(ranked) - 1)
        return np.where(np.isfinite(reached[-1]), ranked[at], np.nan)

    quantiles, count = inverse(levels), len(end)
    parts = np.array(
        [np.sum(weight * ((end <= q) - p), 1) for q, p in zip(quantiles, levels, strict=True)]
    )
    # No quantile is finer than the weight of a path.
    reach = 2 * standard_error(count * parts.var(1, ddof=1), count - 1, 1 / end.size)
    errors = (inverse(levels + reach) - inverse(levels - reach)) / 4
    resolved = np.minimum(levels, 1 - levels) > 2 * reach
    return np.stack([quantiles, np.where(resolved, errors, np.inf)])
