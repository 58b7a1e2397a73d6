"""What an engineer reads first: the verdict, then the figures, then what binds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import Ieee738, ThermalModel
from tdopf_jax._report.parts import Part, counted, listed, number, shortened
from tdopf_jax._security.limits import FEASIBLE
from tdopf_jax._security.names import running_gens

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
    if dc_lines := int(grid.topology.dc_online.sum()):
        size += f", {counted(dc_lines, 'DC line')} in use (unlike MATPOWER; see --ignore-dc-lines)"
    if np.any(np.asarray(grid.participation)):
        size += "; distributed slack"
    return f"{name}: {size}; {heating(heat)}; solver path: {path}."


def generator_table(grid: Grid, gen_p: Any, gen_q: Any, vm: Any) -> list[Part]:
    topology, low, high = grid.topology, np.asarray(grid.p_min), np.asarray(grid.p_max)
    rows = [
        (
            str(row + 1),
            str(topology.bus_number[topology.gen_bus[row]]),
            *(number(values[row]) for values in (gen_p, low, high, gen_q)),
            number(vm[topology.gen_bus[row]], 4),
        )
        for row in np.flatnonzero(running_gens(grid))
    ]
    return shortened(
        "Dispatch",
        ("Generator", "Bus", "MW", "Least MW", "Most MW", "MVAr", "Voltage, p.u."),
        rows,
        2,
        _MOST_GENERATORS,
    )


def hottest_branches(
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
    parts += generator_table(grid, grid.gen_p.tolist(), arrays["gen_q"][0], arrays["vm"][0])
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
    return parts + hottest_branches(grid, heated, states, arrays["temperature"], arrays["loading"])
