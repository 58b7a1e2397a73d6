"""The programme of a linked dispatch: one model, with a network for each period."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.ipm.program import NODE
from tdopf_jax._opf.linked import heat, ramps
from tdopf_jax._opf.linked.horizon import Horizon
from tdopf_jax._opf.linked.stores import StoreIds, add_stores, direct
from tdopf_jax._opf.nlp.assembly import Answer, solve_model
from tdopf_jax._opf.nlp.model import Model, Rows
from tdopf_jax._opf.nlp.network import Network
from tdopf_jax._opf.nlp.optimum import LocalOptimum, OperatingPoint
from tdopf_jax._opf.nlp.price_steps import price_steps
from tdopf_jax._opf.nlp.programme import (
    CONSTRAINTS,
    Built,
    add_constraints,
    read_optimum,
    start_near,
)
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.nlp.table import ABSENT, Ids
from tdopf_jax._opf.nlp.transients import Fit
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import AnyArray, arrays_for, with_fields


class Period(NamedTuple):
    """How the programme holds one period."""

    whole_states: tuple[int, ...]
    """The outages that it holds, each as a whole network."""
    restriction: Restriction
    fit: Fit | None = None
    """The step in time of its temperatures, if they are carried."""
    near: OperatingPoint | None = None
    """Where to start."""


class Solved(NamedTuple):
    """One period's part of an optimum. Its arrays are by store."""

    local: LocalOptimum
    """It has the shadow prices and the faults of the ramps too, and the final energy's faults."""
    p: AnyArray
    q: AnyArray
    energy_value: AnyArray
    """What one more MWh in the store would save."""


