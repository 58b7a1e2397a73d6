"""Finds the best corrective action after each of some outages, while the dispatch stays fixed.

The method is sequential linear programming on full power flows, so it allows for all that they
model, such as governors. The states step together, and each has rows only for the limits that it
has broken.

The search may also tidy: go on after nothing is left to pay, to make the moves as small as will do
and to put discrete levers on their steps.
"""

import time
from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._batches import rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._limits.tolerances import FEASIBLE, SURELY_FEASIBLE
from tdopf_jax._opf.corrective.linear import LinearStep, Segments, best_steps
from tdopf_jax._opf.corrective.room import Room
from tdopf_jax._opf.corrective.search import NEW_ROWS, Point, Search
from tdopf_jax._opf.corrective.trials import Sums, Trials
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limit_ids import Charges, LimitAxis, LimitIds
from tdopf_jax._opf.remedies import Moves

_NUMBERS_AT_ONCE = 2**23
"""The states that step together have at most this many limits and levers in all."""
_MOST_STEPS = 48
_FIRST_PASSES = 2
"""For so many passes over a batch, its searches may run past the batch's share of the time."""
_FEWEST_LEVERS = 8
"""Each limit brings at least this many of the levers that relieve it most into the programme."""
_MOST_LEVERS = 128
"""Each limit brings in at most this many levers."""
_FIRST_RADIUS = 1.0
"""The least trust radius of a first step, in p.u."""
_OVERSHOOT = 0.03
"""A step aims inside a limit by this share of its violation, so that it is often the last."""
_CUSHION = 1e-3
"""Where it costs nothing, a step goes up to this many p.u. further inside a limit. That also
relieves the neighbouring limits, which have no rows."""
_CUSHION_OVER_WORST = 10.0
"""The cushion is at most this many times the worst violation."""
_NEAR = 1e-3
"""A limit brings in levers if it has less than this many p.u. to spare, beyond the relief or the
strain that the present moves give it."""
_WORTH_PAID = 2e-2
"""A step is tried only if it is expected to save this share of what the state pays."""
_WORTH_TIDYING = 5e-3
"""In tidying, it is enough to save this share of what the state pays, or of its moves' size."""
_MOVE_PRICE = 1e-3
"""The price of a move, in the scaled unit of price that the linear programmes use."""
_CUSHION_PRICE = 0.3
"""The price of using up a row's cushion, in the same unit. Summed over all of a state's rows it
stays below `_LEAST_PRICE`, so a real violation comes first."""
_LEAST_PRICE = 10.0
"""The price of the cheapest violation or unserved power, in the same unit."""
_HARD = 1e4
"""A limit that has no price of its own costs this many times the dearest unserved power."""


class _Model(NamedTuple):
    """One state's linear model, about the point that its search is at."""

    levers: np.ndarray
    """The levers that may move."""
    programme: LinearStep
    charges: Charges
    """By row, the tariff of a real violation. The programme's own also prices the cushion."""
    aim: np.ndarray
    """By row, the p.u. by which the step aims inside the limit."""


def _lever_costs(starts: np.ndarray, prices: np.ndarray) -> Segments:
    """Two cost curves: for a lever that moves a control, and for one that is unserved power.

    Unserved power has these `prices`, from these `starts`. Both curves are symmetric about 0.
    """
    control_edges = [0.0, *np.full(len(starts), np.inf)]
    unserved_edges = [*starts, np.inf]
    edges = np.array([control_edges, unserved_edges])
    slopes = np.array([np.full(len(prices), _MOVE_PRICE), prices])
    return Segments(
        edges=np.hstack([-edges[:, :0:-1], edges]), prices=np.hstack([-slopes[:, ::-1], slopes])
    )


def _excess_costs(charges: Charges, cushion: float) -> Segments:
    """By row, the cost of an excess that is measured from the inner edge of the `cushion`."""
    rows = len(charges.starts)
    edges = np.column_stack([np.zeros(rows), cushion + charges.starts, np.full(rows, np.inf)])
    prices = np.column_stack([np.full(rows, _CUSHION_PRICE), charges.rises.cumsum(axis=1)])
    return Segments(edges=edges, prices=prices)


def _claims_on_time(paid: np.ndarray) -> np.ndarray:
    """By state, a weight above 0 for its share of the search's time, which grows with what it pays.

    A state with no power flow, which pays infinity, counts as the dearest of the others.
    """
    dearest = paid[np.isfinite(paid)].max(initial=1.0)
    return np.sqrt(np.minimum(paid, dearest)) + FEASIBLE


