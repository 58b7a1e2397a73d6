"""What one variable of a weather file holds. Its own attributes outrank its name."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from tdopf_jax._cases.scenarios.variables import Variable
from tdopf_jax._cases.text.units import Conversion, conversion
from tdopf_jax._cases.weather import providers
from tdopf_jax._cases.weather.providers import MEANS, SUMS, SUN_PARTS, WINDS, Entry, Timing
from tdopf_jax._errors import InputError

GROUPS = {"air": ("air",), "wind": WINDS, "sun": ("irradiance", *SUN_PARTS)}
"""The fields that can give each part of the weather."""
_SCENARIO_FIELDS = {"air": "ambient", "wind_direction": "wind_angle"}
_SCENARIO_FIELDS |= dict.fromkeys(GROUPS["sun"], "irradiance")
_JOULES = re.compile(r"[jJ][\s.]*(/\s*m(\^|\*\*)?2|m(\^|\*\*)?-2)|W\s*s\s*m(\^|\*\*)?-2")
_HEIGHT_COORDINATES = re.compile(r"heightAboveGround|height(_above_ground)?\d*")
_ALOFT = re.compile(r"isobaric.*|pressure_level|plev|hybrid|model_level")
_PRESSURE_UNITS = "pa", "hpa", "mb", "mbar", "millibar", "millibars"
_STATISTICS = {
    **dict.fromkeys(("instant", "point"), "instant"),
    **dict.fromkeys(("avg", "mean"), "mean"),
    **dict.fromkeys(("accum", "sum"), "sum"),
    **dict.fromkeys(("max", "maximum"), "maximum"),
    **dict.fromkeys(("min", "minimum"), "minimum"),
}
_SAFE_EXTREMES = {("air", "maximum"), ("sun", "maximum")}
_HIGHEST_AIR = 3.0
"""In metres. By day the air is cooler further up, and a rating from it would be a guess."""

BY_STUDY, BY_NAME, BY_STANDARD_NAME = range(3)
"""How a variable was recognised, the surest first."""


class Meaning(NamedTuple):
    field: str
    certainty: int
    height: float | None
    unit: str
    statistic: str
    """Such as `instant` or `mean`. It is empty if the file does not say."""
    timings: tuple[Timing, ...]
    """For sunlight, each that it could have."""
    follows_grid_axes: bool | None
    """For a wind, whether its direction is relative to the grid. It is None if that is unknown."""

    @property
    def is_sum(self) -> bool:
        return bool(_JOULES.fullmatch(self.unit.strip()))

    def conversion(self) -> Conversion:
        """To this package's unit, or for a sum, to J/m²."""
        return Conversion() if self.is_sum else conversion(scenario_field(self.field), self.unit)


class Doubt(NamedTuple):
    """A variable that cannot be used as it is, and could give one of these parts of the weather."""

    groups: tuple[str, ...]
    reason: str


def scenario_field(field: str) -> str:
    """The field of a scenario that has the same units and range as this gridded one."""
    return _SCENARIO_FIELDS.get(field, "wind_speed")


def group_of(field: str) -> str:
    return next(group for group, fields in GROUPS.items() if field in fields)


def meaning_of(
    name: str, variables: Mapping[str, Variable], chosen: Mapping[str, str | bool]
) -> Meaning | Doubt | None:
    """None if it cannot be any of the weather. `chosen` are the study's names for the fields."""
    variable = variables[name]
    named = [field for field, own in chosen.items() if own == name]
    entry = providers.entry_of(name)
    certainty = BY_STUDY if named else BY_NAME
    if named and (entry is None or entry.field != named[0]):
        entry = Entry("the study", name, named[0])
    is_sun = entry is not None and entry.field in GROUPS["sun"]
    if not (named or is_sun) and _is_elsewhere(name, variables):
        return None
    if entry is None and (field := providers.STANDARD_NAMES.get(variable.text("standard_name"))):
        entry = Entry("CF", name, field)
        certainty = BY_STANDARD_NAME
    if entry is None:
        groups = _could_be(variable)
        return Doubt(groups, "is not known") if groups else None
    return _of(entry, certainty, variable, variables)


