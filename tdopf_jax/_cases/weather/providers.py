"""What the variables of each provider's files mean. Names are matched in lower case.

The sources are ECMWF's pages and ecCodes' tables, NOAA's inventories of GFS and HRRR, WRF's
registry, atlite's source and CF's table of standard names. MERRA-2's are from Google Earth Engine's
catalogue.
"""

import enum
import re
from typing import NamedTuple


class Timing(enum.StrEnum):
    """The time that a value of sunlight is for. Each is also a value of `sun_timing`."""

    INSTANT = "instant"
    HOUR_BEFORE = "hour-before"
    STEP_BEFORE = "step-before"
    STEP_AROUND = "step-around"
    STEP_AFTER = "step-after"
    SIX_HOURLY = "six-hourly"
    """Since the last multiple of six hours in UTC."""
    SINCE_MIDNIGHT = "since-midnight"
    """In UTC. The value at midnight is that of the whole day before."""
    SINCE_START = "since-start"
    BOUNDS = "bounds"
    """Between the two times that the file gives for it."""


SUMS = Timing.HOUR_BEFORE, Timing.STEP_BEFORE, Timing.SINCE_MIDNIGHT, Timing.SINCE_START
"""What J/m² may be a sum over: as in ERA5, its ensemble, ERA5-Land and a forecast."""
MEANS = Timing.STEP_BEFORE, Timing.STEP_AROUND, Timing.STEP_AFTER
"""What a mean may be over, if nothing says."""

WINDS = "wind_east", "wind_north", "wind_speed", "wind_direction"
SUN_PARTS = "direct", "diffuse"
"""These two add up to `irradiance`. All three are on a horizontal surface."""


class Entry(NamedTuple):
    providers: str
    names: str
    """A pattern. Any number that it captures is the height in metres."""
    field: str
    height: float | None = None
    unit: str = ""
    """The provider's, for a file that has lost its own."""
    timings: tuple[Timing, ...] = (Timing.INSTANT, Timing.STEP_BEFORE)
    """For sunlight in W/m², what it may be if the file does not say."""


_SPEED = "m/s"
_FLUX = "W/m2"
_INSTANT = (Timing.INSTANT,)
_HOUR_BEFORE = (Timing.HOUR_BEFORE,)
_ATLITE_SUN = Timing.HOUR_BEFORE, Timing.INSTANT

ENTRIES = (
    Entry("ERA5, ERA5-Land, GFS, HRRR, MERRA-2", "t2m|2t|2m_temperature", "air", 2),
    Entry("GFS, HRRR", "tmp_2maboveground", "air", 2),
    Entry("WRF", "t2", "air", 2),
    Entry("atlite, CF", "(?:air_)?temperature(?:_2m|_height_above_ground)?|tas|air|ambient", "air"),
    *(
        entry
        for axis, field in (("u", "wind_east"), ("v", "wind_north"))
        for entry in (
            Entry("ERA5, GFS, HRRR, MERRA-2, WRF", rf"{axis}(\d+)m?", field, unit=_SPEED),
            Entry("ERA5", rf"(\d+){axis}|(\d+)m_{axis}_component_of_wind", field, unit=_SPEED),
            Entry("GFS, HRRR", rf"{axis}grd_(\d+)maboveground", field, unit=_SPEED),
            Entry("GFS, HRRR", rf"{axis}(?:-component_of_wind_height_above_ground)?", field),
            Entry("CF", f"{axis}as", field, 10, _SPEED),
            Entry("others", rf"(?:{field}|{axis}(?:grd)?)(?:_?(\d+)m?)?", field),
        )
    ),
    Entry("ERA5, GFS, HRRR", r"si(\d+)|(\d+)si|(\d+)m_wind_speed", "wind_speed", unit=_SPEED),
    Entry("atlite", r"wnd(\d+)m", "wind_speed", unit=_SPEED),
    Entry("CF", "sfcwind", "wind_speed", 10, _SPEED),
    Entry("others", r"(?:ws|wind|wind_?speed)(?:_?(\d+)m?(?:aboveground)?)?", "wind_speed"),
    Entry("ERA5, GFS, HRRR", r"wdir(\d+)|(\d+)wdir", "wind_direction", unit="degrees"),
    # It is the bearing toward which the wind blows, at the height of the cutout's speed.
    Entry("atlite", "wnd_azimuth", "wind_direction", unit="radians"),
    Entry(
        "others",
        r"(?:wd|wdir|wind_?direction)(?:_?(\d+)m?(?:aboveground)?)?|(\d+)m_wind_direction",
        "wind_direction",
    ),
    Entry("ERA5, ERA5-Land", "ssrd", "irradiance", unit="J/m2", timings=_HOUR_BEFORE),
    Entry("ERA5", "msdwswrf", "irradiance", unit=_FLUX, timings=_HOUR_BEFORE),
    Entry(
        "ERA5, GFS",
        "avg_sdswrf",
        "irradiance",
        unit=_FLUX,
        timings=(Timing.HOUR_BEFORE, Timing.SIX_HOURLY),
    ),
    Entry(
        "HRRR, GFS",
        "s?dswrf(?:_surface)?|downward_short-?wave_radiation_flux_surface.*",
        "irradiance",
        unit=_FLUX,
        timings=(Timing.INSTANT, Timing.SIX_HOURLY),
    ),
    Entry("MERRA-2", "swgdn", "irradiance", unit=_FLUX, timings=(Timing.STEP_AROUND,)),
    Entry("WRF", "swdown", "irradiance", unit=_FLUX, timings=_INSTANT),
    Entry("atlite", "influx", "irradiance", unit=_FLUX, timings=_ATLITE_SUN),
    Entry("atlite", "influx_direct", "direct", unit=_FLUX, timings=_ATLITE_SUN),
    Entry("atlite", "influx_diffuse", "diffuse", unit=_FLUX, timings=_ATLITE_SUN),
    Entry("CF", "rsds", "irradiance", unit=_FLUX),
    Entry("others", "ghi|irradiance", "irradiance"),
)

