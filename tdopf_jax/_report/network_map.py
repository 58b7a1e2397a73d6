"""A map of the network, with its branches and its buses each coloured by a figure."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import ListedColormap, Normalize

from tdopf_jax._grid import Grid
from tdopf_jax._opf.objectives.units import ObjectiveUnit
from tdopf_jax._report.figures import Plot, canvas
from tdopf_jax._report.parts import printable
from tdopf_jax._report.placement import drawing_of

_MOST_LABELLED = 60
"""A network with at most this many buses has each one labelled."""
_MARKED = 4
"""In a larger one, at most this many branches are named: those with the highest values."""
_UNKNOWN = "#c8c8c8"


class Shading(NamedTuple):
    """The figure by which a map colours its branches or its buses."""

    label: str
    values: Any
    """NaN is drawn in grey. A branch with infinity, for no solution, is dashed and black."""
    palette: str = "YlOrRd"
    from_zero: bool = False

    @classmethod
    def of_counts(cls, label: str, counts: np.ndarray) -> "Shading":
        """A shading by counts of scenarios, in which a count of 0 is grey."""
        return cls(f"{label}, scenarios", np.where(counts > 0, counts, np.nan), from_zero=True)


def branch_shading(temperature: Any | None, loading: Any, which: str = "") -> Shading:
    """A shading by temperature or, where that is None, by loading. `which` qualifies the label."""
    if temperature is None:
        percent = np.where(np.asarray(loading) > 0, 100 * loading, np.nan)
        return Shading(f"Loading{which}, %", percent)
    return Shading(f"Temperature{which}, °C", temperature)


def bus_shading(price: Any, vm: Any, unit: ObjectiveUnit, which: str = "") -> Shading:
    """A shading by nodal price or, if there is none, by voltage."""
    if np.isfinite(price).any():
        return Shading(f"Nodal price{which}, {unit.per('MW')}", price)
    return Shading("Voltage, p.u.", vm)


def _scale(
    values: np.ndarray, palette: str, tail: float, from_zero: bool = False
) -> dict[str, Any]:
    """Matplotlib's colour map and range for these values.

    The palest colours are left out, since they would vanish on the page. The range leaves out the
    share `tail` of the values at each end, since a few extremes would wash out the rest.
    """
    colours = ListedColormap(colormaps[palette](np.linspace(0.25, 1, 256)))
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [tail, 1 - tail]) if len(known) else (0, 1)
    return {
        "cmap": colours.with_extremes(bad=_UNKNOWN),
        "norm": Normalize(0 if from_zero else low, max(high, low + 1e-3)),
    }


def network_map(
    grid: Grid, branches: Shading, buses: Shading | None, framed: np.ndarray | None = None
) -> Plot:
    """Draw the network, with its branches and perhaps its buses coloured.

    If `framed` has the rows of some branches, the map shows only the region that they lie in.
    """
    topology = grid.topology
    places, routes, stretch = drawing_of(topology)
    by_branch = np.asarray(branches.values, float)
    figure, axes = canvas(height=6.6)
    # Marks shrink as the network grows, and the branches that matter are drawn last and widest.
    size = float(np.clip(8 / topology.n_bus**0.5, 0.1, 1))
    tail = 0.005 if topology.n_bus > 200 else 0.0
    unsolved = np.isposinf(by_branch)
    order = np.argsort(np.nan_to_num(by_branch, nan=-np.inf), kind="stable")
    order = order[np.asarray(grid.in_service, bool)[order]]
    lines = LineCollection(
        [np.column_stack([routes[row].real, routes[row].imag]) for row in order],
        **_scale(by_branch, branches.palette, tail / 5, branches.from_zero),
    )
    lines.set_array(by_branch[order])
    share = np.clip(np.ma.filled(lines.norm(np.ma.masked_invalid(by_branch[order])), 0), 0, 1)
    lines.set_linewidth((size**0.6 * (1.3 + 3.5 * share**2)).tolist())
    axes.add_collection(lines)
    for row in order[unsolved[order]]:
        axes.plot(routes[row].real, routes[row].imag, "k--", linewidth=3 * size**0.6)

    dots = _draw_buses(axes, grid, places, buses, size, tail)
    if framed is not None:
        _frame(axes, np.concatenate([routes[row] for row in framed]))
    if topology.n_bus <= _MOST_LABELLED:
        _name_buses(axes, topology.bus_number, places)
    else:
        known = order[~np.isnan(by_branch[order])]
        middles = np.array([routes[row][[0, -1]].mean() for row in known])
        names = [printable(topology.branch_names[row]) for row in known]
        _name_the_highest(axes, names, middles, max(axes.dataLim.size))
    for mapped, shading in ((dots, buses), (lines, branches)):
        bar: dict[str, Any] = {"shrink": 0.6, "pad": 0.01, "fraction": 0.06}
        if shading is not None:
            extend = "both" if tail else "neither"
            figure.colorbar(mapped, ax=axes, label=shading.label, extend=extend, **bar)
    axes.set_aspect(stretch or "equal", "datalim")
    if stretch:
        axes.set(xlabel="Longitude, degrees east", ylabel="Latitude, degrees north")
    else:
        axes.set_axis_off()
    caption = f"Branches by {_quantity(branches)}"
    if buses:
        caption += f", and buses by {_quantity(buses)}"
    caption += ". Squares are buses with a generator. What has no value is grey."
    if not stretch:
        caption += " The layout follows the connections, and not the geography."
    if np.isnan(places).any():
        caption += " Buses with no place are left out."
    if unsolved.any():
        caption += " A dashed black branch stands for no solution."
    return Plot("map", caption, figure)


def _frame(axes: Axes, points: np.ndarray) -> None:
    """Limit the view to the region of these points."""
    points = points[np.isfinite(points)]
    if len(points):
        axes.dataLim.update_from_data_xy(np.column_stack([points.real, points.imag]), ignore=True)


def _draw_buses(
    axes: Axes, grid: Grid, places: np.ndarray, buses: Shading | None, size: float, tail: float
) -> PathCollection:
    """Draw squares for the buses with a generator, and dots for the rest.

    Both have one scale of colours, so the marks that are returned serve for the colour bar.
    """
    topology = grid.topology
    by_bus = np.full(len(places), np.nan) if buses is None else np.asarray(buses.values, float)
    has_unit = np.isin(np.arange(topology.n_bus), topology.gen_bus[topology.gen_online])
    scale = _scale(by_bus, "GnBu", tail)
    scale |= {"plotnonfinite": True, "linewidths": 0, "zorder": 3}
    for chosen, marker, area in ((~has_unit, "o", 110), (has_unit, "s", 150)):
        chosen = chosen & np.isfinite(places)
        at = places[chosen]
        shown = area * size**1.7 * (1.0 if buses else 0.3)
        dots = axes.scatter(at.real, at.imag, shown, by_bus[chosen], marker=marker, **scale)
    return dots


def _name_buses(axes: Axes, numbers: np.ndarray, places: np.ndarray) -> None:
    """Label each bus with its number. Buses at the same place share a label."""
    for at in np.unique(places[np.isfinite(places)]):
        label = ", ".join(map(str, numbers[places == at]))
        axes.annotate(label, (at.real, at.imag), (6, 6), textcoords="offset points", fontsize=8)


def _name_the_highest(axes: Axes, names: list[str], middles: np.ndarray, width: float) -> None:
    """Name the last few branches, which are given in rising order of their values.

    A name that would cover another is left out.
    """
    named: list[complex] = []
    highest = list(zip(names, middles, strict=True))[-_MARKED:]
    for name, at in reversed(highest):
        if all(abs(at - other) > 0.1 * width for other in named):
            named.append(at)
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
            arrow = {"arrowstyle": "-", "linewidth": 0.6}
            axes.annotate(
                name,
                (at.real, at.imag),
                (14, 14),
                textcoords="offset points",
                fontsize=8,
                bbox=box,
                arrowprops=arrow,
                zorder=4,
            )


def _quantity(shading: Shading) -> str:
    """A shading's label without its unit, for use within a sentence."""
    return shading.label.rpartition(",")[0].lower()
