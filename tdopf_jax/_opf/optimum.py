"""`opf`: the local optimiser alone, as a batched and differentiable function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import Flow
from tdopf_jax._opf.contingencies.candidate import started_near
from tdopf_jax._opf.contingencies.dropping import securable
from tdopf_jax._opf.contingencies.loop import Securer
from tdopf_jax._opf.findings import optimum_summary
from tdopf_jax._opf.formulation import VERDICT_TOLERANCE, Formulation
from tdopf_jax._opf.full_space.local import Local, Operating, local_optimum
from tdopf_jax._opf.full_space.restriction import Restriction, unrestricted
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.interior.watching import watching
from tdopf_jax._opf.margins import margins
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._opf.steps import on_nearest_steps
from tdopf_jax._opf.valve_points import Pieces
from tdopf_jax._pytree import arrays_for, pytree, with_fields
from tdopf_jax._security.limits import FEASIBLE
from tdopf_jax._strict_json import strict


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `opf` returns. It is a pytree, and every float is NaN unless `converged`.

    `summary(problem)` names the limits that bind, the violations, and what is at fault.
    """

    x: Array
    """The controls, in the order of `problem.names`."""
    cost: Array
    objective: Array
    """In $/h: the cost, and the cost plus any priced violations."""
    price_p: Array
    price_q: Array
    """By bus, what one more MW or MVAr of load would cost, in $/MWh and $/MVArh."""
    converged: Array
    status: Array
    """The number of an `OpfStatus`."""
    iterations: Array
    feasible: Array
    max_violation: Array
    """These two are the verdict of a fresh power flow in every state that is `covered`."""
    covered: Array
    """By outage. One of `all` is not if it could not be secured, or had no power flow."""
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
    """Where limits were linearised, the share of the objective that the linear model still expects
    to save nearby. Otherwise 0."""

    def __repr__(self) -> str:
        if arrays_for(self) is not np or np.ndim(self.status):
            return f"Optimum(shape {np.shape(self.status)})"
        if not self.converged:
            return f"Optimum({OpfStatus(int(self.status)).label})"
        verdict = "feasible" if self.feasible else f"infeasible by {self.max_violation:.2g} p.u."
        dropped = np.count_nonzero(~np.asarray(self.covered))

        verdict += f" with {dropped} outages dropped" if dropped else ""
        return f"Optimum({verdict}, {self.cost:.4f} $/h)"

    def summary(self, problem: Problem) -> dict[str, Any]:
        """What `tdopf opf --json` prints, for one optimum of `problem` that is not being traced."""
        if arrays_for(self) is not np or np.ndim(self.status):
            raise InputError(
                "A summary is of one optimum. Take it out of its batch with jax.tree.map."
            )
        return strict(optimum_summary(formulation_of(problem, "summary"), jax.device_get(self)))


def opf(
    problem: Problem,
    *,
    tolerance: float = Convergence().tolerance,
    max_iterations: int = Convergence().max_iterations,
    progress: Callable[[int, float, float], None] | None = None,
) -> Optimum:
    """Find a local optimum of the problem by a sparse interior-point method.

    It works under `jax.jit`, `vmap`, `grad` and `jvp`; vary the problem with `problem.replace`.
    While it is traced, every outage is held in full, so the list should be short. Otherwise the
    outages are screened, and only those that matter are brought in.

    Valve points and discrete steps take a second solve, on the pieces and steps nearest to the
    smooth optimum. `solve` searches them.

    Args:
        problem: As from `study.problem()`.
        tolerance: The duality gap at which to stop, as a share of the objective.
        max_iterations: For each solve.
        progress: Called with each iteration's number, cost in $/h and largest mismatch in p.u.

    Returns:
        The dispatch with its prices, and the verdict of a fresh power flow in every state.

    Example:
        >>> best = opf(load_study("ieee30").problem(outages=["1-2"]))
        >>> print(bool(best.feasible), f"{best.cost:.1f} $/h")
        True 824.9 $/h
    """
    formulation = formulation_of(problem, "opf")
    convergence = Convergence.checked(tolerance, max_iterations)
    if is_traced(formulation):
        if progress is not None:
            raise InputError("progress cannot be reported while opf is being traced.")
        return optimum_in_full(formulation, convergence)
    with watching(progress, formulation.solver_path):
        return screened_optimum(formulation, convergence)


def is_traced(problem: Formulation) -> bool:
    """Inside `jit`, even known values give results that are not."""
    return arrays_for(problem, _probe()) is not np


_probe = jax.jit(lambda: jnp.zeros(()))


