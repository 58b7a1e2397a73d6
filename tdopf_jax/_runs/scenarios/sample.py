"""Which scenarios a run goes through."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopf_jax._cases import Scenarios, read_scenarios
from tdopf_jax._cases.problems import some
from tdopf_jax._cases.scenarios.dates import zone_named
from tdopf_jax._cases.weather.ensemble import Ensemble
from tdopf_jax._cases.weather.origins import ORIGINS, origins
from tdopf_jax._cases.weather.scenarios import is_in_use
from tdopf_jax._errors import Argument, InputError, require_choice, require_count
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._runs.options import SAMPLES, SamplingOptions
from tdopf_jax._runs.scenarios.draws import Draws
from tdopf_jax._runs.scenarios.inputs import model_for
from tdopf_jax._runs.storage.layout import Variable, labels

_MOST_SAMPLES = 2**32 - 2**20
"""A scenario's number must fit in 32 bits, with room left for the last group's padding."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The scenarios of a run: its file of them, if any, how many there are, and the draws.

    If there are more than the file has rows, they go through its rows again and again.
    """

    file: Scenarios | None
    count: int
    draws: Draws
    timezone: str | None
    origins: tuple[str, ...]
    """Where each part of the weather came from, in sentences."""
    described: dict[str, Any]
    """What a result file records of the draws and the weather."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        heat: ThermalModel | None,
        options: SamplingOptions,
        max_temperature: np.ndarray,
        case_units: int,
    ) -> "Sample":
        """Check the options, fill in their defaults, and open the files that they name.

        `case_units` is how many of the generator rows are the case's own.
        """
        count = options.samples
        file = None if options.scenarios is None else read_scenarios(options.scenarios, grid, heat)
        zone_named(options.timezone)
        given = file
        described = {}
        if is_in_use(options.weather, file, heat):
            heat = model_for({"ambient", *(file.fields if file else ())}, heat)
            assert heat is not None and options.weather is not None
            _require_own_weather(grid, heat)
            file = Ensemble(options.weather, file, grid, heat, max_temperature, options.timezone)
            described = file.settings()
        draws = Draws.of(grid, heat, options, file.fields if file else (), case_units)
        if count is None:
            count = SAMPLES if file is None else len(file)
        require_count("samples", count, 1, _MOST_SAMPLES)
        if file is not None and count > len(file) and not draws.is_random:
            raise InputError(
                f"{count} samples were asked for, and the file has {len(file)} scenarios. With "
                "errors to draw, such as ",
                Argument("load_sigma"),
                ", its rows are used again.",
                about="samples",
            )
        return cls(
            file=file,
            count=count,
            draws=draws,
            timezone=options.timezone or getattr(options.weather, "_timezone", None),
            origins=origins(heat, options.scenarios, given, file),
            described=draws.settings(options) | described,
        )

    @property
    def fields(self) -> set[str]:
        return set(self.file.fields if self.file else ())

    @property
    def members(self) -> int:
        """How many rows of the file, one after another, are for the same time."""
        return self.file.members if self.file else 1

    @property
    def repeats_rows(self) -> bool:
        return self.file is not None and self.count > len(self.file)

    @property
    def times(self) -> np.ndarray | None:
        return None if self.repeats_rows else times_of(self.file, self.count)

    def model(self, heat: ThermalModel | None) -> ThermalModel | None:
        """A thermal model that can take whatever these scenarios vary."""
        varied = self.fields
        if self.draws.ambient_sigma:
            varied.add("ambient")
        return model_for(varied, heat)

    def intervals(self, interval: float | None, needed_by: str) -> np.ndarray:
        """The seconds from each scenario to the next. `interval` takes the place of their times."""
        if self.members > 1 or self.repeats_rows:
            what = "an ensemble's members" if self.members > 1 else "more samples than rows"
            raise InputError(needed_by, f" needs rows that follow each other in time, not {what}.")
        if interval is not None:
            require_number("interval", interval)
            return np.broadcast_to(float(interval), self.count - 1)
        if self.file is None or (times := self.file.times) is None:
            raise InputError(
                needed_by,
                " needs a scenario file with a time column, or else ",
                Argument("interval"),
                ".",
            )
        return times.intervals(self.count, self.timezone)

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        if self.file is None:
            return {}
        if stop <= len(self.file):
            return self.file.read(start, stop)
        return self.file.rows(np.arange(start, stop) % len(self.file))

    def settings(self) -> dict[str, Any]:
        """What a result file records of the scenarios. A resumed run must have the same."""
        settings: dict[str, Any] = {
            "samples": self.count,
            "scenarios": self.file and f"sha256:{self.file.digest}",
            **self.described,
        }
        if self.origins:
            settings[ORIGINS] = self.origins
        return settings


def _require_own_weather(grid: Grid, heat: ThermalModel) -> None:
    """Refuse a branch whose weather is NaN, because neither the files nor the study give any."""
    lacking = np.zeros(grid.topology.n_branch, bool)
    for name in heat._weather.values():
        lacking |= np.isnan(getattr(heat, name))
    if lacking.any():
        names = some(grid.topology.branch_names[row] for row in np.flatnonzero(lacking))
        raise InputError(
            f"Branch {names} has no weather, from the files or from the study. Give air and "
            "wind_speed under [weather], or files that cover it."
        )


def times_of(scenarios: Scenarios | None, count: int) -> np.ndarray | None:
    """The time labels of the first `count` scenarios, or None if they have no times."""
    times = scenarios.times if scenarios else None
    return times.labels[:count] if times else None


def time_variables(times: np.ndarray | None, complete: bool) -> dict[str, Variable]:
    """The scenarios' times, as variables of a result file.

    Until a run is complete, its `scenario` axis has only the finished blocks. Meanwhile the times
    are on an axis of their own.
    """
    if times is None:
        return {}
    if not complete:
        return labels(time=times)
    return labels(scenario=np.arange(len(times))) | {"time": Variable("scenario", "", times)}


def stored_names(store: str | Sequence[str], storable: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the arrays that the user asked to store, checked and without repeats."""
    names = tuple(dict.fromkeys([store] if isinstance(store, str) else store))
    if "all" in names:
        return tuple(storable)
    for name in names:
        require_choice("array to store", name, storable, about="store")
    return names
