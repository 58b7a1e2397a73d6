"""The sentences and tables that the summaries of several commands share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS
from tdopf_jax._opf.objectives import unit_in
from tdopf_jax._physics.thermal import USUAL_TIME_CONSTANT, ThermalModel
from tdopf_jax._report.parts import Part, counted, listed, number, shortened
from tdopf_jax._security.names import running_gens

Values = np.ndarray | Array | Sequence[float]
"""A figure for each bus, branch or generator."""

HOTTEST = 5
"""How many of the hottest branches a terminal shows."""
MOST_GENERATORS = 40
"""How many rows a terminal shows in a table of generators, or of other controls."""


def heating(heat: ThermalModel | None) -> str:
    """The thermal model in a few words."""
    return "no heating (give --rise to turn it on)" if heat is None else heat._in_words()


def heading(
    name: str,
    grid: Grid,
    heat: ThermalModel | None,
    path: str,
    case: Grid | None = None,
    weather: Sequence[str] = (),
) -> str:
    """The first line of a summary: the network's size, its thermal model and the solver's path.

    A dispatch's `grid` has only the terminals of the DC lines, so its `case` is given to count
    them. `weather` is the setting of that name in a result file.
    """
    size = f"{grid.topology.n_bus:,} buses, {grid.topology.n_branch:,} branches"
    topology = (case or grid).topology
    if dc_lines := int(topology.dc_online.sum()):
        size += f", {counted(dc_lines, 'DC line')} in use"
        if not len(topology.dc_holds_from):
            size += " (unlike MATPOWER; see --ignore-dc-lines)"
    sharing_units = np.count_nonzero(np.asarray(grid.participation))
    if grid.topology._governed:
        size += "; governors by area" if grid.topology._governed_by_area else "; governors"
    elif sharing_units > np.count_nonzero(grid.topology._slack_gen):
        size += "; distributed slack"
    if controls := np.count_nonzero(topology.regulators["acts"]):
        size += f"; {counted(int(controls), 'automatic control')}"
    model = _by_spans(weather) or heating(heat)
    if heat is not None and heat._is_estimate().any():
        estimates = np.broadcast_to(heat._is_estimate(), grid.topology.n_branch).sum()
        model += f"; ESTIMATED conductors on {counted(int(estimates), 'line')}"
    return f"{name}: {size}; {model}; solver path: {path}."


def _by_spans(weather: Sequence[str]) -> str:
    """The gridded weather in a few words, or an empty string if there is none."""
    words = {"air": "air", "wind_east": "wind", "wind_speed": "wind", "irradiance": "sun"}
    fields = [words[name] for name in weather if name in words]
    said = []
    if len(fields) > 1:
        said.append(f"gridded {', '.join(fields[:-1])} and {fields[-1]}")
    elif fields:
        said.append(f"gridded {fields[0]}")
    if "clear_sky" in weather:
        said.append("a clear sky")
    return f"each line's worst span, under {' with '.join(said)}" if said else ""


def in_time(
    heat: ThermalModel | None, duration: float | None, carry: bool = False, acts: bool = False
) -> list[Part]:
    """A note on how temperatures change in time, or nothing if they are the steady ones.

    `acts` is whether corrective actions follow an outage.
    """
    said = []
    if carry:
        said.append("Each scenario's temperatures follow from the last one's.")
    if duration is not None and acts:
        said.append(
            f"Temperatures must hold for {duration:g} s with no action, and then the steady limits."
        )
    elif duration is not None:
        said.append(f"After an outage, temperatures are those reached in {duration:g} s.")
    if said and heat is not None and heat.time_constant is None:
        which = heat._with_time_constant
        said.append(f"{which} has the default time_constant of {USUAL_TIME_CONSTANT:g} s.")
    return [" ".join(said)] if said else []


def reactive_limits(settings: Mapping[str, Any]) -> list[Part]:
    """A note on how units treat their reactive limits. `settings` are as in a result file."""
    if settings.get("release_q_limits"):
        return ["Units are held to their reactive limits, and released when they can be."]
    if settings.get("q_limits"):
        return ["Units are held to their reactive limits."]
    return ["Units hold their voltage, whatever MVAr that takes."]


def after_an_outage(settings: Mapping[str, Any]) -> list[Part]:
    """A note on any milder limits after an outage. `settings` are as in a result file."""
    said = []
    if (kinds := settings.get("outage_limits")) is not None:
        words = [KINDS[kind].word for kind in kinds]
        said.append(f"only these limits hold: {listed(words)}" if words else "no limit holds")
    for key, move in (("outage_vmin", "fall"), ("outage_vmax", "rise")):
        if settings.get(key) is not None:
            said.append(f"a voltage may {move} to {settings[key]:g} p.u.")
    return [f"After an outage, {'; '.join(said).removesuffix('.')}."] if said else []


def responses(settings: Mapping[str, Any]) -> list[Part]:
    """What a dispatch counts on after an outage. `settings` are as in a result file."""
    sayings = {
        "q_limits": "units that give up their voltage at a reactive limit",
        "redispatch": "{:g} minutes of redispatch",
        "switch_shunts": "switching shunts",
        "unserved_price": "unserved power at {} " + unit_in(settings).per("p.u."),
    }
    given = {
        key: value for key, value in settings.items() if value is not None and value is not False
    }
    said = [text.format(given[key]) for key, text in sayings.items() if key in given]
    if not said:
        return []
    return [f"After an outage, the dispatch may count on {'; '.join(said).removesuffix('.')}."]


def generator_table(grid: Grid, gen_p: Values, gen_q: Values, vm: Values) -> list[Part]:
    """The output, the active limits and the voltage of each running generator."""
    topology = grid.topology
    by_unit = [np.asarray(values) for values in (gen_p, grid.p_min, grid.p_max, gen_q)]
    by_bus = np.asarray(vm)
    rows = [
        (
            topology._gen_names[row].removeprefix("gen:"),
            topology._bus_label(topology.gen_bus[row]),
            *(number(values[row]) for values in by_unit),
            number(by_bus[topology.gen_bus[row]], 4),
        )
        for row in np.flatnonzero(running_gens(grid))
    ]
    return shortened(
        "Dispatch",
        ("Generator", "Bus", "MW", "Least MW", "Most MW", "MVAr", "Voltage, p.u."),
        rows,
        text_columns=2,
        most=MOST_GENERATORS,
    )


def interface_table(grid: Grid, flows: Sequence[float | None]) -> list[Part]:
    """Each interface's flow in MW, beside its limits in the intact network."""
    names = grid.topology.interface_names
    lows = np.asarray(grid.interface_min)
    highs = np.asarray(grid.interface_max)
    rows = [
        (name, number(mw), number(low), number(high))
        for name, mw, low, high in zip(names, flows, lows, highs, strict=False)
    ]
    columns = ("Interface", "MW", "Least MW", "Most MW")
    return shortened("Interfaces", columns, rows, most=MOST_GENERATORS)


def hottest_branches(
    grid: Grid,
    heated: bool,
    states: Sequence[str],
    temperature: np.ndarray,
    loading: np.ndarray,
    which: str = "",
) -> list[Part]:
    """The hottest branches or, with no heating, the most loaded ones, each in its worst state.

    The arrays are (state, branch). `which` is added to the title.
    """
    measure = np.nan_to_num(temperature if heated else loading, nan=-np.inf)
    worst = measure.argmax(axis=0)
    temperature = np.asarray(temperature)
    loading = np.asarray(loading)
    rows = [
        (
            grid.topology.branch_names[row],
            states[worst[row]],
            number(100 * loading[worst[row], row] or None, 1),
            number(temperature[worst[row], row] if heated else None, 1),
        )
        for row in np.argsort(-measure.max(axis=0), kind="stable")
        if heated or measure[:, row].max() > 0
    ]
    title = "Hottest branches" if heated else "Most loaded branches"
    columns = ("Branch", "State", "Loading %", "°C")
    return shortened(title + which, columns, rows, text_columns=2, most=HOTTEST)
