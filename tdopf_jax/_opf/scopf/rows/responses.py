"""Derivatives of the flows after outages: forward from the loads, and back to the controls."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import each_batch, rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._flow.through_time import series_current_squared
from tdopf_jax._grid import Grid
from tdopf_jax._limits.temperature import Temperature
from tdopf_jax._limits.tolerances import VERDICT_MISMATCH
from tdopf_jax._limits.values import Places, fields_in, values_in
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limit_ids import LimitAxis, LimitIds
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.padding import Padding
from tdopf_jax._physics.branch import TEMPERATURE_BASE
from tdopf_jax._physics.parameters import conductors
from tdopf_jax._security.assess import Assessment
from tdopf_jax._security.contingency import Contingency, without

_BUS_STATES_AT_ONCE = 2**16
"""The slopes of a larger batch would not fit in the buffers that the C library reuses."""
_FEWEST_AT_ONCE = 8
_MOST_AT_ONCE = 64
"""A round may ask for only a few states, so a larger batch would be mostly padding."""
_WORTH_A_PROGRAM = 100
"""So many solves that need no slopes repay the compiling of a program that finds none."""
_PROBES_A_SOLVE = 4
"""One solve of a state serves so many probes. The outage of one branch needs four."""
_NUDGE = 1e-4
"""The share by which a squared current is raised, to find how much hotter that makes a branch."""


class Probes(NamedTuple):
    """Each is one more p.u. of load at a bus, after an outage. They are sorted by state."""

    state: np.ndarray
    power: np.ndarray
    """0 for P, and 1 for Q."""
    bus: np.ndarray


class Response(NamedTuple):
    """One state's power flow, and its slopes toward a few probes.

    Stage 0 is the flow that most limits hold in. If an action is awaited, stage 1 is the flow
    until then.
    """

    values: list[Array]
    """(stage, place), in parts along the places. To join them would copy them all."""
    slopes: list[Array]
    """(probe, stage, place), in the same parts."""
    sides: Array
    """(side, limit): the excesses."""
    warming: Array
    """(stage, branch): the p.u. of temperature that a p.u. of squared series current adds."""
    carried: Array
    """(stage, branch): the °C that are left of each °C more before the outage."""


class Wanted(NamedTuple):
    """Some entries of one field of the responses."""

    probe: np.ndarray
    """By entry. Except for a slope, any probe of the right state will do."""
    place: tuple[np.ndarray, np.ndarray]
    """Along the field's last two axes."""


class _Solved(NamedTuple):
    sides: Array
    flows: list[Flow]
    """By stage."""


def _batch_size(problem: Formulation) -> int:
    fitting = _BUS_STATES_AT_ONCE // problem.grid.topology.n_bus
    whole_tiles = fitting - fitting % _FEWEST_AT_ONCE
    return int(np.clip(whole_tiles, _FEWEST_AT_ONCE, _MOST_AT_ONCE))


def _sides(found: Assessment) -> Array:
    """(side, limit)."""
    by_side = zip(*(limit.sides() for limit in found.limits.values()), strict=True)
    return jnp.stack([jnp.concatenate(by_kind) for by_kind in by_side])


def _stages(found: Assessment) -> list[Flow]:
    return [found.flow] if found.until_action is None else [found.flow, found.until_action]


def _moves_in(at: Margins, states: np.ndarray) -> np.ndarray | None:
    if at.problem.remedies is None:
        return None
    return at.moves.table(states, len(at.problem.levers.row))


def _heating(
    problem: Formulation, grid: Grid, flow: Flow, before: Flow | None
) -> tuple[Array, Array]:
    """A flow's `warming` and `carried`. It is a transient if a flow `before` it is given."""
    if problem.heat is None or Temperature.name not in problem.criteria.kinds:
        return jnp.zeros(0), jnp.zeros(0)
    lines = conductors(grid, problem.heat)
    current = series_current_squared(grid, lines, flow)
    more = _NUDGE * (current + _NUDGE)
    if before is None:
        heat, slope = lines.net_heat(flow.temperature, current)
        gain = lines.net_heat(flow.temperature, current + more)[0] - heat
        return -gain / (slope * more * TEMPERATURE_BASE), jnp.zeros_like(gain)
    first = before.temperature
    seconds = problem.criteria.duration
    assert seconds is not None
    as_it_is, from_warmer, with_more = jax.vmap(partial(lines.warmed, seconds=seconds))(
        jnp.stack([first, first + 1, first]), jnp.stack([current, current, current + more])
    )
    return (with_more - as_it_is) / (more * TEMPERATURE_BASE), from_warmer - as_it_is


