"""The arrays that a series has by scenario: their names, and their values at one optimum."""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.regulation.loads import load_at
from tdopf_jax._limits import KINDS
from tdopf_jax._limits.loading import loading, screening_measure
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.objectives.term import Operation
from tdopf_jax._opf.result import Optimum
from tdopf_jax._pytree import AnyArray, arrays_for, with_fields
from tdopf_jax._runs.scenarios.inputs import INPUT_FIELDS, input_fields, inputs_of
from tdopf_jax._runs.series.faults import largest_fault
from tdopf_jax._runs.series.static_ratings import STATIC_COST, STATIC_OBJECTIVE
from tdopf_jax._runs.storage.layout import FLOW_FIELDS

Rows = dict[str, np.ndarray]
"""Arrays by name, with a row for each scenario."""

_BINDING = 1e-5
"""A limit binds if its shadow price for 1 p.u. is at least this share of the objective."""
_ROUNDING = 1e-7
"""The share of the objective by which a fresh power flow's may differ from the programme's."""
TO_SOLVE_AGAIN = ("controls", "vm", "va")
"""What a row needs for its outages to be screened afterwards."""
_VERDICT = {
    "cost": ("", "$/h"),
    "objective": ("", "$/h"),
    "status": ("", "1"),
    "iterations": ("", "1"),
    "feasible": ("", "1"),
    "max_violation": ("", "p.u."),
}
"""Here and below, each array has its axis and its unit."""
_RATES = {"penalty": ("", "$/h"), "curtailed": ("", "MW"), "loss": ("", "MW"), "load": ("", "MW")}
"""These add up over time. A series always keeps them, and the verdict's."""
OF_RISK = {
    "meets_risk": ("", "1"),
    "chance": ("", "1"),
    "chance_low": ("", "1"),
    "chance_high": ("", "1"),
    "cheapest_objective": ("", "$/h"),
}
_OF_OPTIMUM = {"price_p": ("bus", "$/MWh"), "price_q": ("bus", "$/MVArh"), "lost_load": ("", "MW")}
_OF_FLOW = {name: about for name, about in FLOW_FIELDS.items() if name != "status"}
_ONLY_IF_NAMED = {"p_from", "q_from", "p_to", "q_to", "lost_load", *INPUT_FIELDS}


def storable(
    problem: Formulation, has_static: bool, further: dict[str, tuple[str, str]]
) -> dict[str, tuple[str, str]]:
    """The axis and the unit of each array that a series can have by scenario."""
    arrays = _VERDICT | _RATES | _OF_OPTIMUM | _OF_FLOW | {"controls": ("control", "")} | further
    for kind in problem.criteria.kinds:
        arrays[f"shadow_{kind}"] = KINDS[kind].axis, "$/h/p.u."
    if len(problem.states) > 1:
        arrays["covered"] = "outage", "1"
    if has_static:
        arrays[STATIC_OBJECTIVE] = "", "$/h"
        arrays[STATIC_COST] = "", "$/h"
    arrays |= input_fields(problem.grid, problem.heat)
    # The units above are for a least-cost dispatch. All but the cost's follow the objective.
    objective_unit = problem.objective.unit
    return {
        name: (axis, unit if name == "cost" else objective_unit.stored(unit))
        for name, (axis, unit) in arrays.items()
    }


def kept_names(known: Collection[str], named: tuple[str, ...] | None) -> tuple[str, ...]:
    """Which of the `known` arrays to keep, given those that the user `named`, if any.

    The verdict is always kept, and naming either static figure keeps both.
    """
    if named is None:
        return tuple(name for name in known if name not in _ONLY_IF_NAMED)
    static = STATIC_OBJECTIVE, STATIC_COST
    if set(static) & set(named):
        named += static
    always = *_VERDICT, *_RATES, *OF_RISK, "covered"
    return tuple(name for name in known if name in (*always, *named))


def row_of(
    problem: Formulation, found: Optimum, kept: tuple[str, ...], has_profile: AnyArray
) -> dict[str, Array]:
    """One scenario's results: the `kept` arrays, and those that the block's totals need.

    Each limit's shadow prices are summed over the states.
    """
    xp = arrays_for(found.shadow_prices)
    kinds = [kind for kind in (*problem.criteria.kinds, "ramp") if kind in found.shadow_prices]
    summed = {kind: xp.asarray(found.shadow_prices[kind]).sum(axis=0) for kind in kinds}
    without_states = with_fields(
        found, states=None, shadow_prices=summed, faults=None, actions=None
    )
    fault = largest_fault(found.faults, found.states)
    return _figures(problem.without_states(), without_states, kept, has_profile) | {"fault": fault}


@partial(jax.jit, static_argnums=2)
def _figures(
    problem: Formulation, found: Optimum, kept: tuple[str, ...], has_profile: Array
) -> dict[str, Array]:
    """The part of `row_of` that is compiled, and does not depend on the number of states."""
    measure = screening_measure(problem.criteria.flow_limit)
    optional = vars(found.flow) | inputs_of(problem.grid, problem.heat)
    optional |= {"controls": found.x, "loading": loading(problem.grid, found.flow, measure)}
    row = {name: optional[name] for name in (*kept, *TO_SOLVE_AGAIN) if name in optional}
    row |= _rates(problem, found, has_profile)
    row |= {name: getattr(found, name) for name in _VERDICT | _OF_OPTIMUM}
    for kind, price in found.shadow_prices.items():
        row[f"shadow_{kind}"] = jnp.where(price < _BINDING * jnp.abs(found.objective), 0.0, price)
    return row | {"covered": found.covered & found.has_dispatch}


def _rates(problem: Formulation, found: Optimum, has_profile: Array) -> dict[str, Array]:
    """The arrays of `_RATES`."""
    grid = problem.grid
    flow = found.flow
    is_priced = problem.is_priced or problem.remedies is not None
    paid = found.objective - problem.valuation(Operation.of(flow)).minimised if is_priced else 0.0
    rates = {
        "penalty": jnp.where(paid > _ROUNDING * jnp.abs(found.objective), paid, 0.0),
        "curtailed": jnp.where(has_profile, jnp.maximum(grid.p_max - flow.gen_p, 0.0), 0.0).sum(),
        "loss": flow.loss,
        "load": jnp.nansum(jnp.where(grid.topology._live_bus, load_at(grid, "p", flow.vm), 0.0)),
    }
    return {name: jnp.where(found.has_dispatch, each, jnp.nan) for name, each in rates.items()}
