"""The secure dispatch problem as users state it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import InputError
from tdopf_jax._flow import Flow
from tdopf_jax._flow.paths import chosen_kernels
from tdopf_jax._flow.regulation.choice import frozen, regulating
from tdopf_jax._grid import Grid
from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.checks import (
    check_coupled_limits,
    check_temperatures,
    check_types,
    check_values,
    counted,
    refuse_actions,
    require_x64,
)
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.corrective.actions import Actions, actions_of, moves_of
from tdopf_jax._opf.corrective.asked import remedies_for
from tdopf_jax._opf.corrective.room import within_room
from tdopf_jax._opf.costs import Costs, CostShape, joined, padded, taken
from tdopf_jax._opf.evaluation import Evaluation, evaluate, fresh_flows
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.further_units import Coupling, Flexible
from tdopf_jax._opf.listing import Listing, listed_states, with_own_states
from tdopf_jax._opf.margins import margins
from tdopf_jax._opf.objectives import Minimise, Objective
from tdopf_jax._opf.objectives.emissions import Emissions, for_dispatch
from tdopf_jax._opf.remedies import Remedies
from tdopf_jax._opf.revaluing import (
    judging_set_points,
    priced_q,
    scaled_to_objective,
    with_stopped_units,
    with_values,
)
from tdopf_jax._opf.settings import Control, CorrectiveOptions, require_time_limit
from tdopf_jax._opf.states import with_terminals_named
from tdopf_jax._opf.storage import Links, Storage, checked_storage
from tdopf_jax._opf.units import Units
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import AnyArray, Numbers, arrays_for, pytree, with_fields
from tdopf_jax._regulators import SHUNTS
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import Outages, as_list, asks_for_all
from tdopf_jax._security.options import ReactiveOptions, SecurityOptions
from tdopf_jax._security.screening import select_outages
from tdopf_jax._security.tariff import Tariff

_UNCHANGED: Any = ...


@pytree
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """The cheapest controls that keep every limit, intact and after each of `outages`.

    The controls are generator outputs and voltages, `shunts` and `taps`. A problem is a pytree:
    other values, and other outages of the same number, do not recompile.

    Args:
        grid: The network. The problem's own `grid` has further generator rows: two for each of
            its DC lines, and then one for each of `flexible`.
        costs: By generator row. The further rows may be left out, and then cost nothing.
        heat: The thermal model, or None for fixed resistances.
        outages: Names such as `1-2`, `gen:3` and `1-2+1-3`, branch rows, `worst:N`, `all` or
            `all-gens`. Of the last two, those that leave no network to solve are reported and left
            out. Without a `violation_price`, those that cannot be secured are given up, and the
            dispatch for the rest is not `feasible`.
        shunts: The shunts to set.
        taps: The taps to set.
        flow_limit: What a rating limits: `terminal`, `current`, `series` or `none`.
        outage_rating: `A`, `B` or `C`, the rating after an outage. Where that is 0, A holds.
        max_temperature: In °C, for all branches or by branch.
        penalty: The swarm's weight on squared excesses. By default it follows the objective.
        islands: With `drop`, an outage may cut buses off, and the limits hold in what is left.
        violation_price: In $/h for each p.u. by which a limit is broken after an outage. Without
            it, those limits are as hard as the intact network's. As text, it may rise in steps and
            differ by kind: `1e5,0.02:5e5,voltage=1e7`.
        outage_limits: The kinds of limit that hold after an outage, from `flow`, `temperature`,
            `voltage`, `angle`, `reactive`, `slack`, `interface` and `voltage-change`. By default,
            all.
        outage_vmin: After an outage, every bus may fall to this voltage, in p.u.
        outage_vmax: After an outage, every bus may rise to this voltage.
        flexible: Static generators, stores and loads that may be moved.
        couplings: Units whose output follows another's.
        duration: Seconds. The limits after an outage then hold for the temperatures reached in that
            time, from the intact network's, in place of the steady ones. If an action follows, they
            must hold for that long without it, and the steady limits hold after it.
        q_limits: After an outage, a unit that reaches a reactive limit gives up its voltage.
        release_q_limits: The same, and it returns to voltage control when it can.
        regulate: Which automatic controls act after an outage, as in `power_flow`. Each keeps the
            voltage that the dispatch gives it.
        redispatch: Minutes. After an outage, each unit may move by what it ramps in that time.
        ramps: By generator, the MW that it ramps in a minute, or NaN. They hold in a redispatch,
            and between linked periods.
        ramp_rate: For a unit that has none of its own, in percent of its `p_max` a minute.
        switch_shunts: Whether the `shunts` may move after an outage.
        unserved_price: In $/h for each p.u. of active or reactive power that a bus lacks, or has
            too much of, after an outage. As text, it may rise in steps.
        accept_unsecured: Whether a dispatch is `feasible` although it gives up outages of `all` or
            `all-gens` that it cannot secure.
        minimise: `cost`, `loss`, `voltage-deviation` or `emissions`, in the intact network. A
            weighted sum is text such as `cost,loss=50`, or a mapping from names to weights. For
            `solve`, a JAX function of the grid and its flow may stand for a name. Every price is
            then in the unit of this objective, in place of $/h.
        emissions: What the units emit. The further generator rows may be left out.
        storage: The stores that a linked dispatch moves. In one period by itself, they stay.
    """

    _formulation: Formulation
    _links: Links
    _listing: Listing

    @as_one_step
    def __init__(
        self,
        grid: Grid,
        costs: Costs,
        heat: ThermalModel | None = None,
        *,
        outages: Outages = (),
        shunts: Sequence[Control] = (),
        taps: Sequence[Control] = (),
        flow_limit: str = "terminal",
        outage_rating: str = "A",
        max_temperature: Numbers | None = None,
        penalty: float | None = None,
        islands: str = "fail",
        violation_price: float | str | None = None,
        outage_limits: str | Sequence[str] | None = None,
        outage_vmin: float | None = None,
        outage_vmax: float | None = None,
        flexible: Sequence[Flexible] = (),
        couplings: Sequence[Coupling] = (),
        duration: float | None = None,
        q_limits: bool = False,
        release_q_limits: bool = False,
        regulate: str | None = None,
        redispatch: float | None = None,
        ramps: Numbers | None = None,
        ramp_rate: float | None = None,
        switch_shunts: bool = False,
        unserved_price: float | str | None = None,
        accept_unsecured: bool = False,
        minimise: Minimise = "cost",
        emissions: Emissions | None = None,
        storage: Sequence[Storage] = (),
    ) -> None:
        security = SecurityOptions.among(locals())
        reactive = ReactiveOptions.among(locals())
        corrective = CorrectiveOptions.among(locals())
        require_x64()
        price, tariff = Tariff.of(violation_price)
        require_number("penalty", penalty)
        check_types(grid, costs, heat)
        if arrays_for(grid, costs, heat) is not np:
            raise InputError("A Problem is made from known values. Trace them by problem.replace.")
        acts = regulating(grid, regulate).topology.regulators["acts"]
        grid = frozen(grid)
        units = _units(grid, costs, flexible, couplings)
        layout = Layout.of(units, shunts, taps)
        costs = padded(costs, units.topology.n_gen)
        case = grid
        grid = units.grid(grid)
        kernels = chosen_kernels()
        check_values(grid, costs, heat)
        check_coupled_limits(grid, units)
        links = Links.of(units, storage, ramps, ramp_rate)
        remedies = remedies_for(corrective, grid, layout, np.asarray(links.own_rates))
        if remedies is not None:  # no action is sought for less, however high its price
            tariff = replace(tariff, forgiven=SURELY_FEASIBLE)
        criteria = Criteria.of(grid, heat, security, reactive)
        criteria = with_fields(criteria, tariff=tariff, acts=remedies is not None)
        criteria = criteria.for_dispatch(grid)
        check_temperatures(criteria, heat)

        if emissions is not None:
            emissions = for_dispatch(emissions, grid, units.in_case)
        objective = Objective.of(minimise, emissions)

        outages = as_list(outages)
        chosen = select_outages(criteria, grid, heat, with_terminals_named(case, outages))
        scheduled = _automatic(acts, layout, remedies)
        criteria = with_fields(criteria, regulators=scheduled if chosen else ())
        listing = Listing.of(chosen, asks_for_all(outages), bool(accept_unsecured), links.storage)
        lower, upper = layout.box(grid)
        given_penalty = _as_floats(np.nan if penalty is None else penalty)
        formulation = Formulation(
            grid=grid,
            costs=costs,
            objective=objective,
            heat=_as_floats(heat),
            criteria=criteria,
            states=listed_states(criteria, grid, units, chosen, listing, kernels),
            violation_price=_as_floats(price),
            remedies=remedies,
            lower=lower,
            upper=upper,
            penalty=given_penalty,
            given_penalty=given_penalty,
            layout=layout,
            cost_shape=CostShape.of(costs, units.topology.gen_online, None),
            kernels=kernels,
            scheduled=scheduled,
        )
        self.__dict__["_formulation"] = jax.device_put(
            judging_set_points(scaled_to_objective(formulation))
        )
        self.__dict__["_listing"] = listing
        self.__dict__["_links"] = links

    @as_one_step
    def replace(
        self,
        *,
        grid: Grid = _UNCHANGED,
        costs: Costs = _UNCHANGED,
        heat: ThermalModel | None = _UNCHANGED,
        max_temperature: ArrayLike | None = _UNCHANGED,
        duration: ArrayLike | None = _UNCHANGED,
        minimise: Minimise = _UNCHANGED,
        storage: Sequence[Storage] = _UNCHANGED,
    ) -> Self:
        """The same problem with other values, which may be traced.

        With known values it is as a new `Problem` would be. Traced values cannot change what each
        unit and state does. Where they would need to, a solve has the status `invalid_input`.

        Args:
            grid: The case's grid or the problem's own, with other loads, ratings, limits or
                elements in service.
            costs: Other costs. Further generator rows that are left out keep their costs.
            heat: Another thermal model, or None.
            max_temperature: Other temperature limits, or None.
            duration: Another duration, or None for the steady state.
            minimise: Another objective. The weights of a mapping may be traced.
            storage: Other stores.
        """
        old = self._formulation
        grid = old.grid if grid is _UNCHANGED else grid
        costs = old.costs if costs is _UNCHANGED else costs
        heat = old.heat if heat is _UNCHANGED else heat
        check_types(grid, costs, heat)
        units = old.layout.units
        if len(costs.polynomial) == units.in_case:
            costs = joined(costs, taken(old.costs, slice(units.in_case, None)))
        changed = old
        if grid is not old.grid or costs is not old.costs:
            changed = with_values(old, grid, costs)
        grid = changed.grid
        check_values(grid, costs, heat)
        criteria = changed.criteria.with_duration(
            grid, heat, old.criteria.duration if duration is _UNCHANGED else duration
        )
        if max_temperature is not _UNCHANGED:
            criteria = criteria.with_max_temperature(grid, heat, max_temperature)
        if max_temperature is not _UNCHANGED or heat is None:
            check_temperatures(criteria, heat)
        changed = replace(changed, heat=_as_floats(heat), criteria=criteria.for_dispatch(grid))
        links = self._links
        if storage is not _UNCHANGED:
            links = with_fields(links, storage=checked_storage(storage, units))
        listing = self._listing.with_stores(links.storage)
        changed = with_own_states(changed, old, listing, has_moved=listing is not self._listing)
        if minimise is not _UNCHANGED:
            objective = Objective.of(minimise, old.objective.emissions)
            changed = scaled_to_objective(replace(changed, objective=objective))
        return with_fields(
            self, _formulation=judging_set_points(changed), _links=links, _listing=listing
        )

    def __repr__(self) -> str:
        outages = len(self._formulation.states) - 1
        return f"Problem({self.grid}, {len(self.names)} controls, {outages} outages)"

    @property
    def grid(self) -> Grid:
        """The network as it is dispatched. A bus holds its voltage if its units have a Q range."""
        return self._formulation.grid

    @property
    def costs(self) -> Costs:
        """With a row for each generator of the problem's own `grid`."""
        return self._formulation.costs

    @property
    def heat(self) -> ThermalModel | None:
        """The thermal model, if there is one."""
        return self._formulation.heat

    @property
    def storage(self) -> tuple[Storage, ...]:
        """The stores that a linked dispatch moves."""
        return self._links.storage

    @property
    def lower(self) -> AnyArray:
        """By control, the least value that a search draws. It is finite, even with no limit."""
        return self._formulation.lower

    @property
    def upper(self) -> AnyArray:
        """The same for the greatest value."""
        return self._formulation.upper

    @property
    def penalty(self) -> Array:
        """The swarm's weight on squared violations, in the unit of the objective."""
        return self._formulation.penalty

    @property
    def names(self) -> tuple[str, ...]:
        """The controls' names: outputs (MW), voltages (p.u.), shunts (MVAr), taps, then MVAr."""
        return self._formulation.layout.names

    @property
    def further_units(self) -> dict[int, str]:
        """What each generator row that the case lacks stands for, by its row from 0."""
        return self._formulation.layout.units.further

    @property
    def outages(self) -> tuple[str, ...]:
        """The outage of each state after the first, which is the intact network."""
        return self._formulation.state_names[1:]

    def apply(self, x: Numbers) -> Grid:
        """The grid at the controls `x`. A control with a step goes to its nearest one.

        Its automatic controls are set to keep the voltages that they have there.
        """
        problem = self._formulation
        return problem.as_scheduled(problem.grid_at(self._checked(x, batch=False)))

    @as_one_step
    def flows(self, x: Numbers, actions: Actions | None = None) -> Flow:
        """The power flow of each state at the controls `x`, along a leading axis.

        If the problem allows actions, each is the steady flow after its outage's `actions`. By
        default those are `problem.actions(x)`.
        """
        problem = self._formulation
        controls = self._checked(x, batch=False)
        if problem.remedies is None and actions is None:
            return fresh_flows(problem, controls)
        moves = moves_of(problem, actions or self.actions(x))
        table = moves.table(range(len(problem.states)), len(problem.levers.row))
        return fresh_flows(problem, controls, table)

    @as_one_step
    def actions(
        self,
        x: Numbers,
        start: Actions | None = None,
        *,
        tidy: bool = True,
        time_limit: float | None = None,
    ) -> Actions:
        """The best action after each outage at the controls `x`, as few and as small as will do.

        It is a local search, which begins at the actions `start`, or else at none. Where no action
        keeps the limits, it gives the one that breaks them least. It cannot be traced. Without
        `tidy` it is quicker: it takes the first action that will do, and ignores the shunts' steps.
        With a `time_limit`, the search gives about so many seconds to the outages that pay the
        most, and the others keep the best action so far.
        """
        problem = self._formulation
        controls = self._checked(x, batch=False)
        if problem.remedies is None:
            raise InputError("Actions need redispatch, switch_shunts or unserved_price.")
        if arrays_for(problem, controls) is not np:
            raise InputError("Actions cannot be found while a function is being traced.")
        require_time_limit(time_limit)
        known = np.asarray(problem.on_steps(np.asarray(controls)))
        moves = within_room(problem, known, moves_of(problem, start))
        intact = margins(problem, known, ()).intact
        if not intact.converged:
            raise InputError("The intact network has no power flow at these controls.")
        started = problem.started_at(*(np.nan_to_num(each) for each in (intact.vm, intact.va)))
        found = margins(started, known, problem.states.after_outages, moves=moves)
        return actions_of(problem, found.remedied(tidies=tidy, seconds=time_limit).moves)

    @as_one_step
    def evaluate(self, x: Numbers) -> Evaluation:
        """Score control vectors `x`, of shape (..., control), with every state solved as one batch.

        The controls' own limits count toward `violation`, and are not penalised.
        """
        refuse_actions(self._formulation, "evaluate")
        return evaluate(self._formulation, self._checked(x, batch=True))

    def fitness(self, x: Numbers) -> Array:
        """What the swarm minimises, at each vector of controls in `x`."""
        return self.evaluate(x).fitness

    def _checked(self, x: Any, batch: bool) -> Array:
        x = jnp.asarray(x, float)
        if (x.shape[-1:] if batch else x.shape) != (len(self.names),):
            raise InputError(f"There are {len(self.names)} controls, and x has shape {x.shape}.")
        return x


def formulation_of(problem: Problem, caller: str) -> Formulation:
    require_x64()
    if not isinstance(problem, Problem):
        raise InputError(
            f"{caller} takes a Problem, as from study.problem(), not {type(problem).__name__}."
        )
    return with_stopped_units(problem._formulation)


def _as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda value: arrays_for(value).asarray(value, float), tree)


def _units(
    grid: Grid, costs: Costs, flexible: Sequence[Flexible], couplings: Sequence[Coupling]
) -> Units:
    units = Units.of(grid, flexible, couplings, priced_q(costs))
    if len(costs.polynomial) != units.in_case:
        counted(costs, units)
    return units


def _automatic(acts: np.ndarray, layout: Layout, remedies: Remedies | None) -> tuple[bool, ...]:
    """The regulators that act after an outage. A shunt that the operator switches does not."""
    table = layout.topology.regulators
    if remedies is not None:
        levers = remedies.levers(layout)
        is_switched = np.isin(table["element"], levers.row[levers.is_kind("shunt_b")])
        acts = acts & ~(is_switched & np.isin(table["kind"], SHUNTS))
    return tuple(acts.tolist()) if acts.any() else ()
