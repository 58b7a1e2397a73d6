"""Limits and costs that a case holds in less usual places."""

import numpy as np
import pytest

import tdopf_jax as td
from tests.cases.nets import pp, triangle
from tests.closeness import approx
from tests.commands import tdopf_json

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "error::tdopf_jax._errors.ModelWarning"
)
NO_COSTS = """function mpc = three-bus
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 30 0 0 0 1 1 0 110 1 1.1 0.9;
  3 1 100 20 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 100 -100 1 100 1 200 0; 2 0 0 100 -100 1 100 1 200 0];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360; 1 3 0.01 0.1 0 0 0 0 0 0 1 -360 360;
  2 3 0.01 0.1 0 0 0 0 0 0 1 -360 360];
"""


def with_a_dear_unit(**line):
    net = triangle(70, **line)
    limits = {"min_p_mw": 0, "max_p_mw": 50, "min_q_mvar": -100, "max_q_mvar": 100}
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0, controllable=True, **limits), "gen", 120)
    return net


def test_a_nets_own_limits_hold_after_an_outage(tmp_path):
    net = with_a_dear_unit(max_loading_percent=60)
    assert td.opf(td.load_study(net).problem(outages="all")).cost == approx(4830.21, abs=0.01)
    net.line["max_loading_percent_nminus1"] = 100.0
    assert td.opf(td.load_study(net).problem(outages="all")).cost == approx(3554.00, abs=0.01)
    pp.to_json(net, tmp_path / "net.json")
    screened = tdopf_json("screen", tmp_path / "net.json")["outages"]
    assert [each["overloads"] for each in screened] == [0, 0, 0]


def test_a_nets_own_band_holds_after_an_outage():
    net = triangle(70)
    net.bus["min_vm_pu"] = 0.96
    net.line.loc[2, "in_service"] = False
    pp.runpp(net, numba=False)
    net.line["in_service"], lowest = True, net.res_bus.vm_pu[2]

    def verdicts(least):
        net.bus["min_vm_nminus1_pu"] = [np.nan, 0.9, least]
        study = td.load_study(net)
        screened = td.screen(study.grid, outages="0-2")
        return screened.voltage_violations[0] == 0, td.opf(study.problem(outages="0-2")).feasible

    assert all(verdicts(lowest - 1e-3)) and not any(verdicts(lowest + 1e-3))


def test_a_switch_has_the_loading_that_runpp_gives():
    net = triangle(60)
    net.load["bus"] = pp.create_bus(net, 110)
    pp.create_switch(net, 2, 3, "b", z_ohm=0.01, in_ka=0.2)
    pp.create_switch(net, 0, 2, "l", in_ka=0.3)
    pp.create_switch(net, 0, 0, "l", in_ka=2.0)
    pp.runpp(net, numba=False)
    grid = td.load_case(net)
    theirs = [*net.res_line.loading_percent[:2], *net.res_switch.loading_percent[[1, 0]]]
    np.testing.assert_allclose(100 * td.loading(grid, td.power_flow(grid), "current"), theirs, 1e-5)
    assert theirs[3] == approx(162.5, abs=0.05)
    np.testing.assert_allclose((grid.rating / grid.rating_share)[:3], grid.rating[0])

    net.switch.loc[0, "z_ohm"] = 0.0
    with pytest.warns(td.ModelWarning, match="in_ka of switch 0 is not checked"):
        td.load_case(net)


def test_an_impedance_is_rated_at_its_sn_mva():
    net = with_a_dear_unit(max_loading_percent=100)
    net.line.drop([0, 2], inplace=True)
    pp.create_impedance(net, 0, 1, 0.002, 0.02, 40)
    pp.runopp(net, numba=False)
    found = td.opf(td.load_study(net).problem())
    assert found.cost == approx(net.res_cost, rel=1e-4) and found.flow.gen_p[0] < 40.01


def test_no_row_of_costs_is_passed_over():
    net = with_a_dear_unit()
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 5), "sgen", 10)
    with pytest.warns(td.ModelWarning, match="cost of sgen 0 is ignored"):
        td.load_study(net).problem()
    net = with_a_dear_unit()
    pp.create_pwl_cost(net, 0, "gen", [[0, 50, 20]], check=False)
    with pytest.warns(td.ModelWarning, match="gen 0 has more than one cost"):
        study = td.load_study(net)
    with pytest.raises(td.InputError, match="gen 0 has more than one cost"):
        study.problem()


def test_with_no_costs_the_least_power_is_made(tmp_path):
    (tmp_path / "case.m").write_text(NO_COSTS)
    with pytest.warns(td.ModelWarning, match="makes the least power"):
        found = td.opf(td.load_study(tmp_path / "case.m").problem())
    assert found.cost == approx(130.4415, abs=1e-4) == found.flow.gen_p.sum()


def test_a_reversed_dc_line_is_limited_at_the_end_that_sends(tmp_path):
    line = "mpc.dcline = [2 3 1 0 -1 0 0 1 1 -50 50 -20 20 -20 20 1 0.05];\n"
    costs = "mpc.gencost = [2 0 0 2 9 0; 2 0 0 2 9 0];\nmpc.dclinecost = [2 0 0 2 20 0];\n"
    (tmp_path / "case.m").write_text(NO_COSTS + line + costs)
    with pytest.warns(td.ModelWarning, match="DC line"):
        study = td.load_study(tmp_path / "case.m")
    np.testing.assert_allclose(td.opf(study.problem()).flow.gen_p[2:], [49 / 0.95, -50], atol=1e-4)
    td.write_case(tmp_path / "again.m", study)
    with pytest.warns(td.ModelWarning, match="DC line"):
        written = td.load_study(tmp_path / "again.m").tables.others["dcline"]
    assert written[0, 9:11].tolist() == [-50, 50]
