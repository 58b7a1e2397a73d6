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
from tdopf_jax._flow.regulation.choice import frozen
from tdopf_jax._grid import Grid
from tdopf_jax._security.assess import solve_outage, states_at_once
from tdopf_jax._security.contingency import Contingency
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import Outage
from tdopf_jax._topology import Topology

UNSOLVABLE = {Status.ISLANDED: "cuts buses off (islanded)", Status.NO_SLACK: "leaves no slack"}
"""The failures that no load or set-point can mend, each with a phrase for what the outage does."""
_MOST_NAMED = 12


def is_unsolvable(status: np.ndarray) -> np.ndarray:
    return np.isin(status, list(UNSOLVABLE))


def survey(
    criteria: Criteria, grid: Grid, outages: Contingency, kernels: Kernels
) -> tuple[Array, Array]:
    """Each outage's status and the buses that it cuts off, found without iterating."""
    with placed():
        return _survey(
            frozen(grid), outages, criteria.islands, criteria.reference_may_strand, kernels
        )


@partial(jax.jit, static_argnums=(2, 3, 4))
def _survey(
    grid: Grid, outages: Contingency, islands: str, reference_may_strand: bool, kernels: Kernels
) -> tuple[Array, Array]:
    def one(outage: Contingency) -> tuple[Array, Array]:
        flow = solve_outage(
            grid,
            outage,
            heat=None,
            tolerance=np.inf,  # the solver then accepts its starting point
            islands=islands,
            reference_may_strand=reference_may_strand,
            kernels=kernels,
        )
        return flow.status, flow.cut_off

    return vmap_in_batches(one, states_at_once(grid.topology), outages)


def unsolvable(outages: Sequence[Outage], statuses: np.ndarray) -> dict[Outage, Status]:
    """Those of the outages that leave no network to solve, each with its status."""
    pairs = zip(outages, statuses.tolist(), strict=True)
    return {outage: Status(status) for outage, status in pairs if status in UNSOLVABLE}


def refuse_named(left_out: dict[Outage, Status]) -> None:
    """Refuses any unsolvable outage that the user asked for by name.

    Those that came from `all` or `all-gens` are no error.
    """
    for cause, effect in UNSOLVABLE.items():
        named = [each.name for each, why in left_out.items() if why == cause and not each.listed]
        if not named:
            continue
        shown = ", ".join(named[:_MOST_NAMED])
        if len(named) > _MOST_NAMED:
            shown += f" and {len(named) - _MOST_NAMED} more"
        raise InputError(f"The outage of {shown} {effect}. {cause.message}")


def names_by_cause(left_out: dict[Outage, Status]) -> dict[str, tuple[str, ...]]:
    """The names of the unsolvable outages, grouped under the keys that results use."""
    causes = {"islanding": Status.ISLANDED, "no_slack": Status.NO_SLACK}
    return {
        key: tuple(each.name for each, why in left_out.items() if why == cause)
        for key, cause in causes.items()
    }


def island_labels(topology: Topology, closed: np.ndarray) -> np.ndarray:
    """By bus, the number of its island, in the network of the `closed` branches."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    closed = closed & topology._live_branch
    ends = topology.from_bus[closed], topology.to_bus[closed]
    graph = coo_array((np.ones(closed.sum()), ends), shape=(topology.n_bus,) * 2)
    _, labels = csgraph.connected_components(graph, directed=False)
    return labels