_SUNLIGHT = "surface_downwelling_shortwave_flux_in_air"
STANDARD_NAMES = {
    "air_temperature": "air",
    **dict.fromkeys(("eastward_wind", "x_wind", "grid_eastward_wind"), "wind_east"),
    **dict.fromkeys(("northward_wind", "y_wind", "grid_northward_wind"), "wind_north"),
    "wind_speed": "wind_speed",
    # A conductor cools alike in a wind from either side.
    **dict.fromkeys(("wind_from_direction", "wind_to_direction"), "wind_direction"),
    **dict.fromkeys((_SUNLIGHT, _SUNLIGHT.removesuffix("_in_air")), "irradiance"),
    f"integral_wrt_time_of_{_SUNLIGHT}": "irradiance",
    f"integral_of_{_SUNLIGHT}_wrt_time": "irradiance",
}

_OTHERS = {
    "temperatures of the ground, the sea or the dew point": (
        r"sst|skt|tsk|ts|tmn|tslb|i?stl\d|st|tsn|l[a-z]{2}t|soil.*|[a-z0-9]*dew.*|d2m|2d|dpt.*|t2mwet"
    ),
    "extremes, gusts and winds that are not the air's own": (
        r"m[xn]2t.*|t(?:2m|as)?m(?:ax|in)|th2|.*gust.*|i?10fg.*|fg10.*|max.*|[uv]10n|[uv]stm|w|wz|"
        r"z?ust(?:ar)?"
    ),
    "other fluxes of heat, and parts of the sunlight": (
        r"ssrd?c|ssr|strd?c?|s[ls]hf|t[st]rc?|tisr|uvb|[cf]dir|dsrp|s?[du]lwrf.*|s?uswrf.*|[sl]htfl|"
        r"gflux|v[bd]dsf|sw[gt]nt.*|swtdn|swgdnclr|lw.*|glw|gsw|hfx|lh|olr|grdflx|influx_toa|"
        r"outflux|r[ls]us|rlds|rsdt|hf[ls]s"
    ),
    "the rest of an atlite cutout": r"wnd_shear_exp|roughness|albedo|height|runoff|solar_.*",
}
"""Variables that have a field's units, or none, and are known to be something else."""


def entry_of(name: str) -> Entry | None:
    """With the height that the name gives, if it gives one."""
    for entry in ENTRIES:
        if found := re.fullmatch(entry.names, name.lower()):
            heights = [float(each) for each in found.groups() if each]
            return entry._replace(height=heights[0]) if heights else entry
    return None


def is_something_else(name: str) -> bool:
    return any(re.fullmatch(pattern, name.lower()) for pattern in _OTHERS.values())
