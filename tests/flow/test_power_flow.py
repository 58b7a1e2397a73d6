import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._flow.equations import Equations, State
from tdopf_jax._flow.jacobian import jacobian_at, newton_step
from tdopf_jax._flow.system import System
from tdopf_jax._physics.parameters import branch_parameters
from tests import dense, networks
from tests.closeness import approx
from tests.places import EXAMPLES

HEAT = td.RatedRise(30.0)
FLOATS = ("vm", "va", "temperature", "p_from", "q_from", "p_to", "q_to", "gen_p", "gen_q", "loss")
FLOATS += ("lost_load", "lost_generation")


def assert_no_data(flow, status):
    assert td.Status(int(flow.status)) == status
    assert not flow.converged
    assert all(np.isnan(getattr(flow, name)).all() for name in FLOATS)


def test_one_sparse_step_is_the_dense_coupled_step():
    grid, heat = td.without(networks.assorted(), 3), td.RatedRise(40.0, 35.0)
    top, n = grid.topology, grid.topology.n_bus
    law, inputs = branch_parameters(grid, heat)
    system = System(top, law, True, np.dtype(float), False)
    inputs = vars(grid) | inputs | {"running": top.gen_online, "is_slack": top._slack_gen}
    inputs["holds_voltage"] = np.isin(np.arange(top.n_gen), top._voltage_setter)
    columns = {
        k: jnp.broadcast_to(v, system.rows(k))[:, None]
        for k, v in inputs.items()
        if k in system.inputs
    }
    noise = np.random.default_rng(0).normal(0, 0.02, 2 * n + top.n_branch)
    noise[[0, n, n + 1]] = 0  # the fixed angle and voltages
    x = dense.start(grid, heat) + noise

    @jax.jit
    def sparse_step(x):
        equations = Equations(system, columns, jnp.zeros((n, 1), np.int8))
        state = State(x[:n], x[n : 2 * n], 100 * x[2 * n :])
        ends = equations.at_branches(state)
        residual, _ = equations.evaluate(state, ends)
        step = newton_step(equations, jacobian_at(equations, state, ends), residual)
        return jnp.concatenate([step.angle, step.vm, step.temperature / 100])[:, 0]

    expected = jax.jit(dense.step)(grid, heat, x)
    assert np.abs(expected[2 * n :]).max() > 0.05
    np.testing.assert_allclose(sparse_step(x[:, None]), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("outage", [-1, 3])
def test_agrees_with_the_dense_solver(path, outage):
    grid = td.without(networks.assorted(), outage)
    heat = td.RatedRise(40.0, 35.0, reference=20.0, t_f=234.5)
    flow, state = td.power_flow(grid, heat, tolerance=1e-12), dense.solve(grid, heat)
    np.testing.assert_allclose(dense.state_of(flow), state, rtol=0, atol=1e-10)
    _, s_from, s_to, _ = dense.network(grid, heat, state)
    np.testing.assert_allclose(flow.p_from + 1j * flow.q_from, 100 * s_from, atol=1e-8)
    np.testing.assert_allclose(flow.p_to + 1j * flow.q_to, 100 * s_to, atol=1e-8)
    assert flow.loss == approx(100 * (s_from + s_to).real.sum(), abs=1e-8)
    assert flow.va[0] == approx(10)
    assert flow.temperature[2] == flow.temperature[5] == 35  # no rating, and no resistance


def test_the_reference_temperature_counts(path):
    grid = networks.assorted()
    warm = td.power_flow(grid, td.RatedRise(0.0, 60.0, reference=20.0, t_f=228.1))
    scaled = grid.replace(r=np.where(grid.rating > 0, grid.r * 288.1 / 248.1, grid.r))
    assert warm.loss == approx(td.power_flow(scaled).loss, abs=1e-6)
    assert warm.loss > 1.05 * td.power_flow(grid).loss


def test_a_scenario_is_the_same_alone_in_a_batch_and_beside_a_failure(path, grid30):
    start = td.power_flow(grid30, HEAT)

    def flow(scale):
        loaded = grid30.replace(load_p=scale * grid30.load_p)
        return td.power_flow(loaded, HEAT, start=start, tolerance=1e-13)

    calm = jax.vmap(flow)(jnp.array([0.9, 1.0, 1.05, 0.5, 1.2, 1.1, 0.95]))
    stormy = jax.vmap(flow)(jnp.array([0.9, 40.0, 1.05, jnp.nan, 1.2, 2.0, 0.95]))
    assert stormy.converged.tolist() == [True, False] * 3 + [True]
    for name in (*FLOATS, "iterations"):
        np.testing.assert_array_equal(getattr(stormy, name)[::2], getattr(calm, name)[::2])
    for name in FLOATS:
        np.testing.assert_allclose(
            getattr(flow(1.2), name), getattr(calm, name)[4], rtol=0, atol=1e-10
        )
    assert [int(flow(scale).status) for scale in (40.0, np.nan, 2.0)] == stormy.status[
        1::2
    ].tolist()


def test_nested_batches_and_empty_ones(path):
    grid = networks.assorted()

    def loss(rise, row, scale):
        return td.power_flow(
            td.without(grid, row).replace(load_q=scale * grid.load_q),
            td.RatedRise(rise),
            tolerance=1e-13,
        ).loss

    rises, rows, scales = np.array([0.0, 50.0]), np.array([-1, 2, 3]), np.linspace(0.5, 1.5, 101)
    nested = jax.vmap(jax.vmap(jax.vmap(loss, (None, None, 0)), (None, 0, None)), (0, None, None))
    found = nested(rises, rows, scales)
    for i, j, k in ((0, 0, 0), (1, 2, 100), (1, 1, 37), (0, 2, 64)):
        assert found[i, j, k] == approx(loss(rises[i], rows[j], scales[k]), abs=1e-10)
    assert nested(rises, rows, scales[:0]).shape == (2, 3, 0)


def test_each_failure_names_its_cause(path):
    grid = networks.assorted()
    # The load that is cut off is too small for a mismatch to give it away.
    faint = grid.replace(load_q=grid.load_q.at[4].set(1e-12))
    assert_no_data(td.power_flow(td.without(faint, "4-5"), HEAT), td.Status.ISLANDED)
    assert_no_data(td.power_flow(td.without(grid, "gen:1"), HEAT), td.Status.NO_SLACK)
    assert_no_data(td.power_flow(grid.replace(load_p=30 * grid.load_p), HEAT), td.Status.DIVERGED)
    assert_no_data(td.power_flow(grid, HEAT, max_iterations=1), td.Status.ITERATION_LIMIT)
    for broken in (
        {"load_p": grid.load_p.at[0].set(np.nan)},
        {"gen_v": 0.0},
        {"participation": np.array([1.0, -1, 1, 1])},
        {"participation": np.array([1.0, np.inf, 1, 1])},
        {"x": grid.x.at[5].set(0)},
        {"tap": grid.tap.at[4].set(np.nan)},
    ):
        assert_no_data(td.power_flow(grid.replace(**broken), HEAT), td.Status.INVALID_INPUT)
    assert td.power_flow(td.without(grid, 5).replace(x=grid.x.at[5].set(0)), HEAT).converged


def test_thermal_runaway_is_a_failure_not_a_root_below_ambient(path):
    # Past sqrt(283.1 / 30) = 3.07 times the rating, the only root has a negative resistance.
    assert td.power_flow(networks.radial(110.0), HEAT).temperature[0] > 200
    assert_no_data(td.power_flow(networks.radial(170.0), HEAT), td.Status.THERMAL_RUNAWAY)


def test_a_poor_start_does_not_lead_to_the_hot_root(path, study30):
    problem, rng = study30.problem(), np.random.default_rng(0)
    share = rng.random((2000, 24))
    share[:, 5:11] = 0.3 + 0.6 * rng.random((2000, 1)) + 0.1 * share[:, 5:11]
    x = problem.lower + share * (problem.upper - problem.lower)

    @jax.jit
    def solved(rise, start):
        return jax.vmap(lambda x, s: td.power_flow(problem.apply(x), td.RatedRise(rise), start=s))(
            x, start
        )

    failed = td.power_flow(td.without(study30.grid, "25-26"), HEAT)
    continued = jax.tree.map(lambda v: np.repeat(v[None], len(x), axis=0), failed)
    direct = solved(30.0, continued)
    for rise in (0.0, 10.0, 20.0, 25.0, 30.0):
        continued = solved(rise, continued)
    assert continued.converged.all()
    np.testing.assert_allclose(direct.vm, continued.vm, atol=1e-6)


def test_lines_near_runaway_reach_the_state_that_a_slow_rise_in_load_leads_to(path):
    study = td.load_study(EXAMPLES / "weather.toml")
    rows = np.arange(0, 41, 3)

    @jax.jit
    def after_outages(scale, start):
        def one(row, start):
            grid = td.without(study.grid, row)
            grid = grid.replace(load_p=scale * grid.load_p, load_q=scale * grid.load_q)
            return td.power_flow(grid, study.heat, start=start)

        return jax.vmap(one)(rows, start)

    failed = td.power_flow(td.without(study.grid, "25-26"), study.heat)
    followed = no_start = jax.tree.map(lambda v: np.repeat(v[None], len(rows), axis=0), failed)
    hottest = 0
    for scale in np.linspace(1, 2, 41):
        followed, direct = after_outages(scale, followed), after_outages(scale, no_start)
        np.testing.assert_allclose(direct.temperature, followed.temperature, atol=0.01)
        hottest = max(hottest, np.nan_to_num(direct.temperature).max())
    assert hottest > 500 and not direct.converged.all()


def test_a_start_saves_steps_and_a_failed_one_does_no_harm(path):
    grid = networks.assorted()
    good, failed = td.power_flow(grid, HEAT), td.power_flow(td.without(grid, "gen:1"), HEAT)
    assert td.power_flow(grid, HEAT, start=good).iterations == 0
    np.testing.assert_allclose(td.power_flow(grid, HEAT, start=failed).vm, good.vm, atol=1e-12)
    assert (td.power_flow(grid, start=good).temperature == 25).all()


def test_reactive_limits_switch_by_scenario(path):
    grid = networks.assorted()

    def flow(extra):
        return td.power_flow(grid.replace(load_q=grid.load_q.at[1].add(extra)), HEAT, q_limits=True)

    found = jax.vmap(flow)(jnp.array([0.0, 150.0, -150.0, 900.0]))
    assert found.vm[0, 1] == approx(1.02)
    np.testing.assert_allclose(found.gen_q[1:3, 1:3], [[50, 20], [-25, -10]])
    assert found.vm[1, 1] < 1.0 < 1.03 < found.vm[2, 1]
    assert found.gen_q[1, 0] > grid.q_max[0] and found.vm[1, 0] == 1.03  # the reference is not held
    # The first solve converges and the one after clamping does not: that is no success.
    assert td.power_flow(grid.replace(load_q=grid.load_q.at[1].add(900)), HEAT).converged
    assert_no_data(jax.tree.map(lambda v: v[3], found), td.Status.DIVERGED)


def test_offline_elements_keep_their_rows(path):
    case = networks.tables(
        [(3, 0, 0, 0, 0), (2, 30, 5, 0, 0), (4, 10, 0, 0, 0)],
        [(1, 0, 1.0, 90), (2, 20, 1.05, 50), (3, 10, 1.0, 10)],
        [(1, 2, 0.01, 0.1, 0, 50, 0, 0), (2, 3, 0.01, 0.1, 0.1, 50, 0, 0)],
    )
    case["gen"][1, 7] = 0
    flow = td.power_flow(td.load_case(case).replace(in_service=True), HEAT)
    assert flow.gen_p[0] == approx(30 + flow.loss) and flow.vm[1] < 1
    assert not np.any([*flow.gen_p[1:], *flow.gen_q[1:], flow.p_from[1], flow.q_from[1]])


def test_several_outages_open_together():
    grid = networks.assorted()
    assert np.flatnonzero(~td.without(grid, ["1-3", 5]).in_service).tolist() == [1, 5]
    pairs = jax.vmap(lambda rows: td.without(grid, rows).in_service)(np.array([[0, 2], [-1, 4]]))
    assert np.argwhere(~pairs).tolist() == [[0, 0], [0, 2], [1, 4]]


def test_float32(path):
    exact = td.power_flow(td.load_case("ieee30"), HEAT)
    with jax.enable_x64(False):
        grid = td.load_case("ieee30")
        flow = td.power_flow(grid, HEAT)
        slope = jax.grad(lambda p: td.power_flow(grid.replace(load_p=p), HEAT).loss)(grid.load_p)
        with pytest.raises(td.InputError, match="jax_enable_x64"):
            td.load_study("ieee30").problem()
    assert flow.vm.dtype == slope.dtype == np.float32
    np.testing.assert_allclose(flow.vm, exact.vm, atol=2e-5)
    np.testing.assert_allclose(flow.temperature, exact.temperature, atol=0.02)
    assert 0.1 < slope[29] < 0.3


def test_new_values_do_not_retrace_and_strict_modes_hold(path):
    grid, traces = networks.assorted(), []

    @jax.jit
    def loss(grid, heat):
        traces.append(1)
        return td.power_flow(grid, heat).loss

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        first = loss(grid, HEAT)
        assert loss(td.without(networks.assorted(), 2), td.RatedRise(50.0)) > first
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.replace(load_P=1), "Did you mean 'load_p'"),
        (lambda g: g.replace(r=np.ones(3)), "one value for each branch"),
        (lambda g: td.power_flow(g.replace(load_p=np.ones((2, 5)))), "jax.vmap"),
        (lambda g: td.power_flow(g, td.RatedRise(np.ones(2))), "each of the 7 branches"),
        (lambda g: td.power_flow(g, 30.0), "RatedRise or an Ieee738, not 30.0"),
        (lambda g: td.power_flow(g.replace(rating=0.0), HEAT), "needs branch ratings"),
        (lambda g: td.power_flow(g, tolerance=-1), "tolerance"),
        (lambda g: td.power_flow("ieee30"), "load_case"),
        (lambda g: td.RatedRise(-5), "at least 0"),
        (lambda g: td.without(g, "1-5"), "At bus 1 there are: 1-2, 1-3"),
        (lambda g: td.without(g, 7), "there are 7"),
        (lambda g: td.without(g, 1.5), "whole row numbers"),
        (lambda g: jax.jit(td.without)(g, np.arange(7) == 3), "replace in_service"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(td.InputError, match=message):
        call(networks.assorted())
