"""Probability-integral residuals: where each observation fell in its forecast from the one before.

The residual of a move from x to y is u = P(X ≤ y | x), or its normal score Φ⁻¹(u). Under the model
the u are independent and uniform (Rosenblatt, 1952). Each is estimated from weighted paths that are
steered towards y, so that even a far tail is resolved. An observation on an absorbing boundary has
a probability of its own, and its u is drawn uniformly from the range that this takes up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcis._analysis import predictive
from jaxcis._analysis.smoother import Smoother
from jaxcis._analysis.states import PATHS
from jaxcis._common.report import Report, Shown
from jaxcis._common.text import counted, printable
from jaxcis._data.records import Records
from jaxcis._fitting.state import FitState
from jaxcis._latent.tails import agreed, tails
from jaxcis._montecarlo.advice import Remedies, explain
from jaxcis._montecarlo.batching import batches
from jaxcis._montecarlo.estimate import warn
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.policy import Effort, Evidence
from jaxcis._montecarlo.tally import standard_error
from jaxcis._montecarlo.tuning import MAX_POINTS, tune
from jaxcis._sampling.weights import Weights

_MAX_ERROR = 0.02
# A residual that is in doubt is repeated with enough replicates to judge the tail of its weights.
_REPEAT_PATHS, _MOST_PATHS = 8 * predictive.BLOCK, 32 * predictive.BLOCK
# Paths whose ends wait on the host at one time.
_BATCH = 1 << 20
_REMEDIES = Remedies(
    "The model is hard to sample over these intervals; check whether it suits the data."
)


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(Shown):
    """Probability-integral residuals, as `Fit.residuals` returns them.

    A residual says where an observation fell in its forecast from the one before. The arrays have a
    row for each transition. If the state has d > 1 coordinates, `normal`, `mc_error` and `ok` also
    have a column for each. Under the model each column is an independent sample, but the columns
    may be correlated with each other.

    With hidden states the forecast is from all earlier rows, and the columns are those of the data.
    There is a row for each one that can be predicted, and a missing cell has NaN. The residual of a
    count is drawn uniformly from the range that its own probability takes up.

    Attributes:
        normal: The residuals as standard normal scores, which stay accurate far into the tails.
        mc_error: The Monte Carlo standard errors of the scores.
        ok: False where the diagnostics say not to trust a score.
        times: The time at which each transition ends.
        labels: The same as text, which is a date if the data have dates, and names the series in a
            panel.
        series: The number of each transition's series, counted from 0.
        warnings: The reasons why some scores are not `ok`.
    """

    normal: np.ndarray
    mc_error: np.ndarray
    ok: np.ndarray
    times: np.ndarray
    labels: tuple[str, ...]
    series: np.ndarray
    warnings: tuple[str, ...]
    _columns: tuple[str, ...] = ()
    """With hidden states, the names of the data's columns."""

    @property
    def uniform(self) -> np.ndarray:
        """The residuals as P(X ≤ the observed value), which is uniform under the model."""
        from scipy import special

        return special.ndtr(self.normal)

    def _report(self) -> Report:
        count = len(self.normal)
        z = np.ma.masked_where(np.isnan(self.normal) & self.ok, self.normal).reshape(count, -1)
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
        columns = list(self._columns) if len(self._columns) > 1 else columns
        noun = "row" if self._columns else "transition"
        largest = np.max(self.mc_error, where=~(np.isnan(self.normal) & self.ok), initial=0)
        note = f"{counted(count, noun)}; Monte Carlo error at most {largest:.2g}."
        header = ["normal scores", *columns, "under the model"]
        return Report([], header, rows, [note], self.warnings)

    def autocorrelation(self, lags: int, *, squares: bool = False) -> np.ndarray:
        """Compute the autocorrelation of the normal scores, pairing them within each series.

        Args:
            lags: The largest lag, counted in transitions.
            squares: Whether to use the squares of the scores, which reveal clusters of volatility.

        Returns:
            The autocorrelations at lags 1 to `lags`, of shape (lags,), or (lags, d) if d > 1.

        Example:
            >>> import jax
            >>> import jaxcis as cis
            >>> data = cis.read_data("treasury", dt="1/12")
            >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
            >>> fit.residuals().autocorrelation(1, squares=True).round(1).tolist()
            [0.2]
        """
        z = self.normal**2 if squares else self.normal
        missing = np.isnan(z) & self.ok
        z = np.where(missing, 0, z - np.mean(z, 0, where=~missing))
        pairs = ((z[k:] * z[:-k])[self.series[k:] == self.series[:-k]] for k in range(1, lags + 1))
        return np.array([each.sum(0) for each in pairs]) / np.sum(z * z, 0)