@partial(jax.jit, static_argnames="has_slopes")
def _respond(
    problem: Formulation,
    x: Array,
    outages: Contingency,
    moves: Array | None,
    power: Array,
    bus: Array,
    *,
    has_slopes: bool,
) -> Response:
    """By state. `power` and `bus` are (state, probe)."""
    grid = problem.layout.apply(problem.grid, x)
    topology = grid.topology
    has_transient = problem.criteria.timed_kind is not None
    # A probe acts only after the outage, so the intact flow is solved here, without it.
    before = None
    if has_transient or problem.criteria.needs_intact_flow:
        before = problem.steady_flow(grid, VERDICT_MISMATCH)

    def one(outage: Contingency, moves: Array | None, power: Array, bus: Array) -> Response:
        def at(static_p: Array, static_q: Array) -> tuple[list[Array], _Solved]:
            loaded = grid.replace(static_p=static_p, static_q=static_q)
            found = problem.assess(
                loaded, outage, tolerance=VERDICT_MISMATCH, moves=moves, before=before
            )
            by_stage = [fields_in(topology, flow) for flow in _stages(found)]
            values = [jnp.stack(field) for field in zip(*by_stage, strict=True)]
            return values, _Solved(sides=_sides(found), flows=_stages(found))

        def toward(power: Array, bus: Array) -> tuple[list[Array], list[Array], _Solved]:
            # A static injection, unlike a load, follows neither its voltage nor a contingency.
            more = jnp.where(jnp.arange(topology.n_bus) == bus, -topology.base_mva, 0.0)
            change = jnp.where(power == 0, more, 0.0), jnp.where(power == 1, more, 0.0)
            return jax.jvp(at, (grid.static_p, grid.static_q), change, has_aux=True)

        values, slopes, (sides, flows) = jax.vmap(toward, out_axes=(None, 0, None))(power, bus)
        by_stage = []
        for flow in flows:
            is_transient = has_transient and flow is flows[-1]
            by_stage.append(
                _heating(problem, without(grid, outage), flow, before if is_transient else None)
            )
        warming, carried = map(jnp.stack, zip(*by_stage, strict=True))
        return Response(
            values=values,
            slopes=slopes if has_slopes else [],
            sides=sides,
            warming=warming,
            carried=carried,
        )

    return jax.vmap(one)(outages, moves, power, bus)


