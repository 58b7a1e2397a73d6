"""Ratings from gridded weather: `python -m benchmarks.weather [SECTION ...]`.

`germany/` and `hawaii40/` are looked for under `../shared/public`, or the folder in `PUBLIC_FILES`.
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

import tdopf_jax as td
from benchmarks.psse import FOLDER
from benchmarks.workload import Rows, run_sections
from tests import gridded

_CONDUCTOR, _DIAMETER, _OHMS_AT_25 = "243-AL1/39-ST1A", 0.0218, 0.1188e-3 * 253.1 / 248.1
_LIMIT = 80.0
_OHMS_AT_LIMIT = _OHMS_AT_25 * (_LIMIT + 228.1) / 253.1
_LIMITS = {"max_temperature": _LIMIT, "emergency_temperature": 100.0}
_LINES, _BOX = 10_000, (40.0, 60.0, -10.0, 20.0)


def _write_study(folder: Path, buses: pd.DataFrame, lines: pd.DataFrame, conductor: str) -> Path:
    """`buses` have x, y and v_nom. `lines` have their two buses' rows, and p.u. of r and x."""
    bus, branch = np.zeros((len(buses), 13)), np.zeros((len(lines), 13))
    bus[:, 0], bus[:, [1, 6, 7, 10]] = np.arange(len(buses)) + 1, 1
    bus[:, 9], bus[:, 11:], bus[0, 1] = buses.v_nom, (1.1, 0.9), 3
    branch[:, :2], branch[:, [2, 3, 5]] = lines[["bus0", "bus1"]] + 1, lines[["r", "x", "s_nom"]]
    branch[:, 10:] = 1, -360, 360
    tables = {"bus": bus, "gen": np.array([[1, 0, 0, 9, -9, 1, 100, 1, 9, 0]]), "branch": branch}
    text = "".join(
        f"mpc.{name} = [\n{pd.DataFrame(rows).to_csv(header=False, index=False)}];\n"
        for name, rows in tables.items()
    )
    (folder / "case.m").write_text(f"mpc.version = '2';\nmpc.baseMVA = 100;\n{text}")
    buses[["x", "y"]].assign(bus=bus[:, 0].astype(int)).to_csv(folder / "buses.csv", index=False)
    (folder / "study.toml").write_text(
        'case = "case.m"\ncoordinates = "buses.csv"\n[weather]\nair = 35\nwind_speed = 0.6\n'
        f'irradiance = 900\nhorizontal_sun = false\nconductor = "{conductor}"\n'
    )
    return folder / "study.toml"


def _german_network() -> tuple[pd.DataFrame, pd.DataFrame]:
    """A line with no impedance in the file gets the median of its voltage, for its conductors."""
    buses = pd.read_csv(FOLDER / "germany/buses.csv", dtype={"name": str})
    lines = pd.read_csv(FOLDER / "germany/lines.csv", dtype={"bus0": str, "bus1": str})
    for end in ("bus0", "bus1"):
        lines[end] = pd.Index(buses.name).get_indexer(lines[end])
    lines["bundle"] = lines.num_parallel * lines.type.str.extract(r"(\d)-bundle")[0].astype(int)
    for part in "rx":
        own = lines[f"{part}_ohmkm"] * lines.bundle
        per_km = own.fillna(own.groupby(lines.type).transform("median")) / lines.bundle
        lines[part] = per_km * lines.length * 100 / buses.v_nom.to_numpy()[lines.bus0] ** 2
    return buses, lines


def _atlite(fields: xr.Dataset, routes: np.ndarray, **by_line: np.ndarray) -> np.ndarray:
    """(hour, line). `routes` are (line, end, 2), the longitude first."""
    import atlite
    import geopandas
    import shapely

    own = fields.rename({fields.air.dims[0]: "time", "latitude": "y", "longitude": "x"}).sortby("y")
    data = xr.Dataset(
        {
            "temperature": own.air + 273.15,
            "wnd100m": own.speed,
            "wnd_azimuth": np.deg2rad(own.direction),
            "influx_direct": own.sun,
            "height": 0 * own.air.isel(time=0, drop=True),
        },
        attrs={"module": "era5", "prepared_features": ["wind", "temperature", "influx", "height"]},
    ).assign_coords(lon=own.x, lat=own.y)
    # A prepared cutout has the sun's position, which would otherwise be found for each line.
    with warnings.catch_warnings(action="ignore"):
        sun = atlite.pv.solar_position.SolarPosition(data).compute()
    data = data.assign(solar_altitude=sun.altitude, solar_azimuth=sun.azimuth)
    cutout = atlite.Cutout("unused.nc", data=data)
    surface = {"D": _DIAMETER, "Ts": _LIMIT + 273.15, "epsilon": 0.8, "alpha": 0.8}
    shapes = geopandas.GeoSeries(shapely.linestrings(routes))
    # Dask's optimiser takes a time that grows with the square of the lines.
    options = {"dask_kwargs": {"optimize_graph": False}, **surface, **by_line}
    return cutout.line_rating(shapes, _OHMS_AT_LIMIT, **options).to_numpy().T


