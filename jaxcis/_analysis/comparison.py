"""Fits of the same data, set against each other."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcis._analysis.result import Fit, state_of
from jaxcis._common.report import Report, Shown
from jaxcis._fitting.state import UNLIKE_STARTS, require_same_data


class ComparisonRow(NamedTuple):
    """One model in a `Comparison`, as a named tuple.

    Attributes:
        name: The name of the model, or its key in the mapping given to `jaxcis.compare`.
        num_params: The number of fitted parameters, which leaves out the fixed ones.
        log_likelihood: The log-likelihood at the estimates.
        log_likelihood_stderr: Its standard error, from Monte Carlo and from rounding.
        aic: Akaike's information criterion, or infinity if the log-likelihood is not finite.
        bic: The Bayesian information criterion, or infinity in the same case.
        criterion_stderr: The standard error of `aic` and of `bic`, which is twice that of the
            log-likelihood.
        converged: Whether the fit converged.
    """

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
    """Fits of the same data ranked by AIC, as `jaxcis.compare` returns them.

    Attributes:
        rows: A `ComparisonRow` for each model, by rising AIC, with those that did not converge
            last. `pandas.DataFrame(rows)` makes a table of them.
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
    """Rank fits of the same data by AIC, and give their BIC and Monte Carlo error too.

    Args:
        fits: A list of at least two fits, which are named after their models, or a mapping from a
            name of your choice to each fit.

    Returns:
        A `jaxcis.results.Comparison`, whose `rows` begin with the best model.

    Raises:
        ValueError: If there are fewer than two fits, or they differ in their observed values or in
            their steps of time. Steps that differ only in their unit are accepted.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> data = cis.read_data("treasury", dt="1/12")
        >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
        >>> held = cis.fit(cis.models.ou, data, key=jax.random.key(0), fixed={"theta": 5.0})
        >>> comparison = cis.compare({"free": fit, "theta held": held})
        >>> [(row.name, row.num_params) for row in comparison.rows]
        [('theta held', 2), ('free', 3)]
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
    if len({state_of(fit).flat_priors for fit in listed}) > 1:
        warnings.append(UNLIKE_STARTS)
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
