"""Sweeps of format version 1, whose counts and figures leave out the states with no solution.

They do not say which events fell in the same scenario, so what depends on that is bounded.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tdopf_jax._flow import Status
from tdopf_jax._runs.estimates.events import LIMITS
from tdopf_jax._runs.estimates.statistics import samples_behind
from tdopf_jax._runs.estimates.tally import (
    Totals,
    chances,
    loss_figures,
    lost_supply,
    unsolved_by_view,
)


def _with_joint_counts(totals: Totals) -> dict[str, np.ndarray]:
    """Add the counts that version 1 lacks, as bounds where they cannot be known.

    The insecure scenarios are fewest if all the events fell in the same scenarios, and most if no
    two did.
    """
    status = totals["status"]
    converged = totals["converged"][0]
    samples = status[0].sum()
    failed = status[:, 1:].sum(axis=1)
    by_state = np.concatenate([totals[name] for name in LIMITS], axis=1)
    in_any = np.concatenate([totals.get(f"{name}_any", totals[name][0]) for name in LIMITS])
    least = failed + by_state.max(axis=1)
    most = np.append(failed + by_state.sum(axis=1), samples - converged + in_any.sum())
    found = {
        **totals,
        "status": np.pad(status, ((0, 0), (0, len(Status) - status.shape[1]))),
        "surely_insecure": np.append(least, max(least.max(), in_any.max(), samples - converged)),
        "insecure": np.minimum(most, samples),
        "low_voltage": np.zeros(len(status), int),
    }
    if len(status) > 1:
        for name in LIMITS:
            found[f"{name}_converged"] = np.minimum(totals[f"{name}_any"], converged)
    return found


def current_totals(totals: Totals) -> Totals:
    """A block's totals as this version counts them, whichever version wrote it."""
    if "insecure" in totals:
        return totals
    found = _with_joint_counts(totals)
    histogram = totals["histogram"]
    solved = totals["status"][0].sum() - unsolved_by_view(totals["status"], totals["converged"][0])
    # A scenario that solved in some states only is in the histograms. Taking the lowest entries
    # out in its place can only raise a quantile.
    partly = histogram[:, 0].sum(axis=-1) - solved
    kept = np.maximum(histogram.cumsum(axis=-1) - partly[:, None, None], 0)
    return found | {"histogram": np.diff(kept, prepend=0), "partly_solved": partly}


def finished_estimates(
    stored: Callable[[str], Any], limited: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """The arrays of `Risks` from a finished file of version 1. What it cannot tell is NaN."""
    status = stored("status_counts")
    converged = int(stored("converged"))
    unsolved = unsolved_by_view(status, converged)

    def events(estimate: np.ndarray) -> np.ndarray:
        """The count of events that a stored chance and its interval came from."""
        return np.rint(np.nan_to_num(estimate[..., 0] * samples_behind(estimate))).astype(int)

    totals = {"status": status, "converged": np.array([converged])}
    for name in LIMITS:
        totals[name] = events(stored(f"{name}_chance_by_state"))
        totals[f"{name}_any"] = events(stored(f"{name}_chance")[-1])
    totals = _with_joint_counts(totals)
    found = {
        name: stored(name).copy()
        for name in ("temperature_quantiles", "loss_quantiles", "loss_mean", "loss_deviation")
    }
    for name, values in found.items():
        # The mean of the intact network is still that of the scenarios in which it solved.
        first = 0 if name.endswith("quantiles") else 1
        values[first:][unsolved[first:] > 0] = np.nan
    return found | {
        "converged": converged,
        "status_counts": totals["status"],
        "low_voltage_counts": totals["low_voltage"],
        **chances(totals, limited),
        **lost_supply(totals, 0.0),
        **loss_figures(found["loss_mean"], found["loss_deviation"], unsolved),
    }