def _routes(buses: pd.DataFrame, lines: pd.DataFrame) -> np.ndarray:
    return buses[["x", "y"]].to_numpy()[lines[["bus0", "bus1"]].to_numpy()]


def germany() -> Rows:
    """One conductor's rating on the German lines in the ERA5 box: a peer's excess, in %"""
    files, (buses, lines) = sorted(FOLDER.glob("germany/era5/*.nc")), _german_network()
    with TemporaryDirectory() as folder:
        study = td.load_study(_write_study(Path(folder), buses, lines, _CONDUCTOR), weather=files)
    ours = td.line_ratings(study.grid, study.heat, weather=study.weather, **_LIMITS)
    data = xr.merge(map(xr.open_dataset, files), compat="override").astype(float)
    fields = xr.Dataset(
        {"air": data.t2m - 273.15, "speed": data.ws10, "direction": data.wd10, "sun": data.ssrd}
    )
    spans, routes = study.weather.spans, _routes(buses, lines.iloc[ours.rows])

    def worst(*points: np.ndarray) -> np.ndarray:
        model = gridded.their_spans(fields, *points, _DIAMETER, _OHMS_AT_25)
        amperes = model.compute_steady_state_ampacity(_LIMIT, tolerance=1e-2)
        return amperes.reshape(-1, len(points[0])).min(axis=1)

    by_span = [
        worst(*(spans[k][spans["row"] == row] for k in ("latitude", "longitude", "bearing")))
        for row in ours.rows
    ]
    by_point = [worst(*gridded.points_along(route[:, ::-1], 40)) for route in routes]
    bearings = [gridded.points_along(route[:, ::-1], 1)[2, 0] for route in routes]
    peers = {
        "linerate, on our spans": np.transpose(by_span),
        "linerate, at 40 points of each line": np.transpose(by_point),
        "atlite": _atlite(fields, routes),
        "atlite, given the true bearings": _atlite(fields, routes, psi=np.array(bearings) % 180),
    }
    yield "Peer", "Lines", "Hours", "Least", "Median", "Most", "Within 1%, %"
    for name, theirs in peers.items():
        apart = 100 * (theirs / ours.normal_a - 1)
        spread = np.quantile(apart, [0, 0.5, 1]).tolist()
        yield name, len(ours.rows), len(apart), *spread, 100 * float(np.mean(np.abs(apart) <= 1))


def _beside_assigned(study: Path, branches: pd.DataFrame, limit: np.ndarray) -> tuple[float, ...]:
    """`study` has `auto`, and the `branches` have their rows and their true conductors."""
    found, text, rows = [], study.read_text(), branches.row.to_numpy() - 1
    for given in (branches[["row"]], branches):
        given.assign(max_temperature=limit).to_csv(study.with_name("branches.csv"), index=False)
        study.write_text(f'{text}[heat]\nbranches = "branches.csv"\n')
        own = td.load_study(study)
        found.append(np.asarray(td.ampacity(own.grid, own.heat, own.max_temperature))[rows])
    apart = 100 * (found[0] / found[1] - 1)
    within = 100 * float(np.mean(np.abs(apart) <= 10))
    return len(rows), within, *np.quantile(apart, [0, 0.5, 1]).tolist()


