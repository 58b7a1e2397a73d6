"""Plants and continuous shunts, which hold a bus's voltage alone or together.

Those that watch one bus are a group, and each is a member. In a plain flow the members' MVAr are
fixed, and a stand-in generator at the watched bus holds its voltage. The stand-in's reactive limits
are the room that the members have left. Each pass hands the stand-in's MVAr to the members, until
it makes none. A held bus shields each group from the others, so that takes few passes.

A member has a band, which for a plant is one voltage. It is at its most below the band, at its
least above it, and where it began inside it. So a group holds its bus at an edge of some band.
"""

import dataclasses
from functools import lru_cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.generators import one_at_each_bus, share_reactive
from tdopf_jax._flow.regulation.secant import Secant
from tdopf_jax._flow.regulation.settings import PlantUnits, acting, positions_of, with_rows
from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sums import take
from tdopf_jax._grid import Grid, with_more_units
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._pytree import with_fields
from tdopf_jax._regulators import RegulatorKind
from tdopf_jax._topology import BusType, Topology

_SAME_VOLTAGE = 1e-6
"""In p.u. Edges that are closer are one, and a voltage must pass an edge by this much."""
_FEW = 8
"""The longest axis whose terms are added one by one."""


def _sum_of_few(values: Array) -> Array:
    """The sum along the last axis. XLA's own is slow where that is short."""
    if values.shape[-1] > _FEW:
        return values.sum(axis=-1)
    return reduce(jnp.add, jnp.unstack(values, axis=-1))


class Groups(NamedTuple):
    """A topology's groups. Tables are (group, member). A small group repeats its last member."""

    buses: np.ndarray
    members: np.ndarray
    """Their rows among the regulators."""
    exists: np.ndarray
    """It is false for those repeats."""
    is_shunt: np.ndarray
    is_remote: np.ndarray
    units: PlantUnits
    extended: Topology
    """It has each group's stand-in as a further generator."""


@lru_cache(maxsize=16)
def groups_of(topology: Topology) -> Groups | None:
    """The groups, or None if there are none. A plant that holds its own bus alone needs none."""
    table = topology.regulators
    rows = acting(topology, RegulatorKind.PLANT, RegulatorKind.CONTINUOUS_SHUNT)
    is_shunt = table["kind"] == RegulatorKind.CONTINUOUS_SHUNT
    is_remote = table["element"] != table["watched"]
    buses = np.unique(table["watched"][rows[(is_shunt | is_remote)[rows]]])
    if not len(buses):
        return None
    by_group = [rows[table["watched"][rows] == bus] for bus in buses]
    counts = np.array([len(each) for each in by_group])
    members = np.array([np.pad(each, (0, counts.max() - len(each)), "edge") for each in by_group])
    becomes_pv = np.isin(np.arange(topology.n_bus), buses) & (topology.bus_type == BusType.PQ)
    return Groups(
        buses=buses,
        members=members,
        exists=np.arange(counts.max()) < counts[:, None],
        is_shunt=is_shunt[members],
        is_remote=is_remote[members],
        units=PlantUnits.of(topology, np.unique(members[~is_shunt[members]])),
        extended=dataclasses.replace(
            topology,
            bus_type=np.where(becomes_pv, BusType.PV, topology.bus_type),
            gen_bus=np.append(topology.gen_bus, buses),
            gen_online=np.append(topology.gen_online, np.ones(len(buses), bool)),
        ),
    )


class Aim(NamedTuple):
    """By group, what the loop has learnt."""

    edge: Array
    """The place, among its members' edges, of the voltage that the group holds."""
    secant: Secant
    """Its slope is the MVAr that reach the watched bus, for each that the members make."""


class _Range(NamedTuple):
    """What the members can do at the voltage that their group holds. Tables are (group, member)."""

    target: Array
    least: Array
    most: Array
    mvar: Array
    """The MVAr that a unit of setting gives. It is 0 for a member that does not act."""

    def total(self, settings: Array) -> Array:
        """By group, the MVAr that these settings of its members give."""
        return _sum_of_few(self.mvar * jnp.where(self.mvar > 0, settings, 0.0))


