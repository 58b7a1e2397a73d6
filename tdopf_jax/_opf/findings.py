"""A dispatch in words and lists: what binds, what is broken, and what is at fault."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from tdopf_jax._batches import rows_at
from tdopf_jax._flow import Flow, Status
from tdopf_jax._grid import Grid
from tdopf_jax._limits import QUANTITIES, element_name, row_count, unit_scale
from tdopf_jax._limits.kind import Stage
from tdopf_jax._limits.tolerances import BINDING, FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limit_ids import Charges
from tdopf_jax._opf.limit_table import LimitTable
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.padding import Padding
from tdopf_jax._opf.prices import Prices
from tdopf_jax._opf.roles import Roles
from tdopf_jax._pytree import AnyArray, with_fields
from tdopf_jax._security.interfaces import interface_flows
from tdopf_jax._topology import Topology

_LEAST_SECURITY_PRICE = 1e-3
"""For a p.u. The barrier leaves less than this on the limits of an outage that do not bind."""
_LEAST_SHARE_OF_DEAREST = 1e-6
_NONE = LimitTable.of(())


@dataclass(frozen=True)
class Findings:
    """What `opf` and `solve` both say of a dispatch."""

    limits: LimitTable = _NONE
    """Those that bind or are broken, the largest excess first, apart from the controls' own."""
    controls_at_limits: LimitTable = _NONE
    security_prices: dict[str, float] = field(default_factory=dict)
    """For each outage, dearest first, the $/h that 1 p.u. more room in its limits would save."""
    failed_states: dict[str, str] = field(default_factory=dict)
    lost_load: dict[str, float] = field(default_factory=dict)
    """In MW, for each state that cuts some off."""

    @classmethod
    def of(cls, found: Margins, prices: Prices | None) -> "Findings":
        names = found.problem.state_names
        outcome = found.outcome
        limits = (_tight_limits(found, prices) + _unserved(found)).descending("excess")
        return cls(
            limits,
            _controls_at_limits(found, prices),
            _security_prices(found.problem.grid.topology, limits),
            {names[state]: Status(int(outcome.status[state])).label for state in found.unsolved},
            {names[s]: float(outcome.lost_load[s]) for s in np.flatnonzero(outcome.lost_load > 0)},
        )

    def binding_outages(self, states: Sequence[str]) -> tuple[str, ...]:
        tight = set(self.limits["state"].tolist())
        return tuple(name for name in states[1:] if name in tight)

    def summary(self, states: Sequence[str]) -> dict[str, Any]:
        """The limits stay in their tables, until `with_entries` writes them out."""
        return vars(self) | {"binding_outages": self.binding_outages(states)}


def _limits_of_kind(
    problem: Formulation,
    prices: Prices | None,
    kind: str,
    state: np.ndarray,
    row: np.ndarray,
    **figures: np.ndarray,
) -> LimitTable:
    """`figures` are the `value`, `bound`, `excess` and `cost`."""
    topology = problem.grid.topology
    rows, place = np.unique(row, return_inverse=True)
    elements = np.array([element_name(topology, kind, each) for each in rows.tolist()], object)
    price = np.full(len(row), np.nan) if prices is None else prices.of(kind, state, row)
    words = {
        "state": np.array(problem.state_names, object)[state],
        "kind": np.full(len(row), kind, object),
        "element": elements[place],
        "unit": np.full(len(row), QUANTITIES[kind].unit, object),
    }
    return LimitTable(words | figures | {"shadow_price": price / unit_scale(topology, kind)})


def _tight_limits(found: Margins, prices: Prices | None) -> LimitTable:
    """The limits that bind or are broken, in the order of their states."""
    problem = found.problem
    near = rows_at(found.near, np.flatnonzero(found.near.excess > -BINDING))
    roles, row_of_state = Roles.of_distinct(problem.layout.units, problem.states.disconnected)
    price = 0.0 if problem.violation_price is None else float(problem.violation_price)

    table = _NONE
    places = np.zeros(0, int)
    for kind, own in near.limits.by_kind():
        state = near.limits.state[own]
        shape = len(roles.live), row_count(problem.grid.topology, kind.name)
        is_set_point = np.broadcast_to(kind.is_set_point(roles), shape)
        is_control = is_set_point[row_of_state[state], near.limits.row[own]]
        if kind.may_leave_set_point(problem.criteria.set_points_move):
            is_control &= state == 0
        is_listed = ~is_control | (near.excess[own] > FEASIBLE)
        if Stage.INTACT not in kind.stages:
            is_listed &= state > 0
        own = own[is_listed]
        if not len(own):
            continue
        limits, value, bound, excess = rows_at(near, own)
        scale = unit_scale(problem.grid.topology, kind.name)
        paid = price * Charges.of(problem, limits.kind).at(excess)
        table += _limits_of_kind(
            problem,
            prices,
            kind.name,
            state=limits.state,
            row=limits.row,
            value=value * scale,
            bound=bound * scale,
            excess=excess,
            cost=np.where(limits.state > 0, paid, 0.0),
        )
        places = np.append(places, own)
    return table.at(np.argsort(places))


