"""DC lines as pairs of generators, by the rules of MATPOWER's `toggle_dcline`."""

import dataclasses
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.generators import at_same_bus
from tdopf_jax._flow.result import Flow, with_results
from tdopf_jax._grid import LEAVES, Grid, with_more_units
from tdopf_jax._pytree import with_fields
from tdopf_jax._topology import BusType, Topology


def with_dc_terminals(grid: Grid) -> Grid:
    """The same network with no DC lines, and a generator for each of their terminals.

    Line k's from terminal is generator row `n_gen + 2k`, and its to terminal is the next row.
    A terminal that is online holds its bus's voltage, unless the topology says otherwise. The
    grid's arrays may be traced.
    """
    if not grid.topology.n_dc_line:
        return grid

    def delivered(sent: Array) -> Array:
        return sent * (1 - grid.dc_loss_share) - grid.dc_loss_fixed

    terminals = {
        "gen_p": (-grid.dc_p, delivered(grid.dc_p)),
        "gen_q": (grid.dc_q_from, grid.dc_q_to),
        "gen_v": (grid.dc_v_from, grid.dc_v_to),
        "p_min": (-grid.dc_p_max, delivered(grid.dc_p_min)),
        "p_max": (-grid.dc_p_min, delivered(grid.dc_p_max)),
        "q_min": (grid.dc_q_min_from, grid.dc_q_min_to),
        "q_max": (grid.dc_q_max_from, grid.dc_q_max_to),
        "gen_in_service": (grid.dc_in_service, grid.dc_in_service),
    }
    rows = {name: jnp.stack(ends, axis=1).ravel() for name, ends in terminals.items()}
    emptied = {name: getattr(grid, name)[:0] for name in LEAVES if name.startswith("dc_")}
    return with_fields(with_more_units(grid, _with_terminals(grid.topology), rows), **emptied)


@lru_cache(maxsize=16)
def _with_terminals(topology: Topology) -> Topology:
    """The topology with a generator for each DC terminal, and no DC lines.

    A PQ bus becomes a PV bus if a terminal that is online holds its voltage.
    """
    ends = np.stack([topology.dc_from_bus, topology.dc_to_bus], axis=1)
    line_online = topology.dc_online & topology._live_bus[ends].all(axis=1)
    terminal_online = np.repeat(line_online, 2)
    terminal_bus = ends.ravel()
    held_buses = terminal_bus[terminal_online & _holds_voltage(topology)]
    becomes_pv = np.isin(np.arange(topology.n_bus), held_buses) & (topology.bus_type == BusType.PQ)
    empty = np.zeros(0, int)
    return dataclasses.replace(
        topology,
        bus_type=np.where(becomes_pv, BusType.PV, topology.bus_type),
        gen_bus=np.concatenate([topology.gen_bus, terminal_bus]),
        gen_online=np.concatenate([topology.gen_online, terminal_online]),
        dc_from_bus=empty,
        dc_to_bus=empty,
        dc_online=empty,
        dc_holds_from=empty,
        dc_holds_to=empty,
    )


def _holds_voltage(topology: Topology) -> np.ndarray:
    """Whether each DC terminal holds its bus's voltage. By default they all do."""
    given = np.stack([topology.dc_holds_from, topology.dc_holds_to], axis=1).ravel()
    return given if len(given) else np.ones(2 * topology.n_dc_line, bool)


def regulating_units(topology: Topology, running: Array) -> Array:
    """Which of the `running` generators and terminals are at a bus that holds its voltage.

    A PQ bus holds its voltage only while a DC terminal runs there.
    """
    if not topology.n_dc_line:
        return running & topology._regulating_gen
    extended = _with_terminals(topology)
    running &= np.pad(_holds_voltage(topology), (topology.n_gen, 0), constant_values=True)
    terminals = running & (np.arange(extended.n_gen) >= topology.n_gen)
    has_terminal = at_same_bus(extended, terminals.astype(jnp.int32)) > 0
    return running & (has_terminal | (topology.bus_type[extended.gen_bus] != BusType.PQ))


def without_broken_links(topology: Topology, running: Array, cut_off: Array) -> Array:
    """The mask `running`, without both terminals of any DC line that has an end `cut_off`."""
    broken = cut_off[topology.dc_from_bus] | cut_off[topology.dc_to_bus]
    return running & ~jnp.pad(jnp.repeat(broken, 2), (topology.n_gen, 0))


def split_off_terminals(topology: Topology, flow: Flow) -> Flow:
    """The flow of `with_dc_terminals(grid)`, as a flow of the grid itself, with its DC lines."""
    if not topology.n_dc_line:
        return flow
    count = topology.n_gen
    return with_results(
        with_fields(flow, gen_p=flow.gen_p[:count], gen_q=flow.gen_q[:count]),
        dc_p_from=0.0 - flow.gen_p[count::2],
        dc_p_to=flow.gen_p[count + 1 :: 2],
        dc_q_from=flow.gen_q[count::2],
        dc_q_to=flow.gen_q[count + 1 :: 2],
    )
