"""Temperatures that follow from the last period's.

In the programme, each period's branches take one implicit step in time, as after an outage with a
duration (nlp/transients.py). The steps are fitted to fresh power flows through time, and are fitted
again at each optimum. Only the branches near their limits are tied to the period before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._flow.solve import solve_flow
from tdopf_jax._limits import KINDS
from tdopf_jax._limits.temperature import Temperature
from tdopf_jax._limits.tolerances import VERDICT_MISMATCH
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.nlp.balances import BALANCE_ELASTIC_WEIGHT
from tdopf_jax._opf.nlp.model import Rows
from tdopf_jax._opf.nlp.network import Network, TimeStep
from tdopf_jax._opf.nlp.table import ABSENT, Ids
from tdopf_jax._opf.nlp.transients import MOST_MEMORY, NEAR_THE_LIMIT, Fit, fitted_step
from tdopf_jax._opf.padding import Padding
from tdopf_jax._physics.branch import TEMPERATURE_BASE
from tdopf_jax._physics.parameters import conductors
from tdopf_jax._security.assess import Outcome, judge_state
from tdopf_jax._security.contingency import Contingency


class Followed(NamedTuple):
    """The intact network at the end of a period."""

    flow: Flow
    outcome: Outcome
    fit: Fit


@jax.jit
def _follow(
    problem: Formulation, intact: Contingency, x: Array, before: Array, seconds: Array
) -> Followed:
    assert problem.heat is not None
    grid = problem.layout.apply(problem.grid, x)
    is_steady = jnp.isnan(before).all()
    air = conductors(grid, problem.heat).coefficients["ambient"]
    flow = solve_flow(
        grid,
        problem.heat,
        (grid.vm, grid.va, jnp.where(is_steady, air, before)),
        after=jnp.where(is_steady, jnp.inf, seconds),
        tolerance=VERDICT_MISMATCH,
        kernels=problem.kernels,
        **problem.criteria.flow_rules(),
    )
    fit = fitted_step(grid, problem.heat, before, flow, seconds)
    fit = fit._replace(
        step=fit.step._replace(inertia=jnp.where(is_steady, 0.0, fit.step.inertia)),
        carried=jnp.where(is_steady, 0.0, fit.carried),
    )
    judged = judge_state(problem.criteria, grid, intact, flow, before=flow)
    return Followed(flow, judged.outcome(), fit)


def follow(problem: Formulation, x: np.ndarray, before: np.ndarray, hours: float) -> Followed:
    """A period at the controls `x`, from the temperatures `before`. If they are NaN, it is steady.

    With controls that are NaN there is no power flow, and the fit is for branches that are idle.
    """
    padding = Padding(problem)
    intact = rows_at(jax.device_get(problem.states.outages), 0)
    found = _follow(padding.problem, intact, padding.controls(x), before, np.float64(3600 * hours))
    return jax.device_get(found)


def step_by_state(fit: Fit, states: int) -> TimeStep:
    """The intact network takes the step. The states after outages are steady."""
    is_intact = (np.arange(states) == 0)[:, None]
    recent = np.broadcast_to(fit.step.recent, (states, len(fit.temperature)))
    return TimeStep(inertia=np.where(is_intact, fit.step.inertia, 0.0), recent=recent)


def near_limits(problem: Formulation, fit: Fit) -> np.ndarray:
    """By branch."""
    return fit.temperature > np.asarray(problem.criteria.hottest(problem.grid)) - NEAR_THE_LIMIT


def add_memory(
    net: Network, fit: Fit, rows: np.ndarray, earlier: Ids | None
) -> tuple[Ids, dict[str, Rows]]:
    """Ties these branches' temperature limits to the period before. Returns this period's memory.

    A branch's memory is how much hotter it ends than where it was fitted. It is what this period's
    current adds, and what is left of the `earlier` memory.
    """
    model = net.model
    kind = KINDS[Temperature.name]
    assert isinstance(kind, Temperature)
    every = np.ones(len(rows), bool)
    intact = np.zeros(1, int)
    carried = fit.carried[rows]
    earlier = np.full(len(rows), ABSENT) if earlier is None else earlier

    groups = model.new_groups(every.shape)
    added = model.variables(every, groups)
    memory = model.variables(every, groups)
    model.limit(added, -np.inf, MOST_MEMORY)
    model.free(memory)
    net.copy_branches(
        intact,
        rows,
        relaxation=added,
        carried=-1.0,
        hottest=fit.temperature[rows] / TEMPERATURE_BASE,
        elastic_weight=BALANCE_ELASTIC_WEIGHT,
    )
    equations = model.equations_for(memory, 0.0)
    model.inject(memory, equations, -1.0)
    model.inject(added, equations)
    model.inject(earlier, equations, carried)

    limiting = np.where(net.holds(kind), net.branches, ABSENT)
    model.branches.set(limiting[0, rows], hottest=np.inf)
    limiting[0, rows] = net.copy_branches(
        intact, rows, relaxation=earlier, carried=carried, hottest=kind.hottest(net)[0, rows]
    )
    return memory, {kind.name: Rows("temperature", limiting)}
