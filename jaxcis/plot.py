"""Matplotlib plots of fits and estimates.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. `sheet` makes a
figure of its own, with no pyplot. Matplotlib is imported when first needed.
"""

from __future__ import annotations

import textwrap
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcis._analysis.result import state_of
from jaxcis._analysis.states import observed_with
from jaxcis._common.text import printable
from jaxcis._data.records import Records, moves_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.path import Path

    from jaxcis._analysis.forecast import Forecast
    from jaxcis._analysis.profile import Profile
    from jaxcis._analysis.residuals import Residuals
    from jaxcis._analysis.result import Fit
    from jaxcis._analysis.states import States
    from jaxcis._montecarlo.estimate import Estimate

__all__ = ["density", "forecast", "profile", "residuals", "sheet", "states", "weights"]

_DOUBT: dict[str, Any] = {"marker": "x", "color": "C3", "ls": "", "label": "not ok"}
_GUIDE: dict[str, Any] = {"color": "0.45", "lw": 0.8, "ls": "--"}
# A sheet shows at most so many coordinates and profiles.
_COORDINATES, _PROFILES = 3, 8
_CORNERS: dict[Any, tuple[int, int]] = {
    "upper left": (0, 1),
    "upper right": (1, 1),
    "lower left": (0, 0),
    "lower right": (1, 0),
}
# A legend is given this much room for its size, as the layout may yet shrink the axes.
_SLACK = 1.15


