"""The buses' places, from a CSV file or from the points of a GeoJSON file."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.geography.checks import require_degrees
from tdopf_jax._cases.geography.geojson import POINTS, plain_name, read_features
from tdopf_jax._cases.problems import Problems, announce, quoted, some
from tdopf_jax._cases.text.csv_table import open_csv
from tdopf_jax._errors import InputError
from tdopf_jax._topology import Topology

_NAMES = {
    "bus": r"bus(?:i|id|no|nr|num|number)?|number|no|id",
    "name": r"(?:bus)?name",
    "latitude": r"[a-z]*latitude[a-z]*|(?:bus|sub|substation|station|geo)?lat(?:deg)?|y",
    "longitude": (
        r"[a-z]*longitude[a-z]*|(?:bus|sub|substation|station|geo)?(?:lon|lng|long)(?:deg)?|x"
    ),
}
"""For each column, the pattern of its names."""
_WIDEST_SUBSTATION = 0.05
"""In degrees."""


class _Entry(NamedTuple):
    where: str
    """Its line or feature in the file, for a message."""
    labels: dict[str, object]
    """Its numbers and names that could be the bus's, by their columns, the likeliest first."""
    latitude: float
    longitude: float


def _matching(names: Iterable[str], *columns: str) -> list[str]:
    """The plain `names` that fit these columns. One with `bus` or a whole word is likelier."""
    return [
        name
        for column in columns
        for name in sorted(names, key=lambda each: ("bus" not in each, len(each) < 3))
        if re.fullmatch(_NAMES[column], name)
    ]


def _is_column(name: str) -> bool:
    return bool(_matching([plain_name(name)], *_NAMES))


def _from_csv(path: Path) -> Iterator[_Entry]:
    with open_csv(path, _is_column) as table:
        given = list(map(plain_name, table.names))
        found = {
            "bus": _matching(given, "bus", "name"),
            **{column: _matching(given, column) for column in ("latitude", "longitude")},
        }
        for column in (column for column, names in found.items() if not names):
            table.problems.add(f"line {table.header_line}: there is no column {column}.")
        if not all(found.values()):
            return
        for line, cells in table.rows():
            by_name = dict(zip(given, cells, strict=False))
            # Of a bus's own place and its substation's, the first that is given counts.
            north, east = (
                next(filter(None, map(by_name.get, found[column])), "")
                for column in ("latitude", "longitude")
            )
            if not (north or east):
                continue
            latitude = table.number(north, line, "latitude")
            longitude = table.number(east, line, "longitude")
            if latitude is not None and longitude is not None:
                labels: dict[str, object] = {name: by_name[name] for name in found["bus"]}
                yield _Entry(f"line {line}", labels, latitude, longitude)


def _from_geojson(path: Path, problems: Problems) -> Iterator[_Entry]:
    for each in read_features(path, POINTS):
        if not each.kinds.intersection(POINTS):  # such as a line's route
            continue
        labels = {name: each.properties[name] for name in _matching(each.properties, "bus", "name")}
        place = f"feature {each.number}"
        if not labels or each.points is None:
            problems.add(f"{place} needs a bus among its properties, and two coordinates.")
        elif np.ptp(each.points, axis=0).max() > _WIDEST_SUBSTATION:
            problems.add(f"{place} is too wide to be the place of one bus.")
        else:
            yield _Entry(place, labels, *np.unique(each.points, axis=0).mean(axis=0))


class _Buses:
    """Finds the bus that an entry is for."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._by_number = {str(k): row for row, k in enumerate(topology.bus_number.tolist())}
        names = [name.strip() for name in topology.bus_names]
        uses = Counter(names)
        self._by_name = {k: row for row, k in enumerate(names) if k and uses[k] == 1}

    def row_of(self, entry: _Entry) -> int | None:
        """None if the case has no such bus. Columns that name different buses are an error."""
        rows = {}
        for column, label in entry.labels.items():
            text = str(label).strip()
            by_number = self._by_number.get(text.removesuffix(".0").lstrip("0") or text[:1])
            by_name = self._by_name.get(text)
            is_name = column.endswith("name")
            row = by_name if by_number is None or (is_name and by_name is not None) else by_number
            is_aside = is_name and by_name is None and len(entry.labels) > 1
            if row is not None and not is_aside:
                rows[column] = row
        first = next(iter(entry.labels))
        # Beside a column that says it is the bus's, an id is just a counter.
        if "bus" in first and not first.endswith("name"):
            return rows.get(first)
        if len(set(rows.values())) > 1:
            numbers = self._topology.bus_number
            said = " and ".join(f"its {k} is that of bus {numbers[row]}" for k, row in rows.items())
            raise InputError(f"{entry.where}: {said}. Call the right column bus.")
        return next(iter(rows.values()), None)


def read_coordinates(path: Path, topology: Topology) -> np.ndarray:
    """Each bus's latitude and longitude, as (bus, 2). They are NaN if the file lacks the bus."""
    problems = Problems(str(path))
    places = np.full((topology.n_bus, 2), np.nan)
    unknown_buses = []
    buses = _Buses(topology)
    is_geojson = path.suffix.lower() in (".json", ".geojson")
    entries = _from_geojson(path, problems) if is_geojson else _from_csv(path)
    for entry in entries:
        where, labels, *place = entry
        try:
            row = buses.row_of(entry)
        except InputError as error:
            problems.add(str(error))
            continue
        if row is None:
            unknown_buses.append(quoted(next(iter(labels.values()))))
        elif not np.isfinite(place).all():
            problems.add(f"{where}: the coordinates must be finite.")
        elif np.isfinite(places[row]).all() and not np.allclose(
            places[row], place, rtol=0, atol=1e-4
        ):
            problems.add(f"{where}: bus {topology.bus_number[row]} already has another place.")
        else:
            places[row] = place
    if np.isnan(places).all() and not problems.count:
        problems.add("it gives the place of no bus of the case. Name each bus by its number.")
    problems.raise_if_any()
    if unknown_buses:
        announce(
            str(path), f"the case has no bus {some(unknown_buses)}, so that place is not used."
        )
    require_degrees(str(path), places)
    return places
