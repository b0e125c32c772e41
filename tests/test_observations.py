import dataclasses
import datetime
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxcis._data.observations import Data, as_transitions

DAYS = ["2020-01-01", "2020-01-02", "2020-01-05"]
INDEX = pd.to_datetime(DAYS)
VALUES = [1.0, 2.0, 4.0]


def test_numeric_times_stay_absolute_and_gaps_are_bridged():
    moves = as_transitions(jnp.array([7.0, 8.0, 8.5, 11.0]), [1.0, None, 3.0, 4.0])
    assert moves.t0.tolist() == [7.0, 8.5] and moves.dt.tolist() == [1.5, 2.5]
    assert moves.x.tolist() == [[1.0], [3.0]] and moves.y.tolist() == [[3.0], [4.0]]
    assert (moves.num_observations, moves.num_missing, moves.time_unit) == (3, 1, None)
    assert moves.label(0) == "t = 8.5" and moves.row(0, end=True) == "index 2 (t = 8.5)"
    assert "1 missing" in moves.description


@pytest.mark.parametrize(
    "arguments",
    [
        (np.array(DAYS, dtype="M8[D]"), VALUES),
        (np.array(DAYS, dtype="M8[ns]"), VALUES),
        (DAYS, VALUES),
        ([datetime.date.fromisoformat(day) for day in DAYS], VALUES),
        (list(INDEX.tz_localize("UTC").tz_convert("Asia/Tokyo")), VALUES),
        (pd.Series(INDEX.tz_localize("UTC").tz_convert("Asia/Tokyo")), pd.Series(VALUES)),
        (pd.Series(VALUES, INDEX),),
        (pd.Series(VALUES, INDEX, dtype="Float64")[::-1],),
        (pd.Series(VALUES, INDEX.to_period("D")),),
        (None, pd.DataFrame({"rate": VALUES}, INDEX)),
    ],
)
def test_dates_become_calendar_years(arguments):
    moves = as_transitions(*arguments)
    np.testing.assert_allclose(moves.dt, np.array([1, 3]) / 365.25, rtol=1e-15)
    assert moves.t0[0] == 2020.0 and moves.y[:, 0].tolist() == [2.0, 4.0]
    assert moves.label(1) == "2020-01-05" and "years" in moves.description


def test_whole_years_fall_within_a_day_of_new_year():
    years = np.arange(1901, 2100)
    moves = as_transitions((years - 1970).astype("M8[Y]"), years)
    assert np.abs(moves.t0 - years[:-1]).max() < 1 / 365


def test_large_timestamps_are_differenced_exactly():
    assert as_transitions(1_700_000_000 + np.array([0.0, 1, 3]), VALUES).dt.tolist() == [1, 2]
    assert as_transitions(17 * 10**17 + np.array([0, 1, 3]), VALUES).dt.tolist() == [1, 2]
    rounded = (1.7e9 + np.array([0, 1000, 3000])).astype(np.float32)
    assert "float32" in as_transitions(rounded, VALUES).warnings[0]


@pytest.mark.parametrize("year", [1680, 1706, 2260])
def test_nanosecond_dates_hold_over_their_whole_range(year):
    dates = np.array([f"{year}-01-01", f"{year}-01-02", "2261-01-01"], "M8[ns]")
    for stamps in (dates, dates + np.timedelta64(1, "ns"), pd.DatetimeIndex(dates)):
        moves = as_transitions(stamps, VALUES)
        assert moves.t0[0] == pytest.approx(year, abs=0.01)
        assert moves.dt.sum() == pytest.approx(2261 - year, abs=0.02)
    close = as_transitions(dates[0] + np.array([0, 1, 3], "m8[ns]"), VALUES)
    np.testing.assert_allclose(close.dt * 31_557_600e9, [1, 2])


def test_every_missing_value_of_pandas_is_bridged():
    frame = pd.DataFrame({"a": [1.0, -999, 4], "b": [2, -999, 5]}, INDEX).replace(-999, pd.NA)
    for values in (frame, frame["a"], frame.to_numpy(), [1, pd.NA, 4], frame.convert_dtypes()):
        moves = as_transitions(INDEX, values)
        assert (moves.num_missing, moves.x[0, 0], moves.y[0, 0]) == (1, 1, 4)
    assert frame.iloc[1, 0] is pd.NA
    with pytest.raises(ValueError, match="time at index 1 is missing"):
        as_transitions([0, pd.NA, 2], VALUES)


@pytest.mark.parametrize(
    ("convert", "level"),
    [
        (np.float32, 5.4e6),
        (np.float16, 100),
        (lambda x: jnp.asarray(x, jnp.bfloat16), 10),
        (lambda x: pd.DataFrame({"a": x - x[0], "b": np.float32(x)}), 5.4e6),
    ],
)
def test_values_that_are_rounded_beside_their_moves_get_a_warning(convert, level):
    walk = np.cumsum(np.random.default_rng(0).normal(size=50))
    (warning,) = as_transitions(0.1, convert(level + walk)).warnings
    assert "float64 NumPy array" in warning
    assert as_transitions(0.1, level + walk).warnings == ()
    assert as_transitions(0.1, np.float32(100 + walk)).warnings == ()
    assert as_transitions(0.1, np.float32(np.round(1e6 + walk))).warnings == ()


