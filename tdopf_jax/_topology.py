"""What is connected to what: the part of a network that is fixed in a compiled program."""

import dataclasses
import enum
import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tdopf_jax._branch_names import BranchNames
from tdopf_jax._errors import InputError
from tdopf_jax._regulators import Position, Regulator, table_of

_MOST_NAMED = 8
"""The most branches that `_some_branch_names` lists."""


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
        branch_labels: By branch, its name, if the file has circuit ids.
        unit_ids: By generator, its id among those at its bus, if the file has ids.
        dc_holds_from: By DC line, whether its from terminal holds the voltage there. If not, it
            injects `dc_q_from`. Empty if every terminal holds one.
        dc_holds_to: The same for its to terminal.
        governor_area: By bus, a number for the area whose governors answer an outage there. Empty
            if the units that share an imbalance do not stop at their limits.
        latitude: By bus, in degrees north, or NaN. Empty if no bus has a place.
        longitude: The same in degrees east.
        route_points: A line for each point of the routes that are known: the branch's row, the
            latitude and the longitude. Any other branch runs straight between its buses.
        interface_names: By interface. `add_interface` sets these two.
        interface_members: A line for each branch of each interface: the interface's row, the
            branch's row, and the end at which the MW are counted, 0 for from and 1 for to.
        regulator_names: By regulator, which is an automatic control that the case's file gives.
        regulators: A line for each, which says what it moves and what it watches.
        regulator_positions: A line for each setting that a shunt's or a tap's regulator can take.
        holds_q_limits: Whether `power_flow` keeps the reactive limits by default. The voltage
            set-points of a RAW case give its solution only with them.
        voltage_dependent_loads: Whether some load may vary with its voltage. A Grid sets it from
            its leaves, so other networks do not pay for that.
        bus_area: By bus, the number of its area. Empty if all are in area 1.
        bus_zone: The same for its zone.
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
    branch_labels: tuple[str, ...] = ()
    unit_ids: tuple[str, ...] = ()
    dc_holds_from: np.ndarray = field(default_factory=_no_rows)
    dc_holds_to: np.ndarray = field(default_factory=_no_rows)
    governor_area: np.ndarray = field(default_factory=_no_rows)
    latitude: np.ndarray = field(default_factory=_no_rows)
    longitude: np.ndarray = field(default_factory=_no_rows)
    route_points: np.ndarray = field(default_factory=_no_rows)
    interface_names: tuple[str, ...] = ()
    interface_members: np.ndarray = field(default_factory=_no_rows)
    regulator_names: tuple[str, ...] = ()
    regulators: np.ndarray = field(default_factory=_no_rows)
    regulator_positions: np.ndarray = field(default_factory=_no_rows)
    holds_q_limits: bool = False
    voltage_dependent_loads: bool | np.ndarray = False
    bus_area: np.ndarray = field(default_factory=_no_rows)
    bus_zone: np.ndarray = field(default_factory=_no_rows)

    _ARRAYS = ("bus_number", "bus_type", "from_bus", "to_bus", "gen_bus", "gen_online")
    _DC_ARRAYS = ("dc_from_bus", "dc_to_bus", "dc_online")
    _FUSION_ARRAYS = ("fused_with", "own_from_bus", "own_to_bus")
    _CONTROL_ARRAYS = ("dc_holds_from", "dc_holds_to", "governor_area")
    _PLACES = ("latitude", "longitude", "route_points")
    _ALL_ARRAYS = (
        *_ARRAYS,
        *_DC_ARRAYS,
        *_FUSION_ARRAYS,
        *_CONTROL_ARRAYS,
        *_PLACES,
        "interface_members",
        "bus_area",
        "bus_zone",
    )

    def __post_init__(self) -> None:
        for name in self._ALL_ARRAYS:
            array: np.ndarray = np.array(getattr(self, name), self._dtype_of(name))
            if name in ("route_points", "interface_members"):
                array = array.reshape(-1, 3)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        for name, line in (("regulators", Regulator), ("regulator_positions", Position)):
            table = table_of(line, getattr(self, name))
            table.flags.writeable = False
            object.__setattr__(self, name, table)
        self._check_arrays()

    def _dtype_of(self, name: str) -> type:
        if name.endswith("online") or name.startswith("dc_holds"):
            return bool
        if name in self._PLACES:
            return float
        return np.int64

    def _check_arrays(self) -> None:
        if len({len(getattr(self, name)) for name in self._DC_ARRAYS}) > 1:
            raise InputError("dc_from_bus, dc_to_bus and dc_online need one value a DC line.")
        if {len(self.dc_holds_from), len(self.dc_holds_to)} not in ({0}, {self.n_dc_line}):
            raise InputError("dc_holds_from and dc_holds_to need one value a DC line, or none.")
        if self.governor_area.shape not in ((0,), (self.n_bus,)):
            raise InputError("The governors' areas need one number for each bus.")
        if {self.latitude.shape, self.longitude.shape} not in ({(0,)}, {(self.n_bus,)}):
            raise InputError("latitude and longitude need one value for each bus, or none.")
        if not {self.bus_area.shape, self.bus_zone.shape} <= {(0,), (self.n_bus,)}:
            raise InputError("bus_area and bus_zone need one number for each bus, or none.")
        if len(self.regulators) != self.n_regulator:
            raise InputError("regulators needs a line for each of the regulator_names.")
        members = self.interface_members
        if ((members < 0) | (members >= [self.n_interface, self.n_branch, 2])).any():
            raise InputError(
                "interface_members names an interface, a branch or an end that is not there."
            )

    def _regions(self, kind: str) -> np.ndarray:
        """By bus, the number of its `area` or of its `zone`."""
        numbers = getattr(self, f"bus_{kind}")
        return numbers if len(numbers) else np.ones(self.n_bus, np.int64)

    @property
    def _has_places(self) -> bool:
        """Whether any bus has coordinates."""
        return bool(np.isfinite(self.latitude).any())

    @property
    def _governed(self) -> bool:
        """Whether governors share the imbalance, so that each unit stops at its limits."""
        return len(self.governor_area) > 0

    @cached_property
    def _governed_by_area(self) -> bool:
        """Whether only the governors in an outage's own area respond to it."""
        return len(np.unique(self.governor_area)) > 1

    @cached_property
    def _digest(self) -> bytes:
        """A hash of the contents. JAX compares topologies by it, to reuse compiled programs."""
        sizes = (self.n_bus, self.n_gen, self.n_branch, float(self.base_mva), self.bus_names)
        names = self.branch_labels, self.unit_ids, self.interface_names, self.regulator_names
        flags = self.compound_branches, self.holds_q_limits, self.voltage_dependent_loads
        digest = hashlib.sha256(repr((sizes, names, list(map(bool, flags)))).encode())
        for name in (*self._ALL_ARRAYS, "regulators", "regulator_positions"):
            array = getattr(self, name)
            # Without its shape, an array could pass for a neighbour that is empty.
            digest.update(repr(array.shape).encode())
            digest.update(array.tobytes())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest

    def __repr__(self) -> str:
        counts = f"{self.n_bus} buses, {self.n_gen} generators, {self.n_branch} branches"
        if self.n_dc_line:
            counts += f", {self.n_dc_line} DC lines"
        return f"Topology({counts})"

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

    @property
    def n_interface(self) -> int:
        """The number of interfaces."""
        return len(self.interface_names)

    @property
    def n_regulator(self) -> int:
        """The number of regulators."""
        return len(self.regulator_names)

    @cached_property
    def _is_regulated(self) -> bool:
        """Whether any regulator acts."""
        return bool(self.regulators["acts"].any())

    @cached_property
    def branch_names(self) -> tuple[str, ...]:
        """Each branch's name: `1-2` by bus numbers, or `1-2:2` for a second circuit between them.

        Where the file has circuit ids, they follow the colon, and `1-2-3/2` is the second winding
        of a three-winding transformer.
        """
        return self._naming.names

    @cached_property
    def _naming(self) -> BranchNames:
        return BranchNames(
            ends=self.bus_number[np.column_stack([self.from_bus, self.to_bus])],
            own_ends=self.bus_number[np.column_stack([self.own_from_bus, self.own_to_bus])],
            labels=self.branch_labels,
        )

    @property
    def _labels(self) -> dict[str, np.ndarray | tuple[str, ...]]:
        """The numbers and names that identify the rows of the arrays in a JSON result."""
        labels: dict[str, np.ndarray | tuple[str, ...]] = {
            "buses": self.bus_number,
            "branches": self.branch_names,
            "generator_buses": self.bus_number[self.gen_bus],
        }
        if self.bus_names:
            labels["bus_names"] = self.bus_names
        if self.unit_ids:
            labels["generator_ids"] = self._unit_ids
        if self.interface_names:
            labels["interfaces"] = self.interface_names
        if self._is_regulated:
            labels["regulators"] = self.regulator_names
        return labels

    @cached_property
    def _unit_ids(self) -> tuple[str, ...]:
        """Each generator's id. It is empty for a row that has none, such as a DC terminal."""
        return self.unit_ids + ("",) * (self.n_gen - len(self.unit_ids))

    @cached_property
    def _gen_names(self) -> tuple[str, ...]:
        """Each generator's name: `gen:101:G1` by bus and id, or else `gen:3` by row."""
        buses = self.bus_number[self.gen_bus].tolist()
        return tuple(
            f"gen:{bus}:{own}" if own else f"gen:{row}"
            for row, (bus, own) in enumerate(zip(buses, self._unit_ids, strict=True), 1)
        )

    @cached_property
    def _gen_rows(self) -> dict[str, int]:
        """Each generator's row, by either form of its name, in lower case and without `gen:`."""
        by_row = {str(row + 1): row for row in range(self.n_gen)}
        names = [name.removeprefix("gen:").lower() for name in self._gen_names]
        return by_row | {name: row for row, name in enumerate(names)}

    def _bus_label(self, row: int) -> str:
        """The bus's number, followed by its name if it has one."""
        name = "".join(filter(str.isprintable, self.bus_names[row])) if self.bus_names else ""
        return f"{self.bus_number[row]} {' '.join(name.split())}".strip()

    def _live_bus_row(self, number: str) -> int | None:
        """The row of the bus with this number, as a user typed it, unless that bus is isolated."""
        if not number.isdecimal() or len(number) >= 10:
            return None
        rows = np.flatnonzero((self.bus_number == int(number)) & self._live_bus)
        return int(rows[0]) if len(rows) else None

    def _some_branch_names(self, mask: np.ndarray) -> str:
        """The names of the first few branches in a mask, for a message."""
        return ", ".join(self.branch_names[row] for row in np.flatnonzero(mask)[:_MOST_NAMED])

    @cached_property
    def _whole_element(self) -> tuple[tuple[int, ...], ...]:
        """By branch, its own row, or those of the transformer of which it is a winding."""
        windings = {row: each for each in self._naming.windings.values() for row in each}
        return tuple(windings.get(row, (row,)) for row in range(self.n_branch))

    def branch_row(self, name: str) -> int:
        """The row, from 0, of the branch whose `name` is such as `1-2`, `2-1` or `1-2:2`."""
        return self._naming.row(name)

    @cached_property
    def _node(self) -> np.ndarray:
        """By bus, the row that takes its injections: its own, unless it is fused with another."""
        return self.fused_with if len(self.fused_with) else np.arange(self.n_bus)

    @cached_property
    def _is_fused(self) -> np.ndarray:
        """By bus, whether a closed coupler fuses it with another, which takes its injections."""
        return self._node != np.arange(self.n_bus)

    @cached_property
    def _is_coupler(self) -> np.ndarray:
        """By branch, whether it is a closed coupler, which carries nothing in a solve."""
        return self._is_fused[self.to_bus]

    @cached_property
    def _live_bus(self) -> np.ndarray:
        return self.bus_type != BusType.ISOLATED

    @cached_property
    def _live_branch(self) -> np.ndarray:
        """By branch, whether neither of its buses is isolated."""
        return self._live_bus[self.from_bus] & self._live_bus[self.to_bus]

    @cached_property
    def _reference_buses(self) -> np.ndarray:
        return np.flatnonzero(self.bus_type == BusType.REFERENCE)

    @cached_property
    def _regulating_gen(self) -> np.ndarray:
        """By generator, whether it is online at a PV or a reference bus."""
        held = np.isin(self.bus_type, (BusType.PV, BusType.REFERENCE))
        return self.gen_online & held[self.gen_bus]

    @cached_property
    def _slack_gen(self) -> np.ndarray:
        """By generator, whether it is the first one online at a reference bus."""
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
