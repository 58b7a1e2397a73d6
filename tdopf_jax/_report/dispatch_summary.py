"""A dispatch as an engineer reads it: the verdict, the figures, then what binds or is broken."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._report.parts import Part, Verdict, by_kind, counted, listed, number, shortened
from tdopf_jax._report.summaries import MOST_GENERATORS, generator_table, hottest_branches
from tdopf_jax._security.kinds import QUANTITIES
from tdopf_jax._security.tolerances import FEASIBLE

Summary = Mapping[str, Any]
"""As in the JSON output. One from a file of version 1 lacks the keys about prices."""

ACTION_COLUMNS = "After", "Action", "Element", "Unit", "Change"
_LEVERS = {
    "gen_p": "redispatch",
    "shunt_b": "switch shunt",
    "short_p": "unserved",
    "short_q": "unserved",
}
_LEFT_OUT = {
    "not_secured": "no dispatch was found that secures them together with the rest",
    "islanding": "they cut buses off",
    "no_slack": "they leave no slack",
}


def limit_name(limit: Mapping[str, Any]) -> str:
    return QUANTITIES[limit["kind"]].label


def dropped_outages(summary: Summary) -> list[str]:
    return [name for key in _LEFT_OUT for name in summary.get(key, ())]


def _most_first(amounts: Mapping[str, float]) -> list[tuple[str, float]]:
    return sorted(amounts.items(), key=lambda each: -each[1])


def _verdict(summary: Summary) -> list[Part]:
    outages, dropped = summary["outages"], len(dropped_outages(summary))
    covered = "in the intact network" + (
        f" and after {counted(len(outages), 'outage')}" if outages else ""
    )
    broken = [limit for limit in summary["limits"] if limit["excess"] > FEASIBLE]
    if summary["feasible"] and dropped:
        verdict = (
            f"FEASIBLE only {covered}, with {counted(dropped, 'outage')} DROPPED and not secured."
        )
    elif summary["feasible"]:
        verdict = f"FEASIBLE {covered}."
    elif failed := summary["failed_states"]:
        causes = listed(f"{state} ({cause})" for state, cause in failed.items())
        verdict = f"NOT FEASIBLE: the power flow fails in {causes}."
    elif broken and all(limit.get("cost") for limit in broken):
        states = len({limit["state"] for limit in broken})
        verdict = (
            "NOT FEASIBLE: the intact network keeps its limits, but "
            f"{counted(len(broken), 'violation')} "
            f"in {states} of {counted(len(outages), 'outage')} cost "
            f"{sum(each['cost'] for each in broken):.2f} $/h."
        )
    else:
        worst = summary["limits"][0]
        verdict = (
            f"NOT FEASIBLE. This is the least-violating answer found. The worst excess is "
            f"{summary['max_violation']:.3g} p.u.: {limit_name(worst)} of {worst['element']} is "
            f"{worst['value']:.4f} {worst['unit']} against {worst['bound']:g}, "
            f"in state {worst['state']}."
        )
    if lost := summary.get("lost_load"):
        amounts = listed(f"{mw:g} MW in {state}" for state, mw in _most_first(lost))
        verdict += f" LOAD IS LOST, and the limits cover only what is left: {amounts}."
    status = OpfStatus[summary.get("status", "converged").upper()]
    is_whole = not (dropped or lost or status)
    verdict = Verdict.of(verdict, summary["feasible"] and (is_whole or None))
    left_out = [f"The status is {status.label}. {status.message}"] * bool(status)
    left_out += [
        f"NOT COVERED, {why}: {listed(summary[key])}."
        for key, why in _LEFT_OUT.items()
        if summary.get(key)
    ]
    if summary["cost"] is None:
        return [verdict, *left_out]
    figures = f"Cost {summary['cost']:.4f} $/h. Loss {summary['loss']:.4f} MW."
    if any(limit.get("cost") for limit in broken) and summary["objective"] is not None:
        figures += f" Objective, with the violations, {summary['objective']:.4f} $/h."
    return [verdict, *left_out, figures]


def _prices(grid: Grid, summary: Summary) -> list[Part]:
    parts: list[Part] = []
    if summary["binding_outages"]:
        tight = "binds" if summary["feasible"] else "binds or is broken"
        parts.append(f"Outages in which a limit {tight}: {listed(summary['binding_outages'])}.")
    if summary.get("security_prices"):
        parts.append(
            "Outages that set the price of security, dearest first: "
            f"{listed(summary['security_prices'])}."
        )
    price, buses = np.array(summary.get("price_p", ()), float), grid.topology.bus_number
    if np.isfinite(price).any():
        low, high = np.nanargmin(price), np.nanargmax(price)
        parts.append(
            f"Nodal prices from {price[low]:.4f} $/MWh at bus {buses[low]} to {price[high]:.4f} at "
            f"bus {buses[high]}."
        )
    return parts + ([why] if (why := summary.get("no_prices")) else [])


def _limit_tables(summary: Summary) -> list[Part]:
    def table(
        title: str, limits: Sequence[Mapping[str, Any]], key: str, heading: str
    ) -> list[Part]:
        extra = [key] if any(limit.get(key) for limit in limits) else []
        rows = [
            (
                limit["state"],
                limit_name(limit),
                limit["element"],
                limit["unit"],
                *(number(limit[k], 4) for k in ("value", "bound", *extra)),
            )
            for limit in limits
        ]
        return by_kind(
            title,
            ("State", "Limit", "Element", "Unit", "Value", "Bound", *[heading] * len(extra)),
            rows,
            4,
        )

    broken = [limit for limit in summary["limits"] if limit["excess"] > FEASIBLE]
    binding = [limit for limit in summary["limits"] if limit["excess"] <= FEASIBLE]
    priced = [limit for limit in summary.get("controls_at_limits", ()) if limit["shadow_price"]]
    by_price = (
        sorted(each, key=lambda limit: -(limit.get("shadow_price") or 0))
        for each in (binding, priced)
    )
    return [
        *table("Broken limits", broken, "cost", "Cost, $/h"),
        *table("Binding limits", next(by_price), "shadow_price", "$/h a unit"),
        *table("Controls at their limits", next(by_price), "shadow_price", "$/h a unit"),
    ]


def action_cells(action: Mapping[str, Any]) -> tuple[str, ...]:
    names = action["outage"], _LEVERS[action["kind"]], action["element"], action["unit"]
    return *names, number(action["change"], 4)


def _actions(summary: Summary) -> list[Part]:
    if "actions" not in summary or not summary["outages"]:
        return []
    acting, outages = len({each["outage"] for each in summary["actions"]}), len(summary["outages"])
    rows = [action_cells(each) for each in summary["actions"]]
    return [
        f"An action follows {acting:,} of {counted(outages, 'outage')}.",
        *shortened("Actions", ACTION_COLUMNS, rows, 4, MOST_GENERATORS),
    ]


def _dispatch_tables(grid: Grid, summary: Summary, gen_q: Any, vm: Any) -> list[Part]:
    others = [
        (*name.split(":", 1), number(value, 4))
        for name, value in summary["x"].items()
        if not name.startswith("gen_")
    ]
    further = [f"{row} is {name}" for row, name in summary.get("further_units", {}).items()]
    return [
        *_prices(grid, summary),
        *generator_table(grid, grid.gen_p.tolist(), gen_q, vm),
        *[f"Of these generators, {listed(further)}."] * bool(further),
        *shortened(
            "Shunts (MVAr) and taps", ("Control", "At", "Value"), others, 2, MOST_GENERATORS
        ),
        *_actions(summary),
        *_limit_tables(summary),
    ]


def opf_summary(
    grid: Grid, heated: bool, summary: Summary, flow: Flow, loading: np.ndarray
) -> list[Part]:
    """`flow` and `loading` are the intact network's."""
    if summary["controls"] is None:
        rows = [
            (
                each["state"],
                limit_name(each),
                each["element"],
                each["unit"],
                number(each["amount"], 4),
            )
            for each in summary["faults"]
        ]
        message = OpfStatus[summary["status"].upper()].message
        columns = ("State", "Limit", "Element", "Unit", "Over, or short, by")
        return [
            Verdict.of(f"NOT FEASIBLE ({summary['status']}). {message}", False),
            *shortened("At fault", columns, rows, 4),
        ]
    temperature, which = np.asarray(flow.temperature), " when intact" * bool(summary["outages"])
    hottest = hottest_branches(grid, heated, ["intact"], temperature[None], loading[None], which)
    return [*_verdict(summary), *_dispatch_tables(grid, summary, flow.gen_q, flow.vm), *hottest]


