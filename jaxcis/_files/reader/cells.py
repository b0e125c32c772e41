"""From the bytes of a text file or a workbook to rows of text cells."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from jaxcis._files.reader.dates import is_date
from jaxcis._files.reader.numbers import Exact, is_missing, is_number

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000
_MARKS = (  # UTF-32 comes first because its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
    b"\x93NUMPY": "a NumPy file",
}
_INVISIBLE = " \t\r\n\0\x1a\u00a0\u202f\u3000\u200b\u200e\u200f\ufeff"


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, with the line (or worksheet row) on which each starts."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)


def kind(cell: str) -> str:
    """One of "missing", "number", "date" and "text"."""
    if is_missing(cell):
        return "missing"
    if len(cell) > 100:
        return "text"
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def sample(items: list[Any], size: int = 100) -> list[Any]:
    return items[:: len(items) // size + 1]


def read_grid(raw: bytes, encoding: str | None, decimal: str | None, sheet: Any) -> Grid:
    """Split a file into cells. Its content decides the format, whatever its extension says."""
    if raw.startswith(b"PK\x03\x04"):
        return _read_workbook(raw, sheet)
    for start, name in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise ValueError(f"The file is {name}. Save it as CSV or xlsx.")
    if sheet is not None:
        raise ValueError("--sheet applies to xlsx workbooks, but this is a text file.")
    notes: list[str] = []
    text = re.sub(r"\r\n?", "\n", _decode(raw, encoding, notes).lstrip("\ufeff"))
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4000])) > len(text[:4000]) / 20:
        raise ValueError("The file is not text. Save it as CSV or xlsx, or give its --encoding.")
    if re.match(r'\s*(<!doctype|<html|<\?xml|\[?\s*\{\s*")', text, re.IGNORECASE):
        raise ValueError("The file holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _find_delimiter(lines, decimal)
    return Grid(*_collect(_split(lines, delimiter)), delimiter, None, notes)


def _collect(numbered: Iterable[tuple[int, list[str]]]) -> tuple[list[list[str]], list[int]]:
    rows, lines, size = [], [], 0
    for line, row in numbered:
        if (size := size + len(row)) > MAX_CELLS:
            raise ValueError(f"The table has over {MAX_CELLS:,} cells. Keep only the data to fit.")
        if any(row):
            rows.append(row)
            lines.append(line)
    return rows, lines


# Text


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if encoding is None and raw[start:400:2].count(0) > len(raw[:400]) / 3:
            encoding = name
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"The file is not {encoding} ({error}). Check --encoding.") from None
    guess = _guess_code_page(raw)
    notes.append(f"The file is not UTF-8; names are read as {guess} (--encoding).")
    if guess != "cp1252":
        return raw.decode(guess, errors="backslashreplace")
    # Byte by byte, so that one stray letter does not garble a file that is otherwise UTF-8.
    strays = {0xDC00 + b: bytes([b]).decode("cp1252", "backslashreplace") for b in range(128, 256)}
    return raw.decode(errors="surrogateescape").translate(strays)


def _guess_code_page(raw: bytes) -> str:
    """Digits are the same in every code page, so a wrong guess can only garble names."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z\x80-\xff]+", raw[:20_000])
    words = [w for w in words if w.decode(errors="replace").count("\ufffd") > len(w) / 3 >= 1]
    pages = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1252"]
    best = from_bytes(b" ".join(words), cp_isolation=pages).best() if words else None
    return best.encoding if best else "cp1252"


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """An empty `delimiter` means a single column, and a space any run of blanks."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip().removeprefix("# ") for line in lines]
    mark = delimiter or "\x1f"
    reader = csv.reader((line + "\n" for line in lines), delimiter=mark, skipinitialspace=True)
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
            yield start, ["NA"] if quoted_blank else [cell.strip(_INVISIBLE) for cell in row]
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Cannot read line {start}: {error}. Check its quotes.") from None


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Judge by the cells that result, since titles and decimal commas defeat csv.Sniffer."""
    filled = [line for line in lines if line.strip(_INVISIBLE + ",;")]
    probe = [line[:2000] for line in sample(filled) if re.search(r"\d", line[:2000])]
    scores = {}
    for delimiter in ("\t", ";", "|", ",", "", " "):
        rows = [row for line in probe for _, row in _split([line], delimiter)]
        if delimiter and sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            continue
        kinds = [kind(cell) for row in rows for cell in row[:30] if cell]
        useless = ("text",) if delimiter else ("text", "date")
        scores[delimiter] = sum(name not in useless for name in kinds) / max(len(kinds), 1)
    # Tabs, semicolons and bars occur in no number or date, so they win unless clearly worse.
    best = max(scores, key=lambda mark: scores[mark] + 0.3 * (mark in ("\t", ";", "|")))
    whole = [line.strip() for line in probe if kind(line.strip()) == "number"]
    if best in (",", "", " ") and len(whole) > len(probe) / 2:
        return _one_or_two_columns(filled, whole, decimal)
    return best


