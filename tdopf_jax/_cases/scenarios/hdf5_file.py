"""Scenarios in HDF5 or NetCDF, with a dataset for each field."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tdopf_jax._cases.problems import Problems, announce, quoted
from tdopf_jax._cases.scenarios import matching
from tdopf_jax._cases.scenarios.fields import ALIASES, AXES, Scenarios, study_values
from tdopf_jax._cases.scenarios.outages import OUTAGE, RowOutages
from tdopf_jax._cases.scenarios.times import TIME_NAMES, Times, coordinate_times
from tdopf_jax._cases.scenarios.variables import Variable, open_variables
from tdopf_jax._cases.text.units import Conversion, conversion
from tdopf_jax._errors import InputError, nearest
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ranges import as_measured, is_implausible, why_implausible
from tdopf_jax._physics.thermal import WEATHER, ThermalModel

_SLICE_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class _Source:
    """Which dataset holds a field, and how to read it."""

    name: str
    shape: tuple[int, ...]
    """The shape that `read` gives the field, with the scenarios first."""
    convert: Conversion
    transposed: bool
    rows: np.ndarray | None = None
    """The grid's row for each of the dataset's columns, if a coordinate labels them."""
    kept: np.ndarray | None = None
    """The study's own values, for the elements that are not among `rows`."""


