"""A user's grid as the solver sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow import dc_lines
from tdopf_jax._flow.couplers import with_fused_buses
from tdopf_jax._flow.plain import running_units
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._pytree import with_fields


class Network(NamedTuple):
    """A grid in its two forms."""

    own: Grid
    """The user's."""
    grid: Grid
    """The solver's. DC terminals are further generators, and fused buses' injections are summed."""

    @classmethod
    def of(cls, own: Grid) -> "Network":
        return cls(own=own, grid=with_fused_buses(dc_lines.with_dc_terminals(own)))

    @property
    def regulating(self) -> Array:
        """By generator row, whether it runs at a bus that holds a voltage."""
        return dc_lines.regulating_units(self.own.topology, running_units(self.grid))

    def starting_mvar(self, start_q: Array | None) -> Array:
        """By generator row, the MVAr in `start_q`, which has the user's rows, or else its own."""
        own = as_real(self.grid.gen_q)
        if start_q is None:
            return own
        if jnp.shape(start_q) != (self.own.topology.n_gen,):
            return own  # the start is of a network with other units
        given = jnp.concatenate([as_real(start_q), own[len(start_q) :]])
        return jax.lax.stop_gradient(jnp.where(jnp.isnan(given), own, given))

    def without_broken_links(self, cut_off: Array) -> "Network":
        """With both terminals stopped of each DC line that has an end `cut_off`."""
        running = dc_lines.without_broken_links(
            self.own.topology, running_units(self.grid), cut_off
        )
        return self._replace(grid=with_fields(self.grid, gen_in_service=running))
