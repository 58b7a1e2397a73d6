"""Blocks of sweep scenarios: drawing them, solving every state, and counting on the device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow, Status
from tdopf_jax._flow.low_voltage import LOW_VOLTAGE
from tdopf_jax._flow.solve import Start, solve_flow
from tdopf_jax._flow.sums import scatter_add
from tdopf_jax._flow.through_time import failing_with
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, ThermalModel, air_field
from tdopf_jax._pytree import STATIC, pytree
from tdopf_jax._runs.blocks import item_key, on_devices, rounds, to_devices
from tdopf_jax._runs.given import in_scenario, rows_of
from tdopf_jax._runs.statistics import Bins, deviation_scale
from tdopf_jax._runs.store import Block
from tdopf_jax._runs.tally import REAL_SUMS
from tdopf_jax._security import Contingency, loading, without
from tdopf_jax._security.limits import Kinds, broken_limits

INPUT_FIELDS = {"load_p": ("bus", "MW"), "load_q": ("bus", "MVAr"), "ambient": ("branch", "degC")}
"""What a sweep can store of each scenario's inputs."""

Arrays = dict[str, Array]


class SolverRules(NamedTuple):
    """The static arguments of `solve_flow`."""

    q_limits: bool
    release_q_limits: bool
    islands: str
    use_kernel: bool


@pytree
@dataclass(frozen=True, eq=False)
class ScenarioJob:
    grid: Grid
    heat: ThermalModel | None
    outages: Contingency
    """One for each state, the first of which is the intact network."""
    ratings: Any
    starts: Start
    max_temperature: Any
    typical: Any
    """Each branch's temperature and then the loss: the centres of the histograms."""
    seed: Any
    duration: Any
    load_sigma: float = field(metadata=STATIC)
    ambient_sigma: float = field(metadata=STATIC)
    loaded_buses: tuple[int, ...] = field(metadata=STATIC)
    stored: tuple[str, ...] = field(metadata=STATIC)
    kinds: Kinds = field(metadata=STATIC)
    rules: SolverRules = field(metadata=STATIC)
    group: int = field(metadata=STATIC)

    @property
    def bins(self) -> Bins:
        return Bins(len(self.typical))

    @property
    def views(self) -> tuple[str, ...]:
        """`any` takes each scenario's worst over all states."""
        return ("intact",) if len(self.ratings) == 1 else ("intact", "any")

    def run(self, start: int, stop: int, given: dict[str, np.ndarray]) -> Block:
        shared = to_devices((self, np.int64(stop)))
        shape = jax.local_device_count(), len(self.views), len(self.typical), self.bins.count
        histogram = to_devices(np.zeros(shape, np.int32), split=True)
        found = []
        for items in rounds(start, stop, self.group):
            own = rows_of(given, items - start)
            histogram, *results = _program()(shared, (histogram, items, own))
            found.append(results)
            # Every round that waits its turn holds its working memory.
            jax.block_until_ready(found[-2:-1])

        totals, rows = (_joined(parts) for parts in zip(*found, strict=True))
        for name in totals.keys() - set(REAL_SUMS):
            totals[name] = totals[name].sum(axis=0)
        totals["histogram"] = np.asarray(histogram).sum(axis=0, dtype=np.int32)
        rows = {name: np.concatenate(values)[: stop - start] for name, values in rows.items()}
        return Block(start, stop, rows, totals)


