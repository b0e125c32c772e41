"""Read the TOML file of an experiment, and refuse anything that `config_schema` does not define."""

from __future__ import annotations

import codecs
import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from jaxcis._common.text import shown
from jaxcis._data.reader.options import Options

READING = [field.name for field in dataclasses.fields(Options)]
_MAX_BYTES = 1_000_000

Table = dict[str, Any]


class Config(NamedTuple):
    """A checked config. Files that it names are relative to `path.parent`."""

    path: Path
    settings: Table
    """The keys as written, with those of [quick] in their place if that was asked for."""
    has_quick: bool

    @property
    def seed(self) -> int:
        return self.settings.get("seed", 0)


def read_config(path: str | Path, quick: bool = False) -> Config:
    """Both the full and the quick settings are checked, whichever are asked for."""
    # Importing pydantic is slow, and the other commands do not need it.
    from jaxcis._experiments import config_schema as schema

    path = Path(path).expanduser()
    full, place = _parse(path), ""
    try:
        schema.check_header(full)
        overrides = full.pop("quick", None)
        for part, settings in {"": full, ", with [quick]": full | (overrides or {})}.items():
            place = part
            schema.check_experiment(settings)
            labels = []
            for number, method in enumerate(settings.get("methods", ()), 1):
                place = f"{part}, method {number}"
                schema.check_method(method, settings)
                if (label := label_of(method)) in labels:
                    raise ValueError(f"two methods are called {label!r}. Give each its own label.")
                labels.append(label)
    except ValueError as error:
        raise ValueError(f"{path}{place}: {error}") from None
    return Config(path, settings if quick else full, overrides is not None)


def label_of(method: Table) -> str:
    return method.get("label") or method["method"]


def _parse(path: Path) -> Table:
    try:
        with open(path, "rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(
            f"Cannot read the config {str(path)!r}: {error.strerror}. Give the path of a TOML file."
        ) from None
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is over 1 MB, too large for a config. Give a TOML file.")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        if "\0" in text:
            raise UnicodeError
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    lines = re.split(r"\r\n?|\n", text)
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        # Quoting the line shows characters that an editor hides, such as a no-break space.
        found = re.search(r"at line (\d+)", str(error))
        place = shown(lines[int(found[1]) - 1]) if found else "it"
        raise ValueError(f"{path} is not valid TOML: {error}. Correct {place}.") from None
