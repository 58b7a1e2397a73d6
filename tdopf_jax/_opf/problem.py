"""The secure dispatch problem as users state it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow, Status, native
from tdopf_jax._flow.solve import ISLANDS
from tdopf_jax._grid import Grid
from tdopf_jax._opf.checks import (
    check_types,
    check_values,
    counted,
    outage_kinds,
    reachable_temperatures,
    require_x64,
)
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.costs import Costs, CostShape, generation_cost, joined, padded, taken
from tdopf_jax._opf.formulation import Evaluation, Formulation, evaluate, fresh_flows
from tdopf_jax._opf.settings import Control
from tdopf_jax._opf.states import states_for, with_terminals_named
from tdopf_jax._opf.units import Coupling, Flexible, Units, decides_roles
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._physics.ranges import out_of_range, range_fault
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import Numbers, arrays_for, pytree, with_fields
from tdopf_jax._security import Outages, as_list, asks_for_all, select_outages
from tdopf_jax._security.limits import (
    FLOW_LIMITS,
    OUTAGE_RATINGS,
    Kinds,
    screening_measure,
)

_PENALTY_PER_COST = 1e3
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
            out, and so, without a `violation_price`, are those that cannot be secured.
        shunts: The shunts to set.
        taps: The taps to set.
        flow_limit: What a rating limits: `terminal`, `current`, `series` or `none`.
        outage_rating: `A`, `B` or `C`, the rating after an outage. Where that is 0, A holds.
        max_temperature: In °C, for all branches or by branch.
        penalty: The swarm's weight on squared excesses. By default it follows the costs.
        islands: With `drop`, an outage may cut buses off, and the limits hold in what is left.
        violation_price: In $/h for each p.u. by which a limit is broken after an outage. Without
            it, those limits are as hard as the intact network's.
        outage_limits: The kinds of limit that hold after an outage, from `flow`, `temperature`,
            `voltage`, `angle`, `reactive` and `slack`. By default, all.
        outage_vmin: After an outage, every bus may fall to this voltage, in p.u.
        outage_vmax: After an outage, every bus may rise to this voltage.
        flexible: Static generators, stores and loads that may be moved.
        couplings: Units whose output follows another's.
        duration: Seconds. The limits after an outage then hold for the temperatures reached in that
            time, from the intact network's, in place of the steady ones.
    """

    _formulation: Formulation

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
        violation_price: float | None = None,
        outage_limits: str | Sequence[str] | None = None,
        outage_vmin: float | None = None,
        outage_vmax: float | None = None,
        flexible: Sequence[Flexible] = (),
        couplings: Sequence[Coupling] = (),
        duration: float | None = None,
    ) -> None:
        require_x64()
        require_choice("flow limit", flow_limit, FLOW_LIMITS)
        require_choice("outage rating", outage_rating, OUTAGE_RATINGS)
        require_choice("islands", islands, ISLANDS)
        optional = {
            "violation_price": violation_price,
            "outage_vmin": outage_vmin,
            "outage_vmax": outage_vmax,
        }
        for name, value in optional.items():
            if value is not None and out_of_range(name, value):
                raise InputError(range_fault(name, value))
        if penalty is not None and not 0 < penalty < np.inf:
            raise InputError(f"The penalty must be a positive number, not {penalty}.")
        check_types(grid, costs, heat)
        if arrays_for(grid, costs, heat) is not np:
            raise InputError("A Problem is made from known values. Trace them by problem.replace.")
        units = _units(grid, costs, flexible, couplings)
        layout, costs = Layout.of(units, shunts, taps), padded(costs, units.topology.n_gen)
        case, grid, use_kernel = grid, units.grid(grid), native.chosen()
        check_values(grid, costs, heat)
        if duration is not None:
            require_transient(grid, heat, duration, "duration")
        outages, measure = as_list(outages), screening_measure(flow_limit)
        chosen = select_outages(
            grid,
            heat,
            with_terminals_named(case, outages),
            outage_rating=outage_rating,
            flow_limit=measure,
            islands=islands,
        )
        # As in a screen, `all-gens` is the case's own generators.
        kept = [c for c in chosen if not (c.listed and c.gens and c.gens[0] >= units.in_case)]
        states, hopeless = states_for(grid, units, kept, islands, use_kernel)
        # Where a set-point can fail to hold, its limits are checked like any other.
        set_points = not units.has_usual_slack or any(loss.gens for loss in states.losses)
        hottest = reachable_temperatures(grid, heat, max_temperature)
        lower, upper = layout.box(grid)
        formulation = Formulation(
            grid=grid,
            costs=costs,
            heat=_as_floats(heat),
            lower=lower,
            upper=upper,
            penalty=np.float64(
                _PENALTY_PER_COST * _typical_cost(grid, costs) if penalty is None else penalty
            ),
            states=states,
            max_temperature=hottest,
            violation_price=None if violation_price is None else np.float64(violation_price),
            outage_voltages=np.array(
                [np.inf if outage_vmin is None else outage_vmin, outage_vmax or -np.inf], float
            ),
            duration=None if duration is None else np.float64(duration),
            layout=layout,
            cost_shape=CostShape.of(costs, units.topology.gen_online, None),
            kinds=Kinds.of(grid, flow_limit, hottest, set_points),
            outage_kinds=outage_kinds(outage_limits),
            islands=islands,
            outage_rating=outage_rating,
            islanding=tuple(each.name for each, why in hopeless.items() if why == Status.ISLANDED),
            no_slack=tuple(each.name for each, why in hopeless.items() if why != Status.ISLANDED),
            may_drop_outages=asks_for_all(outages),
            use_kernel=use_kernel,
        )
        self.__dict__["_formulation"] = jax.device_put(formulation)

    def replace(
        self,
        *,
        grid: Grid = _UNCHANGED,
        costs: Costs = _UNCHANGED,
        heat: ThermalModel | None = _UNCHANGED,
        max_temperature: ArrayLike | None = _UNCHANGED,
        duration: ArrayLike | None = _UNCHANGED,
    ) -> Self:
        """The same problem with other values, which may be traced.

        Args:
            grid: The case's grid or the problem's own, with other loads, ratings or limits. While
                its units' limits are traced, the units keep the roles that they have now, and
                DC lines their losses.
            costs: Other costs. While they are traced, a unit gains no kind of term that it lacks.
                Further generator rows that are left out keep their costs.
            heat: Another thermal model, or None.
            max_temperature: Other temperature limits, or None.
            duration: Another duration, or None for the steady state.
        """
        old = self._formulation
        grid = old.grid if grid is _UNCHANGED else grid
        costs = old.costs if costs is _UNCHANGED else costs
        heat = old.heat if heat is _UNCHANGED else heat
        check_types(grid, costs, heat)
        units = old.layout.units
        if len(costs.polynomial) == units.in_case:
            costs = joined(costs, taken(old.costs, slice(units.in_case, None)))
        if decides_roles(grid) and arrays_for(costs._curves[1]) is np:
            units = units.reconsidered(grid, _priced_q(costs))
        grid, costs = units.grid(grid), counted(costs, units)
        check_values(grid, costs, heat)
        duration = old.duration if duration is _UNCHANGED else duration
        if duration is not None:
            require_transient(grid, heat, duration, "duration")
        hottest, has_hottest = old.max_temperature, old.kinds.temperature
        if max_temperature is not _UNCHANGED and arrays_for(max_temperature, heat) is np:
            hottest = reachable_temperatures(grid, heat, max_temperature)
            has_hottest = bool(np.isfinite(hottest).any())
        elif max_temperature is not _UNCHANGED:
            given = np.inf if max_temperature is None else max_temperature
            hottest, has_hottest = jnp.broadcast_to(given, hottest.shape).astype(float), True
        if has_hottest and heat is None:
            raise InputError("A temperature limit needs a thermal model.")
        angles = [grid.angle_min, grid.angle_max]
        has_angles = bool(np.isfinite(angles).any()) if arrays_for(angles) is np else True
        layout = replace(old.layout, units=units)
        lower, upper = layout.box(grid)
        changed = replace(
            old,
            grid=grid,
            costs=costs,
            heat=_as_floats(heat),
            lower=lower,
            upper=upper,
            max_temperature=hottest,
            duration=_as_floats(duration),
            layout=layout,
            cost_shape=CostShape.of(costs, units.topology.gen_online, old.cost_shape),
            kinds=Kinds(
                old.kinds.flow,
                has_angles,
                has_hottest,
                old.kinds.set_points or not units.has_usual_slack,
            ),
        )
        return with_fields(self, _formulation=changed)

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
    def lower(self) -> Array:
        """By control, the least value that a search draws. It is finite, even with no limit."""
        return self._formulation.lower

    @property
    def upper(self) -> Array:
        """The same for the greatest value."""
        return self._formulation.upper

    @property
    def penalty(self) -> Array:
        """The swarm's weight on squared violations, in $/h."""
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
        """The grid at the controls `x`. A control with a step goes to its nearest one."""
        return self._formulation.grid_at(self._checked(x, batch=False))

    def flows(self, x: Numbers) -> Flow:
        """The power flow of each state at the controls `x`, along a leading axis."""
        return fresh_flows(self._formulation, self._checked(x, batch=False))

    def evaluate(self, x: Numbers) -> Evaluation:
        """Score control vectors `x`, of shape (..., control), with every state solved as one batch.

        The controls' own limits count toward `violation`, and are not penalised.
        """
        return evaluate(self._formulation, self._checked(x, batch=True))

    def fitness(self, x: Numbers) -> Array:
        """What the swarm minimises, in $/h, at each vector of controls in `x`."""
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
    return problem._formulation


def _as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda value: arrays_for(value).asarray(value, float), tree)


def _priced_q(costs: Costs) -> list[int]:
    return np.flatnonzero(np.column_stack(costs._curves[1]).any(axis=1)).tolist()


def _units(
    grid: Grid, costs: Costs, flexible: Sequence[Flexible], couplings: Sequence[Coupling]
) -> Units:
    units = Units.of(grid, flexible, couplings, _priced_q(costs))
    if len(costs.polynomial) != units.in_case:
        counted(costs, units)
    return units


def _typical_cost(grid: Grid, costs: Costs) -> float:
    """Of the load shared among the units by their size."""
    online, load = grid.topology.gen_online, abs(np.sum(np.asarray(grid.load_p)))
    size = np.where(online, np.clip(np.asarray(grid.p_max), 0.0, load), 0.0)
    each = generation_cost(costs, size * load / max(size.sum(), 1e-9), None, np.asarray(grid.p_min))
    return max(float(np.abs(np.asarray(each))[online].sum()), 1.0)
