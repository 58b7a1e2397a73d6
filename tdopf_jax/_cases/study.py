"""A study: a network with everything that its files say about heating and dispatch."""

from dataclasses import dataclass, field

import numpy as np

from tdopf_jax._grid import Grid
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.settings import Control, Search
from tdopf_jax._physics.thermal import ThermalModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `load_study` reads. A bare case is a study with the defaults below.

    `max_temperature` is by branch, infinite where there is no limit. `unmodelled` names whatever
    the file holds that a dispatch would have to respect and this package does not model.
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
