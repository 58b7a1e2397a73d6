"""What a result file keeps of a dispatch problem."""

from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from tdopf_jax._flow import devices
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.objectives import function_digest
from tdopf_jax._opf.objectives.emissions import Emissions
from tdopf_jax._runs.storage import layout
from tdopf_jax._runs.storage.layout import Variable, Variables, labels


def _cost_variables(costs: Costs) -> dict[str, Variable]:
    """The generators' costs. Those of reactive power are stored only if there are any."""
    active, reactive = costs._curves
    curves = [("", "$/MWh", active)]
    if any(np.any(terms) for terms in reactive):
        curves.append(("q_", "$/MVArh", reactive))
    variables = {
        "costs/valve_e": Variable("gen", "$/h", costs.valve_e),
        "costs/valve_f": Variable("gen", "1/MW", costs.valve_f),
    }
    if np.any(costs.bends):
        variables |= labels(knee=np.arange(costs.knees.shape[1]))
        variables["costs/knees"] = Variable("gen knee", "MW", costs.knees)
        variables["costs/bends"] = Variable("gen knee", "", costs.bends)
    for prefix, unit, curve in curves:
        power = f"{prefix}power"
        segment = f"{prefix}segment"
        axes = {
            power: np.arange(curve.polynomial.shape[1]),
            segment: np.arange(curve.slopes.shape[1]),
        }
        variables |= labels(**axes)
        variables |= {
            f"costs/{prefix}polynomial": Variable(f"gen {power}", "", curve.polynomial),
            f"costs/{prefix}slopes": Variable(f"gen {segment}", unit, curve.slopes),
            f"costs/{prefix}intercepts": Variable(f"gen {segment}", "$/h", curve.intercepts),
        }
    return variables


def _emission_variables(emissions: Emissions | None) -> dict[str, Variable]:
    if emissions is None:
        return {}
    return labels(emission_power=np.arange(emissions.polynomial.shape[1])) | {
        "emissions/polynomial": Variable("gen emission_power", "", emissions.polynomial),
        "emissions/exp_scale": Variable("gen", "t/h", emissions.exp_scale),
        "emissions/exp_rate": Variable("gen", "1/MW", emissions.exp_rate),
    }


def problem_variables(problem: Formulation) -> dict[str, Variable]:
    """The variables that store a problem: its network, controls, limits, costs and emissions."""
    grid = problem.grid
    flexible = problem.layout.units.flexible
    dimensions = labels(control=problem.layout.names)
    own = {
        "problem/lower": Variable("control", "", problem.lower),
        "problem/upper": Variable("control", "", problem.upper),
        "problem/step": Variable("control", "", problem.layout.steps),
        "problem/penalty": Variable("", problem.objective.unit.stored("$/h"), problem.penalty),
        "problem/outage_rating": Variable("branch", "MVA", problem.criteria.emergency_rating(grid)),
        "problem/max_temperature": Variable("branch", "degC", problem.criteria.hottest(grid)),
    }
    if (values := problem.layout.uneven_values) is not None:
        dimensions |= labels(value=np.arange(values.shape[1]))
        own["problem/values"] = Variable("control value", "", values)
    if problem.remedies is not None:
        own["problem/ramp"] = Variable("gen", "MW", problem.remedies.ramp)
    if flexible:
        buses = [each.bus for each in flexible]
        p = np.bincount(buses, [each.p for each in flexible], minlength=grid.topology.n_bus)
        q = np.bincount(buses, [each.q for each in flexible], minlength=grid.topology.n_bus)
        own["problem/flexible_p"] = Variable("bus", "MW", p)
        own["problem/flexible_q"] = Variable("bus", "MVAr", q)
    return (
        layout.network_variables(grid, problem.heat)
        | dimensions
        | own
        | _cost_variables(problem.costs)
        | _emission_variables(problem.objective.emissions)
    )


def problem_settings(problem: Formulation, head: Variables) -> dict[str, Any]:
    """The settings that identify a problem when its run is resumed. `head` is its variables."""
    outages = problem.state_names[1:]
    return {
        "outages": "all" if problem.states.may_drop else outages,
        "listed_outages": outages,
        "couplings": [asdict(each) for each in problem.layout.units.couplings],
        "solver_path": problem.solver_path,
        "platform": devices.platform(),
        **problem.settings(),
        **_function_settings(problem),
        **layout.settings_of(head),
    }


def _function_settings(problem: Formulation) -> dict[str, str]:
    """A digest of the user's own objective function, if the problem has one."""
    if (function := problem.objective.function) is None:
        return {}
    flow = jax.eval_shape(problem.steady_flow, problem.grid)
    return {"function": function_digest(function, problem.grid, flow)}
