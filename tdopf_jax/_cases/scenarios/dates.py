"""Dates and times as programs and spreadsheets write them, and their time zones."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.text.units import TIME_UNITS
from tdopf_jax._errors import InputError

Moment = datetime | float
"""A date, or seconds since some start."""

_CLOCK = re.compile(
    r"(?P<date>.+?)(?:,?[ T]+(?P<hour>\d{1,2})"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[AP]M)?)?(?: ?(?P<utc>Z|UTC|GMT))?",
    re.IGNORECASE,
)
_DATES = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y",
    "%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%m-%d-%Y", "%d-%m-%Y",
    "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%A, %B %d, %Y",
)  # fmt: skip
_SERIAL_DAYS = 30_000, 80_000
"""A spreadsheet's own numbers for the dates from 1982 to 2119."""
_SERIAL_ZERO = datetime(1899, 12, 30)
_EXAMPLE = "Write times as 2026-07-01T14:00."


def zone_named(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (OSError, TypeError, ValueError, ZoneInfoNotFoundError):
        raise InputError(
            f'There is no timezone {quoted(name)}. Name one as "Europe/Berlin" or "UTC". For a '
            'fixed offset of UTC-5, the name is "Etc/GMT+5".',
            about="timezone",
        ) from None


def _number(label: str) -> float:
    if not re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", label):
        raise ValueError(label)
    return float(label.replace(",", "."))


def _serial(label: str) -> datetime:
    days = _number(label)
    if not _SERIAL_DAYS[0] < days < _SERIAL_DAYS[1]:
        raise ValueError(label)
    return _SERIAL_ZERO + timedelta(minutes=round(days * 1440))


def _spelt(form: str, label: str) -> datetime:
    """A date in this form, with any time of day after it. The hour may be 24."""
    parts = _CLOCK.fullmatch(label)
    if parts is None:
        raise ValueError(label)
    hour = int(parts["hour"] or 0)
    minute = int(parts["minute"] or 0)
    if hour > (12 if parts["half"] else 24) or minute > 59:
        raise ValueError(label)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    clock = timedelta(hours=hour, minutes=minute, seconds=float(parts["second"] or 0))
    return (datetime.strptime(parts["date"], form) + clock).replace(
        tzinfo=UTC if parts["utc"] else None
    )


def _iso(label: str) -> datetime:
    try:
        return datetime.fromisoformat(label)
    except ValueError:
        return _spelt(_DATES[0], label)


def read_moments(
    labels: Sequence[str] | np.ndarray, unit: str, only_intervals: bool
) -> list[Moment]:
    """A column in the one form that fits it all. `unit` is that of any plain numbers.

    If day and month could be swapped, the reading whose times are only hours apart is taken. With
    `only_intervals`, any will do that has the same intervals as the others.
    """
    forms: list[Callable[[str], Moment]] = [
        _iso,
        _serial,
        *(partial(_spelt, k) for k in _DATES[1:]),
    ]
    if unit.lower() in TIME_UNITS:
        forms.insert(0, lambda label: TIME_UNITS[unit.lower()](_number(label)))
    readings: list[list[Moment]] = []
    furthest = 0
    for form in forms:
        moments: list[Moment] = []
        try:
            moments.extend(map(form, labels))
        except (OverflowError, ValueError):
            furthest = max(furthest, len(moments))
            continue
        if not isinstance(form, partial):
            return moments
        if moments not in readings:
            readings.append(moments)
    if not readings:
        raise InputError(f"The time {quoted(labels[furthest])} cannot be read. {_EXAMPLE}")
    return readings[0] if len(readings) == 1 else _one_of(readings, labels, only_intervals)


def _one_of(
    readings: list[list[Moment]], labels: Sequence[str] | np.ndarray, only_intervals: bool
) -> list[Moment]:
    steps = [np.diff(since_epoch(labels, each, "UTC")) for each in readings]
    if only_intervals and all(np.array_equal(*pair) for pair in pairwise(steps)):
        return readings[0]
    # Hours that run on past midnight go to the next day, and not to the next month.
    are_hours = [len(each) > 1 and np.abs(each).max() <= 12 * 3600 for each in steps]
    if sum(are_hours) == 1:
        return readings[are_hours.index(True)]
    row = next(k for k, (one, other) in enumerate(zip(*readings[:2], strict=True)) if one != other)
    raise InputError(
        f"In the time {quoted(labels[row])}, either the day or the month may come first. {_EXAMPLE}"
    )


def since_epoch(
    labels: Sequence[str] | np.ndarray, moments: Sequence[Moment], timezone: str
) -> np.ndarray:
    """In seconds. When the clocks go back, a time that follows itself is the later of the two."""
    zone = zone_named(timezone)
    found = np.empty(len(moments))
    for row, moment in enumerate(moments):
        if not isinstance(moment, datetime):
            found[row] = moment
        elif moment.tzinfo is not None:
            found[row] = moment.timestamp()
        else:
            first, second = (moment.replace(tzinfo=zone, fold=k).timestamp() for k in range(2))
            if first > second:
                raise InputError(
                    f"There is no time {quoted(labels[row])} in {timezone}, where the clocks went "
                    'forward. If the file keeps standard time, name a zone such as "Etc/GMT+5".'
                )
            has_passed = row > 0 and first <= found[row - 1] < second
            found[row] = second if has_passed else first
    return found
