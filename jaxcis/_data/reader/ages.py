"""Ages before present, which grow as time runs backwards."""

import re

import numpy as np

from jaxcis._data.reader.names import all_words
from jaxcis._data.reader.table import Column, Table

_UNIT = r"(?:cal|14c|c14)?(?:[km]?(?:years?|yrs?|y|a))?"
_BEFORE_PRESENT = re.compile(
    rf"\b(?:age)?{_UNIT}(?:bp|b2k|b p|b1950)\b|\bbefore (?:present|ad 1950|1950|2000)\b|\bago\b"
)
_GEOLOGICAL = re.compile(r"\b(?:age)?(?:ka|kya|ma|mya)\b")  # units that only ages have
_LONG_UNIT = re.compile(r"\b(?:ky|kyrs?|myrs?)\b")


def _text(column: Column) -> str:
    return " ".join(all_words(" ".join((column.header, *column.aliases))))


def _says_age(text: str) -> bool:
    return bool(re.search(r"\b(?:gas|ice|cal)?ages?(?:\b|cal|bp|ka|yr)", text))


def _counts_back(text: str) -> bool:
    if _BEFORE_PRESENT.search(text) or _GEOLOGICAL.search(text):
        return True
    return _says_age(text) and bool(_LONG_UNIT.search(text))


def names_an_age(column: Column) -> bool:
    """Whether the name alone shows a column of ages. "BP" on its own may be blood pressure."""
    text = _text(column)
    timed = re.search(r"\b(?:cal)?(?:time|k?years?|k?yrs?|ka ?bp)|^ka$", text)
    return _counts_back(text) and (_says_age(text) or bool(timed))


def oriented(table: Table, time: Column, numbers: np.ndarray) -> np.ndarray:
    """Times that grow towards the present: minus the ages, where the column holds ages."""
    text, remarks = _text(time), " ".join(all_words(table.remarks))
    declared = re.search(r"\b(?:years?|k?yrs?|ka|cal) ?(?:bp|b2k)\b|before present", remarks)
    forwards = re.search(r"\b(?:ad|ce)\b", text) and not _BEFORE_PRESENT.search(text)
    if forwards:
        return numbers
    if _counts_back(text) or (declared and _says_age(text)):
        if numbers.max() > 0:
            table.notes.append("Ages run backwards, so the time is minus the age.")
            return 0.0 - numbers
        table.warnings.append(
            f"No age in {time.name!r} is positive, so they are used as times that run forwards. "
            "If they do, call the column 'time'; if not, change their sign."
        )
        return numbers
    # The age of a patient or a tree runs forwards, so a bare "age" needs some sign of geology.
    short_unit = re.search(r"\b(?:d|days?|weeks?|wks?|months?|h|hours?)\b", text)
    ancient = numbers[0] > numbers[-1] or (numbers.max() > 150 and not short_unit)
    cored = any("depth" in _text(column) for column in table.columns)
    doubtful = (ancient or cored) if _says_age(text) else "depth" in text
    if doubtful or _LONG_UNIT.search(text) or (declared and text != "time"):
        table.warnings.append(
            f"{time.name!r} is read as a time that runs forwards. If larger numbers are older, "
            "call the column 'age BP'; if not, call it 'time'."
        )
    return numbers
