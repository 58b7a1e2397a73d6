"""How a file of scenarios changes the output that each generator can give."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._cases import Scenarios
from tdopf_jax._cases.problems import some
from tdopf_jax._errors import InputError, warn
from tdopf_jax._grid import Grid
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.units import Units
from tdopf_jax._pytree import AnyArray, arrays_for, with_fields
from tdopf_jax._runs.scenarios.draws import Draws
from tdopf_jax._runs.scenarios.inputs import OUTPUT_LIMITS, SCHEDULE
from tdopf_jax._runs.worker import BlockInputs

SET_POINTS = ("gen_p", "gen_v")
RUNNING = "running"
"""Among a block's inputs, the mask of the units that run."""
_SURVEYED = ("gen_p", "p_min", "p_max", "static_p", "static_q", "in_service", SCHEDULE)
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Availability:
    """The generators whose range or fixed output changes from one scenario to another."""

    grid: Grid
    """The problem's network, with the limits that the case gives."""
    limited: np.ndarray
    """By generator, whether the file changes its limits."""
    scheduled: np.ndarray
    """By generator, whether it has no range to dispatch, and so follows the file's `gen_p`."""
    has_profile: np.ndarray
    """By generator, whether the file changes its `p_max`. What it does not make is curtailed."""
    is_switched: np.ndarray
    """By generator, whether the file says when it runs, or it can fail at random."""
    started_by_profile: np.ndarray
    """By generator, whether it is offline in the case, and runs with no schedule of its own."""
    largest: np.ndarray
    """By generator, its highest `p_max`, in the case or in any scenario."""

    @classmethod
    def of(
        cls, problem: Formulation, survey: "Survey", draws: Draws, origin: object
    ) -> "Availability":
        """Refuse what a series cannot vary, and warn of what it ignores.

        `origin` names the file in messages.
        """
        grid = problem.grid
        units = problem.layout.units
        varies = survey.varies
        is_switched = (varies[SCHEDULE] | draws.may_stop) & grid.topology.gen_online
        has_errors = units.mask(draws.varied_gens) & grid.topology.gen_online
        if (coupled := is_switched & units.coupled).any():
            raise InputError(
                f"{origin} switches generator {some(np.flatnonzero(coupled) + 1)}, whose output is "
                "tied to another's or to its MVAr. Give its p_min and p_max instead."
            )
        limited = (varies["p_min"] | varies["p_max"] | is_switched) & grid.topology.gen_online
        scheduled = varies["gen_p"] & units.mask(units.fixed.tolist()) & ~limited
        valved = (limited | scheduled | has_errors) & (np.asarray(problem.costs.valve_e) != 0)
        if valved.any():
            raise InputError(
                f"{origin} changes the limits of generator {some(np.flatnonzero(valved) + 1)}, "
                "which has valve points. A series cannot do that."
            )
        static = varies["static_p"] | varies["static_q"]
        first_flexible = grid.topology.n_gen - len(units.flexible) + 1  # users count from 1
        for row, unit in enumerate(units.flexible, first_flexible):
            if static[grid.topology._node == unit.bus].any():
                raise InputError(
                    f"{origin} changes the static injection at the bus of {unit.name}, which the "
                    f"dispatch moves. Give that unit's limits, as p_max:{row} and p_min:{row}."
                )

        ignored = [name for name in SET_POINTS if name in survey.fields]
        if scheduled.any() and np.array_equal(scheduled, varies["gen_p"]):
            ignored.remove("gen_p")
        if ignored:
            where = "wherever" if scheduled.any() else "since"
            message = (
                f"{origin}: {' and '.join(ignored)} is ignored, {where} the dispatch chooses it."
            )
            warn(message)
        return cls(
            grid=grid,
            limited=limited,
            scheduled=scheduled,
            has_profile=(varies["p_max"] & limited) | has_errors,
            is_switched=is_switched,
            started_by_profile=survey.starts & ~varies[SCHEDULE],
            largest=survey.largest,
        )

    @property
    def is_constant(self) -> bool:
        return not (self.limited.any() or self.scheduled.any())

    def may_change_roles(self, units: Units) -> bool:
        """Whether a unit may stop, or is one of several from which an island's slack is chosen."""
        contested = [row for rivals in units.rivals if len(rivals) > 1 for row in rivals]
        return bool((self.limited | self.scheduled)[contested].any() or self.is_switched.any())

    def with_room(self) -> Grid:
        """The network with a small range for each varying unit that has none.

        Only a unit with a range gets a control for its output, and the scenarios need that control.
        """
        low = np.asarray(self.grid.p_min)
        high = np.asarray(self.grid.p_max)
        lacks_room = (self.limited | self.scheduled) & (low == high)
        return self.grid.replace(p_max=np.where(lacks_room, high + 1e-3, high))

    def with_starts(self, given: BlockInputs) -> BlockInputs:
        """A block's inputs, in whose schedule the units that a profile starts are running.

        A file's schedule has the case's own status for the units that it does not name.
        """
        if SCHEDULE not in given:
            return given
        return given | {SCHEDULE: np.where(self.started_by_profile, 1.0, given[SCHEDULE])}

    def for_dispatch(self, given: BlockInputs) -> BlockInputs:
        """A block's inputs as a dispatch takes them: with limits, and without set-points.

        A scheduled unit gets both limits at its `gen_p`. If any unit varies, all get both limits,
        which undoes `with_room`. Those of a unit that is not running are 0.
        """
        kept = {
            name: values for name, values in given.items() if name not in (*SET_POINTS, SCHEDULE)
        }
        if self.is_constant:
            return kept
        shape = len(next(iter(given.values()))), self.grid.topology.n_gen
        is_running = np.ones(shape, bool)
        if self.is_switched.any():
            is_running = ~self.is_switched | (given[SCHEDULE] > 0)
            kept[RUNNING] = is_running
        for name in sorted(OUTPUT_LIMITS):
            limit = given.get(name, np.broadcast_to(getattr(self.grid, name), shape))
            limit = np.where(self.scheduled, given.get("gen_p", np.nan), limit)
            kept[name] = np.where(is_running, limit, 0.0)
        return kept


