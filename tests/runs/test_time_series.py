"""Scenarios in time: their labels, carried temperatures, a dispatch for each, and line ratings."""

import csv
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import xarray

import tdopf_jax as td
from tdopf_jax._cases import read_scenarios
from tests import networks
from tests.closeness import approx
from tests.commands import assert_same_bits, finish, start, tdopf
from tests.places import EXAMPLES

STUDY = EXAMPLES / "weather.toml"


@pytest.fixture(scope="module")
def study():
    return td.load_study(STUDY)


def forecast(path, count, minutes=60):
    rng = np.random.default_rng(0)
    times = np.datetime64("2026-07-01T00:00") + np.timedelta64(minutes, "m") * np.arange(count)
    values = rng.uniform((0.7, 15, 0.6), (1.0, 35, 4), (count, 3)).round(3)
    values[3, 0] = 9  # has no solution
    rows = (f"{when},{','.join(map(str, row))}" for when, row in zip(times, values, strict=True))
    path.write_text("\n".join(["time,load_scale,air,wind_speed", *rows]))
    return path, times.astype(str), values


def scenario(study, scale, air, wind):
    grid = study.grid.replace(load_p=scale * study.grid.load_p, load_q=scale * study.grid.load_q)
    # The forecast's wind has no direction, so it blows along the lines.
    heat = study.heat.replace(air=air, wind_speed=wind, wind_angle=0.0)
    return replace(study, grid=grid, heat=heat)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("time,air\n2026-03-29T01:30+01:00,5\n2026-03-29T03:00+02:00,5", 1800),
        ("date,hour,air\n2026-01-01,24,5\n2026-01-02,1,5", 3600),
        ("Time (min);air\n0;5\n2,5;5", 150),
        ("hour,air\n1,5\n3,5", 7200),
        (",air\n2026-01-01 00:00:00,5\n2026-01-01 00:05:00,5", 300),
        ("time,air\n01/02/2026,5\n02/02/2026,5", "the day or the month may come first"),
        ("time,air\n1,5\n2,5", "cannot be read"),
        ("hour,air\n23,5\n0,5", "is not later"),
    ],
)
def test_the_seconds_between_rows(text, seconds, tmp_path):
    (path := tmp_path / "rows.csv").write_text(text)
    times = read_scenarios(path, networks.radial()).times
    if isinstance(seconds, str):
        with pytest.raises(td.InputError, match=seconds):
            times.intervals()
    else:
        assert times.intervals().tolist() == [seconds]


