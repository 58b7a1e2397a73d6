"""A sweep whose scenarios follow in time: each starts at the temperatures that the last one left.

Only the intact network is solved in sequence, to find each scenario's starting temperatures. Those
are handed to the blocks as inputs, so the blocks stay independent of each other.
"""

import jax
import numpy as np
from jax import Array

from tdopf_jax._batches import rows_at
from tdopf_jax._cases import Scenarios
from tdopf_jax._errors import Argument
from tdopf_jax._runs.scenarios.sample import Sample
from tdopf_jax._runs.sweep.states import Arrays, intact_flow
from tdopf_jax._runs.sweep.worker import SweepWorker

_ROWS_AT_ONCE = 64


def intervals(sample: Sample, interval: float | None) -> np.ndarray:
    """For each scenario, the seconds since the one before it."""
    first = np.inf if interval is None else interval
    return np.append(first, sample.intervals(interval, needed_by=Argument("carry")))


@jax.jit
def _chain(
    worker: SweepWorker, before: Array, numbers: Array, given: Arrays
) -> tuple[Array, Array]:
    """Solve scenarios in sequence, from the temperatures `before` the first.

    Returns the temperatures after the last scenario, and those before each one.
    """

    def advance(before: Array, scenario: tuple[Array, Arrays]) -> tuple[Array, Array]:
        number, inputs = scenario
        flow = intact_flow(worker, number, inputs | {"before": before})
        return flow.temperature, before

    with jax.threefry_partitionable(True):
        return jax.lax.scan(advance, before, (numbers, given))


class Carrier:
    """Reads a block's inputs, and adds each scenario's starting temperatures and time step.

    These are named `before` and `seconds`.
    """

    def __init__(self, worker: SweepWorker, given: Scenarios | None, seconds: np.ndarray) -> None:
        self._worker = worker
        self._given = given
        self._seconds = seconds
        self._at_first = 0, np.full(worker.grid.topology.n_branch, np.nan)
        self._reached = self._at_first
        """The scenario at which the latest batch began, and the temperatures before it."""

    def _inputs(self, start: int, stop: int) -> dict[str, np.ndarray]:
        read = self._given.read(start, min(stop, len(self._seconds))) if self._given else {}
        return read | {"seconds": self._seconds[start:stop]}

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        # Go on from the latest batch, unless this block lies before it.
        first, before = self._reached if self._reached[0] <= start else self._at_first
        found = []
        places = np.arange(_ROWS_AT_ONCE)
        for row in range(first, stop, _ROWS_AT_ONCE):
            self._reached = row, before
            given = rows_at(self._inputs(row, row + _ROWS_AT_ONCE), places)
            before, by_row = jax.device_get(_chain(self._worker, before, row + places, given))
            if row + _ROWS_AT_ONCE > start:
                found.append(by_row[max(start - row, 0) : stop - row])
        return self._inputs(start, stop) | {"before": np.concatenate(found)}
