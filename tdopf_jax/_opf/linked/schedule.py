"""`opf_linked`, and the verdict on what ties its periods together."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import jax
import numpy as np
from jax import Array

from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import Argument, InputError
from tdopf_jax._flow.paths import placed
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.driver import is_traced
from tdopf_jax._opf.linked import ramps
from tdopf_jax._opf.linked.horizon import MOST_BUS_PERIODS, Carried, Horizon, require_linkable
from tdopf_jax._opf.linked.rounds import LinkedRounds, Outcome
from tdopf_jax._opf.linked.stores import Stores
from tdopf_jax._opf.linked.traced import traced_outcomes
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.result import Optimum
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import AnyArray, arrays_for, pytree


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """What `opf_linked` returns. It is a pytree, and is NaN wherever a period has no dispatch."""

    periods: tuple[Optimum, ...]
    """Each period's dispatch, prices and intact flow. Its `shadow_prices` have the `ramp` too."""
    cost: Array
    objective: Array
    """Both are over all the periods: in $, where a period's are in $/h."""
    feasible: Array
    """By period: whether its own verdict is so, and its ramps and its stores keep their limits."""
    max_violation: Array
    """By period, the largest excess of any of those, in p.u."""
    storage_p: Array
    storage_q: Array
    """(period, store): the MW and the MVAr that it injects."""
    storage_energy: Array
    """(period, store): the MWh that it holds at the period's end, as follows from those."""
    storage_value: Array
    """(period, store): the $ that one more MWh in it would then save."""

    def __repr__(self) -> str:
        if arrays_for(self) is not np or np.ndim(self.cost):
            return f"Schedule({len(self.periods)} periods)"
        verdict = f"{np.count_nonzero(self.feasible)} of {len(self.periods)} periods feasible"
        return f"Schedule({verdict}, {self.cost:.2f} $)"


@as_one_step
def opf_linked(
    problems: Sequence[Problem],
    *,
    hours: float = 1.0,
    carry: bool = False,
    tolerance: float = Convergence().tolerance,
    max_iterations: int = Convergence().max_iterations,
) -> Schedule:
    """Find one dispatch for consecutive periods, within ramp limits and with stores.

    It works under `jax.jit`, `vmap`, `grad` and `jvp`, but for `carry` and for `all` outages. While
    it is traced, every ramp and every outage is held in full, so the problem should be small.

    Args:
        problems: One for each period, as from `problem.replace`. The first gives the `storage` and
            the ramp rates.
        hours: The length of each period.
        carry: Whether each period's temperatures follow from the last one's. The first is steady.
        tolerance: As in `opf`.
        max_iterations: As in `opf`.

    Example:
        >>> problem = load_study("ieee30").problem()
        >>> problem = problem.replace(storage=[Storage(4, energy=40, power=20, efficiency=0.95)])
        >>> grid = problem.grid
        >>> day = [problem.replace(grid=grid.replace(load_p=k * grid.load_p)) for k in (0.6, 1.1)]
        >>> print(opf_linked(day).storage_p.round(1).ravel().tolist())
        [-20.0, 18.0]
    """
    convergence = Convergence.among(locals()).checked()
    horizon = _horizon_of(problems, hours, carry)
    if is_traced((horizon.periods, problems[0]._links)):
        return schedule_of(horizon, traced_outcomes(horizon, convergence))
    with placed():
        outcomes = LinkedRounds(horizon, convergence).outcomes(len(problems))
        return jax.device_put(schedule_of(horizon, outcomes))


