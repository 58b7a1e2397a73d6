"""A unit's least and most MVAr."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from tdopf_jax._flow import Flow
from tdopf_jax._flow.reactive_limits import never_clamped
from tdopf_jax._limits.kind import Asked, Kind, Terms
from tdopf_jax._limits.limit import Limit, Scope
from tdopf_jax._limits.values import Places

if TYPE_CHECKING:
    from tdopf_jax._opf.nlp.model import Rows
    from tdopf_jax._opf.nlp.network import Network
    from tdopf_jax._opf.roles import Roles


class ReactiveOutput(Kind):
    name = "gen_q"
    label = "reactive output"
    word = "reactive"
    axis = "gen"
    unit = "MVAr"
    always_tracked = True

    def measure(self, scope: Scope, flow: Flow) -> Limit:
        grid = scope.grid
        base = scope.base
        is_checked = scope.running(flow)
        if scope.stops_at_q is not None:
            is_checked &= never_clamped(grid.topology) | jnp.logical_not(scope.stops_at_q)
        limit = Limit(value=flow.gen_q / base, low=grid.q_min / base, high=grid.q_max / base)
        return limit.only(is_checked)

    def add_rows(self, net: "Network") -> "Rows":
        """The units that hold one bus's voltage have one variable, with the sum of their limits."""
        is_pooled = net.roles.running & net.roles.pooled
        low, high = net.allowed(
            self,
            low=net.sum_by_bus(net.grid.q_min, is_pooled) / net.base,
            high=net.sum_by_bus(net.grid.q_max, is_pooled) / net.base,
            margin=[net.sum_by_bus(each, is_pooled) for each in net.margin(self)],
        )
        net.model.limit(
            net.pooled_q,
            low=low,
            high=high,
            price=net.price_of(self),
            elastic_weight=net.restriction.unit_elastic_weight,
        )
        of_pool = net.pooled_q[:, net.topology.gen_bus]
        return net.bound_rows(np.where(net.roles.pooled, of_pool, net.gen_q))

    def slopes(self, asked: Asked) -> Terms:
        return asked.terms(Places.of(asked.grid.topology).gen_q[asked.row])

    def is_set_point(self, roles: "Roles") -> np.ndarray:
        return ~roles.pooled
