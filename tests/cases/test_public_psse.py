"""Other people's PSS/E files, where they are at hand."""

import numpy as np
import pytest

import tdopf_jax as td
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.places import PUBLIC

pytestmark = [
    pytest.mark.skipif(not PUBLIC.is_dir(), reason="../shared/public is not here"),
    pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning"),
]


@pytest.mark.parametrize(
    "name",
    [
        *("activsg200", "hawaii40", "ieee14_nodebreaker_v35", "kundur11_v30"),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("activsg2000", "benchmark_4gen", "ieee118", "polish_v33")
        ),
    ],
)
def test_a_solved_case_gives_its_own_voltages(name):
    grid = td.load_case(PUBLIC / "psse" / f"{name}.raw")
    flow = td.power_flow(grid)
    np.testing.assert_allclose(flow.vm, grid.vm, atol=1e-3, rtol=0)
    np.testing.assert_allclose(flow.va, grid.va, atol=0.05, rtol=0)


def test_every_file_opens_but_the_old_one():
    for path in (PUBLIC / "psse").glob("*.raw"):
        if path.stem != "ieee145_v23":
            assert td.load_study(path, ignore_unmodelled=True).grid.topology.n_bus > 10
    with pytest.raises(td.InputError, match="revision 29 or older"):
        td.load_case(PUBLIC / "psse" / "ieee145_v23.raw")


def test_a_scenario_of_the_go_competition():
    study = td.load_study(PUBLIC / "go" / "02R_1" / "case.raw")
    found = td.opf(study.problem(outages="none"))
    assert len(study.outages) == 724 and found.feasible
    assert found.cost == approx(279_997.05, rel=5e-4)


LISTS = PUBLIC / "psse_lists"


def test_savnw_runs_with_the_files_beside_it():
    case = LISTS / "savnw.raw"
    flow = tdopf_json("flow", case)
    assert flow["vm"] == approx(np.asarray(td.load_case(case).vm), abs=5e-4)
    screened = {each["name"]: each for each in tdopf_json("screen", case)["outages"]}
    assert len(screened) == 10 and screened["LOSEEASTLOAD"]["status"] == "converged"
    # Its .rop file's limits need the series compensation and the phase shifter, which stay put.
    done = tdopf("opf", case)
    assert done.exit_code == 1 and "NOT FEASIBLE" in done.stdout and "153-154" in done.stdout
    assert "adjustable reactance" in done.stderr


def test_a_case_with_a_dc_grid_is_refused_unless_that_is_left_out():
    with pytest.raises(td.InputError, match="multi-terminal DC line 'MULTERM_DC_1'"):
        td.load_case(LISTS / "sample_v35.raw")
    assert td.load_study(LISTS / "sample_v35.raw", ignore_unmodelled=True).left_out


@pytest.mark.parametrize(
    ("kind", "name", "word"),
    [("mon", "flowgates.mon", "FLOWGATE"), ("con", "tara_examples.con", "BRANCHNAMES")],
)
def test_other_programs_statements_are_refused_by_name(kind, name, word, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(f"case = '{LISTS / 'savnw.raw'}'\n[psse]\n{kind} = '{LISTS / name}'")
    with pytest.raises(td.InputError, match=f"'{word}' is not understood"):
        list(td.load_study(study).outages)
