"""What all solver paths agree on: the names of a solve's inputs and outputs."""

from dataclasses import dataclass

import numpy as np

from tdopf_jax._flow.cuda.card import Card
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._physics.branch import Law
from tdopf_jax._topology import Topology

Q_LIMITS = ("none", "clamp", "release")
"""The ways to treat reactive limits, in the order in which the CPU kernel numbers them."""

INPUTS = (
    "load_p",
    "load_q",
    "static_p",
    "static_q",
    "gen_p",
    "gen_q",
    "tolerance",
    "max_iterations",
    "q_low",
    "q_high",
    "p_low",
    "p_high",
    # The inputs from here on shape the Jacobian, as do the law's parameters that follow them.
    "shunt_g",
    "shunt_b",
    "gen_v",
    "vm",
    "va",
    "running",
    "holds_voltage",
    "is_slack",
    "participation",
    "start_vm",
    "start_va",
    "start_temperature",
    "start_side",
)
"""The inputs that every solve has, in the order in which the CPU kernel takes them.

`start_side` is the `side` on which each unit begins, if it can be released.
"""
STATE = ("vm", "va", "temperature")
FLOWS = ("p_from", "q_from", "p_to", "q_to")
REAL_OUTPUTS = (*STATE, *FLOWS, "loss", "gen_p", "balance_q")
"""The outputs that have derivatives.

`balance_q` is the reactive power that a generator's bus must produce beyond its given `gen_q`.
"""
OUTPUTS = (*REAL_OUTPUTS, "side", "stop", "status", "iterations")
"""All the outputs.

`side` is 1 for a unit on its upper reactive limit, -1 on its lower, and otherwise 0. `stop` says
the same of a governor's limits, as in `Allotment`.
"""

_BY_BUS = {
    "load_p",
    "load_q",
    "shunt_g",
    "shunt_b",
    "vm",
    "va",
    "static_p",
    "static_q",
    "start_vm",
    "start_va",
}
_BY_GEN = {
    "gen_p",
    "gen_q",
    "gen_v",
    "balance_q",
    "q_low",
    "q_high",
    "side",
    "start_side",
    "p_low",
    "p_high",
    "stop",
    "running",
    "holds_voltage",
    "is_slack",
    "participation",
}
_SCALARS = {"tolerance", "max_iterations", "loss", "status", "iterations"}


@dataclass(frozen=True)
class System:
    """Everything about a solve that is fixed when it is compiled."""

    topology: Topology
    law: Law
    heated: bool
    """Whether there is a thermal model."""
    dtype: np.dtype
    kernels: Kernels
    drops_islands: bool = False
    q_limits: str = "none"
    governed: bool = False
    """Whether the units that share an imbalance stop at their limits."""
    accelerated: bool = False
    """Whether it is being lowered for a device other than a CPU."""

    @property
    def card(self) -> Card | None:
        """The GPU whose kernels do the inner solves, if it is being lowered for one."""
        return self.kernels.card if self.accelerated else None

    @property
    def inputs(self) -> tuple[str, ...]:
        return INPUTS + self.law.parameters

    def rows(self, name: str) -> int:
        """How many rows the input or output of this name has."""
        return 1 if axis(name) == "scalar" else getattr(self.topology, f"n_{axis(name)}")

    def output_dtype(self, name: str) -> np.dtype:
        return np.dtype(np.int32) if name in ("status", "iterations") else self.dtype


def stem(name: str) -> str:
    """A name without its prefixes: `vm` for the tangent `d1:vm`."""
    return name.rpartition(":")[2]


def axis(name: str) -> str:
    """What the rows of an input or an output stand for: `bus`, `gen`, `branch` or `scalar`."""
    name = stem(name)
    if name in _SCALARS:
        return "scalar"
    if name in _BY_BUS:
        return "bus"
    if name in _BY_GEN:
        return "gen"
    return "branch"
