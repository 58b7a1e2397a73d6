"""Several files as one gridded weather. They may divide it by time, by field, or by both."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tdopf_jax._cases.problems import announce, quoted, some
from tdopf_jax._cases.weather.axes import Places, hours_of, places_of
from tdopf_jax._cases.weather.containers import Dataset, by_member
from tdopf_jax._cases.weather.field import Field, as_label
from tdopf_jax._cases.weather.meaning import BY_STUDY, GROUPS, Doubt, group_of
from tdopf_jax._cases.weather.providers import SUN_PARTS, WINDS, Timing
from tdopf_jax._cases.weather.sources import Source, contents_of
from tdopf_jax._cases.weather.sunlight import Sunlight
from tdopf_jax._errors import InputError

NAMEABLE = "air", *WINDS, "irradiance"
"""The fields whose variables a study can name."""
USUAL_HEIGHT = 10.0
"""The metres above the ground that are assumed for a conductor."""
_KEYS = {"air": "air", "wind": "wind_speed", "sun": "irradiance"}
"""The key that says of each part of the weather that the files lack it."""


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a study says of its weather files. The fields are arguments of `Weather`."""

    variables: Mapping[str, str | bool] = field(default_factory=dict)
    line_height: float | None = None
    wind_height: float | None = None
    sun_timing: Timing | None = None
    horizontal_sun: bool = True


