import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import tdopf_jax as td
from tests import dense, networks
from tests.closeness import approx

HEAT = td.RatedRise(40.0, 30.0, reference=20.0)
OUTPUTS = ("vm", "va", "temperature", "p_from", "q_from", "p_to", "q_to", "gen_p", "gen_q", "loss")
LEAVES = (
    "load_p",
    "load_q",
    "shunt_g",
    "shunt_b",
    "va",
    "gen_p",
    "gen_q",
    "gen_v",
    "q_min",
    "q_max",
    "r",
    "x",
    "g",
    "b",
    "tap",
    "shift",
    "rating",
)


def central(function, x, direction, step):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.fixture(scope="module")
def grid():
    return td.without(networks.assorted(), 3)


def layer(grid):
    """Every float output as a function of every float leaf, each scaled to about 1.

    An r or a rating of 0 stays 0: the model has a jump there.
    """
    scale = {
        name: np.maximum(np.abs(getattr(grid, name)), 0 if name in ("r", "rating") else 0.05)
        for name in LEAVES
    }
    scale["gen_v"] = scale["tap"] = 0.1
    heat = {name: np.full(len(grid.r), value) for name, value in vars(HEAT).items() if value}

    def outputs(moves):
        moved = grid.replace(
            **{name: getattr(grid, name) + scale[name] * moves[name] for name in LEAVES}
        )
        flow = td.power_flow(
            moved, td.RatedRise(**{k: v * (1 + moves[k]) for k, v in heat.items()}), tolerance=1e-13
        )
        return jnp.concatenate([jnp.ravel(getattr(flow, name)) for name in OUTPUTS]) / 30

    return outputs, {
        k: np.zeros(len(v))
        for k, v in ({name: getattr(grid, name) for name in LEAVES} | heat).items()
    }


@pytest.mark.slow
def test_second_order_in_both_modes(path, grid):
    outputs, zero = layer(grid)
    with jax.disable_jit():  # so that each operation compiles once, and not in every program
        check_grads(outputs, (zero,), order=2, modes=("fwd", "rev"), eps=1e-5)


def test_both_jacobians_match_differences_entry_by_entry(path, grid):
    outputs, zero = layer(grid)
    x, unravel = jax.flatten_util.ravel_pytree(zero)

    def flat(x):
        return outputs(unravel(x))

    expected = central(jax.jit(jax.vmap(flat)), x, np.eye(len(x)), 1e-5).T
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(jacobian(flat))(x), expected, rtol=1e-6, atol=1e-7)


def test_the_gradient_on_a_large_network(path, matpower_case):
    grid = matpower_case("case1354pegase")

    @jax.jit
    def loss(scale):
        moved = grid.replace(load_p=grid.load_p * scale[:1354], gen_v=grid.gen_v * scale[1354:])
        return td.power_flow(moved, td.RatedRise(25.0), tolerance=1e-11).loss

    x, direction = np.ones(1354 + 260), np.random.default_rng(0).normal(size=1354 + 260)
    assert jax.jit(jax.grad(loss))(x) @ direction == approx(
        central(loss, x, direction, 1e-6), rel=1e-5
    )


