"""The screen: many outages solved as one batch, and ranked."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow, Status, power_flow, solver_path
from tdopf_jax._flow.low_voltage import LOW_VOLTAGE, warn_of_low_voltage
from tdopf_jax._flow.through_time import STEPS
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._security.contingency import INTACT, Contingency, rating_after, stacked, without
from tdopf_jax._security.limits import (
    Kinds,
    energised,
    limits,
    loading,
    outage_ratings,
    temperature_limits,
)
from tdopf_jax._security.names import ALL_BRANCHES, Outages, list_outages

UNSOLVABLE = (Status.ISLANDED, Status.NO_SLACK)
"""What the graph alone decides, whatever the load and the set-points."""
RANKINGS = ("severity", "violation")
_MOST_VALUES_AT_ONCE = 2**23
_HARSH_AT_ONCE = 16
_MILD_WARMING, _MILD_VOLTAGE = 125.0, 0.85
"""Within these °C and p.u., two steps in time are enough for an outage."""


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Screening:
    """One entry for each outage. Those that fail to solve come first, then the rest from the
    worst down, then those that are islanded or leave no slack.

    Rows count from 0. Where `status` is not converged, floats are NaN, counts are 0 and the rows
    of branches and buses in the result are -1.
    """

    row: np.ndarray
    """The branch that trips, or -1 for any other kind of outage."""
    status: np.ndarray
    severity: np.ndarray
    """The sum of the squared loadings of the overloaded branches."""
    overloads: np.ndarray
    worst_row: np.ndarray
    """The most loaded branch."""
    worst_loading: np.ndarray
    name: np.ndarray = field(default_factory=_empty)
    violation: np.ndarray = field(default_factory=_empty)
    """The sum, in p.u., of every limit's violation and of the load that is lost."""
    voltage_violations: np.ndarray = field(default_factory=_empty)
    worst_bus: np.ndarray = field(default_factory=_empty)
    """The bus whose voltage is furthest outside its limits, or else the load bus nearest to one."""
    worst_vm: np.ndarray = field(default_factory=_empty)
    worst_vm_limit: np.ndarray = field(default_factory=_empty)
    min_vm: np.ndarray = field(default_factory=_empty)
    max_vm: np.ndarray = field(default_factory=_empty)
    overheated: np.ndarray = field(default_factory=_empty)
    hottest_row: np.ndarray = field(default_factory=_empty)
    hottest_temperature: np.ndarray = field(default_factory=_empty)
    gen_violations: np.ndarray = field(default_factory=_empty)
    """How many generators are outside their active or reactive limits."""
    lost_buses: np.ndarray = field(default_factory=_empty)
    lost_load: np.ndarray = field(default_factory=_empty)
    lost_generation: np.ndarray = field(default_factory=_empty)
    """How many buses are cut off, and what they were to take and to make, in MW."""


def _measure(
    kinds: Kinds, grid: Grid, flow: Flow, rating: Array, max_temperature: Array
) -> dict[str, Array]:
    found = limits(kinds, grid, flow, rating, max_temperature)
    excess = {kind: limit.excess() for kind, limit in found.items()}
    broken = {kind: limit.broken() for kind, limit in found.items()}
    load = loading(grid.replace(rating=rating), flow, kinds.flow)
    live = energised(grid, flow)
    # A set-point inside its limits says nothing of the outage, so held buses come last.
    telling = broken["vm"] | (grid.topology._voltage_setter < 0)
    nearness = jnp.nan_to_num(excess["vm"]) - jnp.where(telling, 0.0, 10.0)
    worst_bus = jnp.argmax(jnp.where(live, nearness, -jnp.inf))
    rows = {
        "worst_row": jnp.argmax(load),
        "worst_bus": worst_bus,
        "hottest_row": jnp.argmax(flow.temperature),
    }
    counts = {
        "overloads": load > 1,
        "voltage_violations": broken["vm"],
        "overheated": broken.get("temperature", False),
        "gen_violations": broken["gen_p"] | broken["gen_q"],
        "lost_buses": flow.cut_off,
    }
    violation = sum(jnp.sum(jnp.where(broken[kind], excess[kind], 0.0)) for kind in excess)
    figures = {
        "severity": jnp.sum(jnp.where(load <= 1, 0.0, load**2)),
        "worst_loading": load.max(),
        "violation": violation + jnp.maximum(flow.lost_load, 0.0) / grid.topology.base_mva,
        "lost_load": flow.lost_load,
        "lost_generation": flow.lost_generation,
        "worst_vm": flow.vm[worst_bus],
        "worst_vm_limit": found["vm"].nearest()[1][worst_bus],
        "min_vm": jnp.min(jnp.where(live, flow.vm, jnp.inf)),
        "max_vm": jnp.max(jnp.where(live, flow.vm, -jnp.inf)),
        "hottest_temperature": flow.temperature.max(),
    }
    return (
        {name: jnp.where(flow.converged, row, -1) for name, row in rows.items()}
        | {name: jnp.sum(flow.converged & events) for name, events in counts.items()}
        | {name: jnp.where(flow.converged, value, jnp.nan) for name, value in figures.items()}
        | {"status": flow.status}
    )


