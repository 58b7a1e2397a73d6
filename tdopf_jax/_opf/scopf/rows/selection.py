"""Which limits get a cut of their own, and which share one.

A cut is one linear constraint of the programme. One element may be near its limit in thousands of
outages. Those limits are sorted by their distance from the bound, and put in groups of 1, 2, 4 and
so on. Each group gets one cut. The limit that a short step would reach first is thus alone in its
cut, and the cuts are few however many outages load the element.

A limit is *near* if it has little to spare, and otherwise *far*. A *tracked* limit gets a rough cut
even while it is far. A unit's limits are always tracked, and so is any limit that has been broken.
"""

from typing import NamedTuple

import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._limits.branch_end import BranchEndKind
from tdopf_jax._limits.limit import LOWER, UPPER
from tdopf_jax._limits.reactive_output import ReactiveOutput
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limit_ids import Charges, LimitAxis, LimitIds, kind_number
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.matching import distinct, equal_pairs, labels, rank_in_group
from tdopf_jax._opf.near_limits import GUARDED, FarLimits, Filter, NearLimits
from tdopf_jax._opf.outage_effects import OutageEffects
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.rows.sources import Sources

_NEAR = 0.03
"""A limit with more p.u. to spare is far. It gets a rough cut if it is tracked, and else none."""
_MUCH_MOVED = 0.02
"""A unit's limit gets its own cut in the outages that move the unit by more p.u. than this."""
_MOST_ALONE = 16
"""That is for at most so many outages of each unit's limit."""
_CROWD = 4
"""No one outage is typical of a group this large, so its cut takes the intact slopes."""
_BARELY_MOVED = 1e-3
"""So does the cut of a limit that its outage moves by fewer p.u. than this."""


class Entries(NamedTuple):
    """Limits after outages, as the cuts know them."""

    limits: LimitIds
    """A branch's two ends are one limit, which has side 0 whichever end is the more loaded."""
    worse_side: np.ndarray
    """The side whose excess this is: upper or lower, or for a rating, the from or the to end."""
    excess: np.ndarray
    """It is NaN if the limit is too far inside for the screen to have listed it."""


class Selection(NamedTuple):
    entries: Entries
    """Sorted by their limits."""
    cut: np.ndarray
    """By entry, the cut that stands for it."""
    follows: LimitIds
    """By cut, the limit whose slopes it takes."""


def first_filter(problem: Formulation) -> Filter:
    """The limits that a screen must list for the first cuts."""
    tracked = LimitAxis.of(problem).where(lambda kind: kind.always_tracked)
    is_large = len(problem.states) > sizes.STATES_LIKE_A_ROUND
    effects = OutageEffects.if_they_fit(problem) if is_large else None
    return Filter(near_margin=_NEAR, tracked=tracked, keeps_guarded=False, effects=effects)


def wider_filter(at: Margins) -> Filter:
    """A limit that has been broken is tracked from then on, so that no step breaks it unseen."""
    limits = at.near.limits
    # A far limit's cut takes the intact network's slopes, which some kinds do not have.
    broken = limits.at((at.near.excess > 0) & limits.of_kind(lambda kind: kind.exists_when_intact))
    tracked = np.union1d(at.keeping.tracked, LimitAxis.of(at.problem).places(broken))
    return at.keeping._replace(tracked=tracked)


def has_two_ends(limits: LimitIds) -> np.ndarray:
    return limits.of_kind(lambda kind: isinstance(kind, BranchEndKind) and kind.limits_both_ends)


def entries_of(found: NearLimits | FarLimits) -> Entries:
    limits = found.limits
    side = np.where(has_two_ends(limits), 0, limits.side)
    return Entries(limits._replace(side=side), worse_side=limits.side, excess=found.excess)


def beside_outages(problem: Formulation, sources: Sources) -> LimitIds:
    """The reactive limits of the units at the ends of what each outage takes out.

    A branch of low impedance ties a unit's MVAr closely to the voltage at its far end. With that
    branch out, the slopes are unlike those of any other state, so these limits share no cut.
    """
    gen_bus = problem.grid.topology.gen_bus
    by_bus = np.argsort(gen_bus, kind="stable")
    source, place = equal_pairs(sources.bus, gen_bus[by_bus])
    upper = LimitIds(
        state=sources.state[source],
        side=np.full(len(source), UPPER),
        kind=np.full(len(source), kind_number(ReactiveOutput.name)),
        row=by_bus[place],
    )
    return upper.union(upper._replace(side=np.full(len(source), LOWER)))


