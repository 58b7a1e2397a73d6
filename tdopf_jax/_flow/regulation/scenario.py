"""One scenario's regulators and loads together: the grid for a pass, and what follows from it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.network import Network
from tdopf_jax._flow.regulation.continuous_taps import ContinuousTaps
from tdopf_jax._flow.regulation.holding import Aim, Holding, groups_of
from tdopf_jax._flow.regulation.loads import Loads
from tdopf_jax._flow.regulation.secant import Secant
from tdopf_jax._flow.regulation.settings import (
    PlantUnits,
    acting,
    at_settings,
    first_settings,
    with_rows,
)
from tdopf_jax._flow.regulation.stepping import History, Stepping
from tdopf_jax._flow.result import Flow, with_results
from tdopf_jax._flow.sums import take
from tdopf_jax._grid import Grid
from tdopf_jax._pytree import with_fields
from tdopf_jax._regulators import STEPPED, RegulatorKind

_NEARLY_SETTLED = 1e-4
"""In p.u. Steps wait until the continuous regulators are so near to their solution."""
_NOISE = 10.0
"""The continuous regulators have settled within so many times the tolerance of a plain flow. They
see the sum of several buses' mismatches."""


class Controls(NamedTuple):
    """All that a pass hands to the next. A field is None if the case has no use for it."""

    settings: Array
    vm: Array
    """The last pass's voltages, with no NaN."""
    aim: Aim | None
    secant: Secant | None
    """That of the continuous taps."""
    history: History | None


class PlainCase(NamedTuple):
    """What one pass solves. Its generators include the stand-ins."""

    grid: Grid
    regulating: Array
    """By generator, whether it holds its bus's voltage."""
    q_limited: Array
    """By generator, whether its reactive limits hold."""


