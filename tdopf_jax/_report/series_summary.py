"""The optimal power flows of many scenarios, in sentences and tables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal
from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._opf.objectives.cost import Cost
from tdopf_jax._opf.objectives.units import LEAST_COST, weights_in
from tdopf_jax._report.dispatch_summary import (
    ACTION_COLUMNS,
    action_cells,
    limit_name,
    minimised,
    unsolvable_note,
)
from tdopf_jax._report.parts import (
    Part,
    Table,
    Verdict,
    by_kind,
    counted,
    listed,
    number,
    shortened,
)
from tdopf_jax._report.risk_summary import price_by_row, with_interval, within_risk
from tdopf_jax._report.sweep_summary import not_covered

_HALF_A_CENT = 0.005
"""A smaller saving than this, in $/h, would print as 0.00, and is not mentioned."""


def _cause(status: int, fault: Mapping[str, Any] | None, violation: float, given_up: int) -> str:
    """Why a scenario is not feasible. `given_up` is how many outages it leaves unsecured."""
    if given_up and violation <= FEASIBLE:
        return f"{counted(given_up, 'outage')} not secured"
    if violation <= FEASIBLE:
        return "load is lost"
    if status == OpfStatus.INVALID_INPUT:
        return "invalid_input, as when its outages cut buses off. --islands drop solves the rest"
    if fault is None:
        return "limits are broken" if is_optimal(status) else OpfStatus(status).label
    after = "" if fault["state"] == "intact" else f" after {fault['state']}"
    label = OpfStatus(status).label
    short = fault["short_p"]
    if fault["kind"] == "short_p":
        amount = f"{abs(short):,.1f} MW {'short' if short > 0 else 'too much'}"
        return f"{label}: {amount}{after}, most at {fault['element']}"
    more = f", and {fault['faults'] - 1} more" if fault["faults"] > 1 else ""
    return (
        f"{label}: {limit_name(fault)} of {fault['element']}{after}, by "
        f"{abs(fault['amount']):.4g} {fault['unit']}{more}"
    )


def _worst_limit(worst: Mapping[str, Any] | None) -> str:
    if worst is None:
        return ""
    after = "when intact" if worst["state"] == "intact" else f"after {worst['state']}"
    if worst["kind"] is None:
        return f": no power flow {after}"
    return (
        f": {limit_name(worst)} of {worst['element']} {after}, by {worst['amount']:.4g} "
        f"{worst['unit']}"
    )


def linking(settings: Mapping[str, Any]) -> list[Part]:
    """How the rows were tied together, if they were."""
    if not settings.get("linked"):
        return []
    text = f"The rows are linked, {settings['interval'] / 60:g} minutes apart"
    if settings["window"] * 3600 < settings["samples"] * settings["interval"]:
        text += (
            f", in windows of {settings['window']:g} h that look {settings['lookahead']:g} h ahead"
        )
    return [f"{text}."]


def total_lines(totals: Mapping[str, float], settings: Mapping[str, Any]) -> dict[str, str]:
    """The totals for a period, by their labels."""
    penalties = "Penalties, $" if unit_in(settings).name == Cost.unit else "Penalties"
    return {
        "Fuel, $": f"{totals['cost']:,.0f}",
        penalties: f"{totals['penalties']:,.0f}",
        "Curtailed, MWh": f"{totals['curtailed']:,.1f}",
        "Losses, MWh": f"{totals['loss']:,.1f}",
        "Load, MWh": f"{totals['load']:,.1f}",
    }


def _period_tables(cost: np.ndarray, findings: Mapping[str, Any]) -> list[Part]:
    """The totals for the whole period, and what each store did in it."""
    if not (totals := findings.get("totals")):
        return []
    title = f"Totals over {totals['hours']:,g} hours"
    if lacking := int(np.isnan(cost).sum()):
        title += f", WITHOUT {counted(lacking, 'scenario')} that had no dispatch"
    lines = total_lines(totals, findings)
    stores = [
        (each["name"], *(number(each[key], 1) for key in ("charged", "discharged", "ends_with")))
        for each in findings.get("stores", ())
    ]
    return [
        Table(title, list(lines), [list(lines.values())], text_columns=0),
        *shortened("Stores, MWh", ("Store", "Charged", "Discharged", "At the end"), stores),
    ]


def _savings(found: Mapping[str, Any]) -> list[Part]:
    """What the weather saves over the static ratings, from the summary's entry on that."""
    said = []
    if (mean := found["mean_saving"]) is not None:
        # An earlier release's saving is one figure, with any priced violations in it.
        what = " in generation" if "mean_penalty_saving" in found else ", violations included,"
        said.append(
            f"Against the static ratings alone, the weather {'saves' if mean >= 0 else 'costs'} "
            f"{abs(mean):.2f} $/h{what} on average over {counted(found['scenarios'], 'scenario')}. "
            f"That runs from {number(found['least_saving'])} to {number(found['most_saving'])}."
        )
    spared = found.get("mean_penalty_saving") or 0.0
    if abs(spared) >= _HALF_A_CENT:
        said.append(
            f"Priced violations {'fall' if spared > 0 else 'rise'} by {abs(spared):.2f} $/h."
        )
    for key, which in (
        ("only_by_temperature", "The static ratings"),
        ("only_by_ratings", "The temperature limits"),
    ):
        if found[key]:
            scenarios = counted(found[key], "scenario")
            said.append(f"{which} alone leave no such dispatch in {scenarios}.")
    return [" ".join(said)] if said else []


