"""How many samples a verdict takes, and what chance a dispatch must have to pass it."""

from bisect import bisect_right

import numpy as np
from scipy.special import gammaincinv

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._runs.estimates.statistics import Z_95, chance

_MOST_IN_VERDICT = 10**8
MOST_BY_DEFAULT = 10**7
_BUS_SOLVES = 4e7
"""What a verdict may spend by default, which is a few seconds' work."""
_EVENTS = 100, 3000
"""By default, a verdict expects from so few to so many insecure samples."""
_FAILED_VERDICTS = 0.02
"""The share of verdicts that would fail by bad luck, if the search's own samples had no error."""


def require_risk(risk: float) -> None:
    if (
        isinstance(risk, bool)
        or not isinstance(risk, int | float | np.number)
        or not 0 < risk <= 0.5
    ):
        raise InputError(
            Argument("risk"), f" is a chance above 0 and up to 0.5, such as 0.01, not {risk!r}."
        )


def samples_needed(risk: float) -> int:
    """With fewer, even a dispatch that none of them breaks would fail the verdict."""
    return int(np.ceil(min(Z_95**2 * (1 - risk) / risk, 1e18)))


def verdict_samples(risk: float, asked: int | None, bus_solves: int) -> int:
    """`bus_solves` is the work of one sample: its states times the buses, for each dispatch."""
    count = asked
    if count is None:
        least, most = (events / risk for events in _EVENTS)
        count = round(min(np.clip(_BUS_SOLVES / bus_solves, least, most), MOST_BY_DEFAULT))
    if count > _MOST_IN_VERDICT:
        raise InputError(Argument("samples"), f" may be at most {_MOST_IN_VERDICT:,} for a risk.")
    if count < samples_needed(risk):
        raise InputError(
            f"A risk of {risk:g} is too small for {count:,} samples. It needs at least "
            f"{samples_needed(risk):,}, and fewer than {_EVENTS[0] / risk:,.0f} make the dispatch "
            "dearer than it need be. Give ",
            Argument("samples"),
            ".",
        )
    return count


def chance_to_aim_at(risk: float, samples: int) -> float:
    """The highest chance at which a verdict on so many samples is still likely to hold."""

    def upper_end(events: int) -> float:
        return chance(np.array(events), np.array(samples))[2]

    fewest_that_fail = bisect_right(range(samples), risk, key=upper_end)
    return float(gammaincinv(fewest_that_fail, _FAILED_VERDICTS)) / samples
