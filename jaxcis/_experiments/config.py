"""Read the TOML file of an experiment, and refuse anything that the format does not define."""

from __future__ import annotations

import codecs
import difflib
import itertools
import re
import sys
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

VERSION = 1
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
    path = Path(path).expanduser()
    full = _parse(path)
    overrides, where = full.pop("quick", None), str(path)
    _check_version(full, where)
    _check_settings(full, where)
    if overrides is None:
        return Config(path, full, False)
    _check_value("quick", overrides, _TABLE, where)
    if held := sorted(overrides.keys() & {"format_version", "experiment"}):
        raise ValueError(f"{where}: [quick] cannot change {held[0]}. Remove it from that table.")
    _check_settings(full | overrides, f"{where}, with [quick]")
    return Config(path, full | overrides if quick else full, True)


class _Rule(NamedTuple):
    wanted: str
    holds: Callable[[Any], bool]


def _number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _array(value: Any) -> bool:
    return _number(value) or (
        isinstance(value, list)
        and all(map(_array, value))
        and len({_shape(each) for each in value}) == 1
    )


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value), *_shape(value[0])) if isinstance(value, list) else ()


def _whole(low: int, high: int = 10**9) -> _Rule:
    wanted = f"a whole number from {low} to {high:,}, without quotes"
    return _Rule(wanted, lambda value: type(value) is int and low <= value <= high)


def _list(rule: _Rule, increasing: bool = False) -> _Rule:
    def holds(value: Any) -> bool:
        if not (isinstance(value, list) and value and all(map(rule.holds, value))):
            return False
        return not increasing or all(a < b for a, b in itertools.pairwise(value))

    return _Rule(f"{'an increasing' if increasing else 'a'} list, each {rule.wanted}", holds)


def _either(one: _Rule, other: _Rule) -> _Rule:
    return _Rule(f"{one.wanted}, or {other.wanted}", lambda x: one.holds(x) or other.holds(x))


def _choice(names: Iterable[str]) -> _Rule:
    listed = list(names)
    return _Rule(f"one of {', '.join(map(repr, listed))}", lambda value: value in listed)


_TEXT = _Rule(
    "non-empty text in quotes", lambda value: isinstance(value, str) and bool(value.strip())
)
_FLAG = _Rule("true or false", lambda value: isinstance(value, bool))
_TABLE = _Rule("a table", lambda value: isinstance(value, dict))
_NUMBER = _Rule("a finite number", _number)
_POSITIVE = _Rule("a positive number", lambda value: _number(value) and value > 0)
_ARRAY = _Rule("a finite number, or a list of them with rows of equal length", _array)
_STATE = _either(_NUMBER, _list(_NUMBER))
_COUNT, _SEVERAL, _TIMES = _whole(1), _whole(2), _list(_POSITIVE, increasing=True)
_COLUMN = _either(_TEXT, _COUNT)
_METHODS = _Rule("one or more [[methods]] tables", _list(_TABLE).holds)

READING = {
    "time": _COLUMN,
    "columns": _either(_COLUMN, _list(_COLUMN)),
    "series": _COLUMN,
    "dt": _either(_POSITIVE, _TEXT),
    "date_order": _choice(["dmy", "mdy", "ymd"]),
    "decimal": _choice(".,"),
    "encoding": _TEXT,
    "sheet": _COLUMN,
}
_START = {"params": _TABLE, "x0": _STATE, "methods": _METHODS}
_ERRORS = _START | {"t": _POSITIVE, "truth": _ARRAY, "replications": _SEVERAL}
_COSTS = {
    "costs": _list(_SEVERAL, increasing=True),
    "replications": _either(_SEVERAL, _list(_SEVERAL)),
}
# The required and the optional keys of each experiment.
_EXPERIMENTS: dict[str, tuple[dict[str, _Rule], dict[str, _Rule]]] = {
    "spread": (_ERRORS | {"paths": _SEVERAL}, {"y": _STATE}),
    "horizon": (
        _ERRORS | {"t": _TIMES, "paths": _SEVERAL},
        {"y": _STATE, "error": _choice(["rmse", "mad"]), "growth": _FLAG},
    ),
    "cost": (_ERRORS | _COSTS, {"y": _STATE}),
    "weights": (_START | {"t": _TIMES, "paths": _SEVERAL}, {}),
    "fit": (
        {"data": _TEXT},
        READING | {"init": _TABLE, "fix": _TABLE, "max_points": _whole(1, 10**15)},
    ),
}

_CLOCK = {"delta": _POSITIVE, "alpha": _POSITIVE}
_RESAMPLING = {"stages": _COUNT, "threshold": _NUMBER, "marginal": _FLAG}
_OPTIONS = {
    "Midpoint": {"legs": _COUNT, "rate": _POSITIVE, "blur": _POSITIVE},
    "CIS": _CLOCK | {"nodes": _COUNT, "candidates": _COUNT, "adapt_noise": _FLAG} | _RESAMPLING,
    "GCIS": _CLOCK,
    "Wagner": _CLOCK,
    "Euler": {"steps": _COUNT},
}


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
        place = _show(lines[int(found[1]) - 1]) if found else "it"
        raise ValueError(f"{path} is not valid TOML: {error}. Correct {place}.") from None


