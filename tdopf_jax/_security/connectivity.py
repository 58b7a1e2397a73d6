"""What the graph alone decides: which buses an outage cuts off, and whether a network is left."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax import Array

from tdopf_jax._batches import vmap_in_batches
from tdopf_jax._errors import InputError
from tdopf_jax._flow import Status
from tdopf_jax._flow.paths import Kernels, placed
from tdopf_jax._grid import Grid
from tdopf_jax._security.assess import solve_outage, states_at_once
from tdopf_jax._security.contingency import Contingency
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import Outage
from tdopf_jax._topology import Topology

UNSOLVABLE = {Status.ISLANDED: "cuts buses off (islanded)", Status.NO_SLACK: "leaves no slack"}
"""The statuses that no load and no set-point can change, and what such an outage does."""
_MOST_NAMED = 12


def is_unsolvable(status: np.ndarray) -> np.ndarray:
    return np.isin(status, list(UNSOLVABLE))


def survey(
    criteria: Criteria, grid: Grid, outages: Contingency, kernels: Kernels
) -> tuple[Array, Array]:
    """By outage: its status, and the buses that are cut off."""
    with placed():
        return _survey(grid, outages, criteria.islands, criteria.reference_may_strand, kernels)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _survey(
    grid: Grid, outages: Contingency, islands: str, reference_may_strand: bool, kernels: Kernels
) -> tuple[Array, Array]:
    def one(outage: Contingency) -> tuple[Array, Array]:
        flow = solve_outage(
            grid,
            outage,
            heat=None,
            tolerance=np.inf,  # it accepts its starting point
            islands=islands,
            reference_may_strand=reference_may_strand,
            kernels=kernels,
        )
        return flow.status, flow.cut_off

    return vmap_in_batches(one, states_at_once(grid.topology), outages)


def unsolvable(outages: Sequence[Outage], statuses: np.ndarray) -> dict[Outage, Status]:
    pairs = zip(outages, statuses.tolist(), strict=True)
    return {outage: Status(status) for outage, status in pairs if status in UNSOLVABLE}


def refuse_named(left_out: dict[Outage, Status]) -> None:
    """Only `all` and `all-gens` may include an outage that leaves no network to solve."""
    for cause, effect in UNSOLVABLE.items():
        if named := [
            each.name for each, why in left_out.items() if why == cause and not each.listed
        ]:
            more = f" and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
            shown = ", ".join(named[:_MOST_NAMED]) + more
            raise InputError(f"The outage of {shown} {effect}. {cause.message}")


def names_by_cause(left_out: dict[Outage, Status]) -> dict[str, tuple[str, ...]]:
    """Under the keys that results give them."""
    causes = {"islanding": Status.ISLANDED, "no_slack": Status.NO_SLACK}
    return {
        key: tuple(each.name for each, why in left_out.items() if why == cause)
        for key, cause in causes.items()
    }


def island_labels(topology: Topology, closed: np.ndarray) -> np.ndarray:
    """By bus, a number that those joined by the `closed` branches share."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    closed = closed & topology._live_branch
    ends = topology.from_bus[closed], topology.to_bus[closed]
    graph = coo_array((np.ones(closed.sum()), ends), shape=(topology.n_bus,) * 2)
    return csgraph.connected_components(graph, directed=False)[1]
