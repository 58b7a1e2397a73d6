"""A branch's temperature through time: its heat capacity times the rate of change is the net heat.

One implicit step is a steady heat balance with extra cooling, toward a temperature near the last
one. So the steady solvers can take a step in time with no change to them.

A step is the trapezoidal rule, or Simpson's where the state half way is known. Both are fitted to
an exponential: they are exact where the net heat is linear in the temperature, and tend to the
steady state as they get longer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._physics.branch import Law, Values, resistance
from tdopf_jax._physics.elementary import polynomial

_SHORTEST_STEP = 1e-6
"""The seconds that are added to every step, so that a step of no time divides by no zero."""
_LONGEST_STEP = 1e9
"""The seconds to which a longer step is cut."""
_MOST_TIME_CONSTANTS = 40.0
"""After so many time constants nothing is left of the starting temperature."""
_HALVINGS = 6
"""How often `_mean_growth` halves its argument before it sums a short series."""
_RUNAWAY_DECAY = 0.1
"""Where a branch would run away, a long step is fitted to a decay at this share of its growth rate.

A branch that runs away at a fixed current may still settle, because its current falls as it heats.
"""
_STEPS_AT_FIXED_CURRENT = 24
_CORRECTIONS = 2
"""The Newton iterations that solve each of those steps."""


class Instant(NamedTuple):
    """The branches' temperatures and squared series currents at one moment."""

    temperature: Array
    current_squared: Array


class Step(NamedTuple):
    """An implicit step. It ends where the net heat equals `inertia * (temperature - recent)`."""

    inertia: Array
    """The extra cooling that stands for the heat which the branch stores."""
    recent: Array
    """The temperature toward which that cooling acts."""
    predicted: Array
    """The temperature that the step would end at, if the current stayed as it is."""


class _Decay(NamedTuple):
    """The exponential to which a step is fitted."""

    degrees_per_heat: Array
    """The step's length over the heat capacity."""
    z: Array
    """The step's length in time constants."""
    memory: Array
    """z / (e^z - 1), which falls from 1 for a short step to 0 for one that forgets its start."""


