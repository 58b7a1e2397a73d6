"""Which outages are solved after a step: all of them, or only those that have lately mattered."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.scopf import sizes
from tdopf_jax._security.assess import Outcome

_SHORT_STEP = 2e-3
"""A step that expects to save less than this share of the objective is unlikely to break more."""
_ROUNDS_BETWEEN_SCREENS = 4
"""After short steps, so many rounds may go by without a screen of every outage."""
_ROUNDS_WITH_BOUND = 8
"""The same after steps of any length, if each round also solves the outages that `OutageEffects`
says may break a limit. A full screen is still needed, since that does not foresee a collapse."""
_ROUNDS_REMEMBERED = 6
"""The short list has the states that had a cut in any of the last so many rounds."""
_SHARE_NEAR_COLLAPSE = 0.02
_SAGGING = 0.9
"""That share of the states, with the lowest voltages, are listed if they sag below these p.u."""


def near_collapse(outcome: Outcome) -> np.ndarray:
    """The states that a step is likeliest to leave with no power flow."""
    lowest_vm = np.asarray(outcome.lowest_vm)
    lowest = np.argsort(lowest_vm, kind="stable")[: int(_SHARE_NEAR_COLLAPSE * len(lowest_vm))]
    return lowest[lowest_vm[lowest] < _SAGGING]


class ShortList(NamedTuple):
    outages: int
    """How many there are in all."""
    states: np.ndarray = np.zeros(0, int)
    """Those to solve after this round's step, with the intact network."""
    with_cuts: tuple[np.ndarray, ...] = ()
    """The states that had cuts, for each of the last rounds."""
    overlooked: np.ndarray = np.zeros(0, int)
    """The states that stay listed, since the rounds have gone astray without them."""
    rounds_unscreened: int = 0
    """How many steps have been taken since every outage was last solved."""

    def following(self, with_cuts: np.ndarray, fragile: Collection[int]) -> "ShortList":
        """For a new round, in which these states have cuts. `fragile` states are always listed."""
        # A round in which most states had cuts says nothing of which ones matter.
        earlier = [each for each in self.with_cuts if 2 * len(each) <= self.outages]
        recent = (*earlier[1 - _ROUNDS_REMEMBERED :], with_cuts)
        states = np.union1d(np.concatenate([*recent, self.overlooked]), [0, *fragile])
        return self._replace(states=states, with_cuts=recent)

    def after_setback(self, paying: np.ndarray) -> "ShortList":
        """A full screen shows that the steps have gained nothing, and that these states pay.

        Thousands may each pay a little for one limit. Without them, the rounds would cycle.
        """
        unlisted = np.setdiff1d(paying, self.states)
        return self._replace(overlooked=np.union1d(self.overlooked, unlisted))

    @property
    def spares_a_round(self) -> bool:
        """Whether the states that it leaves out take as long to solve as the rest of a round."""
        return self.outages - len(self.states) >= sizes.STATES_LIKE_A_ROUND

    def is_enough_for(self, saving: float, objective: float, is_bounded: bool = False) -> bool:
        """Whether a step that expects this saving can do without a screen of every outage.

        `is_bounded` is whether the unlisted outages that may break a limit will be solved too.
        """
        rounds = (self.outages - len(self.states)) // sizes.STATES_LIKE_A_ROUND
        if saving <= _SHORT_STEP * abs(objective):
            rounds = max(rounds, _ROUNDS_BETWEEN_SCREENS)
        if is_bounded:
            rounds = max(rounds, _ROUNDS_WITH_BOUND)
        return self.rounds_unscreened < rounds and 2 * len(self.states) <= self.outages
