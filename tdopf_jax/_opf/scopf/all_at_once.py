"""Every outage as a whole network in one programme. This is the method that can be traced."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._opf.answer import Answer
from tdopf_jax._opf.evaluation import assess_states
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, has_dispatch, is_optimal
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.programme import Programme
from tdopf_jax._opf.nlp.restriction import Restriction, unrestricted
from tdopf_jax._opf.nlp.solve import local_optimum
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._opf.states import Disconnected
from tdopf_jax._opf.verdict import NOT_SCREENED, verdict_on
from tdopf_jax._pytree import AnyArray
from tdopf_jax._security.assess import Outcome

_assess_states = jax.jit(assess_states)


class Held(NamedTuple):
    local: LocalOptimum
    active: Array | None
    """By state, whether the programme held it. None stands for all."""


@dataclass(frozen=True)
class AllAtOnce:
    problem: Formulation
    convergence: Convergence
    gives_up: bool = True
    """Without this, an outage that cannot be held leaves the problem infeasible."""

    def smooth_optimum(self) -> Held:
        problem = self.problem
        first = local_optimum(self._programme(unrestricted(problem), active=None))
        may_give_up = problem.is_priced or problem.states.may_drop
        if self.gives_up and may_give_up and len(problem.states) > 1:
            return self._without_hopeless(first)
        return Held(first, active=None)

    def within(self, restriction: Restriction, smooth: Held) -> Held:
        first = smooth.local
        again = local_optimum(self._programme(restriction, smooth.active))
        status = jnp.where(has_dispatch(first.status), again.status, first.status)
        local = again._replace(status=status, iterations=first.iterations + again.iterations)
        return Held(local, smooth.active)

    def answer(self, found: Held) -> Answer:
        problem = self.problem
        local, active = found
        # No power flow solves at NaN, so a failure gets no flow that could pass for data.
        x = jnp.where(has_dispatch(local.status), local.point.x, jnp.nan)
        vm, va = jax.lax.stop_gradient((local.point.vm[0], local.point.va[0]))
        assessed = _assess_states(problem.started_at(vm, va), x)

        outcome = assessed.outcome
        covered: AnyArray = np.ones(len(problem.states), bool)
        if problem.is_priced:
            covered = (outcome.status == 0) | ~has_dispatch(local.status)
        elif active is not None:
            covered = active
            outcome = _only_of(active, outcome)
        return Answer(
            local=local,
            verdict=verdict_on(problem, local.point.x, local.valuation, outcome),
            covered=covered[1:],
            flow=jax.tree.map(lambda by_state: by_state[0], assessed.flows),
            priced_states=np.arange(len(problem.states)),
        )

    def _programme(self, restriction: Restriction, active: Array | None) -> Programme:
        return Programme(self.problem, restriction, self.convergence, active=active)

    def _without_hopeless(self, first: LocalOptimum) -> Held:
        """If the first solve failed, solves again without the outages that fail even alone.

        The method in rounds gives those up too.
        """
        problem = self.problem
        failed = (first.status == int(OpfStatus.INFEASIBLE)) | (
            first.status == int(OpfStatus.STALLED)
        )

        def again() -> Held:
            # In a batch, a scenario that did not fail keeps every outage, and finds what it found.
            most = jnp.where(failed, self.convergence.max_iterations, 0)
            if_failed = replace(self.convergence, max_iterations=most)  # type: ignore[arg-type]
            active = _possible_alone(jax.lax.stop_gradient(problem), if_failed) | ~failed
            found = local_optimum(self._programme(unrestricted(problem), active))
            conflict = (found.status == int(OpfStatus.INFEASIBLE)) & active[1:].any()
            status = jnp.where(conflict, np.int32(OpfStatus.OUTAGES_CONFLICT), found.status)
            iterations = first.iterations + jnp.where(failed, found.iterations, 0)
            return Held(found._replace(status=status, iterations=iterations), active)

        def unchanged() -> Held:
            return Held(first, jnp.ones(len(problem.states), bool))

        return jax.lax.cond(_in_any_scenario(failed), again, unchanged)


def _only_of(active: Array, outcome: Outcome) -> Outcome:
    return outcome._replace(
        status=jnp.where(active, outcome.status, NOT_SCREENED),
        worst=jnp.where(active, outcome.worst, 0.0),
        summed=jnp.where(active, outcome.summed, 0.0),
        lost_load=jnp.where(active, outcome.lost_load, 0.0),
    )


@jax.custom_batching.custom_vmap
def _in_any_scenario(flag: Array) -> Array:
    """The flag, or under `vmap` whether it is set in any scenario.

    A condition that differed by scenario would take both branches, and would batch the index arrays
    that the kernel needs whole.
    """
    return flag


@_in_any_scenario.def_vmap
def _over_a_batch(_: int, __: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_scenario(flags.any()), False


def _possible_alone(problem: Formulation, convergence: Convergence) -> Array:
    """By state: whether it has an optimum with the intact network and no other."""
    # States that disconnect the same things have the same variables, and so are one batch.
    alike = defaultdict[Disconnected, list[int]](list)
    for state in problem.states.after_outages:
        alike[problem.states.disconnected[state]].append(state)

    def has_optimum(like: int, state: Array) -> Array:
        pair = problem.states.take([0, like], values_of=jnp.stack([jnp.zeros_like(state), state]))
        alone = Programme(replace(problem, states=pair), unrestricted(problem), convergence)
        return is_optimal(local_optimum(alone).status)

    found = [jax.vmap(has_optimum, (None, 0))(each[0], jnp.array(each)) for each in alike.values()]
    order = np.argsort(np.concatenate([[0], *alike.values()]))
    return jnp.concatenate([np.ones(1, bool), *found])[order]
