"""What each kind of element adds to the power balances, the limits and the cost.

Each kind has a law: a function of one element's variables, applied to all its elements at once.
This file is also translated to C++, so run `make generate` after changing it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.sums import take
from tdopf_jax._opf.ipm.program import (
    HIGHEST_POWER,
    Branches,
    CostTerms,
    Pattern,
    Program,
    Stencil,
)
from tdopf_jax._physics.branch import (
    TEMPERATURE_BASE,
    BranchFlows,
    BranchState,
    branch_flows,
    shunt_power,
)
from tdopf_jax._physics.elementary import phasor, polynomial
from tdopf_jax._physics.weather import IEEE_738

_SETTLED = 1e-6
"""The temperatures have converged when no step is over this many °C. Newton's method then leaves an
error of about the square of that."""
_MOST_WARMING_STEPS = 50
_LEAST_HEAT_SLOPE = 0.05 / TEMPERATURE_BASE
"""A floor on the slope of the heat balance, which keeps Newton's steps in temperature finite."""
_SQUARINGS = 8
"""How often `_exponential` squares its series. That keeps e^z right to 1e-12 for |z| up to 30."""

Inputs = Sequence[Array]


class Terms(NamedTuple):
    """What a law gives: terms of the power balances, values of limits, and terms of the cost."""

    balances: tuple[Array, ...] = ()
    limits: tuple[Array, ...] = ()
    costs: tuple[Array, ...] = ()


class Elements(NamedTuple):
    """All the elements of one kind."""

    stencil: Stencil
    law: Callable[[Inputs], Terms]
    by_difference: bool = False
    """Whether the law takes the first variable less the second as one input, as a branch's law
    takes the angle across it."""

    def inputs(self, x: Array) -> list[Array]:
        """The law's inputs, read from the vector of unknowns."""
        values = [take(x, positions) for positions in self.stencil.variables]
        return [values[0] - values[1], *values[2:]] if self.by_difference else values

    def by_variable(self, by_input: Sequence[Array]) -> list[Array]:
        """Turns derivatives in the law's inputs into derivatives in the element's variables."""
        return [by_input[0], -by_input[0], *by_input[1:]] if self.by_difference else list(by_input)


def _flows(branches: Branches, inputs: Inputs, temperature: Array) -> BranchFlows:
    across, v_from, v_to, tap, _ = inputs
    coefficients = {**branches.coefficients, "turns": 1.0 / (branches.tap + tap)}
    state = BranchState(*_phasor(across), v_from, v_to, temperature)
    return branch_flows(IEEE_738, state, coefficients)


@jax.custom_jvp
def _phasor(angle: Array) -> tuple[Array, Array]:
    """The cosine and the sine. Their derivatives reuse them, and skip the approximation's own."""
    return phasor(angle)


