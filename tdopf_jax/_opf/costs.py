"""What generation costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._pytree import AnyArray, Numbers, arrays_for, pytree

Table = Numbers | Sequence[Sequence[float]]


class Curve(NamedTuple):
    """The smooth and the piecewise-linear terms of one kind of power."""

    polynomial: Array
    slopes: Array
    intercepts: Array

    def at(self, output: AnyArray) -> AnyArray:
        xp = arrays_for(self, output)
        value = xp.zeros_like(output)
        for power in reversed(range(self.polynomial.shape[1])):
            value = value * output + self.polynomial[:, power]
        return value + xp.max(self.slopes * output[:, None] + self.intercepts, axis=1)


@pytree
@dataclass(frozen=True, eq=False, init=False)
class Costs:
    """Each generator's cost in $/h at outputs P in MW and Q in MVAr: the sum of these terms.

    Args:
        polynomial: (generator, k), the coefficient of P to the power k.
        slopes: (generator, segment). A convex piecewise-linear cost is the largest of `slopes` P +
            `intercepts`.
        intercepts: Of the same shape.
        valve_e: By generator. The valve-point term is |`valve_e` sin(`valve_f` (p_min - P))|.
        valve_f: By generator, in radians per MW.
        q_polynomial: As `polynomial`, in Q.
        q_slopes: As `slopes`, in Q.
        q_intercepts: As `intercepts`, in Q.
        knees: (generator, piece), in MW. A piecewise-quadratic cost adds `bends` (P - `knees`)² for
            each knee that P is above.
        bends: Of the same shape.
    """

    polynomial: Array
    slopes: Array
    intercepts: Array
    valve_e: Array
    valve_f: Array
    q_polynomial: Array
    q_slopes: Array
    q_intercepts: Array
    knees: Array
    bends: Array

    def __init__(
        self,
        polynomial: Table,
        *,
        slopes: Table | None = None,
        intercepts: Table | None = None,
        valve_e: Table | None = None,
        valve_f: Table | None = None,
        q_polynomial: Table | None = None,
        q_slopes: Table | None = None,
        q_intercepts: Table | None = None,
        knees: Table | None = None,
        bends: Table | None = None,
    ) -> None:
        if len(given := np.shape(polynomial)) != 2 or given[1] == 0:
            raise InputError("polynomial needs a row of coefficients for each generator.")
        count = given[0]

        def as_wide_as(value: Any) -> tuple[int, int]:
            return count, max(1, *np.shape(value)[-1:], 1)

        for name, value, shape in (
            ("polynomial", polynomial, as_wide_as(polynomial)),
            ("slopes", slopes, as_wide_as(slopes)),
            ("intercepts", intercepts, as_wide_as(slopes)),
            ("valve_e", valve_e, (count,)),
            ("valve_f", valve_f, (count,)),
            ("q_polynomial", q_polynomial, as_wide_as(q_polynomial)),
            ("q_slopes", q_slopes, as_wide_as(q_slopes)),
            ("q_intercepts", q_intercepts, as_wide_as(q_slopes)),
            ("knees", knees, as_wide_as(knees)),
            ("bends", bends, as_wide_as(knees)),
        ):
            xp = arrays_for(value)
            array = np.zeros(shape) if value is None else xp.asarray(value, float)
            if array.shape != shape or (xp is np and not np.isfinite(array).all()):
                raise InputError(f"{name} must be finite numbers of shape {shape}.")
            object.__setattr__(self, name, array)

    def replace(self, **changes: ArrayLike) -> Self:
        """A copy with the fields named in `changes` replaced. Their values may be traced."""
        for name in changes:
            require_choice("Costs field", name, vars(self))
        return type(self)(**vars(self) | changes)

    @property
    def _curves(self) -> tuple[Curve, Curve]:
        """Of active power, and of reactive power."""
        return (
            Curve(self.polynomial, self.slopes, self.intercepts),
            Curve(self.q_polynomial, self.q_slopes, self.q_intercepts),
        )


def costless(generators: int) -> Costs:
    return Costs(np.zeros((generators, 1)))


def taken(costs: Costs, rows: slice | np.ndarray) -> Costs:
    return Costs(**{name: terms[rows] for name, terms in vars(costs).items()})


def joined(first: Costs, second: Costs) -> Costs:
    """The generators of one, and then those of the other."""

    def both(name: str) -> Any:
        parts = getattr(first, name), getattr(second, name)
        xp = arrays_for(parts)
        if parts[0].ndim == 1:
            return xp.concatenate(parts)
        # A repeated segment changes no cost, where one of zeros would put a floor under it.
        mode = "edge" if name.endswith(("slopes", "intercepts")) else "constant"
        width = max(part.shape[1] for part in parts)
        return xp.concatenate([xp.pad(x, [(0, 0), (0, width - x.shape[1])], mode) for x in parts])

    return Costs(**{name: both(name) for name in vars(first)}) if len(second.polynomial) else first


def padded(costs: Costs, generators: int) -> Costs:
    """With further generators that cost nothing."""
    return joined(costs, costless(generators - len(costs.polynomial)))


def of_injections(costs: Costs, p_sign: np.ndarray, q_sign: np.ndarray) -> Costs:
    """From costs of power that is taken, at the generators whose sign is -1."""
    changes = {}
    for prefix, curve, sign in zip(("", "q_"), costs._curves, (p_sign, q_sign), strict=True):
        powers = np.arange(curve.polynomial.shape[1])
        changes[f"{prefix}polynomial"] = curve.polynomial * sign[:, None] ** powers
        changes[f"{prefix}slopes"] = curve.slopes * sign[:, None]
    return costs.replace(**changes)


@dataclass(frozen=True)
class CostShape:
    """Which generators have each optional term, by row."""

    piecewise: tuple[int, ...]
    valve: tuple[int, ...]
    reactive: tuple[int, ...]
    reactive_piecewise: tuple[int, ...]
    bent: tuple[int, ...]

    @classmethod
    def of(cls, costs: Costs, online: np.ndarray, if_traced: "CostShape | None") -> "CostShape":
        def rows(name: str, has_term: Any) -> tuple[int, ...]:
            if arrays_for(has_term) is not np:
                return getattr(if_traced, name) if if_traced else tuple(np.flatnonzero(online))
            return tuple(np.flatnonzero(online & has_term).tolist())

        return cls(**{name: rows(name, has_term) for name, has_term in _terms(costs).items()})

    def lacks(self, costs: Costs, online: np.ndarray) -> Any:
        """Whether these costs, which may be traced, give some unit a further kind of term."""
        rows = np.arange(len(online))
        further = [
            has_term & online & ~np.isin(rows, getattr(self, name))
            for name, has_term in _terms(costs).items()
        ]
        return arrays_for(further).stack(further).any()


def _terms(costs: Costs) -> dict[str, Any]:
    """For each field of `CostShape`, whether each generator has such a term."""

    def any_of(*terms: Any) -> Any:
        return (arrays_for(terms).column_stack(terms) != 0).any(axis=1)

    active, reactive = costs._curves
    xp = arrays_for(costs.valve_e, costs.valve_f)
    return {
        "piecewise": any_of(*active[1:]),
        "valve": any_of(xp.multiply(costs.valve_e, costs.valve_f)),
        "reactive": any_of(*reactive),
        "reactive_piecewise": any_of(*reactive[1:]),
        "bent": any_of(costs.bends),
    }


def generation_cost(
    costs: Costs, gen_p: AnyArray, gen_q: AnyArray | None, p_min: ArrayLike
) -> AnyArray:
    """Each generator's cost. Without `gen_q`, that of its active power."""
    active, reactive = costs._curves
    xp = arrays_for(costs, gen_p, p_min)
    first_valve = xp.where(costs.valve_e != 0, p_min, 0.0)  # others may have no lower bound
    total = active.at(gen_p) + xp.abs(costs.valve_e * xp.sin(costs.valve_f * (first_valve - gen_p)))
    total += xp.sum(costs.bends * xp.maximum(gen_p[:, None] - costs.knees, 0.0) ** 2, axis=1)
    return total if gen_q is None else total + reactive.at(gen_q)
