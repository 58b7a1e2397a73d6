"""The MW through an interface: the sum of what enters each of its branches at one end."""

from functools import lru_cache

import numpy as np

from tdopf_jax._limits.limit import Scope
from tdopf_jax._limits.linear import Addend, Bounds, Condition, LinearKind
from tdopf_jax._pytree import arrays_for
from tdopf_jax._topology import Topology


class InterfaceFlow(LinearKind):
    name = "interface"
    label = "interface flow"
    word = "interface"
    axis = "interface"
    unit = "MW"
    makes_insecure = True
    follows_outputs = True

    def element_name(self, topology: Topology, row: int) -> str:
        return f"interface {topology.interface_names[row]}"

    def applies(self, scope: Scope) -> bool:
        return scope.grid.topology.n_interface > 0

    def addends(self, topology: Topology) -> list[Addend]:
        return _addends(topology)

    def bounds(self, condition: Condition) -> Bounds:
        grid = condition.grid
        low = grid.interface_min
        high = grid.interface_max
        if condition.outage_rating != "A":
            emergency = getattr(grid, f"interface_rating_{condition.outage_rating.lower()}")
            xp = arrays_for(low, high, emergency, condition.after_outage)
            takes_over = xp.logical_and(condition.after_outage, emergency > 0)
            low = xp.where(takes_over, -emergency, low)
            high = xp.where(takes_over, emergency, high)
        base = grid.topology.base_mva
        xp = arrays_for(grid.interface_monitored, condition.after_outage)
        holds = xp.logical_or(grid.interface_monitored, xp.logical_not(condition.after_outage))
        return Bounds(low=low / base, high=high / base, holds=holds)


@lru_cache(maxsize=16)
def _addends(topology: Topology) -> list[Addend]:
    """One for each end. The shorter interfaces are padded with branches of no weight."""
    found = []
    for end, field in enumerate(("p_from", "p_to")):
        members = topology.interface_members[topology.interface_members[:, 2] == end]
        if not len(members):
            continue
        widest = np.bincount(members[:, 0]).max()
        element = np.full((topology.n_interface, widest), members[0, 1])
        weight = np.zeros(element.shape)
        for interface in range(topology.n_interface):
            branches = members[members[:, 0] == interface, 1]
            element[interface, : len(branches)] = branches
            weight[interface, : len(branches)] = 1.0
        found.append(Addend(field, element, weight))
    return found
