"""The values of one power flow as a single vector, in p.u. and radians.

A limit's slopes are written in places of this vector.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._limits.loading import known_voltages
from tdopf_jax._topology import Topology

BRANCH_POWERS = ("p_from", "q_from", "p_to", "q_to")
_IN_ORDER = (*BRANCH_POWERS, "vm", "va", "gen_p", "gen_q")


class Places(NamedTuple):
    """Each value's place in the vector."""

    at_ends: np.ndarray
    """(end, P or Q, branch)."""
    vm: np.ndarray
    va: np.ndarray
    gen_p: np.ndarray
    gen_q: np.ndarray

    @classmethod
    def of(cls, topology: Topology) -> "Places":
        buses = topology.n_bus
        gens = topology.n_gen
        counts = 4 * topology.n_branch, buses, buses, gens, gens
        at_ends, *rest = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return cls(at_ends.reshape(2, 2, -1), *rest)

    @property
    def size(self) -> int:
        return sum(each.size for each in self)

    def of_field(self, name: str) -> np.ndarray:
        """By row, the places of one field of a `Flow`."""
        if name in BRANCH_POWERS:
            return self.at_ends.reshape(4, -1)[BRANCH_POWERS.index(name)]
        return getattr(self, name)


def field_of(topology: Topology, flow: Flow, name: str) -> Array:
    """One field of a `Flow`, in p.u. or radians, with no NaN at the buses that are cut off."""
    if name == "vm":
        return known_voltages(flow)[0]
    if name == "va":
        return jnp.deg2rad(known_voltages(flow)[1])
    return getattr(flow, name) / topology.base_mva


def fields_in(topology: Topology, flow: Flow) -> list[Array]:
    """The parts of the vector, in order."""
    return [field_of(topology, flow, name) for name in _IN_ORDER]


def values_in(topology: Topology, flow: Flow) -> Array:
    return jnp.concatenate(fields_in(topology, flow))
