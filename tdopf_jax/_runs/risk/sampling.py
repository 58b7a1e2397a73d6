"""A dispatch's power flows in many samples, solved and judged as a sweep does."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import rows_at
from tdopf_jax._flow.paths import placed
from tdopf_jax._grid import Grid
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.groups import by_item, device_count, on_devices, to_devices
from tdopf_jax._runs.risk.limits import Forecast, by_view, excesses
from tdopf_jax._runs.risk.tails import Chunk, Tails
from tdopf_jax._runs.scenarios.draws import Draws
from tdopf_jax._runs.sweep.states import (
    Arrays,
    ScenarioStates,
    judge_group,
    scenarios_in_group,
    solve_group,
)
from tdopf_jax._runs.worker import BlockInputs
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.options import ReactiveOptions
from tdopf_jax._security.tariff import Tariff

FIRST_FOR_SEARCH = 2**31
"""The search draws the scenarios from this number on, and the verdict those from 0."""
_EXCESSES_AT_ONCE = 2**22
_GOLDEN_SHARE = 0.618


@dataclass(frozen=True, eq=False)
class Sampler:
    """It solves the scenarios over which a chance is taken."""

    draws: Draws
    reactive: ReactiveOptions
    """What units do at their reactive limits in them."""
    rows: int = 0
    """How many rows of a file they go through."""
    read: Callable[[np.ndarray], BlockInputs] = lambda places: {}
    running: np.ndarray | None = None
    """By generator, if a schedule has stopped some."""

    def tails(
        self, problem: Formulation, solved: Grid, forecast: Forecast, numbers: range, kept: int
    ) -> Tails:
        """Those of the scenarios with these `numbers`, at the set-points of the `solved` grid."""
        if self.running is not None:
            solved = with_fields(solved, gen_in_service=solved.gen_in_service & self.running)
        scenarios = ScenarioStates(
            grid=solved,
            heat=problem.heat,
            criteria=self._criteria(problem, solved),
            draws=self.draws,
            outages=problem.states.outages,
            starts=forecast.starts,
            kernels=problem.kernels,
        )
        bus_states = len(problem.states) * solved.topology.n_bus
        with placed(len(numbers) * bus_states):
            group = scenarios_in_group(bus_states, len(numbers))
            in_round = group * device_count()
            size = in_round * max(_EXCESSES_AT_ONCE // (in_round * len(forecast.spare)), 1)
            chunks = self._chunks(scenarios, numbers, group, size)
            return Tails.of(chunks, len(numbers), kept, forecast.spare)

    def _criteria(self, problem: Formulation, solved: Grid) -> Criteria:
        """The dispatch's limits, with the rules of a sweep."""
        criteria = with_fields(
            problem.criteria,
            margins={},
            set_points=True,
            counts_on_stops=False,
            regulators=(),
            has_regulators=solved.topology._is_regulated,
            tariff=Tariff(),
            q_limits=bool(self.reactive.q_limits or self.reactive.release_q_limits),
            release_q_limits=self.reactive.release_q_limits,
        )
        return criteria.for_grid(solved)

    def _chunks(
        self, scenarios: ScenarioStates, numbers: range, group: int, size: int
    ) -> Iterator[Chunk]:
        shared = to_devices(scenarios)
        for first in range(0, len(numbers), size):
            yield self._chunk(shared, np.array(numbers[first : first + size]), group)

    def _rows_of(self, numbers: np.ndarray) -> np.ndarray:
        """With draws, long strides go round the rows, so that few samples still span the file."""
        if not self.draws.is_random:
            return numbers
        strides = count(round(_GOLDEN_SHARE * self.rows))
        stride = next(each for each in strides if math.gcd(each, self.rows) == 1)
        return numbers % self.rows * stride % self.rows

    def _chunk(self, shared: ScenarioStates, numbers: np.ndarray, group: int) -> Chunk:
        given = self.read(self._rows_of(numbers)) if self.rows else {}

        def do_round(items: np.ndarray) -> Arrays:
            return _program()(shared, rows_at((numbers, given), items))

        found = by_item(do_round, 0, len(numbers), group)
        return found["excess"], found["is_solved"]


def _excesses_in_group(scenarios: ScenarioStates, items: tuple[Array, Arrays]) -> Arrays:
    flows = solve_group(scenarios, *items)
    excess = judge_group(scenarios, *items, flows, excesses).astype(jnp.float32)
    return {"excess": by_view(excess), "is_solved": flows.converged.all(axis=0)}


@cache
def _program() -> Callable[..., Arrays]:
    return on_devices(_excesses_in_group)
