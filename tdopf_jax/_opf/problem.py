"""The secure dispatch problem, and its fitness for a batch of control vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow, Status, native, power_flow
from tdopf_jax._flow.solve import TOLERANCE, Start, solve_flow
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import Layout, for_dispatch
from tdopf_jax._opf.costs import Costs, generation_cost
from tdopf_jax._opf.settings import Control
from tdopf_jax._physics.thermal import ThermalModel, air_field
from tdopf_jax._pytree import STATIC, pytree, with_fields
from tdopf_jax._security import INTACT, Outages, as_list, asks_for_all, connected_outages, without
from tdopf_jax._security.contingency import rating_after
from tdopf_jax._security.limits import (
    FEASIBLE,
    FLOW_LIMITS,
    Kinds,
    Limit,
    limits,
    outage_ratings,
    screening_measure,
    temperature_limits,
)
from tdopf_jax._security.names import running_gens

_PENALTY_PER_COST = 1e3


class Evaluation(NamedTuple):
    """Where a power flow fails in any state, `fitness` and `violation` are infinite and `cost`
    is NaN.
    """

    fitness: Array
    """The cost plus the penalty times the squared excess over every limit in every state."""
    cost: Array
    violation: Array
    """The largest excess, in p.u."""
    feasible: Array


def require_x64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            'This needs 64-bit floats. Call jax.config.update("jax_enable_x64", True) before '
            "loading the case, or set JAX_ENABLE_X64=1."
        )


@pytree
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """The cheapest controls that keep every limit, intact and after each of `outages`.

    The controls are generator outputs and voltages, `shunts` and `taps`. With the outage `all`,
    those that cut buses off or cannot be secured are reported and left out. `outage_rating`
    picks rateA, B or C for the outage states, and falls back on A where that rating is 0.
    Outages are of single branches, the slack is single, and `islands` must be `fail`.
    A pytree: other values, and other outages of the same number, do not recompile.
    """

    grid: Grid
    costs: Costs
    heat: ThermalModel | None
    lower: Array
    upper: Array
    penalty: Array
    _states: Array
    _outage_rating: Array
    _max_temperature: Array
    _cost_scale: Array
    _layout: Layout = field(metadata=STATIC)
    _kinds: Kinds = field(metadata=STATIC)
    _islanding: tuple[int, ...] = field(metadata=STATIC)
    _may_drop_outages: bool = field(metadata=STATIC)
    _use_kernel: bool = field(metadata=STATIC)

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
        max_temperature: Any = None,
        penalty: float | None = None,
        islands: str = "fail",
    ) -> None:
        require_x64()
        require_choice("flow limit", flow_limit, FLOW_LIMITS)
        require_choice("islands", islands, ("fail", "drop"))
        if islands == "drop":
            raise InputError("A dispatch does not model dropped islands. Leave islands at fail.")
        _check(grid, costs, heat, penalty)
        grid = for_dispatch(grid.replace(in_service=np.asarray(grid.in_service, bool)))
        layout = Layout.of(grid, shunts, taps)
        outages = as_list(outages)
        rows, cut_off = connected_outages(
            grid,
            heat,
            outages,
            outage_rating=outage_rating,
            flow_limit=screening_measure(flow_limit),
        )
        hottest = temperature_limits(grid, heat, max_temperature)
        if heat is not None and np.all(hottest < np.min(getattr(heat, air_field(heat)))):
            raise InputError(
                "max_temperature is below the air temperature, so nothing can keep it."
            )
        scale = float(_typical_cost(grid, costs))
        lower, upper = layout.bounds(grid)
        leaves = {
            "grid": grid,
            "costs": costs,
            "heat": jax.tree.map(lambda value: np.asarray(value, float), heat),
            "lower": lower,
            "upper": upper,
            "penalty": np.float64(_PENALTY_PER_COST * scale if penalty is None else penalty),
            "_states": np.array([INTACT, *rows]),
            "_outage_rating": outage_ratings(grid, outage_rating),
            "_max_temperature": hottest,
            "_cost_scale": np.float64(scale),
        }
        self.__dict__.update(
            jax.device_put(leaves),
            _layout=layout,
            _kinds=Kinds.of(grid, flow_limit, hottest),
            _islanding=cut_off,
            _may_drop_outages=asks_for_all(outages),
            _use_kernel=native.chosen(),
        )

    def __repr__(self) -> str:
        return f"Problem({self.grid}, {len(self.names)} controls, {len(self._states) - 1} outages)"

    @property
    def names(self) -> tuple[str, ...]:
        """The controls' names: outputs (MW), voltages (p.u.), shunts (MVAr), taps."""
        return self._layout.names

    @property
    def outages(self) -> tuple[str, ...]:
        """The outage of each state after the first, which is the intact network."""
        return tuple(self.grid.topology.branch_names[row] for row in self._outage_rows)

    def apply(self, x: Any) -> Grid:
        """The grid at one vector of controls. A control with a step goes to its nearest one."""
        return self._layout.apply(self.grid, self._on_steps(self._checked(x, batch=False)))

    def flows(self, x: Any) -> Flow:
        """The power flow of each state at one vector of controls, along a leading axis."""
        return _flows(self, self._checked(x, batch=False))

    def evaluate(self, x: Any) -> Evaluation:
        """Score control vectors, of shape (..., control), with every state solved as one batch.

        The bounds `lower` and `upper` count toward `violation`, and are not penalised.
        """
        return _evaluate(self, self._checked(x, batch=True))

    def fitness(self, x: Any) -> Array:
        """`evaluate(x).fitness`: what the swarm minimises."""
        return self.evaluate(x).fitness

    def _checked(self, x: Any, batch: bool) -> Array:
        x = jnp.asarray(x, float)
        if (x.shape[-1:] if batch else x.shape) != (len(self.names),):
            raise InputError(f"There are {len(self.names)} controls, and x has shape {x.shape}.")
        return x

    @property
    def _outage_rows(self) -> list[int]:
        return np.asarray(self._states)[1:].tolist()

    def _with_outages(self, rows: Sequence[int]) -> Self:
        return with_fields(self, _states=jax.device_put(np.array([INTACT, *rows])))

    def _on_steps(self, x: Any) -> Array:
        steps = self._layout.steps
        if not steps.any():
            return x
        size = np.where(steps > 0, steps, 1.0)
        most = jnp.floor((self.upper - self.lower) / size + 1e-9)
        count = jnp.clip(jnp.round((x - self.lower) / size), 0, most)
        return jnp.where(steps > 0, jnp.minimum(self.lower + count * size, self.upper), x)

    def _solve_state(
        self, x: Array, row: Array, start: Start | None, tolerance: float = TOLERANCE
    ) -> tuple[Flow, dict[str, Limit]]:
        grid = without(self._layout.apply(self.grid, x), row)
        flow = solve_flow(grid, self.heat, start, tolerance, use_kernel=self._use_kernel)
        return flow, limits(self._kinds, grid, flow, self._rating(row), self._max_temperature)

    def _rating(self, row: Array) -> Array:
        rating = jnp.where(row == INTACT, self.grid.rating, self._outage_rating)
        return rating_after(self.grid, rating, row)

    def _cost(self, gen_p: Array) -> Array:
        each = generation_cost(self.costs, gen_p, self.grid.p_min)
        return jnp.sum(jnp.where(self.grid.topology.gen_online, each, 0.0))

    def _score(
        self, x: Array, start: Start | None, tolerance: float = TOLERANCE
    ) -> tuple[Evaluation, Flow]:
        """For one vector of controls, and a start for each state."""

        def one_state(row: Array, start: Start | None) -> tuple[Flow, Array, Array]:
            flow, found = self._solve_state(self._on_steps(x), row, start, tolerance)
            excesses = [jnp.maximum(limit.excess(), 0.0) for limit in found.values()]
            worst = jnp.max(jnp.stack([jnp.max(excess, initial=0.0) for excess in excesses]))
            return flow, reduce(jnp.add, [jnp.sum(excess * excess) for excess in excesses]), worst

        flows, squared, worst = jax.vmap(one_state)(self._states, start)
        solved = flows.converged.all()
        cost = self._cost(jnp.where(solved, flows.gen_p[0], 0.0))
        fitness = jnp.where(solved, cost + self.penalty * squared.sum(), jnp.inf)
        violation = jnp.where(solved, worst.max(), jnp.inf)
        return Evaluation(
            fitness, jnp.where(solved, cost, jnp.nan), violation, violation <= FEASIBLE
        ), flows


