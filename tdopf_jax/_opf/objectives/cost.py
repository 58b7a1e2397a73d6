"""The cost of generation."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from tdopf_jax._opf.costs import Curve, generation_cost, taken
from tdopf_jax._opf.objectives.term import Operation, Term, total_of_running, typical_outputs
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for

if TYPE_CHECKING:
    from tdopf_jax._opf.formulation import Formulation
    from tdopf_jax._opf.nlp.network import Network

_LEAST_SCALE = 1e-3
"""In $/h a p.u. It scales a piecewise cost whose segments are all flat."""


class Cost(Term):
    name = "cost"
    unit = "$/h"

    def value(self, problem: "Formulation", at: Operation) -> AnyArray:
        priced_q = at.gen_q if problem.cost_shape.reactive else None
        by_gen = generation_cost(problem.costs, at.gen_p, priced_q, problem.grid.p_min)
        return total_of_running(problem.grid, by_gen)

    def typical(self, problem: "Formulation") -> AnyNumber:
        grid = problem.grid
        outputs = typical_outputs(grid)
        xp = arrays_for(outputs, grid.p_min, problem.costs)
        costs = jax.tree.map(xp.asarray, problem.costs)
        by_gen = generation_cost(costs, outputs, None, xp.asarray(grid.p_min))
        return xp.maximum(xp.abs(xp.asarray(by_gen))[grid.topology.gen_online].sum(), 1.0)

    def of_units(self, problem: "Formulation", gens: np.ndarray, gen_p: np.ndarray) -> AnyNumber:
        return generation_cost(taken(problem.costs, gens), gen_p, None, problem.grid.p_min[gens])

    def add_to(self, net: "Network", weight: AnyNumber) -> None:
        shape = net.problem.cost_shape
        active, reactive = jax.tree.map(lambda terms: weight * terms, net.problem.costs._curves)
        online = np.flatnonzero(net.topology.gen_online)
        priced_q = np.array(shape.reactive, int)
        net.add_polynomial(net.gen_p[0, online], active.polynomial[online])
        _add_valve_points(net, weight)
        net.add_polynomial(net.gen_q[priced_q], reactive.polynomial[priced_q])
        if shape.bent:
            _add_bends(net, weight, np.array(shape.bent))
        if shape.piecewise:
            _add_piecewise(net, active, net.gen_p[0], np.array(shape.piecewise))
        if shape.reactive_piecewise:
            _add_piecewise(net, reactive, net.gen_q, np.array(shape.reactive_piecewise))


def _add_valve_points(net: "Network", weight: AnyNumber) -> None:
    """The sine of each unit that is held to one smooth piece of its cost."""
    xp = net.xp
    costs = net.problem.costs
    sign = net.restriction.ripple_sign
    gens = np.array(net.problem.cost_shape.valve, int)
    net.model.add_costs(
        net.gen_p[0, gens],
        ripple=(weight * sign * xp.abs(costs.valve_e))[gens],
        rate=xp.abs(costs.valve_f)[gens] * net.base,
        origin=xp.where(sign != 0, net.grid.p_min, 0.0)[gens] / net.base,
    )


def _add_bends(net: "Network", weight: AnyNumber, gens: np.ndarray) -> None:
    """The further pieces of piecewise-quadratic costs."""
    costs = net.problem.costs
    net.model.add_costs(
        np.broadcast_to(net.gen_p[0, gens, None], costs.knees[gens].shape),
        coefficient=weight * costs.bends[gens] * net.base**2,
        power=2.0,
        origin=costs.knees[gens] / net.base,
        one_sided=1.0,
    )


def _add_piecewise(net: "Network", curve: Curve, outputs: np.ndarray, gens: np.ndarray) -> None:
    """Each unit gets a variable that lies above all its segments, and pays for that.

    The variable is scaled so that no segment has a slope over 1.
    """
    xp = net.xp
    model = net.model
    scale = xp.abs(curve.slopes[gens] * net.base).max(axis=1, keepdims=True)
    scale = xp.maximum(scale, _LEAST_SCALE)
    slopes = curve.slopes[gens] * net.base / scale
    intercepts = curve.intercepts[gens] / scale

    above = net.controls_at(net.topology.gen_bus, gens)[gens]
    model.free(above)
    model.add_costs(above, coefficient=scale[:, 0], power=1.0)
    model.limit_sum((outputs[gens, None], slopes), (above[:, None], -1.0), high=-intercepts)

    def clear_of_every_segment(start: AnyArray) -> AnyArray:
        return 1.0 + (slopes * start[outputs[gens, None]] + intercepts).max(axis=1)

    model.derived_starts.append((above, clear_of_every_segment))
