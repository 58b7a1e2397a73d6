"""The chord method for one tile of scenarios.

Voltages are in rectangular form. Each lane makes its own choices, so its result does not depend on
the other lanes.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import stopping
from tdopf_jax._flow.chord.anchored import Anchored
from tdopf_jax._flow.equations import Equations, Residual, State
from tdopf_jax._flow.newton import largest, results, start_of
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.sparse_lu import pair
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._flow.supply import find_islands
from tdopf_jax._physics.branch import Values, shunt_power
from tdopf_jax._physics.elementary import angle_of, phasor
from tdopf_jax._physics.settling import carry, heat_left

_computed_once = jax.lax.optimization_barrier
"""Returns its argument, and stops XLA from working that out again wherever it is used."""


class _Point(NamedTuple):
    """The buses' complex voltages and the branches' temperatures."""

    re: Array
    im: Array
    temperature: Array


class _Currents:
    """The network as series currents, with the branches' charging among the buses' shunts."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        topology = equations.topology
        k = equations.coefficients
        # This complex ratio combines each branch's tap and phase shift.
        self._ratio_re = k["turns"] * k["shift_cos"]
        self._ratio_im = k["turns"] * k["shift_sin"]
        at_from = pair(*shunt_power(1.0, k, at_from=True))
        at_to = pair(*shunt_power(1.0, k, at_from=False))
        self._shunt = sum_into(
            equations.shunt, [(topology.from_bus, at_from), (topology.to_bus, at_to)]
        )

    def mismatch(self, at: _Point) -> tuple[Array, Array, Array]:
        """Take one Newton step on each branch's temperature, and find the mismatches after it.

        Returns each bus's power mismatch, the new temperatures, and a bound on each lane's largest
        heat residual.
        """
        equations = self._equations
        from_bus = equations.topology.from_bus
        to_bus = equations.topology.to_bus
        ratio_re = self._ratio_re
        ratio_im = self._ratio_im

        from_re = take(at.re, from_bus)
        from_im = take(at.im, from_bus)
        drop_re = ratio_re * from_re + ratio_im * from_im - take(at.re, to_bus)
        drop_im = ratio_re * from_im - ratio_im * from_re - take(at.im, to_bus)
        drop_re, drop_im = _computed_once((drop_re, drop_im))
        law = equations.system.law
        carried = carry(law, drop_re, drop_im, at.temperature, equations.coefficients)
        series_re, series_im = _computed_once((carried.current_re, carried.current_im))

        def leaving_buses(sent: Array, received: Array) -> Array:
            return sum_into(jnp.zeros_like(at.re), [(from_bus, sent), (to_bus, -received)])

        sent_re = ratio_re * series_re - ratio_im * series_im
        sent_im = ratio_re * series_im + ratio_im * series_re
        i_re = leaving_buses(sent_re, series_re)
        i_im = leaving_buses(sent_im, series_im)
        power = pair(at.re * i_re + at.im * i_im, at.im * i_re - at.re * i_im)
        power += equations.demand + self._shunt * (at.re * at.re + at.im * at.im)[:, None]
        balanced = equations.balanced(Residual(power, carried.heat)).power
        return balanced, carried.temperature, heat_left(largest(carried.heat))


