"""The plots of a series of optimal power flows."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._report.dispatch_summary import limit_name
from tdopf_jax._report.figures import BLUE, ORANGE, RED, Plot, canvas, legend_above
from tdopf_jax._report.parts import printable
from tdopf_jax._runs.reader import Run

_MOST_LIMITS = 15
_TICKS = 6


def along_time(axes: Axes, count: int, times: np.ndarray | None) -> None:
    """Label the horizontal axis with a few of the scenarios' times, or else with their numbers."""
    axes.set_xlim(-0.5, count - 0.5)
    if times is None:
        axes.locator_params(axis="x", integer=True)
        axes.set_xlabel("Scenario")
        return
    shown = np.arange(0, count, math.ceil(count / _TICKS))
    labels = [printable(each) for each in times[shown]]
    if all(each.endswith(":00+00:00") for each in labels):
        labels = [each.removesuffix(":00+00:00") for each in labels]
        axes.set_xlabel("UTC")
    axes.set_xticks(shown, [each[:20] for each in labels], fontsize=8)


def _along_time(axes: Axes, run: Run) -> None:
    along_time(axes, run.count, run.get("time"))


def by_scenario(run: Run, values: np.ndarray) -> np.ndarray:
    """The finished scenarios' values among all the scenarios, with NaN for the unfinished."""
    whole = np.full(run.count, np.nan)
    whole[run["scenario"]] = values
    return whole


def series_plots(run: Run) -> Iterator[Plot]:
    """The cost and, as far as the run stored them, the savings, the prices and what binds."""
    yield _costs(run)
    if "static_objective" in run:
        yield _savings(run)
    if "price_p" in run:
        yield _prices(run)
    if limits := _limits_to_plot(run):
        yield _when_limits_bind(run, limits)


def _costs(run: Run) -> Plot:
    figure, axes = canvas()
    axes.plot(by_scenario(run, run["cost"]), color=BLUE, drawstyle="steps-mid", label="cost")
    failed = run["scenario"][run["feasible"] == 0]
    if len(failed):
        # These may have no cost to be drawn at, so they are marked just above the horizontal axis.
        axes.plot(
            failed,
            np.full(len(failed), 0.03),
            "x",
            color=RED,
            transform=axes.get_xaxis_transform(),
            label="not feasible",
        )
        legend_above(axes)
    axes.set_ylabel("Cost, $/h")
    _along_time(axes, run)
    return Plot("cost", "The cost of generation in each scenario.", figure)


def _limits_to_plot(run: Run) -> list[dict[str, Any]]:
    """The first few binding limits whose shadow prices were stored."""
    binding = (run.summary or {}).get("binding", ())
    stored = [limit for limit in binding if f"shadow_{limit['kind']}" in run]
    # The network's limits come first, since a unit is nearly always at one of its own.
    stored.sort(key=lambda limit: limit["kind"] in ("gen_p", "gen_q", "vm"))
    return stored[:_MOST_LIMITS]


def _when_limits_bind(run: Run, limits: list[dict[str, Any]]) -> Plot:
    figure, axes = canvas(height=1.2 + 0.22 * len(limits))
    for place, limit in enumerate(limits):
        shadow_price = run[f"shadow_{limit['kind']}"][:, limit["row"] - 1]
        bars = [(scenario - 0.5, 1) for scenario in run["scenario"][shadow_price > 0]]
        axes.broken_barh(bars, (place - 0.35, 0.7), color=ORANGE, linewidth=0)
    names = [printable(f"{limit_name(limit)}, {limit['element']}") for limit in limits]
    axes.set_yticks(range(len(limits)), names, fontsize=8)
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    _along_time(axes, run)
    return Plot("binding", "When each limit binds, intact or after an outage.", figure)


def _savings(run: Run) -> Plot:
    figure, axes = canvas(height=2.8)
    # An earlier release stored only the static objective.
    paid = "cost" if "static_cost" in run else "objective"
    saved = by_scenario(run, run[f"static_{paid}"] - run[paid])
    for side, colour, label in ((np.maximum, BLUE, "saved"), (np.minimum, ORANGE, "cost")):
        axes.stairs(
            side(saved, 0), np.arange(run.count + 1) - 0.5, fill=True, color=colour, label=label
        )
    axes.set_ylabel("Saving, $/h")
    legend_above(axes)
    _along_time(axes, run)
    caption = "What the weather saves or costs in each scenario, against the static ratings alone."
    return Plot("savings", caption, figure)


def _prices(run: Run) -> Plot:
    figure, axes = canvas()
    prices = run["price_p"][:, run.grid.topology._live_bus]
    # NumPy warns of a scenario that has no price at any bus.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        spread = np.nanquantile(prices, [0, 0.5, 1], axis=1)
    low, middle, high = (by_scenario(run, each) for each in spread)
    axes.fill_between(
        range(run.count),
        low,
        high,
        step="mid",
        color=BLUE,
        alpha=0.25,
        linewidth=0,
        label="all buses",
    )
    axes.plot(middle, color=BLUE, drawstyle="steps-mid", label="median")
    axes.set_ylabel(f"Nodal price, {unit_in(run.settings).per('MW')}")
    legend_above(axes)
    _along_time(axes, run)
    return Plot("prices", "The nodal prices in each scenario.", figure)
