"""Contingencies in `flow`, `screen`, `sweep` and study files."""

import dataclasses
import json
import warnings

import h5py
import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._grid import LEAVES
from tests import networks
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.places import FAULTS, REFERENCE

RADIAL = FAULTS / "radial.m"


def screened(*words):
    return {entry["name"]: entry for entry in tdopf_json("screen", *words)["outages"]}


def study_file(folder, case, text):
    path = folder / "study.toml"
    path.write_text(f"case = {json.dumps(str(case))}\n{text}", encoding="utf-8")
    return path


def test_losing_a_units_only_line():
    assert screened(RADIAL)["3-4"]["status"] == "islanded"
    assert "--islands drop" in tdopf("screen", RADIAL).stdout
    entry = screened(RADIAL, "--islands", "drop")["3-4"]
    assert (entry["status"], entry["worst_branch"], entry["lost_buses"]) == ("converged", "1-3", 1)
    assert entry["worst_loading"] == approx(1.183, abs=5e-4)
    assert (entry["lost_generation"], entry["lost_load"]) == (60, 0)

    words = "flow", RADIAL, "--outage", "3-4", "--islands", "drop"
    flow = tdopf_json(*words)
    assert flow["vm"][3] is None and flow["cut_off"] == [False, False, False, True]
    assert "bus 4. Lost: 0.00 MW of load and 60.00 MW of generation" in tdopf(*words).stdout


def test_a_screen_shows_voltages_and_temperatures():
    case = FAULTS / "low_voltage.m"
    entry = screened(case)["1-2"]
    assert (entry["severity"], entry["worst_bus"], entry["worst_vm_limit"]) == (0, 2, 0.9)
    assert entry["worst_vm"] == approx(0.853, abs=5e-4) and entry["voltage_violations"] == 1
    assert entry["violation"] == approx(0.9 - entry["worst_vm"])
    assert "0.853   0.900" in tdopf("screen", case).stdout

    hot = screened(case, "--rise", 30, "--max-temperature", 30)["1-2"]
    flow = td.power_flow(td.without(td.load_case(case), "1-2"), td.RatedRise(30.0))
    assert (hot["hottest_branch"], hot["overheated"]) == ("1-2:2", 1)
    assert hot["hottest_temperature"] == approx(flow.temperature[1], abs=1e-5)


@pytest.mark.slow
def test_one_of_two_circuits_trips(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 110) for _ in range(3)]
    pp.create_ext_grid(net, buses[0])
    pp.create_line(net, *buses[:2], 30, "149-AL1/24-ST1A 110.0", parallel=2)
    pp.create_line(net, *buses[1:], 5, "490-AL1/64-ST1A 110.0", parallel=2)
    pp.create_load(net, buses[2], 110, 20)
    pp.to_json(net, case := str(tmp_path / "parallel.json"))
    net.line.loc[0, "parallel"] = 1
    pp.runpp(net, numba=False)
    expected = net.res_line.loading_percent[0] / 100
    assert expected == approx(1.372, abs=5e-4)

    assert screened(case)["0-1"]["worst_loading"] == approx(expected, abs=1e-6)
    assert tdopf_json("flow", case, "--outage", "0-1")["loading"][0] == approx(expected, abs=1e-6)
    assert screened(case, "--flow-limit", "terminal")["0-1"]["worst_loading"] < expected - 1e-3
    words = "--outage", "0-1", "--samples", 2, "--load-sigma", 0, "--store", "loading"
    risks = tdopf_json("sweep", case, *words, "--out", tmp_path / "risks.h5")
    assert [risks[view]["overload_chance"][0][0] for view in ("intact", "any")] == [0, 1]
    assert td.read_run(tmp_path / "risks.h5")["loading"][0, 1, 0] == approx(expected, abs=1e-6)


