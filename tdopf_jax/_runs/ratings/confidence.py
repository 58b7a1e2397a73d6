"""Ratings that hold with a stated confidence, from an ensemble or from the forecast's errors."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._weather.exposure import WeatherError

_TURN = np.pi / 8
_DIRECTIONS = _TURN * np.arange(-3, 8)
"""In the plane of the two errors, from warmer air at 0 to less wind at a right angle. No rating
falls in the directions that are left out."""
_BISECTIONS = 14


class Confidence(NamedTuple):
    """Which weathers are rated, and which of their ratings is taken."""

    errors: tuple[WeatherError | None, ...] = (None,)
    rank: int = 0
    """Which member's rating is taken, counted from 0 for the lowest."""
    said: tuple[str, ...] = ()
    """The sentences that `Ratings.origins` gains."""
    level: float = 0.5
    """The confidence itself, where two errors are combined."""

    @classmethod
    def of(
        cls, confidence: float | None, members: int, ambient_sigma: float, wind_sigma: float
    ) -> "Confidence":
        require_number("ambient_sigma", ambient_sigma)
        require_number("wind_sigma", wind_sigma)
        sigma = Argument("wind_sigma" if wind_sigma else "ambient_sigma")
        has_errors = bool(ambient_sigma or wind_sigma)
        if confidence is None:
            if has_errors:
                raise InputError(sigma, " needs ", Argument("confidence"), ", such as 0.95.")
            return cls(said=("Each rating is that of the worst member.",)) if members > 1 else cls()
        if not 0.5 <= confidence < 1:
            raise InputError(
                Argument("confidence"),
                f" is from 0.5 to under 1, such as 0.95, not {confidence:g}.",
            )
        said = f"Each rating by itself holds with a confidence of {100 * confidence:g}%"
        if members > 1 and has_errors:
            raise InputError(sigma, " cannot go with an ensemble, whose members are the errors.")
        if members > 1:
            return cls(rank=_rank(confidence, members), said=(f"{said}, by the members.",))
        if not has_errors:
            raise InputError(
                Argument("confidence"),
                " needs an ensemble, or else ",
                Argument("wind_sigma"),
                " or ",
                Argument("ambient_sigma"),
                ".",
            )
        return cls(
            errors=_errors(confidence, ambient_sigma, wind_sigma),
            said=(f"{said}, for deviations of {ambient_sigma:g} °C and {wind_sigma:g} m/s.",),
            level=confidence,
        )

    def chosen(self, by_weather: Sequence[Iterator[np.ndarray]]) -> Iterator[np.ndarray]:
        for ratings in zip(*by_weather, strict=True):
            if len(self.errors) > 1:
                yield _for_two_errors(np.array(ratings), self.level)
            else:
                yield ratings[0] if len(ratings) == 1 else np.sort(ratings, axis=0)[self.rank]


def _rank(confidence: float, members: int) -> int:
    """If the weather is like one more member, it is below the kth lowest k times in members + 1."""
    lowest = math.floor((1 - confidence) * (members + 1) + 1e-9)
    if lowest < 1:
        needed = math.ceil(confidence / (1 - confidence) - 1e-9)
        raise InputError(
            Argument("confidence"),
            f" of {confidence:g} needs at least {needed:,} members, and there are {members}.",
        )
    return lowest - 1


def _errors(confidence: float, ambient_sigma: float, wind_sigma: float) -> tuple[WeatherError, ...]:
    """One error's own quantile. For two, points so far out in each direction, and then farther."""
    deviations = NormalDist().inv_cdf(confidence)
    if not (ambient_sigma and wind_sigma):
        air, wind_speed = deviations * np.array([ambient_sigma, -wind_sigma])
        return (WeatherError(air, wind_speed),)
    return tuple(
        WeatherError(
            air=radius * ambient_sigma * np.cos(angle),
            wind_speed=-radius * wind_sigma * np.sin(angle),
        )
        for radius in (deviations, deviations + 1)
        for angle in _DIRECTIONS
    )


def _for_two_errors(ratings: np.ndarray, confidence: float) -> np.ndarray:
    """The quantile of each rating, from its values at the points of `_errors`.

    Along each direction it is taken as linear, and the chance beyond a radius r is exp(-r² / 2).
    """
    near, far = np.split(ratings, 2)
    fall = np.maximum(near - far, 1e-9)
    deviations = NormalDist().inv_cdf(confidence)
    # Near a calm the quantile can be above this, but extrapolating there gives unsafe ratings.
    high = near.min(axis=0)
    low = np.minimum(far.min(axis=0), high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        radius = np.clip(deviations + (near - middle) / fall, 0.0, 10.0)
        holds = np.exp(-(radius**2) / 2).sum(axis=0) * _TURN / (2 * np.pi) <= 1 - confidence
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return low