def _horizon_of(problems: Sequence[Problem], hours: float, carry: bool) -> Horizon:
    if not isinstance(problems, Sequence) or not problems:
        raise InputError("opf_linked takes a list with a Problem for each period.")
    if not isinstance(hours, Real) or not 0 < float(hours) < np.inf:
        raise InputError(Argument("hours"), f" must be a positive number, not {hours!r}.")
    periods = [formulation_of(each, "opf_linked") for each in problems]
    first = periods[0]
    units = first.layout.units
    for period in periods:
        units.with_every_unit(period.grid)  # refuses another network
        require_linkable(period, hours=hours, carries_heat=carry)
        if period.criteria.flow_limit != first.criteria.flow_limit:
            raise InputError("Every period needs the same flow_limit.")
    if len(periods) * units.topology.n_bus > MOST_BUS_PERIODS:
        raise InputError(
            f"At most {MOST_BUS_PERIODS // units.topology.n_bus:,} periods of this network can be "
            "linked at once. opf_series takes more, in windows."
        )
    links = problems[0]._links
    stores = Stores.of(links.storage, units)
    stores.require_reachable(len(periods), hours)
    grids = [period.grid for period in periods]
    xp = arrays_for(grids)
    running = [xp.logical_and(grid.gen_in_service, grid.topology.gen_online) for grid in grids]
    largest = xp.stack([xp.asarray(grid.p_max) for grid in grids]).max(axis=0)
    return Horizon(
        periods=periods,
        running=xp.stack(running),
        hours=float(hours),
        stores=stores,
        final=stores.final,
        ramp=links.ramp(units, largest, hours),
        carries_heat=carry,
        before=Carried.at_first(first, stores),
    )


def schedule_of(horizon: Horizon, outcomes: Sequence[Outcome]) -> Schedule:
    """The `outcomes` may be those of only the first periods.

    The ramps and the stores are judged by the fresh power flows' outputs, and by nothing else that
    the programme found.
    """
    optima = [each.optimum for each in outcomes]
    stores = horizon.stores
    xp = arrays_for(outcomes, stores)
    base = horizon.periods[0].grid.topology.base_mva

    def by_period(values: Sequence[AnyArray]) -> AnyArray:
        return xp.stack([xp.asarray(each) for each in values])

    has_dispatch = by_period([each.has_dispatch for each in optima])

    def if_dispatched(values: AnyArray) -> Array:
        return xp.where(has_dispatch[:, None], values, np.nan)

    gen_p = by_period([each.flow.gen_p for each in optima])
    p = xp.where(
        stores.is_injected[None],
        by_period([each.solved.p for each in outcomes]),
        gen_p[:, stores.gen],
    )
    q = by_period([each.solved.q for each in outcomes])
    vm = by_period([each.flow.vm for each in optima])[:, stores.bus]

    energies = []
    excesses = []
    energy = horizon.before.energy
    for number in range(len(optima)):
        drawn = stores.drawn_for(p[number], q[number], vm[number], base)
        energy = xp.where(has_dispatch[number], stores.after(energy, drawn, horizon.hours), energy)
        excess = stores.excess(energy=energy, drawn=drawn, p=p[number], q=q[number])
        if len(optima) == len(horizon.periods):
            is_last = ~has_dispatch[number + 1 :].any()
            excess = xp.where(is_last, xp.maximum(excess, horizon.final - energy), excess)
        energies.append(energy)
        excesses.append(excess)

    limits = ramps.ramp_limits(horizon, np.ones(len(horizon.periods), bool))[: len(optima)]
    too_fast = ramps.moves(horizon, gen_p) - limits
    excess = xp.concatenate([by_period(excesses), too_fast], axis=1).max(axis=1) / base
    is_optimal = by_period([each.converged for each in optima])
    value = by_period([each.solved.energy_value for each in outcomes])
    return Schedule(
        periods=tuple(optima),
        cost=horizon.hours * by_period([each.cost for each in optima]).sum(),
        objective=horizon.hours * by_period([each.objective for each in optima]).sum(),
        feasible=by_period([each.feasible for each in optima]) & (excess <= FEASIBLE),
        max_violation=xp.maximum(by_period([each.max_violation for each in optima]), excess),
        storage_p=if_dispatched(p),
        storage_q=if_dispatched(
            xp.where(
                stores.is_injected[None],
                q,
                by_period([each.flow.gen_q for each in optima])[:, stores.gen],
            )
        ),
        storage_energy=if_dispatched(by_period(energies)),
        storage_value=xp.where(is_optimal[:, None], value, np.nan),
    )
