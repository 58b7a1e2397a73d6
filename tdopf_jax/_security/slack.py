"""Choosing the participation factors of a distributed slack."""

from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from tdopf_jax._errors import Argument, InputError, require_choice, warn
from tdopf_jax._grid import Grid
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.names import running_gens

SLACKS = ("single", "distributed", "governors", "area-governors")


def with_slack(grid: Grid, slack: str, factors: ArrayLike | None, areas: ArrayLike | None) -> Grid:
    """The `grid` with the kind of slack that one of the `SLACKS` names."""
    require_choice("slack", slack, SLACKS)
    if slack == "single":
        return grid
    if slack != "area-governors":
        return distribute_slack(grid, factors, governors=slack == "governors")
    if areas is None:
        raise InputError(
            "This case gives its buses no areas. Use governors, which act over the whole island.",
            about="slack",
        )
    return distribute_slack(grid, factors, areas=areas)


def distribute_slack(
    grid: Grid,
    factors: ArrayLike | None = None,
    *,
    governors: bool = False,
    areas: ArrayLike | None = None,
) -> Grid:
    """The `grid` with its imbalance shared among the generators, as by `--slack distributed`.

    Args:
        grid: The network.
        factors: By generator, such as `Study.participation`. Without them the shares follow
            `p_max`, and a unit with no upper limit counts as large as the whole load.
        governors: Whether each unit stops at its limits, and the others take the rest.
        areas: By bus, a whole number, such as `Study.areas`. It gives governors, of which only
            those in the areas that an outage touches respond.
    """
    grid = _with_governors(grid, governors, areas)
    running = running_gens(grid)
    if factors is None:
        size = np.maximum(np.asarray(grid.p_max), 0.0)
        load = np.abs(np.asarray(grid.load_p)).sum()
        if (unbounded := np.flatnonzero(running & np.isinf(size))).size:
            rows = ", ".join(str(row + 1) for row in unbounded[:8])
            warn(
                f"Generator {rows} has no p_max, so it shares the imbalance as a unit of "
                f"{load:g} MW, the whole load."
            )
        factors = np.where(np.isinf(size), load, size)
    grid = grid.replace(participation=np.asarray(factors, float))
    used = np.asarray(grid.participation)[running]
    if not (np.isfinite(used) & (used >= 0)).all() or not used.any():
        raise InputError(
            "A distributed slack needs participation factors, or else p_max, that are finite and "
            "not negative, and positive for some generator in service."
        )
    return grid


def _with_governors(grid: Grid, governors: bool, areas: ArrayLike | None) -> Grid:
    """The `grid` with these governors' `areas`. Without any, governors share a single area."""
    topology = grid.topology
    if areas is None:
        numbers = np.zeros(topology.n_bus if governors else 0)
    else:
        numbers = np.asarray(areas)
        is_whole = numbers.dtype.kind in "iuf" and np.array_equal(numbers, np.round(numbers))
        if not is_whole or numbers.shape != (topology.n_bus,):
            raise InputError(
                Argument("areas"), f" needs a whole number for each of {topology.n_bus} buses."
            )
    if np.array_equal(numbers, topology.governor_area):
        return grid
    return with_fields(grid, topology=replace(topology, governor_area=numbers))
