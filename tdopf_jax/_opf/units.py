"""Each unit's role in a dispatch: which is the slack, which move, and which hold a voltage."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._opf.further_units import (
    Coupling,
    Flexible,
    check_couplings,
    dc_couplings,
    stopping_with,
    with_further_units,
)
from tdopf_jax._pytree import arrays_for, concrete, with_fields
from tdopf_jax._security.connectivity import island_labels
from tdopf_jax._security.names import running_gens
from tdopf_jax._topology import BusType, Topology

_DECIDING_LEAVES = (
    "p_min",
    "p_max",
    "q_min",
    "q_max",
    "gen_in_service",
    "participation",
    "dc_p_min",
    "dc_p_max",
    "dc_q_min_from",
    "dc_q_max_from",
    "dc_q_min_to",
    "dc_q_max_to",
    "dc_loss_fixed",
    "dc_loss_share",
    "dc_in_service",
    "curve_q_min",
    "curve_q_max",
)


def decides_roles(grid: Grid) -> bool:
    """Whether the values that the roles depend on are known."""
    return arrays_for([getattr(grid, name) for name in _DECIDING_LEAVES]) is np


@dataclass(frozen=True)
class Units:
    """Rows are those of the dispatch's grid, whose topology this has."""

    topology: Topology
    given: Topology
    """The topology before roles were given: with the case's bus types, and all its units."""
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
    """For each island, the units from which the one with the widest range was made its slack. It is
    empty where the imbalance is shared."""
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
            grid = with_further_units(case, tuple(flexible))
        topology = grid.topology
        online = running_gens(grid)
        rows = np.arange(topology.n_gen)
        declared = (*couplings, *dc_couplings(case))
        check_couplings(declared, topology.n_gen)
        online[list(stopping_with(declared, rows[~online].tolist()))] = False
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
        candidates = np.flatnonzero(online & at_reference & ~coupled)
        if not len(candidates):  # the reference's units are out, so the widest other takes over
            others = np.flatnonzero(online & ~coupled)
            candidates = _widest(others, np.zeros(len(others), int), p_range)
        shares = np.asarray(grid.participation)
        if not (shares >= 0).all():
            raise InputError("A participation factor must be 0 or more.")
        island = supplied_islands(grid, topology.gen_bus[candidates])[topology.gen_bus]
        # Two fixed angles in one island would fix the flow between them, whatever it costs.
        leading = _widest(candidates, island[candidates], p_range)
        balancing = []
        rivals = []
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
        """The same units' roles under other limits, in a case's grid or a dispatch's."""
        extended = self.with_every_unit(grid)
        lines = dc_couplings(grid)
        if grid.topology == self.topology:
            extended = self._without_roles(extended)
        declared = [*self.declared[: len(self.declared) - len(lines)], *lines]
        with jax.ensure_compile_time_eval():
            found = Units.of(extended, (), declared, priced_q)
        return dataclasses.replace(found, flexible=self.flexible, dc_lines=self.dc_lines)

    def _without_roles(self, grid: Grid) -> Grid:
        """Undoes the method `grid`, which marks an unusual slack by a participation of its own."""
        shares = np.asarray(grid.participation)
        if np.array_equal(shares > 0, self.mask(sum(self.balancing, ()))):
            shares = np.where(self.mask(sum(self.rivals, ())), 0.0, shares)
        return with_fields(grid, topology=self.given, participation=shares)

    def with_started(self, grid: Grid, starts: np.ndarray) -> Grid:
        """The dispatch's `grid` with more units online, whose roles are yet to be given."""
        plain = self._without_roles(grid)
        topology = dataclasses.replace(self.given, gen_online=self.given.gen_online | starts)
        running = np.asarray(grid.gen_in_service) & self.topology.gen_online
        return with_fields(plain, topology=topology, gen_in_service=running | starts)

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
                given = with_further_units(given, self.flexible)
        joins = ("from_bus", "to_bus", "gen_bus", "_live_bus")
        ours = self.topology
        theirs = given.topology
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
        running = self.topology.gen_online & ~self.mask(stopped)
        groups = []
        for group, bus in zip(self.balancing, self.references, strict=True):
            left = [row for row in group if running[row]]
            groups.append(
                left or np.flatnonzero(running & (self.topology.gen_bus == bus))[:1].tolist()
            )
        return groups

    def grid(self, given: Grid) -> Grid:
        """The dispatch's grid for the values of a case, or of such a grid. They may be traced."""
        given = self.with_every_unit(given)
        ours = self.topology
        leaves = {"in_service": arrays_for(given.in_service).asarray(given.in_service, bool)}
        for leaf, low, high in (
            ("gen_p", given.p_min, given.p_max),
            ("gen_q", given.q_min, given.q_max),
        ):
            xp = arrays_for(low, high, getattr(given, leaf))
            leaves[leaf] = xp.where(xp.equal(low, high), low, getattr(given, leaf))
        xp = arrays_for(given.participation)
        sharing = self.mask(sum(self.balancing, ()))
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