class _Progress(NamedTuple):
    """How each lane is getting on."""

    running: Array
    solved: Array
    steps: Array
    idle_steps: Array
    """The steps since the mismatch last fell to half of `least_mismatch`."""
    mismatch: Array
    least_mismatch: Array
    rate: Array
    """The mismatch over that of the step before."""

    def after(self, mismatch: Array, inputs: Values) -> "_Progress":
        """The progress once a new mismatch is known. A lane stops if it is solved or too slow."""
        converged = mismatch < inputs["tolerance"][0]
        halved = mismatch < 0.5 * self.least_mismatch
        idle_steps = jnp.where(halved, 0, self.idle_steps + 1)
        rate = mismatch / self.mismatch
        steps_left = jnp.maximum(stopping.PROMISING_STEPS - self.steps, 0)
        foreseen = mismatch * jnp.minimum(rate, self.rate) ** steps_left.astype(rate.dtype)

        running = self.running & ~converged & jnp.isfinite(mismatch)
        is_early = self.steps < stopping.FIRST_JUDGED_STEP
        is_promising = foreseen < stopping.PROMISING_MISMATCH
        running &= is_early | is_promising
        running &= self.steps < jnp.minimum(inputs["max_iterations"][0], stopping.MOST_CHORD_STEPS)
        running &= idle_steps < stopping.CHORD_PATIENCE
        least_mismatch = jnp.where(halved, mismatch, self.least_mismatch)
        solved = self.solved | (self.running & converged)
        return _Progress(
            running=running,
            solved=solved,
            steps=self.steps + running,
            idle_steps=idle_steps,
            mismatch=mismatch,
            least_mismatch=least_mismatch,
            rate=rate,
        )


class _Steps(NamedTuple):
    """The last step, in the angles and in the logarithms of the voltage magnitudes."""

    chord: Array
    """The step as the anchor's factors gave it."""
    taken: Array
    """The step after any acceleration."""

    def followed_by(self, chord: Array, is_slow: Array) -> "_Steps":
        """The next step. A slow lane gets Anderson's acceleration, from the last step alone."""

        def accelerated() -> Array:
            change = chord - self.chord
            mixing = jnp.sum(change * chord, axis=(0, 1)) / jnp.sum(change * change, axis=(0, 1))
            mixing = jnp.clip(mixing, stopping.LEAST_MIXING, stopping.MOST_MIXING)
            return jnp.where(is_slow, chord - mixing * (self.taken + change), chord)

        return _Steps(chord, taken=jax.lax.cond(is_slow.any(), accelerated, lambda: chord))


def _moved(at: _Point, step: Array, running: Array) -> _Point:
    """The point with the step subtracted from its angles and logarithms, in the `running` lanes.

    Each voltage is multiplied by exp(-s) for its complex step s, in Cayley's form
    (1 - s/2) / (1 + s/2). That leaves a magnitude unchanged where only the angle moves.
    """
    angle = step[:, 0].astype(at.re.dtype)
    log_vm = step[:, 1].astype(at.re.dtype)
    half_squared = 0.25 * (angle * angle + log_vm * log_vm)
    scale = 1.0 / (1.0 + log_vm + half_squared)
    factor_re = (1.0 - half_squared) * scale
    factor_im = -angle * scale
    return at._replace(
        re=jnp.where(running, at.re * factor_re - at.im * factor_im, at.re),
        im=jnp.where(running, at.im * factor_re + at.re * factor_im, at.im),
    )


class _Iterate(NamedTuple):
    point: _Point
    steps: _Steps
    progress: _Progress


