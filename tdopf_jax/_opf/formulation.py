"""The dispatch problem as its methods see it: checked values, and what a point costs and breaks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._flow.paths import Kernels, placed
from tdopf_jax._flow.regulation.schedules import rescheduled
from tdopf_jax._flow.result import Start
from tdopf_jax._flow.solve import TOLERANCE
from tdopf_jax._grid import Grid
from tdopf_jax._limits.tolerances import FEASIBLE, VERDICT_MISMATCH
from tdopf_jax._limits.voltage import Voltage
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.costs import Costs, CostShape
from tdopf_jax._opf.further_units import output_limits
from tdopf_jax._opf.objectives import FUNCTION, TERMS, Objective, Valuation
from tdopf_jax._opf.objectives.cost import Cost
from tdopf_jax._opf.objectives.term import Operation
from tdopf_jax._opf.remedies import Levers, Remedies
from tdopf_jax._opf.settings import DispatchOptions
from tdopf_jax._opf.states import States
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import STATIC, AnyArray, AnyNumber, arrays_for, pytree, with_fields
from tdopf_jax._security.assess import Assessment, assess, solve_intact, solve_state
from tdopf_jax._security.contingency import Contingency
from tdopf_jax._security.criteria import Criteria


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Formulation:
    grid: Grid
    costs: Costs
    objective: Objective
    heat: ThermalModel | None
    criteria: Criteria
    states: States
    violation_price: AnyNumber | None
    """None if no limit may be broken."""
    remedies: Remedies | None
    """None if nothing is done after an outage."""
    lower: AnyArray
    upper: AnyArray
    """The box that a search draws from, which is finite even where the limits are not."""
    penalty: Array
    given_penalty: Array
    """NaN if the penalty follows the costs."""
    layout: Layout = field(metadata=STATIC)
    cost_shape: CostShape = field(metadata=STATIC)
    kernels: Kernels = field(metadata=STATIC)
    scheduled: tuple[bool, ...] = field(default=(), metadata=STATIC)
    """As `Criteria.regulators`, which is empty if there is no outage for them to follow."""

    @property
    def solver_path(self) -> str:
        return self.kernels.path

    @property
    def dispatch_path(self) -> str:
        """The solver path of `opf`, which uses the CPU kernel even where there is a GPU."""
        with placed():
            return self.kernels.path

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.states.names(self.grid.topology)

    @property
    def is_priced(self) -> bool:
        return self.violation_price is not None

    @property
    def valve_units(self) -> tuple[int, ...]:
        """The generators whose valve points are in the objective."""
        return self.cost_shape.valve if self.objective.has_cost else ()

    @property
    def supplied_buses(self) -> np.ndarray:
        """The rows of the buses that the intact network supplies."""
        live = np.flatnonzero(self.grid.topology._live_bus)
        return np.setdiff1d(live, self.states.disconnected[0].buses).astype(int)

    @property
    def accept_unsecured(self) -> bool:
        return bool(np.any(self.states.excused))

    def is_feasible(
        self, violation: AnyNumber, lost_load: AnyNumber, covered: AnyArray | bool = True
    ) -> AnyArray:
        """Whether a dispatch does all that was asked. `covered` has a last axis of outages."""
        xp = arrays_for(self.states.excused, violation, lost_load, covered)
        is_whole = xp.all(xp.logical_or(covered, self.states.excused[1:]), axis=-1)
        is_supplied = xp.logical_or(self.criteria.islands == "drop", xp.less_equal(lost_load, 0))
        return xp.less_equal(violation, FEASIBLE) & is_whole & is_supplied

    @property
    def levers(self) -> Levers:
        assert self.remedies is not None
        return self.remedies.levers(self.layout)

    @property
    def untraceable(self) -> str | None:
        """The argument, if any, that only the loop over outages can serve."""
        if len(self.states) == 1:
            return None
        if self.remedies is not None:
            return next(iter(self.remedies.settings()))
        return self.needs_cuts

    @property
    def needs_cuts(self) -> str | None:
        """What happens after an outage, if anything, that a whole network in a programme lacks."""
        outages = self.states.outages
        if self.criteria.counts_on_stops:
            return "q_limits" if self.criteria.q_limits else "governors"
        if self.criteria.regulators:
            return "regulate"
        if outages.changes is not None or outages.shunts is not None:
            return "outages that change load, generation or shunts"
        return None

    def settings(self) -> dict[str, Any]:
        """Its criteria, objective, prices and remedies, as a result file has them."""
        found = self.criteria.settings() | DispatchOptions.settings_of(self)
        tariff = self.criteria.tariff
        found["minimise"] = self.objective.in_words()
        if not tariff.is_flat:
            found["price_steps"] = tariff.text(found["violation_price"])
        return found | ({} if self.remedies is None else self.remedies.settings())

    def with_outages(self, states: Sequence[int]) -> Self:
        """With the intact network and just these outage states, which are numbered anew."""
        return with_fields(self, states=self.states.take([0, *states]))

    def states_of(self, part: Self) -> np.ndarray:
        """The numbers here of the states of a problem that has only some of them."""
        return np.flatnonzero(np.isin(self.state_names, part.state_names))

    def without_states(self) -> Self:
        """For a compiled program that is given its outages apart, and so serves any of them."""
        return with_fields(self, states=None)

    def started_at(self, vm: AnyArray, va: AnyArray) -> Self:
        """With other voltages for its flows to start from. Its file's may be too far off."""
        return with_fields(self, grid=with_fields(self.grid, vm=vm, va=va))

    def on_steps(self, x: AnyArray) -> AnyArray:
        """The controls, with each discrete one on its nearest step."""
        steps = self.layout.steps
        if not steps.any():
            return x
        xp = arrays_for(x, self.lower)
        size = np.where(steps > 0, steps, 1.0)
        x, lower, upper = map(xp.asarray, (x, self.lower, self.upper))
        count = xp.clip(xp.round((x - lower) / size), 0, xp.floor((upper - lower) / size + 1e-9))
        found = xp.where(steps > 0, xp.minimum(lower + count * size, upper), x)
        if (values := self.layout.uneven_values) is None:
            return found
        # A value is passed once the control is beyond the middle of the step that leads to it.
        rises = np.nan_to_num(np.diff(values))
        is_passed = x[..., None] > values[:, :-1] + rises / 2
        nearest = values[:, 0] + xp.sum(rises * is_passed, axis=-1)
        return xp.where(np.isnan(values[:, 0]), found, nearest)

    def with_more_load(self, mw: Array, mvar: Array) -> Grid:
        """The grid with further loads of constant power, which are what nodal prices are for."""
        grid = self.grid
        return grid.replace(static_p=grid.static_p - mw, static_q=grid.static_q - mvar)

    def grid_at(self, x: AnyArray) -> Grid:
        return self.layout.apply(self.grid, self.on_steps(x))

    def as_scheduled(self, grid: Grid, flow: Flow | None = None) -> Grid:
        """A grid at some controls, with the regulators that it has after an outage.

        `flow` is its intact power flow, if that is at hand.
        """
        if not self.scheduled:
            return grid
        return rescheduled(grid, self.scheduled, flow or self.steady_flow(grid, VERDICT_MISMATCH))

    def steady_flow(self, grid: Grid, tolerance: float = TOLERANCE) -> Flow:
        return solve_intact(
            self.criteria, grid, self.heat, tolerance=tolerance, kernels=self.kernels
        )

    def transient_flow(self, grid: Grid, outage: Contingency, before: Flow) -> Flow:
        """The flow that an outage reaches in the duration, with no action, from `before`."""
        return solve_state(
            self.criteria,
            grid,
            self.heat,
            outage,
            before=before,
            tolerance=VERDICT_MISMATCH,
            kernels=self.kernels,
        )

    def assess(
        self,
        grid: Grid,
        outage: Contingency,
        *,
        start: Start | None = None,
        tolerance: float = TOLERANCE,
        moves: Array | None = None,
        before: Flow | None = None,
    ) -> Assessment:
        """Solves and judges one outage of the `grid`, which is intact and at some controls.

        `moves` are by lever. `before` takes the place of the grid's own steady flow.
        """
        return assess(
            self.criteria,
            grid,
            self.heat,
            outage,
            acted=None if moves is None else self.levers.apply(grid, moves),
            before=before,
            start=start if self.criteria.duration is None else None,
            tolerance=tolerance,
            kernels=self.kernels,
        )

    def valuation(self, at: Operation) -> Valuation:
        """What a dispatch is worth, apart from any function of the user's own."""
        cost = TERMS[Cost.name].value(self, at)
        minimised: AnyNumber = 0.0
        for term, weight in self.objective.terms:
            minimised = minimised + weight * (
                cost if term.name == Cost.name else term.value(self, at)
            )
        return Valuation(cost=cost, minimised=minimised)

    def valuation_of_flow(self, x: AnyArray, flow: Flow) -> Valuation:
        """What the controls `x` are worth, given the intact network's power flow there."""
        found = self.valuation(Operation.of(flow))
        if (function := self.objective.function) is None:
            return found
        own = self.objective.weights[FUNCTION] * jnp.asarray(function(self.grid_at(x), flow), float)
        return found._replace(minimised=found.minimised + own)

    def terms_at(self, x: AnyArray, flow: Flow) -> dict[str, float]:
        """The value of each thing that could be minimised, whether it is or not."""
        at = Operation.of(flow)
        found = {
            name: float(term.value(self, at)) for name, term in TERMS.items() if term.is_known(self)
        }
        if (function := self.objective.function) is not None:
            found[FUNCTION] = float(np.asarray(function(self.grid_at(x), flow)))
        return found

    def objective_of_units(self, gens: np.ndarray, gen_p: np.ndarray) -> np.ndarray:
        """The part of the objective that each of these generators' own MW decide."""
        parts = [weight * term.of_units(self, gens, gen_p) for term, weight in self.objective.terms]
        return sum(map(np.asarray, parts), np.zeros(len(gen_p)))

    def control_limits(self) -> tuple[AnyArray, AnyArray]:
        """The least and the most of each control. A held voltage keeps any margin of its bus."""
        grid = self.grid
        if (margin := self.criteria.margins.get(Voltage.name)) is not None:
            xp = arrays_for(grid, margin)
            at_low, at_high = (xp.maximum(each, 0.0) for each in margin.in_state(False))
            v_min = xp.add(grid.v_min, at_low)
            grid = with_fields(grid, v_min=v_min, v_max=xp.maximum(grid.v_max - at_high, v_min))
        return self.layout.limits(grid)

    def outside(self, x: AnyArray) -> AnyArray:
        """The most p.u. by which a control, or a unit coupled to one, is beyond its own limits."""
        lower, upper = self.layout.limits(self.grid)
        is_in_use = self.layout.is_in_use(self.grid)
        xp = arrays_for(x, lower, upper, is_in_use)
        beyond = xp.maximum(lower - xp.asarray(x), xp.asarray(x) - upper) / self.layout.base
        beyond = xp.where(is_in_use, beyond, 0.0)
        if couplings := self.layout.units.couplings:
            conflict = output_limits(self.grid, couplings).conflict / self.grid.topology.base_mva
            beyond = xp.append(beyond, conflict)
        return xp.nan_to_num(beyond).max()
