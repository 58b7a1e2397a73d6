"""Actions after an outage, prices in steps, and dispatches that count on governors."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tests import dense, ipopt
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.pglib import pglib_path
from tests.routes.problems import CASES, HEAT, UNTRACED, network

FIVE = ["1-2", "1-3", "3-4", "2-5", "4-6"]
RAMPING = {"redispatch": 10, "ramp_rate": 1}
STEPS, STEPS_AS_TEXT = [(0, 5.0), (0.01, 10.0), (0.03, 1e4)], "5,0.01:10,0.03:1e4"


def peer(study, outages, **options):
    topology = study.grid.topology
    rows = [
        ([], [int(name[4:]) - 1]) if name.startswith("gen") else ([topology.branch_row(name)], [])
        for name in outages
    ]
    return ipopt.Model(study, 30, rows, **options).solve()


def tenth_of_p_max(study):
    return 0.1 * np.asarray(study.grid.p_max)


@cache
def redispatched():
    problem = td.load_study("ieee30").problem(outages=FIVE, **RAMPING)
    return problem, td.opf(problem)


def excess_after(problem, found, place, actions):
    grid = actions.apply(problem.apply(found.x), place)
    return dense.worst_excess(grid, problem.heat, grid.topology.branch_row(problem.outages[place]))


def test_redispatch_matches_ipopt_and_the_dense_oracle_finds_it_secure(study30):
    problem, found = redispatched()
    assert found.feasible and found.cost < 0.99 * td.opf(study30.problem(outages=FIVE)).cost
    assert found.cost == approx(peer(study30, FIVE, ramp=tenth_of_p_max(study30)), rel=1e-6)
    assert max(excess_after(problem, found, k, found.actions) for k in range(5)) < 1e-6
    assert (np.abs(found.actions.change) <= tenth_of_p_max(study30)[found.actions.row] + 1e-6).all()


def test_no_change_of_an_action_could_be_smaller():
    problem, found = redispatched()
    actions = jax.device_get(found.actions)
    assert set(actions.kind) == {"gen_p"} and len(actions.change) > 5
    for entry, place in enumerate(actions.outage.tolist()):
        less = actions.change * np.where(np.arange(len(actions.change)) == entry, 0.5, 1.0)
        assert excess_after(problem, found, place, replace(actions, change=less)) > 1e-6


def test_an_action_from_another_dispatch_keeps_its_limits_even_with_no_time():
    problem, found = redispatched()
    too_large = replace(found.actions, change=100 * np.asarray(found.actions.change))
    actions = problem.actions(found.x, too_large, tidy=False, time_limit=0)
    assert len(actions.change)
    assert (
        np.abs(actions.change) <= 0.1 * np.asarray(problem.grid.p_max)[actions.row] + 1e-9
    ).all()


def test_actions_are_found_for_any_dispatch_and_only_where_they_are_needed(study30):
    v_max = np.where(study30.grid.topology.bus_type == 1, 1.2, 1.05)
    grid = study30.grid.replace(v_min=0.8, v_max=v_max, q_min=-200.0, q_max=200.0)
    study = replace(study30, grid=grid)
    problem = study.problem(outages=[*FIVE, "10-20"], redispatch=10, ramp_rate=5)
    found = td.opf(study.problem(outages=()))
    actions = problem.actions(found.x)
    none = replace(actions, change=0 * actions.change)
    broken = [k for k in range(6) if excess_after(problem, found, k, none) > 1e-6]
    assert np.unique(actions.outage).tolist() == broken and 0 < len(broken) < 6
    assert max(excess_after(problem, found, k, actions) for k in broken) < 1e-6
    flows = problem.flows(found.x, actions)
    moved = (flows.gen_p - flows.gen_p[0])[actions.outage + 1, actions.row]
    np.testing.assert_allclose(moved, actions.change, atol=1e-9)


def test_with_no_ramp_it_is_the_preventive_dispatch(study30):
    expected = td.opf(study30.problem(outages=FIVE))
    for options in ({"redispatch": 0}, {"redispatch": 10, "ramp_rate": 0}):
        found = td.opf(study30.problem(outages=FIVE, **options))
        assert found.cost == approx(expected.cost, rel=1e-8) and not len(found.actions.change)


@pytest.mark.slow
@pytest.mark.parametrize("held_by", ["networks", "rows"])
def test_temperatures_hold_until_the_action_and_the_limits_after_it(study30, held_by, by_rows):
    options = {"redispatch": 10, "ramp_rate": 3, "switch_shunts": True, "max_temperature": 52}
    problem = study30.problem(outages=FIVE[:2], duration=300, **options)
    with by_rows() if held_by == "rows" else nullcontext():
        found = td.opf(problem)
    theirs = {"ramp": 3 * tenth_of_p_max(study30), "switches": True, "hottest": 52, "duration": 300}
    assert found.feasible and found.cost == approx(peer(study30, FIVE[:2], **theirs), rel=1e-4)
    limits = found.summary(problem)["limits"]
    assert any(
        each["kind"] == "early_temperature" and each["shadow_price"] > 0.01 for each in limits
    )
    waiting = td.screen(problem.apply(found.x), problem.heat, outages=FIVE[:2], duration=300)
    assert waiting.hottest_temperature.max() == approx(52, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "outages", "slack"),
    [
        ("case39_epri", ["21-22", "23-24", "2-3", "10-13", "6-7"], "single"),
        ("case118_ieee", ["30-17", "26-30", "23-25", "49-69", "gen:12"], "distributed"),
    ],
)
def test_redispatch_matches_ipopt_on_other_networks(case, outages, slack, by_rows):
    study = td.load_study(pglib_path(case))
    study = replace(study, grid=td.distribute_slack(study.grid)) if slack != "single" else study
    problem = study.problem(rise=30, outages=outages, **RAMPING)
    found, expected = td.opf(problem), peer(study, outages, ramp=tenth_of_p_max(study))
    assert found.feasible and found.cost == approx(expected, rel=1e-6)
    assert not td.opf(study.problem(rise=30, outages=outages)).cost < 1.001 * found.cost
    with by_rows():
        found = td.opf(problem)
    assert found.feasible and found.cost == approx(expected, rel=1e-4)


def test_a_price_in_steps_matches_ipopt(study30):
    problem = study30.problem(outages=FIVE, violation_price=STEPS_AS_TEXT, max_temperature=50)
    found = td.opf(problem)
    assert found.objective == approx(peer(study30, FIVE, price=STEPS, hottest=50), rel=1e-6)
    violations = found.summary(problem)["violations"]
    on_later_steps = {each["kind"] for each in violations if each["excess"] > 0.011}
    assert on_later_steps >= {"flow", "temperature", "vm"}
    assert found.cost + sum(each["cost"] for each in violations) == approx(
        found.objective, rel=1e-6
    )


def test_unserved_power_matches_ipopt_and_is_no_feasible_dispatch(study30):
    problem = study30.problem(outages=FIVE, unserved_price=STEPS_AS_TEXT)
    found = td.opf(problem)
    assert found.objective == approx(peer(study30, FIVE, unserved=STEPS), rel=1e-6)
    violations = found.summary(problem)["violations"]
    assert found.converged and not found.feasible
    assert {each["kind"] for each in violations} <= {"short_p", "short_q"}
    assert found.cost + sum(each["cost"] for each in violations) == approx(
        found.objective, rel=1e-6
    )


@pytest.mark.slow
def test_an_outage_with_no_power_flow_counts_by_what_it_leaves_unserved(by_rows):
    """Without 2-3, bus 3 is left on lines that cannot carry its load at any dispatch."""
    grid, costs = network(1)
    weak = np.isin(grid.topology.branch_names, ["3-4", "3-6"])
    grid = grid.replace(x=np.where(weak, 3.0, grid.x))
    options = {"outages": ["2-3"], "violation_price": 1e5}
    assert not td.opf(td.Problem(grid, costs, HEAT, **options)).covered.any()
    problem = td.Problem(grid, costs, HEAT, unserved_price=1e3, **options)
    found = td.opf(problem)
    assert found.covered.all() and found.objective > found.cost + 100
    assert excess_after_shedding(problem, found) < 1e-6
    with by_rows():
        assert td.opf(problem).objective == approx(found.objective, rel=1e-4)


def excess_after_shedding(problem, found):
    grid = found.actions.apply(problem.apply(found.x), 0)
    grid = grid.replace(load_p=grid.load_p - grid.static_p, load_q=grid.load_q - grid.static_q)
    return dense.worst_excess(grid, HEAT, grid.topology.branch_row("2-3"))


def test_a_shunt_with_steps_switches_by_whole_steps():
    case = UNTRACED["switch_shunts"]
    shunts = [replace(each, step=5.0) for each in case.remedies["shunts"]]
    found = td.opf(replace(case, remedies=case.remedies | {"shunts": shunts}).problem())
    assert found.feasible and len(found.actions.change)
    np.testing.assert_allclose(
        found.actions.change / 5, np.round(found.actions.change / 5), atol=1e-9
    )


def test_prices_count_the_actions():
    problem = UNTRACED["redispatch"].problem()

    def objective(change):
        loads = problem.grid.load_p + change * (np.arange(7) == 2)
        return td.opf(problem.replace(grid=problem.grid.replace(load_p=loads))).objective

    assert td.opf(problem).price_p[2] == approx(
        (objective(0.02) - objective(-0.02)) / 0.04, rel=2e-3
    )


def test_a_dispatch_leaves_an_area_the_reserve_that_its_governors_need():
    """The cheap unit's neighbour must be able to make all of its output."""
    grid, costs = network(3)
    grid = grid.replace(p_max=np.array([160, 60, 110.0]), rating=np.full(9, 300.0))
    grid = td.distribute_slack(grid, areas=[1, 1, 1, 1, 2, 2, 2])
    problem = td.Problem(grid, costs, HEAT, outages=["gen:1"])
    found = td.opf(problem)
    unlimited = problem.apply(found.x).replace(p_max=1e3, participation=np.array([1.0, 1, 0]))
    after = dense.after_outage(td.without(unlimited, "gen:1"), HEAT)[1]
    assert (
        found.feasible
        and after[1] == approx(60, abs=0.01)
        and after[2] == approx(found.flow.gen_p[2])
    )
    reserve = [each for each in found.summary(problem)["limits"] if each["kind"] == "reserve"]
    assert [each["bound"] for each in reserve] == [approx(60)] and reserve[0]["shadow_price"] > 1


