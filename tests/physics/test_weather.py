from dataclasses import replace

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tests import dense, networks
from tests.closeness import approx
from tests.stepping import their_model

OHMS_A_METRE, BASE_OHMS, BASE_AMPERES = 1.2e-4, 110**2 / 100, 1e5 / (3**0.5 * 110)
LENGTH = 0.01 * BASE_OHMS / OHMS_A_METRE


def conductors(air, wind, angle, sun, diameter, elevation=0.0, **more):
    given = {"length": LENGTH, "emissivity": 0.7, "absorptivity": 0.9} | more
    return td.Ieee738(
        air=air,
        wind_speed=wind,
        wind_angle=angle,
        irradiance=sun,
        diameter=diameter,
        elevation=elevation,
        **given,
    )


def against_linerate():
    """Our temperatures and theirs at the solved currents; our ampacities and theirs."""
    rng = np.random.default_rng(0)
    weather = rng.uniform((-20, 0, 0, 0, 0.012, 0), (45, 15, 180, 1000, 0.032, 1500), (300, 6)).T
    weather[1, :100] = np.repeat([0, 0.05, 0.3, 1], 25)
    target, grid = rng.uniform(60, 150, 300), networks.radial()
    theirs = their_model(*weather)
    amperes = theirs.compute_steady_state_ampacity(target, tolerance=1e-3)

    def one(load, limit, *weather):
        heat = conductors(*weather)
        return td.power_flow(grid.replace(load_p=grid.load_p * load), heat), td.ampacity(
            grid, heat, limit
        )[0]

    flows, ours = jax.jit(jax.vmap(one))(2 * amperes / BASE_AMPERES, target, *weather)
    current = np.asarray(
        np.hypot(flows.p_to, flows.q_to)[:, 0] / 100 / flows.vm[:, 1] * BASE_AMPERES
    )
    expected = theirs.compute_conductor_temperature(
        current, min_temperature=weather[0], max_temperature=300, tolerance=1e-4
    )
    return np.asarray(flows.temperature[:, 0]), expected, ours, amperes


def test_temperatures_and_ampacities_agree_with_linerate(path):
    our_degrees, their_degrees, our_amperes, their_amperes = against_linerate()
    assert their_degrees.max() > 150
    np.testing.assert_allclose(our_degrees, their_degrees, rtol=0, atol=0.1)
    np.testing.assert_allclose(our_amperes, their_amperes, rtol=2e-3)


def test_a_bundle_shares_the_current(path):
    single = td.power_flow(networks.radial(60.0), conductors(20.0, 1.0, 90.0, 500.0, 0.02))
    double = networks.radial(120.0).replace(r=0.005, x=0.015)
    bundled = td.power_flow(double, conductors(20.0, 1.0, 90.0, 500.0, 0.02, bundle=2.0))
    assert bundled.temperature[0] == approx(single.temperature[0], abs=1e-5)


def test_branches_without_a_conductor_keep_the_rated_rise(path):
    grid = networks.assorted()
    diameter = np.array([0.02, 0.02, 0.02, 0.0, np.nan, np.nan, 0.02])
    flow = td.power_flow(grid, conductors(30.0, 0.0, 90.0, 900.0, diameter, rise=45.0))
    # With the solved resistances in place, the dense rated-rise balance holds on just those.
    off = dense.network(grid, td.RatedRise(45.0, 30.0), dense.state_of(flow))[3]
    np.testing.assert_allclose(off[3:6], 0, atol=1e-7)
    assert (np.abs(off[np.array([0, 1, 2, 6])]) > 0.01).all()
    assert flow.temperature[6] > 40  # the sun alone: this one carries nothing


@pytest.mark.parametrize("wind", [3.0, 0.0])
def test_gradients_match_central_differences(path, wind):
    grid, diameter = networks.assorted(), np.array([0.02, 0.02, 0.02, 0, 0, 0, 0.02])

    def heat_and_loss(x):
        heat = conductors(
            *x[:4], diameter * x[4], x[5], emissivity=x[6], absorptivity=x[7], length=LENGTH * x[8]
        )
        flow = td.power_flow(grid, heat, tolerance=1e-13)
        return flow.temperature.sum() + 100 * flow.loss

    x, steps = np.array([30.0, wind, 60.0, 700.0, 1.0, 300.0, 0.7, 0.9, 1.0]), 1e-5 * np.eye(9)
    values = jax.jit(jax.vmap(heat_and_loss))
    expected = (values(x + steps) - values(x - steps)) / 2e-5
    assert expected[0] > 1 and (expected[1] < -1 or wind == 0)
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(
            jax.jit(derivative(heat_and_loss))(x), expected, rtol=1e-5, atol=1e-6
        )


def test_no_steady_state_is_a_failure(path):
    heat = conductors(30.0, 0.0, 90.0, 0.0, 0.01, emissivity=0.0, length=300.0)
    flows = jax.vmap(lambda p: td.power_flow(networks.radial().replace(load_p=p), heat))(
        np.linspace(0, 300, 61)[:, None] * np.array([0, 1])
    )
    assert flows.converged[0] and flows.status[-1] == td.Status.THERMAL_RUNAWAY
    assert (flows.temperature[flows.converged] >= 30).all()
    assert np.isnan(flows.temperature[~flows.converged]).all()


def test_amperes_need_a_voltage_level():
    with pytest.raises(td.InputError, match="baseKV is 0 at branch 1-2"):
        td.ampacity(
            networks.radial().replace(base_kv=0.0), conductors(20.0, 1.0, 90.0, 0.0, 0.02), 80.0
        )


@pytest.mark.slow
def test_an_optimum_holds_temperature_limits_in_every_state(tmp_path):
    (tmp_path / "hot.toml").write_text(
        'case = "ieee30"\n[weather]\nair = 38\nwind_speed = 0.6\nirradiance = 900\n'
        'conductor = "243-AL1/39-ST1A"\n[limits]\nflow = "none"\nmax_temperature = 80\n'
    )
    study = td.load_study(tmp_path / "hot.toml")
    problem = study.problem(outages=["1-2", "2-5"])
    found = td.solve(problem, replace(study.search, trials=2, iterations=30))
    hottest = [
        td.power_flow(td.without(found.grid, row), study.heat).temperature.max()
        for row in (-1, "1-2", "2-5")
    ]
    assert found.feasible and max(hottest) == approx(80, abs=0.01)
    assert "temperature" in {limit.kind for limit in found.limits}


@pytest.mark.parametrize("x64", [True, False])
def test_the_slope_in_a_cross_wind_is_the_one_from_below(x64):
    with jax.enable_x64(x64):
        grid, heat = networks.radial(), td.Ieee738(air=30, wind_speed=2, diameter=0.02, length=5e3)

        def temperature(angle):
            return td.power_flow(grid, heat.replace(wind_angle=angle)).temperature[0]

        expected = (temperature(90.0) - temperature(89.5)) / 0.5
        assert jax.grad(temperature)(90.0) == approx(expected, rel=0.05)
