"""Event records, as NONMEM and its relatives keep them: doses and observations share one table."""

import re
from dataclasses import replace

from jaxcis._common.text import counted
from jaxcis._data.reader.cells import COMMENT, Grid
from jaxcis._data.reader.columns import find_column, find_columns
from jaxcis._data.reader.names import words
from jaxcis._data.reader.numbers import is_missing
from jaxcis._data.reader.options import Options
from jaxcis._data.reader.table import Column, Table

# IGNORE=C and IGNORE=@ leave out the rows that start with these.
_IGNORED = re.compile(rf"{COMMENT.pattern}|@|[Cc](?![A-Za-z_])")


def _are_event_records(names: set[str]) -> bool:
    # On its own, AMT or MDV may mean something else, such as a ticker.
    items = names & {"id", "time", "dv", "amt", "evid", "mdv"}
    if items & {"amt", "mdv"}:
        return len(items) > 2 or bool(items & {"dv", "evid"}) or items == {"time", "mdv"}
    return "evid" in items or (len(items) == 3 and "c" in names)


def comment_marks(grid: Grid) -> re.Pattern[str]:
    """What a row that is only a remark starts with."""
    headers = ({" ".join(words(cell)) for cell in row} for row in grid.rows[:200])
    return _IGNORED if any(map(_are_event_records, headers)) else COMMENT


def observations(table: Table, options: Options) -> tuple[Table, Options]:
    """The table without its doses, and the options with ID and DV as the series and the values.

    If AMT is among the columns that are asked for, the doses stay. Any other kind of table is
    returned as it is.
    """
    items = {" ".join(words(n)): c for c in table.columns for n in (*c.aliases, c.header)}
    if not _are_event_records(set(items)) or _amount_is_observed(table, items, options):
        return table, options
    if options.columns is None and "dv" in items:
        options = replace(options, columns=items["dv"].position)
    if (
        options.series is None
        and "id" in items
        and 1 < len(set(items["id"].cells)) < len(table.lines)
    ):
        options = replace(options, series=items["id"].position)
    series = None if options.series is None else find_column(table, options.series, "--series")
    chosen = [] if options.columns is None else find_columns(table, options.columns)
    if len(chosen) > 1 and items.get("amt") in chosen and items.keys() >= {"time", "dv"}:
        return _with_doses(table, items, series), options
    observed = table.take(_observed_rows(table, items, series))
    return replace(observed, lacks_events=bool(_events(items))), options


def _with_doses(table: Table, items: dict[str, Column], series: Column | None) -> Table:
    """One row for each time, in which DV is missing unless it was observed."""
    observed, ignored = set(_observed_rows(table, items, series, True)), _ignored(items)
    subjects = series.cells if series else [""] * len(table.lines)
    rows = [i for i in range(len(subjects)) if i not in ignored]
    amounts = [("" if _is_zero(cell) else cell) for cell in items["amt"].cells]
    values = [cell if i in observed else "NA" for i, cell in enumerate(items["dv"].cells)]
    _require_boluses(table, items, [i for i in rows if amounts[i] or i not in observed])
    kept, early = list[int](), list[int]()
    for i in rows:
        j = kept[-1] if kept else None
        same = j is not None and (subjects[i], _time(items, i)) == (subjects[j], _time(items, j))
        # Two doses or two observations at one time stay apart, and are refused as repeated times.
        if j is None or not same or (amounts[i] and amounts[j]) or {i, j} <= observed:
            kept.append(i)
            continue
        if i in observed:
            early += [i] * bool(amounts[j])
            values[j] = values[i]
            observed.add(j)
        amounts[j] = amounts[j] or amounts[i]
    if early:
        table.warnings.append(
            f"Observations that follow a dose at the same time: {len(early):,}, first at "
            f"{table.place_word} {table.lines[early[0]]}. They are taken as made just before it. "
            "If the dose changes them at once, give them a slightly later time."
        )
    cells = {items["amt"].position: [x or "0" for x in amounts], items["dv"].position: values}
    columns = [replace(c, cells=cells.get(c.position, c.cells)) for c in table.columns]
    return replace(table, columns=columns).take(kept)


def _time(items: dict[str, Column], i: int) -> float | str:
    try:
        return float(items["time"].cells[i].replace(",", "."))
    except ValueError:
        return items["time"].cells[i]


