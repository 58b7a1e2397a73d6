"""The programme's numbers, from a problem's. They may be traced and differentiated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.arrays import at_buses, by_position, flat, for_each_state
from tdopf_jax._opf.full_space.lag import Lag
from tdopf_jax._opf.full_space.restriction import KINKS, Restriction
from tdopf_jax._opf.full_space.structure import Structure
from tdopf_jax._opf.interior.program import Branches, CostTerms, Program
from tdopf_jax._physics import weather
from tdopf_jax._physics.branch import TEMPERATURE_BASE
from tdopf_jax._physics.parameters import branch_parameters
from tdopf_jax._pytree import arrays_for
from tdopf_jax._security import Contingency, without

_LEAST_VOLTAGE = 0.01
_NO_RANGE = 1e-9
_REFERENCE_DAMPING = 1e4
"""The reference angle is held by this, not fixed: a fixed one would make its bus's pivot singular.
"""
_BALANCE_FIRMNESS = 10.0
"""So that limits are blamed where giving them up is enough."""
_NEARLY_ALL = 1 - 1e-12
"""Of the voltage that a current is divided by, since the branches that pad the arrays have none."""
_MOST_MEMORY = 3.0
"""In p.u. of temperature. A memory that no limit needs would drift up for ever."""
_IDLE_BRANCH = {"x": 1.0, "fixed_cooling": 1.0}


@jax.jit
def _branches_in(
    problem: Formulation, outage: Contingency, is_outage: Array, live: Array, lag: Lag | None
) -> dict[str, Array]:
    grid, topology = without(problem.grid, outage), problem.grid.topology
    grid = grid.replace(in_service=grid.in_service & live[topology.from_bus])
    law, parameters = branch_parameters(grid, problem.heat)
    if lag is not None:
        parameters |= {"inertia": lag.inertia, "recent": lag.recent}
    found = {**weather.as_weather(law, law.prepare(parameters, jnp.ones(())))}
    found["rating"] = problem.rating_in(outage, is_outage) / topology.base_mva
    return {name: jnp.broadcast_to(value, topology.n_branch) for name, value in found.items()}


class Segments(NamedTuple):
    """Some units' piecewise-linear costs, as `scale` times the largest of `slopes` x +
    `intercepts`.
    """

    rows: np.ndarray
    scale: Any
    slopes: Any
    intercepts: Any


class Values:
    """Known values stay on the host, so that other states or cuts compile nothing."""

    def __init__(
        self, problem: Formulation, structure: Structure, restriction: Restriction, lag: Lag | None
    ) -> None:
        self.xp, self.lag = arrays_for(problem, restriction, lag), lag
        self.problem, self.restriction = jax.tree.map(self.xp.asarray, (problem, restriction))
        self.structure, self.at, self.roles = structure, structure.at, structure.roles
        self.grid, self.units = self.problem.grid, problem.layout.units
        self.base = self.grid.topology.base_mva
        self.is_outage = problem.is_outage[:, None]
        price = self.problem.violation_price
        self.price = self.xp.where(self.is_outage, np.inf if price is None else price, np.inf)
        """(state, 1)."""
        self.segments = list(
            map(
                self._segments,
                self.problem.costs._curves,
                (problem.cost_shape.piecewise, problem.cost_shape.reactive_piecewise),
            )
        )

    def _segments(self, curve: Any, rows: tuple[int, ...]) -> Segments:
        """Scaled so that no slope is over 1 a p.u."""
        chosen = np.array(rows, int)
        slopes = curve.slopes[chosen] * self.base
        scale = self.xp.maximum(self.xp.abs(slopes).max(axis=1, keepdims=True), 1e-3)
        return Segments(chosen, scale, slopes / scale, curve.intercepts[chosen] / scale)

    def _limit(self, kind: str, side: float, bound: Any, applies: Any = True) -> Any:
        """A lower or an upper bound by state, with the allowance; infinite where none holds."""
        holds = applies & (~self.is_outage | (kind in self.problem.outage_kinds))
        return self.xp.where(holds, bound + side * self.restriction.allowance, side * np.inf)

    def _bounds(self, side: float, vm: Any, p: Any, q: Any, control: Any, piece: Any) -> Any:
        """By position, on one side."""
        xp, at, roles, layout = self.xp, self.at, self.roles, self.problem.layout
        tighter, looser = (xp.minimum, xp.maximum)[:: int(side)]
        piece = xp.where(self.restriction.ripple_sign != 0, piece / self.base, side * np.inf)
        vm = xp.where(
            self.is_outage, looser(vm, self.problem.outage_voltages[int(side > 0)])[None], vm[None]
        )
        outputs = self._limit("gen_p", side, p[None] / self.base)
        outputs = xp.where(self.is_outage, outputs, tighter(outputs, piece[None]))
        pooled = at_buses(layout.topology, roles.running & self.units.mask(self.units.pooled), q)
        others = np.full(len(control) - len(self.units.movable), side * np.inf)
        unbounded = (
            at.angle[roles.live],
            at.epigraph_p,
            at.epigraph_q,
            at.imbalance,
            at.followers(layout),
            at.cut,
        )
        return by_position(
            self.structure,
            0.0,
            (np.concatenate(unbounded), side * np.inf),
            (
                at.vm,
                xp.where(roles.live, xp.maximum(self._limit("vm", side, vm), _LEAST_VOLTAGE), 1.0),
            ),
            (at.pooled_q, self._limit("gen_q", side, pooled / self.base)),
            (at.gen_p[0, self.units.fixed], self.grid.gen_p[self.units.fixed] / self.base),
            (at.gen_p[roles.balances], outputs[roles.balances]),
            (at.overload, max(side * np.inf, 0.0)),
            (at.memory, min(side * np.inf, _MOST_MEMORY)),
            (
                self.structure.controls,
                tighter(
                    control / layout.base, xp.concatenate([piece[layout.rows["gen_p"]], others])
                ),
            ),
        )

    def _ranges(self, closed: Any) -> tuple[list[Any], Any, Any]:
        """Their two weights, two limits, price and firmness; then the variables' own bounds."""
        xp, at, grid, given, structure = (
            self.xp,
            self.at,
            self.grid,
            self.restriction,
            self.structure,
        )
        lower = self._bounds(-1.0, grid.v_min, grid.p_min, grid.q_min, given.lower, given.p_min)
        upper = self._bounds(1.0, grid.v_max, grid.p_max, grid.q_max, given.upper, given.p_max)
        own_p, controls = at.gen_p[self.roles.balances], (structure.controls, np.inf)
        price = by_position(
            structure,
            np.inf,
            *((positions, self.price) for positions in (at.vm, at.pooled_q)),
            (own_p, xp.broadcast_to(self.price, at.gen_p.shape)[self.roles.balances]),
            (at.vm[~self.roles.live], np.inf),
            controls,
        )
        by_unit = np.append(at.pooled_q, own_p), given.unit_firmness
        firmness = by_position(structure, np.inf, (at.vm, 1.0), by_unit, controls)
        narrow, priced, bounded = upper - lower < _NO_RANGE, price < np.inf, structure.bounded
        fixed = narrow & ~priced
        ranges: list[tuple[Any, ...]] = [
            (
                np.ones(len(bounded)),
                0.0,
                *(
                    x[bounded]
                    for x in (
                        xp.where(fixed, -np.inf, lower),
                        xp.where(fixed, np.inf, upper),
                        price,
                        firmness,
                    )
                ),
            )
        ]
        if structure.shape.angle_limits:
            low, high = (
                self._limit("angle", side, xp.deg2rad(limit)[None], closed)
                for side, limit in ((-1.0, grid.angle_min), (1.0, grid.angle_max))
            )
            ranges.append((np.ones(closed.shape), -1.0, low, high, self.price, 1.0))
        if cuts := given.cuts:
            kinks = np.where(cuts.limits > 0, -cuts.excess, np.inf)
            prices = self.problem.violation_price * np.maximum(cuts.limits, 1)
            scale = np.append(np.ones(len(cuts.offset)), cuts.scale)[:, None].repeat(KINKS, axis=1)
            ranges.append((scale, 0.0, -np.inf, kinks, prices, 1.0))
        ranges += [
            (each.slopes, -1.0, -np.inf, -each.intercepts, np.inf, np.inf) for each in self.segments
        ]
        columns = [
            flat(*(xp.broadcast_to(each[k], each[0].shape) for each in ranges), fill=fill)
            for k, fill in enumerate((0.0, 0.0, -np.inf, np.inf, np.inf, np.inf))
        ]
        room = xp.where(narrow & priced, 0.5, 0.0)
        return columns, lower - room, xp.where(fixed, lower, upper + room)

    def _cost_terms(self) -> CostTerms:
        xp, costs, shape = self.xp, self.problem.costs, self.structure.shape
        online, sign = np.flatnonzero(self.grid.topology.gen_online), self.restriction.ripple_sign
        terms: list[tuple[Any, Any]] = []
        for curve, rows, count in zip(
            costs._curves, (online, np.array(shape.costs.reactive, int)), shape.powers, strict=True
        ):
            power = np.arange(1.0, count + 1)[None]
            given = xp.pad(
                curve.polynomial[rows, 1:], [(0, 0), (0, count + 1 - curve.polynomial.shape[1])]
            )
            terms.append((given * self.base**power, power))
        terms += [(each.scale, 1.0) for each in self.segments]
        terms.append(
            (
                xp.broadcast_to(self.price, self.at.overload.shape)[
                    self.at.overload != self.at.multipliers[-1]
                ],
                1.0,
            )
        )
        coefficient = flat(*(values for values, _ in terms))

        def with_first_term(values: Any) -> Any:
            spread = xp.pad(values[online, None], [(0, 0), (0, shape.powers[0] - 1)]).ravel()
            return xp.pad(spread, (0, len(coefficient) - len(spread)))

        return CostTerms(
            coefficient,
            flat(*(np.broadcast_to(power, values.shape) for values, power in terms)),
            with_first_term(sign * xp.abs(costs.valve_e)),
            with_first_term(xp.abs(costs.valve_f) * self.base),
            with_first_term(xp.where(sign != 0, self.grid.p_min, 0.0) / self.base),
        )

    def _balances(self) -> tuple[Any, Any]:
        """Their bounds, and the weight of each injection."""
        xp, grid, roles, units, cuts = (
            self.xp,
            self.grid,
            self.roles,
            self.units,
            self.restriction.cuts,
        )
        fixed_q = at_buses(
            grid.topology, roles.running & ~units.mask(units.pooled + units.scheduled_q), grid.gen_q
        )
        supply = (grid.static_p - grid.load_p)[None], (grid.static_q - grid.load_q)[None] + fixed_q
        shares = roles.sharing >= 0
        bounds = flat(
            *(xp.where(roles.live, power / self.base, np.inf) for power in supply),
            np.array([each.offset / self.base for each in units.couplings]),
            np.zeros(np.count_nonzero(shares)),
            *([cuts.offset] if cuts else []),
            fill=np.inf,
        )
        direct = (
            roles.running,
            roles.holds_voltage,
            roles.running & units.mask(units.scheduled_q),
            shares,
        )
        weights = flat(
            np.ones(sum(map(np.count_nonzero, direct))),
            -np.ones(len(units.couplings) + np.count_nonzero(shares) + len(self.at.cut)),
            np.array([each.factor for each in units.couplings]),
            grid.participation[np.nonzero(shares)[1]]
            / xp.maximum(grid.participation.max(), 1e-300),
            *([cuts.slopes] if cuts else []),
        )
        return bounds, weights

    def _branches(self, coefficients: dict[str, Any]) -> tuple[Branches, Any, Any, Any]:
        """With their limits on flow and on temperature, and the price of the second."""
        xp, grid, kind, lag = self.xp, self.grid, self.problem.kinds.flow, self.lag
        rating, closed = coefficients.pop("rating"), coefficients["closed"] > 0
        again = np.array(self.structure.shape.remembered, int)

        def by_element(own: Any, fill: float = 0.0, second: Any = None) -> Any:
            own, second = (
                xp.broadcast_to(x, closed.shape) for x in (own, own if second is None else second)
            )
            return flat(own, second[:, again], fill=fill)

        rated = closed & (rating > 0) & (rating < np.inf) & (kind != "none")
        tapped = np.isin(np.arange(closed.shape[1]), self.problem.layout.rows["tap"])[None]
        branches = Branches(
            {name: by_element(k, _IDLE_BRANCH.get(name, 0.0)) for name, k in coefficients.items()},
            by_element(xp.where(tapped, 0.0, 1 / coefficients["turns"]), 1.0),
            by_element(xp.deg2rad(grid.shift)),
            by_element(xp.where(rated, rating, 1.0), 1.0),
            by_element(0.0, second=lag and lag.carried),
            series=xp.float64(kind == "series"),
            current=xp.float64(_NEARLY_ALL * (kind == "current")),
        )
        flow = by_element(self._limit("flow", 1.0, rating, rated), np.inf, np.inf)
        limit = self.problem.max_temperature[None] / TEMPERATURE_BASE
        hottest = self._limit("temperature", 1.0, limit, closed)
        # In an outage the second element has the limit. When intact, it sets the memory.
        handed_over = self.is_outage & np.isin(np.arange(closed.shape[1]), again)[None]
        second = lag and xp.where(self.is_outage, hottest, lag.temperature / TEMPERATURE_BASE)
        hottest = by_element(xp.where(handed_over, np.inf, hottest), np.inf, second)
        return branches, flow, hottest, by_element(self.price, np.inf)

    def program(self) -> Program:
        xp, grid, at, layout = self.xp, self.grid, self.at, self.problem.layout
        coefficients = for_each_state(_branches_in, self.problem, self.roles.live, self.lag)
        closed = coefficients["closed"] > 0
        branches, flow, hottest, heat_price = self._branches(coefficients)
        (first, second, low, high, price, firmness), lower, upper = self._ranges(closed)
        balances, injection = self._balances()
        at_a_bus = np.arange(len(balances)) < 2 * at.angle.size
        sets_memory = np.isin(np.arange(len(flow)), closed.size + np.arange(len(at.memory)))
        switched = np.isin(np.arange(grid.topology.n_bus), layout.rows["shunt_b"])
        return Program(
            branches,
            shunt_g=flat(xp.where(self.roles.live, grid.shunt_g[None] / self.base, 0.0)),
            shunt_b=flat(
                xp.where(self.roles.live & ~switched, grid.shunt_b[None] / self.base, 0.0)
            ),
            injection=injection,
            costs=self._cost_terms(),
            range_weights=(first, second),
            bound=xp.concatenate([balances, flow, flow, hottest, high, -low]),
            price=xp.concatenate(
                [
                    np.full(len(balances) + 2 * len(flow), np.inf),
                    heat_price,
                    price,
                    price,
                ]
            ),
            firmness=xp.concatenate(
                [
                    np.where(at_a_bus, _BALANCE_FIRMNESS, np.inf),
                    np.ones(2 * len(flow)),
                    np.where(sets_memory, _BALANCE_FIRMNESS, 1.0),
                    firmness,
                    firmness,
                ]
            ),
            lower=lower,
            upper=upper,
            damping=by_position(
                self.structure, 0.0, (at.angle[:, list(self.units.references)], _REFERENCE_DAMPING)
            ),
        )
