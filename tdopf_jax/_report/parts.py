"""A summary is a list of sentences and tables, which the terminal and the page each lay out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

MOST_ROWS = 12


@dataclass(frozen=True)
class Table:
    """The first `text_columns` hold words, and the rest hold numbers."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1


Part = str | Table


def number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{round(float(value), digits) + 0.0:.{digits}f}"


def listed(names: Iterable[str], most: int = 20) -> str:
    every = list(names)
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shortened(
    title: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    text_columns: int = 1,
    most: int = MOST_ROWS,
) -> list[Part]:
    """A table of the first rows that says how many there are; nothing if there are none."""
    if len(rows) > most:
        title = f"{title} (first {most} of {len(rows)})"
    return [Table(title, columns, rows[:most], text_columns)] if rows else []
