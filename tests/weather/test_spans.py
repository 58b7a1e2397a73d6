"""Ratings, temperatures and gradients of lines whose weather changes along them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pvlib
import pytest
from scipy.integrate import solve_ivp

import tdopf_jax as td
from tdopf_jax._weather import sphere
from tdopf_jax._weather.sun import toward_sun
from tests import gridded
from tests.closeness import approx
from tests.stepping import their_model
from tests.weather.samples import (
    DIAMETER,
    OWN_CONDUCTOR,
    ROUTES,
    SQUARE,
    ratings_of,
    saved,
    study_in,
    write_study,
)

DATA = gridded.era5()
FIELDS = gridded.as_speed_and_direction(DATA)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return study_in(tmp_path_factory.mktemp("spans"), DATA, weather=OWN_CONDUCTOR + SQUARE)


def along(row, hour=slice(None)):
    return gridded.their_spans(
        FIELDS.isel(valid_time=hour), *gridded.points_along(ROUTES[row]), DIAMETER
    )


def test_a_rating_is_the_worst_points_by_linerate(study):
    ours = ratings_of(study).normal_a
    for row in range(4):
        theirs = along(row).compute_steady_state_ampacity(80.0, tolerance=1e-2).reshape(4, -1)
        np.testing.assert_allclose(ours[:, row], theirs.min(axis=1), rtol=2e-3)
        assert (np.ptp(theirs, axis=1) > 20).all()


def test_a_line_has_a_span_in_each_cell_that_it_enters_however_briefly(tmp_path):
    """Cells meet at odd eighths of a degree. 1-2 cuts a corner, and 1-3 ends just past a side."""
    places = {1: (50.02, 0.021), 2: (50.22, 0.222), 3: (50.03, -0.126), 4: (50.03, -0.126)}
    own = write_study(tmp_path, OWN_CONDUCTOR, places)
    spans = td.load_study(own, weather=saved(tmp_path, DATA)).weather.spans

    def cells(latitude, longitude):
        return np.unique(np.round(4 * np.column_stack([latitude, longitude])), axis=0)

    for row, end in enumerate((2, 3)):
        is_own = spans["row"] == row
        entered = cells(*gridded.points_along([places[1], places[end]], 20_000)[:2])
        found = cells(spans["latitude"][is_own], spans["longitude"][is_own])
        np.testing.assert_array_equal(found, entered)
        assert 0 < spans["share"][is_own].min() < 0.01


@pytest.mark.parametrize("seconds", [60.0, 900.0, 14400.0])
def test_an_emergency_rating_takes_the_worst_point_to_its_limit(study, seconds):
    amperes, model = ratings_of(study, duration=seconds).emergency_a[0, 3], along(3, 0)
    path = solve_ivp(
        lambda _, degrees: model.compute_heat_balance(degrees, amperes) / 800,
        *((0, seconds), np.full(800, 80.0)),
        rtol=1e-6,
    )
    assert path.y[:, -1].max() == approx(100.0, abs=0.2)


def test_the_worst_span_has_the_temperature_and_the_whole_line_the_loss(study, path):
    grid, row = study.grid, 3
    flow = td.power_flow(grid, study.weather.heat(grid, study.heat, 1))
    for _ in range(3):  # the model is exact for a line that is at its limit
        heat = study.weather.heat(grid, study.heat, 1, max_temperature=flow.temperature)
        flow = td.power_flow(grid, heat)
    voltage = flow.vm * np.exp(1j * np.deg2rad(flow.va))
    loss, drop = (flow.p_from + flow.p_to)[row] / 100, abs(voltage[2] - voltage[1])
    ohms = np.roots([float(loss), -(float(drop) ** 2), float(loss * grid.x[row] ** 2)]).min()
    ratio, current = ohms / grid.r[row], np.sqrt(loss / ohms)
    amperes = float(current) * 1e5 / (3**0.5 * 110)
    model = along(row, 1)
    air = model.weather.air_temperature
    theirs = model.compute_conductor_temperature(amperes, air, air + 99, tolerance=1e-4)
    legs = sphere.metres_between(*sphere.segments(grid.topology)[1:])[3:5]
    mean = np.average(theirs, weights=np.repeat(legs, 400))
    assert flow.temperature[row] == approx(theirs.max(), abs=0.1)
    assert ratio == approx((mean + 228.1) / 253.1, rel=1e-3)
    assert theirs.max() - mean > 5


@pytest.mark.slow
def test_gradients_in_the_gridded_wind(study, path):
    wind = study.weather.read(0)["wind_east"]

    def heat(field):
        fields = {"wind_east": field}
        return study.weather.heat(study.grid, study.heat, 0, fields, max_temperature=limit)

    def loss(field):
        return td.power_flow(study.grid, heat(field)).loss

    def cost(field):
        return td.opf(problem.replace(heat=heat(field))).cost

    limit = np.where(np.arange(5) == 0, 27.0, 80.0)  # it binds
    problem = study.problem(max_temperature=limit)
    step = 1e-3 * np.random.default_rng(1).normal(size=wind.shape)
    for function in map(jax.jit, (loss, cost)):
        slopes = jax.grad(function)(wind)
        change = (function(wind + step) - function(wind - step)) / 2
        assert abs(change) > 1e-8 and jnp.vdot(slopes, step) == approx(change, rel=5e-3)
        assert 0 < np.count_nonzero(slopes) < wind.size / 2


def test_a_dead_calm_has_a_gradient(study):
    def loss(field):
        fields = {"wind_east": field, "wind_north": field}
        return td.power_flow(study.grid, study.weather.heat(study.grid, study.heat, 0, fields)).loss

    assert np.isfinite(jax.grad(loss)(np.zeros(DATA.u10.shape[1:]))).all()


@pytest.mark.parametrize("place", [(64.1, -21.9), (21.3, -157.9), (-0.2, 37.0), (-45.9, 170.5)])
def test_the_sun_is_where_pvlib_has_it(place):
    times = pd.date_range("2024-01-01", "2024-12-31 23:00", freq="173min", tz="UTC")
    theirs = np.deg2rad(pvlib.solarposition.get_solarposition(times, *place))
    height, azimuth = (theirs[name].to_numpy()[:, None] for name in ("elevation", "azimuth"))
    east = sphere.eastward(up := sphere.unit_vectors(*np.array(place)))
    level = np.sin(azimuth) * east + np.cos(azimuth) * np.cross(up, east)
    cosine = (
        toward_sun(times.as_unit("s").asi8) * (np.sin(height) * up + np.cos(height) * level)
    ).sum(-1)
    assert np.rad2deg(np.arccos(np.minimum(cosine, 1))).max() < 0.02


def test_air_temperature_alone_gives_ratings_for_day_and_night(tmp_path):
    import linerate

    places = {1: (50.0, 0.0), 2: (50.01, 0.0), 3: (49.9, 0.1), 4: (49.9, 0.1)}
    own = f"air = 20\nwind_speed = 0.6\n{OWN_CONDUCTOR}"
    study = td.load_study(write_study(tmp_path, own, places))
    (tmp_path / "air.csv").write_text("time,air\n2026-06-14T09:00Z,20\n2026-06-14T23:00Z,20\n")
    day, night = ratings_of(study, tmp_path / "air.csv").normal_a[:, 0]
    dark = their_model(20.0, 0.6, 90.0, 0.0, DIAMETER, surface=(0.8, 0.8))
    # On this date the equation of time, which the standard leaves out, is nothing.
    lit = linerate.IEEE738(dark.span, dark.weather, np.datetime64("2026-06-14T09:00"))
    theirs = [each.compute_steady_state_ampacity(80.0, tolerance=1e-2) for each in (lit, dark)]
    np.testing.assert_allclose([day, night], theirs, rtol=2e-3)
    assert day < 0.95 * night


def test_a_floor_on_the_wind_and_the_lines_height(tmp_path):
    def rated(data, more=""):
        return ratings_of(study_in(tmp_path, data, weather=OWN_CONDUCTOR + more)).normal_a

    def scaled(factor):
        return DATA.assign(
            {name: DATA[name].copy(data=DATA[name] * factor) for name in ("u10", "v10")}
        )

    floored = scaled(np.maximum(2.5 / FIELDS.speed, 1))
    np.testing.assert_allclose(rated(DATA, "min_wind_speed = 2.5"), rated(floored))
    np.testing.assert_allclose(rated(DATA, "line_height = 30"), rated(scaled(3 ** (1 / 7))))


def test_a_cap_for_terminal_equipment(study):
    free, capped = (ratings_of(study, rating_cap=cap) for cap in (None, 1.8))
    most = 1.8 * np.asarray(study.grid.rating)[free.rows]
    assert (free.normal_mva > most).any() and (free.normal_mva < most).any()
    for name in ("normal_mva", "emergency_mva"):
        np.testing.assert_allclose(getattr(capped, name), np.minimum(getattr(free, name), most))


def test_a_line_that_only_crosses_the_grid_is_not_within_it(tmp_path):
    places = {1: (50.0, -3.0), 2: (50.0, 3.0), 3: (50.2, 0.0), 4: (50.2, 0.0)}
    with pytest.warns(td.ModelWarning, match="branch 1-2, .* is not wholly within"):
        study = td.load_study(write_study(tmp_path, places=places), weather=saved(tmp_path, DATA))
    assert 0 not in study.weather.spans["row"]
