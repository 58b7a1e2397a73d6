"""Contingencies against pandapower, PYPOWER and the dense oracle, on real networks."""

import copy
import dataclasses
import warnings

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._flow import reactive_limits
from tests import dense, networks
from tests.closeness import approx
from tests.places import FAULTS

pp = pytest.importorskip("pandapower")
standard_nets = pytest.importorskip("pandapower.networks")
pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning:pandapower"),
    pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning"),
]
HEAT = td.RatedRise(25.0)


def phasors(vm, va):
    return np.asarray(vm) * np.exp(1j * np.deg2rad(np.asarray(va)))


def assert_matches_runpp(flow, net, **options):
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-7, **options)
    expected = phasors(net.res_bus.vm_pu, net.res_bus.va_degree)
    assert flow.converged
    np.testing.assert_allclose(phasors(flow.vm, flow.va)[: len(expected)], expected, atol=1e-6)


def one_of_each_kind(grid):
    """A unit, a pair of branches, an outage that cuts load off, and all three together."""
    ranking = td.screen(grid, islands="drop")
    solved = ranking.status == td.Status.CONVERGED
    whole = ranking.name[solved & (ranking.lost_buses == 0)]
    radial = ranking.name[solved & (ranking.lost_load > 0)][-1]
    topology = grid.topology
    making = np.where(topology._slack_gen | (grid.gen_p <= 0), np.inf, grid.gen_p)
    unit, pair = f"gen:{making.argmin() + 1}", f"{whole[len(whole) // 2]}+{whole[-1]}"
    return [unit, pair, radial, f"{unit}+{pair}+{radial}"]


@pytest.mark.parametrize("name", ["case30", "case118", "case1354pegase"])
@pytest.mark.slow
def test_unheated_against_pandapower(name):
    intact = getattr(standard_nets, name)()
    intact.gen["slack_weight"] = np.random.default_rng(0).uniform(0, 1, len(intact.gen))
    intact.ext_grid["slack_weight"] = 0.7
    study = td.load_study(intact)
    dropped = 0
    for outage in one_of_each_kind(study.grid):
        after, net = td.without(study.grid, outage), copy.deepcopy(intact)
        closed = np.asarray(after.in_service)
        net.line["in_service"] = closed[: len(net.line)]
        net.trafo["in_service"] = closed[len(net.line) :]
        net.gen["in_service"] = np.asarray(after.gen_in_service)[1:]
        for shared in (False, True):
            grid = td.distribute_slack(after, study.participation) if shared else after
            flow = td.power_flow(grid, islands="drop")
            assert_matches_runpp(flow, net, distributed_slack=shared)
            made = np.nan_to_num(np.r_[net.res_ext_grid.p_mw, net.res_gen.p_mw])
            np.testing.assert_allclose(flow.gen_p, made, atol=1e-4)
            assert flow.lost_load == approx(net.load.p_mw.sum() - net.res_load.p_mw.sum(), abs=1e-6)
            dropped += bool(flow.cut_off.any())
    assert dropped >= 4


@pytest.mark.parametrize("name", ["case30", "case57", "case118"])
def test_heated_against_the_dense_oracle(name, matpower_case):
    grid = matpower_case(name)
    cold = td.power_flow(grid)
    grid = grid.replace(rating=np.maximum(1.5 * np.hypot(cold.p_from, cold.q_from), 30))
    for outage in one_of_each_kind(grid):
        for after in (td.without(grid, outage), td.distribute_slack(td.without(grid, outage))):
            flow = td.power_flow(after, HEAT, islands="drop", tolerance=1e-11)
            state, gen_p = dense.after_outage(after, HEAT)
            assert flow.converged and flow.temperature.max() > 32
            np.testing.assert_allclose(dense.state_of(flow), state, rtol=0, atol=1e-8)
            np.testing.assert_allclose(flow.gen_p, gen_p, rtol=0, atol=1e-6)


