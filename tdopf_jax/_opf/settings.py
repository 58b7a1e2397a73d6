"""What the optimiser may move, what it minimises, and when it stops."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real

from tdopf_jax._errors import Argument, InputError, require_count
from tdopf_jax._options import Options, option

COSTS = ("quadratic", "valve-point")


@dataclass(frozen=True)
class Control:
    """A tap (p.u.) or a shunt (MVAr at 1 p.u.) that the optimiser sets, in place of the grid's.

    Args:
        row: Of the branch or the bus, from 0.
        low: Its least value.
        high: Its greatest.
        step: If it is not 0, the value ends on `low` plus a whole number of steps.
        values: If its steps differ in size, the values that it can end on, from `low` to `high`.
    """

    row: int
    low: float
    high: float
    step: float = 0.0
    values: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not -math.inf < self.low <= self.high < math.inf:
            raise InputError(f"A control needs a finite range, not {self.low} to {self.high}.")
        if not 0 <= self.step < math.inf:
            raise InputError(f"A control's step cannot be {self.step}.")
        values = tuple(sorted({float(value) for value in self.values}))
        if values and (self.step or (values[0], values[-1]) != (self.low, self.high)):
            raise InputError("A control's values must run from low to high, and replace its step.")
        object.__setattr__(self, "values", values)

    @property
    def _least_step(self) -> float:
        """It is 0 for a continuous control."""
        return min((high - low for low, high in pairwise(self.values)), default=self.step)


@dataclass(frozen=True, kw_only=True)
class Convergence(Options):
    """When the interior-point method stops."""

    tolerance: float = option("The duality gap to stop at, as a share of the objective.", 1e-8)
    max_iterations: int = option("The most interior-point iterations in one solve.", 500)

    def checked(self) -> "Convergence":
        tolerance = self.tolerance
        if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
            raise InputError(
                Argument("tolerance"), f" must be a number between 0 and 1, not {tolerance!r}."
            )
        require_count("max_iterations", self.max_iterations, 0)
        return replace(self, tolerance=float(tolerance))


@dataclass(frozen=True, kw_only=True)
class DispatchOptions(Options):
    cost: str = option(
        "Which costs to use: the case's own, of any form, or the study's valve-point costs.",
        "quadratic",
        choices=COSTS,
    )
    minimise: str | None = option(
        "What to minimise: cost, loss, voltage-deviation or emissions, or a weighted sum such as "
        "cost,loss=50. [default: the study's, or cost]",
        metavar="TERM[=WEIGHT],...",
    )
    load_vmax: float | None = option("Highest voltage of a bus with no generator, p.u.")
    violation_price: float | str | None = option(
        "Let limits be broken after an outage, at this many $/h a p.u. It may rise in steps and "
        "differ by kind, as in 1e5,0.02:5e5,voltage=1e7. [default: the study's, or never]",
        metavar="PRICE",
        key="violation_price",
        stored=True,
        typed_as=str | None,
    )
    accept_unsecured: bool = option(
        "Count a dispatch as feasible although some outages of all or all-gens could not be "
        "secured.",
        False,
        stored=True,
    )


@dataclass(frozen=True, kw_only=True)
class CorrectiveOptions(Options):
    """What may be done after an outage."""

    redispatch: float | None = option(
        "After an outage, each unit may move by what it can ramp in this time. [default: the "
        "study's, or not at all]",
        metavar="MINUTES",
        key="redispatch",
    )
    ramp_rate: float | None = option(
        "The share of Pmax that a unit ramps in a minute, where the case gives it no rate.",
        metavar="PERCENT",
        key="ramp_rate",
    )
    switch_shunts: bool | None = option(
        "Whether the controlled shunts may move after an outage. [default: the study's, or no]",
        key="switch_shunts",
    )
    unserved_price: float | str | None = option(
        "Let any bus go without power after an outage, at this many $/h a p.u. It may rise in "
        "steps. [default: the study's, or never]",
        metavar="PRICE",
        key="unserved_price",
        typed_as=str | None,
    )


def require_time_limit(seconds: object) -> None:
    if seconds is not None and not (isinstance(seconds, Real) and float(seconds) >= 0):
        raise InputError(Argument("time_limit"), f" must be 0 or more seconds, not {seconds!r}.")
