"""A dispatch for a stated risk, in sentences and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopf_jax._limits import QUANTITIES
from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._report.parts import Part, Table, Verdict, counted, number, shortened

Summary = Mapping[str, Any]


def percent(chance: float) -> str:
    return f"{100 * chance:.3g}%"


def with_interval(chance: Sequence[float]) -> str:
    value, low, high = map(percent, chance)
    return f"{value} (95% interval {low} to {high})"


def risk_verdict(summary: Summary) -> list[Part]:
    """Whether the risk is met, and what that costs."""
    risk = summary["risk"]
    stated = f"the risk of {percent(risk['stated'])}"
    found = f"{with_interval(risk['chance'])} of {risk['samples']:,} fresh samples"
    text = f"WITHIN {stated}: insecure in {found}."
    if not risk["meets_risk"]:
        text = f"NOT WITHIN {stated}. The safest dispatch that was found is insecure in {found}."
    unit = unit_in(summary)
    cheapest = risk["cheapest_objective"]
    share = f", or {percent(risk['price_of_safety'] / abs(cheapest))}" if cheapest else ""
    parts: list[Part] = [
        Verdict.of(text, is_good=summary["feasible"]),
        f"Safety costs {unit.amount(risk['price_of_safety'])}{share}, over the "
        f"{unit.number(cheapest)} of the dispatch with no margins.",
    ]
    if risk["limits"]:
        parts.append("Shadow prices hold the margins fixed, so they do not value an upgrade.")
    if risk["unsolved"]:
        parts.append(
            f"In {percent(risk['unsolved'])} of the samples some state has no power flow, which no "
            "margin mends."
        )
    return parts


def risk_tables(summary: Summary) -> list[Part]:
    risk = summary["risk"]
    limits = [
        (
            each["state"],
            QUANTITIES[each["kind"]].label,
            each["element"],
            each["side"],
            each["unit"],
            number(each["margin"], 4),
            percent(each["chance"]),
        )
        for each in risk["limits"]
    ]
    unit = unit_in(summary)
    curve = [
        (unit.number(each["objective"]), *map(percent, each["chance"])) for each in risk["curve"]
    ]
    columns = ("State", "Limit", "Element", "Side", "Unit", "Margin", "Chance")
    return [
        *shortened("Limits that carry the risk", columns, limits, text_columns=5),
        Table("Cost against risk", (unit.label("Objective"), "Chance", "From", "To"), curve, 0),
    ]


def within_risk(findings: Summary) -> str:
    """A sentence to begin a series' verdict. It is empty if the series is not for a risk."""
    if not (risk := findings.get("risk")):
        return ""
    return (
        f"WITHIN the risk of {percent(risk['stated'])} in {sum(risk['meets_risk']):,} of "
        f"{counted(len(risk['meets_risk']), 'scenario')}, each by {risk['samples']:,} fresh "
        "samples. "
    )


def price_by_row(findings: Summary) -> list[Part]:
    if not (risk := findings.get("risk")):
        return []
    prices = np.array(risk["price_of_safety"], float)
    unit = unit_in(findings)
    return [
        f"Safety costs {unit.amount(np.nanmean(prices))} on average, and at most "
        f"{unit.number(np.nanmax(prices))}."
    ]
