"""Laying values out by position and by element, on NumPy unless JAX is tracing them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tdopf_jax._flow.generators import units_by_bus
from tdopf_jax._grid import Topology
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.structure import Structure, padding
from tdopf_jax._pytree import arrays_for, with_fields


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


def for_each_state(
    function: Callable[..., Any], problem: Formulation, *by_state: Any, shared: tuple[Any, ...] = ()
) -> Any:
    """`function(problem, outage, is_outage, *by_state, *shared)`, stacked by state.

    Known values go a state at a time, so that another number of states compiles nothing.
    """
    by_state = problem.states.outages, problem.is_outage, *by_state
    problem = with_fields(problem, states=None)
    if arrays_for(problem, by_state, shared) is not np:
        return jax.vmap(lambda *own: function(problem, *own, *shared))(*by_state)
    with jax.core.eval_context():
        (leaves, tree), problem = (
            jax.tree.flatten(jax.device_get(by_state)),
            jax.device_put(problem),
        )
        found = [
            function(problem, *jax.tree.unflatten(tree, own), *shared)
            for own in zip(*leaves, strict=True)
        ]
    return jax.tree.map(lambda *each: np.stack(each), *found)


def at_buses(topology: Topology, among: np.ndarray, values: Any) -> Any:
    """(state, bus): the sum over the generators `among`, which is (state, generator)."""
    xp, table = arrays_for(values), units_by_bus(topology)
    counted = among[:, table] & (table >= 0)
    return xp.where(counted, xp.broadcast_to(values, among.shape)[:, table], 0.0).sum(axis=-1)
