"""Drawn errors have the deviations, the correlations and the rates that were asked for."""

import numpy as np
import pytest
import xarray as xr

import tdopf_jax as td
from tdopf_jax._weather import sphere
from tests import networks
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json

SAMPLES = 20_000
NOISE = 4.5 / SAMPLES**0.5
"""What a correlation or a relative deviation may be off by."""


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    folder = tmp_path_factory.mktemp("valley")
    tdopf("example", folder)
    text = (
        (folder / "valley.toml").read_text().replace('"auto"', '"auto"\nair = 20\nwind_speed = 5')
    )
    (folder / "study.toml").write_text(f'wind_units = ["gen:1", 2]\n{text}')
    return folder / "study.toml"


def kilometres_between(places):
    return sphere.metres_between(places[:, None], places[None]) / 1e3


def assert_alike(errors, sigma, correlation):
    np.testing.assert_allclose(errors.std(axis=0) / sigma, 1, atol=NOISE)
    np.testing.assert_allclose(errors.mean(axis=0) / sigma, 0, atol=NOISE)
    np.testing.assert_allclose(np.corrcoef(errors.T), correlation, atol=NOISE + 0.01)


def test_errors_are_alike_over_a_distance_and_in_an_area(valley):
    study = td.load_study(valley)
    grid, topology = study.grid, study.grid.topology
    sigmas = {"load_sigma": 0.05, "ambient_sigma": 3, "wind_sigma": 0.8, "wind_power_sigma": 0.1}
    drawn = td.sweep(
        grid,
        study.heat,
        samples=SAMPLES,
        wind_units=study.wind_units,
        correlation_length=40,
        area_correlation=0.2,
        store=["load_p", "ambient", "wind_speed", "p_max"],
        **sigmas,
    )
    buses = sphere.unit_vectors(topology.latitude, topology.longitude)
    middles = sphere.normalised(buses[topology.from_bus] + buses[topology.to_bus])

    def by_distance(places):
        return np.exp(-((kilometres_between(places) / 40) ** 2))

    loaded = np.flatnonzero(grid.load_p)
    loads = drawn["load_p"][:, loaded] / np.asarray(grid.load_p)[loaded] - 1
    outputs = drawn["p_max"] / np.asarray(grid.p_max) - 1
    assert by_distance(middles).min() < 0.2 < 0.8 < np.triu(by_distance(middles), 1).max()
    assert_alike(loads, 0.05, 0.2 + 0.8 * by_distance(buses[loaded]))
    assert_alike(outputs, 0.1, 0.2 + 0.8 * by_distance(buses[topology.gen_bus]))
    assert_alike(drawn["ambient"] - 20, 3, by_distance(middles))
    assert_alike(drawn["wind_speed"] - 5, 0.8, by_distance(middles))
    kinds = [loads[:, 0], outputs[:, 1], drawn["ambient"][:, 0], drawn["wind_speed"][:, 0]]
    np.testing.assert_allclose(np.corrcoef(kinds), np.eye(4), atol=NOISE)


def test_areas_are_apart_and_a_calm_is_the_least_wind():
    case = networks.tables(
        [(3, 0, 0, 0, 0), *4 * [(1, 10, 2, 0, 0)]],
        [(1, 40, 1.0, 90)],
        [(1, bus, 0.01, 0.03, 0, 50, 0, 0) for bus in range(2, 6)],
    )
    case["bus"][:, 6] = 1, 1, 1, 7, 7
    heat = td.Ieee738(air=20, wind_speed=0.5, diameter=0.02, length=1e4)
    grid = td.load_case(case).replace(static_p=np.array([0, 0, 4.0, 0, 0]))
    options = {"solar_power_sigma": 0.2, "solar_units": "static:3", "wind_sigma": 1.0}
    drawn = td.sweep(grid, heat, samples=SAMPLES, area_correlation=0.6, store="all", **options)
    same_area = np.kron(np.eye(2), np.ones((2, 2)))
    assert_alike(drawn["load_p"][:, 1:] - 10, 1.0, 0.6 * same_area + 0.4 * np.eye(4))
    assert drawn["static_p"].std(axis=0).tolist() == approx([0, 0, 0.8, 0, 0], rel=NOISE)
    wind = drawn["wind_speed"]
    assert np.ptp(wind, axis=1).max() == 0 and (wind == 0).mean() == approx(0.3085, abs=0.015)
    assert (drawn["wind_angle"] == 90).all()


