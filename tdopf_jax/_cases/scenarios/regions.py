"""Loads that a scenario gives for a whole area or zone."""

import re
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import some
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid

REGION = r"(?:area|zone)[:_]?\d{1,15}"
"""In a column's name, as in `load_p:area2`."""
LOADS = ("load_p", "load_q")


class Region(NamedTuple):
    """A total that is shared among some buses, in proportion to the study's own loads."""

    field: str
    kind: str
    number: int

    @classmethod
    def named(cls, field: str, name: str, grid: Grid) -> "Region":
        region = cls(field, kind=name[:4], number=int(re.sub(r"\D", "", name)))
        if field not in LOADS:
            raise InputError(f"Only load_p and load_q may be given by {region.kind}.")
        if not region.buses(grid).any():
            numbers = some(np.unique(grid.topology._regions(region.kind)))
            raise InputError(f"The case has no {region.kind} {region.number}. It has {numbers}.")
        if not _varying(grid, field)[region.buses(grid)].sum() > 0:
            raise InputError(
                f"In the case, {region.kind} {region.number} has no {field} by which to share it."
            )
        return region

    def buses(self, grid: Grid) -> np.ndarray:
        """A mask of those that are in service."""
        topology = grid.topology
        return (topology._regions(self.kind) == self.number) & topology._live_bus

    def loads(self, grid: Grid, total: np.ndarray, field: str) -> np.ndarray:
        """(scenario, its bus): a `field`'s loads, all scaled by the factor that gives the total."""
        buses = self.buses(grid)
        usual = np.asarray(getattr(grid, self.field))[buses].sum()
        rise = (total - usual) / _varying(grid, self.field)[buses].sum()
        return np.asarray(getattr(grid, field))[buses] + np.outer(
            rise, _varying(grid, field)[buses]
        )


def _varying(grid: Grid, field: str) -> np.ndarray:
    """By bus, the part of a load that a scenario may scale."""
    return np.asarray(getattr(grid, field)) * (1 - np.asarray(getattr(grid, f"{field}_fixed")))
