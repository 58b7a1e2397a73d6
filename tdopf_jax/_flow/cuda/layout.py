"""The shape of a kernel's thread blocks, and where their working arrays are kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tdopf_jax._flow.cuda.card import Card

_ALIGNMENT = 128
_RESERVED_BYTES = 1024
"""Of shared memory, which CUDA takes for each block."""
_BLOCKS_IN_TURN = 4
"""The grid has so many times the blocks that run at once, so that an early one takes more work."""
_SCRATCH_BYTES = 2**30
"""More blocks than run at once must fit in this."""


class WorkingArray(NamedTuple):
    """Each lane has its own."""

    element: str
    """Its type in C++."""
    element_bytes: int
    rows: int


class Place(NamedTuple):
    shared_rows: int
    """Its first rows are in shared memory, and the others in the scratch buffer."""
    shared_offset: int
    scratch_offset: int


class Memory(NamedTuple):
    """Of one block."""

    places: dict[str, Place]
    shared_bytes: int
    scratch_bytes: int


@dataclass(frozen=True)
class Shape:
    """It does not depend on the batch, and so neither do a scenario's bits."""

    card: Card
    lanes: int
    threads: int
    resident_blocks: int
    """On each multiprocessor at once."""

    @classmethod
    def holding(cls, card: Card, arrays: Mapping[str, WorkingArray]) -> "Shape":
        """As many lanes as can keep all of these arrays in shared memory, or else one."""
        lane_bytes = sum(array.element_bytes * array.rows for array in arrays.values())

        def blocks_that_fit(lanes: int) -> int:
            padding = _ALIGNMENT * len(arrays)
            return card.shared_bytes // (lanes * lane_bytes + padding + _RESERVED_BYTES)

        lanes = min(card.most_lanes, card.warp)
        while lanes > 1 and blocks_that_fit(lanes) < card.fewest_blocks:
            lanes //= 2
        warps = card.threads // card.warp
        blocks = _power_of_two_up_to(min(warps, max(1, blocks_that_fit(lanes))))
        return cls(card, lanes, threads=warps // blocks * card.warp, resident_blocks=blocks)

    @property
    def workers(self) -> int:
        return self.threads // self.lanes

    @property
    def warps(self) -> int:
        return self.threads // self.card.warp

    def blocks_for(self, scenarios: int, memory: Memory) -> int:
        at_once = self.resident_blocks * self.card.multiprocessors
        affordable = _SCRATCH_BYTES // max(1, at_once * memory.scratch_bytes)
        most = at_once * max(1, min(_BLOCKS_IN_TURN, affordable))
        return min(most, -(-scenarios // self.lanes))

    def memory_for(self, arrays: Mapping[str, WorkingArray]) -> Memory:
        """The arrays take shared memory in their order, for as long as it lasts."""
        places = {}
        shared = scratch = 0
        for name, array in arrays.items():
            row_bytes = array.element_bytes * self.lanes
            room = (self.card.shared_bytes - shared) // _ALIGNMENT * _ALIGNMENT
            shared_rows = min(array.rows, room // row_bytes)
            places[name] = Place(shared_rows, shared_offset=shared, scratch_offset=scratch)
            shared += _aligned(shared_rows * row_bytes)
            scratch += _aligned((array.rows - shared_rows) * row_bytes)
        return Memory(places, shared_bytes=shared, scratch_bytes=scratch)


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _power_of_two_up_to(number: int) -> int:
    return 1 << (number.bit_length() - 1)