def select(
    at: Margins, has_cuts: np.ndarray, lately_binding: LimitIds, beside: LimitIds
) -> Selection:
    """Chooses the cuts for the states of the mask `has_cuts`.

    The `lately_binding` limits get cuts of their own. So do those `beside` their outages, if they
    are near.
    """
    axis = LimitAxis.of(at.problem)
    near = entries_of(at.near)
    when_intact = rows_at(near, np.flatnonzero(near.limits.state == 0))
    intact_excess = np.full((2, axis.size), np.nan)
    intact_excess[when_intact.limits.side, axis.places(when_intact.limits)] = when_intact.excess

    def excess_when_intact(limits: LimitIds) -> np.ndarray:
        """It is NaN where the intact network's limit is not near."""
        return intact_excess[limits.side, axis.places(limits)]

    found = joined([near, entries_of(at.far)])
    change = found.excess - excess_when_intact(found.limits)
    # An outage that uses almost none of a limit's room needs no cut: the intact limit guards it.
    room = -found.excess
    is_guarded = (room > 0) & (change < GUARDED * room)
    found = rows_at(found, np.flatnonzero(has_cuts[found.limits.state] & ~is_guarded))
    entries = _with_entries_for(found, lately_binding.at(has_cuts[lately_binding.state]))

    before = excess_when_intact(entries.limits)
    is_far = entries.excess <= -at.keeping.near_margin
    is_alone = entries.limits.is_among(lately_binding) | (entries.limits.is_among(beside) & ~is_far)
    is_alone |= entries.limits.of_kind(lambda kind: not kind.may_share_cut)
    is_alone |= _is_much_moved(entries, np.nan_to_num(before, nan=-at.keeping.near_margin), is_far)
    cut, is_alone, rank = _grouped(at.problem, entries, is_alone, is_far)

    # Each cut takes the slopes of its median limit, in that limit's own state or when intact.
    size = np.bincount(cut)
    medians = np.flatnonzero(rank_in_group(cut, rank) == size[cut] // 2)
    median = medians[np.argsort(cut[medians])]
    follows = entries.limits.at(median)
    change = np.abs(entries.excess - before)[median]
    like_intact = (change < _BARELY_MOVED) | ((size >= _CROWD) & ~np.isnan(change))
    like_intact |= is_far[median] | (follows.of_kind(lambda kind: kind.always_tracked) & (size > 1))
    like_intact &= ~is_alone[median]
    return Selection(entries, cut, follows._replace(state=np.where(like_intact, 0, follows.state)))


def _with_entries_for(found: Entries, lately_binding: LimitIds) -> Entries:
    """Sorted, and with an entry for each of those limits, even if the screen has not listed it."""
    unmeasured = Entries(
        lately_binding, worse_side=lately_binding.side, excess=np.full(lately_binding.size, np.nan)
    )
    every = joined([found, unmeasured])
    return rows_at(every, distinct(*every.limits)[0])


def _is_much_moved(entries: Entries, before: np.ndarray, is_far: np.ndarray) -> np.ndarray:
    """What a unit takes up differs too much from one outage to another for them to share a cut."""
    limits = entries.limits
    counts = limits.of_kind(lambda kind: kind.always_tracked) & ~is_far
    moved = np.where(counts, np.nan_to_num(np.abs(entries.excess - before)), 0.0)
    element = labels(limits.side, limits.kind, limits.row)
    return (moved > _MUCH_MOVED) & (rank_in_group(element, -moved) < _MOST_ALONE)


def _grouped(
    problem: Formulation, entries: Entries, is_alone: np.ndarray, is_far: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By entry: its cut, whether it is alone there by rule, and its rank from the bound."""
    limits = entries.limits
    # A family is one element's limits that are all far, or all near and inside their bound, or all
    # broken and on one segment of the piecewise-linear penalty.
    steps_paid = (entries.excess[:, None] > Charges.of(problem, limits.kind).starts).sum(axis=1)
    level = np.where(is_far, 0, 1 + steps_paid)
    family = np.where(is_alone, 0, 1 + labels(limits.side, limits.kind, limits.row, level))
    rank = rank_in_group(family, np.abs(np.nan_to_num(entries.excess)))

    # Among broken limits, the farthest from the bound is the worst, and gets a cut of its own.
    is_worst_of_family = rank == np.bincount(family)[family] - 1
    is_alone = is_alone | ((entries.excess > 0) & is_worst_of_family)
    group = labels(family, np.log2(rank + 1).astype(int))
    own_group = -1 - np.arange(limits.size)
    cut = np.unique(np.where(is_alone, own_group, group), return_inverse=True)[1]
    return cut, is_alone, rank