class Gridded:
    """The fields of some weather files that share a grid, at the hours that all the fields have."""

    def __init__(self, datasets: list[Dataset], hints: Hints) -> None:
        self._hints = hints
        self._sources = defaultdict[str, list[Source]](list)
        """By field."""
        self._doubts: dict[str, Doubt] = {}
        """By a variable's name and file."""
        places = self._gather(datasets)
        self._require_named()

        wind, self.wind_height = self._wind()
        self.winds = wind
        self.fields: dict[str, Field | Sunlight] = dict(wind)
        if air := self._best("air"):
            self.fields["air"] = Field(air)
        self.sun = None if places is None else self._sun(places)
        if self.sun is not None:
            self.fields["irradiance"] = self.sun
        self.fields = dict(sorted(self.fields.items()))
        self._refuse_doubts()
        if places is None or not self.fields:
            self.places, self.seconds = _bare(datasets[0])
        else:
            self.places = places
            self.seconds = self._common_hours()

    def _gather(self, datasets: list[Dataset]) -> Places | None:
        first = None
        left_out = {group_of(k) for k, name in self._hints.variables.items() if name is False}
        for dataset in datasets:
            sources, doubts, places = contents_of(dataset, self._hints.variables)
            first = first or places
            if first and places and not places.is_like(first):
                raise InputError(
                    f"{dataset.path} has another grid than {datasets[0].path}. Give them one grid."
                )
            for each in sources:
                if group_of(each.meaning.field) not in left_out:
                    self._sources[each.meaning.field].append(each)
            for name, doubt in doubts.items():
                groups = tuple(each for each in doubt.groups if each not in left_out)
                self._doubts[f"{name} in {dataset.label}"] = doubt._replace(groups=groups)
        return first

    def _require_named(self) -> None:
        for name, variable in self._hints.variables.items():
            if variable and not any(each.name == variable for each in self._sources[name]):
                said = [
                    f"{k} {x.reason}"
                    for k, x in self._doubts.items()
                    if k.startswith(f"{variable} in")
                ]
                raise InputError(
                    f"The study takes {name} from {quoted(variable)}, but "
                    f"{said[0] if said else 'the weather has no such variable'}."
                )

    def _best(self, name: str, among: list[Source] | None = None) -> list[Source]:
        """A field's sources that are surest to be it. An instant is better than a mean."""
        sources = self._sources[name] if among is None else among

        def rank(source: Source) -> tuple[int, bool]:
            return source.meaning.certainty, source.meaning.statistic not in ("", "instant")

        best = min(map(rank, sources), default=None)
        return [each for each in sources if rank(each) == best]

    def _wind(self) -> tuple[dict[str, Field], float | None]:
        """The fields of the wind that is nearest to the conductors, and its height."""
        hints = self._hints
        every = [each for name in WINDS for each in self._sources[name]]
        has_size = [each for each in every if each.meaning.field != "wind_direction"]
        if not every:
            return {}, None
        named = [each for each in has_size if each.meaning.certainty == BY_STUDY]

        def height_of(source: Source) -> float | None:
            return source.meaning.height or hints.wind_height

        wanted = hints.line_height or USUAL_HEIGHT
        heights = {height_of(each) for each in named or has_size}
        height = min(
            filter(None, heights), key=lambda each: (abs(each - wanted), -each), default=None
        )
        if height is None and has_size:
            raise InputError(
                f"The height of the wind {Field(has_size[:1])} is not known, and a wind from above "
                "the lines would rate them too high. Give wind_height under [weather]."
            )
        at_height = {
            name: self._best(
                name, [each for each in self._sources[name] if height_of(each) == height]
            )
            for name in WINDS
        }
        # atlite's direction has no height of its own.
        if not at_height["wind_direction"]:
            at_height["wind_direction"] = [
                each for each in self._best("wind_direction") if height_of(each) is None
            ]
        by_components = bool(at_height["wind_east"] and at_height["wind_north"])
        prefers_speed = bool(named) and named[0].meaning.field == "wind_speed"
        names = WINDS[:2] if by_components and not prefers_speed else WINDS[2:]
        # With its speed alone, the study's own angle would take the place of the one in the file.
        if not at_height[names[0]] or bool(at_height["wind_east"]) != bool(at_height["wind_north"]):
            raise InputError(
                "The weather has only a part of a wind. Give both components, or its speed."
            )
        return {name: Field(at_height[name]) for name in names if at_height[name]}, height

    def _sun(self, places: Places) -> Sunlight | None:
        parts = [self._best("irradiance")]
        if not parts[0]:
            parts = [self._best(name) for name in SUN_PARTS]
        if not any(parts):
            return None
        if not all(parts):
            raise InputError("The weather has only a part of the sunlight: direct, or diffuse.")
        hints = self._hints
        return Sunlight(list(map(Field, parts)), places, hints.sun_timing, hints.horizontal_sun)

    def _refuse_doubts(self) -> None:
        """A part of the weather is left to the study only if nothing in the files could be it."""
        for group, names in GROUPS.items():
            doubts = {k: each for k, each in self._doubts.items() if group in each.groups}
            if not doubts or self.fields.keys() & names:
                continue
            said = some(f"{name} {each.reason}" for name, each in doubts.items())
            keys = ", ".join(each for each in names if each in NAMEABLE)
            raise InputError(
                f"The weather's {group} was not found, and the files may have it: {said}. Mend the "
                f"file, or name the variable in a study file, as {keys} under [weather.variables]. "
                f"If it is not there, put {_KEYS[group]} = false under that heading."
            )

    def _common_hours(self) -> np.ndarray:
        every = [each.seconds for each in self.fields.values()]
        seconds, counts = np.unique(np.concatenate(every), return_counts=True)
        partial = seconds[counts < len(every)]
        if len(partial) == len(seconds):
            raise InputError(f"The weather's {' and '.join(self.fields)} have no hour in common.")
        if len(partial):
            lacking = [name for name, each in self.fields.items() if partial[0] not in each.seconds]
            announce(
                "The weather",
                f"hours that lack a variable are left out, {len(partial)} in all. The first is "
                f"{as_label(partial[:1])[0]}, which has no {' or '.join(lacking)}.",
            )
        return seconds[counts == len(every)]


def members_in(paths: Sequence[Path], hints: Hints) -> list[Gridded]:
    """One for each member of an ensemble, or else only one. Members must differ only in values."""
    found = {name: Gridded(datasets, hints) for name, datasets in by_member(paths).items()}
    (first_name, first), *others = found.items()
    for name, other in others:
        are_alike = {
            "fields": first.fields.keys() == other.fields.keys(),
            "hours": np.array_equal(first.seconds, other.seconds),
            "grids": first.places.is_like(other.places),
            "wind heights": first.wind_height == other.wind_height,
        }
        if what := " and ".join(what for what, is_alike in are_alike.items() if not is_alike):
            raise InputError(f"Members {first_name} and {name} of the weather have other {what}.")
    return list(found.values())


def _bare(dataset: Dataset) -> tuple[Places, np.ndarray]:
    """The grid and the hours of files that give nothing else."""
    with dataset.open() as variables:
        try:
            found = places_of(variables), np.unique(hours_of(variables).seconds)
        except InputError as error:
            raise InputError(f"{dataset.path} is not gridded weather: {error}") from None
    announce(
        "The weather",
        "none of its variables is the air, the wind or the sunlight, so it gives only the hours. "
        "Those that are include t2m, u10, v10 and ssrd.",
    )
    return found
