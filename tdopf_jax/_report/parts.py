"""A summary is a list of sentences and tables, which the terminal and the page each lay out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tdopf_jax._limits import QUANTITIES

MOST_ROWS = 12
"""How many rows of a table a terminal shows, by default."""
_KINDS_IN_ORDER = [
    each.label for each in sorted(QUANTITIES.values(), key=lambda each: each.axis != "branch")
]
"""The labels of the kinds of limit, in the order of a table. Those on branches come first."""


@dataclass(frozen=True)
class Table:
    """A table of text. A page shows every row, and a terminal may show only some."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """How many of the first columns hold words. The rest hold numbers, and are aligned right."""
    in_brief: Sequence[int] | None = None
    """The places of the rows that a terminal shows, if not all."""
    total: int | None = None
    """How many rows there would be, if some were never made."""


class Verdict(str):
    """The sentence that a summary leads with."""

    is_good: bool | None = None
    """Whether the news is good or bad. It is None if it is mixed, or not a matter of either."""

    @classmethod
    def of(cls, text: str, is_good: bool | None = None) -> "Verdict":
        found = cls(text)
        found.is_good = is_good
        return found


Part = str | Table


def number(value: float | None, digits: int = 2) -> str:
    """A figure with so many decimals, or a dash if it is missing or not finite."""
    if value is None or not math.isfinite(value):
        return "-"
    # Adding 0.0 turns a negative zero into a plain one.
    return f"{round(float(value), digits) + 0.0:.{digits}f}"


def printable(text: str) -> str:
    """The text on one line, with a space for each unprintable character.

    Names come from users' files. An escape sequence in one would drive a terminal or make an SVG
    file unreadable, and what follows a newline could pass for a verdict.
    """
    return "".join(character if character.isprintable() else " " for character in text)


def listed(names: Iterable[str], most: int = 20) -> str:
    """The names with commas between them. Those after the first `most` are only counted."""
    every = list(names)
    shown = ", ".join(every[:most])
    if len(every) > most:
        return f"{shown} and {len(every) - most} more"
    return shown


def counted(count: int, noun: str) -> str:
    """A count and its noun, such as `1 outage` or `1,200 outages`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shortened(
    title: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    text_columns: int = 1,
    most: int = MOST_ROWS,
) -> list[Part]:
    """A table of which a terminal shows only the first `most` rows, or nothing if it has none."""
    if not rows:
        return []
    return [Table(title, columns, rows, text_columns, in_brief=range(min(most, len(rows))))]


def by_kind(
    title: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    text_columns: int,
    total: int | None = None,
) -> list[Part]:
    """A table of limits, kind by kind, since prices in different units cannot be ranked together.

    Within a kind, the rows keep their order. A terminal shows the first few of every kind.
    """
    if not rows:
        return []
    column = columns.index("Limit")
    rows = sorted(rows, key=lambda row: _KINDS_IN_ORDER.index(row[column]))
    kinds = [row[column] for row in rows]
    first = {kind: kinds.index(kind) for kind in set(kinds)}
    # This has the first row of every kind, then the second of every kind, and so on.
    by_rank = sorted(range(len(rows)), key=lambda place: place - first[kinds[place]])
    in_brief = sorted(by_rank[:MOST_ROWS])
    return [Table(title, columns, rows, text_columns, in_brief=in_brief, total=total)]
