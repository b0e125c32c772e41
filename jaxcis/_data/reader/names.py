"""What the name of a column says about it."""

import re
import unicodedata

_DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "unix", "epoch"}
_TIME_WORDS = {"t", "time", "times", "period", "zeit", "temps", "tiempo", "year", "years"}
_TIME_WORDS |= {"quarter", "month", "months", "week", "weeks", "day", "days", "hour", "hours"}
_TIME_WORDS |= {"minutes", "seconds"}


def fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()


def all_words(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(header))


def words(header: str) -> list[str]:
    """The words of a header, without any unit in brackets."""
    return all_words(re.sub(r"[(\[].*", "", header))


def names_a_date(header: str) -> bool:
    return not _DATE_WORDS.isdisjoint(words(header))


def names_a_time(header: str) -> bool:
    # "10 year yield", "time deposits" and "#days" name values, so a time word must stand alone.
    if re.fullmatch(r"#(day|week|month)s", fold(header)):
        return False
    first, *rest = words(header) or [""]
    qualified = first in ("t", "time") and set(rest) <= _TIME_WORDS | {"in", "s", "ms", "h"}
    return names_a_date(header) or qualified or (first in _TIME_WORDS and not rest)
