"""The lines' routes, from the features of a GeoJSON file whose properties name the branches."""

from pathlib import Path

import numpy as np

from tdopf_jax._branch_names import branch_key
from tdopf_jax._cases.geography.checks import require_degrees
from tdopf_jax._cases.geography.geojson import LINES, Feature, first_property, read_features
from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._errors import InputError
from tdopf_jax._topology import Topology

_FROM = ("from", "frombus", "fbus", "busfrom", "busnumfrom", "bus0")
_TO = ("to", "tobus", "tbus", "busto", "busnumto", "bus1")
_CIRCUIT = ("circuit", "ckt")


def _as_name(value: object) -> str:
    return str(value).strip().removesuffix(".0")


def _as_bus(value: object) -> str:
    return _as_name(value).lstrip("0") or "0"


def _name_of(feature: Feature, topology: Topology) -> str | None:
    """The name of the feature's branch, or None if its properties name none.

    The name has no circuit if the feature gives only two buses.
    """
    start, end, circuit = (first_property(feature, names) for names in (_FROM, _TO, _CIRCUIT))
    if "branch" in feature.properties:
        name = _as_name(feature.properties["branch"])
        return name if ":" in name else f"{name}:1"
    if start is not None and end is not None:
        buses = f"{_as_bus(start)}-{_as_bus(end)}"
        return buses if circuit is None else f"{buses}:{_as_name(circuit)}"
    row = _as_name(feature.properties.get("row", ""))
    if row.isdecimal() and len(row) < 10 and 1 <= int(row) <= topology.n_branch:
        name = topology.branch_names[int(row) - 1]
        return name if ":" in name else f"{name}:1"
    return None


def read_routes(path: Path, topology: Topology) -> dict[int, np.ndarray]:
    """The latitudes and longitudes along each branch's route, by branch row.

    A route is reversed if its feature names the buses the other way round from the case. Features
    that name two buses and no circuit go to that pair's circuits in turn, and the last such feature
    also serves any further circuits.
    """
    problems = Problems(str(path))
    routes = dict[int, np.ndarray]()
    unknown_branches = []
    without_line = {}
    circuits = dict[tuple[str, ...], list[int]]()
    named = set[int]()
    for row, branch_name in enumerate(topology.branch_names):
        circuits.setdefault(branch_key(branch_name).buses, []).append(row)
    for feature in read_features(path, LINES):
        name = _name_of(feature, topology)
        if not feature.kinds.intersection(LINES):  # such as a substation or a tower
            if name is not None:
                without_line[name] = f"feature {feature.number}"
            continue
        if name is None:
            problems.add(
                f"feature {feature.number} names no branch: give branch, from and to, or row."
            )
            continue
        if feature.points is None:
            problems.add(f"feature {feature.number} needs two or more points, each of two numbers.")
            continue
        try:
            rows = [topology.branch_row(name)] if ":" in name else circuits[branch_key(name).buses]
        except (InputError, KeyError):
            unknown_branches.append(name)
            continue
        if not (rows := [row for row in rows if row not in named]):
            problems.add(f"feature {feature.number}: branch {name} already has a route.")
            continue
        named.add(rows[0])
        for row in rows:
            is_reversed = name.partition("-")[0] != topology.branch_names[row].partition("-")[0]
            routes[row] = feature.points[::-1] if is_reversed else feature.points
    for name, place in without_line.items():
        if not routes.keys() & circuits.get(branch_key(name).buses, routes.keys()):
            problems.add(f"{place} is of branch {name}, and has no LineString to be its route.")
    if not routes and not problems.count:
        problems.add("it has the route of no branch of the case.")
    problems.raise_if_any()
    if unknown_branches:
        announce(
            str(path),
            f"the case has no branch {some(unknown_branches)}, so that route is not used.",
        )
    require_degrees(str(path), np.vstack(list(routes.values())))
    return routes
