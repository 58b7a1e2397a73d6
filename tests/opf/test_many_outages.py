"""The dispatch against many outages: priced violations, rows, and every kind of contingency."""

import csv
import time
from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf import near_limits
from tdopf_jax._opf.outage_effects import OutageEffects
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.rows import linearisation
from tdopf_jax._opf.scopf.short_list import ShortList
from tdopf_jax._security import assess
from tests import ipopt, networks
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.pglib import pglib_path
from tests.places import REFERENCE

PRICED = {
    row["case"]: row
    for row in csv.DictReader((REFERENCE / "priced_optima.csv").read_text().splitlines())
}


@pytest.fixture(scope="module")
def study24():
    return td.load_study(pglib_path("case24_ieee_rts"))


def recomputed(problem, found, price):
    """The objective from plain power flows, with the limits written out again."""
    grid = problem.apply(found.x).replace(vm=found.flow.vm, va=found.flow.va)
    top, outages = grid.topology, td.contingencies(grid, problem.outages)
    flow = jax.device_get(
        jax.vmap(lambda one: td.power_flow(td.without(grid, one), problem.heat))(outages)
    )

    def beyond(value, low, high):
        return np.maximum(np.maximum(np.asarray(low) - value, value - np.asarray(high)), 0).sum()

    mva = np.maximum(np.hypot(flow.p_from, flow.q_from), np.hypot(flow.p_to, flow.q_to))
    power = beyond(mva, 0, grid.rating) + beyond(flow.gen_p, grid.p_min, grid.p_max)
    power += beyond(flow.gen_q, grid.q_min, grid.q_max)
    across = np.where(mva > 0, flow.va[:, top.from_bus] - flow.va[:, top.to_bus], 0)
    rest = beyond(flow.vm, grid.v_min, grid.v_max) + np.deg2rad(
        beyond(across, grid.angle_min, grid.angle_max)
    )
    return found.cost + price * (power / top.base_mva + rest)


@pytest.mark.parametrize("name", ["case14_ieee", "case24_ieee_rts", "case30_as"])
def test_priced_optima(name):
    problem = td.load_study(pglib_path(name)).problem(rise=30, outages="all", violation_price=1e5)
    found, known = td.opf(problem), PRICED[name]
    assert len(problem.outages) == int(known["outages"]) and found.covered.all()
    assert recomputed(problem, found, 1e5) == approx(float(known["objective"]), rel=1e-5)
    assert found.objective == approx(float(known["objective"]), rel=1e-5)
    assert found.converged and not found.feasible

    summary = found.summary(problem)
    violations = summary["violations"]
    assert sum(each["cost"] for each in violations) == approx(
        found.objective - found.cost, rel=1e-5
    )
    assert all(each["cost"] == approx(1e5 * each["excess"]) for each in violations)
    assert {each["state"] for each in violations} <= set(summary["security_prices"])


def test_rows_reach_the_optimum_and_the_prices_of_whole_networks(
    study24, by_rows, monkeypatch, caplog
):
    caplog.set_level("INFO", "tdopf_jax")
    problem = study24.problem(rise=30, outages="all", violation_price=1e5)
    whole = td.opf(problem)
    monkeypatch.setattr(assess, "_BUS_STATES_AT_ONCE", 24 * 16)
    with by_rows():
        found = td.opf(problem)
    known = float(PRICED["case24_ieee_rts"]["objective"])
    assert recomputed(problem, found, 1e5) == approx(known, rel=1e-5)
    assert found.objective == approx(recomputed(problem, found, 1e5), rel=1e-8)
    intact = td.power_flow(problem.apply(found.x), problem.heat)
    np.testing.assert_allclose(found.flow.p_from, intact.p_from, atol=1e-5)
    assert "Round 5" in caplog.text and "left to save" in caplog.text and found.stationarity < 1e-5
    np.testing.assert_allclose(found.price_p, whole.price_p, rtol=1e-2)
    ours, theirs = (each.summary(problem)["security_prices"] for each in (found, whole))
    dear = {state: price for state, price in theirs.items() if price > 1e4}
    assert len(dear) > 3 and {state: ours[state] for state in dear} == approx(dear, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "outages", "price"),
    [
        ("case24_ieee_rts", ["gen:23", "gen:3", "gen:33+1-2", "1-3+1-5"], None),
        ("case30_as", ["gen:1", "gen:2", "gen:4", "25-26", "12-13", "2-4+2-6"], 1e4),
    ],
)
def test_generator_outages_with_a_distributed_slack(name, outages, price, by_rows):
    study = td.load_study(pglib_path(name))
    problem = study.problem(
        rise=30, outages=outages, slack="distributed", islands="drop", violation_price=price
    )
    found, lost = td.opf(problem), td.contingencies(study.grid, outages)
    rows = [
        (branches[branches >= 0], gens[gens >= 0])
        for branches, gens in zip(lost.branches, lost.gens, strict=True)
    ]
    shared = replace(study, grid=study.grid.replace(participation=study.grid.p_max))
    assert found.objective == approx(ipopt.Model(shared, 30, rows, price).solve(), rel=1e-5)
    assert found.objective > 1.001 * td.opf(study.problem(rise=30)).cost
    assert price or found.feasible
    with by_rows():
        modelled = td.opf(problem)
    assert modelled.objective == approx(found.objective, rel=5e-4)
    assert modelled.feasible == found.feasible and modelled.stationarity < 1e-4


