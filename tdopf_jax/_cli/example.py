"""`tdopf example`: the files of the tutorial."""

import io
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument

from tdopf_jax._cases.load import data_folder
from tdopf_jax._cli import options


def _forecast() -> bytes:
    """Two invented summer days, as NetCDF. The wind drops on the second."""
    from scipy.io import netcdf_file  # slow to import

    axes = {
        "time": (np.arange(48.0), "hours since 2026-07-01"),
        "latitude": (np.linspace(45.75, 44.75, 5), "degrees_north"),
        "longitude": (np.linspace(4.0, 5.5, 7), "degrees_east"),
    }
    hour, north, east = np.meshgrid(*(values for values, _ in axes.values()), indexing="ij")
    speed = 0.4 + (east - 2) * np.cos(np.pi * hour / 76) ** 2
    toward = 0.08 * hour + north - east
    fields = {
        "t2m": (296 + hour / 6 + 7 * np.cos(2 * np.pi * (hour - 14) / 24), "K"),
        "u10": (speed * np.sin(toward), "m s-1"),
        "v10": (speed * np.cos(toward), "m s-1"),
    }
    stream = io.BytesIO()
    with netcdf_file(stream, "w") as file:
        for name, (values, _) in axes.items():
            file.createDimension(name, len(values))
        for name, (values, units) in (axes | fields).items():
            dimensions = (name,) if name in axes else tuple(axes)
            variable = file.createVariable(name, "f", dimensions)
            variable[:] = values
            variable.units = units
        file.flush()
        return stream.getvalue()


def _week() -> bytes:
    """An invented week of hourly load and weather, as CSV. The wind drops in its middle."""
    hour = np.arange(168)
    day = 2 * np.pi * hour / 24
    columns = {
        "load_scale": 0.72 - 0.27 * np.cos(day - 0.9) - 0.08 * (hour >= 120),
        "air": 19 - 7 * np.cos(day - 0.8),
        "wind_speed": 0.7 + 3.3 * np.cos(np.pi * hour / 150) ** 2,
        "wind_angle": np.full(len(hour), 45),
        "irradiance": np.maximum(-900 * np.cos(day), 0),
    }
    times = np.datetime64("2026-07-06T00:00") + hour.astype("timedelta64[h]")
    lines = [",".join(["time", *columns])]
    for time, *values in zip(times, *columns.values(), strict=True):
        lines.append(",".join([str(time), *(f"{value:.3g}" for value in values)]))
    return "\n".join([*lines, ""]).encode()


def example(
    folder: Annotated[Path, Argument(help="Where to write them.")] = Path(),
    *,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the manual's files: an invented network with its map, studies and forecasts."""
    from tdopf_jax._runs.storage.files import save

    files = {path.name: path.read_bytes() for path in (data_folder() / "valley").iterdir()}
    files["forecast.nc"] = _forecast()
    files["week.csv"] = _week()
    save({folder / name: content for name, content in files.items()}, overwrite)
    print(*sorted(files))
