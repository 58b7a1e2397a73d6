"""The members of a weather ensemble as scenarios: each hour has a row for each member."""

import hashlib
from functools import cached_property

import numpy as np

from tdopf_jax._cases.scenarios.fields import Scenarios
from tdopf_jax._cases.scenarios.times import Times
from tdopf_jax._cases.weather.scenarios import WeatherScenarios
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ThermalModel


class Ensemble(Scenarios):
    """A weather with no members counts as an ensemble of one."""

    def __init__(
        self,
        weather: Weather,
        file: Scenarios | None,
        grid: Grid,
        heat: ThermalModel,
        max_temperature: np.ndarray,
        timezone: str | None,
    ) -> None:
        self.members = len(weather.members)
        self.by_member = [
            WeatherScenarios(each, file, grid, heat, max_temperature, timezone, self.members)
            for each in weather.members
        ]
        self.first = self.by_member[0]
        super().__init__(self.first.fields, self.members * len(self.first))

    def names_gen(self, field: str, row: int) -> bool:
        return self.first.names_gen(field, row)

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        if self.members == 1:
            return self.first.read(start, stop)
        first_hour, skipped = divmod(start, self.members)
        stop_hour = -(-stop // self.members)  # rounded up
        parts = [each.read(first_hour, stop_hour) for each in self.by_member]
        block = {}
        for name in parts[0]:
            by_hour = np.stack([part[name] for part in parts], axis=1)
            block[name] = np.concatenate(by_hour)[skipped : skipped + stop - start]
        return block

    @property
    def times(self) -> Times | None:
        if (times := self.first.times) is None:
            return None
        seconds = None if times.seconds is None else np.repeat(times.seconds, self.members)
        return Times(np.repeat(times.labels, self.members), times.unit, seconds)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256("".join(each.digest for each in self.by_member).encode()).hexdigest()

    def settings(self) -> dict[str, object]:
        """What a result file records of the weather."""
        return self.first.settings() | ({"members": self.members} if self.members > 1 else {})