def test_a_clamped_unit_is_released():
    case = FAULTS / "release.m"
    clamped, released = (tdopf_json("flow", case, f) for f in ("--q-limits", "--release-q-limits"))
    assert (clamped["gen_q"][1], clamped["vm"][1]) == approx((-10, 0.9719), abs=5e-5)
    assert released["gen_q"][1] == approx(28.40, abs=5e-3)
    assert released["vm"][1:] == approx([1.0, 0.9851], abs=5e-5)

    grid = td.load_case(case)
    after = td.power_flow(td.without(grid, "1-3"), release_q_limits=True)
    assert screened(case, "--release-q-limits")["1-3"]["min_vm"] == approx(after.vm.min())
    assert screened(case, "--q-limits")["1-3"]["min_vm"] < after.vm.min() - 0.01
    risks = td.sweep(grid, samples=1, load_sigma=0.0, release_q_limits=True, store=["vm"])
    np.testing.assert_allclose(risks["vm"][0, 0], released["vm"], atol=1e-7)


def test_the_outage_rating_ranks_the_outages(tmp_path):
    grid = td.load_case(RADIAL)
    td.write_case(tmp_path / "rated.m", grid.replace(rating_b=np.array([30.0, 0, 90, 0])))
    study = study_file(tmp_path, "rated.m", '[limits]\noutage_rating = "B"')
    by_a, by_b = screened(study, "--outage-rating", "A"), screened(study)
    assert (next(iter(by_a)), next(iter(by_b))) == ("1-2", "1-3")
    assert by_b["1-3"]["worst_loading"] == approx(by_a["1-3"]["worst_loading"] * 45 / 30)
    assert "(1-3 out)" in tdopf("flow", study, "--outage", "worst:1").stdout
    swept = tdopf_json("sweep", study, "--outage", "worst:1", "--samples", 2)
    assert swept["states"] == ["intact", "1-3"]
    costs = td.Costs(np.ones((2, 2)))
    problem = dataclasses.replace(td.load_study(study), costs=costs).problem(outages="worst:1")
    assert problem.outages == ("1-3",)


@pytest.mark.slow
def test_a_sweep_of_a_dispatch_takes_the_solves_worst_outages(tmp_path):
    run, brief = tmp_path / "run.h5", ("--trials", 1, "--iterations", 5, "--no-polish")
    done = tdopf("solve", "ieee30", "--outage", "worst:5", *brief, "--out", run, "--json")
    five, stored = json.loads(done.stdout)["outages"], td.read_run(run)
    assert len(five) == 5 and td.screen(stored.grid, stored.heat).name[:5].tolist() != five
    words = "sweep", "ieee30", "--controls", run, "--samples", 2, "--outage"
    assert tdopf_json(*words, "worst:5", "--rise", 0)["states"][1:] == five
    assert tdopf_json(*words, "worst:2")["states"][1:] == five[:2]


def test_every_kind_in_a_screen_and_its_ranking():
    words = (
        "ieee30",
        "--rise",
        0,
        "--outage",
        "all",
        "--outage",
        "all-gens",
        "--outage",
        "gen:2+2-6",
    )
    single = screened(*words)
    assert len(single) == 48 and single["gen:1"]["status"] == "no_slack"
    assert single["gen:2+2-6"]["branch"] is None and single["2-6"]["branch"] == 6
    shared = screened(
        *words, "--slack", "distributed", "--islands", "drop", "--rank-by", "violation"
    )
    violations = [entry["violation"] for entry in shared.values()]
    assert violations == sorted(violations, reverse=True)

    grid = td.without(td.distribute_slack(td.load_case("ieee30")), "25-26")
    flow = jax.device_get(td.power_flow(grid, islands="drop"))
    mva = np.maximum(np.hypot(flow.p_from, flow.q_from), np.hypot(flow.p_to, flow.q_to))
    excesses = [
        (mva - grid.rating) / 100,
        np.nan_to_num(np.maximum(flow.vm - grid.v_max, grid.v_min - flow.vm)),
        np.maximum(flow.gen_p - grid.p_max, grid.p_min - flow.gen_p) / 100,
        np.maximum(flow.gen_q - grid.q_max, grid.q_min - flow.gen_q) / 100,
    ]
    expected = np.concatenate(excesses).clip(0).sum() + 3.5 / 100
    assert shared["25-26"]["violation"] == approx(expected, abs=1e-6)


