"""Tap controllers, voltage-dependent loads and rated voltages, against pandapower."""

import copy

import numpy as np
import pytest

import tdopf_jax as td
from tests.cases.nets import pp
from tests.closeness import approx
from tests.commands import tdopf_json
from tests.places import PUBLIC

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
SHARED_FAULTS = PUBLIC.parent / "faults" / "pandapower"


def substation():
    """A line feeds a two-winding transformer and a three-winding one."""
    net = pp.create_empty_network()
    source, high, low, middle, lowest = (pp.create_bus(net, kv) for kv in (110, 110, 20, 20, 10))
    pp.create_ext_grid(net, source)
    pp.create_line(net, source, high, 30, "243-AL1/39-ST1A 110.0")
    pp.create_transformer(net, high, low, "40 MVA 110/20 kV", tap_pos=0)
    pp.create_transformer3w(net, high, middle, lowest, "63/25/38 MVA 110/20/10 kV", tap_pos=0)
    for bus, mw in ((low, 30), (middle, 15), (lowest, 20)):
        pp.create_load(net, bus, mw, 0.3 * mw)
    return net


def solved(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9, **options)
    return net


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.slow
def test_stepped_taps(tap_side, from_file, tmp_path):
    net = substation()
    net.trafo["tap_side"] = tap_side
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.control.DiscreteTapControl(net, [0], 1.0, 1.02, side="mv", element="trafo3w")
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.warns(td.ModelWarning, match="act only if asked to"):
        grid = td.load_case(tmp_path / "net.json" if from_file else net)
    expected = solved(net, run_control=True)
    assert abs(expected.trafo.tap_pos[0]) > 2 and abs(expected.trafo3w.tap_pos[0]) > 2
    assert td.power_flow(grid, regulate="taps").vm[:5] == approx(expected.res_bus.vm_pu.values)
    assert td.power_flow(grid).vm[:5] == approx(solved(net).res_bus.vm_pu.values)


def test_a_continuous_tap_acts_if_the_nets_options_say_so():
    net = substation()
    pp.control.ContinuousTapControl(net, 0, 1.01, tol=1e-9)
    expected = solved(net, run_control=True, max_iter=99)
    pp.set_user_pf_options(net, run_control=True)
    flow = td.power_flow(td.load_case(net))
    assert flow.vm[:5] == approx(expected.res_bus.vm_pu.values) and flow.vm[2] == approx(1.01)


def test_another_kind_of_controller_is_named():
    net = substation()
    pp.control.ConstControl(net, "load", "p_mw", [0])
    with pytest.warns(td.ModelWarning, match="controller 0 is not run"):
        assert td.load_case(net).topology.n_regulator == 0


def test_a_windings_rated_current_is_at_its_own_rated_voltage(tmp_path):
    net = substation()
    net.trafo["vn_lv_kv"] = 21.0
    net.trafo3w["vn_hv_kv"] = 115.0
    pp.to_json(net, str(tmp_path / "net.json"))
    loading = 100 * np.array(tdopf_json("flow", tmp_path / "net.json")["loading"])
    expected = solved(net)
    assert loading[1] == approx(expected.res_trafo.loading_percent[0])
    assert loading[2:].max() == approx(expected.res_trafo3w.loading_percent[0])

    pp.set_user_pf_options(net, trafo_loading="power")
    grid = td.load_case(net)
    by_power = 100 * td.loading(grid, td.power_flow(grid), "current")[1]
    assert by_power == approx(solved(net).res_trafo.loading_percent[0])


def test_each_load_keeps_its_own_shares():
    net = substation()
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 60.0, 100.0
    flow = td.power_flow(td.load_case(net))
    assert flow.vm[:5] == approx(solved(net, max_iteration=50).res_bus.vm_pu.values)

    # Here runpp would give both loads, and the generation, a mean of their shares.
    pp.create_load(net, 2, 4, 0)
    pp.create_sgen(net, 2, 4, 0)
    assert td.power_flow(td.load_case(net)).vm == approx(flow.vm)
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    assert td.power_flow(td.load_case(net)).vm[:5] == approx(solved(net).res_bus.vm_pu.values)


@pytest.mark.skipif(not SHARED_FAULTS.is_dir(), reason="../shared/faults is not here")
def test_the_nets_that_an_earlier_release_got_wrong():
    found = tdopf_json("flow", SHARED_FAULTS / "rated_voltage.json")
    assert found["loading"] == approx([1.038], abs=5e-4)
    found = tdopf_json("flow", SHARED_FAULTS / "impedance_load.json")
    assert [found["gen_p"][0], 100 * found["vm"][1]] == approx([44.9, 93.2], abs=0.05)
