"""The GPU kernel on CPU threads, against the CPU kernel, and under the sanitizers.

Every test that takes the `path` fixture runs on it too, against the dense oracle among others.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import tdopf_jax as td
from benchmarks.workload import conductors_for, rated_grid
from tdopf_jax._flow import tiles
from tdopf_jax._flow.cuda import elimination, generate, islands, linear
from tdopf_jax._flow.plan import plan_for
from tests import networks
from tests.commands import tdopf
from tests.flow.test_kernel import scenarios, solve_batch
from tests.thread_card import ThreadCard, use_gpu_kernel

HEAT = td.RatedRise(30.0)
H100 = {"shared_bytes": 227 * 2**10, "warp": 32, "threads": 512}
H100 |= {"most_lanes": 8, "fewest_blocks": 2}
CRAMPED = {"shared_bytes": 2**10, "threads": 16}
"""Part of the matrix is then in shared memory, and all the rest in the scratch buffer."""


def test_the_generated_rules_are_not_stale():
    for path, fresh in generate.headers().items():
        assert path.read_text() == fresh, "Run make generate."


def assert_same_flows(found, expected):
    np.testing.assert_array_equal(found.status, expected.status)
    for name, unit in {"vm": 1, "va": 60, "temperature": 100, "gen_p": 100, "gen_q": 100}.items():
        ours, theirs = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * unit, err_msg=name)


@pytest.mark.parametrize(("seed", "size", "shape"), [(0, 9, {}), (1, 24, CRAMPED)])
@pytest.mark.slow
def test_statuses_from_light_loads_to_collapse(seed, size, shape, monkeypatch):
    grid = networks.random_network(seed, size)
    batch = scenarios(grid, seed, 61)
    monkeypatch.setenv("TDOPF_SOLVER", "native")
    expected = solve_batch(grid, *batch)
    assert len(set(expected.status.tolist())) >= 4
    use_gpu_kernel(monkeypatch, **shape)
    whole = solve_batch(grid, *batch)
    assert_same_flows(whole, expected)

    # Neither its lane, its block, its neighbours nor its tile changes a scenario's bits.
    monkeypatch.setattr(tiles, "tile_width", lambda *_: 6)
    part = solve_batch(grid, *(values[1:16] for values in batch))
    for name in ("vm", "va", "temperature", "status", "iterations"):
        np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[1:16])


def everything_at_once(count):
    """Flows and gradients, as loads, wind, a tap and outages vary.

    There are two references, an island to drop, governors that stop and units that are clamped.
    """
    grid = networks.two_areas().replace(
        p_max=np.array([12.0, 60, 22, 40, 90, 40]), q_max=np.array([90.0, 40, 2, 1, 90, 30])
    )
    grid = td.distribute_slack(grid, governors=True)
    heat = conductors_for(grid)
    random = np.random.default_rng(0)
    varied = {
        "load": random.uniform(0.8, 1.3, (count, 9)),
        "wind": random.uniform(0.3, 5, count),
        "tap": random.uniform(0.97, 1.03, count),
    }
    closed = np.resize([-1, 3, 7, 1, 5], count)[:, None] != np.arange(9)

    def loss(varied, closed):
        moved = grid.replace(
            load_p=grid.load_p * varied["load"],
            tap=jnp.ones(9).at[2].set(varied["tap"]),
            in_service=closed,
        )
        weather = heat.replace(wind_speed=varied["wind"])
        options = {"islands": "drop", "release_q_limits": True, "tolerance": 1e-11}
        flow = td.power_flow(moved, weather, **options)
        return flow.loss + flow.temperature.sum(), flow

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(varied, closed)


@pytest.fixture(scope="module")
def on_the_cpu_kernel():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TDOPF_SOLVER", "native")
        slopes, flows = everything_at_once(11)
    assert flows.converged.all() and flows.cut_off.any()
    assert (flows.gen_p[:, 0] == 12).any() and (flows.gen_q[:, 2] == 2).any()
    return slopes, flows


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param({}, id="plain"),
        pytest.param({"sanitizer": "thread", "threads": 16}, id="races", marks=pytest.mark.slow),
        pytest.param(
            {"sanitizer": "address,undefined", **CRAMPED}, id="bounds", marks=pytest.mark.slow
        ),
    ],
)
def test_every_feature_at_once_with_its_gradient(shape, on_the_cpu_kernel, monkeypatch):
    use_gpu_kernel(monkeypatch, **shape)
    slopes, flows = everything_at_once(11)
    assert_same_flows(flows, on_the_cpu_kernel[1])
    for name, expected in on_the_cpu_kernel[0].items():
        np.testing.assert_allclose(slopes[name], expected, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count", "sanitizer"),
    [
        ("case_ieee30", 9, "thread"),
        ("case1354pegase", 3, None),
        pytest.param("case9241pegase", 2, None, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.exhaustive
def test_outages_in_the_blocks_that_an_h100_gets(case, count, sanitizer, monkeypatch):
    grid = rated_grid(case)
    base = td.power_flow(grid, HEAT)
    rows = np.linspace(0, len(grid.r) - 1, count).astype(int)

    def solve():
        def one(row):
            return td.power_flow(td.without(grid, row), HEAT, start=base, islands="drop")

        return jax.jit(jax.vmap(one))(rows)

    expected = solve()
    assert expected.converged.sum() >= 2
    use_gpu_kernel(monkeypatch, sanitizer=sanitizer, **H100)
    found = solve()
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.vm, expected.vm, rtol=0, atol=1e-7)
    np.testing.assert_allclose(found.temperature, expected.temperature, rtol=0, atol=1e-5)
    assert found.iterations[found.converged].max() <= 6  # so single precision was enough


def test_a_tie_too_short_for_single_precision(monkeypatch):
    grid = networks.assorted()

    def solve():
        def one(factor):
            scale = jnp.ones(7).at[6].set(factor)
            return td.power_flow(grid.replace(r=grid.r * scale, x=grid.x * scale), HEAT)

        return jax.vmap(one)(np.array([1, 1e-5, 1e-7, 1e-8, 1e-9]))

    expected = solve()
    use_gpu_kernel(monkeypatch)
    found = solve()
    assert found.converged.all()
    np.testing.assert_allclose(found.vm, expected.vm, rtol=0, atol=1e-7)


def test_islands_are_the_graphs_components():
    topology = networks.random_network(3, size=60).topology
    bus_type = np.where(np.isin(np.arange(60), [7, 31, 44]), 3, 1)
    topology = replace(topology, bus_type=bus_type)
    closed = np.random.default_rng(0).random((topology.n_branch, 7)) < 0.6
    found = islands.find_islands(ThreadCard(sanitizer="thread"), topology, jnp.asarray(closed))
    for lane, mask in enumerate(closed.T):
        ends = topology.from_bus[mask], topology.to_bus[mask]
        component = connected_components(coo_array((mask[mask], ends), (60, 60)), False)[1]
        is_joined = np.column_stack([component[:, None] == component[[7, 31, 44]], np.ones(60)])
        np.testing.assert_array_equal(found[:, lane], is_joined.argmax(axis=1))
    assert set(np.unique(found)) == {0, 1, 2, 3}


def random_system(topology, lanes):
    plan, random = plan_for(topology), np.random.default_rng(0)
    blocks = random.normal(size=(plan.n_slots, 2, 2, lanes))
    blocks[: topology.n_bus] += 12 * np.eye(2)[..., None]
    return plan, jnp.asarray(blocks), jnp.asarray(random.normal(size=(topology.n_bus, 2, lanes)))


@pytest.mark.parametrize("transposed", [False, True])
def test_the_elimination_solves_a_random_matrix(transposed, matpower_case):
    plan, blocks, rhs = random_system(matpower_case("case118").topology, lanes=3)
    card = ThreadCard(sanitizer="thread", **CRAMPED)
    found = np.asarray(linear.solve(card, plan, blocks, rhs, transposed))
    for lane in range(3):
        matrix = np.zeros((118, 2, 118, 2))
        matrix[plan.slot_buses[0], :, plan.slot_buses[1]] = blocks[..., lane]
        matrix = matrix.reshape(236, 236).T if transposed else matrix.reshape(236, 236)
        product = matrix @ found[..., lane].ravel()
        np.testing.assert_allclose(product, rhs[..., lane].ravel(), atol=1e-12)


def test_the_sanitizer_sees_a_missing_barrier(grid30, monkeypatch):
    def without_barriers(plan, shape):
        found = elimination.elimination_for(plan, shape)
        return replace(found, barriers=0 * found.barriers)

    monkeypatch.setattr(linear, "elimination_for", without_barriers)
    system = random_system(grid30.topology, lanes=40)
    with pytest.raises(Exception, match="ThreadSanitizer: data race"):
        for _ in range(10):  # it misses the race in a few runs of a hundred
            linear.solve(ThreadCard(sanitizer="thread"), *system).block_until_ready()


@pytest.mark.slow
def test_the_check_command_checks_the_kernel_when_it_is_named(monkeypatch):
    use_gpu_kernel(monkeypatch)
    done = tdopf("check-device", "--only", "outages", "--scenarios", 16)
    assert done.exit_code == 0 and "solver path cuda" in done.stdout
    assert 0 < float(done.stdout.splitlines()[-1].split(" | ")[2]) < 1e-6


def test_a_symbolic_batch_is_refused(monkeypatch):
    use_gpu_kernel(monkeypatch)
    grid = networks.radial()
    losses = jax.jit(jax.vmap(lambda p: td.power_flow(grid.replace(load_p=p)).loss))
    with pytest.raises(td.InputError, match="set TDOPF_SOLVER=jax"):
        jax.export.export(losses)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float))
