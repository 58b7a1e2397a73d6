"""Automatic controls and voltage-dependent loads in a power flow, on every path."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._flow.regulation.loads import load_at
from tdopf_jax._flow.regulation.settings import as_regulated
from tdopf_jax._regulators import STEPPED, RegulatorKind
from tests.cases.random_raw import RandomCase
from tests.closeness import approx
from tests.commands import tdopf
from tests.places import FAULTS

HEAT = td.RatedRise(30.0)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Two plants share a remote bus. One of its taps is made continuous."""
    path = tmp_path_factory.mktemp("case") / "random.raw"
    path.write_text(RandomCase(20).text)
    grid = td.load_case(path)
    table = grid.topology.regulators.copy()
    table["kind"][-1] = RegulatorKind.CONTINUOUS_TAP
    return replace(grid, topology=replace(grid.topology, regulators=table))


@pytest.fixture(scope="module")
def scales(grid):
    return 1 + 0.1 * np.random.default_rng(0).standard_normal((300, grid.topology.n_bus))


def scaled(grid, scale):
    return grid.replace(load_p=grid.load_p * scale, load_q=grid.load_q * scale)


def test_the_answer_is_a_plain_flow_with_every_control_at_rest(grid, path):
    flow = td.power_flow(grid, HEAT)
    table = grid.topology.regulators
    settled = as_regulated(grid, flow)
    plain = settled.replace(
        load_p=load_at(grid, "p", flow.vm),
        load_q=load_at(grid, "q", flow.vm),
        **{f"load_{power}_{part}": 0.0 for power in "pq" for part in ("current", "admittance")},
        vm=flow.vm,
        gen_v=flow.vm[grid.topology.gen_bus],
    )
    again = td.power_flow(plain, HEAT, regulate="none", q_limits=False)
    assert again.vm == approx(flow.vm, abs=1e-7) and again.gen_q == approx(flow.gen_q, abs=1e-4)
    assert again.temperature == approx(flow.temperature, abs=1e-4)

    watched = np.asarray(flow.vm)[table["watched"]]
    is_tap = table["kind"] == RegulatorKind.STEPPED_TAP
    assert (grid.regulator_low < watched)[is_tap].all() and is_tap.sum() > 2
    assert (watched < grid.regulator_high)[is_tap].all() and np.ptp(settled.tap) > 0.02
    assert watched[-1] == approx((grid.regulator_low + grid.regulator_high)[-1] / 2)


def test_a_batch_gives_each_scenario_its_own_answer(grid, scales, path):
    """The batch is large enough to be solved in parts."""
    solve = jax.jit(lambda scale: td.power_flow(scaled(grid, scale), HEAT))
    batch = jax.jit(jax.vmap(solve))(scales)
    assert batch.converged.all() and len(np.unique(batch.settings[:, -2])) > 1
    for row in (0, 150, 299):
        alone = solve(scales[row])
        assert batch.vm[row] == approx(alone.vm, abs=1e-6)
        assert batch.settings[row] == approx(alone.settings, abs=1e-3)


def test_a_failed_scenario_spoils_no_other(grid, scales):
    solve = jax.jit(jax.vmap(lambda scale: td.power_flow(scaled(grid, scale), HEAT)))
    spoilt = solve(scales * np.where(np.arange(300) == 7, 30.0, 1.0)[:, None])
    assert np.isnan(spoilt.vm[7]).all() and np.isnan(spoilt.settings[7]).all()
    np.testing.assert_array_equal(np.delete(spoilt.vm, 7, 0), np.delete(solve(scales).vm, 7, 0))


