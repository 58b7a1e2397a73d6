"""What the searches round the local optimiser change in a problem, and add to it."""

from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation


class Cuts(NamedTuple):
    """A model, in the controls alone, of outage states that the programme does not hold.

    Each cut is an excess, `offset` + `slopes` x with x in p.u., that pays the violation price.
    """

    slopes: np.ndarray
    offset: np.ndarray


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
