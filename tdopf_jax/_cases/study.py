"""A study: a network with everything that its files say about heating and dispatch."""

from dataclasses import dataclass, field

import numpy as np

from tdopf_jax._cases.dispatch import read_dispatch
from tdopf_jax._cases.heating import check_heating, overridden
from tdopf_jax._cases.network import build_grid
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._grid import Grid
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.settings import Control, Search
from tdopf_jax._physics.thermal import ThermalModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `load_study` reads. A bare case is a study with the defaults below.

    `max_temperature` is by branch, infinite where there is no limit. `unmodelled` names whatever
    the file holds that a dispatch would have to respect and this package does not model.
    `tables` are the case as it was read, from which `write_case` takes the columns not in `grid`.
    """

    name: str
    grid: Grid
    heat: ThermalModel | None = None
    costs: Costs | None = None
    valve_point_costs: Costs | None = None
    taps: tuple[Control, ...] = ()
    shunts: tuple[Control, ...] = ()
    outages: tuple[str, ...] = ()
    flow_limit: str = "terminal"
    outage_rating: str = "A"
    max_temperature: np.ndarray | None = None
    penalty: float | None = None
    search: Search = field(default_factory=Search)
    unmodelled: tuple[str, ...] = ()
    tables: CaseTables | None = field(default=None, repr=False)

    def heating(
        self, rise: float | None = None, ambient: float | None = None
    ) -> ThermalModel | None:
        """The study's thermal model with these values in place of its own, checked against
        the grid. `ambient` is the `air` of a weather model.
        """
        heat = overridden(self.heat, rise, ambient)
        if heat is not None:
            check_heating(self.name, self.grid, heat)
        return heat


def bare_study(name: str, case: CaseTables) -> Study:
    grid = build_grid(case)
    costs, unmodelled = read_dispatch(case, grid.topology.gen_online)
    return Study(name=name, grid=grid, costs=costs, unmodelled=unmodelled, tables=case)
