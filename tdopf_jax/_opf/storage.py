"""Stores of energy, and what else ties one period of a dispatch to the next."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from tdopf_jax._errors import Argument, InputError, require_choice
from tdopf_jax._opf.units import Units
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._pytree import STATIC, AnyArray, AnyNumber, Numbers, arrays_for, pytree


@pytree
@dataclass(frozen=True, eq=False)
class Storage:
    """A store of energy, such as a battery. Only a linked dispatch moves it.

    It is a pytree, so its numbers may be traced. Powers are those of the store itself, behind its
    converter.

    Args:
        bus: Its bus's row, from 0.
        energy: The most MWh that it holds.
        power: The most MW at which it discharges.
        efficiency: The share of the energy that is kept in charging, and again in discharging.
        initial: The MWh that it begins with.
        final: The least MWh that it ends with. By default, what it began with.
        min_energy: The MWh that it must always keep.
        charge_power: The most MW at which it charges, if that is not `power`.
        discharge_efficiency: That of discharging, if it is not `efficiency`.
        self_discharge: The share of its energy that it loses in an hour.
        q_min: The least MVAr that it injects.
        q_max: The most MVAr that it injects.
        rating: Its converter's, in MVA.
        resistance: Its converter's, in p.u. on the case's base.
        reactance: The same. What the converter absorbs counts against `q_min` and `q_max`.
        standby_p: The MW that it loses even when idle.
        standby_q: The same in MVAr.
        p: The MW that it injects in the grid as given, as a part of `static_p`.
        q: The same in MVAr.
        name: What results call it. By default, its bus does.
        flexible: Its place among the problem's `flexible` units, if it is one. That unit's limits
            and costs then hold too, and its MVAr are the unit's.
    """

    bus: int = field(metadata=STATIC)
    energy: AnyNumber
    power: AnyNumber
    efficiency: AnyNumber = 1.0
    _: dataclasses.KW_ONLY
    initial: AnyNumber = 0.0
    final: AnyNumber | None = None
    min_energy: AnyNumber = 0.0
    charge_power: AnyNumber | None = None
    discharge_efficiency: AnyNumber | None = None
    self_discharge: AnyNumber = 0.0
    q_min: AnyNumber = 0.0
    q_max: AnyNumber = 0.0
    rating: AnyNumber = np.inf
    resistance: AnyNumber = 0.0
    reactance: AnyNumber = 0.0
    standby_p: AnyNumber = 0.0
    standby_q: AnyNumber = 0.0
    p: AnyNumber = 0.0
    q: AnyNumber = 0.0
    name: str = field(default="", metadata=STATIC)
    flexible: int | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        numbers = self._numbers()
        for name, value in numbers.items():
            if np.shape(value) != () or isinstance(value, str):
                raise InputError(f"A store's {name} must be one number, not {value!r}.")
        if arrays_for(numbers) is np:
            _check({name: float(value) for name, value in numbers.items()})

    def replace(self, **changes: Any) -> Self:
        """A copy with the numbers named in `changes` replaced. They may be traced."""
        for name in changes:
            require_choice("Storage field", name, vars(self))
        return type(self)(**vars(self) | changes)

    def _numbers(self) -> dict[str, AnyNumber]:
        """Each of its numbers, with the defaults filled in."""
        given = {k: v for k, v in vars(self).items() if k not in ("bus", "name", "flexible")}
        defaults = {
            "final": self.initial,
            "charge_power": self.power,
            "discharge_efficiency": self.efficiency,
        }
        return given | {name: value for name, value in defaults.items() if given[name] is None}


_MAY_BE_INFINITE = ("power", "charge_power", "rating", "q_min", "q_max")
_MAY_BE_NEGATIVE = ("q_min", "q_max", "reactance", "standby_q", "p", "q")


def _check(numbers: dict[str, float]) -> None:
    for name, value in numbers.items():
        if np.isnan(value) or (np.isinf(value) and name not in _MAY_BE_INFINITE):
            raise InputError(f"A store's {name} must be a finite number, not {value:g}.")
        if value < 0 and name not in _MAY_BE_NEGATIVE:
            raise InputError(f"A store's {name} must be at least 0, not {value:g}.")
    for name in ("efficiency", "discharge_efficiency"):
        if not 0 < numbers[name] <= 1:
            raise InputError(
                f"A store's {name} is a share above 0 and up to 1, such as 0.9, not "
                f"{numbers[name]:g}."
            )
    if numbers["self_discharge"] >= 1:
        raise InputError("A store's self_discharge is a share of its energy an hour, under 1.")
    for name in ("initial", "final"):
        if numbers[name] > numbers["energy"]:
            raise InputError(
                f"A store's {name}, {numbers[name]:g} MWh, is above its energy, "
                f"{numbers['energy']:g} MWh."
            )
    if numbers["initial"] < numbers["min_energy"]:
        raise InputError("A store's initial is below its min_energy.")
    if numbers["q_min"] > numbers["q_max"]:
        raise InputError("A store's q_min is above its q_max.")
    if numbers["rating"] == 0:
        raise InputError("A store's rating must be positive. Leave it out for no limit.")


def checked_storage(storage: Sequence[Storage], units: Units) -> tuple[Storage, ...]:
    if not isinstance(storage, Sequence) or not all(isinstance(each, Storage) for each in storage):
        raise InputError(Argument("storage"), " takes a list of Storage.")
    topology = units.topology
    for each in storage:
        if not 0 <= each.bus < topology.n_bus:
            raise InputError(f"A store needs a bus row from 0 to {topology.n_bus - 1}.")
        if not topology._live_bus[each.bus]:
            raise InputError(f"Bus {topology.bus_number[each.bus]} has a store, and is isolated.")
        if each.flexible is not None and not 0 <= each.flexible < len(units.flexible):
            raise InputError(f"There is no flexible unit {each.flexible} for a store to be.")
        if each.flexible is not None and units.flexible[each.flexible].bus != each.bus:
            raise InputError(f"A store is not at the bus of its flexible unit, {each.flexible}.")
    named = [each.flexible for each in storage if each.flexible is not None]
    if len(set(named)) < len(named):
        raise InputError("Two stores cannot be the same flexible unit.")
    return tuple(storage)


@pytree
@dataclass(frozen=True, eq=False)
class Links:
    """What a problem knows of time. One period by itself uses none of it."""

    storage: tuple[Storage, ...]
    own_rates: AnyArray
    """By generator, the MW that it ramps in a minute, or NaN."""
    share: AnyNumber
    """Of `p_max`, that a unit with no rate of its own ramps in a minute. NaN is no limit."""

    @classmethod
    def of(
        cls, units: Units, storage: Sequence[Storage], ramps: Numbers | None, percent: float | None
    ) -> "Links":
        require_number("ramp_rate", percent)
        count = units.topology.n_gen
        own = np.full(count, np.nan) if ramps is None else np.asarray(ramps, float)
        if own.shape not in ((count,), (units.in_case,)) or (own < 0).any():
            raise InputError(
                Argument("ramps"),
                f" needs MW a minute, 0 or more, for each of {units.in_case} generators.",
            )
        return cls(
            storage=checked_storage(storage, units),
            own_rates=np.pad(own, (0, count - len(own)), constant_values=np.nan),
            share=np.float64(np.nan if percent is None else percent / 100),
        )

    def ramp(self, units: Units, p_max: AnyArray, hours: float) -> AnyArray:
        """By generator, the MW by which it may move in so many hours. Infinity is no limit."""
        xp = arrays_for(self.own_rates, self.share, p_max)
        is_plant = (np.arange(len(p_max)) < units.in_case) & ~units.coupled
        has_share = is_plant & xp.greater(p_max, 0) & xp.isfinite(p_max) & ~xp.isnan(self.share)
        by_share = xp.nan_to_num(self.share) * xp.where(has_share, p_max, 0.0)
        rates = xp.where(has_share, by_share, np.inf)
        return 60 * hours * xp.where(xp.isnan(self.own_rates), rates, self.own_rates)