def test_advice_on_the_step_suits_a_call_with_arrays():
    trading = pd.Series(1.0, pd.bdate_range("2001-01-01", periods=60))
    assert "pass the step 1/252 as the times" in as_transitions(trading).description
    assert set(as_transitions(1 / 252, trading).dt) == {1 / 252}
    assert as_transitions(0.5, trading).warnings[0].endswith("leave out the step.")
    assert as_transitions(trading).warnings == ()


def test_a_constant_step_counts_missing_rows():
    moves = as_transitions(0.1, np.ma.masked_equal([1, -9, 3, 4], -9))
    assert moves.dt.tolist() == [0.2, 0.1] and moves.t0.tolist() == [0.0, 0.2]


def test_a_step_is_compared_with_the_dates():
    monthly = pd.Series(1.0, pd.date_range("2001-01-31", periods=24, freq="ME"))
    trading = pd.Series(1.0, pd.bdate_range("2001-01-01", periods=60))
    assert as_transitions(1 / 12, monthly).time_unit == "years"
    for step, series in [(1 / 12, monthly), (1, monthly), (1 / 252, trading)]:
        assert as_transitions(step, series).warnings == ()
    assert "apart on average" in as_transitions(1 / 252, monthly).warnings[0]
    assert "2001-03-31" in as_transitions(1 / 12, monthly.drop(monthly.index[3])).warnings[0]


def test_a_partly_missing_row_is_dropped_with_a_warning():
    moves = as_transitions([0, 1, 2], [[1, 2], [np.nan, 3], [4, 5]])
    assert moves.y.tolist() == [[4, 5]] and "index 1" in moves.warnings[0]


def test_random_panels_match_a_plain_loop():
    rng = np.random.default_rng(0)
    for _ in range(30):
        times = [np.cumsum(rng.uniform(0.1, 1, n)) for n in (9, *rng.integers(1, 8, 3))]
        values = [np.where(rng.random(len(t)) < 0.2, np.nan, rng.random(len(t))) for t in times]
        expected = []
        for k, (t, v) in enumerate(zip(times, values, strict=True)):
            t, v = t[~np.isnan(v)], v[~np.isnan(v)]
            expected += [(k, t[i], t[i + 1] - t[i], v[i], v[i + 1]) for i in range(len(t) - 1)]
        times[1], values[1] = times[1][::-1], values[1][::-1]
        moves = as_transitions(times, values)
        found = np.column_stack([moves.series, moves.t0, moves.dt, moves.x, moves.y])
        np.testing.assert_array_equal(found, expected)


def test_pandas_panels_share_one_clock():
    series = pd.Series(VALUES, INDEX)
    moves = as_transitions([series, series[1:], series[:1]])
    assert moves.series.tolist() == [0, 0, 1] and moves.t0[1] == moves.t0[2]
    assert moves.row(2, end=False) == "index 0 (2020-01-02, series 1)"
    assert moves.num_observations == 5 and "series 2" in moves.warnings[0]


def test_data_can_be_built_and_edited():
    data = Data(np.array([0.0, 1, 3]), np.array(VALUES), source="a\x1b[2Jb")
    assert as_transitions(dataclasses.replace(data, times=2 * data.times)).dt.tolist() == [2, 4]
    assert "3 observations" in data.summary() and "\x1b" not in data.summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], VALUES), "Repeated time: index 1 .* and index 2"),
        (([0, 2, 1], VALUES), "out of order: index 1 .* index 2"),
        (([0, np.nan, 1], VALUES), "time at index 1"),
        (([0, 1, 2], [1, np.inf, 2]), "index 1 .* infinite"),
        (([0, 1], [1, np.nan]), "at least two"),
        (([], []), "at least two"),
        (([0, 1], VALUES), "2 times but 3 rows"),
        ((VALUES,), "Both times and values"),
        ((0, VALUES), "positive"),
        ((["03/04/2020", "04/04/2020"], [1, 2]), "ISO"),
        (([0, 1], [1j, 2]), "real numbers"),
        ((pd.DataFrame({"date": INDEX, "x": VALUES}),), "make the times the index"),
        ((0.1, [VALUES, VALUES]), "rows or series"),
        (([INDEX, [0, 1, 2]], [VALUES, VALUES]), "one clock"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        as_transitions(*arguments)


def test_arrays_do_not_import_pandas():
    code = (
        "import runpy, sys; runpy.run_path(sys.argv[1])['as_transitions']([0, 1], [1, 2]);"
        "sys.exit('pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, sys.modules[Data.__module__].__file__], check=True)
