"""Which outages are near collapse, and so are held as whole networks beside the rows."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.effort import Effort

log = logging.getLogger("tdopf_jax")


class Rescues:
    """Remembers which states can have a power flow at all."""

    def __init__(self, effort: Effort) -> None:
        self._effort, self._has_flow_alone = effort, dict[int, bool]()
        self.given_up = set[int]()

    def is_possible(self, priced: Formulation, state: int) -> bool:
        if state not in self._has_flow_alone:
            name = priced.state_names[state]
            log.info(f"Looking for a dispatch at which {name} has a power flow.")
            alone = self._effort.solve(
                priced, [state], unrestricted(priced), None, most_iterations=sizes.MOST_ITERATIONS
            )
            self._has_flow_alone[state] = bool(is_optimal(alone.status))
        if not self._has_flow_alone[state]:
            self.given_up.add(state)
        return self._has_flow_alone[state]


class WholeNetworks:
    """No slope warns that a state is about to lose its power flow, but its own network does."""

    def __init__(self, problem: Formulation, rescues: Rescues, states: Iterable[int]) -> None:
        self._rescues, self._losses, self._one_at_a_time = rescues, Counter[int](), False
        by_buses = sizes.MOST_BUS_STATES // problem.grid.topology.n_bus
        by_controls = sizes.MOST_CONTROL_STATES // len(problem.layout.base)
        self._most = max(min(by_buses, by_controls) - 1, sizes.LEAST_ROOM)
        self.states = tuple(states)

    @property
    def ever_lost(self) -> list[int]:
        return list(self._losses)

    def after_losing(self, lost: Collection[int]) -> None:
        """A shorter step is cheaper, so a state is held only once it has been lost twice."""
        self._losses.update(lost)
        again = [state for state in sorted(lost) if self._losses[state] > 1]
        again = [state for state in again if state not in {*self.states, *self._rescues.given_up}]
        self.states += tuple(again[: max(self._most - len(self.states), 0)])

    def rescue(self, priced: Formulation, unsolved: Collection[int]) -> bool:
        """Returns whether any of these states is now held."""
        before = len(self.states)
        most = self._most - 1  # The last place is for a state that blocks every step.
        most = min(before + 1, most) if self._one_at_a_time else most
        for state in sorted(set(unsolved) - self._rescues.given_up - set(self.states)):
            if len(self.states) < most and self._rescues.is_possible(priced, state):
                self.states += (state,)
        return len(self.states) > before

    def release(self, unsolved: Collection[int], together: bool) -> bool:
        """After a rescue has failed. Returns whether any of these states was held.

        If they failed `together`, each is tried again by itself.
        """
        suspects = set(self.states) & set(unsolved)
        if together and len(suspects) > 1:
            self._one_at_a_time = True
        else:
            self._rescues.given_up |= suspects
        self.states = tuple(state for state in self.states if state not in suspects)
        return bool(suspects)
