"""Writing small data files for the tests of the reader."""

import io
import re
import zipfile
from pathlib import Path

import openpyxl

from jaxcis import read_data

SAMPLES = Path(__file__).parent / "data" / "reader"


def read_in(folder):
    """A function that saves text or bytes in `folder`, and reads them."""

    def read(content, **options):
        path = folder / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return read


def workbook(sheets, number_format=None, column="B", epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        for cell in page[column] if number_format else ():
            cell.number_format = number_format
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def rewritten(book, pattern, replacement):
    """A workbook with its XML changed, for what openpyxl cannot write."""
    old, changes = zipfile.ZipFile(io.BytesIO(book)), 0
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text, count = re.subn(pattern, replacement, old.read(name).decode())
            new.writestr(name, text)
            changes += count
    assert changes
    return buffer.getvalue()