def test_netcdf_times_become_dates(tmp_path):
    times = np.array(["2026-07-01T12:00", "2026-07-01T13:30"], "datetime64[ns]")
    xarray.Dataset({"air": ("time", [20.0, 21.0])}, {"time": times}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    found = read_scenarios(tmp_path / "a.nc", networks.radial()).times
    assert found.labels.tolist() == ["2026-07-01T12:00:00", "2026-07-01T13:30:00"]


@pytest.mark.slow
def test_a_sweep_carries_temperatures_from_row_to_row(study, tmp_path):
    path, times, values = forecast(tmp_path / "day.csv", 4200, minutes=5)
    risks = td.sweep(
        study.grid,
        study.heat,
        scenarios=path,
        carry=True,
        store=["temperature"],
        out=tmp_path / "run.h5",
        block_size=1,
    )
    found, flow = risks["temperature"][:, 0], None
    # Row 4,096 begins a block, and row 4 comes after a failure.
    for row in [*range(7), *range(4050, 4100)]:
        own, follows = scenario(study, *values[row]), flow is not None and flow.converged
        flow = td.power_flow(
            own.grid, own.heat, **{"start": flow, "after": 300.0} if follows else {}
        )
        if not 4050 <= row < 4090:
            np.testing.assert_allclose(found[row], flow.temperature, atol=1e-4)
    assert np.isnan(found[3]).all() and risks.times.tolist() == times.tolist()
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf") as stored:
        assert stored.time.dims == ("scenario",) and stored.time[1] == "2026-07-01T00:05"
    with pytest.raises(td.InputError, match="needs a scenario file with a time column"):
        td.sweep(study.grid, study.heat, carry=True)


@pytest.mark.parametrize("outages", [["1-2"], "all"])
def test_each_scenario_gets_its_own_optimum(study, outages, tmp_path):
    path, times, values = forecast(tmp_path / "day.csv", 5)
    options = {
        "outages": outages,
        "max_temperature": 60.0,
        "flow_limit": "none",
        "violation_price": 1e4 if outages == "all" else None,
    }
    series = td.opf_series(study.problem(**options), path, out=tmp_path / "run.h5", samples=4)
    assert np.isnan(series.cost[3]) and not series.feasible[3] and series.times[3] == times[3]
    alone = td.opf(scenario(study, *values[1]).problem(**options))
    assert series.objective[1] == approx(alone.objective, rel=1e-6)
    np.testing.assert_allclose(series["price_p"][1], alone.price_p, rtol=1e-3)
    binds = (series["shadow_temperature"] > 0).sum(axis=0)
    listed = {
        x["row"] - 1: x["scenarios"]
        for x in series.summary()["binding"]
        if x["kind"] == "temperature"
    }
    assert listed == {row: binds[row] for row in np.flatnonzero(binds)} != {}
    assert times[3] in td.write_report(tmp_path / "run.h5", tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_a_series_that_is_killed_resumes_to_the_same_bits(tmp_path):
    path, whole, cut = (
        forecast(tmp_path / "year.csv", 600)[0],
        tmp_path / "whole.h5",
        tmp_path / "cut.h5",
    )
    path.write_text(path.read_text().replace(",9.0,", ",0.9,"))
    words = "opf", STUDY, "--outage", "none", "--scenarios", path, "--out"
    process = start(*words, cut, "--block-size", 1)
    while process.poll() is None and len(list(tmp_path.glob("cut.h5.blocks/0*.h5"))) < 2:
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert 0 < td.read_run(cut).finished < 600
    assert "UNFINISHED" in td.write_report(cut, tmp_path / "page.html").read_text()
    finish(*words, cut, "--resume", devices=2)
    finish(*words, whole)
    assert_same_bits(cut, whole)
    again = tdopf(*words, cut, "--resume")
    assert again.exit_code == 0 and "FEASIBLE in 600 of 600" in again.stdout
    assert tdopf("opf", "ieee30", "--out", whole).exit_code == 2


def test_ratings_for_each_hour(study, tmp_path):
    path, times, values = forecast(tmp_path / "forecast.csv", 240)
    path.write_text(path.read_text().replace(times[0], "=1+1"))
    done = tdopf(
        "ratings",
        STUDY,
        "--scenarios",
        path,
        "--max-temperature",
        75,
        "--emergency-temperature",
        100,
    )
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert len(rows) == 240 * 34 and rows[0]["time"] == "'=1+1" and "load_scale" in done.stderr
    row, heat = rows[34 * 7], scenario(study, *values[7]).heat
    assert (row["time"], row["from_bus"], row["to_bus"]) == (times[7], "1", "2")
    normal = td.ampacity(study.grid, heat, 75.0)[0]
    emergency = td.ampacity(study.grid, heat, 100.0, start=75.0, after=900.0)[0]
    assert [float(row[key]) for key in ("normal_a", "emergency_a")] == approx(
        [normal, emergency], abs=0.1
    )
    assert float(row["normal_mva"]) == approx(normal * 3**0.5 * 0.132, abs=0.1)
    assert (
        tdopf(
            "ratings",
            STUDY,
            "--scenarios",
            path,
            "--max-temperature",
            75,
            "--emergency-temperature",
            60,
        ).exit_code
        == 2
    )
