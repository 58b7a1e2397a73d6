"""What a series adds up to over its whole period: fuel, penalties, curtailment and losses."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._runs.scenarios.sample import Sample

RATES = {
    "cost": "cost",
    "penalties": "penalty",
    "curtailed": "curtailed",
    "loss": "loss",
    "load": "load",
}
"""For each total, the array by scenario that is its rate."""


def hours_a_row(sample: Sample) -> float | None:
    """It is None unless the scenarios have times that are evenly spaced."""
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            seconds = sample.intervals(None, needed_by="A total")
    except InputError:
        return None
    return float(seconds[0] / 3600) if len(seconds) and np.allclose(seconds, seconds[0]) else None


def period_totals(
    rows: Callable[[str], np.ndarray], hours: float, among: np.ndarray | None = None
) -> dict[str, Any]:
    """In $ and MWh, over the scenarios that have a dispatch, or else over those of a mask."""
    counted = np.isfinite(rows("cost")) if among is None else among
    totals = {name: hours * rows(rate)[counted].sum() for name, rate in RATES.items()}
    return {"hours": hours * np.count_nonzero(counted), **totals}


def store_totals(
    names: Sequence[str], rows: Callable[[str], np.ndarray], hours: float
) -> list[dict[str, Any]]:
    """By store, the MWh that it took and gave, and those that it ends with."""
    injected = np.nan_to_num(rows("storage_p")) * hours
    energies = rows("storage_energy")
    has_dispatch = np.isfinite(energies).all(axis=1)
    last = energies[has_dispatch][-1] if has_dispatch.any() else energies[-1]
    return [
        {
            "name": name,
            "charged": np.maximum(-own, 0.0).sum(),
            "discharged": np.maximum(own, 0.0).sum(),
            "ends_with": energy,
        }
        for name, own, energy in zip(names, injected.T, last, strict=True)
    ]
