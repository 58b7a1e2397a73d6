"""Reading a CSV file, whichever separator and decimal mark it was saved with."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from tdopf_jax._cases.problems import Problems, announce, quoted
from tdopf_jax._cases.text.decoding import MAX_FILE_BYTES, open_text
from tdopf_jax._cases.text.units import split_unit
from tdopf_jax._errors import InputError

_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 50
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS_ONLY = re.compile(r"[\s,;|]*+[-+.\d][-+.eE\d\s,;|]*+")
_NUMBER_LIKE = re.compile(r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)? ?%?")
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212]?([.,]?\d|inf)", re.IGNORECASE)
_AVERAGING = {"", "avg", "smp", "wvc", "min", "max"}
_NO_VALUE = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
# Thousands separators that cannot be taken for a decimal mark.
_GROUPED = re.compile(
    r"[-+\u2212]?[1-9]\d{0,2}"
    r"(?:(?:,\d{3})+(\.)\d+|(?:\.\d{3})+(,)\d+|(?:[ '\u2019\xa0\u202f]\d{3})+(?:([.,])\d+)?)"
)
_MARK_NAMES = {".": "point", ",": "comma"}


@contextmanager
def open_csv(
    path: Path, is_known: Callable[[str], bool], most_bytes: float = MAX_FILE_BYTES
) -> Iterator["CsvTable"]:
    """On leaving, whatever was added to the table's `problems` is raised."""
    with open_text(path, most_bytes) as stream:
        try:
            table = CsvTable(path, stream, is_known)
            yield table
        except csv.Error as error:
            raise InputError(f"{path} cannot be read as CSV: {error}.") from None
    table.check_decimal_marks()
    table.check_unknown_columns()


def _heading(cell: str) -> str:
    words = cell.replace("\ufeff", "").lower()
    words = re.sub(r"(?<=[a-z])-(?=[a-z])", " ", words)
    return re.sub(r"_?([:-])_?", r"\1", "_".join(words.split()))


