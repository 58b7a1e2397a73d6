"""Switched shunts: the MVAr that each can give, and the controls that they are in a dispatch."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.layouts import BLOCKS
from tdopf_jax._cases.psse.records import Records
from tdopf_jax._opf.settings import Control

LOCKED = 0
"""The MODSW of a shunt that does not move."""
CONTINUOUS = 2
"""The MODSW of one that moves continuously. With any other, a shunt moves by its blocks."""
MOST_POSITIONS = 1000
_DECIMALS = 6


class SwitchedShunts(NamedTuple):
    """One entry for each record. Powers are MVAr at 1 p.u."""

    bus: np.ndarray
    mode: np.ndarray
    """Its MODSW. It is `LOCKED` for a shunt that is out of service or has no blocks."""
    saved: np.ndarray
    positions: list[np.ndarray]
    """What it can give, in rising order. A continuous shunt has only the ends of its range."""

    @classmethod
    def of(cls, records: Records, buses: Buses) -> "SwitchedShunts":
        bus = buses.of_devices(records, "S")
        is_on = records.wholes("STAT", 1) != 0
        mode = records.codes("MODSW", range(7), 1)
        counts = np.array([records.wholes(f"N{k}") for k in BLOCKS])
        sizes = np.array([records.numbers(f"B{k}") for k in BLOCKS])
        # The first empty block ends a shunt's list.
        is_used = np.logical_and.accumulate((counts > 0) & (sizes != 0))
        is_used &= np.array([records.wholes(f"S{k}", 1) != 0 for k in BLOCKS])
        mode = np.where(is_on & buses.live[bus] & is_used.any(axis=0), mode, LOCKED)
        is_stepped = ~np.isin(mode, (LOCKED, CONTINUOUS))
        records.refuse(
            is_stepped & ((counts * is_used).sum(axis=0) >= MOST_POSITIONS),
            lambda _: f"it has more than the limit of {MOST_POSITIONS:,} steps",
        )
        in_any_order = records.codes("ADJM", range(2), 0) == 1
        saved = records.numbers("BINIT") * is_on

        positions = []
        for shunt, used in enumerate(is_used.T):
            own_counts = counts[used, shunt]
            own_sizes = sizes[used, shunt]
            if mode[shunt] == LOCKED:
                positions.append(saved[[shunt]])
            elif mode[shunt] == CONTINUOUS:
                blocks = own_counts * own_sizes
                ends = blocks[blocks < 0].sum(), blocks[blocks > 0].sum(), saved[shunt]
                positions.append(np.array([min(ends), max(ends)]))
            else:
                steps = np.repeat(own_sizes, own_counts)
                positions.append(_any_sums(steps) if in_any_order[shunt] else _in_order(steps))
        records.refuse(
            np.array([len(each) > MOST_POSITIONS for each in positions], bool),
            lambda _: f"its blocks make more than the limit of {MOST_POSITIONS:,} sums",
        )
        return cls(bus=bus, mode=mode, saved=saved, positions=positions)

    def controls(self, total: np.ndarray) -> tuple[Control, ...]:
        """A dispatch's control for each bus that has a shunt which can move.

        It sets the bus's `total` susceptance, so its range includes the part that is fixed.
        """
        at_bus: dict[int, list[int]] = {}
        for shunt in np.flatnonzero(self.mode != LOCKED).tolist():
            at_bus.setdefault(int(self.bus[shunt]), []).append(shunt)
        found = []
        for bus, shunts in at_bus.items():
            values = np.array([total[bus] - self.saved[shunts].sum()])
            for shunt in shunts:
                values = _distinct(np.add.outer(values, self.positions[shunt]))
                # A bus with several large banks keeps an even choice of their sums.
                kept = np.linspace(0, len(values) - 1, min(len(values), MOST_POSITIONS))
                values = values[kept.round().astype(int)]
            low = float(values[0])
            high = float(values[-1])
            steps = _distinct(np.diff(values))
            if (self.mode[shunts] == CONTINUOUS).any():
                found.append(Control(bus, low, high))
            elif len(steps) == 1:
                found.append(Control(bus, low, high, step=float(steps[0])))
            else:
                found.append(Control(bus, low, high, values=tuple(values.tolist())))
        return tuple(found)


def _distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(values.round(_DECIMALS))


def _in_order(steps: np.ndarray) -> np.ndarray:
    """Reactors go in one after another, or else capacitors do."""
    sums = [0.0, *accumulate(steps[steps < 0]), *accumulate(steps[steps > 0])]
    return _distinct(np.array(sums))


def _any_sums(steps: np.ndarray) -> np.ndarray:
    """It stops early once there are too many."""
    sums = np.zeros(1)
    for step in steps:
        if len(sums) <= MOST_POSITIONS:
            sums = _distinct(np.append(sums, sums + step))
    return sums
