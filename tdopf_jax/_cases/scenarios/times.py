"""When each scenario is: the file's own words for it, and the seconds between them."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.text.units import TIME_UNITS
from tdopf_jax._errors import InputError

TIME_NAMES = (
    "timestamp",
    "datetime",
    "valid_time",
    "snapshot",
    "snapshots",
    "date",
    "time",
    "hour",
)
"""In the order in which several columns are joined."""
_DATE_AND_HOUR = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d{1,2})(?::(\d\d))?")
_REMEDY = "Write times as 2026-07-01T14:00, or give the seconds between rows as the interval."


class Times(NamedTuple):
    labels: np.ndarray
    """Text, by scenario."""
    unit: str
    """Of labels that are numbers."""

    @classmethod
    def of(cls, columns: Sequence[Sequence[str]], unit: str) -> "Times":
        return cls(np.array([" ".join(each) for each in zip(*columns, strict=True)], object), unit)

    def intervals(self) -> np.ndarray:
        """The seconds from each scenario to the next."""
        seconds = np.diff([self._seconds(label) for label in self.labels])
        for row in np.flatnonzero(~(seconds > 0))[:1]:
            before, after = map(quoted, self.labels[row : row + 2])
            raise InputError(
                f"The time {after} is not later than {before}, the one before it. {_REMEDY}"
            )
        return seconds

    def _seconds(self, label: str) -> float:
        try:
            if (
                self.unit.lower() in TIME_UNITS
                and re.fullmatch(r"[-+\d.,e]+", label)
                and "-" not in label[1:]
            ):
                return TIME_UNITS[self.unit.lower()](float(label.replace(",", ".")))
            if match := _DATE_AND_HOUR.fullmatch(label):  # the hour may be 24
                clock = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
                moment = datetime.fromisoformat(match[1]) + clock
            else:
                moment = datetime.fromisoformat(label)
        except ValueError:
            raise InputError(f"The time {quoted(label)} cannot be read. {_REMEDY}") from None
        return (
            moment - datetime(1970, 1, 1)
            if moment.tzinfo is None
            else moment - datetime.fromisoformat("1970-01-01T00Z")
        ).total_seconds()


def coordinate_times(labels: list[str], units: str, calendar: str) -> Times:
    """NetCDF counts time from an origin, as in `hours since 2026-01-01`. Those become dates."""
    unit, _, origin = (word.strip() for word in units.partition(" since "))
    origin = re.sub(r"\b(\d)(?=[-: T]|$)", r"0\1", origin.replace(" UTC", "Z"))
    try:
        if calendar.lower() in ("", "standard", "gregorian", "proleptic_gregorian"):
            first, seconds = datetime.fromisoformat(origin), TIME_UNITS[unit.lower()]
            labels = [
                (first + timedelta(seconds=round(seconds(float(n))))).isoformat() for n in labels
            ]
    except (KeyError, OverflowError, ValueError):
        pass  # they stay numbers
    return Times.of([labels], unit)
