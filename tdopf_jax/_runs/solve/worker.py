"""Blocks of swarm trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.groups import (
    by_item,
    device_count,
    group_size,
    item_key,
    on_devices,
    rounds,
    to_devices,
)
from tdopf_jax._runs.runner import Given
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._search.settings import Search
from tdopf_jax._search.swarm import run_trial

SWARM_ROWS = {
    "swarm_controls": ("trial control", ""),
    "swarm_cost": ("trial", "$/h"),
    "swarm_violation": ("trial", "p.u."),
}
HISTORY_ROWS = {
    "history_fitness": ("trial iteration", "$/h"),
    "history_cost": ("trial iteration", "$/h"),
    "history_violation": ("trial iteration", "p.u."),
}
_BUS_SOLVES_IN_BLOCK = 3e7


@lru_cache(maxsize=32)
def _program(search: Search) -> Callable[..., dict[str, Array]]:
    def group(shared: tuple[Formulation, Array, Any], own: tuple[Array, Any]) -> dict[str, Array]:
        problem, seed, seeds = shared

        def trial(number: Array, rise: Array | None) -> dict[str, Array]:
            heated = (
                problem
                if rise is None
                else with_fields(problem, heat=with_fields(problem.heat, rise=rise))
            )
            answer, history = run_trial(heated, search, item_key(seed, number), seeds)
            found = answer.x, answer.cost, answer.violation, *history
            return dict(zip(SWARM_ROWS | HISTORY_ROWS, found, strict=True))

        return jax.vmap(trial)(*own)

    return on_devices(group)


def _flows_per_trial(search: Search, states: int) -> int:
    return search.particles * states * (2 * search.iterations + 1)


def search_work(problem: Formulation, search: Search) -> int:
    """Power flows times buses, at the least: of `all` outages, the swarm may carry none."""
    states = 1 if problem.states.may_drop else len(problem.states)
    return search.trials * _flows_per_trial(search, states) * problem.grid.topology.n_bus


@dataclass(frozen=True, eq=False)
class TrialWorker:
    """With `rises`, there are `search.trials` items at each, and the rise is a batch axis."""

    problem: Formulation
    search: Search
    group: int
    seeds: np.ndarray | None = None
    rises: np.ndarray | None = None
    keep_history: bool = True

    @classmethod
    def of(cls, problem: Formulation, search: Search, **options: Any) -> "TrialWorker":
        work = search.particles * len(problem.states) * problem.grid.topology.n_bus
        rises = options.get("rises")
        count = search.trials * (1 if rises is None else len(rises))
        return cls(problem, search, group_size(work, count, (2**14, 8), (2**22, 1024)), **options)

    @property
    def flows_per_trial(self) -> int:
        return _flows_per_trial(self.search, len(self.problem.states))

    @property
    def usual_block_size(self) -> int:
        """A few seconds of work, in whole rounds of the devices."""
        in_round = self.group * device_count()
        work = in_round * self.flows_per_trial * self.problem.grid.topology.n_bus
        return in_round * int(np.clip(_BUS_SOLVES_IN_BLOCK / work, 1, 64))

    def run(self, start: int, stop: int, given: Given) -> Block:
        search = self.search
        program = _program(replace(search, trials=1, seed=0, polish=False))
        shared = to_devices((self.problem, np.int64(search.seed), self.seeds))
        found = []
        for items in rounds(start, stop, self.group):
            rises = (
                None if self.rises is None else self.rises.take(items // search.trials, mode="clip")
            )
            numbers = items if self.rises is None else items % search.trials
            found.append(program(shared, (numbers, rises)))
        names = SWARM_ROWS | HISTORY_ROWS if self.keep_history else SWARM_ROWS
        rows = by_item(found, stop - start)
        return Block(start, stop, {name: rows[name] for name in names})
