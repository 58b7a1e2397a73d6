"""The screen: many outages solved as one batch, and ranked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._batches import each_batch, even_size, in_batches, joined, rows_at, vmap_in_batches
from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow, Status, devices, power_flow
from tdopf_jax._flow.low_voltage import LOW_VOLTAGE, warn_of_low_voltage
from tdopf_jax._flow.paths import Kernels, chosen_kernels, placed
from tdopf_jax._flow.regulation.choice import regulating, warn_of_hunting
from tdopf_jax._flow.regulation.settings import as_regulated
from tdopf_jax._flow.through_time import STEPS
from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS
from tdopf_jax._limits.loading import energised, is_rated, screening_measure
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._security.assess import Assessment, assess, judge_state
from tdopf_jax._security.columns import columns_of
from tdopf_jax._security.connectivity import is_unsolvable
from tdopf_jax._security.contingency import INTACT, Contingency, stacked, together
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import (
    ALL_BRANCHES,
    NO_OUTAGE,
    Outage,
    Outages,
    list_outages,
    parse_outage,
)
from tdopf_jax._security.options import ReactiveOptions, SecurityOptions

RANKINGS = ("severity", "violation")
_BRANCH_STATES_AT_ONCE = 2**25
"""The most branches times outages in a batch. That is some seconds of work, and Ctrl-C is heard
between batches."""
_BRANCH_STATES_IN_TILE = 2**20
"""A batch is solved in tiles of this many branches times outages. A tile's flows take 60 MB, which
the next tile reuses."""
_FEWEST_IN_TILE = 64
_CARD_TILES = 8
"""A GPU's tile is this many times the size of a CPU's."""
_QUICK_STEPS = 2
"""With a duration, every outage is first solved with only this many steps in time."""
_MILD_WARMING = 125.0
"""An outage that warms a branch by this many °C is solved again with the full steps."""
_MILD_VOLTAGE = 0.85
"""An outage that takes a voltage down to this many p.u. is solved again too. Inside both bounds,
the quick steps were right to 0.12 °C on three networks."""
_REPEATED_AT_ONCE = 32
"""The size of a batch of outages that are solved again. They are few, so a larger batch would be
mostly padding."""


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Screening:
    """The ranked results of `screen`, as arrays with one entry for each outage.

    Those that fail to solve come first, then the rest from the worst down, then those that are
    islanded or leave no slack.

    Rows count from 0. Where `status` is not converged, floats are NaN, counts are 0 and the rows of
    branches and buses in the result are -1.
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
    """How many buses are cut off."""
    lost_load: np.ndarray = field(default_factory=_empty)
    """The MW that the buses which are cut off were to take."""
    lost_generation: np.ndarray = field(default_factory=_empty)
    """The MW that the buses which are cut off were to make."""
    other_violations: np.ndarray = field(default_factory=_empty)
    """How many other limits are broken: on interfaces, voltage changes, angles and DC lines."""
    hunting: np.ndarray = field(default_factory=_empty)
    """The row of the first regulator that hunts and was stopped, or -1."""
    new_overloads: np.ndarray = field(default_factory=_empty)
    new_voltage_violations: np.ndarray = field(default_factory=_empty)
    new_overheated: np.ndarray = field(default_factory=_empty)
    new_gen_violations: np.ndarray = field(default_factory=_empty)
    new_other_violations: np.ndarray = field(default_factory=_empty)
    new_worst_bus: np.ndarray = field(default_factory=_empty)
    new_worst_vm: np.ndarray = field(default_factory=_empty)
    new_worst_vm_limit: np.ndarray = field(default_factory=_empty)
    """Each `new_` field is as above, but leaves out the limits already broken before the outage."""


class IntactLimit(NamedTuple):
    """One kind of limit before any outage, by row and in p.u."""

    broken: Array
    value: Array
    nearest_bound: Array


@jax.jit
def intact_limits(criteria: Criteria, grid: Grid, flow: Flow) -> dict[str, IntactLimit]:
    """The intact network's limits, by kind."""
    limits = judge_state(criteria, grid, together([NO_OUTAGE]), flow, before=flow).limits
    return {kind: IntactLimit(x.broken(), x.value, x.nearest_bound()) for kind, x in limits.items()}