def _iterate(
    equations: Equations,
    anchor: Anchored,
    substitute: Callable[[Array], Array],
    first: _Point,
    lanes: Array,
) -> _Iterate:
    """Take chord steps in the mask `lanes`, until each lane is solved or has been given up."""
    currents = _Currents(equations)
    supply = equations.supply
    has_equation = pair(supply.free_angle | supply.leads, supply.free_vm)
    per_vm = jnp.where(anchor.state.vm > 0, 1 / anchor.state.vm, 0.0)
    to_logarithm = pair(jnp.ones_like(per_vm), per_vm).astype(jnp.float32)

    def step(at: _Point, before: _Steps, power: Array, now: _Progress) -> tuple[_Point, _Steps]:
        # Power over the voltage squared is more nearly linear than power is. To first order, this
        # scale is the anchor's voltage squared over the lane's.
        scale = 2.0 - (at.re * at.re + at.im * at.im) * per_vm**2
        rhs = _computed_once((power * scale[:, None]).astype(jnp.float32))
        chord = substitute(rhs) * to_logarithm
        is_slow = now.running & (now.steps > 1) & (now.rate > stopping.SLOW_FALL)
        steps = before.followed_by(chord, is_slow)
        return _moved(at, steps.taken, now.running), steps

    def iteration(before: _Iterate) -> _Iterate:
        power, temperature, heat = currents.mismatch(before.point)
        temperature = jnp.where(before.progress.running, temperature, before.point.temperature)
        at = before.point._replace(temperature=temperature)
        # A power that is not finite counts even where there is no equation, because a NaN load at
        # a reference bus spoils that bus's output.
        counted = jnp.where(has_equation | ~jnp.isfinite(power), power, 0.0)
        mismatch = jnp.maximum(largest(counted), heat)
        progress = before.progress.after(mismatch, equations.inputs)
        point, steps = jax.lax.cond(
            progress.running.any(),
            lambda: step(at, before.steps, power, progress),
            lambda: (at, before.steps),
        )
        return _Iterate(point, steps, progress)

    unknown = jnp.full(lanes.shape, jnp.inf, first.re.dtype)
    zeros = jnp.zeros(lanes.shape, jnp.int32)
    progress = _Progress(
        running=lanes,
        solved=jnp.zeros_like(lanes),
        steps=zeros,
        idle_steps=zeros,
        mismatch=unknown,
        least_mismatch=unknown,
        rate=unknown,
    )
    no_step = jnp.zeros((len(first.re), 2, *lanes.shape), jnp.float32)
    start = _Iterate(first, _Steps(no_step, no_step), progress)
    with jax.named_scope("chord_steps"):
        return jax.lax.while_loop(lambda now: now.progress.running.any(), iteration, start)


def _starting_from(anchor: State, inputs: Values) -> dict[str, Array]:
    """The inputs, with the anchor's state wherever a lane has no start of its own."""
    defaults = {
        "start_vm": anchor.vm,
        "start_va": jnp.rad2deg(anchor.angle),
        "start_temperature": anchor.temperature,
    }
    filled = dict(inputs)
    for name, default in defaults.items():
        filled[name] = jnp.where(jnp.isnan(inputs[name]), default, inputs[name])
    return filled


def solve(
    anchor: Anchored, inputs: Values, varied: Collection[str], lanes: int
) -> dict[str, Array]:
    """A tile's outputs by name. One more, `left`, marks the lanes that need Newton's method."""
    system = anchor.system
    inputs = _starting_from(anchor.state, inputs)
    island = anchor.island
    substitute: Callable[[Array], Array] = anchor.solve
    suits_chord = anchor.is_usable & jnp.isfinite(inputs["tolerance"][0])
    if "in_service" in varied:
        island = find_islands(system, inputs["in_service"])
        differs = inputs["in_service"] != anchor.in_service
        opened = differs & ~inputs["in_service"]
        # A lane may differ from the anchor in at most one branch, which it must have opened.
        suits_chord &= differs.sum(axis=0) <= opened.any(axis=0)
        substitute = anchor.without(branch=jnp.argmax(opened, axis=0), is_open=opened.any(axis=0))
    equations = Equations(system, inputs, island)
    refusal = jnp.broadcast_to(equations.supply.refusal(system.drops_islands), (lanes,))
    start = start_of(equations, lanes)
    # It must also have the anchor's unknowns, and start from positive voltages.
    suits_chord &= (refusal == 0) & (equations.free == anchor.free).all(axis=(0, 1))
    suits_chord &= ((start.vm > 0) | ~equations.supply.live).all(axis=0)

    cos, sin = phasor(start.angle)
    first = _Point(re=start.vm * cos, im=start.vm * sin, temperature=start.temperature)
    at, _, progress = _iterate(equations, anchor, substitute, first, suits_chord)

    state = State(
        angle=angle_of(at.re, at.im),
        vm=jnp.sqrt(at.re * at.re + at.im * at.im),
        temperature=at.temperature,
    )
    status = jnp.where(progress.solved, np.int32(Status.CONVERGED), refusal)
    unclamped = jnp.zeros((system.topology.n_gen, lanes), system.dtype)
    left = ~progress.solved & (refusal == 0)
    state = _computed_once(equations.with_set_points(state))
    outputs = results(equations, state, side=unclamped, status=status, iterations=progress.steps)
    return outputs | {"left": left[None]}
