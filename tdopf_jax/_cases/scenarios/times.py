"""The scenarios' times: as the file writes them, and in seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import announce, quoted
from tdopf_jax._cases.scenarios.dates import read_moments, since_epoch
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
"""The names of columns of times. If a file has several, they are joined in this order."""
_HAS_ZONE = re.compile(r"(Z|UTC|GMT|(:[\d.]+ ?| )[-+]\d\d?(:?\d\d)?)$")


class Times(NamedTuple):
    labels: np.ndarray
    """Each scenario's time, as text."""
    unit: str
    """The unit of any labels that are numbers, such as "hour"."""
    seconds: np.ndarray | None = None
    """The seconds since some fixed moment, if the file counts time itself.

    They are kept because the file's calendar may not be the standard one.
    """

    @classmethod
    def of(cls, columns: Sequence[Sequence[str]], unit: str) -> "Times":
        """Join columns of text, such as a date and a time of day, into one label for each row."""
        labels = [" ".join(cells) for cells in zip(*columns, strict=True)]
        return cls(np.array(labels, object), unit)

    def intervals(self, count: int | None = None, timezone: str | None = None) -> np.ndarray:
        """The seconds from each of the first `count` scenarios to the next."""
        labels = self.labels[:count]
        may_have_gaps = False
        if self.seconds is None:
            moments = read_moments(self.labels, self.unit, only_intervals=timezone is None)
            may_have_gaps = _are_local(labels, moments[:count]) and timezone is None
            seconds = np.diff(since_epoch(labels, moments[:count], timezone or "UTC"))
        else:
            seconds = np.diff(self.seconds[:count])
        if (out_of_order := np.flatnonzero(~(seconds > 0))).size:
            row = out_of_order[0]
            before, after = map(quoted, labels[row : row + 2])
            raise InputError(
                f"The time {after} is not later than {before}, the one before it. If the clocks "
                "went back, give the study a timezone. Otherwise give the seconds between rows as "
                "the interval."
            )
        if may_have_gaps:
            _warn_of_gaps(labels, seconds)
        return seconds

    def instants(self, timezone: str | None) -> np.ndarray:
        """The seconds since 1970. The times that a NetCDF file counts are in UTC, as CF says."""
        moments = read_moments(self.labels, self.unit, only_intervals=False)
        if not all(isinstance(each, datetime) for each in moments):
            raise InputError(
                f"The time {quoted(self.labels[0])} is no date, which the weather needs."
            )
        if self.seconds is not None:
            timezone = "UTC"
        if _are_local(self.labels, moments) and timezone is None:
            raise InputError(
                f"The time {quoted(self.labels[0])} has no offset from UTC, so the hour's weather "
                'and sun are not known. Give the study a timezone, such as "America/Chicago" or '
                '"UTC", or write the times as 2026-07-01T14:00-05:00.'
            )
        return since_epoch(self.labels, moments, timezone or "UTC")


def _are_local(labels: np.ndarray, moments: Sequence[datetime | float]) -> bool:
    """Whether the times are dates with no offset from UTC. A mixture of both is refused."""
    local = [isinstance(each, datetime) and each.tzinfo is None for each in moments]
    if any(local) and not all(local):
        one = quoted(labels[local.index(True)])
        other = quoted(labels[local.index(False)])
        raise InputError(
            f"The time {one} has no offset from UTC, unlike {other}. Write them all alike."
        )
    return any(local)


def _warn_of_gaps(labels: np.ndarray, seconds: np.ndarray) -> None:
    """Warn if local times are evenly spaced apart from some longer steps.

    When the clocks go forward, local time skips an hour, and the lines must not cool through it.
    """
    if not len(seconds):
        return
    usual = np.median(seconds)
    gaps = np.flatnonzero(seconds > usual)
    if len(gaps) and 2 * np.sum(seconds == usual) > len(seconds):
        before, after = map(quoted, labels[gaps[0] : gaps[0] + 2])
        announce(
            "The scenarios' times",
            f"most are {usual:g} s apart, but {after} is {seconds[gaps[0]]:g} s after {before}, "
            f"and is taken to be. Gaps in all: {len(gaps)}. If the clocks changed, give the study "
            "a timezone, or write each time with its offset, as in 2026-03-29T03:00+02:00.",
        )


def coordinate_times(labels: list[str], units: str, calendar: str) -> Times:
    """The times of a NetCDF coordinate.

    With units such as `hours since 2026-01-01`, the labels become dates. Otherwise they stay as
    given.
    """
    unit, _, origin = (word.strip() for word in units.partition(" since "))
    as_given = Times.of([labels], unit)
    if not origin:
        return as_given
    import cftime

    with suppress(ValueError):  # cftime ignores an origin's hour if it has no minutes
        origin = datetime.fromisoformat(origin).isoformat()
    try:
        counts = np.array(labels, float)
        dates = cftime.num2date(counts, f"{unit} since {origin}", calendar.lower() or "standard")
    except (OverflowError, ValueError):
        return as_given
    if np.ma.is_masked(dates):
        return as_given
    # A count in floating point seldom gives an exact second, so the dates are rounded.
    is_finer_than_seconds = unit.lower().startswith(("mil", "mic", "ms", "us"))
    if not is_finer_than_seconds:
        dates = [(date + timedelta(seconds=0.5)).replace(microsecond=0) for date in dates]
    zone = "+00:00" if _HAS_ZONE.search(origin) else ""
    seconds = np.array([(date - dates[0]).total_seconds() for date in dates])
    return Times(np.array([date.isoformat() + zone for date in dates], object), unit, seconds)