def _nearest_pieces_and_steps(problem: Formulation, smooth: Local) -> Restriction | None:
    if not problem.cost_shape.valve and not problem.layout.steps.any():
        return None
    point, pieces = smooth.point, Pieces(problem)
    restriction = pieces.restrict(unrestricted(problem), pieces.at(point.gen_p[0]))
    return on_nearest_steps(problem, restriction, point.x)


def optimum_in_full(problem: Formulation, convergence: Convergence) -> Optimum:
    local = local_optimum(problem, unrestricted(problem), None, convergence)
    if restriction := _nearest_pieces_and_steps(problem, local):
        again = local_optimum(problem, restriction, None, convergence)
        local = again._replace(iterations=local.iterations + again.iterations)
    everything = np.arange(len(problem.states))
    return _judged(_verdict_at_once, problem, local, everything, everything[1:] > 0, 0.0)


def screened_optimum(problem: Formulation, convergence: Convergence) -> Optimum:
    secured, binding = list(range(1, len(problem.states))), list[int]()
    if problem.may_drop_outages and problem.violation_price is None:
        secured, binding = securable(problem, convergence)
    securer = Securer(
        problem.with_outages(secured), np.searchsorted(secured, binding) + 1, convergence
    )
    found = securer.optimum()
    if found.local.status == OpfStatus.CONVERGED and (
        restriction := _nearest_pieces_and_steps(problem, found.local)
    ):
        found = securer.optimum(restriction)
    states = np.array([0, *secured])
    covered = np.delete(states, found.unsolved if problem.may_drop_outages else [])[1:]
    return _judged(
        _verdict_in_batches,
        problem.with_outages(covered.tolist()),
        found.local._replace(iterations=np.int32(securer.iterations)),
        states[[0, *found.states, *found.priced_states]],
        np.isin(np.arange(1, len(problem.states)), covered),
        found.stationarity,
    )


Verdict = tuple[Any, Any, Flow]
"""The largest violation, the sum of those after outages, and the intact network's flow."""


@jax.jit
def _verdict_at_once(problem: Formulation, x: Array, point: Operating) -> Verdict:
    start = jax.lax.stop_gradient((point.vm[0], point.va[0]))
    score, flows = problem.started_at(*start).judge(x)
    intact = jax.tree.map(lambda each: each[0], flows)
    return score.violation, score.summed_by_state[1:].sum(), intact


def _verdict_in_batches(problem: Formulation, x: Array, point: Operating) -> Verdict:
    """Its memory does not grow with the outages, and the loop has compiled its program."""
    problem = started_near(problem, point)
    found = margins(problem, x, 0.0)
    outside, intact = _intact(with_fields(problem, states=None), x)
    summed = found.by_state(np.add)[1:].sum()
    violation = np.maximum(found.by_state(np.maximum).max(), np.asarray(outside))
    return violation, np.where(np.isfinite(summed), summed, np.nan), intact


@jax.jit
def _intact(problem: Formulation, x: Array) -> tuple[Array, Flow]:
    return problem.outside(x), problem.steady_flow(problem.grid_at(x), None, VERDICT_TOLERANCE)


def _judged(
    verdict: Callable[..., Verdict],
    problem: Formulation,
    local: Local,
    states: Any,
    covered: Any,
    stationarity: float,
) -> Optimum:
    xp, converged = arrays_for(local), local.status == OpfStatus.CONVERGED

    def known(value: Any) -> Any:
        return xp.where(converged, value, np.nan)

    x = known(local.point.x)
    violation, summed, flow = verdict(problem, x, local.point)
    violation, objective = xp.asarray(violation), local.cost
    if problem.violation_price is not None:
        objective = objective + xp.asarray(problem.violation_price) * xp.asarray(summed)
    at_fault, rows = local.status == OpfStatus.INFEASIBLE, len(states)
    live = problem.grid.topology._live_bus
    found = Optimum(
        x=x,
        cost=known(local.cost),
        objective=known(objective),
        price_p=known(xp.where(live, local.price_p.sum(axis=0), np.nan)),
        price_q=known(xp.where(live, local.price_q.sum(axis=0), np.nan)),
        converged=converged,
        status=local.status,
        iterations=local.iterations,
        feasible=converged & (violation <= FEASIBLE),
        max_violation=known(violation),
        covered=covered,
        flow=flow,
        states=states,
        shadow_prices=jax.tree.map(known, local.shadow_prices),
        faults={
            k: xp.pad(xp.where(at_fault, v, 0.0), [(0, rows - len(v)), (0, 0)])
            for k, v in local.excesses.items()
        },
        stationarity=known(stationarity),
    )
    return jax.device_put(found)
