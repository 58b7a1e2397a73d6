"""How the interior-point method can end."""

import enum


class OpfStatus(enum.IntEnum):
    """How `opf` ended. `Optimum.status` holds these numbers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4

    @property
    def label(self) -> str:
        """The name in JSON output."""
        return self.name.lower()

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    OpfStatus.CONVERGED: "A local optimum was found.",
    OpfStatus.ITERATION_LIMIT: "The optimiser was still making progress at its iteration limit: "
    "raise --max-iterations, or max_iterations in Python.",
    OpfStatus.STALLED: "The optimiser stopped making progress. The cost may fall without bound, or "
    "the network may be at the edge of what it can carry.",
    OpfStatus.INFEASIBLE: "No dispatch near this one keeps every limit. The faults are the least "
    "that would have to give.",
    OpfStatus.INVALID_INPUT: "An input is not finite, or a branch in service has no impedance.",
}
