"""The limits that bind or are broken at a dispatch, by a fresh power flow in every state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.structure import Roles
from tdopf_jax._opf.margins import kind_and_row, margins
from tdopf_jax._security.limits import FEASIBLE, describe

_BINDING = 1e-5


@dataclass(frozen=True)
class LimitReport:
    """A limit that binds or is broken. `excess` is in p.u., and negative inside the limit.

    `shadow_price` is the $/h that one more `unit` of room would save; it is None away from a local
    optimum. `cost` is what a priced violation adds to the objective, in $/h.
    """

    state: str
    kind: str
    element: str
    value: float
    bound: float
    unit: str
    excess: float
    shadow_price: float | None = None
    cost: float = 0.0


class Prices(NamedTuple):
    """The multipliers of a local optimum."""

    price_p: Any
    price_q: Any
    shadow_prices: Mapping[str, Any]
    """By kind of limit, (place, row), in $/h for a p.u."""
    states: np.ndarray
    """Each place's state."""

    def of(self, kind: str, state: int, row: int) -> float:
        return float(self.shadow_prices[kind][self.states == state, row].sum())


def describe_limit(problem: Formulation, kind: str, row: int) -> tuple[str, str, float]:
    """A limit's element, its unit, and how many of that unit make 1 p.u."""
    topology = problem.grid.topology
    if kind in ("shunt_b", "short_p", "short_q"):
        return (
            f"bus {topology.bus_number[row]}",
            "MW" if kind == "short_p" else "MVAr",
            topology.base_mva,
        )
    if kind == "tap":
        return f"branch {topology.branch_names[row]}", "p.u.", 1.0
    return describe(topology, kind, row)


def tight_limits(
    problem: Formulation, x: Any, prices: Prices | None
) -> tuple[tuple[LimitReport, ...], list[int]]:
    """Those that are no control's own, the largest excess first; and each state's status."""
    found, names, reports = margins(problem, x, _BINDING), problem.state_names, []
    # Most outages lose no unit or bus, so they share one row of roles.
    intact, *losses = problem.states.losses
    place_of = {loss: place for place, loss in enumerate(dict.fromkeys(losses), 1)}
    roles = Roles.of(problem.layout, [intact, *place_of])
    places = [0, *(place_of[loss] for loss in losses)]
    set_points = {"gen_p": ~roles.balances, "vm": roles.holds_voltage}
    price = 0.0 if problem.violation_price is None else float(problem.violation_price)
    entries = (
        found.state,
        *kind_and_row(problem, found.limit),
        found.value,
        found.bound,
        found.excess,
    )
    for state, kind, row, value, bound, excess in zip(
        *(each.tolist() for each in entries), strict=True
    ):
        if kind in set_points and set_points[kind][places[state], row] and excess <= FEASIBLE:
            continue
        element, unit, scale = describe_limit(problem, kind, row)
        shadow_price = None if prices is None else prices.of(kind, state, row) / scale
        cost = price * max(excess, 0.0) if state else 0.0
        reports.append(
            LimitReport(
                names[state],
                kind,
                element,
                value * scale,
                bound * scale,
                unit,
                excess,
                shadow_price,
                cost,
            )
        )
    return tuple(sorted(reports, key=lambda report: -report.excess)), found.status.tolist()


def controls_at_limits(
    problem: Formulation, x: Any, prices: Prices | None
) -> tuple[LimitReport, ...]:
    """The controls that have a range, and are at an end of it."""
    layout, reports = problem.layout, []
    lower, upper = map(np.asarray, layout.limits(problem.grid))
    bound = np.where(x - lower < upper - x, lower, upper)
    rows = [(leaf, row) for leaf, own in layout.rows.items() for row in own.tolist()]
    for index in np.flatnonzero((np.abs(x - bound) < _BINDING * layout.base) & (lower < upper)):
        leaf, row = rows[index]
        kind, row = ("vm", layout.topology.gen_bus[row]) if leaf == "gen_v" else (leaf, row)
        element, unit, scale = describe_limit(problem, kind, row)
        shadow_price = None if prices is None else prices.of(kind, 0, row) / scale
        excess = -abs(x[index] - bound[index]) / scale
        reports.append(
            LimitReport(
                "intact",
                kind,
                element,
                float(x[index]),
                float(bound[index]),
                unit,
                float(excess),
                shadow_price,
            )
        )
    return tuple(reports)


def security_prices(limits: Sequence[LimitReport], problem: Formulation) -> dict[str, float]:
    """The outages that set the price of security, dearest first: for each, the $/h that 1 p.u. more
    room in all its limits would save.
    """
    totals: dict[str, float] = {}
    for limit in limits:
        if limit.state != "intact" and limit.shadow_price:
            scale = describe_limit(problem, limit.kind, 0)[2]
            totals[limit.state] = totals.get(limit.state, 0.0) + limit.shadow_price * scale
    least = 1e-6 * max(totals.values(), default=0.0)
    return {
        name: price
        for name, price in sorted(totals.items(), key=lambda each: -each[1])
        if price > max(least, 1e-3)
    }
