"""Scenarios in CSV, with a row for each."""

import hashlib
import re
from array import array
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

import jax
import numpy as np

from tdopf_jax._cases.problems import announce, quoted, some
from tdopf_jax._cases.scenarios.fields import ALIASES, AXES, LABELS, Scenarios, study_values
from tdopf_jax._cases.scenarios.outages import OUTAGE, RowOutages
from tdopf_jax._cases.scenarios.regions import LOADS, REGION, Region
from tdopf_jax._cases.scenarios.times import TIME_NAMES, Times
from tdopf_jax._cases.text.csv_table import CsvTable, open_csv
from tdopf_jax._cases.text.units import conversion
from tdopf_jax._errors import InputError, nearest
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ranges import as_measured, is_implausible, why_implausible
from tdopf_jax._physics.thermal import WEATHER, ThermalModel
from tdopf_jax._topology import Topology

MAX_CSV_BYTES = 2 * 2**30
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum")
_UNNAMED = re.compile(r"|unnamed:0")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_COLUMN = re.compile(
    rf"({'|'.join([*AXES, *ALIASES])})"
    rf"(?:[:_]([0-9][-0-9]{{0,60}}(?:[:/]\S{{0,20}})?|{REGION}))?"
)
"""A column's name: a field and maybe an element, as in `ambient` or `load_p:7`."""
_ALL_ROWS = -1
"""In place of an element's row, for a column that applies to the whole network."""


def _is_known(name: str) -> bool:
    return name == OUTAGE or bool(_COLUMN.fullmatch(name))


def read_csv(path: Path, grid: Grid, heat: ThermalModel | None) -> Scenarios:
    with open_csv(path, _is_known, MAX_CSV_BYTES) as table:
        if any(map(_COLUMN.fullmatch, table.names)):  # an outage's name could pass for a unit
            table.take_units_row()
        return CsvScenarios(table, grid, heat)


class CsvScenarios(Scenarios):
    """Scenarios held in memory. Only the file's own columns are kept, at 8 bytes a value."""

    def __init__(self, table: CsvTable, grid: Grid, heat: ThermalModel | None) -> None:
        targets, regions = _targets(table, grid)
        self._grid = jax.device_get(grid)
        self._targets = sorted(targets)
        """The field and the element's row for each of the first columns of `_values`."""
        self._regions = sorted(regions)
        """The other columns. Those of MW come first, since they set the MVAr too."""
        fields = {targets[field, row]: field for field, row in self._targets}
        fields |= {regions[region]: region.field for region in self._regions}
        time_columns = [table.names.index(name) for name in TIME_NAMES if name in table.names]
        # pandas writes an index of times as a first column with no name.
        has_index = not time_columns and _UNNAMED.fullmatch(table.names[0])
        if has_index:
            time_columns = [0]
        times: dict[int, list[str]] = {column: [] for column in time_columns}
        outages: dict[int, list[str]] = {}
        if OUTAGE in table.names:
            outages[table.names.index(OUTAGE)] = []
        self._values, lines = _csv_values(table, fields, times | outages)
        self._outages = None
        for names in outages.values():
            self._outages = _outages(table, names, lines, grid)
        if has_index and not (times[0] and _DATE.match(times[0][0])):
            time_columns = []
        self._times = None
        if time_columns:
            last = time_columns[-1]
            self._times = Times.of(list(times.values()), table.units[last] or table.names[last])
        of_regions = LOADS if self._regions else ()
        every = [*fields.values(), *of_regions, *(self._outages.fields if self._outages else ())]
        super().__init__(tuple(dict.fromkeys(every)), len(self._values))
        self._kept = {field: study_values(field, grid, heat) for field in of_regions}
        """For each field that is given by element, the study's values for the other elements."""
        for field in dict.fromkeys(field for field, row in self._targets if row != _ALL_ROWS):
            rows = [row for name, row in self._targets if name == field]
            self._kept[field] = study_values(field, grid, heat)
            self._kept[field][slice(None) if _ALL_ROWS in rows else rows] = 0.0
            if np.isnan(self._kept[field]).any():
                table.problems.add(f"some branches have no {field}. Add a column {field} for them.")

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        values = self._values[start:stop]
        block = {field: np.tile(kept, (len(values), 1)) for field, kept in self._kept.items()}
        of_elements, of_regions = np.split(values.T, [len(self._targets)])
        for region, total in zip(self._regions, of_regions, strict=True):
            for field in LOADS[LOADS.index(region.field) :]:
                block[field][:, region.buses(self._grid)] = region.loads(self._grid, total, field)
        for (field, row), column in zip(self._targets, of_elements, strict=True):
            if field not in self._kept:
                block[field] = column.copy()
            elif row == _ALL_ROWS:  # it sorts first, so the columns by element overwrite it
                block[field][:] = column[:, None]
            else:
                block[field][:, row] = column
        return self._outages.added_to(block, slice(start, stop)) if self._outages else block

    def names_gen(self, field: str, row: int) -> bool:
        return (field, row) in self._targets

    @property
    def times(self) -> Times | None:
        return self._times

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr(self._targets + self._regions).encode())
        digest.update(self._values.data)
        digest.update(self._outages.fingerprint() if self._outages else b"")
        return digest.hexdigest()


