"""Units that share an imbalance until they reach their limits."""

import itertools
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import tdopf_jax as td
from tests import dense, networks
from tests.closeness import approx
from tests.commands import tdopf_json
from tests.routes.problems import with_regulators

HEAT = td.RatedRise(30.0)
AREAS = np.where(np.arange(30) < 7, 1, 2)
"""The units at buses 1, 2 and 5 are in the first."""


def thirty(**options):
    grid = td.load_case("ieee30").replace(
        gen_p=np.array([150.0, 45, 30, 25, 20, 20]), p_max=np.array([260.0, 50, 90, 27, 60, 55])
    )
    return td.distribute_slack(grid, [1, 3, 2, 2, 1, 1], **options or {"governors": True})


def solved(grid, names, **options):
    def one(outage):
        return td.power_flow(td.without(grid, outage), HEAT, tolerance=1e-11, **options)

    flows = jax.device_get(jax.jit(jax.vmap(one))(td.contingencies(grid, names)))
    return [jax.tree.map(lambda x, k=k: x[k], flows) for k in range(len(names))]


def assert_like_the_oracle(flow, grid):
    state, gen_p = dense.after_outage(grid, HEAT)
    np.testing.assert_allclose(flow.gen_p, gen_p, atol=1e-7)
    np.testing.assert_allclose(dense.state_of(flow), state, atol=1e-9)


def test_outages_agree_with_the_dense_oracle(path):
    grid, names = thirty(), ["gen:2+gen:5", "gen:2", "gen:3", "gen:4+1-3", "2-5", "6-8"]
    flows = solved(grid, names)
    for name, flow in zip(names, flows, strict=True):
        assert_like_the_oracle(flow, td.without(grid, name))
        assert (flow.gen_p <= grid.p_max + 1e-9).all()
    assert [np.isclose(flow.gen_p, grid.p_max).sum() for flow in flows[:3]] == [1, 1, 2]


def test_a_batch_of_loads_stops_at_both_limits_as_each_would_alone(path):
    grid, scales = thirty(), np.linspace(0.55, 1.4, 9)

    def one(scale):
        return td.power_flow(grid.replace(load_p=scale * grid.load_p), HEAT, tolerance=1e-11)

    flows = jax.jit(jax.vmap(one))(scales)
    for index, scale in enumerate(scales):
        flow = jax.tree.map(lambda x, index=index: x[index], flows)
        assert_like_the_oracle(flow, grid.replace(load_p=scale * grid.load_p))
    assert np.isclose(flows.gen_p[0], grid.p_min).sum() > 1
    few = jax.jit(jax.vmap(one))(scales[::-4])
    np.testing.assert_allclose(few.gen_p, flows.gen_p[::-4], rtol=0 if path == "native" else 1e-14)


def test_each_island_has_its_own_governors(path):
    grid = networks.two_areas()
    grid = grid.replace(p_min=grid.gen_p - 200, p_max=grid.gen_p + np.array([1, 300] * 3))
    grid, stopped = td.distribute_slack(grid, [1, 2, 1, 3, 1, 2], governors=True), 0
    names = ["+".join(pair) for pair in itertools.combinations(grid.topology.branch_names, 2)]
    for name, flow in zip(names, solved(grid, names, islands="drop"), strict=True):
        if (flow.gen_p <= grid.p_max + 1e-9).all():
            gen_p = dense.after_outage(td.without(grid, name), HEAT)[1]
            np.testing.assert_allclose(flow.gen_p, gen_p, atol=1e-7, err_msg=name)
            stopped += np.isclose(flow.gen_p, grid.p_max).any()
    assert stopped > 10


def test_only_the_areas_that_an_outage_touches_respond(path):
    grid, names = thirty(areas=AREAS), ["gen:3", "gen:5", "6-8", "none"]
    responding = [AREAS[grid.topology.gen_bus] == area for area in (1, 2)] + [True, True]
    for name, among, flow in zip(names, responding, solved(grid, names), strict=True):
        after = grid if name == "none" else td.without(grid, name)
        assert_like_the_oracle(flow, after.replace(participation=grid.participation * among))


