"""The correction that gives a programme with transients its true optimum and prices.

A fitted step has a transient's exact values, but its slopes are only close. With the shadow prices
as weights, one adjoint gives the difference between the limits' true slopes and the step's. That
difference joins the objective as a linear term, and the nodal prices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._limits.tolerances import VERDICT_MISMATCH
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.nlp.by_state import for_each_state
from tdopf_jax._opf.nlp.model import Rows
from tdopf_jax._opf.nlp.network import Network, TimeStep
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.transients import TransientLimits
from tdopf_jax._opf.padding import Padding
from tdopf_jax._opf.states import State
from tdopf_jax._pytree import AnyArray, arrays_for, with_fields
from tdopf_jax._security.assess import judge_state, solve_outage
from tdopf_jax._security.contingency import Contingency

_NEGLIGIBLE_PRICE = 1e-5
"""For a p.u., as a share of the objective. The barrier leaves less on limits that do not bind."""


class SlopeCorrection(NamedTuple):
    x: AnyArray
    """The controls at which it was found, in p.u."""
    slopes: AnyArray
    """For a p.u. of each control."""
    price_p: AnyArray
    """For a MW of load at each bus."""
    price_q: AnyArray

    @classmethod
    def none(cls, problem: Formulation) -> "SlopeCorrection":
        by_control = np.zeros(len(problem.layout.base))
        by_bus = np.zeros(problem.grid.topology.n_bus)
        return cls(x=by_control, slopes=by_control, price_p=by_bus, price_q=by_bus)

    def add_to(self, net: Network) -> dict[str, Rows]:
        net.model.add_costs(net.controls, origin=self.x, coefficient=self.slopes, power=1.0)
        return {}

    def with_prices(self, found: LocalOptimum) -> LocalOptimum:
        is_intact = (np.arange(len(found.price_p)) == 0)[:, None]
        return found._replace(
            price_p=found.price_p + is_intact * self.price_p[None],
            price_q=found.price_q + is_intact * self.price_q[None],
        )


@jax.jit
def _slope_errors(
    problem: Formulation,
    outage: Contingency,
    step: TimeStep,
    carried: Array,
    prices: dict[str, Array],
    x: Array,
) -> tuple[Array, Array, Array]:
    """In one state, the true slopes less the step's: in the controls, the MW and the MVAr."""
    criteria = problem.criteria

    def error(x: Array, load_p: Array, load_q: Array) -> Array:
        grid = problem.layout.apply(problem.with_more_load(load_p, load_q), x)
        before = problem.steady_flow(grid, VERDICT_MISMATCH)
        true = problem.transient_flow(grid, outage, before)
        stepped = solve_outage(
            grid,
            outage,
            problem.heat,
            jax.lax.stop_gradient(true._state),
            time_step=step._asdict(),
            tolerance=VERDICT_MISMATCH,
            kernels=problem.kernels,
            **criteria.flow_rules(outage),
        )
        memory = before.temperature - jax.lax.stop_gradient(before.temperature)
        stepped = with_fields(stepped, temperature=stepped.temperature + carried * memory)

        def paid(flow: Flow) -> Array:
            limits = judge_state(criteria, grid, outage, flow, before=before).limits
            excesses = {
                kind: jnp.where(prices[kind] > 0, limits[kind].excess(), 0.0) for kind in prices
            }
            return sum((prices[kind] @ excesses[kind] for kind in prices), jnp.zeros(()))

        return paid(true) - paid(stepped)

    none = jnp.zeros(problem.grid.topology.n_bus)
    slopes = jax.grad(error, argnums=(0, 1, 2))(x, none, none)
    return jax.tree.map(jnp.nan_to_num, slopes)


def slope_correction(
    problem: Formulation, states: Sequence[State], limits: TransientLimits, found: LocalOptimum
) -> SlopeCorrection:
    """At an optimum that was `found`, and at which the `limits` have just been fitted."""
    xp = arrays_for(problem, limits.fit, found)
    fit = limits.fit
    if xp is not np:
        problem, fit, found = jax.lax.stop_gradient((problem, fit, found))
    counts = np.array([[state.is_transient] for state in states]) & is_optimal(found.status)
    prices = {
        kind: xp.where(counts, found.shadow_prices[kind], 0.0) for kind in problem.criteria.kinds
    }
    if xp is np:
        dearest = max(each.max(initial=0.0) for each in prices.values())
        if dearest <= _NEGLIGIBLE_PRICE * np.abs(found.valuation.minimised):
            return SlopeCorrection.none(problem)

    point = found.point
    padding = Padding(problem)
    is_remembered = np.isin(np.arange(problem.grid.topology.n_branch), limits.remembered)
    by_state = for_each_state(
        _slope_errors,
        problem.started_at(point.vm[0], point.va[0]),
        fit.step,
        fit.carried * is_remembered[None],
        prices,
        shared=(padding.controls(point.x),),
    )
    slopes, price_p, price_q = (each.sum(axis=0) for each in by_state)
    base = problem.layout.base
    return SlopeCorrection(
        x=xp.nan_to_num(point.x / base),
        slopes=slopes[padding.own_controls] * base,
        price_p=price_p,
        price_q=price_q,
    )
