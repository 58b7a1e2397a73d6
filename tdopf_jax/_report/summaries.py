"""What an engineer reads first: the verdict, then the figures, then what binds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopf_jax._flow import Flow, Status
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import Ieee738, ThermalModel
from tdopf_jax._report.parts import Part, counted, listed, number, shortened
from tdopf_jax._security import Screening, is_rated
from tdopf_jax._security.limits import FEASIBLE

HOTTEST, _MOST_GENERATORS = 5, 40
_LIMIT_NAMES = {"gen_p": "slack output", "gen_q": "reactive output", "vm": "voltage"}


def heating(heat: ThermalModel | None) -> str:
    def span(value: Any) -> str:
        low, high = np.nanmin(value), np.nanmax(value)
        return f"{low:g}" if low == high else f"{low:g} to {high:g}"

    if heat is None:
        return "no heating (give --rise to turn it on)"
    if isinstance(heat, Ieee738):
        return f"IEEE 738, air {span(heat.air)} °C, wind {span(heat.wind_speed)} m/s"
    if heat.thermal_resistance is not None:
        return f"thermal resistances by branch, ambient {span(heat.ambient)} °C"
    return f"rated rise {span(heat.rise)} °C, ambient {span(heat.ambient)} °C"


def heading(name: str, grid: Grid, heat: ThermalModel | None, path: str) -> str:
    size = f"{grid.topology.n_bus:,} buses, {grid.topology.n_branch:,} branches"
    return f"{name}: {size}; {heating(heat)}; solver path: {path}."


def _generators(grid: Grid, gen_p: Any, gen_q: Any, vm: Any) -> list[Part]:
    topology, low, high = grid.topology, np.asarray(grid.p_min), np.asarray(grid.p_max)
    rows = [
        (
            str(row + 1),
            str(topology.bus_number[topology.gen_bus[row]]),
            *(number(values[row]) for values in (gen_p, low, high, gen_q)),
            number(vm[topology.gen_bus[row]], 4),
        )
        for row in np.flatnonzero(topology.gen_online)
    ]
    return shortened(
        "Dispatch",
        ("Generator", "Bus", "MW", "Least MW", "Most MW", "MVAr", "Voltage, p.u."),
        rows,
        2,
        _MOST_GENERATORS,
    )


def _hottest(
    grid: Grid, heated: bool, states: Sequence[str], temperature: np.ndarray, loading: np.ndarray
) -> list[Part]:
    """Arrays are (state, branch). Each branch is shown in its worst state."""
    measure = np.nan_to_num(temperature if heated else loading, nan=-np.inf)
    worst = measure.argmax(axis=0)
    rows = [
        (
            grid.topology.branch_names[row],
            states[worst[row]],
            number(100 * loading[worst[row], row] or None, 1),
            number(temperature[worst[row], row] if heated else None, 1),
        )
        for row in np.argsort(-measure.max(axis=0), kind="stable")[:HOTTEST]
        if heated or measure[:, row].max() > 0
    ]
    return shortened(
        "Hottest branches" if heated else "Most loaded branches",
        ("Branch", "State", "Loading %", "°C"),
        rows,
        2,
    )


def _outside_limits(grid: Grid, flow: Flow, loading: np.ndarray) -> str:
    def outside(value: Any, low: Any, high: Any, base: float = 1.0) -> np.ndarray:
        excess = np.maximum(np.asarray(low) - value, value - np.asarray(high))
        return excess > FEASIBLE * base

    topology = grid.topology
    units = outside(flow.gen_p, grid.p_min, grid.p_max, topology.base_mva)
    units |= outside(flow.gen_q, grid.q_min, grid.q_max, topology.base_mva)
    buses = outside(flow.vm, grid.v_min, grid.v_max) & topology._live_bus
    branches = np.count_nonzero(loading > 1 + FEASIBLE) if is_rated(grid) else "none has a rating"
    return (
        f"Outside their limits: buses, {buses.sum()}; "
        f"generators, {np.count_nonzero(units & topology.gen_online)}; branches, {branches}."
    )


def flow_summary(
    grid: Grid,
    heated: bool,
    opened: Sequence[str],
    flow: Flow,
    loading: np.ndarray,
    ampacity: np.ndarray | None,
) -> list[Part]:
    status, topology = Status(int(flow.status)), grid.topology
    state = f"{listed(opened)} out" if opened else "intact"
    if status:
        return [f"No solution ({status.label}; {state}). {status.message}"]
    vm, numbers = (
        np.asarray(values)[topology._live_bus] for values in (flow.vm, topology.bus_number)
    )
    temperature = np.asarray(flow.temperature)
    carried = (
        []
        if ampacity is None
        else [
            (topology.branch_names[row], number(temperature[row], 1), number(ampacity[row], 0))
            for row in np.argsort(-temperature)
            if np.isfinite(ampacity[row])
        ]
    )
    return [
        f"Converged in {counted(int(flow.iterations), 'iteration')} ({state}). "
        f"Loss {float(flow.loss):.4f} MW.",
        f"Voltages from {vm.min():.4f} p.u. at bus {numbers[vm.argmin()]} to {vm.max():.4f} at bus "
        f"{numbers[vm.argmax()]}.",
        _outside_limits(grid, flow, loading),
        *_generators(grid, flow.gen_p, flow.gen_q, flow.vm),
        *_hottest(grid, heated, [state], temperature[None], loading[None]),
        *shortened(
            "Ampacity, hottest branch first", ("Branch", "°C now", "Amperes at the limit"), carried
        ),
    ]


def screen_summary(grid: Grid, ranking: Screening, most: int) -> list[Part]:
    names = grid.topology.branch_names
    cut_off = ranking.status == Status.ISLANDED
    failed = (ranking.status != Status.CONVERGED) & ~cut_off
    rows = [
        (
            names[ranking.row[i]],
            Status(ranking.status[i]).label,
            "-" if failed[i] or not ranking.worst_loading[i] else names[ranking.worst_row[i]],
            number(100 * ranking.worst_loading[i] or None, 1),
            "-" if failed[i] else str(ranking.overloads[i]),
            number(ranking.severity[i], 4),
        )
        for i in np.flatnonzero(~cut_off)
    ]
    parts: list[Part] = [
        f"{counted(len(cut_off), 'outage')}: "
        f"{np.count_nonzero(ranking.overloads)} overload a branch, "
        f"{failed.sum()} have no solution, {cut_off.sum()} cut buses off."
    ]
    if cut_off.any():
        parts.append(f"Islanded: {listed(names[row] for row in ranking.row[cut_off])}.")
    if not is_rated(grid):
        parts.append("No branch has a rating, so every severity is 0.")
    columns = ("Outage", "Status", "Most loaded", "Loading %", "Overloads", "Severity")
    return parts + shortened("Worst first", columns, rows, 3, most)


def _verdict(summary: Mapping[str, Any]) -> list[Part]:
    outages = summary["outages"]
    covered = "in the intact network" + (
        f" and after {counted(len(outages), 'outage')}" if outages else ""
    )
    dropped = len(summary["not_secured"]) + len(summary["islanding"])
    if summary["feasible"] and dropped:
        verdict = (
            f"FEASIBLE only {covered}, with {counted(dropped, 'outage')} DROPPED and not secured."
        )
    elif summary["feasible"]:
        verdict = f"FEASIBLE {covered}."
    elif failed := summary["failed_states"]:
        causes = listed(f"{state} ({cause})" for state, cause in failed.items())
        verdict = f"NOT FEASIBLE: the power flow fails in {causes}."
    else:
        worst = summary["limits"][0]
        verdict = (
            f"NOT FEASIBLE. This is the least-violating trial's answer. The worst excess is "
            f"{summary['max_violation']:.3g} p.u.: {_limit_name(worst)} of {worst['element']} is "
            f"{worst['value']:.4f} {worst['unit']} against {worst['bound']:g}, "
            f"in state {worst['state']}."
        )
    parts: list[Part] = [verdict]
    if summary["not_secured"]:
        parts.append(
            "NOT COVERED, no dispatch was found that secures them together with the rest: "
            f"{listed(summary['not_secured'])}."
        )
    if summary["islanding"]:
        parts.append(f"NOT COVERED, they cut buses off: {listed(summary['islanding'])}.")
    return parts


def swarm_verdict(summary: Mapping[str, Any] | None) -> str:
    """What it means for a swarm to meet its limits: it may not have carried every outage."""
    whole = summary is not None and len(summary["swarm_outages"]) == len(summary["outages"])
    return "feasible" if whole else "feasible in the states carried"


def _limit_name(limit: Mapping[str, Any]) -> str:
    return _LIMIT_NAMES.get(limit["kind"], limit["kind"])


def solve_summary(
    grid: Grid, heated: bool, summary: Mapping[str, Any], arrays: Mapping[str, Any]
) -> list[Part]:
    """`arrays` has the variables of a result file that this reads."""
    parts = _verdict(summary)
    if summary["cost"] is not None:
        parts.append(f"Cost {summary['cost']:.4f} $/h. Loss {summary['loss']:.4f} MW.")
    costs = arrays["swarm_cost"][np.isfinite(arrays["swarm_cost"])]
    if len(costs):
        within = np.count_nonzero(arrays["swarm_violation"] <= FEASIBLE)
        parts.append(
            f"Swarm, {counted(len(arrays['swarm_cost']), 'trial')} "
            f"({within} {swarm_verdict(summary)}): "
            f"best {costs.min():.4f}, mean {costs.mean():.4f}, worst {costs.max():.4f}, "
            f"deviation {number(costs.std(ddof=1) if len(costs) > 1 else None, 4)} $/h."
        )
    if summary["binding_outages"]:
        tight = "binds" if summary["feasible"] else "binds or is broken"
        parts.append(f"Outages in which a limit {tight}: {listed(summary['binding_outages'])}.")
    parts += _generators(grid, grid.gen_p.tolist(), arrays["gen_q"][0], arrays["vm"][0])
    others = [
        (*name.split(":", 1), number(value, 4))
        for name, value in summary["x"].items()
        if not name.startswith("gen_")
    ]
    parts += shortened(
        "Shunts (MVAr) and taps", ("Control", "At", "Value"), others, 2, _MOST_GENERATORS
    )
    for title, broken in (("Broken limits", True), ("Binding limits", False)):
        rows = [
            (
                limit["state"],
                _limit_name(limit),
                limit["element"],
                limit["unit"],
                number(limit["value"], 4),
                number(limit["bound"], 4),
            )
            for limit in summary["limits"]
            if (limit["excess"] > FEASIBLE) == broken
        ]
        parts += shortened(title, ("State", "Limit", "Element", "Unit", "Value", "Bound"), rows, 4)
    states = ["intact", *summary["outages"]]
    return parts + _hottest(grid, heated, states, arrays["temperature"], arrays["loading"])
