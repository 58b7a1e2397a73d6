"""PSS/E's free format. Commas or blanks separate the fields, and the last ones may be left out."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tdopf_jax._cases.problems import Problems, quoted
from tdopf_jax._cases.text.decoding import read_text
from tdopf_jax._errors import InputError

MOST_BYTES = 256 * 2**20
MOST_LINES = 2_000_000
LONGEST_LINE = 10_000
_LARGEST_WHOLE = 2**31

# A quote inside a name, as in 'O'FALLON' or 'O'' HARE', does not close it. A comment is one field.
_FIELD = re.compile(
    r"""\s*+([^\s,/'"][^\s,/]*+|(?=,)|(?:'(?:[^']|'')*+'|'.*?'|".*?")(?![^\s,/])|.+)\s*+,?"""
)
_END_OF_SECTION = "0"
_END_OF_DATA = ("Q", "q")

Fields = list[str]


def text_lines(path: Path) -> list[str]:
    lines = read_text(path, MOST_BYTES).removesuffix("\n").split("\n", MOST_LINES)
    if len(lines) > MOST_LINES:
        raise InputError(f"{path} has more than the limit of {MOST_LINES:,} lines.")
    if max(map(len, lines)) > LONGEST_LINE:
        number = next(k for k, line in enumerate(lines, 1) if len(line) > LONGEST_LINE)
        raise InputError(f"{path}: line {number} is over the limit of {LONGEST_LINE:,} characters.")
    return lines


def is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def unquoted(text: str) -> str:
    return (text[1:-1].replace("''", "'") if is_quoted(text) else text).strip()


def as_id(text: str) -> str:
    """A circuit's or a unit's id, in capitals and without blanks. An empty one is "1".

    The characters +, = and / become underscores, because they have a meaning in an outage's name.
    """
    return re.sub(r"[+=/]", "_", "".join(unquoted(text).split()).upper()) or "1"


def as_number(text: str) -> float:
    """A field's value, or NaN if it is not a number. Fortran may write an exponent with a D."""
    try:
        return float(unquoted(text).lower().replace("d", "e"))
    except ValueError:
        return np.nan


def is_repeat(values: np.ndarray) -> np.ndarray:
    """Which of the values have already come earlier in the array."""
    _, first_places = np.unique(values, return_index=True)
    return ~np.isin(np.arange(len(values)), first_places)


@dataclass
class Records:
    """One kind of record, read by column."""

    origin: str
    kind: str
    columns: Sequence[str]
    rows: list[Fields] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, fields: Fields, line: int) -> None:
        self.rows.append(fields)
        self.lines.append(line)

    def given(self, name: str) -> list[str]:
        """One field of each record, as written. It is "" if the record or the revision lacks it."""
        if name not in self.columns:
            return [""] * len(self)
        place = self.columns.index(name)
        return [row[place] if place < len(row) else "" for row in self.rows]

    def texts(self, name: str) -> list[str]:
        return [unquoted(text) for text in self.given(name)]

    def ids(self, name: str) -> list[str]:
        given = self.given(name)
        spelt = {text: as_id(text) for text in set(given)}
        return [spelt[text] for text in given]

    def numbers(self, name: str, default: float | np.ndarray | None = 0.0) -> np.ndarray:
        """One field of each record, as numbers. If `default` is None, the field is required."""
        given = self.given(name)
        try:
            values = np.array([float(text or "nan") for text in given])
        except ValueError:
            values = np.array([as_number(text) for text in given])
        if np.isfinite(values).all():
            return values
        absent = np.array([not text for text in given])
        self.refuse(
            ~np.isfinite(values) & ~absent,
            lambda row: f"{name} is {quoted(given[row])}, which is not a number",
        )
        if default is None:
            self.refuse(absent, lambda _: f"{name} is missing")
        return np.where(absent, np.nan if default is None else default, values)

    def wholes(self, name: str, default: int | None = 0) -> np.ndarray:
        """One field of each record, as whole numbers."""
        values = self.numbers(name, default)
        self.refuse(
            (values != np.floor(values)) | (np.abs(values) >= _LARGEST_WHOLE),
            lambda row: f"{name} is {values[row]:.15g}, and must be a whole number under 2**31",
        )
        return values.astype(np.int64)

    def codes(self, name: str, known: range, default: int) -> np.ndarray:
        """One field of each record, as whole numbers that must be in the range `known`."""
        values = self.wholes(name, default)
        self.refuse(
            ~np.isin(values, known),
            lambda row: f"{name} is {values[row]}, and must be from {known[0]} to {known[-1]}",
        )
        return values

    def refuse(self, faulty: np.ndarray, reason: Callable[[int], str]) -> None:
        """Raise an error if any record is `faulty`, with each one's line and its `reason`."""
        problems = Problems(self.origin)
        problems.add_rows(
            faulty, lambda row: f"line {self.lines[row]}, in the {self.kind} data: {reason(row)}."
        )
        problems.raise_if_any()


class Cursor:
    """Goes through a file whose sections each end with a 0, and which a Q may end early."""

    def __init__(self, path: Path) -> None:
        self.origin = str(path)
        self.lines = text_lines(path)
        self.number = 0
        """The number of the last line that was read, from 1."""
        self.has_quit = False
        """Whether the Q that ends the data has been read."""

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: line {self.number}: {message}")

    def continued(self, kind: str) -> Fields:
        """The fields of a record's next line. A blank line leaves them all at their defaults."""
        while self.number < len(self.lines):
            self.number += 1
            if not (line := self.lines[self.number - 1].strip()).startswith(("@!", "/")):
                return self._fields(line)
        raise self.error(f"the file ends in the {kind} data, so it has been cut off.")

    def _fields(self, line: str) -> Fields:
        fields = _FIELD.findall(line)
        last = fields[-1] if fields else ""
        if last.startswith("/"):
            fields.pop()
        elif last.startswith(("'", '"')) and not is_quoted(last):
            raise self.error(f"the quote in {quoted(last)} is never closed.")
        return fields

    def first(self, kind: str) -> Fields:
        """The fields of a record's first line. Blank lines before it are skipped."""
        while not (fields := self.continued(kind)):
            pass
        return fields

    def peek(self, kind: str) -> Fields:
        """The same as `first`, without moving on."""
        before = self.number
        fields = self.first(kind)
        self.number = before
        return fields

    def is_at_end(self) -> bool:
        """Whether only blank lines and comments are left."""
        rest = (self.lines[k].strip() for k in range(self.number, len(self.lines)))
        return all(not line or line.startswith(("@!", "/")) for line in rest)

    def section(self, kind: str) -> Iterator[Fields]:
        """The first line of each record of a section. The caller must read any further lines."""
        while not self.has_quit:
            fields = self.first(kind)
            self.has_quit = fields[0] in _END_OF_DATA and not any(fields[1:])
            if self.has_quit or fields[0] == _END_OF_SECTION:
                return
            yield fields

    def require_end(self, last_section: str) -> None:
        """Refuse any record that is left. Empty sections and a Q may still follow."""
        while not (self.has_quit or self.is_at_end()):
            if any(self.section("last")):
                raise self.error(f"there is a record after {last_section}.")

    def table(self, kind: str, columns: Sequence[str]) -> Records:
        """Read a section whose records are one line each."""
        found = Records(self.origin, kind, columns)
        for fields in self.section(kind):
            found.add(fields, self.number)
        return found

    def count(self, fields: Fields, place: int, name: str) -> int:
        """The field at `place` as a count, such as that of the lines still to come in a record."""
        value = as_number(fields[place] or "0") if place < len(fields) else 0.0
        if not (value.is_integer() and 0 <= value <= MOST_LINES):
            raise self.error(f"{name} is {quoted(fields[place])}, which is not a count.")
        return int(value)