def test_a_sweep_with_every_kind_of_outage(tmp_path):
    grid = td.distribute_slack(networks.two_areas())
    outages, out = ["all-gens", "5-7", "north=1-2+3-4"], tmp_path / "risks.h5"
    options = {"samples": 50, "outages": outages, "islands": "drop"}
    risks = td.sweep(grid, store=["gen_p", "load_p", "load_q", "lost_load"], out=out, **options)
    assert risks.states[-3:] == ("gen:6", "5-7", "north") and risks.converged == 50
    scenario = grid.replace(load_p=risks["load_p"][7], load_q=risks["load_q"][7])
    for state, name in ((1, "gen:1"), (7, "5-7"), (8, "1-2+3-4")):
        expected = td.power_flow(td.without(scenario, name), islands="drop", release_q_limits=True)
        np.testing.assert_allclose(risks["gen_p"][7, state], expected.gen_p, atol=1e-5)
    assert np.argwhere(risks.cut_off_counts).tolist() == [[7, 6], [7, 7]]
    assert risks.lost_load_mean[7] == approx(risks["load_p"][:, 6].mean())
    assert risks.lost_generation_mean.tolist() == [0] * 7 + [28, 0]
    assert not risks.voltage_chance[..., 0].any()

    run = td.read_run(out)
    np.testing.assert_array_equal(run.grid.participation, grid.participation)
    assert "Lost supply" in td.write_report(run, tmp_path / "page.html").read_text()
    kept = {"store": risks.stored, "out": out, "resume": True}
    assert td.sweep(grid, **kept, **options).summary() == risks.summary()
    with pytest.raises(td.InputError, match="named_outages"):
        td.sweep(grid, **kept, **options | {"outages": [*outages[:2], "north=1-3+3-4"]})


def test_a_sweep_says_what_it_does_not_cover():
    words = "sweep", RADIAL, "--outage", "all", "--outage", "all-gens", "--samples", 2
    risks = tdopf_json(*words)
    assert (risks["islanding"], risks["no_slack"]) == (["3-4"], ["gen:1"])
    assert tdopf(*words).stdout.count("NOT COVERED") == 2
    assert len(tdopf_json(*words, "--slack", "distributed", "--islands", "drop")["states"]) == 7


@pytest.mark.slow
def test_dc_lines_are_announced_and_can_be_ignored():
    case = FAULTS / "dc_line.m"
    used, ignored = tdopf_json("flow", case), tdopf_json("flow", case, "--ignore-dc-lines")
    assert (used["dc_p_from"], used["dc_p_to"], "dc_p_to" in ignored) == ([50], [49], False)
    assert used["gen_p"][0] == approx(101 + used["loss"])
    assert tdopf_json("flow", case, "--outage", "dc:1")["vm"] == approx(ignored["vm"])
    for words in (["flow"], ["screen"], ["sweep", "--samples", 2]):
        assert "--ignore-dc-lines" in tdopf(*words, case).stdout
        assert "DC" not in tdopf(*words, case, "--ignore-dc-lines").output


