"""Quantiles of the fitted model's future, from weighted paths with no discretisation error."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcis._analysis import predictive
from jaxcis._analysis.quantiles import as_levels, weighted_quantiles
from jaxcis._analysis.smoother import Smoother
from jaxcis._analysis.states import PATHS
from jaxcis._checks.inspection import inspect
from jaxcis._common.arguments import as_numbers
from jaxcis._common.report import Report, Shown, figure
from jaxcis._data.records import Records
from jaxcis._fitting.state import FitState
from jaxcis._latent.filtering import Cloud
from jaxcis._montecarlo.advice import Remedies, explain, raise_paths
from jaxcis._montecarlo.estimate import warn
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.policy import Effort, Evidence
from jaxcis._montecarlo.tuning import tune
from jaxcis._sampling.transitions import Transition

_FIRST_LEGS, _MAX_LEGS = 16, 256
# Draws of a hidden state, with fewer of which the outer quantiles would not be resolved.
_FEWEST_STARTS = 512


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
        past_values: The observed values at those times, of shape (n,), or (n, d) if d > 1. If
            the state is hidden, they are its smoothed means.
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
    levels, (chosen, hidden) = as_levels(probabilities), _series(state, series)
    times, values, starts, params, doubts = (_hidden_past if hidden else _past)(
        state, chosen, num_paths, key
    )
    start = np.tile(starts.mean(0), (len(horizons), 1))
    transitions = Transition.starting_at(np.full(len(horizons), times[-1]), horizons, start)
    method = predictive.method_for(state, params, transitions)

    def from_each(horizon: float) -> Transition:
        return Transition.starting_at(
            0 * starts[:, 0] + times[-1], 0 * starts[:, 0] + horizon, starts
        )

    found = [
        _horizon(method, params, from_each(each), levels, num_paths, jax.random.fold_in(key, i))
        for i, each in enumerate(horizons)
    ]
    quantiles, errors, flags = map(np.array, zip(*found, strict=True))
    checks = jax.device_get(inspect(method.process, False, params, transitions))
    flags |= checks.verdict() | doubts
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


def _series(state: FitState, series: Any) -> tuple[int, bool]:
    """The number of the series to continue, and whether its state is hidden."""
    data, names = state.data, state.data.rows.names
    used = [names[i] for i in np.unique(data.series)] if names else []
    if series is not None and not names:
        raise ValueError("series names one series of a panel, but this fit has only one.")
    if (series is not None or len(used) > 1) and str(series) not in used:
        listed = ", ".join(map(repr, used[:10])) + ", ..." * (len(used) > 10)
        raise ValueError(
            f"Name the series of the panel to forecast, with series=: one of {listed}."
        )
    return data.series[0] if series is None else names.index(str(series)), isinstance(data, Records)


def _past(state: FitState, series: int, *_: Any) -> tuple[Any, ...]:
    """The times and the states so far, the states to start from, the parameters, and any flags."""
    data = state.transitions("A forecast")
    own = data.series == series
    values = np.concatenate([data.x[own][:1], data.y[own]])
    return (
        np.append(data.t0[own][0], (data.t0 + data.dt)[own]),
        values,
        values[-1:],
        state.params,
        0,
    )


def _hidden_past(state: FitState, series: int, num_paths: int, key: Array) -> tuple[Any, ...]:
    """As `_past`, with smoothed states, a start for each replicate and the last covariates."""
    data, fitted = state.data, state.likelihood.setting
    assert isinstance(data, Records)
    own = np.flatnonzero(data.series == series)
    changes = np.any(np.diff(data.covariates[own], axis=0, prepend=data.covariates[own[:1]]), 1)
    # Rows at the end that hold nothing are not where the forecast starts.
    if not len(held := np.flatnonzero(data.observed[own] | data.doses[own].any(1) | changes)):
        raise ValueError("That series holds no observation to forecast from.")
    records = data.take(own[: held[-1] + 1])
    smoother = Smoother.like(fitted, records, state.params, PATHS, jax.random.fold_in(key, 1 << 30))
    clouds, model = list(smoother.smoothed()), smoother.setting.model
    means = np.array(
        [np.average(each.x.reshape(-1, model.dim), 0, each.weight.ravel()) for each in clouds]
    )
    last, rng = clouds[-1], np.random.default_rng(jax.random.key_data(key).tolist())
    pooled = Cloud(
        last.x.reshape(1, -1, model.dim), last.weight.reshape(1, -1) / last.weight.sum(), 0
    )
    starts = pooled.resampled(max(-(-num_paths // predictive.SIZE), _FEWEST_STARTS), rng)[0]
    starts += records.doses[-1] @ np.equal.outer(model.inputs.targets, np.arange(model.dim))
    node = smoother.setting.nodes.take(-1)
    params = model.on_link(
        state.params, node._replace(earlier=node.covariates, slopes=0 * node.slopes)
    )
    return (
        records.times,
        means,
        starts,
        params,
        last.flags | np.bitwise_or.reduce(smoother.faults) & Flag.MODES,
    )


def _horizon(
    method: Any, params: Any, transition: Transition, levels: np.ndarray, num_paths: int, key: Array
) -> Any:
    """Quantiles, their errors and the flags, on the fewest legs that give sound weights."""
    blocks = -(-num_paths // predictive.BLOCK)

    @functools.cache
    def on_legs(legs: int) -> tuple[Evidence, predictive.Paths]:
        own = jax.random.fold_in(key, legs)
        if len(transition.t) == 1:
            paths = predictive.draw(method, params, transition, legs, blocks, own)
        else:
            paths = predictive.draw_from_each(method, params, transition, legs, own)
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
    columns = [weighted_quantiles(end, weight, levels) for end in np.moveaxis(paths.end[0], 2, 0)]
    quantiles, errors = np.stack(columns, -1)
    return quantiles, errors, flags[0] | flag_if(not np.isfinite(errors).all(), Flag.FEW_PATHS)
