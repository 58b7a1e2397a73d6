"""Interfaces: sets of branches whose MW are limited together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import Flow
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._limits.interface import InterfaceFlow
from tdopf_jax._pytree import arrays_for, with_fields
from tdopf_jax._topology import Topology


class Member(NamedTuple):
    """One branch of an interface."""

    row: int
    end: int
    """Where the MW that enter it are counted: 0 for its from end, and 1 for its to end."""


def add_interface(
    grid: Grid,
    name: str,
    branches: Sequence[str],
    *,
    low: float = -np.inf,
    high: float = np.inf,
    rating_b: float = 0.0,
    rating_c: float = 0.0,
) -> Grid:
    """The `grid` with one more interface, whose limits hold before and after each outage.

    Args:
        grid: The network.
        name: What results call the interface.
        branches: Their names. Each counts the MW that enter it at the bus that is named first, so
            `2-1` is the same branch as `1-2` in the other direction.
        low: The least MW through all of them together.
        high: The most MW through all of them together.
        rating_b: The MW that it may carry either way after an outage, where rating B holds.
        rating_c: The same for rating C.

    Example:
        >>> grid = add_interface(load_case("ieee30"), "out of 1", ["1-2", "1-3"], high=150)
        >>> grid.topology.interface_names
        ('out of 1',)
    """
    names = [branches] if isinstance(branches, str) else branches
    members = [member_named(grid.topology, each) for each in names]
    return with_interface(
        grid, name, members, low=low, high=high, rating_b=rating_b, rating_c=rating_c
    )


def interface_flows(grid: Grid, flow: Flow) -> Array:
    """The MW through each interface of the `grid`, in its solution `flow`."""
    topology = grid.topology
    if not topology.n_interface:
        return jnp.zeros((*jnp.shape(flow.loss), 0))
    return topology.base_mva * InterfaceFlow().value(topology, flow)


def member_named(topology: Topology, name: str) -> Member:
    """The branch of this name, counted at the end whose bus the name gives first."""
    if not isinstance(name, str):
        raise InputError(f'Name an interface\'s branch by its buses, as "1-2", not {name!r}.')
    row = topology.branch_row(name)
    own_name = topology.branch_names[row]
    if "/" in own_name:  # a winding, which starts at its own bus
        return Member(row, end=0)
    # The from end has two numbers if its own bus is fused with another.
    from_numbers = own_name.partition("-")[0], str(topology.bus_number[topology.from_bus[row]])
    first_named = name.partition("-")[0].strip()
    return Member(row, end=0 if first_named in from_numbers else 1)


def with_interface(
    grid: Grid,
    name: str,
    members: Sequence[Member],
    *,
    low: float,
    high: float,
    rating_b: float = 0.0,
    rating_c: float = 0.0,
    monitored: bool = True,
) -> Grid:
    """As `add_interface`, for branches that are given as rows and ends."""
    topology = grid.topology
    _check_members(topology, name, members)
    if not (low <= high and low < np.inf and high > -np.inf):
        raise InputError(f"The interface {name!r} cannot carry from {low:g} to {high:g} MW.")
    if not (rating_b >= 0 and rating_c >= 0):
        raise InputError(f"The interface {name!r} needs ratings of 0 MW or more.")

    lines = [(topology.n_interface, member.row, member.end) for member in members]
    longer = replace(
        topology,
        interface_names=(*topology.interface_names, name),
        interface_members=np.vstack([topology.interface_members, lines]),
    )
    leaves = {}
    for leaf, value in (
        ("interface_min", low),
        ("interface_max", high),
        ("interface_rating_b", rating_b),
        ("interface_rating_c", rating_c),
        ("interface_monitored", monitored),
    ):
        old = getattr(grid, leaf)
        # The old limits may be whole numbers, whose type cannot hold the new one.
        dtype = jnp.result_type(old, type(LEAVES[leaf]["default"]))
        leaves[leaf] = arrays_for(old).append(old, value).astype(dtype)
    return with_fields(grid, topology=longer, **jax.device_put(leaves))


def _check_members(topology: Topology, name: str, members: Sequence[Member]) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"An interface needs a name of printable text, not {name!r}.")
    if name in topology.interface_names:
        raise InputError(f"There is already an interface called {name!r}.")
    if not members:
        raise InputError(f"The interface {name!r} has no branch.")
    seen = set()
    for member in members:
        branch = topology.branch_names[member.row]
        if member.row in seen:
            raise InputError(f"The interface {name!r} has the branch {branch} twice.")
        if topology._is_coupler[member.row]:
            raise InputError(
                f"The interface {name!r} cannot count {branch}. It is a closed coupler, whose "
                "buses are solved as one, so its flow is not known."
            )
        seen.add(member.row)