def swarm_verdict(summary: Summary | None) -> str:
    """What it means for a swarm to meet its limits: it may not have carried every outage."""
    if summary is not None and any(limit.get("cost") for limit in summary["limits"]):
        return "feasible in the intact network"
    whole = summary is not None and len(summary["swarm_outages"]) == len(summary["outages"])
    return "feasible" if whole else "feasible in the states carried"


def solve_summary(
    grid: Grid, heated: bool, summary: Summary, arrays: Mapping[str, Any]
) -> list[Part]:
    """`arrays` has the variables of a result file that this reads."""
    parts = _verdict(summary)
    costs = arrays["swarm_cost"][np.isfinite(arrays["swarm_cost"])]
    if len(costs):
        within = np.count_nonzero(arrays["swarm_violation"] <= FEASIBLE)
        parts.append(
            f"Swarm, {counted(len(arrays['swarm_cost']), 'trial')} "
            f"({within} {swarm_verdict(summary)}): "
            f"best {costs.min():.4f}, mean {costs.mean():.4f}, worst {costs.max():.4f}, "
            f"deviation {number(costs.std(ddof=1) if len(costs) > 1 else None, 4)} $/h."
        )
    parts += _dispatch_tables(grid, summary, arrays["gen_q"][0], arrays["vm"][0])
    states = ["intact", *summary["outages"]]
    return parts + hottest_branches(grid, heated, states, arrays["temperature"], arrays["loading"])
