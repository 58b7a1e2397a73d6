"""Taps that move continuously, to hold a voltage at the middle of their bands."""

import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.regulation.secant import Secant
from tdopf_jax._flow.regulation.settings import acting, positions_of, with_rows
from tdopf_jax._flow.regulation.watching import can_act
from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sums import take
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._regulators import RegulatorKind


class ContinuousTaps:
    """The continuous taps of one scenario. `live` marks its supplied buses."""

    def __init__(self, grid: Grid, live: Array) -> None:
        topology = grid.topology
        self.rows = acting(topology, RegulatorKind.CONTINUOUS_TAP)
        self._table = topology.regulators[self.rows]
        self.acts = can_act(grid, self.rows, live)
        self._target = take(as_real(grid.regulator_low + grid.regulator_high), self.rows) / 2
        self._ends = as_real(positions_of(topology)["setting"][self.rows][:, [0, -1]])

    def _error(self, flow: Flow) -> Array:
        """The change of ratio that would bring a radial feeder's voltage to its target."""
        vm = jnp.where(self.acts, take(flow.vm, self._table["watched"]), self._target)
        return as_real(self._table["sense"]) * (self._target - vm)

    def moved(self, settings: Array, flow: Flow, slope: Array) -> Array:
        """The settings after each tap has moved to cancel its error, within its range."""
        own = take(settings, self.rows)
        wanted = own + self._error(flow) / slope
        # `clip` would halve the derivative of a tap that rests exactly on an end.
        least, most = self._ends.T
        wanted = jnp.where(wanted > most, most, jnp.where(wanted < least, least, wanted))
        return with_rows(settings, self.rows, jnp.where(self.acts, wanted, own))

    def after(
        self, settings: Array, past: Secant, flow: Flow, tolerance: Array
    ) -> tuple[Array, Secant, Array]:
        """The next settings and secant, and the most p.u. by which they should move a voltage."""
        error = self._error(flow)
        slope = past.slope_given(error, least_move=1e3 * tolerance)
        new_settings = self.moved(settings, flow, slope)
        move = take(new_settings - settings, self.rows)
        return new_settings, Secant(slope, error, move), jnp.max(jnp.abs(slope * move))