def _one_or_two_columns(lines: list[str], numbers: list[str], decimal: str | None) -> str:
    """Lines such as "4,15" or "1 250" are either one number or two."""
    mark = "," if any("," in line for line in numbers) else " "
    first = next(i for i, line in enumerate(lines) if kind(line.strip()) == "number")
    header = lines[first - 1].strip() if first else None
    split = [line.strip().split(mark) for line in lines[first:] if kind(line.strip()) == "number"]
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
    raise ValueError(
        f"{numbers[0]!r} could be one number or two columns. Put a header with one word for each "
        "column above the data, or pass --decimal , if the numbers have a decimal comma."
    )


# Workbooks


def _read_workbook(raw: bytes, sheet: Any) -> Grid:
    import openpyxl

    try:
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if size > MAX_UNPACKED_BYTES:
            raise _Refusal(
                f"The workbook unpacks to {size / 1e6:,.0f} MB, over the limit of "
                f"{MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save the columns to fit as CSV."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            return _choose_sheet(book.worksheets, sheet)
    except _Refusal as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(
            f"The file is not a readable xlsx workbook ({str(error)[:100]!r}). "
            "Save it again as xlsx or CSV."
        ) from error


class _Refusal(Exception):
    """A sound workbook that cannot be used, as opposed to a damaged one."""


def _choose_sheet(pages: list[Any], sheet: Any) -> Grid:
    titles = [page.title for page in pages]
    if sheet is not None:
        by_name = [p for p in pages if p.title.casefold() == str(sheet).casefold()]
        chosen = by_name or [p for i, p in enumerate(pages, 1) if str(i) == str(sheet)]
        if not chosen:
            raise _Refusal(f"There is no sheet {sheet!r}. --sheet takes one of {titles}.")
        return _read_sheet(chosen[0])
    grids = [_read_sheet(page) for page in pages if page.sheet_state == "visible"]
    tables = [
        grid
        for grid in grids
        if sum("number" in map(kind, row) for row in sample(grid.rows))
        > max(1, len(sample(grid.rows)) / 3)
    ]
    if len(tables) > 1:
        names = [grid.sheet for grid in tables]
        raise _Refusal(f"Several sheets hold numbers. Choose one of {names} with --sheet.")
    return (tables or grids)[0]


def _read_sheet(page: Any) -> Grid:
    page.reset_dimensions()  # some writers declare a wrong size
    numbered = ((i, list(map(_cell_text, row))) for i, row in enumerate(page.iter_rows(), 1))
    return Grid(*_collect(numbered), sheet=page.title)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip(_INVISIBLE)
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format or ""):
        return Exact(f"{Decimal(repr(value)).scaleb(2):f}%")  # as shown, and as saved to CSV
    return Exact(repr(value))
