"""The JAX path as a GPU gets it: run on the CPU, and compiled for an A100 where that can be."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._cli import device
from tdopf_jax._flow import memory, sparse_lu, sums, tiles
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.system import System
from tdopf_jax._physics.thermal import LAWS
from tdopf_jax._runs import groups
from tests import networks
from tests.commands import tdopf
from tests.flow.test_cuda_toolchain import compiled_for_a_card

HEAT = td.RatedRise(30.0)


def test_gathered_sums_are_the_scattered_ones():
    random = np.random.default_rng(0)
    rows = [random.integers(0, 400, 500), random.geometric(0.2, 300), np.arange(0)]
    total, *terms = (random.normal(size=(count, 3)) for count in (400, *map(len, rows)))
    expected = total.copy()
    np.add.at(expected, np.concatenate(rows), np.concatenate(terms))
    fixed = [sums.FixedRows(each) for each in rows]
    found = jax.jit(sums.sum_by_gathering)(total, *terms, rows=fixed)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_no_derivative_of_a_gather_scatters_on_a_gpu():
    def value(x):
        return jnp.sum(jnp.sin(sums.take(x, np.array([0, 2, 0, 0]))))

    x = np.arange(6.0).reshape(2, 3)
    curvature = jax.jit(jax.vmap(jax.hessian(value)))
    np.testing.assert_allclose(curvature(x), [np.diag([-3, 0, -1] * np.sin(row)) for row in x])
    assert "scatter" not in curvature.trace(x).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("case", ["case9", "case118"])
def test_an_accelerators_steps_solve_the_matrix_and_its_transpose(case, matpower_case):
    plan, random = plan_for(matpower_case(case).topology), np.random.default_rng(0)
    n = len(plan.order)
    entries = random.normal(size=(plan.n_slots, 2, 2, 1))
    entries[:n] += 12 * np.eye(2)[..., None]
    matrix, rhs = np.zeros((n, 2, n, 2)), random.normal(size=(n, 2, 1))
    rows, columns = (
        np.concatenate([np.arange(n), *pair])
        for pair in ((plan.entry_pivot, plan.entry_bus), (plan.entry_bus, plan.entry_pivot))
    )
    matrix[rows, :, columns] = entries[..., 0]
    matrix = matrix.reshape(2 * n, 2 * n)

    @jax.jit
    def both(entries, rhs):
        factors = sparse_lu.factor(plan, entries, wide=True)
        x, pull_back = jax.vjp(
            sparse_lu.solver(plan, entries, partial(sparse_lu.substitute, plan, factors, True)), rhs
        )
        return x, *pull_back(rhs)

    for found, dense in zip(both(entries, rhs), (matrix, matrix.T), strict=True):
        np.testing.assert_allclose(dense @ found.ravel(), rhs.ravel(), atol=1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_flow_compiles_for_an_a100_with_few_launches_and_no_atomic_sum():
    found = compiled_for_a_card("--path", "jax", "flow:case_ieee30")
    figures = found["programs"][0] | found["estimates"][0]
    assert figures["Atomic float scatters"] == 0
    # Other versions of XLA fuse a little differently.
    assert (
        20
        < int(figures["For a tile and one step"])
        <= (120 if jax.__version__ == "0.10.2" else 150)
    )
    assert float(figures["All memory, GB"]) < 2


def test_a_cards_groups_and_tiles_follow_its_memory_and_the_work(grid30, monkeypatch):
    def group(count):
        return groups.group_size(
            2**12, count, groups.GroupTarget(2**14, 8), groups.GroupTarget(2**22, 1024)
        )

    assert group(3) == group(10**6) == 4
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert [group(count) for count in (1, 4, 5, 10**6)] == [1, 4, 8, 1024]
    system = System(grid30.topology, LAWS[0], True, np.dtype(float), Kernels(), accelerated=True)
    assert [tiles.tile_width(system, n) for n in (5, 2**16 + 1, 2**20)] == [5, 2**15 + 32, 2**16]
    for module in groups, tiles:
        monkeypatch.setattr(module, "card_scale", lambda: 4.0)
    assert group(10**6) == 4096 and tiles.tile_width(system, 2**20) == 2**18


@pytest.mark.slow
def test_export_with_a_symbolic_batch(monkeypatch):
    grid = networks.assorted()

    def losses(loads):
        return jax.vmap(lambda p: td.power_flow(grid.replace(load_p=p), HEAT).loss)(loads)

    loads = np.linspace(0.8, 1.2, 300)[:, None] * grid.load_p
    expected = losses(loads)
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 5"), float)
    exported = jax.export.export(jax.jit(losses), platforms=["cpu", "cuda"])(shape)
    np.testing.assert_allclose(exported.call(loads), expected, rtol=1e-7)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the memory maps.")
def test_compiled_code_is_dropped_before_the_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(memory, "_most_maps", lambda: 10**7)
    jax.jit(lambda grid: td.power_flow(grid).loss).lower(networks.radial())
    assert not cleared
    monkeypatch.setattr(memory, "_most_maps", memory._maps)
    with pytest.warns(td.ModelWarning, match="vm.max_map_count"):
        jax.jit(lambda grid: td.power_flow(grid).loss).lower(networks.radial())
    assert cleared


@pytest.mark.slow
def test_the_check_command():
    done = tdopf("check-device", "--only", "flow", "--scenarios", 200)
    assert done.exit_code == 0 and "no accelerator" in done.stderr
    name, items, difference, same, *_, verdict = done.stdout.splitlines()[-1][2:-2].split(" | ")
    assert (name, items, same, verdict) == ("flow", "200", "yes", "ok")
    assert 0 < float(difference) < 1e-6
    assert tdopf("check-device", "--only", "flwo").exit_code == 2


@pytest.mark.parametrize(
    "answers", [(1.0, 1.0 + 1e-15, 1.0), (1.0, 1.0, 1.001), (np.nan, np.nan, np.nan)]
)
def test_the_check_fails_on_other_bits_other_answers_or_none(answers, monkeypatch):
    given = iter(answers)
    monkeypatch.setitem(device.CHECKS, "flow", lambda *_: device.Check(1, lambda: given.__next__))
    done = tdopf("check-device", "--only", "flow")
    assert done.exit_code == 1 and done.stdout.endswith("| FAILED |\n")
