"""One invented weather, written as each provider writes it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib
import xarray as xr

LATITUDE = np.arange(49.5, 50.8, 0.25)
LONGITUDE = np.arange(-0.75, 0.8, 0.25)
AXES = "time", "latitude", "longitude"
HOUR = np.timedelta64(1, "h")
_MINUTES = np.arange(-57.5, 0, 5).astype("timedelta64[m]") + np.timedelta64(0, "s")


def above_the_air(times, latitude, longitude):
    """pvlib's W/m² on a horizontal surface, for each time."""
    times = pd.DatetimeIndex(times, tz="UTC")
    zenith = pvlib.solarposition.ephemeris(times, latitude, longitude).zenith
    return (pvlib.irradiance.get_extra_radiation(times) * pvlib.tools.cosd(zenith).clip(0)).values


class Sky(NamedTuple):
    """Each array is (time, latitude, longitude). The wind is at 10 m."""

    times: np.ndarray
    kelvins: np.ndarray
    east: np.ndarray
    north: np.ndarray
    sun_now: np.ndarray
    sun_in_hour_before: np.ndarray
    sun_in_hour_around: np.ndarray


def invented(seed):
    """From 01:00 UTC, for a day and a half. Each cell's sky is equally clear throughout."""
    draw = np.random.default_rng(seed).uniform
    times = np.datetime64("2026-01-01T01", "s") + (24 * int(draw(0, 365)) + np.arange(36)) * HOUR
    shape = len(times), len(LATITUDE), len(LONGITUDE)
    clearness = draw(0.3, 0.75, shape[1:])

    def sun(offsets):
        instants = (times[:, None] + offsets).ravel()
        by_cell = [[above_the_air(instants, y, x) for x in LONGITUDE] for y in LATITUDE]
        means = np.reshape(by_cell, (*shape[1:], len(times), -1)).mean(-1)
        return clearness * np.moveaxis(means, -1, 0)

    return Sky(
        times=times,
        kelvins=draw(275, 305, shape),
        east=draw(-4, 4, shape),
        north=draw(-4, 4, shape),
        sun_now=sun(0 * _MINUTES[:1]),
        sun_in_hour_before=sun(_MINUTES),
        sun_in_hour_around=sun(_MINUTES + HOUR.astype("timedelta64[m]") // 2),
    )


def _dataset(sky, **variables):
    """Each variable is its values and its attributes."""
    return xr.Dataset(
        {name: (AXES, *each) for name, each in variables.items()},
        dict(zip(AXES, (sky.times, LATITUDE, LONGITUDE), strict=True)),
    )


def _grib(units, step="instant", **more):
    return {"units": units, "GRIB_stepType": step, "GRIB_gridType": "regular_ll", **more}


def _running_sum(sky, hours):
    """Of the hourly means since the last multiple of `hours`, and how many there are."""
    count = (pd.DatetimeIndex(sky.times).hour.values - 1) % hours + 1
    sums = [sky.sun_in_hour_before[k + 1 - n : k + 1].sum(0) for k, n in enumerate(count)]
    return np.array(sums), count[:, None, None]


def _from_grib(sky, **sun):
    return _dataset(
        sky,
        t2m=(sky.kelvins, _grib("K")),
        u10=(sky.east, _grib("m s**-1")),
        v10=(sky.north, _grib("m s**-1")),
        **sun,
    ).rename(time="valid_time")


def era5(sky):
    return _from_grib(sky, ssrd=(3600 * sky.sun_in_hour_before, _grib("J m**-2", "accum")))


def era5_land(sky):
    return _from_grib(sky, ssrd=(3600 * _running_sum(sky, 24)[0], _grib("J m**-2", "accum")))


def gfs(sky):
    return _from_grib(sky, sdswrf=(np.divide(*_running_sum(sky, 6)), _grib("W m**-2", "avg")))


def hrrr(sky):
    """Its grid here is turned by a right angle, so that x runs north and y runs west."""
    said = {"GRIB_gridType": "lambert", "GRIB_uvRelativeToGrid": 1}
    fields = {
        "t2m": (sky.kelvins, _grib("K")),
        "u10": (sky.north, _grib("m s**-1", standard_name="eastward_wind", **said)),
        "v10": (-sky.east, _grib("m s**-1", standard_name="northward_wind", **said)),
        "sdswrf": (sky.sun_now, _grib("W m**-2")),
    }
    north, east = np.meshgrid(LATITUDE, LONGITUDE[::-1] % 360)
    return xr.Dataset(
        {
            name: (("time", "y", "x"), values.transpose(0, 2, 1)[:, ::-1], attributes)
            for name, (values, attributes) in fields.items()
        },
        {"time": sky.times, "latitude": (("y", "x"), north), "longitude": (("y", "x"), east)},
    )


def merra2(sky):
    return _dataset(
        sky,
        T2M=(sky.kelvins, {"units": "K"}),
        U10M=(sky.east, {"units": "m s-1"}),
        V10M=(sky.north, {"units": "m s-1"}),
        SWGDN=(sky.sun_in_hour_around, {"units": "W m-2"}),
    ).rename(latitude="lat", longitude="lon")


def wrf(sky):
    north, east = np.meshgrid(LATITUDE, LONGITUDE, indexing="ij")
    fields = {
        "T2": (sky.kelvins, "K"),
        "U10": (sky.east, "m s-1"),
        "V10": (sky.north, "m s-1"),
        "SWDOWN": (sky.sun_now, "W m-2"),
        "XLAT": (north + 0 * sky.east, "degree_north"),
        "XLONG": (east + 0 * sky.east, "degree_east"),
    }
    axes = "Time", "south_north", "west_east"
    data = xr.Dataset(
        {name: (axes, own, {"units": unit, "stagger": ""}) for name, (own, unit) in fields.items()}
    )
    stamps = [str(each).replace("T", "_") for each in sky.times]
    return data.assign(Times=("Time", np.array(stamps, "S19")))


def atlite(sky):
    sun = {"units": "W m**-2", "module": "era5"}
    return _dataset(
        sky,
        temperature=(sky.kelvins, {"units": "K"}),
        wnd100m=(np.hypot(sky.east, sky.north) * 10 ** (1 / 7), {"units": "m s**-1"}),
        wnd_azimuth=(np.arctan2(sky.east, sky.north) % (2 * np.pi), {}),
        influx_direct=(0.6 * sky.sun_in_hour_before, sun),
        influx_diffuse=(0.4 * sky.sun_in_hour_before, sun),
    ).rename(latitude="lat", longitude="lon")


def cf(sky):
    def said(name, units):
        return {"standard_name": name, "units": units, "cell_methods": "time: point"}

    bearing = np.rad2deg(np.arctan2(-sky.east, -sky.north)) % 360
    data = _dataset(
        sky,
        a=(sky.kelvins - 273.15, said("air_temperature", "degC")),
        b=(np.hypot(sky.east, sky.north) * 3.6, said("wind_speed", "km/h")),
        c=(bearing, said("wind_from_direction", "degree")),
        d=(sky.sun_now, said("surface_downwelling_shortwave_flux_in_air", "W m-2")),
    )
    data = data.assign_coords(height=10.0, height2=2.0)
    for name in data:
        data[name].encoding["coordinates"] = "height2" if name == "a" else "height"
    return data


FORMS = {each.__name__: each for each in (era5, era5_land, gfs, hrrr, merra2, wrf, atlite, cf)}


def write_grib(sky, path):
    """As GFS has it, with a temperature of the ground and a wind aloft that must not be used."""
    import eccodes

    means = np.divide(*_running_sum(sky, 6))
    above = {"typeOfFirstFixedSurface": 103, "scaleFactorOfFirstFixedSurface": 0}
    with path.open("wb") as file:
        for hour in range(1, len(sky.times) + 1):
            now = {"forecastTime": hour}
            mean = {"typeOfStatisticalProcessing": 0, "stepRange": f"{(hour - 1) // 6 * 6}-{hour}"}
            at_2, at_10, at_80 = (
                above | {"scaledValueOfFirstFixedSurface": height} | now for height in (2, 10, 80)
            )
            for template, category, number, keys, values in (
                (0, 0, 0, {"typeOfFirstFixedSurface": 1} | now, sky.kelvins - 9),
                (0, 0, 0, at_2, sky.kelvins),
                (0, 2, 2, at_10, sky.east),
                (0, 2, 3, at_10, sky.north),
                (0, 2, 2, at_80, 3 * sky.north),
                (0, 2, 3, at_80, 3 * sky.east),
                (8, 4, 7, {"typeOfFirstFixedSurface": 1} | mean, means),
            ):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                every = {
                    "centre": "kwbc",
                    "dataDate": int(str(sky.times[0])[:10].replace("-", "")),
                    "dataTime": 0,
                    "Ni": len(LONGITUDE),
                    "Nj": len(LATITUDE),
                    "latitudeOfFirstGridPointInDegrees": LATITUDE[-1],
                    "latitudeOfLastGridPointInDegrees": LATITUDE[0],
                    "longitudeOfFirstGridPointInDegrees": LONGITUDE[0] % 360,
                    "longitudeOfLastGridPointInDegrees": LONGITUDE[-1],
                    "iDirectionIncrementInDegrees": 0.25,
                    "jDirectionIncrementInDegrees": 0.25,
                    "productDefinitionTemplateNumber": template,
                    "parameterCategory": category,
                    "parameterNumber": number,
                    "bitsPerValue": 24,
                    **keys,
                }
                for key, value in every.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, values[hour - 1, ::-1].ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
