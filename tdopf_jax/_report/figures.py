"""What all the plots share, and the plots of a solve.

Nothing here uses pyplot, since a library must not touch the user's backend or open figures.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._opf.objectives.units import LEAST_COST, weights_in
from tdopf_jax._report.dispatch_summary import swarm_verdict
from tdopf_jax._report.parts import printable
from tdopf_jax._runs.reader import Run

STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name is a $
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "font.size": 9,
}
BLUE = "#0b6fb0"
ORANGE = "#d9730d"
GREY = "#555555"
RED = "#ff4d6d"
MOST_BRANCHES = 41
"""How many branches or outages one plot shows."""
_MOST_TICKS = 45


class Plot(NamedTuple):
    """A figure, with the name of its file and its caption."""

    name: str
    caption: str
    figure: Figure


def canvas(
    rows: int = 1, columns: int = 1, height: float = 3.4, **options: Any
) -> tuple[Figure, Any]:
    """A new figure of the page's width, and its axes as from `Figure.subplots`."""
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def legend_above(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, borderaxespad=0.2)


def convergence_bands(axes: Axes, fitness: np.ndarray, label: str = "Fitness, $/h") -> None:
    """Plot the spread of the trials' `fitness`, which is (trial, iteration).

    The view is narrowed to the final values, since the first iterations' penalties would flatten
    the rest.
    """
    iterations = np.arange(1, fitness.shape[1] + 1)
    bands = np.quantile(fitness, [0, 0.1, 0.5, 0.9, 1], axis=0, method="nearest")
    best, low, median, high, worst = np.where(np.isfinite(bands), bands, np.nan)
    axes.fill_between(
        iterations, best, worst, color=BLUE, alpha=0.12, linewidth=0, label="all trials"
    )
    axes.fill_between(
        iterations, low, high, color=BLUE, alpha=0.25, linewidth=0, label="10% to 90%"
    )
    axes.plot(iterations, median, color=BLUE, label="median")
    axes.plot(iterations, best, color=ORANGE, linewidth=1, label="best")
    axes.set(xlabel="Iteration", ylabel=label)
    if np.isfinite(high[-1]):
        early = np.nan_to_num(median[len(median) // 8], nan=high[-1])
        view_height = max(
            min(early - best[-1], 0.1 * abs(best[-1])),
            1.5 * (high[-1] - best[-1]),
            1e-4 * abs(best[-1]),
            1e-6,
        )
        axes.set_ylim(best[-1] - 0.1 * view_height, best[-1] + 1.3 * view_height)


def name_ticks(axes: Axes, names: Sequence[Any], label: str) -> None:
    """Label the horizontal axis with these names, skipping some if there are too many."""
    shown = range(0, len(names), math.ceil(len(names) / _MOST_TICKS))
    axes.set_xticks(shown, [printable(str(names[i])) for i in shown], rotation=90, fontsize=7)
    axes.set_xlabel(label)
    axes.grid(axis="x", visible=False)


def _largest(values: np.ndarray) -> np.ndarray:
    """The rows of the largest values, largest first, and as many as a plot shows."""
    return np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:MOST_BRANCHES]


def solve_plots(run: Run) -> Iterator[Plot]:
    """The swarm's convergence and its trials and, once the solve is complete, its answer."""
    yield _convergence(run)
    yield _trials(run)
    if run.complete:
        yield _branches(run)
        yield _voltages(run)


def _convergence(run: Run) -> Plot:
    figure, axes = canvas()
    convergence_bands(axes, run["history_fitness"], unit_in(run.settings).label("Fitness"))
    legend_above(axes)
    return Plot("convergence", "The least fitness so far, across the trials.", figure)


def _trials(run: Run) -> Plot:
    figure, axes = canvas()
    unit = unit_in(run.settings)
    what = "cost" if weights_in(run.settings) == LEAST_COST else "objective"
    order = np.argsort(run["swarm_cost"])
    costs = run["swarm_cost"][order]
    feasible = run["swarm_violation"][order] <= FEASIBLE
    for chosen, marker, label in (
        (feasible, "o", f"swarm, {swarm_verdict(run.summary)}"),
        (~feasible, "x", "swarm, not feasible"),
    ):
        if chosen.any():
            axes.plot(
                np.flatnonzero(chosen) + 1,
                costs[chosen],
                marker,
                color=BLUE,
                markersize=4,
                label=label,
            )
    if run.summary and run.summary["cost"] is not None:
        verdict = "answer" if run.summary["feasible"] else "answer, not feasible"
        axes.axhline(run.summary[what], color=ORANGE, label=verdict)
    axes.set(xlabel=f"Trial, by {what}", ylabel=unit.label(what.capitalize()))
    axes.locator_params(axis="x", integer=True)
    legend_above(axes)
    return Plot("trials", f"The {what} at which each trial's swarm ended.", figure)


def _branches(run: Run) -> Plot:
    panels = {"Loading, %": 100 * run["loading"]}
    if run.heat:
        panels["Temperature, °C"] = run["temperature"]
    figure, subplots = canvas(
        len(panels), height=1.2 + 2.2 * len(panels), sharex=True, squeeze=False
    )
    rows = _largest(np.fmax.reduce(run["loading"]))
    places = np.arange(len(rows))
    is_out = run["state"][:, None] == run["branch"][None]
    for axes, (label, values) in zip(subplots[:, 0], panels.items(), strict=True):
        axes.bar(places, values[0, rows], color=BLUE, label="intact")
        if len(values) > 1:
            # A branch has no figure of interest in the state in which it is itself out.
            worst = np.fmax.reduce(np.where(is_out, np.nan, values)[1:])
            axes.plot(places, worst[rows], "D", color=ORANGE, markersize=4, label="worst outage")
        axes.set_ylabel(label)
        axes.grid(axis="x", visible=False)
    top = subplots[0, 0]
    bottom = subplots[-1, 0]
    top.axhline(100, color=GREY, linestyle="--", linewidth=1, label="rating")
    limit = run["problem/max_temperature"][rows]
    if np.isfinite(limit).any():
        bottom.plot(places, limit, "_", color=RED, markersize=12, markeredgewidth=2, label="limit")
        legend_above(bottom)
    legend_above(top)
    name_ticks(bottom, run["branch"][rows].tolist(), "Branch")
    return Plot("branches", "The most loaded branches at the answer.", figure)


def _voltages(run: Run) -> Plot:
    figure, axes = canvas()
    live = run.grid.topology._live_bus
    vm = run["vm"][:, live]
    places = np.arange(np.count_nonzero(live))
    if len(vm) > 1:
        axes.vlines(
            places,
            np.fmin.reduce(vm),
            np.fmax.reduce(vm),
            color=ORANGE,
            linewidth=2,
            label="range over outages",
        )
    axes.plot(places, vm[0], "o", color=BLUE, markersize=4, label="intact")
    for leaf, label in (("v_min", "limits"), ("v_max", None)):
        axes.step(
            places,
            run[f"network/{leaf}"][live],
            where="mid",
            color=GREY,
            linestyle="--",
            linewidth=1,
            label=label,
        )
    axes.set_ylabel("Voltage, p.u.")
    name_ticks(axes, bus_labels(run)[live].tolist(), "Bus")
    legend_above(axes)
    return Plot("voltages", "The voltage profile at the answer.", figure)


def bus_labels(run: Run) -> np.ndarray:
    """Each bus's number, with the beginning of its name if it has one."""
    names = run.grid.topology.bus_names or [""] * len(run["bus"])
    return np.array(
        [f"{number} {name[:16]}".strip() for number, name in zip(run["bus"], names, strict=True)]
    )
