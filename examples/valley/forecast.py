"""Write forecast.nc: two invented summer days over the valley. The wind drops on the second."""

import numpy as np
from scipy.io import netcdf_file


def main() -> None:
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
    with netcdf_file("forecast.nc", "w") as file:
        for name, (values, _) in axes.items():
            file.createDimension(name, len(values))
        for name, (values, units) in (axes | fields).items():
            variable = file.createVariable(name, "f", (name,) if name in axes else tuple(axes))
            variable[:], variable.units = values, units


if __name__ == "__main__":
    main()
