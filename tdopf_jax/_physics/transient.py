"""A branch's temperature through time: its heat capacity times the rate of change is the net heat.

One implicit step is a steady heat balance with more cooling, toward a temperature near the last
one. So each law, and the kernel, solves it as it stands.

A step is the trapezoidal rule, or Simpson's where the state half way is known. Both are fitted to
an exponential: they are exact where the net heat is linear in the temperature, and tend to the
steady state as they get longer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._physics.branch import Law, Values, polynomial, resistance

_INSTANT, _FOREVER = 1e-6, 1e9
"""Seconds."""
_FORGOTTEN = 40.0
"""Time constants, after which nothing is left of the start."""
_HALVINGS = 6
_LEAST_DECAY = 0.1
"""Of the cooling. A branch that would run away at a fixed current may settle as that falls."""
_STEPS_AT_FIXED_CURRENT, _CORRECTIONS = 8, 3


class Instant(NamedTuple):
    temperature: Array
    current_squared: Array


class Step(NamedTuple):
    inertia: Array
    recent: Array
    """These two are the law's parameters."""
    predicted: Array
    """The temperature that it would end at, if the current stayed as it is."""


class Conductors(NamedTuple):
    """A law with its steady coefficients. `capacity` over the law's cooling is in seconds."""

    law: Law
    coefficients: Values
    capacity: Array

    def net_heat(self, temperature: Array, current_squared: Array) -> tuple[Array, Array]:
        """With its slope in the temperature."""
        law, k = self.law, self.coefficients

        def net(degrees: Array) -> Array:
            rise = law.rise(degrees, current_squared * resistance(degrees, k), k)
            return law.cooling(degrees, k) * (k["ambient"] + rise - degrees)

        return jax.jvp(net, (temperature,), (jnp.ones_like(temperature),))

    def _per_heat(self, seconds: Array) -> Array:
        return (jnp.minimum(seconds, _FOREVER) + _INSTANT) / self.capacity

    def _decay(self, temperature: Array, slope: Array, per_heat: Array) -> tuple[Array, Array]:
        """The step in time constants, z, and z / (e^z - 1)."""
        slowest = _LEAST_DECAY * self.law.cooling(temperature, self.coefficients) * per_heat - 1
        spans = jnp.maximum(-slope * per_heat, slowest)
        return spans, 1 / _mean_growth(jnp.minimum(spans, _FORGOTTEN))

    def step(self, first: Instant, seconds: Array) -> Step:
        (heat, slope), per_heat = self.net_heat(*first), self._per_heat(seconds)
        spans, kept = self._decay(first.temperature, slope, per_heat)
        # The slope is taken half way, and so is the net heat's bulge above a straight line.
        half = 0.5 * heat * per_heat / (kept + spans)
        midway, slope = self.net_heat(first.temperature + half, first.current_squared)
        spans, kept = self._decay(first.temperature, slope, per_heat)
        early = _early_weight(spans)
        bulge = (midway - heat - slope * half) * early * early * (8 * early + 4) / 3
        reach = (1 + early * spans) / per_heat
        return Step(
            kept * reach / (1 - kept * early),
            first.temperature + (early * heat + bulge) / reach,
            first.temperature + heat * per_heat / (kept + spans),
        )

    def step_through(self, first: Instant, middle: Instant, seconds: Array) -> Step:
        (heat, _), (midway, slope) = self.net_heat(*first), self.net_heat(*middle)
        per_heat, risen = self._per_heat(seconds / 2), middle.temperature - first.temperature
        spans, kept = self._decay(middle.temperature, slope, per_heat)
        rate, growth = spans / per_heat, 1 + jnp.minimum(spans, _FORGOTTEN) / kept
        # The weights of the first and the middle heat, over `whole`, which is `kept` for the step.
        whole = 2 * kept / (1 + growth)
        halfway = growth * (2 / 3 + spans * spans / (90 + 3 * spans * spans))
        early = _early_weight(2 * spans) - halfway / (1 + growth)
        reach = 0.5 / per_heat + (early + halfway) * rate
        return Step(
            whole * reach / (1 - whole * (early + halfway)),
            first.temperature + (early * heat + halfway * (midway + rate * risen)) / reach,
            middle.temperature + midway * per_heat / (kept + spans),
        )

    def warmed(self, temperature: Array, current_squared: Array, seconds: Array) -> Array:
        """After so long at a fixed current."""

        def advance(_: int, before: Array) -> Array:
            step = self.step(Instant(before, current_squared), seconds / _STEPS_AT_FIXED_CURRENT)

            def correct(_: int, degrees: Array) -> Array:
                heat, slope = self.net_heat(degrees, current_squared)
                stiffness = jnp.maximum(step.inertia - slope, 0.1 * step.inertia)
                return degrees + (heat - step.inertia * (degrees - step.recent)) / stiffness

            return jax.lax.fori_loop(0, _CORRECTIONS, correct, step.predicted)

        return jax.lax.fori_loop(0, _STEPS_AT_FIXED_CURRENT, advance, temperature)


def _early_weight(z: Array) -> Array:
    """Close to 1 / (1 - e^-z) - 1 / z, which is all that it need be, and without its cancellation."""
    return 0.5 + 0.5 * z / jnp.sqrt(z * z + 36)


def _mean_growth(z: Array) -> Array:
    """(e^z - 1) / z, by doubling. It is smooth at 0, and quicker than XLA's `expm1`."""
    z = z / 2**_HALVINGS
    growth = polynomial([1.0, 1 / 2, 1 / 6, 1 / 24, 1 / 120], z)
    for _ in range(_HALVINGS):
        growth, z = growth * (1 + 0.5 * z * growth), 2 * z
    return growth
