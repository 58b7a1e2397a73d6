"""Temperatures some time after a change: the power flow, ratings and the dispatch."""

import runpy
from dataclasses import replace

import jax
import numpy as np
import pandapower
import pytest
from scipy.integrate import solve_ivp

import tdopf_jax as td
from tdopf_jax._cases.study_file.conductors import standard_conductors
from tests import networks, stepping
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.places import EXAMPLES

SECONDS = np.array([10.0, 60.0, 300.0, 900.0, 3600.0])
DRAKE = td.Ieee738(
    air=40.0, wind_speed=0.61, irradiance=22.44 / 0.02814, absorptivity=1.0, diameter=0.02814,
    length=0.01 * 121 / 9.39e-5, reference=100.0,
    heat_capacity=standard_conductors()["Drake"].heat_capacity,
)  # fmt: skip


@pytest.fixture(scope="module")
def study():
    return td.load_study(EXAMPLES / "weather.toml")


@jax.jit
def at_times(grid, heat, before, seconds):
    return jax.vmap(lambda after: td.power_flow(grid, heat, start=before, after=after))(seconds)


def against_small_steps(study, outage, **weather):
    """Our temperatures after an outage, and the oracle's."""
    heat = (
        study.heat.replace(**weather)
        if weather
        else td.RatedRise(30.0, time_constant=np.linspace(300, 900, 41))
    )
    # At the case's own dispatch, the harsher outages end in a voltage collapse.
    grid = study.grid.replace(gen_p=np.array([0, 50, 25, 25, 15, 15.0]))
    before, after = td.power_flow(grid, heat), td.without(grid, outage)
    expected = stepping.temperatures(after, heat, before.temperature, SECONDS)
    return at_times(after, heat, before, SECONDS).temperature, expected


CONDITIONS = [
    ("2-5", {"wind_speed": 0.6}),
    ("1-2", {"wind_speed": 1.5}),
    ("3-4", {"wind_speed": 0.0, "air": 10.0, "irradiance": 300.0}),
    ("1-3", {}),
]


@pytest.mark.parametrize(("outage", "weather"), CONDITIONS)
def test_temperatures_agree_with_small_steps(study, outage, weather):
    found, expected = against_small_steps(study, outage, **weather)
    assert np.ptp(expected, axis=0).max() > 20
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.3)


def test_no_time_gives_the_start_and_a_long_one_the_steady_state(study):
    # The air has warmed, so the lines begin below it.
    before = td.power_flow(study.grid, study.heat.replace(air=-10.0))
    after = td.without(study.grid, "2-5")
    found = at_times(after, study.heat, before, np.array([0, 5, 1e5, np.inf, -1]))
    np.testing.assert_allclose(found.temperature[0], before.temperature, atol=1e-4)
    assert found.temperature[1].min() < 0 and found.status[4] == td.Status.INVALID_INPUT
    for name in ("temperature", "vm"):
        steady = getattr(td.power_flow(after, study.heat), name)
        np.testing.assert_allclose(getattr(found, name)[2:4], [steady, steady], atol=1e-4)


def test_a_runaway_that_has_no_time_to_happen(grid30):
    steady, brief = (td.screen(grid30, td.RatedRise(30.0), duration=d) for d in (None, 60.0))
    assert td.Status.THERMAL_RUNAWAY in steady.status
    assert set(brief.status) == {td.Status.CONVERGED, td.Status.ISLANDED}


@pytest.mark.slow
def test_a_screen_is_as_close_as_a_power_flow(study):
    ranking, before = (
        td.screen(study.grid, study.heat, duration=600.0, q_limits=False),
        td.power_flow(study.grid, study.heat),
    )
    expected = jax.vmap(
        lambda row: td.power_flow(
            td.without(study.grid, row), study.heat, start=before, after=600.0, steps=24
        )
    )(ranking.row)
    np.testing.assert_array_equal(ranking.status, expected.status)
    np.testing.assert_allclose(
        ranking.hottest_temperature, expected.temperature.max(axis=1), atol=0.1
    )


