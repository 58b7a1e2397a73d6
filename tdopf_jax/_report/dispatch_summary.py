"""A dispatch as an engineer reads it: the verdict, the figures, then what binds or is broken."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopf_jax._grid import Grid
from tdopf_jax._limits import QUANTITIES
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._opf.limit_table import LimitTable
from tdopf_jax._opf.objectives import TERMS, unit_in
from tdopf_jax._opf.objectives.units import LEAST_COST, weights_in
from tdopf_jax._report.parts import Part, Verdict, by_kind, counted, listed, number, shortened
from tdopf_jax._report.risk_summary import risk_tables, risk_verdict
from tdopf_jax._report.summaries import (
    MOST_GENERATORS,
    Values,
    generator_table,
    hottest_branches,
    interface_table,
)

Summary = Mapping[str, Any]
"""A dispatch's JSON summary. One from a file of version 1 lacks the keys about prices."""

_MOST_OF_A_KIND = 2000
"""The most limits of one kind that a page lists. The JSON output has them all."""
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
"""The summary's lists of outages that a dispatch does not cover, each with the reason."""


def limit_name(limit: Mapping[str, Any]) -> str:
    return QUANTITIES[limit["kind"]].label


def dropped_outages(summary: Summary) -> list[str]:
    """The outages that were asked for, but that the dispatch does not cover."""
    return [name for key in _LEFT_OUT for name in summary.get(key, ())]


def _most_first(amounts: Mapping[str, float]) -> list[tuple[str, float]]:
    return sorted(amounts.items(), key=lambda each: -each[1])


def _why_not_feasible(summary: Summary, limits: LimitTable, covered: str) -> str:
    """The verdict on a dispatch that is not feasible. `covered` names its states in words."""
    broken = limits.at(limits.is_broken)
    if failed := summary["failed_states"]:
        causes = listed(f"{state} ({cause})" for state, cause in failed.items())
        return f"NOT FEASIBLE: the power flow fails in {causes}."
    if not len(broken):
        return f"NOT FEASIBLE. The limits hold only {covered}."
    if broken["cost"].all():
        paid = unit_in(summary).amount(broken["cost"].sum(), decimals=2)
        return (
            "NOT FEASIBLE: the intact network keeps its limits, but "
            f"{counted(len(broken), 'violation')} in {len(set(broken['state']))} of "
            f"{counted(len(summary['outages']), 'outage')} cost {paid}."
        )
    (worst,) = broken.at(slice(1)).entries()
    return (
        f"NOT FEASIBLE. This is the least-violating answer found. The worst excess is "
        f"{summary['max_violation']:.3g} p.u.: {limit_name(worst)} of {worst['element']} is "
        f"{worst['value']:.4f} {worst['unit']} against {worst['bound']:g}, "
        f"in state {worst['state']}."
    )


def _verdict(summary: Summary) -> list[Part]:
    """The verdict on a dispatch, the notes on what it leaves out, and its main figures."""
    outages = summary["outages"]
    limits = LimitTable.of(summary["limits"])
    covered = "in the intact network"
    if outages:
        covered += f" and after {counted(len(outages), 'outage')}"
    dropped = dropped_outages(summary)
    if summary["feasible"]:
        verdict = f"FEASIBLE only {covered}." if dropped else f"FEASIBLE {covered}."
    else:
        verdict = _why_not_feasible(summary, limits, covered)
    if unsecured := summary.get("not_secured"):
        verdict += (
            f" NOT SECURED against {counted(len(unsecured), 'outage')}: {listed(unsecured, 5)}."
        )
    verdict += unsolvable_note(summary)
    if lost := summary.get("lost_load"):
        amounts = listed(f"{mw:g} MW in {state}" for state, mw in _most_first(lost))
        verdict += f" LOAD IS LOST, and the limits cover only what is left: {amounts}."
    status = OpfStatus[summary.get("status", "converged").upper()]
    is_unconverged = status != OpfStatus.CONVERGED
    is_good = summary["feasible"]
    if is_good and (dropped or lost or is_unconverged):
        is_good = None
    parts: list[Part] = [Verdict.of(verdict, is_good)]
    if is_unconverged:
        parts.append(f"The status is {status.label}. {status.message}")
    for key, why in _LEFT_OUT.items():
        if summary.get(key):
            parts.append(f"NOT COVERED, {why}: {listed(summary[key])}.")
    return parts + _main_figures(summary, limits)


