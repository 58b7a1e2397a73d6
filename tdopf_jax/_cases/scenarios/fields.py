"""What a scenario can set, and what every file of scenarios gives."""

from abc import ABC, abstractmethod

import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._cases.scenarios.times import Times
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, WEATHER, ThermalModel

# For each field of a scenario, the elements that it has a value for. "" is the whole network.
AXES = {"load_scale": "", "load_p": "bus", "load_q": "bus", "gen_p": "gen", "gen_v": "gen"}
AXES |= {"p_max": "gen", "p_min": "gen", "static_p": "bus", "static_q": "bus"}
AXES |= {"gen_in_service": "gen", "in_service": "branch"}
AXES |= dict.fromkeys(("ambient", "wind_speed", "wind_angle", "irradiance"), "branch")
TRIPPED = "tripped"
"""The field that a file's `outage` becomes: by branch, how many of its circuits are out."""
ALIASES = {"air": "ambient"}
LABELS = ("time", "timestamp", "datetime", "date", "hour", "scenario", "name", "id", "index")
"""The names of columns that only label the scenarios."""
_NEAR_ROWS = 8


def study_values(field: str, grid: Grid, heat: ThermalModel | None) -> np.ndarray:
    """The study's own values of a field, for the elements that a file leaves out.

    They are NaN where the study has none.
    """
    if field not in WEATHER:
        return np.array(getattr(grid, field), float)
    model = {}
    if heat:
        model = {ALIASES.get(key, key): value for key, value in vars(heat).items()}
    usual = model.get(field, ROOM_TEMPERATURE if field == "ambient" else np.nan)
    return np.array(np.broadcast_to(usual, grid.topology.n_branch), float)


class Scenarios(ABC):
    """Values by scenario, read in slices. It can be pickled and sent to a worker."""

    members = 1
    """How many rows, one after another, are the members of one time's ensemble."""

    def __init__(self, fields: tuple[str, ...], count: int) -> None:
        self.fields = fields
        self._count = count

    def names_gen(self, field: str, row: int) -> bool:
        """Whether the file has a column for just this generator, whatever its values."""
        return False

    def __len__(self) -> int:
        return self._count

    @abstractmethod
    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Each field in float64, with the shape (scenario,) or (scenario, row)."""

    def rows(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """The same for any rows. Those that lie close together are read at once."""
        wanted = np.unique(places)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > _NEAR_ROWS) + 1)
        parts = [rows_at(self.read(run[0], run[-1] + 1), run - run[0]) for run in runs]
        return rows_at(joined(parts), np.searchsorted(wanted, places))

    @property
    @abstractmethod
    def times(self) -> Times | None:
        """The scenarios' times, or None if the file has no time column."""

    @property
    @abstractmethod
    def digest(self) -> str:
        """The SHA-256 of the values and their places. Labels and spelling do not count."""
