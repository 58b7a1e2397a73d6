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


@jax.custom_batching.custom_vmap
def _in_any_scenario(flag: Array) -> Array:
    """Under `vmap`, a condition that differs by scenario would take both branches, and would batch
    the index arrays that the kernel needs whole.
    """
    return flag


@_in_any_scenario.def_vmap
def _over_a_batch(_: int, __: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_scenario(flags.any()), False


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
        """In a batch, a scenario that did not fail keeps every outage, and finds what it found."""
        most = jnp.where(failed, convergence.max_iterations, 0)
        if_failed = replace(convergence, max_iterations=most)  # type: ignore[arg-type]
        active = _possible_alone(jax.lax.stop_gradient(problem), if_failed) | ~failed
        programme = Programme(problem, unrestricted(problem), convergence)
        found = local_optimum(programme._replace(active=active))
        conflict = (found.status == int(OpfStatus.INFEASIBLE)) & active[1:].any()
        status = jnp.where(conflict, np.int32(OpfStatus.OUTAGES_CONFLICT), found.status)
        iterations = first.iterations + jnp.where(failed, found.iterations, 0)
        return found._replace(status=status, iterations=iterations), active

    return jax.lax.cond(_in_any_scenario(failed), again, lambda: (first, every))
