"""Finding the table among titles, headers, rows of units and footnotes."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from jaxcis._files.reader.cells import MAX_CELLS, Grid, kind, sample
from jaxcis._files.reader.numbers import is_missing
from jaxcis._model.text import counted

_DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "unix", "epoch"}
_TIME_WORDS = {"t", "time", "times", "period", "zeit", "temps", "tiempo", "year", "years"}
_TIME_WORDS |= {"quarter", "month", "months", "week", "weeks", "day", "days", "hour", "hours"}
_TIME_WORDS |= {"minutes", "seconds"}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|average|mean|gesamt):?", re.IGNORECASE)
_MAX_SUMMARY_ROWS = 5


@dataclass(frozen=True)
class Column:
    position: int  # from 1
    header: str  # empty if there is none
    kind: str  # what most cells are: "number", "date" or "text"; "missing" if all are
    cells: list[str]

    @property
    def name(self) -> str:
        return self.header or f"column {self.position}"


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: list[int]
    place_word: str  # "line" or "row"
    delimiter: str
    has_header: bool
    notes: list[str]
    warnings: list[str]

    def where(self, column: Column, i: int) -> str:
        name = f"column {column.header!r}" if column.header else column.name
        return f"{self.place_word} {self.lines[i]}, {name}"


def fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()


def words(header: str) -> list[str]:
    """The words of a header, without any unit in brackets."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"[(\[].*", "", header)))


def names_a_date(header: str) -> bool:
    return not _DATE_WORDS.isdisjoint(words(header))


def names_a_time(header: str) -> bool:
    # "10 year yield" and "time deposits" name values, so a time word must stand alone.
    first, *rest = words(header) or [""]
    qualified = first in ("t", "time") and set(rest) <= _TIME_WORDS | {"in", "s", "ms", "h"}
    return names_a_date(header) or qualified or (first in _TIME_WORDS and not rest)


def find_table(grid: Grid) -> Table:
    if not grid.rows:
        raise ValueError("The file is empty. It needs a row for each observation.")
    width = max(map(len, grid.rows))
    if width * len(grid.rows) > MAX_CELLS:
        raise ValueError(f"The table has over {MAX_CELLS:,} cells. Keep only the data to fit.")
    rows = [row + [""] * (width - len(row)) if len(row) < width else row for row in grid.rows]
    profile = _profile(rows)
    start, end = _first_row(rows, profile), _last_row(rows, profile) + 1
    word = "line" if grid.sheet is None else "row"
    at = _header_row(rows, grid, start, profile)
    header = [""] * width if at is None else rows[at]
    if grid.sheet is None:
        _check_widths(grid, at, start, end)
    notes, warnings = list(grid.notes), []
    if above := start - (at is not None):
        notes.append(f"Skipped {counted(above, word)} of titles or units above the data.")
    if start and any(
        name == "number" and re.search(r"\d[.,]\d", cell)
        for name, cell in zip(profile, rows[start - 1], strict=True)
    ):
        warnings.append(
            f"{word.capitalize()} {grid.lines[start - 1]} ({_quote(rows[start - 1])}) is read as "
            "a heading. Correct it if it is an observation."
        )
    if end < len(rows):
        numeric = any("number" in map(kind, row) for row in rows[end:])
        (warnings if numeric or re.search(r"\d[.,]\d", _quote(rows[end])) else notes).append(
            f"Skipped {counted(len(rows) - end, word)} below the data, "
            f"from {word} {grid.lines[end]} ({_quote(rows[end])})."
        )
    columns = []
    for j in range(width):
        cells = [row[j] for row in rows[start:end]]
        name = unicodedata.normalize("NFC", " ".join(header[j].split()))
        columns.append(Column(j + 1, name, _commonest_kind(cells), cells))
    lines = grid.lines[start:end]
    return Table(columns, lines, word, grid.delimiter, at is not None, notes, warnings)


def _quote(row: list[str]) -> str:
    return repr(" ".join(filter(None, row))[:60])


def _commonest_kind(cells: list[str]) -> str:
    counts = Counter(map(kind, sample([cell for cell in cells if not is_missing(cell)])))
    return max(("number", "date", "text"), key=counts.__getitem__) if counts else "missing"


def _profile(rows: list[list[str]]) -> list[str]:
    """The kind of each column, judged by the rows that hold a number."""
    body = [row for row in sample(rows) if "number" in map(kind, row)]
    body = body or [row for row in rows[:10_000] if "number" in map(kind, row)]
    if not body:
        raise ValueError(
            f"Found no column of numbers; the last row is {_quote(rows[-1])}. Values must be plain "
            "numbers, in columns separated by commas, semicolons, tabs or spaces."
        )
    body = body[len(body) // 3 :]  # details of an export may fill the top of a short file
    return [_commonest_kind(list(cells)) for cells in zip(*body, strict=True)]


def _key(profile: list[str]) -> int:
    """The column that best tells an observation from a heading."""
    for name in ("date", "number"):
        if name in profile:
            return profile.index(name)
    raise ValueError("Found no column in which most cells are numbers.")


def _first_row(rows: list[list[str]], profile: list[str]) -> int:
    key = _key(profile)

    def fits(row: list[str]) -> bool:
        kinds = list(map(kind, row))
        pairs = zip(profile, kinds, strict=True)
        clash = any(a in ("number", "date") and b not in (a, "missing") for a, b in pairs)
        return kinds[key] == profile[key] and "number" in kinds and not clash

    def is_heading(row: list[str]) -> bool:
        return all(kind(row[j]) == "text" for j, name in enumerate(profile) if name != "missing")

    start = next((i for i, row in enumerate(rows) if fits(row)), None)
    if start is None:
        start = next(i for i, row in enumerate(rows) if kind(row[key]) == profile[key])
    # Damaged rows just above are observations too, so that they are reported and not skipped.
    while start:
        row = rows[start - 1]
        under_header = start > 1 and is_heading(rows[start - 2]) and not names_a_time(row[key])
        blank = all(map(is_missing, row)) or (row[key] and is_missing(row[key]))
        if not (
            kind(row[key]) == profile[key] or blank or (under_header and "number" in map(kind, row))
        ):
            break
        start -= 1
    return start


def _last_row(rows: list[list[str]], profile: list[str]) -> int:
    key, summaries = _key(profile), 0
    for i in reversed(range(len(rows))):
        row, found = rows[i], kind(rows[i][key])
        total = any(_TOTAL.fullmatch(a) and a != b for a, b in zip(row, rows[i - 1], strict=True))
        gap = profile[key] == "number" and found == "missing"
        if not total and (found == profile[key] or gap):
            return i
        summaries += "number" in map(kind, row)
        if summaries > _MAX_SUMMARY_ROWS:
            break
    return len(rows) - 1  # too many to be a footer: let the parsers name the first bad cell


def _header_row(rows: list[list[str]], grid: Grid, start: int, profile: list[str]) -> int | None:
    """Of the rows just above the data, the one with most names: others hold groups or units."""
    used = [j for j, name in enumerate(profile) if name != "missing"]

    def merit(i: int) -> tuple[int, bool, int]:
        names = {rows[i][j] for j in used} - {""}
        return len(names), any(map(names_a_time, names)), i

    def is_title(i: int) -> bool:
        alone = len(used) > 1 and not any(rows[i][used[0] + 1 :])
        return alone or rows[i][0].startswith("```")

    adjacent = [i for i in range(max(start - 3, 0), start) if not is_title(i)]
    adjacent = [i for i in adjacent if grid.lines[adjacent[-1]] - grid.lines[i] <= 2]
    return max(adjacent, key=merit, default=None)


def _check_widths(grid: Grid, header: int | None, start: int, end: int) -> None:
    """A separator inside a number shifts every later cell, and shows only in the row's length."""
    model = start if header is None else header
    width = len(grid.rows[model])
    for i in range(start, end):
        row = grid.rows[i]
        # Between blanks, an empty cell leaves no trace of which column it was in.
        short = len(row) < width and len(row) > 1 and (header is None or grid.delimiter == " ")
        if any(row[width:]) or (short and any(grid.rows[model][len(row) :])):
            raise ValueError(
                f"Line {grid.lines[i]} has {counted(len(row), 'field')}, but line "
                f"{grid.lines[model]} has {width}. Put quotes around numbers and names that "
                "contain the separator, or separate the columns with semicolons."
            )
