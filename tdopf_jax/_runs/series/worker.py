"""Blocks of optimal power flows, one for each scenario."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._cases.scenarios.fields import TRIPPED
from tdopf_jax._flow.paths import placed
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.driver import optimise, suits_a_batch
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, has_dispatch, is_optimal
from tdopf_jax._opf.listing import Listing, after_switching, invalid_if_stale
from tdopf_jax._opf.margins import margins
from tdopf_jax._opf.result import Optimum, screen_of, with_states_of
from tdopf_jax._opf.revaluing import judging_set_points, with_values
from tdopf_jax._opf.scopf.all_at_once import AllAtOnce
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.in_rounds import Guess, InRounds
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.groups import (
    GroupTarget,
    by_item,
    device_count,
    group_size,
    on_devices,
    to_devices,
)
from tdopf_jax._runs.scenarios.draws import Draws
from tdopf_jax._runs.scenarios.inputs import OUTPUT_LIMITS
from tdopf_jax._runs.series import violations
from tdopf_jax._runs.series.actions import numbered_actions
from tdopf_jax._runs.series.arrays import TO_SOLVE_AGAIN, Rows, row_of
from tdopf_jax._runs.series.availability import RUNNING, with_units_stopped
from tdopf_jax._runs.series.static_ratings import like_for_like
from tdopf_jax._runs.series.tally import block_of
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.worker import BlockInputs

_BUS_STATES_IN_BLOCK = 2**16
"""The scenarios times states times buses in a block, which is a second or two of work."""
_GROUP_ON_CPU = GroupTarget(work=2**11, most_items=16)
_GROUP_ON_GPU = GroupTarget(work=2**17, most_items=1024)
_SWITCHED = {"in_service", TRIPPED}
"""The fields of a scenario that open or close branches."""


def _in_scenario(
    problem: Formulation, draws: Draws, number: Array, own: BlockInputs
) -> Formulation:
    grid, heat = draws.scenario(problem.grid, problem.heat, number, own)  # type: ignore[arg-type]
    problem = with_fields(problem, grid=grid, heat=heat)
    return with_units_stopped(problem, own[RUNNING]) if RUNNING in own else problem


_drawn = jax.jit(_in_scenario)


class Scenario(NamedTuple):
    drawn: Formulation
    """With the series' own controls."""
    problem: Formulation
    """With this scenario's own states, and with the roles that the units have in it if there are
    outages for them to matter in."""


def _controls_in(layout: Layout, problem: Formulation, found: Optimum) -> np.ndarray:
    """One scenario's optimum as a vector of the series' controls, which `layout` describes.

    The scenario's own controls may differ: it may have another slack, and fewer units with a range.
    """
    x = layout.read(solved_grid(problem, found.x, found.flow))
    return np.where(found.has_dispatch, x, np.nan)


@lru_cache(maxsize=8)
def _program(convergence: Convergence, kept: tuple[str, ...]) -> Callable[..., dict[str, Array]]:
    """The compiled program that solves a group of scenarios on each device."""

    def group(
        shared: tuple[Formulation, Draws, Array], items: tuple[Array, BlockInputs]
    ) -> dict[str, Array]:
        def one(number: Array, own: BlockInputs) -> dict[str, Array]:
            usual, draws, has_profile = shared
            problem = _in_scenario(usual, draws, number, own)
            if _SWITCHED & own.keys():
                problem = invalid_if_stale(problem, or_unsolvable=True)
            found = optimise(AllAtOnce(problem, convergence, gives_up=False))
            return row_of(problem, found, kept, has_profile)

        return jax.vmap(one)(*items)

    return on_devices(group)


