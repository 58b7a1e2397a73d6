"""Branches and units that are out at random, each at its own rate."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._cases.scenarios.fields import TRIPPED
from tdopf_jax._errors import Argument, InputError
from tdopf_jax._grid import Grid
from tdopf_jax._pytree import AnyArray, Numbers, pytree
from tdopf_jax._runs.scenarios.inputs import SCHEDULE
from tdopf_jax._runs.scenarios.random import uniform


@pytree
@dataclass(frozen=True, eq=False)
class Failures:
    more_than: np.ndarray | None
    """(count, branch): the chance that more than so many of its circuits are out."""
    leader: np.ndarray
    """By branch, the row whose draw it follows. Rows that trip together have the same."""
    gen_rate: np.ndarray | None

    @classmethod
    def of(
        cls, grid: Grid, branch_rate: Numbers | None, gen_rate: Numbers | None, case_units: int
    ) -> "Failures | None":
        """It is None if nothing can fail."""
        topology = grid.topology
        by_branch = _rates("branch_outage_rate", branch_rate, topology.n_branch)
        by_branch = np.where(topology._is_coupler, 0.0, by_branch)
        by_gen = _rates("gen_outage_rate", gen_rate, case_units)
        by_gen = np.pad(by_gen, (0, topology.n_gen - case_units))
        is_load = (np.asarray(grid.p_min) < 0) & (np.asarray(grid.p_max) <= 0)
        by_gen[is_load | ~topology.gen_online] = 0.0
        if not (by_branch.any() or by_gen.any()):
            return None

        leader = _leaders(grid)
        shared_rate = np.zeros(topology.n_branch)
        np.maximum.at(shared_rate, leader, by_branch)
        more_than = _chances_by_count(np.asarray(grid.circuits)[leader], shared_rate[leader])
        return cls(
            more_than=more_than if by_branch.any() else None,
            leader=leader,
            gen_rate=by_gen if by_gen.any() else None,
        )

    def added_to(self, given: Mapping[str, AnyArray], grid: Grid, key: Array) -> dict[str, Array]:
        """The fields of a scenario that say what is out, with what fails besides."""
        for_branches, for_gens = jax.random.split(key)
        found = {}
        if self.more_than is not None:
            draws = uniform(for_branches, len(self.leader))[self.leader]
            failed = jnp.sum(draws[None] < self.more_than, axis=0)
            found[TRIPPED] = failed + jnp.asarray(given.get(TRIPPED, 0.0))
        if self.gen_rate is not None:
            works = uniform(for_gens, len(self.gen_rate)) > self.gen_rate
            found[SCHEDULE] = works * jnp.asarray(given.get(SCHEDULE, grid.gen_in_service), float)
        return found


def _rates(name: str, given: Numbers | None, count: int) -> np.ndarray:
    rates = np.asarray(0.0 if given is None else given, float)
    if rates.shape not in ((), (count,)) or not ((rates >= 0) & (rates <= 1)).all():
        raise InputError(
            Argument(name),
            f" must be a chance from 0 to 1, such as 0.01: one value, or one for each of {count}.",
        )
    return np.broadcast_to(rates, count)


def _leaders(grid: Grid) -> np.ndarray:
    """The first row of each branch's trip group, or of its three-winding transformer."""
    leader = np.array([rows[0] for rows in grid.topology._whole_element], np.int32)
    group = np.asarray(grid.trip_group)
    _, first, place = np.unique(group, return_index=True, return_inverse=True)
    return np.where(group > 0, first[place], leader)


def _chances_by_count(circuits: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Each of a row's parallel circuits fails by itself."""
    from scipy.special import bdtrc  # slow to import

    circuits = np.round(circuits).astype(int)
    counts = np.arange(circuits.max(initial=1))[:, None]
    return bdtrc(np.minimum(counts, circuits), circuits, rate)
