"""From a case's tables to a Grid, by MATPOWER's conventions."""

from typing import Any

import jax
import numpy as np

from tdopf_jax._cases.columns import LEAF_COLUMNS
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._errors import InputError
from tdopf_jax._grid import BusType, Grid, Topology


def build_grid(case: CaseTables) -> Grid:
    from_bus, to_bus, gen_bus = map(case.bus_rows, ("F_BUS", "T_BUS", "GEN_BUS"))
    live = case["BUS_TYPE"] != BusType.ISOLATED
    online = (case["GEN_STATUS"] > 0) & live[gen_bus]
    closed = (case["BR_STATUS"] != 0) & live[from_bus] & live[to_bus]
    island = islands(len(live), from_bus[closed], to_bus[closed])
    topology = Topology(
        bus_number=case["BUS_I"],
        bus_type=_roles(case, gen_bus[online], island),
        from_bus=from_bus,
        to_bus=to_bus,
        gen_bus=gen_bus,
        gen_online=online,
        base_mva=case.base_mva,
        bus_names=case.bus_names,
    )

    leaves = {leaf: case[column] for leaf, column in LEAF_COLUMNS.items()}
    leaves |= {"g": case.branch_g, "in_service": closed}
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
    return Grid(topology, **on_device(leaves))


def on_device(leaves: dict[str, np.ndarray]) -> dict[str, Any]:
    """In JAX's current precision, with nothing compiled."""
    precision = jax.dtypes.canonicalize_dtype(np.float64)
    with np.errstate(over="ignore"):
        host = {k: np.array(v, bool if v.dtype == bool else precision) for k, v in leaves.items()}
    return jax.device_put(host)


def islands(count: int, from_bus: np.ndarray, to_bus: np.ndarray) -> np.ndarray:
    """For each bus, the lowest row that it is connected to."""
    label = np.arange(count)
    while (label[from_bus] != label[to_bus]).any():
        ends = label[from_bus], label[to_bus]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label[label] != label).any():
            label = label[label]
    return label


def _roles(case: CaseTables, generating_buses: np.ndarray, island: np.ndarray) -> np.ndarray:
    given, numbers = case["BUS_TYPE"].astype(np.int64), case["BUS_I"].astype(np.int64)
    live = given != BusType.ISOLATED
    roles = np.where(live, BusType.PQ, given)
    roles[generating_buses] = given[generating_buses]

    def unreferenced() -> np.ndarray:
        return live & ~np.isin(island, island[roles == BusType.REFERENCE])

    demoted = (given == BusType.REFERENCE) & (roles == BusType.PQ)
    candidates = np.flatnonzero((roles == BusType.PV) & unreferenced())
    if demoted.any():
        local = candidates[np.isin(island[candidates], island[demoted])]
        heirs = local[np.unique(island[local], return_index=True)[1]]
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