@dataclass(frozen=True, eq=False)
class SeriesWorker:
    """Everything that is needed to compute any block of a series.

    Small problems are solved many at once, under `vmap`. The others are solved one scenario at a
    time, by the loop over outages.
    """

    problem: Formulation
    listing: Listing
    convergence: Convergence
    draws: Draws
    """Without failures, which are among a block's inputs."""
    kept: tuple[str, ...]
    has_profile: np.ndarray
    """By generator, whether what it does not make counts as curtailed."""
    names_violations: bool = False
    """Whether to find the worst limit of each insecure scenario, which takes a further screen."""
    static: "SeriesWorker | None" = None
    """The worker that solves the same scenarios under the static ratings, if they are compared."""
    roles_may_change: bool = False
    """Whether the scenarios change which unit is the slack, or which hold a voltage."""
    group: int = 1
    is_batched: bool = False
    guess: Guess | None = None
    """The start of every scenario. They share one, so that no result depends on its block."""
    first_row: Rows | None = None
    """The results of the first scenario, if it was solved to get the `guess`."""

    def planned(self, count: int, first: BlockInputs) -> "SeriesWorker":
        """This worker, set up for `count` scenarios. `first` has the inputs of the first one."""
        static = self.static and self.static.planned(count, first)
        return replace(self._planned(count, first), static=static)

    def _planned(self, count: int, first: BlockInputs) -> "SeriesWorker":
        problem = self.problem
        states = self.problem.states
        work = len(states) * problem.grid.topology.n_bus
        # A traced problem cannot change its roles, which matter only after an outage.
        if suits_a_batch(problem) and (len(states) == 1 or not self.roles_may_change):
            group = group_size(work, count, _GROUP_ON_CPU, _GROUP_ON_GPU)
            return replace(self, group=group, is_batched=True)
        if states.may_drop and not problem.is_priced:
            return self  # the outages that one scenario gives up say nothing of another's
        # The first scenario's optimum starts the rest, or failing that the base case's does.
        row, guess = self._in_rounds(0, rows_at(first, 0))
        guess = guess or InRounds(problem, Effort(self.convergence)).smooth_optimum().guess()
        return replace(self, guess=guess, first_row=row)

    @property
    def usual_block_size(self) -> int:
        if not self.is_batched:
            return 1
        work = len(self.problem.states) * self.problem.grid.topology.n_bus
        in_round = self.group * device_count()
        return in_round * max(_BUS_STATES_IN_BLOCK // (work * in_round), 1)

    def scenario(self, number: int, own: BlockInputs) -> Scenario:
        with jax.threefry_partitionable(True):
            drawn = _drawn(self.problem, self.draws, np.int64(number), own)
        problem = drawn
        if OUTPUT_LIMITS & own.keys() and len(drawn.states) > 1:
            problem = judging_set_points(with_values(drawn, drawn.grid, drawn.costs))
        if not np.array_equal(drawn.grid.in_service, self.problem.grid.in_service):
            problem = judging_set_points(after_switching(problem, self.problem, self.listing))
        return Scenario(drawn, problem)

    def row(self, number: int, scenario: Scenario, found: Optimum) -> Rows:
        """The results of one scenario that was not solved in a batch, each with a first axis."""
        drawn, problem = scenario
        insecure = violations.NONE
        if self.names_violations and found.has_dispatch and not found.feasible:
            screen = screen_of(found)
            insecure = violations.worst_violation(number, screen)
            insecure[:, 1] = drawn.states_of(screen.problem)[insecure[:, 1].astype(int)]
        if len(problem.states) < len(drawn.states):
            found = with_states_of(drawn, problem, found)
        if problem.layout != drawn.layout:
            found = with_fields(found, x=_controls_in(drawn.layout, problem, found))
        results = jax.device_get(row_of(drawn, found, self.kept, self.has_profile))
        row = {name: values[None] for name, values in results.items()}
        if problem.remedies is not None:
            row["actions"] = numbered_actions(number, found.actions)
        return row | {"insecure": insecure}

    def _in_rounds(self, number: int, own: BlockInputs) -> tuple[Rows, Guess | None]:
        """Solve one scenario by the loop over outages. Returns its row, and a start for others."""
        scenario = self.scenario(number, own)
        # A guess names states by number, so it is only for the scenarios that have them all.
        has_all = len(scenario.problem.states) == len(self.problem.states)
        guess = self.guess if has_all else None
        method = InRounds(scenario.problem, Effort(self.convergence), guess)
        smooth = method.smooth_optimum()
        row = self.row(number, scenario, optimise(method, smooth))
        return row, smooth.guess() if has_all else None

    def _one(self, start: int, number: int, given: BlockInputs) -> Rows:
        if number == 0 and self.first_row is not None:
            return self.first_row
        return self._in_rounds(number, rows_at(given, number - start))[0]

    def _batched(self, start: int, stop: int, given: BlockInputs) -> Rows:
        shared = to_devices((self.problem, self.draws, self.has_profile))
        program = _program(self.convergence, self.kept)

        def do_round(items: np.ndarray) -> dict[str, Array]:
            return program(shared, (items, rows_at(given, items - start)))

        rows = by_item(do_round, start, stop, self.group)
        # A batch cannot drop the buses that a scenario cuts off, or give up an outage that has no
        # power flow. The loop over outages can.
        is_alone = (rows["status"] == OpfStatus.INVALID_INPUT) & bool(_SWITCHED & given.keys())
        if self.problem.is_priced and len(self.problem.states) > 1:
            is_alone = ~is_optimal(rows["status"])
        insecure = [self._violations(start, rows, given, among=~is_alone)]
        for place in np.flatnonzero(is_alone).tolist():
            again = self._one(start, start + place, given)
            insecure.append(again["insecure"])
            for name, values in rows.items():
                values[place] = again[name][0]
        return rows | {"insecure": np.concatenate(insecure)}

    def _violations(
        self, start: int, rows: Rows, given: BlockInputs, among: np.ndarray
    ) -> np.ndarray:
        """A batch keeps only its verdicts, so the insecure scenarios are screened again."""
        found = [violations.NONE]
        is_insecure = has_dispatch(rows["status"]) & ~rows["feasible"] & self.names_violations
        for place in np.flatnonzero(is_insecure & among).tolist():
            drawn = self.scenario(start + place, rows_at(given, place)).drawn
            x, vm, va = (np.nan_to_num(rows[name][place]) for name in TO_SOLVE_AGAIN)
            intact = margins(drawn.started_at(vm, va), x, ())
            found.append(violations.worst_violation(start + place, intact))
        return np.concatenate(found)

    def run(self, start: int, stop: int, given: BlockInputs) -> Block:
        with placed():  # a Dask worker has its own default device
            return self._block(start, stop, given)

    def _block(self, start: int, stop: int, given: BlockInputs) -> Block:
        if self.is_batched:
            rows = self._batched(start, stop, given)
        else:
            rows = joined([self._one(start, number, given) for number in range(start, stop)])
        if self.static is not None:
            rows |= like_for_like(rows, self.static.run(start, stop, given).rows)
        return block_of(start, stop, rows, given, self.kept)
