"""Which outages are near voltage collapse, and so are held as whole networks beside the cuts.

No slope warns that a state is about to lose its power flow. Its own network in the programme keeps
the dispatch where it has one, and can lead the dispatch back there.
"""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tdopf_jax._batches import rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.nlp.optimum import OperatingPoint
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.padding import Padding
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.contingency import Contingency

log = logging.getLogger("tdopf_jax")

_TOKEN_PRICE = 1e-3
_ROUGH_TOLERANCE = 1e-3
"""Any power flow shows that a state can have one. Its limits and the cost then hardly count, and
without them the solve takes a third of the iterations."""


class Solvability:
    """Remembers, from one descent to the next, which states can have a power flow at all."""

    def __init__(self, effort: Effort) -> None:
        self._effort = effort
        self._has_flow_alone: dict[int, bool] = {}
        self.given_up: set[int] = set()
        """The states that are no longer worth holding as whole networks."""

    def is_possible(self, priced: Formulation, state: int) -> bool:
        """Whether some dispatch gives the state a power flow, with no other outage held."""
        if state not in self._has_flow_alone:
            name = priced.state_names[state]
            log.info(f"Looking for a dispatch at which {name} has a power flow.")
            alone = self._effort.solve(
                with_fields(priced, violation_price=np.float64(_TOKEN_PRICE)),
                [state],
                unrestricted(priced),
                near=None,
                most_iterations=sizes.iterations_to_find_flow(priced.grid.topology.n_bus),
                least_tolerance=_ROUGH_TOLERANCE,
            )
            self._has_flow_alone[state] = bool(is_optimal(alone.status))
        if not self._has_flow_alone[state]:
            self.given_up.add(state)
        return self._has_flow_alone[state]


class WholeNetworks(NamedTuple):
    """The states that are held whole. Each method returns the next such value."""

    states: tuple[int, ...]
    room: int
    only_until_solved: bool
    """Whether a state is let go once it has a power flow. That is so where a whole network lacks
    something that follows an outage, such as units that stop at their limits."""
    times_lost: Counter[int]
    """By state, how many steps have left it with no power flow."""
    one_at_a_time: bool = False
    """Whether several states with no power flow have failed when they were brought in together."""

    @classmethod
    def of(cls, problem: Formulation, states: Iterable[int]) -> "WholeNetworks":
        by_buses = sizes.MOST_BUS_STATES // problem.grid.topology.n_bus
        by_controls = sizes.MOST_CONTROL_STATES // len(problem.layout.base)
        is_inexact = bool(problem.needs_cuts)
        return cls(
            states=() if is_inexact else tuple(states),
            room=max(min(by_buses, by_controls) - 1, sizes.LEAST_ROOM),
            only_until_solved=is_inexact,
            times_lost=Counter(),
        )

    def after_losing(self, lost: Collection[int], known: Solvability) -> "WholeNetworks":
        """A step has left these states with no power flow.

        A shorter step is the cheaper remedy, so a state is held only once it has been lost twice.
        If there is no room, it takes the place of one that no step has ever lost.
        """
        times_lost = self.times_lost + Counter(lost)
        if self.only_until_solved:
            return self._replace(times_lost=times_lost)
        new = sorted(set(lost) - set(self.states) - known.given_up)
        lost_twice = [state for state in new if times_lost[state] > 1]
        never_lost = [state for state in self.states if not times_lost[state]]
        lacking = len(self.states) + len(lost_twice) - self.room
        kept = self._without(never_lost[: max(lacking, 0)]).states
        added = lost_twice[: max(self.room - len(kept), 0)]
        return self._replace(times_lost=times_lost, states=(*kept, *added))

    def with_unsolved(
        self, priced: Formulation, unsolved: Collection[int], known: Solvability
    ) -> "WholeNetworks":
        """Holds as many of these states as there is room for, if they can have a power flow."""
        most = self.room - 1  # the last place is kept for a state that blocks every step
        if self.one_at_a_time:
            most = min(len(self.states) + 1, most)
        states = list(self.states)
        for state in sorted(set(unsolved) - known.given_up - set(self.states)):
            if len(states) < most and known.is_possible(priced, state):
                states.append(state)
        return self._replace(states=tuple(states))

    def giving_up(self, states: Collection[int], known: Solvability) -> "WholeNetworks":
        """Lets these states go for good."""
        known.given_up.update(states)
        return self._without(states)

    def after_failure(self, centre: Candidate, known: Solvability) -> "WholeNetworks":
        """A solve has failed, so the held states that have no power flow are let go.

        If there are several, each gets another try by itself. If there is none, the states that
        have just become whole are to blame. Shorter steps must then keep their power flows.
        """
        unsolved = set(self.states) & centre.unsolved
        if len(unsolved) > 1:
            return self._without(unsolved)._replace(one_at_a_time=True)
        return self.giving_up(unsolved or set(self.states) - set(centre.whole_states), known)

    def after_step(self, unsolved: Collection[int], known: Solvability) -> "WholeNetworks":
        """A step was taken. A state that was held, and still has no power flow, is given up."""
        left = self.giving_up(set(self.states) & set(unsolved), known)
        return left._replace(states=()) if self.only_until_solved else left

    def _without(self, states: Collection[int]) -> "WholeNetworks":
        return self._replace(states=tuple(state for state in self.states if state not in states))


@jax.jit
def _flow_after(problem: Formulation, x: Array, outage: Contingency) -> Flow:
    return problem.assess(problem.layout.apply(problem.grid, x), outage).flow


def start_at_flows(centre: Candidate, states: Sequence[int]) -> OperatingPoint:
    """A start for the programme, in which each new state is at its own power flow.

    Near collapse a state has a second solution close by, which another start might lead to.
    """
    problem = centre.margins.problem
    start = centre.start_for(states)
    units = problem.layout.units
    topology = problem.grid.topology
    padding = Padding(problem)
    for row, state in enumerate(states, 1):
        if state in centre.whole_states or state in centre.unsolved:
            continue
        outage = rows_at(jax.device_get(problem.states.outages), state)
        flow = jax.device_get(_flow_after(padding.problem, padding.controls(centre.x), outage))
        pooled = np.where(units.mask(units.pooled), flow.gen_q, 0.0)
        own = flow.vm, flow.va, flow.gen_p, np.bincount(topology.gen_bus, pooled, topology.n_bus)
        for by_state, values in zip(start[1:], own, strict=True):
            by_state[row] = np.where(np.isnan(values), by_state[row], values)
    return start