def test_gradients_match_central_differences(path):
    grid, diameter = networks.assorted(), np.array([0.02, 0.02, 0.02, 0, 0, 0, 0.02])
    before = td.power_flow(grid, td.RatedRise(30.0))

    def outcome(x):
        heat = td.Ieee738(
            air=30.0,
            wind_speed=x[0],
            diameter=diameter,
            length=8e3,
            heat_capacity=700 * x[1],
            time_constant=400 * x[2],
        )
        start = replace(before, temperature=before.temperature + x[3] * np.arange(7.0))
        flow = td.power_flow(
            grid.replace(load_p=x[4] * grid.load_p),
            heat,
            start=start,
            after=300 * x[5],
            tolerance=1e-13,
        )
        return jax.numpy.where(flow.converged, flow.temperature.sum() + 100 * flow.loss, 0.0)

    x, steps = np.array([1.0, 1.0, 1.0, 2.0, 1.3, 1.0]), 1e-5 * np.eye(6)
    # The last scenario has no solution, and must add nothing to a gradient.
    batch = np.vstack([x, x + steps, x - steps, x * [1, 1, 1, 1, 100, 1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(batch)
    expected = (values[1:7] - values[7:13]) / 2e-5
    assert np.abs(expected).min() > 0.1 and values[-1] == 0 and not slopes[-1].any()
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-5)


def test_the_standards_drake_example():
    assert td.ampacity(networks.radial(), DRAKE, 100.0)[0] == approx(1025, rel=0.005)
    assert standard_conductors()["Drake"].heat_capacity == approx(
        1.116 * 955 + 0.5119 * 476, rel=0.005
    )


@pytest.mark.parametrize(("first", "seconds"), [(60.0, 900.0), (100.0, 60.0), (130.0, 1800.0)])
def test_a_short_term_rating_reaches_the_limit_in_its_time(first, seconds):
    amperes = td.ampacity(networks.radial(), DRAKE, 125.0, start=first, after=seconds)[0]
    model = stepping.their_model(
        40.0, 0.61, 90.0, DRAKE.irradiance, 0.02814, 0.0, (0.8, 1.0), 9.39e-5 * 253.1 / 328.1
    )
    reached = solve_ivp(
        lambda _, t: model.compute_heat_balance(t, float(amperes)) / DRAKE.heat_capacity,
        (0, seconds),
        [first],
        rtol=1e-8,
    )
    assert reached.y[0, -1] == approx(125.0, abs=0.1)


def against_pandapower(seconds):
    """One line that begins at 50 °C: our temperatures, theirs, and both steady ones last."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 110.0)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_load(net, 1, 130.0)
    pandapower.create_line(
        net,
        0,
        1,
        10.0,
        "243-AL1/39-ST1A 110.0",
        tdpf=True,
        conductor_outer_diameter_m=0.0218,
        mc_joule_per_m_k=790.0,
        temperature_degree_celsius=50.0,
        air_temperature_degree_celsius=30.0,
        reference_temperature_degree_celsius=20.0,
        wind_speed_m_per_s=0.6,
        wind_angle_degree=90.0,
        solar_radiation_w_per_sq_m=900.0,
        solar_absorptivity=0.5,
        emissivity=0.5,
        alpha=4.03e-3,
    )
    study, theirs = td.load_study(net), []
    for delay in (*seconds, None):
        pandapower.runpp(net, tdpf=True, tdpf_delay_s=delay, max_iteration=50, numba=False)
        theirs.append(net.res_line.temperature_degree_celsius[0])
    before = replace(td.power_flow(study.grid, study.heat), temperature=np.array([50.0]))
    ours = at_times(study.grid, study.heat, before, np.append(seconds, np.inf)).temperature[:, 0]
    return np.asarray(ours), np.array(theirs)


def test_pandapowers_heat_capacity_gives_about_its_delay():
    ours, theirs = against_pandapower(SECONDS)
    assert ours[-1] > 75
    # They leave out that the loss grows as the line warms, which lengthens the time constant.
    our_lag, their_lag = (
        -300 / np.log((each[-1] - each[2]) / (each[-1] - 50)) for each in (ours, theirs)
    )
    assert their_lag / our_lag == approx(1 - (ours[-1] - 37) / (ours[-1] + 228.1), rel=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_in_the_example_the_short_term_limit_binds(tmp_path):
    found = runpy.run_path(str(EXAMPLES / "short_term_limit.py"))["main"](tmp_path / "plot.png")
    problem, best = found["15-minute limit"]
    assert best.cost < found["steady limit"][1].cost - 1
    grid, hot = problem.apply(best.x), np.asarray(problem.flows(best.x).temperature).max(axis=1)
    heat = jax.device_get(problem.heat)
    first = stepping.temperatures(grid, heat, best.flow.temperature, 2e4)[0]
    for state in np.argsort(-hot)[:2]:
        reached = stepping.temperatures(
            td.without(grid, problem.outages[state - 1]), heat, first, 900.0
        )
        assert reached.max() == approx(hot[state], abs=0.05)
    assert hot.max() == approx(90, abs=1e-3)
    problem, best = found["then redispatch"]
    assert problem.flows(best.x, best.actions).temperature.max() == approx(90, abs=0.1)
    assert len(best.actions.change) and best.cost < found["steady limit"][1].cost - 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_dispatch_gains_by_cooling_a_line_beforehand(study):
    """SciPy's SLSQP, on the power flow's own gradients, finds nothing cheaper."""
    from scipy.optimize import minimize

    problem = replace(study, shunts=(), taps=()).problem(
        outages=["1-2"],
        flow_limit="none",
        max_temperature=85.0,
        duration=300.0,
        outage_limits="temperature",
    )
    best, lower, span = td.opf(problem), problem.lower, problem.upper - problem.lower
    assert best.feasible and best.shadow_prices["temperature"][1].max() > 1
    grid = problem.grid

    @jax.jit
    def figures(shares):
        flows = problem.flows(lower + shares * span)
        room = [
            (85 - flows.temperature.ravel()) / 100,
            flows.vm[0] - grid.v_min,
            grid.v_max - flows.vm[0],
        ]
        room += [(flows.gen_q[0] - grid.q_min) / 100, (grid.q_max - flows.gen_q[0]) / 100]
        return jax.numpy.concatenate(
            [problem.evaluate(lower + shares * span).cost[None] / 100, *room]
        )

    slopes = jax.jit(jax.jacfwd(figures))
    theirs = minimize(
        lambda x: float(figures(x)[0]),
        (best.x - lower) / span,
        jac=lambda x: np.array(slopes(x)[0]),
        method="SLSQP",
        bounds=[(0, 1)] * len(span),
        constraints={
            "type": "ineq",
            "fun": lambda x: np.array(figures(x)[1:]),
            "jac": lambda x: np.array(slopes(x)[1:]),
        },
        tol=1e-10,
    )
    assert theirs.success and best.cost == approx(100 * theirs.fun, abs=0.01)

    def cost(extra):
        return td.opf(problem.replace(grid=grid.replace(load_p=grid.load_p.at[3].add(extra)))).cost

    slope = (cost(0.1) - cost(-0.1)) / 0.2
    assert best.price_p[3] == approx(slope, rel=0.01)
    traced, traced_slope = jax.jit(lambda: jax.jvp(cost, (0.0,), (1.0,)))()
    assert traced == approx(best.cost, abs=1e-3) and traced_slope == approx(slope, rel=1e-3)


@pytest.mark.slow
def test_the_commands_take_a_duration(tmp_path):
    case, given = tmp_path / "study.toml", ("--outage", "2-5", "--duration", 120)
    case.write_text('case = "ieee30"\n[weather]\nair = 30\nwind_speed = 1\nconductor = "hawk"\n')
    study = td.load_study(case)
    before = td.power_flow(study.grid, study.heat)
    expected = td.power_flow(
        td.without(study.grid, "2-5"), study.heat, start=before, after=120.0
    ).temperature
    np.testing.assert_allclose(tdopf_json("flow", case, *given)["temperature"], expected)
    assert tdopf_json("screen", case, *given)["outages"][0]["hottest_temperature"] == approx(
        expected.max(), abs=0.01
    )
    out = tmp_path / "sweep.h5"
    done = tdopf(
        "sweep",
        case,
        *given,
        "--samples",
        1,
        "--load-sigma",
        0,
        "--store",
        "temperature",
        "--out",
        out,
    )
    assert "reached in 120 s" in done.stdout
    np.testing.assert_allclose(
        td.read_run(out)["temperature"][0], [before.temperature, expected], atol=1e-5
    )
    limits = (
        case,
        "--outage",
        "1-2",
        "--duration",
        600,
        "--max-temperature",
        50,
        "--flow-limit",
        "none",
    )
    found = tdopf_json("solve", *limits, "--trials", 1, "--iterations", 2, "--particles", 4)
    assert found["cost"] == approx(tdopf_json("opf", *limits)["cost"], abs=1e-3)
    assert any(
        limit["kind"] == "temperature" and limit["state"] == "1-2" for limit in found["limits"]
    )


@pytest.mark.parametrize(
    ("heat", "options", "message"),
    [
        (None, {}, "needs a thermal model"),
        (DRAKE.replace(heat_capacity=None), {}, "branch 1-2 has none"),
        (DRAKE, {"after": -1.0}, "0 or more"),
        (DRAKE, {"start": None}, "after needs start"),
        (DRAKE, {"steps": 3}, "even number"),
    ],
)
def test_what_a_step_in_time_refuses(heat, options, message):
    grid = networks.radial()
    with pytest.raises(td.InputError, match=message):
        td.power_flow(grid, heat, **{"start": td.power_flow(grid), "after": 60.0} | options)