@pytest.mark.slow
def test_a_scenario_depends_only_on_the_seed_and_its_number(study30):
    plain = {"load_sigma": 0.03, "seed": 4, "store": ["load_p", "in_service", "gen_in_service"]}
    rates = {"branch_outage_rate": 0.02, "gen_outage_rate": [0, 0.3, 0, 0.1, 0, 0]}
    grid = td.distribute_slack(study30.grid)
    many = td.sweep(grid, samples=SAMPLES, **plain, **rates)
    series = td.opf_series(study30.problem(), samples=20, block_size=16, **plain, **rates)
    for name in plain["store"]:
        np.testing.assert_allclose(series[name], many[name][:20], rtol=1e-7)
    np.testing.assert_array_equal(
        td.sweep(grid, samples=20, **plain)["load_p"], many["load_p"][:20]
    )
    is_out = ~np.hstack([many["in_service"], many["gen_in_service"]])
    expected = np.append(np.full(41, 0.02), rates["gen_outage_rate"])
    assert (np.abs(is_out.mean(axis=0) - expected) <= NOISE * expected**0.5).all()
    can_fail = is_out[:, expected > 0]
    assert np.abs(np.corrcoef(can_fail.T) - np.eye(43)).max() < NOISE


def test_parallel_circuits_fail_apart_and_a_trip_group_together():
    grid = networks.assorted().replace(
        circuits=np.array([2.0, 1, 1, 1, 1, 1, 1]), trip_group=np.array([0.0, 0, 5, 5, 0, 0, 0])
    )
    drawn = td.sweep(grid, samples=SAMPLES, load_sigma=0, branch_outage_rate=0.2, store="all")
    is_out = ~drawn["in_service"]
    assert is_out[:, 0].mean() == approx(0.04, abs=0.007)
    assert drawn["circuits_out"][:, 0].mean() == approx(0.32, abs=0.015)
    assert (is_out[:, 2] == is_out[:, 3]).all() and is_out[:, 2].mean() == approx(0.2, abs=0.013)


NAMES = ["", "2-4", "gen:2+2-6", "none", "4-2"]


@pytest.mark.parametrize("form", ["names", "columns", "netcdf"])
@pytest.mark.slow
def test_outages_by_row(form, tmp_path, study30):
    grid, heat = study30.grid, study30.heat
    path = tmp_path / "rows.csv"
    if form == "names":
        path.write_text("load_scale,Outage\n" + "".join(f"0.9,{name}\n" for name in NAMES))
    elif form == "columns":
        rows = "".join(f"0.9,{a},{b},{b}\n" for a, b in zip("10110", "11011", strict=True))
        path.write_text(f"load_scale,in_service:2-4,in_service:2-6,gen_in_service:2\n{rows}")
    else:
        path = tmp_path / "rows.nc"
        columns = {"load_scale": [0.9] * 5, "outage": NAMES}
        xr.Dataset({name: ("scenario", each) for name, each in columns.items()}).to_netcdf(path)
    swept = td.sweep(grid, heat, scenarios=path, q_limits=False, store="loss")["loss"][:, 0]
    problem = study30.problem()
    series = td.opf_series(problem, path)
    lighter = grid.replace(load_p=0.9 * grid.load_p, load_q=0.9 * grid.load_q)
    for row, name in enumerate(NAMES):
        own = td.without(lighter, [name] if name not in ("", "none") else [])
        assert swept[row] == approx(td.power_flow(own, heat).loss, rel=1e-6)
        assert series.cost[row] == approx(td.opf(problem.replace(grid=own)).cost, rel=1e-6)
    assert len(set(series.cost.round(3))) == 3


@pytest.mark.parametrize(
    "options",
    [{}, {"islands": "drop"}, {"outages": ["2-5"]}, {"outages": "all", "violation_price": 1e3}],
    ids=str,
)
@pytest.mark.slow
def test_a_row_that_cuts_buses_off_is_as_a_lone_dispatch(options, tmp_path, study30):
    names = ["none", "25-26", "27-30", "2-5"]
    (tmp_path / "rows.csv").write_text("\n".join(["outage", *names]))
    problem = study30.problem(**options)
    series = td.opf_series(problem, tmp_path / "rows.csv")
    for row, name in enumerate(names[1:], 1):
        alone = td.opf(problem.replace(grid=td.without(problem.grid, name)))
        assert series.objective[row] == approx(alone.objective, rel=1e-5, nan_ok=True)
        assert series.feasible[row] == alone.feasible
    assert np.isnan(series.cost[1]) == ("islands" not in options)
    if options.get("outages") == "all":  # without 27-30, these two would cut buses off
        lacking = np.array(problem.outages)[~series["covered"][2]]
        assert sorted(lacking) == ["27-29", "29-30"]


