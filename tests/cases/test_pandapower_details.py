"""Margins, heating options, characteristics and other details of small pandapower nets."""

import json

import numpy as np
import pytest

import tdopf_jax as td

pp = pytest.importorskip("pandapower")
curves = pytest.importorskip("pandapower.control.util.characteristic")
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "error::tdopf_jax._errors.ModelWarning"
)


def chain(lines, kind, km, p, q, **line):
    net = pp.create_empty_network()
    pp.create_buses(net, lines + 1, 110)
    pp.create_ext_grid(net, 0)
    for bus in range(lines):
        pp.create_line(net, bus, bus + 1, km, f"{kind} 110.0", **line)
    pp.create_load(net, lines, p, q)
    return net


def hot_line(**options):
    net = chain(1, "243-AL1/39-ST1A", 20, 100, 10, alpha=4.03e-3, temperature_degree_celsius=80)
    net.line["tdpf"], net.line["r_theta_kelvin_per_mw"] = True, 15.0
    pp.set_user_pf_options(net, **options)
    return net


def heated(source, **changes):
    study = td.load_study(source)
    return td.power_flow(study.grid, study.heating(**changes))


def voltages(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, **options)
    return net.res_bus.vm_pu.to_numpy()


def test_a_planning_margin_does_not_change_the_conductor(tmp_path):
    net = chain(2, "149-AL1/24-ST1A", 25, 40, 5, max_loading_percent=50)
    study = td.load_study(net)
    assert study.grid.rating[0] == pytest.approx(0.5 * 0.47 * 110 * 3**0.5)
    assert heated(net, rise=50).temperature[0] == pytest.approx(34.5, abs=0.05)
    assert td.ampacity(study.grid, study.heating(rise=50), 75.0)[0] == pytest.approx(470)

    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "a.toml").write_text('case = "net.json"\nheat.branch = [{row = 2, rating = 70}]')
    assert td.load_case(tmp_path / "a.toml").rating_share.tolist() == [0.5, 1]


def test_a_line_given_hot_is_heated_once():
    net = hot_line(consider_line_temperature=True)
    flow = heated(net)
    assert flow.temperature[0] == pytest.approx(73.7, abs=0.05)
    assert flow.loss == pytest.approx(2.58, abs=0.005)
    np.testing.assert_allclose(td.power_flow(td.load_case(net)).vm, voltages(net), atol=1e-8)


def test_an_unmarked_line_given_hot_is_heated_from_its_own_temperature(tmp_path):
    net = hot_line(consider_line_temperature=True)
    net.line["tdpf"] = False
    assert td.load_study(net).heating() is None
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "a.toml").write_text('case = "net.json"\nheat.rise = 50')
    flows = heated(net, rise=50), heated(tmp_path / "a.toml")
    net.line["temperature_degree_celsius"] = float(flows[0].temperature[0])
    for flow in flows:
        np.testing.assert_allclose(flow.vm, voltages(net), atol=1e-8)


def test_the_nets_option_chooses_between_weather_and_thermal_resistance():
    net = hot_line(tdpf_update_r_theta=False)
    net.line["conductor_outer_diameter_m"] = 0.0218
    assert heated(net).temperature[0] == pytest.approx(73.7, abs=0.05)

    net.line["r_theta_kelvin_per_mw"] = 7.5  # which would give 53 °C
    net.user_pf_options["tdpf_update_r_theta"] = True
    degrees = heated(net).temperature[0]
    voltages(net, tdpf=True)
    # pandapower approximates another heat balance than IEEE 738, and gives 74.1 °C.
    assert degrees == pytest.approx(net.res_line.temperature_degree_celsius[0], abs=2)
    del net.line["r_theta_kelvin_per_mw"]
    assert degrees == heated(net).temperature[0]


def tapped(curve, **options):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_line(net, 1, 2, 0.15, "NAYY 4x150 SE")
    pp.create_load(net, 2, 0.09, 0.03)
    net.trafo = net.trafo.drop(columns=["tap_dependency_table"], errors="ignore")
    net.trafo["tap_dependent_impedance"] = True
    net.trafo["vk_percent_characteristic"] = curve(net, **options).index
    return net


def test_a_tap_dependent_impedance_in_json(tmp_path):
    net = tapped(curves.SplineCharacteristic, x_values=[-2, 0, 2], y_values=[5.5, 6, 6.5])
    pp.to_json(net, str(tmp_path / "net.json"))
    vm = td.power_flow(td.load_case(tmp_path / "net.json")).vm
    np.testing.assert_allclose(vm, [1.02, 0.98696, 0.96647], atol=1e-5)


@pytest.mark.parametrize(
    ("curve", "options"),
    [
        (curves.Characteristic, {}),
        (curves.SplineCharacteristic, {}),
        (curves.SplineCharacteristic, {"kind": "linear", "fill_value": (4, 9)}),
        (curves.SplineCharacteristic, {"interpolator_kind": "Pchip"}),
        (curves.LogSplineCharacteristic, {}),
    ],
)
def test_each_kind_of_characteristic_reads_as_pandapower_evaluates_it(tmp_path, curve, options):
    net = tapped(curve, x_values=np.array([0.5, 2, 4]), y_values=[5, 8, 8.5], **options)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert td.load_case(tmp_path / "net.json").x[1] == pytest.approx(td.load_case(net).x[1])


