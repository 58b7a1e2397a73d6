"""What is tried when the method stalls. It is traced, so every route tries the same."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.sharding import as_carry
from tdopf_jax._opf.ipm import method, native
from tdopf_jax._opf.ipm.method import Ending
from tdopf_jax._opf.ipm.program import Pattern, Program, Settings
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal

_FROM_AFAR = {"flat": 1.0, "margin": 0.25, "barrier": 100.0, "room": 1.0}
"""Well inside every bound, with a barrier as steep as the cost. Tuned on PGLib-OPF."""
_FROM_NEARBY = {"flat": 0.0, "margin": 0.01, "barrier": 0.1, "room": 0.1}
"""Close enough to a start to keep what it knows, and far enough inside to take long steps."""


class Request(NamedTuple):
    middle: Array
    """By position, a start that knows nothing of the answer."""
    nearby: Array | None
    """A start near the answer, if there is one."""
    tolerance: Array
    max_iterations: Array


class _Stage(IntEnum):
    NEARBY = 0
    AFAR = 1
    UNHEATED = 2
    """Heating moves the optimum little, but it can lead the first steps astray."""
    FROM_UNHEATED = 3
    DONE = 4


class _Progress(NamedTuple):
    stage: Array
    start: Array
    ending: Ending


def solver_for(pattern: Pattern) -> Any:
    return native if isinstance(pattern.matrix, native.KernelMatrix) else method


def _attempt(pattern: Pattern, program: Program, request: Request, now: _Progress) -> Ending:
    is_afar = (now.stage == int(_Stage.AFAR)) | (now.stage == int(_Stage.UNHEATED))
    settings = Settings(
        start=jnp.where(is_afar, request.middle, now.start),
        tolerance=request.tolerance,
        # Under vmap, the scenarios that have ended still go through the loop with the others.
        max_iterations=jnp.where(now.stage == int(_Stage.DONE), 0.0, request.max_iterations),
        **{name: jnp.where(is_afar, far, _FROM_NEARBY[name]) for name, far in _FROM_AFAR.items()},
    )
    coefficients = dict(program.branches.coefficients)
    unheated = now.stage == int(_Stage.UNHEATED)
    coefficients["heat_per_loss"] = jnp.where(unheated, 0.0, coefficients["heat_per_loss"])
    branches = program.branches._replace(coefficients=coefficients)
    return solver_for(pattern).optimise(pattern, program._replace(branches=branches), settings)


def optimise_with_restarts(pattern: Pattern, program: Program, request: Request) -> Ending:
    """The iterations are those of every attempt. One loop holds them, so they compile once."""
    is_heated = jnp.any(program.branches.coefficients["heat_per_loss"] > 0)

    def advance(now: _Progress) -> _Progress:
        found = _attempt(pattern, program, request, now)
        stalled = found.status == float(OpfStatus.STALLED)
        unheated = now.stage == int(_Stage.UNHEATED)
        bad_start = stalled | (found.status == float(OpfStatus.INVALID_INPUT))
        goes_on = (now.stage == int(_Stage.NEARBY)) & bad_start
        goes_on |= (now.stage == int(_Stage.AFAR)) & stalled & is_heated
        goes_on |= unheated & is_optimal(found.status)
        ending = jax.tree.map(lambda old, new: jnp.where(unheated, old, new), now.ending, found)
        return _Progress(
            stage=jnp.where(goes_on, now.stage + 1, int(_Stage.DONE)),
            start=found.x,
            ending=ending._replace(iterations=now.ending.iterations + found.iterations),
        )

    has_start = request.nearby is not None
    first = _Progress(
        stage=jnp.int32(_Stage.NEARBY if has_start else _Stage.AFAR),
        start=request.middle if request.nearby is None else request.nearby,
        ending=jax.tree.map(jnp.zeros_like, native.ending_like(program)),
    )
    first = as_carry(first, (program, request))
    return jax.lax.while_loop(lambda now: now.stage < int(_Stage.DONE), advance, first).ending
