"""The parts of a MATPOWER case beyond its three main tables, and its older format."""

import numpy as np
import pytest
import scipy.io
from case_samples import assert_same_grid, write_small
from pypower.api import case9, ppoption, runpf

import tdopf_jax as td
from tests.commands import tdopf
from tests.places import FAULTS

pytestmark = pytest.mark.filterwarnings("error::tdopf_jax._errors.ModelWarning")
QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)
DC_LINES = [
    [4, 7, 1, 30, 0, 0, 0, 1.01, 0.99, 0, 80, -20, 21, -22, 23, 0.5, 0.02],
    [5, 9, 0, 99, 0, 0, 0, 1.05, 1.05, 0, 99, -10, 10, -10, 10, 0, 0],
]


def test_text_in_a_table_that_is_never_read(tmp_path):
    study = td.load_study(FAULTS / "unused_table.m")
    np.testing.assert_allclose(td.power_flow(study.grid).vm, [1.02, 1.00756, 0.97927], atol=1e-5)
    td.write_case(tmp_path / "a.m", study)
    assert td.load_study(tmp_path / "a.m").tables.others["gen_sourceid"] == [[1, "G1"]]


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.extra = [1 2; 3];",
        "mpc.extra = [1 G1];",
        "mpc.extra = [1 2; 3 'a'];",
        "mpc.extra = {1, [2 3], {4}};",
        "mpc.extra = sparse(1, 2, 3); mpc.extra(1, 1) = 4;",
        "mpc.extra.limit = struct('a', 1);",
    ],
)
def test_a_field_that_is_never_read_can_be_left_out(tmp_path, statement):
    expected = td.load_case(write_small(tmp_path))
    with pytest.warns(td.ModelWarning, match="lack the unknown field 'extra'"):
        found = td.load_case(write_small(tmp_path, statement), ignore_unmodelled=True)
    assert_same_grid(found, expected)


@pytest.mark.parametrize(
    "statement", ["mpc.k = scale(2);\nmpc.bus(:, 3) = mpc.k;", "mpc.gen = [1 'G1'];"]
)
def test_a_fault_that_reaches_a_main_table_is_an_error(tmp_path, statement):
    with pytest.raises(td.InputError, match="line 31"):
        td.load_case(write_small(tmp_path, statement))


def test_tables_that_may_change_the_answer_are_refused_and_labels_are_not(tmp_path):
    with pytest.raises(td.InputError, match=r"current limits \(branch_currents\)"):
        td.load_case(FAULTS / "current_rating.m")
    with pytest.raises(td.InputError, match="'ne_branch', 'svc'"):
        td.load_case(case9() | {"ne_branch": [[1, 2]], "svc": np.ones((1, 3)), "tcsc": []})
    td.load_case(case9() | {"note": "x", "genfuel": [["coal"]], "branch_name": [[1.0, "a"]]})

    case, study = FAULTS / "current_rating.m", tmp_path / "study.toml"
    study.write_text(f"case = '{case}'\nignore_unmodelled = true")
    assert "--ignore-unmodelled" in tdopf("flow", case).stderr
    for done in (tdopf("flow", case, "--ignore-unmodelled"), tdopf("flow", study)):
        assert done.exit_code == 0 and "the results lack current limits" in done.stderr


def test_coincident_cost_points_are_a_constant(tmp_path):
    study = td.load_study(FAULTS / "repeated_points.m")
    assert study.unmodelled == ()
    assert study.costs.slopes.tolist() == [[10, 15], [0, 0]]
    assert study.costs.intercepts.tolist() == [[0, -500], [0, 0]]
    table = "mpc.gencost = [1 0 0 3 0 5 10 25 10 25; 1 0 0 {} 40 7 40 7 40 7];"
    for points in (1, 3):
        costs = td.load_study(write_small(tmp_path, table.format(points))).costs
        assert (costs.slopes.tolist(), costs.intercepts.tolist()) == (
            [[2, 2], [0, 0]],
            [[5, 5], [7, 7]],
        )


def test_a_step_in_a_cost_matters_only_for_a_unit_online(tmp_path):
    table = "mpc.gencost = [2 0 0 2 20 0 0 0; 1 0 0 2 40 7 40 9];"
    with pytest.warns(td.ModelWarning, match="must rise in MW"):
        assert td.load_study(write_small(tmp_path, table)).costs is None
    offline = td.load_study(write_small(tmp_path, table + "mpc.gen(2, 8) = 0;"))
    assert offline.costs.polynomial[0].tolist() == [0, 20]


def test_a_spare_bus_is_left_out():
    with pytest.warns(td.ModelWarning, match="bus 4 has no load, generator or branch"):
        study = td.load_study(FAULTS / "spare_bus.m")
    assert study.grid.topology.bus_type.tolist() == [3, 2, 1, 4]
    tables = study.tables.tables
    expected = runpf(tables | {"bus": tables["bus"][:3], "baseMVA": 100, "version": "2"}, QUIET)[0]
    np.testing.assert_allclose(td.power_flow(study.grid).vm[:3], expected["bus"][:, 7], atol=1e-8)


