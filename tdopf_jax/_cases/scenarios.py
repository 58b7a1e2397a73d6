"""Scenarios for a sweep: CSV with a row for each, or HDF5 with a dataset for each field."""

import hashlib
import math
import os
import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases.csv_table import CsvTable, open_csv
from tdopf_jax._cases.problems import Problems, quoted
from tdopf_jax._cases.quantities import out_of_range, range_fault
from tdopf_jax._cases.text import require_file
from tdopf_jax._errors import InputError, nearest
from tdopf_jax._grid import Grid, Topology
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, ThermalModel

MAX_CSV_BYTES = 2 * 2**30
_SLICE_VALUES = 2**20
_AXES = {"load_scale": "", "load_p": "bus", "load_q": "bus", "gen_p": "gen", "gen_v": "gen"}
_AXES |= dict.fromkeys(("ambient", "wind_speed", "wind_angle", "irradiance"), "branch")
_ALIASES = {"air": "ambient"}
_LABELS = ("time", "timestamp", "datetime", "date", "hour", "scenario", "name", "id", "index")
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum")
_UNNAMED = re.compile(r"|unnamed:0")
_COLUMN = re.compile(rf"({'|'.join([*_AXES, *_ALIASES])})(?:[:_]([0-9][-:0-9]{{0,60}}))?")


class Scenarios(ABC):
    """Values by scenario, read in slices. It can be pickled and sent to a worker."""

    def __init__(self, fields: tuple[str, ...], count: int) -> None:
        self.fields = fields
        self._count = count

    def __len__(self) -> int:
        return self._count

    @abstractmethod
    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Each field in float64, with the shape (scenario,) or (scenario, row)."""

    @property
    @abstractmethod
    def digest(self) -> str:
        """The SHA-256 of the values and their places. Labels and spelling do not count."""


def read_scenarios(
    path: str | os.PathLike[str], grid: Grid, heat: ThermalModel | None = None
) -> Scenarios:
    """Check a whole file of scenarios against a grid.

    Where a CSV file gives weather for some branches only, the others keep that of `heat`.
    """
    path = Path(path)
    require_file(path, math.inf)
    if path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".he5", ".nc"):
        return _Hdf5Scenarios(path, grid.topology)
    with open_csv(path, lambda name: bool(_COLUMN.fullmatch(name)), MAX_CSV_BYTES) as table:
        return _CsvScenarios(table, grid, heat)


class _CsvScenarios(Scenarios):
    """Holds the file's own columns only, at 8 bytes a value."""

    def __init__(self, table: CsvTable, grid: Grid, heat: ThermalModel | None) -> None:
        targets = _targets(table, grid.topology)
        self._targets = sorted(targets)
        self._values = _csv_values(table, {targets[target]: target[0] for target in self._targets})
        super().__init__(tuple(dict.fromkeys(f for f, _ in self._targets)), len(self._values))
        self._kept = {}
        for field in dict.fromkeys(field for field, row in self._targets if row >= 0):
            rows = [row for name, row in self._targets if name == field]
            self._kept[field] = _kept_values(field, rows, grid, heat)
            if np.isnan(self._kept[field]).any():
                table.problems.add(f"some branches have no {field}. Add a column {field} for them.")

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        values = self._values[start:stop]
        block = {field: np.tile(kept, (len(values), 1)) for field, kept in self._kept.items()}
        for (field, row), column in zip(self._targets, values.T, strict=True):
            if field not in self._kept:
                block[field] = column.copy()
            else:  # the column for all rows sorts first
                block[field][:, slice(None) if row < 0 else slice(row, row + 1)] = column[:, None]
        return block

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr(self._targets).encode())
        digest.update(self._values.data)
        return digest.hexdigest()


def _targets(table: CsvTable, topology: Topology) -> dict[tuple[str, int], int]:
    """The column of each field and row. Row -1 is one value for the whole network."""
    buses = {number: row for row, number in enumerate(topology.bus_number.tolist())}
    targets: dict[tuple[str, int], int] = {}
    for column, name in enumerate(table.names):
        if name in _LABELS or _UNNAMED.fullmatch(name):
            continue
        try:
            target = _target(name, topology, buses)
            if target in targets and table.names[targets[target]] != name:
                raise InputError(f"It repeats the column {table.names[targets[target]]!r}.")
            targets[target] = column
        except InputError as error:
            table.problems.add(f"line {table.header_line}, column {quoted(name)}: {error}")
    if not targets and not table.problems.count:
        table.problems.add(f"no column gives a value. Choose from: {', '.join(_AXES)}.")
    return targets


def _target(name: str, topology: Topology, buses: dict[int, int]) -> tuple[str, int]:
    match = _COLUMN.fullmatch(name)
    if match is None:
        raise InputError(f"It is unknown. {nearest(name, [*_AXES, *_ALIASES, *_LABELS])}")
    field, element = _ALIASES.get(match[1], match[1]), match[2] or ""
    axis = _AXES[field]
    if not element and axis in ("", "branch"):
        return field, -1
    if axis == "branch":
        return field, topology.branch_row(element)
    if axis == "":
        raise InputError("It takes one value for the whole network. By bus, use load_p and load_q.")
    number = int(element) if element.isdigit() else -1
    if axis == "bus":
        if number not in buses:
            raise InputError(f"It needs a bus of the case, as in {field}:{next(iter(buses))}.")
        return field, buses[number]
    if not 1 <= number <= topology.n_gen:
        raise InputError(f"It needs a generator row from 1 to {topology.n_gen}, as in {field}:1.")
    return field, number - 1