def wrongly_clamped(grid, flow):
    """Units on a limit with the voltage on the side of the set-point that would free them."""
    grid, flow, top = jax.device_get(grid), jax.device_get(flow), grid.topology
    above = flow.vm[top.gen_bus] - grid.gen_v[top._voltage_setter[top.gen_bus]]
    at_most, at_least = (np.abs(flow.gen_q - q) < 1e-4 for q in (grid.q_max, grid.q_min))
    wrong = (at_most & ~at_least & (above > 1e-6)) | (at_least & ~at_most & (above < -1e-6))
    return np.count_nonzero(wrong & top._regulating_gen)


def test_release_leaves_no_unit_on_the_wrong_side(matpower_case):
    grid = matpower_case("case_ACTIVSg2000")
    assert wrongly_clamped(grid, td.power_flow(grid, q_limits=True)) >= 20
    flow = td.power_flow(grid, release_q_limits=True)
    assert flow.converged and wrongly_clamped(grid, flow) == 0
    top = grid.topology
    limited = top.gen_online & (top.bus_type[top.gen_bus] != 3)
    assert (np.maximum(flow.gen_q - grid.q_max, grid.q_min - flow.gen_q)[limited] < 1e-5).all()


def test_release_on_both_paths_and_its_gradient(path):
    grid = td.load_case(FAULTS / "release.m")

    @jax.jit
    def voltage(q_max):
        moved = grid.replace(q_max=grid.q_max.at[2].set(q_max))
        return td.power_flow(moved, release_q_limits=True, tolerance=1e-12).vm[2]

    assert voltage(15.0) == approx(0.9851, abs=5e-5)
    if path == "native":
        assert jax.grad(voltage)(15.0) == approx((voltage(15.01) - voltage(14.99)) / 0.02, rel=1e-6)


def test_release_ends_where_no_state_is_consistent():
    """Behind a series capacitor more reactive power lowers the voltage, so a unit that is clamped
    is always on the wrong side, and one that is released always passes its limit.
    """
    case = networks.tables(
        [(3, 0, 0, 0, 0), (2, 10, 0, 0, 0)],
        [(1, 0, 1.0, 90), (2, 0, 0.97, 10)],
        [(1, 2, 0.001, -0.1, 0, 50, 0, 0)],
    )
    grid = td.load_case(case)
    plain, released = td.power_flow(grid, q_limits=True), td.power_flow(grid, release_q_limits=True)
    assert wrongly_clamped(grid, plain) == 1 and released.converged
    np.testing.assert_allclose(released.vm, plain.vm, atol=1e-8)
    assert plain.iterations < released.iterations < 10 * (reactive_limits.MOST_RELEASES + 1)


def linked(grid, ends, **leaves):
    """With one DC line between two bus rows."""
    wiring = {"dc_from_bus": ends[:1], "dc_to_bus": ends[1:], "dc_online": [True]}
    return dataclasses.replace(grid, topology=dataclasses.replace(grid.topology, **wiring)).replace(
        **leaves
    )


def test_a_dc_line_is_two_generators_to_pypower(path):
    api = pytest.importorskip("pypower.api")
    case = api.case9()
    line = {"dc_p": 40.0, "dc_loss_fixed": 1.0, "dc_loss_share": 0.05, "dc_v_from": 1.01}
    flow = td.power_flow(linked(td.load_case(case), [4, 8], **line))
    case["gen"] = np.vstack([case["gen"], case["gen"][[1, 1]]]).astype(float)
    case["gen"][3:, [0, 1, 5]] = [[5, -40, 1.01], [9, 37, 1.0]]
    case["bus"][[4, 8], 1] = 2
    del case["gencost"]
    with warnings.catch_warnings(action="ignore"):
        solved, converged = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged and flow.gen_p.shape == (3,)
    np.testing.assert_allclose(
        phasors(flow.vm, flow.va), phasors(*solved["bus"][:, 7:9].T), atol=1e-8
    )
    np.testing.assert_allclose(
        np.r_[flow.gen_q, flow.dc_q_from, flow.dc_q_to], solved["gen"][:, 2], atol=1e-5
    )
    assert (flow.dc_p_from[0], flow.dc_p_to[0]) == (40, 37)