def conductors() -> Rows:
    """Ampacities by `auto`, over those of the assigned conductors, less 1, in %"""
    yield "Network", "Lines", "Within 10%, %", "Least", "Median", "Most"
    with TemporaryDirectory() as folder:
        hawaii, study = FOLDER / "hawaii40", Path(folder, "hawaii.toml")
        study.write_text(
            f"case = '{hawaii}/Hawaii40_20231026.m'\nroutes = '{hawaii}/oneline_lines.geojson'\n"
            '[weather]\nair = 35\nwind_speed = 0.6\nirradiance = 900\nconductor = "auto"\n'
        )
        lines, topology = pd.read_csv(hawaii / "lines.csv"), td.load_case(study).topology
        rows = [topology.branch_row(f"{k.bus0}-{k.bus1}:{k.ckt}") + 1 for k in lines.itertuples()]
        branches = pd.DataFrame({"row": rows, "conductor": lines.conductor.str.split().str[-1]})
        yield "Hawaii40", *_beside_assigned(study, branches, lines.MOT.to_numpy())

        buses, lines = _german_network()
        branches = lines[["bundle"]].assign(row=lines.index + 1, conductor=_CONDUCTOR)
        study = _write_study(Path(folder), buses, lines, "auto")
        yield "Germany", *_beside_assigned(study, branches, np.full(len(lines), _LIMIT))


def _synthetic_network() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each line has two buses of its own, 35 km apart on average, as the German lines do."""
    random, (south, north, west, east) = np.random.default_rng(0), _BOX
    start = random.uniform((west + 3, south + 2), (east - 3, north - 2), (_LINES, 2))
    km, angle = np.clip(random.exponential(35.0, _LINES), 1, 150), random.uniform(0, 7, _LINES)
    step = np.column_stack([np.sin(angle) / np.cos(np.deg2rad(start[:, 1])), np.cos(angle)])
    buses = pd.DataFrame(np.vstack([start, start + step * km[:, None] / 111]), columns=["x", "y"])
    first, r = np.arange(_LINES), km * 0.12 * 100 / 220**2
    lines = pd.DataFrame({"bus0": first, "bus1": first + _LINES, "r": r, "x": 3 * r, "s_nom": 250})
    return buses.assign(v_nom=220.0), lines


def _write_years(path: Path, hours: int) -> None:
    """A day's random fields, over and over, with no sun."""
    day = gridded.era5(24, _BOX).drop_vars("ssrd")
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(day.sizes) | {"valid_time": hours}
        clock = file.create_variable("valid_time", ("valid_time",), data=np.arange(hours))
        clock.attrs["units"] = "hours since 2024-01-01"
        for name in ("latitude", "longitude"):
            file.create_variable(name, (name,), data=day[name].values)
        for name, field in day.items():
            stored = file.create_variable(name, field.dims, np.float32)
            stored.attrs["units"] = field.units
            for first in range(0, hours, 24):
                stored[first : first + 24] = field.values[: hours - first]


def _spent(*words: object) -> tuple[float, float]:
    """The seconds and the peak GB of a Python process with an empty compilation cache."""
    with TemporaryDirectory() as cache:
        began, own = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
        process = subprocess.Popen([sys.executable, *map(str, words)], env=own)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed.")
    return time.perf_counter() - began, usage.ru_maxrss / 1e6


def atlite_on(path: str) -> None:
    """It is quickest with the fields in memory. It gives only the normal rating, and saves none."""
    data = xr.load_dataset(path)
    fields = gridded.as_speed_and_direction(data.assign(ssrd=0 * data.t2m))
    _atlite(fields, _routes(*_synthetic_network()))


def year() -> Rows:
    """Hourly ratings of 10,000 lines under a clear sky, as whole commands"""
    yield "Tool", "Hours", "Seconds", "GB"
    with TemporaryDirectory() as name:
        folder = Path(name)
        study = _write_study(folder, *_synthetic_network(), _CONDUCTOR)
        weather, out = folder / "weather.nc", folder / "ratings.nc"
        options = f"--max-temperature {_LIMIT} --emergency-temperature 100 --overwrite".split()
        command = "-m", "tdopf_jax", "ratings", study, "--weather", weather, "--out", out, *options
        for hours in (876, 8760):
            _write_years(weather, hours)
            yield "tdopf ratings", hours, *_spent(*command)
        code = f"from benchmarks.weather import atlite_on; atlite_on({str(weather)!r})"
        yield "atlite", hours, *_spent("-c", code)


if __name__ == "__main__":
    run_sections(germany, conductors, year)
