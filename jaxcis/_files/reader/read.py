"""Reading observed series from CSV, TSV and xlsx files as people save them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources

import numpy as np

from jaxcis._files.reader import cells
from jaxcis._files.reader.columns import (
    find_column,
    find_columns,
    find_time,
    find_values,
    join_time,
    listing,
    read_numbers,
)
from jaxcis._files.reader.dates import ORDERS, dates_from_numbers, parse_dates
from jaxcis._files.reader.numbers import is_missing
from jaxcis._files.reader.table import Column, Table, find_table, names_a_date, words
from jaxcis._model.observations import Data, Rows, as_transitions, make_data, number_series
from jaxcis._model.text import counted, printable

_TREASURY = (
    "US 10-year Treasury constant-maturity yield at month end, in percent "
    "(Federal Reserve H.15, FRED series DGS10)"
)
_PLACEHOLDERS = (-99.0, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


def read_data(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    series: str | int | None = None,
    dt: float | str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Data:
    """Read one series, or a panel, from a CSV, TSV or xlsx file of at most 50 MB.

    Layout, encoding and the spelling of numbers and dates are detected, and `summary()` of the
    result says what was read. What is ambiguous raises a ValueError naming the command-line flag
    that settles it; each flag is the keyword of the same name. Columns and sheets are given by
    name, or by position counted from 1.

    Args:
        path: the file, or "treasury" for the month-end 10-year Treasury yield shipped with jaxcis.
        time: the column of dates or times. Dates become calendar years.
        columns: the value columns, as a list or separated by commas. Default: all numeric ones.
        series: the column that says which series of a panel each row belongs to.
        dt: a constant step such as 0.25 or "1/12". Dates then give only the order, the labels
            and the first time.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        encoding: the name of a text encoding, such as "cp1252".
        sheet: the worksheet of a workbook.

    Example:
        >>> read_data("treasury", dt="1/12").values[:3].tolist()
        [4.1, 4.0, 3.86]
    """
    step = _parse_step(dt)
    if date_order is not None and date_order not in ORDERS:
        raise ValueError(f"--date-order must be dmy, mdy or ymd, received {date_order!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', received {decimal!r}.")
    raw, source = _load(os.fspath(path))
    try:
        grid = cells.read_grid(raw, encoding, decimal, sheet)
        table = find_table(grid)
        id_column = None if series is None else find_column(table, series, "--series")
        time_column, value_columns = _assign(table, time, columns, id_column, step, decimal)
        values = _read_values(table, value_columns, decimal)
        rows, kept = _read_rows(table, time_column, id_column, values, step, date_order, decimal)
        data = make_data(
            rows,
            values[kept],
            source=source if grid.sheet is None else f"{source}, sheet {grid.sheet}",
            columns=[column.name for column in value_columns],
            warnings=table.warnings,
            repeat_hint="" if id_column else " For a panel, name its series column with --series.",
        )
    except ValueError as error:
        raise ValueError(f"{printable(path)}: {error}") from None
    if time_column and step is None and words(time_column.header) in (["year"], ["years"]):
        data = replace(data, time_unit="years")
    as_transitions(data)  # refuses a file with nothing to fit
    return data


def _parse_step(dt: float | str | None) -> float | None:
    if dt is None:
        return None
    try:
        top, slash, bottom = str(dt).partition("/")
        step = float(top) / float(bottom) if slash else float(dt)
    except (TypeError, ValueError, ZeroDivisionError):
        step = np.nan
    if not 0 < step < np.inf:
        raise ValueError(f"--dt must be a positive number such as 0.25 or 1/12, received {dt!r}.")
    return step


def _load(path: str) -> tuple[bytes, str]:
    if path == "treasury" and not os.path.isfile(path):
        return (resources.files("jaxcis") / "data/treasury10y_monthly.csv").read_bytes(), _TREASURY
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe, so the read is bounded too
            raw = file.read(cells.MAX_BYTES + 1) if size <= cells.MAX_BYTES else b""
    except OSError as error:
        raise ValueError(f"Cannot read {path!r}: {error.strerror}. Check the path.") from None
    if max(size, len(raw)) > cells.MAX_BYTES:
        raise ValueError(
            f"{path!r} is over the limit of {cells.MAX_BYTES / 1e6:,.0f} MB. Keep only the rows "
            "and columns to fit, or load it in Python and pass arrays."
        )
    return raw, path


def _assign(
    table: Table,
    time: str | int | None,
    columns: str | int | Sequence[str | int] | None,
    series: Column | None,
    step: float | None,
    decimal: str | None,
) -> tuple[Column | None, list[Column]]:
    """The time column and the value columns: as given, or else as found."""
    clock = None if time is None else find_column(table, time, "--time")
    values = [] if columns is None else find_columns(table, columns)
    given = [column.position for column in (clock, series, *values) if column]
    if len(set(given)) < len(given):
        raise ValueError("--time, --columns and --series must all name different columns.")
    free = [column for column in table.columns if column.position not in given]
    clock = clock or find_time(table, free, bool(values), step, decimal)
    if clock:
        clock, used = join_time(clock, free)
        free = [column for column in free if column not in used]
        table.notes.append(f"Times come from {listing([clock])}.")
    elif step is None:
        raise ValueError(
            f"Found no time column among {listing(table.columns)}. Name it with --time, or give "
            "the step between rows with --dt (1/12 for monthly data in years)."
        )
    values = values or find_values(table, free)
    if unused := [c for c in free if c not in values and c.kind != "missing"]:
        table.notes.append(f"Not used: {listing(unused)}.")
    return clock, values


def _read_values(table: Table, columns: list[Column], decimal: str | None) -> np.ndarray:
    values = np.column_stack([read_numbers(table, column, decimal) for column in columns])
    for column, numbers in zip(columns, values.T, strict=True):
        odd = np.isin(numbers, _PLACEHOLDERS)
        if odd.any() and not (numbers[~odd] < numbers[odd].max() / 2).any():
            i = int(np.argmax(odd))
            table.warnings.append(
                f"{numbers[i]:g} at {table.where(column, i)} is read as a value. "
                "If it marks a missing one, write NA instead."
            )
    return values


def _read_rows(
    table: Table,
    time: Column | None,
    series: Column | None,
    values: np.ndarray,
    step: float | None,
    date_order: str | None,
    decimal: str | None,
) -> tuple[Rows, np.ndarray]:
    """The time and series of each row, and which rows are kept: all but the wholly blank."""
    keep = np.ones(len(values), dtype=bool)
    for column, absent in ((time, is_missing), (series, "".__eq__)):  # a series may be called NA
        if column:
            blank = np.fromiter(map(absent, column.cells), dtype=bool)
            if (orphans := blank & ~np.isnan(values).all(axis=1)).any():
                where = table.where(column, int(np.argmax(orphans)))
                raise ValueError(f"Nothing is given at {where}. Fill it in, or remove the row.")
            keep &= ~blank
    kept = np.flatnonzero(keep)
    if not len(kept):
        raise ValueError("No row has a time and a value. Check --time and --columns.")
    table = replace(table, lines=[table.lines[i] for i in kept])
    ids, names = np.zeros(len(kept), dtype=np.int64), tuple[str, ...]()
    if series:
        ids, names = number_series([unicodedata.normalize("NFC", series.cells[i]) for i in kept])
    stamps = None
    if time:
        time = replace(time, cells=[time.cells[i] for i in kept])
        stamps = _read_times(table, time, ids, step, date_order, decimal)
    else:
        table.notes.append("There is no time column, so the first row is taken as the oldest.")
        if empty := table.lines[-1] - table.lines[0] + 1 - len(kept):
            table.warnings.append(
                f"Skipped {counted(empty, 'empty ' + table.place_word)} among the data. "
                "Write NA for a missing value, so that it counts as a step."
            )
    places = np.array(table.lines)
    return Rows(stamps, ids, places, table.place_word, names, step, tuple(table.notes)), kept


def _read_times(
    table: Table,
    time: Column,
    ids: np.ndarray,
    step: float | None,
    date_order: str | None,
    decimal: str | None,
) -> np.ndarray:
    def where(i: int) -> str:
        return table.where(time, i)

    if time.kind != "number":
        return parse_dates(
            time.cells, order=date_order, ids=ids, step=step, where=where, notes=table.notes
        )
    if names_a_date(time.header) and all(re.fullmatch(r"\d\d\.\d{4}", c) for c in time.cells):
        return parse_dates(time.cells, order=None, ids=ids, step=step, where=where, notes=[])
    numbers = read_numbers(table, time, decimal)
    if converted := dates_from_numbers(time.cells, numbers, names_a_date(time.header)):
        table.notes.append(f"Dates are read as {converted[1]}.")
        return converted[0]
    low, high = numbers.min(), numbers.max()
    if names_a_date(time.header) and high > 80_000:
        raise ValueError(
            f"Cannot read the numbers from {time.cells[0]!r} at {where(0)} onwards as dates. "
            "Write them like 2020-01-31, or call the column 'time' to use them as they are."
        )
    if step is None and (10_000 < low < high < 60_000 or 1e8 < low < high < 5e12):
        table.warnings.append(
            f"Times such as {time.cells[0]!r} are used as they are. If they are spreadsheet dates "
            "or Unix timestamps, call the column 'date' to get time in years."
        )
    if high > 2**53 and all(re.fullmatch(r"[0-8]?\d{1,18}", cell) for cell in time.cells):
        return np.array([int(cell) for cell in time.cells])  # float64 would round them
    return numbers
