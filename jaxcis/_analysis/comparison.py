"""Fits of the same data, set against each other."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcis._analysis.result import Fit, state_of
from jaxcis._common.report import Report, Shown
from jaxcis._fitting.state import require_same_data


class ComparisonRow(NamedTuple):
    """One model in a comparison. `criterion_stderr` is the Monte Carlo error of AIC and of BIC."""

    name: str
    num_params: int
    log_likelihood: float
    log_likelihood_stderr: float
    aic: float
    bic: float
    criterion_stderr: float
    converged: bool


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Models by rising AIC, those that did not converge last.

    Attributes:
        rows: A named tuple for each model, so `pandas.DataFrame(rows)` makes a table.
        warnings: Which models did not converge, and which ranks Monte Carlo error could reverse.
    """

    rows: tuple[ComparisonRow, ...]
    warnings: tuple[str, ...]

    def _report(self) -> Report:
        sound = [row for row in self.rows if row.converged] or self.rows
        aic, bic = min(row.aic for row in sound), min(row.bic for row in sound)
        rows = [
            [
                row.name + " (not converged)" * (not row.converged),
                str(row.num_params),
                *(f"{x:.2f}" for x in (row.log_likelihood, row.aic, row.aic - aic)),
                *(f"{x:.2f}" for x in (row.bic, row.bic - bic)),
                f"{row.criterion_stderr:.2g}",
            ]
            for row in self.rows
        ]
        header = ["model", "parameters", "log-likelihood", "AIC", "ΔAIC", "BIC", "ΔBIC", "MC error"]
        note = "Lower is better. MC error is that of AIC and BIC, twice that of the log-likelihood."
        return Report([], header, rows, [note], self.warnings)


def compare(fits: Iterable[Fit] | Mapping[str, Fit]) -> Comparison:
    """Rank fits of the same data by AIC, with BIC and their Monte Carlo error.

    Args:
        fits: A list of fits, or a mapping from a name to each.

    Raises:
        ValueError: If the fits differ in their values or their steps of time.
    """
    listed: Any = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(listed) if isinstance(listed, Iterable) else [listed]
    if len(listed) < 2:
        raise ValueError("compare takes a list or a mapping of at least two fits.")
    require_same_data([state_of(fit) for fit in listed])
    names = list(map(str, fits)) if isinstance(fits, Mapping) else _names(listed)
    rows = sorted(map(_entry, names, listed), key=lambda row: (not row.converged, row.aic))
    warnings = [
        f"{row.name} did not converge, so its figures are not those of a regular maximum."
        for row in rows
        if not row.converged
    ]
    for criterion in ("aic", "bic"):
        ranked = sorted((getattr(row, criterion), row) for row in rows if row.converged)
        warnings += [
            f"{a.name} and {b.name} differ in {criterion.upper()} by less than Monte Carlo error."
            for (low, a), (high, b) in zip(ranked, ranked[1:], strict=False)
            if high - low < 2 * (a.criterion_stderr + b.criterion_stderr)
        ]
    return Comparison(tuple(rows), tuple(warnings))


def _names(fits: list[Fit]) -> list[str]:
    names = [state_of(fit).name or "model" for fit in fits]
    return [f"{name} #{i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]


def _entry(name: str, fit: Fit) -> ComparisonRow:
    value, error = float(fit.log_likelihood.value), float(fit.log_likelihood.stderr)
    aic, bic = (x if math.isfinite(x) else math.inf for x in (fit.aic, fit.bic))
    return ComparisonRow(name, len(fit.names), value, error, aic, bic, 2 * error, fit.converged)