def _outages(table: CsvTable, names: list[str], lines: Sequence[int], grid: Grid) -> RowOutages:
    gaps = np.flatnonzero(np.diff([table.header_line, *lines]) > 1)
    if len(table.names) == 1 and len(gaps):  # a blank line is skipped, and would be a lost row
        table.problems.add(f"line {lines[gaps[0]] - 1} names no outage. For none, write none.")
    return RowOutages(names, grid, table.problems, lambda row: f"line {lines[row]}")


def _targets(table: CsvTable, grid: Grid) -> tuple[dict[tuple[str, int], int], dict[Region, int]]:
    """The file's column for each field and element's row that it sets, and for each region."""
    topology = grid.topology
    regions: dict[Region, int] = {}
    buses = {number: row for row, number in enumerate(topology.bus_number.tolist())}
    targets: dict[tuple[str, int], int] = {}
    for column, name in enumerate(table.names):
        if name in (OUTAGE, *LABELS, *TIME_NAMES) or _UNNAMED.fullmatch(name):
            continue
        place = f"line {table.header_line}, column {quoted(name)}"
        if not (match := _COLUMN.fullmatch(name)):
            hint = nearest(name, [*AXES, *ALIASES, *LABELS, OUTAGE])
            table.ignore_if_text(column, f"{place}: It is unknown. {hint}")
            continue
        try:
            if re.fullmatch(REGION, match[2] or ""):
                region = Region.named(ALIASES.get(match[1], match[1]), match[2], grid)
                conversion(region.field, table.units[column])
                if regions.setdefault(region, column) != column:
                    raise InputError(f"It repeats the column {table.names[regions[region]]!r}.")
                continue
            target = _target(match, topology, buses)
            field, row = target
            conversion(field, table.units[column])  # refuses an unknown unit
            if target in targets and table.names[targets[target]] != name:
                raise InputError(f"It repeats the column {table.names[targets[target]]!r}.")
            targets[target] = column
            if reason := _why_no_effect(field, row, topology):
                announce(table.problems.origin, f"{place} has no effect: {reason}.")
        except InputError as error:
            table.problems.add(f"{place}: {error}")
    _refuse_overlaps(table, grid, targets, regions)
    if not (targets or regions or OUTAGE in table.names) and not table.problems.count:
        table.problems.add(f"no column gives a value. Choose from: {', '.join([*AXES, OUTAGE])}.")
    return targets, regions


