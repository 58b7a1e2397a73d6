"""One power flow, in sentences and tables."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from tdopf_jax._flow import Flow, Status
from tdopf_jax._flow.regulation.settings import acting, first_settings, positions_of
from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS
from tdopf_jax._limits.loading import is_rated
from tdopf_jax._regulators import SHUNTS, TAPS
from tdopf_jax._report.parts import Part, counted, listed, number, shortened
from tdopf_jax._report.summaries import generator_table, hottest_branches, interface_table
from tdopf_jax._security.interfaces import interface_flows


def flow_summary(
    grid: Grid,
    heated: bool,
    state: str,
    flow: Flow,
    loading: np.ndarray,
    broken: Mapping[str, np.ndarray],
    ampacity: np.ndarray | None,
) -> list[Part]:
    """The summary of one power flow. `broken` marks, for each kind of limit, the rows past it."""
    status = Status(int(flow.status))
    if status != Status.CONVERGED:
        return [f"No solution ({status.label}; {state}). {status.message}"]
    topology = grid.topology
    parts: list[Part] = [
        f"Converged in {counted(int(flow.iterations), 'iteration')} ({state}). "
        f"Loss {float(flow.loss):.4f} MW."
    ]
    cut_off = np.isnan(flow.vm)
    if cut_off.any():
        buses = listed(map(str, topology.bus_number[cut_off]))
        parts.append(
            f"CUT OFF, with no path to a reference: bus {buses}. "
            f"Lost: {number(float(flow.lost_load))} MW of load and "
            f"{number(float(flow.lost_generation))} MW of generation."
        )
    energised = topology._live_bus & ~cut_off
    vm = np.asarray(flow.vm)[energised]
    numbers = np.asarray(topology.bus_number)[energised]
    temperature = np.asarray(flow.temperature)
    parts += [
        f"Voltages from {vm.min():.4f} p.u. at bus {numbers[vm.argmin()]} to {vm.max():.4f} at bus "
        f"{numbers[vm.argmax()]}.",
        _outside_limits(grid, broken),
        *generator_table(grid, flow.gen_p, flow.gen_q, flow.vm),
        *_regulators(grid, flow),
        *_dc_lines(grid, flow),
        *interface_table(grid, np.asarray(interface_flows(grid, flow)).tolist()),
        *hottest_branches(grid, heated, [state], temperature[None], loading[None]),
    ]
    if ampacity is not None:
        parts += _ampacity_table(grid, temperature, ampacity)
    return parts


def _ampacity_table(grid: Grid, temperature: np.ndarray, ampacity: np.ndarray) -> list[Part]:
    rows = [
        (grid.topology.branch_names[row], number(temperature[row], 1), number(ampacity[row], 0))
        for row in np.argsort(-temperature)
        if np.isfinite(ampacity[row])
    ]
    columns = ("Branch", "°C now", "Amperes at the limit")
    return shortened("Ampacity, hottest branch first", columns, rows)


def _outside_limits(grid: Grid, broken: Mapping[str, np.ndarray]) -> str:
    """A sentence that counts the elements outside their limits, by type of element."""

    def count(*kinds: str) -> int:
        return int(np.any([broken[kind] for kind in kinds if kind in broken], axis=0).sum())

    always = {
        "buses": ("vm",),
        "generators": ("gen_p", "gen_q", "capability"),
        "branches": ("flow",),
    }
    counts: dict[str, int | str] = {name: count(*kinds) for name, kinds in always.items()}
    if not is_rated(grid):
        counts["branches"] = "none has a rating"
    others = defaultdict(list)
    for kind in broken.keys() - set().union(*always.values()):
        is_dc = KINDS[kind].axis == "dc_line"
        others["DC lines" if is_dc else f"{KINDS[kind].label}s"].append(kind)
    counts |= {name: count(*kinds) for name, kinds in sorted(others.items()) if count(*kinds)}
    said = "; ".join(f"{name}, {figure}" for name, figure in counts.items())
    return f"Outside their limits: {said}."


def _regulators(grid: Grid, flow: Flow) -> list[Part]:
    """The shunts and the taps that act, from the one that has crossed most of its range."""
    if flow.settings is None or flow.hunting is None:
        return []
    topology = grid.topology
    chosen = acting(topology, *SHUNTS, *TAPS)
    before = np.asarray(first_settings(grid))
    after = np.asarray(flow.settings)
    ranges = np.ptp(positions_of(topology)["setting"][chosen], axis=1)
    moved = np.abs(after - before)[chosen] / np.where(ranges > 0, ranges, np.inf)
    watched = topology.regulators["watched"]
    rows = [
        (
            topology.regulator_names[row] + (" (hunts)" if flow.hunting[row] else ""),
            str(topology.bus_number[watched[row]]),
            number(before[row], 4),
            number(after[row], 4),
            number(float(flow.vm[watched[row]]), 4),
        )
        for row in chosen[np.argsort(-moved, kind="stable")]
    ]
    columns = ("Control", "For bus", "In the case", "Now", "Voltage, p.u.")
    return shortened("Switched shunts (MVAr) and taps", columns, rows, text_columns=2)


def _dc_lines(grid: Grid, flow: Flow) -> list[Part]:
    topology = grid.topology
    powers = flow.dc_p_from, flow.dc_p_to, flow.dc_q_from, flow.dc_q_to
    rows = [
        (
            f"dc:{row + 1}",
            str(topology.bus_number[topology.dc_from_bus[row]]),
            str(topology.bus_number[topology.dc_to_bus[row]]),
            *(number(np.asarray(values)[row]) for values in powers),
        )
        for row in np.flatnonzero(topology.dc_online)
    ]
    columns = ("Line", "From", "To", "MW sent", "MW delivered", "MVAr at from", "MVAr at to")
    return shortened("DC lines", columns, rows, text_columns=3)