def _main_figures(summary: Summary, limits: LimitTable) -> list[Part]:
    """The cost and the loss, and the objective where that differs from the cost."""
    if summary["cost"] is None:
        return []
    figures = f"Cost {summary['cost']:.4f} $/h. Loss {summary['loss']:.4f} MW."
    pays = limits["cost"][limits.is_broken].any()
    if weights_in(summary) != LEAST_COST:
        return [_objective(summary, pays), figures]
    if pays and summary["objective"] is not None:
        figures += f" Objective, with the violations, {summary['objective']:.4f} $/h."
    return [figures]


def minimised(weights: Mapping[str, float]) -> str:
    """The objective as a formula, such as `cost + 50 x loss`."""
    return " + ".join(
        name if weight == 1 else f"{weight:g} x {name}" for name, weight in weights.items()
    )


def _objective(summary: Summary, pays: bool) -> str:
    """The objective of a dispatch that minimises something other than the cost alone.

    `pays` is whether it includes priced violations.
    """
    weights = weights_in(summary)
    value = unit_in(summary).amount(summary["objective"])
    said = f"Objective ({minimised(weights)}{', with the violations' if pays else ''}) {value}."
    terms = summary["terms"] or {}
    for name in ("voltage-deviation", "emissions"):
        if name in terms and list(weights) != [name]:
            said += f" {name.replace('-', ' ').capitalize()} {terms[name]:.7g} {TERMS[name].unit}"
            said = said.removesuffix(".") + "."
    return said


def unsolvable_note(summary: Summary) -> str:
    """A sentence to end a verdict, which counts the outages that leave no network to solve.

    It is empty if there are none.
    """
    causes = {"islanding": "cutting buses off", "no_slack": "leaving no slack"}
    counts = [
        f"{counted(len(summary[key]), 'outage')} {cause}"
        for key, cause in causes.items()
        if summary.get(key)
    ]
    return f" NOT COVERED: {', and '.join(counts)}." if counts else ""


def _prices(grid: Grid, summary: Summary) -> list[Part]:
    """Sentences on the outages that bind, and on the range of the nodal prices."""
    parts: list[Part] = []
    if summary["binding_outages"]:
        tight = "binds" if summary["feasible"] else "binds or is broken"
        parts.append(f"Outages in which a limit {tight}: {listed(summary['binding_outages'])}.")
    if summary.get("security_prices"):
        parts.append(
            "Outages that set the price of security, dearest first: "
            f"{listed(summary['security_prices'])}."
        )
    price = np.array(summary.get("price_p", ()), float)
    buses = grid.topology.bus_number
    if np.isfinite(price).any():
        low = np.nanargmin(price)
        high = np.nanargmax(price)
        unit = unit_in(summary)
        lowest, highest = unit.extremes(price[low], price[high])
        parts.append(
            f"Nodal prices from {lowest} {unit.per('MW')} at bus {buses[low]} to "
            f"{highest} at bus {buses[high]}."
        )
    if why := summary.get("no_prices"):
        parts.append(why)
    return parts


def _limit_table(title: str, limits: LimitTable, key: str, heading: str) -> list[Part]:
    """A table of limits. It has their figure `key` too, under `heading`, if any has one."""
    columns = ["State", "Limit", "Element", "Unit", "Value", "Bound"]
    figures = ["value", "bound"]
    if np.nan_to_num(limits[key]).any():
        columns.append(heading)
        figures.append(key)
    rows = []
    for kind in dict.fromkeys(limits["kind"].tolist()):
        shown = np.flatnonzero(limits["kind"] == kind)[:_MOST_OF_A_KIND]
        for limit in limits.at(shown).entries():
            names = limit["state"], limit_name(limit), limit["element"], limit["unit"]
            rows.append((*names, *(number(limit[figure], 4) for figure in figures)))
    return by_kind(title, tuple(columns), rows, text_columns=4, total=len(limits))


def _limit_tables(summary: Summary) -> list[Part]:
    limits = LimitTable.of(summary["limits"])
    binding = limits.at(~limits.is_broken).descending("shadow_price")
    controls = LimitTable.of(summary.get("controls_at_limits", ())).descending("shadow_price")
    priced = controls.at(controls.has_price)
    unit = unit_in(summary)
    return [
        *_limit_table("Broken limits", limits.at(limits.is_broken), "cost", unit.label("Cost")),
        *_limit_table("Binding limits", binding, "shadow_price", unit.per("unit")),
        *_limit_table("Controls at their limits", priced, "shadow_price", unit.per("unit")),
    ]


