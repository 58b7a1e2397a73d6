"""How the generators at a bus share what it must produce, by MATPOWER's rules."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._grid import Grid, Topology


def at_same_bus(topology: Topology, values: Array) -> Array:
    """For each generator, the sum of `values` over the online generators at its bus."""
    _, group = np.unique(topology.gen_bus, return_inverse=True)
    online = jnp.where(topology.gen_online, values, 0)
    return jnp.zeros(group.max() + 1, values.dtype).at[group].add(online)[group]


def share_reactive(grid: Grid, total: Array) -> Array:
    """Each generator's part of its bus's `total`: the same fraction of each one's range."""
    topology = grid.topology
    count = np.bincount(topology.gen_bus[topology.gen_online], minlength=topology.n_bus)
    count = np.maximum(count[topology.gen_bus], 1).astype(total.dtype)
    if count.max() == 1:
        return total

    low, high = (jnp.asarray(limit, total.dtype) for limit in (grid.q_min, grid.q_max))
    finite_low, finite_high = (jnp.where(jnp.isinf(limit), 0.0, limit) for limit in (low, high))
    size = jnp.abs(total / count) + jnp.abs(finite_low) + jnp.abs(finite_high)
    stand_in = at_same_bus(topology, size)
    low = jnp.where(jnp.isinf(low), jnp.where(low < 0, -stand_in, stand_in), finite_low)
    high = jnp.where(jnp.isinf(high), jnp.where(high < 0, -stand_in, stand_in), finite_high)

    whole_range = at_same_bus(topology, high - low)
    has_range = jnp.abs(whole_range) > 1e-12
    part = jnp.where(has_range, (high - low) / jnp.where(has_range, whole_range, 1.0), 1 / count)
    return jnp.where(count > 1, low + (total - at_same_bus(topology, low)) * part, total)
