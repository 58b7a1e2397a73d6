"""What a power flow returns."""

import enum
from dataclasses import dataclass

from jax import Array

from tdopf_jax._pytree import pytree


class Status(enum.IntEnum):
    """How a solve ended. `Flow.status` holds these numbers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    DIVERGED = 2
    ISLANDED = 3
    THERMAL_RUNAWAY = 4
    INVALID_INPUT = 5

    @property
    def label(self) -> str:
        """The name in JSON output and result files."""
        return self.name.lower()

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The power flow converged.",
    Status.ITERATION_LIMIT: "The mismatch was still falling at the iteration limit: raise it.",
    Status.DIVERGED: "Newton's method diverged. The network may be unable to carry this load: "
    "check the set-points, or start from a solved case nearby.",
    Status.ISLANDED: "Some buses have no path to a reference bus.",
    Status.THERMAL_RUNAWAY: "The network solves cold, but no steady temperatures were found: "
    "a branch is far over its rating.",
    Status.INVALID_INPUT: "An input is not finite, a voltage is not positive, or a branch in "
    "service has no impedance.",
}


@pytree
@dataclass(frozen=True, eq=False)
class Flow:
    """A solved network, in p.u., degrees, °C, MW and MVAr, with the grid's rows.

    Branch flows are positive into the branch. Every float is NaN unless `converged`.
    """

    vm: Array
    va: Array
    temperature: Array
    p_from: Array
    q_from: Array
    p_to: Array
    q_to: Array
    gen_p: Array
    gen_q: Array
    loss: Array
    converged: Array
    status: Array
    iterations: Array
