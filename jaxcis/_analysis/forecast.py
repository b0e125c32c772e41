"""Quantiles of the fitted model's future, from weighted paths with no discretisation error."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcis._analysis import predictive
from jaxcis._checks.inspection import inspect
from jaxcis._common.arguments import as_numbers
from jaxcis._common.report import Report, Shown, figure
from jaxcis._fitting.state import FitState
from jaxcis._montecarlo.advice import Remedies, explain, raise_paths
from jaxcis._montecarlo.estimate import warn
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.policy import Effort, Evidence
from jaxcis._montecarlo.tally import standard_error
from jaxcis._montecarlo.tuning import tune
from jaxcis._sampling.transitions import Transition

_FIRST_LEGS, _MAX_LEGS = 16, 256


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """Quantiles of the state after the last observation, as `Fit.forecast` returns them.

    They take the estimates as the true parameters.

    Attributes:
        horizons: The times since the last observation, of shape (h,).
        probabilities: The levels of the quantiles, of shape (q,).
        quantiles: The quantiles, of shape (h, q). If the state has d > 1 coordinates, the shape is
            (h, q, d), and they are those of each coordinate on its own.
        mc_error: Their Monte Carlo standard errors, of the same shape. An error is infinite where
            too few paths lie beyond the quantile.
        ok: For each horizon, false if the diagnostics say not to trust its quantiles.
        warnings: The reasons why some horizons are not `ok`.
        past_times: The times of the observed series, the last of which is the forecast's origin.
        past_values: The observed values at those times, of shape (n,), or (n, d) if d > 1.
    """

    horizons: np.ndarray
    probabilities: np.ndarray
    quantiles: np.ndarray
    mc_error: np.ndarray
    ok: np.ndarray
    warnings: tuple[str, ...]
    past_times: np.ndarray
    past_values: np.ndarray

    def _report(self) -> Report:
        values, errors = np.atleast_3d(self.quantiles), np.atleast_3d(self.mc_error)
        dim = values.shape[2]
        rows = [
            [
                f"{horizon:.4g}" + f", X{k + 1}" * (dim > 1) + " (not ok)" * (not self.ok[i]),
                *map(figure, values[i, :, k]),
                f"{errors[i, :, k].max():.1e}",
            ]
            for k in range(dim)
            for i, horizon in enumerate(self.horizons)
        ]
        header = ["horizon", *(f"{100 * p:g}%" for p in self.probabilities), "largest MC error"]
        return Report([], header, rows, [], self.warnings)


def forecast(
    state: FitState, horizons: Any, probabilities: Any, series: Any, num_paths: int, key: Array
) -> Forecast:
    horizons = np.atleast_1d(as_numbers(horizons, "horizons"))
    if horizons.ndim > 1 or not (len(horizons) and np.all((horizons > 0) & (horizons < np.inf))):
        raise ValueError("horizons must be a list of positive times since the last observation.")
    levels = np.atleast_1d(as_numbers(probabilities, "probabilities"))
    if levels.ndim > 1 or not (len(levels) and np.all((levels > 0) & (levels < 1))):
        raise ValueError("probabilities must be a list of numbers between 0 and 1, such as 0.05.")
    times, values = _past(state, series)
    start = np.tile(values[-1], (len(horizons), 1))
    transitions = Transition.starting_at(np.full(len(horizons), times[-1]), horizons, start)
    method = predictive.method_for(state, transitions)
    found = [
        _horizon(
            method,
            state.params,
            transitions.take([i]),
            levels,
            num_paths,
            jax.random.fold_in(key, i),
        )
        for i in range(len(horizons))
    ]
    quantiles, errors, flags = map(np.array, zip(*found, strict=True))
    checks = jax.device_get(inspect(method.process, False, state.params, transitions))
    flags |= checks.verdict()
    notes = []
    if flags.any():
        which = ", ".join(f"{horizon:.4g}" for horizon in horizons[flags != 0])
        remedies = Remedies("Forecast over a shorter horizon.", raise_paths(num_paths))
        causes = explain(flags, remedies.given(state.likelihood.process))
        notes.append(f"The forecast is in doubt at horizon {which}. {' '.join(causes)}")
        warn(notes[0])
    if values.shape[1] == 1:
        quantiles, errors, values = quantiles[..., 0], errors[..., 0], values[:, 0]
    return Forecast(horizons, levels, quantiles, errors, flags == 0, tuple(notes), times, values)


def _past(state: FitState, series: Any) -> tuple[np.ndarray, np.ndarray]:
    data, names = state.data, state.data.rows.names
    used = [names[i] for i in np.unique(data.series)] if names else []
    if series is not None and not names:
        raise ValueError("series names one series of a panel, but this fit has only one.")
    if (series is not None or len(used) > 1) and str(series) not in used:
        listed = ", ".join(map(repr, used[:10])) + ", ..." * (len(used) > 10)
        raise ValueError(
            f"Name the series of the panel to forecast, with series=: one of {listed}."
        )
    own = data.series == (data.series[0] if series is None else names.index(str(series)))
    times = np.append(data.t0[own][0], (data.t0 + data.dt)[own])
    return times, np.concatenate([data.x[own][:1], data.y[own]])


def _horizon(
    method: Any, params: Any, transition: Transition, levels: np.ndarray, num_paths: int, key: Array
) -> Any:
    """Quantiles, their errors and the flags, on the fewest legs that give sound weights."""
    blocks = -(-num_paths // predictive.BLOCK)

    @functools.cache
    def on_legs(legs: int) -> tuple[Evidence, predictive.Paths]:
        own = jax.random.fold_in(key, legs)
        paths = predictive.draw(method, params, transition, legs, blocks, own)
        found = predictive.summary(paths.weights)
        lost = ~(np.abs(found.mean - 1) <= 5 * np.sqrt(found.variance) + 1e-3)
        evidence = Evidence.of(0.0, found)
        flags = evidence.flags | flag_if(lost, Flag.LOST_MASS)
        # The user has fixed the paths, so more legs are the only cure for any fault.
        cv2 = np.where(flags, np.inf, 0)
        return evidence._replace(flags=flags, cv2=cv2, pareto_k=np.zeros(1)), paths

    def run(_: np.ndarray, effort: Effort, __: int) -> tuple[Evidence, Any]:
        evidence, paths = on_legs(int(effort.legs[0]))
        return evidence, (paths, evidence.flags)

    limits = predictive.limits(np.inf, num_paths, num_paths, _MAX_LEGS)
    first = Effort.even(1, 1 if method.is_exact else _FIRST_LEGS, 1.0, num_paths)
    paths, flags = tune(run, first, limits).result
    weight = paths.weights.value()[0]
    columns = [_quantiles(end, weight, levels) for end in np.moveaxis(paths.end[0], 2, 0)]
    quantiles, errors = np.stack(columns, -1)
    return quantiles, errors, flags[0] | flag_if(not np.isfinite(errors).all(), Flag.FEW_PATHS)


def _quantiles(end: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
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
