"""What generation costs."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import InputError
from tdopf_jax._pytree import pytree


@pytree
@dataclass(frozen=True, eq=False, init=False)
class Costs:
    """Each generator's cost in $/h at an output P in MW: the sum of three terms.

    - `polynomial[generator, k]` multiplies P to the power k.
    - A convex piecewise-linear cost is the largest of `slopes` P + `intercepts`, which have the
      shape (generator, segment).
    - The valve-point term is |`valve_e` sin(`valve_f` (p_min - P))|.
    """

    polynomial: Any
    slopes: Any
    intercepts: Any
    valve_e: Any
    valve_f: Any

    def __init__(
        self,
        polynomial: Any,
        *,
        slopes: Any = None,
        intercepts: Any = None,
        valve_e: Any = None,
        valve_f: Any = None,
    ) -> None:
        polynomial = np.asarray(polynomial, float)
        if polynomial.ndim != 2 or polynomial.shape[1] == 0:
            raise InputError("polynomial needs a row of coefficients for each generator.")
        count = len(polynomial)
        lines = (count, 1 if slopes is None else np.shape(slopes)[-1])
        for name, value, shape in (
            ("polynomial", polynomial, polynomial.shape),
            ("slopes", slopes, lines),
            ("intercepts", intercepts, lines),
            ("valve_e", valve_e, (count,)),
            ("valve_f", valve_f, (count,)),
        ):
            array = np.zeros(shape) if value is None else np.asarray(value, float)
            if array.shape != shape or not np.isfinite(array).all():
                raise InputError(f"{name} must be finite numbers of shape {shape}.")
            object.__setattr__(self, name, array)


def generation_cost(costs: Costs, gen_p: Array, p_min: ArrayLike) -> Array:
    """Each generator's cost."""
    polynomial = jnp.zeros_like(gen_p)
    for power in reversed(range(costs.polynomial.shape[1])):
        polynomial = polynomial * gen_p + costs.polynomial[:, power]
    piecewise = jnp.max(costs.slopes * gen_p[:, None] + costs.intercepts, axis=1)
    first_valve = jnp.where(costs.valve_e != 0, p_min, 0.0)  # others may have no lower bound
    ripple = jnp.abs(costs.valve_e * jnp.sin(costs.valve_f * (first_valve - gen_p)))
    return polynomial + piecewise + ripple
