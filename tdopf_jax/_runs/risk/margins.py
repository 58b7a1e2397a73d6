"""Sharing a risk among the limits, by what each one's margin costs.

At the cheapest margins, a dollar spent on any limit removes the same joint chance. For a normal
error with the deviation s, a margin of z deviations removes exp(-z² / 2) / s of its chance for each
p.u., and each p.u. costs the limit's shadow price. So z² is one common level, less twice the
logarithm of that price times s.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri

from tdopf_jax._runs.risk.tails import Tails

_FREE_SHARE = 1e-3
"""The share of the risk that is left to a limit whose margin costs nothing."""
_NEARLY_LEAST = 1.02
"""An aim that is out of reach becomes this multiple of the least chance."""
_BISECTIONS = 18


def margins_for(
    aim: float, tails: Tails, prices: np.ndarray, loose: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """By limit, the p.u. with which the joint chance should be `aim`, or else be least.

    Args:
        aim: The joint chance.
        tails: The limits' errors, at a dispatch near the one that is sought.
        prices: By limit, what 1 p.u. of margin costs.
        loose: What a limit will have to spare even with no margin. It is 0 if it binds.
        most: The largest margin that each limit can have.
    """
    mean, deviation = tails.line(aim)
    priced = max(int(np.count_nonzero(prices)), 1)
    farthest = -ndtri(aim * min(_FREE_SHARE, 0.1 / priced))
    cost = prices * deviation

    def at(level: float, log_cost: np.ndarray | float) -> np.ndarray:
        deviations = np.sqrt(np.clip(level - log_cost, 0.0, farthest**2))
        return np.clip(mean + deviation * deviations, 0.0, most)

    def shared_by(cost: np.ndarray) -> np.ndarray:
        log_cost = 2 * np.log(np.maximum(cost / (cost.max() or 1.0), np.exp(-(farthest**2) / 2)))
        return _least_for(aim, tails, loose, partial(at, log_cost=log_cost), reach=farthest**2)

    # Limits that break together share their samples, so each one's margin removes less chance.
    return shared_by(cost / tails.share_alone(np.maximum(shared_by(cost), loose), aim))


def shifted_for(
    aim: float, tails: Tails, margins: np.ndarray, loose: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The `margins`, all moved by the same number of their deviations, which keeps their shares."""
    _, deviation = tails.line(aim)

    def at(shift: float) -> np.ndarray:
        return np.clip(margins + shift * deviation, 0.0, most)

    return _least_for(aim, tails, loose, at, reach=1.0)


def _least_for(
    aim: float, tails: Tails, loose: np.ndarray, at: Callable[[float], np.ndarray], reach: float
) -> np.ndarray:
    """The least margins with that chance. They rise with a level that is within `reach` of 0."""
    least = tails.chance(np.maximum(at(reach), loose))
    if least < 1:
        aim = max(aim, _NEARLY_LEAST * least)
    low, high = -reach, reach
    for _ in range(_BISECTIONS):
        level = (low + high) / 2
        is_enough = tails.chance(np.maximum(at(level), loose)) <= aim
        low, high = (low, level) if is_enough else (level, high)
    return at(high)
