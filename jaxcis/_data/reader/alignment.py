"""Columns that are lined up with spaces, where the place of a word on its line shows its column."""

import re
from collections.abc import Iterable

Span = tuple[int, int]


def _spans(line: str) -> list[Span]:
    return [word.span() for word in re.finditer(r'"[^"]*"|\S+', line)]


def column_spans(lines: Iterable[str], width: int) -> list[Span]:
    """The characters that each column covers in these full rows; empty unless they line up."""
    rows = [spans for spans in map(_spans, lines) if len(spans) == width]
    columns = [
        (min(start for start, _ in cells), max(end for _, end in cells))
        for cells in zip(*rows, strict=True)
    ]
    apart = all(a[1] <= b[0] for a, b in zip(columns, columns[1:], strict=False))
    return columns if apart else []


def _under(span: Span, columns: list[Span], slack: int = 0) -> list[int]:
    return [j for j, (a, b) in enumerate(columns) if a - slack < span[1] and span[0] < b + slack]


def place_cells(line: str, columns: list[Span]) -> list[str] | None:
    """The cells of a short row, each in the column that it stands in; None if that is unclear."""
    cells = [""] * len(columns)
    for start, end in _spans(line):
        found = _under((start, end), columns)
        if len(found) != 1 or cells[found[0]]:
            return None
        cells[found[0]] = line[start:end].strip('"')
    return cells


def place_names(line: str, columns: list[Span]) -> list[str] | None:
    """The words that stand over each column; None for a sentence, or words over no column."""
    phrases = re.split(r"\s{2,}", line.strip())
    spaced_out = len(phrases) > 1 or line.startswith(" " * 6)
    if not columns or not spaced_out or len(line.split()) > 3 * len(phrases):
        return None
    names: list[list[str]] = [[] for _ in columns]
    for start, end in _spans(line):
        if not (found := _under((start, end), columns) or _under((start, end), columns, 3)):
            return None
        for j in found:
            names[j].append(line[start:end].strip('",'))
    return [" ".join(words) for words in names]