@partial(jax.jit, static_argnames=("kinds", "options", "path"))
def _assess(
    grid: Grid,
    heat: ThermalModel | None,
    start: Flow,
    batch: Contingency,
    seconds: Array | None,
    bounds: tuple[Array, Array],
    *,
    kinds: Kinds,
    options: tuple[tuple[str, Any], ...],
    path: str,
) -> dict[str, Array]:
    rating, max_temperature = bounds

    def one(contingency: Contingency) -> dict[str, Array]:
        after = without(grid, contingency)
        flow = power_flow(after, heat, start=start, after=seconds, **dict(options))
        left = rating_after(grid, rating, contingency)
        found = _measure(kinds, after, flow, left, max_temperature)
        return (
            found
            if seconds is None
            else found | {"warming": jnp.max(flow.temperature - start.temperature)}
        )

    return jax.vmap(one)(batch)


def screen(
    grid: Grid,
    heat: ThermalModel | None = None,
    *,
    outages: Outages = ALL_BRANCHES,
    outage_rating: str = "A",
    flow_limit: str = "terminal",
    max_temperature: ArrayLike | None = None,
    q_limits: bool = False,
    release_q_limits: bool = False,
    islands: str = "fail",
    rank_by: str = "severity",
    duration: float | None = None,
) -> Screening:
    """Solve the `grid` under the thermal model `heat` after each outage, and rank the outages.

    Args:
        outages: Names such as `1-2`, `gen:3` and `1-2+gen:3`, `all` for every branch in service,
            and `all-gens` for every generator.
        outage_rating: `A`, `B` or `C`. A branch whose rating B or C is 0 keeps rating A.
        flow_limit: What a rating limits, as in `loading`.
        max_temperature: In °C, for every branch or by branch.
        q_limits: Whether generators are held to their reactive limits.
        release_q_limits: The same, and a unit returns to voltage control when it can.
        islands: `drop` solves what is still joined to a reference, and `fail` does not.
        rank_by: `severity` ranks by overloads alone, and `violation` by every limit.
        duration: Seconds. Each outage then has the temperatures reached in that time from the
            intact network's, in place of the steady ones.
    """
    require_choice("ranking", rank_by, RANKINGS)
    if duration is not None:
        require_transient(grid, heat, duration, "duration")
    options: dict[str, Any] = {
        "q_limits": bool(q_limits),
        "release_q_limits": bool(release_q_limits),
        "islands": islands,
    }
    start = power_flow(grid, heat, **options)
    listed = list_outages(grid, outages)
    if not listed:
        raise InputError("There is no outage to screen: none was named, or nothing is in service.")
    hottest = temperature_limits(grid, heat, max_temperature)
    bounds = outage_ratings(grid, outage_rating), hottest
    kinds, whole = Kinds.of(grid, flow_limit, hottest, set_points=True), stacked(listed)

    def assess(places: np.ndarray, size: int, steps: int) -> dict[str, np.ndarray]:
        rules = tuple((options | {"steps": steps}).items())
        found = [
            _assess(
                *(grid, heat, start, jax.tree.map(partial(np.take, indices=part, axis=0), whole)),
                *(duration, bounds),
                kinds=kinds,
                options=rules,
                path=solver_path(),
            )
            for part in np.resize(places, (-(-len(places) // size), size))
        ]
        return {
            key: np.concatenate([part[key] for part in found])[: len(places)] for key in found[0]
        }

    # Only networks of thousands of branches need more than one batch.
    pieces = -(-len(listed) * grid.topology.n_branch // _MOST_VALUES_AT_ONCE)
    size = -(-len(listed) // pieces)
    columns = assess(np.arange(len(listed)), size, steps=2)
    if duration is not None:
        mild = (columns.pop("warming") < _MILD_WARMING) & (columns["min_vm"] > _MILD_VOLTAGE)
        if len(harsh := np.flatnonzero(~mild & ~np.isin(columns["status"], UNSOLVABLE))):
            closer = assess(harsh, min(size, _HARSH_AT_ONCE), STEPS)
            for key, column in columns.items():
                column[harsh] = closer[key]
    columns["name"] = np.array([outage.name for outage in listed])
    columns["row"] = np.array(
        [INTACT if outage.branch_row is None else outage.branch_row for outage in listed]
    )
    status = columns["status"]
    warn_of_low_voltage(columns["name"].tolist(), columns["min_vm"] < LOW_VOLTAGE)
    group = np.select([np.isin(status, UNSOLVABLE), status == Status.CONVERGED], [2, 1], 0)
    keys = (-np.nan_to_num(columns[key]) for key in ("worst_loading", rank_by))
    order = np.lexsort((*keys, group))
    return Screening(**{key: column[order] for key, column in columns.items()})
