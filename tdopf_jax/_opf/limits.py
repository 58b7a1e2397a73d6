"""A problem's limits by number, which counts through the rows of each of its kinds in turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._security.assess import Assessment
from tdopf_jax._security.kinds import Limit, row_count
from tdopf_jax._security.tariff import rises


def first_limits(problem: Formulation) -> tuple[dict[str, int], int]:
    """The number of each kind's first limit, and how many limits there are."""
    kinds = problem.criteria.kinds
    counts = [row_count(problem.grid.topology, kind) for kind in kinds]
    *firsts, total = np.cumsum([0, *counts]).tolist()
    return dict(zip(kinds, firsts, strict=True)), total


def kind_and_row(problem: Formulation, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first_of = first_limits(problem)[0]
    firsts = np.array(list(first_of.values()))
    index = np.searchsorted(firsts, limit, side="right") - 1
    return np.array(list(first_of))[index], limit - firsts[index]


def by_limit(found: Assessment, read: Callable[[Limit], Array]) -> Array:
    return jnp.concatenate([read(limit) for limit in found.limits.values()])


def is_kind(problem: Formulation, limit: np.ndarray, kind: str | None) -> np.ndarray:
    first = first_limits(problem)[0]
    if kind is None or kind not in first:
        return np.zeros(limit.shape, bool)
    return (limit >= first[kind]) & (limit < first[kind] + row_count(problem.grid.topology, kind))


class Charges(NamedTuple):
    """(limit, step): the tariff of some limits. A step that a limit lacks begins at infinity."""

    starts: np.ndarray
    rises: np.ndarray

    @classmethod
    def of(cls, problem: Formulation, limit: np.ndarray) -> "Charges":
        first = first_limits(problem)[0]
        by_kind = [np.array(rises(problem.criteria.tariff.steps(kind))) for kind in first]
        table = np.zeros((len(first), 2, max(each.shape[1] for each in by_kind)))
        table[:, 0] = np.inf
        for line, own in zip(table, by_kind, strict=True):
            line[:, : own.shape[1]] = own
        place = np.searchsorted(list(first.values()), limit, side="right") - 1
        return cls(table[place, 0], table[place, 1])

    def at(self, excess: np.ndarray) -> np.ndarray:
        return (self.rises * np.maximum(excess[:, None] - self.starts, 0.0)).sum(axis=1)

    def marginal(self, excess: np.ndarray) -> np.ndarray:
        return (self.rises * (excess[:, None] > self.starts)).sum(axis=1)
