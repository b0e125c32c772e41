"""Times and values out of arrays, lists and pandas objects, without importing pandas."""

import datetime
import itertools
import re
import sys
from typing import Any

import numpy as np

from jaxcis._common.text import printable

_YEAR = np.timedelta64(31_557_600, "s")
_EPOCH = np.datetime64("2000-01-01")
# The bits of precision in the floating-point types that are coarser than float64.
_PRECISION = {"float32": 24, "float16": 11, "bfloat16": 8}


def as_float(stamps: Any) -> Any:
    if stamps.dtype.kind == "M":
        # A count of nanoseconds overflows 292 years from the epoch.
        return 2000.0 + (stamps.astype("M8[us]") - _EPOCH) / _YEAR
    return stamps / _YEAR if stamps.dtype.kind == "m" else stamps.astype(np.float64)


def is_pandas(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, pandas.Series | pandas.DataFrame)


def _blank_out(items: np.ndarray) -> np.ndarray:
    """Objects with None in place of `pandas.NA`, which NumPy can neither compare nor convert."""
    pandas = sys.modules.get("pandas")
    if pandas is None or items.dtype.kind != "O":
        return items
    items = items.copy()
    items[pandas.isna(items)] = None
    return items


def _is_list(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) > 0


def _iso_date(item: Any) -> Any:
    if hasattr(item, "to_timestamp"):
        item = item.to_timestamp()
    if isinstance(item, str) and re.match(r"\d{4}-\d\d", item):
        item = datetime.datetime.fromisoformat(item + "-01" * (len(item) == 7))
    if item is None or item != item:
        return np.datetime64("NaT", "us")
    if not isinstance(item, datetime.date | np.datetime64):
        raise ValueError(f"found {str(item)[:40]!r}")
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item, "us")  # type: ignore[call-overload]


def as_stamps(times: Any) -> np.ndarray:
    """Times as a 1-D array of datetime64, timedelta64, integers or floats."""
    column = times.array if is_pandas(times) and times.ndim == 1 else times
    if getattr(column, "tz", None) is not None:
        column = column.tz_convert(None)
    if str(getattr(column, "dtype", "")).startswith("period"):
        column = column.to_timestamp()
    try:
        stamps = _blank_out(np.asarray(column))
        stamps = stamps[:, 0] if stamps.shape[1:] == (1,) else stamps
        if stamps.ndim != 1:
            raise ValueError(f"expected shape (n,), received {stamps.shape}")
        if stamps.dtype.kind in "OU" and len(stamps):
            if isinstance(stamps[0], datetime.timedelta):
                return stamps.astype("m8[us]")
            if hasattr(stamps[0], "__float__") and not isinstance(stamps[0], str | np.datetime64):
                return stamps.astype(np.float64)
            return np.array([_iso_date(item) for item in stamps])
        if stamps.dtype.kind not in "Mmiuf":
            raise ValueError(f"found {stamps.dtype}")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Times must be numbers, dates or ISO date strings ({error}). For a panel, pass a list "
            "of time arrays and a list of value arrays."
        ) from None
    if stamps.dtype.kind not in "Mm":
        return stamps
    # Nanoseconds are kept only where they matter, since their differences overflow at 292 years.
    coarse = stamps.astype(f"{stamps.dtype.kind}8[us]")
    matter = np.datetime_data(stamps.dtype)[0] == "ns" and (coarse < stamps).any()
    return stamps if matter and np.ptp(as_float(coarse)) < 290 else coarse


