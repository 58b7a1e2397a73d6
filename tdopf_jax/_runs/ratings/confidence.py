"""Ratings that hold with a stated confidence, from an ensemble or from the forecast's errors."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._weather.exposure import WeatherError

_DIRECTIONS = 9
"""With errors in both the air and the wind, so many mixtures of the two are tried."""


class Confidence(NamedTuple):
    """Which weathers are rated, and which of their ratings is taken."""

    errors: tuple[WeatherError | None, ...] = (None,)
    rank: int = 0
    """From the lowest."""
    said: tuple[str, ...] = ()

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
            return cls(said=("Each rating is that of the worst member.",) * (members > 1))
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
        )

    def chosen(self, by_weather: Sequence[Iterator[np.ndarray]]) -> Iterator[np.ndarray]:
        for ratings in zip(*by_weather, strict=True):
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
    """Errors that are all equally unlikely. The lowest rating among them has that confidence.

    That is exact for one error. For two it is so to first order.
    """
    deviations = NormalDist().inv_cdf(confidence)
    angles = np.linspace(0, np.pi / 2, _DIRECTIONS)
    if not (ambient_sigma and wind_sigma):
        angles = angles[[-1 if wind_sigma else 0]]
    return tuple(
        WeatherError(
            air=deviations * ambient_sigma * np.cos(angle),
            wind_speed=-deviations * wind_sigma * np.sin(angle),
        )
        for angle in angles
    )
