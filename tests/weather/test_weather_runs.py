"""Gridded weather gives one answer by every route: sweeps, series, ratings and `Weather.heat`."""

import csv
import io

import numpy as np
import pytest
import xarray as xr

import tdopf_jax as td
from tests import gridded
from tests.closeness import approx
from tests.commands import assert_same_bits, tdopf, tdopf_json
from tests.weather.samples import OWN_CONDUCTOR, ratings_of, saved, write_study

DATA, LIMIT = gridded.era5(), 50.0


@pytest.fixture
def files(tmp_path):
    limits = f"[limits]\nmax_temperature = {LIMIT}\nflow = 'none'\n"
    study = write_study(tmp_path, f"{OWN_CONDUCTOR}{limits}[[heat.branch]]\nrow = 1\nrating = 25")
    return study, "--weather", saved(tmp_path, DATA)[0]


@pytest.fixture
def study(files):
    return td.load_study(files[0], weather=files[2])


def heat_in(study, hour):
    return study.weather.heat(study.grid, study.heat, hour, max_temperature=LIMIT)


def test_a_sweep_joins_scenarios_by_time(files, study, tmp_path, path):
    hours, out = tmp_path / "hours.csv", tmp_path / "sweep.h5"
    hours.write_text("time,load_scale\n2026-06-21T12:00+02:00,1.2\n2026-06-21T14:00+02:00,0.9\n")
    tdopf_json("sweep", *files, "--scenarios", hours, "--store", "temperature,loss", "--out", out)
    run = td.read_run(out)
    for row, (hour, scale) in enumerate([(1, 1.2), (3, 0.9)]):
        grid = study.grid.replace(
            load_p=scale * study.grid.load_p, load_q=scale * study.grid.load_q
        )
        flow = td.power_flow(grid, heat_in(study, hour))
        np.testing.assert_allclose(run["temperature"][row, 0], flow.temperature, atol=1e-4)
        assert run["loss"][row, 0] == approx(flow.loss, rel=1e-6)
    np.testing.assert_array_equal(run.grid.topology.route_points, study.grid.topology.route_points)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("load_scale\n1\n", "no time column"),
        ("time,load_scale\n2026-06-22T12:00Z,1\n", "no hour at"),
        ("time,air\n2026-06-21T12:00Z,1\n", "Both the weather and the scenarios give ambient"),
    ],
)
def test_scenarios_that_do_not_fit(files, tmp_path, text, message):
    (tmp_path / "hours.csv").write_text(text)
    done = tdopf("sweep", *files, "--scenarios", tmp_path / "hours.csv")
    assert done.exit_code == 2 and message in " ".join(done.stderr.split())


@pytest.mark.slow
def test_a_resume_needs_the_same_weather(files, tmp_path):
    for name in ("one.h5", "other.h5"):
        tdopf_json("sweep", *files, "--out", tmp_path / name)
    assert_same_bits(tmp_path / "one.h5", tmp_path / "other.h5")
    saved(tmp_path, gridded.era5(seed=1))
    assert tdopf("sweep", *files, "--out", tmp_path / "one.h5", "--resume").exit_code == 2


@pytest.mark.slow
def test_a_series_and_what_the_weather_saves(files, study, tmp_path):
    said = tdopf("opf", *files, "--out", tmp_path / "day.h5")
    run, problem = td.read_run(tmp_path / "day.h5"), study.problem()
    static = study.problem(max_temperature=np.inf, flow_limit="terminal")
    for hour in (0, 3):
        for name, own in (("objective", problem), ("static_objective", static)):
            found = td.opf(own.replace(heat=heat_in(study, hour)))
            assert run[name][hour] == approx(found.objective, rel=1e-6)
    saving = np.mean(run["static_objective"] - run["objective"])
    assert saving > 1 and f"saves {saving:.2f} $/h" in " ".join(said.stdout.split())
    td.write_report(run, tmp_path / "day")
    assert (tmp_path / "day" / "savings.png").stat().st_size > 5000


def test_a_line_at_its_rating_is_at_its_limit(study):
    found = ratings_of(study, max_temperature=LIMIT)
    for hour in range(4):
        own = td.ampacity(study.grid, heat_in(study, hour), LIMIT)
        np.testing.assert_allclose(found.normal_a[hour], own[found.rows], rtol=1e-6)


def test_the_ratings_command_and_its_report(files, study, tmp_path):
    words = "ratings", *files, "--emergency-temperature", 100
    printed = list(csv.DictReader(io.StringIO(tdopf(*words).stdout)))
    done = tdopf(*words, "--out", tmp_path / "r.nc", "--report", tmp_path / "r.html")
    expected = ratings_of(study, max_temperature=LIMIT).normal_mva
    assert [float(row["normal_mva"]) for row in printed] == approx(
        expected.ravel() - 0.05, abs=0.051
    )
    with xr.open_dataset(tmp_path / "r.nc", engine="h5netcdf") as stored:
        np.testing.assert_allclose(stored.normal_mva, expected, rtol=1e-6)
    unsafe, page = expected < np.asarray(study.grid.rating), (tmp_path / "r.html").read_text()
    assert done.exit_code == 0 and page.count("<img") == 3
    assert (
        unsafe.any(axis=0).sum() == 1
        and f"UNSAFE on 1 line, in {unsafe.any(axis=1).sum()} of" in page
    )
    assert tdopf(*words, "--out", tmp_path / "r.nc").exit_code == 2


@pytest.mark.slow
def test_static_ratings_that_secure_less_are_not_compared(files):
    study = files[0]
    study.write_text(study.read_text().replace("rating = 25", "rating = 12"))
    study.write_text(study.read_text().replace(f"= {LIMIT}", "= 150"))
    found = tdopf_json("opf", *files, "--outage", "all", "--samples", 1)
    assert not found["not_secured"]
    assert found["over_static_ratings"]["only_by_temperature"] == 1


def test_a_saving_in_fuel_is_apart_from_one_in_penalties(files, tmp_path):
    study = files[0]
    study.write_text(study.read_text().replace("rating = 25", "rating = 20"))
    words = "opf", *files, "--outage", "all", "--violation-price", 100, "--out", tmp_path / "a.h5"
    said, run = " ".join(tdopf(*words).stdout.split()), td.read_run(tmp_path / "a.h5")
    static = td.load_study(study, weather=files[2:]).problem(
        outages="all", violation_price=100, max_temperature=np.inf, flow_limit="terminal"
    )
    alone = td.opf(static.replace(heat=heat_in(td.load_study(study, weather=files[2:]), 0)))
    assert run["static_cost"][0] == approx(alone.cost, rel=1e-6) != alone.objective

    fuel = np.mean(run["static_cost"] - run["cost"])
    penalties = np.mean(run["static_objective"] - run["objective"]) - fuel
    assert f"{abs(fuel):.2f} $/h in generation" in said and f"by {abs(penalties):.2f} $/h" in said
