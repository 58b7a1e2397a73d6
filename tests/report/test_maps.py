"""The map of the network, the pages that have it, and the labels of JSON results."""

import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._report.network_map import Shading, network_map
from tdopf_jax._report.placement import bus_places
from tdopf_jax._report.screen_figures import screen_plots
from tests.commands import tdopf, tdopf_json


@pytest.mark.parametrize("case", ["case_ieee30", "case_ACTIVSg2000"])
def test_joined_buses_lie_near_each_other_and_the_rest_are_spread_out(case, matpower_case):
    """At random places the first ratio would be 1. On an even lattice the second would be 1."""
    topology = matpower_case(case).topology
    places = bus_places(topology)
    apart = np.abs(places[:, None] - places)
    assert np.median(apart[topology.from_bus, topology.to_bus]) < 0.5 * np.median(apart)
    nearest = np.partition(apart, 1, axis=1)[:, 1]
    assert np.median(nearest) > 0.25 * np.ptp(places.real) / topology.n_bus**0.5


def test_each_colour_is_on_its_own_branch(grid30):
    topology, flow = grid30.topology, td.power_flow(grid30, td.RatedRise(30.0))
    plot = network_map(grid30, Shading("Heat, °C", flow.temperature), Shading("V, p.u.", flow.vm))
    lines, places = plot.figure.axes[0].collections[0], bus_places(topology)
    drawn = {
        tuple(np.abs(places - complex(*end)).argmin() for end in segment): value
        for segment, value in zip(lines.get_segments(), lines.get_array(), strict=True)
    }
    ends = zip(topology.from_bus, topology.to_bus, strict=True)
    assert drawn == dict(zip(ends, flow.temperature.tolist(), strict=True))


def test_a_map_frames_the_lines_asked_for_and_names_none_without_a_value(matpower_case):
    grid = matpower_case("case118")
    values = np.where(np.arange(grid.topology.n_branch) == 0, 5.0, np.nan)
    whole, framed = (
        network_map(grid, Shading("Gain, %", values), None, rows).figure
        for rows in (None, np.arange(3))
    )
    for figure in (whole, framed):
        figure.draw_without_rendering()
        assert [text.get_text() for text in figure.axes[0].texts] == ["1-2"]
    assert np.ptp(framed.axes[0].get_xlim()) < 0.5 * np.ptp(whole.axes[0].get_xlim())


def test_an_outage_with_no_solution_does_not_look_harmless(grid30):
    heat = td.RatedRise(30.0)
    plot = next(screen_plots(grid30, True, td.screen(grid30, heat), td.power_flow(grid30, heat)))
    assert len(plot.figure.axes[0].lines) == 3  # 1-2, 1-3 and 3-4
    assert "no solution" in plot.caption


@pytest.mark.parametrize(("command", "says"), [("screen", "41 outages"), ("opf", "FEASIBLE")])
def test_a_report_has_its_verdict_and_its_map_and_replaces_nothing(command, says, tmp_path):
    study, page = tmp_path / "study.toml", tmp_path / "page.html"
    study.write_text('case = "ieee30"\nname = "<script>x</script>"')
    assert tdopf(command, study, "--report", page).exit_code == 0
    text = page.read_text(encoding="utf-8")
    assert says in text and "Branches by" in text and "<script>x" not in text
    assert tdopf(command, study, "--report", page).exit_code == 2
    assert page.read_text(encoding="utf-8") == text


def test_json_labels_its_arrays():
    flow, optimum = tdopf_json("flow", "ieee30"), tdopf_json("opf", "ieee30")
    assert flow["buses"] == optimum["buses"] == list(range(1, 31))
    assert flow["generator_buses"] == [1, 2, 5, 8, 11, 13]
    assert flow["branches"][np.argmax(flow["temperature"])] == "1-2"
