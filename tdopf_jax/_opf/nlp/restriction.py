"""How the searches round the local optimiser narrow a problem's controls."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._pytree import AnyArray, arrays_for


class Restriction(NamedTuple):
    lower: AnyArray
    """By control, its least value."""
    upper: AnyArray
    p_min: AnyArray
    """By generator, the MW at which the smooth piece of its cost that it is held to begins."""
    p_max: AnyArray
    ripple_sign: AnyArray
    """By generator, the sign of its valve-point sine on that piece. With 0 it is held to no piece,
    and its sine is left out."""
    unit_elastic_weight: float = np.inf
    """What it costs, relative to other limits, to break a unit's limit when not all can hold. If it
    is infinite, a lack of power is blamed on the buses instead."""

    def piece_ends(self, base_mva: float) -> tuple[AnyArray, AnyArray]:
        """By generator, in p.u. They are infinite for a unit that is held to no piece."""
        xp = arrays_for(self)
        is_held = self.ripple_sign != 0
        return (
            xp.where(is_held, self.p_min / base_mva, -np.inf),
            xp.where(is_held, self.p_max / base_mva, np.inf),
        )

    def fixing(self, chosen: np.ndarray, x: AnyArray) -> "Restriction":
        """With the `chosen` controls held at their values in `x`."""
        xp = arrays_for(self, x)
        return self._replace(
            lower=xp.where(chosen, x, self.lower), upper=xp.where(chosen, x, self.upper)
        )

    def on_nearest_steps(self, problem: Formulation, x: AnyArray) -> "Restriction":
        return self.fixing(problem.layout.steps > 0, problem.on_steps(x))


def unrestricted(problem: Formulation) -> Restriction:
    lower, upper = problem.control_limits()
    none = np.zeros(problem.grid.topology.n_gen)
    return Restriction(lower, upper, p_min=none, p_max=none, ripple_sign=none)