class Hdf5Scenarios(Scenarios):
    """Scenarios that stay in their file. Each slice is checked as it is read."""

    def __init__(self, path: Path, grid: Grid, heat: ThermalModel | None) -> None:
        self._path = path.resolve()
        self._version = self._file_version()
        with self._open() as variables:
            problems = Problems(str(path))
            self._outages = _outages(variables, grid, problems)
            self._sources = _sources(variables, grid, heat, self._outages, problems)
        shapes = {field: source.shape for field, source in self._sources.items()}
        if self._outages:
            shapes |= dict.fromkeys(self._outages.fields, (len(self._outages), len(grid.r)))
        super().__init__(tuple(shapes), next(iter(shapes.values()))[0])
        digest = hashlib.sha256(repr(shapes).encode())
        values_per_scenario = sum(math.prod(shape[1:]) for shape in shapes.values())
        step = max(1, _SLICE_VALUES // values_per_scenario)
        for start in range(0, len(self), step):
            for values in self.read(start, start + step).values():
                digest.update(values.tobytes())
        self._digest = digest.hexdigest()

    @property
    def digest(self) -> str:
        return self._digest

    @property
    def times(self) -> Times | None:
        with self._open() as variables:
            return _times(variables, len(self))

    def names_gen(self, field: str, row: int) -> bool:
        """A whole array names no unit, unless it is the schedule, where a 0 is always meant."""
        if (source := self._sources.get(field)) is None:
            return False
        if source.kept is None or source.rows is None:
            return field == "gen_in_service"
        return row in source.rows

    def _file_version(self) -> tuple[int, int]:
        try:
            status = self._path.stat()
        except OSError as error:
            raise InputError(f"{self._path} cannot be read: {error.strerror}.") from None
        return status.st_size, int(status.st_mtime)

    @contextmanager
    def _open(self) -> Iterator[dict[str, Variable]]:
        if self._file_version() != self._version:
            raise InputError(f"{self._path} has changed since it was opened.")
        with open_variables(self._path) as variables:
            yield {name: matching.without_point_axes(name, variables) for name in variables}

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        problems = Problems(str(self._path))
        with self._open() as variables:
            block = {
                field: _slice(field, source, variables[source.name], slice(start, stop), problems)
                for field, source in self._sources.items()
            }
        problems.raise_if_any()
        return self._outages.added_to(block, slice(start, stop)) if self._outages else block


def _outages(variables: dict[str, Variable], grid: Grid, problems: Problems) -> RowOutages | None:
    for name, variable in variables.items():
        if name.lower() != OUTAGE:
            continue
        if variable.is_text and (names := variable.labels()):
            return RowOutages(names, grid, problems, lambda row: f"{OUTAGE}[{row}]")
        problems.add(f"{name} must be text, with a name such as 1-2 for each scenario.")
    return None


def _times(variables: dict[str, Variable], count: int) -> Times | None:
    """The times of the first variable that has a time's name and a label for each scenario.

    `valid_time` is tried first, because a forecast's `time` is when it was made.
    """
    names = [name for name in variables if name.lower() in TIME_NAMES]
    for name in sorted(names, key=lambda name: name.lower() != "valid_time"):
        variable = variables[name]
        shape = getattr(variable.data, "shape", None)
        is_sized = shape is not None and count in (*shape[:1], math.prod(shape))
        if is_sized and len(labels := variable.labels()) == count:
            units = variable.text("units") or name
            return coordinate_times(labels, units, variable.text("calendar"))
    return None


def _slice(
    field: str, source: _Source, variable: Variable, span: slice, problems: Problems
) -> np.ndarray:
    """One field's values for a span of scenarios, in this package's units and the grid's order."""
    stored = variable.data[:, span].T if source.transposed else variable.data[span]
    values = as_measured(field, source.convert(variable.decoded(stored)))
    for place in np.argwhere(is_implausible(field, values))[:8].tolist():
        index = [span.start + place[0], *place[1:]]
        if source.transposed:
            index.reverse()
        value = values[tuple(place)]
        missing = " The value is missing." if np.isnan(value) else ""
        problems.add(f"{source.name}{index}: {why_implausible(field, value)}{missing}")
    if source.kept is None:
        return values
    whole = np.tile(source.kept, (len(values), 1))
    whole[:, source.rows] = values
    return whole


def _sources(
    variables: dict[str, Variable],
    grid: Grid,
    heat: ThermalModel | None,
    outages: RowOutages | None,
    problems: Problems,
) -> dict[str, _Source]:
    """Find the dataset of each field, and raise all the faults in the file's layout."""
    sources: dict[str, _Source] = {}
    for name, variable in variables.items():
        field = ALIASES.get(name.lower(), name.lower())
        if field in sources:
            problems.add(f"{name} repeats {sources[field].name}.")
        elif field in AXES:
            try:
                sources[field] = _source(name, field, variables, grid, heat, problems.origin)
            except InputError as error:
                problems.add(f"{name}: {error}")
        elif field == OUTAGE or matching.is_coordinate(name, variables):
            continue
        elif variable.is_text:
            announce(
                problems.origin, f"the unknown dataset {quoted(name)} is text, and is ignored."
            )
        else:
            problems.add(f"unknown dataset {quoted(name)}. {nearest(field, AXES)}")
    counts = {source.name: source.shape[0] for source in sources.values()}
    if outages:
        counts[OUTAGE] = len(outages)
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        problems.add(f"the datasets differ in their number of scenarios: {listed}.")
    if not any(counts.values()) and not problems.count:
        problems.add(f"there are no scenarios. Give datasets from: {', '.join(AXES)}.")
    problems.raise_if_any()
    return dict(sorted(sources.items()))


def _source(
    name: str,
    field: str,
    variables: dict[str, Variable],
    grid: Grid,
    heat: ThermalModel | None,
    origin: str,
) -> _Source:
    variable = variables[name]
    axis = AXES[field]
    count = getattr(grid.topology, f"n_{axis}", 0)
    allowed = {}  # by number of dimensions, the shape as a message writes it
    if not axis or field in WEATHER:
        allowed[1] = "(scenarios,)"
    if axis:
        allowed[2] = f"(scenarios, {count})"
    shape = getattr(variable.data, "shape", None)
    misshapen = InputError(
        f"It must be numbers of shape {' or '.join(allowed.values())}; its shape is {shape}."
    )
    if not variable.is_numeric or not shape or len(shape) not in allowed:
        raise misshapen
    variable.decoded(np.zeros(0))  # checks its attributes while a fault can name the dataset
    convert = conversion(field, variable.text("units") or variable.text("unit"))
    transposed = matching.is_transposed(name, axis, variables)
    if len(shape) == 1:
        return _Source(name, shape, convert, transposed)

    scenarios, width = shape[::-1] if transposed else shape
    element_dimension = variable.dimensions[0 if transposed else 1]
    labelled = matching.coordinate(element_dimension, axis, variables)
    if labelled is None:
        if width != count:
            raise misshapen
        return _Source(name, (scenarios, count), convert, transposed)
    labels = variables[labelled].labels()
    if len(labels) != width:
        raise InputError(f"It has {width} columns, and {labelled} labels {len(labels)}.")
    rows = matching.labelled_rows(labels, axis, grid.topology, origin)
    kept = study_values(field, grid, heat)
    kept[rows] = 0.0
    if np.isnan(kept).any():
        raise InputError(f"Some branches have no {field}, here or in the study.")
    return _Source(name, (scenarios, count), convert, transposed, rows, kept)