class Holding:
    """The groups of one scenario. `grid` is the solver's, and `live` marks the supplied buses."""

    def __init__(
        self,
        groups: Groups,
        grid: Grid,
        regulating: Array,
        live: Array,
        q_limited: Array | bool,
        mvar: Array,
    ) -> None:
        """`mvar` is a first guess at each generator's MVAr."""
        topology = grid.topology
        table = topology.regulators
        units = groups.units
        self._groups = groups
        self._grid = grid
        self._regulating = regulating

        def by_plant(by_gen: Array) -> Array:
            return take(units.totals(topology, regulating, by_gen), groups.members)

        def of_member(shunt: Array, plant: Array) -> Array:
            return jnp.where(groups.is_shunt, take(as_real(shunt), groups.members), plant)

        is_on = take(jnp.asarray(grid.regulator_on).astype(bool), groups.members)
        is_on &= take(live, table["element"][groups.members]) & take(live, groups.buses)[:, None]
        self._acts = is_on & groups.exists & (groups.is_shunt | (by_plant(regulating) > 0))
        # A plant whose watched bus is cut off goes back to holding its own.
        self.acts_by_row = self._scattered(jnp.zeros(len(table), bool), self._acts)
        is_in_plant = take(self.acts_by_row, units.plant) & take(regulating, units.gens)
        self._is_member = with_rows(jnp.zeros_like(regulating), units.gens, is_in_plant)

        sets_voltage = one_at_each_bus(topology, regulating, last=True)
        set_point = by_plant(jnp.where(sets_voltage, grid.gen_v, 0.0))
        self._low = of_member(grid.regulator_low, set_point)
        self._high = of_member(grid.regulator_high, set_point)
        ends = as_real(positions_of(topology)["setting"])
        least = of_member(ends[:, 0], jnp.where(q_limited, by_plant(grid.q_min), -np.inf))
        most = of_member(ends[:, -1], jnp.where(q_limited, by_plant(grid.q_max), np.inf))
        self._offset = take(as_real(grid.regulator_mvar), groups.members)
        # A shunt that has been set outside its range is not pulled back into it.
        self._least = jnp.where(groups.is_shunt & (self._offset < least), self._offset, least)
        self._most = jnp.where(groups.is_shunt & (self._offset > most), self._offset, most)
        self._share = as_real(table["share"][groups.members])
        self._guess = of_member(grid.regulator_mvar, by_plant(mvar))
        self._edges = jnp.concatenate([self._low, self._high], axis=1)
        self._has_edge = jnp.tile(self._acts, 2) & jnp.isfinite(self._edges)

    def first(self, settings: Array, vm: Array) -> tuple[Array, Aim]:
        """The first settings and aim, from voltages near the solution."""
        distance = jnp.abs(self._edges - take(vm, self._groups.buses)[:, None])
        edge = jnp.argmin(jnp.where(self._has_edge, distance, np.inf), axis=1).astype(jnp.int32)
        aim = Aim(edge, Secant.first(len(edge)))
        found = self._range(aim, vm)
        return self._with_members(settings, self._shared(found, found.total(self._guess))), aim

    def with_stand_ins(
        self, grid: Grid, settings: Array, aim: Aim, vm: Array
    ) -> tuple[Grid, Array]:
        """A grid for a plain flow, and its regulating units. `vm` are the last pass's voltages."""
        found = self._range(aim, vm)
        low, high = self._room(found, settings, aim)
        runs = self._has_edge.any(axis=1)
        nothing = jnp.zeros(len(runs))
        stand_ins = {
            **dict.fromkeys(("gen_p", "gen_q", "p_min", "p_max"), nothing),
            "gen_v": found.target,
            "q_min": low,
            "q_max": high,
            "gen_in_service": runs,
        }
        fixed = with_fields(
            grid,
            gen_q=self.unit_mvar(settings, as_real(grid.gen_q)),
            q_min=jnp.where(self._is_member, -np.inf, grid.q_min),
            q_max=jnp.where(self._is_member, np.inf, grid.q_max),
        )
        regulating = jnp.concatenate([self._regulating & ~self._is_member, runs])
        return with_more_units(fixed, self._groups.extended, stand_ins), regulating

    def unit_mvar(self, settings: Array, others: Array) -> Array:
        """By generator, its part of its plant's MVAr, or else its value in `others`."""
        units = self._groups.units
        if not len(units.gens):
            return others
        totals = with_rows(jnp.zeros_like(others), units.gens, take(settings, units.plant))
        shared = share_reactive(self._grid, self._is_member, totals)
        return jnp.where(self._is_member, shared, others)

    def handed_over(self, settings: Array, aim: Aim, vm: Array, flow: Flow, slope: Array) -> Array:
        """The settings with which the members make what the stand-ins made in the `flow`."""
        found = self._range(aim, vm)
        total = found.total(take(settings, self._groups.members))
        made = flow.gen_q[-len(slope) :]
        return self._with_members(settings, self._shared(found, total + made / slope))

    def after(
        self, settings: Array, aim: Aim, vm: Array, flow: Flow, tolerance: Array
    ) -> tuple[Array, Aim, Array]:
        """The next settings and aim. Also by how many p.u. they would unbalance the `flow`."""
        groups = self._groups
        base = self._grid.topology.base_mva
        found = self._range(aim, vm)
        low, high = self._room(found, settings, aim)
        made = flow.gen_q[-len(low) :]
        is_held = (made > low) & (made < high)
        # A stand-in at a limit made just the members' room, at the slope that it was given.
        error = jnp.where(is_held & groups.is_remote.any(axis=1), made, np.nan)
        slope = aim.secant.slope_given(error, least_move=1e3 * tolerance * base)
        new_settings = self.handed_over(settings, aim, vm, flow, slope)
        change = take(new_settings - settings, groups.members) * self._acts
        move = found.total(change)

        # MVAr at the watched bus itself replace the stand-in's exactly, if the voltage was right.
        solved_vm = take(flow.vm, groups.buses)
        wrong_mvar = jnp.abs(solved_vm**2 - found.target**2)[:, None] * groups.is_shunt
        misplaced = jnp.abs(change) * jnp.where(groups.is_remote, 1.0, wrong_mvar)
        unbalanced = _sum_of_few(misplaced) + jnp.abs(jnp.clip(made, low, high) - move)
        unbalanced = jnp.where(self._has_edge.any(axis=1), unbalanced, 0.0) / base

        edge = self._next_edge(aim.edge, found.target, solved_vm)
        has_moved = edge != aim.edge
        aim = Aim(edge, Secant(slope, error=jnp.where(has_moved, np.nan, error), move=move))
        return new_settings, aim, jnp.max(jnp.where(has_moved, np.inf, unbalanced))

    def _next_edge(self, edge: Array, target: Array, vm: Array) -> Array:
        """The nearest edge that the voltage has passed on its way from the target, if any."""
        direction = jnp.sign(vm - target)[:, None]
        beyond_target = direction * (self._edges - target[:, None])
        is_passed = self._has_edge & (beyond_target > _SAME_VOLTAGE)
        is_passed &= direction * (vm[:, None] - self._edges) > _SAME_VOLTAGE
        nearest = jnp.argmin(jnp.where(is_passed, beyond_target, np.inf), axis=1)
        return jnp.where(is_passed.any(axis=1), nearest.astype(edge.dtype), edge)

    def _range(self, aim: Aim, vm: Array) -> _Range:
        """The range at the edge that each group aims for. `vm` are the last pass's voltages."""
        groups = self._groups
        is_aimed = (np.arange(self._edges.shape[1]) == aim.edge[:, None]) & self._has_edge
        target = _sum_of_few(jnp.where(is_aimed, self._edges, 0.0))
        target = jnp.where(is_aimed.any(axis=1), target, 1.0)
        idle = jnp.clip(self._offset, self._least, self._most)

        def setting_at(voltage: Array) -> Array:
            inside = jnp.where(voltage > self._high, self._least, idle)
            return jnp.where(voltage < self._low, self._most, inside)

        own_vm = take(vm, self._grid.topology.regulators["element"][groups.members])
        shunt_mvar = jnp.where(groups.is_remote, own_vm, target[:, None]) ** 2
        mvar = jnp.where(self._acts, jnp.where(groups.is_shunt, shunt_mvar, 1.0), 0.0)
        return _Range(
            target=target,
            least=setting_at(target[:, None] + _SAME_VOLTAGE),
            most=setting_at(target[:, None] - _SAME_VOLTAGE),
            # It only scales a change that is 0 at the solution.
            mvar=jax.lax.stop_gradient(mvar),
        )

    def _room(self, found: _Range, settings: Array, aim: Aim) -> tuple[Array, Array]:
        """The stand-ins' reactive limits."""
        own = take(settings, self._groups.members)
        slope = aim.secant.slope
        return slope * found.total(found.least - own), slope * found.total(found.most - own)

    def _shared(self, found: _Range, total: Array) -> Array:
        """The members' settings that make a `total` of MVAr, by their shares and within limits."""

        def total_when_each_reaches(limit: Array) -> Array:
            level = ((limit - self._offset) / self._share)[:, :, None]
            wanted = self._offset[:, None] + self._share[:, None] * level
            settings = jnp.clip(wanted, found.least[:, None], found.most[:, None])
            return found._replace(mvar=found.mvar[:, None]).total(settings)

        at_most = total[:, None] >= total_when_each_reaches(found.most)
        at_least = total[:, None] <= total_when_each_reaches(found.least)
        is_free = ~at_most & ~at_least
        fixed = jnp.where(is_free, self._offset, jnp.where(at_most, found.most, found.least))
        weight = found.total(jnp.where(is_free, self._share, 0.0))
        level = (total - found.total(fixed)) / jnp.where(weight > 0, weight, 1.0)
        return jnp.where(is_free, self._offset + self._share * level[:, None], fixed)

    def _with_members(self, settings: Array, of_members: Array) -> Array:
        """The `settings`, with new ones for the members that act."""
        own = take(settings, self._groups.members)
        return self._scattered(settings, jnp.where(self._acts, of_members, own))

    def _scattered(self, by_regulator: Array, by_member: Array) -> Array:
        """The values `by_regulator`, with the members' rows taken from a table `by_member`."""
        exists = self._groups.exists
        chosen = take(by_member.ravel(), np.flatnonzero(exists))
        return with_rows(by_regulator, self._groups.members[exists], chosen)
