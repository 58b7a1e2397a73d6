"""A bus's voltage band."""

from typing import TYPE_CHECKING

import numpy as np

from tdopf_jax._flow import Flow
from tdopf_jax._limits.kind import Asked, Kind, Terms
from tdopf_jax._limits.limit import Limit, Scope
from tdopf_jax._limits.loading import energised, known_voltages
from tdopf_jax._limits.values import Places

if TYPE_CHECKING:
    from tdopf_jax._opf.nlp.model import Rows
    from tdopf_jax._opf.nlp.network import Network
    from tdopf_jax._opf.roles import Roles

_LEAST_VOLTAGE = 0.01
"""A programme keeps this even where no limit holds. At 0 the power balances lose their slopes."""


class Voltage(Kind):
    name = "vm"
    label = "voltage"
    word = "voltage"
    axis = "bus"
    unit = "p.u."
    scale = 1.0
    makes_insecure = True

    def measure(self, scope: Scope, flow: Flow) -> Limit:
        grid = scope.grid
        is_checked = scope.set_points | (grid.topology._voltage_setter < 0)
        limit = Limit(value=known_voltages(flow)[0], low=grid.v_min, high=grid.v_max)
        return limit.only(energised(grid, flow) & is_checked)

    def add_rows(self, net: "Network") -> "Rows":
        low, high = net.allowed(self, *net.problem.criteria.voltage_band(net.grid, net.is_outage))
        net.model.limit(
            net.vm,
            low=net.xp.maximum(low, _LEAST_VOLTAGE),
            high=net.xp.maximum(high, _LEAST_VOLTAGE),
            where=net.roles.live & ~net.roles.holds_voltage,
            price=net.price_of(self),
            elastic_weight=1.0,
        )
        return net.bound_rows(net.vm)

    def slopes(self, asked: Asked) -> Terms:
        return asked.terms(Places.of(asked.grid.topology).vm[asked.row])

    def is_set_point(self, roles: "Roles") -> np.ndarray:
        return roles.holds_voltage

    def may_leave_set_point(self, voltages_move: bool) -> bool:
        return voltages_move