@pytest.mark.slow
def test_transforms_compose(path, grid):
    def loss(v):
        return td.power_flow(grid.replace(gen_v=v), HEAT, tolerance=1e-12).loss

    points = grid.gen_v + np.linspace(-0.01, 0.01, 3)[:, None] * np.array([1, 0, -1, 0])
    slopes = jax.jit(jax.vmap(jax.grad(loss)))
    expected = slopes(points)
    state = dense.solve(grid.replace(gen_v=points[0]), HEAT)
    assert loss(points[0]) == approx(100 * sum(dense.network(grid, HEAT, state)[1:3]).real.sum())

    def scanned(points):
        return jax.lax.scan(lambda total, v: (total + jax.checkpoint(loss)(v), None), 0.0, points)[
            0
        ]

    for total in (lambda points: jax.vmap(jax.jit(loss))(points).sum(), scanned):
        np.testing.assert_allclose(jax.jit(jax.grad(total))(points), expected, atol=1e-8)
    curvature = jax.jit(jax.vmap(jax.hessian(loss)))(points)
    np.testing.assert_allclose(
        curvature[:, 0], central(slopes, points, np.eye(4)[0], 1e-5), rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
@pytest.mark.slow
def test_a_masked_failure_adds_nothing(path, grid, derivative):
    grid = grid.replace(load_p=grid.load_p.at[4].set(2))  # so that losing row 6 is a failure

    def total(shared, scales, rows):
        def flow(scale, row):
            moved = grid.replace(
                load_p=grid.load_p * scale, x=grid.x * shared[0], q_max=grid.q_max + shared[1]
            )
            return td.power_flow(td.without(moved, row), HEAT.replace(rise=40 * shared[2]))

        flows = jax.vmap(flow)(scales, rows)
        # The square is inside the mask, so a failed scenario's cotangent is 0 times NaN.
        return jnp.where(flows.converged, flows.loss**2 + flows.gen_q[:, 1] ** 2, 0).sum()

    slope = jax.jit(derivative(total))
    mixed = slope(
        np.ones(3), np.array([1.0, 50.0, np.nan, 1.0, 1.1]), np.array([-1, -1, -1, 6, -1])
    )
    first, second = (
        slope(np.ones(3), np.full(5, scale), np.full(5, -1)) / 5 for scale in (1.0, 1.1)
    )
    assert np.abs(first).max() > 1
    np.testing.assert_allclose(mixed, first + second, rtol=1e-9, atol=1e-12)


def test_an_unmasked_failure_has_no_gradient(path, grid):
    def loss(scale):
        return td.power_flow(grid.replace(load_p=grid.load_p * scale), HEAT).loss

    slopes = jax.jit(jax.vmap(jax.grad(loss)))(np.array([1.0, 50.0]))
    assert slopes[0] > 0 and np.isnan(slopes[1])


def test_no_nan_from_an_open_branch_no_flow_no_resistance_or_no_rise(path, grid):
    def everything(grid, heat):
        flow = td.power_flow(grid, heat)
        return sum(getattr(flow, name).sum() for name in OUTPUTS) + td.loading(grid, flow).sum()

    by_grid, by_heat = jax.jit(jax.grad(everything, (0, 1), allow_int=True))(
        grid, td.RatedRise(0.0)
    )
    floats = [leaf for leaf in jax.tree.leaves((by_grid, by_heat)) if leaf.dtype == float]
    assert sum(leaf.size > 0 for leaf in floats) == 56
    assert all(np.isfinite(leaf).all() for leaf in floats)
    assert by_grid.x[3] == 0 and by_heat.rise > 0


def test_a_clamped_generator_has_the_gradient_of_its_limit(path, grid):
    heavy = grid.replace(load_q=grid.load_q.at[1].add(150))

    @jax.jit
    def voltage(x):
        moved = heavy.replace(q_max=heavy.q_max * x[0], gen_v=heavy.gen_v * x[1])
        return td.power_flow(moved, HEAT, q_limits=True, tolerance=1e-12).vm[1]

    expected = [central(voltage, np.ones(2), direction, 1e-5) for direction in np.eye(2)]
    assert min(expected) > 0.01
    np.testing.assert_allclose(jax.jit(jax.grad(voltage))(np.ones(2)), expected, rtol=1e-6)


def test_inside_shard_map(path, grid):
    def total(v, loads):
        losses = jax.vmap(lambda p: td.power_flow(grid.replace(load_p=p, gen_v=v), HEAT).loss)(
            loads
        )
        return losses.sum()

    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
    sharded = jax.shard_map(
        lambda v, loads: jax.lax.psum(total(v, loads), "batch"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("batch")),
        out_specs=jax.P(),
    )
    loads = np.linspace(0.9, 1.1, 2 * len(jax.devices()))[:, None] * grid.load_p
    found, expected = (jax.jit(jax.grad(f))(grid.gen_v, loads) for f in (sharded, total))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
