"""A dispatch in words and lists: what binds, what is broken, and what is at fault."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import jax
import numpy as np

from tdopf_jax._flow import Flow, Status
from tdopf_jax._grid import Grid
from tdopf_jax._opf.corrective.actions import actions_of, described
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limits import Charges, is_kind, kind_and_row
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.prices import Prices
from tdopf_jax._opf.roles import Roles
from tdopf_jax._pytree import HostOrTraced, with_fields
from tdopf_jax._security.kinds import EARLY_TEMPERATURE, QUANTITIES, element_name, unit_scale
from tdopf_jax._security.tolerances import BINDING, FEASIBLE
from tdopf_jax._topology import Topology

_LEAST_SECURITY_PRICE, _LEAST_SHARE_OF_DEAREST = 1e-3, 1e-6
"""In $/h a p.u., and of the dearest outage's. The barrier leaves less on limits that are slack."""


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


@dataclass(frozen=True)
class Findings:
    """What `opf` and `solve` both say of a dispatch."""

    limits: tuple[LimitReport, ...] = ()
    """Those that are no control's own, the largest excess first."""
    controls_at_limits: tuple[LimitReport, ...] = ()
    security_prices: dict[str, float] = field(default_factory=dict)
    """For each outage, dearest first, the $/h that 1 p.u. more room in its limits would save."""
    failed_states: dict[str, str] = field(default_factory=dict)
    lost_load: dict[str, float] = field(default_factory=dict)
    """In MW, for each state that cuts some off."""

    @classmethod
    def of(cls, found: Margins, prices: Prices | None) -> "Findings":
        names, outcome = found.problem.state_names, found.outcome
        limits = (*_tight_limits(found, prices), *_unserved(found))
        limits = tuple(sorted(limits, key=lambda report: -report.excess))
        return cls(
            limits,
            _controls_at_limits(found, prices),
            _security_prices(found.problem.grid.topology, limits),
            {names[state]: Status(outcome.status[state]).label for state in found.unsolved},
            {names[s]: float(outcome.lost_load[s]) for s in np.flatnonzero(outcome.lost_load > 0)},
        )

    def binding_outages(self, states: Sequence[str]) -> tuple[str, ...]:
        tight = {limit.state for limit in self.limits}
        return tuple(name for name in states[1:] if name in tight)

    def summary(self, states: Sequence[str]) -> dict[str, Any]:
        return {
            "binding_outages": self.binding_outages(states),
            "failed_states": self.failed_states,
            "lost_load": self.lost_load,
            "limits": [asdict(limit) for limit in self.limits],
            "controls_at_limits": [asdict(limit) for limit in self.controls_at_limits],
            "violations": [asdict(limit) for limit in self.limits if limit.excess > FEASIBLE],
            "security_prices": self.security_prices,
        }


def _tight_limits(found: Margins, prices: Prices | None) -> tuple[LimitReport, ...]:
    problem, near = found.problem, found.near
    topology, names = problem.grid.topology, problem.state_names
    roles, row_of_state = Roles.of_distinct(problem.layout.units, problem.states.disconnected)
    is_set_point = {"gen_p": ~roles.balances, "vm": roles.holds_voltage}
    price = 0.0 if problem.violation_price is None else float(problem.violation_price)
    repeats = (near.state == 0) & is_kind(problem, near.limit, EARLY_TEMPERATURE)
    tight = (near.excess > -BINDING) & ~repeats
    cost = price * Charges.of(problem, near.limit).at(near.excess) * (near.state > 0)
    columns = (
        near.state,
        *kind_and_row(problem, near.limit),
        near.value,
        near.bound,
        near.excess,
        cost,
    )
    entries, reports = zip(*(each[tight].tolist() for each in columns), strict=True), []
    for state, kind, row, value, bound, excess, paid in entries:
        is_control = kind in is_set_point and is_set_point[kind][row_of_state[state], row]
        has_sagged = kind == "vm" and state > 0 and problem.criteria.q_limits
        if is_control and not has_sagged and excess <= FEASIBLE:
            continue
        scale = unit_scale(topology, kind)
        report = LimitReport(
            state=names[state],
            kind=kind,
            element=element_name(topology, kind, row),
            value=value * scale,
            bound=bound * scale,
            unit=QUANTITIES[kind].unit,
            excess=excess,
            shadow_price=None if prices is None else prices.of(kind, state, row) / scale,
            cost=paid,
        )
        reports.append(report)
    return tuple(reports)


