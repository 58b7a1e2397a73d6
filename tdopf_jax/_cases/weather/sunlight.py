"""The sunlight on the ground at each hour, from a file's instants, means or sums.

A mean is taken to an instant as if the sky were equally clear throughout. Where a file could be
read in several ways, those that give more light than the sun has, or less than none, are ruled out.
Each hour then has the brightest of the rest.
"""

from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import announce
from tdopf_jax._cases.weather.axes import Places
from tdopf_jax._cases.weather.field import Field, as_label
from tdopf_jax._cases.weather.providers import Timing
from tdopf_jax._errors import InputError
from tdopf_jax._weather.sun import above_the_air

_HOUR = 3600.0
_BRIGHTEST_SKY = 0.8
"""The share of the light above the air that is assumed for an hour that a file lacks."""
_NOISE = 50.0
"""The W/m² by which twilight and rounding may take a value outside what is possible."""
_CLOCK_ERROR = 2700.0
"""The seconds by which a model's sun may lead or lag the true one."""
_HOURS_CHECKED = 72
_CELLS_CHECKED = 8
_IN_WORDS = {
    Timing.INSTANT: "an instant",
    Timing.HOUR_BEFORE: "of the hour before",
    Timing.STEP_BEFORE: "of the time since the last value",
    Timing.STEP_AROUND: "of the time around it",
    Timing.STEP_AFTER: "of the time until the next value",
    Timing.SIX_HOURLY: "since the last multiple of six hours",
    Timing.SINCE_MIDNIGHT: "since midnight in UTC",
    Timing.SINCE_START: "since the forecast began",
    Timing.BOUNDS: "between the times that the file gives",
}


class _Reading(NamedTuple):
    """One way to read the values. The arrays are by hour."""

    timing: Timing
    start: np.ndarray
    """When the mean or the sum begins. It is -inf if that is not known."""
    end: np.ndarray

    @property
    def follows(self) -> np.ndarray:
        """Whether it includes all of the value before, which must be taken off."""
        same_start = self.start[1:] == self.start[:-1]
        return np.append(False, same_start & (self.end[1:] > self.end[:-1]))


def _reading(timing: Timing, field: Field) -> _Reading:
    now = field.seconds
    steps = np.diff(now) if len(now) > 1 else np.array([_HOUR])
    before = np.append(steps[0], steps)[: len(now)]
    after = np.append(steps, steps[-1])[-len(now) :]

    def last_multiple(period: float) -> np.ndarray:
        return np.ceil(now / period - 1) * period

    if timing == Timing.BOUNDS:
        if field.bounds is None:
            raise InputError(f"{field} has no bounds for its times.")
        return _Reading(timing, *field.bounds.T)
    half = np.minimum(before, after) / 2
    windows = {
        Timing.INSTANT: (now, now),
        Timing.HOUR_BEFORE: (now - _HOUR, now),
        Timing.STEP_BEFORE: (now - before, now),
        Timing.STEP_AROUND: (now - half, now + half),
        Timing.STEP_AFTER: (now, now + after),
        Timing.SIX_HOURLY: (last_multiple(6 * _HOUR), now),
        Timing.SINCE_MIDNIGHT: (last_multiple(24 * _HOUR), now),
        Timing.SINCE_START: (np.full(len(now), -np.inf), now),
    }
    return _Reading(timing, *windows[timing])


class _Means(NamedTuple):
    """W/m² as (hour, cell), each between its hour's `start` and `end`."""

    values: np.ndarray
    start: np.ndarray
    end: np.ndarray


