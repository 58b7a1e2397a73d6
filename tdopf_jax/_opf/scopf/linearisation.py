"""The limits near their bounds after each outage, as a few cuts in the controls.

A limit that matters is a cut of its own: its excess and its exact slopes. An element that is near
its limit in the intact network is so in most states. Those limits follow its own output or voltage,
or for a branch, share the slopes of one. The other violations are summed into one more cut.
"""

from dataclasses import replace

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.margins import EVERY_VIOLATION, NearLimits, first_limits, kind_and_row, slopes
from tdopf_jax._opf.nlp.programme import LocalOptimum
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.cuts import FOLLOWED_KINDS, Cuts, cut_prices, followed_variables
from tdopf_jax._security.kinds import row_count

NEAR = 0.02
"""A limit with more p.u. to spare gets no cut, until a step breaks it."""
_MOST_CUTS, _MOST_SHARED = 1023, 640
"""Cuts are dense in the controls, so their number bounds the time of an iteration."""
_CUT_BLOCK = 128
"""The cuts are padded to a multiple of this, so that few structures are built."""
_FOR_EACH_ELEMENT = 2
"""An element's limits in other states have nearly the slopes of its worst two."""
_CROWD = 16
"""So many limits of one element share a cut."""
_BUNDLE_EDGES = np.array([-1e-2, -1e-3, -1e-4, 0.0, 1e-4, 1e-3, 1e-2])
"""In p.u. of excess. Bundles are finest near the bound, which is where a step changes who pays."""
_BUNDLES = len(_BUNDLE_EDGES) + 1
_ON_BOUND = 1e-4
"""A cut that pays between this share of the price and all but this sits on its bound."""


def _followed_limits(problem: Formulation) -> np.ndarray:
    """The limit of each followed variable."""
    first, topology = first_limits(problem)[0], problem.grid.topology
    return np.concatenate([first[k] + np.arange(row_count(topology, k)) for k in FOLLOWED_KINDS])


def _scales(problem: Formulation, found: NearLimits) -> np.ndarray:
    """By followed variable, the slope of its limit's excess; 0 unless that is near when intact."""
    grid, units = problem.grid, problem.layout.units
    pooled, bus = units.mask(units.pooled), grid.topology.gen_bus
    span = np.where(pooled, np.minimum(np.asarray(grid.q_max) - np.asarray(grid.q_min), 1e9), 0.0)
    share = span / np.maximum(np.bincount(bus, span)[bus], 1e-300)
    size = np.concatenate([np.ones(len(bus)), share, np.ones(grid.topology.n_bus)])
    intact, side = found.state == 0, np.zeros(first_limits(problem)[1])
    side[found.limit[intact]] = _sides(found)[intact]
    return side[_followed_limits(problem)] * size


def _sides(found: NearLimits) -> np.ndarray:
    return np.where(found.value - found.bound == found.excess, 1.0, -1.0)


