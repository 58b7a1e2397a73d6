"""The dispatch problem as its methods see it: checked values, and what a point costs and breaks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._flow.solve import TOLERANCE, Start, solve_flow
from tdopf_jax._flow.through_time import failing_with
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.costs import Costs, CostShape, generation_cost
from tdopf_jax._opf.states import States, over_states
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import STATIC, arrays_for, pytree, with_fields
from tdopf_jax._security import Contingency, without
from tdopf_jax._security.contingency import rating_after
from tdopf_jax._security.limits import FEASIBLE, Kinds, Limit, limits, outage_ratings

VERDICT_TOLERANCE = 1e-10
"""Tight enough that the solver's own error cannot decide whether a point is feasible."""
OUTAGE_LIMITS = {
    "flow": "flow",
    "temperature": "temperature",
    "voltage": "vm",
    "angle": "angle",
    "reactive": "gen_q",
    "slack": "gen_p",
}
"""The kinds of limit as users name them, and as `limits` does."""


class Evaluation(NamedTuple):
    """Where a power flow fails in any state, `fitness` and `violation` are infinite and `cost`
    is NaN.
    """

    fitness: Array
    """The cost, any priced violations, and the penalty times the squared excess over each other
    limit in every state."""
    cost: Array
    violation: Array
    """The largest excess, in p.u."""
    feasible: Array


