"""What `opf` returns, and how it is made of a local optimum and its verdict."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import Flow
from tdopf_jax._opf.answer import Answer
from tdopf_jax._opf.controls import CONTROLLED_LEAVES
from tdopf_jax._opf.corrective.actions import Actions, described, moves_of
from tdopf_jax._opf.findings import (
    Findings,
    faults_summary,
    further_units_summary,
    interface_summary,
    objective_summary,
    solved_grid,
)
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, has_dispatch, is_optimal
from tdopf_jax._opf.limit_table import strict_but_for_limits, with_entries
from tdopf_jax._opf.margins import Margins, margins
from tdopf_jax._opf.prices import Prices, nodal_prices, why_no_prices
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.verdict import in_a_word
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for, pytree, with_fields


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `opf` returns. It is a pytree, and every float is NaN unless it `has_dispatch`.

    `summary(problem)` names the limits that bind, the violations, and what is at fault.
    """

    x: Array
    """The controls, in the order of `problem.names`."""
    cost: Array
    objective: Array
    """The cost of generation in $/h; and what was minimised, plus any priced violations."""
    price_p: Array
    price_q: Array
    """By bus, what one more MW or MVAr of load would cost, in $/MWh and $/MVArh. They are NaN
    where that is not known, and the summary's `no_prices` says why."""
    converged: Array
    """Whether it is a local optimum: the status is `converged` or `acceptable`."""
    status: Array
    """The number of an `OpfStatus`."""
    iterations: Array
    """Of every solve on the way."""
    feasible: Array
    """Whether fresh power flows find every limit kept, every outage secured, and no load lost but
    what `islands="drop"` allows. Outages that leave no network to solve do not count."""
    max_violation: Array
    """The largest excess in p.u., in the states that are `covered` or were asked for by name."""
    covered: Array
    """By outage. One of `all` is not if it could not be secured, and a priced one is not if it has
    no power flow."""
    flow: Flow
    """Of the intact network."""
    states: Array
    """The states that the next two have rows for: 0 is the intact network, and k is outage k."""
    shadow_prices: dict[str, Array]
    """By kind of limit, (state, row): the $/h that 1 p.u. more room would save."""
    faults: dict[str, Array]
    """If it is infeasible, the p.u. by which each limit must be broken, and by bus the power that
    is lacking (`short_p` and `short_q`). Otherwise 0.
    """
    stationarity: Array
    """Where outages were held by rows, the share of the objective that those still expect to save
    nearby. Otherwise 0."""
    lost_load: Array | float = 0.0
    """The most MW of load that is cut off in any state that is covered."""
    actions: Actions | None = None
    """What follows each outage. It is None if the problem allows nothing, or has no dispatch."""

    @property
    def has_dispatch(self) -> Array:
        """Whether it `converged`, or the rounds over the outages stopped at a checked dispatch."""
        return has_dispatch(self.status)

    def __repr__(self) -> str:
        if arrays_for(self) is not np or np.ndim(self.status):
            return f"Optimum(shape {np.shape(self.status)})"
        status = OpfStatus(int(self.status))
        if not has_dispatch(status):
            return f"Optimum({status.label})"
        verdict = in_a_word(bool(self.feasible), float(self.max_violation))
        if dropped := np.count_nonzero(~np.asarray(self.covered)):
            verdict += f" with {dropped} outages dropped"
        if float(self.lost_load) > 0:
            verdict += f", losing up to {self.lost_load:g} MW of load"
        ending = "" if status == OpfStatus.CONVERGED else f"{status.label}, "
        return f"Optimum({ending}{verdict}, {self.cost:.4f} $/h)"

    def summary(self, problem: Problem) -> dict[str, Any]:
        """What `tdopf opf --json` prints, for one optimum of `problem` that is not being traced.

        - `cost`, `objective`: The cost of generation in $/h; and what was minimised, plus any
          priced violations. `minimise` has the objective's weights, and `terms` the value of each
          thing that could be minimised.
        - `interface_p`: The MW through each of the `interfaces` when intact, if there are any.
        - `loss`, `feasible`, `max_violation`: The loss in MW, the verdict, and the largest excess
          in p.u.
        - `controls`: `gen_p`, `gen_v`, `gen_q`, `shunt_b` and `tap` at their full lengths, ready
          for the problem's `grid.replace`. `x` is the control vector, by name.
        - `price_p`, `price_q`, `security_prices`: By bus and by outage. `no_prices` says why any
          are null.
        - `limits`: What binds or is broken, worst first. Each has `state`, `kind`, `element`,
          `value`, `bound`, `unit`, `excess`, `shadow_price` and `cost`. `violations` and
          `controls_at_limits` have the same form.
        - `outages`: Those that the dispatch covers. In `binding_outages`, a limit is within 1e-5 of
          binding. Those in `not_secured` were given up, and `islanding` and `no_slack` leave no
          network to solve.
        - `actions`: Where any are allowed, each change, with its `outage`, `kind`, `element`, `row`
          from 1, `change` and `unit`. The kinds are `gen_p`, `shunt_b`, and for unserved power
          `short_p` and `short_q`.
        - `further_units`: What each generator row beyond the case's own stands for, by row from 1.
        - `failed_states`, `lost_load`: The states with no solution, and why; those that cut load
          off, and its MW.
        - `status`, `converged`, `iterations`, `faults`, `stationarity`: How the method ended, on
          which `solver_path`. The iterations are those of every solve on the way.
        """
        return with_entries(brief_summary(self, problem))


