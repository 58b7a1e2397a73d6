"""A study: a network with everything that its files say about heating and dispatch."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopf_jax._cases.gencost import read_dispatch
from tdopf_jax._cases.heating import check_heating, overridden
from tdopf_jax._cases.network import build_grid, participation
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._grid import Grid
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.settings import COSTS, Control, Search
from tdopf_jax._physics.ranges import out_of_range, range_fault
from tdopf_jax._physics.thermal import RatedRise, ThermalModel
from tdopf_jax._security import Outages


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `load_study` reads. A bare case is a study with the defaults below.

    `max_temperature` is by branch, infinite where there is no limit. `unmodelled` names whatever
    the file holds that a dispatch would have to respect and this package does not model.
    `tables` are the case as it was read, from which `write_case` takes the columns not in `grid`.
    `participation` is the case's own factors for a distributed slack, by generator, if it has any.
    `unheated` is what `heating` starts from where `heat` is None, if the case says at which
    temperatures its resistances hold.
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
    participation: np.ndarray | None = None
    unheated: RatedRise | None = field(default=None, repr=False)

    def heating(
        self, rise: float | None = None, ambient: float | None = None
    ) -> ThermalModel | None:
        """The study's thermal model with these values in place of its own, checked against
        the grid. `ambient` is the `air` of a weather model.
        """
        heat = overridden(self.heat, rise, ambient, self.unheated)
        if heat is not None:
            check_heating(self.name, self.grid, heat)
        return heat

    def problem(
        self,
        *,
        rise: float | None = None,
        ambient: float | None = None,
        outages: Outages | None = None,
        cost: str = "quadratic",
        flow_limit: str | None = None,
        outage_rating: str | None = None,
        load_vmax: float | None = None,
        max_temperature: Any = None,
    ) -> Problem:
        """The study's dispatch problem, with these values in place of its own.

        The study's `[search]` is not part of the problem. To use it, pass it on:
        `solve(study.problem(), study.search)`.

        Args:
            rise: As in `heating`.
            ambient: As in `heating`.
            outages: The contingencies to secure, by name.
            cost: `quadratic`, for the case's own costs of any form, or `valve-point`.
            flow_limit: What a rating limits, as in `Problem`.
            outage_rating: The rating that holds after an outage: `A`, `B` or `C`.
            load_vmax: The upper voltage limit, in p.u., of buses with no generator online.
            max_temperature: The limit in °C, for all branches or for each.
        """
        require_choice("cost", cost, COSTS)
        if self.unmodelled:
            raise InputError(
                f"{self.name} has what a dispatch does not model: {'; '.join(self.unmodelled)}."
            )
        costs = self.costs if cost == "quadratic" else self.valve_point_costs
        if costs is None:
            source = (
                "the case's gencost table"
                if cost == "quadratic"
                else "[[valve_point]] in a study file"
            )
            raise InputError(f"{self.name} has no {cost} costs. They come from {source}.")
        grid, topology = self.grid, self.grid.topology
        if load_vmax is not None:
            if out_of_range("load_vmax", load_vmax):
                raise InputError(range_fault("load_vmax", load_vmax))
            has_gen = np.isin(np.arange(topology.n_bus), topology.gen_bus[topology.gen_online])
            grid = grid.replace(v_max=np.where(has_gen, grid.v_max, load_vmax))
        return Problem(
            grid,
            costs,
            self.heating(rise, ambient),
            outages=self.outages if outages is None else outages,
            shunts=self.shunts,
            taps=self.taps,
            flow_limit=self.flow_limit if flow_limit is None else flow_limit,
            outage_rating=self.outage_rating if outage_rating is None else outage_rating,
            max_temperature=self.max_temperature if max_temperature is None else max_temperature,
            penalty=self.penalty,
        )


def bare_study(name: str, case: CaseTables) -> Study:
    grid = build_grid(case)
    online = grid.topology.gen_online
    costs, unmodelled = read_dispatch(case, online)
    return Study(
        name=name,
        grid=grid,
        costs=costs,
        unmodelled=unmodelled,
        tables=case,
        participation=participation(case, online),
    )
