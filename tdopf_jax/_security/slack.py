"""Choosing the participation factors of a distributed slack."""

import warnings

import numpy as np
from jax.typing import ArrayLike

from tdopf_jax._errors import InputError, ModelWarning, require_choice
from tdopf_jax._grid import Grid
from tdopf_jax._security.names import running_gens

SLACKS = ("single", "distributed")


def with_slack(grid: Grid, slack: str, factors: ArrayLike | None) -> Grid:
    require_choice("slack", slack, SLACKS)
    return grid if slack == "single" else distribute_slack(grid, factors)


def distribute_slack(grid: Grid, factors: ArrayLike | None = None) -> Grid:
    """The `grid` with its imbalance shared among the generators, as by `--slack distributed`.

    `factors` are by generator, such as `Study.participation`. Without them the shares follow
    `p_max`, and a unit with no upper limit counts as large as the whole load.
    """
    running = running_gens(grid)
    if factors is None:
        size = np.maximum(np.asarray(grid.p_max), 0.0)
        load = np.abs(np.asarray(grid.load_p)).sum()
        if (unbounded := np.flatnonzero(running & np.isinf(size))).size:
            rows = ", ".join(str(row + 1) for row in unbounded[:8])
            warnings.warn(
                f"Generator {rows} has no p_max, so it shares the imbalance as a unit of "
                f"{load:g} MW, the whole load.",
                ModelWarning,
                stacklevel=2,
            )
        factors = np.where(np.isinf(size), load, size)
    grid = grid.replace(participation=np.asarray(factors, grid.gen_p.dtype))
    used = np.asarray(grid.participation)[running]
    if not (np.isfinite(used) & (used >= 0)).all() or not used.any():
        raise InputError(
            "A distributed slack needs participation factors, or else p_max, that are finite and "
            "not negative, and positive for some generator in service."
        )
    return grid
