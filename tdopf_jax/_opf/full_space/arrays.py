"""Laying values out by position and by element, on NumPy unless JAX is tracing them."""

from typing import Any

import numpy as np

from tdopf_jax._flow.generators import units_by_bus
from tdopf_jax._grid import Topology
from tdopf_jax._opf.full_space.structure import Structure, padding
from tdopf_jax._pytree import arrays_for


def flat(*parts: Any, fill: float = 0.0) -> Any:
    """The parts end to end, padded as the structure's arrays are."""
    xp, count = arrays_for(parts), sum(np.size(part) for part in parts)
    return xp.concatenate([*map(xp.ravel, parts), np.full(padding(count), fill, float)])


def by_position(structure: Structure, default: float, *placed: tuple[np.ndarray, Any]) -> Any:
    """Where positions repeat, the last value counts. Absent variables keep the default."""
    xp = arrays_for([values for _, values in placed])
    source, parts, first = np.zeros(structure.size, np.int32), [np.array([default])], 1
    for positions, values in placed:
        source[positions.ravel()] = first + np.arange(positions.size)
        parts.append(xp.broadcast_to(values, positions.shape).ravel())
        first += positions.size
    source[structure.at.multipliers[-1]] = 0
    return xp.concatenate(parts)[source]


def at_buses(topology: Topology, among: np.ndarray, values: Any) -> Any:
    """(state, bus): the sum over the generators `among`, which is (state, generator)."""
    xp, table = arrays_for(values), units_by_bus(topology)
    counted = among[:, table] & (table >= 0)
    return xp.where(counted, xp.broadcast_to(values, among.shape)[:, table], 0.0).sum(axis=-1)