def _unserved(found: Margins) -> tuple[LimitReport, ...]:
    """Each bus's balance that is not kept."""
    problem, amounts = found.problem, found.unserved.change
    if problem.remedies is None:
        return ()
    entries = described(problem, actions_of(problem, found.unserved))
    costs = problem.remedies.unserved_cost(amounts).tolist()
    return tuple(
        LimitReport(
            state=each["outage"],
            kind=each["kind"],
            element=each["element"],
            value=each["change"],
            bound=0.0,
            unit=each["unit"],
            excess=abs(amount),
            cost=cost,
        )
        for each, amount, cost in zip(entries, amounts.tolist(), costs, strict=True)
    )


def _controls_at_limits(found: Margins, prices: Prices | None) -> tuple[LimitReport, ...]:
    """The controls that have a range, and are at an end of it."""
    x, layout, reports = found.x, found.problem.layout, []
    topology = layout.topology
    lower, upper = map(np.asarray, layout.limits(found.problem.grid))
    bound = np.where(x - lower < upper - x, lower, upper)
    rows = [(leaf, row) for leaf, own in layout.rows.items() for row in own.tolist()]
    for index in np.flatnonzero((np.abs(x - bound) < BINDING * layout.base) & (lower < upper)):
        leaf, row = rows[index]
        kind, row = ("vm", topology.gen_bus[row]) if leaf == "gen_v" else (leaf, row)
        scale = unit_scale(topology, kind)
        report = LimitReport(
            state="intact",
            kind=kind,
            element=element_name(topology, kind, row),
            value=float(x[index]),
            bound=float(bound[index]),
            unit=QUANTITIES[kind].unit,
            excess=float(-abs(x[index] - bound[index]) / scale),
            shadow_price=None if prices is None else prices.of(kind, 0, row) / scale,
        )
        reports.append(report)
    return tuple(reports)


def _security_prices(topology: Topology, limits: Sequence[LimitReport]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for limit in limits:
        if limit.state != "intact" and limit.shadow_price:
            price = limit.shadow_price * unit_scale(topology, limit.kind)
            totals[limit.state] = totals.get(limit.state, 0.0) + price
    least = max(_LEAST_SHARE_OF_DEAREST * max(totals.values(), default=0.0), _LEAST_SECURITY_PRICE)
    dearest_first = sorted(totals.items(), key=lambda each: -each[1])
    return {name: price for name, price in dearest_first if price > least}


def faults_summary(
    problem: Formulation, faults: Mapping[str, HostOrTraced], states: HostOrTraced
) -> list[dict[str, Any]]:
    """`faults` have a row for each of the `states`."""
    names, topology = problem.state_names, problem.grid.topology
    found = [
        {
            "state": names[states[place]],
            "kind": kind,
            "element": element_name(topology, kind, row),
            "amount": excess[place, row] * unit_scale(topology, kind),
            "unit": QUANTITIES[kind].unit,
            "excess": abs(excess[place, row]),
        }
        for kind, excess in faults.items()
        for place, row in np.argwhere(np.abs(excess) > FEASIBLE).tolist()
    ]
    return sorted(found, key=lambda fault: -fault["excess"])


def further_units_summary(further: dict[int, str]) -> dict[str, Any]:
    """By generator row from 1, what it stands for. A case with no such rows has no such key."""
    return (
        {"further_units": {str(row + 1): name for row, name in further.items()}} if further else {}
    )


def solved_grid(problem: Formulation, x: HostOrTraced, flow: Flow) -> Grid:
    """The network at these controls, with the outputs and voltages of its intact power flow."""
    grid = _grid_at(problem.without_states(), x)
    if not flow.converged:
        return grid
    solved = {name: np.asarray(getattr(flow, name)) for name in ("gen_p", "gen_q", "vm", "va")}
    kept = {name: np.where(np.isnan(v), getattr(grid, name), v) for name, v in solved.items()}
    return with_fields(grid, **jax.device_put(kept))


_grid_at = jax.jit(Formulation.grid_at)
