"""Compute a block of a sweep: solve each scenario in every state, and count what goes wrong.

The counting is done on the device, so only the totals and the arrays to be stored come back.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._flow import Flow, Status, devices
from tdopf_jax._flow.low_voltage import LOW_VOLTAGE
from tdopf_jax._flow.sums import scatter_add
from tdopf_jax._limits import KINDS
from tdopf_jax._pytree import STATIC, pytree
from tdopf_jax._runs.estimates.events import LIMITS, other_words
from tdopf_jax._runs.estimates.statistics import Bins, deviation_scale
from tdopf_jax._runs.estimates.tally import REAL_SUMS
from tdopf_jax._runs.groups import device_count, on_devices, share_rounds, to_devices
from tdopf_jax._runs.scenarios.inputs import inputs_of
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.sweep.states import Arrays, ScenarioStates, judge_group, solve_group
from tdopf_jax._runs.worker import BlockInputs
from tdopf_jax._security.assess import Assessment

_BUS_SOLVES_IN_BLOCK = 2**24
"""The power flows times buses in a block on a CPU, which is about a second of work."""
_STORED_VALUES_IN_BLOCK = 2**23
"""The most values that a block reads and stores, which take 64 MB."""
_LARGER_ON_GPU = 32
"""A block has this many times the work on a GPU."""
_MOST_ROUNDS_IN_BLOCK = 128


@pytree
@dataclass(frozen=True, eq=False)
class SweepWorker(ScenarioStates):
    """Everything that is needed to compute any block of a sweep."""

    typical: np.ndarray
    """Each branch's temperature and then the loss: the centres of the histograms."""
    stored: tuple[str, ...] = field(metadata=STATIC)
    given_fields: int = field(metadata=STATIC)
    """How many fields the scenario file has, which limits the size of a block."""
    group: int = field(metadata=STATIC)

    @property
    def bins(self) -> Bins:
        return Bins(len(self.typical))

    @property
    def views(self) -> tuple[str, ...]:
        return views_of(self.states)

    @property
    def usual_block_size(self) -> int:
        topology = self.grid.topology
        values = max(1, (len(self.stored) * self.states + self.given_fields) * topology.n_branch)
        solves = self.states * topology.n_bus
        work = _BUS_SOLVES_IN_BLOCK
        if devices.platform() != "cpu":
            work *= _LARGER_ON_GPU
        size = min(work // solves, _STORED_VALUES_IN_BLOCK // values)
        in_round = self.group * device_count()
        return in_round * int(np.clip(size // in_round, 1, _MOST_ROUNDS_IN_BLOCK))

    def run(self, start: int, stop: int, given: BlockInputs) -> Block:
        shared = to_devices((self, np.int64(stop)))
        shape = device_count(), len(self.views), len(self.typical), self.bins.count

        def do_rounds(rounds: Iterator[np.ndarray]) -> tuple[Array, list[Any]]:
            histogram = to_devices(np.zeros(shape, np.int32), split=True)
            found: list[Any] = []
            for items in rounds:
                own = rows_at(given, items - start)
                histogram, *totals_and_rows = _program()(shared, (histogram, items, own))
                found.append(totals_and_rows)
                # A queued round holds its working memory, so wait for the round before this one.
                jax.block_until_ready(found[-2:-1])
            return histogram, found

        histograms, parts = zip(*share_rounds(do_rounds, start, stop, self.group), strict=True)
        totals, rows = joined(list(chain(*parts)))
        for name in totals.keys() - set(REAL_SUMS):
            totals[name] = totals[name].sum(axis=0)
        totals["histogram"] = np.concatenate(histograms).sum(axis=0, dtype=np.int32)
        rows = {name: np.concatenate(values)[: stop - start] for name, values in rows.items()}
        return Block(start, stop, rows, totals)


def views_of(states: int) -> tuple[str, ...]:
    """The views in which results are given. `any` takes each scenario's worst over all states."""
    return ("intact",) if states == 1 else ("intact", "any")


def _in_views(worker: SweepWorker, by_state: Array, worst: Callable[..., Array]) -> Array:
    """Reduce an axis of states to one of views: the intact network, and the `worst` state."""
    return jnp.stack([by_state[0], worst(by_state, axis=0)][: len(worker.views)])


def _by_state_and_any(events: Array) -> Array:
    """Count events (state, scenario): for each state, and then the scenarios with one in any."""
    return jnp.append(events.sum(axis=1), events.any(axis=0).sum())


def _count_by_row(solved: Array, events: Array) -> Array:
    """Count events (state, scenario, element) over the scenarios that solved."""
    # A matrix product is XLA's quickest way to this sum, and float32 holds such counts exactly.
    total = jnp.einsum("sn,snr->sr", solved.astype(jnp.float32), events.astype(jnp.float32))
    return total.astype(jnp.int32)


def _limit_totals(worker: SweepWorker, flows: Flow, broken: Arrays, is_item: Array) -> Arrays:
    """How often each limit is broken, and how often a scenario is insecure.

    Here and below, `is_item` is false for the scenarios that only pad the last group.
    """
    solved = flows.converged & is_item
    failed = ~flows.converged & is_item
    converged = solved.all(axis=0)
    totals = {}
    insecure = failed
    for name, kind in LIMITS.items():
        totals[name] = _count_by_row(solved, broken[kind])
        if len(worker.views) > 1:
            in_any = broken[kind].any(axis=0)
            totals[f"{name}_any"] = jnp.sum(in_any & is_item.T, axis=0)
            totals[f"{name}_converged"] = jnp.sum(in_any & converged[:, None], axis=0)
    for kind in worker.criteria.kinds:
        if KINDS[kind].makes_insecure:
            insecure |= broken[kind].any(axis=-1) & is_item
    totals["insecure"] = _by_state_and_any(insecure)

    # Each other event has two counts: where it was seen, and where it is possible. It is also
    # possible in a state with no solution, if that kind of limit holds in that state.
    seen = []
    possible = []
    is_intact = (np.arange(worker.states) == 0)[:, None]
    for word in other_words(worker.criteria.kinds):
        kinds = [kind for kind in worker.criteria.kinds if KINDS[kind].word == word]
        is_broken = jnp.zeros_like(solved)
        for kind in kinds:
            is_broken |= broken[kind].any(axis=-1) & solved
        holds_after_outage = all(worker.criteria.holds_after_outage(kind) for kind in kinds)
        holds = bool(kinds) & (is_intact | holds_after_outage)
        seen.append(is_broken)
        possible.append(is_broken | (failed & holds))
    loses_load = (flows.lost_load > 0) & solved
    seen.append(loses_load)
    possible.append(loses_load | failed)
    anything = insecure | jnp.stack(seen).any(axis=0)
    bounds = jnp.stack([jnp.stack([*each, anything]) for each in (seen, possible)])
    return totals | {"others": jax.vmap(jax.vmap(_by_state_and_any))(bounds)}


def _solution_totals(worker: SweepWorker, flows: Flow, is_item: Array) -> Arrays:
    """How the power flows ended: their statuses, collapsed voltages, hunting and lost supply."""
    solved = flows.converged & is_item
    live = worker.grid.topology._live_bus
    collapsed = ((flows.vm < LOW_VOLTAGE) & live[None, None]).any(axis=-1)
    is_status = flows.status[..., None] == np.arange(len(Status), dtype=np.int32)[None, None]
    totals = {
        "low_voltage": jnp.sum(collapsed & solved, axis=1),
        "status": jnp.sum(is_status & is_item[..., None], axis=1),
        "converged": jnp.sum(solved.all(axis=0))[None],
    }
    if flows.hunting is not None:
        totals["hunting"] = _count_by_row(solved, flows.hunting)
    if worker.criteria.islands == "drop" or worker.outages.buses is not None:
        totals["cut_off"] = _count_by_row(solved, flows.cut_off)
        lost = jnp.stack([flows.lost_load, flows.lost_generation], axis=-1)
        totals["lost_supply"] = jnp.where(solved[..., None], lost, 0.0).sum(axis=1)
    return totals


def _add_to_histograms(
    worker: SweepWorker, flows: Flow, is_item: Array, histogram: Array
) -> tuple[Array, Array]:
    """Add this group's temperatures and losses to the histograms.

    Also returns, by view, the sums of the loss's deviation from its typical value, and of its
    square.
    """
    solved = flows.converged & is_item
    typical = worker.typical
    bins = worker.bins
    counted = _in_views(worker, solved, jnp.all)[..., None]
    scale = deviation_scale(typical)
    # The histograms lie end to end in one flat array.
    offsets = np.arange(0, histogram.size, bins.count, dtype=np.int32)
    first_bins = offsets.reshape(len(worker.views), 1, -1)

    def count(histogram: Array, values: Array, rows: slice) -> tuple[Array, Array]:
        worst = _in_views(worker, values, jnp.max) - typical[None, None, rows]
        places = bins.index(worst * scale[None, None, rows]) + first_bins[..., rows]
        places = jnp.where(counted, places, histogram.size)  # a place past the end is dropped
        return scatter_add(histogram, places.ravel(), jnp.int32(1)), worst

    # The two are counted separately, since XLA does not vectorise over a concatenation.
    added, _ = count(histogram.ravel(), flows.temperature, slice(-1))
    added, loss = count(added, flows.loss[..., None], slice(-1, None))
    loss = jnp.where(counted, loss, 0.0)[..., 0]
    moments = jnp.stack([loss.sum(axis=1), (loss * loss).sum(axis=1)], axis=-1)
    return added.reshape(histogram.shape), moments


def _count_group(
    shared: tuple[SweepWorker, Array], own: tuple[Array, Array, Arrays]
) -> tuple[Array, Arrays, Arrays]:
    """One device's work in a round. Returns its histograms, its totals and the rows to store."""
    worker, stop = shared
    histogram, numbers, given = own
    flows = solve_group(worker, numbers, given)
    is_item = (numbers < stop)[None]

    def broken_and_loading(found: Assessment) -> tuple[Arrays, Array]:
        broken = {kind: found.broken(kind) for kind in KINDS}
        return broken, found.loading(worker.criteria.flow_limit)

    broken, loading = judge_group(worker, numbers, given, flows, broken_and_loading)
    totals = _limit_totals(worker, flows, broken, is_item) | _solution_totals(
        worker, flows, is_item
    )
    histogram, totals["loss_moments"] = _add_to_histograms(worker, flows, is_item, histogram)

    inputs = jax.vmap(lambda *own: inputs_of(*worker.scenario(*own)))(numbers, given)
    by_state = vars(flows) | {"loading": loading}
    rows = {
        name: inputs[name] if name in inputs else by_state[name].swapaxes(0, 1)
        for name in worker.stored
    }
    return histogram, totals, rows


@cache
def _program() -> Callable[..., tuple[Array, Arrays, Arrays]]:
    return on_devices(_count_group)