def _check_version(settings: Table, where: str) -> None:
    if "format_version" not in settings:
        raise ValueError(f"{where}: format_version is missing. Begin with format_version = 1.")
    _check_value("format_version", settings["format_version"], _COUNT, where)
    if settings["format_version"] > VERSION:
        raise ValueError(
            f"{where} has format_version {settings['format_version']}, but this jaxcis reads up "
            f"to {VERSION}. Upgrade jaxcis."
        )


def _check_settings(settings: Table, where: str) -> None:
    kind = _kind(settings, "experiment", _EXPERIMENTS, where)
    required, optional = _EXPERIMENTS[kind]
    required = {"format_version": _COUNT, "experiment": _TEXT, "model": _TEXT} | required
    optional = optional | {"title": _TEXT, "seed": _whole(0, 2**63 - 1)}
    _check_table(settings, required, optional, where)
    for name in ("params", "init", "fix"):
        for key, value in settings.get(name, {}).items():
            _check_value(f"{name}.{key}", value, _ARRAY, where)
    if kind == "fit":
        return
    labels: list[str] = []
    for number, method in enumerate(settings["methods"], 1):
        _check_method(method, settings, f"{where}, method {number}")
        if (label := label_of(method)) in labels:
            raise ValueError(f"{where}: two methods are called {label!r}. Give each its own label.")
        labels.append(label)
    if kind != "weights":
        _check_lengths(settings, where)


def label_of(method: Table) -> str:
    return method.get("label") or method["method"]


def _check_method(method: Table, settings: Table, where: str) -> None:
    name, kind = _kind(method, "method", _OPTIONS, where), settings["experiment"]
    shared = {"label": _TEXT, "model": _TEXT} | ({} if kind == "cost" else {"paths": _SEVERAL})
    _check_table(method, {"method": _TEXT}, shared | _OPTIONS[name], where)
    if kind == "weights" and name != "CIS":
        raise ValueError(f"{where}: only forward CIS has weights to show. Set method = 'CIS'.")
    if name == "GCIS" and "y" not in settings:
        raise ValueError(f"{where}: GCIS estimates densities only. Give the end point y.")
    if "nodes" in method and ("y" in settings or kind == "weights"):
        raise ValueError(f"{where}: nodes applies to estimates of the mean only. Remove it.")
    if "stages" not in method and (given := sorted(method.keys() & _RESAMPLING.keys())):
        raise ValueError(f"{where}: {given[0]} applies to resampling only. Give stages too.")


def _check_lengths(settings: Table, where: str) -> None:
    state = _shape(settings["x0"]) or (1,)
    if (_shape(settings.get("y", settings["x0"])) or (1,)) != state:
        raise ValueError(f"{where}: y and x0 differ in length. Give each {state[0]} number(s).")
    times, one = _shape(settings["t"]), () if "y" in settings else state
    allowed = [times + one] + [times] * (one == (1,))
    if _shape(settings["truth"]) not in allowed:
        what = "the density at y" if "y" in settings else f"the {state[0]} mean(s) of the state"
        each = f" for each of the {times[0]} time(s) in t" if times else ""
        raise ValueError(
            f"{where}: truth has shape {_shape(settings['truth'])}, not {allowed[0]}. "
            f"Give {what}{each}."
        )
    if _shape(settings["replications"]) not in ((), _shape(settings.get("costs"))):
        raise ValueError(
            f"{where}: replications and costs differ in length. Give one number, or one per cost."
        )
    if settings.get("growth") and len(settings["t"]) < 5:
        raise ValueError(f"{where}: growth fits a cubic. Give five or more times in t.")


def _kind(table: Table, key: str, names: Iterable[str], where: str) -> str:
    if key not in table:
        raise ValueError(f"{where}: {key} is missing. Add it as {_choice(names).wanted}.")
    if not _choice(names).holds(table[key]):
        raise ValueError(f"{where}: unknown {key} {_show(table[key])}.{_advice(table[key], names)}")
    return table[key]


def _check_table(
    table: Table, required: dict[str, _Rule], optional: dict[str, _Rule], where: str
) -> None:
    rules = required | optional
    for key, value in table.items():
        if key not in rules:
            raise ValueError(f"{where}: unknown key {_show(key)}.{_advice(key, rules)}")
        _check_value(key, value, rules[key], where)
    for key, rule in required.items():
        if key not in table:
            place = "" if rule in (_TABLE, _METHODS) else ", above the first [table]"
            raise ValueError(f"{where}: {key} is missing. Add it as {rule.wanted}{place}.")


def _check_value(key: str, value: Any, rule: _Rule, where: str) -> None:
    if not rule.holds(value):
        raise ValueError(f"{where}: {key} must be {rule.wanted}; got {_show(value)}.")


def _advice(given: Any, names: Iterable[str]) -> str:
    folded = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(given).lower(), folded, 1)
    guess = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return f"{guess} Choose from {', '.join(names)}."


def _show(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
