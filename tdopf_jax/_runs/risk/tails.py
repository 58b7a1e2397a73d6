"""The largest errors of each limit among some samples, and the chances that follow from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tdopf_jax._batches import joined
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.matching import rank_in_group

_ROUNDING = 1e-7
"""In p.u. A held voltage varies by less than this, and so has no tail."""
_FEWEST_SEEN = 16
"""The first samples decide from where on a limit's excesses are kept. So many must lie beyond."""
_KEPT_TO_SPARE = 1.3
"""That choice is rough, so it aims at this multiple of the errors that are needed."""
_FEWEST_KEPT = 64
_FAR_TAIL = 8
"""A tail's slope comes from its mean, and from the mean of this much smaller a part of it."""

Chunk = tuple[np.ndarray, np.ndarray]
"""Some samples' excesses as (sample, limit), and whether each has a power flow in every state."""


@dataclass(frozen=True, eq=False)
class Tails:
    """An error is the p.u. by which a sample's excess is above the forecast's."""

    count: int
    errors: np.ndarray
    """(limit, rank): the largest first. They are 0 where there is no such limit."""
    samples: np.ndarray
    """(limit, rank): the sample that each is from, or `count` where none is known."""
    unsolved: np.ndarray
    """The samples in which some state has no power flow."""
    insecure: int
    """How many samples break a limit or are unsolved."""
    broken: np.ndarray
    """By limit, how many samples break it."""

    @classmethod
    def of(cls, chunks: Iterable[Chunk], count: int, kept: int, spare: np.ndarray) -> "Tails":
        """Keeps so many errors of each limit. `spare` is what the limits have in the forecast."""
        chunks = iter(chunks)
        leading = next(chunks)
        threshold = _threshold(leading[0], share=_KEPT_TO_SPARE * kept / count)
        broken = np.zeros(len(spare), int)
        unsolved = []
        entries = []
        insecure = 0
        first = 0
        for excess, is_solved in chain([leading], chunks):
            # Few excesses are large, so the rest of the work is on a list of those.
            is_large = excess > np.minimum(threshold, FEASIBLE)
            sample, limit = np.divmod(np.flatnonzero(is_large), len(spare))
            value = excess[sample, limit]
            is_broken = value > FEASIBLE
            broken += np.bincount(limit[is_broken], minlength=len(spare))
            insecure += len(np.union1d(sample[is_broken], np.flatnonzero(~is_solved)))
            unsolved.append(first + np.flatnonzero(~is_solved))
            is_kept = value > threshold[limit]
            entries.append(_Entries(limit[is_kept], first + sample[is_kept], value[is_kept]))
            first += len(excess)

        largest, samples = _ranked(joined(entries), threshold, kept, no_sample=count)
        with np.errstate(invalid="ignore"):
            errors = largest + spare.astype(np.float32)[:, None]
        errors = np.nan_to_num(errors, posinf=0.0, neginf=0.0)
        return cls(count, errors, samples, np.concatenate(unsolved), insecure, broken)

    def _near(self, chance: float) -> int:
        """How many of a limit's errors describe its tail round this chance."""
        return min(errors_for(chance, self.count), self.errors.shape[1])

    def line(self, chance: float) -> tuple[np.ndarray, np.ndarray]:
        """By limit, the mean and the deviation of a normal distribution with the same tail."""
        kept = self._near(chance)
        counts = np.array([kept, max(kept // _FAR_TAIL, 1)])
        share = counts / (self.count + 1)
        mean_of_normal_tail = np.exp(-(ndtri(share) ** 2) / 2) / ((2 * np.pi) ** 0.5 * share)
        near, far = (self.errors[:, :count].mean(axis=1, dtype=float) for count in counts)
        deviation = (far - near) / max(np.diff(mean_of_normal_tail)[0], 1e-3)
        return near - deviation * mean_of_normal_tail[0], deviation

    def limits_broken(self, spare: np.ndarray) -> np.ndarray:
        """By sample, how many limits it would break if they had so many p.u. to spare."""
        near = np.flatnonzero(self.errors[:, 0] > spare + FEASIBLE)
        is_broken = self.errors[near] > (spare[near] + FEASIBLE)[:, None]
        samples = np.append(self.samples[near][is_broken], self.unsolved)
        return np.bincount(samples, minlength=self.count + 1)[:-1]

    def chance(self, spare: np.ndarray) -> float:
        """The joint chance with so many p.u. to spare. It is 1 if it is beyond the tails."""
        if (self.errors[:, -1] > spare + FEASIBLE).any():
            return 1.0
        return np.count_nonzero(self.limits_broken(spare)) / self.count

    def share_alone(self, spare: np.ndarray, chance: float) -> np.ndarray:
        """By limit, how much of its chance is its own, and not shared with other limits."""
        worst = slice(max(self._near(chance) // _FAR_TAIL, 1))
        is_broken = self.errors[:, worst] > (spare + FEASIBLE)[:, None]
        others = np.append(self.limits_broken(spare), 0)[self.samples[:, worst]] - is_broken
        return (1 / (1 + others.clip(0))).mean(axis=1)


def errors_for(chance: float, count: int) -> int:
    """How many of each limit's errors to keep of `count`, so that any may have this chance."""
    return max(min(max(round(1.5 * chance * count), _FEWEST_KEPT), round(0.7 * count)), 1)


class _Entries(NamedTuple):
    limit: np.ndarray
    sample: np.ndarray
    excess: np.ndarray


def _ranked(
    entries: _Entries, threshold: np.ndarray, kept: int, no_sample: int
) -> tuple[np.ndarray, np.ndarray]:
    """(limit, rank): the largest excesses, and their samples. The threshold fills any gap."""
    limit, sample, excess = entries
    rank = rank_in_group(limit, -excess)
    is_kept = rank < kept
    largest = np.repeat(threshold[:, None], kept, axis=1)
    samples = np.full(largest.shape, no_sample, np.int32)
    largest[limit[is_kept], rank[is_kept]] = excess[is_kept]
    samples[limit[is_kept], rank[is_kept]] = sample[is_kept]
    return largest, samples


def _threshold(excess: np.ndarray, share: float) -> np.ndarray:
    """By limit, the excess that about this share of the samples is above."""
    place = min(max(round(share * len(excess)), _FEWEST_SEEN), len(excess) - 1)
    return _ROUNDING - np.partition(-excess, place, axis=0)[place]
