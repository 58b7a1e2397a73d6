"""What a solve keeps in its result file, and reads back when it is resumed."""

from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.formulation import OUTAGE_LIMITS, Formulation
from tdopf_jax._opf.presolve import Presolve
from tdopf_jax._opf.trials import Trials
from tdopf_jax._opf.verdict import Prices
from tdopf_jax._runs import layout
from tdopf_jax._runs.layout import FLOW_FIELDS, Variable, Variables, labels
from tdopf_jax._runs.solution import Solution
from tdopf_jax._runs.store import Store
from tdopf_jax._security.limits import outage_ratings

_TRIAL_VARIABLES = {
    "trial_controls": ("trial control", ""),
    "trial_cost": ("trial", "$/h"),
    "trial_violation": ("trial", "p.u."),
    "trial_polished": ("trial", ""),
    "trial_objective": ("trial", "$/h"),
    "trial_hard_violation": ("trial", "p.u."),
}
LIMIT_AXES = {"gen_p": "gen", "gen_q": "gen", "vm": "bus", "shunt_b": "bus"}
LIMIT_AXES |= dict.fromkeys(("tap", "flow", "temperature", "angle"), "branch")


def _cost_variables(costs: Costs) -> dict[str, Variable]:
    variables = {
        "costs/valve_e": Variable("gen", "$/h", costs.valve_e),
        "costs/valve_f": Variable("gen", "1/MW", costs.valve_f),
    }
    for prefix, unit, curve in zip(("", "q_"), ("$/MWh", "$/MVArh"), costs._curves, strict=True):
        if not prefix or any(np.any(terms) for terms in curve):
            power, segment = f"{prefix}power", f"{prefix}segment"
            variables |= labels(
                **{
                    power: np.arange(curve.polynomial.shape[1]),
                    segment: np.arange(curve.slopes.shape[1]),
                }
            ) | {
                f"costs/{prefix}polynomial": Variable(f"gen {power}", "", curve.polynomial),
                f"costs/{prefix}slopes": Variable(f"gen {segment}", unit, curve.slopes),
                f"costs/{prefix}intercepts": Variable(f"gen {segment}", "$/h", curve.intercepts),
            }
    return variables


def problem_variables(problem: Formulation) -> dict[str, Variable]:
    grid, flexible = problem.grid, problem.layout.units.flexible
    dimensions = labels(control=problem.layout.names)
    own = {
        "problem/lower": Variable("control", "", problem.lower),
        "problem/upper": Variable("control", "", problem.upper),
        "problem/step": Variable("control", "", problem.layout.steps),
        "problem/penalty": Variable("", "$/h", problem.penalty),
        "problem/outage_rating": Variable(
            "branch", "MVA", outage_ratings(grid, problem.outage_rating)
        ),
        "problem/max_temperature": Variable("branch", "degC", problem.max_temperature),
    }
    for power, unit in (("p", "MW"), ("q", "MVAr")) if flexible else ():
        given = np.bincount(
            [u.bus for u in flexible], [getattr(u, power) for u in flexible], grid.topology.n_bus
        )
        own[f"problem/flexible_{power}"] = Variable("bus", unit, given)
    return (
        layout.network_variables(grid, problem.heat)
        | dimensions
        | own
        | _cost_variables(problem.costs)
    )


def problem_settings(problem: Formulation, head: Variables) -> dict[str, Any]:
    """One at its default is left out, so that a file that lacks it can still be resumed."""
    outages, (low, high) = problem.state_names[1:], np.asarray(problem.outage_voltages).tolist()
    only_branches = problem.states.outages.gens.shape[1] == 0 and not any(problem.states.labels[1:])
    optional = {
        "islands": None if problem.islands == "fail" else problem.islands,
        "violation_price": None
        if problem.violation_price is None
        else float(problem.violation_price),
        "outage_limits": None
        if len(problem.outage_kinds) == len(OUTAGE_LIMITS)
        else problem.outage_kinds,
        "outage_vmin": low if low < np.inf else None,
        "outage_vmax": high if high > 0 else None,
        "listed_outages": outages if problem.may_drop_outages and not only_branches else None,
        "duration": None if problem.duration is None else float(problem.duration),
        "couplings": [asdict(each) for each in problem.layout.units.couplings] or None,
    }
    return {
        "outages": "all" if problem.may_drop_outages else outages,
        "flow_limit": problem.kinds.flow,
        "solver_path": problem.solver_path,
        "platform": jax.default_backend(),
        **{name: value for name, value in optional.items() if value is not None},
        **layout.settings_of(head, in_time=problem.duration is not None),
    }