@_phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    cos, sin = _phasor(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def _heat_and_slope(branches: Branches, inputs: Inputs, temperature: Array) -> tuple[Array, Array]:
    """The mismatch of each branch's heat balance, and its slope in the temperature."""

    def heat(degrees: Array) -> Array:
        return _flows(branches, inputs, degrees).heat

    return jax.jvp(heat, (temperature,), (jnp.ones_like(temperature),))


def settle(pattern: Pattern, program: Program, x: Array, guess: Array) -> Array:
    """Each branch's steady temperature at the voltages in `x`, by Newton's method from `guess`.

    With the terminal voltages fixed, the heat balance has only one root.
    """
    branches = program.branches
    inputs = branch_elements(pattern, program, guess).inputs(x)

    def warm(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        temperature, _, count = carry
        heat, slope = _heat_and_slope(branches, inputs, temperature)
        change = heat / jnp.maximum(slope, _LEAST_HEAT_SLOPE)
        warmer = jnp.maximum(temperature - change, branches.coefficients["ambient"])
        return warmer, jnp.max(jnp.abs(warmer - temperature)), count + 1.0

    def moving(carry: tuple[Array, Array, Array]) -> Array:
        _, last_step, count = carry
        return (last_step > _SETTLED) & (count < _MOST_WARMING_STEPS)

    temperature, _, _ = jax.lax.while_loop(moving, warm, (guess, jnp.array(jnp.inf), jnp.zeros(())))
    return temperature


@jax.custom_jvp
def _steady(branches: Branches, inputs: Inputs, settled: Array) -> Array:
    """The settled temperature, with the derivatives of the heat balance's root."""
    return settled


@partial(_steady.defjvp, symbolic_zeros=True)
def _steady_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the implicit function theorem: the temperature moves so as to keep the heat balance."""
    temperature = _steady(*primals)
    leaves, tree = jax.tree.flatten(primals[:2])
    moved = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[:2]))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def heat(changed: dict[int, Array]) -> Array:
        values = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        branches, inputs = jax.tree.unflatten(tree, values)
        return _flows(branches, inputs, temperature).heat

    _, imbalance = jax.jvp(heat, ({index: leaves[index] for index in moved},), (moved,))
    branches, inputs, _ = primals
    _, slope = _heat_and_slope(branches, inputs, temperature)
    return temperature, imbalance * (-1.0 / slope)


def _rounded_root(squared: Array, knee: Array) -> Array:
    """The square root from the `knee` up. Below it is a parabola, which has no kink at 0."""
    over = squared > knee * knee
    inside = squared * (0.5 / knee) + 0.5 * knee
    return jnp.where(over, jnp.sqrt(jnp.where(over, squared, 1.0)), inside)


def branch_elements(pattern: Pattern, program: Program, settled: Array) -> Elements:
    """The branches: P and Q at both ends, and the limits on each end's flow and on temperature."""
    branches = program.branches
    k = program.branches.coefficients

    def loading(
        p: Array, q: Array, terminal: Array, shunt: tuple[Array, Array], scale: Array
    ) -> Array:
        """What the rating limits at one end: the MVA, the current or the series impedance's MVA."""
        p = p - branches.series * shunt[0]
        q = q - branches.series * shunt[1]
        squared = (p * p + q * q) / (1.0 + branches.current * (terminal * terminal - 1.0))
        return _rounded_root(squared * (scale * scale), branches.rating)

    def law(inputs: Inputs) -> Terms:
        _, v_from, v_to, tap, relaxation = inputs
        temperature = _steady(branches, inputs, settled)
        flows = _flows(branches, inputs, temperature)
        tapped = {**k, "turns": 1.0 / (branches.tap + tap)}
        from_shunt = shunt_power(v_from, tapped, True)
        at_from = loading(flows.p_from, flows.q_from, v_from, from_shunt, branches.scale_from)
        to_shunt = shunt_power(v_to, k, False)
        at_to = loading(flows.p_to, flows.q_to, v_to, to_shunt, branches.scale_to)
        heat_limit = temperature * (1 / TEMPERATURE_BASE) + branches.carried * relaxation
        limits = at_from - relaxation, at_to - relaxation, heat_limit
        return Terms(balances=flows[:4], limits=limits)

    return Elements(pattern.branches, law, by_difference=True)


@jax.custom_jvp
def _exponential(z: Array) -> Array:
    """e^z by a series and squarings, since libm's does not run on SIMD lanes."""
    value = polynomial([1 / math.factorial(n) for n in range(9)], z / 2**_SQUARINGS)
    for _ in range(_SQUARINGS):
        value = value * value
    return value


@_exponential.defjvp
def _exponential_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _exponential(*primals)
    return value, value * tangents[0]


def _cost_law(terms: CostTerms, inputs: Inputs) -> Terms:
    """The value of each of the `CostTerms`."""
    x = inputs[0] - terms.origin
    x = jnp.where(terms.one_sided * x < 0, 0.0, x)
    # The power differs from term to term, so it is built from x, x², x⁴ and so on, bit by bit.
    squares = [x]
    while 2 ** len(squares) <= HIGHEST_POWER:
        squares.append(squares[-1] * squares[-1])
    value = terms.coefficient * _exponential(terms.growth * x)
    left = terms.power
    for bit, square in reversed(list(enumerate(squares))):
        used = left >= 2.0**bit
        value = value * jnp.where(used, square, 1.0)
        left = jnp.where(used, left - 2.0**bit, left)
    _, sine = _phasor(terms.rate * x)
    return Terms(costs=(value + terms.ripple * sine,))


def cost_elements(pattern: Pattern, program: Program) -> Elements:
    return Elements(pattern.costs, partial(_cost_law, program.costs))


def all_elements(pattern: Pattern, program: Program, settled: Array) -> list[Elements]:
    """Every kind of element. Their limits come in the order of `ByRow`."""

    def shunt(inputs: Inputs) -> Terms:
        vm, susceptance = inputs
        squared = vm * vm
        p = program.shunt_g * squared
        q = -(program.shunt_b + susceptance) * squared
        return Terms(balances=(p, q))

    def injection(inputs: Inputs) -> Terms:
        return Terms(balances=(-program.injection * inputs[0],))

    def both_sides(inputs: Inputs) -> Terms:
        total = program.range_weights[0] * inputs[0] + program.range_weights[1] * inputs[1]
        return Terms(limits=(total, -total))

    def norm(inputs: Inputs) -> Terms:
        a, b, above = inputs
        return Terms(limits=(_rounded_root(a * a + b * b, program.knee) - above,))

    return [
        branch_elements(pattern, program, settled),
        Elements(pattern.shunts, shunt),
        Elements(pattern.injections, injection),
        cost_elements(pattern, program),
        Elements(pattern.ranges, both_sides),
        Elements(pattern.norms, norm),
    ]


def circulation(pattern: Pattern, program: Program) -> Elements:
    """A cost on the current that circulates round taps and phase shifters, for a flat start.

    The angles and voltages that minimise it drive the least such current. It is quadratic, because
    the taps are held at their present values.
    """
    branches = program.branches
    k = program.branches.coefficients
    r = k["r_at_zero"] + k["r_per_degree"] * k["ambient"]
    admittance = k["closed"] / jnp.sqrt(r * r + k["x"] * k["x"])

    def law(inputs: Inputs) -> Terms:
        across, v_from, v_to, tap, _ = inputs
        turn = across - branches.shift
        drop = v_from / (branches.tap + jax.lax.stop_gradient(tap)) - v_to
        return Terms(costs=(0.5 * admittance * (turn * turn + drop * drop),))

    return Elements(pattern.branches, law, by_difference=True)