VERDICT_TOLERANCE = 1e-10
"""Tight enough that the solver's own error cannot decide whether a point is feasible."""


@jax.jit
def _flows(problem: Problem, x: Array) -> Flow:
    return problem._score(x, None, VERDICT_TOLERANCE)[1]


@jax.jit
def _evaluate(problem: Problem, x: Array) -> Evaluation:
    in_mva = np.array([name.startswith(("gen_p", "shunt_b")) for name in problem.names])
    per_unit = np.where(in_mva, 1 / problem.grid.topology.base_mva, 1.0)

    def one(x: Array) -> Evaluation:
        found = problem._score(x, None, VERDICT_TOLERANCE)[0]
        outside = jnp.maximum(problem.lower - x, x - problem.upper) * per_unit
        violation = jnp.maximum(found.violation, jnp.nan_to_num(outside).max())
        return found._replace(violation=violation, feasible=violation <= FEASIBLE)

    for _ in range(x.ndim - 1):
        one = jax.vmap(one)
    return one(x)


@jax.jit
def _typical_cost(grid: Grid, costs: Costs) -> Array:
    """Of the load shared among the units by their size."""
    online, load = grid.topology.gen_online, jnp.abs(grid.load_p.sum())
    size = jnp.where(online, jnp.clip(grid.p_max, 0.0, load), 0.0)
    each = generation_cost(costs, size * load / jnp.maximum(size.sum(), 1e-9), grid.p_min)
    return jnp.maximum(jnp.sum(jnp.where(online, jnp.abs(each), 0.0)), 1.0)


