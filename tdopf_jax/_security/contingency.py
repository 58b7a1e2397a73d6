"""Contingencies as arrays, so that a batch of every kind is one compiled program."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import InputError
from tdopf_jax._grid import BRANCH_SHUNTS, Grid
from tdopf_jax._pytree import concrete, pytree, with_fields
from tdopf_jax._security.changes import Changes, changed, stacked_changes
from tdopf_jax._security.names import (
    NO_OUTAGE,
    NONE,
    Outage,
    Outages,
    as_list,
    joined_to,
    parse_outage,
    refuse_couplers,
)

INTACT = -1
"""The row that stands for no element."""
_NO_ROWS = np.zeros(0, int)


@pytree
@dataclass(frozen=True, eq=False)
class Contingency:
    """The rows, from 0, of the elements that trip together, padded with -1.

    Each array's last axis runs over the elements. `contingencies` gives a batch, with a leading
    axis for `jax.vmap`.

    Args:
        branches: The branch rows.
        gens: The generator rows.
        dc_lines: The DC line rows.
        buses: The rows of the buses that are disconnected, with all that joins them, if any are.
        shunts: The rows of the switched shunts among the regulators, if any trip.
        changes: By leaf of the grid, how its load, generation or shunts change, if any do.
    """

    branches: Array | np.ndarray
    gens: Array | np.ndarray
    dc_lines: Array | np.ndarray
    buses: Array | np.ndarray | None = None
    shunts: Array | np.ndarray | None = None
    changes: dict[str, Changes] | None = None


def contingencies(grid: Grid, outages: Outages) -> Contingency:
    """A batch of contingencies, one for each name, to map `without` over.

    `outages` are names such as `1-2`, `gen:3` and `1-2+gen:3`, or branch rows from 0, in the
    network `grid`. The name `none` opens nothing.
    """
    parsed = [
        NO_OUTAGE if outage == NONE else parse_outage(grid.topology, outage)
        for outage in as_list(outages)
    ]
    return stacked(parsed)


def stacked(outages: Sequence[Outage]) -> Contingency:
    """The outages as one batch, with a line for each.

    A kind of element that no outage trips gets no columns, and so costs nothing in a solve.
    """

    def padded(kind: str) -> np.ndarray:
        lists = [getattr(outage, kind) for outage in outages]
        table = np.full((len(lists), max(map(len, lists), default=0)), INTACT)
        for line, rows in zip(table, lists, strict=True):
            line[: len(rows)] = rows
        return table

    return Contingency(
        branches=padded("branches"),
        gens=padded("gens"),
        dc_lines=padded("dc_lines"),
        buses=padded("buses") if any(outage.buses for outage in outages) else None,
        shunts=padded("shunts") if any(outage.shunts for outage in outages) else None,
        changes=stacked_changes([outage.changes for outage in outages]),
    )


Element = str | ArrayLike | Contingency | Outage


def without(grid: Grid, row: Element | Sequence[Element]) -> Grid:
    """The `grid` with more elements out of service.

    `row` is a name (`1-2`, `gen:3`, `dc:1`, `bus:7`, `load:5 by 50%`, or several joined by `+`),
    a branch row from 0, one `Contingency`, or a list of those. Rows may be traced, and row -1 opens
    nothing. A row of parallel circuits loses one of them, and the rows of a `trip_group` open
    together. A traced branch row that the network lacks opens every branch, so that it cannot pass
    for an outage.
    """
    elements = row if isinstance(row, list | tuple) else [row]
    for each in elements:
        if isinstance(each, str):
            each = parse_outage(grid.topology, each)
        if isinstance(each, Outage):
            each = together([each])
        if not isinstance(each, Contingency):
            each = Contingency(branches=each, gens=_NO_ROWS, dc_lines=_NO_ROWS)  # type: ignore[arg-type]
        grid = _tripped(grid, each)
    return grid.replace(in_service=jnp.asarray(grid.in_service).astype(bool))


def _tripped(grid: Grid, outage: Contingency) -> Grid:
    topology = grid.topology
    for row in _rows(outage.branches, "branch", topology.n_branch):
        if isinstance(row, np.generic | np.ndarray) and row != INTACT:
            refuse_couplers(topology, [int(row)])
        grid = _trip_branch(grid, row)
        grid = _mark_disturbed(grid, row, topology.from_bus, topology.to_bus)
    for row in _rows(outage.gens, "generator", topology.n_gen):
        grid = _switch_off(grid, "gen_in_service", row)
        grid = _mark_disturbed(grid, row, topology.gen_bus)
    for row in _rows(outage.dc_lines, "DC line", topology.n_dc_line):
        grid = _switch_off(grid, "dc_in_service", row)
        grid = _mark_disturbed(grid, row, topology.dc_from_bus, topology.dc_to_bus)
    if outage.buses is not None:
        for row in _rows(outage.buses, "bus", topology.n_bus):
            grid = _disconnect(grid, row)
            grid = _mark_disturbed(grid, row, np.arange(topology.n_bus))
    if outage.shunts is not None:
        for row in _rows(outage.shunts, "regulator", topology.n_regulator):
            grid = _trip_shunt(grid, row)
    if outage.changes is not None:
        grid = changed(grid, outage.changes)
        for leaf, changes in outage.changes.items():
            buses = topology.gen_bus if leaf == "gen_p" else np.arange(topology.n_bus)
            for row in changes.row:
                grid = _mark_disturbed(grid, row, buses)
    return grid


def _trip_shunt(grid: Grid, row: ArrayLike) -> Grid:
    topology = grid.topology
    trips = jnp.arange(topology.n_regulator) == row
    bus = jnp.max(jnp.where(trips, topology.regulators["element"], INTACT), initial=INTACT)
    grid = _mark_disturbed(grid, bus, np.arange(topology.n_bus))
    lost = jnp.sum(jnp.where(trips, grid.regulator_mvar, 0.0))
    return _switch_off(grid, "regulator_on", row).replace(
        shunt_b=grid.shunt_b - jnp.where(jnp.arange(topology.n_bus) == bus, lost, 0.0),
        regulator_mvar=jnp.where(trips, 0.0, grid.regulator_mvar),
    )


def _disconnect(grid: Grid, bus: ArrayLike) -> Grid:
    """Switches off every branch, generator and DC line at a bus."""
    topology = grid.topology
    at_bus = {
        "in_service": joined_to(topology, bus),
        "gen_in_service": bus == topology.gen_bus,
        "dc_in_service": (bus == topology.dc_from_bus) | (bus == topology.dc_to_bus),
    }
    leaves = {}
    for leaf, is_at_bus in at_bus.items():
        leaves[leaf] = jnp.asarray(getattr(grid, leaf)).astype(bool) & ~is_at_bus
    return grid.replace(**leaves)


def is_disconnected(grid: Grid, outage: Contingency) -> Array:
    """By bus, whether the outage disconnects it. The outage's `buses` must not be None."""
    rows = jnp.asarray(outage.buses)[None]
    return jnp.any(np.arange(grid.topology.n_bus)[:, None] == rows, axis=1)


