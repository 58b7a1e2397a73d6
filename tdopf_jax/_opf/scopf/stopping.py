"""When the rounds of cuts have done enough."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.scopf import sizes


class Goal(Enum):
    """What the rounds look for. The last two also end once the limits are seen to conflict."""

    LEAST_OBJECTIVE = auto()
    """Violations are paid for."""
    CHEAPEST_THAT_HOLDS = auto()
    ANY_THAT_HOLDS = auto()
    """Its answer is no optimum, and so has no stationarity."""


class Tolerances(NamedTuple):
    """Each is a share of the objective."""

    step: float
    """What a round may still expect to save."""
    stationarity: float
    """What a short step with no proximal cost may still expect to save."""

    @staticmethod
    def for_size(bus_states: int) -> "Tolerances":
        return FINE if bus_states <= sizes.CHEAP_BUS_STATES else _COARSE


FINE = Tolerances(step=1e-6, stationarity=3e-6)
_COARSE = Tolerances(step=1e-5, stationarity=1e-3)
_PATIENCE = 4
"""The rounds have levelled off once so many together have gained next to nothing."""
_NEARLY_CONVERGED = 5e-4
"""They may then stop with this share of the objective still expected."""
_MOST_RESTARTS = 3
_ROUGH = 0.01


def is_rough(saving: float, merit: float) -> bool:
    """Whether a step that expects this saving is still far from the optimum."""
    return saving > _ROUGH * abs(merit)


class Progress(NamedTuple):
    merits: tuple[float, ...] = ()
    """After each round, since the rounds last changed what they minimise."""
    restarts: int = 0

    @property
    def least(self) -> float:
        return min(self.merits, default=np.inf)

    @property
    def may_restart(self) -> bool:
        return self.restarts < _MOST_RESTARTS

    def is_cycling(self, merit: float) -> bool:
        """Whether this merit and the last few have hardly beaten the best before them."""
        earlier = min(self.merits[:-_PATIENCE], default=np.inf)
        return min((*self.merits[-_PATIENCE:], merit)) > earlier - sizes.SETTLED * abs(merit)

    def noting(self, merit: float) -> "Progress":
        return self._replace(merits=(*self.merits, merit))

    def corrected(self, rounds: int, *, overlooked: float, latest: float) -> "Progress":
        """The last few `rounds` were judged in only some outages, and all have now been solved.

        The others pay the `overlooked` sum. Without it, those merits would be too low to beat.
        """
        if not rounds or not self.merits:
            return self
        raised = (merit + overlooked for merit in self.merits[-rounds:-1])
        return self._replace(merits=(*self.merits[:-rounds], *raised, latest))

    def forgotten(self) -> "Progress":
        """For when earlier merits can no longer be compared with later ones."""
        return self._replace(merits=())

    def restarted(self) -> "Progress":
        """The rounds that gain nothing are counted afresh."""
        return Progress(merits=(self.least,), restarts=self.restarts + 1)

    def is_not_worth(self, saving: float, merit: float, tolerances: Tolerances) -> bool:
        """Whether a step that expects this saving is too small to take."""
        scale = max(abs(merit), 1.0)
        least = np.minimum.accumulate(self.merits)
        has_levelled = (
            len(least) > _PATIENCE and least[-1 - _PATIENCE] - least[-1] < sizes.SETTLED * scale
        )
        return abs(saving) < (_NEARLY_CONVERGED if has_levelled else tolerances.step) * scale
