"""A pandapower net's limits on its branches, and its limits after an outage."""

import numpy as np

from tdopf_jax._cases.columns import POSITION
from tdopf_jax._cases.pandapower.elements import RATED, column
from tdopf_jax._cases.pandapower.internals import Net, PerUnit
from tdopf_jax._cases.problems import announce, some

_AFTER_AN_OUTAGE = ("max_loading_nminus1_percent", "max_loading_percent_nminus1")
"""Two spellings of the loading limit after an outage.

pandapower reads both. The last, which `run_contingency` uses, has priority here.
"""
_SWITCHED = {"l": "line", "t": "trafo"}
"""The table of the branch that a switch is at, by the letter in its `et` column."""


def branch_limits(net: Net, built: PerUnit, origin: str) -> dict[str, np.ndarray]:
    """The leaves that limit each of pandapower's per-unit branches."""
    given = built.branch[:, POSITION["RATE_A"]]
    rating = np.zeros(len(given))
    share = np.ones(len(given))
    outage_share = np.zeros(len(given))
    for element, rows in built.branch_rows.items():
        if element in (*RATED, "impedance"):
            rating[rows] = given[rows]
        if element in RATED:
            table = net[element]
            legs = 3 if element == "trafo3w" else 1
            share[rows] = np.tile(column(table, "max_loading_percent", 100.0) / 100, legs)
            percent = np.zeros(len(table))
            for name in _AFTER_AN_OUTAGE:
                percent = column(table, name, percent)
            outage_share[rows] = np.tile(percent / 100, legs)
    rating = np.where(np.isfinite(rating), rating, 0.0)
    share = np.where((share > 0) & np.isfinite(share), share, 1.0)
    thermal = rating / share
    windings = _windings(net, built)
    switches = _switch_ratings(net, built, windings, origin)
    rating_b = np.minimum(np.where(outage_share > 0, thermal * outage_share, 0.0), switches)

    is_tighter = switches < np.where(rating > 0, rating, np.inf)
    rating = np.where(is_tighter, switches, rating)
    # A switch limits a line's current, and says nothing of how the line heats.
    share = np.where(is_tighter & (thermal > 0), rating / np.where(thermal > 0, thermal, 1), share)
    return {
        "rating": rating,
        "rating_b": np.where(np.isfinite(rating_b), rating_b, 0.0),
        "rating_share": share,
        **windings,
    }


def _windings(net: Net, built: PerUnit) -> dict[str, np.ndarray]:
    """The leaves which say that a winding's rated current is at its own rated voltage."""
    at_from = np.ones(len(built.branch))
    at_to = np.ones(len(built.branch))
    is_transformer = np.zeros(len(built.branch), bool)

    def rated(element: str, side: str) -> np.ndarray:
        table = net[element]
        bus_kv = net.bus.vn_kv.reindex(table[f"{side}_bus"]).to_numpy(float)
        return column(table, f"vn_{side}_kv", bus_kv) / bus_kv

    if rows := built.branch_rows.get("trafo"):
        at_from[rows] = rated("trafo", "hv")
        at_to[rows] = rated("trafo", "lv")
        is_transformer[rows] = True
    if rows := built.branch_rows.get("trafo3w"):
        star = np.zeros(len(net.trafo3w))  # no winding ends there
        at_from[rows] = np.r_[rated("trafo3w", "hv"), star, star]
        at_to[rows] = np.r_[star, rated("trafo3w", "mv"), rated("trafo3w", "lv")]
        is_transformer[rows] = True
    by_power = net.user_pf_options.get("trafo_loading") == "power"
    return {"rated_v_from": at_from, "rated_v_to": at_to, "limits_mva": is_transformer & by_power}


def _switch_ratings(
    net: Net, built: PerUnit, windings: dict[str, np.ndarray], origin: str
) -> np.ndarray:
    """By branch, the rating in MVA of the weakest closed switch that carries its current."""
    switch = net.switch
    ratings = np.full(len(built.branch), np.inf)
    kiloamps = column(switch, "in_ka", 0.0) * (column(switch, "closed", 1) > 0)
    mva = 3**0.5 * kiloamps * net.bus.vn_kv.reindex(switch.bus).to_numpy(float)
    row = np.full(len(switch), -1)
    for letter, element in _SWITCHED.items():
        if element in built.branch_rows:
            place = net[element].index.get_indexer(switch.element)
            is_own = (switch.et == letter).to_numpy() & (place >= 0)
            row[is_own] = built.branch_rows[element].start + place[is_own]
    if "switch" in built.branch_rows:
        rows = built.branch_rows["switch"]
        row[built.switches_with_impedance] = np.arange(rows.start, rows.stop)
    high_bus = net.trafo.hv_bus.reindex(switch.element).to_numpy(float)
    is_at_from = switch.bus.to_numpy() == high_bus
    rated_v = np.where(is_at_from, windings["rated_v_from"][row], windings["rated_v_to"][row])
    applies = (mva > 0) & (row >= 0)
    np.minimum.at(ratings, row[applies], (mva * rated_v)[applies])
    if (unchecked := (mva > 0) & (row < 0)).any():
        announce(
            origin,
            f"the in_ka of switch {some(switch.index[unchecked])} is not checked. As in runpp, "
            "no current is found in a switch with no z_ohm between buses, or at a trafo3w.",
        )
    return ratings


def temperature_limits(net: Net, n_branch: int, origin: str) -> np.ndarray | None:
    """Each branch's temperature limit in °C, or None if no line that heats has one."""
    limit = column(net.line, "max_temperature_degree_celsius", np.inf)
    heats = column(net.line, "tdpf", 0) > 0
    if (idle := np.isfinite(limit) & ~heats).any():
        announce(
            origin,
            f"the max_temperature_degree_celsius of line {some(net.line.index[idle])} is ignored, "
            "since the line is not marked tdpf.",
        )
    limit = np.r_[np.where(heats, limit, np.inf), np.full(n_branch - len(limit), np.inf)]
    return limit if np.isfinite(limit).any() else None


def outage_voltages(net: Net, n_bus: int) -> dict[str, np.ndarray]:
    """The buses' voltage limits after an outage, as leaves of a grid."""
    return {
        f"v_{end}_outage": np.pad(
            column(net.bus, f"{end}_vm_nminus1_pu", 0.0), (0, n_bus - len(net.bus))
        )
        for end in ("min", "max")
    }
