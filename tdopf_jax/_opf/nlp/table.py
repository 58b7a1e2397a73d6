"""Entries of one kind, whose columns are filled a piece at a time. Values may be traced."""

import math

import numpy as np

from tdopf_jax._opf.ipm.program import NODE
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for

Ids = np.ndarray
"""Numbers of entries, in an array of whatever shape suits their owner."""
ABSENT = -1
"""The id of an entry that does not exist. It reads the last of the padding."""


def padded_size(count: int) -> int:
    """The kernel takes whole nodes, and at least one entry must stand for whatever is absent."""
    return count + NODE - count % NODE


class Table:
    def __init__(self, **defaults: float) -> None:
        self.size = 0
        self._defaults = defaults
        self._pieces: dict[str, list[tuple[Ids, AnyNumber]]] = {name: [] for name in defaults}
        """By column, the values that have been set and are not yet in `_known`."""
        self._known: dict[str, np.ndarray] = {}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._defaults)

    def declare(self, **defaults: float) -> None:
        """Adds columns. Those that it has already keep their values."""
        self._defaults |= defaults
        for name in defaults:
            self._pieces.setdefault(name, [])

    def add(self, where: np.ndarray | tuple[int, ...], **columns: AnyNumber) -> Ids:
        """An entry at each place of a shape, or wherever a mask is true."""
        if isinstance(where, tuple):
            count = math.prod(where)
            ids = np.arange(self.size, self.size + count).reshape(where)
        else:
            count = int(np.count_nonzero(where))
            ids = np.full(where.shape, ABSENT)
            ids[where] = np.arange(self.size, self.size + count)
        self.size += count
        self.set(ids, **columns)
        return ids

    def set(self, ids: Ids, **columns: AnyNumber) -> None:
        """Values broadcast to the shape of `ids`. A later value replaces an earlier one."""
        present = ids != ABSENT
        chosen = ids[present]
        is_whole = present.all()
        if not len(chosen):
            return
        for name, values in columns.items():
            if np.ndim(values):
                values = arrays_for(values).broadcast_to(values, ids.shape)
                values = values.ravel() if is_whole else values[present]
            self._pieces[name].append((chosen, values))

    def ids(self, name: str, ids: Ids | None = None) -> Ids:
        """A column of whole numbers, which are never traced."""
        return np.asarray(self.column(name, ids))

    def column(self, name: str, ids: Ids | None = None) -> AnyArray:
        """At `ids`, or else whole and padded."""
        pieces = self._pieces[name]
        default = self._defaults[name]
        size = padded_size(self.size)
        xp = arrays_for([values for _, values in pieces])
        if xp is np:
            whole = self._brought_up_to_date(name)[:size]
            return whole.copy() if ids is None else whole[ids]
        if name in self._known:
            earlier = self._known.pop(name)[: self.size]
            pieces.insert(0, (np.arange(len(earlier)), earlier))

        # A gather, since a scatter does not give the same bits in every run on a GPU.
        source = np.zeros(size, np.int32)
        parts = [np.array([default])]
        first = 1
        for chosen, values in pieces:
            source[chosen] = first + (np.arange(len(chosen)) if np.ndim(values) else 0)
            parts.append(xp.ravel(xp.asarray(values, float)))
            first += np.size(values)
        in_order = np.array_equal(source[: first - 1], np.arange(1, first))
        if ids is None and in_order and not source[first - 1 :].any():
            return xp.concatenate([*parts[1:], np.full(size - first + 1, default)])
        return xp.concatenate(parts)[source if ids is None else source[ids]]

    def _brought_up_to_date(self, name: str) -> np.ndarray:
        """A column of known values. It is kept, since a long programme reads it again and again."""
        size = padded_size(self.size)
        whole = self._known.get(name, np.zeros(0))
        if len(whole) < size:
            longer = np.full(max(size, 2 * len(whole)), self._defaults[name])
            longer[: len(whole)] = whole
            whole = self._known[name] = longer
        for chosen, values in self._pieces[name]:
            whole[chosen] = values
        self._pieces[name].clear()
        return whole
