"""Periods that ramps, stores and carried heat tie together, in Python."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from pytest import approx

import tdopf_jax as td
from tests import networks
from tests.ipopt_linked import Linked
from tests.pglib import pglib_path

DAY = np.round(0.65 + 0.35 * np.sin(np.pi * (np.arange(24) + 0.5) / 24) ** 2, 4)


def periods(problem, scales):
    grid = problem.grid
    loads = ({"load_p": k * grid.load_p, "load_q": k * grid.load_q} for k in scales)
    return [problem.replace(grid=grid.replace(**each)) for each in loads]


def outputs(found):
    return np.array([each.flow.gen_p for each in found.periods])


def two_buses(prices, storage=(), least=0.0, **options):
    """A cheap unit of 60 MW and a dear one, for 50 MW of load beyond a line with no losses."""
    case = networks.tables(
        [(3, 0, 0, 0, 0), (1, 50, 0, 0, 0)],
        [(1, 0, 1.0, 90), (1, 0, 1.0, 90)],
        [(1, 2, 0.0, 0.03, 0, 0, 0, 0)],
    )
    grid = td.load_case(case).replace(p_max=np.array([60.0, 300]), p_min=np.array([least, 0]))
    costs = td.Costs([[0, price] for price in prices])
    return td.Problem(grid, costs, storage=storage, **options)


@pytest.mark.parametrize(
    ("ramps", "has_stores", "cost"),
    [(False, False, 1_854_319.16), (True, False, 1_854_584.73), (True, True, 1_854_559.90)],
)
def test_a_day_of_case118_has_ipopts_optimum(ramps, has_stores, cost):
    stores = [
        td.Storage(58, 800, 200, 0.9, initial=200),
        td.Storage(115, 400, 100, 0.95, initial=100),
    ]
    study = replace(td.load_study(pglib_path("case118_ieee")), storage=stores if has_stores else ())
    found = td.opf_linked(
        periods(study.problem(rise=30, ramp_rate=10 / 60 if ramps else None), DAY)
    )
    assert found.feasible.all() and found.cost == approx(cost, rel=1e-7)
    if ramps:
        moved = np.abs(np.diff(outputs(found), axis=0))
        assert (moved - 0.1 * study.grid.p_max).max() == approx(0, abs=1e-4)


@pytest.mark.parametrize("price", [None, 30.0])
def test_outages_in_every_period_agree_with_ipopt(price):
    store = td.Storage(6, energy=40, power=15, efficiency=0.95, initial=10)
    study = replace(td.load_study(pglib_path("case30_as")), storage=(store,))
    scales = 0.6, 0.75, 0.95, 0.8
    names = ["1-2", "2-5", "4-6"]
    problem = study.problem(rise=30, outages=names, ramp_rate=0.2, violation_price=price)
    found = td.opf_linked(periods(problem, scales))
    outages = [([study.grid.topology.branch_row(name)], []) for name in names]
    ramp = 0.12 * study.grid.p_max
    theirs = Linked(study, scales, ramp=ramp, stores=[store], rise=30, outages=outages, price=price)
    assert found.objective == approx(theirs.solve(), rel=1e-6)
    assert found.feasible.all() == (price is None)
    unsecured = td.opf_linked(periods(study.problem(rise=30, ramp_rate=0.2), scales))
    assert found.objective > 1.0005 * unsecured.objective


def test_carried_heat_agrees_with_ipopt_and_with_flows_through_time():
    study = td.load_study(pglib_path("case14_ieee"))
    study = replace(study, grid=study.grid.replace(p_max=np.array([340.0, 140, 0, 0, 0])))
    scales = 0.5, 0.95, 1.0, 1.0, 0.7
    problem = study.problem(rise=200, max_temperature=58)
    found = td.opf_linked(periods(problem, scales), hours=1 / 12, carry=True)
    theirs = Linked(study, scales, hours=1 / 12, carry=True, rise=200, hottest=58)
    assert found.feasible.all() and found.cost == approx(theirs.solve(), rel=1e-4)
    assert found.cost < 0.99 * sum(td.opf(each).cost for each in periods(problem, scales)) / 12

    flow = None
    for own, each in zip(periods(problem, scales), found.periods, strict=True):
        later = {} if flow is None else {"start": flow, "after": 300.0}
        flow = td.power_flow(own.apply(each.x), own.heat, **later)
        np.testing.assert_allclose(each.flow.temperature, flow.temperature, atol=1e-4)
    assert max(each.flow.temperature.max() for each in found.periods) == approx(58, abs=1e-3)


def test_a_store_moves_cheap_energy_and_says_what_it_is_worth():
    store = td.Storage(1, energy=18, power=30, efficiency=0.9, self_discharge=0.1)
    found = td.opf_linked(periods(two_buses((10, 50), [store]), (0.6, 2.0)))
    # It fills with 20 MW, keeps 0.9 of 18 MWh, and gives 0.9 of that.
    assert found.storage_p.ravel() == approx([-20, 14.58], abs=1e-4)
    assert found.storage_energy.ravel() == approx([18, 0], abs=1e-4)
    assert found.cost == approx(10 * (50 + 60) + 50 * (40 - 14.58))
    assert found.storage_value.ravel() == approx([10 / 0.9, 50 * 0.9], rel=1e-5)
    assert [each.price_p[1] for each in found.periods] == approx([10, 50], rel=1e-5)


@pytest.mark.parametrize("solve", [td.opf_linked, jax.jit(td.opf_linked)], ids=["plain", "jit"])
def test_a_store_burns_no_energy_at_a_negative_price(solve):
    store = td.Storage(1, energy=5, power=30, efficiency=0.5, initial=5)
    found = solve(periods(two_buses((-10, 50), [store]), (0.5, 0.5)))
    drawn = np.asarray(found.storage_p).ravel()
    energy = 5 - np.cumsum(np.where(drawn > 0, drawn / 0.5, drawn * 0.5))
    assert found.feasible.all() and found.storage_energy.ravel() == approx(energy, abs=1e-5)
    assert energy.max() <= 5 + 1e-4 and energy[-1] >= 5 - 1e-4
    # To charge at 30 MW and discharge at 7.5 all the time would have earned 950 $.
    assert found.cost > -600


def test_a_store_levels_the_load_for_the_least_loss():
    store = td.Storage(1, energy=40, power=30, efficiency=0.9)
    problem = two_buses((10, 50), [store], minimise="loss")
    problem = problem.replace(grid=problem.grid.replace(r=np.array([0.02])))
    found = td.opf_linked(periods(problem, (0.4, 1.6)))
    assert found.feasible.all() and found.storage_p[0, 0] < -20
    for each in found.periods:
        assert each.objective == approx(float(each.flow.loss), abs=1e-5)


def test_a_converter_has_its_rating_and_its_losses():
    store = td.Storage(1, 100, 80, initial=100, final=0, rating=25, resistance=0.2, standby_p=1)
    found = td.opf_linked(periods(two_buses((10, 50), [store]), (2.0,)))
    vm = float(found.periods[0].flow.vm[1])
    assert found.storage_p[0, 0] == approx(25, abs=1e-3)
    assert found.storage_energy[0, 0] == approx(100 - 25 - 1 - 20 * (0.25 / vm) ** 2, abs=1e-3)


def test_the_slack_ramps_too_and_a_ramp_has_its_price():
    problem = two_buses((10, 50), ramps=[np.nan, 0.5])  # the dear unit is the slack
    found = td.opf_linked(periods(problem, (1.0, 2.4)))
    assert outputs(found) == approx(np.array([[20, 30], [60, 60]]), abs=1e-4)
    assert found.periods[1].shadow_prices["ramp"][0] == approx([0, 40 * 100], abs=1e-2)


def test_a_period_at_fault_does_not_take_the_others_with_it():
    found = td.opf_linked(periods(two_buses((10, 50), ramps=[0.1, 0.1]), (1.0, 1.1, 3.0, 3.1)))
    status = [td.OpfStatus(int(each.status)).label for each in found.periods]
    assert status == ["converged", "converged", "infeasible", "converged"]
    assert found.periods[2].faults["ramp"].sum() == approx((95 - 12) / 100, abs=1e-4)
    assert found.feasible.tolist() == [True, True, False, True] and np.isnan(found.cost)


@pytest.mark.slow
def test_derivatives_in_a_stores_size_and_in_the_weather(study30):
    problem = study30.problem(ramp_rate=0.4)
    store = td.Storage(4, energy=10, power=20, efficiency=0.95)

    def cost(energy, air):
        own = problem.replace(
            storage=[store.replace(energy=energy)], heat=problem.heat.replace(ambient=air)
        )
        return td.opf_linked(periods(own, (0.6, 0.9, 1.1))).cost

    value, slopes = jax.jit(jax.value_and_grad(cost, (0, 1)))(10.0, 25.0)
    assert value == approx(float(cost(10.0, 25.0)), rel=1e-7)
    by_energy = float(cost(10.1, 25.0) - cost(9.9, 25.0)) / 0.2
    by_air = float(cost(10.0, 25.5) - cost(10.0, 24.5)) / 1.0
    assert np.array(slopes) == approx((by_energy, by_air), rel=2e-3) and by_energy < -0.1


def test_no_outage_may_cut_a_store_off():
    grid = networks.assorted()
    costs = td.Costs(np.tile([0.0, 10.0], (4, 1)))
    assert "4-5" in td.Problem(grid, costs, outages="all").outages
    stored = td.Problem(grid, costs, outages="all").replace(storage=[td.Storage(4, 10, 5)])
    assert "4-5" not in stored.outages


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"efficiency": 90}, "efficiency is a share"),
        ({"initial": 11}, "initial, 11 MWh, is above its energy"),
        ({"power": -1}, "power must be at least 0"),
        ({"energy": np.nan}, "energy must be a finite number"),
        ({"power": [1, 2]}, "power must be one number"),
        ({"final": 10, "power": 2}, "cannot end with 10 MWh.*for 2 h gives 4"),
    ],
)
def test_a_bad_store_is_refused(numbers, message):
    with pytest.raises(td.InputError, match=message):
        store = td.Storage(**{"bus": 1, "energy": 10, "power": 5} | numbers)
        td.opf_linked(periods(two_buses((10, 50), [store]), (1.0, 1.0)))


def test_what_cannot_be_linked_is_refused_by_name(study30):
    for options, message in (({"duration": 600}, "duration"), ({"q_limits": True}, "q_limits")):
        with pytest.raises(td.InputError, match=message):
            td.opf_linked([study30.problem(outages=["1-2"], **options)] * 2)
    with pytest.raises(td.InputError, match="carry needs rounds that cannot be traced"):
        jax.jit(lambda each: td.opf_linked([each] * 2, carry=True))(study30.problem())
    with pytest.raises(td.InputError, match="another network"):
        td.opf_linked([study30.problem(), two_buses((10, 50))])
