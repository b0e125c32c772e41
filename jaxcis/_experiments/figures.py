"""The figure of each experiment. Matplotlib is imported when first needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcis import plot
from jaxcis._common.text import printable
from jaxcis._experiments.config import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxcis._analysis.residuals import Residuals

POLYNOMIALS = {"linear": "--", "quadratic": "-", "cubic": ":"}
_MARKERS = "osD^vP"


def save(draw: Callable[[Figure], None], title: str | None, path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    with matplotlib.rc_context({"font.size": 9, "text.usetex": False}):
        draw(figure)
        if title:
            figure.suptitle(printable(title), parse_math=False)
        figure.savefig(path, dpi=100)


def by_label(rows: Sequence[Table]) -> dict[str, list[Table]]:
    groups: dict[str, list[Table]] = {}
    for row in rows:
        groups.setdefault(row["label"], []).append(row)
    return groups


def spread(
    rows: Sequence[Table], values: Sequence[np.ndarray], names: list[str], figure: Figure
) -> None:
    for k, ax in enumerate(_panels(figure, len(names))):
        truth, columns = rows[0]["truth"][k], [each[:, k] for each in values]
        widths = [_width(each) for each in columns]
        reach = 5 * max(float(np.median(widths)), 1e-12)
        grid = np.linspace(truth - reach, truth + reach, 400)
        for each, width in zip(columns, widths, strict=True):
            ax.plot(grid, _smoothed(each, grid, max(width * len(each) ** -0.2, reach / 200)))
        outside = [np.mean(~(np.abs(each - truth) <= reach)) for each in columns]
        labels = [
            row["label"] + (f" ({share:.1%} outside)" if share else "")
            for row, share in zip(rows, outside, strict=True)
        ]
        _legend(ax, labels, loc="upper left")
        ax.axvline(truth, color="0.45", lw=0.8, ls="--")
        ax.set(xlabel=f"estimate for {names[k]}", ylabel="density over replications")
        ax.set_ylim(0, 1.45 * ax.get_ylim()[1])


def horizon(rows: Sequence[Table], error: str, growth: Table | None, figure: Figure) -> None:
    first, *others = _panels(figure, 1 + len(growth or {}))
    _curves(first, rows, "t", error)
    first.set(xlabel="t", ylabel=error.upper(), yscale="log")
    for i, (ax, (label, each)) in enumerate(zip(others, by_label(rows).items(), strict=False)):
        times, errors = ([row[name] for row in each] for name in ("t", error))
        grid = np.linspace(times[0], times[-1], 200)
        for name, style in POLYNOMIALS.items():
            curve = np.polynomial.polynomial.polyval(grid, (growth or {})[label][name])
            ax.plot(grid, curve, style, color="0.3", lw=1)
        _legend(ax, list(POLYNOMIALS))
        ax.plot(times, errors, _MARKERS[i % 6], color=f"C{i}", ms=4)
        ax.set(xlabel="t", ylabel=error.upper())
        ax.set_title(printable(label), parse_math=False)


def cost(rows: Sequence[Table], figure: Figure) -> None:
    (ax,) = _panels(figure, 1)
    _curves(ax, rows, "cost", "rmse")
    ax.set(xlabel="cost K, in simulated points", ylabel="RMSE", xscale="log", yscale="log")


def weights(rows: Sequence[Table], values: Sequence[np.ndarray], figure: Figure) -> None:
    groups = by_label([row | {"weights": w} for row, w in zip(rows, values, strict=True)])
    for ax, (label, each) in zip(_panels(figure, len(groups)), groups.items(), strict=True):
        reach = max(np.quantile(np.abs(row["weights"] - 1), 0.999) for row in each) or 1.0
        # An odd number of bins centres one on the paths with no event, whose weight is 1.
        edges = np.linspace(1 - reach, 1 + reach, 122)
        for row in each:
            share = np.histogram(row["weights"], edges)[0] / len(row["weights"])
            ax.plot(edges[1:] - reach / 121, np.where(share, share / np.diff(edges), np.nan))
        _legend(ax, [f"t = {row['t']:g}" for row in each])
        ax.set(xlabel="weight (all but the outermost 0.1%)", ylabel="density", yscale="log")
        ax.set_title(printable(label), parse_math=False)


def residuals(found: Residuals | None, figure: Figure) -> None:
    if found is None:
        figure.text(0.5, 0.5, "The fit did not converge.", ha="center")
        return
    count = min(3, np.size(found.normal) // len(found.normal))
    for i, ax in enumerate(_panels(figure, 2 * count)):
        plot.residuals(found, ("time", "qq")[i % 2], coordinate=i // 2, ax=ax)


def _panels(figure: Figure, count: int) -> list[Axes]:
    height, width = math.ceil(count / 2), min(count, 2)
    figure.set_size_inches(*((6.4, 4.2) if count == 1 else (9, 0.4 + 3.1 * height)))
    return [figure.add_subplot(height, width, i + 1) for i in range(count)]


def _curves(ax: Axes, rows: Sequence[Table], x: str, y: str) -> None:
    groups = by_label(rows)
    for i, each in enumerate(groups.values()):
        ax.plot([row[x] for row in each], [row[y] for row in each], marker=_MARKERS[i % 6], ms=4)
    ax.grid(alpha=0.25)
    _legend(ax, list(groups))


def _legend(ax: Axes, labels: list[str], **options: Any) -> None:
    # The labels are set afterwards, since Matplotlib may drop one that starts with "_".
    legend = ax.legend(list(ax.lines), ["-"] * len(labels), frameon=False, fontsize=8, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=printable(label), parse_math=False)


def _width(values: np.ndarray) -> float:
    """A standard deviation that outliers do not inflate."""
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(finite, [0.25, 0.75])) / 1.349) if finite.size else 0.0


def _smoothed(values: np.ndarray, grid: np.ndarray, bandwidth: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        sums = [np.nansum(np.exp(-(((values - x) / bandwidth) ** 2) / 2)) for x in grid]
    return np.array(sums) / (len(values) * bandwidth * math.sqrt(2 * math.pi))