class Score(NamedTuple):
    """Without a violation price, `objective` is the cost and `forbidden` is the violation."""

    fitness: Array
    cost: Array
    violation: Array
    objective: Array
    forbidden: Array
    """The largest excess over a limit that has no price."""
    by_state: Array
    """Each state's largest excess; infinite where its power flow fails."""
    summed_by_state: Array


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Formulation:
    grid: Grid
    costs: Costs
    heat: ThermalModel | None
    lower: Array
    upper: Array
    """The box that a search draws from, which is finite even where the limits are not."""
    penalty: Any
    states: States
    max_temperature: Any
    violation_price: Any
    """None if no limit may be broken."""
    outage_voltages: Any
    """The band that a bus's own limits are widened to after an outage."""
    duration: Any
    """The seconds for which an outage heats the branches, or None for the steady state."""
    layout: Layout = field(metadata=STATIC)
    cost_shape: CostShape = field(metadata=STATIC)
    kinds: Kinds = field(metadata=STATIC)
    outage_kinds: tuple[str, ...] = field(metadata=STATIC)
    outage_rating: str = field(metadata=STATIC)
    islands: str = field(metadata=STATIC)
    islanding: tuple[str, ...] = field(metadata=STATIC)
    no_slack: tuple[str, ...] = field(metadata=STATIC)
    """These two name the outages of `all` and `all-gens` that leave no network to solve."""
    may_drop_outages: bool = field(metadata=STATIC)
    use_kernel: bool = field(metadata=STATIC)

    @property
    def solver_path(self) -> str:
        return "native" if self.use_kernel and jax.default_backend() == "cpu" else "jax"

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.states.names(self.grid.topology)

    @property
    def is_outage(self) -> np.ndarray:
        return np.arange(len(self.states)) > 0

    def with_outages(self, states: Sequence[int]) -> Self:
        """The intact network and these states, which count from it."""
        return with_fields(self, states=self.states.take([0, *states]))

    def started_at(self, vm: Any, va: Any) -> Self:
        """Every fresh power flow starts there. A large network may not solve from its file's."""
        return with_fields(self, grid=with_fields(self.grid, vm=vm, va=va))

    def on_steps(self, x: Any) -> Any:
        steps = self.layout.steps
        if not steps.any():
            return x
        xp, size = arrays_for(x, self.lower), np.where(steps > 0, steps, 1.0)
        x, lower, upper = map(xp.asarray, (x, self.lower, self.upper))
        count = xp.clip(xp.round((x - lower) / size), 0, xp.floor((upper - lower) / size + 1e-9))
        return xp.where(steps > 0, xp.minimum(lower + count * size, upper), x)

    def grid_at(self, x: Array) -> Grid:
        return self.layout.apply(self.grid, self.on_steps(x))

    def rating_in(self, outage: Contingency, is_outage: Array) -> Array:
        emergency = outage_ratings(self.grid, self.outage_rating)
        return rating_after(self.grid, jnp.where(is_outage, emergency, self.grid.rating), outage)

    def steady_flow(self, grid: Grid, start: Start | None, tolerance: float) -> Flow:
        rules: dict[str, Any] = {"islands": self.islands, "use_kernel": self.use_kernel}
        return solve_flow(grid, self.heat, start, tolerance, **rules)

    def flow_after(self, grid: Grid, before: Flow, tolerance: float) -> Flow:
        """At the end of the duration. For the intact network, that is `before` again."""
        rules: dict[str, Any] = {"islands": self.islands, "use_kernel": self.use_kernel}
        flow = solve_flow(grid, self.heat, before._state, tolerance, after=self.duration, **rules)
        return failing_with(before, flow)

    def solve_state(
        self,
        grid: Grid,
        outage: Contingency,
        is_outage: Array,
        start: Start | None,
        tolerance: float = TOLERANCE,
    ) -> tuple[Flow, dict[str, Limit]]:
        """`grid` is at some controls, and intact."""
        intact, grid, (low, high) = grid, without(grid, outage), self.outage_voltages
        if self.duration is None:
            flow = self.steady_flow(grid, start, tolerance)
        else:
            flow = self.flow_after(grid, self.steady_flow(intact, None, tolerance), tolerance)
        widened = grid.replace(
            v_min=jnp.where(is_outage, jnp.minimum(grid.v_min, low), grid.v_min),
            v_max=jnp.where(is_outage, jnp.maximum(grid.v_max, high), grid.v_max),
        )
        found = limits(
            self.kinds, widened, flow, self.rating_in(outage, is_outage), self.max_temperature
        )
        for kind in found.keys() - set(self.outage_kinds):
            values, least, most = found[kind]
            least = None if least is None else jnp.where(is_outage, -jnp.inf, least)
            found[kind] = Limit(values, least, jnp.where(is_outage, jnp.inf, most))
        return flow, found

    def cost(self, gen_p: Array, gen_q: Array) -> Array:
        priced_q = gen_q if self.cost_shape.reactive else None
        each = generation_cost(self.costs, gen_p, priced_q, self.grid.p_min)
        return arrays_for(each).where(self.grid.topology.gen_online, each, 0.0).sum()

    def score(
        self, x: Array, start: Start | None, tolerance: float = TOLERANCE
    ) -> tuple[Score, Flow]:
        """For one vector of controls within their limits, and a start for each state."""
        grid = self.grid_at(x)

        def one_state(
            outage: Contingency, is_outage: Array, start: Start | None
        ) -> tuple[Flow, Array, Array, Array]:
            flow, found = self.solve_state(grid, outage, is_outage, start, tolerance)
            excesses = [jnp.maximum(limit.excess(), 0.0) for limit in found.values()]
            worst = jnp.max(jnp.stack([jnp.max(excess, initial=0.0) for excess in excesses]))
            summed, squared = (sum(jnp.sum(excess**k) for excess in excesses) for k in (1, 2))
            return flow, jnp.where(flow.converged, worst, jnp.inf), summed, squared  # type: ignore[return-value]

        flows, worst, summed, squared = over_states(
            grid.topology, one_state, self.states.outages, jnp.asarray(self.is_outage), start
        )
        solved = flows.converged.all()
        cost = self.cost(*(jnp.where(solved, made[0], 0.0) for made in (flows.gen_p, flows.gen_q)))
        objective, hard = cost, slice(None)
        if self.violation_price is not None:
            objective, hard = cost + self.violation_price * summed[1:].sum(), slice(1)
        found = Score(
            fitness=jnp.where(solved, objective + self.penalty * squared[hard].sum(), jnp.inf),
            cost=jnp.where(solved, cost, jnp.nan),
            violation=worst.max(),
            objective=jnp.where(solved, objective, jnp.nan),
            forbidden=jnp.where(solved, worst[hard].max(), jnp.inf),
            by_state=worst,
            summed_by_state=summed,
        )
        return found, flows

    def outside(self, x: Array) -> Array:
        """The most p.u. by which a control is beyond its own limits."""
        lower, upper = self.layout.limits(self.grid)
        return jnp.nan_to_num(jnp.maximum(lower - x, x - upper) / self.layout.base).max()

    def judge(self, x: Array, start: Start | None = None) -> tuple[Score, Flow]:
        """By a fresh power flow in every state. The controls' own limits count as well."""
        found, flows = self.score(x, start, VERDICT_TOLERANCE)
        outside = self.outside(x)
        worst = {
            name: jnp.maximum(getattr(found, name), outside) for name in ("violation", "forbidden")
        }
        return found._replace(**worst), flows


@jax.jit
def fresh_flows(problem: Formulation, x: Array) -> Flow:
    return problem.judge(x)[1]


@jax.jit
def fresh_scores(problem: Formulation, x: Array) -> Score:
    """`x` may have any number of leading axes."""

    def one(x: Array) -> Score:
        return problem.judge(x)[0]

    for _ in range(x.ndim - 1):
        one = jax.vmap(one)
    return one(x)


@jax.jit
def evaluate(problem: Formulation, x: Array) -> Evaluation:
    found = fresh_scores(problem, x)
    return Evaluation(found.fitness, found.cost, found.violation, found.violation <= FEASIBLE)
