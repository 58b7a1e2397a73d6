"""A study: a network with everything that its files say about heating and dispatch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases.dispatch_data import ramp_rates, read_dispatch
from tdopf_jax._cases.heating import check_heating, overridden
from tdopf_jax._cases.interfaces import with_interfaces
from tdopf_jax._cases.network import build_grid, participation
from tdopf_jax._cases.problems import announce
from tdopf_jax._cases.renewables import units_by_fuel
from tdopf_jax._cases.storage import read_storage, with_set_points
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._errors import Argument, InputError, require_choice
from tdopf_jax._grid import Grid
from tdopf_jax._opf.costs import Costs, joined
from tdopf_jax._opf.further_units import Coupling, Flexible
from tdopf_jax._opf.objectives import Minimise
from tdopf_jax._opf.objectives.emissions import Emissions
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.settings import COSTS, Control, CorrectiveOptions, DispatchOptions
from tdopf_jax._opf.storage import Storage
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._physics.thermal import RatedRise, ThermalModel
from tdopf_jax._pytree import Numbers
from tdopf_jax._search.settings import Search
from tdopf_jax._security.names import Outages, with_known_names
from tdopf_jax._security.options import SecurityOptions
from tdopf_jax._security.slack import with_slack


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `load_study` reads. A bare case is a study with the defaults below.

    Args:
        name: What reports call it.
        grid: The network.
        heat: The thermal model, if it has one.
        costs: The case's own costs, if it has any.
        valve_point_costs: Those of a study file's `[[valve_point]]` tables.
        taps: As in `Problem`, like each of the arguments down to `penalty`.
        shunts: The shunts that a dispatch sets.
        outages: The contingencies, by name.
        flow_limit: What a rating limits.
        outage_rating: The rating that holds after an outage.
        max_temperature: By branch, in °C; infinite where there is no limit.
        penalty: The swarm's weight on squared violations.
        search: The settings of a study file's `[search]`.
        unmodelled: What the file holds that a dispatch would have to respect, and cannot.
        left_out: What the file holds that a power flow or its verdict would need, and that
            `ignore_unmodelled` has left out.
        tables: The case as it was read. `write_case` takes from it the columns not in `grid`.
        participation: By generator, the case's own factors for a distributed slack, if any.
        unheated: What `heating` starts from where `heat` is None, if the case says at which
            temperatures its resistances hold.
        violation_price: As in `Problem`, like each of the arguments down to `couplings`.
        outage_limits: The kinds of limit that hold after an outage.
        outage_vmin: The voltage to which every bus may fall after an outage, in p.u.
        outage_vmax: The voltage to which every bus may rise.
        flexible: The static generators, stores and loads that a dispatch may move.
        couplings: The units whose output follows another's.
        further_costs: Those of the generator rows that only a dispatch has: two for each of the
            grid's DC lines, and then one for each of `flexible`.
        duration: The seconds for which an outage heats the branches, as in `Problem`.
        files: The files that were read beside the case, by their kinds, such as `con`.
        reactive_limits: What the case's own program does at a unit's reactive limit, and so `tdopf
            flow`: `none`, `clamp` as with `q_limits`, or `release` as with `release_q_limits`.
        redispatch: As in `Problem`, like each of the arguments that follow.
        ramp_rate: In percent of `p_max` a minute, for the units that have no `ramps`.
        switch_shunts: Whether the shunts may move after an outage.
        unserved_price: The price of the power that a bus goes without after an outage.
        weather: The gridded weather that `load_study` was given. Without any, a study file that
            has coordinates gets one that has only the sun.
        weather_options: The arguments of `Weather` that the study file gives.
        rating_cap: By branch, as in `line_ratings`.
        estimated: For each branch row whose conductor is `auto`, the estimate: the conductor's name
            and the bundle.
        lengths: By branch, in metres, if the case has them.
        why_no_places: Why the case's own coordinates are not used, if it has some.
        minimise: What a dispatch minimises, as in `Problem`.
        emissions: Those of a study file's `[[emissions]]` tables.
        timezone: That of the scenarios' times that have no offset, such as `Europe/Berlin`.
        storage: The case's stores, and then those of a study file's `[[storage]]` tables.
        wind_units: As in `sweep`, like each of the arguments that follow. By default they are
            those whose MATPOWER `genfuel` is wind.
        solar_units: The same for solar plants.
        branch_outage_rate: By branch, from a study file's `[[outage_rates]]`.
        gen_outage_rate: The same by generator.
    """

    name: str
    grid: Grid
    heat: ThermalModel | None = None
    costs: Costs | None = None
    valve_point_costs: Costs | None = None
    taps: tuple[Control, ...] = ()
    shunts: tuple[Control, ...] = ()
    outages: Sequence[str] = ()
    flow_limit: str = "terminal"
    outage_rating: str = "A"
    max_temperature: np.ndarray | None = None
    penalty: float | None = None
    search: Search = field(default_factory=Search)
    unmodelled: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    tables: CaseTables | None = field(default=None, repr=False)
    participation: np.ndarray | None = None
    unheated: RatedRise | None = field(default=None, repr=False)
    violation_price: float | str | None = None
    outage_limits: tuple[str, ...] | None = None
    outage_vmin: float | None = None
    outage_vmax: float | None = None
    flexible: tuple[Flexible, ...] = ()
    couplings: tuple[Coupling, ...] = ()
    further_costs: Costs | None = None
    duration: float | None = None
    files: Mapping[str, Path] = field(default_factory=dict)
    reactive_limits: str = "none"
    redispatch: float | None = None
    ramp_rate: float | None = None
    switch_shunts: bool = False
    unserved_price: float | str | None = None
    weather: Weather | None = None
    weather_options: Mapping[str, Any] = field(default_factory=dict)
    rating_cap: np.ndarray | None = None
    estimated: Mapping[int, tuple[str, int]] = field(default_factory=dict, repr=False)
    lengths: np.ndarray | None = field(default=None, repr=False)
    why_no_places: str = field(default="", repr=False)
    minimise: str = "cost"
    emissions: Emissions | None = None
    timezone: str | None = None
    storage: tuple[Storage, ...] = ()
    wind_units: tuple[str, ...] = ()
    solar_units: tuple[str, ...] = ()
    branch_outage_rate: np.ndarray | None = None
    gen_outage_rate: np.ndarray | None = None
    _dispatch_limits: Callable[[Grid], Grid] | None = field(default=None, repr=False)
    _ignores_unmodelled: bool = field(default=False, repr=False)

    @property
    def ramps(self) -> np.ndarray | None:
        """By generator, the case's own MW a minute, or NaN for a unit that has none."""
        if self.tables is None:
            return None
        rates = ramp_rates(self.tables)
        return rates if len(rates) == self.grid.topology.n_gen else None

    @property
    def areas(self) -> np.ndarray | None:
        """By bus, the case's own area numbers, if it has any."""
        numbers = np.zeros(0) if self.tables is None else np.nan_to_num(self.tables["BUS_AREA"])
        return numbers.astype(int) if len(numbers) == self.grid.topology.n_bus else None

    def heating(
        self, rise: float | None = None, ambient: float | None = None
    ) -> ThermalModel | None:
        """The study's thermal model, checked against the grid.

        `rise` and `ambient`, in °C, take the place of its own. `ambient` is the `air` of a weather
        model.
        """
        heat = overridden(self.heat, rise, ambient, self.unheated)
        if heat is not None:
            check_heating(self.name, self.grid, heat)
        return heat

    def _require_heating(
        self, rise: float | None, heat: ThermalModel | None, max_temperature: Numbers | None
    ) -> None:
        """Refuses temperature limits on lines that never heat, since all of them would hold.

        A user who wants that must ask for a rise of 0.
        """
        has_limit = max_temperature is not None and np.isfinite(max_temperature).any()
        is_cold = heat is None or (heat._by_rise_alone and not np.any(heat.rise))
        if has_limit and is_cold and rise is None:
            raise InputError(
                f"{self.name} has a temperature limit, and no thermal model that heats its lines. "
                "Give ",
                Argument("rise"),
                " or the weather. A rise of 0 leaves the lines cold.",
            )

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
        max_temperature: Numbers | None = None,
        slack: str = "single",
        islands: str = "fail",
        violation_price: float | str | None = None,
        outage_limits: str | Sequence[str] | None = None,
        outage_vmin: float | None = None,
        outage_vmax: float | None = None,
        duration: float | None = None,
        q_limits: bool = False,
        release_q_limits: bool = False,
        regulate: str | None = None,
        redispatch: float | None = None,
        ramp_rate: float | None = None,
        switch_shunts: bool | None = None,
        unserved_price: float | str | None = None,
        accept_unsecured: bool = False,
        minimise: Minimise | None = None,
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
            slack: With `distributed`, `governors` or `area-governors`, an outage's imbalance is
                shared as by `distribute_slack`.
            islands: `fail` or `drop`, as in `Problem`.
            violation_price: In $/h a p.u., as in `Problem`.
            outage_limits: The kinds of limit that hold after an outage, as in `Problem`.
            outage_vmin: The voltage to which every bus may fall after an outage, in p.u.
            outage_vmax: The voltage to which every bus may rise.
            duration: The seconds for which an outage heats the branches, as in `Problem`.
            q_limits: After an outage, a unit that reaches a reactive limit gives up its voltage.
            release_q_limits: The same, and it returns to voltage control when it can.
            regulate: Which automatic controls act after an outage, as in `Problem`.
            redispatch: The minutes for which units may ramp after an outage.
            ramp_rate: In percent of `p_max` a minute, for the units that have no rate in the case.
            switch_shunts: Whether the shunts may move after an outage.
            unserved_price: In $/h a p.u., as in `Problem`.
            accept_unsecured: As in `Problem`.
            minimise: What to minimise, as in `Problem`.
        """
        corrective = CorrectiveOptions.among(locals()).or_from(self)
        security = SecurityOptions.among(locals()).or_from(self)
        dispatch = DispatchOptions.among(locals()).or_from(self)
        require_choice("cost", cost, COSTS)
        require_number("load_vmax", load_vmax)
        if self.unmodelled:
            raise InputError(
                f"{self.name} has what a dispatch does not model: {'; '.join(self.unmodelled)}."
            )
        costs = self.costs if cost == "quadratic" else self.valve_point_costs
        if costs is None and cost != "quadratic":
            raise InputError(
                f"{self.name} has no {cost} costs. They come from [[valve_point]] in a study file."
            )
        minimise = self.minimise if minimise is None else minimise
        if costs is None:
            effect = "the dispatch makes the least power. Its cost is in MW"
            if minimise != "cost":
                effect = "a dispatch's cost is the MW that it makes"
            announce(self.name, f"there are no costs, so {effect}.")
            costs = self._least_generation()
        grid = self.grid if self._dispatch_limits is None else self._dispatch_limits(self.grid)
        topology = grid.topology
        if self.further_costs is not None and len(costs.polynomial) == topology.n_gen:
            costs = joined(costs, self.further_costs)
        if load_vmax is not None:
            has_gen = np.isin(np.arange(topology.n_bus), topology.gen_bus[topology.gen_online])
            grid = grid.replace(v_max=np.where(has_gen, grid.v_max, load_vmax))
        heat = self.heating(rise, ambient)
        self._require_heating(rise, heat, security.max_temperature)
        return Problem(
            with_slack(grid, slack, self.participation, self.areas),
            costs,
            heat,
            outages=self.outages if outages is None else with_known_names(outages, self.outages),
            shunts=self.shunts,
            taps=self.taps,
            penalty=self.penalty,
            flexible=self.flexible,
            couplings=self.couplings,
            violation_price=dispatch.violation_price,
            q_limits=q_limits,
            release_q_limits=release_q_limits,
            regulate=regulate,
            ramps=self.ramps,
            accept_unsecured=accept_unsecured,
            minimise=minimise,
            emissions=self.emissions,
            storage=self.storage,
            **vars(security),
            **vars(corrective),
        )

    def _least_generation(self) -> Costs:
        """Costs that minimise generation: 1 for each MW, and nothing at a DC line's terminals."""
        topology = self.grid.topology
        counts = topology.n_gen, 2 * topology.n_dc_line, len(self.flexible)
        slopes = np.repeat([1.0, 0.0, 1.0], counts)
        if self.further_costs is not None:
            slopes = slopes[: topology.n_gen]
        return Costs(polynomial=np.column_stack([np.zeros_like(slopes), slopes]))


def bare_study(name: str, case: CaseTables) -> Study:
    """The study of a case that has no study file."""
    storage = read_storage(case)
    grid = with_set_points(with_interfaces(build_grid(case), case), storage)
    factors = participation(case, grid.topology.gen_online)
    dispatch = read_dispatch(case, grid.topology)
    return Study(
        name=name,
        grid=grid,
        tables=case,
        participation=factors,
        storage=storage,
        wind_units=units_by_fuel(case, "wind"),
        solar_units=units_by_fuel(case, "solar"),
        **dispatch,
    )
