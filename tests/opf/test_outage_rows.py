"""Outages that are held by rows: their slopes, their faults, and a search that is cut short."""

import signal
from unittest import mock

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf.scopf.descent import Descent
from tdopf_jax._opf.scopf.rows import kept_slopes, responses
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.routes.problems import CASES, HEAT, Case, network

MORE = {
    "current": Case(1, ("2-3", "2-4", "2-6"), {"flow_limit": "current"}),
    "series": Case(1, ("2-3", "2-4", "2-6"), {"flow_limit": "series"}),
    "steady heat": Case(5, ("2-3", "2-6"), {"max_temperature": 48.0}),
    "seconds": Case(5, ("2-3", "2-6"), CASES["duration"].criteria | {"duration": 600.0}),
    "angles": Case(1, ("2-3", "2-6"), leaves={"angle_max": 4.5, "angle_min": -4.5}),
    "circuits": Case(1, ("2-3", "2-6"), leaves={"circuits": [1, 2, 1, 1, 1, 2, 1, 1, 1]}),
}


@pytest.mark.parametrize("name", MORE)
@pytest.mark.slow
def test_each_kind_of_row_gives_the_whole_networks_optimum(name, by_rows):
    problem = MORE[name].problem()
    whole = td.opf(problem)
    with by_rows():
        found = td.opf(problem)
    assert whole.cost > 1.0001 * td.opf(MORE[name].problem(())).cost
    assert found.feasible and found.converged and found.cost == approx(whole.cost, rel=1e-5)
    np.testing.assert_allclose(found.price_p, whole.price_p, rtol=1e-2)


def test_slopes_that_are_kept_lead_to_the_same_optimum(study30, by_rows, monkeypatch):
    problem = study30.problem(outages="all", violation_price=1e3)
    whole = td.opf(problem)
    monkeypatch.setattr(kept_slopes, "_FEWEST_STATES", 0)
    monkeypatch.setattr(responses, "_WORTH_A_PROGRAM", 1)
    with by_rows(), mock.patch.object(responses, "_respond", wraps=responses._respond) as solved:
        found = td.opf(problem)
    assert found.converged and found.objective == approx(whole.objective, rel=1e-5)
    assert {call.kwargs["has_slopes"] for call in solved.call_args_list} == {False, True}


def test_a_state_that_lacks_one_slope_finds_them_all_again(monkeypatch):
    def ids(state, place):
        zeros = np.zeros(len(state), int)
        return kept_slopes.SlopeIds(np.array(state), zeros, zeros, zeros, np.array(place))

    monkeypatch.setattr(kept_slopes, "_FEWEST_STATES", 0)
    earlier = kept_slopes.KeptSlopes(ids([1, 2, 3], [7, 7, 7]), np.arange(3.0), np.array([0, 1, 4]))
    found = kept_slopes.recalled(ids([1, 1, 2, 3], [7, 8, 7, 7]), earlier)
    assert found.age.tolist() == [0, 0, 2, 0] and found.slopes[2] == 1.0


def test_prices_with_a_duration_are_finite_differences(by_rows):
    problem = CASES["duration"].problem()

    def objective(change):
        loads = problem.grid.load_q + change * (np.arange(7) == 4)
        return td.opf(problem.replace(grid=problem.grid.replace(load_q=loads))).objective

    with by_rows():
        found = td.opf(problem)
    assert found.price_q[4] == approx((objective(0.02) - objective(-0.02)) / 0.04, abs=1e-3)


def test_hard_limits_that_conflict_name_their_faults(study30, by_rows):
    problem = study30.problem(outages=["1-2", "28-27"])
    whole = td.opf(problem).summary(problem)
    with by_rows():
        found = td.opf(problem).summary(problem)
    assert found["status"] == whole["status"] == "infeasible" and found["cost"] is None
    ours, theirs = ([(f["state"], f["element"]) for f in x["faults"][:4]] for x in (found, whole))
    assert ours == theirs and ours[0] == ("28-27", "bus 30")


def test_rows_drop_what_whole_networks_drop(study30, by_rows):
    problem = study30.problem(outages="all")
    with by_rows():
        found = td.opf(problem)
    assert found.max_violation < 1e-6 and found.summary(problem)["not_secured"] == ["28-27"]
    assert found.cost == approx(826.4540, rel=1e-5)


def test_valve_points_and_steps(by_rows):
    grid, costs = network(1)
    costs = td.Costs(costs.polynomial, valve_e=[40.0, 30.0, 0.0], valve_f=[0.08, 0.1, 0.0])
    shunts = [td.Control(4, 0.0, 12.0, step=4.0)]
    problem = td.Problem(grid, costs, HEAT, outages=CASES["hard"].outages, shunts=shunts)
    whole = td.opf(problem)
    with by_rows():
        found = td.opf(problem)
    assert found.feasible and found.cost == approx(whole.cost, rel=1e-5)
    assert found.x[-1] == approx(whole.x[-1])


def test_no_time_gives_the_first_dispatch_with_its_own_verdict(study30):
    priced = study30.problem(outages="all", violation_price=1e3)
    found = td.opf(priced, time_limit=0)
    assert found.status == td.OpfStatus.TIME_LIMIT and found.has_dispatch and not found.converged
    assert found.objective == approx(priced.fitness(found.x), rel=1e-8) and not found.feasible
    assert np.isnan(found.price_p).all()
    assert td.opf(priced, time_limit=1e6).objective == td.opf(priced).objective < found.objective

    hard = study30.problem(outages="all")
    found = td.opf(hard, time_limit=0)
    secure = np.asarray(td.screen(hard.apply(found.x), hard.heat, outages=hard.outages).violation)
    assert not found.feasible and 0 < found.covered.sum() == np.count_nonzero(secure == 0) < 37


def test_the_command_takes_a_time_limit():
    options = "opf", "ieee30", "--outage", "all", "--time-limit"
    found = tdopf_json(*options, 0, status=1)
    assert found["status"] == "time_limit" and "1-2" in found["not_secured"]
    assert "The time limit was reached" in tdopf(*options, 0).stdout
    assert "--time-limit must be 0 or more" in tdopf(*options, -1).stderr
    assert "--time-limit is for one dispatch" in tdopf(*options, 9, "--samples", 2).stderr


def test_a_time_limit_cannot_be_traced(study30):
    with pytest.raises(td.InputError, match="time_limit cannot be kept"):
        jax.jit(lambda problem: td.opf(problem, time_limit=1))(study30.problem())


def test_ctrl_c_gives_the_best_dispatch_so_far(study30, by_rows):
    def pressed_in_round_three(_, count, *__):
        if count == 3:
            signal.default_int_handler(signal.SIGINT, None)

    problem = study30.problem(outages="all", violation_price=1e3)
    with by_rows(), mock.patch.object(Descent, "_report", pressed_in_round_three):
        with pytest.raises(KeyboardInterrupt) as stopped:
            td.opf(problem)
        shown = tdopf_json("opf", "ieee30", "--outage", "all", "--violation-price", 1e3, status=130)
    found = stopped.value.optimum
    assert found.status == td.OpfStatus.INTERRUPTED and shown["status"] == "interrupted"
    assert found.objective == approx(problem.fitness(found.x), rel=1e-8)
    assert shown["objective"] == approx(found.objective) and shown["controls"]
    assert found.objective < td.opf(problem, time_limit=0).objective
