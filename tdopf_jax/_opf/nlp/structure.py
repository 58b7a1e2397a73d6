"""A model's indices as the method's sparse pattern, which is found once for all models like it."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import jax
import numpy as np

from tdopf_jax._flow.sums import FixedRows
from tdopf_jax._limits.values import BRANCH_POWERS
from tdopf_jax._opf.ipm.block_ldl import JaxMatrix
from tdopf_jax._opf.ipm.native import KernelMatrix
from tdopf_jax._opf.ipm.ordering import Ordering
from tdopf_jax._opf.ipm.program import NODE, Pattern
from tdopf_jax._opf.nlp.model import BRANCH_VARIABLES, Model
from tdopf_jax._opf.nlp.table import ABSENT, Ids, Table, padded_size

_KEPT = 8
"""So many structures are cached, since a loop over outages goes back and forth among a few."""


@dataclass(frozen=True, eq=False)
class Structure:
    pattern: Pattern
    position: np.ndarray
    """By id of an unknown, its place in the method's vector."""
    unknown: Ids
    """By position, the id of the unknown there."""
    limited: Ids
    """The variables whose limits are the first of the method's ranges. The model's own follow."""
    range_of: Ids
    """By id of a variable, its place among those."""


class _Indices:
    """All that a structure depends on. Two are equal if their contents are."""

    def __init__(self, model: Model, use_kernel: bool) -> None:
        def columns(table: Table, *names: str) -> list[np.ndarray]:
            return [table.ids(name).astype(np.int32) for name in names]

        self.use_kernel = use_kernel
        self.group, self.is_limited = columns(model.unknowns, "group", "is_limited")
        (self.multipliers,) = columns(model.equations, "multiplier")
        self.ranges = [
            each[: model.ranges.size] for each in columns(model.ranges, "first", "second")
        ]
        self.norms = columns(model.norms, "first", "second", "above")
        self.families = [
            (columns(model.branches, *BRANCH_VARIABLES), columns(model.branches, *BRANCH_POWERS)),
            (columns(model.shunts, "vm", "switched"), columns(model.shunts, "p", "q")),
            (columns(model.injections, "variable"), columns(model.injections, "equation")),
            (columns(model.costs, "variable"), []),
        ]
        """For each kind of element, its variables and its equations."""
        arrays = jax.tree.leaves(
            (self.group, self.is_limited, self.multipliers, self.ranges, self.norms, self.families)
        )
        digest = hashlib.sha256(repr((use_kernel, [len(each) for each in arrays])).encode())
        for each in arrays:
            digest.update(each.data)
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Indices) and self._digest == other._digest


def structure_of(model: Model, use_kernel: bool) -> Structure:
    return _structure(_Indices(model, use_kernel))


def _packed(group: np.ndarray) -> tuple[np.ndarray, int]:
    """A position for each unknown, and the nodes in all. Node 0 is for whatever is absent."""
    order = np.flatnonzero(group != ABSENT)
    order = order[np.argsort(group[order], kind="stable")]
    counts = np.unique(group[order], return_counts=True)[1]
    nodes = -(-counts // NODE)
    first_position = NODE * (1 + np.cumsum(nodes) - nodes)
    first_in_order = np.cumsum(counts) - counts
    position = np.zeros(len(group), np.int64)
    position[order] = np.repeat(first_position - first_in_order, counts) + np.arange(len(order))
    return position, 1 + int(nodes.sum())


@lru_cache(maxsize=_KEPT)
def _structure(indices: _Indices) -> Structure:
    position, nodes = _packed(indices.group)
    limited = np.flatnonzero(indices.is_limited)
    limited = limited[np.argsort(position[limited])]
    count = len(limited) + len(indices.ranges[0])
    padding = np.full(padded_size(count) - count, ABSENT)
    ranges = [np.concatenate([limited, each, padding]) for each in indices.ranges]

    multipliers = position[indices.multipliers]
    families = [
        ([position[ids] for ids in variables], [ids % len(multipliers) for ids in equations])
        for variables, equations in [*indices.families, (ranges, []), (indices.norms, [])]
    ]
    # A bus's two multipliers are in one node, so the P rows stand for the Q rows too.
    coupled = [[*variables, *(multipliers[r] for r in rows[::2])] for variables, rows in families]
    ordering = Ordering.of(nodes, coupled)
    stencils = [ordering.stencil(*family, multipliers) for family in families]
    arrays = (*stencils, ordering.renumbered(multipliers).astype(np.int32))
    if indices.use_kernel:
        with jax.ensure_compile_time_eval():
            pattern = Pattern._make([*jax.device_put(arrays), KernelMatrix.of(ordering)])
    else:
        pattern = Pattern._make([*jax.tree.map(FixedRows, arrays), JaxMatrix(ordering)])

    position = ordering.renumbered(position)
    exists = indices.group != ABSENT
    unknown = np.full(NODE * nodes, ABSENT)
    unknown[position[exists]] = np.flatnonzero(exists)
    range_of = np.full(len(position), ABSENT)
    range_of[limited] = np.arange(len(limited))
    return Structure(pattern, position, unknown, limited, range_of)
