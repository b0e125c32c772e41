"""The transitions that the fitted model finds least likely."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcis._common.report import Report, Shown, figure
from jaxcis._fitting.state import FitState


class Surprise(NamedTuple):
    """One unlikely move in `Surprises`, as a named tuple.

    Attributes:
        transition: The place of the move among all the transitions, counted from 0.
        label: The date or time at which it ends, with its series in a panel.
        start: The state before the move, a number if d = 1 and otherwise an array of shape (d,).
        end: The state after the move, in the same form.
        log_density: The estimated logarithm of its transition density under the fitted model.
        size: The number of standard deviations at which a normal density has fallen as far below
            its peak as this density lies below its usual height.
    """

    transition: int
    label: str
    start: Any
    end: Any
    log_density: float
    size: float


@dataclass(frozen=True, eq=False, repr=False)
class Surprises(Shown):
    """The moves that a fitted model makes least likely, as `Fit.surprises` returns them.

    Attributes:
        rows: A `Surprise` for each move, the most surprising first.
    """

    rows: tuple[Surprise, ...]

    def _report(self) -> Report:
        def shown(x: Any) -> str:
            return ", ".join(f"{each:.6g}" for each in np.ravel(x))

        rows = [
            [
                row.label,
                shown(row.start),
                shown(row.end),
                f"{row.log_density:.2f}",
                figure(row.size, 3),
            ]
            for row in self.rows
        ]
        return Report([], ["when", "from", "to", "log-density", "size in sd"], rows)


def surprises(state: FitState, count: int) -> Surprises:
    """Rank by the exact log-density, below the peak that the noise and the drift there allow."""
    data = state.transitions("A list of surprises")
    cov, slope = state.likelihood.coefficients(state.x, slice(None))[1:]
    # Over a long step a linear drift narrows the density by this factor in each of its modes.
    rate = 2 * np.linalg.eigvals(np.nan_to_num(slope)).real * data.dt[:, None]
    rate = np.clip(np.where(rate == 0, 1e-12, rate), None, 700)
    volume = np.linalg.slogdet(2 * np.pi * data.dt[:, None, None] * cov)[1]
    fall = -2 * state.logs - volume - np.log(np.expm1(rate) / rate).sum(1)
    x, y = (each[:, 0].tolist() if each.shape[1] == 1 else each for each in (data.x, data.y))
    size = np.sqrt(np.maximum(fall, 0))
    # A density that could not be estimated is the greatest surprise.
    order = map(int, np.argsort(-np.nan_to_num(fall, nan=np.inf), kind="stable")[:count])
    rows = (
        Surprise(i, data.label(i), x[i], y[i], float(state.logs[i]), float(size[i])) for i in order
    )
    return Surprises(tuple(rows))
