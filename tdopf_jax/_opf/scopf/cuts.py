"""The constraint that stands for outages which the programme does not hold as networks."""

from dataclasses import dataclass

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.nlp.model import Rows
from tdopf_jax._opf.nlp.network import Network
from tdopf_jax._opf.nlp.programme import LocalOptimum, OperatingPoint

FOLLOWED_KINDS = ("gen_p", "gen_q", "vm")
"""Those that are limits of a variable of the intact network."""


def followed_variables(problem: Formulation, point: OperatingPoint) -> np.ndarray:
    """In p.u., and in the order of `FOLLOWED_KINDS`."""
    topology = problem.grid.topology
    outputs = np.append(point.gen_p[0], point.pooled_q[0, topology.gen_bus]) / topology.base_mva
    return np.append(outputs, point.vm[0])


@dataclass(frozen=True)
class Cuts:
    """Each cut is a change, `offset` + `slopes` x with x in p.u., that some limits' excesses share.

    Other limits follow a variable of the intact network, times its `scale`. The limits are in
    bundles, and each excess above 0 pays the violation price.
    """

    slopes: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    excess: np.ndarray
    limits: np.ndarray
    """These two are by cut and then variable, and by bundle: its mean excess where the change is 0,
    and its number of limits."""

    def violation(self, problem: Formulation, point: OperatingPoint) -> float:
        change = self.offset + self.slopes @ (point.x / problem.layout.base)
        change = np.append(change, self.scale * followed_variables(problem, point))
        return float(np.sum(self.limits * np.maximum(self.excess + change[:, None], 0.0)))

    def __call__(self, net: Network) -> dict[str, Rows]:
        model, count = net.model, len(self.offset)
        # Two changes and their two multipliers fill a node.
        groups = np.repeat(model.new_groups((-(-count // 2),)), 2)[:count]
        change = model.variables(np.ones(count, bool), groups)
        model.free(change)
        model.derived_starts.append(
            (change, lambda start: self.offset + self.slopes @ start[net.controls])
        )
        ties = model.equations_for(change, self.offset)
        model.inject(change, ties, -1.0)
        model.inject(net.controls[None], ties[:, None], self.slopes)

        followed = np.concatenate([change, net.gen_p[0], net.gen_q, net.vm[0]])[:, None]
        scale = np.append(np.ones(count), self.scale)[:, None]
        kinks = model.limit_sum(
            (followed, np.broadcast_to(scale, self.limits.shape)),
            (followed, 0.0),
            high=np.where(self.limits > 0, -self.excess, np.inf),
            price=net.problem.violation_price * np.maximum(self.limits, 1),
            elastic_weight=1.0,
        )
        return {"cuts": kinks._replace(ids=kinks.ids[:count])}


def cut_prices(local: LocalOptimum) -> np.ndarray:
    return local.other_multipliers["cuts"].sum(axis=1)
