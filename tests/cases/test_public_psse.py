"""Other people's PSS/E files, where they are at hand."""

import numpy as np
import pytest

import tdopf_jax as td
from tests.closeness import approx
from tests.places import PUBLIC

pytestmark = [
    pytest.mark.skipif(not PUBLIC.is_dir(), reason="../shared/public is not here"),
    pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning"),
]


@pytest.mark.parametrize(
    "name", ["activsg200", "hawaii40", "ieee14_nodebreaker_v35", "kundur11_v30"]
)
def test_a_solved_case_gives_its_own_voltages(name):
    grid = td.load_case(PUBLIC / "psse" / f"{name}.raw")
    flow = td.power_flow(grid)
    np.testing.assert_allclose(flow.vm, grid.vm, atol=1e-3, rtol=0)
    np.testing.assert_allclose(flow.va, grid.va, atol=0.05, rtol=0)


def test_every_file_opens_but_the_old_one():
    for path in (PUBLIC / "psse").glob("*.raw"):
        if path.stem != "ieee145_v23":
            assert td.load_case(path).topology.n_bus > 10
    with pytest.raises(td.InputError, match="revision 29 or older"):
        td.load_case(PUBLIC / "psse" / "ieee145_v23.raw")


def test_a_scenario_of_the_go_competition():
    study = td.load_study(PUBLIC / "go" / "02R_1" / "case.raw")
    found = td.opf(study.problem(outages="none"))
    assert len(study.outages) == 724 and found.feasible
    assert found.cost == approx(279_997.05, rel=5e-4)
