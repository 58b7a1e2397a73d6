"""Choosing the reader for a file of scenarios."""

import math
import os
from pathlib import Path

import numpy as np

from tdopf_jax._cases.scenarios.csv_file import read_csv
from tdopf_jax._cases.scenarios.fields import Scenarios
from tdopf_jax._cases.scenarios.hdf5_file import Hdf5Scenarios
from tdopf_jax._cases.text.decoding import require_file
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._security.names import refuse_couplers

_ROWS_AT_ONCE = 1024


def read_scenarios(
    path: str | os.PathLike[str], grid: Grid, heat: ThermalModel | None = None
) -> Scenarios:
    """Reads a CSV, HDF5 or NetCDF file of scenarios, and checks all of it against the grid.

    Where a file gives weather for some branches only, the others keep that of `heat`.
    """
    path = Path(path)
    require_file(path, math.inf)
    is_hdf5 = path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4", ".cdf")
    read = Hdf5Scenarios if is_hdf5 else read_csv
    found = read(path, grid, heat)
    if "in_service" in found.fields and grid.topology._is_coupler.any():
        for start in range(0, len(found), _ROWS_AT_ONCE):
            is_closed = found.read(start, start + _ROWS_AT_ONCE)["in_service"].all(axis=0)
            refuse_couplers(grid.topology, np.flatnonzero(~is_closed).tolist())
    if heat is None or not {"wind_speed", "wind_angle"} <= set(found.fields):
        return found
    # A branch may have a speed in the file and no angle.
    undirected = heat._for_undirected_wind()
    return found if undirected is heat else read(path, grid, undirected)
