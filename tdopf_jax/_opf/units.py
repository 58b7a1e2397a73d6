"""A dispatch's units: the case's generators, its DC terminals, and the injections that it may move.

It also settles each unit's role: which one is the slack, and which buses hold their voltage.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._flow.dc_lines import with_dc_terminals
from tdopf_jax._grid import Grid, with_more_units
from tdopf_jax._pytree import arrays_for, concrete, with_fields
from tdopf_jax._security.connectivity import island_labels
from tdopf_jax._security.names import running_gens
from tdopf_jax._topology import BusType, Topology


@dataclass(frozen=True)
class Flexible:
    """A static generator, a store or a load that a dispatch may move. It becomes a generator row.

    Args:
        bus: Its bus's row, from 0.
        p: The MW that it injects in the grid as given, in `static_p` or as less `load_p`.
        q: The same in MVAr.
        p_min: The least MW that it may inject. A load's limits are negative.
        p_max: The most.
        q_min: The least MVAr.
        q_max: The most.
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


_DECIDING_LEAVES = (
    *("p_min", "p_max", "q_min", "q_max", "gen_in_service", "participation"),
    *("dc_p_min", "dc_p_max", "dc_q_min_from", "dc_q_max_from", "dc_q_min_to", "dc_q_max_to"),
    *("dc_loss_fixed", "dc_loss_share", "dc_in_service", "curve_q_min", "curve_q_max"),
)


def decides_roles(grid: Grid) -> bool:
    """Whether the values that the roles depend on are known."""
    return arrays_for([getattr(grid, name) for name in _DECIDING_LEAVES]) is np


