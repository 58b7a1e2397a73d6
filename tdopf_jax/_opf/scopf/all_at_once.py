"""Every outage as a whole network in one programme, which is what can be traced."""

from collections import defaultdict
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal
from tdopf_jax._opf.nlp.programme import LocalOptimum, Programme, local_optimum
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._opf.states import Disconnected


def _only_if(needed: Array, convergence: Convergence) -> Convergence:
    """Under `vmap` every scenario takes both branches of a condition. This makes that cheap."""
    return replace(convergence, max_iterations=jnp.where(needed, convergence.max_iterations, 0))  # type: ignore[arg-type]


def _possible_alone(problem: Formulation, convergence: Convergence) -> Array:
    """By state: whether it has an optimum with the intact network and no other."""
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


def without_hopeless(
    problem: Formulation, convergence: Convergence, first: LocalOptimum
) -> tuple[LocalOptimum, Array]:
    """If the `first` solve found nothing, solve again without the outages that have no optimum even
    alone. The loop over outages gives those up too. Also returns, by state, those that are kept.
    """
    failed = (first.status == int(OpfStatus.INFEASIBLE)) | (first.status == int(OpfStatus.STALLED))
    every = jnp.ones(len(problem.states), bool)

    def again() -> tuple[LocalOptimum, Array]:
        possible = _possible_alone(jax.lax.stop_gradient(problem), _only_if(failed, convergence))
        active = possible | ~failed
        programme = Programme(problem, unrestricted(problem), _only_if(failed, convergence))
        found = local_optimum(programme._replace(active=active))
        conflict = (found.status == int(OpfStatus.INFEASIBLE)) & active[1:].any()
        status = jnp.where(conflict, np.int32(OpfStatus.OUTAGES_CONFLICT), found.status)
        return found._replace(status=status, iterations=first.iterations + found.iterations), active

    return jax.lax.cond(failed, again, lambda: (first, every))
