import copy
import json

import numpy as np
import pytest

from tdopf_jax._cases import load_case, load_study, write_case
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._flow import power_flow
from tdopf_jax._opf.further_units import Coupling
from tdopf_jax._physics.thermal import Ieee738, RatedRise

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pandapower")


@pytest.fixture(scope="module")
def pristine():
    return networks.example_simple()


@pytest.fixture
def net(pristine):
    return copy.deepcopy(pristine)


def assert_matches_runpp(net, source=None):
    grid = load_case(source or net)
    flow = power_flow(grid)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    supplied = net.res_bus.vm_pu.notna().to_numpy()
    rows = np.flatnonzero(supplied)
    assert ((grid.topology.bus_type[: len(net.bus)] != 4) == supplied).all()
    expected = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    voltage = np.asarray(flow.vm) * np.exp(1j * np.deg2rad(flow.va))
    np.testing.assert_allclose(voltage[rows], expected.to_numpy()[rows], atol=1e-6, rtol=0)
    sent = np.r_[net.res_line.p_from_mw, net.res_trafo.p_hv_mw]
    np.testing.assert_allclose(flow.p_from[: len(sent)], np.nan_to_num(sent), atol=1e-4)


@pytest.mark.parametrize(
    "name", ["case30", "case118", "mv_oberrhein", "create_cigre_network_mv", "example_multivoltage"]
)
def test_standard_nets_match_runpp(name):
    assert_matches_runpp(getattr(networks, name)())


def test_unsupplied_buses_offline_units_and_dc_lines_match_runpp(net):
    lonely = pp.create_bus(net, 20, index=40)
    pp.create_load(net, lonely, 1.0)
    dead = pp.create_bus(net, 20, index=20, in_service=False)
    pp.create_line(net, 6, dead, 2.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_gen(net, 6, 1.0, in_service=False)
    pp.create_dcline(net, 1, 6, 1.0, 2.0, 0.01, 1.02, 1.025)
    assert_matches_runpp(net)
    assert load_study(net).couplings == (Coupling(3, 4, -0.98, -0.01),)


def test_the_net_is_not_changed(net):
    before = pp.to_json(net)
    load_case(net)
    assert pp.to_json(net) == before


def test_a_written_net_solves_alike(net, tmp_path):
    study = load_study(net)
    with pytest.warns(ModelWarning) as caught:
        write_case(tmp_path / "net.m", study)
    assert any("no bus 0" in str(warning.message) for warning in caught)
    again = load_case(tmp_path / "net.m")
    assert again.topology.bus_number.min() == 1
    np.testing.assert_allclose(power_flow(again).vm, power_flow(study.grid).vm, atol=1e-9)


def test_thermal_resistance_matches_tdpf():
    net = networks.case30()
    net.line["tdpf"] = (net.line.r_ohm_per_km > 0) & (net.line.index != 2)
    net.line["r_theta_kelvin_per_mw"] = np.linspace(60, 200, len(net.line))
    net.line["alpha"] = 0.0039
    net.line["temperature_degree_celsius"] = 20.0
    net.line["reference_temperature_degree_celsius"] = 30.0
    net.line["air_temperature_degree_celsius"] = 38.0
    study = load_study(net)
    assert isinstance(study.heat, RatedRise)
    flow = power_flow(study.grid, study.heating())
    pp.runpp(net, tdpf=True, tdpf_update_r_theta=False, numba=False, tolerance_mva=1e-10)
    heated = np.flatnonzero(net.line.tdpf)
    expected = net.res_line.temperature_degree_celsius.to_numpy()[heated]
    assert expected.max() > 50
    np.testing.assert_allclose(flow.temperature[heated], expected, atol=1e-3, rtol=0)
    np.testing.assert_allclose(flow.vm, net.res_bus.vm_pu, atol=1e-6)


def test_weather_columns_give_the_weather_model(net):
    net.line["tdpf"] = [True, True, True, False]
    net.line["conductor_outer_diameter_m"] = [0.03, 0.02, np.nan, 0.02]
    net.line["r_theta_kelvin_per_mw"] = [np.nan, 50, np.nan, np.nan]
    net.line["wind_speed_m_per_s"] = 3.0
    with pytest.warns(ModelWarning, match="line 2 is marked tdpf but has neither"):
        heat = load_study(net).heat
    assert isinstance(heat, Ieee738)
    assert (heat.diameter[0], heat.length[0], heat.wind_speed[0]) == (0.03, 10e3, 3)
    assert np.isnan(heat.diameter[1:]).all()
    assert heat.thermal_resistance[1] == 50


def test_costs_and_what_a_dispatch_would_miss(net):
    pp.create_poly_cost(net, 0, "ext_grid", 20, cp0_eur=3, cp2_eur_per_mw2=0.5)
    pp.create_pwl_cost(net, 0, "gen", [[0, 4, 10], [4, 8, 30]])
    net.load["controllable"] = True
    study = load_study(net)
    assert study.costs.polynomial[0].tolist() == [3, 20, 0.5]
    assert (study.costs.slopes[1].tolist(), study.costs.intercepts[1, 1]) == ([10, 30], -80)
    assert [(unit.name, unit.p) for unit in study.flexible] == [("load 0", -1.2)]


def test_what_is_not_modelled_is_refused(net):
    pp.create_impedance(net, 5, 6, 0.1, 0.1, 10, rtf_pu=0.2)
    with pytest.raises(InputError, match="impedance 0 differs by direction"):
        load_case(net)
    pp.create_svc(net, 6, 1, -10, 1.0, 130)
    with pytest.raises(InputError, match="svc 0 is not modelled"):
        load_case(net)


def test_json_with_a_controller(net, tmp_path):
    pp.control.ContinuousTapControl(net, 0, 1.0)
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.warns(ModelWarning, match="act only if asked to"):
        assert_matches_runpp(net, tmp_path / "net.json")


@pytest.mark.parametrize("place", ["entry", "cell", "file"])
def test_json_cannot_name_modules_or_other_files(net, tmp_path, monkeypatch, place):
    (tmp_path / "marks_import.py").write_text("open(__file__ + '.imported', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    foreign = {"_module": "marks_import", "_class": "Thing", "_object": "{}"}
    document = json.loads(pp.to_json(net))
    bus = document["_object"]["bus"]
    if place == "entry":
        document["_object"]["name"] = foreign
    elif place == "cell":
        table = json.loads(bus["_object"])
        table["data"][0][0] = foreign
        bus["_object"] = json.dumps(table)
    else:
        (tmp_path / "other.json").write_text(bus["_object"])
        bus["_object"] = str(tmp_path / "other.json")
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="not valid JSON" if place == "file" else "marks_import"):
        load_case(tmp_path / "net.json")
    assert not (tmp_path / "marks_import.py.imported").exists()