@dataclass(frozen=True)
class Units:
    """Rows are those of the dispatch's grid, whose topology this has."""

    topology: Topology
    given: Topology
    """With the case's own bus types, and every unit that can run."""
    flexible: tuple[Flexible, ...]
    dc_lines: int
    declared: tuple[Coupling, ...]
    """Every coupling, with those of the DC lines last."""
    couplings: tuple[Coupling, ...]
    """Those of them whose units are online."""
    slack: tuple[int, ...]
    """Those that balance an island alone."""
    balancing: tuple[tuple[int, ...], ...]
    """For each island, the units that take its imbalance."""
    rivals: tuple[tuple[int, ...], ...]
    """For each island, the units whose widest range made its slack. None do where it has shares."""
    references: tuple[int, ...]
    """Each island's reference bus."""
    movable: tuple[int, ...]
    """Those whose MW is a control."""
    reactive: tuple[int, ...]
    """Those whose MVAr is a control: a unit at their bus has a cost of it or a capability curve,
    and another holds the voltage.
    """
    pooled: tuple[int, ...]
    """Those that hold their bus's voltage together."""
    curved: tuple[int, ...]
    """Those with a capability curve."""

    @classmethod
    def of(
        cls,
        case: Grid,
        flexible: Sequence[Flexible],
        couplings: Sequence[Coupling],
        priced_q: Sequence[int] = (),
    ) -> "Units":
        with jax.ensure_compile_time_eval():
            grid = _extended(case, tuple(flexible))
        topology, online = grid.topology, running_gens(grid)
        rows = np.arange(topology.n_gen)
        declared = (*couplings, *_dc_couplings(case))
        _check_couplings(declared, topology.n_gen)
        for each in declared:  # one end of a link would otherwise make power from nothing
            online[[each.gen, each.follows]] = online[[each.gen, each.follows]].all()
        couplings = [each for each in declared if online[each.gen]]
        follows_p, follows_q = (
            np.isin(rows, [c.gen for c in couplings if c.reactive == kind])
            for kind in (False, True)
        )
        p_range, q_range = (
            np.nan_to_num(np.asarray(high) - np.asarray(low))
            for low, high in ((grid.p_min, grid.p_max), (grid.q_min, grid.q_max))
        )
        coupled = follows_p | np.isin(rows, [each.follows for each in couplings])
        at_reference = topology.bus_type[topology.gen_bus] == BusType.REFERENCE
        candidates, shares = (
            np.flatnonzero(online & at_reference & ~coupled),
            np.asarray(grid.participation),
        )
        if not (shares >= 0).all():
            raise InputError("A participation factor must be 0 or more.")
        island = supplied_islands(grid, topology.gen_bus[candidates])[topology.gen_bus]
        # Two fixed angles in one island would fix the flow between them, whatever it costs.
        leading = _widest(candidates, island[candidates], p_range)
        balancing, rivals = [], []
        for row in leading.tolist():
            is_here = island == island[row]
            sharing = np.flatnonzero(online & ~coupled & (shares > 0) & is_here).tolist()
            balancing.append(tuple(sharing or [row]))
            rivals.append(() if sharing else tuple(candidates[is_here[candidates]].tolist()))
        slack = np.array([group[0] for group in balancing if len(group) == 1], int)

        ranged = np.flatnonzero(online & (q_range > 0) & ~follows_q)
        holder = _widest(ranged, topology.gen_bus[ranged], q_range)
        curved = np.flatnonzero(
            online & (np.isfinite(grid.curve_q_min) | np.isfinite(grid.curve_q_max))
        )
        unlike = np.intersect1d(ranged, [*priced_q, *curved]).astype(int)
        shares_unevenly = np.isin(topology.gen_bus[ranged], topology.gen_bus[unlike])
        reactive = np.setdiff1d(ranged[shares_unevenly], holder)
        roles = np.where(topology._live_bus, BusType.PQ, BusType.ISOLATED)
        roles[topology.gen_bus[ranged]] = BusType.PV
        roles[topology.gen_bus[leading]] = BusType.REFERENCE
        movable = np.setdiff1d(np.flatnonzero(online & (p_range > 0) & ~follows_p), slack)
        return cls(
            topology=dataclasses.replace(topology, bus_type=roles, gen_online=online),
            given=topology,
            flexible=tuple(flexible),
            dc_lines=case.topology.n_dc_line,
            declared=declared,
            couplings=tuple(couplings),
            slack=tuple(slack.tolist()),
            balancing=tuple(balancing),
            rivals=tuple(rivals),
            references=tuple(topology.gen_bus[leading].tolist()),
            movable=tuple(movable.tolist()),
            reactive=tuple(reactive.tolist()),
            pooled=tuple(np.setdiff1d(ranged, reactive).tolist()),
            curved=tuple(curved.tolist()),
        )

    def reconsidered(self, grid: Grid, priced_q: Sequence[int]) -> "Units":
        """For other limits of the same units, in a case's grid or a dispatch's."""
        extended, lines = self.with_every_unit(grid), _dc_couplings(grid)
        if grid.topology == self.topology:
            extended = self._without_roles(extended)
        declared = [*self.declared[: len(self.declared) - len(lines)], *lines]
        with jax.ensure_compile_time_eval():
            found = Units.of(extended, (), declared, priced_q)
        return dataclasses.replace(found, flexible=self.flexible, dc_lines=self.dc_lines)

    def _without_roles(self, grid: Grid) -> Grid:
        """Undoes `grid`, which marks an unusual slack by a share that is not the user's."""
        shares = np.asarray(grid.participation)
        if np.array_equal(shares > 0, self.mask(sum(self.balancing, ()))):
            shares = np.where(self.mask(sum(self.rivals, ())), 0.0, shares)
        return with_fields(grid, topology=self.given, participation=shares)

    @property
    def in_case(self) -> int:
        """How many of the rows are the case's own generators."""
        return self.topology.n_gen - len(self.flexible) - 2 * self.dc_lines

    @property
    def further(self) -> dict[int, str]:
        """What each of the other rows is."""
        ends = [
            f"the {end} end of DC line {k + 1}"
            for k in range(self.dc_lines)
            for end in ("from", "to")
        ]
        return dict(enumerate([*ends, *(each.name for each in self.flexible)], self.in_case))

    def with_every_unit(self, given: Grid) -> Grid:
        if given.topology.n_gen != self.topology.n_gen:
            with jax.ensure_compile_time_eval():
                given = _extended(given, self.flexible)
        joins = ("from_bus", "to_bus", "gen_bus", "_live_bus")
        ours, theirs = self.topology, given.topology
        if not all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in joins):
            raise InputError("This grid is another network than the problem's. Make a new Problem.")
        return given

    def mask(self, rows: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(self.topology.n_gen), rows)

    @cached_property
    def coupled(self) -> np.ndarray:
        """By generator, whether its MW leads or follows in a coupling."""
        leaders = [each.follows for each in self.declared]
        return self.mask([*leaders, *(each.gen for each in self.declared if not each.reactive)])

    @cached_property
    def scheduled_q(self) -> tuple[int, ...]:
        """Those whose MVAr the dispatch sets."""
        return (*self.reactive, *(each.gen for each in self.couplings if each.reactive))

    @cached_property
    def fixed(self) -> np.ndarray:
        """Those that are online, and whose MW stays as the grid gives it."""
        followers = [each.gen for each in self.couplings if not each.reactive]
        return np.flatnonzero(
            self.topology.gen_online & ~self.mask([*self.slack, *self.movable, *followers])
        )

    @property
    def has_usual_slack(self) -> bool:
        """Whether each island's slack is the first unit at its reference bus."""
        alone = len(self.slack) == len(self.balancing)
        return alone and np.array_equal(self.mask(self.slack), self.topology._slack_gen)

    def taking_over(self, stopped: Sequence[int]) -> list[list[int]]:
        """For each island, those that take its imbalance while these units are stopped."""
        running, groups = self.topology.gen_online & ~self.mask(stopped), []
        for group, bus in zip(self.balancing, self.references, strict=True):
            left = [row for row in group if running[row]]
            groups.append(
                left or np.flatnonzero(running & (self.topology.gen_bus == bus))[:1].tolist()
            )
        return groups

    def grid(self, given: Grid) -> Grid:
        """The dispatch's grid for the values of a case, or of such a grid. They may be traced."""
        given, ours = self.with_every_unit(given), self.topology
        leaves = {"in_service": arrays_for(given.in_service).asarray(given.in_service, bool)}
        for leaf, low, high in (
            ("gen_p", given.p_min, given.p_max),
            ("gen_q", given.q_min, given.q_max),
        ):
            xp = arrays_for(low, high, getattr(given, leaf))
            leaves[leaf] = xp.where(xp.equal(low, high), low, getattr(given, leaf))
        xp, sharing = arrays_for(given.participation), self.mask(sum(self.balancing, ()))
        alone = self.mask(self.slack) & (not self.has_usual_slack)
        leaves["participation"] = xp.where(
            sharing & ~self.mask(self.slack), given.participation, alone * 1.0
        )
        return with_fields(given, topology=ours, **leaves)


