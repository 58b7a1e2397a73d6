"""The buses of a RAW file, with those that its transformers and open switches add."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.psse.records import Records, is_repeat
from tdopf_jax._topology import BusType

_USUAL_BAND = 0.9, 1.1
"""PSS/E's default voltage limits, in p.u. Files before revision 33 give no others."""


class Terminal(NamedTuple):
    """Where an element joins a bus."""

    kind: str
    """PSS/E's letter for the element's kind, with "B" for any branch."""
    bus: int
    far_ends: tuple[int, ...]
    """The sorted rows of the element's other buses."""
    id: str


class Buses:
    """The buses' data. `buses["VM"]` is one column, under PSS/E's name for it."""

    def __init__(self, names: list[str], columns: dict[str, np.ndarray]) -> None:
        number = columns["I"]
        self.in_file = len(number)
        """How many buses the file lists. The added ones come after them."""
        self.names = names
        self._row_of = dict(zip(number.tolist(), range(len(number)), strict=True))
        self._columns = columns | {
            "own": np.arange(len(number)),
            "is_section": np.zeros(len(number), bool),
            "is_star": np.zeros(len(number), bool),
        }
        self._next_number = 10 ** len(str(number.max(initial=0))) + 1
        self.moved: dict[Terminal, int] = {}
        """The new bus row of each terminal that open switches have split from its bus."""

    @classmethod
    def of(cls, records: Records) -> "Buses":
        number = records.wholes("I", None)
        records.refuse(number < 1, lambda row: f"I is {number[row]}, and must be positive")
        records.refuse(is_repeat(number), lambda row: f"there is an earlier bus {number[row]}")
        low, high = _USUAL_BAND
        columns = {
            "I": number,
            "line": np.array(records.lines, int),
            "IDE": records.codes("IDE", range(1, 5), BusType.PQ),
            **{name: records.wholes(name, 1) for name in ("AREA", "ZONE", "OWNER")},
            **{name: records.numbers(name) for name in ("BASKV", "VA")},
            "VM": records.numbers("VM", 1.0),
            **{name: records.numbers(name, low) for name in ("NVLO", "EVLO")},
            **{name: records.numbers(name, high) for name in ("NVHI", "EVHI")},
        }
        return cls(records.texts("NAME"), columns)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, column: str) -> np.ndarray:
        """One column. There are four besides PSS/E's.

        "own" is the row of the file's bus that each bus was made from, and "line" is that one's
        line. "is_section" marks the buses that open switches have split from it, and "is_star"
        the star points of three-winding transformers, which are made from the first winding's bus.
        """
        return self._columns[column]

    @property
    def live(self) -> np.ndarray:
        return self["IDE"] != BusType.ISOLATED

    def row(self, number: int) -> int | None:
        return self._row_of.get(number)

    def add_like(self, rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Add a copy of the bus in each of the `rows`, and return the new rows.

        The new buses are numbered on from the next power of ten above the file's numbers.
        """
        new = len(self) + np.arange(len(rows))
        self._columns = {name: np.append(old, old[rows]) for name, old in self._columns.items()}
        self["I"][new] = self._next_number + new - self.in_file
        self.names += names
        return new

    def named(self, records: Records, column: str, may_lack: bool = False) -> np.ndarray:
        """The rows of the buses that a column names. With `may_lack`, a bus of 0 gives -1."""
        numbers = np.abs(records.wholes(column, 0 if may_lack else None))  # signs mark metered ends
        rows = np.array([self._row_of.get(number, -1) for number in numbers.tolist()], int)
        records.refuse(
            (rows < 0) & ~(may_lack & (numbers == 0)),
            lambda row: f"{column} is {numbers[row]}, and there is no such bus",
        )
        return rows

    def joined(
        self, kind: str, ids: Sequence[str], rows: np.ndarray, *others: np.ndarray
    ) -> np.ndarray:
        """The bus rows that some elements are joined to, once open switches have split buses.

        `rows` are their buses in the file, and `others` the buses at their other ends.
        """
        if not self.moved:
            return rows
        joined = []
        for element, (row, element_id) in enumerate(zip(rows.tolist(), ids, strict=True)):
            far_ends = sorted(int(end[element]) for end in others if end[element] >= 0)
            terminal = Terminal(kind, row, tuple(far_ends), element_id)
            joined.append(self.moved.get(terminal, row))
        return np.array(joined, int)

    def of_devices(self, records: Records, kind: str, id_column: str = "ID") -> np.ndarray:
        """The bus row of each element of a kind that has only one bus, such as a load."""
        return self.joined(kind, records.ids(id_column), self.named(records, "I"))

    def by_bus_and_id(self, rows: np.ndarray, ids: np.ndarray) -> dict[tuple[int, str], int]:
        """Each element's place, by the row of its bus in the file and by its id.

        `rows` are the buses that the elements are joined to.
        """
        keys = zip(self["own"][rows].tolist(), ids, strict=True)
        return {key: place for place, key in enumerate(keys)}

    def summed(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum at each bus of some `values`, which are at the bus `rows`."""
        return np.bincount(rows, values, len(self))
