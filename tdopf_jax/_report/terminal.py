"""Lay a summary out for a terminal."""

from collections.abc import Iterable

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from tdopf_jax._report.parts import Part, Table, Verdict, printable


def plain(text: str) -> str:
    """Text of several lines, with each line made `printable`."""
    return "\n".join(map(printable, text.split("\n")))


def laid_out(parts: Iterable[Part]) -> str:
    """A summary as text for standard output, in its width and styles. A verdict comes first."""
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 200
    with console.capture() as captured:
        for part in sorted(parts, key=lambda part: not isinstance(part, Verdict)):
            if isinstance(part, str):
                console.print(Text(printable(part)), soft_wrap=True)
            else:
                console.print(*_titled(part))
    return captured.get()


def _titled(part: Table) -> tuple[Text, rich.table.Table]:
    """A table's title and its body, with only the rows that a terminal shows."""
    table = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, column in enumerate(part.columns):
        table.add_column(
            Text(column),
            justify="left" if index < part.text_columns else "right",
            overflow="fold",
        )
    rows = part.rows if part.in_brief is None else [part.rows[place] for place in part.in_brief]
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    total = part.total or len(part.rows)
    cut = f" ({len(rows)} of {total})" if len(rows) < total else ""
    return Text(f"\n{part.title}{cut}", style="bold"), table
