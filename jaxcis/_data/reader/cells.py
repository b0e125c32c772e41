"""A file as rows of text cells, and the kinds of thing that a cell can hold."""

import datetime
import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from jaxcis._data.reader.dates import WINDOWS_EPOCH, interval_start, is_date
from jaxcis._data.reader.numbers import is_missing, is_number

MAX_CELLS = 20_000_000
INVISIBLE = " \t\r\n\0\x1a\u00a0\u202f\u3000\u200b\u200e\u200f\ufeff"
COMMENT = re.compile(r"#+(?!N/?A\b|[A-Z/0]+[!?])|%+|//|!|;+|\*(?= |$)|HDR\b")
_ONES = str.maketrans("023456789", "111111111")
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, with the line (or worksheet row) on which each starts."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""  # empty for a single column or a worksheet, a space for any run of blanks
    text: Sequence[str] = ()  # every line of a text file
    sheet: str | None = None
    epoch: datetime.datetime = WINDOWS_EPOCH  # from which a spreadsheet counts its days
    notes: list[str] = field(default_factory=list)

    @property
    def spaced(self) -> bool:
        return self.delimiter == " "

    @property
    def place_word(self) -> str:
        return "line" if self.sheet is None else "row"

    def place(self, i: int) -> str:
        """Name row `i` and show how it starts."""
        return f"{self.place_word} {self.lines[i]} ({quote(self.rows[i])})"

    def raw(self, i: int) -> str:
        """Row `i` of a text file, as it was written."""
        return self.text[self.lines[i] - 1].expandtabs()

    def has_blank_between(self, i: int, j: int) -> bool:
        return self.lines[j] - self.lines[i] > j - i


def kind(cell: str) -> str:
    """One of "missing", "number", "date" and "text", judged by the cell's form alone."""
    if is_missing(cell):
        return "missing"
    # A long column has few forms once all digits are alike.
    return "text" if len(cell) > 100 else _kind_of_form(cell.translate(_ONES))


@functools.lru_cache(maxsize=4096)
def _kind_of_form(form: str) -> str:
    if is_number(form):
        return "number"
    return "date" if is_date(interval_start(form) or form) else "text"


def sample(items: list[_Item], size: int = 100) -> list[_Item]:
    return items[:: len(items) // size + 1]


def filled(row: Sequence[str]) -> int:
    """The length of a row without the empty cells at its end."""
    length = len(row)
    while length and not row[length - 1]:
        length -= 1
    return length


def quote(row: Sequence[str]) -> str:
    return repr(" ".join(filter(None, row))[:60])


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"The table has over {MAX_CELLS:,} cells. Keep only the data to fit.")


def collect(numbered: Iterable[tuple[int, list[str]]]) -> tuple[list[list[str]], list[int]]:
    """The rows that are not empty, and their numbers."""
    rows, lines, size = [], [], 0
    for line, row in numbered:
        check_size(size := size + len(row))
        if any(row):
            rows.append(row)
            lines.append(line)
    return rows, lines
