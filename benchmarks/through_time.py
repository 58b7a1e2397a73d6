"""Temperatures through time: `python -m benchmarks.through_time [SECTION ...]`."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import tdopf_jax as td
from benchmarks.workload import (
    HEAT,
    Rows,
    conductors_for,
    fastest,
    measured,
    rated_grid,
    run_sections,
)
from tests.flow import test_through_time as checks
from tests.pglib import pglib_path


def accuracy() -> Rows:
    """Against small steps of linerate's terms on the dense solver's flows, from 10 s to an hour"""
    yield "Outage", "Thermal model", "Hottest, °C", "Largest difference, °C"
    study = td.load_study(checks.EXAMPLES / "weather.toml")
    for outage, weather in checks.CONDITIONS:
        ours, theirs = checks.against_small_steps(study, outage, **weather)
        model = f"wind of {weather['wind_speed']} m/s" if weather else "rated rise"
        yield outage, model, float(theirs.max()), float(np.abs(ours - theirs).max())


def delay() -> Rows:
    """One line that begins at 50 °C, beside pandapower's `tdpf_delay_s`"""
    yield "Seconds", "Ours, °C", "pandapower's"
    times = *map(int, checks.SECONDS), "steady"
    for when, *degrees in zip(times, *checks.against_pandapower(checks.SECONDS), strict=True):
        yield when, *(f"{each:.2f}" for each in degrees)


def screen() -> Rows:
    """`screen` with every branch outage, in ms"""
    yield "Case", "Thermal model", "Steady", "After 15 minutes", "Ratio"
    for name in ("case118", "case300", "case1354pegase", "case2383wp"):
        grid = rated_grid(name)
        for model, heat in (("rated rise", HEAT), ("weather", conductors_for(grid))):
            runs = {
                d: partial(td.screen, grid, heat, duration=d, q_limits=False) for d in (None, 900.0)
            }
            steady, brief = fastest(runs, 4).values()
            yield name, model, 1e3 * steady, 1e3 * brief, brief / steady


def year() -> Rows:
    """`tdopf opf --scenarios --out` on PGLib's case118, with an empty compilation cache"""
    yield "Hours", "Feasible", "With a temperature limit binding", "Seconds", "Peak memory, MB"
    rng, hours = np.random.default_rng(0), np.arange(8760)
    day, season = (-np.cos(2 * np.pi * hours / period) for period in (24, 8760))
    columns = {
        "time": np.datetime64("2026-01-01T00:00") + hours * np.timedelta64(1, "h"),
        "load_scale": 0.8 + 0.12 * day + 0.05 * season,
        "air": 14 + 12 * season + 6 * day + rng.normal(0, 2, len(hours)),
        "wind_speed": 0.6 + 3 * rng.weibull(2, len(hours)),
        "irradiance": np.maximum(day, 0) * (650 + 300 * season),
    }
    with tempfile.TemporaryDirectory() as folder:
        study, forecast, out = (Path(folder, name) for name in ("a.toml", "year.csv", "year.h5"))
        study.write_text(
            f'case = "{pglib_path("case118_ieee")}"\n[weather]\nair = 25\nwind_speed = 1\n'
            'conductor = "Hawk"\n[limits]\nflow = "none"\nmax_temperature = 60\n'
        )
        rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
        forecast.write_text("\n".join([",".join(columns), *rows]))
        for count in (876, 8760):
            found, *spent = measured(
                "opf",
                study,
                "--scenarios",
                forecast,
                "--samples",
                count,
                "--out",
                out,
                "--overwrite",
            )
            binding = (td.read_run(out)["shadow_temperature"] > 0).any(axis=1).sum()
            yield count, sum(found["feasible"]), binding, *spent


if __name__ == "__main__":
    # A command's peak memory counts its parent's, so `year` goes first.
    run_sections(year, accuracy, delay, screen)
