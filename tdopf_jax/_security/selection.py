"""Which outages a run covers: the worst by a screen, and those that a power flow can solve."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import Status, power_flow
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._security.contingency import Contingency, stacked, without
from tdopf_jax._security.limits import is_rated
from tdopf_jax._security.names import Outage, Outages, list_outages, parse_outage
from tdopf_jax._security.screening import UNSOLVABLE, screen


def select_outages(
    grid: Grid, heat: ThermalModel | None, outages: Outages, **screening: Any
) -> tuple[Outage, ...]:
    """The distinct outages of these names. `worst:N` is ranked by `screen` with these options."""
    return list_outages(grid, outages, partial(_worst, grid, heat, screening))


def _worst(
    grid: Grid, heat: ThermalModel | None, screening: dict[str, Any], count: int
) -> list[Outage]:
    if not is_rated(grid):
        raise InputError("Outages are ranked by overloads, and no branch has a rating. Name them.")
    if not power_flow(grid, heat, islands=screening.get("islands", "fail")).converged:
        raise InputError(
            "Outages are ranked at the case's own set-points, and its power flow does not "
            "converge there. Name the outages, or ask for all."
        )
    ranking = screen(grid, heat, **screening)
    rows = ranking.row[~np.isin(ranking.status, UNSOLVABLE)][:count]
    return [parse_outage(grid.topology, row) for row in rows]


@partial(jax.jit, static_argnames="islands")
def _first_status(grid: Grid, batch: Contingency, islands: str) -> Array:
    def one(contingency: Contingency) -> Array:
        return power_flow(without(grid, contingency), max_iterations=0, islands=islands).status

    return jax.vmap(one)(batch)


def split_solvable(
    grid: Grid, outages: tuple[Outage, ...], islands: str = "fail"
) -> tuple[tuple[Outage, ...], dict[Outage, Status]]:
    """The outages that leave a network to solve, and the others with the reason why not.

    Only `all` and `all-gens` may include the latter: to name one is an error.
    """
    if not outages:
        return (), {}
    hopeless = unsolvable(outages, np.asarray(_first_status(grid, stacked(outages), islands)))
    return tuple(outage for outage in outages if outage not in hopeless), hopeless


def unsolvable(outages: Sequence[Outage], found: np.ndarray) -> dict[Outage, Status]:
    """Those whose status says that no power flow can solve them. To have named one is an error."""
    hopeless = {
        outage: Status(status)
        for outage, status in zip(outages, found.tolist(), strict=True)
        if status in UNSOLVABLE
    }
    for cause, effect in zip(
        UNSOLVABLE, ("cuts buses off (islanded)", "leaves no slack"), strict=True
    ):
        named = [each.name for each, why in hopeless.items() if why == cause and not each.listed]
        if named:
            raise InputError(f"The outage of {', '.join(named)} {effect}. {cause.message}")
    return hopeless
