"""A pandapower net's tap controllers, as regulators.

pandapower itself says how a transformer changes with its tap: its per-unit network is built once
for each position.
"""

import copy
import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._cases.columns import POSITION
from tdopf_jax._cases.pandapower.characteristics import plain
from tdopf_jax._cases.pandapower.couplers import first_of_group
from tdopf_jax._cases.pandapower.elements import column, in_service
from tdopf_jax._cases.pandapower.internals import Net, PerUnit, Table, per_unit
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.regulators import RegulatorList
from tdopf_jax._grid import Grid
from tdopf_jax._regulators import Position, Regulator, RegulatorKind
from tdopf_jax._topology import BusType

MOST_POSITIONS = 101
_KINDS = {
    "DiscreteTapControl": RegulatorKind.STEPPED_TAP,
    "ContinuousTapControl": RegulatorKind.CONTINUOUS_TAP,
}
_SETTINGS = (
    "element", "element_index", "side", "vm_lower_pu", "vm_upper_pu", "vm_set_pu",
    "check_tap_bounds",
)  # fmt: skip
_LEGS = ("hv", "mv", "lv")
"""The order of a trafo3w's three blocks of branches."""


@dataclass(frozen=True)
class StoredController:
    """A JSON file's controller, as its plain data. Its class is never imported."""

    stored: Any


def controller_table(stored: dict[str, Any]) -> Table:
    import pandas

    table = json.loads(stored["_object"])
    found = pandas.DataFrame(table["data"], index=table["index"], columns=table["columns"])
    found["object"] = [StoredController(each) for each in found["object"]]
    return found


class _Tap(NamedTuple):
    """One transformer that a controller moves."""

    controller: int
    kind: RegulatorKind
    element: str
    row: int
    side: str
    low: float
    high: float
    positions: np.ndarray


class TapControllers:
    """A net's tap controllers. Read them before `per_unit` has changed the net."""

    def __init__(self, net: Net, origin: str) -> None:
        self._net = net
        self._origin = origin
        self._unmodelled: list[int] = []
        self._taps: dict[tuple[str, int], _Tap] = {}
        for index in net.controller.index[in_service(net, "controller")]:
            taps = _taps_of(net, index)
            if taps is None or any((each.element, each.row) in self._taps for each in taps):
                self._unmodelled.append(index)
            else:
                self._taps |= {(each.element, each.row): each for each in taps}
        most = max((len(tap.positions) for tap in self._taps.values()), default=0)
        self._by_position = [self._branches_at(place) for place in range(most)]

    def _branches_at(self, place: int) -> np.ndarray:
        """(branch, column of `Position`), with every tap at this place among its positions."""
        net = copy.deepcopy(self._net)
        for element in ("trafo", "trafo3w"):
            positions = column(net[element], "tap_pos", np.nan)
            for tap in self._taps.values():
                if tap.element == element:
                    positions[tap.row] = tap.positions[min(place, len(tap.positions) - 1)]
            net[element]["tap_pos"] = positions
        built = per_unit(net, check_connectivity=False)
        ratio, shift, r, x, b = (
            built.branch[:, POSITION[name]] for name in ("TAP", "SHIFT", "BR_R", "BR_X", "BR_B")
        )
        return np.column_stack([ratio, shift, r, x, built.conductance, b])

    def added_to(self, grid: Grid, built: PerUnit) -> Grid:
        """The net's `grid`, with a regulator for each transformer that a controller moves."""
        net = self._net
        found = RegulatorList()
        acts = bool(net.user_pf_options.get("run_control"))
        first = first_of_group(net, built)
        for tap in self._taps.values():
            table = net[tap.element]
            watched = first[net.bus.index.get_loc(table[f"{tap.side}_bus"].iloc[tap.row])]
            if grid.topology.bus_type[watched] == BusType.REFERENCE:
                continue
            rows = built.branch_rows[tap.element]
            legs = np.arange(rows.start + tap.row, rows.stop, len(table))
            values = np.array([each[legs] for each in self._by_position[: len(tap.positions)]])
            (moving,) = np.nonzero(~np.isclose(values, values[0], rtol=1e-12, atol=0).all((0, 2)))
            steps = np.diff(values[:, moving, 0], axis=0)
            # A regulator moves one branch, and tells its positions apart by their ratios.
            if len(moving) != 1 or not ((steps > 0).all() or (steps < 0).all()):
                self._unmodelled.append(tap.controller)
                continue
            leg = int(moving[0])
            is_at_from_end = tap.side == "hv" if leg == 0 else tap.side != _LEGS[leg]
            line = Regulator(
                tap.kind,
                element=int(legs[leg]),
                watched=int(watched),
                acts=acts,
                sense=1.0 if is_at_from_end else -1.0,
            )
            positions = [Position(0, *each) for each in values[:, leg].tolist()]
            name = f"tap:{grid.topology.branch_names[line.element]}"
            found.add(name, line, low=tap.low, high=tap.high, positions=positions)
        topology = replace(grid.topology, **found.topology)
        self._announce(rests=bool(topology.n_regulator) and not acts)
        if not topology.n_regulator:
            return grid
        return replace(grid, topology=topology).replace(**found.leaves)

    def _announce(self, rests: bool) -> None:
        if self._unmodelled:
            announce(
                self._origin,
                f"controller {some(sorted(set(self._unmodelled)))} is not run, so what it sets "
                "stays as it is. Only tap controllers are, if they move a ratio within a range.",
            )
        if rests:
            announce(
                self._origin,
                "as in runpp, its tap controllers act only if asked to. Use --regulate taps, or "
                "set run_control in its user_pf_options.",
            )


def _taps_of(net: Net, index: int) -> list[_Tap] | None:
    """The transformers in service that this controller moves. None if it is not modelled."""
    controller = net.controller["object"].loc[index]
    if isinstance(controller, StoredController):
        kind = _KINDS.get(controller.stored.get("_class"))
        stored = json.loads(controller.stored["_object"]) if kind else {}
        settings = {name: plain(stored[name]) for name in _SETTINGS if name in stored}
    else:
        kind = _KINDS.get(type(controller).__name__)
        settings = vars(controller)
    element = settings.get("element")
    if kind is None or element not in ("trafo", "trafo3w"):
        return None
    if not settings.get("check_tap_bounds", True):
        return None
    is_stepped = kind == RegulatorKind.STEPPED_TAP
    band = ("vm_lower_pu", "vm_upper_pu") if is_stepped else ("vm_set_pu", "vm_set_pu")
    table = net[element]
    rows = table.index.get_indexer(np.atleast_1d(settings["element_index"]))
    low, high = (np.broadcast_to(np.asarray(settings[name], float), rows.shape) for name in band)
    least = column(table, "tap_min", np.nan)
    most = column(table, "tap_max", np.nan)
    found = []
    for place, row in enumerate(rows.tolist()):
        if row < 0 or not in_service(net, element)[row]:
            continue
        if not (0 < most[row] - least[row] < MOST_POSITIONS and low[place] <= high[place]):
            return None
        found.append(
            _Tap(
                controller=index,
                kind=kind,
                element=element,
                row=row,
                side=settings["side"],
                low=float(low[place]),
                high=float(high[place]),
                positions=np.arange(least[row], most[row] + 0.5),
            )
        )
    return found
