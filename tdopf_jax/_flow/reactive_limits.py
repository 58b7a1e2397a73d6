"""Reactive limits: which units are clamped, and which are released again.

The units that hold one bus's voltage reach their limits together, so one of them stands for all.
A unit's *side* is 1 while it is clamped to its upper limit, -1 on its lower, and otherwise 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._flow.equations import Equations, State
from tdopf_jax._flow.generators import at_same_bus
from tdopf_jax._flow.sums import take
from tdopf_jax._grid import Grid
from tdopf_jax._physics.branch import Values
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._topology import BusType, Topology

Q_MARGIN = 5e-6
"""The MVAr by which a unit must pass a limit before it is clamped."""
VOLTAGE_MARGIN = 1e-7
"""The p.u. by which a clamped unit's voltage must pass its set-point before it is released."""
PATIENCE = 3
"""After so many rounds in which no fewer units need to switch, only one switches at a time."""
MOST_RELEASES = 4
"""A bus that has been released this often stays clamped, so the loop ends on any network."""
_SAVED_MVAR = 0.01
"""How near to its limit a plant's starting MVAr must be for it to begin there. Files round."""


def never_clamped(topology: Topology) -> np.ndarray:
    """The mask of the units that are never clamped: those at a reference, unless governed."""
    return (topology.bus_type[topology.gen_bus] == BusType.REFERENCE) & (not topology._governed)


def pooled_limits(
    grid: Grid, inputs: Values, regulating: Array, switches: Array | bool
) -> dict[str, Array]:
    """The solver's inputs `q_low` and `q_high`, which are infinite for a unit that is not limited.

    The unit that holds a bus's voltage gets the sum of the limits of all `regulating` units there.
    If `switches` is false, no unit is limited.
    """
    topology = grid.topology
    limited = inputs["running"] & ~never_clamped(topology) & switches
    limited &= inputs["holds_voltage"] | ~regulating

    def pooled(limit: Array, unlimited: float) -> Array:
        own = jnp.asarray(limit, inputs["gen_q"].dtype)
        of_bus = at_same_bus(topology, jnp.where(regulating, own, 0.0))
        return jnp.where(limited, jnp.where(regulating, of_bus, own), unlimited)

    return {"q_low": pooled(grid.q_min, -jnp.inf), "q_high": pooled(grid.q_max, jnp.inf)}


def starting_sides(grid: Grid, regulating: Array, mvar: Array, vm: Array) -> Array:
    """By generator, the side on which its bus's `regulating` units are, in a start.

    They are on a limit if they make its `mvar`, and the voltage `vm` has left their set-point.
    """
    topology = grid.topology

    def of_plant(by_gen: ArrayLike) -> Array:
        return at_same_bus(topology, jnp.where(regulating, as_real(by_gen), 0.0))

    made = of_plant(mvar)
    too_low = as_real(grid.gen_v) - take(as_real(vm), topology.gen_bus)
    at_most = (made >= of_plant(grid.q_max) - _SAVED_MVAR) & (too_low > VOLTAGE_MARGIN)
    at_least = (made <= of_plant(grid.q_min) + _SAVED_MVAR) & (too_low < -VOLTAGE_MARGIN)
    return jax.lax.stop_gradient(as_real(at_most) - as_real(at_least))


def first_sides(inputs: Values) -> Array:
    """The input `start_side`, for the units that hold a voltage and have such a limit."""
    side = inputs["start_side"]
    limit = on_side(side, inputs["q_low"], inputs["q_high"], otherwise=0.0)
    return jnp.where(inputs["holds_voltage"] & jnp.isfinite(limit), side, 0.0)


def on_side(side: Array, low: ArrayLike, high: ArrayLike, otherwise: ArrayLike) -> Array:
    """For each unit, `high` on its upper limit, `low` on its lower, and else `otherwise`."""
    return jnp.where(side > 0, high, jnp.where(side < 0, low, otherwise))


def clamped(inputs: Values, side: Array) -> dict[str, Array]:
    """The inputs in which each clamped unit makes its limit's MVAr, and holds no voltage."""
    return {
        **inputs,
        "holds_voltage": inputs["holds_voltage"] & (side == 0),
        "gen_q": on_side(side, inputs["q_low"], inputs["q_high"], otherwise=inputs["gen_q"]),
    }


class Switches(NamedTuple):
    """The state of the loop that clamps and releases units."""

    side: Array
    """(generator, lane)."""
    releases: Array
    """(generator, lane): how often each unit has been released."""
    fewest_switching: Array
    """In each lane, the fewest units that any round has found in need of switching."""
    idle_rounds: Array
    """In each lane, the rounds since that number last fell."""

    @classmethod
    def none_yet(cls, side: Array) -> "Switches":
        """The state before the first round."""
        units, lanes = side.shape
        zeros = jnp.zeros(lanes, jnp.int32)
        return cls(
            side=side,
            releases=jnp.zeros(side.shape, jnp.int32),
            fewest_switching=zeros + units + 1,
            idle_rounds=zeros,
        )

    def after(self, inputs: Values, solved: Equations, state: State, lanes: Array) -> "Switches":
        """The state after one round, which switches units in the mask `lanes`.

        `state` is the solution of the equations `solved`, and `inputs` have no unit clamped.

        With release, this is block principal pivoting. It switches every unit that needs it at
        once, and falls back on switching only the first when that makes no progress.
        """
        balance = solved.outputs(state)["balance_q"]
        output = inputs["gen_q"] + jnp.where(inputs["holds_voltage"], balance, 0.0)
        above = output > inputs["q_high"] + Q_MARGIN
        below = output < inputs["q_low"] - Q_MARGIN
        side_passed = above.astype(output.dtype) - below.astype(output.dtype)
        side = jnp.where(solved.supply.running & (self.side == 0), side_passed, self.side)
        if solved.system.q_limits == "clamp":
            return self._replace(side=jnp.where(lanes, side, self.side))

        # A unit on its upper limit is released once its voltage is above the set-point, and one on
        # its lower limit once its voltage is below.
        margin = max(VOLTAGE_MARGIN, 100 * float(jnp.finfo(output.dtype).eps))
        over_set_point = take(state.vm, solved.topology.gen_bus) - inputs["gen_v"]
        is_past = self.side * over_set_point > margin
        released = inputs["holds_voltage"] & is_past & (self.releases < MOST_RELEASES)

        switching = lanes & (released | (side != self.side))
        count = switching.sum(axis=0, dtype=jnp.int32)
        idle_rounds = jnp.where(count < self.fewest_switching, 0, self.idle_rounds + 1)
        all_at_once = idle_rounds < PATIENCE
        is_first = jnp.arange(len(side))[:, None] == jnp.argmax(switching, axis=0)
        switching &= all_at_once | is_first
        new_side = jnp.where(released, 0.0, side)
        return Switches(
            side=jnp.where(switching, new_side, self.side),
            releases=self.releases + (switching & released),
            fewest_switching=jnp.minimum(count, self.fewest_switching),
            idle_rounds=idle_rounds,
        )
