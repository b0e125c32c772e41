"""Tables of results as CSV files."""

import csv
import math
from typing import Any

from jaxcis._common.atomic import atomic_write


def write_table(table: dict[str, Any], path: str) -> None:
    """`table` maps each header to its column."""
    with (
        atomic_write(path) as temporary,
        open(temporary, "w", newline="", encoding="utf-8") as file,
    ):
        rows = [list(table), *zip(*table.values(), strict=True)]
        csv.writer(file).writerows([_cell(each) for each in row] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run text that begins like a formula.
        risky = value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
        return "'" * risky + value
    return "" if math.isnan(value) else value.item()