def _unserved(found: Margins) -> LimitTable:
    """Each bus's balance that is not kept."""
    problem = found.problem
    table = _NONE
    if problem.remedies is None:
        return table
    for kind in ("short_p", "short_q"):
        is_own = problem.levers.is_kind(kind)[found.unserved_moves.lever]
        state, lever, amount = rows_at(found.unserved_moves, np.flatnonzero(is_own))
        table += _limits_of_kind(
            problem,
            prices=None,
            kind=kind,
            state=state,
            row=problem.levers.row[lever],
            value=amount * problem.grid.topology.base_mva,
            bound=np.zeros(len(amount)),
            excess=np.abs(amount),
            cost=problem.remedies.unserved_cost(amount),
        )
    return table


def _controls_at_limits(found: Margins, prices: Prices | None) -> LimitTable:
    """The controls that have a range, and are at an end of it."""
    x = np.asarray(found.x)
    layout = found.problem.layout
    lower, upper = map(np.asarray, found.problem.control_limits())
    bound = np.where(x - lower < upper - x, lower, upper)
    is_at_limit = (np.abs(x - bound) < BINDING * layout.base) & (lower < upper)
    table = _NONE
    first = 0
    for leaf, rows in layout.rows.items():
        chosen = np.flatnonzero(is_at_limit[first : first + len(rows)])
        own = first + chosen
        first = first + len(rows)
        if not len(own):
            continue
        kind, rows = ("vm", layout.topology.gen_bus[rows]) if leaf == "gen_v" else (leaf, rows)
        table += _limits_of_kind(
            found.problem,
            prices,
            kind,
            state=np.zeros(len(own), int),
            row=rows[chosen],
            value=x[own],
            bound=bound[own],
            excess=-np.abs(x[own] - bound[own]) / unit_scale(layout.topology, kind),
            cost=np.zeros(len(own)),
        )
    return table


def _security_prices(topology: Topology, limits: LimitTable) -> dict[str, float]:
    priced = limits.at(limits.has_price & (limits["state"] != "intact"))
    totals = defaultdict[str, float](float)
    columns = (priced[name].tolist() for name in ("state", "kind", "shadow_price"))
    for state, kind, price in zip(*columns, strict=True):
        totals[state] += price * unit_scale(topology, kind)
    least = max(_LEAST_SHARE_OF_DEAREST * max(totals.values(), default=0.0), _LEAST_SECURITY_PRICE)
    dearest_first = sorted(totals.items(), key=lambda each: -each[1])
    return {name: price for name, price in dearest_first if price > least}


def faults_summary(
    problem: Formulation, faults: Mapping[str, AnyArray], states: AnyArray
) -> list[dict[str, Any]]:
    """`faults` have a row for each of the `states`."""
    names = problem.state_names
    topology = problem.grid.topology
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


def objective_summary(problem: Formulation, x: AnyArray, flow: Flow) -> dict[str, Any]:
    """What was minimised, and the value of each term in the intact network's `flow`."""
    known = jax.device_get(problem)
    terms = known.terms_at(x, flow) if flow.converged else None
    return {"minimise": problem.objective.in_words(), "terms": terms}


def interface_summary(grid: Grid, flow: Flow) -> dict[str, Any]:
    """A network with no interface has no such key."""
    return {"interface_p": interface_flows(grid, flow)} if grid.topology.n_interface else {}


def solved_grid(problem: Formulation, x: AnyArray, flow: Flow) -> Grid:
    """The network at these controls, with the outputs and voltages of its intact power flow."""
    padding = Padding(problem)
    grid = _grid_at(padding.problem, padding.controls(x))
    if not flow.converged:
        return grid
    solved = {name: np.asarray(getattr(flow, name)) for name in ("gen_p", "gen_q", "vm", "va")}
    grid = problem.as_scheduled(grid, flow)
    kept = {name: np.where(np.isnan(v), getattr(grid, name), v) for name, v in solved.items()}
    return with_fields(grid, **jax.device_put(kept))


_grid_at = jax.jit(Formulation.grid_at)