def _rows(given: object, noun: str, count: int) -> list[ArrayLike]:
    """One row number or several, as a list. Their range is checked, unless they are traced."""
    known = concrete(given)
    rows = jnp.asarray(given) if known is None else known
    if rows.shape == (0,):
        return []
    if rows.ndim > 1 or rows.dtype.kind not in "iu":
        raise InputError(
            "without takes names, whole row numbers or one Contingency. For a batch use "
            "jax.vmap, and for a mask replace in_service."
        )
    if known is not None and np.any((known < INTACT) | (known >= count)):
        raise InputError(f"There is no {noun} row {known}: there are {count}.")
    return list(rows) if rows.ndim else [rows]


def _switch_off(grid: Grid, leaf: str, row: ArrayLike) -> Grid:
    running = jnp.asarray(getattr(grid, leaf)).astype(bool)
    return grid.replace(**{leaf: running & (jnp.arange(grid._rows(leaf)) != row)})


def _mark_disturbed(grid: Grid, row: ArrayLike, *ends: np.ndarray) -> Grid:
    """Marks the generators whose governors respond to the loss of the element in this `row`.

    They are those in the areas of its buses. Each of `ends` has a bus for every element of its
    kind.
    """
    topology = grid.topology
    if not topology._governed_by_area:
        return grid
    area = topology.governor_area
    disturbed = jnp.asarray(grid.disturbed).astype(bool)
    for buses in ends:
        element_area = jnp.asarray(area[buses])[row]
        disturbed |= (area[topology.gen_bus] == element_area) & (row != INTACT)
    return grid.replace(disturbed=disturbed)


def _trip_branch(grid: Grid, row: ArrayLike) -> Grid:
    """Opens one circuit of a branch, and one of each other row in its trip group."""
    if concrete(row) is None:
        # A traced row that does not exist cannot raise an error, so it opens every branch.
        exists = (jnp.asarray(row) >= INTACT) & (jnp.asarray(row) < grid.topology.n_branch)
        grid = grid.replace(in_service=jnp.asarray(grid.in_service).astype(bool) & exists)
    if not grid.topology.compound_branches:
        return _switch_off(grid, "in_service", row)
    group = jnp.asarray(grid.trip_group)
    hit = jnp.arange(grid.topology.n_branch) == row
    is_grouped = group > 0
    hit_group = jnp.max(jnp.where(hit, group, 0), axis=-1, keepdims=True)
    return without_circuits(grid, hit | (is_grouped & (group == hit_group)))


def without_circuits(grid: Grid, tripped: Array) -> Grid:
    """The `grid` with so many more of each branch's circuits out."""
    hit = tripped > 0
    if not grid.topology.compound_branches:
        return grid.replace(in_service=jnp.asarray(grid.in_service).astype(bool) & ~hit)

    # A row of parallel circuits stays in service, with the impedance and ratings of those left.
    circuits = jnp.asarray(grid.circuits, float)
    survives = hit & (circuits > tripped)
    left = jnp.where(survives, circuits - tripped, circuits)
    share = jnp.where(survives, left / circuits, 1.0)
    leaves = {
        "in_service": jnp.asarray(grid.in_service).astype(bool) & (survives | ~hit),
        "circuits": left,
        "circuits_out": grid.circuits_out + (circuits - left),
        "r": grid.r / share,
        "x": grid.x / share,
    }
    for name in (*BRANCH_SHUNTS, "rating", "rating_b", "rating_c"):
        leaves[name] = getattr(grid, name) * share
    return grid.replace(**leaves)


def is_outage(contingency: Contingency) -> Array:
    """Whether anything trips or changes."""
    changed_rows = [each.row for each in (contingency.changes or {}).values()]
    tripped_rows = jax.tree.leaves(with_fields(contingency, changes=None))
    return jnp.any(jnp.concatenate([*tripped_rows, *changed_rows], axis=-1) != INTACT, axis=-1)


def together(outages: Sequence[Outage]) -> Contingency:
    """One contingency, in which all of these trip. Their changes add up."""
    return jax.tree.map(np.ravel, stacked(outages))