class CsvTable:
    """The header is the early line with the most known names; lines above it are a title."""

    def __init__(self, path: Path, stream: TextIO, is_known: Callable[[str], bool]) -> None:
        self.problems = Problems(str(path))
        head = list(islice(stream, _HEADER_WITHIN))
        if not "".join(head).strip():
            raise InputError(f"{path} is empty.")

        def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, int]:
            names = [name for name in candidate[2] if name]
            known = sum(is_known(split_unit(name)[0]) for name in names)
            if known:
                return known, known - len(names)
            return 0, len(names) if candidate[1] != " " else 0

        candidates = [
            (
                place,
                separator,
                [_heading(cell) for cell in next(_cells([line.lstrip("# ")], separator), [])],
            )
            for place, line in enumerate(head)
            for separator in _SEPARATORS
        ]
        place, separator, headings = max(candidates, key=merit)
        self.names = [split_unit(heading)[0] for heading in headings]
        self.units = [split_unit(heading)[1] for heading in headings]
        for number, line in enumerate(head[: place + 1], 1):
            if _NUMBERS_ONLY.fullmatch(line):
                raise InputError(f"{path}: line {number} has numbers, and no header above it.")
        self.header_line = place + 1
        self._usual_mark = "," if separator == ";" else "."
        # In a file of one column, a comma can only belong to a number.
        separator = separator if len(self.names) > 1 else ";"
        self._reader = _cells(chain(head[place + 1 :], stream), separator)
        self._is_known = list(map(is_known, self.names))
        self._held_back: list[list[str]] = []
        self._first_use: dict[str, str] = {}
        self._certain_marks: set[str] = set()
        self._unknown: dict[int, str] = {}
        self._numbers: Counter[int] = Counter()
        self._texts: Counter[int] = Counter()
        seen = set()
        for name in filter(is_known, self.names):
            if name in seen:
                self.problems.add(f"line {self.header_line}: the column {name!r} appears twice.")
            seen.add(name)

    def take_units_row(self) -> None:
        """A logger writes units under the names, and then how each column was averaged."""
        cells = [cell.strip() for cell in next(self._reader, [])]
        known = [cell for cell, is_known in zip(cells, self._is_known, strict=False) if is_known]
        has_words = any(cell.lower() not in _NO_VALUE for cell in known)
        if not has_words or any(map(_STARTS_AS_NUMBER.match, cells)):
            self._held_back = [cells]
            return
        for column, cell in enumerate(cells[: len(self.names)]):
            unit = cell.removeprefix("(").removesuffix(")").strip("[]")
            if unit and self.units[column] and _heading(unit) != self.units[column]:
                self.problems.add(f"the column {self.names[column]!r} is given two units.")
            self.units[column] = unit or self.units[column]
        cells = [cell.strip() for cell in next(self._reader, [])]
        if not {cell.lower() for cell in cells} <= _AVERAGING:
            self._held_back = [cells]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and its cells, one for each name. Empty rows and comments are skipped."""
        width = len(self.names)
        # A first column without a name is an index; any other must be empty.
        unnamed = [column for column, name in enumerate(self.names) if column and not name]
        for raw in chain(self._held_back, self._reader):
            line = self.header_line + self._reader.line_num  # type: ignore[attr-defined]
            cells = [cell.strip() for cell in raw]
            if not "".join(cells).strip("\x1a") or (len(cells) == 1 and cells[0].startswith("# ")):
                continue
            cells += [""] * (width - len(cells))
            if any(cells[width:]) or any(cells[column] for column in unnamed):
                self.problems.add(
                    f"line {line} has more values than the header has names. With decimal "
                    "commas, separate the columns by semicolons."
                )
            else:
                for column in self._unknown:
                    if cells[column].lower() not in _NO_VALUE:
                        is_number = _NUMBER_LIKE.fullmatch(cells[column])
                        (self._numbers if is_number else self._texts)[column] += 1
                yield line, cells[:width]

    def ignore_if_text(self, column: int, fault: str) -> None:
        """An unknown column. If it holds numbers it may be a misspelt one, and that is a fault."""
        self._unknown[column] = fault

    def check_unknown_columns(self) -> None:
        """Raise all the problems. If there are none, announce the columns that were ignored."""
        for column, fault in self._unknown.items():
            if self._numbers[column] > self._texts[column]:
                self.problems.add(fault)
        self.problems.raise_if_any()
        for column in self._unknown:
            name = quoted(self.names[column])
            announce(self.problems.origin, f"the unknown column {name} holds text, and is ignored.")

    def number(self, cell: str, line: int, column: str) -> float | None:
        """The cell's value, or None after noting that it has none."""
        if grouped := _GROUPED.fullmatch(cell):
            decimal = "".join(filter(None, grouped.groups()))
            cell = re.sub(rf"[^-+\u2212\d{decimal}]", "", cell)
        try:
            value = float(cell.replace("_", "?").replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            hint = " Write it with no unit and no thousands separator."
            fault = f"{quoted(cell)} is not a number.{hint}" if cell else "the cell is empty."
            self.problems.add(f"line {line}, column {column}: {fault}")
            return None
        mark = "." if "." in cell else "," if "," in cell else ""
        if mark and mark not in self._certain_marks:
            self._first_use.setdefault(mark, f"{cell!r} (line {line}, column {column})")
            if grouped or not _MAYBE_THOUSANDS.fullmatch(cell):
                self._certain_marks.add(mark)
        return value

    def check_decimal_marks(self) -> None:
        if len(self._first_use) == 2:
            self.problems.add(
                f"{' and '.join(self._first_use.values())} mix points and commas. Use one decimal "
                "mark and no thousands separator."
            )
            return
        for mark, use in self._first_use.items():
            if mark not in (*self._certain_marks, self._usual_mark):
                self.problems.add(
                    f"{use} is ambiguous: its {_MARK_NAMES[mark]} may mark decimals or thousands. "
                    f"Use a decimal {_MARK_NAMES[self._usual_mark]} and no thousands separator."
                )


def _cells(lines: Iterator[str] | list[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)
