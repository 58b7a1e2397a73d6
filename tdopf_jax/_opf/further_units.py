"""The generator rows that only a dispatch has, and the couplings between units' outputs."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._flow.dc_lines import with_dc_terminals
from tdopf_jax._grid import Grid, with_more_units
from tdopf_jax._pytree import AnyArray, arrays_for, with_fields


@dataclass(frozen=True)
class Flexible:
    """A static generator, a store or a load that a dispatch may move. It becomes a generator row.

    Args:
        bus: Its bus's row, from 0.
        p: The MW that it injects in the grid as given, in `static_p` or as less `load_p`.
        q: The same in MVAr.
        p_min: The least MW that it may inject. A load's limits are negative.
        p_max: The most MW that it may inject.
        q_min: The least MVAr.
        q_max: The most MVAr.
        name: What `Problem.further_units` calls it.
    """

    bus: int
    p: float
    q: float
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    name: str = "a flexible unit"


@dataclass(frozen=True)
class Coupling:
    """One unit's output is `offset` + `factor` times the MW of the unit that it follows.

    Args:
        gen: The follower's generator row, from 0.
        follows: The leader's row.
        factor: For a DC line's far end, its share of losses less 1.
        offset: In MW or MVAr.
        reactive: Whether it is the follower's MVAr that follows, as at a fixed power factor.
    """

    gen: int
    follows: int
    factor: float
    offset: float = 0.0
    reactive: bool = False


def check_couplings(couplings: Sequence[Coupling], generators: int) -> None:
    followers = [(each.gen, each.reactive) for each in couplings]
    distinct = set(followers)
    for each in couplings:
        if not (0 <= each.gen < generators and 0 <= each.follows < generators):
            raise InputError(f"A coupling needs generator rows from 0 to {generators - 1}.")
        if not np.isfinite([each.factor, each.offset]).all():
            raise InputError(f"A coupling needs a finite factor and offset, unlike {each}.")
        if (each.follows, False) in distinct:
            raise InputError(f"Generator row {each.follows} follows a unit, so it cannot lead one.")
    if len(distinct) < len(followers):
        raise InputError("An output can follow only one unit.")


def stopping_with(couplings: Sequence[Coupling], gens: Iterable[int]) -> set[int]:
    """These units, and all that are coupled to them, directly or through others.

    One end of a DC line would otherwise make power from nothing.
    """
    pairs = [{each.gen, each.follows} for each in couplings]
    stopped = set(gens)
    while partners := {gen for pair in pairs if pair & stopped for gen in pair} - stopped:
        stopped |= partners
    return stopped


class OutputLimits(NamedTuple):
    """By generator, in MW. A unit that leads others may go only as far as they can follow."""

    low: AnyArray
    high: AnyArray
    conflict: AnyArray
    """For a leader, by how much its own limits and its followers' fail to overlap. Otherwise 0."""


def output_limits(grid: Grid, couplings: Sequence[Coupling]) -> OutputLimits:
    """The grid's values may be traced."""
    given = grid.p_min, grid.p_max, grid.q_min, grid.q_max
    xp = arrays_for(given)
    p_min, p_max, q_min, q_max = map(xp.asarray, given)
    low = p_min
    high = p_max
    conflict = xp.zeros(len(p_min))
    for each in couplings:
        is_leader = np.arange(len(p_min)) == each.follows
        own = (q_min, q_max) if each.reactive else (p_min, p_max)
        least, most = (limit[each.gen] - each.offset for limit in own)
        if each.factor:
            first, last = (least, most) if each.factor > 0 else (most, least)
            low = xp.where(is_leader, xp.maximum(low, first / each.factor), low)
            high = xp.where(is_leader, xp.minimum(high, last / each.factor), high)
            gap = low[each.follows] - high[each.follows]
            high = xp.where(is_leader, xp.maximum(high, low), high)
        else:
            gap = xp.maximum(least, -most)
        conflict = xp.where(is_leader, xp.maximum(conflict, gap), conflict)
    return OutputLimits(low=low, high=high, conflict=conflict)


def dc_couplings(case: Grid) -> list[Coupling]:
    """For each DC line, the coupling that makes its to terminal deliver what is not lost."""
    loss_shares = np.asarray(case.dc_loss_share).tolist()
    fixed_losses = np.asarray(case.dc_loss_fixed).tolist()
    couplings = []
    for line, (share, fixed) in enumerate(zip(loss_shares, fixed_losses, strict=True)):
        from_terminal = case.topology.n_gen + 2 * line
        couplings.append(
            Coupling(gen=from_terminal + 1, follows=from_terminal, factor=share - 1, offset=-fixed)
        )
    return couplings


def with_further_units(case: Grid, flexible: tuple[Flexible, ...]) -> Grid:
    """The `case` with a generator row for each DC terminal, and then for each flexible unit."""
    grid = with_dc_terminals(case)
    if not flexible:
        return grid
    topology = grid.topology
    column = {
        name: np.array([getattr(each, name) for each in flexible]) for name in vars(flexible[0])
    }
    bus = column["bus"]
    if ((bus < 0) | (bus >= topology.n_bus)).any():
        raise InputError(f"A flexible unit needs a bus row from 0 to {topology.n_bus - 1}.")
    live = topology._live_bus[bus]
    # At a bus that already holds its voltage, the last unit's set-point counts.
    setter = topology._voltage_setter[bus]
    xp = arrays_for(grid.gen_v, grid.vm)
    rows: dict[str, Any] = {
        **{name: column[name] for name in ("p_min", "p_max", "q_min", "q_max")},
        "gen_p": column["p"],
        "gen_q": column["q"],
        "gen_v": xp.where(setter >= 0, xp.asarray(grid.gen_v)[setter], xp.asarray(grid.vm)[bus]),
    }
    # Each unit's power is taken out of its bus's static injection, so that it counts only once.
    leaves = {}
    for power in "pq":
        static = getattr(grid, f"static_{power}")
        taken = np.bincount(bus, column[power], topology.n_bus)
        leaves[f"static_{power}"] = arrays_for(static).subtract(static, taken)
    longer = dataclasses.replace(
        topology,
        gen_bus=np.append(topology.gen_bus, bus),
        gen_online=np.append(topology.gen_online, live),
    )
    return with_fields(with_more_units(grid, longer, rows), **leaves)