def presolve_variables(problem: Formulation, presolve: Presolve) -> dict[str, Variable]:
    def place_in(states: tuple[int, ...]) -> Variable:
        places = np.zeros(len(problem.states), int)
        places[list(states)] = np.arange(1, len(states) + 1)
        return Variable("asked_state", "", places)

    variables = labels(asked_state=problem.state_names) | {
        "groundwork/secured": place_in(presolve.secured),
        "groundwork/working": place_in(presolve.working),
        "groundwork/vm": Variable("bus", "p.u.", presolve.vm),
        "groundwork/va": Variable("bus", "degree", presolve.va),
    }
    if presolve.seeds is not None:
        variables["groundwork/seeds"] = Variable("seed_point control", "", presolve.seeds)
        variables |= labels(seed_point=np.arange(len(presolve.seeds)))
    return variables


def recall_presolve(problem: Formulation, store: Store) -> Presolve | None:
    secured, working, seeds, vm, va = (
        store.recall(f"groundwork/{name}") for name in ("secured", "working", "seeds", "vm", "va")
    )
    if secured is None or working is None or vm is None or va is None:
        return None
    if store.recall("asked_state") is None:  # version 1 has the places by branch
        rows = np.asarray(problem.states.outages.branches)[1:].ravel()
        secured, working = (np.append(0, places[rows]) for places in (secured, working))

    def states(places: np.ndarray) -> tuple[int, ...]:
        return tuple(np.argsort(places)[np.count_nonzero(places == 0) :].tolist())

    return Presolve(states(secured), states(working), seeds, vm, va)


def result_variables(
    problem: Formulation, solution: Solution, trials: Trials, prices: Prices | None
) -> dict[str, Variable]:
    fields = vars(solution.flows) | {"loading": solution.loading}
    variables = (
        layout.network_variables(solution.grid, problem.heat)
        | labels(state=solution.states, trial=np.arange(len(trials.cost)))
        | {
            "controls": Variable("control", "", solution.x),
            "price_p": Variable("bus", "$/MWh", solution.price_p),
            "price_q": Variable("bus", "$/MVArh", solution.price_q),
        }
        | {
            name: Variable(f"state {axis}", unit, fields[name])
            for name, (axis, unit) in FLOW_FIELDS.items()
        }
        | {
            name: Variable(*about, data)
            for (name, about), data in zip(_TRIAL_VARIABLES.items(), trials, strict=True)
        }
    )
    for kind, values in prices.shadow_prices.items() if prices else ():
        by_state = np.zeros((len(solution.states), values.shape[1]))
        np.add.at(by_state, prices.states, values)  # type: ignore[union-attr]
        variables[f"shadow_prices/{kind}"] = Variable(
            f"state {LIMIT_AXES[kind]}", "$/h/p.u.", by_state
        )
    return variables


def recall_result(store: Store) -> tuple[Trials, Prices | None]:
    """Version 1 has no prices, and its objective is its cost."""
    x, cost, violation, polished, objective, hard = map(store.recall, _TRIAL_VARIABLES)
    if objective is None:
        objective, hard = cost, violation
    trials = Trials(x, cost, violation, polished, objective, hard)  # type: ignore[arg-type]
    stored = {kind: store.recall(f"shadow_prices/{kind}") for kind in LIMIT_AXES}
    by_kind = {kind: values for kind, values in stored.items() if values is not None}
    if not by_kind:
        return trials, None
    states = np.arange(len(by_kind["vm"]))
    return trials, Prices(store.recall("price_p"), store.recall("price_q"), by_kind, states)