def _verdict(feasible: np.ndarray, findings: Mapping[str, Any]) -> Verdict:
    """How many scenarios are feasible, and what that leaves out."""
    text = f"FEASIBLE in {feasible.sum():,} of {counted(len(feasible), 'scenario')}."
    text = within_risk(findings) + text
    if unsecured := findings.get("scenarios_not_secured"):
        outages = findings["not_secured"]
        text += (
            f" In {unsecured:,}, NOT SECURED against some of "
            f"{counted(len(outages), 'outage')}: {listed(outages, 5)}."
        )
    text += unsolvable_note(findings)
    if losing := findings.get("scenarios_losing_load"):
        text += (
            f" LOAD IS LOST in {losing:,}, up to {findings['most_lost_load']:g} MW, and the limits "
            "cover only what is left."
        )
    if not feasible.all():
        return Verdict.of(text, is_good=False)
    has_caveat = not findings or losing or findings["not_secured"] or not_covered(findings)
    return Verdict.of(text, is_good=None if has_caveat else True)


def _failure_tables(
    name: Callable[[int], str], arrays: Any, findings: Mapping[str, Any] | None
) -> list[Part]:
    """The scenarios that are not feasible, and those that stopped short of an optimum."""
    status = arrays["status"]
    feasible = arrays["feasible"].astype(bool)
    violation = arrays["max_violation"]
    found = findings or {}
    faults = {each["scenario"]: each for each in found.get("faults", ())}
    given_up = np.zeros(len(status), int)
    if found.get("not_secured") or (findings is None and "covered" in arrays):
        given_up = np.count_nonzero(arrays["covered"] == 0, axis=1)
    worst = {each["scenario"]: each for each in found.get("insecure", ())}
    chance = arrays["chance"] if "chance" in arrays else np.full(len(status), np.nan)

    def cause(row: int) -> str:
        if np.isfinite(chance[row]) and not arrays["meets_risk"][row]:
            ends = [arrays[f"chance_{end}"][row] for end in ("low", "high")]
            return f"the least chance found is {with_interval([chance[row], *ends])}"
        why = _cause(status[row], faults.get(row), violation[row], given_up[row])
        return why + _worst_limit(worst.get(row))

    failures = [(name(row), cause(row)) for row in np.flatnonzero(~feasible).tolist()]
    unproven = np.flatnonzero(feasible & ~is_optimal(status)).tolist()
    stopped = [(name(row), OpfStatus(status[row]).label) for row in unproven]
    columns = ("Scenario", "Cause")
    return [
        *shortened("NOT FEASIBLE", columns, failures, text_columns=2),
        *shortened("FEASIBLE, BUT NOT AN OPTIMUM", columns, stopped, text_columns=2),
    ]


