"""How well the fitted model accounts for each observation."""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._estimators.advice import Remedies, explain
from jaxcis._estimators.flags import Flag, flag_if
from jaxcis._estimators.inspection import Findings
from jaxcis._estimators.result import AccuracyWarning
from jaxcis._estimators.transitions import Span
from jaxcis._inference import onward
from jaxcis._inference.basis import Basis
from jaxcis._inference.display import Report, Shown, figure
from jaxcis._model import linalg
from jaxcis._model.process import Params, Process
from jaxcis._model.text import counted

# Legs and blocks of paths, tried in turn on the residuals that are still in doubt.
_LADDER = ((1, 1), (1, 8), (4, 8), (16, 8), (16, 32), (64, 32))
_MAX_ERROR = 0.02
_BATCH = 1 << 20
_MAX_WORK = 100_000_000
_REMEDIES = Remedies(
    "The model is hard to sample over these intervals; check whether it suits the data."
)


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(Shown):
    """Probability-integral residuals: where each value fell in its forecast from the one before.

    Arrays have a row for each transition and, if d > 1, a column for each coordinate. Under the
    model each column is an independent sample; the columns may be correlated with each other.

    Attributes:
        normal: The residuals as standard normal scores, which stay accurate far into the tails.
        mc_error: Their Monte Carlo standard errors.
        ok: False where the diagnostics say not to trust one.
        times: When each transition ends.
        labels: The same as a date, with the series in a panel.
        series: The number of each transition's series.
        warnings: Why some are not `ok`.
    """

    normal: np.ndarray
    mc_error: np.ndarray
    ok: np.ndarray
    times: np.ndarray
    labels: tuple[str, ...]
    series: np.ndarray
    warnings: tuple[str, ...]

    @property
    def uniform(self) -> np.ndarray:
        """P(X <= the observed value), uniform on (0, 1) under the model."""
        from scipy import special

        return special.ndtr(self.normal)

    def _report(self) -> Report:
        count = len(self.normal)
        z = self.normal.reshape(count, -1)
        with np.errstate(all="ignore"):
            unit = (z - z.mean(0)) / z.std(0)
            found = [
                ("mean", z.mean(0), 0, 1),
                ("standard deviation", z.std(0), 1, 1 / 2),
                ("skewness", np.mean(unit**3, 0), 0, 6),
                ("excess kurtosis", np.mean(unit**4, 0) - 3, 0, 24),
                ("autocorrelation", self.autocorrelation(1)[0], 0, 1),
                ("autocorrelation of squares", self.autocorrelation(1, squares=True)[0], 0, 1),
            ]
        rows = [
            [
                name,
                *(f"{x:.3f}" for x in np.ravel(row)),
                f"{mean} ± {np.sqrt(variance / count):.3f}",
            ]
            for name, row, mean, variance in found
        ]
        columns = [f"X{k + 1}" for k in range(z.shape[1])] if z.shape[1] > 1 else ["observed"]
        note = (
            f"{counted(count, 'transition')}; Monte Carlo error at most {self.mc_error.max():.2g}."
        )
        header = ["normal scores", *columns, "under the model"]
        return Report([], header, rows, [note], self.warnings)

    def autocorrelation(self, lags: int, *, squares: bool = False) -> np.ndarray:
        """Of the normal scores or their squares, within each series, at lags 1 to `lags`."""
        z = self.normal**2 if squares else self.normal
        z = z - z.mean(0)
        pairs = ((z[k:] * z[:-k])[self.series[k:] == self.series[:-k]] for k in range(1, lags + 1))
        return np.array([each.sum(0) for each in pairs]) / np.sum(z * z, 0)


class Surprise(NamedTuple):
    """One transition, by its place among all, with `size` in standard deviations."""

    transition: int
    label: str
    start: Any
    end: Any
    log_density: float
    size: float


@dataclass(frozen=True, eq=False, repr=False)
class Surprises(Shown):
    """The least likely moves, most surprising first, as named tuples in `rows`."""

    rows: tuple[Surprise, ...]

    def _report(self) -> Report:
        def state(x: Any) -> str:
            return ", ".join(f"{each:.6g}" for each in np.ravel(x))

        rows = [
            [
                row.label,
                state(row.start),
                state(row.end),
                f"{row.log_density:.2f}",
                figure(row.size, 3),
            ]
            for row in self.rows
        ]
        return Report([], ["when", "from", "to", "log-density", "size in sd"], rows)


