"""The names of a table's columns, from the rows and comments above it."""

import re
from collections import Counter
from dataclasses import dataclass

from jaxcis._data.reader.alignment import column_spans, place_names
from jaxcis._data.reader.cells import COMMENT, filled, kind, sample
from jaxcis._data.reader.dates import CLOCK, COMPACT_DATE
from jaxcis._data.reader.extent import MAX_HEADER_ROWS, Layout
from jaxcis._data.reader.names import all_words, names_a_time

_PROSE = re.compile(r"\b(the|of|are|is|was|were|from|and|for|by|with|this)\b|:\s|[a-z]{5}\.$", re.I)
_NEAR = 3  # the names are in one of this many rows above the data


@dataclass(frozen=True)
class Header:
    rows: dict[int, list[str]]  # each row of names, by its index in the grid, from the top
    main: int | None = None  # the row that names most columns; the others hold groups or units
    row_names: bool = False  # whether the first field of each row is a label, as R writes it

    def names(self, j: int) -> list[str]:
        """What every row of the header calls column `j`."""
        cells = (" ".join(row[j].split()) for row in self.rows.values() if j < len(row))
        return list(dict.fromkeys(filter(None, cells)))


def find_header(layout: Layout, body: list[int], floor: int) -> Header:
    """The header of the rows `body`. It begins no higher than row `floor`."""
    grid = layout.grid
    lengths = Counter(filled(grid.rows[i]) for i in body)
    above = [
        i
        for i in reversed(range(max(floor, body[0] - 2 * MAX_HEADER_ROWS), body[0]))
        if re.search(r"[^\W_]", COMMENT.sub("", "".join(grid.rows[i]), count=1))  # not a rule
    ]
    widest, commonest = max(lengths), lengths.most_common(1)[0][0]
    if not above:
        return Header({})
    nearest = grid.rows[above[0]]
    if _lacks_a_name_for_row_names(
        layout, above[0], names := _with_clock(layout, nearest, 1), body, widest
    ):
        return Header({above[0]: ["", *names]}, above[0], row_names=True)
    # A stray long row must not hide the header, against which it will be reported.
    for width in dict.fromkeys((widest, commonest)):
        if rows := _stack(layout, above[:MAX_HEADER_ROWS], body, width):
            return Header(dict(sorted(rows.items())), _main_row(layout, rows))
    # Too few names may mean that a space has cut numbers in two, which the rows' widths will show.
    listed = layout.roles[above[0]] == "text" and not _PROSE.search(" ".join(nearest))
    if grid.spaced and listed and 1 < len(nearest) < widest and names_a_time(nearest[0]):
        return Header({above[0]: nearest}, above[0])
    return Header({})


def _with_clock(layout: Layout, names: list[str], shift: int = 0) -> list[str]:
    """Names with a blank one for the time of day, where a space parts that from its date.

    The first name belongs to column `shift`.
    """
    after = layout.key + 1
    clock = layout.cell(layout.roles.index("sound"), after)
    if layout.grid.spaced and layout.profile[layout.key] == "date" and CLOCK.fullmatch(clock):
        return [*names[: after - shift], "", *names[after - shift :]]
    return names


def _lacks_a_name_for_row_names(
    layout: Layout, i: int, names: list[str], body: list[int], width: int
) -> bool:
    grid = layout.grid
    if grid.sheet is not None or len(names) != width - 1 or not all(grid.rows[i]):
        return False
    labels = [grid.rows[k][0] for k in body]
    if layout.roles[i] == "comment" or len(set(labels)) < len(labels):
        return False
    if all(grid.raw(k).lstrip().startswith('"') for k in (i, body[0])):
        return True
    # Unquoted, one word is a title, and a further field between commas is a number cut in two.
    if len(names) < 2 or _PROSE.search(" ".join(names)):
        return False
    if layout.profile[0] == "date" or all(map(COMPACT_DATE.fullmatch, labels)):
        return grid.spaced and not any(map(names_a_time, names))
    counted = labels == [str(k) for k in range(1, len(labels) + 1)]
    return layout.profile[0] == "text" or (counted and grid.delimiter != ",")


