"""Priced outages on a large network, by sequential linearisation of the limits that matter.

The intact network stays exact. Each outage limit near its bound is a cut: its excess and its exact
slopes in the controls. The other violations are summed into one more cut. Each control moves
within its own reach, which shrinks when it turns back and grows while it keeps going.
"""

import logging
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.contingencies.candidate import Candidate, started_near
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.local import Local, local_optimum
from tdopf_jax._opf.full_space.restriction import Cuts, Restriction
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.margins import EVERY_VIOLATION, Margins, kind_and_row, limit_kinds, slopes
from tdopf_jax._opf.settings import Convergence

log = logging.getLogger("tdopf_jax")

_NEAR = 0.02
"""A limit with more p.u. to spare gets no cut, until a step breaks it."""
_MOST_CUTS, _CUT_BLOCK = 1023, 128
_FOR_EACH_ELEMENT = 2
_FIRST_REACH, _PROBING_REACH, _LEAST_REACH = 0.25, 0.01, 1e-5
"""Shares of each control's range."""
_FIRST_SWING = 0.2
"""At first no one control may move a limit by more p.u., since flows are curved in the voltages."""
_MOST_ROUNDS = 200
_GOOD_FIT, _POOR_FIT = 0.5, 0.25
"""Shares of the predicted fall in the objective that came true."""
_GROWTH, _SHRINKING, _POOR_FIT_SHRINKING, _EXPLAINED_SHRINKING = 2.0, 0.5, 0.7, 0.9
_ON_BOUND = 1e-4
_PATIENCE, _SETTLED = 5, 1e-4
"""It has converged when so many rounds together gain less than this share of the objective."""


class _Model(NamedTuple):
    """The chosen limits' excesses and slopes."""

    excess: np.ndarray
    slopes: np.ndarray
    total: float
    total_slopes: np.ndarray
    """Of all the violations, those with cuts of their own included."""