def test_a_characteristic_imports_nothing_that_the_file_names(tmp_path, monkeypatch):
    (tmp_path / "marks_curve.py").write_text("open(__file__ + '.imported', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(tapped(curves.Characteristic, x_values=[0], y_values=[6])))
    stored = document["_object"]["characteristic"]
    table = json.loads(stored["_object"])
    table["data"][0][0] |= {"_module": "marks_curve", "_class": "Mine"}
    stored["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(td.InputError, match="'Mine', which is not imported"):
        td.load_case(tmp_path / "net.json")
    assert not (tmp_path / "marks_curve.py.imported").exists()


def test_only_demand_is_load():
    net = chain(2, "149-AL1/24-ST1A", 25, 40, 5)
    fused = pp.create_bus(net, 110)
    pp.create_switch(net, 1, fused, "b")
    pp.create_sgen(net, fused, 20, 4, scaling=0.5)
    pp.create_sgen(net, 1, 99, in_service=False)
    pp.create_asymmetric_sgen(net, 1, 1, 1, 1)
    pp.create_storage(net, 2, 3, 10, q_mvar=1)
    pp.create_ward(net, 2, 2, 1, 0.5, 0.5)
    pp.create_motor(net, 2, 4, 0.8)
    grid = td.load_case(net)
    np.testing.assert_allclose([grid.load_p, grid.load_q], [[0, 0, 44, 0], [0, 0, 8, 0]])
    np.testing.assert_allclose([grid.static_p, grid.static_q], [[0, 3, -5, 10], [0, 0, -2, 2]])
    net.load["scaling"] = net.motor["scaling"] = 1.5
    scaled = grid.replace(load_p=1.5 * grid.load_p, load_q=1.5 * grid.load_q)
    np.testing.assert_allclose(td.power_flow(scaled).vm, voltages(net), atol=1e-8)


def test_circuits_three_winding_transformers_and_slack_weights():
    net = chain(1, "149-AL1/24-ST1A", 25, 4, 1, parallel=2)
    pp.create_buses(net, 2, [20, 10])
    pp.create_transformer(net, 1, 2, "25 MVA 110/20 kV", parallel=3)
    for percent in (80, 60):
        kind = "63/25/38 MVA 110/20/10 kV"
        pp.create_transformer3w(net, 1, 2, 3, kind, max_loading_percent=percent)
    pp.create_gen(net, 3, 1, slack_weight=3)
    study = td.load_study(net)
    assert study.grid.circuits.tolist() == [2, 3, *[1] * 6]
    assert study.grid.trip_group.tolist() == [0, 0, *[1, 2] * 3]
    assert study.grid.topology.to_bus[2:4].tolist() == [4, 5]  # their star buses
    assert study.grid.rating_share.tolist() == [1, 1, *[0.8, 0.6] * 3]
    assert study.participation.tolist() == [1, 3]


def test_a_studys_conductor_is_that_of_each_circuit(tmp_path):
    pp.to_json(chain(1, "243-AL1/39-ST1A", 20, 100, 10, parallel=2), str(tmp_path / "net.json"))
    (tmp_path / "a.toml").write_text(
        'case = "net.json"\nheat.reference = 20\n'
        'weather = {air = 30, wind_speed = 1, conductor = "243-AL1/39-ST1A"}'
    )
    heat = td.load_study(tmp_path / "a.toml").heat
    assert (heat.bundle[0], heat.length[0]) == pytest.approx((2, 20e3))


def test_dc_lines_can_be_ignored():
    net = chain(2, "149-AL1/24-ST1A", 25, 40, 5)
    pp.create_dcline(net, 0, 2, 10, 1, 0.1, 1.0, 1.0)
    study = td.load_study(net, dc_lines=False)
    assert (study.grid.topology.gen_online.tolist(), study.unmodelled) == ([True, False, False], ())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_load(net, pp.create_bus(net, 20), 1), "supplies bus 2"),
        (lambda net: net.update(statcom=net.load.copy()), "'statcom' is not read"),
        (lambda net: pp.create_gen(net, 1, 1, reactive_capability_curve=True), "capability curve"),
        (lambda net: pp.create_xward(net, 1, 1, 1, 1, 1, 1, 9, 1, slack_weight=1), "xward 0"),
        (lambda net: net.line.insert(0, "conductor_outer_diameter_m", 0.02), "weather are ignored"),
        (lambda net: net.user_pf_options.update(tdpf=False), "tdpf off"),
    ],
)
def test_what_is_left_out_is_announced(change, message):
    net = hot_line()
    change(net)
    with pytest.warns(td.ModelWarning, match=message):
        td.load_study(net)


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (None, "it has no pandapower.pd2ppc._pd2ppc"),
        (lambda net, mode: None, "takes other arguments"),
        (lambda net: ({}, {}), "gives another result"),
    ],
)
def test_a_pandapower_with_other_internals_is_named(monkeypatch, replacement, message):
    monkeypatch.setattr("pandapower.pd2ppc._pd2ppc", replacement)
    if replacement is None:
        monkeypatch.delattr("pandapower.pd2ppc._pd2ppc")
    with pytest.raises(td.InputError, match=f"with pandapower {pp.__version__}: .*{message}"):
        td.load_case(hot_line())
