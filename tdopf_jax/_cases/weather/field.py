"""One field of the weather, joined in time across all the files that have it."""

import numpy as np

from tdopf_jax._cases.problems import some
from tdopf_jax._cases.weather.sources import Source
from tdopf_jax._errors import InputError


def as_label(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as ISO dates and times in UTC."""
    text = np.datetime_as_string(np.round(seconds).astype("datetime64[s]"))
    return np.char.add(text, "+00:00").astype(object)


class Field:
    def __init__(self, sources: list[Source]) -> None:
        self.sources = sources
        seconds = np.concatenate([each.hours.seconds for each in sources])
        order = np.argsort(seconds, kind="stable")
        self.seconds = seconds[order]
        lengths = [len(each.hours.seconds) for each in sources]
        self._source = np.repeat(np.arange(len(sources)), lengths)[order]
        """For each hour, which of the sources has it."""
        self._place = np.concatenate([np.arange(length) for length in lengths])[order]
        """For each hour, its index in that source."""
        bounds = [each.hours.bounds for each in sources if each.hours.bounds is not None]
        self.bounds = np.vstack(bounds)[order] if len(bounds) == len(sources) else None
        if (repeats := np.flatnonzero(np.diff(self.seconds) == 0)).size:
            first = repeats[0]
            one, other = map(self._describe, self._source[first : first + 2])
            when = as_label(self.seconds[first : first + 1])[0]
            raise InputError(f"The weather at {when} is given twice: by {one} and by {other}.")

    def __str__(self) -> str:
        names = some(dict.fromkeys(each.name for each in self.sources))
        return f"{names} in {some(dict.fromkeys(each.dataset.label for each in self.sources))}"

    def _describe(self, source: int) -> str:
        return f"{self.sources[source].name} in {self.sources[source].dataset.label}"

    def describe_at(self, seconds: float) -> str:
        return self._describe(int(self._source[np.searchsorted(self.seconds, seconds)]))

    def read(self, seconds: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values at these times, in the cells with these indices, as (hour, cell)."""
        hours = np.searchsorted(self.seconds, seconds)
        found = np.empty((len(seconds), len(y)))
        for source in np.unique(self._source[hours]):
            own = self._source[hours] == source
            found[own] = self.sources[source].read(self._place[hours[own]], y, x)
        return found
