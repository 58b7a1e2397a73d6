"""How far each outage has moved each limit, from which to bound it at another dispatch.

To first order, an outage moves a limit in proportion to the power that the lost elements carried.
So if that power has hardly changed, the limit is near its intact value plus the old change. The
bound leaves room for twice the first-order error. It only spares the screens on the way: a verdict
always rests on a power flow of every outage.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._limits import row_count
from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._security.assess import judge_state
from tdopf_jax._security.contingency import Contingency

_ONE_BYTE = np.dtype(jnp.float8_e5m2)
_SCALE = 1e3
"""Changes are stored times this, so that one byte holds any from 2e-8 to 57 p.u."""
_ROUNDING = 0.125
"""The share by which a stored change may be wrong."""
_SAFETY = 2.0
"""The bound allows for so many times the first-order error."""
_MOST_GROWTH = 1.0
"""If an outage's power has changed by more than this share, its old changes say nothing."""
_MOST_BYTES = 2**30
_STATES_AT_ONCE = 512
_SAMPLED_OUTAGES = 8


def interrupted(intact: Flow, outages: Contingency) -> np.ndarray:
    """(outage, element): the complex power that a lost branch carried, or a lost unit made."""
    # Row -1 stands for no element, and so picks the 0 at the end.
    by_branch = np.append(intact.p_from + 1j * intact.q_from, 0.0)
    by_gen = np.append(intact.gen_p + 1j * intact.gen_q, 0.0)
    return np.hstack([by_branch[outages.branches], by_gen[outages.gens]])


def kinds_after_outage(problem: Formulation) -> list[str]:
    """There is always one, so that there is an array. A kind that does not hold has no bounds."""
    kinds = problem.criteria.kinds
    return [kind for kind in kinds if problem.criteria.holds_after_outage(kind)] or ["gen_p"]


@jax.jit
def _room(problem: Formulation, x: Array, intact: Flow, outages: Contingency) -> Array:
    """(side, limit): how far the intact values are inside the bounds that hold after an outage.

    An outage lifts the bounds of what it takes out, so the tightest of a few outages' are used.
    """
    grid = problem.layout.apply(problem.grid, x)

    def excess(outage: Contingency) -> Array:
        limits = judge_state(problem.criteria, grid, outage, intact, before=intact).limits
        sides = [
            limits[kind]._replace(at_ends=None).sides() for kind in kinds_after_outage(problem)
        ]
        return jnp.concatenate([jnp.stack(each) for each in sides], axis=1)

    return -jax.vmap(excess)(outages).max(axis=0)


class OutageEffects:
    """Each screen overwrites the rows of the states that it solves."""

    def __init__(self, problem: Formulation, limits: int) -> None:
        self._problem = problem
        self._outages = jax.device_get(problem.states.outages)
        states = len(problem.states)
        elements = self._outages.branches.shape[1] + self._outages.gens.shape[1]
        self._change = np.zeros((states, limits), _ONE_BYTE)
        self._largest = np.zeros(limits)
        """By limit, the largest change that any outage has made."""
        self._interrupted = np.zeros((states, elements), complex)
        """As it was when each state was solved."""
        self._is_known = np.zeros(states, bool)
        """By state, whether it has been screened, and last had a power flow."""

    @classmethod
    def if_they_fit(cls, problem: Formulation) -> "OutageEffects | None":
        topology = problem.grid.topology
        limits = sum(row_count(topology, kind) for kind in kinds_after_outage(problem))
        return cls(problem, limits) if len(problem.states) * limits <= _MOST_BYTES else None

    def note(
        self, states: np.ndarray, *, change: np.ndarray, solved: np.ndarray, intact: Flow
    ) -> None:
        """`change` is (state, limit): each value after the outage, less the `intact` one.

        It is large, and so is overwritten rather than copied.
        """
        change[~solved] = 0.0
        self._change[states] = _SCALE * change
        self._largest = np.fmax(self._largest, np.abs(change).max(axis=0))
        self._interrupted[states] = interrupted(intact, rows_at(self._outages, states))
        self._is_known[states] = solved

    def may_break(self, x: np.ndarray, intact: Flow) -> np.ndarray:
        """The states that may break a limit at the controls `x`, whose power flow is `intact`."""
        states = len(self._is_known)
        earlier = self._interrupted
        shift = np.abs(interrupted(intact, self._outages) - earlier).sum(axis=1)
        growth = shift / np.maximum(np.abs(earlier).sum(axis=1), SURELY_FEASIBLE)
        is_suspect = ~(self._is_known & (growth <= _MOST_GROWTH))
        relative_error = (_SAFETY * growth + _ROUNDING).astype(np.float32)[:, None]

        sampled = np.linspace(1, states - 1, _SAMPLED_OUTAGES).astype(int)
        room = _room(self._problem.without_states(), x, intact, rows_at(self._outages, sampled))
        above, below = np.asarray(room) + SURELY_FEASIBLE
        # Most limits have more room than any outage could use, and are not looked up.
        farthest = (1 + _ROUNDING) * (1 + _SAFETY * _MOST_GROWTH + _ROUNDING) * self._largest
        at_risk = np.flatnonzero(farthest > np.minimum(above, below))
        above = (_SCALE * above[at_risk]).astype(np.float32)
        below = (_SCALE * below[at_risk]).astype(np.float32)

        for first in range(0, states, _STATES_AT_ONCE):
            own = slice(first, first + _STATES_AT_ONCE)
            change = self._change[own].take(at_risk, axis=1).astype(np.float32)
            error = relative_error[own] * np.abs(change)
            is_suspect[own] |= ((error + change > above) | (error - change > below)).any(axis=1)
        return np.flatnonzero(is_suspect)
