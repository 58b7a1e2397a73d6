"""The thermal models as users give them: pytrees of scalars, or of one value a branch."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._pytree import concrete, pytree

ROOM_TEMPERATURE = 25.0
ALUMINIUM_T_F = 228.1

# Central differences at the edge of a range step just outside it.
_MARGIN = 1e-2
_RANGES = {
    "rise": (0.0, np.inf),
    "thermal_resistance": (0.0, np.inf),
    "ambient": (-200.0, np.inf),
    "air": (-100.0, 100.0),
    "reference": (-200.0, np.inf),
    "t_f": (1.0, np.inf),
    "wind_speed": (0.0, np.inf),
    "irradiance": (0.0, np.inf),
    "diameter": (0.0, 0.5),
    "length": (0.0, np.inf),
    "emissivity": (0.0, 1.0),
    "absorptivity": (0.0, 1.0),
    "bundle": (1.0, np.inf),
    "elevation": (-500.0, 9000.0),
}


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
            low, high = _RANGES.get(name, (-np.inf, np.inf))
            outside = known[(known < low - _MARGIN) | (known > high + _MARGIN)]
            if outside.size:
                allowed = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
                raise InputError(f"{name} must be {allowed}, not {outside.flat[0]:g}.")

    def replace(self, **changes: Any) -> Self:
        """A copy with new values."""
        for name in changes:
            require_choice(f"{type(self).__name__} field", name, vars(self))
        return dataclasses.replace(self, **changes)


@pytree
@dataclass(frozen=True, eq=False)
class RatedRise(_Model):
    """A branch at its rating runs `rise` °C above `ambient`, in proportion to its loss.

    `reference` is the temperature at which the grid's `r` holds, and `t_f` is the metal's
    constant in R(T) = r (T + t_f) / (reference + t_f). Where `thermal_resistance` (°C per MW of
    loss) is given and not NaN, it takes the place of `rise` and the rating.
    """

    rise: Any
    ambient: Any = ROOM_TEMPERATURE
    _: KW_ONLY
    reference: Any = ROOM_TEMPERATURE
    t_f: Any = ALUMINIUM_T_F
    thermal_resistance: Any = None


@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class Ieee738(_Model):
    """The steady-state heat balance of IEEE 738 for bare overhead conductors.

    In °C, m/s, degrees from the line's axis, W/m² and metres; `bundle` counts the conductors of
    a phase. A branch whose `diameter` or `length` is 0 or NaN has no conductor data: it follows
    `RatedRise(rise, ambient=air)`, with this model's `reference`, `t_f` and `thermal_resistance`.
    """

    air: Any
    wind_speed: Any
    diameter: Any
    length: Any
    wind_angle: Any = 90.0
    irradiance: Any = 0.0
    emissivity: Any = 0.8
    absorptivity: Any = 0.8
    bundle: Any = 1.0
    elevation: Any = 0.0
    rise: Any = 30.0
    reference: Any = ROOM_TEMPERATURE
    t_f: Any = ALUMINIUM_T_F
    thermal_resistance: Any = None


ThermalModel = RatedRise | Ieee738


def require_model(heat: Any) -> None:
    if heat is not None and not isinstance(heat, ThermalModel):
        raise InputError(f"The thermal model must be a RatedRise or an Ieee738, not {heat!r}.")


def air_field(heat: ThermalModel | None) -> str:
    """The two models name the air's temperature differently."""
    return "air" if isinstance(heat, Ieee738) else "ambient"
