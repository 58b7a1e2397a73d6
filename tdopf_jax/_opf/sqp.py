"""Trust-region SQP in the space of the controls, over a fixed set of states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdopf_jax._flow.solve import Start
from tdopf_jax._opf.pieces import Piece, SmoothCost
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.quadratic import Quadratic, Step, convex
from tdopf_jax._opf.sensitivities import Measured, hessian, jacobian, measure

WITHIN_LIMITS = 1e-7
_MOST_STEPS = 300
_LOWEST_PRICE, _HIGHEST_PRICE = 1.0, 1e5
"""Of an excess of 1 p.u., in typical costs."""


class Outcome(NamedTuple):
    x: np.ndarray
    cost: float
    excess: float
    solution: Start
    """Of the intact network."""

    @property
    def feasible(self) -> bool:
        return self.excess <= WITHIN_LIMITS

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible points by cost, then the rest by excess."""
        return 0.0 if self.feasible else self.excess, self.cost


@dataclass(frozen=True)
class _Iterate:
    x: np.ndarray
    states: list[Measured]
    output: np.ndarray
    cost: float
    excesses: np.ndarray

    @property
    def excess(self) -> float:
        return float(self.excesses.max(initial=0.0)) if np.isfinite(self.cost) else np.inf


class Local:
    """The problem as a smooth one: minimise a cost with every entry of `excesses` at most 0."""

    def __init__(
        self, problem: Problem, cost: SmoothCost, rows: Sequence[int], piece: Piece
    ) -> None:
        self.problem, self.cost, self.rows, self.piece = problem, cost, rows, piece
        self.span = np.asarray(problem.upper) - np.asarray(problem.lower)
        self._gens = problem.grid.topology.n_gen

    def begin(self, x: np.ndarray) -> _Iterate:
        states = [measure(self.problem, x, row, None) for row in self.rows]
        low = np.concatenate([state.low for state in states])
        high = np.concatenate([state.high for state in states])
        if self.piece:
            start, end = self.cost.extent(self.piece)
            units = self.cost.units
            low[units], high[units] = np.maximum(low[units], start), np.minimum(high[units], end)
        above, below = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low))
        self._entries = np.concatenate([above, below])
        self._signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._bounds = np.concatenate([high[above], low[below]])
        return self._iterate(x, states)

    def at(self, x: np.ndarray, near: _Iterate) -> _Iterate:
        pairs = zip(self.rows, near.states, strict=True)
        return self._iterate(x, [measure(self.problem, x, row, old.start) for row, old in pairs])

    def _iterate(self, x: np.ndarray, states: list[Measured]) -> _Iterate:
        values = np.concatenate([state.values for state in states])
        output = values[: self._gens]
        cost = np.inf if np.isnan(values).any() else self.cost.total(output, self.piece)
        return _Iterate(
            x, states, output, cost, self._signs * (values[self._entries] - self._bounds)
        )

    def outcome(self, now: _Iterate) -> Outcome:
        return Outcome(now.x, now.cost * self.cost.scale, now.excess, now.states[0].start)

    def slopes(self, now: _Iterate) -> tuple[np.ndarray, np.ndarray]:
        """Of the generators' outputs and of the excesses, per range of each control."""
        pairs = zip(self.rows, now.states, strict=True)
        full = np.concatenate([jacobian(self.problem, now.x, row, s.start) for row, s in pairs])
        return full[: self._gens], self._signs[:, None] * full[self._entries]

    def curvature(self, now: _Iterate, outputs: np.ndarray, last: Step | None) -> np.ndarray:
        """Of the Lagrangian, with the multipliers of the last step."""
        _, marginal, bend = self.cost.smooth(now.output, self.piece)
        weights = np.zeros((len(self.rows), len(now.states[0].values)))
        weights[0, : self._gens] = marginal
        if last is not None:
            binding = np.where(last.multipliers > 1e-9, last.multipliers, 0.0)
            np.add.at(weights.reshape(-1), self._entries, self._signs * binding)
            weights[0, self.cost.piecewise] += (last.segment_multipliers * self.cost.slopes).sum(
                axis=1
            )
        total = outputs.T @ (bend[:, None] * outputs)
        for row, state, own in zip(self.rows, now.states, weights, strict=True):
            if own.any():
                total += np.asarray(hessian(self.problem, now.x, row, state.start, own))
        return total

    def model(self, now: _Iterate, last: Step | None, on_bound: np.ndarray) -> Quadratic:
        outputs, limits = self.slopes(now)
        binds = np.zeros(len(limits), bool) if last is None else last.multipliers > 1e-7
        held = on_bound & (last is None or last.held)
        binding = np.concatenate([limits[binds], np.eye(len(now.x))[held]])
        segments = self.cost.segments(now.output)
        return Quadratic(
            gradient=self.cost.smooth(now.output, self.piece)[1] @ outputs,
            curvature=convex(self.curvature(now, outputs, last), binding),
            jacobian=limits,
            segment_values=segments - segments.max(axis=1, keepdims=True),
            segment_slopes=self.cost.slopes[:, :, None] * outputs[self.cost.piecewise, None],
            watched=binds,
        )


