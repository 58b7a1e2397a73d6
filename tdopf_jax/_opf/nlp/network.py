"""What every constraint builds on: the variables, buses and branches of one period's states.

The states share the controls. Each has its own angles, voltages, reactive outputs and slack output.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.generators import units_by_bus
from tdopf_jax._limits import row_count
from tdopf_jax._limits.kind import Kind, Stage
from tdopf_jax._limits.values import BRANCH_POWERS
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.nlp.by_state import for_each_state
from tdopf_jax._opf.nlp.model import Model, Rows
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.nlp.table import ABSENT, Ids
from tdopf_jax._opf.roles import ALONE, Roles
from tdopf_jax._opf.states import State
from tdopf_jax._physics import weather
from tdopf_jax._physics.parameters import branch_parameters
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for
from tdopf_jax._security.contingency import Contingency, without
from tdopf_jax._topology import Topology

Constraint = Callable[["Network"], dict[str, Rows]]
"""It adds to the model, and names the rows whose multipliers are wanted. A kind of limit goes by
its own name, with rows by state and element. A later constraint may take over a name."""

_IDLE_BRANCH = {"x": 1.0, "fixed_cooling": 1.0}
"""The coefficients that are divided by, and so cannot be 0 in the branches that pad the arrays."""
_SIDE_BY_SIDE = 3
"""Up to so many states factor faster if each control is eliminated beside its own bus. With more,
it is faster to eliminate all the controls last, as one dense block."""
_MANY_CONTROLS = 1000
"""With more controls than this, that block is so large that one more state goes side by side."""


class TimeStep(NamedTuple):
    """By state and branch: the one implicit step that stands for a transient."""

    inertia: AnyArray
    recent: AnyArray


@jax.jit
def _branches_in(
    problem: Formulation, outage: Contingency, live: Array, step: TimeStep | None
) -> tuple[dict[str, Array], Array]:
    """The coefficients of the branch law in one state, and the ratings that hold there."""
    topology = problem.grid.topology
    grid = without(problem.grid, outage)
    grid = grid.replace(in_service=grid.in_service & live[topology.from_bus])
    law, parameters = branch_parameters(grid, problem.heat)
    if step is not None:
        parameters |= step._asdict()
    found = weather.as_weather(law, law.prepare(parameters, jnp.ones(())))
    rating = problem.criteria.scope(problem.grid, outage).grid.rating / topology.base_mva
    return {name: jnp.broadcast_to(k, topology.n_branch) for name, k in found.items()}, rating


def sum_by_bus(topology: Topology, by_gen: AnyNumber, among: np.ndarray) -> AnyArray:
    """(state, bus): the sum over the generators `among`, which is a mask by state and generator."""
    xp = arrays_for(by_gen)
    table = units_by_bus(topology)
    counted = among[:, table] & (table >= 0)
    return xp.where(counted, xp.broadcast_to(by_gen, among.shape)[:, table], 0.0).sum(axis=-1)


class Network:
    """The ids of some states' variables in a model. The first state is the intact network.

    Arrays of ids are (state, element), except for the controls, which every state shares. Known
    values stay in NumPy, so that other states or constraints compile nothing.
    """

    def __init__(
        self,
        model: Model,
        problem: Formulation,
        states: Sequence[State],
        restriction: Restriction,
        active: AnyArray | None,
        step: TimeStep | None,
    ) -> None:
        """`problem` has an outage for each of the `states`, in their order."""
        self.model = model
        self.xp = arrays_for(problem, restriction, active, step)
        self.problem: Formulation = jax.tree.map(self.xp.asarray, problem)
        self.restriction: Restriction = jax.tree.map(self.xp.asarray, restriction)
        self.grid = self.problem.grid
        self.topology = self.grid.topology
        self.base = self.topology.base_mva
        self.units = problem.layout.units
        self.roles = Roles.of(self.units, problem.states.disconnected)

        self.states = states
        self.state = np.arange(len(states))[:, None]
        self.is_outage = ~self.in_stage(Stage.INTACT)

        by_bus = self.roles.live.shape
        bus_groups = model.new_groups(by_bus)
        self.beside = model.new_groups(by_bus)
        """(state, bus): a group that is eliminated just before the bus, as for its units."""
        self.shared_group = model.new_groups(())
        """The group of the variables that all the states share, where those form a dense block."""
        has_many_controls = len(problem.layout.base) > _MANY_CONTROLS
        self._packs_controls = len(states) > _SIDE_BY_SIDE + has_many_controls

        self.angle = model.variables(np.ones(by_bus, bool), bus_groups, self.state)
        own_vm = model.variables(np.ones(by_bus, bool), bus_groups, self.state)
        self.p_balance = model.equations_for(self.angle, np.inf)
        self.q_balance = model.equations_for(own_vm, np.inf)

        outputs = self._add_outputs()
        self.gen_p = outputs.gen_p
        self.gen_q = outputs.gen_q
        """By generator: its scheduled MVAr, or else its pool's in the intact network."""
        self.pooled_q = outputs.pooled_q
        """(state, bus): the MVAr of the pool of units that hold the bus's voltage together."""
        self.followers = outputs.followers
        """By coupling, the output that follows another."""

        self.vm = self._with_set_points(own_vm)
        self.shunt_b = self.controls_at(self.topology._node, problem.layout.rows["shunt_b"])
        self.tap = self.controls_at(self.topology.from_bus, problem.layout.rows["tap"])
        self.controls = self._in_order_of_controls()
        self.moves = self._add_moves()
        """(state, lever): the changes that the operator makes after an outage."""

        live = self.roles.live if active is None else self.roles.live & active[:, None]
        coefficients, self.rating = for_each_state(_branches_in, problem, live, step)
        self.closed = coefficients["closed"] > 0
        self.branch_law = self._branch_law(coefficients)
        """The columns from which a branch element finds its flows and its temperature."""
        self.branches = model.branches.add(self.closed.shape, **self.branch_law)

    def in_stage(self, *stages: Stage) -> np.ndarray:
        """(state, 1)."""
        return np.array([state.stage in stages for state in self.states])[:, None]

    def holds(self, kind: Kind) -> np.ndarray:
        """(state, 1): whether limits of this kind must hold."""
        is_kept = ~self.is_outage | self.problem.criteria.holds_after_outage(kind.name)
        return self.in_stage(*kind.stages) & is_kept

    def margin(self, kind: Kind) -> tuple[AnyNumber, AnyNumber]:
        """By state and row, the p.u. by which the kind's lower and upper bounds are moved in."""
        margin = self.problem.criteria.margins.get(kind.name)
        return (0.0, 0.0) if margin is None else margin.in_state(self.is_outage)

    def allowed(
        self,
        kind: Kind,
        low: AnyNumber,
        high: AnyNumber,
        applies: AnyArray | bool = True,
        margin: Sequence[AnyNumber] | None = None,
    ) -> tuple[AnyArray, AnyArray]:
        """A kind's bounds by state, within its margin. They are infinite where none holds."""
        xp = self.xp
        holds = applies & self.holds(kind)
        at_low, at_high = self.margin(kind) if margin is None else margin
        return (
            xp.where(holds, xp.add(low, at_low), -np.inf),
            xp.where(holds, xp.subtract(high, at_high), np.inf),
        )

    def price_of(self, kind: Kind) -> AnyArray:
        """(state, 1): what the first p.u. of excess costs. It is infinite for a hard limit."""
        price = self.problem.violation_price
        share = self.problem.criteria.tariff.steps(kind.name)[0][1]
        return self.xp.where(self.is_outage, np.inf if price is None else share * price, np.inf)

    def sum_by_bus(self, by_gen: AnyNumber, among: np.ndarray) -> AnyArray:
        return sum_by_bus(self.topology, by_gen, among)

    def controls_at(self, buses: np.ndarray, rows: Sequence[int] | np.ndarray) -> Ids:
        """New variables that every state shares, for `rows` of elements that lie at `buses`."""
        group = self.shared_group if self._packs_controls else self.beside[0, buses]
        return self.model.variables(np.isin(np.arange(len(buses)), rows), group)

    def variables_of(self, field: str, element: np.ndarray, before_outage: bool = False) -> Ids:
        """By state, the variables that are some rows of `vm`, `va`, `gen_p` or a branch's power."""
        states = np.arange(1 if before_outage else len(self.states))
        if field in BRANCH_POWERS:
            rows, place = np.unique(element, return_inverse=True)
            metered = self.meter(states, rows).reshape(len(states), 4, -1)
            return metered[:, BRANCH_POWERS.index(field)][:, place.reshape(element.shape)]
        by_state = {"vm": self.vm, "va": self.angle, "gen_p": self.gen_p}[field]
        return by_state[states][:, element]

    def meter(self, states: np.ndarray, rows: np.ndarray) -> Ids:
        """(state, end, P or Q, branch): new variables that equal the powers of some branches.

        A network has no variables for those powers. So each branch gets a second element, which
        feeds them into equations of their own.
        """
        model = self.model
        groups = model.new_groups((len(states), 2, 1, len(rows)))
        shape = len(states), 2, 2, len(rows)
        metered = model.variables(np.ones(shape, bool), groups, states[:, None, None, None])
        model.free(metered)
        equations = model.equations_for(metered, 0.0)
        model.inject(metered, equations)
        by_power = equations.reshape(len(states), 4, len(rows)).swapaxes(0, 1)
        self.copy_branches(states, rows, **dict(zip(BRANCH_POWERS, by_power, strict=True)))
        return metered

    def copy_branches(self, states: np.ndarray, rows: np.ndarray, **columns: AnyNumber) -> Ids:
        """(state, branch): second elements for some branches, which carry no power to the buses."""
        law = {
            name: values[np.minimum(states, len(values) - 1)][:, rows]
            for name, values in self.branch_law.items()
        }
        return self.model.branches.add((len(states), len(rows)), **law, **columns)

    def add_polynomial(self, outputs: Ids, polynomial: AnyArray) -> None:
        """Adds polynomials in MW or MVAr to the objective, without their constants."""
        coefficients = polynomial[:, 1:] if polynomial.shape[1] > 1 else np.zeros(polynomial.shape)
        power = np.arange(1.0, coefficients.shape[1] + 1)[None]
        self.model.add_costs(
            np.broadcast_to(outputs[:, None], coefficients.shape),
            coefficient=coefficients * self.base**power,
            power=power,
        )

    def moves_of(self, kind: str) -> Ids:
        """The moves of one kind of lever, by state and by the row that the lever changes."""
        count = row_count(self.topology, kind)
        lever = self.problem.levers.by_row(kind, count) if self.moves.size else np.full(count, -1)
        return np.pad(self.moves, [(0, 0), (0, 1)], constant_values=ABSENT)[:, lever]

    def bound_rows(self, variables: Ids) -> Rows:
        """The variables' own limits, by state. A control's counts once, in the intact network."""
        variables = np.broadcast_to(variables, (len(self.state), variables.shape[-1]))
        repeated = self.is_outage & (variables == variables[0])
        return Rows("bound", np.where(repeated, ABSENT, variables))

    def _add_outputs(self) -> "_Outputs":
        model = self.model
        roles = self.roles
        units = self.units
        gen_bus = self.topology.gen_bus
        shares = roles.sharing != ALONE

        scheduled = self.controls_at(gen_bus, [*units.movable, *units.fixed])
        slack = model.variables(roles.balances & ~shares, self.beside[:, gen_bus], self.state)
        pooled_q = model.variables(roles.holds_voltage, self.beside, self.state)
        scheduled_q = self.controls_at(gen_bus, units.reactive)
        gen_q = np.where(roles.pooled, pooled_q[0, gen_bus], scheduled_q)

        count = (len(units.couplings),)
        followers = model.variables(np.ones(count, bool), model.new_groups(count))
        for coupling, follower in zip(units.couplings, followers, strict=True):
            (gen_q if coupling.reactive else scheduled)[coupling.gen] = follower

        # A unit keeps its intact output in every state, unless it takes up an imbalance there.
        sharing = model.variables(shares, model.new_groups(shares.shape), self.state)
        intact = np.where(scheduled == ABSENT, slack[0], scheduled)
        own = np.where(shares, sharing, slack)
        gen_p = np.where(roles.balances, own, np.where(roles.running, intact, ABSENT))
        return _Outputs(gen_p=gen_p, gen_q=gen_q, pooled_q=pooled_q, followers=followers)

    def _with_set_points(self, own_vm: Ids) -> Ids:
        """The voltages by state. A bus that holds its voltage has one variable for all states."""
        holds = self.roles.holds_voltage
        set_points = own_vm[0]
        if self._packs_controls:
            set_points = self.controls_at(np.arange(self.topology.n_bus), np.flatnonzero(holds[0]))
        return np.where(holds, set_points, own_vm)

    def _in_order_of_controls(self) -> Ids:
        by_leaf = {
            "gen_p": self.gen_p[0],
            "gen_v": self.vm[0, self.topology.gen_bus],
            "shunt_b": self.shunt_b,
            "tap": self.tap,
            "gen_q": self.gen_q,
        }
        rows = self.problem.layout.rows
        return np.concatenate([by_leaf[leaf][own] for leaf, own in rows.items()])

    def _add_moves(self) -> Ids:
        remedies = self.problem.remedies
        if remedies is None:
            return np.zeros((len(self.state), 0), int)
        levers = self.problem.levers
        roles = self.roles
        may_move = roles.live[:, levers.bus] & self.in_stage(Stage.STEADY)
        may_move &= remedies.largest_moves(self.problem.layout) > 0
        is_slack = roles.balances & (roles.sharing == ALONE)
        is_unit = levers.is_kind("gen_p")
        may_move[:, is_unit] &= (roles.running & ~is_slack)[:, levers.row[is_unit]]
        return self.model.variables(may_move, self.beside[:, levers.bus], self.state)

    def _branch_law(self, coefficients: dict[str, Array]) -> dict[str, AnyArray]:
        """Each column is (state, branch), or has one row if the states share it."""
        from_bus = self.topology.from_bus
        to_bus = self.topology.to_bus
        self.model.coefficient_names = list(coefficients)
        self.model.branches.declare(**{name: _IDLE_BRANCH.get(name, 0.0) for name in coefficients})
        return {
            **coefficients,
            "angle_from": self.angle[:, from_bus],
            "angle_to": self.angle[:, to_bus],
            "vm_from": self.vm[:, from_bus],
            "vm_to": self.vm[:, to_bus],
            "tap_variable": self.tap[None],
            "tap": self.xp.where(self.tap[None] == ABSENT, 1 / coefficients["turns"], 0.0),
            "shift": self.xp.deg2rad(self.grid.shift)[None],
        }


class _Outputs(NamedTuple):
    gen_p: Ids
    gen_q: Ids
    pooled_q: Ids
    followers: Ids