def test_a_row_without_the_slack_is_as_a_lone_dispatch(tmp_path, study30):
    (tmp_path / "rows.csv").write_text("load_scale,outage\n0.7,gen:1\n")
    problem = study30.problem()
    grid = td.without(problem.grid, "gen:1")
    lighter = grid.replace(load_p=0.7 * grid.load_p, load_q=0.7 * grid.load_q)
    alone = td.opf(problem.replace(grid=lighter))
    assert alone.feasible and alone.flow.gen_p[0] == 0
    assert td.opf_series(problem, tmp_path / "rows.csv").cost[0] == approx(alone.cost, rel=1e-6)


def test_a_study_gives_the_rates_and_more_samples_than_rows_repeat_them(tmp_path):
    tables = '[[outage_rates]]\ngen = [2, "gen:3"]\nrate = 0.5\n'
    tables += '[[outage_rates]]\nbranch = "all"\nrate = 0.01\n'
    tables += '[[outage_rates]]\nbranch = "1-2"\nrate = 0\n'
    (tmp_path / "study.toml").write_text(f'case = "ieee30"\n{tables}')
    (tmp_path / "rows.csv").write_text("load_scale\n0.5\n0.7\n0.9\n")
    words = "--scenarios", tmp_path / "rows.csv", "--samples", 2000, "--store", "all"
    tdopf_json("sweep", tmp_path / "study.toml", *words, "--out", tmp_path / "run.h5")
    run = td.read_run(tmp_path / "run.h5")
    assert run["gen_in_service"].mean(axis=0).tolist() == approx([1, 0.5, 0.5, 1, 1, 1], abs=0.05)
    assert run["in_service"][:, 0].all() and run["in_service"].mean() == approx(0.99, abs=0.002)
    scales = run["load_p"].sum(axis=1) / 283.4
    np.testing.assert_allclose(scales, np.resize([0.5, 0.7, 0.9], 2000))


def test_matpowers_fuels_name_the_plants():
    case = networks.tables(
        [(3, 0, 0, 0, 0), (1, 9, 0, 0, 0)], 3 * [(1, 3, 1.0, 9)], [(1, 2, 0.01, 0.03, 0, 50, 0, 0)]
    )
    study = td.load_study(case | {"genfuel": [["coal"], ["Solar"], ["wind"]]})
    assert (study.wind_units, study.solar_units) == (("gen:3",), ("gen:2",))


@pytest.mark.parametrize(
    ("words", "rows", "message"),
    [
        ("--wind-sigma 1", "", "--wind-sigma needs the weather model"),
        ("--correlation-length 50", "", "--correlation-length needs the buses' places"),
        ("--area-correlation 30", "", "--area-correlation must be from 0 to 1"),
        ("--gen-outage-rate 5", "", "--gen-outage-rate must be a chance"),
        ("--solar-power-sigma 0.1", "", "--solar-power-sigma needs --solar-units"),
        ("--wind-power-sigma 0.1 --wind-units gen:9", "", "no unit 'gen:9'"),
        ("--wind-power-sigma 0.1 --wind-units static:3", "", "has no static injection"),
        ("--samples 9", "load_scale\n1\n", "the file has 1 scenarios"),
        ("--samples 9 --load-sigma 0.1 --carry --interval 60", "air\n20\n", "more samples than"),
        ("", "outage\n1-2\n\n1-3\n", "line 3 names no outage"),
        ("", "outage\n1-2\n2-Jan\n", "line 3: There is no branch '2-Jan'"),
        ("", "outage\nbus:3\n", "only branches and generators"),
        ("", "in_service\n1\n", "It needs a branch"),
        ("", "in_service:1-2\n0.5\n", "must be 1 or 0"),
    ],
)
def test_bad_input(words, rows, message, tmp_path):
    (tmp_path / "rows.csv").write_text(rows)
    file = ["--scenarios", tmp_path / "rows.csv"] * bool(rows)
    done = tdopf("sweep", "ieee30", *words.split(), *file)
    assert done.exit_code == 2 and message in done.stderr, done.stderr