def minimise(local: Local, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Outcome:
    """The best point met between `lower` and `upper`: a local optimum, or the least violating."""
    now = local.begin(np.clip(x, lower, upper))
    best = local.outcome(now)
    if not np.isfinite(now.cost):
        return best
    span = np.where(local.span > 0, local.span, 1.0)
    radius, price = 0.1, _LOWEST_PRICE
    model, last = None, None

    for _ in range(_MOST_STEPS):
        down, up = (lower - now.x) / span, (upper - now.x) / span
        if model is None:
            model = local.model(now, last, np.minimum(-down, up) < 1e-7)
        box = np.maximum(down, -radius), np.minimum(up, radius)
        step, price = _steer(model, now, box, price)
        if step is None:
            break
        hoped = price * (now.excess - step.excess) - step.cost_change
        stuck = step.excess > WITHIN_LIMITS and price >= _HIGHEST_PRICE
        if hoped < (1e-4 * price * now.excess if stuck else 1e-10) or radius < 1e-9:
            break

        # Curved limits spoil a good step; aiming again with their true values mends it.
        trial, ratio = now, -np.inf
        aim: Step | None = step
        for _ in range(3):
            if aim is None:
                break
            tried = local.at(np.clip(now.x + aim.move * span, lower, upper), now)
            gained = (now.cost - tried.cost + price * (now.excess - tried.excess)) / hoped
            if not gained > ratio:
                break
            trial, ratio = tried, gained
            if ratio > 0.75:
                break
            aim = model.solve(tried.excesses - model.jacobian @ aim.move, *box, price)

        length = np.abs(step.move).max()
        if ratio < 0.25:
            radius = (0.25 if ratio < 0.01 else 0.5) * length
        elif ratio > 0.75:
            radius = min(1.0, max(radius, 2 * length))
        if ratio >= 0.01:
            now, model, last = trial, None, step
            best = min(local.outcome(now), best, key=lambda outcome: outcome.rank)
            if step.excess <= 1e-9:
                price = max(_LOWEST_PRICE, min(price, 0.5 * price + 2 * step.multipliers.sum()))
    return best


def _steer(
    model: Quadratic, now: _Iterate, box: tuple[np.ndarray, np.ndarray], price: float
) -> tuple[Step | None, float]:
    """Raise the price of an excess until the step removes a fair part of what can be removed."""
    step = model.solve(now.excesses, *box, price)
    if step is None or step.excess <= max(1e-9, 0.5 * now.excess) or price >= _HIGHEST_PRICE:
        return step, price
    utmost = model.solve(now.excesses, *box, _HIGHEST_PRICE)
    if utmost is None or utmost.excess > max(1e-9, 0.999 * now.excess):
        return utmost, _HIGHEST_PRICE
    enough = max(1e-9, 0.5 * (now.excess + utmost.excess))
    while step is not None and step.excess > enough and price < _HIGHEST_PRICE:
        price = min(5 * price, _HIGHEST_PRICE)
        step = model.solve(now.excesses, *box, price)
    return step, price
