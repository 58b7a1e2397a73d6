"""From a case's tables to a Grid, by MATPOWER's conventions."""

from typing import Any

import jax
import numpy as np

from tdopf_jax._cases.angles import dc_angles, repaired_angles
from tdopf_jax._cases.capability_curves import read_curves
from tdopf_jax._cases.columns import LEAF_COLUMNS
from tdopf_jax._cases.dc_lines import read_dc_lines
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._topology import BusType, Topology


def build_grid(case: CaseTables) -> Grid:
    """The grid in a case's tables. Each repair that it needs is announced in a warning."""
    from_bus = case.bus_rows("F_BUS")
    to_bus = case.bus_rows("T_BUS")
    gen_bus = case.bus_rows("GEN_BUS")
    dc_topology, dc_leaves = read_dc_lines(case)
    terminals = [dc_topology[end] for end in ("dc_from_bus", "dc_to_bus") if end in dc_topology]
    types = _without_spare_buses(case, np.concatenate([from_bus, to_bus, gen_bus, *terminals]))
    live = types != BusType.ISOLATED
    online = (case["GEN_STATUS"] > 0) & live[gen_bus]
    closed = (case["BR_STATUS"] != 0) & live[from_bus] & live[to_bus]
    island = islands(len(live), from_bus[closed], to_bus[closed])
    topology = Topology(
        bus_number=case["BUS_I"],
        bus_type=_bus_types(case, types, gen_bus[online], island),
        from_bus=from_bus,
        to_bus=to_bus,
        gen_bus=gen_bus,
        gen_online=online,
        base_mva=case.base_mva,
        bus_names=case.bus_names,
        bus_area=_regions(case["BUS_AREA"]),
        bus_zone=_regions(case["ZONE"]),
        **dc_topology,
        **case.topology,
    )

    leaves = {leaf: case[column] for leaf, column in LEAF_COLUMNS.items()}
    leaves |= {"g": case.branch_g, "in_service": closed} | case.leaves | dc_leaves
    leaves |= read_curves(case)
    leaves["tap"] = np.where(case["TAP"] == 0, 1.0, case["TAP"])
    for rating in ("rating", "rating_b", "rating_c"):
        leaves[rating] = np.where(np.isinf(leaves[rating]), 0.0, leaves[rating])
    unlimited = (case["ANGMIN"] == 0) & (case["ANGMAX"] == 0)
    leaves["angle_min"] = np.where(unlimited | (case["ANGMIN"] <= -360), -np.inf, case["ANGMIN"])
    leaves["angle_max"] = np.where(unlimited | (case["ANGMAX"] >= 360), np.inf, case["ANGMAX"])
    if (dead := live & (case["VM"] <= 0)).any():
        buses = some(topology.bus_number[dead])
        announce(case.origin, f"VM is not positive at bus {buses}; the start there is 1 p.u.")
        leaves["vm"] = np.where(dead, 1.0, case["VM"])
    with np.errstate(all="ignore"):  # absurd impedances are for the solver to report
        if case.has_angles:
            leaves["va"] = repaired_angles(topology, leaves)
        else:
            leaves["va"] = dc_angles(topology, leaves)
    return Grid(topology, **on_device(leaves))


def _regions(numbers: np.ndarray) -> np.ndarray:
    """A column of areas or of zones, as a `Topology` has it."""
    known = np.where(np.abs(numbers) < 2**53, numbers, 0.0)
    return known if (known != 1).any() else known[:0]


def _without_spare_buses(case: CaseTables, used_rows: np.ndarray) -> np.ndarray:
    """The bus types, with 4 for a bus that has no load and that no other table names."""
    types = case["BUS_TYPE"].astype(np.int64)
    spare = (types != BusType.ISOLATED) & (case["PD"] == 0) & (case["QD"] == 0)
    spare[used_rows] = False
    if spare.any():
        buses = some(case["BUS_I"][spare].astype(np.int64))
        announce(case.origin, f"bus {buses} has no load, generator or branch, and is left out.")
    return np.where(spare, BusType.ISOLATED, types)


def participation(case: CaseTables, online: np.ndarray) -> np.ndarray | None:
    """The case's own factors for a distributed slack, or None if no generator online has one.

    Faulty factors are kept as they are. They are refused only if a distributed slack uses them.
    """
    factors = np.where(np.isnan(case["APF"]), 0.0, case["APF"])
    return factors if factors[online].any() else None


def on_device(leaves: dict[str, np.ndarray]) -> dict[str, Any]:
    """The leaves as JAX arrays in the current precision. NumPy converts them, so none compiles."""
    precision = jax.dtypes.canonicalize_dtype(np.float64)
    with np.errstate(over="ignore"):
        host = {k: np.array(v, bool if v.dtype == bool else precision) for k, v in leaves.items()}
    return jax.device_put(host)


def islands(count: int, from_bus: np.ndarray, to_bus: np.ndarray) -> np.ndarray:
    """Each bus's island, as the lowest row among the buses that it is connected to."""
    label = np.arange(count)
    while (label[from_bus] != label[to_bus]).any():
        ends = label[from_bus], label[to_bus]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label[label] != label).any():
            label = label[label]
    return label


def _bus_types(
    case: CaseTables, given: np.ndarray, generating_buses: np.ndarray, island: np.ndarray
) -> np.ndarray:
    """The bus types to solve with, from those that the case has `given`.

    A bus with no generator online is PQ. If that leaves an island without its reference, the
    island's first PV bus takes over.
    """
    numbers = case["BUS_I"].astype(np.int64)
    live = given != BusType.ISOLATED
    roles = np.where(live, BusType.PQ, given)
    roles[generating_buses] = given[generating_buses]

    def unreferenced() -> np.ndarray:
        return live & ~np.isin(island, island[roles == BusType.REFERENCE])

    demoted = (given == BusType.REFERENCE) & (roles == BusType.PQ)
    candidates = np.flatnonzero((roles == BusType.PV) & unreferenced())
    if demoted.any():
        local = candidates[np.isin(island[candidates], island[demoted])]
        _, first_in_island = np.unique(island[local], return_index=True)
        heirs = local[first_in_island]
        roles[heirs] = BusType.REFERENCE
        takeover = f"; bus {some(numbers[heirs])} takes over" if heirs.size else ""
        message = f"reference bus {some(numbers[demoted])} has no generator online and is now PQ"
        announce(case.origin, f"{message}{takeover}.")
    if not (roles == BusType.REFERENCE).any():
        if not candidates.size:
            raise InputError(
                f"{case.origin}: no bus of type 3 or 2 has a generator online, so nothing can "
                "be the reference."
            )
        roles[candidates[0]] = BusType.REFERENCE
        announce(
            case.origin, f"there is no reference bus; bus {numbers[candidates[0]]} takes over."
        )
    if (cut_off := unreferenced()).any():
        announce(
            case.origin,
            f"no reference bus is connected to bus {some(numbers[cut_off])} ({cut_off.sum()} in "
            "all), so a power flow reports an island. Give the island a bus of type 3, or make "
            "its buses type 4.",
        )
    return roles
