"""A few of the cases that `benchmarks.controls` compares with pypowsybl."""

import pytest

import tdopf_jax as td
from tests.cases.against_powsybl import AGREEMENTS, NEITHER, verdicts
from tests.cases.random_raw import RandomCase
from tests.closeness import approx


@pytest.mark.parametrize("seed", [0, 1, 2, pytest.param(9, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_random_case_agrees_with_pypowsybl(seed, tmp_path):
    found = verdicts(seed, tmp_path)
    assert len(found) == 4 and set(found.values()) <= set(AGREEMENTS) - {NEITHER}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
@pytest.mark.exhaustive
def test_a_dispatchs_verdict_holds_with_the_controls_acting(tmp_path):
    case = RandomCase(4)
    (tmp_path / "case.raw").write_text(case.text)
    outages = case.outages[:6]
    problem = td.load_study(tmp_path / "case.raw").problem(outages=outages, release_q_limits=True)
    found = td.opf(problem)
    grid = problem.apply(found.x)
    assert found.feasible and grid.topology.regulators["acts"].all()
    assert not td.screen(grid, outages=outages).violation.any()
    assert td.power_flow(grid).vm == approx(found.flow.vm, abs=1e-5)
