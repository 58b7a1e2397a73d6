"""The thermal models as users give them. Each field is one number, or one for each branch."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._physics import branch, weather
from tdopf_jax._physics.branch import Law, Values
from tdopf_jax._physics.ranges import require_in_range
from tdopf_jax._pytree import Numbers, arrays_for, concrete, pytree, with_fields

ROOM_TEMPERATURE = 25.0
"""The default, in °C, for the air and for the temperature at which a grid's `r` holds."""
ALUMINIUM_T_F = 228.1
"""Aluminium's resistance, extended as a straight line, is 0 at so many °C below zero."""
USUAL_TIME_CONSTANT = 600.0
"""The thermal time constant, in seconds, of a branch for which none is given."""


def range_in_words(value: Numbers) -> str:
    low = np.nanmin(np.asarray(value))
    high = np.nanmax(np.asarray(value))
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


@dataclass(frozen=True, eq=False)
class _Model:
    """The base of the thermal models.

    The rest of the package uses these private members wherever the kind of model matters.
    """

    _law: ClassVar[Law]
    _weather: ClassVar[dict[str, str]]
    """The weather that the model takes: from a scenario's name for each field to the model's."""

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

    @property
    def _air(self) -> Any:
        """The air's temperature, whatever the model calls it."""
        return getattr(self, self._weather["ambient"])

    @property
    def _by_rise_alone(self) -> bool:
        """Whether all heating comes from the rated rise, and so needs branch ratings."""
        return False

    def _has_conductor(self) -> Any:
        """Whether each branch has conductor data. It is None while that data is being traced."""
        return False

    def _is_estimate(self) -> np.ndarray:
        """Whether the conductor data is only an estimate, for all branches or for each."""
        return np.array(False)

    def _lacks_capacity(self) -> np.ndarray | bool:
        """Whether each branch is known to lack the heat capacity that a step in time needs."""
        return False

    def _for_undirected_wind(self) -> Self:
        """The model for a file's wind that has no direction. Along the line, it cools least."""
        return self

    def _own_parameters(self, values: Values, common: Values) -> Values:
        """The parameters that its law adds to the `common` ones, or puts in their place.

        `values` are the model's fields as arrays.
        """
        return {}

    def _capacity(self, values: Values, coefficients: Values, time_constant: Array) -> Array:
        """Each branch's heat capacity, in the law's unit of heat times seconds for each °C.

        The rated-rise law has a cooling of 1, so its capacity is the time constant itself.
        """
        return time_constant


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

    _law: ClassVar = branch.RATED_RISE
    _weather: ClassVar = {"ambient": "ambient"}
    _with_time_constant: ClassVar = "Every branch"
    """How a summary names the branches that follow `time_constant`."""

    @property
    def _by_rise_alone(self) -> bool:
        return self.thermal_resistance is None

    def _in_words(self) -> str:
        ambient = range_in_words(self.ambient)
        if self.thermal_resistance is not None:
            return f"thermal resistances by branch, ambient {ambient} °C"
        return f"rated rise {range_in_words(self.rise)} °C, ambient {ambient} °C"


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
        estimated: 1 where the conductor is only an estimate, and otherwise 0. It changes no figure,
            but summaries, reports and ratings then say so.
        assumed_wind_angle: The angle of a wind that a file gives with no direction. Where it is
            None or NaN, that is `wind_angle`, except that the default of 90 becomes 0.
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
    estimated: Numbers | None = None
    assumed_wind_angle: Numbers | None = None

    _law: ClassVar = weather.IEEE_738
    _weather: ClassVar = {
        "ambient": "air",
        "wind_speed": "wind_speed",
        "wind_angle": "wind_angle",
        "irradiance": "irradiance",
    }
    _with_time_constant: ClassVar = "A branch with no conductor data"

    def _in_words(self) -> str:
        air = range_in_words(self.air)
        wind = range_in_words(self.wind_speed)
        return f"IEEE 738, air {air} °C, wind {wind} m/s"

    def _has_conductor(self) -> Any:
        diameter = concrete(self.diameter)
        length = concrete(self.length)
        if diameter is None or length is None:
            return None
        return (diameter > 0) & (length > 0)

    def _is_estimate(self) -> np.ndarray:
        return np.asarray(0.0 if self.estimated is None else self.estimated) > 0

    def _lacks_capacity(self) -> np.ndarray | bool:
        capacity = concrete(np.nan if self.heat_capacity is None else self.heat_capacity)
        has_conductor = self._has_conductor()
        if capacity is None:
            return False
        is_missing = ~(capacity > 0)
        return is_missing if has_conductor is None else is_missing & has_conductor

    def _for_undirected_wind(self) -> Self:
        xp = arrays_for(self.wind_angle, self.assumed_wind_angle)
        assumed = np.nan if self.assumed_wind_angle is None else self.assumed_wind_angle
        usual = xp.where(xp.equal(self.wind_angle, 90), 0.0, self.wind_angle)
        return with_fields(self, wind_angle=xp.where(xp.isnan(assumed), usual, assumed))

    def _own_parameters(self, values: Values, common: Values) -> Values:
        has_conductor = (values["diameter"] > 0) & (values["length"] > 0)
        length = jnp.where(has_conductor, values["length"], 1)
        bundle = jnp.where(has_conductor, values["bundle"], 1)
        # A loss of 1 p.u. is spread over three phases, each with `bundle` conductors.
        watts_a_metre = 1e6 * common["base_mva"] / (3 * length * bundle)
        return weather.parameters(values, has_conductor) | {
            "rise": jnp.where(has_conductor, 0.0, common["rise"]),
            "heat_per_loss": jnp.where(has_conductor, watts_a_metre, common["heat_per_loss"]),
            "always_heated": common["always_heated"] | has_conductor,
        }

    def _capacity(self, values: Values, coefficients: Values, time_constant: Array) -> Array:
        own = jnp.where(values["heat_capacity"] > 0, values["heat_capacity"], jnp.nan)
        follows_rated_rise = coefficients["fixed_cooling"] > 0
        return jnp.where(follows_rated_rise, time_constant, own)


ThermalModel = RatedRise | Ieee738
MODELS: tuple[type[ThermalModel], ...] = get_args(ThermalModel)
LAWS = tuple(model._law for model in MODELS)
WEATHER = tuple(dict.fromkeys(field for model in MODELS for field in model._weather))
"""The fields of a scenario that some model takes."""


def stored_model(values: dict[str, Any]) -> ThermalModel:
    """The model of a result file. Its ranges are not checked, since the file must always open."""
    for model in MODELS:
        defaults = {field.name: field.default for field in dataclasses.fields(model)}
        if values.keys() <= defaults.keys():
            return with_fields(object.__new__(model), **defaults | values)
    raise InputError(f"No thermal model has the fields {', '.join(values)}.")


def require_model(heat: object) -> None:
    if heat is not None and not isinstance(heat, ThermalModel):
        raise InputError(f"The thermal model must be a RatedRise or an Ieee738, not {heat!r}.")
