"""Splitting a text file into cells."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator

from jaxcis._data.reader.cells import COMMENT, INVISIBLE, Grid, collect, kind, sample
from jaxcis._data.reader.numbers import is_number
from jaxcis._data.reader.options import Options

_DELIMITERS = ("\t", ";", "|", ",", "", " ")  # empty for a single column, a space for any blanks


def read_text(text: str, options: Options) -> Grid:
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4000])) > len(text[:4000]) / 20:
        remedy = "change --encoding" if options.encoding else "name its encoding with --encoding"
        raise ValueError(f"The file is not text. Save it as CSV or xlsx, or {remedy}.")
    if re.match(r'\s*(<!doctype|<html|<\?xml|\[?\s*\{\s*")', text, re.IGNORECASE):
        raise ValueError("The file holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _find_delimiter(lines, options.decimal)
    return Grid(*collect(_split(lines, delimiter)), delimiter, lines)


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its first line."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    mark = delimiter or "\x1f"
    reader = csv.reader(
        (_closed(line, delimiter) + "\n" for line in lines), delimiter=mark, skipinitialspace=True
    )
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and any(
                line.count(mark) >= lines[start - 1].count(mark) and re.search(r"\d", line)
                for line in lines[start + 1 : reader.line_num]
            ):
                raise csv.Error("a quote opens there and swallows the rows below")
            # Writers of a single column mark a missing value with a pair of quotes.
            quoted_blank = lines[start - 1] == '""'
            yield start, ["NA"] if quoted_blank else [cell.strip(INVISIBLE) for cell in row]
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Cannot read line {start}: {error}. Check its quotes.") from None


def _closed(line: str, delimiter: str) -> str:
    """A quotation may run over several lines of prose, without making them one cell."""
    stray = line.count('"') % 2 and (delimiter == " " or COMMENT.match(line))
    return line.replace('"', "") if stray else line


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Judge by the cells that result, since titles and decimal commas defeat csv.Sniffer."""
    filled = [line for line in lines if line.strip(INVISIBLE + ",;")]
    plain = [line for line in filled if not COMMENT.match(line.lstrip('" '))]
    numeric = [line for line in plain if re.search(r"\d", line)]
    probe = _commonest_lines([line[:2000] for line in sample(numeric if numeric[1:] else filled)])
    scores = {"": 0.0}
    for delimiter in _DELIMITERS:
        rows = [row for line in probe for _, row in _split([line], delimiter)]
        if delimiter and sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            continue
        kinds = [kind(cell) for row in rows for cell in row[:30] if cell]
        useless = ("text",) if delimiter else ("text", "date")
        scores[delimiter] = sum(name not in useless for name in kinds) / max(len(kinds), 1)
    # Tabs, semicolons and bars occur in no number or date, so they win unless clearly worse.
    best = max(
        (mark for mark in _DELIMITERS if mark in scores),
        key=lambda mark: scores[mark] + 0.3 * (mark in ("\t", ";", "|")),
    )
    whole = [line.strip() for line in probe if is_number(line.strip())]
    if best in (",", "", " ") and len(whole) > len(probe) / 2:
        return _one_or_two_columns(filled, whole, decimal)
    return best


def _commonest_lines(lines: list[str]) -> list[str]:
    """The most lines that some delimiter splits alike, which leaves out prose however long."""
    groups: dict[tuple[str, int, tuple[int, ...]], list[str]] = defaultdict(list)
    for delimiter in _DELIMITERS:
        for line in lines:
            kinds = [kind(cell) for _, row in _split([line], delimiter) for cell in row[:30]]
            if "number" in kinds:
                words = tuple(j for j, name in enumerate(kinds) if name == "text")
                values = kinds.count("number") + kinds.count("date")
                # Lines such as "Rows: 712" count for little beside rows of a time and a value.
                groups[delimiter, 1 if words and values < 2 else 3, words].append(line)
    best = max(groups, key=lambda key: key[1] * len(groups[key]), default=None)
    return [line for line in lines if re.search(r"\d", line)] if best is None else groups[best]


def _one_or_two_columns(lines: list[str], numbers: list[str], decimal: str | None) -> str:
    """Lines such as "4,15" or "1 250" are either one number or two."""
    mark = "," if any("," in line for line in numbers) else " "
    first = next(i for i, line in enumerate(lines) if is_number(line.strip()))
    header = lines[first - 1].strip() if first else None
    split = [line.strip().split(mark) for line in lines[first:] if is_number(line.strip())]
    if any(len(row) < 2 or re.match(r"0\d", row[1]) for row in split):
        return ""
    if (header and mark not in header) or (mark == "," and decimal == ","):
        return ""
    leading = [int(row[0]) for row in split if row[0].isdecimal()]
    steps = {b - a for a, b in zip(leading, leading[1:], strict=False)}
    if len(steps) == 1 and steps != {0}:
        return mark
    if mark == "," and (header or (decimal == "." and "." not in numbers[0])):
        return mark
    if mark == " " and header is None and decimal is not None:
        return ""
    if mark == "," and decimal is None and "." not in numbers[0]:
        remedy = "Give --decimal , for one number, or --decimal . for two columns."
    elif mark == ",":
        remedy = "Put a header with one word for each column above the data."
    else:
        remedy = "Put commas between columns, or take the spaces out of numbers."
    raise ValueError(f"{numbers[0]!r} could be one number or two columns. {remedy}")
