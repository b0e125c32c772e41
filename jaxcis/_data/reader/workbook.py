"""Reading the cells of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from decimal import Decimal
from typing import Any

from jaxcis._data.reader.cells import INVISIBLE, Grid, collect, kind, sample
from jaxcis._data.reader.numbers import Exact

MAX_UNPACKED_BYTES = 200_000_000
# Excel's built-in date formats for East Asia and Thailand, which openpyxl takes for numbers.
_LOCAL_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)}
# Strict Open XML has the same parts as the usual kind, under other namespaces.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"


class _Refusal(Exception):
    """A sound workbook that cannot be used, as opposed to a damaged one."""


def read_workbook(raw: bytes, sheet: str | int | None) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            book = openpyxl.load_workbook(_unpackable(raw), read_only=True, data_only=True)
            return _choose_sheet(book.worksheets, sheet)
    except _Refusal as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(
            f"The file is not a readable xlsx workbook ({str(error)[:100]!r}). "
            "Save it again as xlsx or CSV."
        ) from error


def _unpackable(raw: bytes) -> io.BytesIO:
    """The workbook in a form that openpyxl knows, once its size has been checked."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if (size := sum(item.file_size for item in archive.infolist())) > MAX_UNPACKED_BYTES:
        raise _Refusal(
            f"The workbook unpacks to {size / 1e6:,.0f} MB, over the limit of "
            f"{MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save the columns to fit as CSV."
        )
    names = archive.namelist()
    if not any(_STRICT.search(archive.read(n)) for n in names if n.endswith("workbook.xml")):
        return io.BytesIO(raw)
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
        for name in names:
            copy.writestr(name, _STRICT.sub(_USUAL, archive.read(name)))
    return usual


def _choose_sheet(pages: list[Any], sheet: str | int | None) -> Grid:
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
    epoch = page.parent.epoch
    rows = ([_cell_text(cell, epoch) for cell in row] for row in page.iter_rows())
    return Grid(*collect(enumerate(rows, 1)), sheet=page.title, epoch=epoch)


def _cell_text(cell: Any, epoch: datetime.datetime) -> str:
    from openpyxl.utils.datetime import from_excel, to_excel

    value = cell.value
    if type(value) in (int, float) and cell.style_array.numFmtId in _LOCAL_DATE_FORMATS:
        value = from_excel(value, epoch)
    # A time of 24 hours or more in the format h:mm arrives as a date just after the epoch.
    early = isinstance(value, datetime.datetime) and 0 <= (value - epoch).days < 366
    if early and re.fullmatch(r"[^dy]*:[^dy]*", _format_codes(cell).lower()):
        value = from_excel(to_excel(value, epoch), timedelta=True)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip(INVISIBLE)
    if "%" in _format_codes(cell):
        return Exact(f"{Decimal(repr(value)).scaleb(2):f}%")  # as shown, and as saved to CSV
    return Exact(repr(value))


def _format_codes(cell: Any) -> str:
    """A cell's number format without its literal text."""
    return re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format or "")
