"""The thermal models as users give them: pytrees of scalars, or of one value a branch."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._physics.ranges import require_in_range
from tdopf_jax._pytree import Numbers, concrete, pytree, with_fields

ROOM_TEMPERATURE = 25.0
ALUMINIUM_T_F = 228.1
USUAL_TIME_CONSTANT = 600.0


@dataclass(frozen=True, eq=False)
class _Model:
    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            known = None if value is None else concrete(value)
            if known is None:
                continue
            if isinstance(value, list | tuple):
                object.__setattr__(self, name, known)
            if known.dtype.kind not in "fiu":
                raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.")
            require_in_range(name, known)

    def replace(self, **changes: Numbers | None) -> Self:
        """A copy with the `changes`, as in `heat.replace(rise=40.0)`."""
        for name in changes:
            require_choice(f"{type(self).__name__} field", name, vars(self))
        return dataclasses.replace(self, **changes)


@pytree
@dataclass(frozen=True, eq=False)
class RatedRise(_Model):
    """Each branch runs above the air in proportion to its loss.

    Each argument is one number, or one for each branch.

    Args:
        rise: °C above the air at the branch's thermal rating and 1 p.u. voltage, when the air is
            at `reference`. In warmer air the resistance, and so the rise, is a little higher.
        ambient: The air's temperature, from -100 to 100 °C.
        reference: The temperature at which the grid's `r` holds, from -100 to 250 °C.
        t_f: The metal's constant in R(T) = r (T + t_f) / (reference + t_f), at least 101 °C.
        thermal_resistance: °C per MW of loss. Where it is given and not NaN, it takes the place
            of `rise` and the rating.
        time_constant: The seconds in which a branch makes 63% of a change in its temperature. It
            is 600 where it is not given, and only matters with `after` or a duration.
    """

    rise: Numbers
    ambient: Numbers = ROOM_TEMPERATURE
    _: KW_ONLY
    reference: Numbers = ROOM_TEMPERATURE
    t_f: Numbers = ALUMINIUM_T_F
    thermal_resistance: Numbers | None = None
    time_constant: Numbers | None = None


@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class Ieee738(_Model):
    """The heat balance of IEEE 738 for bare overhead conductors.

    Each argument is one number, or one for each branch. A branch whose `diameter` or `length` is
    0 or NaN has no conductor data: it follows `RatedRise(rise, ambient=air)`, with this model's
    `reference`, `t_f`, `thermal_resistance` and `time_constant`.

    Args:
        air: The air's temperature, from -100 to 100 °C.
        wind_speed: In m/s.
        diameter: Of one conductor, up to 0.5 m.
        length: Of the line, in m.
        wind_angle: Degrees from the line's axis.
        irradiance: The sun's, in W/m².
        emissivity: Of the conductor's surface, from 0 to 1.
        absorptivity: The share of the sunlight that the surface takes up, from 0 to 1.
        bundle: The number of conductors in a phase.
        elevation: Above the sea, from -500 to 9,000 m.
        rise: As in `RatedRise`, for branches with no conductor data.
        reference: As in `RatedRise`.
        t_f: As in `RatedRise`.
        thermal_resistance: As in `RatedRise`, for branches with no conductor data.
        heat_capacity: Of one conductor, in J/(m K). It is needed with `after` or a duration.
        time_constant: As in `RatedRise`, for branches with no conductor data.
    """

    air: Numbers
    wind_speed: Numbers
    diameter: Numbers
    length: Numbers
    wind_angle: Numbers = 90.0
    irradiance: Numbers = 0.0
    emissivity: Numbers = 0.8
    absorptivity: Numbers = 0.8
    bundle: Numbers = 1.0
    elevation: Numbers = 0.0
    rise: Numbers = 30.0
    reference: Numbers = ROOM_TEMPERATURE
    t_f: Numbers = ALUMINIUM_T_F
    thermal_resistance: Numbers | None = None
    heat_capacity: Numbers | None = None
    time_constant: Numbers | None = None


ThermalModel = RatedRise | Ieee738


def stored_model(values: dict[str, Any]) -> ThermalModel:
    """The model of a result file. Its ranges are not checked, since the file must always open."""
    if "wind_speed" in values:
        return with_fields(Ieee738(air=0.0, wind_speed=0.0, diameter=0.0, length=0.0), **values)
    return with_fields(RatedRise(0.0), **values)


def require_model(heat: Any) -> None:
    if heat is not None and not isinstance(heat, ThermalModel):
        raise InputError(f"The thermal model must be a RatedRise or an Ieee738, not {heat!r}.")


def air_field(heat: ThermalModel | None) -> str:
    """The two models name the air's temperature differently."""
    return "air" if isinstance(heat, Ieee738) else "ambient"