@pytest.mark.slow
def test_the_swarm_solves_the_same_priced_problem(study30):
    problem = study30.problem(outages=["28-27", "gen:3"], slack="distributed", violation_price=1e3)
    local, found = td.opf(problem), td.solve(problem, trials=2, iterations=10)
    assert not found.feasible and found.objective == approx(local.objective, rel=1e-6)
    assert problem.fitness(local.x) == approx(local.objective, rel=1e-8)
    assert found.objective > found.cost and found.states == ("intact", "28-27", "gen:3")


def test_which_limits_hold_after_an_outage(study30):
    def broken(**options):
        problem = study30.problem(outages="28-27", violation_price=1e3, **options)
        return {each["kind"] for each in td.opf(problem).summary(problem)["violations"]}

    assert "vm" in broken() and broken(outage_limits="flow") == broken() - {"vm"}
    assert broken(outage_vmin=0.8) == broken() - {"vm"}
    assert broken(outage_limits="none") == set()
    with pytest.raises(td.InputError, match="Did you mean 'voltage'"):
        study30.problem(outage_limits="flow,voltag")


def two_lines(load):
    """Cheap power comes to the load over two long lines. A dear unit of 60 MW stands beside it."""
    line = (1, 2, 0.02, 0.8, 0, 0, 0, 0)
    case = networks.tables(
        [(3, 0, 0, 0, 0), (1, load, 0, 0, 0)], [(1, 0, 1.0, 900), (2, 0, 1.0, 0)], [line, line]
    )
    grid = td.load_case(case).replace(p_max=np.array([300, 60.0]), v_min=0.8)
    return td.Problem(grid, td.Costs([[0, 10.0], [0, 50.0]]), outages="all", violation_price=1e5)


@pytest.mark.parametrize("uses_rows", [False, True])
def test_a_dispatch_is_found_that_gives_an_outage_a_power_flow(uses_rows, by_rows):
    problem = two_lines(load=110.0)
    unsecured = td.opf(td.Problem(problem.grid, problem.costs))
    assert not td.power_flow(td.without(problem.apply(unsecured.x), 0)).converged
    with by_rows() if uses_rows else nullcontext():
        found = td.opf(problem)
    assert found.feasible and found.covered.all() and found.cost > unsecured.cost


@pytest.mark.parametrize("unscreened_rounds", [1, 100])
def test_an_unwatched_outage_keeps_its_power_flow(unscreened_rounds, by_rows, caplog):
    """Relieving the three rated lines sends more over the long pair than one of them carries."""
    long, rated = (1, 2, 0.02, 0.8, 0, 0, 0, 0), (3, 2, 0.001, 0.01, 0, 12.5, 0, 0)
    case = networks.tables(
        [(3, 0, 0, 0, 0), (1, 110, 0, 0, 0), (1, 0, 0, 0, 0), (1, 1, 0, 0, 0)],
        [(1, 0, 1.0, 900), (2, 0, 1.0, 0), (3, 0, 1.0, 0)],
        [*20 * [(1, 4, 0.001, 0.01, 0, 0, 0, 0)], *3 * [rated], long, long],
    )
    grid = td.load_case(case).replace(p_max=np.array([300, 60, 45.0]), v_min=0.8)
    costs = td.Costs([[0, 20.0], [0, 50.0], [0, 10.0]])
    problem = td.Problem(grid, costs, outages="all", violation_price=1e5, outage_limits="flow")
    whole = td.opf(problem)

    def is_enough_for(short_list, *_, **__):
        return short_list.rounds_unscreened < unscreened_rounds

    rare_screens = mock.patch.object(ShortList, "is_enough_for", is_enough_for)
    with by_rows(), rare_screens, caplog.at_level("INFO", "tdopf_jax"):
        found = td.opf(problem)
    assert "Going back to where it had one" in caplog.text
    assert found.covered.all() and found.objective == approx(whole.objective, rel=1e-3)