@pytest.mark.slow
def test_derivatives_hold_the_steps_and_follow_the_rest(grid, path):
    settled = as_regulated(grid, td.power_flow(grid, HEAT))
    is_stepped = np.isin(grid.topology.regulators["kind"], STEPPED)

    def outputs(x):
        moved = settled.replace(
            load_p=settled.load_p * x[0],
            load_q=settled.load_q * x[1],
            gen_v=settled.gen_v * x[2],
            regulator_low=settled.regulator_low + jnp.where(is_stepped, -1, x[3] - 1),
            regulator_high=settled.regulator_high + jnp.where(is_stepped, 1, x[3] - 1),
        )
        flow = td.power_flow(moved, HEAT, tolerance=1e-12)
        return jnp.concatenate([100 * flow.vm, flow.gen_q, flow.settings, flow.loss[None]])

    solve = jax.jit(outputs)
    expected = np.transpose([(solve(1 + h) - solve(1 - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    assert (np.abs(expected).max(axis=0) > 10).all()
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(np.ones(4)), expected, 1e-4, 2e-3)
    gradient = jax.jit(jax.grad(lambda x: outputs(x).sum()))(np.ones(4))
    np.testing.assert_allclose(gradient, expected.sum(axis=0), rtol=1e-4)


@pytest.mark.slow
def test_a_batchs_gradient_is_finite_beside_a_failure(grid, scales):
    def losses(rise, scales):
        heat = td.RatedRise(rise)
        found = jax.vmap(lambda scale: td.power_flow(scaled(grid, scale), heat))(scales)
        return jnp.where(found.converged, found.loss, 0.0).sum()

    spoilt = scales[:3] * np.array([[1.0], [30.0], [1.0]])
    slope = (losses(30.001, spoilt) - losses(29.999, spoilt)) / 0.002
    assert jax.jit(jax.grad(losses))(30.0, spoilt) == approx(slope, rel=1e-3)


def test_controls_act_during_a_transient(grid):
    intact = td.power_flow(grid, HEAT)
    after = td.without(as_regulated(grid, intact), 0)
    steady = td.power_flow(after, HEAT, start=intact)
    soon, late = (td.power_flow(after, HEAT, start=intact, after=each) for each in (30.0, 1e6))
    assert late.temperature == approx(steady.temperature, abs=1e-3)
    assert np.abs(soon.temperature - intact.temperature).max() < 1
    assert soon.vm == approx(steady.vm, abs=5e-3)


@pytest.mark.slow
def test_single_precision(grid):
    with jax.enable_x64(False):
        rough = td.power_flow(jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), grid))
    assert rough.vm.dtype == np.float32 and rough.vm == approx(td.power_flow(grid).vm, abs=1e-3)


def test_a_control_that_hunts_is_stopped_and_named():
    case = FAULTS / "psse" / "uneven.raw"
    grid = td.load_case(case)
    with pytest.warns(td.ModelWarning, match="hunt.*shunt:2"):
        flow = td.power_flow(grid)
    assert flow.converged and flow.hunting.tolist() == [True] and flow.settings.tolist() == [5]
    assert "shunt:2 (hunts)" in tdopf("flow", case).stdout
    with pytest.warns(td.ModelWarning, match="hunt in some scenarios.*shunt:2"):
        risks = td.sweep(grid, samples=4, load_sigma=0.001)
    assert risks.hunting_counts.tolist() == [[4]]


@pytest.mark.slow
def test_screen_and_sweep_begin_each_outage_from_the_intact_steps(grid, tmp_path):
    name = grid.topology.branch_names[0]
    intact = td.power_flow(grid, HEAT)
    expected = td.power_flow(td.without(as_regulated(grid, intact), name), HEAT, start=intact)
    assert td.screen(grid, HEAT, outages=name).min_vm[0] == approx(expected.vm.min())
    options = {"samples": 1, "load_sigma": 0.0, "outages": name, "store": ["vm"]}
    risks = td.sweep(grid, HEAT, out=tmp_path / "run.h5", **options)
    assert risks["vm"][0, 1] == approx(expected.vm)
    assert np.abs(td.sweep(grid, HEAT, regulate="none", **options)["vm"] - risks["vm"]).max() > 0.01

    stored = td.read_run(tmp_path / "run.h5").grid
    assert stored.topology == grid.topology
    assert td.power_flow(stored, HEAT).vm == approx(intact.vm)


def test_a_regulator_can_be_switched_off_in_a_batch(grid):
    flows = jax.vmap(lambda on: td.power_flow(grid.replace(regulator_on=on)))(
        np.array([1, 0], bool)
    )
    table = grid.topology.regulators
    taps = table["kind"] == RegulatorKind.STEPPED_TAP
    assert (flows.settings[1, taps] == 1).all() and (flows.settings[0, taps] != 1).any()


def test_a_plant_that_does_not_regulate_has_its_mvar_as_its_setting():
    grid = td.load_case(FAULTS / "psse" / "remote.raw")
    grid = scaled(grid, 0.5).replace(regulator_mvar=np.array([40.0]))
    switched_off = td.power_flow(grid.replace(regulator_on=np.array([False])))
    assert switched_off.settings == approx(switched_off.gen_q[1:])
    tripped = td.power_flow(grid.replace(gen_in_service=np.array([True, False])))
    assert tripped.settings.tolist() == [0]


def test_a_taps_line_drop_compensation_does_not_blind_a_shunt():
    grid = td.load_case(FAULTS / "psse" / "line_drop.raw")
    intact = td.power_flow(grid, regulate="all")
    assert intact.settings[0] == 30
    assert td.power_flow(td.without(grid, "3-1"), regulate="all").settings[0] == 30


def test_a_start_from_another_network_is_refused(grid):
    other = td.power_flow(td.load_case(FAULTS / "psse" / "uneven.raw"), regulate="none")
    with pytest.raises(td.InputError, match=r"start.vm has shape \(2,\)"):
        td.power_flow(grid, start=other)


def test_units_begin_on_the_limits_that_the_start_has_them_on(matpower_case, path):
    grid = matpower_case("case118")
    first = td.power_flow(grid, release_q_limits=True)
    assert np.count_nonzero((first.gen_q == grid.q_max) | (first.gen_q == grid.q_min)) > 3
    assert td.power_flow(grid, release_q_limits=True, start=first).iterations == 0

    # A start whose clamped units are wrong for the new load still ends at the same answer.
    def solve(scale, start):
        return td.power_flow(scaled(grid, scale), release_q_limits=True, start=start).vm

    scales = np.array([0.6, 0.9, 1.0, 1.15])
    expected = np.array([solve(scale, None) for scale in scales])
    for start in (None, first):
        found = jax.jit(jax.vmap(solve, (0, None)))(scales, start)
        np.testing.assert_allclose(found, expected, atol=1e-7, equal_nan=False)