def brief_summary(found: Optimum, problem: Problem) -> dict[str, Any]:
    """A summary that has its limits in tables, since there may be a million of them."""
    if arrays_for(found) is not np or np.ndim(found.status):
        raise InputError("A summary is of one optimum. Take it out of its batch with jax.tree.map.")
    formulation = formulation_of(problem, "summary")
    # The margins are no leaf, since their shapes would differ from one optimum to the next.
    solved_for, screened = found.__dict__.get("_screened", (None, None))
    screened = screened if solved_for is formulation else None
    return strict_but_for_limits(_summary(formulation, jax.device_get(found), screened))


def _summary(problem: Formulation, found: Optimum, screened: Margins | None) -> dict[str, Any]:
    states = problem.states
    names = problem.state_names
    status = OpfStatus(int(found.status))
    covered = np.flatnonzero(found.covered) + 1
    findings = Findings()
    controls = None
    if has_dispatch(status):
        grid = solved_grid(problem, found.x, found.flow)
        judged = covered if states.may_drop else states.after_outages
        if screened is None:
            started = problem.started_at(grid.vm, grid.va)
            moves = moves_of(problem, found.actions)
            screened = margins(started, np.asarray(found.x), judged, moves=moves)
        prices = Prices(found.price_p, found.price_q, found.shadow_prices, np.asarray(found.states))
        findings = Findings.of(screened.covering(judged), prices if found.converged else None)
        controls = {leaf: getattr(grid, leaf) for leaf in CONTROLLED_LEAVES}
    same = (
        "cost",
        "objective",
        "feasible",
        "max_violation",
        "converged",
        "iterations",
        "stationarity",
        "price_p",
        "price_q",
    )
    return {
        **{name: getattr(found, name) for name in same},
        "status": status.label,
        "no_prices": why_no_prices(problem, found.price_p, bool(found.converged)),
        "loss": found.flow.loss,
        **objective_summary(problem, found.x, found.flow),
        **interface_summary(problem.grid, found.flow),
        "controls": controls,
        "x": dict(zip(problem.layout.names, found.x, strict=True)),
        "outages": [names[state] for state in covered],
        "islanding": states.islanding,
        "no_slack": states.no_slack,
        "not_secured": [names[state + 1] for state in np.flatnonzero(~found.covered)],
        **findings.summary(names),
        **({} if found.actions is None else {"actions": described(problem, found.actions)}),
        **further_units_summary(problem.layout.units.further),
        "faults": faults_summary(problem, found.faults, found.states),
        "solver_path": problem.dispatch_path,
        **problem.grid.topology._labels,
    }


def optimum_of(problem: Formulation, answer: Answer) -> Optimum:
    """The answer as users get it, with NaN for whatever its status leaves unknown."""
    local = answer.local
    verdict = answer.verdict
    status = local.status
    xp = arrays_for(local, verdict)

    def known(value: AnyNumber) -> Array:
        return xp.where(has_dispatch(status), value, np.nan)

    def at_optimum(value: AnyArray) -> Array:
        return xp.where(is_optimal(status), value, np.nan)

    def if_at_fault(excess: AnyArray) -> Array:
        blames = (status == int(OpfStatus.INFEASIBLE)) | (status == int(OpfStatus.OUTAGES_CONFLICT))
        lacking = len(answer.priced_states) - len(excess)
        return xp.pad(xp.where(blames, excess, 0.0), [(0, lacking), (0, 0)])

    price_p, price_q = nodal_prices(local)
    feasible = problem.is_feasible(verdict.violation, verdict.lost_load, answer.covered)
    found = Optimum(
        x=known(local.point.x),
        cost=known(verdict.cost),
        objective=known(verdict.objective),
        price_p=at_optimum(price_p),
        price_q=at_optimum(price_q),
        converged=is_optimal(status),
        status=xp.asarray(status),
        iterations=xp.asarray(local.iterations),
        feasible=has_dispatch(status) & feasible,
        max_violation=known(verdict.violation),
        covered=xp.asarray(answer.covered),
        flow=answer.flow,
        states=xp.asarray(answer.priced_states),
        shadow_prices=jax.tree.map(at_optimum, local.shadow_prices),
        faults=jax.tree.map(if_at_fault, local.excesses),
        stationarity=known(answer.stationarity),
        lost_load=known(verdict.lost_load),
        actions=answer.actions,
    )
    found = jax.device_put(found)
    return (
        found if answer.margins is None else with_fields(found, _screened=(problem, answer.margins))
    )


def with_states_of(whole: Formulation, part: Formulation, found: Optimum) -> Optimum:
    """An optimum of a problem with only a `part` of the states. It does not cover the others."""
    place = whole.states_of(part)
    covered = np.zeros(len(whole.states) - 1, bool)
    covered[place[1:] - 1] = found.covered
    actions = found.actions
    if actions is not None:
        actions = with_fields(actions, outage=place[np.asarray(actions.outage) + 1] - 1)
    states = place[np.asarray(found.states)]
    return with_fields(found, states=states, covered=covered, actions=actions)


def screen_of(found: Optimum) -> Margins:
    """The screen that judged an optimum which was found by rounds."""
    return found.__dict__["_screened"][1]
