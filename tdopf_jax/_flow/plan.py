"""The elimination plan: the order and the fill of the sparse LU, found once on the host.

The matrix has a 2x2 block for each bus and each pair of joined buses. Blocks live in numbered
slots: first the diagonal by bus row, then the upper entries, then the lower ones.
"""

import heapq
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tdopf_jax._grid import Topology


@dataclass(frozen=True, eq=False)
class Plan:
    order: np.ndarray
    """Buses in the order of their elimination."""
    entry_start: np.ndarray
    """Where each pivot's entries start; one more than there are pivots."""
    entry_pivot: np.ndarray
    entry_bus: np.ndarray
    """Entry e is the upper block (pivot, bus) and the lower block (bus, pivot)."""
    entry_level: np.ndarray
    """Pivots of one level do not depend on each other. It never falls."""
    update_lower: np.ndarray
    update_upper: np.ndarray
    update_target: np.ndarray
    """For each pair of a pivot's entries, the slot that their product is taken from."""
    from_to_slot: np.ndarray
    to_from_slot: np.ndarray

    @property
    def n_entries(self) -> int:
        return len(self.entry_bus)

    @property
    def n_slots(self) -> int:
        return len(self.order) + 2 * self.n_entries


def minimum_degree(
    buses: int, from_bus: np.ndarray, to_bus: np.ndarray
) -> tuple[list[int], list[set[int]]]:
    """An elimination order, and each bus's neighbours at its turn.

    Each round takes buses of nearly the least degree that are not neighbours, which keeps the
    levels few and wide.
    """
    neighbours: list[set[int]] = [set() for _ in range(buses)]
    for start, end in zip(from_bus.tolist(), to_bus.tolist(), strict=True):
        if start != end:
            neighbours[start].add(end)
            neighbours[end].add(start)
    queue = sorted((len(near), bus) for bus, near in enumerate(neighbours))
    done = [False] * buses
    order = []
    while queue:
        highest = max(2, queue[0][0] + queue[0][0] // 4)
        touched: set[int] = set()
        while queue and queue[0][0] <= highest:
            degree, bus = heapq.heappop(queue)
            near = neighbours[bus]
            if done[bus] or bus in touched or degree != len(near):
                continue
            done[bus] = True
            order.append(bus)
            for other in near:
                joined = neighbours[other]
                joined |= near
                joined.discard(other)
                joined.discard(bus)
            touched |= near
        for bus in touched:
            heapq.heappush(queue, (len(neighbours[bus]), bus))
    return order, neighbours


@lru_cache(maxsize=16)
def plan_for(topology: Topology) -> Plan:
    n = topology.n_bus
    sequence, neighbours = minimum_degree(n, topology.from_bus, topology.to_bus)
    height = [0] * n
    for bus in sequence:
        above = height[bus] + 1
        for other in neighbours[bus]:
            if height[other] < above:
                height[other] = above
    level = np.array(height)
    degree = np.array([len(near) for near in neighbours])
    # Equal degrees side by side make the kernel's inner loops predictable.
    order = np.lexsort((degree, level))
    counts = degree[order]
    entry_start = np.concatenate([[0], np.cumsum(counts)])
    entry_pivot = np.repeat(order, counts)
    entry_bus = np.array([b for k in order.tolist() for b in sorted(neighbours[k])], np.int64)

    keys = np.concatenate(
        [np.arange(n) * (n + 1), entry_pivot * n + entry_bus, entry_bus * n + entry_pivot]
    )
    by_key = np.argsort(keys)
    sorted_keys = keys[by_key]

    def slot(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return by_key[np.searchsorted(sorted_keys, row * n + column)].astype(np.int32)

    row_length = np.repeat(counts, counts)
    lower = np.repeat(np.arange(len(entry_bus)), row_length)
    first_update = np.cumsum(row_length) - row_length
    upper = np.arange(len(lower)) + (np.repeat(entry_start[:-1], counts) - first_update)[lower]
    return Plan(
        order=order,
        entry_start=entry_start,
        entry_pivot=entry_pivot,
        entry_bus=entry_bus,
        entry_level=level[entry_pivot],
        update_lower=lower.astype(np.int32),
        update_upper=upper.astype(np.int32),
        update_target=slot(entry_bus[lower], entry_bus[upper]),
        from_to_slot=slot(topology.from_bus, topology.to_bus),
        to_from_slot=slot(topology.to_bus, topology.from_bus),
    )
