"""An ensemble's members as samples, and ratings at a stated confidence."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import qmc

import tdopf_jax as td
from tests.closeness import approx
from tests.gridded import era5
from tests.weather.samples import OWN_CONDUCTOR, ratings_of, study_in

MEMBERS = [era5(hours=2, seed=seed).assign_coords(number=seed) for seed in range(9)]


@pytest.fixture(scope="module")
def by_member(tmp_path_factory):
    """The normal ratings, as (member, hour, line)."""
    studies = [study_in(tmp_path_factory.mktemp("member"), each) for each in MEMBERS]
    return np.array([ratings_of(each).normal_a for each in studies])


@pytest.mark.parametrize("form", ["one file", "a file each", "control apart", "members last"])
@pytest.mark.slow
def test_ratings_are_the_members_ranks(form, by_member, tmp_path):
    whole = xr.concat(MEMBERS, "number")
    files = {
        "one file": [whole],
        "a file each": MEMBERS,
        "control apart": [MEMBERS[0], whole.isel(number=slice(1, None))],
        "members last": [whole.rename(number="realization").transpose(..., "realization")],
    }
    study = study_in(tmp_path, *files[form])
    in_order = np.sort(by_member, axis=0)
    np.testing.assert_allclose(ratings_of(study).normal_a, in_order[0], rtol=1e-9)
    np.testing.assert_allclose(ratings_of(study, confidence=0.8).normal_a, in_order[1], rtol=1e-9)
    with pytest.raises(td.InputError, match="needs at least 19 members, and there are 9"):
        ratings_of(study, confidence=0.95)


def test_grib_members(tmp_path):
    import eccodes

    with (tmp_path / "members.grib2").open("wb") as file:
        for member in range(3):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"productDefinitionTemplateNumber": 1, "perturbationNumber": member}
            keys |= {"typeOfFirstFixedSurface": 103, "scaledValueOfFirstFixedSurface": 2}
            for key, value in (keys | {"scaleFactorOfFirstFixedSurface": 0}).items():
                eccodes.codes_set(message, key, value)
            size = eccodes.codes_get(message, "numberOfPoints")
            eccodes.codes_set_values(message, np.full(size, 283.15 + member))
            eccodes.codes_write(message, file)
    grid = study_in(tmp_path, era5()).grid
    weather = td.Weather(tmp_path / "members.grib2", grid)
    assert [each.read(0)["air"].mean() for each in weather.members] == approx(
        [10, 11, 12], abs=0.01
    )
    with pytest.raises(td.InputError, match="an ensemble of 3"):
        weather.read(0)


def test_members_that_differ_in_their_fields_are_refused(tmp_path):
    with pytest.raises(td.InputError, match="Members 0 and 1 of the weather have other fields"):
        study_in(tmp_path, MEMBERS[0], MEMBERS[1].drop_vars("t2m"))


def test_each_hour_of_a_sweep_has_each_member(tmp_path):
    study = study_in(tmp_path, xr.concat(MEMBERS[:3], "number"))
    swept = td.sweep(study.grid, study.heat, weather=study.weather, store="temperature")
    assert swept.samples == 6 and len(set(swept.times[:3])) == 1
    heat = study.weather.members[2].heat(study.grid, study.heat, 1)
    flow = td.power_flow(study.grid, heat, release_q_limits=True)
    np.testing.assert_allclose(swept["temperature"][5, 0], flow.temperature, atol=1e-4)


@pytest.mark.parametrize("sigmas", [(0.0, 0.6), (5.0, 0.4), (3.0, 1.2)])
@pytest.mark.slow
def test_ratings_from_errors_are_quantiles_of_sampled_ones(sigmas, tmp_path):
    study = study_in(tmp_path, era5(), weather=f"{OWN_CONDUCTOR}air = 25\nwind_speed = 3\n")
    errors = qmc.MultivariateNormalQMC([0, 0], seed=0).random(2**12) * sigmas

    def rated(air_and_wind, **options):
        air, wind = np.transpose(air_and_wind)
        columns = {"air": air, "wind_speed": wind.clip(0), "irradiance": 900 + 0 * air}
        xr.Dataset({k: ("scenario", x) for k, x in columns.items()}).to_netcdf(tmp_path / "rows.nc")
        limits = {"max_temperature": 80, "emergency_temperature": 100}
        return td.line_ratings(study.grid, study.heat, tmp_path / "rows.nc", **limits, **options)

    options = {"confidence": 0.95, "ambient_sigma": sigmas[0], "wind_sigma": sigmas[1]}
    stated, sampled = rated([[25.0, 3.0]], **options), rated(errors + np.array([25, 3]))
    for name in ("normal_a", "emergency_a"):
        too_high = (getattr(sampled, name) < getattr(stated, name)).mean(axis=0)
        assert (too_high <= 0.052).all()
        quantile = np.quantile(getattr(sampled, name), 0.05, axis=0)
        reaches_a_calm = sigmas[1] > 1
        if reaches_a_calm:  # the manual allows it to be a few percent low
            np.testing.assert_allclose(getattr(stated, name)[0], quantile, rtol=0.02)
        else:
            assert (too_high[:4] > 0.048).all()  # the last has no conductor


def test_errors_act_on_every_span(tmp_path):
    forecast = era5()
    speed = np.hypot(forecast.u10, forecast.v10)
    share = np.maximum(speed - 0.5, 1e-9) / speed
    with xr.set_options(keep_attrs=True):
        calmer = forecast.assign(u10=forecast.u10 * share.values, v10=forecast.v10 * share.values)
    expected = ratings_of(study_in(tmp_path, calmer)).normal_a
    found = ratings_of(study_in(tmp_path, forecast), confidence=0.841344746, wind_sigma=0.5)
    np.testing.assert_allclose(found.normal_a, expected, rtol=1e-6)
    assert "confidence of 84.1345%" in found.origins[-1]
