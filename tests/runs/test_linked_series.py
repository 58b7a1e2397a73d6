"""Series whose rows are linked, through files and commands."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pandapower as pp
import pytest
from pytest import approx

import tdopf_jax as td
from tests import networks
from tests.commands import assert_same_bits, tdopf, tdopf_json
from tests.opf.test_linked import periods

SCALES = (0.6, 0.7, 0.9, 1.05, 1.0, 0.8, 0.65, 0.6)
STORE = "[[storage]]\nbus = 5\nenergy = 40\ninitial = 10\npower = 15\nefficiency = 0.95\n"


def write_rows(path, times=None, **columns):
    count = len(next(iter(columns.values())))
    times = times or [f"2026-07-01T{hour:02}:00" for hour in range(count)]
    lines = [("time", *(name.replace("__", ":") for name in columns))]
    lines += zip(times, *columns.values(), strict=True)
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


@pytest.fixture
def day(tmp_path):
    (tmp_path / "study.toml").write_text(f'case = "ieee30"\n[limits]\nramp_rate = 0.3\n{STORE}')
    return tmp_path / "study.toml", write_rows(tmp_path / "day.csv", load_scale=SCALES)


def test_a_series_with_a_store_is_linked_and_adds_up(day):
    study, rows = day
    found = tdopf_json("opf", study, "--scenarios", rows)
    direct = td.opf_linked(periods(td.load_study(study).problem(), SCALES))
    assert found["cost"] == approx([float(each.cost) for each in direct.periods], rel=1e-6)
    totals = found["totals"]
    assert (totals["hours"], totals["penalties"], totals["curtailed"]) == (8, 0, 0)
    assert totals["cost"] == approx(float(direct.cost), rel=1e-7)
    assert totals["load"] == approx(283.4 * sum(SCALES))
    assert totals["loss"] == approx(sum(float(each.flow.loss) for each in direct.periods), rel=1e-4)
    (store,) = found["stores"]
    assert store["discharged"] == approx(0.95**2 * store["charged"]) and store["charged"] > 10
    assert store["ends_with"] == approx(10, abs=1e-4)


def test_windows_keep_the_links_and_resume_to_the_bit(day, tmp_path):
    study, rows = day
    problem = td.load_study(study).problem(max_temperature=50)
    options = {"window": 2, "lookahead": 3, "carry": True}
    whole = td.opf_series(problem, rows, out=tmp_path / "whole.h5", **options)
    assert whole.feasible.all()
    moved = np.abs(np.diff(whole["gen_p"], axis=0)) / problem.grid.p_max
    assert moved.max() == approx(0.18, abs=1e-6)
    p = whole["storage_p"][:, 0]
    energy = 10 - np.cumsum(np.where(p > 0, p / 0.95, p * 0.95))
    assert whole["storage_energy"][:, 0] == approx(energy, abs=1e-4)
    at_once = td.opf_series(problem, rows, carry=True).cost.sum()
    assert at_once * (1 - 1e-7) <= whole.cost.sum() < 1.001 * at_once

    def stop(done, count):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        td.opf_series(problem, rows, out=tmp_path / "cut.h5", progress=stop, **options)
    assert td.read_run(tmp_path / "cut.h5")["storage_energy"].shape == (4, 1)
    with pytest.raises(td.InputError, match="window was 2"):
        td.opf_series(
            problem, rows, out=tmp_path / "cut.h5", resume=True, **options | {"window": 4}
        )
    resumed = td.opf_series(
        problem, rows, out=tmp_path / "cut.h5", resume=True, block_size=4, **options
    )
    assert resumed.solved == 4
    assert_same_bits(tmp_path / "cut.h5", tmp_path / "whole.h5")


@pytest.mark.parametrize("outages", [(), ("2-5",)])
@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.slow
def test_a_schedule_stops_units_and_a_profile_starts_one(study30, tmp_path, outages, linked):
    grid = study30.grid
    costs = study30.costs.replace(polynomial=study30.costs.polynomial + np.array([7, 0, 0]))
    online = np.arange(6) != 5
    case = replace(
        study30, costs=costs, grid=replace(grid, topology=replace(grid.topology, gen_online=online))
    )
    td.write_case(tmp_path / "case.m", case)
    study = td.load_study(tmp_path / "case.m")
    rows = write_rows(
        tmp_path / "a.csv", load_scale=(0.7, 0.7), gen_in_service__4=(1, 0), p_max__6=(30, 20)
    )
    series = td.opf_series(study.problem(outages=outages, ramp_rate=1), rows, linked=linked)
    assert series.feasible.all()

    every = replace(study, grid=replace(study.grid, topology=grid.topology), costs=costs)
    for row, p_max in enumerate((30, 20)):
        own = every.grid.replace(
            load_p=0.7 * grid.load_p,
            load_q=0.7 * grid.load_q,
            p_max=grid.p_max.at[5].set(p_max),
            gen_in_service=(np.arange(6) != 3) | (row == 0),
        )
        alone = td.opf(replace(every, grid=own).problem(outages=outages))
        assert series.cost[row] == approx(float(alone.cost), rel=1e-6)
        assert series["curtailed"][row] == approx(p_max - float(alone.flow.gen_p[5]), abs=1e-2)
    assert (series["gen_p"][1, 3], series["gen_q"][1, 3]) == approx((0, 0), abs=1e-5)


@pytest.fixture
def with_unit_6_offline(study30):
    grid = study30.grid
    topology = replace(grid.topology, gen_online=np.arange(6) != 5)
    return replace(study30, grid=replace(grid, topology=topology)).problem(outages=())


def test_a_unit_that_a_profile_starts_runs_until_it_fails(with_unit_6_offline, tmp_path):
    rows = write_rows(
        tmp_path / "a.csv", load_scale=(0.7, 0.7), gen_in_service__4=(1, 0), p_max__6=(30, 20)
    )
    series = td.opf_series(with_unit_6_offline, rows, gen_outage_rate=1e-9)
    assert series["gen_in_service"][:, 5].all() and (series["gen_p"][:, 5] > 10).all()


def test_an_arrays_schedule_of_zeros_outranks_a_profile(with_unit_6_offline, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["load_scale"] = [0.7, 0.7]
        file["gen_in_service"] = 2 * [[1, 1, 1, 1, 1, 0]]
        file["p_max"] = [[200, 80, 50, 35, 30, most] for most in (30, 20)]
    series = td.opf_series(with_unit_6_offline, tmp_path / "a.h5")
    assert series.feasible.all() and not series["gen_p"][:, 5].any()


def test_rows_that_are_not_linked_say_that_they_keep_no_ramp_rate(study30, tmp_path):
    rows = write_rows(tmp_path / "a.csv", load_scale=(0.7, 0.9))
    with pytest.warns(td.ModelWarning, match="do not keep the ramp rate"):
        td.opf_series(study30.problem(outages=(), ramp_rate=0.1), rows)


def test_a_wind_plant_that_is_offline_is_not_curtailed(with_unit_6_offline):
    series = td.opf_series(with_unit_6_offline, samples=1, wind_power_sigma=0.1, wind_units="gen:6")
    assert series["curtailed"].tolist() == [0]


def test_a_mask_that_went_to_a_file_is_still_boolean(grid30, tmp_path):
    rows = write_rows(tmp_path / "a.csv", gen_in_service__4=(1, 0))
    risks = td.sweep(grid30, scenarios=rows, store=["gen_in_service"], out=tmp_path / "run.h5")
    assert np.argwhere(~risks["gen_in_service"]).tolist() == [[1, 3]]
    assert np.argwhere(~td.read_run(tmp_path / "run.h5")["gen_in_service"]).tolist() == [[1, 3]]


def test_a_sweep_follows_the_schedule_too(grid30, tmp_path):
    rows = write_rows(tmp_path / "a.csv", gen_in_service__4=(1, 0))
    gen_p = td.sweep(grid30, scenarios=rows, store=["gen_p"])["gen_p"]
    assert gen_p[:, 0, 3].tolist() == [grid30.gen_p[3], 0]


def test_load_by_area_is_shared_as_in_the_case(tmp_path):
    buses = [(3, 0, 0, 0, 0), (1, 30, 6, 0, 0), (1, 10, 4, 0, 0), (1, 5, 1, 0, 0)]
    lines = [(1, bus, 0.01, 0.05, 0, 0, 0, 0) for bus in (2, 3, 4)]
    case = networks.tables(buses, [(1, 0, 1.0, 90)], lines)
    case["bus"][:, 6] = 1, 7, 7, 1
    case["bus"][:, 10] = 1, 1, 1, 3
    grid = td.load_case(case)

    def loads(**columns):
        rows = write_rows(tmp_path / "a.csv", **columns)
        found = td.sweep(grid, scenarios=rows, store=["load_p", "load_q"])
        return np.array([found["load_p"][0], found["load_q"][0]])

    assert loads(load_p__area7=[60], load_p_zone_3=[10]) == approx(
        np.array([[0, 45, 15, 10], [0, 9, 6, 2]])
    )
    assert loads(load_p__area7=[60], load_q__area7=[5])[1] == approx([0, 3, 2, 1])
    for columns, message in (
        ({"load_p__area2": [1]}, "no area 2. It has 1, 7"),
        (
            {"load_p__area7": [1], "load_p__2": [1]},
            "more than one column gives the load_p of bus 2",
        ),
        ({"p_max__area7": [1]}, "Only load_p and load_q"),
        ({"gen_in_service__1": [0.5]}, "must be 1 or 0"),
    ):
        with pytest.raises(td.InputError, match=message):
            loads(**columns)


def test_powermodels_stores_are_read_and_written_back(tmp_path):
    case = networks.tables(
        [(3, 0, 0, 0, 0), (1, 50, 0, 0, 0)], [(1, 0, 1.0, 90)], [(1, 2, 0.01, 0.03, 0, 0, 0, 0)]
    )
    row = [2, 8, 3, 20, 100, 50, 70, 0.8, 0.9, 90, -40, 60, 0.1, 0.02, 0.5, 0.2, 1]
    study = td.load_study(case | {"storage": [row, [*row[:-1], 0]], "time_elapsed": 1.0})
    (store,) = study.storage
    assert (store.energy, store.initial, store.power, store.charge_power) == (100, 20, 70, 50)
    assert (store.efficiency, store.discharge_efficiency, store.q_min, store.q_max) == (
        0.8,
        0.9,
        -60,
        40,
    )
    flow = td.power_flow(study.grid)
    assert (flow.p_to[0], flow.q_to[0]) == approx((-58, -3))
    with pytest.warns(td.ModelWarning, match="negative load"):
        td.write_case(tmp_path / "a.m", study)
    again = td.load_study(tmp_path / "a.m")
    assert td.power_flow(again.grid).p_to[0] == approx(-58) and again.storage[0].energy == 100
    with pytest.raises(td.InputError, match="storage row 1: there is no bus 9"):
        td.load_study(case | {"storage": [[9, *row[1:]]]})


def test_a_pandapower_store_makes_no_energy_from_nothing(tmp_path):
    net = pp.create_empty_network()
    near, far = (pp.create_bus(net, 110) for _ in range(2))
    pp.create_line_from_parameters(net, near, far, 1, 0.0, 0.3, 0, 1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, near), "ext_grid", 0, cp2_eur_per_mw2=1)
    pp.create_load(net, far, 20)
    limits = {"min_p_mw": -9, "max_p_mw": 9, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, far, 0, max_e_mwh=8, soc_percent=25, controllable=True, **limits)
    series = td.opf_series(
        td.load_study(net).problem(), write_rows(tmp_path / "a.csv", load_scale=(0.5, 1.5))
    )
    assert series["storage_p"].ravel() == approx([-6, 6], abs=1e-4)
    assert series["storage_energy"].ravel() == approx([8, 2], abs=1e-4)


@pytest.mark.parametrize("flags", [(), ("--linked", "--ramp-rate", 1)])
def test_an_insecure_hour_names_its_line_and_its_outage(tmp_path, flags):
    rows = write_rows(tmp_path / "a.csv", load_scale=(0.5, 1.0))
    words = "opf", "ieee30", "--scenarios", rows, "--outage", "1-2", "--violation-price", 20, *flags
    found = tdopf_json(*words, status=1)
    alone = tdopf_json("opf", "ieee30", "--outage", "1-2", "--violation-price", 20, status=1)
    worst = max(alone["violations"], key=lambda each: each["value"] - each["bound"])
    (hour,) = found["insecure"]
    assert (hour["scenario"], hour["state"], hour["element"]) == (1, "1-2", worst["element"])
    assert found["totals"]["penalties"] == approx(
        sum(found["objective"]) - sum(found["cost"]), rel=1e-4
    )
    assert f"of {worst['element']} after 1-2, by" in " ".join(tdopf(*words).stdout.split())


def test_reports_of_one_series_and_of_several(day, tmp_path):
    study, rows = day
    assert tdopf("opf", study, "--scenarios", rows, "--report", tmp_path / "a.html").exit_code == 0
    page = (tmp_path / "a.html").read_text()
    assert all(
        each in page for each in ("Totals over 8 hours", "Generation, from", "energy in store")
    )

    stored = tdopf_json("opf", study, "--scenarios", rows, "--out", tmp_path / "<b>.h5")
    plain = tdopf_json("opf", "ieee30", "--scenarios", rows, "--out", tmp_path / "plain.h5")
    done = tdopf("report", tmp_path / "plain.h5", tmp_path / "<b>.h5", "--out", tmp_path / "b.html")
    saved = plain["totals"]["cost"] - stored["totals"]["cost"]
    assert f"<b> saves ${saved:,.0f}" in done.stdout and saved > 5
    assert "&lt;b&gt; saves" in (tmp_path / "b.html").read_text()

    tdopf("opf", "ieee30", "--scenarios", rows, "--samples", 2, "--out", tmp_path / "short.h5")
    assert "other times" in tdopf("report", tmp_path / "plain.h5", tmp_path / "short.h5").stderr


@pytest.mark.parametrize(
    ("times", "flags", "message"),
    [
        (
            ["2026-07-01T00:00", "2026-07-01T01:00", "2026-07-01T02:00", "2026-07-01T04:00"],
            (),
            "evenly spaced",
        ),
        (["2026-07-01T01:00", "2026-07-01T01:00"], (), "is not later than"),
        (["2026-07-01T01:00", ""], (), "time"),
        (["2026-07-01T01:00"], (), "one row needs --interval"),
        (None, ("--window", 1.5), "--window must be a whole number of rows"),
        (None, ("--lookahead", 2), "--lookahead needs --window"),
    ],
)
def test_bad_times_are_refused(day, times, flags, message):
    study, rows = day
    write_rows(rows, times, load_scale=SCALES[: len(times or SCALES)])
    done = tdopf("opf", study, "--scenarios", rows, *flags)
    assert done.exit_code == 2 and message in done.stderr


def test_a_store_needs_times_or_an_interval(day, tmp_path):
    study, rows = day
    rows.write_text("load_scale\n0.6\n1.0\n")
    assert (
        "A series with a store needs a scenario file with a time"
        in tdopf("opf", study, "--scenarios", rows).stderr
    )
    assert tdopf_json("opf", study, "--scenarios", rows, "--interval", 7200)["totals"]["hours"] == 4
    bad = shutil.copy(study, tmp_path / "bad.toml")
    bad.write_text(study.read_text().replace("0.95", "95").replace("power = 15", "powr = 15"))
    errors = tdopf("opf", bad).stderr
    assert "unknown key 'powr'" in errors and "power must be given" in errors


@pytest.mark.parametrize("scales", [(0.9, 0.9, 0.9, 3), (0.9, 0.9, 3, 0.9)])
def test_an_impossible_hour_spoils_no_other_and_empties_no_store(scales, tmp_path):
    tdopf("example", tmp_path)
    rows = tmp_path / "rows.csv"
    rows.write_text("time (h),load_scale\n" + "".join(f"{k},{x}\n" for k, x in enumerate(scales)))
    found = tdopf_json("opf", tmp_path / "battery.toml", "--scenarios", rows, status=1)
    assert found["feasible"] == [each < 1 for each in scales]
    assert found["stores"][0]["ends_with"] == approx(80, abs=1e-3)
    assert [each["kind"] for each in found["faults"]] != ["ramp"]
