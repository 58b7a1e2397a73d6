"""Blocks of swarm trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.groups import (
    GroupTarget,
    by_item,
    device_count,
    group_size,
    item_key,
    on_devices,
    to_devices,
)
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.worker import BlockInputs
from tdopf_jax._search.settings import Search
from tdopf_jax._search.swarm import run_trial

SWARM_ROWS = {
    "swarm_controls": ("trial control", ""),
    "swarm_cost": ("trial", "$/h"),
    "swarm_violation": ("trial", "p.u."),
}
"""The dimensions and the unit of each array that holds the trials' answers."""
HISTORY_ROWS = {
    "history_fitness": ("trial iteration", "$/h"),
    "history_cost": ("trial iteration", "$/h"),
    "history_violation": ("trial iteration", "p.u."),
}
"""The dimensions and the unit of each array that follows the trials through their iterations."""
_BUS_SOLVES_IN_BLOCK = 3e7
"""The power flows times buses in a block."""
_MOST_ROUNDS_IN_BLOCK = 64
_GROUP_ON_CPU = GroupTarget(work=2**14, most_items=8)
_GROUP_ON_GPU = GroupTarget(work=2**22, most_items=1024)


@lru_cache(maxsize=32)
def _program(search: Search) -> Callable[..., dict[str, Array]]:
    """The compiled program that runs a group of trials on each device."""

    def group(
        shared: tuple[Formulation, Array, Array | None], own: tuple[Array, Array | None]
    ) -> dict[str, Array]:
        problem, seed, seeds = shared

        def trial(number: Array, rise: Array | None) -> dict[str, Array]:
            heated = problem
            if rise is not None:
                heated = with_fields(problem, heat=with_fields(problem.heat, rise=rise))
            answer, history = run_trial(heated, search, item_key(seed, number), seeds)
            found = answer.x, answer.cost, answer.violation, *history
            return dict(zip(SWARM_ROWS | HISTORY_ROWS, found, strict=True))

        return jax.vmap(trial)(*own)

    return on_devices(group)


def _flows_per_trial(search: Search, states: int) -> int:
    return search.particles * states * (2 * search.iterations + 1)


def search_work(problem: Formulation, search: Search) -> int:
    """The least work that a search takes, in power flows times buses.

    With `all` outages, only the intact network is counted, since the swarm may carry none of them.
    """
    states = 1 if problem.states.may_drop else len(problem.states)
    return search.trials * _flows_per_trial(search, states) * problem.grid.topology.n_bus


@dataclass(frozen=True, eq=False)
class TrialWorker:
    """Everything that is needed to compute any block of trials."""

    problem: Formulation
    search: Search
    group: int
    seeds: np.ndarray | None = None
    """The points from the presolve that the swarm is seeded with, if any."""
    rises: np.ndarray | None = None
    """Rated rises in °C, for the paper's tables. The items are then `search.trials` at each rise.
    """
    keep_history: bool = True

    @classmethod
    def of(
        cls,
        problem: Formulation,
        search: Search,
        *,
        seeds: np.ndarray | None = None,
        rises: np.ndarray | None = None,
        keep_history: bool = True,
    ) -> "TrialWorker":
        """A worker whose size of group suits the problem and the device."""
        work = search.particles * len(problem.states) * problem.grid.topology.n_bus
        count = search.trials * (1 if rises is None else len(rises))
        group = group_size(work, count, _GROUP_ON_CPU, _GROUP_ON_GPU)
        return cls(problem, search, group, seeds=seeds, rises=rises, keep_history=keep_history)

    @property
    def flows_per_trial(self) -> int:
        return _flows_per_trial(self.search, len(self.problem.states))

    @property
    def usual_block_size(self) -> int:
        """A few seconds of work, in whole rounds of the devices."""
        in_round = self.group * device_count()
        work = in_round * self.flows_per_trial * self.problem.grid.topology.n_bus
        return in_round * int(np.clip(_BUS_SOLVES_IN_BLOCK / work, 1, _MOST_ROUNDS_IN_BLOCK))

    def run(self, start: int, stop: int, given: BlockInputs) -> Block:
        search = self.search
        # A trial does not read these three settings. Fixing them lets searches share a program.
        program = _program(replace(search, trials=1, seed=0, polish=False))
        shared = to_devices((self.problem, np.int64(search.seed), self.seeds))

        def do_round(items: np.ndarray) -> dict[str, Array]:
            if self.rises is None:
                return program(shared, (items, None))
            rises = self.rises.take(items // search.trials, mode="clip")
            return program(shared, (items % search.trials, rises))

        names = SWARM_ROWS | HISTORY_ROWS if self.keep_history else SWARM_ROWS
        rows = by_item(do_round, start, stop, self.group)
        return Block(start, stop, {name: rows[name] for name in names})
