"""What the searches round the local optimiser change in a problem, and add to it."""

from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation

KINKS = 8
"""Of each cut."""


class Cuts(NamedTuple):
    """A model of outage states that the programme does not hold.

    Each cut is a change, `offset` + `slopes` x with x in p.u., that some limits' excesses share.
    Others follow a variable of the intact network, times its `scale`: each unit's active output,
    each one's pool of reactive output, and each voltage. The limits are in bundles, and each excess
    above 0 pays the violation price.
    """

    slopes: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    excess: np.ndarray
    limits: np.ndarray
    """These two are by cut and then variable, and by bundle: its mean excess where the change is 0,
    and its number of limits."""

    def violation(self, x: np.ndarray, variables: np.ndarray) -> float:
        change = np.append(self.offset + self.slopes @ x, self.scale * variables)
        return float(np.sum(self.limits * np.maximum(self.excess + change[:, None], 0.0)))


class Restriction(NamedTuple):
    lower: Any
    upper: Any
    """By control."""
    p_min: Any
    p_max: Any
    ripple_sign: Any
    """By generator, the sign of its valve-point sine between those two. 0 leaves all three out."""
    allowance: Any = 0.0
    """By how many p.u. each limit that is no control's may be broken."""
    unit_firmness: Any = np.inf
    """Of the slack's and the reactive limits. If infinite, a shortage shows at the buses."""
    cuts: Cuts | None = None


def unrestricted(problem: Formulation) -> Restriction:
    none = np.zeros(problem.grid.topology.n_gen)
    return Restriction(*problem.layout.limits(problem.grid), none, none, none)
