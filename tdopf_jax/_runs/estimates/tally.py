"""From a sweep's counts to chances, quantiles and their intervals.

Nothing is known of a state with no solution. So an estimate's value and high end take it as worse
than any that solved, and the low end takes it as harmless.
"""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from tdopf_jax._grid import Grid
from tdopf_jax._runs.estimates.events import LIMITS, other_events
from tdopf_jax._runs.estimates.statistics import (
    Z_95,
    Bins,
    bounded_chance,
    deviation_scale,
    quantiles,
)

REAL_SUMS = ("loss_moments", "lost_supply")
"""The totals that are not integers. Their rounding would depend on the blocks, so they are kept
apart for each group of scenarios, and then added as exact fractions.
"""

Totals = Mapping[str, np.ndarray]
"""The counts and sums over some scenarios, as the worker makes them."""


def _of_each_view(by_state_and_any: np.ndarray, states: int) -> np.ndarray:
    """The intact network's row and, if there are outages, the last row, which is for any state."""
    rows = [0] if states == 1 else [0, -1]
    return by_state_and_any[rows]


def limited_elements(
    grid: Grid, stored: Callable[[str], Any], settings: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """For each of `LIMITS`, whether there is such a limit to break, as (state, element).

    `stored` reads a variable that the sweep's file holds from the start.
    """
    is_outage = np.arange(1 + len(settings["outages"]))[:, None] > 0
    closed = np.asarray(grid.in_service, bool) & grid.topology._live_branch
    rating = np.where(is_outage, stored("problem/outage_rating"), grid.rating)
    is_rated = (rating > 0) & np.isfinite(rating) & (settings.get("flow_limit") != "none")
    banded = (np.asarray(grid.v_min) > 0) | np.isfinite(grid.v_max)
    limited = {
        "flow": closed & is_rated,
        "temperature": closed & np.isfinite(stored("problem/max_temperature")),
        "vm": banded & grid.topology._live_bus,
    }
    after_outage = settings.get("outage_limits")
    if after_outage is None:
        after_outage = tuple(limited)
    return {
        name: limited[kind] & (~is_outage | (kind in after_outage)) for name, kind in LIMITS.items()
    }


def unsolved_by_view(status_counts: np.ndarray, converged: int) -> np.ndarray:
    """How many scenarios have a state with no solution, in each view."""
    solved = _of_each_view(np.array([status_counts[0, 0], converged]), len(status_counts))
    return status_counts[0].sum() - solved


def _nothing_solved(status_counts: np.ndarray) -> np.ndarray:
    """For each view, whether none of its states solved in any scenario."""
    solved = status_counts[:, 0]
    return _of_each_view(np.append(solved, solved.sum()), len(solved)) == 0


def chances(totals: Totals, limited: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The chance of being insecure, and that of breaking each element's limits.

    The totals `insecure` and `surely_insecure` are the most and the fewest insecure scenarios that
    there can have been. Each has a count for each state, and then one for any state.
    """
    status = totals["status"]
    samples = status[0].sum()
    failed = status[:, 1:].sum(axis=1)
    unsolved = unsolved_by_view(status, int(totals["converged"][0]))
    insecure = bounded_chance(totals["surely_insecure"], totals["insecure"], samples)
    found = {
        "insecure_chance": _of_each_view(insecure, len(status)),
        "insecure_chance_by_state": insecure[:-1],
    }
    for name in LIMITS:
        seen = totals[name]
        by_state = bounded_chance(seen, seen + failed[:, None] * limited[name], samples)
        by_view = by_state[:1].copy()
        if len(unsolved) > 1:
            seen = totals[f"{name}_any"]
            possible = totals[f"{name}_converged"] + unsolved[1] * limited[name].any(axis=0)
            by_view = np.stack([by_state[0], bounded_chance(seen, possible, samples)])
        by_state[status[:, 0] == 0] = np.nan
        by_view[_nothing_solved(status)] = np.nan
        found |= {f"{name}_chance": by_view, f"{name}_chance_by_state": by_state}
    return found


def other_chances(totals: Totals) -> dict[str, np.ndarray]:
    """The chances of `other_events`. They are NaN if the blocks did not count them.

    An earlier release's blocks did not.
    """
    status = totals["status"]
    found = np.full((len(status) + 1, len(other_events()), 3), np.nan)
    if "others" in totals:
        seen, possible = totals["others"].swapaxes(1, 2)
        found = bounded_chance(seen, possible, status[0].sum())
    return {"other_chance": _of_each_view(found, len(status)), "other_chance_by_state": found[:-1]}


def loss_figures(mean: np.ndarray, deviation: np.ndarray, unsolved: np.ndarray) -> dict[str, Any]:
    """The loss's mean and deviation, given those over the scenarios that solved.

    One unknown loss leaves the figures over all the scenarios unknown.
    """
    return {
        "loss_mean": np.where(unsolved[:, None] > 0, np.nan, mean),
        "loss_deviation": np.where(unsolved > 0, np.nan, deviation),
        "solved_loss_mean": mean,
        "solved_loss_deviation": deviation,
    }


def lost_supply(totals: Totals, sums: ArrayLike) -> dict[str, np.ndarray]:
    """The mean load and generation that each state loses, and how often it cuts off each bus.

    `sums` is (state, 2), with the lost load and the lost generation, or is 0. A sweep that cannot
    cut off a bus has no count of them, and gets zeros.
    """
    solved = totals["status"][:, :1]
    means = np.asarray(sums, float) / np.where(solved > 0, solved, np.nan)
    load, generation = (means * np.ones(2)).T  # the ones broadcast a single 0 to both columns
    return {
        "cut_off_counts": totals.get("cut_off", np.zeros_like(totals["voltage"])),
        "lost_load_mean": load,
        "lost_generation_mean": generation,
    }


class Tally:
    """Adds up the totals of a sweep's blocks, and makes the estimates from them.

    The sums are exact, so neither the size nor the order of the blocks shows in a result.
    """

    def __init__(self, typical: np.ndarray, limited: Mapping[str, np.ndarray]) -> None:
        self._typical = typical
        self._limited = limited
        self._totals: dict[str, np.ndarray] = {}
        self._sums: dict[str, Any] = dict.fromkeys(REAL_SUMS, Fraction(0))

    def add(self, totals: Totals) -> None:
        # Only a block of format version 1 has a separate lower bound on this count.
        implied = {"surely_insecure": totals["insecure"]}
        for name, values in {**implied, **totals}.items():
            if name in REAL_SUMS:
                exact = np.vectorize(Fraction, otypes=[object])(values)
                self._sums[name] = self._sums[name] + exact.sum(axis=0)
            else:
                self._totals[name] = self._totals.get(name, 0) + values.astype(np.int64)

    def estimates(self) -> dict[str, Any]:
        """The arrays of `Risks`, over the blocks that have been added."""
        typical = self._typical
        totals = self._totals
        status = totals["status"]
        converged = int(totals["converged"][0])
        samples = status[0].sum()
        unsolved = unsolved_by_view(status, converged)

        edges = Bins(len(typical)).edges()
        by_quantile = quantiles(totals["histogram"], edges, samples)
        scale = np.asarray(jax.jit(deviation_scale)(typical))
        by_quantile = typical[:, None, None] + by_quantile / scale[:, None, None]
        by_quantile[_nothing_solved(status)] = np.nan

        # The loss's moments are those of its deviation from the typical loss.
        usable = (unsolved < samples) & (totals.get("partly_solved", 0) == 0)
        solved = np.where(usable, samples - unsolved, np.nan)
        mean, square = self._sums["loss_moments"].astype(float).T / solved
        deviation = np.sqrt(
            np.maximum(square - mean**2, 0) * solved / np.where(solved > 1, solved - 1, np.nan)
        )
        centre = typical[-1] + mean
        margin = Z_95 * deviation / np.sqrt(solved)
        interval = np.stack([centre, centre - margin, centre + margin], axis=-1)
        return {
            "converged": converged,
            "status_counts": status,
            "low_voltage_counts": totals["low_voltage"],
            "hunting_counts": totals.get("hunting"),
            "temperature_quantiles": by_quantile[:, :-1],
            "loss_quantiles": by_quantile[:, -1],
            **chances(totals, self._limited),
            **other_chances(totals),
            **lost_supply(totals, self._sums["lost_supply"]),
            **loss_figures(interval, deviation, unsolved),
        }
