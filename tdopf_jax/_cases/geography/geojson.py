"""The features of a GeoJSON file, whose coordinates must be longitudes and latitudes."""

import json
import re
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.text.decoding import read_text
from tdopf_jax._errors import InputError

_IN_DEGREES = re.compile(r"(CRS84|\b4326|\b4269|\b4258)$")
"""How the names of WGS 84 end, and those of NAD83 and ETRS89, which are within metres of it."""
POINTS = "Point", "MultiPoint", "Polygon", "MultiPolygon"
"""The geometries that can give a bus's place. A polygon is then its substation's outline."""
LINES = "LineString", "MultiLineString"
MOST_POINTS = 20_000
"""In one geometry. Each part of a route is rated apart, so it is not simplified."""
_NESTING = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2}
_NESTING["MultiPolygon"] = 3
"""How many lists a type of geometry has round its positions."""


class Feature(NamedTuple):
    number: int
    """Its place in the file, from 1."""
    properties: dict[str, object]
    """Its properties that are not null. Their names are reduced by `plain_name`."""
    points: np.ndarray | None
    """The latitude and longitude of each point, or None if the geometry cannot be read."""
    kinds: frozenset[str]
    """The types of its geometry, or of those in its collection."""


def plain_name(name: object) -> str:
    """A name in lower case, with only its letters and digits."""
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


def _members(geometry: Any) -> list[Any]:
    """A geometry, or those in a collection."""
    if geometry.get("type") != "GeometryCollection":
        return [geometry] if geometry else []
    return [each for inner in geometry["geometries"] for each in _members(inner)]


def _parts(coordinates: Any, nesting: int) -> list[Any]:
    """The lists of positions in a geometry's coordinates."""
    if nesting <= 1:
        return [coordinates if nesting else [coordinates]]
    return [part for inner in coordinates for part in _parts(inner, nesting - 1)]


def points_of(geometry: Any, kinds: tuple[str, ...]) -> np.ndarray | None:
    """The latitude and longitude of each point of a geometry, with a line's parts end to end.

    It is None if the geometry is faulty, or has nothing of these `kinds`.
    """
    try:
        members = [each for each in _members(geometry) if each["type"] in kinds]
        given = [x for each in members for x in _parts(each["coordinates"], _NESTING[each["type"]])]
        if sum(map(len, given)) > MOST_POINTS:
            raise InputError(f"it has more than the limit of {MOST_POINTS:,} points. Simplify it")
        # GeoJSON gives the longitude, the latitude, and maybe a height.
        parts = [np.array([point[1::-1] for point in part], float) for part in given if part]
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
        return None
    if not parts or not all(each.shape[1:] == (2,) and np.isfinite(each).all() for each in parts):
        return None
    if "Point" in kinds:
        return np.vstack(parts)
    points = _end_to_end(parts)
    return points if len(points) >= 2 else None


def _end_to_end(parts: list[np.ndarray]) -> np.ndarray:
    """A line's parts may come in any order and run either way. Each joins the end nearest to it."""
    chain = deque(parts[:1])
    ends = np.array([each[[0, -1]] for each in parts])
    is_used = np.arange(len(parts)) == 0
    for _ in parts[1:]:
        tips = np.array([chain[-1][-1], chain[0][0]])
        gaps = np.linalg.norm(ends[None] - tips[:, None, None], axis=-1)
        gaps[:, is_used] = np.inf
        at_start, part, end = np.unravel_index(gaps.argmin(), gaps.shape)
        is_used[part] = True
        onward = parts[part][::-1] if end else parts[part]
        if at_start:
            chain.appendleft(onward[::-1])
        else:
            chain.append(onward)
    return np.vstack(chain)


def read_features(path: Path, kinds: tuple[str, ...]) -> list[Feature]:
    """All the file's features, with the points of any geometry that is of one of these kinds."""
    try:
        document = json.loads(read_text(path))
        system = str((document.get("crs") or {}).get("properties", {}).get("name", "CRS84"))
        features = []
        for number, feature in enumerate(document.get("features", [document]), 1):
            geometry = feature.get("geometry") or {}
            types = frozenset(str(each.get("type")) for each in _members(geometry))
            given = feature.get("properties") or {}
            properties = {
                plain_name(name): value for name, value in given.items() if value is not None
            }
            try:
                features.append(Feature(number, properties, points_of(geometry, kinds), types))
            except InputError as error:
                raise InputError(f"{path}: feature {number}: {error}.") from None
    except InputError:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as GeoJSON: {error}.") from None
    if not _IN_DEGREES.search(system):
        raise InputError(
            f"{path} is projected, in {quoted(system)}. Save it in WGS 84 (EPSG:4326)."
        )
    if not any(each.kinds.intersection(kinds) for each in features):
        raise InputError(f"{path} has no feature that is a {kinds[0]}.")
    return features


def first_property(feature: Feature, names: tuple[str, ...]) -> object:
    """The value of the first of these properties that the feature has, or None."""
    return next((feature.properties[name] for name in names if name in feature.properties), None)
