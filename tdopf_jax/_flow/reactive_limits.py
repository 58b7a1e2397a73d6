"""Reactive limits: the outer loop that clamps generators, and may release them again."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.generators import at_same_bus, one_at_each_bus
from tdopf_jax._flow.result import Flow, Start
from tdopf_jax._flow.sharding import as_carry
from tdopf_jax._grid import BusType, Grid
from tdopf_jax._pytree import with_fields

_Q_MARGIN = 5e-6  # MVAr
_VOLTAGE_MARGIN = 1e-7  # p.u.
_PATIENCE = 3
"""After so many rounds that leave no fewer units in the wrong, one bus switches at a time."""
MOST_RELEASES = 4
"""A bus that has been released this often stays clamped, so the loop ends on any network."""


class Controls(NamedTuple):
    """What reactive limits change. All are by generator."""

    regulating: Array
    gen_q: Array


class _Round(NamedTuple):
    flow: Flow
    controls: Controls
    side: Array
    """By generator: 1 on its upper limit, -1 on its lower, and otherwise 0."""
    releases: Array
    fewest_wrong: Array
    idle_rounds: Array


Solver = Callable[[Grid, dict[str, Array], Controls, Start | None], Flow]


def _clamped(grid: Grid, side: Array, gen_q: Array) -> Array:
    low, high = (jnp.asarray(limit, gen_q.dtype) for limit in (grid.q_min, grid.q_max))
    return jnp.where(side > 0, high, jnp.where(side < 0, low, gen_q))


def _violations(grid: Grid, running: Array, now: _Round) -> Array:
    """The side of each generator that has newly passed a limit."""
    topology, flow = grid.topology, now.flow
    above = flow.gen_q > grid.q_max + _Q_MARGIN
    below = flow.gen_q < grid.q_min - _Q_MARGIN
    limited = running & (topology.bus_type[topology.gen_bus] != BusType.REFERENCE)
    limited &= (now.side == 0) & ~jnp.isnan(flow.vm[topology.gen_bus])
    return jnp.where(limited, above.astype(jnp.int32) - below.astype(jnp.int32), 0)


def _releasable(grid: Grid, may_regulate: Array, now: _Round) -> Array:
    """The units at buses whose limit pushes the voltage past its set-point."""
    topology = grid.topology
    vm = now.flow.vm[topology.gen_bus]
    margin = max(_VOLTAGE_MARGIN, 100 * float(jnp.finfo(vm.dtype).eps))
    direction = jnp.sign(at_same_bus(topology, now.side)).astype(vm.dtype)
    past = direction * (vm - jnp.asarray(grid.gen_v, vm.dtype)) > margin
    past &= one_at_each_bus(topology, may_regulate, last=True)
    at_bus = at_same_bus(topology, past.astype(jnp.int32)) > 0
    return may_regulate & at_bus & (now.releases < MOST_RELEASES)


def _search(
    solve: Solver,
    grid: Grid,
    inputs: dict[str, Array],
    controls: Controls,
    start: Start | None,
    release: bool,
) -> _Round:
    """Switch every unit that is in the wrong and solve again, until there is none.

    With release this is block principal pivoting, which falls back on the first bus alone when
    switching them all makes no progress.
    """
    topology = grid.topology

    def wrong(now: _Round) -> tuple[Array, Array]:
        passed = _violations(grid, inputs["running"], now)
        if not release:
            return passed, jnp.zeros_like(controls.regulating)
        return passed, _releasable(grid, controls.regulating, now)

    def unsettled(now: _Round) -> Array:
        passed, freed = wrong(now)
        return jnp.any((passed != 0) | freed)

    def switch(now: _Round) -> _Round:
        passed, freed = wrong(now)
        if release:
            switching = (passed != 0) | freed
            count = switching.sum(dtype=jnp.int32)
            idle = jnp.where(count < now.fewest_wrong, 0, now.idle_rounds + 1)
            now = now._replace(fewest_wrong=jnp.minimum(count, now.fewest_wrong), idle_rounds=idle)
            buses = jnp.asarray(topology.gen_bus)
            chosen = (idle < _PATIENCE) | (buses == buses[jnp.argmax(switching)])
            passed, freed = jnp.where(chosen, passed, 0), freed & chosen
        side = jnp.where(freed, 0, now.side + passed)
        # The bus's other generators keep the output that they had.
        regulating = now.controls.regulating & (at_same_bus(topology, jnp.abs(passed)) == 0)
        switched = Controls(regulating | freed, _clamped(grid, side, now.flow.gen_q))
        flow = solve(grid, inputs, switched, (now.flow.vm, now.flow.va, now.flow.temperature))
        return now._replace(
            flow=with_fields(flow, iterations=flow.iterations + now.flow.iterations),
            controls=switched,
            side=side,
            releases=now.releases + freed.astype(jnp.int32),
        )

    zeros = jnp.zeros(topology.n_gen, jnp.int32)
    first = solve(grid, inputs, controls, start)
    carry = _Round(first, controls, zeros, zeros, jnp.int32(topology.n_gen + 1), jnp.int32(0))
    return jax.lax.while_loop(
        unsettled, lambda now: as_carry(switch(now), grid), as_carry(carry, grid)
    )


def solve_within_limits(
    solve: Solver,
    grid: Grid,
    inputs: dict[str, Array],
    controls: Controls,
    start: Start | None,
    release: bool,
) -> Flow:
    """Only the last solve is differentiated: which units are clamped does not change smoothly."""
    plain = jax.lax.stop_gradient((grid, inputs, controls, start))
    flow, last, side, *_ = _search(solve, *plain, release)

    gen_q = jnp.where(controls.regulating, last.gen_q, controls.gen_q)
    last = last._replace(gen_q=_clamped(grid, side, gen_q))
    # After a failure the last solve must fail too, not find an answer from another start.
    vm = jnp.where(flow.converged, flow.vm, jnp.inf)
    temperature = jnp.where(flow.converged, flow.temperature, jnp.inf)
    final = solve(grid, inputs, last, (vm, flow.va, temperature))
    status = jnp.where(flow.converged, final.status, flow.status)
    return with_fields(final, status=status, iterations=flow.iterations + final.iterations)
