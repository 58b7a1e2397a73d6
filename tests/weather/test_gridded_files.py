"""The same weather, written as its sources write it, gives the same ratings."""

import numpy as np
import pytest
import xarray as xr

import tdopf_jax as td
from tests import gridded
from tests.weather.samples import (
    ratings_of,
    saved,
    study_in,
    write_study,
)

DATA = gridded.era5()
OWN = gridded.as_speed_and_direction(DATA)
STRICT = pytest.mark.filterwarnings("error:The weather")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return ratings_of(study_in(tmp_path_factory.mktemp("plain"), DATA))


def with_two_versions(data):
    early = data.valid_time < data.valid_time[2]
    return xr.concat([data.where(early), data.where(~early)], xr.DataArray([1, 5], dims="expver"))


def as_hrrr(data):
    """As cfgrib gives it: places by cell, and `time` for when the forecast was made."""
    north, east = np.meshgrid(data.latitude, data.longitude % 360, indexing="ij")
    steps, made = data.valid_time - data.valid_time[0], data.valid_time.values[0]
    fields = {name: (("step", "y", "x"), own.values, own.attrs) for name, own in data.items()}
    places = {"latitude": (("y", "x"), north), "longitude": (("y", "x"), east)}
    times = {"time": made, "step": steps.values, "valid_time": ("step", data.valid_time.values)}
    return xr.Dataset(fields, places | times)


FORMS = {
    "a file for each field": lambda: [DATA[[name]] for name in DATA],
    "files by time, out of order": lambda: [DATA.isel(valid_time=k) for k in ([2, 3], [1], 0)],
    "longitudes to 360": lambda: [DATA.assign_coords(longitude=DATA.longitude % 360)],
    "rising latitudes, other axes": lambda: [
        DATA.sortby("latitude")
        .transpose()
        .rename(valid_time="time", latitude="lat", longitude="lon")
    ],
    "speed and direction": lambda: [
        DATA[["ssrd"]].assign(
            t2m=OWN.air.drop_attrs(),
            ws10=OWN.speed.assign_attrs(units="m/s"),
            wd10=OWN.direction.assign_attrs(units="degrees"),
        )
    ],
    "two versions": lambda: [with_two_versions(DATA)],
    "a higher wind too": lambda: [DATA.assign(u100=DATA.v10, v100=DATA.u10)],
    "standard names": lambda: [
        DATA.drop_vars("t2m").assign(a=DATA.t2m.assign_attrs(standard_name="air_temperature"))
    ],
    "a forecast": lambda: [as_hrrr(DATA)],
    "a forecast in a file an hour": lambda: [as_hrrr(DATA).isel(step=k) for k in range(4)],
}


@STRICT
@pytest.mark.parametrize("form", FORMS)
def test_other_forms(form, expected, tmp_path):
    found = ratings_of(study_in(tmp_path, *FORMS[form]()))
    np.testing.assert_allclose(found.normal_a, expected.normal_a, rtol=1e-9)
    assert found.times.tolist() == [f"2026-06-21T{hour:02}:00:00+00:00" for hour in range(9, 13)]


def test_packed_values_in_the_older_format(expected, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 290.0, "_FillValue": -32767}
    study = study_in(tmp_path, DATA, engine="scipy", encoding={"t2m": packing})
    np.testing.assert_allclose(ratings_of(study).normal_a, expected.normal_a, rtol=1e-4)


def test_a_whole_globe_has_no_seam(expected, tmp_path):
    globe = DATA.assign_coords(longitude=DATA.longitude % 360).reindex(
        longitude=np.arange(0, 360, 0.25)
    )
    np.testing.assert_allclose(ratings_of(study_in(tmp_path, globe)).normal_a, expected.normal_a)


def test_wind_along_a_projected_grids_axes(tmp_path):
    """One wind everywhere, on a grid that is turned by 30 degrees."""
    y, x = np.mgrid[-6:7, -6:7] * 0.12
    turned = (x + 1j * y) * np.exp(1j * np.pi / 6)
    places = {"latitude": 50 + turned.imag, "longitude": turned.real / np.cos(np.deg2rad(50))}

    def rated(wind, **said):
        fields = {"u10": (wind.real, said), "v10": (wind.imag, said), "t2m": (20.0, {})}
        data = xr.Dataset(
            {name: (("y", "x"), own + 0 * x, attrs) for name, (own, attrs) in fields.items()},
            {name: (("y", "x"), own) for name, own in places.items()},
        )
        return ratings_of(study_in(tmp_path, data.assign_coords(time=DATA.valid_time.values[0])))

    true, wrong = (
        rated(2 * np.exp(1j * angle), GRIB_uvRelativeToGrid=0).normal_a for angle in (np.pi / 6, 0)
    )
    found = rated(2 + 0j, GRIB_uvRelativeToGrid=1).normal_a
    np.testing.assert_allclose(found, true, rtol=5e-3)
    assert np.abs(found / wrong - 1).max() > 0.05


