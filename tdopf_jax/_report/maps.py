"""What the map of each kind of run shows."""

import warnings
from collections.abc import Iterator

import numpy as np

from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._report.figures import Plot
from tdopf_jax._report.network_map import Shading, branch_shading, bus_shading, network_map
from tdopf_jax._runs.estimates.statistics import QUANTILES
from tdopf_jax._runs.reader import Run


def run_map(run: Run) -> Iterator[Plot]:
    """A run's maps. There are none for an unfinished solve, or a series that stored too little."""
    if run.kind == "sweep":
        yield network_map(run.grid, *_of_sweep(run))
        return
    if "loading" not in run or "vm" not in run or np.isnan(run["vm"]).all():
        return
    # The first axis is a solve's states, or a series' scenarios.
    temperature = None
    if run.heat and "temperature" in run:
        temperature = np.fmax.reduce(run["temperature"])
    which = " at its highest" if len(run["loading"]) > 1 else ""
    branches = branch_shading(temperature, np.fmax.reduce(run["loading"]), which)
    unit = unit_in(run.settings)
    if run.kind != "opf" or "price_p" not in run:
        buses = bus_shading(run.get("price_p", np.nan), run["vm"][0], unit)
    else:
        # NumPy warns of a bus that has no price in any scenario.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            mean_price = np.nanmean(run["price_p"], axis=0)
        buses = bus_shading(mean_price, run["vm"][0], unit, " on average")
    yield network_map(run.grid, branches, buses)
    yield from _where_temperature_binds(run)


def _where_temperature_binds(run: Run) -> list[Plot]:
    """For a series, a map of how often each branch's temperature limit binds, if any does."""
    kinds = [name for name in ("shadow_temperature", "shadow_early_temperature") if name in run]
    if run.kind != "opf" or not kinds:
        return []
    counts = np.count_nonzero(sum(run[name] for name in kinds) > 0, axis=0)
    if not counts.any():
        return []
    shading = Shading.of_counts("Time for which the temperature limit binds", counts)
    return [network_map(run.grid, shading, None)._replace(name="temperature_binds")]


def _of_sweep(run: Run) -> tuple[Shading, Shading]:
    """The colours of a sweep's branches and of its buses, from each scenario's worst state."""
    figures = run._estimates
    buses = Shading("Chance of a voltage violation, %", 100 * figures["voltage_chance"][-1, :, 0])
    hot = figures["temperature_quantiles"][-1, :, QUANTILES.index(0.95), 0]
    if run.heat and np.isfinite(hot).any():
        return Shading("Temperature, 95% quantile, °C", hot), buses
    return Shading("Chance of overload, %", 100 * figures["overload_chance"][-1, :, 0]), buses