def action_cells(action: Mapping[str, Any]) -> tuple[str, ...]:
    """One corrective action as the cells of `ACTION_COLUMNS`."""
    names = action["outage"], _LEVERS[action["kind"]], action["element"], action["unit"]
    return *names, number(action["change"], 4)


def _actions(summary: Summary) -> list[Part]:
    if "actions" not in summary or not summary["outages"]:
        return []
    acting = len({each["outage"] for each in summary["actions"]})
    outages = len(summary["outages"])
    rows = [action_cells(each) for each in summary["actions"]]
    return [
        f"An action follows {acting:,} of {counted(outages, 'outage')}.",
        *shortened("Actions", ACTION_COLUMNS, rows, text_columns=4, most=MOST_GENERATORS),
    ]


def _dispatch_tables(grid: Grid, summary: Summary, gen_q: Values, vm: Values) -> list[Part]:
    """What follows the verdict: the prices, the controls, the actions and the limits."""
    parts = _prices(grid, summary)
    parts += generator_table(grid, grid.gen_p.tolist(), gen_q, vm)
    if further := summary.get("further_units"):
        units = listed(f"{row} is {name}" for row, name in further.items())
        parts.append(f"Of these generators, {units}.")
    shunts_and_taps = [
        (*name.split(":", 1), number(value, 4))
        for name, value in summary["x"].items()
        if not name.startswith("gen_")
    ]
    parts += shortened(
        "Shunts (MVAr) and taps",
        ("Control", "At", "Value"),
        shunts_and_taps,
        text_columns=2,
        most=MOST_GENERATORS,
    )
    parts += interface_table(grid, summary.get("interface_p", ()))
    return parts + _actions(summary) + _limit_tables(summary)


def opf_summary(
    grid: Grid, heated: bool, summary: Summary, intact: Mapping[str, np.ndarray]
) -> list[Part]:
    """The summary of one optimal power flow. `intact` has that state's flow, and its `loading`."""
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
            *shortened("At fault", columns, rows, text_columns=4),
        ]
    which = " when intact" if summary["outages"] else ""
    temperature, loading = (intact[name][None] for name in ("temperature", "loading"))
    tables = [
        *_dispatch_tables(grid, summary, intact["gen_q"], intact["vm"]),
        *hottest_branches(grid, heated, ["intact"], temperature, loading, which),
    ]
    if "risk" not in summary:
        return [*_verdict(summary), *tables]
    verdict, *notes = _verdict({**summary, "feasible": summary["risk"]["feasible_in_forecast"]})
    in_forecast = f"In the forecast itself, with its margins, it is {verdict}"
    return [*risk_verdict(summary), in_forecast, *notes, *risk_tables(summary), *tables]


def swarm_verdict(summary: Summary | None) -> str:
    """The words for a trial that met its limits, which may not cover every outage."""
    if summary is not None and any(limit.get("cost") for limit in summary["limits"]):
        return "feasible in the intact network"
    whole = summary is not None and len(summary["swarm_outages"]) == len(summary["outages"])
    return "feasible" if whole else "feasible in the states carried"


def solve_summary(
    grid: Grid, heated: bool, summary: Summary, arrays: Mapping[str, Any]
) -> list[Part]:
    """The summary of a swarm search. `arrays` has the variables of its result file."""
    parts = _verdict(summary)
    costs = arrays["swarm_cost"][np.isfinite(arrays["swarm_cost"])]
    if len(costs):
        within = np.count_nonzero(arrays["swarm_violation"] <= FEASIBLE)
        unit = unit_in(summary)
        deviation = unit.number(costs.std(ddof=1)) if len(costs) > 1 else number(None)
        said = (
            f"Swarm, {counted(len(arrays['swarm_cost']), 'trial')} "
            f"({within} {swarm_verdict(summary)}): best {unit.number(costs.min())}, "
            f"mean {unit.number(costs.mean())}, worst {unit.number(costs.max())}, "
            f"deviation {deviation} {unit.name}"
        )
        parts.append(said.rstrip(". ") + ".")
    parts += _dispatch_tables(grid, summary, arrays["gen_q"][0], arrays["vm"][0])
    states = ["intact", *summary["outages"]]
    return parts + hottest_branches(grid, heated, states, arrays["temperature"], arrays["loading"])