def with_a_gap():
    data = DATA.copy(deep=True)
    data.t2m.loc[data.valid_time[2], 50.0, -0.25] = np.nan
    return [data]


FAULTS = {
    r"11:00:00\+00:00, over branch 1-2.* t2m in weather0.nc is missing": with_a_gap,
    "t2m in weather0.nc cannot be": lambda: [DATA.assign(t2m=DATA.t2m.assign_attrs(units="degC"))],
    "given twice": lambda: [DATA, DATA.isel(valid_time=[3])],
    "another grid": lambda: [DATA[["t2m"]], DATA.drop_vars("t2m").isel(latitude=slice(1, None))],
    "part of a wind": lambda: [DATA.drop_vars("v10")],
    "2 values along level": lambda: [DATA.expand_dims(level=2)],
    "msl in weather0.nc is not known": lambda: [DATA[["t2m"]].rename(t2m="msl")],
    "no hour in common": lambda: [
        DATA[["t2m"]].isel(valid_time=[0]),
        DATA[["ssrd"]].isel(valid_time=[1]),
    ],
    "No branch lies within.* swapped": lambda: [
        DATA.rename(latitude="longitude", longitude="latitude")
    ],
    "sunlight that the sun cannot": lambda: [gridded.era5(start="2026-06-21T22:00")],
    "neither the files nor .weather. give wind_speed": lambda: [DATA[["t2m"]]],
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message, tmp_path):
    with pytest.raises(td.InputError, match=message):
        ratings_of(study_in(tmp_path, *FAULTS[message]()))


def test_a_file_that_is_cut_off(tmp_path):
    (path,) = saved(tmp_path, DATA)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(td.InputError, match=r"weather0\.nc"):
        td.load_study(write_study(tmp_path), weather=path)


def test_a_line_that_leaves_the_grid_is_named_and_not_rated(expected, tmp_path):
    with pytest.warns(td.ModelWarning, match="branch 3-2:2 is not wholly within"):
        study = study_in(tmp_path, DATA.sel(longitude=slice(-1, 0)))
    found = ratings_of(study)
    assert found.rows.tolist() == [0, 1, 2, 4]
    np.testing.assert_allclose(found.normal_a, expected.normal_a[:, found.rows])
    with pytest.raises(td.InputError, match="3-2:2"):
        td.sweep(study.grid, study.heat, weather=study.weather)


def test_hours_that_lack_a_field_are_named(tmp_path):
    with pytest.warns(td.ModelWarning, match=r"09:00.* has no irradiance"):
        study = study_in(
            tmp_path, DATA.drop_vars("ssrd"), DATA[["ssrd"]].isel(valid_time=[1, 2, 3])
        )
    assert len(study.weather) == 3


def test_weather_needs_places_and_its_own_network(tmp_path, study30):
    with pytest.raises(td.InputError, match="give coordinates"):
        td.load_study("ieee30", weather=saved(tmp_path, DATA))
    with pytest.raises(td.InputError, match="another network"):
        td.sweep(study30.grid, td.RatedRise(30.0), weather=study_in(tmp_path, DATA).weather)


@pytest.mark.parametrize("axis", ["level", "pressure_level"])
def test_a_pressure_level_hides_only_the_upper_air(axis, tmp_path):
    level = {axis: ((), 850.0, {"units": "millibars"})}
    aloft = DATA.rename(t2m="t")
    aloft["t"] = aloft.t.assign_attrs(standard_name="air_temperature")
    with pytest.raises(td.InputError, match=r"neither the files nor \[weather\] give air"):
        study_in(tmp_path, aloft.assign_coords(level))
    merged = study_in(tmp_path, DATA.assign_coords(level))
    assert merged.weather.read(0).keys() == {"air", "irradiance", "wind_east", "wind_north"}