def _widest(rows: np.ndarray, group: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Of each group, the row with the widest range; the first among equals."""
    order = np.lexsort((rows, -width[rows]))
    return np.sort(rows[order][np.unique(group[order], return_index=True)[1]])


def supplied_islands(grid: Grid, references: Sequence[int] | np.ndarray) -> np.ndarray:
    """A label for each bus. With one reference, all that can be supplied is one island."""
    topology = grid.topology
    if len(np.unique(references)) <= 1:
        return np.zeros(topology.n_bus, int)
    known = concrete(grid.in_service)
    return island_labels(topology, topology._live_branch if known is None else known.astype(bool))


def _check_couplings(couplings: Sequence[Coupling], generators: int) -> None:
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


def _dc_couplings(case: Grid) -> list[Coupling]:
    losses = zip(
        *(np.asarray(x).tolist() for x in (case.dc_loss_share, case.dc_loss_fixed)), strict=True
    )
    first = case.topology.n_gen
    return [
        Coupling(first + 2 * line + 1, first + 2 * line, share - 1, -fixed)
        for line, (share, fixed) in enumerate(losses)
    ]


def _extended(case: Grid, flexible: tuple[Flexible, ...]) -> Grid:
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
    rows: dict[str, Any] = {name: column[name] for name in ("p_min", "p_max", "q_min", "q_max")} | {
        "gen_p": column["p"],
        "gen_q": column["q"],
        "gen_v": xp.where(setter >= 0, xp.asarray(grid.gen_v)[setter], xp.asarray(grid.vm)[bus]),
    }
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
