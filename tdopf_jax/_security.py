"""Outages: naming them, solving them as a batch axis, and ranking their severity."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import Flow, Status, power_flow, solver_path
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import concrete

INTACT = -1
"""The outage row of the network with nothing out."""
_MOST_VALUES_AT_ONCE = 2**23

Outages = str | int | Iterable[str | int]


def without(grid: Grid, row: Any) -> Grid:
    """The grid with more branches open: a name such as `1-2`, a row from 0, or a list of those.

    Rows may be traced, and so may be a batch axis. Row -1 opens nothing.
    """
    topology = grid.topology
    closed = jnp.asarray(grid.in_service).astype(bool)
    for each in row if isinstance(row, list | tuple) else [row]:
        rows = topology.branch_row(each) if isinstance(each, str) else each
        known = concrete(rows)
        rows = jnp.asarray(rows) if known is None else known
        if rows.ndim > 1 or rows.dtype.kind not in "iu":
            raise InputError(
                "without takes branch names or whole row numbers. For a mask, replace in_service."
            )
        if known is not None and np.any((known < INTACT) | (known >= topology.n_branch)):
            raise InputError(f"There is no branch row {known}: there are {topology.n_branch}.")
        for one in rows if rows.ndim else [rows]:
            closed &= jnp.arange(topology.n_branch) != one
    return grid.replace(in_service=closed)


def is_rated(grid: Grid) -> bool:
    return bool(np.any(np.asarray(grid.rating)))


def squared_mva(flow: Flow) -> Array:
    """Of the more loaded of a branch's two ends."""
    return jnp.maximum(flow.p_from**2 + flow.q_from**2, flow.p_to**2 + flow.q_to**2)


def safe_sqrt(squared: Array) -> Array:
    """With a slope of 0 at 0, as on an open branch."""
    zero = squared == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def loading(grid: Grid, flow: Flow) -> Array:
    """Each branch's MVA over its rating; 0 where it has none."""
    return safe_sqrt(squared_mva(flow)) / jnp.where(grid.rating > 0, grid.rating, jnp.inf)


@dataclass(frozen=True, eq=False)
class Screening:
    """One entry for each outage. Those that fail to solve come first, then the rest by falling
    severity, then those that cut buses off.

    `severity` is the sum of (MVA / rating)² over the overloaded branches, and `worst_row` is the
    most loaded branch. Where `status` is not converged, floats are NaN and `worst_row` is -1.
    """

    row: np.ndarray
    status: np.ndarray
    severity: np.ndarray
    overloads: np.ndarray
    worst_row: np.ndarray
    worst_loading: np.ndarray


@partial(jax.jit, static_argnames="path")
def _assess(
    grid: Grid, heat: ThermalModel | None, start: Flow, rows: Array, path: str
) -> tuple[Array, ...]:
    def one(row: Array) -> tuple[Array, ...]:
        flow = power_flow(without(grid, row), heat, start=start)
        load = loading(grid, flow)
        severity = jnp.sum(jnp.where(load <= 1, 0.0, load**2))
        worst = jnp.where(flow.converged, jnp.argmax(load), -1)
        return flow.status, severity, jnp.sum(load > 1), worst, load[worst]

    return jax.vmap(one)(rows)


def screen(grid: Grid, heat: ThermalModel | None = None) -> Screening:
    """Rank the outage of every branch in service, solved as one batch."""
    rows = _closed_rows(grid)
    if not len(rows):
        raise InputError("There is no branch in service to take out.")
    start = power_flow(grid, heat)
    # Only networks of thousands of branches need more than one batch.
    pieces = -(-len(rows) * grid.topology.n_branch // _MOST_VALUES_AT_ONCE)
    batches = np.resize(rows, (pieces, -(-len(rows) // pieces)))
    found = [_assess(grid, heat, start, batch, solver_path()) for batch in batches]
    status, severity, *rest = (
        np.concatenate(part)[: len(rows)] for part in zip(*found, strict=True)
    )
    group = np.select([status == Status.ISLANDED, status == Status.CONVERGED], [2, 1], 0)
    order = np.lexsort((-np.nan_to_num(rest[-1]), -np.nan_to_num(severity), group))
    return Screening(*(column[order] for column in (rows, status, severity, *rest)))


def _closed_rows(grid: Grid) -> np.ndarray:
    return np.flatnonzero(np.asarray(grid.in_service).astype(bool) & grid.topology._live_branch)


@jax.jit
def _cuts_off(grid: Grid, rows: Array) -> Array:
    return jax.vmap(lambda row: power_flow(without(grid, row), max_iterations=0).status)(
        rows
    ) == int(Status.ISLANDED)


def connected_outages(
    grid: Grid, heat: ThermalModel | None, outages: Outages
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The rows of the outages that leave the network whole, and of those that cut buses off.

    Only `all` may include the latter: to name one is an error.
    """
    outages = as_list(outages)
    rows = np.array(outage_rows(grid, heat, outages), int)
    cut_off = np.asarray(_cuts_off(grid, rows)) if len(rows) else np.zeros(0, bool)
    if cut_off.any() and not asks_for_all(outages):
        names = ", ".join(grid.topology.branch_names[row] for row in rows[cut_off])
        raise InputError(
            f"The outage of {names} cuts buses off (islanded), so no power flow can solve it."
        )
    return tuple(rows[~cut_off].tolist()), tuple(rows[cut_off].tolist())


def as_list(outages: Outages) -> list[str | int]:
    return [outages] if isinstance(outages, str | int | np.integer) else list(outages)


def asks_for_all(outages: Outages) -> bool:
    return any(str(outage).strip().lower() == "all" for outage in as_list(outages))


def outage_rows(grid: Grid, heat: ThermalModel | None, outages: Outages) -> tuple[int, ...]:
    """Distinct rows for `1-2`, `1-2:2`, `worst:5`, `all`, `none`, or a row from 0."""
    topology, closed = grid.topology, _closed_rows(grid)
    rows: list[int] = []
    outages = as_list(outages)
    if asks_for_all(outages) and len(outages) > 1:
        raise InputError("The outage all stands alone: it may leave out one that is also named.")
    for outage in outages:
        word, _, count = str(outage).strip().lower().partition(":")
        if word == "none" and not count:
            continue
        if word == "all" and not count:
            rows += closed.tolist()
        elif word == "worst":
            if not count.isdecimal() or int(count) < 1:
                raise InputError(f"{outage!r} needs a count of at least 1, as in worst:5.")
            rows += _worst(grid, heat, int(count))
        else:
            row = int(outage) if isinstance(outage, Integral) else topology.branch_row(str(outage))
            if not 0 <= row < topology.n_branch:
                raise InputError(f"There is no branch row {row}: there are {topology.n_branch}.")
            if row not in closed:
                raise InputError(f"Branch {topology.branch_names[row]} is already out of service.")
            rows.append(row)
    return tuple(dict.fromkeys(rows))


def _worst(grid: Grid, heat: ThermalModel | None, count: int) -> list[int]:
    if not is_rated(grid):
        raise InputError("Outages are ranked by overloads, and no branch has a rating. Name them.")
    if not power_flow(grid, heat).converged:
        raise InputError(
            "Outages are ranked at the case's own set-points, and its power flow does not "
            "converge there. Name the outages, or ask for all."
        )
    ranking = screen(grid, heat)
    return ranking.row[ranking.status != Status.ISLANDED][:count].tolist()
