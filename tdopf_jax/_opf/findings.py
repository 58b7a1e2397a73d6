"""An optimum in words and lists: what binds, what is broken, and what is at fault."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tdopf_jax._flow import Flow, Status
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import CONTROLLED_LEAVES
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.verdict import (
    LimitReport,
    Prices,
    controls_at_limits,
    describe_limit,
    security_prices,
    tight_limits,
)
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.limits import FEASIBLE

if TYPE_CHECKING:
    from tdopf_jax._opf.optimum import Optimum


def solved_grid(problem: Formulation, x: Any, flow: Flow) -> Grid:
    """The network at these controls, with the outputs and voltages of its intact power flow."""
    grid = _grid_at(problem, x)
    if not flow.converged:
        return grid
    solved = {name: np.asarray(getattr(flow, name)) for name in ("gen_p", "gen_q", "vm", "va")}
    kept = {name: np.where(np.isnan(v), getattr(grid, name), v) for name, v in solved.items()}
    return with_fields(grid, **jax.device_put(kept))


_grid_at = jax.jit(Formulation.grid_at)


def limits_summary(
    limits: tuple[LimitReport, ...], at_limits: tuple[LimitReport, ...], prices: dict[str, float]
) -> dict[str, Any]:
    """The keys that `opf` and `solve` both give about limits."""
    return {
        "limits": [asdict(limit) for limit in limits],
        "controls_at_limits": [asdict(limit) for limit in at_limits],
        "violations": [asdict(limit) for limit in limits if limit.excess > FEASIBLE],
        "security_prices": prices,
    }


def further_units_summary(further: dict[int, str]) -> dict[str, Any]:
    """By generator row from 1, what it stands for. A case with no such rows has no such key."""
    return (
        {"further_units": {str(row + 1): name for row, name in further.items()}} if further else {}
    )


def _faults(problem: Formulation, found: "Optimum") -> list[dict[str, Any]]:
    names, faults = problem.state_names, []
    for kind, excess in found.faults.items():
        for place, row in np.argwhere(np.abs(excess) > FEASIBLE).tolist():
            element, unit, scale = describe_limit(problem, kind, row)
            fault = {"state": names[found.states[place]], "kind": kind, "element": element}
            faults.append(
                fault
                | {
                    "amount": excess[place, row] * scale,
                    "unit": unit,
                    "excess": abs(excess[place, row]),
                }
            )
    return sorted(faults, key=lambda fault: -fault["excess"])


def optimum_summary(problem: Formulation, found: "Optimum") -> dict[str, Any]:
    names, covered = problem.state_names, np.flatnonzero(found.covered) + 1
    limits: tuple[LimitReport, ...] = ()
    at_limits, failed, controls = limits, {}, None
    if found.converged:
        grid = solved_grid(problem, found.x, found.flow)
        held = problem.started_at(grid.vm, grid.va).with_outages(covered.tolist())
        place = np.where(
            np.isin(found.states, [0, *covered]), np.searchsorted([0, *covered], found.states), -1
        )
        prices = Prices(found.price_p, found.price_q, found.shadow_prices, place)
        limits, status = tight_limits(held, found.x, prices)
        at_limits = controls_at_limits(held, found.x, prices)
        failed = {
            name: Status(code).label
            for name, code in zip(held.state_names, status, strict=True)
            if code
        }
        controls = {leaf: getattr(grid, leaf) for leaf in CONTROLLED_LEAVES}
    tight = {limit.state for limit in limits}
    same = (
        "cost",
        "objective",
        "feasible",
        "max_violation",
        "converged",
        "iterations",
        "stationarity",
    )
    return {
        **{name: getattr(found, name) for name in (*same, "price_p", "price_q")},
        "status": OpfStatus(int(found.status)).label,
        "loss": found.flow.loss,
        "controls": controls,
        "x": dict(zip(problem.layout.names, found.x, strict=True)),
        "outages": [names[state] for state in covered],
        "binding_outages": [name for name in names[1:] if name in tight],
        "islanding": problem.islanding,
        "no_slack": problem.no_slack,
        "not_secured": [
            name for name, kept in zip(names[1:], found.covered, strict=True) if not kept
        ],
        "failed_states": failed,
        **limits_summary(limits, at_limits, security_prices(limits, problem)),
        **further_units_summary(problem.layout.units.further),
        "faults": _faults(problem, found),
        "solver_path": problem.solver_path,
        **problem.grid.topology._labels,
    }