def residuals(state: FitState, key: Array) -> Residuals:
    data, likelihood = state.data, state.likelihood
    if isinstance(data, Records):
        rows, normal, error, flags = _of_records(state, data, key)
        times, noun = data.times[rows], "row"
        names = tuple(map(printable, data.columns)) or tuple(
            f"Y{k + 1}" for k in range(normal.shape[1])
        )
    else:
        columns = [_column(state, k, jax.random.fold_in(key, k)) for k in range(data.x.shape[1])]
        normal, error, flags = (np.stack(each, 1) for each in zip(*columns, strict=True))
        flags |= likelihood.model_checks(state.x).verdict()[:, None]
        rows, times, noun = np.arange(len(data.dt)), data.t0 + data.dt, "transition"
        names = ()
    labels, notes = tuple(map(data.label, rows)), []
    if len(bad := np.flatnonzero(flags.any(1))):
        causes = " ".join(explain(flags, _REMEDIES.given(likelihood.process)))
        where = f"{counted(len(bad), noun)}, first {labels[bad[0]]}"
        notes.append(f"Residuals are in doubt at {where}. {causes}")
        warn(notes[0])
    normal, error, ok = (x[:, 0] if x.shape[1] == 1 else x for x in (normal, error, flags == 0))
    return Residuals(normal, error, ok, times, labels, data.series[rows], tuple(notes), names)


def _of_records(state: FitState, data: Records, key: Array) -> tuple[np.ndarray, ...]:
    """The rows that have a prediction, and its scores, their errors and flags for each column."""
    smoother = Smoother.like(state.likelihood.setting, data, state.params, PATHS, key)
    setting, found = smoother.setting, []
    nodes = setting.nodes.take(np.cumsum(setting.counts) - 1)
    whole = tuple(np.all(nodes.y == np.round(nodes.y), 0).tolist())
    scale = np.where(np.ptp(nodes.y, 0) > 0, nodes.y.std(0), 1)
    ties = np.asarray(jax.random.uniform(jax.random.fold_in(key, 2), (*nodes.y.shape, 1, 1)))
    drawing = jax.random.fold_in(key, 3)
    for row, (cloud, _) in enumerate(smoother.filtered()):
        if cloud is not None and (seen := nodes.seen[row]).any():
            own = (setting.model, whole, state.params, nodes.take(row), scale, cloud.x)
            below, at, above = agreed(tails(*own, jax.random.fold_in(drawing, row)), cloud.weight)
            for column in np.flatnonzero(seen & _mostly_undefined(at, cloud.weight)):
                raise ValueError(
                    f"Entry {column} of observe is no density at {data.rows.name(row)}, as is the "
                    "case for a censored value. For residuals, give that law a method cdf(y)."
                )
            fields = (0.0, predictive.SIZE * cloud.weight, 0, True)
            weights = Weights(*(np.broadcast_to(x, at.shape) for x in fields))
            z, error, flags = _scores(weights, below + ties[row] * at, above + (1 - ties[row]) * at)
            # The bias of a ratio, which is the same in every replicate.
            error = np.hypot(error, (1 + np.abs(z)) / cloud.weight.shape[1] / 2)
            # A tail's weights are uneven by nature, and its error says whether they suffice.
            flags = flags & Flag.NONFINITE | flag_if(error > 10 * _MAX_ERROR, Flag.FEW_PATHS)
            found.append((row, *np.where(seen, [z, error], np.nan), seen * (flags | cloud.flags)))
    if not found:
        raise ValueError(
            "No observation can be predicted: the series end before a flat prior fades."
        )
    return tuple(map(np.array, zip(*found, strict=True)))