class Scenario:
    """One scenario's regulators and voltage-dependent loads, as the outer loop uses them."""

    def __init__(self, network: Network, live: Array, q_limited: Array | bool, mvar: Array) -> None:
        """`live` marks the supplied buses, and `mvar` has the units' MVAr at the start."""
        grid = network.grid
        topology = grid.topology
        self._grid = grid
        self._regulating = network.regulating
        self._q_limited = q_limited
        groups = groups_of(topology)
        self._holding = None
        self._taps = None
        self._stepping = None
        self._loads = None
        if groups is not None:
            self._holding = Holding(groups, grid, self._regulating, live, q_limited, mvar)
        if len(acting(topology, RegulatorKind.CONTINUOUS_TAP)):
            self._taps = ContinuousTaps(grid, live)
        if len(acting(topology, *STEPPED)):
            self._stepping = Stepping(grid, self._regulating, live)
        if topology.voltage_dependent_loads:
            self._loads = Loads(network.own)

    @property
    def has_continuous_part(self) -> bool:
        return any(part is not None for part in (self._holding, self._taps, self._loads))

    @property
    def is_continuous(self) -> Array:
        """By regulator, whether `smooth_update` moves it."""
        found = jnp.zeros(self._grid.topology.n_regulator, bool)
        if self._holding is not None:
            found = self._holding.acts_by_row
        if self._taps is not None:
            found = with_rows(found, self._taps.rows, self._taps.acts)
        return found

    def first(self, vm: Array) -> Controls:
        """Before the first pass, which starts from these voltages."""
        settings = first_settings(self._grid)
        aim = None
        if self._holding is not None:
            settings, aim = self._holding.first(settings, vm)
        return Controls(
            settings=settings,
            vm=vm,
            aim=aim,
            secant=None if self._taps is None else Secant.first(len(self._taps.rows)),
            history=None if self._stepping is None else self._stepping.first(),
        )

    def plain_case(self, now: Controls) -> PlainCase:
        """The case for a pass, in which the settings and the loads are constant."""
        grid = at_settings(self._grid, now.settings)
        regulating = self._regulating
        if self._loads is not None:
            grid = self._loads.as_constant(grid, now.vm)
        if self._holding is not None and now.aim is not None:
            grid, regulating = self._holding.with_stand_ins(grid, now.settings, now.aim, now.vm)
        is_stand_in = np.arange(grid.topology.n_gen) >= self._grid.topology.n_gen
        return PlainCase(grid, regulating, jnp.logical_or(self._q_limited, is_stand_in))

    def after(self, now: Controls, flow: Flow, tolerance: Array) -> tuple[Controls, Array]:
        """The controls for the next pass, and whether this pass's `flow` is the solution."""
        new = now._replace(vm=_known_voltages(flow, now.vm))
        error = jnp.zeros(())
        if self._loads is not None:
            error = _NOISE * self._loads.error(now.vm, new.vm)
        if self._holding is not None and now.aim is not None:
            settings, aim, own = self._holding.after(now.settings, now.aim, now.vm, flow, tolerance)
            new = new._replace(settings=settings, aim=aim)
            error = jnp.maximum(error, own)
        if self._taps is not None and now.secant is not None:
            settings, secant, own = self._taps.after(new.settings, now.secant, flow, tolerance)
            new = new._replace(settings=settings, secant=secant)
            error = jnp.maximum(error, own)
        is_solution = error <= _NOISE * tolerance
        if self._stepping is None or now.history is None:
            return new, is_solution

        may_move = is_solution | (error < _NEARLY_SETTLED)
        settings, history, has_moved = self._stepping.after(
            new.settings, now.history, flow, may_move
        )
        new = new._replace(settings=settings, history=history)
        return _forgetting_errors(new, has_moved), is_solution & ~has_moved

    def smooth_update(self, now: Controls, flow: Flow) -> tuple[Array, Array]:
        """The next settings and voltages, with each step, edge and slope held as it is."""
        settings = now.settings
        if self._holding is not None and now.aim is not None:
            slope = now.aim.secant.slope
            settings = self._holding.handed_over(settings, now.aim, now.vm, flow, slope)
        if self._taps is not None and now.secant is not None:
            settings = self._taps.moved(settings, flow, now.secant.slope)
        return settings, _known_voltages(flow, now.vm)

    def result(self, now: Controls, flow: Flow) -> Flow:
        """A plain `flow` without its stand-ins, and with what the regulators have done."""
        topology = self._grid.topology
        gen_q = flow.gen_q[: topology.n_gen]
        if self._holding is not None:
            gen_q = jnp.where(flow.converged, self._holding.unit_mvar(now.settings, gen_q), np.nan)
        flow = with_fields(flow, gen_p=flow.gen_p[: topology.n_gen], gen_q=gen_q)
        if not topology._is_regulated:
            return flow
        settings = now.settings
        if len(plants := acting(topology, RegulatorKind.PLANT)):
            # The loop keeps no setting for a plant that has tripped, or that holds its own bus.
            made = PlantUnits.of(topology, plants).totals(topology, self._regulating, gen_q)
            settings = with_rows(settings, plants, take(made, plants))
        hunting = jnp.zeros(topology.n_regulator, bool)
        if self._stepping is not None and now.history is not None:
            hunting = with_rows(hunting, self._stepping.rows, now.history.is_hunting)
        return with_results(
            flow,
            settings=jnp.where(flow.converged, settings, np.nan),
            hunting=hunting & flow.converged,
        )


def _known_voltages(flow: Flow, otherwise: Array) -> Array:
    """The flow's voltages, and `otherwise` where a bus is cut off or the solve has failed."""
    return jnp.where(flow.vm > 0, flow.vm, otherwise)


def _forgetting_errors(now: Controls, has_stepped: Array) -> Controls:
    """A step changes the continuous regulators' errors, which then say nothing of their slopes."""

    def forgetting(secant: Secant) -> Secant:
        return secant._replace(error=jnp.where(has_stepped, np.nan, secant.error))

    if now.aim is not None:
        now = now._replace(aim=now.aim._replace(secant=forgetting(now.aim.secant)))
    if now.secant is not None:
        now = now._replace(secant=forgetting(now.secant))
    return now
