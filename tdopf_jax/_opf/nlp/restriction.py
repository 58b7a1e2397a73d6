"""What the searches round the local optimiser change in a problem's limits."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._pytree import HostOrTraced, arrays_for


class Restriction(NamedTuple):
    lower: HostOrTraced
    upper: HostOrTraced
    """By control."""
    p_min: HostOrTraced
    p_max: HostOrTraced
    ripple_sign: HostOrTraced
    """By generator, the sign of its valve-point sine between those two. 0 leaves all three out."""
    allowance: float = 0.0
    """By how many p.u. each limit that is no control's may be broken."""
    unit_elastic_weight: float = np.inf
    """Of the slack's and the reactive limits. If infinite, a shortage shows at the buses."""

    def fixing(self, chosen: np.ndarray, x: HostOrTraced) -> "Restriction":
        xp = arrays_for(self, x)
        return self._replace(
            lower=xp.where(chosen, x, self.lower), upper=xp.where(chosen, x, self.upper)
        )

    def on_nearest_steps(self, problem: Formulation, x: HostOrTraced) -> "Restriction":
        return self.fixing(problem.layout.steps > 0, problem.on_steps(x))


def unrestricted(problem: Formulation) -> Restriction:
    none = np.zeros(problem.grid.topology.n_gen)
    return Restriction(*problem.layout.limits(problem.grid), none, none, none)