def surprises(basis: Basis, count: int) -> Surprises:
    """Rank by the exact log-density, below the peak that the noise and the drift there allow."""
    data = basis.data
    cov, slope = coefficients(basis, slice(None))[1:]
    # Over a long step a linear drift narrows the density by this factor in each of its modes.
    rate = 2 * np.linalg.eigvals(np.nan_to_num(slope)).real * data.dt[:, None]
    rate = np.clip(np.where(rate == 0, 1e-12, rate), None, 700)
    volume = np.linalg.slogdet(2 * np.pi * data.dt[:, None, None] * cov)[1]
    fall = -2 * basis.logs - volume - np.log(np.expm1(rate) / rate).sum(1)
    x, y = (each[:, 0].tolist() if each.shape[1] == 1 else each for each in (data.x, data.y))
    size = np.sqrt(np.maximum(fall, 0))
    # A density that could not be estimated is the greatest surprise.
    order = map(int, np.argsort(-np.nan_to_num(fall, nan=np.inf), kind="stable")[:count])
    rows = (
        Surprise(i, basis.label(i), x[i], y[i], float(basis.logs[i]), float(size[i])) for i in order
    )
    return Surprises(tuple(rows))


def coefficients(basis: Basis, rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drift and σσᵀ at the ends of these transitions, and the drift's slope at their starts."""
    spans = Span(*(each[rows] for each in basis.problem.spans))
    return jax.device_get(_coefficients(basis.problem.sde._process, basis.params, spans))


@functools.partial(jax.jit, static_argnums=0)
def _coefficients(process: Process, params: Params, spans: Span) -> Any:
    def one(span: Span) -> Any:
        end = (span.t + span.duration, span.y, params)
        slope = jax.jacfwd(process.user_drift, 1)(span.t, span.x, params)
        return process.user_drift(*end), linalg.dense(process.user_cov(*end)), slope

    return jax.vmap(one)(spans)


def residuals(basis: Basis, key: Array) -> Residuals:
    data, findings = basis.data, basis.problem.findings(basis.x)
    columns = [
        _column(basis, k, jax.random.fold_in(key, k), findings) for k in range(data.x.shape[1])
    ]
    normal, error, flags = (np.stack(each, 1) for each in zip(*columns, strict=True))
    notes = []
    if len(bad := np.flatnonzero(flags.any(1))):
        notes.append(
            f"Residuals are in doubt at {counted(len(bad), 'transition')}, first "
            f"{basis.label(bad[0])}. "
            + " ".join(explain(flags, _REMEDIES.given(basis.problem.sde._process)))
        )
        warnings.warn(notes[0], AccuracyWarning, stacklevel=3)
    normal, error, ok = (x[:, 0] if x.shape[1] == 1 else x for x in (normal, error, flags == 0))
    labels = tuple(map(basis.label, range(len(data.dt))))
    return Residuals(normal, error, ok, data.t0 + data.dt, labels, data.series, tuple(notes))


def _column(basis: Basis, axis: int, key: Array, findings: Findings) -> tuple[np.ndarray, ...]:
    """One coordinate's normal scores, their errors and their flags."""
    spans, process, count = basis.problem.spans, basis.problem.sde._process, len(basis.logs)
    normal, error = np.full(count, np.nan), np.full(count, np.inf)
    flags, rows = np.zeros(count, np.int32), np.arange(count)
    for rung, (legs, blocks) in enumerate(_LADDER):
        cost = legs * blocks * onward.BLOCK
        if not len(rows) or (rung and len(rows) * cost > _MAX_WORK):
            break
        for i, part in enumerate(np.split(rows, range(0, len(rows), max(1, _BATCH // cost))[1:])):
            own = Span(*(each[part] for each in spans))
            fresh = jax.random.fold_in(jax.random.fold_in(key, rung), i)
            paths = onward.draw(process, basis.params, own, legs, blocks, fresh, axis)
            normal[part], error[part], flags[part] = _scores(paths, own.y[:, axis], axis)
        rows = rows[(flags[rows] != 0) | ~(error[rows] <= _MAX_ERROR)]
    flags |= findings.flags | flag_if(findings.boundary_risk > 1e-3, Flag.BOUNDARY)
    return normal, error, flags


def _scores(paths: onward.Paths, y: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    """From the smaller of the two tails, which the steered paths resolve the better."""
    from scipy import special

    end, tails = paths.end[..., axis], []
    for beyond in (~(end > y[:, None, None]), ~(end <= y[:, None, None])):
        logs = np.where(beyond, paths.log_scale, -np.inf)
        top = logs.max((1, 2))
        weight = np.where(beyond, paths.factor, 0) * np.exp(logs - top[:, None, None])
        found = paths.summary(weight)
        # Stratified replicates can all agree on a count that is off by one path.
        grain = np.abs(weight).max((1, 2)) / weight[0].size
        relative = np.hypot(onward.error_of(found.variance, end.shape[1]), grain) / found.mean
        tails.append((top + np.log(found.mean), relative, found.diagnostics.flags))
    lower = tails[0][0] < np.nan_to_num(tails[1][0], nan=np.inf)
    log_tail, relative, flags = (np.where(lower, a, b) for a, b in zip(*tails, strict=True))
    z = special.ndtri_exp(log_tail)
    error = relative * np.exp(log_tail + z * z / 2) * np.sqrt(2 * np.pi)
    return np.where(lower, z, -z), error, flags | flag_if(~np.isfinite(z), Flag.NONFINITE)