def test_a_study_names_its_contingencies(tmp_path):
    named = '[[contingencies]]\nname = "East + unit"\nout = ["2-3", "gen:2"]'
    study = study_file(tmp_path, RADIAL, f'outages = ["1-2", "gen:2"]\n{named}')
    assert td.load_study(study).outages == ("1-2", "gen:2", "East + unit=2-3+gen:2")
    assert tdopf_json("sweep", study, "--samples", 2)["states"][1:] == [
        "1-2",
        "gen:2",
        "East + unit",
    ]
    assert screened(study).keys() == {"1-2", "2-3", "1-3", "3-4", "gen:2", "East + unit"}
    by_name = tdopf_json("flow", study, "--outage", "East + unit")
    assert by_name == tdopf_json("flow", RADIAL, "--outage", "gen:2", "--outage", "3-2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('name = "a"', "out must be given"),
        ('name = "a"\nout = []', "at least one"),
        ('name = "a"\nout = ["all"]', "no branch 'all'"),
        ('name = "a"\nout = ["gen:3"]', "gen:1 to gen:2"),
        ('name = "a"\nout = [3]', "in quotes"),
        ('name = "1-2"\nout = "2-3"', "a meaning of its own"),
        ('name = "a"\nout = "2-3"\n[[contingencies]]\nname = "a"\nout = "1-2"', "an earlier"),
    ],
)
def test_faulty_contingencies(tmp_path, text, message):
    with pytest.raises(td.InputError, match=message):
        td.load_study(study_file(tmp_path, RADIAL, f"[[contingencies]]\n{text}"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["flow", "--outage", "gen:0"], "gen:1 to gen:2"),
        (["flow", "--outage", "dc:1"], "The network has none"),
        (["flow", "--outage", "all-gens"], "tdopf screen"),
        (["flow", "--slack", "shared"], "single, distributed"),
        (["screen", "--islands", "dorp"], "Did you mean 'drop'"),
        (["screen", "--rank-by", "violations"], "Did you mean 'violation'"),
        (["screen", "--outage", "none"], "no outage to screen"),
        (["sweep", "--outage", "gen:1"], "--slack distributed"),
        (["sweep", "--outage", "3-4", "--outage", "all-gens"], "--islands drop"),
        (["sweep", "--outage", "a=1-2", "--outage", "a=2-3"], "both called 'a'"),
    ],
)
def test_bad_options(words, message):
    done = tdopf(*words, RADIAL)
    assert done.exit_code == 2 and message in done.stderr


def test_the_slack_is_shared_by_the_cases_factors_or_else_by_size(tmp_path):
    grid = td.load_case(RADIAL).replace(p_max=np.array([300.0, 100]))
    for factors, ratio in ((0.0, 3), (np.array([1.0, 4]), 0.25)):
        with warnings.catch_warnings(action="ignore", category=td.ModelWarning):
            td.write_case(tmp_path / "case.m", grid.replace(participation=factors), overwrite=True)
        first, second = tdopf_json("flow", tmp_path / "case.m", "--slack", "distributed")["gen_p"]
        assert first / (second - 60) == approx(ratio)
    with pytest.warns(td.ModelWarning, match="Generator 1 has no p_max"):
        assert td.distribute_slack(grid.replace(p_max=np.array([np.inf, 9]))).participation[0] == 90
    with pytest.raises(td.InputError, match="positive for some generator"):
        td.distribute_slack(grid.replace(p_max=0.0))


def test_a_screen_warns_of_a_collapsed_voltage():
    grid = td.load_case(FAULTS / "low_voltage.m").replace(gen_v=0.55)
    with pytest.warns(td.ModelWarning, match="under 0.5 p.u. in state 1-2, 1-2:2"):
        td.screen(grid.replace(load_p=0.3 * grid.load_p, load_q=0.3 * grid.load_q))


@pytest.mark.parametrize("name", ["solve_v1.h5", "sweep_v1.h5", "unfinished_v1.h5"])
def test_an_old_files_grid_has_every_new_leaf_at_its_default(name):
    run = td.read_run(REFERENCE / name)
    with h5py.File(REFERENCE / name) as file:
        new = LEAVES.keys() - file["network"].keys()
    assert {"gen_in_service", "participation", "circuits", "dc_p"} <= new
    assert all(np.all(getattr(run.grid, leaf) == LEAVES[leaf]["default"]) for leaf in new)
    assert td.power_flow(td.without(run.grid, "gen:2"), run.heat).converged


def test_a_grid_of_the_released_leaves_alone():
    grid = networks.assorted().replace(g_from=0.0, b_from=0.0)
    released = {name: getattr(grid, name) for name in LEAVES if "default" not in LEAVES[name]}
    assert td.power_flow(td.Grid(grid.topology, **released)).loss == td.power_flow(grid).loss
    batch = td.Grid(grid.topology, **{k: np.stack([v, v]) for k, v in released.items()})
    assert jax.vmap(td.power_flow)(batch).converged.tolist() == [True, True]
    axes = td.Grid(grid.topology, **dict.fromkeys(released) | {"load_p": 0})
    loads = grid.replace(load_p=batch.load_p)
    assert jax.vmap(td.power_flow, (axes,))(loads).converged.tolist() == [True, True]
