"""The units that a file may give a field in, and how each is converted to this package's."""

import math
import re
from typing import NamedTuple, TypeVar

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._errors import InputError

Values = TypeVar("Values", float, np.ndarray)


class Conversion(NamedTuple):
    """Converts a file's values to this package's unit, as `(value + offset) * factor`."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Values) -> Values:
        return values if self == (1, 0) else (values + self.offset) * self.factor


def _spelt(*groups: tuple[str, float] | tuple[str, float, float]) -> dict[str, Conversion]:
    """The conversion for each spelling of some units.

    A group has one unit's spellings with spaces between them, its factor, and maybe its offset.
    """
    conversions: dict[str, Conversion] = {}
    for spellings, *factor_and_offset in groups:
        conversions |= dict.fromkeys(spellings.split(), Conversion(*factor_and_offset))
    return conversions


def _prefixed(symbol: str, word: str) -> dict[str, Conversion]:
    """A unit of power with each prefix, such as kW and gigawatts, converted to the mega size."""
    prefixes = (("", "", 1e-6), ("k", "kilo", 1e-3), ("m", "mega", 1.0), ("g", "giga", 1e3))
    conversions: dict[str, Conversion] = {}
    for letter, prefix, factor in prefixes:
        conversions |= _spelt((f"{letter}{symbol} {prefix}{word} {prefix}{word}s", factor))
    return conversions


_PER_UNIT = _spelt(("1 - pu perunit dimensionless factor", 1.0), ("% percent", 0.01))
_TEMPERATURE = _spelt(
    ("c degc celsius degcelsius ℃", 1.0),
    ("k degk kelvin kelvins degkelvin", 1.0, -273.15),
    ("f degf fahrenheit degfahrenheit ℉", 5 / 9, -32.0),
)
_SPEED = _spelt(
    ("m/s ms-1 mps m/sec msec-1 meter/second meters/second metre/second metres/second", 1.0),
    ("km/h kmh kmh-1 km/hr kph", 1 / 3.6),
    ("kn kt kts knot knots", 1852 / 3600),
    ("mph mi/h", 0.44704),
    ("ft/s fts-1", 0.3048),
)
_METRES = _spelt(
    ("m", 1.0),
    ("km", 1e3),
    ("cm", 1e-2),
    ("mm", 1e-3),
    ("ft", 0.3048),
    ("kft", 304.8),
    ("in inch inches", 0.0254),
    ("mi mile miles", 1609.344),
)
TIME_UNITS = _spelt(
    ("s sec secs second seconds", 1.0),
    ("min mins minute minutes", 60.0),
    ("h hr hrs hour hours", 3600.0),
    ("d day days", 86400.0),
)
_HEAT_CAPACITY = _spelt(
    ("j/m/k j/mk j/m/degc j/mdegc jm-1k-1", 1.0),
    ("kj/m/k kj/mk kj/m/degc kj/mdegc kjm-1k-1", 1e3),
)
_UNITS = {
    "load_scale": ("a plain factor", _PER_UNIT),
    "gen_v": ("p.u.", _PER_UNIT),
    **dict.fromkeys(
        ("load_p", "static_p", "gen_p", "p_min", "p_max"), ("MW", _prefixed("w", "watt"))
    ),
    **dict.fromkeys(("load_q", "static_q"), ("MVAr", _prefixed("var", "var"))),
    "rating": ("MVA", _prefixed("va", "voltampere")),
    **dict.fromkeys(("ambient", "air", "reference", "max_temperature"), ("degC", _TEMPERATURE)),
    **dict.fromkeys(("rise", "t_f"), ("degC", _spelt(("c degc k", 1.0)))),
    **dict.fromkeys(("length", "diameter", "elevation"), ("m", _METRES)),
    "length_km": ("km", _spelt(("km", 1.0))),
    "resistance_per_km": ("ohm/km", _spelt(("ohm ohms ω ohm/km ohms/km ω/km", 1.0))),
    "thermal_resistance": ("degC/MW", _spelt(("degc/mw c/mw k/mw", 1.0))),
    "heat_capacity": ("J/m/K", _HEAT_CAPACITY),
    "time_constant": ("s", TIME_UNITS),
    "wind_speed": ("m/s", _SPEED),
    "wind_angle": (
        "degrees",
        _spelt(("deg degtrue degt", 1.0), ("rad radian radians", 180 / math.pi)),
    ),
    "irradiance": ("W/m2", _spelt(("w/m2 wm-2", 1.0), ("kw/m2 kwm-2", 1e3))),
}
"""For each field, this package's unit as messages name it, and the units that a file may use."""


def split_unit(heading: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    match = re.fullmatch(r"(.+?)_?[(\[]([^()\[\]]{0,40})[)\]]", heading)
    return (match[1], match[2]) if match else (heading, "")


def conversion(field: str, unit: str) -> Conversion:
    """The conversion from `unit` to this package's unit for `field`. An empty unit needs none."""
    spelling = re.sub(r"[\s_]per[\s_]", "/", unit.lower().replace("⁻", "-"))
    spelling = re.sub(r"[\s_.*^·]", "", spelling).replace("²", "2").replace("¹", "1")
    spelling = re.sub(r"degrees?|[°º]", "deg", spelling)
    ours, known = _UNITS.get(field, ("plain numbers", _spelt(("1 -", 1.0))))
    if spelling and spelling not in known:
        raise InputError(f"The unit {quoted(unit)} is not known for {field}. Give it in {ours}.")
    return known.get(spelling, Conversion())