def _stack(layout: Layout, above: list[int], body: list[int], width: int) -> dict[int, list[str]]:
    """The rows of names that lie together just above the data."""
    grid, rows = layout.grid, dict[int, list[str]]()
    full = sample([i for i in body if len(grid.rows[i]) == width], 1000) if grid.spaced else []
    columns = column_spans(map(grid.raw, full), width)
    double_spaced = len(body) > 1 and grid.has_blank_between(body[0], body[1])
    for distance, i in enumerate(above):
        names = _names_in(layout, i, width, columns)
        if names is None:
            if distance >= _NEAR - 1:
                break
            continue
        # Beyond a gap or a sentence, only a row that names the time can still be a header.
        previous = above[distance - 1] if distance else None
        commented = layout.roles[i] == "comment"
        cut_off = previous is not None and (
            (previous not in rows and (commented or grid.spaced or bool(rows)))
            or (previous in rows and grid.has_blank_between(i, previous) and not double_spaced)
            or (commented and layout.roles[previous] != "comment")
        )
        if cut_off and (not any(map(names_a_time, names)) or distance >= _NEAR):
            break
        rows[i] = names
    return rows


def _names_in(
    layout: Layout, i: int, width: int, columns: list[tuple[int, int]]
) -> list[str] | None:
    """Row `i` as a name for each column, or None if it is a title or a sentence."""
    grid, row = layout.grid, layout.grid.rows[i]
    commented = layout.roles[i] == "comment"
    if not commented and (row[0].startswith("```") or _is_title(layout, row)):
        return None
    if not commented and (not grid.spaced or len(row) == width):
        return row
    if commented and "number" in map(kind, row[1:]) and not any(map(names_a_time, row)):
        return None  # a row of data that was commented out
    line = grid.raw(i) if grid.text else "  ".join(row)
    if commented:
        line = COMMENT.sub(lambda mark: " " * len(mark[0]), line, count=1)
    whole = [] if grid.spaced else [row[: filled(row)], row[1 : filled(row)]]
    for names in (*whole, *_splittings(line, layout)):
        plausible = (grid.spaced or names in whole) and "number" not in map(kind, names)
        plausible = plausible and not _PROSE.search(line.strip())
        if len(names) == width and (plausible or any(map(names_a_time, names))):
            return names
    if not grid.spaced:
        return row if len(row) > width and any(map(names_a_time, row)) else None
    return place_names(line, columns)


def _is_title(layout: Layout, row: list[str]) -> bool:
    used = [j for j, name in enumerate(layout.profile) if name != "missing"]
    # pandas writes the name of a time index on a row of its own, below the columns' names.
    index = len(row) >= len(layout.profile) and names_a_time(row[0]) and " " not in row[0]
    return len(used) > 1 and not any(row[used[0] + 1 :]) and not index


def _splittings(line: str, layout: Layout) -> list[list[str]]:
    """The ways in which a line may list names, some of which have several words."""
    line = line.strip()
    # A unit in brackets belongs to the name before it.
    singles = re.findall(r'(?:"[^"]*"|[^\s(\[]+)(?:\s*[(\[][^)\]]*[)\]]\S*)?|\S+', line)
    ways = [re.split(r"\s{2,}", line), line.split(), singles, _with_clock(layout, singles)]
    # Commas and a label such as "Columns:" mark a list only if it starts with the time.
    listed = re.sub(r"^\w[\w ]*:\s+", "", line)
    lists = (re.split(r"\s*[,;]\s*", listed), listed.split())
    ways = [names for names in lists if names and names_a_time(names[0])] + ways
    return [[name.strip('",') for name in names] for names in ways]


def _main_row(layout: Layout, rows: dict[int, list[str]]) -> int:
    used = [j for j, name in enumerate(layout.profile) if name != "missing"]

    def merit(i: int) -> tuple[int, bool, int]:
        names = {rows[i][j] for j in used if j < len(rows[i]) and all_words(rows[i][j])}
        return len(names), any(map(names_a_time, names)), i

    return max(sorted(rows)[-_NEAR:], key=merit)