def _needs_full_steps(found: Assessment, before: Assessment) -> Array:
    """Whether the quick steps in time may have misjudged an outage."""
    flow = found.flow
    is_mild = jnp.max(flow.temperature - before.flow.temperature) < _MILD_WARMING
    is_mild &= ~jnp.any(flow.vm <= _MILD_VOLTAGE, where=energised(found.grid, flow))
    is_mild &= flow.converged
    in_doubt = jnp.array(False)
    for kind, limit in found.limits.items():
        # The error of the quick steps is a small part of the change that the outage makes. A unit
        # that is clamped to its limit has an excess of exactly 0, with no error.
        excess = limit.excess()
        move = jnp.abs(excess - before.limits[kind].excess())
        margin = jnp.minimum(KINDS[kind].quick_step_margin, move)
        in_doubt |= jnp.any((jnp.abs(excess) < margin) & (excess != 0))
    return ~is_mild | in_doubt


@partial(jax.jit, static_argnames=("steps", "kernels"))
def _screen_batch(
    criteria: Criteria,
    grid: Grid,
    heat: ThermalModel | None,
    before: Flow,
    already: dict[str, Array],
    batch: Contingency,
    *,
    steps: int,
    kernels: Kernels,
) -> dict[str, Array]:
    """The columns of the results for a batch of outages.

    `before` is the intact network's flow, and `already` marks the limits that it breaks. After
    quick steps in time, a further column `repeat` marks the outages that need the full steps.
    """

    def one(outage: Contingency) -> dict[str, Array]:
        found = assess(
            criteria,
            grid,
            heat,
            outage,
            start=before._state,
            before=before,
            steps=steps,
            kernels=kernels,
        )
        unchanged = judge_state(criteria, grid, outage, before, before=before)
        # A limit may be milder after an outage. Breaking it is then new, unless the intact flow
        # breaks the milder limit too.
        not_new = {kind: broken & unchanged.broken(kind) for kind, broken in already.items()}
        columns = columns_of(found, not_new)
        if criteria.duration is not None and steps == _QUICK_STEPS:
            columns["repeat"] = _needs_full_steps(found, unchanged)
        return columns

    scale = 1 if devices.platform() == "cpu" else _CARD_TILES
    at_once = max(_FEWEST_IN_TILE, scale * _BRANCH_STATES_IN_TILE // grid.topology.n_branch)
    return vmap_in_batches(one, at_once, batch)


@as_one_step
def screen(
    grid: Grid,
    heat: ThermalModel | None = None,
    *,
    outages: Outages = ALL_BRANCHES,
    outage_rating: str = "A",
    flow_limit: str = "terminal",
    max_temperature: ArrayLike | None = None,
    q_limits: bool | None = None,
    release_q_limits: bool = False,
    regulate: str | None = None,
    islands: str = "fail",
    rank_by: str = "severity",
    duration: float | None = None,
    outage_limits: str | Sequence[str] | None = None,
    outage_vmin: float | None = None,
    outage_vmax: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Screening:
    """Solve the `grid` under the thermal model `heat` after each outage, and rank the outages.

    Args:
        outages: Names such as `1-2`, `gen:3` and `1-2+gen:3`, `all` for every branch in service,
            `all-gens` for every generator, and `worst:5`.
        outage_rating: `A`, `B` or `C`. A branch whose rating B or C is 0 keeps rating A.
        flow_limit: What a rating limits, as in `loading`.
        max_temperature: In °C, for every branch or by branch.
        q_limits: False ignores the generators' reactive limits. With True, a unit that reaches one
            stays on it. By default it also returns to voltage control when it can.
        release_q_limits: Asks for that default by name, whatever `q_limits` is.
        regulate: Which automatic controls act, as in `power_flow`. After an outage they begin
            from where they are in the intact network.
        islands: `drop` solves what is still joined to a reference, and `fail` does not.
        rank_by: `severity` ranks by overloads and then by the load lost,
            and `violation` by every limit.
        duration: Seconds. Each outage then has the temperatures reached in that time from the
            intact network's, in place of the steady ones.
        outage_limits: The kinds of limit that hold after an outage, as in `Problem`.
        outage_vmin: After an outage, every bus may fall to this voltage, in p.u.
        outage_vmax: After an outage, every bus may rise to this voltage.
        progress: Called with the number of outages solved, and their total.
    """
    security = SecurityOptions.among(locals())
    reactive = ReactiveOptions.among(locals()).or_else("release")
    require_choice("ranking", rank_by, RANKINGS, about="rank_by")
    grid = regulating(grid, regulate)
    with placed():
        before = power_flow(grid, heat, islands=islands, **vars(reactive))
    criteria = Criteria.of(grid, heat, security, reactive)
    listed = select_outages(criteria, grid, heat, outages)
    if not listed:
        raise InputError("There is no outage to screen: none was named, or nothing is in service.")

    whole = stacked(listed)
    with placed():
        intact = jax.device_get(intact_limits(criteria, grid, before))
    already = {kind: limit.broken for kind, limit in intact.items() if limit.broken.any()}
    # The outages share the factors of this grid, so it should be where they begin.
    settled = grid if before.settings is None else jax.jit(as_regulated)(grid, before)
    solve = partial(
        _screen_batch, criteria, settled, heat, before, already, kernels=chosen_kernels()
    )
    with placed(len(listed) * grid.topology.n_bus):
        size = even_size(len(listed), _BRANCH_STATES_AT_ONCE // grid.topology.n_branch)
        batches = []
        for first, batch in each_batch(partial(solve, steps=_QUICK_STEPS), size, whole):
            batches.append(batch)
            if progress is not None:
                progress(first + len(batch["status"]), len(listed))
        columns = joined(batches)
        needs_full_steps = columns.pop("repeat", False)
        repeated = np.flatnonzero(needs_full_steps & ~is_unsolvable(columns["status"]))
        if len(repeated):
            size = min(size, _REPEATED_AT_ONCE)
            accurate = in_batches(partial(solve, steps=STEPS), size, rows_at(whole, repeated))
            for name, column in columns.items():
                column[repeated] = accurate[name]

    columns["name"] = np.array([outage.name for outage in listed])
    columns["row"] = np.array(
        [INTACT if outage.branch_row is None else outage.branch_row for outage in listed]
    )
    warn_of_low_voltage(columns["name"].tolist(), columns["min_vm"] < LOW_VOLTAGE)
    hunts = np.isin(np.arange(grid.topology.n_regulator), columns["hunting"])
    warn_of_hunting(grid.topology, hunts, " after some outages")
    order = _ranking(columns, rank_by)
    return Screening(**{key: column[order] for key, column in columns.items()})


def _ranking(columns: dict[str, np.ndarray], rank_by: str) -> np.ndarray:
    """The order that `Screening` describes. Ties go to the load lost, and then to the loading."""
    status = columns["status"]
    group = np.select([is_unsolvable(status), status == Status.CONVERGED], [2, 1], 0)
    worst_first = [-np.nan_to_num(columns[key]) for key in ("worst_loading", "lost_load", rank_by)]
    return np.lexsort((*worst_first, group))  # the last key counts most


def select_outages(
    criteria: Criteria, grid: Grid, heat: ThermalModel | None, outages: Outages
) -> tuple[Outage, ...]:
    """The distinct outages that these names stand for, `worst:N` among them."""
    return list_outages(grid, outages, partial(_worst, criteria, grid, heat))


def _worst(criteria: Criteria, grid: Grid, heat: ThermalModel | None, count: int) -> list[Outage]:
    """The `count` branch outages that `worst:N` stands for.

    They are ranked as in the paper, by steady overloads with no reactive limits. The study's other
    limits do not count, so that the name means the same in every command.
    """
    if not is_rated(grid):
        raise InputError("Outages are ranked by overloads, and no branch has a rating. Name them.")
    with placed():
        intact = power_flow(grid, heat, q_limits=False, islands=criteria.islands)
    if not intact.converged:
        raise InputError(
            "Outages are ranked at the case's own set-points, and its power flow does not "
            "converge there. Name the outages, or ask for all."
        )
    ranking = screen(
        grid,
        heat,
        outage_rating=criteria.outage_rating,
        flow_limit=screening_measure(criteria.flow_limit),
        islands=criteria.islands,
        q_limits=False,
    )
    # A screen breaks ties by the load lost, which would change what the name stands for.
    by_loading = -np.nan_to_num(ranking.worst_loading)
    by_severity = -np.nan_to_num(ranking.severity)
    is_solved = ranking.status == Status.CONVERGED
    order = np.lexsort((ranking.row, by_loading, by_severity, is_solved))
    solvable = order[~is_unsolvable(ranking.status[order])]
    return [parse_outage(grid.topology, name) for name in ranking.name[solvable[:count]]]