def _bounds_on_steps(
    low: np.ndarray, high: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, rounded inward to whole steps for the levers that are discrete."""
    size = np.where(step > 0, step, 1.0)
    return (
        np.where(step > 0, size * np.ceil(low / size - FEASIBLE), low),
        np.where(step > 0, size * np.floor(high / size + FEASIBLE), high),
    )


class Recourse:
    """Searches for the corrective actions at the dispatch `x`, whose power flow is `intact`."""

    def __init__(self, problem: Formulation, x: np.ndarray, intact: Flow, tidies: bool) -> None:
        """Unless it `tidies`, a state stops at the first moves that leave nothing to pay."""
        assert problem.remedies is not None
        self._problem = problem
        self._remedies = problem.remedies
        self._intact = intact
        self._trials = Trials(problem, x)
        self._room = Room.of(problem, x)
        self._tidies = tidies
        self._step = self._room.step if tidies else np.zeros_like(self._room.step)
        """By lever, the size of its discrete steps, or 0 if it moves smoothly."""

        unserved_starts, unserved_prices = np.array(self._remedies.unserved or [(0.0, 1.0)]).T
        if problem.violation_price is None:
            violation_price = _HARD * unserved_prices[-1]
        else:
            violation_price = float(problem.violation_price)
        charges = Charges.of(problem, LimitAxis.of(problem).kind)
        cheapest = violation_price * charges.rises[:, 0].min()
        if self._remedies.unserved:
            cheapest = min(cheapest, unserved_prices[0])
        self._scale = _LEAST_PRICE / cheapest
        """From the problem's prices to those of the linear programmes."""
        self._charges = charges._replace(rises=charges.rises * violation_price * self._scale)
        self._costs = _lever_costs(unserved_starts, self._scale * unserved_prices)

    def best_moves(
        self,
        states: np.ndarray,
        *,
        paid: np.ndarray,
        start: Moves,
        earlier: Moves,
        near: LimitIds,
        seconds: float,
    ) -> Moves:
        """The moves `start`, with those of these `states` improved for about so many `seconds`.

        The time goes first to the states that have `paid` the most, which is infinite for one with
        no power flow. A state begins at its `earlier` moves if those are better. The `near` limits
        must be sorted by state, with each state's worst first.
        """
        places = LimitAxis.of(self._problem).places(near)
        levers = len(self._step)
        found = start
        deadline = time.monotonic() + seconds
        size = max(_NUMBERS_AT_ONCE // (levers + len(self._charges.starts)), 1)
        order = np.argsort(-paid, kind="stable")
        claim = _claims_on_time(paid)
        for first in range(0, len(states), size):
            own = np.sort(order[first : first + size])
            began = time.monotonic()
            # However late it is, moves must be put on their steps, and a state needs a power flow.
            needs_search = self._step.any() or np.isinf(paid[own]).any()
            if began >= deadline and not needs_search:
                break
            batch = states[own]
            start_table = start.table(batch, levers)
            earlier_table = earlier.table(batch, levers)
            searches = []
            for line, state in enumerate(batch.tolist()):
                low, high = np.searchsorted(near.state, [state, state + 1])
                search = self._new_search(
                    state,
                    start=start_table[line],
                    earlier=earlier_table[line],
                    near=places[low:high],
                )
                searches.append(search)

            share = claim[own].sum() / claim[order[first:]].sum()
            self._run(searches, aim=began + share * (deadline - began), deadline=deadline)
            table = [
                np.zeros(levers) if each.best is None else each.best.moves for each in searches
            ]
            found = found.updated(batch, Moves.of(batch, np.array(table)))
        return found

    def _new_search(
        self, state: int, *, start: np.ndarray, earlier: np.ndarray, near: np.ndarray
    ) -> Search:
        moves = self._nearest_allowed(start)
        earlier = self._nearest_allowed(earlier)
        starts = [moves]
        if earlier.any() and (earlier != moves).any():
            starts.append(earlier)
        last_resorts = [np.zeros(len(moves))] if moves.any() else []
        if self._remedies.unserved:
            last_resorts.append(self._as_if_intact(state))
        return Search(
            state,
            starts=starts,
            last_resorts=last_resorts,
            # If the state has an action, the limits near their bounds are those that it holds.
            rows=near[: 2 * NEW_ROWS] if moves.any() else near[:0],
            radius=max(_FIRST_RADIUS, 2 * self._step.max(initial=0.0)),
        )

    def _nearest_allowed(self, moves: np.ndarray) -> np.ndarray:
        """The moves, put on their discrete steps and within their bounds."""
        is_discrete = self._step > 0
        size = np.where(is_discrete, self._step, 1.0)
        rounded = np.where(is_discrete, size * np.round(moves / size), moves)
        low, high = _bounds_on_steps(self._room.low, self._room.high, self._step)
        return np.clip(rounded, low, high)

    def _as_if_intact(self, state: int) -> np.ndarray:
        """Moves of unserved power that stand in for the lost elements, so that no voltage changes.

        Each bus injects what the lost branches and generators gave it in the intact network.
        """
        problem = self._problem
        flow = self._intact
        topology = problem.grid.topology
        lost = rows_at(jax.device_get(problem.states.outages), state)
        rows = lost.branches[lost.branches >= 0]
        gens = lost.gens[lost.gens >= 0]
        buses = np.concatenate(
            [topology.from_bus[rows], topology.to_bus[rows], topology.gen_bus[gens]]
        )
        found = np.zeros(len(self._step))
        share = -1 / np.asarray(problem.grid.circuits)[rows]
        for power in "pq":
            at_from = share * getattr(flow, f"{power}_from")[rows]
            at_to = share * getattr(flow, f"{power}_to")[rows]
            generated = getattr(flow, f"gen_{power}")[gens]
            given = np.concatenate([at_from, at_to, generated]) / topology.base_mva
            lever = problem.levers.by_row(f"short_{power}", topology.n_bus)[topology._node[buses]]
            np.add.at(found, lever[lever >= 0], given[lever >= 0])
        return np.where(np.abs(found) > FEASIBLE, found, 0.0)

    def _unserved_cost(self, moves: np.ndarray) -> float:
        amounts = moves[self._room.is_unserved & (moves != 0)]
        return self._scale * float(self._remedies.unserved_cost(amounts).sum())

    def _point(self, moves: np.ndarray, excess: np.ndarray) -> Point:
        broken = np.flatnonzero(excess > SURELY_FEASIBLE)
        paid = rows_at(self._charges, broken).at(excess[broken]).sum() + self._unserved_cost(moves)
        return Point(moves, excess, paid)

    def _run(self, searches: list[Search], aim: float, deadline: float) -> None:
        """Steps the searches together, and tries to end at the time `aim`.

        Each pass solves one trial of every search, which is a starting point or a step. The first
        passes gain the most, so only the `deadline` stops them. When time is short, only the
        searches that pay the most go on.
        """
        began = time.monotonic()
        steps = 0
        for passes in range(1 + _MOST_STEPS):
            trials = [each.trial for each in searches if each.trial is not None]
            searches = [each for each in searches if each.trial is not None]
            if not searches:
                return
            excesses = self._trials.excesses([each.state for each in searches], trials)
            for each, moves, excess in zip(searches, trials, excesses, strict=True):
                each.record(None if excess is None else self._point(moves, excess))
            going_on = [each for each in searches if self._can_improve(each)]
            now = time.monotonic()
            end = deadline if passes < _FIRST_PASSES else aim
            if passes == _MOST_STEPS or now >= end:
                continue  # no new steps, but starting points that are waiting are still solved
            affordable = steps * (end - now) / (now - began) if steps else np.inf
            if affordable < len(going_on):
                going_on.sort(key=lambda each: -each.best.paid if each.best else 0.0)
                del going_on[int(affordable / 2) + 1 :]
            self._propose(going_on)
            steps += len(going_on)

    def _can_improve(self, search: Search) -> bool:
        best = search.best
        has_gain = best is not None and (best.paid > 0 or (self._tidies and best.size > 0))
        return has_gain and search.may_step

    def _propose(self, searches: list[Search]) -> None:
        """Gives each search its next trial, unless no step is worth a power flow."""
        asked = [self._sums(search) for search in searches]
        slopes = self._trials.slopes(asked)
        models = [
            self._model(search, sums, own_slopes)
            for search, sums, own_slopes in zip(searches, asked, slopes, strict=True)
        ]
        found = best_steps([model.programme for model in models])
        for search, model, moved in zip(searches, models, found, strict=True):
            if moved is not None:
                self._consider_step(search, model, moved)

    def _consider_step(self, search: Search, model: _Model, moved: np.ndarray) -> None:
        """Makes the optimum of the model the search's next trial, if it promises enough."""
        at = search.at
        trial = np.zeros(len(self._step))
        trial[model.levers] = moved

        programme = model.programme
        foreseen = programme.constant - model.aim + programme.slopes @ moved
        search.promised = search.rows[foreseen[: len(search.rows)] <= SURELY_FEASIBLE]
        paid = model.charges.at(foreseen).sum() + self._unserved_cost(trial)

        # A step that the radius holds back saves little, but a longer one may follow it.
        is_held_back = np.abs(trial - at.moves).sum() > 0.99 * search.radius
        worth = _WORTH_TIDYING if self._tidies or is_held_back else _WORTH_PAID
        saves = at.paid - paid > worth * at.paid
        shrinks = self._tidies and np.abs(moved).sum() < (1 - _WORTH_TIDYING) * at.size
        is_correction = at is not search.best
        if saves or shrinks or is_correction:
            search.trial = trial

    def _sums(self, search: Search) -> Sums:
        """The rows of a search's next linear programme, as sums of excesses.

        The broken limits that have no row of their own share one: their mean, weighted by price.
        """
        excess = search.at.excess
        rest = np.setdiff1d(np.flatnonzero(excess > SURELY_FEASIBLE), search.rows)
        price = rows_at(self._charges, rest).marginal(excess[rest])
        return Sums.of(search.state, search.at.moves, search.rows, rest, price / price.sum())

    def _rows(self, search: Search, sums: Sums) -> tuple[np.ndarray, Charges]:
        """The excess and the tariff of each row, with the shared row last if there is one."""
        excess = search.at.excess[search.rows]
        charges = rows_at(self._charges, search.rows)
        rest = sums.limit[len(search.rows) :]
        if not len(rest):
            return excess, charges

        # The shared row has one flat price, and an excess that costs what its limits pay together.
        rest_excess = search.at.excess[rest]
        rest_charges = rows_at(self._charges, rest)
        price = rest_charges.marginal(rest_excess).sum()
        is_first_step = np.arange(rest_charges.starts.shape[1]) == 0
        excess = np.append(excess, rest_charges.at(rest_excess).sum() / price)
        charges = Charges(
            starts=np.vstack([charges.starts, np.where(is_first_step, 0.0, np.inf)]),
            rises=np.vstack([charges.rises, price * is_first_step]),
        )
        return excess, charges

    def _model(self, search: Search, sums: Sums, slopes: np.ndarray) -> _Model:
        """Linearises a search's rows in the levers that relieve them most."""
        moves = search.at.moves
        room = self._room
        excess, charges = self._rows(search, sums)
        slopes = slopes[: len(excess)]
        # A product over every lever would wake BLAS's threads, which then spin beside the flows.
        moved = np.flatnonzero(moves)
        near = excess > -_NEAR - np.abs(slopes[:, moved] @ moves[moved])
        levers = room.useful(moves, slopes[near], excess[near], _FEWEST_LEVERS, _MOST_LEVERS)

        now = moves[levers]
        slopes = slopes[:, levers]
        step = self._step[levers]
        low, high = _bounds_on_steps(
            low=np.maximum(room.low[levers], now - search.radius),
            high=np.minimum(room.high[levers], now + search.radius),
            step=step,
        )
        edges, prices = rows_at(self._costs, room.is_unserved[levers].astype(int))

        overshoot = 0.0 if self._tidies else _OVERSHOOT
        aim = FEASIBLE + overshoot * np.maximum(excess, 0.0)
        aim[: len(search.rows)] += [search.margin[limit] for limit in search.rows.tolist()]
        worst = 0.0 if self._tidies else search.at.excess.max(initial=0.0)
        cushion = min(_CUSHION, _CUSHION_OVER_WORST * worst)
        programme = LinearStep(
            moves=Segments(edges=np.clip(edges, low[:, None], high[:, None]), prices=prices),
            now=now,
            radius=search.radius,
            step=step,
            excesses=_excess_costs(charges, cushion),
            constant=excess + aim + cushion - slopes @ now,
            slopes=slopes,
        )
        return _Model(levers, programme, charges, aim + cushion)