class Linearisation:
    """At one point. A key is a state times the number of limits, plus a limit.

    `chosen` are the keys with cuts of their own, and `shared` those that stand for their elements.
    """

    def __init__(
        self, problem: Formulation, centre: Candidate, whole: tuple[int, ...], kept: np.ndarray
    ) -> None:
        """`whole` states are held as networks. The keys `kept` are chosen first."""
        self._problem, self.centre = problem, centre
        self._width, self._whole = first_limits(problem)[1], whole
        self._price = float(np.asarray(problem.violation_price))
        self._followed = _followed_limits(problem)
        self._scale = _scales(problem, centre.margins.near)
        self.keys, self.excess, self._follows = self._entries(centre.margins.near)
        self._slopes_of: dict[int, np.ndarray] = {}
        self._violating = np.unique(self.keys[self.excess > 0] // self._width)
        self._total_slopes: np.ndarray | None = None
        self.shared = self._typical(self.keys[~self._follows], self.excess[~self._follows])[
            :_MOST_SHARED
        ]

        # For each element its worst, and unless it shares a cut, its nearest to the bound.
        elements = self.keys % self._width
        worst, nearest = (_place_among(elements, by) for by in (-self.excess, np.abs(self.excess)))
        place = np.where(
            self._follows | np.isin(elements, self.shared % self._width),
            worst,
            np.minimum(worst, nearest),
        )
        leading = np.flatnonzero(place < _FOR_EACH_ELEMENT)
        leading = leading[np.lexsort((np.abs(self.excess[leading]), place[leading]))]
        self._choose(kept[np.isin(kept, self.keys)], self.keys[leading])

    @property
    def states(self) -> np.ndarray:
        """Those that have a cut, a violation or no power flow, and those that are held whole."""
        cut, others = (
            np.append(self.chosen, self.shared) // self._width,
            (0, *self._whole, *self.centre.unsolved),
        )
        return np.unique(np.concatenate([cut, self._violating, others]))

    def _choose(self, *keys: np.ndarray) -> None:
        joined = np.concatenate(keys)
        distinct = joined[np.sort(np.unique(joined, return_index=True)[1])]
        self.chosen = distinct[: _MOST_CUTS - len(self.shared)]

    def _entries(self, found: NearLimits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Keys and excesses, and whether each follows a variable of the intact network."""
        by_cuts = ~np.isin(found.state, [0, *self._whole])
        scale = np.zeros(self._width)
        scale[self._followed] = self._scale
        keys, follows = (
            found.state * self._width + found.limit,
            scale[found.limit] * _sides(found) > 0,
        )
        return keys[by_cuts], found.excess[by_cuts], follows[by_cuts]

    def _typical(self, keys: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The median limit of each crowded element, those with most limits near the bound first."""
        elements = keys % self._width
        count = np.bincount(elements)[elements]
        median = np.flatnonzero((count >= _CROWD) & (_place_among(elements, excess) == count // 2))
        nearness = np.bincount(elements, np.exp(-4 * np.abs(excess) / NEAR))
        return keys[median[np.argsort(-nearness[elements[median]], kind="stable")]]

    def slopes(self, keys: np.ndarray) -> np.ndarray:
        new = np.array([key for key in keys.tolist() if key not in self._slopes_of], int)
        found = slopes(self.centre.margins, *np.divmod(new, self._width))
        self._slopes_of |= zip(new.tolist(), found, strict=True)
        rows = [self._slopes_of[key] for key in keys.tolist()]
        return np.array(rows).reshape(len(keys), len(self.centre.x))

    @property
    def _rest(self) -> int:
        """The number of the cut that has all the other violations."""
        return len(self.chosen) + len(self.shared)

    @property
    def _size(self) -> int:
        return self._rest + 1 + -(self._rest + 1) % _CUT_BLOCK

    def _cut_of_each_key(self) -> np.ndarray:
        """The followed variables count on from the cuts."""
        elements, by_element = self.keys % self._width, np.full(self._width, self._rest)
        by_element[self.shared % self._width] = np.arange(len(self.chosen), self._rest)
        variable = np.zeros(self._width, int)
        variable[self._followed] = np.arange(len(self._followed))
        cut = np.where(self._follows, self._size + variable[elements], by_element[elements])
        cut[np.searchsorted(self.keys, self.chosen)] = np.arange(len(self.chosen))
        return cut

    def cuts(self) -> Cuts:
        problem, centre, rest, size = self._problem, self.centre, self._rest, self._size
        if self._total_slopes is None:
            every = np.full(len(self._violating), EVERY_VIOLATION)
            self._total_slopes = slopes(centre.margins, self._violating, every).sum(axis=0)
        cut, broken, rows = self._cut_of_each_key(), self.excess > 0, size + len(self._scale)
        bundle = cut * _BUNDLES + np.searchsorted(_BUNDLE_EDGES, self.excess)
        count, total = (
            np.bincount(bundle[cut != rest], each[cut != rest], rows * _BUNDLES).reshape(
                rows, _BUNDLES
            )
            for each in (np.ones(len(cut)), self.excess)
        )
        count[rest:size, 0], total[rest:size, 0] = 1.0, -1.0
        total[rest, 0] = self.excess[broken & (cut == rest)].sum()
        excess = total / np.maximum(count, 1)
        excess[size:] -= (self._scale * followed_variables(problem, centre.local.point))[:, None]

        violated = np.bincount(cut[broken], minlength=rows)
        own, followed = (
            self.slopes(np.append(self.chosen, self.shared)),
            np.flatnonzero(violated[size:]),
        )
        modelled = violated[:rest] @ own + violated[size + followed] @ self.slopes(
            self._followed[followed]
        )
        own = np.pad(
            np.vstack([own, self._total_slopes - modelled]), [(0, size - rest - 1), (0, 0)]
        )
        return Cuts(own, -own @ (centre.x / problem.layout.base), self._scale, excess, count)

    def binding(self, local: LocalOptimum) -> np.ndarray:
        """The chosen keys that sit on their bound, and so pay a part of the price."""
        share = cut_prices(local)[: len(self.chosen)] / self._price
        return self.chosen[(share > _ON_BOUND) & (share < 1 - _ON_BOUND)]

    def learn_from(self, tried: Candidate, kept: np.ndarray) -> float:
        """Give cuts to the limits that a step broke unforeseen. Returns all their excess."""
        keys, excess, _ = self._entries(tried.margins.near)
        modelled = self._cut_of_each_key() != self._rest
        unforeseen = (excess > 0) & ~np.isin(keys, self.keys[modelled | (self.excess > 0)])
        keys, excess = keys[unforeseen], excess[unforeseen]
        elements = keys % self._width
        worst = np.flatnonzero(_place_among(elements, -excess) < _FOR_EACH_ELEMENT)
        worst = worst[np.argsort(-excess[worst])][: _MOST_CUTS // 4]
        crowded = self._typical(keys, excess)[: _MOST_CUTS // 8]
        crowded = crowded[~np.isin(crowded % self._width, self.shared % self._width)]
        self.shared = np.append(crowded, self.shared)[:_MOST_SHARED]

        # One that was too far inside to be measured here is drawn through where the step ended.
        move = (tried.x - self.centre.x) / self._problem.layout.base
        by_element = np.full(self._width, np.nan)
        by_element[crowded % self._width] = self.slopes(crowded) @ move
        change = by_element[elements]
        change[worst] = self.slopes(keys[worst]) @ move
        drawn = ~np.isnan(change)
        self.keys, first = np.unique(np.append(self.keys, keys[drawn]), return_index=True)
        self.excess = np.append(self.excess, np.minimum(excess - change, 0.0)[drawn])[first]
        self._follows = np.append(self._follows, np.zeros(drawn.sum(), bool))[first]
        self._choose(kept, keys[worst], self.chosen)
        return float(excess.sum())

    def with_prices(self, found: Candidate) -> Candidate:
        """The shadow prices of the states that these cuts held, as rows after the others'."""
        local, margins, price = found.local, found.margins.near, self._price
        keys = (margins.state * self._width + margins.limit)[margins.excess > 0]
        prices = dict.fromkeys(keys.tolist(), price)
        prices |= zip(self.chosen.tolist(), cut_prices(local).tolist(), strict=False)
        paid = {
            key: each
            for key, each in prices.items()
            if each > 1e-6 * price and key // self._width not in (0, *found.held)
        }
        state, limit = np.divmod(np.array(list(paid), int), self._width)
        states, place = np.unique(state, return_inverse=True)
        (kinds, rows), values = kind_and_row(self._problem, limit), np.array(list(paid.values()))
        shadow_prices = {}
        for kind, own in local.shadow_prices.items():
            shadow_prices[kind], chosen = np.pad(own, [(0, len(states)), (0, 0)]), kinds == kind
            shadow_prices[kind][len(own) + place[chosen], rows[chosen]] = values[chosen]
        local = local._replace(shadow_prices=shadow_prices)
        return replace(found, local=local, linearised=tuple(states.tolist()))


def _place_among(group: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Each entry's place in its group, from 0, by rising measure."""
    order = np.lexsort((measure, group))
    place = np.empty(len(order), int)
    place[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return place
