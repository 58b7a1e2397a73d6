"""Ratings beside the static ones: what each line gains, and when its static rating was unsafe."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdopf_jax._report.figures import BLUE, ORANGE, Plot, canvas, legend_above
from tdopf_jax._report.network_map import Shading, network_map
from tdopf_jax._report.parts import Part, Table, Verdict, counted, number
from tdopf_jax._report.series_figures import along_time
from tdopf_jax._runs.ratings.result import Ratings

_SPREAD = 0.0, 0.1, 0.5, 0.9, 1.0
"""The quantiles over the lines at which each scenario's gains are plotted."""


class Comparison(NamedTuple):
    """The normal ratings, compared with the static ones."""

    static: np.ndarray
    """By line, the case's own rating in MVA, or NaN."""
    least: np.ndarray
    """By line, the lowest normal rating in MVA."""
    mean: np.ndarray
    """By line, the mean normal rating in MVA."""
    unsafe: np.ndarray
    """By line, in how many scenarios the normal rating is under the static one."""
    gains: np.ndarray
    """The gain in %, as (quantile, scenario), among the lines that have a static rating."""
    unsafe_lines: np.ndarray
    """By scenario, how many lines have a normal rating under the static one."""

    @classmethod
    def of(cls, ratings: Ratings) -> "Comparison":
        static = ratings._static_mva
        gains = []
        unsafe_lines = []
        least = np.full(len(static), np.inf)
        total = np.zeros(len(static))
        unsafe = np.zeros(len(static), int)
        has_static = np.isfinite(static)
        for part in ratings._slices(["normal_mva"]):
            mva = part["normal_mva"]
            least = np.minimum(least, mva.min(axis=0))
            total = total + mva.sum(axis=0)
            # A rating that is capped at the static one may be rounded to just under it.
            is_unsafe = mva < static * (1 - 1e-6)
            unsafe += is_unsafe.sum(axis=0)
            unsafe_lines.append(is_unsafe.sum(axis=1))
            gain = 100 * (mva / static - 1)[:, has_static] if has_static.any() else mva * np.nan
            gains.append(np.quantile(gain, _SPREAD, axis=1))
        mean = total / len(ratings.normal_a)
        return cls(
            static=static,
            least=least,
            mean=mean,
            unsafe=unsafe,
            gains=np.hstack(gains),
            unsafe_lines=np.concatenate(unsafe_lines),
        )

    @property
    def gain(self) -> np.ndarray:
        """By line, how far the mean rating is above the static one, in %."""
        return 100 * (self.mean / self.static - 1)


def ratings_summary(ratings: Ratings, found: Comparison) -> list[Part]:
    count = len(ratings.normal_a)
    times = ratings.times
    rated = np.isfinite(found.static)
    span = "" if times is None else f", from {times[0]} to {times[-1]}"
    parts: list[Part] = [
        f"{counted(len(ratings.rows), 'line')} in {counted(count, 'scenario')}{span}."
    ]
    if rated.any():
        gain = np.median(found.gain[rated])
        unsafe = int(np.count_nonzero(found.unsafe))
        side = "above" if gain >= 0 else "below"
        parts.append(
            f"On average, the median line is rated {abs(gain):.0f}% {side} its static rating."
        )
        verdict = (
            f"The static rating was UNSAFE on {counted(unsafe, 'line')}, in "
            f"{np.count_nonzero(found.unsafe_lines):,} of the scenarios: at that rating, the line "
            "would have passed its temperature limit."
        )
        safe = "Every static rating was safe in every scenario."
        parts.append(Verdict.of(verdict if unsafe else safe, not unsafe))
    if unrated := int(np.count_nonzero(~rated)):
        parts.append(f"There is no static rating to compare with for {counted(unrated, 'line')}.")
    if estimates := ratings.basis.count("estimate"):
        lines = counted(estimates, "line")
        parts.append(f"The conductors of {lines} are ESTIMATES, and so are their ratings.")
    return [*parts, *ratings.origins]


def ratings_table(ratings: Ratings, found: Comparison) -> Table:
    """A row for each line: those most often unsafe first, and then those that gain least."""
    names = ratings.grid.topology.branch_names
    basis = ratings.basis or ("",) * len(ratings.rows)
    figures = found.static, found.least, found.mean, found.gain
    rows = [
        (
            names[ratings.rows[line]],
            basis[line],
            *(number(by_line[line], 1) for by_line in figures),
            f"{found.unsafe[line]:,}",
        )
        for line in np.lexsort((np.nan_to_num(found.gain, nan=np.inf), -found.unsafe))
    ]
    columns = (
        "Line",
        "Basis",
        "Static, MVA",
        "Least, MVA",
        "Mean, MVA",
        "Mean gain, %",
        "Scenarios unsafe",
    )
    return Table("Normal ratings by line", columns, rows, text_columns=2)


def ratings_plots(ratings: Ratings, found: Comparison) -> Iterator[Plot]:
    """A map of the gains, the gains through time, and a map of any unsafe static ratings."""

    def mapped(name: str, by_line: Shading) -> Plot:
        by_branch = np.full(ratings.grid.topology.n_branch, np.nan)
        by_branch[ratings.rows] = by_line.values
        drawn = network_map(ratings.grid, by_line._replace(values=by_branch), None, ratings.rows)
        return drawn._replace(name=name)

    if not np.isfinite(found.static).any():
        yield mapped("map", Shading("Mean normal rating, MVA", found.mean, "YlGnBu"))
        return
    yield mapped("map", Shading("Mean gain over the static rating, %", found.gain, "YlGnBu"))

    figure, (gains, unsafe) = canvas(2, height=4.6, sharex=True, height_ratios=(2, 1))
    hours = np.arange(len(found.unsafe_lines))
    lowest, low, median, high, highest = found.gains
    for pair, alpha, label in (
        ((lowest, highest), 0.12, "all lines"),
        ((low, high), 0.25, "10% to 90%"),
    ):
        gains.fill_between(
            hours, *pair, step="mid", color=BLUE, alpha=alpha, linewidth=0, label=label
        )
    gains.plot(median, color=BLUE, drawstyle="steps-mid", label="median")
    gains.axhline(0, color=ORANGE, linewidth=1)
    gains.set_ylabel("Gain over the static rating, %")
    legend_above(gains)
    unsafe.stairs(found.unsafe_lines, np.arange(len(hours) + 1) - 0.5, fill=True, color=ORANGE)
    unsafe.set(ylabel="Lines unsafe", ylim=(0, max(1.05 * found.unsafe_lines.max(), 1)))
    unsafe.locator_params(axis="y", integer=True)
    along_time(unsafe, len(hours), ratings.times)
    yield Plot(
        "gains",
        "The lines' gains in each scenario, and how many static ratings were unsafe.",
        figure,
    )

    if found.unsafe.any():
        label = "Time for which the static rating was unsafe"
        yield mapped("unsafe", Shading.of_counts(label, found.unsafe))