def _of(
    entry: Entry, certainty: int, variable: Variable, variables: Mapping[str, Variable]
) -> Meaning | Doubt | None:
    group = group_of(entry.field)
    statistic = _statistic(variable)
    if statistic in ("minimum", "maximum") and (group, statistic) not in _SAFE_EXTREMES:
        return None  # it would raise a rating, or for a direction, means nothing
    height = entry.height or _height(variable, variables)
    if group == "air" and (height or 0) > _HIGHEST_AIR and certainty != BY_STUDY:
        return Doubt((group,), f"is the air at {height:g} m")
    unit = variable.text("units") or variable.text("unit") or entry.unit
    if not unit and group != "air":  # kelvins and degrees Celsius can be told apart by their size
        return Doubt((group,), "has no units attribute")
    meaning = Meaning(
        field=entry.field,
        certainty=certainty,
        height=height if group != "sun" else None,
        unit=unit,
        statistic=statistic,
        timings=(),
        follows_grid_axes=_follows_grid_axes(variable),
    )
    if group != "sun":
        return meaning
    if statistic == "sum" and not meaning.is_sum:
        return Doubt((group,), f"is a sum over time, and its units are {unit}")
    return meaning._replace(timings=_timings(entry, meaning, variable))


def _statistic(variable: Variable) -> str:
    in_time = re.search(r"time\w*:\s*(?:\w+:\s*)*(\w+)", variable.text("cell_methods"))
    return _STATISTICS.get(variable.text("GRIB_stepType") or (in_time[1] if in_time else ""), "")


def _timings(entry: Entry, meaning: Meaning, variable: Variable) -> tuple[Timing, ...]:
    if meaning.is_sum:
        return SUMS
    if meaning.statistic in ("instant", "maximum"):
        return (Timing.INSTANT,)
    if variable.text("module") == "era5":  # atlite says where a cutout's variable came from
        return (Timing.HOUR_BEFORE,)
    if meaning.statistic != "mean":
        return entry.timings
    is_general = entry.timings == Entry._field_defaults["timings"]
    means = tuple(each for each in entry.timings if each != Timing.INSTANT)
    return means if means and not is_general else MEANS


def _own_coordinates(variable: Variable, variables: Mapping[str, Variable]) -> list[str]:
    """Those that it names, or if it names none, all the file's that have no axis."""
    named = variable.text("coordinates").split()
    loose = named or [name for name, each in variables.items() if not each.dimensions]
    return [name for name in (*variable.dimensions, *loose) if name in variables]


def _is_elsewhere(name: str, variables: Mapping[str, Variable]) -> bool:
    """Whether it is some other quantity, on the ground itself, or on a level of the upper air."""
    variable = variables[name]
    if providers.is_something_else(name):
        return True
    level = variable.text("GRIB_typeOfLevel")
    # ECMWF files its 2 m and 10 m fields under the surface, and fluxes are there too.
    if level == "surface":
        return name in ("t", "u", "v")
    if level:
        return level != "heightAboveGround"
    # Merging files puts one variable's level on all, so a height in the name outranks a level.
    if (entry := providers.entry_of(name)) and entry.height:
        return False
    return any(_is_aloft(each, variables[each]) for each in _own_coordinates(variable, variables))


def _is_aloft(name: str, coordinate: Variable) -> bool:
    """Whether a coordinate lists levels of the upper air."""
    if name in ("level", "lev"):
        return coordinate.text("units").lower() in _PRESSURE_UNITS
    return bool(_ALOFT.fullmatch(name))


def _height(variable: Variable, variables: Mapping[str, Variable]) -> float | None:
    if found := re.fullmatch(r"([\d.]+) m above ground", variable.text("level")):
        return float(found[1])
    heights = {
        float(label)
        for name in _own_coordinates(variable, variables)
        if _HEIGHT_COORDINATES.fullmatch(name) and variables[name].data.size == 1
        for label in variables[name].labels()
    }
    return max(heights, default=None)


def _follows_grid_axes(variable: Variable) -> bool | None:
    if flag := variable.text("GRIB_uvRelativeToGrid"):
        return flag != "0"
    if "stagger" in variable.attributes:  # as every variable of WRF has
        return True
    standard = variable.text("standard_name")
    if standard.startswith(("x_", "y_", "grid_")):
        return True
    # cfgrib calls a wind eastward whatever its axes are.
    if standard in providers.STANDARD_NAMES and not variable.text("GRIB_gridType"):
        return False
    return None


def _could_be(variable: Variable) -> tuple[str, ...]:
    """The parts of the weather that a variable of its units could give."""
    unit = variable.text("units") or variable.text("unit")
    if _JOULES.fullmatch(unit.strip()):
        return ("sun",)
    if "stagger" in variable.attributes and unit in ("", "-"):  # how WRF marks a plain number
        return ()
    return tuple(group for group, fields in GROUPS.items() if _converts(fields[0], unit))


def _converts(field: str, unit: str) -> bool:
    try:
        conversion(scenario_field(field), unit)
    except InputError:
        return False
    return True