class Sunlight:
    """The sum of some fields, which have the same hours. It is read like a `Field`."""

    def __init__(
        self, parts: list[Field], places: Places, timing: Timing | None, at_instants: bool
    ) -> None:
        """Unless it is read `at_instants`, a mean over an hour or less stays as it is."""
        first = parts[0]
        if any(not np.array_equal(each.seconds, first.seconds) for each in parts):
            raise InputError(f"{first} and {parts[1]} must have the same hours.")
        meanings = [source.meaning for each in parts for source in each.sources]
        if len({each.is_sum for each in meanings}) > 1:
            raise InputError(f"{first} is a sum in J/m² in some files, and not in others.")
        self.seconds = first.seconds
        self._parts = parts
        self._places = places
        self._is_sum = meanings[0].is_sum
        self._at_instants = at_instants
        timings = list(dict.fromkeys(each for own in meanings for each in own.timings))
        if first.bounds is not None and timings != [Timing.INSTANT]:
            is_said = self._is_sum or all(each.statistic for each in meanings)
            timings = [Timing.BOUNDS, *([] if is_said else [Timing.INSTANT])]
        if timing == Timing.INSTANT and self._is_sum:
            raise InputError(f"{first} is a sum in J/m², and so is not for an instant.")
        distinct: dict[bytes, _Reading] = {}
        for each in [timing] if timing else timings:
            reading = _reading(each, first)
            distinct.setdefault(reading.start.tobytes() + reading.end.tobytes(), reading)
        self._readings = list(distinct.values())

    def __str__(self) -> str:
        timings = ", or ".join(_IN_WORDS[each.timing] for each in self._readings)
        kind = "a sum " if self._is_sum else "a mean "
        if self._readings[0].timing == Timing.INSTANT:
            kind = ""
        either = ", whichever is brighter" if len(self._readings) > 1 else ""
        return f"{' plus '.join(map(str, self._parts))}, read as {kind}{timings}{either}"

    def describe_at(self, seconds: float) -> str:
        return " plus ".join(each.describe_at(seconds) for each in self._parts)

    def rule_out(self, y: np.ndarray, x: np.ndarray) -> None:
        """Keeps the readings that are possible in some of these cells, in the first hours."""
        some_cells = np.unique(np.linspace(0, len(y) - 1, _CELLS_CHECKED).astype(int))
        y = y[some_cells]
        x = x[some_cells]
        hours = np.arange(min(len(self.seconds), _HOURS_CHECKED))
        up = self._places.up(y, x)
        faults = []
        for values, start, end in self._means(hours, y, x):
            shifts = -_CLOCK_ERROR, 0.0, _CLOCK_ERROR
            most = np.max([above_the_air(start + s, end + s, up) for s in shifts], axis=0)
            faults.append(((values > most + _NOISE) | (values < -_NOISE)).any(axis=1))
        if possible := [
            own for own, bad in zip(self._readings, faults, strict=True) if not bad.any()
        ]:
            self._readings = possible
            return
        when = as_label(self.seconds[faults[0].argmax()][None])[0]
        fault = (
            f"{self} gives sunlight that the sun cannot, at {when}. Check that its times are UTC"
        )
        if self._is_sum:
            raise InputError(f"{fault}, and what it is a sum of.")
        announce("The weather", f"{fault}.")

    def read(self, seconds: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The W/m² at these times, in the cells with these indices, as (hour, cell)."""
        hours = np.searchsorted(self.seconds, seconds)
        up = self._places.up(y, x)
        found = np.fmax.reduce(
            [self._at_time(each, seconds, up) for each in self._means(hours, y, x)]
        )
        if all(each.timing == Timing.INSTANT for each in self._readings):
            return found
        # A forecast has no mean at its first hour, for which files have gaps or zeros.
        for place in np.flatnonzero(hours == 0):
            if not np.nan_to_num(found[place]).any():
                now = seconds[[place]]
                found[place] = _BRIGHTEST_SKY * above_the_air(now, now, up)[0]
        return found

    def _means(self, hours: np.ndarray, y: np.ndarray, x: np.ndarray) -> list[_Means]:
        """By reading."""
        earlier = [hours[each.follows[hours]] - 1 for each in self._readings]
        needed = np.unique(np.concatenate([hours, *earlier]))
        stored = sum(each.read(self.seconds[needed], y, x) for each in self._parts)
        found = []
        for reading in self._readings:
            own = np.asarray(stored)[np.searchsorted(needed, hours)]
            start = reading.start[hours]
            end = reading.end[hours]
            follows = reading.follows[hours]
            before = hours[follows] - 1
            taken = np.asarray(stored)[np.searchsorted(needed, before)]
            if self._is_sum:
                own[follows] -= taken
            else:
                share = (reading.end[before] - start[follows]) / (end - start)[follows]
                own[follows] = (own[follows] - share[:, None] * taken) / (1 - share[:, None])
            start[follows] = reading.end[before]
            start = np.where(np.isinf(start), end, start)
            if self._is_sum:
                own /= np.where(end > start, end - start, np.nan)[:, None]
            found.append(_Means(own, start, end))
        return found

    def _at_time(self, means: _Means, seconds: np.ndarray, up: np.ndarray) -> np.ndarray:
        values, start, end = means
        stays = end - start <= (0.0 if self._at_instants else _HOUR)
        if stays.all():
            return values
        wanted = above_the_air(seconds - (0.0 if self._at_instants else _HOUR), seconds, up)
        most = above_the_air(start, end, up)
        of_sun = np.clip(values, 0.0, most)
        # The rest is twilight, or else a fault that must still show.
        scaled = of_sun * wanted / np.maximum(most, 1e-9) + (values - of_sun)
        return np.where(stays[:, None], values, scaled)
