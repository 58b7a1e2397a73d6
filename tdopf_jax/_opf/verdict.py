"""The one verdict on a dispatch, from what the power flows of its states have found."""

from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._pytree import HostOrTraced, arrays_for
from tdopf_jax._security.assess import Outcome
from tdopf_jax._security.tolerances import FEASIBLE


class Verdict(NamedTuple):
    """Of one dispatch, or in arrays of several."""

    cost: HostOrTraced
    objective: HostOrTraced
    """The cost, and the price of the violations in the states that have a power flow."""
    violation: HostOrTraced
    """The largest excess, in p.u. It is infinite if a state that must hold has no power flow."""
    hard_violation: HostOrTraced
    """The same for the limits that have no price."""
    unsolved: HostOrTraced = 0
    """How many priced outages have no power flow."""
    lost_load: HostOrTraced = 0.0
    """The most MW that any state cuts off."""

    def rank(self, tolerance: float) -> tuple[Any, Any, Any]:
        """Those that keep the hard limits by their objective, then the rest by their excess."""
        excess = np.where(self.hard_violation <= tolerance, 0.0, self.hard_violation)
        return excess[()], self.unsolved, self.objective


def verdict_on(
    cost: HostOrTraced,
    outcome: Outcome,
    outside: HostOrTraced,
    violation_price: HostOrTraced | None,
    may_drop: bool = False,
) -> Verdict:
    """`outcome` is by state, and `outside` is the largest excess over the controls' own limits.

    With `may_drop`, a priced outage that has no power flow is given up, and counts for nothing.
    """
    xp = arrays_for(cost, outcome, outside, violation_price)
    lost_load = outcome.lost_load.max()
    if violation_price is None:
        violation = xp.maximum(outcome.worst.max(), outside)
        return Verdict(cost, cost, violation, violation, lost_load=lost_load)
    unsolved = outcome.status[1:] > 0
    paid = xp.asarray(violation_price) * xp.where(unsolved, 0.0, outcome.summed[1:]).sum()
    hard = xp.maximum(outcome.worst[0], outside)
    worst = xp.where(unsolved, 0.0, outcome.worst[1:]) if may_drop else outcome.worst[1:]
    violation = xp.maximum(hard, worst.max(initial=0.0))
    return Verdict(cost, cost + paid, violation, hard, xp.count_nonzero(unsolved), lost_load)


def in_a_word(feasible: bool, violation: float) -> str:
    if feasible:
        return "feasible"
    return "not feasible" if violation <= FEASIBLE else f"infeasible by {violation:.2g} p.u."
