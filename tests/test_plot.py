import dataclasses
import io
import sys
import types

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from treasury import fitted

from jaxcis import plot


def axes():
    return Figure().add_subplot()


def covered(figure):
    """The titles of the axes that have ink beneath their legend."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    assert legends
    boxes = [legend.get_window_extent().extents.round().astype(int) for legend in legends]
    figure.set_layout_engine("none")
    for legend in legends:
        legend.set_visible(False)
    canvas.draw()
    ink = np.asarray(canvas.buffer_rgba())[::-1, :, :3].min(-1) < 255
    return [
        legend.axes.get_title()
        for legend, (left, low, right, high) in zip(legends, boxes, strict=True)
        if ink[low:high, left:right].any()
    ]


@pytest.mark.slow
def test_the_sheet_shows_the_fits_own_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    fit = fitted("cir")
    figure = plot.sheet(fit)
    figure.savefig(io.BytesIO(), dpi=30)
    assert [ax.get_xlabel() for ax in figure.axes[4:]] == ["kappa", "theta", "sigma"]
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), fit.residuals().normal)
    assert figure.axes[0].texts[0].get_text() == "2008-11-28"
    assert "Log-likelihood -145.7" in figure.texts[0].get_text()
    assert covered(figure) == []


def test_no_legend_covers_data_that_reach_every_corner():
    times, zigzag = np.arange(60.0), np.tile([-3.0, 3], 30)
    ok, levels = times != 30, np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    result = types.SimpleNamespace(
        **{"times": times, "normal": zigzag, "labels": ["a day"] * 60, "ok": ok},
        **{"values": times, "deviance": zigzag, "name": "x", "interval": lambda level: (0, 1)},
        **{"value": zigzag, "stderr": 0.1 + 0 * times, "past_times": times, "past_values": zigzag},
        **{"horizons": (times + 1) / 3, "probabilities": levels},
        quantiles=np.tile(6 * levels - 3, (60, 1)),
        autocorrelation=lambda lags, squares: zigzag[squares:][:lags] / 4,
    )
    plots = {
        "forecast": lambda ax: plot.forecast(result, ax=ax),
        "profile": lambda ax: plot.profile(result, ax=ax),
        "density": lambda ax: plot.density(times, result, label="a model", ax=ax),
        "weights": lambda ax: plot.weights([*np.geomspace(0.01, 9, 99), -0.01, np.nan], ax=ax),
        "time": lambda ax: plot.residuals(result, "time", ax=ax),
        "qq": lambda ax: plot.residuals(result, "qq", ax=ax),
        "acf": lambda ax: plot.residuals(result, "acf", ax=ax),
    }
    figure = Figure(figsize=(13, 5), layout="constrained")
    for i, (name, draw) in enumerate(plots.items(), 1):
        draw(figure.add_subplot(2, 4, i)).set_title(name)
    assert all(ax.get_legend() for ax in figure.axes) and covered(figure) == []
    fixed = axes()
    fixed.set_ylim(-3, 3)
    assert plot.forecast(result, ax=fixed).get_ylim() == (-3, 3)


def test_a_failed_fit_gets_its_table_alone_and_dollars_are_not_math():
    fit = dataclasses.replace(fitted("ou"), converged=False, warnings=(r"$\nonsense{$",))
    figure = plot.sheet(fit)
    figure.savefig(io.BytesIO(), dpi=30)
    assert not figure.axes and "NOT CONVERGED" in figure.texts[0].get_text()


def test_density_band_and_doubtful_points():
    estimate = types.SimpleNamespace(value=[3.0, 1, 2], stderr=[0.5, 0, 0], ok=[False, True, True])
    ax = plot.density([2, 0, 1], estimate, ax=axes())
    assert ax.lines[0].get_ydata().tolist() == [1, 2, 3]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(3.98)
    assert ax.lines[1].get_xydata().tolist() == [[2, 3]]
    with pytest.raises(ValueError, match="one number for each"):
        plot.density([0, 1], estimate, ax=axes())


def test_weights_count_every_path():
    legend = plot.weights([1, 2, 5, -1, np.nan], ax=axes()).get_legend()
    assert [text.get_text() for text in legend.texts[:2]] == ["positive: 3", "negative: 1"]
    assert legend.get_title().get_text() == "not finite: 1"
    with pytest.raises(ValueError, match="no finite"):
        plot.weights([0, np.nan], ax=axes())
