"""`opf`, and the one pipeline that a plain call, a traced call and a series all go through.

The pipeline finds the smooth optimum and the outages that it covers, moves to the nearest
valve-point pieces and discrete steps, and lets fresh power flows judge the dispatch. A `Method`
decides only how the outages are held.
"""

import time
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from tdopf_jax._batches import before_each_batch
from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import InputError
from tdopf_jax._flow.paths import placed
from tdopf_jax._opf.answer import Answer
from tdopf_jax._opf.checks import refuse_function
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, OutOfTimeError
from tdopf_jax._opf.ipm.watching import watching
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.restriction import Restriction, unrestricted
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.result import Optimum, optimum_of
from tdopf_jax._opf.scopf.all_at_once import AllAtOnce
from tdopf_jax._opf.scopf.best_so_far import BestSoFar
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.in_rounds import InRounds, answer_of
from tdopf_jax._opf.settings import Convergence, require_time_limit
from tdopf_jax._opf.valve_points import Pieces
from tdopf_jax._pytree import arrays_for

_MOST_BATCHED_BUS_STATES = 2_000
"""With more, and some outages, screening them for each scenario in turn beats one batch."""


@as_one_step
def opf(
    problem: Problem,
    *,
    tolerance: float = Convergence().tolerance,
    max_iterations: int = Convergence().max_iterations,
    progress: Callable[[int, float, float], None] | None = None,
    time_limit: float | None = None,
) -> Optimum:
    """Find a local optimum of the problem by a sparse interior-point method.

    It works under `jax.jit`, `vmap`, `grad` and `jvp`; vary the problem with `problem.replace`.
    While it is traced, every outage is held in full, so the list should be short, and of `all` it
    drops only those that cannot be secured even alone. Otherwise the outages are screened, and only
    those that matter are brought in.

    Valve points and discrete steps take a second solve, on the pieces and steps nearest to the
    smooth optimum. `solve` searches them.

    Args:
        problem: As from `study.problem()`.
        tolerance: The duality gap at which to stop, as a share of the objective.
        max_iterations: For each solve.
        progress: Called with each iteration's number, cost in $/h and largest mismatch in p.u.
        time_limit: Seconds after which to return the best dispatch that has been checked. The
            first dispatch is always found and checked, however long that takes.

    Returns:
        The dispatch with its prices, and the verdict of a fresh power flow in every state.

    Raises:
        OpfInterrupted: On Ctrl-C, if a dispatch has been checked. It carries the best one.

    Example:
        >>> best = opf(load_study("ieee30").problem(outages=["1-2"]))
        >>> print(bool(best.feasible), f"{best.cost:.1f} $/h")
        True 824.9 $/h
    """
    formulation = formulation_of(problem, "opf")
    convergence = Convergence.among(locals()).checked()
    require_time_limit(time_limit)
    refuse_function(formulation, "opf")
    if is_traced(formulation):
        _refuse_while_traced(formulation, progress, time_limit)
        return optimise(AllAtOnce(formulation, convergence))

    best = BestSoFar(formulation)
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit
    effort = Effort(
        convergence,
        best=best,
        deadline=deadline,
        deadline_for_actions=deadline if formulation.is_priced else np.inf,
    )

    def stopped(status: OpfStatus) -> Optimum:
        with placed():
            found, covered = best.answer(status)
            return optimum_of(formulation, answer_of(formulation, found, covered, effort))

    try:
        with (
            placed(),
            watching(progress, formulation.kernels.cpu),
            before_each_batch(effort.require_time),
        ):
            return optimise(InRounds(formulation, effort))
    except OutOfTimeError:
        return stopped(OpfStatus.TIME_LIMIT)
    except KeyboardInterrupt:
        if best.found is None:
            raise
    raise OpfInterrupted(stopped(OpfStatus.INTERRUPTED))


class OpfInterrupted(KeyboardInterrupt):
    """Ctrl-C during `opf`. It still stops a program that does not catch it.

    Args:
        optimum: The best dispatch that had been checked, with the status `interrupted`.
    """

    def __init__(self, optimum: Optimum) -> None:
        super().__init__()
        self.optimum = optimum


def is_traced(problem: object) -> bool:
    """Inside `jit`, even known values give traced results, so a small program finds out."""
    return arrays_for(problem, _probe()) is not np


_probe = jax.jit(lambda: jnp.zeros(()))


def _refuse_while_traced(problem: Formulation, progress: object, time_limit: object) -> None:
    if progress is not None:
        raise InputError("progress cannot be reported while opf is being traced.")
    if time_limit is not None:
        raise InputError("time_limit cannot be kept while opf is being traced.")
    if name := problem.untraceable:
        raise InputError(
            f"With {name}, only the loop over outages finds a dispatch, and that cannot be "
            "traced. Call opf outside jit, vmap and grad."
        )


def suits_a_batch(problem: Formulation) -> bool:
    """Whether many scenarios of it are best solved by `AllAtOnce` under `vmap`."""
    states = problem.states
    is_small = len(states) * problem.grid.topology.n_bus <= _MOST_BATCHED_BUS_STATES
    return len(states) == 1 or (is_small and not states.may_drop and not problem.untraceable)


class _HasLocal(Protocol):
    @property
    def local(self) -> LocalOptimum: ...


Found = TypeVar("Found", bound=_HasLocal)


class Method(Protocol[Found]):
    """A way to hold the outages. `Found` is its own record of an optimum."""

    @property
    def problem(self) -> Formulation: ...

    def smooth_optimum(self) -> Found:
        """The optimum without the valve-point terms, and with every control free of its steps."""

    def within(self, restriction: Restriction, smooth: Found) -> Found:
        """The optimum under a restriction, against the outages that the smooth one covers."""

    def answer(self, found: Found) -> Answer:
        """The optimum with the verdict of fresh power flows."""


def optimise(method: Method[Found], smooth: Found | None = None) -> Optimum:
    """The pipeline. A caller that has the smooth optimum already can pass it in."""
    found = method.smooth_optimum() if smooth is None else smooth
    if restriction := nearest_pieces_and_steps(method.problem, found.local):
        found = method.within(restriction, found)
    return optimum_of(method.problem, method.answer(found))


def nearest_pieces_and_steps(problem: Formulation, smooth: LocalOptimum) -> Restriction | None:
    if not problem.valve_units and not problem.layout.steps.any():
        return None
    pieces = Pieces(problem)
    restriction = pieces.restrict(unrestricted(problem), pieces.at(smooth.point.gen_p[0]))
    return restriction.on_nearest_steps(problem, smooth.point.x)