def _joined(parts: Sequence[Arrays]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _normal(key: Array, count: int) -> Array:
    """`jax.random.normal` uses half of each hash, and hashing is a sweep's second largest cost.

    Each draw has 24 bits, which cuts the tails off at 5.4 deviations.
    """
    words = jax.lax.bitcast_convert_type(
        jax.random.bits(key, (-(-count // 2),), jnp.uint64), jnp.int32
    )
    inside_one = ((words.ravel()[:count] >> 8).astype(jnp.float32) + 0.5) * 2.0**-23
    return 2**0.5 * jax.lax.erf_inv(inside_one).astype(float)


def _draw(job: ScenarioJob, number: Array, given: Arrays) -> tuple[Grid, ThermalModel | None]:
    noise = _normal(item_key(job.seed, number), 1 + len(job.loaded_buses))
    if job.load_sigma:
        source = np.zeros(job.grid.topology.n_bus, int)
        source[list(job.loaded_buses)] = np.arange(1, 1 + len(job.loaded_buses))
        given = given | {
            "load_scale": (1 + job.load_sigma * noise[source]) * given.get("load_scale", 1.0)
        }
    if job.ambient_sigma:
        air = given.get("ambient", getattr(job.heat, air_field(job.heat)))
        given = given | {"ambient": air + job.ambient_sigma * noise[0]}
    return in_scenario(job.grid, job.heat, given)


def intact_flow(job: ScenarioJob, number: Array, own: Arrays) -> Flow:
    """A row that is given temperatures `before` it follows from them, unless they are NaN."""
    (grid, heat), (vm, va, steady) = _draw(job, number, own), (each[0] for each in job.starts)
    if "before" not in own:
        return solve_flow(grid, heat, (vm, va, steady), **job.rules._asdict())
    unknown = jnp.isnan(own["before"][0])
    before = jnp.where(unknown, job.typical[:-1], own["before"])
    seconds = jnp.where(unknown, jnp.inf, own["seconds"])
    return solve_flow(grid, heat, (vm, va, before), after=seconds, **job.rules._asdict())


def _solve_group(job: ScenarioJob, numbers: Array, given: Arrays) -> tuple[Flow, Arrays]:
    """Flows are (state, scenario, ...): neighbouring lanes then share a state's first factors."""

    def one(
        contingency: Contingency, start: Start, number: Array, own: Arrays, before: Flow | None
    ) -> Flow:
        grid, heat = _draw(job, number, own)
        solve = partial(solve_flow, without(grid, contingency), heat, **job.rules._asdict())
        if before is None or job.duration is None:
            return solve(start)
        return failing_with(before, solve((*start[:2], before.temperature), after=job.duration))

    def states(first: int, before: Flow | None) -> Flow:
        return jax.lax.map(
            lambda own: jax.vmap(partial(one, own[0], own[1]))(numbers, given, before),
            jax.tree.map(lambda each: each[first:], (job.outages, job.starts)),
        )

    def inputs(number: Array, own: Arrays) -> Arrays:
        grid, heat = _draw(job, number, own)
        air = ROOM_TEMPERATURE if heat is None else getattr(heat, air_field(heat))
        return {
            "load_p": grid.load_p,
            "load_q": grid.load_q,
            "ambient": jnp.broadcast_to(air, grid.r.shape),
        }

    if job.duration is None and "before" not in given:
        flows = states(0, None)
    else:
        intact = jax.vmap(partial(intact_flow, job))(numbers, given)
        flows = jax.tree.map(lambda each: each[None], intact)
        if len(job.ratings) > 1:
            flows = jax.tree.map(lambda *each: jnp.concatenate(each), flows, states(1, intact))
    return flows, jax.vmap(inputs)(numbers, given)


def _count_group(
    shared: tuple[ScenarioJob, Array], own: tuple[Array, Array, Arrays]
) -> tuple[Array, Arrays, Arrays]:
    (job, stop), (histogram, numbers, given) = shared, own
    grid, topology = job.grid, job.grid.topology
    flows, inputs = _solve_group(job, numbers, given)
    real = (numbers < stop)[None]
    solved = flows.converged & real

    def views(by_state: Array, worst: Callable[..., Array]) -> Array:
        return jnp.stack([by_state[0], worst(by_state, axis=0)][: len(job.views)])

    def count(events: Array) -> Array:
        # A product is XLA's quickest sum across rows, and is exact for counts this small.
        total = jnp.einsum("sn,snr->sr", solved.astype(jnp.float32), events.astype(jnp.float32))
        return total.astype(jnp.int32)

    def judge(contingency: Contingency, rating: Array, flows: Flow) -> tuple[Arrays, Array]:
        after = without(grid, contingency).replace(rating=rating)
        broken = partial(
            broken_limits, job.kinds, after, rating=rating, max_temperature=job.max_temperature
        )
        return jax.vmap(lambda flow: (broken(flow), loading(after, flow, job.kinds.flow)))(flows)

    found, load = jax.vmap(judge)(job.outages, job.ratings, flows)
    events = {"overload": found["flow"], "overheat": found["temperature"], "voltage": found["vm"]}
    totals = {name: count(happened) for name, happened in events.items()}
    converged = solved.all(axis=0)
    if len(job.views) > 1:
        for name, happened in events.items():
            totals[f"{name}_any"] = jnp.sum(happened.any(axis=0) & real.T, axis=0)
            totals[f"{name}_converged"] = jnp.sum(happened.any(axis=0) & converged[:, None], axis=0)
    broken = jnp.stack([happened.any(axis=-1) for happened in events.values()]).any(axis=0)
    insecure = (broken | ~solved) & real
    totals["insecure"] = jnp.append(insecure.sum(axis=1), insecure.any(axis=0).sum())
    collapsed = ((flows.vm < LOW_VOLTAGE) & topology._live_bus[None, None]).any(axis=-1)
    totals["low_voltage"] = jnp.sum(collapsed & solved, axis=1)
    is_status = flows.status[..., None] == np.arange(len(Status), dtype=np.int32)[None, None]
    totals["status"] = jnp.sum(is_status & real[..., None], axis=1)
    totals["converged"] = jnp.sum(converged)[None]
    if job.rules.islands == "drop":
        totals["cut_off"] = count(flows.cut_off)
        lost = jnp.stack([flows.lost_load, flows.lost_generation], axis=-1)
        totals["lost_supply"] = jnp.where(solved[..., None], lost, 0.0).sum(axis=1)

    counted = views(solved, jnp.all)[..., None]
    values = jnp.concatenate([flows.temperature, flows.loss[..., None]], axis=-1)
    values = (
        views(jnp.where(solved[..., None], values, -jnp.inf), jnp.max) - job.typical[None, None]
    )
    loss = jnp.where(counted[..., 0], values[..., -1], 0.0)
    totals["loss_moments"] = jnp.stack([loss.sum(axis=1), (loss * loss).sum(axis=1)], axis=-1)
    first_bin = np.arange(0, histogram.size, job.bins.count, dtype=np.int32).reshape(
        len(job.views), 1, -1
    )
    places = jnp.where(
        counted,
        first_bin + job.bins.index(values * deviation_scale(job.typical)[None, None]),
        histogram.size,
    )
    histogram = scatter_add(histogram.ravel(), places.ravel(), jnp.int32(1)).reshape(
        histogram.shape
    )

    by_state = vars(flows) | {"loading": load}
    rows = {
        name: inputs[name] if name in inputs else by_state[name].swapaxes(0, 1)
        for name in job.stored
    }
    return histogram, totals, rows


@cache
def _program() -> Callable[..., tuple[Array, Arrays, Arrays]]:
    return on_devices(_count_group)
