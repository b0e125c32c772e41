"""Rows that are shorter or longer than the rest of their table."""

from jaxcis._common.text import counted
from jaxcis._data.reader.alignment import column_spans, place_cells
from jaxcis._data.reader.cells import Grid, filled, sample
from jaxcis._data.reader.header import Header
from jaxcis._data.reader.numbers import is_number


def rectangle(
    grid: Grid, body: list[int], header: Header, notes: list[str], warnings: list[str]
) -> list[list[str]]:
    """The rows `body`, filled out to one width with empty cells."""
    rows = [_without_comment(grid.rows[i]) if grid.spaced else grid.rows[i] for i in body]
    names = [] if header.main is None else header.rows[header.main]
    width = max(len(names), *map(len, rows))
    if grid.sheet is None:
        needed = _check_widths(grid, body, rows, header)
        if short := [k for k, row in enumerate(rows) if len(row) < needed]:
            _place_short_rows(grid, body, rows, short, needed, notes, warnings)
    return [row + [""] * (width - len(row)) if len(row) < width else row for row in rows]


def _without_comment(row: list[str]) -> list[str]:
    return row[: row.index("#", 1)] if "#" in row[1:] else row


def _check_widths(grid: Grid, body: list[int], rows: list[list[str]], header: Header) -> int:
    """The number of fields in a full row.

    A separator inside a number shifts every later cell, and shows only in the row's length.
    """
    lengths = list(map(filled, rows))
    widest = max(lengths)
    if header.main is not None:
        model, width = header.main, len(header.rows[header.main])
    else:
        longest = [row for row, length in zip(rows, lengths, strict=True) if length == widest]
        if longest[1:] and not all(_may_be_cut(row, grid.delimiter) for row in longest):
            return widest
        # Rows that hold only a time do not show how wide a row with its values is.
        k = min(range(len(rows)), key=lambda k: (len(rows[k]) < 2, len(rows[k])))
        model, width = body[k], len(rows[k])
    if widest > width:
        k = next(k for k, length in enumerate(lengths) if length > width)
        raise ValueError(
            f"Line {grid.lines[body[k]]} has {counted(lengths[k], 'field')}, but line "
            f"{grid.lines[model]} has {width}. Put quotes around numbers and names that contain "
            "the separator, or give every row the same fields, with NA for a missing value."
        )
    return widest


def _may_be_cut(row: list[str], delimiter: str) -> bool:
    """Whether two cells of a row could be the halves of one number, such as 4,1 or 1 250."""
    return any(is_number(a + delimiter + b) for a, b in zip(row[1:], row[2:], strict=False) if b)


def _is_bare_time(grid: Grid, i: int) -> bool:
    """Whether a row has one cell, at the very start of its line."""
    return len(grid.rows[i]) == 1 and not grid.raw(i)[0].isspace()


def _place_short_rows(
    grid: Grid,
    body: list[int],
    rows: list[list[str]],
    short: list[int],
    width: int,
    notes: list[str],
    warnings: list[str],
) -> None:
    """A short row lacks its last cells, unless columns that line up show a gap elsewhere."""
    full = [k for k, row in enumerate(rows) if len(row) >= width]
    lines = [grid.raw(body[k]) for k in sample(full, 1000)] if grid.spaced else []
    columns = column_spans(lines, width)
    padded = any("  " in line.rstrip() for line in lines)
    unsure, moved = [], False
    for k in short:
        placed = place_cells(grid.raw(body[k]), columns) if columns else None
        gap = placed is not None and not all(placed[: len(rows[k])])
        # With single spaces throughout, the first cells line up wherever they belong.
        if placed is not None and (padded or gap):
            rows[k], moved = placed, moved or gap
        # A record that starts late or ends early leaves its short rows at one end.
        elif grid.spaced and full[0] < k < full[-1] and not _is_bare_time(grid, body[k]):
            unsure.append(k)
    how = "cells are placed as they line up" if moved else "the last cells are taken as missing"
    notes.append(
        f"In {counted(len(short), 'short row')}, first at line {grid.lines[body[short[0]]]}, {how}."
    )
    if unsure:
        warnings.append(
            f"Spaces do not show which cell is absent from {grid.place(body[unsure[0]])}, so it is "
            "taken to be the last. Write NA for each missing value."
        )
