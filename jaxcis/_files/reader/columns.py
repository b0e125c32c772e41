"""Deciding which columns of a table hold the time, the values and the name of the series."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxcis._files.reader.cells import sample
from jaxcis._files.reader.dates import CLOCK
from jaxcis._files.reader.numbers import is_missing, parse_numbers, proven_mark, unproven_mark
from jaxcis._files.reader.table import Column, Table, fold, names_a_time, words
from jaxcis._model.text import printable

_COUNTER_NAMES = {"", "id", "index", "row", "n", "no", "nr", "obs", "unnamed 0", "rownames"}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[012])([0-2]\d|3[01])?")


def listing(columns: Sequence[Column]) -> str:
    names = [repr(c.header[:40]) if c.header else c.name for c in columns[:20]]
    return ", ".join(names) + (", ..." if len(columns) > 20 else "")


def find_column(table: Table, wanted: str | int, flag: str) -> Column:
    """The column with this name, in any letter case, or else at this position, counted from 1."""
    found = (
        [c for c in table.columns if c.name == wanted]
        or [c for c in table.columns if isinstance(wanted, str) and fold(c.name) == fold(wanted)]
        or [c for c in table.columns if str(c.position) == str(wanted).strip()]
    )
    if len(found) == 1:
        return found[0]
    raise ValueError(
        f"{'Several columns are' if found else 'No column is'} called {wanted!r}. {flag} takes a "
        f"position from 1 to {len(table.columns)}, or a name: {listing(table.columns)}."
    )


def find_columns(table: Table, wanted: str | int | Sequence[str | int]) -> list[Column]:
    if isinstance(wanted, str) and not any(fold(c.name) == fold(wanted) for c in table.columns):
        wanted = wanted.split(",")
    items = [wanted] if isinstance(wanted, str | int) else wanted
    return [find_column(table, item, "--columns") for item in items]


def read_numbers(table: Table, column: Column, decimal: str | None) -> np.ndarray:
    def where(i: int) -> str:
        return table.where(column, i)

    others = (proven_mark(sample(c.cells)) for c in table.columns if c.kind == "number")
    mark = decimal or proven_mark(column.cells) or next(filter(None, others), None)
    mark = mark or unproven_mark(column.cells, table.delimiter, where, table.notes)
    values, unit = parse_numbers(column.cells, mark, where)
    if unit:
        table.notes.append(
            f"{printable(column.name)} is in {unit}, as written: it is not rescaled."
        )
    return values


def _counts_rows(column: Column) -> bool:
    first = 0 if column.cells[0] == "0" else 1
    return all(cell == str(i) for i, cell in enumerate(column.cells, first))


def _is_row_number(table: Table, column: Column) -> bool:
    named = " ".join(words(column.header)) in _COUNTER_NAMES
    return table.has_header and named and _counts_rows(column)


def find_time(
    table: Table, free: list[Column], have_values: bool, step: float | None, decimal: str | None
) -> Column | None:
    """The time among the `free` columns: dates, else a telling name, else a rising first column."""
    dated = [c for c in free if c.kind == "date"]
    named = [c for c in free if names_a_time(c.header) and c.kind != "missing"]
    compact = [c for c in free if all(map(_COMPACT_DATE.fullmatch, c.cells))]
    found = [c for c in dated if c in named] or dated or named or compact
    if len(found) == 1 or (found and _calendar_parts(found)):
        return found[0]
    if found:
        raise ValueError(f"The time could be any of {listing(found)}. Choose with --time.")
    numeric = [c for c in free if c.kind == "number" and not _is_row_number(table, c)]
    if len(numeric) < (1 if have_values else 2):
        return None
    first = numeric[0]
    gaps = np.diff(read_numbers(replace(table, notes=[]), first, decimal))
    if not len(gaps) or not ((gaps > 0).all() or (gaps < 0).all()):
        return None
    if not first.header and (step is None or np.allclose(gaps, gaps[0], rtol=0.01, atol=0)):
        return first
    if step is not None and (gaps[0] < 0 or not have_values):
        table.warnings.append(
            f"{listing([first])} runs one way, like a time, but is not used as one. "
            "Settle it with --time or --columns."
        )
    return None


def _calendar_parts(columns: Sequence[Column]) -> list[Column]:
    """Columns of year and month (and day), or year and quarter, in that order."""
    by_name = {fold(c.header): c for c in columns}
    for names in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
        if by_name.keys() >= set(names):
            return [by_name[name] for name in names]
    return []


def join_time(time: Column, free: list[Column]) -> tuple[Column, list[Column]]:
    """Join a time that is spread over several columns; also return the columns used."""
    parts = _calendar_parts([time, *free])
    clocks = [c for c in free if c is not time and all(map(CLOCK.fullmatch, sample(c.cells)))]
    if time in parts and time.kind != "date":
        glue = " Q" if fold(parts[1].header) == "quarter" else " "
    elif len(clocks) == 1 and not re.search(r":(?!00)", " ".join(sample(time.cells))):
        parts, glue = [time, clocks[0]], " "
    else:
        return time, [time]
    pieces = [[cell.removesuffix("T00:00:00").lstrip("Q") for cell in c.cells] for c in parts]
    cells = [glue.join(row) for row in zip(*pieces, strict=True)]
    return Column(time.position, " + ".join(c.name for c in parts), "date", cells), parts


def find_values(table: Table, free: list[Column]) -> list[Column]:
    """Every column of numbers, apart from row numbers and unnamed columns beside named ones."""
    numeric = [c for c in free if c.kind == "number" and not _is_row_number(table, c)]
    chosen = [c for c in numeric if c.header] or numeric
    if not chosen:
        odd = [(c, cell) for c in free for cell in c.cells[:5] if not is_missing(cell)]
        raise ValueError(
            f"Found no column of values among {listing(table.columns)}"
            + (f"; {listing([odd[0][0]])} holds {odd[0][1][:40]!r}" if odd else "")
            + ". Choose one with --columns."
        )
    doubtful = [c for c in numeric if c not in chosen]
    doubtful += [c for c in free if c.kind == "missing" and c.header]
    if doubtful:
        table.warnings.append(
            f"Left out {listing(doubtful)}, with no name or no values. Choose with --columns."
        )
    for left, right in zip(chosen, chosen[1:], strict=False):
        whole = all(re.fullmatch(r"-?\d*", cell) for cell in sample(left.cells + right.cells))
        if table.delimiter == "," and whole and not words(right.header):
            table.warnings.append(
                f"{listing([left, right])} are read as two columns. If they are one number with "
                "a decimal comma, put it in quotes; otherwise confirm with --columns."
            )
    return chosen
