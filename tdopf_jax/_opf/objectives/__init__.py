"""What a dispatch minimises: a weighted sum of terms. Each has a file, and a line in `TERMS`."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from tdopf_jax._errors import Argument, InputError, require_choice
from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._opf.objectives.cost import Cost
from tdopf_jax._opf.objectives.emissions import Emissions, TotalEmissions
from tdopf_jax._opf.objectives.loss import Loss
from tdopf_jax._opf.objectives.term import Term
from tdopf_jax._opf.objectives.units import ObjectiveUnit, weights_in
from tdopf_jax._opf.objectives.voltage_deviation import VoltageDeviation
from tdopf_jax._pytree import STATIC, AnyArray, AnyNumber, arrays_for, pytree, with_fields

TERMS: dict[str, Term] = {
    term.name: term for term in (Cost(), Loss(), VoltageDeviation(), TotalEmissions())
}
FUNCTION = "function"
"""The name of the weight on a user's own function."""

Function: TypeAlias = Callable[[Grid, Flow], ArrayLike]
Minimise: TypeAlias = str | Function | Mapping[Any, ArrayLike]
"""As users say it: `loss`, `cost,loss=50`, a function, or a mapping from those to weights."""


class Valuation(NamedTuple):
    """What a dispatch is worth before any violations are priced."""

    cost: AnyNumber
    """Of generation, in $/h, whether or not it is minimised."""
    minimised: AnyNumber


@pytree
@dataclass(frozen=True, eq=False)
class Objective:
    weights: dict[str, AnyArray]
    """By name, for the terms that count."""
    emissions: Emissions | None = None
    function: Function | None = field(default=None, metadata=STATIC)
    """Only the swarm can minimise one."""

    @classmethod
    def of(cls, minimise: Minimise, emissions: Emissions | None) -> "Objective":
        weights: dict[str, AnyArray] = {}
        function = None
        for term, weight in _weighted_terms(minimise):
            name = FUNCTION if callable(term) else _term_name(term)
            if name in weights:
                raise InputError(Argument("minimise"), f" has more than one {name}.")
            weights[name] = _checked_weight(name, weight)
            if callable(term):
                function = term
        weights = {
            name: weight
            for name, weight in weights.items()
            if arrays_for(weight) is not np or weight > 0
        }
        if not weights:
            raise InputError(Argument("minimise"), " needs some term with a weight above 0.")
        if TotalEmissions.name in weights and emissions is None:
            raise InputError(
                Argument("minimise"),
                " needs each unit's emissions, and there are none. A study file gives them as "
                "[[emissions]].",
            )
        return cls(weights, emissions, function if FUNCTION in weights else None)

    @property
    def terms(self) -> list[tuple[Term, AnyArray]]:
        """With their weights. A user's function is not among them."""
        return [(term, self.weights[name]) for name, term in TERMS.items() if name in self.weights]

    @property
    def has_cost(self) -> bool:
        return Cost.name in self.weights

    @property
    def cost_weight(self) -> AnyNumber:
        return self.weights.get(Cost.name, 0.0)

    @property
    def load_slope(self) -> AnyNumber | None:
        """As `Term.load_slope`, for the weighted sum. It is None if no term has one."""
        slopes = [weight * term.load_slope for term, weight in self.terms if term.load_slope]
        return sum(slopes[1:], slopes[0]) if slopes else None

    def without_function(self) -> "Objective":
        """What the interior-point method can minimise of it: the other terms, or else the cost."""
        weights = {name: weight for name, weight in self.weights.items() if name != FUNCTION}
        return with_fields(self, weights=weights or {Cost.name: np.ones(())}, function=None)

    def in_words(self) -> dict[str, float]:
        """The weights by name, as summaries and result files have them."""
        return {
            name: float(self.weights[name]) for name in (*TERMS, FUNCTION) if name in self.weights
        }

    @property
    def unit(self) -> ObjectiveUnit:
        return unit_of(self.in_words())


def unit_of(weights: Mapping[str, float]) -> ObjectiveUnit:
    """A sum is in the unit of its first term with a weight of 1. With no such term it has none."""
    units = [term.unit for name, term in TERMS.items() if weights.get(name) == 1]
    return ObjectiveUnit(units[0] if units else "")


def unit_in(stored: Mapping[str, Any] | None) -> ObjectiveUnit:
    """That of a summary, or of a run's settings."""
    return unit_of(weights_in(stored))


def function_digest(function: Function, grid: Grid, flow: Flow) -> str:
    """It changes with the function's operations and constants, so a resumed run can check them."""
    traced = jax.make_jaxpr(function)(grid, flow)
    digest = hashlib.sha256(traced.jaxpr.pretty_print(use_color=False).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return f"sha256:{digest.hexdigest()[:16]}"


def _weighted_terms(minimise: Minimise) -> list[tuple[Any, Any]]:
    if isinstance(minimise, Mapping):
        return list(minimise.items())
    if callable(minimise):
        return [(minimise, 1.0)]
    if not isinstance(minimise, str):
        raise InputError(
            Argument("minimise"),
            f" takes names as text, a function, or a mapping to weights, not {minimise!r}.",
        )
    found = []
    for term in minimise.split(","):
        name, has_weight, weight = term.partition("=")
        found.append((name, weight if has_weight else 1.0))
    return found


def _term_name(given: object) -> str:
    name = str(given).strip().lower().replace("_", "-")
    if any(sign in name for sign in "+*:"):
        raise InputError(
            Argument("minimise"), f" writes a weighted sum as cost,loss=50, and not as {given!r}."
        )
    require_choice("objective", name, TERMS, "minimise")
    return name


def _checked_weight(name: str, given: Any) -> AnyArray:
    xp = arrays_for(given)
    try:
        weight = xp.asarray(given, float)
    except (TypeError, ValueError):
        weight = np.asarray(np.nan)
    if weight.ndim or (xp is np and not 0 <= weight < np.inf):
        raise InputError(
            Argument("minimise"), f" needs a weight of 0 or more for {name}, not {given!r}."
        )
    return weight
