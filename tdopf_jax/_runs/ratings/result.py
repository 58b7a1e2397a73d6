"""What `line_ratings` returns, and its two kinds of file."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._branch_names import branch_key
from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._grid import Grid
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.storage import layout
from tdopf_jax._runs.storage.files import new_hdf5, open_hdf5, replacing, writing
from tdopf_jax._runs.storage.layout import Variable

COLUMNS = {"normal_a": "A", "emergency_a": "A", "normal_mva": "MVA", "emergency_mva": "MVA"}
"""The unit of each of the four ratings."""
NETCDF_SUFFIXES = (".nc", ".nc4", ".h5", ".hdf5")
_RATINGS_AT_ONCE = 2**19

Figures = dict[str, np.ndarray]
"""The ratings of some scenarios: an array (scenario, line) for each of `COLUMNS`."""


@dataclass(frozen=True)
class InFile:
    """An array that stays in its NetCDF file, and is read as it is sliced."""

    path: Path
    name: str
    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, places: Any) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return np.asarray(file[self.name][places], float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ratings:
    """What `line_ratings` returns. Ratings are (scenario, line), and MVA are at 1 p.u.

    If they went to a NetCDF file, the four arrays stay there, and are read as they are sliced.
    """

    grid: Grid
    rows: np.ndarray
    """The branch row of each line, from 0. A branch that does not heat, or has no limit, is left
    out.
    """
    times: np.ndarray | None
    """The text of the file's time column, if it has one."""
    normal_a: np.ndarray
    emergency_a: np.ndarray
    normal_mva: np.ndarray
    emergency_mva: np.ndarray
    basis: tuple[str, ...] = ()
    """By line, what its ratings rest on: a `conductor`, an `estimate` of one, a
    `thermal_resistance` or an assumed `rise`."""
    origins: tuple[str, ...] = ()
    """Where the air, the wind and the sun came from, and what was done to them, in sentences."""

    def __repr__(self) -> str:
        return f"Ratings({len(self.rows)} lines, {len(self.normal_a)} scenarios)"

    def csv(self) -> str:
        """A row for each time and line. Ratings are rounded down to a tenth."""
        return "".join(self._csv_parts())

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save `csv()` at `path`, or NetCDF if that ends in `.nc`. It is replaced only with
        `overwrite`.
        """
        if Path(path).suffix.lower() in NETCDF_SUFFIXES:
            return self._write_netcdf(Path(path), len(self.normal_a), self._slices(), overwrite)
        with writing(Path(path), overwrite), replacing(Path(path)) as stream:
            stream.writelines(part.encode() for part in self._csv_parts())

    @property
    def _static_mva(self) -> np.ndarray:
        """By line, the case's own rating, or NaN."""
        rating = np.asarray(self.grid.rating)[self.rows]
        return np.where((rating > 0) & (rating < np.inf), rating, np.nan)

    def _slices(self, names: Iterable[str] = tuple(COLUMNS)) -> Iterator[Figures]:
        """The named ratings, a few scenarios at a time, so that a large file is never all in
        memory.
        """
        size = max(_RATINGS_AT_ONCE // len(self.rows), 1)
        for first in range(0, len(self.normal_a), size):
            yield {name: getattr(self, name)[first : first + size] for name in names}

    def _ends(self) -> dict[str, Any]:
        """The columns that identify each line: its row from 1, its buses and its circuit."""
        topology = self.grid.topology
        return {
            "row": self.rows + 1,
            "from_bus": topology.bus_number[topology.from_bus[self.rows]],
            "to_bus": topology.bus_number[topology.to_bus[self.rows]],
            "circuit": [branch_key(topology.branch_names[row]).circuit for row in self.rows],
        }

    def _csv_parts(self) -> Iterator[str]:
        """The text of the CSV file: the header, and then one scenario at a time."""
        ends = self._ends()
        ends["circuit"] = [_as_text(circuit) for circuit in ends["circuit"]]
        lines = list(zip(*ends.values(), strict=True))
        basis = self.basis or ("",) * len(lines)
        first_column = "scenario" if self.times is None else "time"
        yield _as_csv([(first_column, *ends, *COLUMNS, "basis")])
        for scenario, by_line in enumerate(self._rounded_down()):
            when = scenario if self.times is None else _as_text(self.times[scenario])
            yield _as_csv(
                (when, *line, *ratings, rests_on)
                for line, ratings, rests_on in zip(lines, by_line.tolist(), basis, strict=True)
            )

    def _rounded_down(self) -> Iterator[np.ndarray]:
        """Each scenario's ratings, as (line, column), rounded down to a tenth."""
        for part in self._slices():
            ratings = np.stack(list(part.values()), axis=-1)
            yield from np.floor(10 * ratings) / 10

    def _write_netcdf(
        self, path: Path, count: int, slices: Iterable[Figures], overwrite: bool
    ) -> None:
        """Write `count` scenarios to a NetCDF file, as `slices` yields them."""
        names = [self.grid.topology.branch_names[row] for row in self.rows]
        by_line = self._ends() | {"basis": self.basis or [""] * len(names)}
        head = layout.labels(scenario=np.arange(count), line=names)
        head |= {name: Variable("line", "", values) for name, values in by_line.items()}
        head["static_mva"] = Variable("line", "MVA", self._static_mva)
        if self.times is not None:
            head["time"] = Variable("scenario", "", self.times)
        no_rows = np.zeros((0, len(names)), np.float32)
        first = 0
        with writing(path, overwrite), new_hdf5(path) as file:
            layout.write(file, head)
            file.attrs[ORIGINS] = "\n".join(self.origins)
            for name, unit in COLUMNS.items():
                layout.create(file, name, Variable("scenario line", unit, no_rows), count)
            for part in slices:
                stop = first + len(part["normal_a"])
                for name, values in part.items():
                    file[name][first:stop] = values.astype(np.float32)
                first = stop


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue()


def _as_text(cell: str) -> str:
    """Quote a cell that begins like a formula, so that a spreadsheet does not run it."""
    return f"'{cell}" if cell.lstrip()[:1] in set("=+-@") else cell
