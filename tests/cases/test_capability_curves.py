"""Limits on a unit's MVAr that depend on its MW, against MATPOWER and IPOPT."""

import numpy as np
import pytest
from pypower.api import case9

import tdopf_jax as td
from tests import ipopt
from tests.closeness import approx

CURVE = slice(10, 16)
FLAT, SLOPED = [0, 300, -300, 2, -300, 2], [0, 200, -8, 40, -2, 0.5]


def case(curve):
    tables = case9()
    tables["gen"], tables["bus"] = tables["gen"].astype(float), tables["bus"].astype(float)
    tables["gen"][:, CURVE] = curve
    return tables


def test_a_flat_curve():
    problem = td.load_study(case(FLAT)).problem()
    found = td.opf(problem)
    assert found.feasible and found.cost == approx(5298.41, abs=0.01)
    assert "capability" in {each["kind"] for each in found.summary(problem)["limits"]}


@pytest.mark.parametrize("layout", ["plain", "two at a bus", "fixed MVAr"])
def test_sloped_curves_against_ipopt(layout):
    tables = case(SLOPED)
    if layout == "two at a bus":
        tables["gen"] = tables["gen"][[0, 1, 2, 2]]
        tables["gencost"] = tables["gencost"][[0, 1, 2, 0]]
        tables["gen"][3, CURVE] = [0, 100, -3, 20, 3, 5]
    if layout == "fixed MVAr":
        tables["gen"][1, 2:5] = 20
    study = td.load_study(tables)
    found = td.opf(study.problem())
    assert found.feasible and found.cost == approx(ipopt.optimum(study, 0, []), rel=1e-6)
    assert found.shadow_prices["capability"].max() > 0.1


def test_a_screen_sees_a_broken_curve():
    grid = td.load_case(case(FLAT))
    flow = td.power_flow(td.without(grid, "4-5"))
    over = int(np.sum(flow.gen_q > 2))
    assert over and td.screen(grid, outages="4-5").gen_violations == [over]


def test_a_curve_is_written_and_read_again(tmp_path):
    grid = td.load_case(case9()).replace(
        curve_q_max=[40, np.inf, 30], curve_slope_max=[-0.25, 0, 0]
    )
    td.write_case(tmp_path / "curved.m", grid)
    again = td.load_case(tmp_path / "curved.m")
    for leaf in ("curve_q_min", "curve_q_max", "curve_slope_min", "curve_slope_max"):
        np.testing.assert_allclose(getattr(again, leaf), getattr(grid, leaf))


def test_a_curve_with_no_room_is_named():
    with pytest.warns(td.ModelWarning, match="curve of generator 1, 2, 3 has only zeros"):
        assert np.isinf(td.load_case(case([0, 100, 0, 0, 0, 0])).curve_q_max).all()
    with pytest.raises(td.InputError, match="curve of generator 1, 2, 3 leaves no room"):
        td.load_case(case([0, 100, 30, -30, 20, -20]))
