"""Independent fits of many series, and the table of their results."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._common import progress
from jaxcis._common.report import Report, Shown, figure
from jaxcis._common.text import counted, printable
from jaxcis._data.splitting import Reader
from jaxcis._fitting.many import Series, maximise_many
from jaxcis._fitting.maximum import Maximum
from jaxcis._fitting.solve import judged, solve
from jaxcis._fitting.transition_likelihood import TransitionLikelihood, checked_start
from jaxcis._model.parameters import ParameterSpace
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._montecarlo.batching import Devices

# If the model fails its checks on so many series in a row, the fault is taken to be the model's.
_TRIALS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Shown):
    """Independent fits of many series, as `jaxcis.fit_many` returns them.

    Every array has a first axis with an entry for each series. The figures of a series that could
    not be fitted are NaN. For residuals, forecasts or profiles of one series, pass its estimates to
    `jaxcis.fit` as `init`.

    Attributes:
        series: The names of the series.
        params: The estimates, laid out like the parameters.
        stderr: Their statistical standard errors; 0 where a parameter is fixed.
        mc_error: Their Monte Carlo standard errors.
        names: The names of the fitted parameters, in the order of `covariance`.
        covariance: The inverse observed information, of shape (series, p, p).
        log_likelihood: The maximum of each log-likelihood.
        log_likelihood_stderr: Its Monte Carlo standard error.
        num_observations: The observations that were used.
        converged: False where the figures should not be relied on.
        messages: For each series, why it did not converge, and any doubts about its data.
        warnings: How many did not converge, and any doubts that concern all the data.
    """

    series: tuple[str, ...]
    params: Any
    stderr: Any
    mc_error: Any
    names: tuple[str, ...]
    covariance: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_stderr: np.ndarray
    num_observations: np.ndarray
    converged: np.ndarray
    messages: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    _all_names: tuple[str, ...]
    _figures: np.ndarray
    """(3, series, all parameters): the estimates and their two errors."""
    _model: str

    def table(self) -> dict[str, Any]:
        """Give the results as columns by title, from which `pandas.DataFrame` makes a table.

        Returns:
            The columns `series`; each parameter, followed by `<name>_stderr` and `<name>_mc_error`;
            and `log_likelihood`, `log_likelihood_stderr`, `num_observations`, `converged` and
            `messages`. A parameter that shares a title with another column is put in brackets.

        Example:
            >>> import jax
            >>> import jaxcis as cis
            >>> rates = cis.read_data("treasury", dt="1/12").values
            >>> halves = [rates[:355], rates[355:]]
            >>> fits = cis.fit_many(cis.models.ou, 1 / 12, halves, key=jax.random.key(0))
            >>> list(fits.table())[:4]
            ['series', 'kappa', 'kappa_stderr', 'kappa_mc_error']
        """
        titles = ("log_likelihood", "log_likelihood_stderr", "num_observations", "converged")
        rest = {title: getattr(self, title) for title in titles}
        rest["messages"] = [" ".join(each) for each in self.messages]
        found: dict[str, Any] = {"series": list(self.series)}
        for k, name in enumerate(self._all_names):
            for ending, figures in zip(("", "_stderr", "_mc_error"), self._figures, strict=True):
                title = name + ending
                while title in found or title in rest:
                    title = f"({title})"
                found[title] = figures[:, k]
        return found | rest

    def _report(self) -> Report:
        shown = [self._all_names.index(name) for name in self.names]
        rows = [
            [
                name,
                str(self.num_observations[i]),
                *(
                    f"{figure(x)} ± {figure(e, 2)}" if np.isfinite(x) else "-"
                    for x, e in self._figures[:2, i, shown].T
                ),
                f"{value:.2f}" if np.isfinite(value := self.log_likelihood[i]) else "-",
                "yes" if self.converged[i] else "NO",
            ]
            for i, name in enumerate(self.series)
        ]
        header = ["series", "observations", *self.names, "log-likelihood", "converged"]
        notes = [
            f"Series {name}: {' '.join(each)}"
            for name, each in zip(self.series, self.messages, strict=True)
            if each
        ]
        notes[10:] = [f"And {len(notes) - 10} more; the table's messages have them all."] * (
            len(notes) > 10
        )
        return Report(
            [f"Model {self._model}"] * bool(self._model), header, rows, notes, self.warnings
        )


class _Row(NamedTuple):
    figures: np.ndarray
    covariance: np.ndarray
    value: float
    error: float
    converged: bool
    messages: tuple[str, ...]


def fit_each(
    sde: SDE,
    readers: Mapping[str, Reader],
    doubts: tuple[str, ...],
    init: Params,
    fixed: Any,
    key: Array,
    max_points: int,
    devices: Devices,
) -> Fits:
    """This must run under `float64()`."""
    progress.report(f"Checking {len(readers):,} series")
    ready: dict[str, Series] = {}
    errors: dict[str, str] = {}
    for name, read in readers.items():
        with _noting(errors, name):
            data = read()
            own = TransitionLikelihood(sde, data, checked_start(sde, data, init, fixed))
            guesses = [] if init is None else own.other_starts()
            ready[name] = Series(data, own.space, [*filter(own.space.holds, guesses)])
    first = _first_sound(sde, ready, errors, fixed, not devices)

    for name, each in list(ready.items()):
        with _noting(errors, name):
            if (each.space.layout, each.data.x.shape[1]) != (
                first.space.layout,
                first.data.x.shape[1],
            ):
                raise ValueError("It has other coordinates or parameters than the other series.")
            first.check(each.data)
    names = [name for name in ready if name not in errors]
    together = maximise_many(
        first.method, [ready[name] for name in names], key, max_points, devices
    )

    rows: dict[str, _Row] = {}
    for number, (name, found) in enumerate(zip(names, together, strict=True)):
        data, space, _ = ready[name]
        with _noting(errors, name):
            if found is None:
                progress.report(f"Fitting series {printable(name)} on its own")
                own_key = jax.random.fold_in(key, (1 << 30) + number)
                start = space.tree(space.start)
                found = solve(sde, data, start, fixed, own_key, None, max_points, devices)
            rows[name] = _row(sde, space, found, data.warnings)
    return _table(sde, first.space, readers, ready, rows, errors, doubts)


@contextlib.contextmanager
def _noting(errors: dict[str, str], name: str) -> Any:
    try:
        yield
    except np.linalg.LinAlgError:
        errors[name] = "Its numbers overflow or underflow. Give it in other units."
    except ValueError as error:
        errors[name] = str(error)


def _first_sound(
    sde: SDE, ready: dict[str, Series], errors: dict[str, str], fixed: Any, fitting: bool
) -> TransitionLikelihood:
    """That of the first series on which the model passes all its checks."""
    for name, (data, space, _) in list(ready.items())[:_TRIALS]:
        with _noting(errors, name):
            return TransitionLikelihood.of(sde, data, space.tree(space.start), fixed, fitting)
    name, cause = next(iter(errors.items()))
    raise ValueError(f"No series could be fitted. Series {printable(name)}: {cause}")


def _row(sde: SDE, space: ParameterSpace, found: Maximum, doubts: tuple[str, ...]) -> _Row:
    (value, faults), covariance = judged(sde, space, found), found.covariance
    errors = (space.filled(each, 0) for each in (np.sqrt(np.diag(covariance)), found.mc_error))
    figures = np.stack([space.filled(found.optimum.point.x), *errors])
    return _Row(figures, covariance, value.value, value.stderr, not faults, (*faults, *doubts))


def _table(
    sde: SDE,
    space: ParameterSpace,
    readers: Mapping[str, Reader],
    ready: dict[str, Series],
    rows: dict[str, _Row],
    errors: dict[str, str],
    doubts: tuple[str, ...],
) -> Fits:
    shapes = ((3, len(space.full)), (len(space.names),) * 2, (), ())
    blank = [np.full(shape, np.nan) for shape in shapes]
    listed = [rows.get(name) or (*blank, False, (errors[name],)) for name in readers]
    *columns, messages = zip(*listed, strict=True)
    figures, covariance, value, error, converged = map(np.array, columns)
    if len(failed := np.flatnonzero(~converged)):
        name = printable(list(readers)[failed[0]])
        share = f"{len(failed):,} of {counted(len(listed), 'fit')}"
        doubts = (f"{share} did not converge. Series {name}: {messages[failed[0]][0]}", *doubts)
    figures = figures.swapaxes(0, 1)
    return Fits(
        series=tuple(readers),
        params=space.layout.tree(figures[0]),
        stderr=space.layout.tree(figures[1]),
        mc_error=space.layout.tree(figures[2]),
        names=space.names,
        covariance=covariance,
        log_likelihood=value,
        log_likelihood_stderr=error,
        num_observations=np.array(
            [ready[k].data.num_observations if k in ready else 0 for k in readers]
        ),
        converged=converged,
        messages=messages,
        warnings=doubts,
        _all_names=space.all_names,
        _figures=figures,
        _model=": ".join(filter(None, [sde.name, sde.equation])),
    )


def figures_of(fits: Fits) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of all parameters, and for each series their estimates and two errors."""
    return fits._all_names, fits._figures  # noqa: SLF001
