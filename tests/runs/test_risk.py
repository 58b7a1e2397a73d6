"""A dispatch for a stated risk keeps it in an independent sweep, and costs no more than it must."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import tdopf_jax as td
from tests import networks
from tests.closeness import approx
from tests.commands import assert_same_bits, tdopf, tdopf_json
from tests.pglib import pglib_path
from tests.routes.problems import CASES, HEAT, UNTRACED


def two_lines():
    """A cheap slack feeds two loads of 80 MW, each over its own line and beside a dearer unit."""
    case = networks.tables(
        [(3, 0, 0, 0, 0), (2, 80, 0, 0, 0), (2, 80, 0, 0, 0)],
        [(bus, 40, 1.0, 90) for bus in (1, 2, 3)],
        [(1, bus, 0.0, 0.01, 0, 60, 0, 0) for bus in (2, 3)],
    )
    return td.Problem(td.load_case(case), td.Costs([[0, 10.0], [0, 11.0], [0, 30.0]]))


def test_the_dearer_margin_is_left_more_of_the_risk():
    """Each line's error is its own load's, so the optimum has a closed form."""
    found = td.opf_for_risk(two_lines(), 0.05, load_sigma=0.05)
    margins = np.asarray(found.optimum.flow.gen_p)[1:] - 20
    chances = norm.sf(margins / 4)
    joint = 1 - np.prod(1 - chances)
    assert found.meets_risk and found.chance[1] < joint < found.chance[2] < 0.05

    first = np.geomspace(1e-6, joint, 5000)[:-1]
    second = 1 - (1 - joint) / (1 - first)
    least = np.min(4 * (1 * norm.isf(first) + 20 * norm.isf(second)))
    evenly = 4 * 21 * norm.isf(1 - (1 - joint) ** 0.5)
    assert found.price_of_safety == approx(least, rel=0.005) and least < 0.9 * evenly
    limits = found.summary()["risk"]["limits"]
    assert [each["element"] for each in limits] == ["branch 1-3", "branch 1-2"]
    assert [each["margin"] for each in limits] == approx(margins[::-1], rel=1e-3)
    assert [each["chance"] for each in limits] == approx(chances[::-1], abs=0.003)


def test_over_many_seeds_the_true_chance_is_within_the_risk():
    def true_chance(seed):
        found = td.opf_for_risk(problem, 0.05, load_sigma=0.05, samples=2000, seed=seed)
        return 1 - norm.cdf((np.asarray(found.optimum.flow.gen_p)[1:] - 20) / 4).prod()

    problem = two_lines()
    chances = np.array([true_chance(seed) for seed in range(25)])
    assert np.count_nonzero(chances > 0.05) <= 2 and np.median(chances) > 0.025


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("hard", "duration") else pytest.param(name, marks=pytest.mark.slow)
        for name in (
            "hard",
            "duration",
            "band",
            "ends",
            "interface",
            "voltage change",
            "objectives",
        )
    ],
)
@pytest.mark.slow
def test_a_sweep_counts_the_same_chance(name):
    case = CASES[name]
    problem = case.problem()
    draws = {"samples": 4000, "load_sigma": 0.01, "ambient_sigma": 0.5}
    found = td.opf_for_risk(problem, 0.05, **draws)
    assert found.meets_risk and found.optimum.feasible and found.price_of_safety > 0
    fresh = td.sweep(found.grid, HEAT, outages=case.outages, **case.criteria, **draws, seed=1)
    assert fresh.insecure[1] < found.chance[2] and found.chance[1] < fresh.insecure[2]
    assert fresh.insecure[0] > 0.025


@pytest.mark.slow
@pytest.mark.parametrize("path", ["jax"], indirect=True)
def test_on_the_jax_path(path):
    found = td.opf_for_risk(two_lines(), 0.05, load_sigma=0.05, samples=4000)
    assert found.meets_risk and found.chance[0] > 0.03


@pytest.mark.slow
def test_outages_that_are_held_by_rows(by_rows):
    problem = CASES["hard"].problem()
    whole = td.opf_for_risk(problem, 0.05, load_sigma=0.01, samples=4000)
    with by_rows():
        found = td.opf_for_risk(problem, 0.05, load_sigma=0.01, samples=4000)
    assert found.meets_risk and found.price_of_safety == approx(whole.price_of_safety, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("accepted", [False, True])
def test_an_outage_that_cannot_be_secured(accepted):
    case = CASES["all"]
    grid, costs = case.problem().grid, case.problem().costs
    problem = td.Problem(grid, costs, HEAT, outages="all", accept_unsecured=accepted)
    found = td.opf_for_risk(problem, 0.05, load_sigma=0.002, samples=4000)
    summary = found.summary()
    assert summary["not_secured"] == td.opf(problem).summary(problem)["not_secured"] != []
    assert found.meets_risk == summary["feasible"] == accepted


@pytest.mark.slow
@pytest.mark.exhaustive
def test_case118_costs_less_than_equal_shares_of_the_risk():
    study = td.load_study(pglib_path("case118_ieee"))
    problem = study.problem(rise=30, slack="governors")
    found = td.opf_for_risk(problem, 0.01, load_sigma=0.03)
    fresh = td.sweep(found.grid, problem.heat, samples=10**6, load_sigma=0.03, seed=1)
    assert found.meets_risk and found.cost < 97_496 and fresh.insecure[0] <= 0.01


def test_a_risk_out_of_reach_gives_the_least_that_was_found():
    """With at most 26 MW beside it, the second line has 6 MW to spare, or 1.5 deviations."""
    problem = two_lines()
    problem = problem.replace(grid=problem.grid.replace(p_max=np.array([300, 300, 26.0])))
    found = td.opf_for_risk(problem, 0.01, load_sigma=0.05)
    assert not found.meets_risk and not found.summary()["feasible"]
    assert 0.9 * norm.sf(1.5) < found.chance[0] < 1.3 * norm.sf(1.5)


def test_a_files_rows_are_the_samples_if_nothing_is_drawn(tmp_path):
    loads = 80 + np.random.default_rng(0).exponential(3, 4000)
    (tmp_path / "rows.csv").write_text("\n".join(["load_p:3", *map(str, loads)]))
    found = td.opf_for_risk(two_lines(), 0.05, scenarios=tmp_path / "rows.csv")
    is_over = loads[1::2] - found.optimum.flow.gen_p[2] > 60
    assert found.meets_risk and found.samples == 2000
    assert found.chance[0] == approx(is_over.mean(), abs=1e-3) and found.chance[0] > 0.02
    with pytest.raises(td.InputError, match="needs at least 7,676"):
        td.opf_for_risk(two_lines(), 0.001, scenarios=tmp_path / "rows.csv")
    with pytest.raises(td.InputError, match="every row or member is a sample"):
        td.opf_for_risk(two_lines(), 0.05, scenarios=tmp_path / "rows.csv", samples=500)


def test_few_samples_span_a_long_file(tmp_path):
    """Only the last rows are heavy, and they are a tenth of them."""
    (tmp_path / "rows.csv").write_text("load_p:3\n" + 18_000 * "80\n" + 2000 * "90\n")
    options = {"scenarios": tmp_path / "rows.csv", "load_sigma": 0.01, "samples": 1000}
    found = td.opf_for_risk(two_lines(), 0.05, **options)
    assert found.meets_risk and found.optimum.flow.gen_p[2] > 30


def test_the_fewest_samples_that_a_risk_needs_will_do():
    found = td.opf_for_risk(two_lines(), 0.01, load_sigma=0.05, samples=381)
    assert found.meets_risk and found.chance[0] == 0


@pytest.mark.slow
def test_the_command_its_file_its_sweep_and_its_page(tmp_path):
    words = "ieee30", "--outage", "1-2", "--load-sigma", 0.02, "--samples", 5000
    out = tmp_path / "safe.h5"
    found = tdopf_json("opf", *words, "--risk", 0.04, "--out", out, "--report", tmp_path / "a.html")
    risk = found["risk"]
    assert found["feasible"] and risk["chance"][2] <= 0.04 and td.read_run(out).summary == found
    swept = tdopf_json("sweep", *words, "--controls", out, "--seed", 1)
    assert swept["insecure"][0] == approx(risk["chance"][0], abs=0.015)
    chances = [each["chance"][0] for each in risk["curve"]]
    assert len(chances) > 2 and chances[0] > 0.4 and risk["curve"][0]["objective"] < found["cost"]
    for page in (tmp_path / "a.html", td.write_report(out)):
        text = page.read_text(encoding="utf-8")
        assert "WITHIN the risk of 4%" in text and "Cost against risk. Each" in text


@pytest.mark.slow
def test_each_row_of_a_series_keeps_the_risk(tmp_path):
    rows = tmp_path / "rows.csv"
    rows.write_text("time,load_scale\n2026-07-01T12:00,0.9\n2026-07-01T13:00,1\n")
    words = "ieee30", "--outage", "1-2", "--load-sigma", 0.02, "--scenarios", rows
    asked = "opf", *words, "--risk", 0.04, "--samples", 5000, "--out"
    found = tdopf_json(*asked, tmp_path / "day.h5")
    assert found["risk"]["meets_risk"] == [True, True] and found["cost"][0] < found["cost"][1] - 50
    stored = "--store", "status", "--out", tmp_path / "swept.h5"
    swept = tdopf_json(
        "sweep", *words, "--controls", tmp_path / "day.h5", "--samples", 9000, *stored
    )
    assert 0.02 < swept["insecure"][0] < 0.04
    tdopf(*asked, tmp_path / "again.h5", "--block-size", 2)
    assert_same_bits(tmp_path / "again.h5", tmp_path / "day.h5")
    assert "WITHIN the risk of 4% in 2 of 2" in td.write_report(tmp_path / "day.h5").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--risk 5", "--risk is a chance above 0 and up to 0.5"),
        ("--risk 0.001 --samples 1000", "too small for 1,000 samples. It needs at least 3,838"),
        ("--risk 1e-9", "It needs at least 3,841,458,817"),
        ("--risk 0.01 --load-sigma 0", "needs errors to draw"),
        ("--risk 0.01 --time-limit 5", "--time-limit is for one dispatch, with no --risk"),
        ("--risk 0.01 --linked", "--linked needs --scenarios"),
        ("--risk 0.01 --outage 1-2 --switch-shunts", "--switch-shunts is for opf"),
        ("--wind-sigma 1", "or else --risk"),
    ],
)
def test_bad_input(words, message):
    done = tdopf("opf", "ieee30", *words.split())
    assert done.exit_code == 2 and message in done.stderr, done.stderr


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(td.InputError, match="cannot be traced"):
        jax.jit(lambda problem: td.opf_for_risk(problem, 0.1).cost)(two_lines())
    with pytest.raises(td.InputError, match="redispatch"):
        td.opf_for_risk(UNTRACED["redispatch"].problem(), 0.1)


@pytest.mark.slow
def test_temperature_limits_in_an_ensemble_with_errors_on_top(tmp_path):
    tdopf("example", tmp_path)
    with xr.open_dataset(tmp_path / "forecast.nc") as forecast, xr.set_options(keep_attrs=True):
        hours = forecast.isel(time=[12, 14])
        members = [hours.assign(u10=hours.u10 * k, v10=hours.v10 * k) for k in (1, 0.7, 1.2)]
        xr.concat(members, "member").to_netcdf(tmp_path / "members.nc")
    words = tmp_path / "valley.toml", "--weather", tmp_path / "members.nc", "--wind-sigma", 0.3
    words += "--outage", "1-2", "--flow-limit", "none", "--samples", 12_000
    found = tdopf_json("opf", *words, "--risk", 0.03, "--out", tmp_path / "day.h5")
    assert len(found["cost"]) == 2 and min(found["risk"]["price_of_safety"]) > 10
    assert {each["kind"] for each in found["binding"]} >= {"temperature"}
    swept = tdopf_json("sweep", *words, "--controls", tmp_path / "day.h5", "--seed", 1)
    assert 0.02 < swept["insecure"][0] < 0.03


@pytest.mark.parametrize(("rating", "needs_margins"), [(120, False), (92, True)])
def test_limits_that_do_not_bind_in_the_forecast(rating, needs_margins):
    """The cheapest dispatch has 10 or 3 deviations to spare, of which the second is too little."""
    problem = two_lines()
    problem = problem.replace(grid=problem.grid.replace(rating=rating))
    found = td.opf_for_risk(problem, 0.001, load_sigma=0.05, samples=100_000)
    assert found.meets_risk and (found.price_of_safety > 0.1) == needs_margins