def _as_values(values: Any, warnings: list[str]) -> np.ndarray:
    """Values as `(n, d)` float64, with NaN for every kind of missing value."""
    try:
        if is_pandas(values):
            dtypes = list(values.dtypes) if values.ndim == 2 else [values.dtype]
        else:
            values = np.asanyarray(values)
            dtypes = [values.dtype]
        if odd := [dtype for dtype in dtypes if dtype.kind in "Mmc"]:
            raise ValueError(f"found {odd[0]}")
        if is_pandas(values):
            values = values.to_numpy()
        array = np.ma.filled(_blank_out(values).astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Values must be real numbers, with NaN where one is missing ({printable(error)}). "
            "In a DataFrame, make the times the index and keep only the columns to fit."
        ) from None
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"Values must have shape (n,) or (n, d), received {array.shape}.")
    array = np.asarray(array[:, None] if array.ndim == 1 else array)
    for column, dtype in zip(array.T, itertools.cycle(dtypes)):
        if _rounding_shows(column, name := str(dtype).lower()):
            warnings.append(
                f"Values are {name}, whose rounding exceeds 1% of a typical move and so biases the "
                "noise. Pass the unrounded data as a float64 NumPy array."
            )
    return array


def _rounding_shows(values: np.ndarray, dtype: str) -> bool:
    """Whether values that were stored as `dtype` lie on a grid that is coarse for their moves."""
    if dtype not in _PRECISION:
        return False
    values = values[np.isfinite(values)]
    moves = np.abs(np.diff(values))
    if not moves.any():
        return False
    spacing = np.median(np.spacing(np.abs(values))) * 2.0 ** (53 - _PRECISION[dtype])
    exact_counts = spacing < 1 and np.array_equal(values, np.round(values))
    return not exact_counts and spacing > 0.01 * np.median(moves[moves > 0])


def as_step(times: Any) -> float | None:
    """The constant step, if `times` is a scalar."""
    if times is None or isinstance(times, list | tuple) or np.ndim(times) > 0:
        return None
    step = np.asarray(np.timedelta64(times) if isinstance(times, datetime.timedelta) else times)
    if step.dtype.kind not in "iufm" or not 0 < as_float(step) < np.inf:
        raise ValueError(
            f"A single time is a constant step and must be a positive number, received {times!r}."
        )
    return float(as_float(step))


def split_panel(times: Any, values: Any) -> list[tuple[Any, Any]]:
    """The times (None if not given) and the values of each series."""
    if _is_list(times) and np.ndim(times[0]) > 0:
        if not hasattr(values, "__len__") or is_pandas(values) or len(values) != len(times):
            raise ValueError(f"A panel of {len(times)} time arrays needs as many value arrays.")
        return list(zip(times, values, strict=True))
    if times is None and _is_list(values) and np.ndim(values[0]) > 0:
        shapes = {np.shape(item) for item in values}
        if is_pandas(values[0]) or len(shapes) > 1 or np.ndim(values[0]) > 1:
            return [(None, item) for item in values]
        if len(values[0]) > len(values):
            raise ValueError(
                f"{len(values)} lists of {len(values[0])} values could be rows or series. Pass an "
                "(n, d) array for one series, or a list of time arrays for a panel."
            )
    return [(times, values)]


def one_series(times: Any, values: Any, step: float | None, warnings: list[str]) -> Any:
    if times is None and is_pandas(values):
        times = values.index
        if type(times).__name__ == "RangeIndex" and step is None and times.name is None:
            warnings.append(
                "The index only counts rows, and is used as the time. "
                "Pass times or a step to set the unit of time."
            )
    if times is None and step is None:
        raise ValueError(
            "Both times and values are needed: pass times (or one constant step) and then values, "
            "a pandas object indexed by time, or the result of read_data."
        )
    array = _as_values(values, warnings)
    if times is None:
        return None, array
    stamps = as_stamps(times)
    if len(stamps) != len(array):
        raise ValueError(
            f"There are {len(stamps)} times but {len(array)} rows of values. "
            "Values must have shape (n,) or (n, d), with one row for each time."
        )
    if stamps.dtype.kind == "f" and stamps.itemsize < 8 and len(stamps) > 1 and step is None:
        gaps = np.abs(np.diff(stamps))
        if np.any(np.spacing(np.abs(stamps[1:])) > 0.01 * gaps) and np.ptp(gaps) > 0:
            warnings.append(
                f"Times are {stamps.dtype}, whose rounding exceeds 1% of a gap. "
                "Pass them as a float64 NumPy array."
            )
    return stamps, array