def test_rounds_that_screen_by_a_bound_reach_the_optimum(by_rows, monkeypatch):
    problem = td.load_study(pglib_path("case118_ieee")).problem(
        rise=30, outages="all", violation_price=1e5, outage_limits="flow"
    )
    with by_rows():
        expected = td.opf(problem)
        monkeypatch.setattr(sizes, "STATES_LIKE_A_ROUND", 50)
        monkeypatch.setattr(linearisation, "_MANY_STATES", 0)
        monkeypatch.setattr(linearisation, "_WORST_FEW", 1)
        spy = mock.create_autospec(OutageEffects.may_break, side_effect=OutageEffects.may_break)
        monkeypatch.setattr(OutageEffects, "may_break", spy)
        found = td.opf(problem)
    assert spy.call_count > 1 and found.converged
    assert found.objective == approx(expected.objective, rel=1e-4)


def test_a_time_limit_leaves_time_to_check_the_last_steps(study30, by_rows, monkeypatch):
    """Each state takes a second here, and only the time limit can ask for a full screen."""
    clock, measure = [0.0], near_limits._measure

    def timed(*arguments, **options):
        clock[0] += len(arguments[2].branches)
        return measure(*arguments, **options)

    def only_two(short_list, *_):
        return short_list._replace(states=np.arange(3))

    problem = study30.problem(outages="all", violation_price=1e3)
    monkeypatch.setattr(near_limits, "_FEWEST_AT_ONCE", 4)
    monkeypatch.setattr(near_limits, "_BUS_STATES_AT_ONCE", 0)
    monkeypatch.setattr(near_limits, "_measure", timed)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(ShortList, "following", only_two)
    monkeypatch.setattr(ShortList, "is_enough_for", lambda *_, **__: True)
    with by_rows():
        first, later = (td.opf(problem, time_limit=limit) for limit in (0, 82))
    assert later.status == td.OpfStatus.TIME_LIMIT and later.objective < first.objective


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["case6495_rte", "case6515_rte"])
def test_thousands_of_outages_that_each_pay_a_little(name):
    study = td.load_study(pglib_path(name))
    found = td.opf(study.problem(rise=30, outages="all", violation_price=1e5, outage_limits="flow"))
    assert found.converged and found.stationarity < 1e-3


def test_an_outage_that_can_have_no_power_flow_is_named():
    problem = two_lines(load=150.0)
    found = td.opf(problem)
    assert found.converged and found.summary(problem)["not_secured"] == ["1-2", "1-2:2"]
    assert "2 outages dropped" in repr(found)


def test_without_a_price_what_cannot_be_secured_is_dropped():
    found = tdopf_json("opf", "ieee30", "--outage", "all", "--accept-unsecured")
    assert found["feasible"] and found["cost"] == approx(826.4540, abs=1e-4)
    assert (len(found["outages"]), found["not_secured"]) == (37, ["28-27"])


@pytest.mark.slow
def test_harsh_outages_do_not_shut_out_mild_ones():
    """Adding them worst first secures only 31."""
    problem = td.load_study(pglib_path("case57_ieee")).problem(rise=30, outages="all")
    found = td.opf(problem)
    assert found.max_violation < 1e-6 and found.covered.sum() >= 35


def test_the_command_and_the_study_file_take_a_price(tmp_path):
    study = tmp_path / "priced.toml"
    study.write_text(
        'case = "ieee30"\noutages = ["28-27"]\n[limits]\nviolation_price = 1000\n'
        'outage_limits = ["flow", "voltage"]\noutage_vmin = 0.93\n'
    )
    options = "--violation-price", 1000, "--outage-limits", "flow,voltage", "--outage-vmin", 0.93
    found = tdopf_json("opf", "ieee30", "--outage", "28-27", *options, status=1)
    assert found == tdopf_json("opf", study, status=1)
    assert not found["feasible"] and found["objective"] > found["cost"]
    assert {
        (each["state"], each["bound"]) for each in found["violations"] if each["kind"] == "vm"
    } == {("28-27", 0.93)}
    shown = tdopf("opf", study).stdout
    assert "NOT FEASIBLE: the intact network keeps its limits" in shown and "Cost, $/h" in shown