def residuals(
    result: Residuals, kind: str = "time", *, coordinate: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot the residuals of a fit as normal scores.

    Args:
        result: The result of `Fit.residuals`.
        kind: "time" for the scores against time, "qq" for a normal quantile plot, or "acf" for the
            autocorrelations of the scores and of their squares.
        coordinate: Which coordinate of the state to plot, counted from 0.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The Matplotlib axes that were drawn on.

    Raises:
        ValueError: If there is no such `kind` or `coordinate`.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> data = cis.read_data("treasury", dt="1/12")
        >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
        >>> ax = cis.plot.residuals(fit.residuals(), "qq")
        >>> ax.get_xlabel()
        'normal quantile'
    """
    draw = {"time": _in_time, "qq": _quantiles, "acf": _correlations}.get(kind)
    if draw is None:
        raise ValueError(f'kind must be "time", "qq" or "acf"; got {kind!r}.')
    _column(result.normal, 1, coordinate)
    ax = _axes(ax)
    draw(result, coordinate, ax)
    return ax


def profile(result: Profile, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot a profile log-likelihood, relative to its value at the estimate.

    The confidence interval lies where the curve is above the dashed line, and the title gives its
    ends. Crosses mark the points that are not `ok`.

    Args:
        result: The result of `Fit.profile`.
        level: The confidence level of the interval, between 0 and 1.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The Matplotlib axes that were drawn on.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> data = cis.read_data("treasury", dt="1/12")
        >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
        >>> ax = cis.plot.profile(fit.profile("sigma"))
        >>> ax.get_xlabel()
        'sigma'
    """
    ax, (low, high), fall = _axes(ax), result.interval(level), -result.deviance / 2
    ax.plot(result.values, np.where(result.ok, fall, np.nan), ".-")
    ax.axhline(-(NormalDist().inv_cdf((1 + level) / 2) ** 2) / 2, **_GUIDE)
    _doubts(ax, result.values, fall, result.ok)
    ends = " to ".join("?" if np.isnan(end) else f"{end:.3g}" for end in (low, high))
    ends = "no end reached" if np.isnan([low, high]).all() else ends
    ax.set(ylabel="profile log-likelihood", title=f"{100 * level:g}%: {ends}")
    ax.set_xlabel(printable(result.name), parse_math=False)
    if not result.ok.all():
        _legend(ax)
    return ax


def forecast(result: Forecast, *, coordinate: int = 0, ax: Axes | None = None) -> Axes:
    """Plot a forecast as a fan that follows the recent observations.

    The band between the lowest and the highest quantile is shaded, then that between the next two,
    and so on. A quantile that is left in the middle is drawn as a line.

    Args:
        result: The result of `Fit.forecast`.
        coordinate: Which coordinate of the state to plot, counted from 0.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The Matplotlib axes that were drawn on.

    Raises:
        ValueError: If there is no such `coordinate`.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> data = cis.read_data("treasury", dt="1/12")
        >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
        >>> forecast = fit.forecast([0.5, 1.0], num_paths=4096)
        >>> ax = cis.plot.forecast(forecast)
        >>> ax.get_legend_handles_labels()[1]
        ['5% to 95%', '25% to 75%', '50%']
    """
    past, origin = _column(result.past_values, 1, coordinate), result.past_times[-1]
    rows, columns = np.argsort(result.horizons), np.argsort(result.probabilities)
    levels, times = result.probabilities[columns], origin + np.append(0, result.horizons[rows])
    fan = _column(result.quantiles, 2, coordinate)[rows][:, columns]
    fan = np.vstack([np.full(len(levels), past[-1]), fan]).T
    ax, recent = _axes(ax), result.past_times >= origin - 3 * result.horizons.max()
    ax.plot(result.past_times[recent], past[recent], color="0.2", lw=1)
    _fan(ax, times, levels, fan, np.append(True, result.ok[rows]))
    return ax


def states(
    result: States,
    kind: str = "smoothed",
    *,
    coordinate: int = 0,
    series: int = 0,
    columns: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the quantiles of a hidden coordinate over the data.

    Args:
        result: The result of `jaxcis.states` or `Fit.states`.
        kind: "smoothed", "filtered" or "predicted".
        coordinate: Which coordinate of the state to plot, counted from 0.
        series: Which series of a panel to plot, counted from 0.
        columns: The indices of the columns of the data to draw as points. By default they are those
            that are on the scale of this coordinate and rise and fall with it.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The Matplotlib axes that were drawn on.

    Raises:
        ValueError: If there is no such `kind`, `coordinate`, `series` or column.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> params, key = {"mu": 0.0, "sigma": 1.0}, jax.random.key(0)
        >>> found = cis.states(cis.models.brownian, params, [0, 4], [1.0, 3.0], at=[2], key=key)
        >>> cis.plot.states(found).get_legend_handles_labels()[1]
        ['data', '5% to 95%', '25% to 75%', '50%']
    """
    if kind not in ("smoothed", "filtered", "predicted"):
        raise ValueError(f'kind must be "smoothed", "filtered" or "predicted"; got {kind!r}.')
    _column(result.smoothed.mean, 1, coordinate)
    if not len(rows := np.flatnonzero(result.series == series)):
        raise ValueError(f"series must be from 0 to {result.series.max()}; got {series!r}.")
    times, values = observed_with(result, coordinate, series, columns)
    own, ax = getattr(result, kind), _axes(ax)
    rows, order = rows[np.argsort(result.times[rows])], np.argsort(result.probabilities)
    for k, column in enumerate(values.T):
        style: Any = {"color": "0.2", "ms": 3, "zorder": 3, "rasterized": len(times) > 5000}
        ax.plot(times, column, ".", label=None if k else "data", **style)
    fan = own.quantiles[rows][:, order, coordinate].T
    _fan(ax, result.times[rows], result.probabilities[order], fan, own.ok[rows])
    return ax


def density(
    y: Any, estimate: Estimate, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a batch of density estimates as a curve, with a band of ±1.96 standard errors.

    Crosses mark the estimates that are not `ok`.

    Args:
        y: The place of each estimate on the horizontal axis, one number for each. For a model with
            one coordinate, these are the end points.
        estimate: A batch of densities, such as `jaxcis.density` returns.
        label: The name of the curve in the legend.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The Matplotlib axes that were drawn on.

    Raises:
        ValueError: If `y` does not hold one number for each estimate.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> ou, params = cis.models.ou, {"kappa": 0.5, "theta": 0.0, "sigma": 1.0}
        >>> y = [[-0.5], [0.5], [2.0]]
        >>> estimate = cis.density(ou, params, 1.0, y, 1.0, key=jax.random.key(0))
        >>> ax = cis.plot.density(y, estimate, label="t = 1")
        >>> ax.get_ylabel()
        'density'
    """
    y, value, error = (np.ravel(each) for each in (y, estimate.value, estimate.stderr))
    if y.shape != value.shape:
        raise ValueError(
            f"y must hold one number for each of {len(value)} estimates; got {len(y)}."
        )
    order, ok = np.argsort(y), np.broadcast_to(np.ravel(estimate.ok), y.shape)
    ax, y, value, error = _axes(ax), y[order], value[order], error[order]
    (line,) = ax.plot(y, value, label=label)
    ax.fill_between(
        y, value - 1.96 * error, value + 1.96 * error, color=line.get_color(), alpha=0.3, lw=0
    )
    _doubts(ax, y, value, ok[order])
    ax.set(xlabel="y", ylabel="density")
    if label or not ok.all():
        _legend(ax)
    return ax


def weights(samples: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the tails of importance weights, with the positive and negative ones apart.

    Each curve gives the share of the paths whose weight exceeds a given size, and both axes are
    logarithmic. A tail that falls more slowly than the dashed line has infinite variance.

    Args:
        samples: The result of `jaxcis.paper.sample`, or an array of weights of shape (paths,) or
            (times, paths). If there are several times, the last is drawn.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The Matplotlib axes that were drawn on.

    Raises:
        ValueError: If no weight is both finite and different from zero.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> ou, params = cis.models.ou, {"kappa": 0.5, "theta": 0.0, "sigma": 1.0}
        >>> samples = cis.paper.sample(ou, params, 1.0, 1.0, key=jax.random.key(0))
        >>> ax = cis.plot.weights(samples)
        >>> ax.get_ylabel()
        'share of paths above'
    """
    weight = np.atleast_2d(np.asarray(getattr(samples, "weight", samples), float))[-1]
    finite = np.isfinite(weight)
    if not np.any(weight[finite]):
        raise ValueError("There is no finite, non-zero weight to plot.")
    ax, scale = _axes(ax), np.abs(weight[finite]).mean()
    for sign, name in ((1, "positive"), (-1, "negative")):
        size = np.sort(sign * weight[finite & (sign * weight > 0)])[::-1] / scale
        if len(size):
            share = np.arange(1, len(size) + 1) / len(weight)
            ax.loglog(size, share, drawstyle="steps-post", label=f"{name}: {len(size):,}")
    top = max(np.abs(weight[finite]).max() / scale, 2)
    ax.loglog([1, top], [1, top**-2], label="slope -2", **_GUIDE)
    ax.set(xlabel="|weight| over its mean", ylabel="share of paths above")
    ax.set_xlim(left=max(ax.get_xlim()[0], 1e-2))
    lost = f"not finite: {np.sum(~finite):,}" if not finite.all() else None
    _legend(ax, title=lost)
    return ax


def sheet(fit: Fit) -> Figure:
    """Make one figure with a fit's table, its residuals, a forecast and its profiles.

    These are all computed by this call. At most the first three coordinates and the first eight
    parameters are drawn. A fit that did not converge gets its table alone.

    Args:
        fit: The result of `jaxcis.fit`.

    Returns:
        A Matplotlib figure. It does not belong to pyplot, so save it with its `savefig` method.

    Raises:
        ValueError: If a converged fit was loaded without its model.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> data = cis.read_data("treasury", dt="1/12")
        >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
        >>> figure = cis.plot.sheet(fit)
        >>> [ax.get_title() for ax in figure.axes[:4]]
        ['Residuals', 'Normal plot', 'Dependence', 'Forecast']
    """
    from matplotlib.figure import Figure

    dim = moves_of(state_of(fit).data).x.shape[1]
    shown = min(dim, _COORDINATES) * fit.converged
    names = fit.names[:_PROFILES] if fit.converged else ()
    found = fit.residuals() if shown else None
    ahead = _outlook(fit) if shown else None
    hidden = fit.states() if shown and isinstance(state_of(fit).data, Records) else None
    coordinates = min(hidden.smoothed.mean.shape[1], _COORDINATES) if hidden else 0
    profiles = [fit.profile(name) for name in names]

    lines = fit.summary().splitlines()
    for title, part in (
        ("residuals", found),
        ("forecast", ahead),
        ("states", hidden and hidden.smoothed),
        *(("profile", p) for p in profiles),
    ):
        lines += [
            f"Warning ({title}): {printable(text)}" for text in (part.warnings if part else ())
        ]
    if fit.converged and (shown < dim or len(names) < len(fit.names)):
        lines.append(f"Drawn: the first {shown} coordinates and {len(names)} profiles.")
    lines = [part for line in lines for part in textwrap.wrap(line, 165) or [""]]
    count, top = shown + coordinates + -(-len(names) // 4), 0.16 * len(lines) + 0.2
    height = top + 2.7 * count
    figure = Figure(figsize=(13, height))
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - top / height), h_pad=0.08)
    style: dict[str, Any] = {"family": "monospace", "size": 9, "va": "top", "parse_math": False}
    figure.text(0.01, 1 - 0.1 / height, "\n".join(lines), **style)
    if count:
        # Legends are placed before the layout is made, so the axes start near their final size.
        figure.subplotpars.update(0.05, 0.7 / height, 0.99, 1 - top / height, hspace=0.4)
    grid = figure.add_gridspec(max(count, 1), 4)
    for k in range(shown):
        assert found is not None and ahead is not None
        axes = [figure.add_subplot(grid[k, column]) for column in range(3 if hidden else 4)]
        for kind, ax in zip(("time", "qq", "acf"), axes, strict=False):
            residuals(found, kind, coordinate=k, ax=ax)
        if not hidden:
            forecast(ahead, coordinate=k, ax=axes[3])
        for ax, title in zip(
            axes, ("Residuals", "Normal plot", "Dependence", "Forecast"), strict=False
        ):
            ax.set_title(title + f" of {'Y' if hidden else 'X'}{k + 1}" * (dim > 1))
    for k in range(coordinates):
        assert hidden is not None and ahead is not None
        axes = [figure.add_subplot(grid[shown + k, part]) for part in (slice(3), 3)]
        states(hidden, coordinate=k, series=hidden.series[-1], ax=axes[0])
        forecast(ahead, coordinate=k, ax=axes[1])
        for ax, title in zip(axes, ("Smoothed state", "Forecast"), strict=True):
            ax.set_title(title + f" of X{k + 1}" * (coordinates > 1))
    for i, each in enumerate(profiles):
        profile(each, ax=figure.add_subplot(grid[shown + coordinates + i // 4, i % 4]))
    return figure


def _fan(ax: Axes, times: np.ndarray, levels: np.ndarray, fan: np.ndarray, ok: np.ndarray) -> None:
    """`fan` has a row of quantiles for each of the rising `levels`."""
    for i in range(middle := len(levels) // 2):
        label = f"{100 * levels[i]:g}% to {100 * levels[-1 - i]:g}%"
        shade = 0.2 + 0.5 * i / middle
        ax.fill_between(times, fan[i], fan[-1 - i], color="C0", alpha=shade, lw=0, label=label)
    if len(levels) % 2:
        ax.plot(times, fan[middle], color="C0", label=f"{100 * levels[middle]:g}%")
    _doubts(ax, times, fan[middle], ok)
    ax.set(xlabel="time", ylabel="value")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    _legend(ax, ncols=1 + (len(levels) > 9))


def _outlook(fit: Fit) -> Forecast:
    """A forecast of the last series, over up to two dozen typical steps."""
    data, names = moves_of(state_of(fit).data), state_of(fit).data.rows.names
    steps = data.dt[data.series == data.series[-1]]
    reach = np.median(steps) * np.clip(len(steps) / 4, 1, 24)
    series = names[data.series[-1]] if names else None
    return fit.forecast(reach * (np.arange(1, 9) / 8) ** 2, series=series, num_paths=4096)


def _in_time(result: Residuals, coordinate: int, ax: Axes) -> None:
    z = _column(result.normal, 1, coordinate)
    ax.plot(result.times, z, ".", ms=3, rasterized=len(z) > 5000)
    for height in (-1.96, 1.96):
        ax.axhline(height, **_GUIDE)
    worst = int(np.argmax(np.nan_to_num(np.abs(z))))
    side = 1 if result.times[worst] < result.times.mean() else -1
    ax.annotate(
        printable(result.labels[worst]),
        (result.times[worst], z[worst]),
        (4 * side, 0),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        size="small",
        parse_math=False,
    )
    ok = _column(result.ok, 1, coordinate)
    _doubts(ax, result.times, z, ok)
    ax.set(xlabel="time", ylabel="normal score")
    if not ok.all():
        _legend(ax)


def _quantiles(result: Residuals, coordinate: int, ax: Axes) -> None:
    from scipy import special

    z, ok = (_column(each, 1, coordinate) for each in (result.normal, result.ok))
    z, ok = (each[~(np.isnan(z) & ok)] for each in (z, ok))
    order, rank = np.argsort(z), np.arange(1, len(z) + 1)
    # The k-th of n uniform values has a beta distribution.
    low, middle, high = special.ndtri(
        special.betaincinv(rank, rank[::-1], [[0.025], [0.5], [0.975]])
    )
    many = len(z) > 5000
    ax.fill_between(middle, low, high, color="0.85", lw=0, label="95%, pointwise", rasterized=many)
    ax.plot(middle, z[order], ".", ms=3, rasterized=many)
    _doubts(ax, middle, z[order], ok[order])
    ax.set(xlabel="normal quantile", ylabel="normal score")
    _legend(ax)


def _correlations(result: Residuals, coordinate: int, ax: Axes) -> None:
    count = len(result.normal)
    lags = np.arange(1, int(np.clip(count // 4, 1, 20)) + 1)
    for offset, label in ((-0.2, "scores"), (0.2, "their squares")):
        found = result.autocorrelation(len(lags), squares=offset > 0)
        ax.bar(lags + offset, _column(found, 1, coordinate), 0.4, label=label)
    for sign in (-1, 1):
        ax.axhline(sign * 1.96 / np.sqrt(count), **_GUIDE)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.locator_params(axis="x", integer=True)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -2.2 / np.sqrt(count)), max(high, 2.2 / np.sqrt(count)), auto=True)
    _legend(ax, ncols=2)


def _doubts(ax: Axes, x: np.ndarray, y: np.ndarray, ok: np.ndarray) -> None:
    if not ok.all():
        ax.plot(x[~ok], y[~ok], **_DOUBT)


def _legend(ax: Axes, **options: Any) -> None:
    """Put the legend in an empty corner, or else raise the top of the axes to make one.

    Matplotlib's "best" place is only the least covered one.
    """
    from matplotlib.transforms import Bbox

    legend = ax.legend(fontsize="small", frameon=False, loc="upper left", **options)
    # Reading a limit brings the scales up to date.
    bottom = ax.get_ylim()[0]
    box = legend.get_window_extent().transformed(ax.transAxes.inverted())
    width, height = _SLACK * box.x1, min(_SLACK * (1 - box.y0), 0.7)
    marks = _marks(ax)
    # Limits that the caller has chosen stay. Otherwise the last stretch frees the upper corners.
    for stretch in np.linspace(1, 1 / (1 - height), 9) if ax.get_autoscaley_on() else [1]:
        for corner, (right, upper) in _CORNERS.items():
            low = stretch * upper * (1 - height)
            room = Bbox.from_bounds(right * (1 - width), low, width, stretch * height)
            if not any(path.intersects_bbox(room, filled) for path, filled in marks):
                if stretch > 1:
                    top = (ax.transAxes - ax.transData).transform((0, stretch))[1]
                    ax.set_ylim(bottom, top, auto=None)
                legend.set_loc(corner)
                return
    legend.set_loc("best")


def _marks(ax: Axes) -> list[tuple[Path, bool]]:
    """What is drawn, as paths in fractions of the axes, each with whether it is filled."""
    from matplotlib.path import Path
    from matplotlib.transforms import BboxTransformTo

    drawn: list[tuple[Any, Path, bool]] = [(each, each.get_path(), False) for each in ax.lines]
    drawn += [(each, each.get_path(), True) for each in ax.patches]
    drawn += [(each, path, True) for each in ax.collections for path in each.get_paths()]
    pixels = [(each.get_transform().transform_path(path), filled) for each, path, filled in drawn]
    for text in ax.texts:
        box = BboxTransformTo(text.get_window_extent())
        pixels.append((box.transform_path(Path.unit_rectangle()), True))
    return [(ax.transAxes.inverted().transform_path(path), filled) for path, filled in pixels]


def _column(array: np.ndarray, axis: int, coordinate: int) -> np.ndarray:
    array = array if array.ndim > axis else array[..., None]
    if coordinate not in range(array.shape[axis]):
        raise ValueError(
            f"coordinate must be from 0 to {array.shape[axis] - 1}; got {coordinate!r}."
        )
    return array[..., coordinate]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