def _cost_range(name: Callable[[int], str], cost: np.ndarray) -> str:
    low = int(np.nanargmin(cost))
    high = int(np.nanargmax(cost))
    among = f" in the {np.isfinite(cost).sum():,} with a dispatch" if np.isnan(cost).any() else ""
    return (
        f"Cost from {cost[low]:.4f} $/h at {name(low)} to {cost[high]:.4f} at {name(high)}. "
        f"The mean is {np.nanmean(cost):.4f}{among}."
    )


def _objective_and_prices(arrays: Any, findings: Mapping[str, Any]) -> list[Part]:
    """The range of the objective, if it is not the cost, the range of prices, and any savings."""
    parts: list[Part] = []
    unit = unit_in(findings)
    if (weights := weights_in(findings)) != LEAST_COST:
        objective = arrays["objective"]
        parts.append(
            f"Objective ({minimised(weights)}) from {unit.amount(np.nanmin(objective))} to "
            f"{unit.number(np.nanmax(objective))}. "
            f"The mean is {unit.number(np.nanmean(objective))}."
        )
    least = np.array(findings["least_price_p"], float)
    most = np.array(findings["most_price_p"], float)
    if np.isfinite(least).any():
        lowest, highest = unit.extremes(np.nanmin(least), np.nanmax(most))
        parts.append(f"Nodal prices from {lowest} to {highest} {unit.per('MW')}.")
    if savings := findings.get("over_static_ratings"):
        parts += _savings(savings)
    if why := findings.get("no_prices"):
        parts.append(why)
    return parts


def _binding_table(findings: Mapping[str, Any]) -> list[Part]:
    rows = [
        (
            limit_name(limit),
            limit["element"],
            limit["unit"],
            f"{limit['scenarios']:,}",
            number(limit["highest_shadow_price"], 4),
        )
        for limit in findings["binding"]
    ]
    columns = ("Limit", "Element", "Unit", "Scenarios", f"Most {unit_in(findings).per('unit')}")
    return by_kind("Binding limits", columns, rows, text_columns=3)


def series_summary(
    name: Callable[[int], str],
    arrays: Any,
    findings: Mapping[str, Any] | None,
) -> list[Part]:
    """A series' verdict, its failures, its costs and prices, and what binds.

    `name` gives a scenario's name from its row in `arrays`, which is a `Series` or a `Run`. Only a
    complete run has `findings`.
    """
    cost = arrays["cost"]
    parts: list[Part] = [_verdict(arrays["feasible"].astype(bool), findings or {})]
    parts += _failure_tables(name, arrays, findings)
    if np.isnan(cost).all():
        return parts
    parts.append(_cost_range(name, cost))
    if findings is None:
        return parts
    parts += price_by_row(findings)
    parts += _objective_and_prices(arrays, findings)
    parts += not_covered(findings)
    parts += _period_tables(cost, findings)
    if dropped := findings["not_secured"]:
        often = listed(f"{outage} (in {count:,})" for outage, count in dropped.items())
        parts.append(
            f"NOT COVERED in some scenarios, for want of a dispatch that secures them: {often}."
        )
    parts += _binding_table(findings)
    actions = [
        (name(each["scenario"]), *action_cells(each)) for each in findings.get("actions", ())
    ]
    return parts + shortened("Actions", ("Scenario", *ACTION_COLUMNS), actions, text_columns=5)


def scenario_names(times: np.ndarray | None, numbers: np.ndarray | None) -> Callable[[int], str]:
    """A function that names the scenario in a row, by its time or else by its number.

    `numbers` has each row's scenario, or is None if the rows are all the scenarios in order.
    """

    def name(place: int) -> str:
        number = place if numbers is None else numbers[place]
        return f"scenario {number}" if times is None else str(times[number])

    return name