def responses(at: Margins, probes: Probes, **wanted: Wanted) -> dict[str, np.ndarray]:
    """The wanted entries, by field of `Response`. The whole responses would not fit in memory."""
    problem = at.problem
    size = _batch_size(problem)
    padding = Padding(problem)
    outages = jax.device_get(problem.states.outages)

    # Each probe gets a slot in one solve of its state.
    rank_in_state = np.arange(len(probes.state)) - np.searchsorted(probes.state, probes.state)
    slot = rank_in_state % _PROBES_A_SOLVE
    solve = np.cumsum(slot == 0) - 1
    state_of_solve = probes.state[slot == 0]
    power, bus = np.zeros((2, solve[-1] + 1, _PROBES_A_SOLVE), int)
    power[solve, slot] = probes.power
    bus[solve, slot] = probes.bus

    has_slopes = np.isin(np.arange(len(bus)), solve[wanted["slopes"].probe])
    if np.count_nonzero(~has_slopes) < _WORTH_A_PROGRAM:
        has_slopes[:] = True

    def respond(has_slopes: bool, solves: np.ndarray) -> Response:
        states = state_of_solve[solves]
        return _respond(
            padding.problem,
            padding.controls(at.x),
            rows_at(outages, states),
            padding.moves(_moves_in(at, states)),
            power[solves],
            bus[solves],
            has_slopes=has_slopes,
        )

    found = {name: np.zeros(len(entries.probe)) for name, entries in wanted.items()}
    for with_slopes in np.unique(has_slopes).tolist():
        solves = np.flatnonzero(has_slopes == with_slopes)
        line = np.full(len(bus), -1)
        line[solves] = np.arange(len(solves))
        batch_of = {name: line[solve[entries.probe]] // size for name, entries in wanted.items()}
        for first, batch in each_batch(partial(respond, with_slopes), size, solves):
            for name, (probe, place) in wanted.items():
                own = np.flatnonzero(batch_of[name] == first // size)
                leading = [line[solve[probe[own]]] - first]
                if name == "slopes":
                    leading.append(slot[probe[own]])
                parts = jax.tree.leaves(getattr(batch, name))
                found[name][own] = _picked(parts, [*leading, place[0][own]], place[1][own])
    return found


def _picked(parts: list[np.ndarray], leading: list[np.ndarray], last: np.ndarray) -> np.ndarray:
    """Some entries of the array that the `parts` would make along their last axis."""
    found = np.zeros(len(last))
    first = 0
    for part in parts:
        own = np.flatnonzero((first <= last) & (last < first + part.shape[-1]))
        found[own] = part[*(index[own] for index in leading), last[own] - first]
        first += part.shape[-1]
    return found


class Gradient(NamedTuple):
    """For a p.u. of each control, and for a MW and a MVAr of each load."""

    x: np.ndarray
    load_p: np.ndarray
    load_q: np.ndarray


@jax.jit
def _pull_back(
    problem: Formulation,
    x: Array,
    outages: Contingency,
    moves: Array | None,
    weights: tuple[Array, Array],
) -> Gradient:
    """Of a weighted sum over some states. The `weights` are on their sides and on their values."""

    def one(outage: Contingency, moves: Array | None, weights: tuple[Array, Array]) -> Gradient:
        def at(x: Array, load_p: Array, load_q: Array) -> tuple[Array, Array]:
            grid = problem.layout.apply(problem.with_more_load(load_p, load_q), x)
            found = problem.assess(grid, outage, tolerance=VERDICT_MISMATCH, moves=moves)
            return _sides(found), values_in(grid.topology, found.flow)

        none = jnp.zeros(problem.grid.topology.n_bus)
        return Gradient(*jax.vjp(at, x, none, none)[1](weights))

    by_state = jax.vmap(one)(outages, moves, weights)
    return jax.tree.map(lambda each: jnp.nan_to_num(each).sum(axis=0), by_state)


def gradient(at: Margins, limits: LimitIds, weight: np.ndarray, of_intact: np.ndarray) -> Gradient:
    """Of a weighted sum of excesses, plus one of the intact network's values.

    The limits are sorted by state. It takes one adjoint solve for each state.
    """
    problem = at.problem
    size = _batch_size(problem)
    padding = Padding(problem)
    outages = jax.device_get(problem.states.outages)
    axis = LimitAxis.of(problem)
    place = axis.places(limits)
    states = np.union1d(0, limits.state)
    line = np.searchsorted(states, limits.state)

    parts = []
    for first in range(0, len(states), size):
        own = slice(*np.searchsorted(line, [first, first + size]))
        on_sides = np.zeros((size, 2, axis.size))
        np.add.at(on_sides, (line[own] - first, limits.side[own], place[own]), weight[own])
        on_values = np.zeros((size, Places.of(problem.grid.topology).size))
        if first == 0:
            on_values[0] = of_intact
        chosen = rows_at(states, np.arange(first, first + size))
        part = _pull_back(
            padding.problem,
            padding.controls(at.x),
            rows_at(outages, chosen),
            padding.moves(_moves_in(at, chosen)),
            (on_sides, on_values),
        )
        parts.append(jax.device_get(part))
    total = Gradient(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
    return total._replace(x=total.x[padding.own_controls] * problem.layout.base)