def test_a_dc_line_trips_clamps_and_stops_with_either_end():
    plain = networks.assorted()
    plain = plain.replace(load_p=plain.load_p.at[4].set(3))
    # Bus 4 is a load bus with a unit, which holds the voltage only beside a running terminal.
    grid = linked(plain, [4, 3], dc_p=5.0, dc_v_to=1.04, dc_q_max_from=1.0, dc_v_from=1.06)
    assert td.power_flow(grid).vm[3:].tolist() == [1.04, 1.06]
    assert td.power_flow(grid, q_limits=True).dc_q_from[0] == 1
    for outage, same in (("dc:1", -1), ("4-5", "4-5")):
        flow = td.power_flow(td.without(grid, outage), HEAT, islands="drop")
        expected = td.power_flow(td.without(plain, same), HEAT, islands="drop")
        assert flow.dc_p_from[0] == flow.dc_p_to[0] == flow.dc_q_to[0] == flow.lost_generation == 0
        np.testing.assert_allclose(flow.vm, expected.vm, atol=1e-9)
        np.testing.assert_allclose(flow.gen_q, expected.gen_q, atol=1e-6)

    def loss(sent):
        return td.power_flow(grid.replace(dc_p=sent), HEAT, tolerance=1e-12).loss

    assert jax.grad(loss)(5.0) == approx((loss(5.01) - loss(4.99)) / 0.02, rel=1e-5)


def conductors(circuits):
    return td.Ieee738(air=30.0, wind_speed=1.0, diameter=0.02, length=2e4, bundle=2.0 * circuits)


@pytest.mark.parametrize(
    "heat",
    [
        lambda circuits: td.RatedRise(30.0),
        lambda circuits: td.RatedRise(0.0, thermal_resistance=24 / circuits),
        conductors,
    ],
    ids=["rise", "thermal_resistance", "weather"],
)
@pytest.mark.slow
def test_a_row_of_circuits_is_like_rows_of_one(heat):
    buses, gens = [(3, 0, 0, 0, 0), (1, 90, 20, 0, 0)], [(1, 0, 1.0, 90)]
    apart = td.load_case(networks.tables(buses, gens, [(1, 2, 0.03, 0.09, 0.02, 50, 0, 0)] * 3))
    joined = td.load_case(networks.tables(buses, gens, [(1, 2, 0.01, 0.03, 0.06, 150, 0, 0)]))
    joined = joined.replace(circuits=3.0)
    for count in (0, 1, 2):
        one, other = td.without(joined, [0] * count), td.without(apart, list(range(count)))
        found, expected = td.power_flow(one, heat(3)), td.power_flow(other, heat(1))
        assert found.temperature[0] == approx(expected.temperature[2], abs=1e-5)
        assert found.temperature[0] > 30.5
        assert td.loading(one, found)[0] == approx(td.loading(other, expected)[2], abs=1e-7)
        np.testing.assert_allclose(found.vm, expected.vm, atol=1e-8)
    assert td.power_flow(td.without(joined, "1-2+1-2+1-2")).status == td.Status.ISLANDED
    left = jax.vmap(lambda row: td.without(joined, row).rating)(np.array([-1, 0]))
    assert left.tolist() == [[150], [100]]


def test_a_three_winding_transformer_trips_as_one_and_its_star_bus_fails_nothing():
    net = pp.create_empty_network()
    high, middle, low = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high)
    for _ in range(2):
        pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, middle, 10, 3)
    pp.create_load(net, low, 15, 4)
    grid = td.load_case(net)
    legs = np.flatnonzero(grid.trip_group == grid.trip_group[0])
    ranking = td.screen(grid)
    assert len(legs) == 3 and ranking.status.tolist() == [td.Status.CONVERGED] * 2
    net.trafo3w.loc[0, "in_service"] = False
    for outage in (legs.tolist(), int(legs[1])):
        after = td.without(grid, outage)
        assert np.flatnonzero(~after.in_service).tolist() == legs.tolist()
        flow = td.power_flow(after)
        assert flow.cut_off.sum() == 1 and flow.lost_load == 0
        assert_matches_runpp(flow, net)
