"""Units out, a shared slack and islands, in the solver: on both paths, against the dense oracle."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import tdopf_jax as td
from tests import dense, networks
from tests.closeness import approx

HEAT = td.RatedRise(30.0)
GRID = networks.two_areas()
SINGLES = [*GRID.topology.branch_names, *(f"gen:{row}" for row in range(1, 7))]
OUTAGES = [
    "none",
    *SINGLES,
    *map("+".join, itertools.combinations(SINGLES, 2)),
    "gen:1+gen:2+gen:5",
    "gen:1+gen:2+3-4",
    "gen:5+4-6+5-6",
]
FACTORS = np.array([[0, 0, 0, 0, 0, 0], [1, 2, 0, 3, 1, 2], [0, 0, 4, 0, 0, 0]], float)


def solver(**options):
    def one(contingency, factors):
        grid = td.without(GRID, contingency).replace(participation=factors)
        return td.power_flow(grid, HEAT, tolerance=1e-12, **options)

    return jax.jit(jax.vmap(one))


def every_case():
    names, factors = zip(*itertools.product(OUTAGES, FACTORS), strict=True)
    return names, td.contingencies(GRID, names), np.array(factors)


def test_every_pair_agrees_with_the_dense_oracle(path):
    names, batch, factors = every_case()
    found = jax.device_get(solver(islands="drop")(batch, factors))
    seen = set()
    for index, name in enumerate(names):
        flow = jax.tree.map(lambda values, index=index: values[index], found)
        grid = td.without(GRID, name if name != "none" else -1)
        state, gen_p = dense.after_outage(grid.replace(participation=factors[index]), HEAT)
        seen.add((int(flow.status), bool(flow.cut_off.any())))
        if flow.status == td.Status.NO_SLACK:
            assert np.isnan(state[0]) or np.isnan(state[5]), name
            continue
        assert flow.converged, name
        kept = np.arange(len(state)) % 9 != 8
        kept[18:] = True  # all but the isolated bus
        np.testing.assert_allclose(dense.state_of(flow)[kept], state[kept], atol=1e-9, err_msg=name)
        np.testing.assert_allclose(flow.gen_p, gen_p, atol=1e-7, err_msg=name)
        lost = np.isnan(state[:9])
        assert flow.lost_load == approx(GRID.load_p[lost].sum())
        # What the units make is what the buses that are left take.
        live = ~lost & (np.arange(9) != 8)
        drawn = (GRID.load_q - GRID.static_q - GRID.shunt_b * flow.vm**2)[live].sum()
        assert flow.gen_q.sum() == approx(drawn + (flow.q_from + flow.q_to).sum(), abs=1e-7)
    assert seen == {(0, False), (0, True), (td.Status.NO_SLACK, False)}


def test_what_is_cut_off_is_reported_and_is_no_data(path):
    names = ["5-7", "7-8", "5-7+gen:6", "3-4+gen:5", "gen:5+4-6+5-6", "gen:1+gen:2+gen:5", "gen:1"]
    batch = td.contingencies(GRID, names), np.zeros((len(names), 6))
    strict, dropping = solver()(*batch), solver(islands="drop")(*batch)
    labels = [
        [td.Status(status).label for status in flow.status.tolist()] for flow in (strict, dropping)
    ]
    solved, no_slack = "converged", "no_slack"
    assert labels[0] == ["islanded", solved, "islanded", no_slack, solved, no_slack, solved]
    assert labels[1] == [solved, solved, solved, no_slack, solved, no_slack, solved]
    assert np.argwhere(strict.cut_off).tolist() == [[1, 7], [4, 5]]
    np.testing.assert_array_equal(dropping.lost_load, [8, 0, 8, np.nan, 0, np.nan, 0])
    np.testing.assert_array_equal(dropping.lost_generation, [28, 0, 3, np.nan, 0, np.nan, 0])
    assert np.isnan([dropping.vm[0, 6:8], dropping.va[0, 6:8]]).all()
    assert not np.any([dropping.gen_p[0, 5], dropping.gen_q[0, 5], *dropping.q_from[0, 7:]])
    assert (dropping.temperature[0, 7:] == 25).all()
    # The bus's other unit takes over the slack.
    assert strict.gen_p[6, 0] == 0 and strict.gen_p[6, 1] != 15 and strict.vm[6, 0] == 1.03


def test_a_scenarios_bits_do_not_depend_on_its_batch(path):
    _, batch, factors = every_case()
    solve = solver(islands="drop")
    whole = solve(batch, factors)
    # The JAX path compiles a program for each size, so there the size stays.
    orders = [np.random.default_rng(0).permutation(len(factors)), np.arange(len(factors)) // 3 * 3]
    if path == "native":
        orders += [np.array([22]), np.array([40, 25, 7])]
    for order in orders:
        part = solve(jax.tree.map(lambda rows, order=order: rows[order], batch), factors[order])
        for name in ("vm", "va", "temperature", "gen_p", "gen_q", "status", "iterations"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[order])


def test_a_batch_of_loads_shares_its_slack_as_each_would_alone(path):
    grid = td.without(GRID, "3-4+7-8+gen:1").replace(participation=FACTORS[1])
    scales = np.linspace(0.5, 1.5, 9)

    def flow(scale):
        return td.power_flow(grid.replace(load_p=scale * grid.load_p), HEAT, tolerance=1e-12)

    together = jax.vmap(flow)(scales)
    for index in (0, 8):
        expected = dense.after_outage(grid.replace(load_p=scales[index] * grid.load_p), HEAT)[1]
        np.testing.assert_allclose(together.gen_p[index], expected, atol=1e-7)
        np.testing.assert_allclose(together.vm[index], flow(scales[index]).vm, rtol=0, atol=1e-11)


def test_a_batch_of_every_kind_compiles_once():
    traces = []

    @jax.jit
    def losses(batch):
        traces.append(1)
        return jax.vmap(lambda one: td.power_flow(td.without(GRID, one)).loss)(batch)

    for names in (["1-2", "gen:3", "1-3+4-5"], ["gen:4+2-3", "none", "4-6+1-2"]):
        expected = [td.power_flow(td.without(GRID, n.replace("none", "1-2"))).loss for n in names]
        close = np.isclose(losses(td.contingencies(GRID, names)), np.array(expected))
        assert close.tolist() == [name != "none" for name in names]
    assert len(traces) == 1


MOVED = ("participation", "gen_p", "gen_v", "load_p", "static_p", "static_q", "shunt_g", "r", "va")


def test_derivatives_through_a_distributed_slack_with_a_generator_out(path):
    @jax.jit
    def outputs(grid, moves):
        scale = {"gen_v": 0.02, "r": 0.01}
        leaves = {name: getattr(grid, name) + scale.get(name, 1) * moves[name] for name in MOVED}
        flow = td.power_flow(grid.replace(**leaves), HEAT, tolerance=1e-13, islands="drop")
        # The mask comes after the square, so the buses left out get cotangents of NaN.
        voltages = jnp.where(flow.cut_off, 0.0, 100 * flow.vm**2 + flow.va)
        return voltages, flow.temperature, flow.gen_p, flow.gen_q, flow.p_from, flow.loss

    at = {name: jnp.zeros_like(getattr(GRID, name)) for name in MOVED}
    for outage in ("gen:3", "gen:1+gen:2+3-4+5-7"):
        grid = td.without(GRID, outage).replace(participation=FACTORS[1] + 0.5)
        check_grads(partial(outputs, grid), (at,), order=1, atol=1e-6, rtol=1e-6, eps=1e-4)


@pytest.mark.slow
def test_second_derivatives_through_a_distributed_slack():
    grid = td.without(networks.assorted(), "gen:2+4-5")

    @jax.jit
    @jax.grad
    def slope(factors):
        flow = td.power_flow(grid.replace(participation=factors), HEAT, tolerance=1e-13)
        return flow.gen_p[2] + 10 * flow.loss

    factors, direction = np.array([1.0, 2, 3, 1]), np.array([1.0, 0.3, -2, 0.5])
    expected = (slope(factors + 1e-4 * direction) - slope(factors - 1e-4 * direction)) / 2e-4
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(jax.jvp(slope, (factors,), (direction,))[1], expected, atol=1e-6)


def test_a_factor_of_zero_has_its_slope():
    def gen_p(factors):
        return td.power_flow(GRID.replace(participation=factors), HEAT, tolerance=1e-13).gen_p

    step = 1e-7 * np.eye(6)[3]
    expected = (gen_p(FACTORS[2] + step) - gen_p(FACTORS[2])) / 1e-7
    assert abs(expected[3]) > 1
    np.testing.assert_allclose(jax.jacrev(gen_p)(FACTORS[2])[:, 3], expected, atol=1e-4)


def test_a_solution_under_half_a_per_unit_is_announced():
    grid = networks.radial()
    with pytest.warns(td.ModelWarning, match=r"at bus 2: 0\.016 p\.u\."):
        assert td.power_flow(grid.replace(vm=np.array([1, 0.02]), va=np.array([0, -70]))).converged