def _check(grid: Grid, costs: Costs, heat: ThermalModel | None, penalty: float | None) -> None:
    if not isinstance(grid, Grid) or not isinstance(costs, Costs):
        raise InputError(
            "A Problem takes a Grid and Costs. From a file: load_study(...).problem()."
        )
    topology = grid.topology
    if grid.r.dtype != np.float64:
        raise InputError("The grid was loaded in 32 bits. Turn x64 on first, and load it again.")
    if len(costs.polynomial) != topology.n_gen:
        raise InputError(f"There are costs for {len(costs.polynomial)} of {topology.n_gen} units.")
    if penalty is not None and not 0 < penalty < np.inf:
        raise InputError(f"The penalty must be a positive number, not {penalty}.")
    running = running_gens(grid)
    if np.any(np.asarray(grid.participation)[running]):
        raise InputError(
            "A dispatch does not model a distributed slack. Set the grid's participation to 0."
        )
    for low, high, applies, element in (
        ("p_min", "p_max", running, "generator row"),
        ("q_min", "q_max", running, "generator row"),
        ("v_min", "v_max", topology._live_bus, "bus row"),
    ):
        crossed = applies & ~(np.asarray(getattr(grid, low)) <= np.asarray(getattr(grid, high)))
        if crossed.any():
            rows = ", ".join(str(row + 1) for row in np.flatnonzero(crossed)[:8])
            raise InputError(f"{low} is above {high} at {element} {rows} (counting from 1).")
    if not np.isfinite(np.asarray(grid.p_min)[np.asarray(costs.valve_e) != 0]).all():
        raise InputError("A unit with valve points needs a finite p_min.")
    status = Status(int(power_flow(grid, heat, max_iterations=0).status))
    if status in (Status.ISLANDED, Status.INVALID_INPUT):
        raise InputError(f"No dispatch can solve this network. {status.message}")
