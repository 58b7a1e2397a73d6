"""The features of a GeoJSON file, whose coordinates must be longitudes and latitudes."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.text.decoding import read_text
from tdopf_jax._errors import InputError

_IN_DEGREES = re.compile(r"(CRS84|\b4326|\b4269|\b4258)$")
"""The ends of the names of WGS 84, and of the two datums that are within metres of it."""


class Feature(NamedTuple):
    number: int
    properties: dict[str, Any]
    """By names in lower case, with only their letters and digits."""
    points: np.ndarray | None
    """(point, 2), the latitude first. It is None if the geometry cannot be read."""


def plain_name(name: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


def points_of(geometry: Any, kinds: tuple[str, ...]) -> np.ndarray | None:
    """The parts of a line are taken end to end."""
    try:
        if geometry["type"] not in kinds:
            return None
        given = geometry["coordinates"]
        parts = {"Point": [[given]], "LineString": [given]}.get(geometry["type"], given)
        points = np.array([point[1::-1] for part in parts for point in part], float)
    except (LookupError, TypeError, ValueError, OverflowError):
        return None
    is_whole = points.ndim == 2 and points.shape[1] == 2 and np.isfinite(points).all()
    return points if is_whole and len(points) > ("Point" not in kinds) else None


def read_features(path: Path, kinds: tuple[str, ...]) -> list[Feature]:
    """Those whose geometry is of these kinds."""
    try:
        document = json.loads(read_text(path))
        system = str((document.get("crs") or {}).get("properties", {}).get("name", "CRS84"))
        features = [
            Feature(
                number,
                {
                    plain_name(k): x
                    for k, x in (each.get("properties") or {}).items()
                    if x is not None
                },
                points_of(each["geometry"], kinds),
            )
            for number, each in enumerate(document.get("features", [document]), 1)
            if (each.get("geometry") or {}).get("type") in kinds
        ]
    except InputError:
        raise
    except (AttributeError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as GeoJSON: {error}.") from None
    if not _IN_DEGREES.search(system):
        raise InputError(
            f"{path} is projected, in {quoted(system)}. Save it in WGS 84 (EPSG:4326)."
        )
    if not features:
        raise InputError(f"{path} has no feature that is a {kinds[0]}.")
    return features


def first_property(feature: Feature, names: tuple[str, ...]) -> Any:
    return next((feature.properties[name] for name in names if name in feature.properties), None)
