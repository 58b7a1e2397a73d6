"""A problem with other values: what follows from them, and what cannot while they are traced."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._flow.regulation.choice import frozen
from tdopf_jax._grid import Grid
from tdopf_jax._opf.checks import counted
from tdopf_jax._opf.costs import Costs, CostShape
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.objectives import FUNCTION, Function
from tdopf_jax._opf.units import Units, decides_roles
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for, with_fields

_PENALTY_PER_COST = 1e3
"""About the ratio of the 30-bus study's penalty to its cost, at which the swarm fits the paper."""


def with_values(old: Formulation, given: Grid, costs: Costs) -> Formulation:
    """The problem with another grid and other costs, and the same states.

    If traced values would need the units to have other roles, its solves are `invalid_input`.
    """
    given = frozen(given)
    units = old.layout.units
    is_known = decides_roles(given) and arrays_for(costs._curves[1]) is np
    if is_known:
        units = units.reconsidered(given, priced_q(costs))
    grid = units.grid(given)
    layout = replace(old.layout, units=units)
    if given.in_service is old.grid.in_service:
        grid = with_fields(grid, in_service=given.in_service)
    lower, upper = layout.box(grid)
    changed = replace(
        old,
        grid=grid,
        costs=counted(costs, units),
        criteria=old.criteria.for_dispatch(grid),
        lower=lower,
        upper=upper,
        layout=layout,
        cost_shape=CostShape.of(costs, units.topology.gen_online, old.cost_shape),
    )
    changed = scaled_to_objective(changed)
    if not is_known:
        changed = invalid_if(changed, _needs_other_roles(units, given, len(old.states) > 1))
        changed = invalid_if(changed, _cannot_stop(changed))
    if arrays_for(costs) is not np:
        changed = invalid_if(changed, changed.cost_shape.lacks(costs, units.topology.gen_online))
    return changed


def invalid_if(problem: Formulation, condition: AnyArray) -> Formulation:
    """A traced problem cannot raise an error, so it is given loads that no solve accepts."""
    load = problem.grid.load_p
    load = arrays_for(condition, load).where(condition, np.nan, load)
    return replace(problem, grid=with_fields(problem.grid, load_p=load))


def priced_q(costs: Costs) -> list[int]:
    return np.flatnonzero(np.column_stack(costs._curves[1]).any(axis=1)).tolist()


def scaled_to_objective(problem: Formulation) -> Formulation:
    """With the defaults that follow from the objective and from the units' sizes."""
    typical = typical_objective(problem)
    given = problem.given_penalty
    xp = arrays_for(typical, given)
    remedies = problem.remedies
    return replace(
        problem,
        penalty=xp.where(xp.isnan(given), _PENALTY_PER_COST * typical, given),
        remedies=remedies and remedies.sized(problem.grid, typical, problem.violation_price),
    )


def typical_objective(problem: Formulation) -> AnyNumber:
    objective = problem.objective
    total: AnyNumber = 0.0
    for term, weight in objective.terms:
        total = total + weight * term.typical(problem)
    if objective.function is not None:
        total = total + objective.weights[FUNCTION] * _typical_of(problem, objective.function)
    return total


def _typical_of(problem: Formulation, function: Function) -> AnyArray:
    """The size of a user's function at the grid's own set-points, or 1 if that says nothing."""
    given = function(problem.grid, problem.steady_flow(problem.grid))
    if given is None or np.shape(given) != ():
        found = "None" if given is None else f"an array of shape {np.shape(given)}"
        raise InputError(
            Argument("minimise"), f" needs a function that returns one number, not {found}."
        )
    size = jnp.abs(jnp.asarray(given, float))
    return jnp.where(jnp.isfinite(size) & (size > 0), size, 1.0)


def judging_set_points(problem: Formulation) -> Formulation:
    """Has the set-points' limits checked in every state, if an outage can move a set-point."""
    loses_units = any(lost.gens for lost in problem.states.disconnected)
    set_points = (
        loses_units or problem.criteria.set_points_move or not problem.layout.units.has_usual_slack
    )
    return replace(problem, criteria=with_fields(problem.criteria, set_points=set_points))


def _needs_other_roles(units: Units, given: Grid, has_outages: bool) -> AnyArray:
    """Whether these values would give some unit another role, if they were known.

    A unit with no range can keep any role, unless an outage may call on it.
    """
    grid = units.with_every_unit(given)
    xp = arrays_for(grid, given)
    online = units.topology.gen_online
    p_range = xp.subtract(grid.p_max, grid.p_min)
    has_q_range = xp.greater(grid.q_max, grid.q_min)
    has_curve = xp.isfinite(grid.curve_q_min) | xp.isfinite(grid.curve_q_max)
    signs: list[Any] = [
        xp.logical_and(grid.gen_in_service, units.given.gen_online & ~online & ~units.coupled),
        (p_range > 0) & units.mask(units.fixed.tolist()),
        has_q_range & online & ~units.mask([*units.pooled, *units.scheduled_q]),
        has_curve & online & ~units.mask(units.curved),
    ]
    if lines := given.topology.n_dc_line:
        factor, offset = np.array([(c.factor, c.offset) for c in units.declared[-lines:]]).T
        signs.append(xp.not_equal(xp.subtract(given.dc_loss_share, 1), factor))
        signs.append(xp.not_equal(xp.negative(given.dc_loss_fixed), offset))
    for link in set(units.declared) - set(units.couplings):
        signs.append(xp.asarray(grid.gen_in_service)[np.array([link.gen, link.follows])].all())
    if has_outages:
        signs.append(~has_q_range & units.mask(units.pooled))
        signs += _signs_of_another_slack(units, xp.asarray(grid.participation), p_range)
    return xp.stack([xp.any(each) for each in signs]).any()


def _signs_of_another_slack(units: Units, shares: Any, p_range: Any) -> list[Any]:
    may_share = units.topology.gen_online & ~units.coupled
    signs = [(shares > 0) & may_share & ~units.mask(sum(units.balancing, ()))]
    for group, rivals in zip(units.balancing, units.rivals, strict=True):
        if rivals:
            signs.append(p_range[np.array(rivals)].argmax() != rivals.index(group[0]))
        elif len(group) > 1 or not units.has_usual_slack:
            signs.append(shares[np.array(group)].sum() <= 0)
    return signs


def _stopped(problem: Formulation) -> AnyArray:
    """By generator, those that are out of service although their roles have them running."""
    running = problem.grid.gen_in_service
    return arrays_for(running).logical_not(running) & problem.grid.topology.gen_online


def _cannot_stop(problem: Formulation) -> AnyArray:
    """Whether a unit is stopped although holding it at no output cannot stand for that."""
    units = problem.layout.units
    topology = problem.grid.topology
    needed = units.coupled | units.mask([*sum(units.balancing, ()), *units.curved])
    needed |= units.mask(problem.valve_units)
    if len(problem.states) > 1:
        needed |= units.mask(units.pooled) | np.isin(topology.gen_bus, units.references)
    return (_stopped(problem) & needed).any()


def with_stopped_units(problem: Formulation) -> Formulation:
    """Holds the units that a traced value has taken out of service at no output."""
    stopped = _stopped(problem)
    grid = problem.grid
    if arrays_for(stopped) is np and not stopped.any():
        return problem
    leaves = ("gen_p", "p_min", "p_max", "gen_q", "q_min", "q_max")
    xp = arrays_for(grid)
    grid = with_fields(grid, **{k: xp.where(stopped, 0.0, getattr(grid, k)) for k in leaves})
    lower, upper = problem.layout.box(grid)
    return replace(problem, grid=grid, lower=lower, upper=upper)
