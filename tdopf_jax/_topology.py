"""What is connected to what: the part of a network that is fixed in a compiled program."""

import dataclasses
import enum
import hashlib
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tdopf_jax._errors import InputError


class BusType(enum.IntEnum):
    PQ = 1
    PV = 2
    REFERENCE = 3
    ISOLATED = 4


def _no_rows() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """What is connected to what. Buses are named by row, from 0, except in `bus_number`.

    Args:
        bus_number: By bus, its number in the case file.
        bus_type: By bus, its role: 1 for PQ, 2 for PV, 3 for a reference and 4 for isolated. A PV
            or reference bus has a generator online.
        from_bus: By branch, the row of its from bus.
        to_bus: By branch, the row of its to bus.
        gen_bus: By generator, the row of its bus.
        gen_online: By generator, whether the file has it in service.
        base_mva: The MVA that make 1 p.u.
        bus_names: By bus, if the file has names.
        dc_from_bus: By DC line, the row of its from bus.
        dc_to_bus: By DC line, the row of its to bus.
        dc_online: By DC line, whether the file has it in service.
        compound_branches: Whether a row may be several circuits, or part of a larger element. A
            Grid sets it from `circuits` and `trip_group`, so other networks do not pay for them.
        fused_with: By bus, the row of the bus that closed couplers make it one with, or its own.
            That bus has the group's branches and units, takes its injections in a solve, and is
            joined to each of the others by a branch that carries nothing. Empty if none is fused.
        own_from_bus: By branch, the bus that it starts at among those fused, which gives its name.
        own_to_bus: The same for where it ends.
    """

    bus_number: np.ndarray
    bus_type: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    gen_bus: np.ndarray
    gen_online: np.ndarray
    base_mva: float
    bus_names: tuple[str, ...] = ()
    _: dataclasses.KW_ONLY
    dc_from_bus: np.ndarray = field(default_factory=_no_rows)
    dc_to_bus: np.ndarray = field(default_factory=_no_rows)
    dc_online: np.ndarray = field(default_factory=_no_rows)
    compound_branches: bool | np.ndarray = False
    fused_with: np.ndarray = field(default_factory=_no_rows)
    own_from_bus: np.ndarray = field(default_factory=_no_rows)
    own_to_bus: np.ndarray = field(default_factory=_no_rows)

    _ARRAYS = ("bus_number", "bus_type", "from_bus", "to_bus", "gen_bus", "gen_online")
    _DC_ARRAYS = ("dc_from_bus", "dc_to_bus", "dc_online")
    _FUSION_ARRAYS = ("fused_with", "own_from_bus", "own_to_bus")

    def __post_init__(self) -> None:
        for name in self._ARRAYS + self._DC_ARRAYS + self._FUSION_ARRAYS:
            array = np.array(getattr(self, name), bool if name.endswith("online") else np.int64)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if len({len(getattr(self, name)) for name in self._DC_ARRAYS}) > 1:
            raise InputError("dc_from_bus, dc_to_bus and dc_online need one value a DC line.")

    @cached_property
    def _digest(self) -> bytes:
        sizes = (self.n_bus, self.n_gen, self.n_branch, float(self.base_mva), self.bus_names)
        digest = hashlib.sha256(repr(sizes).encode())
        for name in self._ARRAYS + self._DC_ARRAYS + self._FUSION_ARRAYS:
            digest.update(getattr(self, name).tobytes())
        if self.compound_branches:
            digest.update(b"compound")
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest

    def __repr__(self) -> str:
        counts = f"{self.n_bus} buses, {self.n_gen} generators, {self.n_branch} branches"
        return f"Topology({counts}" + (f", {self.n_dc_line} DC lines)" if self.n_dc_line else ")")

    @property
    def n_bus(self) -> int:
        """The number of bus rows."""
        return len(self.bus_number)

    @property
    def n_gen(self) -> int:
        """The number of generator rows."""
        return len(self.gen_bus)

    @property
    def n_branch(self) -> int:
        """The number of branch rows."""
        return len(self.from_bus)

    @property
    def n_dc_line(self) -> int:
        """The number of DC line rows."""
        return len(self.dc_from_bus)

    @cached_property
    def branch_names(self) -> tuple[str, ...]:
        """`1-2` by bus numbers; `1-2:2` for the second circuit between the same two buses."""
        circuits: Counter[frozenset[int]] = Counter()
        names = self._named(self.from_bus, self.to_bus, circuits)
        if len(self.own_from_bus):
            # Numbered after all the others, so that the names by fused buses stay good too.
            start, end = self.own_from_bus, self.own_to_bus
            rows = np.flatnonzero(
                (start != self.from_bus[: len(start)]) | (end != self.to_bus[: len(end)])
            )
            for row, name in zip(rows, self._named(start[rows], end[rows], circuits), strict=True):
                names[row] = name
        return tuple(names)

    def _named(
        self, from_bus: np.ndarray, to_bus: np.ndarray, circuits: Counter[frozenset[int]]
    ) -> list[str]:
        names = []
        ends = self.bus_number[from_bus].tolist(), self.bus_number[to_bus].tolist()
        for start, end in zip(*ends, strict=True):
            pair = frozenset((start, end))
            circuits[pair] += 1
            names.append(f"{start}-{end}" + (f":{circuits[pair]}" if circuits[pair] > 1 else ""))
        return names

    @property
    def _labels(self) -> dict[str, Any]:
        """What the rows of a JSON result's arrays are."""
        at = self.bus_number[self.gen_bus]
        return {"buses": self.bus_number, "branches": self.branch_names, "generator_buses": at}

    @cached_property
    def _branch_rows(self) -> dict[str, int]:
        rows = {}
        by_fused_buses = self._named(self.from_bus, self.to_bus, Counter())
        for row, name in (*enumerate(by_fused_buses), *enumerate(self.branch_names)):
            ends, _, circuit = name.partition(":")
            backwards = "-".join(reversed(ends.split("-")))
            for spelling in (ends, backwards):
                rows[f"{spelling}:{circuit or 1}"] = row
        return rows

    def branch_row(self, name: str) -> int:
        """The row, from 0, of the branch whose `name` is such as `1-2`, `2-1` or `1-2:2`."""
        key = "".join(name.split())
        row = self._branch_rows.get(key if ":" in key else f"{key}:1")
        if row is None:
            bus = key.split("-")[0]
            near = [n for n in self.branch_names if bus in n.split(":")[0].split("-")][:12]
            hint = f"At bus {bus} there are: {', '.join(near)}." if near else ""
            form = "Name it by its buses, as 1-2, or 1-2:2 for a second circuit."
            hint = "Give each branch apart: --outage repeats." if "," in key else hint
            raise InputError(f"There is no branch {name!r}. {hint or form}")
        return row

    @cached_property
    def _node(self) -> np.ndarray:
        """By bus, the row that takes its injections."""
        return self.fused_with if len(self.fused_with) else np.arange(self.n_bus)

    @cached_property
    def _is_fused(self) -> np.ndarray:
        """By bus, whether another takes its injections."""
        return self._node != np.arange(self.n_bus)

    @cached_property
    def _is_coupler(self) -> np.ndarray:
        return self._is_fused[self.to_bus]

    @cached_property
    def _live_bus(self) -> np.ndarray:
        return self.bus_type != BusType.ISOLATED

    @cached_property
    def _live_branch(self) -> np.ndarray:
        return self._live_bus[self.from_bus] & self._live_bus[self.to_bus]

    @cached_property
    def _reference_buses(self) -> np.ndarray:
        return np.flatnonzero(self.bus_type == BusType.REFERENCE)

    @cached_property
    def _regulating_gen(self) -> np.ndarray:
        held = np.isin(self.bus_type, (BusType.PV, BusType.REFERENCE))
        return self.gen_online & held[self.gen_bus]

    @cached_property
    def _slack_gen(self) -> np.ndarray:
        """The first online generator at each reference bus, as a mask."""
        at_reference = self.bus_type[self.gen_bus] == BusType.REFERENCE
        rows = np.flatnonzero(self.gen_online & at_reference)
        _, first = np.unique(self.gen_bus[rows], return_index=True)
        return np.isin(np.arange(self.n_gen), rows[first])

    @cached_property
    def _voltage_setter(self) -> np.ndarray:
        """By bus, the generator whose `gen_v` holds it (the last one online), or -1."""
        setter = np.full(self.n_bus, -1)
        rows = np.flatnonzero(self._regulating_gen)
        np.maximum.at(setter, self.gen_bus[rows], rows)
        return setter
