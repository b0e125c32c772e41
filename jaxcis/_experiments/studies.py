"""The experiments that compare methods: their numbers, and the table and figure of each."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._common.report import Report, figure
from jaxcis._estimators.samples import sample
from jaxcis._experiments import figures
from jaxcis._experiments.config import Table
from jaxcis._experiments.methods import ConfiguredMethod, Estimand
from jaxcis._experiments.replicates import repeat

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_log = logging.getLogger("jaxcis")
_LEVELS = (0.001, 0.01, 0.25, 0.5, 0.75, 0.99, 0.999)


class Outcome(NamedTuple):
    rows: list[Table]
    """One for each method and each time or cost."""
    report: Report
    draw: Callable[[Figure], None]
    growth: Table | None = None


def spread(
    settings: Table, estimand: Estimand, methods: list[ConfiguredMethod], key: Array
) -> Outcome:
    rows, values = zip(*_matched(settings, estimand, methods, key), strict=True)
    names = _outputs(estimand)
    header = ["method", "paths", "cost K", *(f"mean of {name}" for name in names)]
    cells = [
        [
            row["label"],
            f"{row['paths']:,}",
            f"{row['cost']:,.0f}",
            *(
                f"{figure(a)} ± {b:.2g}"
                for a, b in zip(row["mean"], row["mean_stderr"], strict=True)
            ),
            *(figure(row[name], 3) for name in ("rmse", "mad", "max_error")),
        ]
        for row in rows
    ]
    cells.append(["truth", "", "", *map(figure, rows[0]["truth"])])
    report = Report(
        [f"{settings['replications']:,} replications at t = {settings['t']:g}."],
        [*header, "RMSE", "MAD", "largest error"],
        cells,
    )
    return Outcome(list(rows), report, functools.partial(figures.spread, rows, values, names))


def horizon(
    settings: Table, estimand: Estimand, methods: list[ConfiguredMethod], key: Array
) -> Outcome:
    rows = [row for row, _ in _matched(settings, estimand, methods, key)]
    error, groups = settings.get("error", "rmse"), figures.by_label(rows)
    cells = [
        [f"{each[0]['t']:g}", f"{each[0]['cost']:,.0f}", *(figure(row[error], 3) for row in each)]
        for each in zip(*groups.values(), strict=True)
    ]
    growth = None
    if settings.get("growth"):
        growth = {k: _growth(estimand.times, [row[error] for row in v]) for k, v in groups.items()}
        cells.append(["power of t", "", *(figure(each["power"], 2) for each in growth.values())])
    report = Report(
        [f"{error.upper()} over {settings['replications']:,} replications."],
        ["t", f"cost K of {methods[0].label}", *groups],
        cells,
        ["The power is the log-log slope over the later half of the times."] if growth else [],
    )
    return Outcome(rows, report, functools.partial(figures.horizon, rows, error, growth), growth)


def cost(
    settings: Table, estimand: Estimand, methods: list[ConfiguredMethod], key: Array
) -> Outcome:
    costs, t, density = settings["costs"], float(estimand.times[0]), estimand.y is not None
    counts = np.broadcast_to(settings["replications"], len(costs)).tolist()
    truth, rows = np.ravel(settings["truth"]), []
    for i, configured in enumerate(methods):
        for j, (budget, count) in enumerate(zip(costs, counts, strict=True)):
            _log.info("%s at cost %s", configured.label, f"{budget:,}")
            paths = configured.paths(t, budget, density)
            own = jax.random.fold_in(jax.random.fold_in(key, i), j)
            found = repeat(configured, estimand, [paths], count, own)
            errors = _errors(found.values[:, 0], found.points[:, 0], truth)
            rows.append(
                {"label": configured.label, "t": t, "budget": budget, "paths": paths} | errors
            )
    cells = [["replications", "", *(f"{count:,}" for count in counts)]]
    for label, each in figures.by_label(rows).items():
        for k, name in enumerate(_outputs(estimand)):
            of = "" if density else f" of {name}"
            cells.append([label * (k == 0), f"mean{of}", *(figure(r["mean"][k], 5) for r in each)])
            cells.append(["", f"MC error{of}", *(figure(r["mc_error"][k], 3) for r in each)])
        cells.append(["", "RMSE", *(figure(row["rmse"], 3) for row in each)])
    above = [f"Truth at t = {t:g}: {', '.join(figure(value, 6) for value in truth)}."]
    report = Report(above, ["cost K", "", *(f"{budget:,}" for budget in costs)], cells)
    return Outcome(rows, report, functools.partial(figures.cost, rows))


def weights(
    settings: Table, estimand: Estimand, methods: list[ConfiguredMethod], key: Array
) -> Outcome:
    rows, values = [], []
    for i, configured in enumerate(methods):
        _log.info("Running %s", configured.label)
        paths = configured.table.get("paths") or settings["paths"]
        method: Any = configured.method(float(estimand.times[-1]), paths, False)
        arguments = (configured.sde, estimand.params, estimand.x0, estimand.times)
        found = sample(*arguments, key=jax.random.fold_in(key, i), num_paths=paths, method=method)
        for t, w, points in zip(estimand.times, *map(np.asarray, found[1:3]), strict=True):
            rows.append({"label": configured.label, "t": t, "paths": paths} | _shape_of(w, points))
            values.append(w)
    columns = {
        "points_per_path": "points per path",
        "mean": "mean",
        "sd": "sd",
        "ess_share": "ESS / paths",
        "negative": "share negative",
        "min": "least",
        "max": "largest",
    }
    cells = [
        [row["label"], f"{row['t']:g}", f"{row['paths']:,}", *(figure(row[k]) for k in columns)]
        for row in rows
    ]
    report = Report([], ["method", "t", "paths", *columns.values()], cells)
    return Outcome(rows, report, functools.partial(figures.weights, rows, values))


STUDIES = {"spread": spread, "horizon": horizon, "cost": cost, "weights": weights}


def _matched(
    settings: Table, estimand: Estimand, methods: list[ConfiguredMethod], key: Array
) -> Iterator[tuple[Table, np.ndarray]]:
    """Each method's row and estimates at each time, at the cost of the first method."""
    times, density = estimand.times.tolist(), estimand.y is not None
    truth = np.reshape(settings["truth"], (len(times), -1))
    first = methods[0].table.get("paths") or settings["paths"]
    costs = [first * methods[0].points(t, first, density) for t in times]
    for i, configured in enumerate(methods):
        _log.info("Running %s", configured.label)
        given = configured.table.get("paths", None if i else first)
        paths = [
            given or configured.paths(t, k, density) for t, k in zip(times, costs, strict=True)
        ]
        if "stages" in configured.table:
            paths = paths[-1:] * len(times)
        own = jax.random.fold_in(key, i)
        found = repeat(configured, estimand, paths, settings["replications"], own)
        for j, t in enumerate(times):
            errors = _errors(found.values[:, j], found.points[:, j], truth[j])
            yield (
                {"label": configured.label, "t": t, "paths": paths[j]} | errors,
                found.values[:, j],
            )


