"""The MW that the branches lose: all that is made, less what loads and bus shunts take."""

from typing import TYPE_CHECKING

import numpy as np

from tdopf_jax._flow.regulation.loads import load_at
from tdopf_jax._opf.objectives.term import Operation, Term, total_of_running
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for

if TYPE_CHECKING:
    from tdopf_jax._opf.formulation import Formulation
    from tdopf_jax._opf.nlp.network import Network

_TYPICAL_SHARE = 0.02
"""Of the load."""


class Loss(Term):
    name = "loss"
    unit = "MW"
    load_slope = -1.0

    def value(self, problem: "Formulation", at: Operation) -> AnyArray:
        grid = problem.grid
        buses = problem.supplied_buses
        xp = arrays_for(grid, at)
        load = xp.subtract(load_at(grid, "p", at.vm), grid.static_p)[buses]
        in_shunts = xp.asarray(grid.shunt_g)[buses] * xp.asarray(at.vm)[buses] ** 2
        return total_of_running(grid, at.gen_p) - load.sum() - in_shunts.sum()

    def typical(self, problem: "Formulation") -> AnyNumber:
        xp = arrays_for(problem.grid.load_p)
        return xp.maximum(_TYPICAL_SHARE * xp.abs(xp.asarray(problem.grid.load_p)).sum(), 1e-3)

    def add_to(self, net: "Network", weight: AnyNumber) -> None:
        grid = net.grid
        model = net.model
        buses = net.problem.supplied_buses
        model.add_costs(net.gen_p[0], coefficient=weight * net.base, power=1.0)
        voltages = net.vm[0, net.topology._node[buses]]
        model.add_costs(voltages, coefficient=-weight * grid.shunt_g[buses], power=2.0)
        constant = grid.load_p
        if net.topology.voltage_dependent_loads:
            for power, share in ((1.0, grid.load_p_current), (2.0, grid.load_p_admittance)):
                part = grid.load_p * share
                model.add_costs(voltages, coefficient=-weight * part[buses], power=power)
                constant = constant - part
        # The constant moves no optimum, but the duality gap is taken as a share of the objective.
        load = (constant - grid.static_p)[buses].sum()
        model.add_costs(np.atleast_1d(voltages[0]), coefficient=-weight * load, power=0.0)
