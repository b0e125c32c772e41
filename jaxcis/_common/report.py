"""One description of a result, shown as text in a terminal or as HTML in a notebook."""

from __future__ import annotations

import html
import io
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxcis._common.text import printable

_MAX_ROWS = 60


class Report(NamedTuple):
    """Lines, a table whose first column names its rows, more lines, and warnings."""

    above: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    below: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def text(self) -> str:
        notes = [*self.below, *(f"Warning: {text}" for text in self.warnings)]
        blocks = (
            "\n".join(map(printable, self.above)),
            self._table(),
            "\n".join(map(printable, notes)),
        )
        return "\n\n".join(block for block in blocks if block)

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{_escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        notes = [*map(_escape, self.below)]
        notes += [f"<b>Warning:</b> {_escape(text)}" for text in self.warnings]
        # The classes keep notebooks from typesetting what lies between two dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{"<br>".join(map(_escape, self.above))}'
            f"</p><table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
            f"<p>{'<br>'.join(notes)}</p></div>"
        )

    def shortened(self) -> Report:
        if len(self.rows) <= _MAX_ROWS:
            return self
        half = _MAX_ROWS // 2
        return self._replace(rows=[*self.rows[:half], ["..."], *self.rows[-half:]])

    def _table(self) -> str:
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for i, title in enumerate(self.header):
            table.add_column(Text(printable(title)), justify="right" if i else "left")
        for cells in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in cells))
        # So wide that no figure is ever cut short.
        out = io.StringIO()
        Console(file=out, width=10_000, color_system=None, force_jupyter=False).print(table)
        return "\n".join(line.rstrip() for line in out.getvalue().splitlines())


class Shown:
    """A result that displays as its `_report()`."""

    def _report(self) -> Report:
        raise NotImplementedError

    def summary(self) -> str:
        """Describe the result as a table in plain text.

        Printing the result shows the same table, but leaves out the middle of a long one.

        Returns:
            The whole table, with its notes and any warnings, as one string.

        Example:
            >>> import jax
            >>> import jaxcis as cis
            >>> data = cis.read_data("treasury", dt="1/12")
            >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
            >>> print(fit.summary().splitlines()[0])
            Model ou: dX = kappa (theta - X) dt + sigma dB
        """
        return self._report().text()

    def __repr__(self) -> str:
        return self._report().shortened().text()

    def _repr_html_(self) -> str:
        return self._report().shortened().html()


def report_of(result: Shown) -> Report:
    return result._report()  # noqa: SLF001


def figure(value: float, digits: int = 4) -> str:
    return f"{value:#.{digits}g}".rstrip(".") if math.isfinite(value) else "-"


def _escape(text: str) -> str:
    return html.escape(printable(text))
