"""The plots of a dispatch for a stated risk, and of a series of them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._report.figures import BLUE, GREY, ORANGE, Plot, canvas, legend_above
from tdopf_jax._report.series_figures import along_time
from tdopf_jax._runs.reader import Run


def cost_against_risk(summary: Mapping[str, Any]) -> Iterator[Plot]:
    """There is none unless the summary is of a dispatch for a risk."""
    if not (risk := summary.get("risk")) or not risk["curve"]:
        return
    added = np.array([each["objective"] for each in risk["curve"]]) - risk["cheapest_objective"]
    chance, low, high = 100 * np.array([each["chance"] for each in risk["curve"]]).T
    # A chance of 0 has no place on this scale, so its interval's upper end stands for it.
    shown = np.where(chance > 0, chance, high)
    figure, axes = canvas()
    intervals = np.where(chance > 0, chance - low, 0.0), high - shown
    axes.errorbar(shown, added, xerr=intervals, color=BLUE, marker="o", label="dispatches tried")
    chosen = 100 * (risk["chance"][0] or risk["chance"][2])
    axes.plot(chosen, risk["price_of_safety"], "o", color=ORANGE, zorder=3, label="this dispatch")
    axes.axvline(100 * risk["stated"], color=GREY, linestyle="--", label="the stated risk")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set(xlabel="Chance of being insecure, %", ylabel=unit_in(summary).label("Price of safety"))
    legend_above(axes)
    caption = "Cost against risk. Each chance has its 95% interval, from that dispatch's samples."
    yield Plot("cost_against_risk", caption, figure)


def risk_over_time(run: Run) -> Iterator[Plot]:
    """There is none unless the run is a series for a risk."""
    if "chance" not in run:
        return
    figure, (above, below) = canvas(rows=2, height=4.6, sharex=True)
    along_time(below, run.count, run.get("time"))
    places = run["scenario"]
    low, high = (100 * run[f"chance_{end}"] for end in ("low", "high"))
    above.fill_between(places, low, high, color=BLUE, alpha=0.25, linewidth=0)
    above.plot(places, 100 * run["chance"], color=BLUE, marker=".", label="with its 95% interval")
    above.axhline(100 * run.settings["risk"], color=GREY, linestyle="--", label="the stated risk")
    above.set(ylabel="Chance of being insecure, %")
    legend_above(above)
    below.plot(places, run["objective"] - run["cheapest_objective"], color=ORANGE, marker=".")
    below.set(ylabel=unit_in(run.settings).label("Price of safety"))
    yield Plot(
        "risk", "Each scenario's chance of being insecure, and what its margins cost.", figure
    )