def _csv_values(table: CsvTable, fields: dict[int, str]) -> np.ndarray:
    numbers, lines = array("d"), array("q")
    columns = [(column, table.names[column]) for column in fields]
    for line, cells in table.rows():
        lines.append(line)
        if cells[0].lower().rstrip(":") in _SUMMARIES:
            table.problems.add(f"line {line} is a {cells[0]!r} row, not a scenario. Delete it.")
        for column, name in columns:
            value = table.number(cells[column], line, name)
            numbers.append(1.0 if value is None else value)  # 1 is in range; the fault is noted
    if not lines and not table.problems.count:
        table.problems.add("there are no rows below the header.")
    values = np.frombuffer(numbers).reshape(len(lines), len(fields))

    def check(name: str, field: str, given: np.ndarray) -> None:
        table.problems.add_rows(
            out_of_range(field, given),
            lambda row: f"line {lines[row]}, column {name}: {range_fault(field, given[row])}",
        )

    for (column, name), given in zip(columns, values.T, strict=True):
        check(name, fields[column], given)
    return values


def _kept_values(field: str, rows: list[int], grid: Grid, heat: ThermalModel | None) -> np.ndarray:
    """What the rows without a column keep; NaN where nothing says."""
    if _AXES[field] != "branch":
        return np.array(getattr(grid, field), float)
    model = {_ALIASES.get(key, key): value for key, value in (vars(heat) if heat else {}).items()}
    usual = model.get(field, ROOM_TEMPERATURE if field == "ambient" else np.nan)
    kept = np.array(np.broadcast_to(usual, grid.topology.n_branch), float)
    kept[slice(None) if -1 in rows else rows] = 0.0
    return kept


class _Hdf5Scenarios(Scenarios):
    """Holds the file's name only. Each slice is checked as it is read."""

    def __init__(self, path: Path, topology: Topology) -> None:
        self._path = path.resolve()
        self._version = self._file_version()
        with self._open() as file:
            self._datasets = _datasets(file, topology, Problems(str(path)))
            shapes = {field: file[name].shape for field, name in self._datasets.items()}
        super().__init__(tuple(shapes), next(iter(shapes.values()))[0])
        digest = hashlib.sha256(repr(shapes).encode())
        step = max(1, _SLICE_VALUES // sum(math.prod(shape[1:]) for shape in shapes.values()))
        for start in range(0, len(self), step):
            for values in self.read(start, start + step).values():
                digest.update(values.tobytes())
        self._digest = digest.hexdigest()

    @property
    def digest(self) -> str:
        return self._digest

    def _file_version(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, int(status.st_mtime)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import h5py

        try:
            if self._file_version() != self._version:
                raise InputError(f"{self._path} has changed since it was opened.")
            with h5py.File(self._path, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{self._path} cannot be read as HDF5: {error}") from None

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        problems = Problems(str(self._path))
        with self._open() as file:
            block = {f: file[name][start:stop].astype(float) for f, name in self._datasets.items()}
        for field, values in block.items():
            for place in np.argwhere(out_of_range(field, values))[:8].tolist():
                index = [start + place[0], *place[1:]]
                fault = range_fault(field, values[tuple(place)])
                problems.add(f"{self._datasets[field]}{index}: {fault}")
        problems.raise_if_any()
        return block


def _datasets(file: Any, topology: Topology, problems: Problems) -> dict[str, str]:
    """The name of each field's dataset."""
    names: dict[str, str] = {}
    counts = {}
    for name in file:
        field = _ALIASES.get(name.lower(), name.lower())
        if field in _LABELS or field in ("bus", "gen", "branch"):  # coordinates
            continue
        if field not in _AXES:
            problems.add(f"unknown dataset {quoted(name)}. {nearest(field, _AXES)}")
            continue
        axis, shape = _AXES[field], getattr(file[name], "shape", None)
        allowed: dict[tuple[int, ...], str] = {} if axis in ("bus", "gen") else {(): "(scenarios,)"}
        if axis:
            rows = getattr(topology, f"n_{axis}")
            allowed[rows,] = f"(scenarios, {rows})"
        if not shape or shape[1:] not in allowed or file[name].dtype.kind not in "fiu":
            wanted = " or ".join(allowed.values())
            problems.add(f"{name} must be numbers of shape {wanted}; its shape is {shape}.")
        elif field in names:
            problems.add(f"{name} repeats {names[field]}.")
        else:
            names[field], counts[name] = name, shape[0]
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        problems.add(f"the datasets differ in their number of scenarios: {listed}.")
    if not any(counts.values()) and not problems.count:
        problems.add(f"there are no scenarios. Give datasets from: {', '.join(_AXES)}.")
    problems.raise_if_any()
    return dict(sorted(names.items()))