class LinkedProgramme:
    """It can be solved again as ramps are added and as the stores are given directions."""

    def __init__(
        self,
        horizon: Horizon,
        periods: Mapping[int, Period],
        remembered: np.ndarray,
        *,
        is_traced: bool,
    ) -> None:
        """A period that `periods` lacks has no dispatch, and the stores wait through it.

        `remembered` are the branches whose temperature limits are tied to the period before.
        """
        first = horizon.periods[0]
        self._horizon = horizon
        self._is_traced = is_traced
        self._base = first.grid.topology.base_mva
        self._model = Model(first.criteria.flow_limit)
        self._built: dict[int, Built] = {}
        self._stores: dict[int, StoreIds] = {}
        self._sizes: dict[str, int] = {}
        """Of the model's tables at the last solve. Only those entries have multipliers."""
        self._has_start = all(period.near is not None for period in periods.values())
        shape = len(horizon.periods), first.grid.topology.n_gen
        self._gen_p = np.full(shape, ABSENT)
        self._ramps = np.full(shape, ABSENT)
        """(period, generator): the row that limits its move into that period."""
        with np.errstate(invalid="ignore"):
            self._add_periods(periods, remembered)

    def _add_periods(self, periods: Mapping[int, Period], remembered: np.ndarray) -> None:
        horizon = self._horizon
        stores = horizon.stores
        xp = arrays_for(stores, horizon.final)
        earlier: StoreIds | AnyArray = horizon.before.energy
        memories: dict[int, Ids] = {}
        for number, period in sorted(periods.items()):
            net = self._network(number, period)
            rows = add_constraints(net, CONSTRAINTS)
            if period.fit is not None and len(remembered):
                memory = memories.get(number - 1)
                memories[number], limits = heat.add_memory(net, period.fit, remembered, memory)
                rows |= limits
            least = stores.min_energy
            if number == max(periods):  # the stores wait through any later ones
                least = xp.maximum(least, self._final_energy(len(periods)))
            earlier = add_stores(net, stores, horizon.hours, earlier=earlier, least=least)
            if period.near is not None:
                start_near(net, period.near)
            self._built[number] = Built(net, rows, price_steps(net, rows))
            self._stores[number] = earlier
            self._gen_p[number] = net.gen_p[0]

    def _final_energy(self, periods: int) -> AnyArray:
        """It is no more than the stores can reach, if only so many periods have a dispatch."""
        horizon = self._horizon
        if periods == len(horizon.periods):
            return horizon.final
        fullest = horizon.stores.fullest(horizon.before.energy, periods, horizon.hours)
        return np.minimum(horizon.final, fullest)

    def _network(self, number: int, period: Period) -> Network:
        problem = self._horizon.periods[number].with_outages(period.whole_states)
        # The stores' outputs are variables here, so the grid must not have them as well.
        problem = with_fields(problem, grid=self._horizon.stores.injecting(problem.grid, 0.0, 0.0))
        states = problem.states.by_stage(problem.criteria, number)
        step = None if period.fit is None else heat.step_by_state(period.fit, len(states))
        return Network(self._model, problem, states, period.restriction, active=None, step=step)

    @property
    def held_ramps(self) -> np.ndarray:
        return self._ramps != ABSENT

    def add_ramps(self, chosen: np.ndarray, limits: AnyArray) -> None:
        """Both are (period, generator). The limits are in MW."""
        xp = arrays_for(limits, self._horizon.before)
        is_first = (np.arange(len(chosen)) == 0)[:, None]
        earlier = np.where(is_first, self._gen_p, np.roll(self._gen_p, 1, axis=0))
        # The first period moves from an output that is already known.
        known = xp.where(is_first, xp.nan_to_num(self._horizon.before.gen_p)[None], 0.0)
        room = xp.maximum(limits, 0.1 * FEASIBLE * self._base)
        rows = self._model.limit_sum(
            (self._gen_p, 1.0),
            (earlier, np.where(is_first, 0.0, -1.0)),
            where=chosen & (self._gen_p != ABSENT) & (earlier != ABSENT),
            low=(known - room) / self._base,
            high=(known + room) / self._base,
            elastic_weight=1.0,
        )
        self._ramps = np.where(chosen, rows.ids, self._ramps)
        self._pack_ramped_outputs()

    def _pack_ramped_outputs(self) -> None:
        """Ramps join the periods in a dense block. Outputs that share nodes make it far smaller."""
        for number, built in self._built.items():
            units = built.net.units
            is_ramped = self.held_ramps[number : number + 2].any(axis=0)
            is_packed = is_ramped & units.mask(units.movable) & ~units.coupled
            in_order = ramps.neighbours_together(units.topology)
            gens = in_order[is_packed[in_order]]
            groups = self._model.new_groups((len(gens),))[np.arange(len(gens)) // NODE]
            self._model.unknowns.set(self._gen_p[number, gens], group=groups)

    def direct_stores(self, answer: Answer | None) -> None:
        """Lets each store only charge or only discharge, as it mostly did. None allows both."""
        horizon = self._horizon
        stores = horizon.stores
        for ids in self._stores.values():
            direction = np.zeros(stores.size)
            if answer is not None:
                discharges = answer.values(ids.discharge) >= answer.values(ids.charge)
                direction = arrays_for(discharges).where(discharges, 1.0, -1.0)
            direct(self._model, stores, ids, horizon.hours, self._base, direction)

    def burnt(self, answer: Answer) -> float:
        """The most p.u. hours that a store loses by charging and discharging at once."""
        stores = self._horizon.stores
        lost_share = 1 / stores.discharge_efficiency - stores.efficiency
        at_once = [
            np.minimum(answer.values(ids.charge), answer.values(ids.discharge))
            for ids in self._stores.values()
        ]
        return float((self._horizon.hours * lost_share * np.sum(at_once, axis=0)).max(initial=0.0))

    def gen_p(self, answer: Answer) -> AnyArray:
        """(period, generator), in MW. It is NaN where there is no output."""
        values = answer.values(self._gen_p) * self._base
        return arrays_for(values).where(self._gen_p == ABSENT, np.nan, values)

    def cost_to_leave_bound(self, answer: Answer) -> np.ndarray:
        """(period, generator): the shadow price of its limits of output."""
        return np.asarray(answer.multipliers(Rows("bound", self._gen_p)))

    def solve(
        self, convergence: Convergence, earlier: Answer | None = None, gap: float = 0.0
    ) -> Answer:
        """With an `earlier` answer of this programme, it goes on from there with a duality gap."""
        is_first = not self._sizes
        if earlier is not None:
            iterate = earlier.to_resume_from()
            for name, (table, column) in self._model.resumed_columns().items():
                count = min(self._sizes[name], table.size)
                table.set(np.arange(count), **{column: iterate[name][:count]})
        self._sizes = {
            name: table.size for name, (table, _) in self._model.resumed_columns().items()
        }
        with np.errstate(invalid="ignore"):
            return solve_model(
                self._model,
                convergence,
                use_kernel=self._horizon.periods[0].kernels.cpu,
                has_nearby=earlier is not None or (self._has_start and is_first),
                active=None,
                gap=None if earlier is None else gap,
                deadline=None if self._is_traced else np.inf,
            )

    def read(self, answer: Answer) -> dict[int, Solved]:
        return {number: self._read_period(number, answer) for number in self._built}

    def _read_period(self, number: int, answer: Answer) -> Solved:
        built = self._built[number]
        local = read_optimum(built, answer)
        ids = self._stores[number]
        ramp_rows = Rows("range", self._ramps[number])
        xp = arrays_for(local)
        p = answer.values(ids.p) * self._base

        # The network was valued in a grid that lacks what the stores inject.
        valuation = local.valuation
        if (load_slope := built.net.problem.objective.load_slope) is not None:
            injected = p[self._horizon.stores.is_injected].sum()
            valuation = valuation._replace(minimised=valuation.minimised - load_slope * injected)

        def when_intact(values: AnyArray) -> AnyArray:
            return xp.pad(values[None], [(0, len(local.price_p) - 1), (0, 0)])

        lacking = self._horizon.stores.by_bus(answer.excesses(ids.within), local.price_p.shape[1])
        faults = {
            "ramp": when_intact(answer.excesses(ramp_rows)),
            "final_energy": when_intact(lacking),
        }
        prices = {"ramp": when_intact(answer.multipliers(ramp_rows))}
        return Solved(
            local=local._replace(
                valuation=valuation,
                shadow_prices=local.shadow_prices | prices,
                excesses=local.excesses | faults,
            ),
            p=p,
            q=answer.values(ids.q) * self._base,
            energy_value=answer.multipliers(ids.balance) * self._horizon.hours / self._base,
        )
