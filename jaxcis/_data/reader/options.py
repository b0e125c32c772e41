"""The caller's choices in reading a file, and the caller's own way of spelling them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

from jaxcis._data.reader.dates import ORDERS

Caller = Literal["command", "python", "config"]


@dataclass(frozen=True)
class Options:
    """The keywords of `read_data`, with None for what is left to be detected."""

    time: str | int | None = None
    columns: str | int | Sequence[str | int] | None = None
    series: str | int | None = None
    dt: float | str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def check(self) -> None:
        if self.step is not None and not 0 < self.step < math.inf:
            raise ValueError(
                f"--dt must be a positive number such as 0.25 or 1/12, received {self.dt!r}."
            )
        if self.date_order is not None and self.date_order not in ORDERS:
            raise ValueError(f"--date-order must be dmy, mdy or ymd, received {self.date_order!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', received {self.decimal!r}.")

    @property
    def step(self) -> float | None:
        """`dt` as a number, which is NaN if it cannot be read."""
        if self.dt is None:
            return None
        try:
            top, slash, bottom = str(self.dt).partition("/")
            return float(top) / float(bottom) if slash else float(self.dt)
        except (TypeError, ValueError, ZeroDivisionError):
            return math.nan


_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_FLAGS = "|".join([*(field.name.replace("_", "-") for field in fields(Options)), "init"])
_MENTION = re.compile(
    rf"{_QUOTED}|(?<![\w-])--(?P<flag>{_FLAGS})\b"
    rf"(?: (?:(?P<word>dmy|mdy|ymd|[.,](?= )|\d+/\d+)|(?P<literal>{_QUOTED}|\d[\d.e-]*(?<!\.))))?"
)


def respell(message: str, caller: Caller) -> str:
    """Turn the flags in a message into the keywords of `read_data`, or the keys of a config.

    A keyword keeps its flag beside it, under which the manual lists it. Text in quotes comes from
    the user, and stays as it is.
    """
    if caller == "command":
        return message
    noun, equals = ("keyword", "=") if caller == "python" else ("key", " = ")

    def spell(found: re.Match[str]) -> str:
        if found["flag"] is None:
            return found[0]
        name = found["flag"].replace("-", "_")
        before = message[: found.start()]
        value = repr(found["word"]) if found["word"] else found["literal"]
        article = "The" if before[-2:] in ("", ". ") else "the"
        spelled = name + equals + value if value else f"{article} {noun} {name}"
        if caller == "config":
            return spelled
        return f"{spelled}, or {found[0]}" if before.endswith("(") else f"{spelled} ({found[0]})"

    return _MENTION.sub(spell, message)