def test_the_cases_own_ramps_come_first(tmp_path):
    study, path = td.load_study("ieee30"), tmp_path / "ramps.m"
    study.tables["RAMP_10"][1] = 8
    td.write_case(path, study)
    study = td.load_study(path)
    np.testing.assert_array_equal(study.ramps, [np.nan, 0.8, *4 * [np.nan]])
    ramp = study.problem(**RAMPING)._formulation.remedies.ramp
    np.testing.assert_allclose(ramp[1:], [8, *tenth_of_p_max(study)[2:]])
    with pytest.warns(td.ModelWarning, match="Generator 3, 4, 5, 6 has no ramp rate"):
        study.problem(redispatch=10)


def test_the_actions_are_in_the_text_the_json_the_result_file_and_the_reports(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        f'case = "ieee30"\noutages = {FIVE}\n[limits]\nredispatch = 10\nramp_rate = 1\n'
    )
    problem, found = redispatched()
    expected = found.summary(problem)["actions"]
    assert tdopf_json("opf", study)["actions"] == expected
    done = tdopf("opf", study, "--report", tmp_path / "one.html")
    assert "10 minutes of redispatch" in done.stdout and "An action follows 5 of 5" in done.stdout

    (tmp_path / "rows.csv").write_text("load_scale\n0.6\n1\n")
    tdopf("opf", study, "--scenarios", tmp_path / "rows.csv", "--out", tmp_path / "run.h5")
    stored = td.read_run(tmp_path / "run.h5").summary["actions"]
    stored = [each for each in stored if each.pop("scenario") == 1]
    assert stored == [each | {"change": approx(each["change"], abs=1e-3)} for each in expected]
    td.write_report(tmp_path / "run.h5", tmp_path / "run.html")
    change = f"{expected[0]['change']:.4f}"
    assert all(
        change in text for text in (done.stdout, *map(Path.read_text, tmp_path.glob("*.html")))
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["opf", "--redispatch", 10], "--redispatch needs ramp rates"),
        (["opf", "--ramp-rate", 1], "--ramp-rate needs --redispatch"),
        (["opf", "--redispatch", -1], "--redispatch must be at least 0"),
        (["opf", "--violation-price", "5,0.1:4"], "each further out and dearer"),
        (["opf", "--violation-price", "0.1:4"], "begin at 0"),
        (["opf", "--violation-price", "voltage=4"], "a price with no kind"),
        (["opf", "--violation-price", "1,volts=4"], "Did you mean 'voltage'"),
        (["opf", "--violation-price", "high"], "'high' is neither"),
        (["opf", "--unserved-price", "1,flow=4"], "--unserved-price has no kinds"),
        (["opf", "--unserved-price", "0"], "--unserved-price must be positive"),
        (["solve", "--switch-shunts"], "--switch-shunts is for opf"),
    ],
)
def test_bad_options(words, message):
    done = tdopf(words[0], "ieee30", "--outage", "1-2", *words[1:])
    assert done.exit_code == 2 and message in " ".join(done.stderr.split())


def test_actions_that_are_not_the_problems_are_refused():
    problem, found = redispatched()
    with pytest.raises(td.InputError, match="that this problem lacks"):
        problem.flows(found.x, replace(found.actions, outage=found.actions.outage + 3))
    with pytest.raises(td.InputError, match="Actions need"):
        CASES["hard"].problem().actions(np.ones(5))
    with pytest.raises(td.InputError, match="controlled shunts"):
        td.Problem(*network(1), switch_shunts=True)