class Conductors(NamedTuple):
    """The branches' heat balances: a law, its steady coefficients and the heat capacities."""

    law: Law
    coefficients: Values
    capacity: Array
    """Divided by the law's cooling, it is the time constant in seconds."""

    def net_heat(self, temperature: Array, current_squared: Array) -> tuple[Array, Array]:
        """The heat gained less the heat shed, and its slope in the temperature.

        The slope is the change over the next degree. XLA compiles that far quicker than a
        derivative.
        """
        law = self.law
        k = jax.tree.map(lambda values: values[None], self.coefficients)
        degrees = temperature[None] + np.array([[0], [1]], temperature.dtype)
        loss = current_squared[None] * resistance(degrees, k)
        # Without the barrier, XLA works this out again for each use, and for each derivative.
        net = jax.lax.optimization_barrier(law.net_heat(degrees, loss, k))
        return net[0], net[1] - net[0]

    def _decay(self, slope: Array, seconds: Array) -> _Decay:
        """The exponential for a step of so many seconds, where the net heat has this slope."""
        degrees_per_heat = (jnp.minimum(seconds, _LONGEST_STEP) + _SHORTEST_STEP) / self.capacity
        z = jnp.maximum(-slope * degrees_per_heat, _RUNAWAY_DECAY * slope * degrees_per_heat - 1)
        memory = 1 / _mean_growth(jnp.minimum(z, _MOST_TIME_CONSTANTS))
        return jax.lax.optimization_barrier(_Decay(degrees_per_heat, z, memory))

    def step(self, first: Instant, seconds: Array) -> Step:
        """A step of so many seconds from `first`, by the fitted trapezoidal rule.

        The rule sets `memory * heat_per_degree` times the rise in temperature equal to a weighted
        mean of the net heat. The start has the weight `memory * first_weight`, and the end has
        the rest.
        """
        heat, slope = self.net_heat(first.temperature, first.current_squared)
        degrees_per_heat, z, memory = self._decay(slope, seconds)
        first_weight = _first_weight(z)
        heat_per_degree = (1 + first_weight * z) / degrees_per_heat
        return Step(
            inertia=memory * heat_per_degree / (1 - memory * first_weight),
            recent=first.temperature + first_weight * heat / heat_per_degree,
            predicted=first.temperature + heat * degrees_per_heat / (memory + z),
        )

    def step_through(self, first: Instant, middle: Instant, seconds: Array) -> Step:
        """A step of so many seconds from `first`, by the fitted Simpson's rule.

        `middle` is the state half way. The rule has the form of that in `step`, with a third term
        in its weighted mean.
        """
        first_heat, _ = self.net_heat(first.temperature, first.current_squared)
        middle_heat, slope = self.net_heat(middle.temperature, middle.current_squared)
        # These describe half of the step, and `growth` is e^z.
        degrees_per_heat, z, memory = self._decay(slope, seconds / 2)
        cooling = z / degrees_per_heat
        growth = 1 + jnp.minimum(z, _MOST_TIME_CONSTANTS) / memory

        # As in `step`, the real weights are these times the memory of the whole step.
        whole_memory = 2 * memory / (1 + growth)
        middle_weight = growth * (2 / 3 + z * z / (90 + 3 * z * z))
        first_weight = _first_weight(2 * z) - middle_weight / (1 + growth)
        heat_per_degree = 0.5 / degrees_per_heat + (first_weight + middle_weight) * cooling

        first_term = first_weight * first_heat
        middle_heat_at_first = middle_heat + cooling * (middle.temperature - first.temperature)
        known_heat = first_term + middle_weight * middle_heat_at_first
        stored = whole_memory * heat_per_degree
        last_weight = 1 - whole_memory * (first_weight + middle_weight)
        return Step(
            inertia=stored / last_weight,
            recent=first.temperature + known_heat / heat_per_degree,
            predicted=middle.temperature + middle_heat * degrees_per_heat / (memory + z),
        )

    def warmed(self, temperature: Array, current_squared: Array, seconds: Array) -> Array:
        """The temperature after so many seconds at a fixed current."""

        def advance(_: int, before: Array) -> Array:
            step = self.step(Instant(before, current_squared), seconds / _STEPS_AT_FIXED_CURRENT)

            def correct(_: int, degrees: Array) -> Array:
                heat, slope = self.net_heat(degrees, current_squared)
                # The floor keeps the divisor positive for a branch that is running away.
                cooling = jnp.maximum(step.inertia - slope, 0.1 * step.inertia)
                residual = heat - step.inertia * (degrees - step.recent)
                return degrees + residual / cooling

            return jax.lax.fori_loop(0, _CORRECTIONS, correct, step.predicted)

        return jax.lax.fori_loop(0, _STEPS_AT_FIXED_CURRENT, advance, temperature)


def _first_weight(z: Array) -> Array:
    """The weight of the heat at the start of a step of z time constants. It is 1/2 at z = 0.

    It approximates 1 / (1 - e^-z) - 1 / z, whose two terms would cancel for a short step.
    """
    return 0.5 + 0.5 * z / jnp.sqrt(z * z + 36)


@jax.custom_jvp
def _mean_growth(z: Array) -> Array:
    """(e^z - 1) / z, from a short series at a small fraction of z, which is then doubled back.

    This is smooth at 0, and quicker than XLA's `expm1`.
    """
    z = z / 2**_HALVINGS
    growth = polynomial([1.0, 1 / 2, 1 / 6, 1 / 24, 1 / 120], z)
    for _ in range(_HALVINGS):
        growth = growth * (1 + 0.5 * z * growth)
        z = 2 * z
    return growth


@_mean_growth.defjvp
def _growth_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    growth = _mean_growth(*primals)
    # Near 0 the closed form divides one tiny number by another, so its series is used there.
    is_small = jnp.abs(z) < 1e-2
    closed_form = growth + (1 - growth) / jnp.where(is_small, 1.0, z)
    series = polynomial([1 / 2, 1 / 3, 1 / 8], z)
    return growth, jnp.where(is_small, series, closed_form) * tangents[0]