def test_an_unconnected_bus_with_load_stays(tmp_path):
    path = write_small(
        tmp_path, "mpc.bus(5, :) = [5 1 0 1 0 0 1 1 0 110 1 1.1 0.9]; mpc.bus_name = [];"
    )
    with pytest.warns(td.ModelWarning, match="no reference bus is connected to bus 5"):
        assert td.load_case(path).topology.bus_type[4] == 1


@pytest.mark.parametrize(("gen_width", "branch_width"), [(10, 15), (14, 17)])
@pytest.mark.parametrize("version", [{}, {"version": "1"}, {"version": np.ones((1, 1))}])
def test_the_results_in_a_version_1_case_are_not_limits(version, gen_width, branch_width):
    case = runpf(case9(), QUIET)[0]
    results = np.c_[case["branch"][:, :11], case["branch"][:, 13:17], np.zeros((9, 2))]
    gen = np.c_[case["gen"][:, :10], np.arange(12).reshape(3, 4)]
    old = {"baseMVA": 100, "bus": case["bus"], "gen": gen[:, :gen_width]}
    study = td.load_study(old | version | {"branch": results[:, :branch_width]})
    assert np.isinf(np.r_[study.grid.angle_min, study.grid.angle_max]).all()
    assert study.unmodelled == ()


def test_version_2_keeps_its_angle_limits(tmp_path):
    case = case9()
    case["branch"][:, 11:13] = -20, 25
    solved = case | {"branch": np.c_[case["branch"], np.ones((9, 4))]}
    narrow = {"gen": case["gen"][:, :10]}
    scipy.io.savemat(tmp_path / "loose.mat", solved)
    assert td.load_case(tmp_path / "loose.mat").angle_max[0] == 25
    assert td.load_case(solved | narrow).angle_max[0] == 25
    del case["version"], solved["version"]
    assert td.load_case(solved).angle_max[0] == td.load_case(case | narrow).angle_max[0] == 25
    with pytest.warns(td.ModelWarning, match="read as version 1"):
        assert td.load_case(solved | narrow).angle_max[0] == np.inf


def test_participation_factors():
    case = case9()
    assert td.load_study(case).participation is None
    case["gen"][:, 20] = 2, 0, 5
    study = td.load_study(case)
    assert study.participation.tolist() == [2, 0, 5]
    assert not study.grid.participation.any()


def test_a_dc_line_is_two_units(tmp_path):
    with pytest.warns(td.ModelWarning, match="DC line 4-7 .*MATPOWER ignores.*dc_lines=False"):
        study = td.load_study(case9() | {"dcline": DC_LINES})
    grid = study.grid
    assert (grid.topology.n_gen, grid.topology.dc_online.tolist()) == (3, [True, False])
    limits = grid.dc_q_min_from, grid.dc_q_max_from, grid.dc_q_min_to, grid.dc_q_max_to
    assert [limit[0] for limit in (*limits, grid.dc_p_max)] == [-20, 21, -22, 23, 80]

    case = case9()
    case["gen"] = np.r_[case["gen"], case["gen"][:2]].astype(float)
    case["gen"][3:, [0, 1, 5]] = [4, -30, 1.01], [7, 28.9, 0.99]
    case["bus"][[3, 6], 1] = 2
    del case["gencost"]
    expected = runpf(case, QUIET)[0]["bus"]
    flow = td.power_flow(grid)
    np.testing.assert_allclose(np.c_[flow.vm, flow.va], expected[:, 7:9], atol=1e-7)

    changed = grid.replace(dc_p=np.array([12.5, 99]))
    td.write_case(tmp_path / "a.m", changed)
    with pytest.warns(td.ModelWarning, match="DC line"):
        assert_same_grid(td.load_case(tmp_path / "a.m"), changed)


def test_dc_lines_can_be_ignored(tmp_path):
    text = (FAULTS / "dc_line.m").read_text()
    without = td.load_case(write_small(tmp_path, text=text.partition("mpc.dcline")[0]))
    ignored = td.load_study(write_small(tmp_path, text=text), dc_lines=False)
    td.write_case(tmp_path / "written.m", ignored)
    (tmp_path / "off.toml").write_text('case = "small.m"\ndc_lines = false')
    (tmp_path / "plain.toml").write_text('case = "small.m"')
    assert_same_grid(ignored.grid, without)
    assert_same_grid(td.load_case(tmp_path / "written.m"), without)
    assert_same_grid(td.load_case(tmp_path / "off.toml"), without)
    assert_same_grid(td.load_case(tmp_path / "plain.toml", dc_lines=False), without)


def test_a_faulty_dc_line_is_named():
    with pytest.raises(td.InputError, match="dcline row 1: T_BUS is 77"):
        td.load_case(case9() | {"dcline": [[4, 77, *DC_LINES[0][2:]]]})
    with pytest.raises(td.InputError, match="17 columns"):
        td.load_case(case9() | {"dcline": [[4, 7, 1]]})
