"""The cuts at one dispatch, and a correction to the objective for the errors in their slopes.

A cut is a linear model of one or more limits after outages. Its slopes are only approximate. Here
a price is a Lagrange multiplier, except for the violation price, which is the penalty on a p.u.

With the last multipliers as weights, one adjoint for each state gives the true gradient of the
limits, and one through the intact network gives that of the cuts. The difference joins the
objective. A dispatch that the corrected cuts leave where it is therefore meets the true first-order
conditions of an optimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.limit_ids import Charges, LimitIds
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.matching import find, labels, looked_up, rank_in_group
from tdopf_jax._opf.nlp.moves import without_noise
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.outage_rows import Cuts, MoveColumns, OutageRows
from tdopf_jax._opf.nlp.table import ABSENT
from tdopf_jax._opf.remedies import Moves
from tdopf_jax._opf.scopf.rows.kept_slopes import KeptSlopes
from tdopf_jax._opf.scopf.rows.modelling import model_of
from tdopf_jax._opf.scopf.rows.pools import with_pools_summed
from tdopf_jax._opf.scopf.rows.responses import Gradient, gradient
from tdopf_jax._opf.scopf.rows.selection import Selection, entries_of, has_two_ends
from tdopf_jax._opf.scopf.rows.sources import Sources

_LEAST_CARRIED = 1e-3
"""A share of a branch's temperature before an outage is still there at the end of a transient.
Below this share, the cut does not depend on that temperature."""
_NEGLIGIBLE = 1e-8
"""A multiplier under this share of the violation price is too small to count in a gradient."""
_ON_BOUND = 1e-5
"""A multiplier above this share is more than the barrier leaves on a limit that does not bind."""
_REMEMBERED_SOLVES = 3
_MANY_STATES = 1000
_WORST_FEW = 4
"""With more states than the first, each element's worst few outages stand for its others."""
_DEAREST_STATES = 256
_SLIGHT = 0.01
"""Each state in the correction costs an adjoint solve. Beyond so many, those that pay less than
this share of the violation price are left out, and their cuts' own slopes are trusted."""


class Multipliers(NamedTuple):
    """The prices that a solve has found. They go by limit, so that they outlive its cuts."""

    limits: LimitIds = LimitIds()
    prices: np.ndarray = np.zeros(0)
    two_ended: LimitIds = LimitIds()
    """The modelled limits that hold at both ends of a branch."""
    to_end_shares: np.ndarray = np.zeros(0)
    """The share of each one's price that is its to end's."""

    def of_dearest_states(self, also_above: float) -> "Multipliers":
        """Those of the few states with the dearest limits, and any price above the given one."""
        highest = np.zeros(self.limits.state.max(initial=0) + 1)
        np.maximum.at(highest, self.limits.state, self.prices)
        dearest = np.argsort(-highest, kind="stable")[:_DEAREST_STATES]
        kept = np.isin(self.limits.state, dearest) | (self.prices > also_above)
        return self._replace(limits=self.limits.at(kept), prices=self.prices[kept])


class Learned(NamedTuple):
    """What one round hands on to the next."""

    multipliers: Multipliers = Multipliers()
    on_bounds: tuple[LimitIds, ...] = ()
    """For each of the last few solves, the limits that rested on a kink of their penalty."""

    def kept(self) -> LimitIds:
        """The limits that keep cuts of their own, however far inside a step leaves them."""
        return LimitIds().union(*self.on_bounds)


class _Prices(NamedTuple):
    """The same multipliers, at each level from the limits down to their linear models."""

    by_entry: np.ndarray
    """For each limit of the selection."""
    by_cut: np.ndarray
    by_excess: np.ndarray
    """For each modelled limit, which one or more cuts take their slopes from."""
    by_norm: np.ndarray
    """For each branch end. Its MVA is the norm of a linear model of P and one of Q."""


