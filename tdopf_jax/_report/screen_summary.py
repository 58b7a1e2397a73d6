"""A screen's ranking, as a table and as JSON."""

from typing import Any

import numpy as np

from tdopf_jax._flow import Status
from tdopf_jax._grid import Grid
from tdopf_jax._report.parts import Part, counted, listed, number, shortened
from tdopf_jax._security.connectivity import UNSOLVABLE, is_unsolvable
from tdopf_jax._security.loading import is_rated
from tdopf_jax._security.screening import Screening

_COUNTS = (
    *("overloads", "voltage_violations", "overheated", "gen_violations", "other_violations"),
    "lost_buses",
)
_SAID_IF_ANY = {
    "overheated": "overheat a branch",
    "gen_violations": "leave a unit past its limits",
    "other_violations": "break another limit",
}
_FIGURES = (
    *("severity", "worst_loading", "violation", "worst_vm", "worst_vm_limit", "min_vm", "max_vm"),
    *("lost_load", "lost_generation"),
)


def screen_entry(grid: Grid, heated: bool, ranking: Screening, index: int) -> dict[str, Any]:
    topology, row, status = grid.topology, ranking.row[index], Status(ranking.status[index])
    names, numbers = topology.branch_names, topology.bus_number
    is_branch, hot = row >= 0, heated and not status
    return {
        "branch": row + 1 if is_branch else None,
        "name": str(ranking.name[index]),
        "from": numbers[topology.from_bus[row]] if is_branch else None,
        "to": numbers[topology.to_bus[row]] if is_branch else None,
        "status": status.label,
        **{name: getattr(ranking, name)[index] for name in _FIGURES},
        **{name: None if status else getattr(ranking, name)[index] for name in _COUNTS},
        "worst_branch": names[ranking.worst_row[index]]
        if ranking.worst_loading[index] > 0
        else None,
        "worst_bus": None if status else numbers[ranking.worst_bus[index]],
        "hottest_branch": names[ranking.hottest_row[index]] if hot else None,
        "hottest_temperature": ranking.hottest_temperature[index] if hot else None,
    }


def _cells(entry: dict[str, Any], worst_bus: str) -> dict[str, str]:
    def text(key: str) -> str:
        return "-" if entry[key] is None else str(entry[key])

    return {
        "Outage": entry["name"],
        "Status": entry["status"],
        "Most loaded": text("worst_branch"),
        "Loading %": number(100 * entry["worst_loading"] or None, 1),
        "Overloads": text("overloads"),
        "Severity": number(entry["severity"], 4),
        "Violation": number(entry["violation"], 4),
        "Worst bus": "-" if entry["worst_bus"] is None else worst_bus,
        "p.u.": number(entry["worst_vm"], 3),
        "Limit": number(entry["worst_vm_limit"], 3),
        "Units past limits": text("gen_violations"),
        "Hottest": text("hottest_branch"),
        "°C": number(entry["hottest_temperature"], 1),
        "Load lost": number(entry["lost_load"], 1),
        "Generation lost": number(entry["lost_generation"], 1),
    }


def screen_summary(
    grid: Grid, heated: bool, ranking: Screening, rank_by: str, most: int
) -> list[Part]:
    unsolvable = is_unsolvable(ranking.status)
    islanded, no_slack = (ranking.name[ranking.status == status] for status in UNSOLVABLE)
    failed = (ranking.status != Status.CONVERGED) & ~unsolvable
    dropping = ranking.name[ranking.lost_buses > 0]
    counts = {what: np.count_nonzero(getattr(ranking, key)) for key, what in _SAID_IF_ANY.items()}
    parts: list[Part] = [
        f"{counted(len(ranking.name), 'outage')}: "
        f"{np.count_nonzero(ranking.overloads)} overload a branch, "
        f"{np.count_nonzero(ranking.voltage_violations)} break a voltage limit, "
        + "".join(f"{count} {what}, " for what, count in counts.items() if count)
        + f"{failed.sum()} have no solution, {len(islanded) + len(dropping)} cut buses off."
    ]
    if len(islanded):
        parts.append(
            f"Islanded: {listed(islanded)}. --islands drop solves the rest of the network."
        )
    if len(dropping):
        parts.append(f"Solved without the buses cut off, whose MW are lost: {listed(dropping)}.")
    if len(no_slack):
        parts.append(f"No slack: {listed(no_slack)}. {Status.NO_SLACK.message}")
    if not is_rated(grid):
        parts.append("No branch has a rating, so every severity is 0.")

    hidden = {"Violation" if rank_by == "severity" else "Severity"}
    hidden |= set() if ranking.gen_violations.any() else {"Units past limits"}
    hidden |= set() if heated else {"Hottest", "°C"}
    hidden |= set() if len(dropping) else {"Load lost", "Generation lost"}
    shown = np.flatnonzero(~unsolvable).tolist()
    buses = (grid.topology._bus_label(bus) for bus in ranking.worst_bus[shown])
    entries = (screen_entry(grid, heated, ranking, index) for index in shown)
    rows = list(map(_cells, entries, buses))
    columns = [name for row in rows[:1] for name in row if name not in hidden]
    table = [[row[name] for name in columns] for row in rows]
    return parts + shortened("Worst first", columns, table, 3, most)
