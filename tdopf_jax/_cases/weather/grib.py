"""A GRIB file's messages, by cfgrib, as the variables that a NetCDF file of them would have."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._cases.scenarios.variables import Variable
from tdopf_jax._errors import InputError

_KEYS = "shortName", "typeOfLevel", "stepType", "gridType", "uvRelativeToGrid"
_SECONDS_IN_STEP = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}
"""By GRIB's code for the unit of time."""
_EPOCH = "seconds since 1970-01-01"
_places: dict[str, tuple[np.ndarray, np.ndarray]] = {}
"""Those of the last grid, which a forecast's many files share."""


class Series(NamedTuple):
    """The messages of one quantity at one level, in the order of their times."""

    name: str
    attributes: dict[str, str]
    offsets: tuple[Any, ...]
    windows: tuple[tuple[float, float], ...]
    """When each one's mean or sum begins, and the time that it is for."""
    member: str
    """Its number in an ensemble, if it has one."""


def _messages(path: Path) -> Any:
    try:
        import cfgrib
    except ImportError:
        raise InputError(f"Reading {path} needs: pip install 'tdopf-jax[grib]'") from None
    return cfgrib.FileStream(str(path), errors="raise")


def series_in(path: Path) -> list[Series]:
    found = defaultdict(list)
    stream = _messages(path)
    try:
        for offset, message in stream.items():
            attributes = {f"GRIB_{key}": str(message.get(key, "")) for key in _KEYS}
            attributes["units"] = message["units"]
            if message["typeOfLevel"] == "heightAboveGround":
                attributes["level"] = f"{message['level']} m above ground"
            member = str(message.get("perturbationNumber", ""))
            key = message["cfVarName"], message["level"], member, tuple(attributes.items())
            found[key].append((_window(message), offset))
    except Exception as error:  # ecCodes has a class for each of its faults
        raise InputError(f"{path} cannot be read as GRIB: {error!r}") from None
    series = []
    for (name, _, member, attributes_), messages in found.items():
        messages.sort(key=lambda each: each[0][1])
        windows, offsets = zip(*messages, strict=True)
        series.append(Series(name, dict(attributes_), offsets, windows, member))
    return series


def _window(message: Any) -> tuple[float, float]:
    stamp = f"{message['validityDate']}{message['validityTime']:04d}"
    end = datetime.strptime(stamp, "%Y%m%d%H%M").replace(tzinfo=UTC).timestamp()
    steps = message["endStep:int"] - message["startStep:int"]
    return end - steps * _SECONDS_IN_STEP[message["stepUnits:int"]], end


def _shape(message: Any) -> tuple[int, int]:
    rows, columns = (message.get(f"N{a}", message.get(f"N{b}")) for a, b in ("yj", "xi"))
    if not rows or not columns or rows * columns != message["numberOfPoints"]:
        raise InputError(f"its grid, {message['gridType']}, has no rows and columns. Regrid it.")
    if message.get("jPointsAreConsecutive"):
        raise InputError("its grid is stored column by column, which is not read.")
    return rows, columns


@dataclass(frozen=True)
class _Values:
    """An array (time, y, x) whose messages are decoded as it is sliced."""

    path: Path
    offsets: tuple[Any, ...]
    shape: tuple[int, int, int]
    dtype = np.dtype(float)
    ndim = 3

    def __getitem__(self, spans: tuple[slice | int, slice, slice]) -> np.ndarray:
        hours, *box = spans
        stream = _messages(self.path)
        if isinstance(hours, int):
            return self._field(stream[self.offsets[hours]])[*box]
        # The copy frees each whole field as soon as its box has been cut out.
        return np.array([self._field(stream[each])[*box].copy() for each in self.offsets[hours]])

    def _field(self, message: Any) -> np.ndarray:
        message["missingValue"] = np.finfo(np.float32).max
        values = np.reshape(message["values"], self.shape[1:])
        if message.get("alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1]
        return np.where(values >= np.finfo(np.float32).max, np.nan, values)


@dataclass(frozen=True)
class _Degrees:
    """A grid's latitudes or longitudes, which are slow to work out and seldom needed."""

    message: Any
    which: int
    dtype = np.dtype(float)
    ndim = 2

    def __getitem__(self, spans: Any) -> np.ndarray:
        message = self.message
        key = message["md5GridSection"]
        if key not in _places:
            _places.clear()
            north, east = (
                np.reshape(message[k], _shape(message)) for k in ("latitudes", "longitudes")
            )
            _places[key] = north, east
        return _places[key][self.which][spans]


def variables_of(path: Path, series: Series) -> dict[str, Variable]:
    first = _messages(path)[series.offsets[0]]
    windows = np.array(series.windows)
    values = _Values(path, series.offsets, (len(windows), *_shape(first)))
    return {
        series.name: Variable(values, ("time", "y", "x"), series.attributes),
        "time": Variable(windows[:, 1], ("time",), {"units": _EPOCH, "bounds": "windows"}),
        "windows": Variable(windows, ("time", "end"), {}),
        "latitude": Variable(_Degrees(first, 0), ("y", "x"), {}),
        "longitude": Variable(_Degrees(first, 1), ("y", "x"), {}),
    }
