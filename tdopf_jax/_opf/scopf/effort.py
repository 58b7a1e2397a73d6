"""What all the solves on the way to one answer share: their count, their time, and their best."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OutOfTimeError
from tdopf_jax._opf.nlp.network import Constraint
from tdopf_jax._opf.nlp.optimum import LocalOptimum, OperatingPoint
from tdopf_jax._opf.nlp.programme import Programme, WarmStart
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.nlp.solve import local_optimum
from tdopf_jax._opf.scopf.best_so_far import BestSoFar
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.settings import Convergence

_ROUND_IN_ITERATIONS = 8
"""A round of cuts takes about as long as so many iterations would with its states held whole."""


@dataclass
class Effort:
    convergence: Convergence
    best: BestSoFar | None = None
    deadline: float = np.inf
    """By `time.monotonic`. It counts only once there is a dispatch to return."""
    deadline_for_actions: float = np.inf
    """It is finite only with a price. Under hard limits, a search for actions that was cut short
    would give up an outage."""
    iterations: int = 0
    work: int = 0
    """The buses times the states times the iterations of every solve, and the like for cuts."""

    def offer(self, found: Candidate) -> None:
        """Notes a candidate that was screened in every outage that is still required."""
        if self.best is not None:
            self.best.offer(found)

    def note_round(self, problem: Formulation, states: int) -> None:
        self.work += _ROUND_IN_ITERATIONS * states * problem.grid.topology.n_bus

    def seconds_left(self) -> float:
        if self.best is None or self.best.found is None or self.deadline == np.inf:
            return np.inf
        return self.deadline - time.monotonic() - self.best.seconds_to_answer

    def require_time(self) -> None:
        if self.seconds_left() <= 0:
            raise OutOfTimeError

    def solve(
        self,
        problem: Formulation,
        whole_states: Sequence[int],
        restriction: Restriction,
        near: OperatingPoint | None,
        *,
        further: tuple[Constraint, ...] = (),
        warm_start: WarmStart | None = None,
        most_iterations: float = np.inf,
        least_tolerance: float = 0.0,
    ) -> LocalOptimum:
        """An optimum with the intact network and the `whole_states` as whole networks."""
        self.require_time()
        count = 1 + len(whole_states)
        active = None
        if not problem.kernels.cpu and whole_states:
            # On the JAX path each number of states compiles anew, so idle ones fill a power of two.
            slots = np.arange(1 << len(whole_states).bit_length())
            active = slots < count
            places = np.minimum(slots, count - 1)
            whole_states = np.array([0, *whole_states])[places][1:].tolist()
            near = None if near is None else near.rows(places)
        limit = int(min(most_iterations, self.convergence.max_iterations))
        tolerance = max(least_tolerance, self.convergence.tolerance)
        programme = Programme(
            problem=problem.with_outages(whole_states),
            restriction=restriction,
            convergence=Convergence(tolerance=tolerance, max_iterations=limit),
            further=further,
            active=active,
            warm_start=warm_start,
            deadline=time.monotonic() + self.seconds_left(),
        )
        found = local_optimum(programme, near)
        self.iterations += int(found.iterations)
        self.work += int(found.iterations) * count * problem.grid.topology.n_bus
        return found.first_states(count)
