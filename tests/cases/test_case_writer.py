import dataclasses

import numpy as np
import pytest
from case_samples import assert_same_grid, write_small
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import case9

from tdopf_jax._cases import load_case, load_study, write_case
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._flow import power_flow
from tdopf_jax._opf.costs import Costs

SEEDED = settings(derandomize=True, deadline=None, max_examples=25, database=None)
NAMES = st.lists(st.text("aé'\"%;]} \\.", max_size=8), min_size=9, max_size=9)


@SEEDED
@given(seed=st.integers(0, 2**32), names=NAMES)
def test_a_written_case_reads_back_exactly(tmp_path_factory, seed, names):
    random = np.random.default_rng(seed)
    case = case9() | {"bus_name": names, "gentype": [["ST"], ["GT"], ["WT"]]}
    case["bus"][:, 2:7] = random.normal(size=(9, 5)) * 10.0 ** random.integers(-20, 20, (9, 5))
    case["gen"] = case["gen"].astype(float)
    case["gen"][:, 3] = random.choice([np.inf, 1 / 3], 3)
    case["gen"][:, 16:21] = random.random((3, 5))
    case["branch"][:, 2:10] = random.random((9, 8))
    case["branch"][random.integers(9), 8] = 0
    case["branch"][1, 10] = random.integers(2)
    study = load_study(case)
    path = tmp_path_factory.getbasetemp() / "round_trip.m"
    write_case(path, study, overwrite=True)
    again = load_study(path)
    assert_same_grid(again.grid, study.grid)
    np.testing.assert_equal(again.tables.tables, study.tables.tables)
    assert again.tables.others["gentype"] == case["gentype"]


def test_static_injections_switched_units_and_shares_are_written(tmp_path):
    grid = load_case(case9()).replace(
        static_p=np.arange(9.0),
        static_q=-2.0,
        gen_in_service=np.array([True, True, False]),
        participation=np.array([1.0, 3, 0]),
    )
    with pytest.warns(ModelWarning) as caught:
        write_case(tmp_path / "a.m", grid)
    assert ["APF" in str(caught[0].message), "negative load" in str(caught[1].message)] == [1, 1]
    again = load_study(tmp_path / "a.m")
    assert again.participation.tolist() == [1, 3, 0]
    assert again.grid.topology.gen_online.tolist() == [True, True, False]
    assert (again.grid.load_p[4], again.grid.load_q[4]) == (86, 32)


@pytest.mark.parametrize(
    ("leaf", "value", "phrase"),
    [("rating_share", 0.5, "margins"), ("circuits", 2.0, "circuits"), ("trip_group", 1.0, "legs")],
)
def test_what_matpower_has_no_place_for_is_announced(tmp_path, leaf, value, phrase):
    with pytest.warns(ModelWarning, match=phrase):
        write_case(tmp_path / "a.m", load_case(case9()).replace(**{leaf: value}))


def test_a_solution_is_written_with_conductance_as_shunts(tmp_path):
    grid = load_case(write_small(tmp_path)).replace(g=0.01)
    flow = power_flow(grid)
    with pytest.warns(ModelWarning, match="branch conductance"):
        write_case(tmp_path / "solved.m", grid, flow)
    again = load_case(tmp_path / "solved.m")
    np.testing.assert_array_equal(again.vm, flow.vm)
    np.testing.assert_array_equal(again.gen_p, flow.gen_p)
    np.testing.assert_allclose(power_flow(again).gen_p, flow.gen_p, atol=1e-6)


def test_the_flow_of_another_grid_is_refused(tmp_path):
    flow = power_flow(load_case(write_small(tmp_path)))
    with pytest.raises(InputError, match="solution of this grid"):
        write_case(tmp_path / "other.m", load_case(case9()), flow)


def test_a_failed_flow_is_not_written(tmp_path):
    grid = load_case(write_small(tmp_path)).replace(load_p=1e4)
    with pytest.raises(InputError, match="did not converge"):
        write_case(tmp_path / "failed.m", grid, power_flow(grid))
    assert not (tmp_path / "failed.m").exists()


def test_replaced_costs_are_the_ones_written(tmp_path):
    costs = Costs(np.arange(12.0).reshape(3, 4))
    write_case(tmp_path / "a.m", dataclasses.replace(load_study(case9()), costs=costs))
    np.testing.assert_array_equal(load_study(tmp_path / "a.m").costs.polynomial, costs.polynomial)


def test_names_stay_text(tmp_path):
    name = "x'};\rmpc.baseMVA = 1;\nmpc.extra = 1; %"
    study = dataclasses.replace(load_study(case9() | {"bus_name": [name] * 9}), name=name)
    path = tmp_path / "9 odd-name.m"
    write_case(path, study)
    again = load_study(path)
    assert again.grid.topology.base_mva == 100
    assert "extra" not in again.tables.others
    assert again.grid.topology.bus_names[0].split() == name.split()
    assert path.read_text().startswith("function mpc = case_9_odd_name\n")


def test_an_existing_file_is_kept_and_no_draft_is_left(tmp_path):
    grid, path = load_case(case9()), tmp_path / "a.m"
    path.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        write_case(path, grid)
    with pytest.raises(InputError, match="Cannot write"):
        write_case(tmp_path / "absent" / "a.m", grid)
    assert path.read_text() == "mine"
    assert list(tmp_path.iterdir()) == [path]