class _Linearisation:
    """The limits near their bounds at one point, and the keys of those `chosen` for cuts.

    A key is a state times the number of limits, plus a limit.
    """

    def __init__(
        self,
        problem: Formulation,
        centre: Candidate,
        whole: tuple[int, ...],
        kept: np.ndarray | None = None,
    ) -> None:
        self._problem, self.centre = started_near(problem, centre.local.point), centre
        self._width, self._whole = sum(limit_kinds(problem).values()), whole
        self.keys, self.excess = self._entries(centre.margins)
        self._excess_of = dict(zip(self.keys.tolist(), self.excess.tolist(), strict=True))
        self._slopes_of: dict[int, np.ndarray] = {}
        violating = np.unique(self.keys[self.excess > 0] // self._width)
        every = np.full(len(violating), EVERY_VIOLATION)
        self._total_slopes = slopes(self._problem, centre.x, violating, every).sum(axis=0)

        # Those that bound before, then for each element its worst and its nearest to the bound.
        elements = self.keys % self._width
        place = np.minimum(
            *(_place_among(elements, by) for by in (-self.excess, np.abs(self.excess)))
        )
        leading = np.flatnonzero(place < _FOR_EACH_ELEMENT)
        leading = leading[np.lexsort((np.abs(self.excess[leading]), place[leading]))]
        kept = self.keys[:0] if kept is None else kept[np.isin(kept, self.keys)]
        self.chosen = _distinct(kept, self.keys[leading])[:_MOST_CUTS]

    def _entries(self, found: Margins) -> tuple[np.ndarray, np.ndarray]:
        by_cuts = ~np.isin(found.state, [0, *self._whole])
        return (found.state * self._width + found.limit)[by_cuts], found.excess[by_cuts]

    def _slopes(self, keys: np.ndarray) -> np.ndarray:
        new = np.array([key for key in keys.tolist() if key not in self._slopes_of], int)
        found = slopes(self._problem, self.centre.x, *np.divmod(new, self._width))
        self._slopes_of |= zip(new.tolist(), found, strict=True)
        return np.array([self._slopes_of[key] for key in keys.tolist()]).reshape(
            len(keys), len(self.centre.x)
        )

    def model(self) -> _Model:
        excess = np.array([self._excess_of[key] for key in self.chosen.tolist()])
        return _Model(
            excess,
            self._slopes(self.chosen),
            self.excess[self.excess > 0].sum(),
            self._total_slopes,
        )

    def learn_from(self, tried: Candidate, kept: np.ndarray) -> float:
        """Choose the worst of the limits that a step broke unforeseen. Returns all their excess."""
        keys, excess = self._entries(tried.margins)
        unforeseen = (excess > 0) & ~np.isin(
            keys, np.append(self.chosen, self.keys[self.excess > 0])
        )
        keys, excess = keys[unforeseen], excess[unforeseen]
        worst = np.flatnonzero(_place_among(keys % self._width, -excess) < _FOR_EACH_ELEMENT)
        worst = worst[np.argsort(-excess[worst])][: _MOST_CUTS // 4]
        # One that was too far inside to be measured here is drawn through where the step ended.
        change = self._slopes(keys[worst]) @ ((tried.x - self.centre.x) / self._problem.layout.base)
        drawn = np.minimum(excess[worst] - change, 0.0)
        self._excess_of = (
            dict(zip(keys[worst].tolist(), drawn.tolist(), strict=True)) | self._excess_of
        )
        self.chosen = _distinct(kept, keys[worst], self.chosen)[:_MOST_CUTS]
        return float(excess.sum())


def _place_among(group: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Each entry's place in its group, from 0, by rising measure."""
    order = np.lexsort((measure, group))
    place = np.empty(len(order), int)
    place[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return place


def _distinct(*keys: np.ndarray) -> np.ndarray:
    joined = np.concatenate(keys)
    return joined[np.sort(np.unique(joined, return_index=True)[1])]


def _cuts(model: _Model, x: np.ndarray) -> Cuts:
    """The last is the rest of the violations. They are padded, so that few structures are built."""
    violated = model.excess > 0
    rows = np.vstack([model.slopes, model.total_slopes - model.slopes[violated].sum(axis=0)])
    excess = np.append(model.excess, model.total - model.excess[violated].sum())
    spare = -len(excess) % _CUT_BLOCK
    return Cuts(
        np.pad(rows, [(0, spare), (0, 0)]),
        np.pad(excess - rows @ x, (0, spare), constant_values=-1.0),
    )


def _with_cut_prices(problem: Formulation, found: Candidate, keys: np.ndarray) -> Candidate:
    """The shadow prices of the states that were held by cuts, as rows after the others'."""
    local, width, margins = found.local, sum(limit_kinds(problem).values()), found.margins
    prices = dict.fromkeys(
        (margins.state * width + margins.limit)[margins.excess > 0].tolist(),
        float(local.cut_prices[len(keys)]),
    )
    prices |= zip(keys.tolist(), local.cut_prices.tolist(), strict=False)
    paid = {
        key: price
        for key, price in prices.items()
        if price > 1e-6 * problem.violation_price and key // width not in (0, *found.states)
    }
    state, limit = np.divmod(np.array(list(paid), int), width)
    states, place = np.unique(state, return_inverse=True)
    (kinds, rows), values = kind_and_row(problem, limit), np.array(list(paid.values()))
    shadow_prices = {}
    for kind, own in local.shadow_prices.items():
        shadow_prices[kind] = np.pad(own, [(0, len(states)), (0, 0)])
        shadow_prices[kind][len(own) + place[kinds == kind], rows[kinds == kind]] = values[
            kinds == kind
        ]
    return found._replace(
        local=local._replace(shadow_prices=shadow_prices), priced_states=tuple(states.tolist())
    )


class _Descent:
    """`whole` states are held as networks."""

    def __init__(
        self,
        problem: Formulation,
        restriction: Restriction,
        whole: tuple[int, ...],
        convergence: Convergence,
    ) -> None:
        self.problem, self.restriction, self.whole = problem, restriction, whole
        self.price, self.base = float(problem.violation_price), problem.layout.base
        self.convergence, self.iterations = convergence, 0

    def step(self, at: _Linearisation, reach: np.ndarray) -> tuple[Local, float]:
        """The model's optimum within reach, and the objective that it promises there."""
        centre, held = at.centre, self.problem.with_outages(self.whole)
        cuts = _cuts(at.model(), centre.x / self.base)
        within = self.restriction._replace(
            lower=np.maximum(self.restriction.lower, centre.x - reach),
            upper=np.minimum(self.restriction.upper, centre.x + reach),
            cuts=cuts,
        )
        local = local_optimum(held, within, centre.start_for(self.whole), self.convergence)
        self.iterations += int(local.iterations)
        in_whole = Candidate.of(held, local, self.whole).objective if self.whole else local.cost
        excess = cuts.offset + cuts.slopes @ (local.point.x / self.base)
        return local, in_whole + self.price * np.maximum(excess, 0.0).sum()

    def binding(self, at: _Linearisation, local: Local) -> np.ndarray:
        """The cuts that sit on their bound, and so pay a part of the price."""
        share = local.cut_prices[: len(at.chosen)] / self.price
        return at.chosen[(share > _ON_BOUND) & (share < 1 - _ON_BOUND)]


def descend(
    problem: Formulation,
    restriction: Restriction,
    first: Candidate,
    whole: tuple[int, ...],
    convergence: Convergence,
) -> tuple[Candidate, int]:
    """The best point found, and the method's iterations."""
    descent, span = (
        _Descent(problem, restriction, whole, convergence),
        np.asarray(problem.upper - problem.lower),
    )
    at = _Linearisation(problem, Candidate.of(problem, first.local, first.states, _NEAR), whole)
    steepest = np.abs(at.model().slopes).max(axis=0, initial=1e-9)
    reach = np.minimum(_FIRST_REACH * span, _FIRST_SWING * descent.base / steepest)
    best, last_move, history = first, np.zeros(len(span)), list[float]()
    for count in range(1, _MOST_ROUNDS + 1):
        centre, (local, promised) = at.centre, descent.step(at, reach)
        tried = Candidate.of(problem, local, whole, _NEAR)
        predicted, actual = centre.objective - promised, centre.objective - tried.objective
        sound = (
            local.status == OpfStatus.CONVERGED
            and tried.holds
            and set(tried.unsolved) <= set(centre.unsolved)
        )
        move = tried.x - centre.x
        if sound and tried.rank < centre.rank:
            at_edge, turned = np.abs(move) > 0.9 * reach, move * last_move < 0
            keeps_going = _GROWTH if actual > _GOOD_FIT * predicted else 1.0
            reach = reach * np.where(at_edge, np.where(turned, _SHRINKING, keeps_going), 1.0)
            reach *= _POOR_FIT_SHRINKING if actual < _POOR_FIT * predicted else 1.0
            best, last_move = _with_cut_prices(problem, tried, at.chosen), move
            at = _Linearisation(problem, tried, whole, descent.binding(at, local))
        else:
            unforeseen = descent.price * at.learn_from(tried, descent.binding(at, local))
            explained = sound and unforeseen > _GOOD_FIT * (predicted - actual)
            reach = reach * (_EXPLAINED_SHRINKING if explained else _SHRINKING)
        history.append(at.centre.objective)
        log.info(
            f"Round {count}: objective {history[-1]:.2f} $/h, with {len(at.chosen)} limits held "
            f"and {np.count_nonzero(at.excess > 0)} broken."
        )
        flat = len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < _SETTLED * abs(
            history[-1]
        )
        if (flat and sound and actual > 0) or (
            sound and predicted < _SETTLED * abs(history[-1]) / 100
        ):
            break
        if not sound and np.all(reach <= _LEAST_REACH * span):
            break
    promised = descent.step(at, _PROBING_REACH * np.minimum(span, descent.base / steepest))[1]
    stationarity = max(best.objective - promised, 0.0) / max(abs(best.objective), 1.0)
    return best._replace(stationarity=stationarity), descent.iterations
