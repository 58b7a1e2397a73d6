"""Each provider's form of one weather gives the same ratings, and less of it gives no higher."""

from functools import cache

import numpy as np
import pandas as pd
import pvlib
import pytest

import tdopf_jax as td
from tdopf_jax._weather import sphere, sun
from tests.weather import providers
from tests.weather.providers import FORMS
from tests.weather.samples import OWN_CONDUCTOR, ratings_of, study_in, write_study

sky_of = cache(providers.invented)
SEEDS = 0, pytest.param(1, marks=pytest.mark.slow), pytest.param(4, marks=pytest.mark.slow)
SLIGHTLY = 1.005
"""A mean over an hour does not hold the sun of its end exactly."""


def rated(folder, data, keys=""):
    return ratings_of(study_in(folder, data, weather=OWN_CONDUCTOR + keys)).normal_a


@pytest.mark.filterwarnings("error:The weather")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_all_forms_give_the_same_ratings(seed, tmp_path):
    sky = sky_of(seed)
    expected = rated(tmp_path, providers.cf(sky))
    for name, form in FORMS.items():
        found = rated(tmp_path, form(sky))
        np.testing.assert_allclose(found, expected, rtol=SLIGHTLY - 1, err_msg=name)


def test_grib_is_read_as_its_netcdf_is(tmp_path):
    sky = sky_of(0)
    providers.write_grib(sky, tmp_path / "gfs.grib2")
    found = ratings_of(td.load_study(write_study(tmp_path), weather=tmp_path / "gfs.grib2"))
    np.testing.assert_allclose(found.normal_a, rated(tmp_path, providers.gfs(sky)), rtol=1e-5)
    assert [path.name for path in tmp_path.glob("gfs*")] == ["gfs.grib2"]


def with_one_thing_less(data):
    for name in data.variables:
        if name not in data.dims:
            yield name, data.drop_vars(name)
        for attribute in data[name].attrs:
            less = data.copy(deep=True)
            del less[name].attrs[attribute]
            yield f"{name}.{attribute}", less


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.exhaustive
def test_less_information_never_raises_a_rating(form, tmp_path):
    """The study gives a sun that is brighter than any in the files, and no air or wind."""
    data = FORMS[form](sky_of(0))
    keys = "clear_sky = false\nirradiance = 1200"
    whole = rated(tmp_path, data, keys)
    higher = {}
    for what, less in with_one_thing_less(data):
        try:
            most = (rated(tmp_path, less, keys) / whole).max()
        except td.InputError:
            continue
        if most > 1 + 1e-6:
            higher[what] = most
    assert higher == {}


def test_an_unknown_variable_is_named_until_the_study_says_what_it_is(tmp_path):
    data = providers.era5(sky_of(0))
    odd = data.rename(t2m="warmth")
    with pytest.raises(td.InputError, match=r"warmth in weather0.nc.*\[weather.variables\]"):
        rated(tmp_path, odd, "air = 10")
    named = rated(tmp_path, odd, '[weather.variables]\nair = "warmth"')
    np.testing.assert_array_equal(named, rated(tmp_path, data))
    left_out = rated(tmp_path, odd, "air = 10\n[weather.variables]\nair = false")
    np.testing.assert_array_equal(left_out, rated(tmp_path, data.drop_vars("t2m"), "air = 10"))


def test_the_sun_on_a_conductor_is_by_pvlibs_split():
    times = pd.date_range("2026-01-01", "2026-12-31", freq="31h", tz="UTC")
    place = 40.0, -105.0
    position = pvlib.solarposition.get_solarposition(times, *place)
    times = times[position.elevation > 5]
    position = position[position.elevation > 5]
    clearness = np.random.default_rng(0).uniform(0.05, 0.95, len(times))
    ground = clearness * providers.above_the_air(times.tz_localize(None), *place)
    split = pvlib.irradiance.erbs(ground, position.zenith, times)
    along_east = pvlib.tools.cosd(position.elevation) * pvlib.tools.sind(position.azimuth)
    theirs = split["dhi"] + split["dni"] * np.sqrt(1 - along_east**2)
    up = sphere.unit_vectors(*np.array(place))[None]
    seconds = times.as_unit("s").asi8
    by_time = zip(ground, sun.toward_sun(seconds), sun.beam_above_the_air(seconds), strict=True)
    ours = [sun.from_horizontal(*each, up, sphere.eastward(up))[0] for each in by_time]
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
