"""The slopes of the branch law, and a branch's Jacobian with its temperature eliminated."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._physics.branch import BranchFlows, BranchState, Law, Values, branch_flows

_FLOWS = 4
"""How many of the first fields of `BranchFlows` are power flows."""
_LISTED_FIELDS = _FLOWS + 1
LISTED_SLOPES = 4 * _LISTED_FIELDS
"""The length of the result of `slopes_as_list`."""


class Linearised(NamedTuple):
    """A branch's Jacobian with its temperature eliminated."""

    jacobian: list[list[Array]]
    """Rows are the four flows, and columns are the angle difference and the two voltages."""
    flow_per_heat: list[Array]
    """The change in each flow when the temperature moves to cancel a unit of heat residual."""
    temperature_slopes: list[Array]
    """How the temperature follows the angle difference and the two voltages."""
    temperature_per_heat: Array
    """The change in temperature that cancels a unit of heat residual."""

    def entry(self, *, row_end: int, column_end: int, power: int, unknown: int) -> Array:
        """The slope of P (0) or Q (1) at one end, in the angle (0) or the voltage (1) at an end.

        The from end is 0, and the to end is 1.
        """
        by_angle, *by_voltage = self.jacobian[2 * row_end + power]
        if unknown == 1:
            return by_voltage[column_end]
        return -by_angle if column_end == 1 else by_angle


def along(slopes: Sequence[Array], angle: Array, v_from: Array, v_to: Array) -> Array:
    """What a quantity with these slopes gains by a step in a branch's angle and voltages."""
    by_angle, by_from, by_to = slopes
    return by_angle * angle + by_from * v_from + by_to * v_to


def differentiate(law: Law, state: BranchState, k: Values) -> list[BranchFlows]:
    """The law's slopes in the angle difference, the two voltages and the temperature."""

    def slope(**direction: Array) -> BranchFlows:
        moved = {name: getattr(state, name) for name in direction}

        def flows(values: dict[str, Array]) -> BranchFlows:
            return branch_flows(law, state._replace(**values), k)

        _, slopes = jax.jvp(flows, (moved,), (direction,))
        return slopes

    one = jnp.ones_like(state.temperature)
    return [
        slope(cos=-state.sin, sin=state.cos),
        slope(v_from=one),
        slope(v_to=one),
        slope(temperature=one),
    ]


def slopes_as_list(slopes: list[BranchFlows]) -> list[Array]:
    """The result of `differentiate` as the kernels keep it: one list, without the loss's slopes."""
    return [slope for column in slopes for slope in column[:_LISTED_FIELDS]]


def slopes_from_list(slopes: Sequence[Array]) -> list[BranchFlows]:
    """The reverse of `slopes_as_list`. The loss's slopes are None."""
    starts = range(0, LISTED_SLOPES, _LISTED_FIELDS)
    columns = [slopes[first : first + _LISTED_FIELDS] for first in starts]
    return [BranchFlows._make([*column, None]) for column in columns]


def eliminate_temperature(slopes: list[BranchFlows], held: Array | bool) -> Linearised:
    """A branch's Jacobian when its temperature follows its heat balance: the Schur complement.

    `slopes` are the result of `differentiate`. Where `held`, the temperature stays as it is.
    """
    *electrical, by_temperature = slopes
    temperature_per_heat = jnp.where(held, 0.0, -1.0 / by_temperature.heat)
    temperature_slopes = [column.heat * temperature_per_heat for column in electrical]

    def jacobian_row(flow: int) -> list[Array]:
        columns = zip(electrical, temperature_slopes, strict=True)
        return [column[flow] + by_temperature[flow] * warming for column, warming in columns]

    return Linearised(
        jacobian=[jacobian_row(flow) for flow in range(_FLOWS)],
        flow_per_heat=[by_temperature[flow] * temperature_per_heat for flow in range(_FLOWS)],
        temperature_slopes=temperature_slopes,
        temperature_per_heat=temperature_per_heat,
    )