def _require_boluses(table: Table, items: dict[str, Column], events: list[int]) -> None:
    """A dose is read as one instant addition to one coordinate, and any other is refused."""
    remedy = "Write each dose as a row of its own, and an infusion as a covariate."
    for name in items.keys() & {"rate", "addl", "ss", "evid", "tinf"}:
        for i in events:
            cell = items[name].cells[i]
            if cell[:1] in ("3", "4") if name == "evid" else not _is_zero(cell):
                raise ValueError(
                    f"Only instant doses are read, but see {table.where(items[name], i)}. {remedy}"
                )
    doses = [i for i in events if not _is_zero(items["amt"].cells[i])]
    if "cmt" in items and len({items["cmt"].cells[i] for i in doses}) > 1:
        raise ValueError(
            "The doses differ in CMT. Give those of each compartment a column of their own."
        )


def _amount_is_observed(table: Table, items: dict[str, Column], options: Options) -> bool:
    """Whether AMT is the quantity to fit, in a table with none of NONMEM's other marks."""
    if items.keys() & {"dv", "evid", "mdv"}:
        return False
    if options.columns is None:
        return len(table.columns) == 3 or not any(map(_is_zero, items["amt"].cells))
    return items["amt"] in find_columns(table, options.columns)


def _observed_rows(
    table: Table, items: dict[str, Column], series: Column | None, dosed: bool = False
) -> list[int]:
    """The rows that are neither ignored nor events."""
    rows, rule = range(len(table.lines)), _event_columns(items)
    ignored, events = _ignored(items), _events(items)
    for left_out, why in (
        (ignored, "marked in column C"),
        (set() if dosed else events, _reason(rule)),
    ):
        if left_out:
            table.notes.append(
                f"Skipped {counted(len(left_out), 'row')} {why}, "
                f"first at {table.place_word} {table.lines[min(left_out)]}."
            )
    kept = [i for i in rows if i not in ignored and i not in events]
    if not kept:
        raise ValueError(
            f"No row is an observation: all are {_reason(rule)}, or marked in column C."
        )
    resets = {i for i in _flagged(items, "evid") if items["evid"].cells[i][0] in "34"}
    if not dosed:
        _warn_of_jumps(table, series, kept, sorted((_flagged(items, "amt") | resets) & events))
    for name in ("dvid", "cmt", "ytype"):
        if name in items and len({items[name].cells[i] for i in kept}) > 1:
            table.warnings.append(
                f"Observations with different {name.upper()} are read as one quantity. "
                "Keep the rows of only one."
            )
    return kept


def _ignored(items: dict[str, Column]) -> set[int]:
    marks = items["c"].cells if "c" in items else []
    return {i for i, cell in enumerate(marks) if _IGNORED.match(cell)}


def _event_columns(items: dict[str, Column]) -> list[str]:
    return [name for name in ("mdv", "evid") if name in items] or ["amt"]


def _events(items: dict[str, Column]) -> set[int]:
    """The rows in which MDV or EVID is not 0 or, lacking both, that hold a dose."""
    return _flagged(items, *_event_columns(items)) - _ignored(items)


def _flagged(items: dict[str, Column], *names: str) -> set[int]:
    columns = [items[name] for name in names if name in items]
    return {i for c in columns for i, cell in enumerate(c.cells) if not _is_zero(cell)}


def _is_zero(cell: str) -> bool:
    return is_missing(cell) or bool(re.fullmatch(r"[-+]?0*[.,]?0*(?:[eE][-+]?\d+)?", cell))


def _reason(rule: list[str]) -> str:
    return f"with {' or '.join(name.upper() for name in rule)} other than 0"


def _warn_of_jumps(table: Table, series: Column | None, kept: list[int], doses: list[int]) -> None:
    subjects = series.cells if series else [""] * len(table.lines)
    first = {subjects[i]: i for i in reversed(kept)}
    last = {subjects[i]: i for i in kept}
    if between := [i for i in doses if first.get(subjects[i], i) < i < last[subjects[i]]]:
        table.warnings.append(
            f"Doses or resets fall between observations: {len(between):,}, first at "
            f"{table.place_word} {table.lines[between[0]]}. The model does not see them, and takes "
            "their effect for noise. Give the rows after each dose a series of their own, or read "
            "AMT as a further column and name it in the model's doses."
        )
