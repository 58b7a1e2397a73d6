"""Buses that a closed switch makes one."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tests.cases.nets import pp, triangle
from tests.closeness import approx

LINE = "149-AL1/24-ST1A 110.0"


@pytest.fixture
def net():
    """The larger load is at bus 3, behind a coupler to bus 2."""
    net = triangle(40)
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_switch(net, 2, 3, "b")
    net.load["bus"] = 3
    pp.create_load(net, 1, 20, 5)
    return net


def test_a_scenario_replaces_the_load_behind_a_coupler(net, tmp_path):
    (tmp_path / "hours.csv").write_text("load_p:3\n40\n10\n")
    series = td.opf_series(td.load_study(net).problem(), tmp_path / "hours.csv")
    assert series["cost"] == approx([3032.49, 1509.23], abs=0.01)
    np.testing.assert_array_equal(series["price_p"][:, 3], series["price_p"][:, 2])


def test_the_load_behind_a_coupler_has_the_derivative_of_its_group(net, path):
    grid = td.load_case(net)
    slope = jax.grad(lambda load: td.power_flow(grid.replace(load_p=load)).loss)(grid.load_p)
    assert slope[3] == slope[2] > 0


def test_a_coupler_is_no_outage(net):
    grid = td.load_case(net)
    assert set(td.screen(grid).name) == {"0-1", "1-2", "0-2"}
    for coupler in ("2-3", 3):
        with pytest.raises(td.InputError, match=r"2-3 is a closed coupler.*z_ohm"):
            td.without(grid, coupler)
        with pytest.raises(td.InputError, match="closed coupler"):
            td.screen(grid, outages=[coupler])


def test_a_coupler_with_an_impedance_opens(net):
    net.switch["z_ohm"] = 0.01
    screened = td.screen(td.load_case(net), outages="2-3", islands="drop")
    assert screened.lost_load == approx([40.0])


def test_lines_go_by_their_own_buses_and_by_the_fused_ones(net, tmp_path):
    net.line.loc[1:, "to_bus"] = 3
    pp.create_line(net, 0, 2, 30, LINE)
    study = td.load_study(net)
    topology = study.grid.topology
    assert topology.branch_names == ("0-1", "1-3", "0-3", "0-2:2", "2-3")
    assert [topology.branch_row(name) for name in ("1-2", "3-1", "0-2", "0-2:2")] == [1, 1, 2, 3]

    td.sweep(study.grid, samples=2, outages="0-3", out=tmp_path / "risks.h5")
    assert td.read_run(tmp_path / "risks.h5").grid.topology == topology


@pytest.mark.parametrize("bus", [2, 3])
def test_a_monitored_interface_counts_a_line_behind_a_coupler(bus, net, tmp_path):
    net.line.loc[1, "to_bus"] = 3
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "net.mon").write_text(f"MONITOR INTERFACE X\n{bus} 1\n2 0\nEND\nEND\n")
    (tmp_path / "net.toml").write_text('case = "net.json"\n[psse]\nmon = "net.mon"')
    members = td.load_case(tmp_path / "net.toml").topology.interface_members
    assert members.tolist() == [[0, 1, 1], [0, 2, 1]]


def test_a_written_case_has_the_same_flow(net, tmp_path):
    grid = td.load_case(net)
    with pytest.warns(td.ModelWarning, match="no bus 0"):
        td.write_case(tmp_path / "fused.m", grid)
    pp.runpp(net)
    assert td.power_flow(td.load_case(tmp_path / "fused.m")).vm == approx(net.res_bus.vm_pu.values)


def test_a_shunt_control_behind_a_coupler_acts_at_its_group(net):
    pp.create_shunt(net, 3, -5)
    study = td.load_study(net)
    found = td.opf(replace(study, shunts=(td.Control(3, 0, 8),)).problem())
    assert found.feasible and found.x[-1] == approx(8, abs=1e-3)
    net.shunt["q_mvar"] = -8
    pp.runpp(net)
    assert found.cost == approx(50 * net.res_ext_grid.p_mw[0], rel=1e-7)
