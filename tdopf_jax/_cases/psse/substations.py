"""The node-breaker section. A bus is split where open switches separate its nodes."""

from collections import defaultdict

import numpy as np

from tdopf_jax._cases.network import islands
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.buses import Buses, Terminal
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._cases.psse.records import Records, as_id, as_number
from tdopf_jax._topology import BusType

_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}
"""For each type of terminal that is a branch, how many other buses its record names."""


def _nodes_named(records: Records, column: str, nodes: Records) -> np.ndarray:
    """The rows in `nodes` of the nodes that a column names, each within its own substation."""

    def keys(of: Records, name: str) -> list[tuple[int, int]]:
        return list(zip(of.wholes("STATION").tolist(), of.wholes(name, None).tolist(), strict=True))

    row_of = {key: row for row, key in enumerate(keys(nodes, "NI"))}
    named = keys(records, column)
    rows = np.array([row_of.get(key, -1) for key in named], int)
    records.refuse(rows < 0, lambda row: "substation {} has no node {}".format(*named[row]))
    return rows


def _terminals(records: Records, buses: Buses) -> list[Terminal]:
    found = []
    kinds = records.ids("TYPE")
    rows = buses.named(records, "I").tolist()
    for kind, row, fields in zip(kinds, rows, records.rows, strict=True):
        rest = [*fields[len(records.columns) :], "", "", ""]
        count = _OTHER_BUSES.get(kind, 0)
        numbers = np.nan_to_num([abs(as_number(text)) for text in rest[:count]])
        others = [buses.row(int(number)) for number in numbers]
        known = tuple(sorted(-1 if each is None else each for each in others))
        found.append(Terminal("B" if count else kind, row, known, as_id(rest[count])))
    unknown = np.array([-1 in each.far_ends for each in found], bool)
    records.refuse(unknown, lambda _: "the branch's other bus is not in the bus data")
    return found


def split_buses(raw: RawFile, buses: Buses) -> None:
    """Add a bus for each section of a bus that open switches separate from the rest.

    The section with the most terminals keeps the bus's number. At a swing bus, it is the one with
    the most machines.
    """
    nodes = raw["substation node"]
    switches = raw["substation switch"]
    if not len(nodes):
        return
    bus = buses.named(nodes, "I")
    alive = nodes.wholes("STATUS", 1) != 0
    start, end = (_nodes_named(switches, name, nodes) for name in ("NI", "NJ"))
    closed = (switches.wholes("STATUS", 1) != 0) & alive[start] & alive[end]
    switches.refuse(
        closed & (bus[start] != bus[end]),
        lambda _: "a closed switch joins two buses, which takes a system switching device",
    )
    section = islands(len(nodes), start[closed], end[closed])
    terminals = _terminals(raw["substation terminal"], buses)
    at = section[_nodes_named(raw["substation terminal"], "NI", nodes)].tolist()
    # The terminals by bus row and by section. A section goes by the row of its first node.
    sections: dict[int, dict[int, list[Terminal]]] = defaultdict(lambda: defaultdict(list))
    for terminal, node in zip(terminals, at, strict=True):
        sections[terminal.bus][node].append(terminal)

    parted: list[tuple[int, int]] = []
    for row, of_bus in sections.items():
        is_swing = buses["IDE"][row] == BusType.REFERENCE
        priority = {}
        for node, attached in of_bus.items():
            machines = sum(each.kind == "M" for each in attached) if is_swing else 0
            priority[node] = (alive[node], machines, len(attached))
        main = max(of_bus, key=priority.__getitem__)
        parted += [(row, node) for node in of_bus if node != main or not alive[node]]
    if not parted:
        return
    rows, first = np.array(parted).T
    new = buses.add_like(rows, [buses.names[row] for row in rows])
    buses["is_section"][new] = True
    kinds = np.where(buses["IDE"][new] == BusType.REFERENCE, BusType.PV, buses["IDE"][new])
    buses["IDE"][new] = np.where(alive[first], kinds, BusType.ISOLATED)
    vm = nodes.numbers("VM", 1.0)[first]
    va = nodes.numbers("VA")[first]
    is_saved = (vm > 0) & ((vm != 1) | (va != 0))
    buses["VM"][new[is_saved]] = vm[is_saved]
    buses["VA"][new[is_saved]] = va[is_saved]
    for (row, node), place in zip(parted, new.tolist(), strict=True):
        buses.moved |= dict.fromkeys(sections[row][node], place)
    made = (f"{a} from {b}" for a, b in zip(buses["I"][new], buses["I"][rows], strict=True))
    announce(raw.origin, f"open switches in substations make further buses: {some(made)}.")


def switch_off_dead_sections(
    raw: RawFile, buses: Buses, start: np.ndarray, end: np.ndarray
) -> None:
    """Take out of service the buses that open switches have cut off from every swing bus.

    `start` and `end` are the bus rows of the closed branches.
    """
    if not buses.moved:
        return
    joins = buses.live[start] & buses.live[end]
    island = islands(len(buses), start[joins], end[joins])
    parted = list(buses.moved.values())
    dead = np.isin(island, island[np.append(parted, buses["own"][parted])]) & buses.live
    dead &= ~np.isin(island, island[buses["IDE"] == BusType.REFERENCE])
    buses["IDE"][dead] = BusType.ISOLATED
    if dead.any():
        numbers = some(buses["I"][dead])
        announce(
            raw.origin, f"open switches cut off bus {numbers}, which is left out with its load."
        )