def _errors(values: np.ndarray, points: np.ndarray, truth: np.ndarray) -> Table:
    """The distance of a vector from the truth is Euclidean."""
    count = len(values)
    with np.errstate(all="ignore"):
        distance, deviation = np.linalg.norm(values - truth, axis=1), values.std(axis=0, ddof=1)
        rmse = np.sqrt(np.mean(distance**2))
        return {
            "replications": count,
            "cost": points.mean(),
            "truth": truth,
            "mean": values.mean(axis=0),
            "mean_stderr": deviation / count**0.5,
            "mc_error": deviation,
            "rmse": rmse,
            "rmse_stderr": np.std(distance**2, ddof=1) / (2 * rmse * count**0.5),
            "mad": np.median(distance),
            "max_error": distance.max(),
        }


def _growth(times: np.ndarray, errors: list[float]) -> Table:
    """Least-squares polynomials in t, with the constant term first, and the power of t."""
    fit, half = np.polynomial.polynomial.polyfit, len(times) // 2
    degrees = dict(zip(figures.POLYNOMIALS, (1, 2, 3), strict=True))
    if not all(0 < error < np.inf for error in errors):
        return {name: np.full(k + 1, np.nan) for name, k in degrees.items()} | {"power": np.nan}
    power = fit(np.log(times[half:]), np.log(errors[half:]), 1)[1]
    return {name: fit(times, errors, k) for name, k in degrees.items()} | {"power": power}


def _shape_of(w: np.ndarray, points: np.ndarray) -> Table:
    return {
        "points_per_path": points.mean(),
        "mean": w.mean(),
        "sd": w.std(ddof=1),
        "ess_share": w.mean() ** 2 / np.mean(w * w),
        "negative": np.mean(w < 0),
        "min": w.min(),
        "max": w.max(),
        "quantiles": dict(zip(map(str, _LEVELS), np.quantile(w, _LEVELS), strict=True)),
    }


def _outputs(estimand: Estimand) -> list[str]:
    if estimand.y is not None:
        return ["density"]
    return [f"X{i + 1}" for i in range(len(estimand.x0))]