def _mostly_undefined(chances: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each column. Where only a few particles fail, the score is flagged instead."""
    return np.sum(np.isnan(chances) * weight, (1, 2)) > len(weight) / 2


def _column(state: FitState, axis: int, key: Array) -> tuple[np.ndarray, ...]:
    """One coordinate's normal scores, their errors and their flags."""
    transitions = state.likelihood.transitions
    method = predictive.method_for(state, state.params, transitions)
    ties = (
        np.asarray(jax.random.uniform(key, transitions.t.shape))
        if method.process.absorbing
        else np.ones(len(transitions.t))
    )

    def run(rows: np.ndarray, effort: Effort, number: int) -> tuple[Evidence, Any]:
        normal, error = np.empty((2, len(rows)))
        flags, points = np.empty((2, len(rows)), np.int64)
        fresh, blocks = jax.random.fold_in(key, number - 1), -(-effort.paths // predictive.BLOCK)
        for i, part in enumerate(_alike(effort.legs, blocks)):
            own, size = (
                transitions.take(rows[part]),
                (int(effort.legs[part[0]]), int(blocks[part[0]])),
            )
            paths = predictive.draw(
                method, state.params, own, *size, jax.random.fold_in(fresh, i), axis
            )
            end, y, tie = (
                paths.end[..., axis],
                own.y[:, axis, None, None],
                ties[rows[part], None, None],
            )
            # Of any probability at the observation itself, the share `tie` counts as below it.
            shares = np.where(end == y, tie, ~(end > y)), np.where(end == y, 1 - tie, ~(end < y))
            normal[part], error[part], flags[part] = _scores(paths.weights, *shares)
            points[part] = paths.weights.points.sum((1, 2))
        # Half of the steered paths miss the tail, so the weights vary however good the legs are.
        # They count as wild only where more paths would not, or did not, suffice.
        excess, calm = (error / _MAX_ERROR) ** 2, np.zeros(len(rows))
        wild = ~(excess * effort.paths < _MOST_PATHS) | (flags != 0) & (
            effort.paths >= _REPEAT_PATHS
        )
        return Evidence(excess, 100.0 * wild, calm, calm, flags, points), (normal, error, flags)

    count = len(transitions.t)
    # The first run is always made in full, and the repeats may cost as much as a tuned density.
    budget = MAX_POINTS + 8 * count * predictive.BLOCK
    limits = predictive.limits(budget, _REPEAT_PATHS, _MOST_PATHS, max_legs=64)
    return tune(run, Effort.even(count, 1, 1.0, predictive.BLOCK), limits).result


def _alike(legs: np.ndarray, blocks: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of positions with equal legs and blocks, small enough to hold on the host."""
    for leg, block in np.unique([legs, blocks], axis=1).T:
        same = np.flatnonzero((legs == leg) & (blocks == block))
        for ids, real in batches(len(same), max(1, _BATCH // (leg * block * predictive.BLOCK))):
            yield same[ids[:real]]


def _scores(paths: Weights, below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the smaller of the two tails, which the steered paths resolve the better.

    `below` and `above` are each path's shares in the tails.
    """
    from scipy import special

    count, tails = below.shape[1], []
    for share in (below, above):
        logs = np.where(share > 0, paths.log_scale, -np.inf)
        top = logs.max((1, 2))
        factor = np.where(share > 0, share * paths.factor, 0)
        weights = paths._replace(log_scale=logs - top[:, None, None], factor=factor)
        found, weight = predictive.summary(weights), weights.value()
        # Stratified replicates can all agree on a count that is off by one path.
        grain = np.abs(weight).max((1, 2)) / (count * predictive.SIZE)
        relative = standard_error(found.variance, count - 1, grain) / found.mean
        tails.append((top + np.log(found.mean), relative, found.diagnostics.flags))
    lower = tails[0][0] < np.nan_to_num(tails[1][0], nan=np.inf)
    # The tail that the paths were steered away from can be missed, and so seem the smaller.
    missed = np.logaddexp(tails[0][0], tails[1][0]) < np.log(0.7)
    lower = np.where(missed, tails[0][1] < tails[1][1], lower)
    log_tail, relative, flags = (np.where(lower, a, b) for a, b in zip(*tails, strict=True))
    z = special.ndtri_exp(log_tail)
    error = relative * np.exp(log_tail + z * z / 2) * np.sqrt(2 * np.pi)
    return np.where(lower, z, -z), error, flags | flag_if(~np.isfinite(z), Flag.NONFINITE)