class Linearisation:
    """The cuts for the limits of a `selection`, at the dispatch that was screened as `at`.

    The model has three levels. Its `values` are the intact network's flows, voltages and outputs.
    Its `forms` are weighted sums of those. Its `excesses` are the limits, each made from a form or
    from the norms of pairs of them. `columns` are the actions that the programme may move as well.
    """

    def __init__(
        self,
        at: Margins,
        sources: Sources,
        selection: Selection,
        columns: MoveColumns,
        earlier: KeptSlopes | None,
    ) -> None:
        self._at = at
        self._entries = selection.entries
        self._cut = selection.cut
        self._columns = columns

        # A temperature in a transient also moves with the same branch's in the intact network.
        when_intact = selection.follows.when_intact()
        remembers = when_intact.of_kind(lambda kind: kind.name == at.problem.criteria.timed_kind)
        self._modelled = selection.follows.union(when_intact.at(remembers))
        self._model = model_of(at, sources, self._modelled, earlier)
        self.kept_slopes = self._model.kept

        follows = find(selection.follows, self._modelled)
        carried = self._model.carried[follows]
        carried = np.where(carried > _LEAST_CARRIED, carried, 0.0)
        size = np.bincount(self._cut)
        mean = np.bincount(self._cut, self._entries.excess) / size
        self._cuts = Cuts(
            value=np.where(np.isnan(mean), self._model.excesses.value[follows], mean),
            size=size,
            follows=follows,
            memory=np.where(carried > 0, find(when_intact, self._modelled), follows),
            carried=carried,
            charges=Charges.of(at.problem, selection.follows.kind),
        )

    def states_that_matter(self, solved: Multipliers, *, is_rough: bool) -> np.ndarray:
        """Those in which the step that found these multipliers is likeliest to break a limit.

        They have a limit that is near, or among the nearest of an element's far ones. If that makes
        very many, each element keeps only its worst few. Unless the step `is_rough`, it also keeps
        those that the step leaves at a price.
        """
        limits, _, excess = self._entries
        is_far = excess <= -self._at.keeping.near_margin
        matters = ~is_far | (self._cuts.size[self._cut] <= 2)  # the groups of 1 and 2 are nearest
        if len(np.unique(limits.state[matters])) > _MANY_STATES:
            element = labels(limits.side, limits.kind, limits.row)
            is_among_worst = rank_in_group(element, -np.nan_to_num(excess)) < _WORST_FEW
            price = looked_up(limits, solved.limits, solved.prices)
            matters &= is_among_worst | (price > self._least_price(is_rough))
        return np.unique(limits.state[matters])

    def _least_price(self, is_rough: bool) -> float:
        """That which makes one of very many states worth its own solve."""
        return np.inf if is_rough else _SLIGHT * float(np.asarray(self._at.problem.violation_price))

    def rows(self, known: Multipliers, *, is_rough: bool) -> OutageRows:
        """The constraint for the programme, with no proximal cost yet.

        A step that `is_rough` has so much to gain that small errors in the slopes do not count.
        """
        x = self._at.x / self._at.problem.layout.base
        prices = self._prices(known)
        correction = np.zeros(len(x))
        if prices.by_cut.any():
            correction = self.correction(known.of_dearest_states(self._least_price(is_rough))).x
        return OutageRows(
            values=self._model.values,
            x=x,
            forms=self._model.forms,
            excesses=self._model.excesses,
            cuts=self._cuts,
            correction=correction,
            proximal_weights=np.zeros(len(x)),
            cut_prices=prices.by_cut,
            norm_prices=prices.by_norm,
            columns=self._columns,
        )

    def unforeseen(self, later: Margins, whole: Sequence[int]) -> float:
        """What is paid at another dispatch for limits and states that had no cut."""
        near, _, excess = entries_of(later.near)
        broken = near.at(excess > 0)
        is_new = ~broken.is_among(self._entries.limits) & ~np.isin(broken.state, [0, *whole])
        charges = Charges.of(later.problem, broken.kind[is_new])
        violation = charges.at(excess[excess > 0][is_new]).sum()
        unserved = np.delete(
            later.unserved.cost, [0, *whole, *np.unique(self._entries.limits.state)]
        )
        return float(np.asarray(later.problem.violation_price) * violation + unserved.sum())

    def moves_at(self, local: LocalOptimum) -> Moves:
        """The actions of the states that cuts hold, after a solve with these cuts."""
        at = self._at
        columns = self._columns
        if not len(columns.state):
            return at.moves
        solved_moves = local.readings["columns"]
        change = without_noise(solved_moves, at.problem.levers.is_unserved[columns.lever])
        return at.moves.updated(columns.state, Moves(columns.state, columns.lever, change))

    def correction(self, known: Multipliers) -> Gradient:
        """The true gradient of the limits at these prices, less that of the cuts."""
        prices = self._prices(known)
        paid = np.flatnonzero(prices.by_entry)
        limits = self._entries.limits.at(paid)

        # A limit's price is on its worse side, except that a branch's two ends may share it.
        worse_side = self._entries.worse_side[paid]
        shared = looked_up(limits, self._modelled, self._to_end_shares(known), default=worse_side)
        second_share = np.where(has_two_ends(limits), shared, worse_side)
        both_sides = limits.at(np.repeat(np.arange(limits.size), 2))
        both_sides = both_sides._replace(side=np.tile([0, 1], limits.size))
        weight = prices.by_entry[paid, None] * np.column_stack([1 - second_share, second_share])

        # The programme has one MVAr variable for all the units that hold a bus's voltage.
        of_cuts = with_pools_summed(self._at.problem, self._slopes_of_cuts(prices))
        return gradient(self._at, both_sides, weight.ravel(), of_intact=-of_cuts)

    def learned(self, local: LocalOptimum, violation_price: float, before: Learned) -> Learned:
        """Reads the multipliers of a solve with these cuts. A cut's limits share its price."""
        limits = self._entries.limits
        by_penalty_segment = np.asarray(local.readings["cuts"])
        prices = (by_penalty_segment.sum(axis=0) / self._cuts.size)[self._cut]
        is_paid = prices > _NEGLIGIBLE * violation_price

        by_norm = np.asarray(local.readings["norms"])
        owner = self._model.excesses.owner  # by branch end, its modelled limit
        is_to_end = self._model.is_to_end
        both_ends = np.bincount(owner, by_norm, self._modelled.size)[owner[is_to_end]]
        is_shared = both_ends > _NEGLIGIBLE * violation_price
        multipliers = Multipliers(
            limits=limits.at(is_paid),
            prices=prices[is_paid],
            two_ended=self._modelled.at(owner[is_to_end][is_shared]),
            to_end_shares=by_norm[is_to_end][is_shared] / both_ends[is_shared],
        )

        # A limit's penalty is piecewise linear, with its first kink at the bound. Away from the
        # kinks, the multiplier is 0 or the slope of a segment.
        segment_slopes = self._cuts.charges.rises.cumsum(axis=1)[self._cut]
        over_slopes = prices[:, None] / violation_price / segment_slopes
        is_on_bound = (np.abs(over_slopes - 1) > _ON_BOUND).all(axis=1)
        is_on_bound &= prices > _ON_BOUND * violation_price
        is_on_bound &= self._cuts.size[self._cut] == 1
        on_bounds = (*before.on_bounds, limits.at(is_on_bound))
        return Learned(multipliers, on_bounds[-_REMEMBERED_SOLVES:])

    def _to_end_shares(self, known: Multipliers) -> np.ndarray:
        """By modelled excess. Until a solve has shared its price out, the worse end has it all."""
        excesses = self._model.excesses
        is_to_end = self._model.is_to_end
        owner = excesses.owner[is_to_end]
        is_worse = np.zeros(self._modelled.size)
        is_worse[owner] = excesses.norm_excess[is_to_end] >= excesses.value[owner]
        return looked_up(self._modelled, known.two_ended, known.to_end_shares, default=is_worse)

    def _prices(self, known: Multipliers) -> _Prices:
        """The multipliers that these cuts would have, at the limits' known prices."""
        cuts = self._cuts
        count = self._modelled.size
        by_entry = looked_up(self._entries.limits, known.limits, known.prices)
        by_cut = np.bincount(self._cut, by_entry, len(cuts.size))
        by_excess = np.bincount(cuts.follows, by_cut, count)
        by_excess += np.bincount(cuts.memory, cuts.carried * by_cut, count)
        owner = self._model.excesses.owner
        to_end_share = self._to_end_shares(known)[owner]
        by_norm = by_excess[owner] * np.where(self._model.is_to_end, to_end_share, 1 - to_end_share)
        return _Prices(by_entry=by_entry, by_cut=by_cut, by_excess=by_excess, by_norm=by_norm)

    def _slopes_of_cuts(self, prices: _Prices) -> np.ndarray:
        """Of the cuts' priced sum, in each value of the intact network."""
        forms = self._model.forms
        excesses = self._model.excesses
        is_linear = excesses.form != ABSENT
        by_form = np.zeros(len(forms.value))
        by_form[excesses.form[is_linear]] = prices.by_excess[is_linear]
        components = forms.value[excesses.pairs]
        magnitude = np.maximum(np.hypot(*components.T), 1e-300)
        by_form[excesses.pairs] = components * (prices.by_norm / magnitude)[:, None]
        return np.bincount(forms.place, forms.weight * by_form[forms.form], len(self._model.values))
