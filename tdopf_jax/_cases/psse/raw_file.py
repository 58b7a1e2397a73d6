"""A RAW file as its records, which are not yet interpreted."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tdopf_jax._cases.problems import announce, quoted
from tdopf_jax._cases.psse import layouts
from tdopf_jax._cases.psse.records import Cursor, Fields, Records, as_number, is_quoted
from tdopf_jax._cases.psse.solver_line import SolverOptions, read_system_wide
from tdopf_jax._errors import InputError

_STAMP = re.compile(r"PSS\D{1,6}(\d\d)\b")
"""Finds the revision in a comment on the first line, such as "PSS/E-30"."""
_TITLE_LINES = 2
_BUS_FIELDS_OF_30 = range(10, 12)
"""How many fields a bus record of revision 30 has."""
_POINTS_A_LINE = 6
_GNE_VALUES_A_LINE = 10
_LAST_SECTION = {30: "FACTS", 31: "switched shunt", 34: "substation"}
"""The last section that a file must have, from each of these revisions on.

A file that stops before the end of it, with no closing Q, has been cut off.
"""


class RawFile:
    """The records of a RAW file. `raw["bus"]` gives those of one kind."""

    def __init__(self, path: Path) -> None:
        self.origin = str(path)
        self._cursor = Cursor(path)
        self._records: dict[tuple[str, int], Records] = {}
        self.corrections: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        """Each impedance correction table: its taps or angles, and the complex factor at each."""
        header = self._read_header()
        self.base_mva = float(header.numbers("SBASE", 100.0)[0])
        if self.base_mva <= 0:
            raise self._cursor.error("SBASE must be positive.")
        self.rates_transformers_by_current = bool(header.numbers("XFRRAT")[0] > 0)
        self.rates_lines_by_current = bool(header.numbers("NXFRAT", 1.0)[0] > 0)
        self._skip_title()
        self.revision: int = self._find_revision(header)
        self.solver_options = self._read_solver_options()
        self._read_sections()

    def _read_sections(self) -> None:
        # For each kind of record that needs more than its first line stored, what reads the rest.
        further: dict[str, Callable[[Fields], None]] = {
            "transformer": self._transformer,
            "two-terminal DC": lambda _: self._more_lines("two-terminal converter", 2),
            "VSC DC": lambda _: self._more_lines("VSC converter", 2),
            "impedance correction": self._correction,
            "multi-terminal DC": self._multi_terminal,
            "GNE": self._gne,
            "substation": self._substation,
        }
        cursor = self._cursor
        sections = layouts.sections(self.revision)
        last = _LAST_SECTION[max(first for first in _LAST_SECTION if first <= self.revision)]
        for place, kind in enumerate(sections):
            if place > sections.index(last) and cursor.is_at_end():
                break
            if kind == "switching device" and self._lacks_switching_devices():
                continue
            records = self[kind]
            read_rest = further.get(kind)
            for fields in cursor.section(kind):
                records.add(fields, cursor.number)
                if read_rest:
                    read_rest(fields)
        cursor.require_end(f"the last section of revision {self.revision}")

    def __getitem__(self, kind: str | tuple[str, int]) -> Records:
        """The records of one kind. `raw["winding", 1]` gives each transformer's second winding.

        Converters are numbered from 0 in the same way.
        """
        name, number = (kind, 0) if isinstance(kind, str) else kind
        if (name, number) not in self._records:
            columns = layouts.columns(name, self.revision)
            self._records[name, number] = Records(self.origin, name, columns)
        return self._records[name, number]

    def _read_header(self) -> Records:
        cursor = self._cursor
        header = Records(self.origin, "case", layouts.columns("case", layouts.REVISIONS[0]))
        header.add(cursor.first("case"), cursor.number)
        if np.isnan(as_number(header.rows[0][0] or "0")):
            raise cursor.error(
                f"a RAW file begins with a line such as '0, 100.0, 33', and this one with "
                f"{quoted(cursor.lines[cursor.number - 1])}."
            )
        if header.wholes("IC")[0]:
            raise cursor.error("IC is not 0, so this file holds changes to a case, and no case.")
        return header

    def _skip_title(self) -> None:
        cursor = self._cursor
        cursor.number = min(cursor.number + _TITLE_LINES, len(cursor.lines))

    def _find_revision(self, header: Records) -> int:
        """The revision that REV gives, or else the header's comment, or else the first bus."""
        revision = int(header.wholes("REV")[0])
        if not revision:
            stamp = _STAMP.search(self._cursor.lines[header.lines[0] - 1])
            revision = int(stamp[1]) if stamp else self._guess_revision()
        if revision not in layouts.REVISIONS:
            which = revision or "29 or older"
            raise InputError(
                f"{self.origin} is a RAW file of revision {which}. Only revisions 30 to 35 are "
                "read, so save it again as one of those."
            )
        return revision

    def _read_solver_options(self) -> SolverOptions:
        """The settings for PSS/E's own solver come first from revision 34 on.

        Some writers leave them out. Each begins with a word, where a bus begins with its number.
        """
        if self.revision >= 34 and not as_number(self._cursor.peek("bus")[0]) > 0:
            return read_system_wide(self._cursor)
        return SolverOptions()

    def _guess_revision(self) -> int:
        """The revision that the first bus record suggests, or 0 if it is too old to read.

        Files before revision 31 have no REV.
        """
        bus = self._cursor.peek("bus")
        if len(bus) < 2 or not is_quoted(bus[1]):
            return 0
        revision = 30 if len(bus) in _BUS_FIELDS_OF_30 else 33
        announce(self.origin, f"it gives no revision, and is read as {revision}, by its buses.")
        return revision

    def _lacks_switching_devices(self) -> bool:
        """Whether the section of switching devices is left out, as some writers do.

        Only the comment that closes the branch data shows it.
        """
        number = self._cursor.number
        before, after = [*self._cursor.lines, ""][number - 1 : number + 1]
        return "BEGIN TRANSFORMER" in before.upper() and "SWITCHING" not in after.upper()

    def _more_lines(self, kind: str, count: int) -> None:
        """Read the next `count` lines, as one record each under the numbers 0, 1 and so on."""
        for number in range(count):
            self[kind, number].add(self._cursor.continued(kind), self._cursor.number)

    def _transformer(self, fields: Fields) -> None:
        has_third = len(fields) > 2 and as_number(fields[2] or "0") != 0
        self._more_lines("transformer impedance", 1)
        self._more_lines("winding", 3 if has_third else 2)
        if not has_third:  # an empty record keeps the third windings in step with the transformers
            self["winding", 2].add([], self._cursor.number)

    def _correction(self, fields: Fields) -> None:
        """Read an impedance correction table.

        Before revision 34, a table is one line and its factors are real. From then on they are
        complex, and a full line goes on to the next unless it ends in a point of zeros.
        """
        cursor = self._cursor
        width = 3 if self.revision >= 34 else 2
        number = cursor.count(fields, 0, "I")
        given = fields[1:]
        values = list[float]()
        while True:
            values += [as_number(text or "0") for text in given]
            if width == 2 or len(given) < _POINTS_A_LINE * width or not any(values[-width:]):
                break
            given = cursor.continued("impedance correction")
        points = np.array(values + [0.0] * (-len(values) % width)).reshape(-1, width)
        points = points[points[:, 1:].any(axis=1)]
        if not (len(points) and np.isfinite(points).all() and (np.diff(points[:, 0]) > 0).all()):
            raise cursor.error(f"impedance correction table {number} needs numbers, with T rising.")
        factors = points[:, 1:] @ np.array([1, 1j])[: width - 1]
        self.corrections[number] = points[:, 0], factors

    def _multi_terminal(self, fields: Fields) -> None:
        """Skip the converters, DC buses and DC links of a multi-terminal DC line."""
        cursor = self._cursor
        converters = cursor.count(fields, 1, "NCONV")
        buses = cursor.count(fields, 2, "NDCBS")
        links = cursor.count(fields, 3, "NDCLN")
        for _ in range(converters + buses + links):
            cursor.continued("multi-terminal DC")

    def _gne(self, fields: Fields) -> None:
        """Keep the name and the status of a GNE device, and skip its data."""
        cursor = self._cursor
        first = 3 + cursor.count(fields, 2, "NTERM")
        n_lines = 0
        for place, name in enumerate(("NREAL", "NINTG", "NCHAR"), first):
            n_lines += math.ceil(cursor.count(fields, place, name) / _GNE_VALUES_A_LINE)
        fields[1:] = cursor.continued("GNE")[:1]
        for _ in range(n_lines):
            cursor.continued("GNE")

    def _substation(self, station: Fields) -> None:
        """Read a substation's nodes, switches and terminals, each with its number put first."""
        for kind in ("substation node", "substation switch", "substation terminal"):
            records = self[kind]
            for fields in self._cursor.section(kind):
                records.add([station[0], *fields], self._cursor.number)
