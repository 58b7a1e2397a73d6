"""The plots of a series for a manager: who generates, and what the stores hold."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps

from tdopf_jax._report.figures import BLUE, GREY, Plot, canvas, legend_above
from tdopf_jax._report.parts import printable
from tdopf_jax._report.series_figures import along_time, by_scenario
from tdopf_jax._runs.reader import Run

_MOST_UNITS = 8
"""With more units that run, they are grouped by their cost."""
_BANDS = 4
_PROFILED = "#5aa469"
_STORED = "#8e6bbf"
_MOST_STORES = 10


def period_plots(run: Run) -> Iterator[Plot]:
    """The generation and the stored energy, if the scenarios follow each other in time."""
    if "gen_p" in run and run.settings.get("hours_a_row"):
        yield _stack(run)
    if "storage_energy" in run:
        yield _stored_energy(run)


def _marginal_costs(run: Run, output: np.ndarray) -> np.ndarray:
    """By generator, the $/MWh of one more MW at this output."""
    polynomial = run["costs/polynomial"]
    powers = np.arange(1, polynomial.shape[1])
    smooth = (powers * polynomial[:, 1:] * output[:, None] ** (powers - 1)).sum(axis=1)
    slopes = run["costs/slopes"]
    segment = np.argmax(slopes * output[:, None] + run["costs/intercepts"], axis=1)
    return smooth + slopes[np.arange(len(slopes)), segment]


def _groups(run: Run, gen_p: np.ndarray, among: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of some generators in groups, by label, from the cheapest up."""
    mean = np.nan_to_num(gen_p).sum(axis=0) / np.maximum((gen_p > 0).sum(axis=0), 1)
    cost = _marginal_costs(run, mean)
    rows = np.flatnonzero(among & (np.nan_to_num(np.abs(gen_p)).max(axis=0) > 1e-3))
    rows = rows[np.argsort(cost[rows], kind="stable")]
    if len(rows) <= _MOST_UNITS:
        topology = run.grid.topology
        buses = topology.bus_number[topology.gen_bus]
        return {f"unit {row + 1}, bus {buses[row]}": np.array([row]) for row in rows}
    groups: dict[str, np.ndarray] = {}
    for band in np.array_split(rows, _BANDS):
        label = f"{cost[band[0]]:.0f} to {cost[band[-1]]:.0f} $/MWh"
        groups[label] = np.append(groups.get(label, band[:0]), band)
    return groups


def _stack(run: Run) -> Plot:
    gen_p = run["gen_p"]
    has_profile = run["problem/has_profile"] > 0
    is_store = np.isin(np.arange(gen_p.shape[1]), run.get("storage/gen", ()))
    layers = []
    if has_profile.any():
        layers.append(("units with a profile", gen_p[:, has_profile].sum(axis=1), _PROFILED))
    groups = _groups(run, gen_p, ~has_profile & ~is_store)
    colours = colormaps["YlOrBr"](np.linspace(0.3, 0.85, len(groups)))
    for (label, rows), colour in zip(groups.items(), colours, strict=True):
        layers.append((label, gen_p[:, rows].sum(axis=1), colour))
    if "storage_p" in run:
        layers.append(("stores", run["storage_p"].sum(axis=1), _STORED))

    figure, axes = canvas(height=3.8)
    edges = np.arange(run.count + 1) - 0.5
    above = np.zeros(run.count)
    below = np.zeros(run.count)
    for label, values, colour in layers:
        own = np.nan_to_num(by_scenario(run, values))
        for total, part, name in ((above, own.clip(min=0), label), (below, own.clip(max=0), None)):
            axes.stairs(
                total + part, edges, baseline=total.copy(), fill=True, color=colour, label=name
            )
            total += part
    axes.plot(
        by_scenario(run, run["load"]),
        color="black",
        linewidth=0.8,
        drawstyle="steps-mid",
        label="load",
    )
    axes.set_ylabel("MW")
    legend_above(axes)
    along_time(axes, run.count, run.get("time"))
    return Plot(
        "generation", "Generation, from the cheapest up. What charges a store is below 0.", figure
    )


def _stored_energy(run: Run) -> Plot:
    figure, axes = canvas(height=2.8)
    energy = run["storage_energy"]
    if energy.shape[1] > _MOST_STORES:
        axes.plot(by_scenario(run, energy.sum(axis=1)), color=BLUE, label="all stores")
    else:
        for name, own in zip(run["store"], energy.T, strict=True):
            # A label that began with an underscore would be left out of the legend.
            axes.plot(by_scenario(run, own), label=f" {printable(name)}")
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.set_ylabel("Stored, MWh")
    legend_above(axes)
    along_time(axes, run.count, run.get("time"))
    return Plot("stored_energy", "The energy in store at the end of each row.", figure)
