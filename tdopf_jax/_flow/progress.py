"""When Newton's method stops. The GPU kernel's rules are generated from these."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from tdopf_jax._flow.result import Status
from tdopf_jax._flow.stopping import (
    FAR_HEAT,
    FAR_MISMATCH,
    HOT_PATIENCE,
    PATIENCE,
    ROUNDING_MISMATCH,
    ROUNDING_STEP,
)

RUNNING = -1
"""A lane's status while an attempt is solving it."""
SKIPPED = -2
"""A lane's status during an attempt that is only for other lanes."""


class Roles(NamedTuple):
    """Masks of the buses, which say what equations each one has. `Supply` explains them."""

    free_angle: Array
    free_vm: Array
    leads: Array
    live: Array


class Progress(NamedTuple):
    """How each lane is getting on in an attempt of Newton's method."""

    status: Array
    iterations: Array
    mismatch: Array
    least_mismatch: Array
    idle_steps: Array
    """The steps in a row whose mismatch has been above `least_mismatch`."""
    far: Array
    """Whether the power mismatch has so far stayed above `FAR_MISMATCH`."""
    settles: Array
    """Whether the lane is to settle its temperatures next, in place of a step. See `FAR_HEAT`."""
    has_settled: Array
    """Whether it has done so in this attempt."""


def first_progress(is_asked: Array, dtype: DTypeLike) -> Progress:
    """The progress before an attempt on the lanes that `is_asked` marks.

    Their iterations begin at -1, because judging the start adds one although it takes no step.
    """
    status = jnp.where(is_asked, RUNNING, SKIPPED).astype(jnp.int32)
    unknown = jnp.full(status.shape, jnp.inf, dtype)
    return Progress(
        status=status,
        iterations=-is_asked.astype(jnp.int32),
        mismatch=unknown,
        least_mismatch=unknown,
        idle_steps=jnp.zeros_like(status),
        far=is_asked,
        settles=jnp.zeros_like(is_asked),
        has_settled=jnp.zeros_like(is_asked),
    )


def size_of(value: Array) -> Array:
    """The magnitude. That of a NaN is infinite, because a maximum might pass over a NaN."""
    return jnp.where(jnp.isnan(value), jnp.inf, jnp.abs(value))


def bus_mismatch(p: Array, q: Array, vm: Array, roles: Roles) -> Array:
    """The larger mismatch of the equations that a bus has, or infinity if its state is absurd."""
    # A power must be finite even where there is no equation for it, because a NaN load at a
    # reference bus spoils that bus's output.
    is_sane = jnp.isfinite(p) & jnp.isfinite(q) & ((vm > 0) | ~roles.live)
    active = jnp.where(roles.free_angle | roles.leads, jnp.abs(p), 0.0)
    reactive = jnp.where(roles.free_vm, jnp.abs(q), 0.0)
    return jnp.where(is_sane, jnp.maximum(active, reactive), jnp.inf)


def holds_temperature(far: Array, heat: Array) -> Array:
    """Whether a branch with this heat residual keeps its temperature in the next step."""
    return far & (jnp.abs(heat) > FAR_HEAT)


def judge(
    before: Progress,
    *,
    power: Array,
    heat: Array,
    moved: Array,
    tolerance: Array,
    max_iterations: Array,
    epsilon: ArrayLike,
) -> Progress:
    """The progress after one more iteration, with the status of each lane that stops here.

    `power` and `heat` are the largest residuals, and `moved` is the last step's largest change in
    an angle or a voltage. A lane that must settle first is judged after it has done so.
    """
    mismatch = jnp.maximum(power, heat)
    far = before.far & (power > FAR_MISMATCH)
    is_unsolved = (before.status == RUNNING) & jnp.isfinite(mismatch) & (mismatch >= tolerance)
    settles = is_unsolved & ~far & (heat > FAR_HEAT) & ~before.settles
    is_judged = (before.status == RUNNING) & ~settles
    iterations = before.iterations + is_judged.astype(jnp.int32)
    patience = jnp.where(before.has_settled, HOT_PATIENCE, PATIENCE)
    stalled = mismatch > 0.5 * before.mismatch
    barely_moved = moved < ROUNDING_STEP * epsilon
    at_rounding_floor = barely_moved & (mismatch < ROUNDING_MISMATCH * jnp.sqrt(epsilon))
    falling = ~stalled & (mismatch <= before.least_mismatch)
    idle_steps = jnp.where(mismatch > before.least_mismatch, before.idle_steps + 1, 0)
    out_of_steps = iterations >= max_iterations

    # A lane takes the first of these outcomes whose condition it meets.
    status = before.status
    for stops, outcome in (
        (jnp.isinf(mismatch) & (iterations == 0), Status.INVALID_INPUT),
        (jnp.isinf(mismatch), Status.DIVERGED),
        ((mismatch < tolerance) | (stalled & at_rounding_floor), Status.CONVERGED),
        (out_of_steps & falling, Status.ITERATION_LIMIT),
        (out_of_steps | (idle_steps >= patience), Status.DIVERGED),
    ):
        status = jnp.where(is_judged & (status == RUNNING) & stops, int(outcome), status)

    # The mismatches from before a lane first settles are those of a cooler network.
    earlier_least = jnp.where(before.has_settled, before.least_mismatch, jnp.inf)
    least = jnp.minimum(mismatch, before.least_mismatch)
    return Progress(
        status=status,
        iterations=iterations,
        mismatch=jnp.where(settles, before.mismatch, mismatch),
        least_mismatch=jnp.where(settles, earlier_least, least),
        idle_steps=jnp.where(settles, before.idle_steps, idle_steps),
        far=far,
        settles=settles,
        has_settled=before.has_settled | settles,
    )