def _refuse_overlaps(
    table: CsvTable, grid: Grid, targets: Collection[tuple[str, int]], regions: Collection[Region]
) -> None:
    """A region's total would not hold if another column set one of its buses."""
    for field in LOADS:
        given = np.zeros(grid.topology.n_bus, int)
        given[[row for name, row in targets if name == field]] = 1
        given += sum(region.buses(grid) for region in regions if region.field == field)
        if (given > 1).any():
            buses = some(grid.topology.bus_number[given > 1])
            table.problems.add(f"more than one column gives the {field} of bus {buses}.")


def _target(match: re.Match[str], topology: Topology, buses: dict[int, int]) -> tuple[str, int]:
    """The field and the element's row that a column's name stands for."""
    field = ALIASES.get(match[1], match[1])
    element = match[2] or ""
    axis = AXES[field]
    if not element and (not axis or field in WEATHER):
        return field, _ALL_ROWS
    if not element and axis == "branch":
        raise InputError(f"It needs a branch, as in {field}:{topology.branch_names[0]}.")
    if axis == "branch":
        return field, topology.branch_row(element)
    if axis == "":
        raise InputError("It takes one value for the whole network. By bus, use load_p and load_q.")
    number = int(element) if element.isdigit() else -1
    if axis == "bus":
        if number not in buses:
            raise InputError(f"It needs a bus of the case, as in {field}:{next(iter(buses))}.")
        return field, buses[number]
    if element.lower() in topology._gen_rows:
        return field, topology._gen_rows[element.lower()]
    if not 1 <= number <= topology.n_gen:
        raise InputError(f"It needs a generator row from 1 to {topology.n_gen}, as in {field}:1.")
    return field, number - 1


def _why_no_effect(field: str, row: int, topology: Topology) -> str:
    """Why a column cannot change any answer, or "" if it can."""
    if AXES[field] == "bus" and not topology._live_bus[row]:
        return "the bus is out of service"
    if AXES[field] == "gen" and not topology.gen_online[row]:
        return "the generator is offline, unless a dispatch starts it"
    if field == "gen_v" and not topology._regulating_gen[row]:
        return "the generator is at a PQ bus"
    if field == "gen_v" and (setter := topology._voltage_setter[topology.gen_bus[row]]) != row:
        return f"generator {setter + 1} sets the voltage of that bus while it is in service"
    return ""


def _csv_values(
    table: CsvTable, fields: dict[int, str], texts: dict[int, list[str]]
) -> tuple[np.ndarray, Sequence[int]]:
    """Read and check the columns in `fields`, as (scenario, column) in this package's units.

    The cells of the columns in `texts` are appended to their lists. It also returns each
    scenario's line.
    """
    numbers = array("d")
    lines = array("q")
    unread = array("q")
    columns = [(column, table.names[column]) for column in fields]
    for line, cells in table.rows():
        lines.append(line)
        for column, kept in texts.items():
            kept.append(cells[column])
        if cells[0].lower().rstrip(":") in _SUMMARIES:
            table.problems.add(f"line {line} is a {cells[0]!r} row, not a scenario. Delete it.")
        for column, name in columns:
            value = table.number(cells[column], line, name)
            numbers.append(0.0 if value is None else value)
            if value is None:
                unread.append(len(numbers) - 1)
    if not lines and not table.problems.count:
        table.problems.add("there are no rows below the header.")
    values = np.frombuffer(numbers).reshape(len(lines), len(fields))

    def check(name: str, field: str, given: np.ndarray) -> None:
        table.problems.add_rows(
            is_implausible(field, given),
            lambda row: f"line {lines[row]}, column {name}: {why_implausible(field, given[row])}",
        )

    for column, given in zip(fields, values.T, strict=True):
        converted = conversion(fields[column], table.units[column])(given)
        given[:] = as_measured(fields[column], converted)
    # The cells that were not numbers are faults already. A value of 1 raises no second one.
    values.flat[np.array(unread, int)] = 1.0
    for (column, name), given in zip(columns, values.T, strict=True):
        check(name, fields[column], given)
    return values, lines
