"""Providers' own files, against linerate on fields that are taken from them here, by xarray."""

import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr

import tdopf_jax as td
from tests.places import PUBLIC
from tests.stepping import their_model
from tests.weather.providers import above_the_air
from tests.weather.samples import DIAMETER, OWN_CONDUCTOR, ratings_of, write_study

FOLDER = PUBLIC / "weather"
HOUR = pd.Timedelta(hours=1)
STUDY = {"air": 30.0, "speed": 0.6, "angle": 90.0}
pytestmark = [
    pytest.mark.skipif(not FOLDER.exists(), reason="the files are not in the repository"),
    pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning"),
]


def nearest(data, latitude, longitude, place):
    distance = abs(data[latitude] - place[0]) + abs((data[longitude] - place[1] + 180) % 360 - 180)
    return data.isel(distance.argmin(...))


def at_instants(means, starts, ends, times, place):
    """As if the sky were equally clear from each start to its end."""
    most = [
        above_the_air(pd.date_range(start, end, periods=49)[1::2], *place).mean()
        for start, end in zip(starts, ends, strict=True)
    ]
    clearness = np.minimum(means / np.maximum(most, 1e-9), 1)
    return clearness * above_the_air(times, *place)


def wind(east, north, height=10):
    """On a line that runs north."""
    speed = np.hypot(east, north) * min(10 / height, 1) ** (1 / 7)
    return {"speed": speed, "angle": np.rad2deg(np.arctan2(east, north))}


def era5_land(place):
    """Sums since midnight, every four hours."""
    data = nearest(xr.load_dataset(FOLDER / "era5_land.nc"), "latitude", "longitude", place)
    times = pd.DatetimeIndex(data.valid_time)
    starts = times[:-1].insert(0, times[0].floor("D"))
    means = np.diff(data.ssrd, prepend=0) / (times - starts).total_seconds()
    return times, {"ground": at_instants(means, starts, times, times, place)}


def gfs(place):
    """Means since the last multiple of six hours, of which hour 0 has none."""
    data = nearest(xr.load_dataset(FOLDER / "gfs.nc"), "latitude", "longitude", place)
    times = pd.DatetimeIndex(data.time)
    resets = (times - HOUR).floor("6h")
    sums = data.dswrf.values * ((times - resets) / HOUR).values
    follows = np.append(False, resets[1:] == resets[:-1])
    starts = resets.where(~follows, np.roll(times, 1))
    means = (sums - np.where(follows, np.roll(sums, 1), 0)) / ((times - starts) / HOUR).values
    fields = {"air": data.t2m - 273.15, "speed": data.si10, "angle": 0}
    return times, fields | {"ground": at_instants(means.clip(0), starts, times, times, place)}


def hrrr(place):
    data = nearest(xr.load_dataset(FOLDER / "hrrr_hourly.nc"), "latitude", "longitude", place)
    fields = {"air": data.t2m - 273.15, "speed": data.si10, "angle": 0, "ground": data.dswrf.values}
    return pd.DatetimeIndex(data.time), fields


def merra2(place):
    """Means over the hour around each time. Of its winds, that at 2 m is nearer to a line."""
    data = nearest(xr.load_dataset(FOLDER / "merra2.nc4"), "lat", "lon", place)
    times = pd.DatetimeIndex(data.time)
    ground = at_instants(data.SWGDN.values, times - HOUR / 2, times + HOUR / 2, times, place)
    return times, {"air": data.T2M - 273.15, "ground": ground} | wind(data.U2M, data.V2M, 2)


def wrf(place):
    """A nest that moves, on Mercator's projection, whose axes are the Earth's."""
    whole = xr.load_dataset(FOLDER / "wrfout.nc", decode_times=False)
    hours = [nearest(whole.isel(Time=k), "XLAT", "XLONG", place) for k in range(4)]
    times = pd.to_datetime(whole.Times.values.astype(str), format="%Y-%m-%d_%H:%M:%S")
    air, east, north = (np.array([each[k] for each in hours]) for k in ("T2", "U10", "V10"))
    return times, {"air": air - 273.15} | wind(east, north)


def era5_download(place):
    """It has the sea's temperature and net fluxes, none of which is a line's weather."""
    import zipfile

    with zipfile.ZipFile(FOLDER / "era5_cds_download.nc") as archive:
        return pd.DatetimeIndex(xr.load_dataset(archive.open(archive.namelist()[0])).valid_time), {}


def on_the_conductor(times, place, ground):
    """Of a line that runs north. With no `ground`, it is IEEE 738's clear sky."""
    from linerate.equations.ieee738.solar_heating import compute_total_heat_flux_density

    times = times.tz_localize("UTC")
    sun = pvlib.solarposition.get_solarposition(times, *place)
    along = pvlib.tools.cosd(sun.elevation) * pvlib.tools.cosd(sun.azimuth)
    across = np.sqrt(1 - along**2).values
    if ground is None:
        sine = pvlib.tools.sind(sun.elevation).values
        return compute_total_heat_flux_density(sine, True).clip(0) * across
    split = pvlib.irradiance.erbs(ground, sun.zenith.values, times.dayofyear.values, max_zenith=90)
    return split["dhi"] + split["dni"] * across


FILES = {
    "era5_land.nc": (era5_land, (-7.0, 110.0)),
    "gfs.nc": (gfs, (32.25, -110.5)),
    "hrrr_hourly.nc": (hrrr, (32.072, -110.427)),
    "merra2.nc4": (merra2, (50.5, 6.25)),
    "wrfout.nc": (wrf, (24.03, -90.04)),
    "era5_cds_download.nc": (era5_download, (-40.0, -73.5)),
}


@pytest.mark.parametrize("name", FILES)
def test_ratings_agree_with_linerate(name, tmp_path):
    take, place = FILES[name]
    north, east = place
    places = {1: place, 2: (north + 0.002, east), 3: (north, east + 0.002)}
    keys = f"{OWN_CONDUCTOR}air = {STUDY['air']}\nwind_speed = {STUDY['speed']}\n"
    path = write_study(tmp_path, keys, places | {4: places[3]})
    path.write_text(path.read_text().replace('routes = "routes.geojson"\n', ""))
    ours = ratings_of(td.load_study(path, weather=FOLDER / name)).normal_a[:, 0]

    times, fields = take(place)
    sun = on_the_conductor(times, place, fields.pop("ground", None))
    air, speed, angle = (np.broadcast_to(each, sun.shape) for each in (STUDY | fields).values())
    known = np.isfinite(sun)
    model = their_model(air, speed, angle, np.nan_to_num(sun), DIAMETER, 0.0, (0.8, 0.8))
    theirs = model.compute_steady_state_ampacity(80.0, tolerance=1e-2)
    np.testing.assert_allclose(ours[known], theirs[known], rtol=0.01)
    assert known[1:].all()