def test_what_no_unit_has_room_for_is_shared_and_breaks_their_limits(path):
    grid = thirty().replace(p_max=np.array([160.0, 50, 40, 27, 25, 25]))
    (flow,) = solved(grid, ["gen:1"])
    beyond = (flow.gen_p - grid.p_max)[1:] / grid.participation[1:]
    assert beyond[0] > 10 and beyond == approx(beyond[0], rel=1e-9)
    assert td.screen(grid, HEAT, outages="gen:1", outage_limits="slack").violation[0] > 1


def test_a_unit_that_is_scheduled_past_its_limit_stays_there(path):
    grid = thirty().replace(p_max=np.array([260.0, 40, 90, 27, 60, 55]))
    assert solved(grid, ["gen:3"])[0].gen_p[1] == approx(45)


def test_the_reference_gives_up_its_voltage_too(path):
    grid = thirty().replace(q_min=-100.0, q_max=100.0)
    most = td.power_flow(grid, HEAT).gen_q[0] - 5
    grid = grid.replace(q_max=grid.q_max.at[0].set(most))
    for flow in solved(grid, ["none", "25-27"], release_q_limits=True):
        assert flow.gen_q[0] == approx(most) and flow.vm[0] < grid.gen_v[0] - 1e-3


def outputs(grid, moves):
    leaves = {name: getattr(grid, name) + move for name, move in moves.items()}
    flow = td.power_flow(grid.replace(**leaves), HEAT, tolerance=1e-13)
    return 100 * flow.vm, flow.temperature, flow.gen_p, flow.p_from


def no_moves(grid):
    names = ("gen_p", "p_max", "p_min", "participation", "load_p")
    return {name: jnp.zeros_like(getattr(grid, name)) for name in names}


def test_derivatives_away_from_a_kink(path):
    grid, jitted = thirty(), jax.jit(outputs)
    for changed in (
        td.without(grid, "gen:3"),
        grid.replace(load_p=0.6 * grid.load_p),
        td.without(grid, "gen:3").replace(p_max=np.array([160.0, 40, 40, 27, 25, 25])),
    ):
        check_grads(partial(jitted, changed), (no_moves(grid),), 1, atol=1e-6, rtol=1e-6, eps=1e-4)


@pytest.mark.slow
def test_second_derivatives():
    function = jax.jit(partial(outputs, td.without(thirty(), "gen:3")))
    check_grads(function, (no_moves(thirty()),), 2, ["fwd"], atol=1e-5, rtol=1e-5, eps=1e-4)


def test_a_switched_shunt_that_trips_touches_only_its_own_area():
    grid = with_regulators(thirty(areas=AREAS))
    batch = td.contingencies(grid, ["shunt:5", "none"])
    tripped, intact = jax.vmap(lambda outage: td.without(grid, outage).disturbed)(batch)
    assert tripped.tolist() == (AREAS[grid.topology.gen_bus] == 1).tolist()
    assert not intact.any()


def test_outputs_in_whole_numbers_do_not_round_the_factors():
    grid = td.load_case("ieee30").replace(gen_p=[150, 45, 30, 25, 20, 20])
    factors = [1.5, 0.5, 0.5, 0.25, 0.25, 0.25]
    assert td.distribute_slack(grid, factors).participation.tolist() == factors


def test_the_governors_areas_are_not_mistaken_for_the_cases():
    plain = replace(td.load_case("ieee30").topology, bus_area=(), bus_zone=())
    assert replace(plain, governor_area=AREAS) != replace(plain, bus_area=AREAS)


def test_areas_are_checked():
    for areas in ([1, 2], np.full(30, 0.5), np.full(30, "north")):
        with pytest.raises(td.InputError, match="a whole number for each of 30 buses"):
            thirty(areas=areas)


def test_the_commands_take_governors(tmp_path):
    def outputs(slack):
        found = tdopf_json("flow", "ieee30", "--outage", "gen:1", "--slack", slack)
        return np.array(found["gen_p"])

    study = td.load_study("ieee30")
    grid = td.without(td.distribute_slack(study.grid, governors=True), "gen:1")
    assert outputs("governors") == approx(td.power_flow(grid, study.heat).gen_p)
    assert np.abs(outputs("governors") - outputs("distributed")).max() > 1
    td.sweep(thirty(areas=AREAS), HEAT, samples=2, outages="gen:2", out=tmp_path / "sweep.h5")
    assert td.read_run(tmp_path / "sweep.h5").grid.topology == thirty(areas=AREAS).topology