def with_every_unit_online(problem: Formulation) -> Grid:
    """The grid to read a file of scenarios against, since that may start any unit."""
    grid = problem.grid
    topology = grid.topology
    may_run = topology._live_bus[topology.gen_bus] & ~problem.layout.units.coupled
    if not (may_run & ~topology.gen_online).any():
        return grid
    return with_fields(
        grid,
        topology=replace(topology, gen_online=topology.gen_online | may_run),
        gen_in_service=np.asarray(grid.gen_in_service) & topology.gen_online,
    )


class Survey(NamedTuple):
    """What a file of scenarios changes."""

    fields: tuple[str, ...]
    varies: dict[str, np.ndarray]
    """For each surveyed leaf, the rows at which some scenario differs from the grid."""
    largest: np.ndarray
    """By generator, its highest `p_max`."""
    starts: np.ndarray
    """By generator, whether it is offline in the case, and a profile or a schedule runs it."""

    @classmethod
    def of(cls, problem: Formulation, file: Scenarios | None) -> "Survey":
        grid = with_every_unit_online(problem)
        own = {name: np.asarray(getattr(grid, name)) for name in _SURVEYED}
        varies = {name: np.zeros(len(values), bool) for name, values in own.items()}
        largest = own["p_max"]
        if file and (names := own.keys() & set(file.fields)):
            for start in range(0, len(file), _ROWS_AT_ONCE):
                block = file.read(start, start + _ROWS_AT_ONCE)
                for name in names:
                    varies[name] |= (block[name] != own[name]).any(axis=0)
                largest = np.maximum(largest, block.get("p_max", largest[None]).max(axis=0))

        def is_given(name: str) -> np.ndarray:
            is_named = [bool(file and file.names_gen(name, row)) for row in range(len(largest))]
            return varies[name] | is_named

        has_no_range = own["p_min"] == own["p_max"]
        has_profile = is_given("p_max") | is_given("p_min") | (is_given("gen_p") & has_no_range)
        is_offline = grid.topology.gen_online & ~problem.grid.topology.gen_online
        # A schedule that never has a unit run outranks its profile.
        starts = is_offline & np.where(is_given(SCHEDULE), varies[SCHEDULE], has_profile)
        return cls(file.fields if file else (), varies, largest, starts)


def with_what_rows_start(problem: Problem, survey: Survey) -> Problem:
    """The problem with every unit and every branch that is in service in some row."""
    grid = problem.grid
    closed = np.asarray(grid.in_service, bool)
    closes = survey.varies["in_service"] & ~closed
    if survey.starts.any():
        grid = formulation_of(problem, "opf_series").layout.units.with_started(grid, survey.starts)
    if closes.any():
        grid = grid.replace(in_service=closed | closes)
    return problem if grid is problem.grid else problem.replace(grid=grid)


def with_units_stopped(problem: Formulation, is_running: AnyArray) -> Formulation:
    """Those that are not running make no MVAr, and cost and emit nothing.

    They keep their places, so that one compiled program serves every schedule.
    """
    xp = arrays_for(is_running)

    def while_running(by_gen: AnyArray, otherwise: float = 0.0) -> AnyArray:
        return xp.where(is_running if by_gen.ndim == 1 else is_running[:, None], by_gen, otherwise)

    grid = problem.grid
    leaves = {name: while_running(getattr(grid, name)) for name in ("gen_q", "q_min", "q_max")}
    leaves["curve_q_min"] = while_running(grid.curve_q_min, -np.inf)
    leaves["curve_q_max"] = while_running(grid.curve_q_max, np.inf)
    sharing = [gen for group in problem.layout.units.balancing if len(group) > 1 for gen in group]
    if len(problem.states) > 1 and sharing:
        leaves["participation"] = while_running(grid.participation)
    emissions = jax.tree.map(while_running, problem.objective.emissions)
    return with_fields(
        problem,
        grid=with_fields(grid, **leaves),
        costs=jax.tree.map(while_running, problem.costs),
        objective=with_fields(problem.objective, emissions=emissions),
    )
