"""A linked dispatch that can be traced. It holds every ramp and every outage from the start."""

import numpy as np

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._opf.ipm.status import has_dispatch
from tdopf_jax._opf.linked import ramps
from tdopf_jax._opf.linked.horizon import Horizon
from tdopf_jax._opf.linked.programme import LinkedProgramme, Period
from tdopf_jax._opf.linked.rounds import Outcome
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.result import optimum_of
from tdopf_jax._opf.scopf.all_at_once import AllAtOnce, Held
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import arrays_for, concrete, with_fields


def _require_traceable(horizon: Horizon) -> None:
    advice = " needs rounds that cannot be traced. Call opf_linked outside jit, vmap and grad."
    if horizon.carries_heat:
        raise InputError(Argument("carry"), advice)
    for problem in horizon.periods:
        if name := problem.untraceable:
            raise InputError(f"With {name}, a linked dispatch", advice)
        if problem.states.may_drop and not problem.is_priced:
            raise InputError("To give up some of all the outages", advice)
        if problem.valve_units or problem.layout.steps.any():
            raise InputError("With valve points or discrete steps, a linked dispatch", advice)


def traced_outcomes(horizon: Horizon, convergence: Convergence) -> list[Outcome]:
    _require_traceable(horizon)
    periods = {
        number: Period(problem.states.after_outages, unrestricted(problem))
        for number, problem in enumerate(horizon.periods)
    }
    programme = LinkedProgramme(horizon, periods, remembered=np.zeros(0, int), is_traced=True)
    limits = ramps.ramp_limits(horizon, np.ones(len(periods), bool))
    known = concrete(limits)
    may_bind = np.ones(limits.shape, bool) if known is None else np.isfinite(known)
    programme.add_ramps(may_bind, limits)
    answer = programme.solve(convergence)
    first_status = answer.status
    if horizon.stores.size:
        programme.direct_stores(answer)
        answer = programme.solve(convergence)

    outcomes = []
    for problem, solved in zip(horizon.periods, programme.read(answer).values(), strict=True):
        xp = arrays_for(first_status, solved)
        status = xp.where(has_dispatch(first_status), solved.local.status, first_status)
        grid = horizon.stores.injecting(problem.grid, solved.p, solved.q)
        method = AllAtOnce(with_fields(problem, grid=grid), convergence)
        found = method.answer(Held(solved.local._replace(status=status), active=None))
        outcomes.append(Outcome(optimum_of(method.problem, found), solved))
    return outcomes
