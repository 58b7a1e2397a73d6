"""What the units emit: a polynomial in each one's MW, plus an exponential."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._opf.costs import Table
from tdopf_jax._opf.ipm.program import HIGHEST_POWER
from tdopf_jax._opf.objectives.term import Operation, Term, total_of_running, typical_outputs
from tdopf_jax._pytree import AnyArray, AnyNumber, Numbers, arrays_for, pytree

if TYPE_CHECKING:
    from tdopf_jax._grid import Grid
    from tdopf_jax._opf.formulation import Formulation
    from tdopf_jax._opf.nlp.network import Network

_LARGEST_EXPONENT = 30.0
"""No real curve comes near it, and one whose rate is for p.u. and not for MW goes far past it."""


@pytree
@dataclass(frozen=True, eq=False, init=False)
class Emissions:
    """Each generator's emissions in t/h at an output P in MW: a polynomial plus an exponential.

    Args:
        polynomial: (generator, k), the coefficient of P to the power k.
        exp_scale: By generator. The exponential term is `exp_scale` exp(`exp_rate` P).
        exp_rate: By generator, in 1/MW.
    """

    polynomial: AnyArray
    exp_scale: AnyArray
    exp_rate: AnyArray

    def __init__(
        self, polynomial: Table, *, exp_scale: Numbers = 0.0, exp_rate: Numbers = 0.0
    ) -> None:
        shape = np.shape(polynomial)
        if len(shape) != 2 or not 0 < shape[1] <= HIGHEST_POWER + 1:
            raise InputError(
                f"polynomial needs a row of 1 to {HIGHEST_POWER + 1} coefficients for each unit."
            )
        for name, value, own_shape in (
            ("polynomial", polynomial, shape),
            ("exp_scale", exp_scale, shape[:1]),
            ("exp_rate", exp_rate, shape[:1]),
        ):
            xp = arrays_for(value)
            array = xp.asarray(value, float)
            if array.shape not in ((), own_shape) or (xp is np and not np.isfinite(array).all()):
                raise InputError(f"{name} must be finite numbers of shape {own_shape}.")
            object.__setattr__(self, name, xp.broadcast_to(array, own_shape))

    def _at(self, gen_p: AnyArray) -> AnyArray:
        xp = arrays_for(self, gen_p)
        value = xp.zeros_like(gen_p)
        for coefficient in reversed(xp.asarray(self.polynomial).T):
            value = value * gen_p + coefficient
        return value + xp.asarray(self.exp_scale) * xp.exp(xp.multiply(self.exp_rate, gen_p))


def for_dispatch(emissions: Emissions, grid: "Grid", in_case: int) -> Emissions:
    """Checked, with a row for each generator of a dispatch's grid. Added rows emit nothing."""
    if not isinstance(emissions, Emissions):
        raise InputError(f"emissions must be Emissions, not {type(emissions).__name__}.")
    given = len(emissions.polynomial)
    count = grid.topology.n_gen
    if given not in (in_case, count):
        raise InputError(f"There are emissions for {given} of {in_case} units.")

    def padded(terms: AnyArray) -> AnyArray:
        widths = [(0, count - given)] + [(0, 0)] * (terms.ndim - 1)
        return arrays_for(terms).pad(terms, widths)

    emissions = jax.tree.map(padded, emissions)
    if arrays_for(emissions, grid.p_min, grid.p_max) is np:
        largest = np.maximum(np.abs(grid.p_min), np.abs(grid.p_max))
        exponent = np.abs(emissions.exp_rate) * np.where(np.isfinite(largest), largest, 0.0)
        is_too_steep = exponent > _LARGEST_EXPONENT
        if is_too_steep.any():
            gen = int(is_too_steep.argmax())
            raise InputError(
                f"The emissions of generator {gen + 1} have an exponent of {exponent[gen]:.4g} at "
                "full output. The rate must be for a MW, and not for a p.u."
            )
    return emissions


class TotalEmissions(Term):
    name = "emissions"
    unit = "t/h"

    @staticmethod
    def _curves(problem: "Formulation") -> Emissions:
        assert problem.objective.emissions is not None
        return problem.objective.emissions

    def is_known(self, problem: "Formulation") -> bool:
        return problem.objective.emissions is not None

    def value(self, problem: "Formulation", at: Operation) -> AnyArray:
        return total_of_running(problem.grid, self._curves(problem)._at(at.gen_p))

    def typical(self, problem: "Formulation") -> AnyNumber:
        by_gen = self._curves(problem)._at(typical_outputs(problem.grid))
        xp = arrays_for(by_gen)
        return xp.maximum(xp.abs(by_gen)[problem.grid.topology.gen_online].sum(), 1e-9)

    def of_units(self, problem: "Formulation", gens: np.ndarray, gen_p: np.ndarray) -> AnyNumber:
        return jax.tree.map(lambda terms: terms[gens], self._curves(problem))._at(gen_p)

    def add_to(self, net: "Network", weight: AnyNumber) -> None:
        curves = self._curves(net.problem)
        online = np.flatnonzero(net.topology.gen_online)
        outputs = net.gen_p[0, online]
        net.add_polynomial(outputs, weight * curves.polynomial[online])
        net.model.add_costs(
            outputs,
            coefficient=weight * curves.exp_scale[online],
            growth=curves.exp_rate[online] * net.base,
        )
