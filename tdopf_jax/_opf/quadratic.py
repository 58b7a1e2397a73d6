"""The quadratic programme of one SQP step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import piqp
import scipy.linalg

_NEARLY_BINDING = -0.02


class Step(NamedTuple):
    move: np.ndarray
    excess: float
    """The largest excess that the linearised limits predict."""
    cost_change: float
    multipliers: np.ndarray
    segment_multipliers: np.ndarray
    held: np.ndarray
    """The controls that a bound of the box holds."""


@dataclass
class Quadratic:
    """Minimise the cost's model plus `price` times the largest excess over the linearised limits.

    One elastic variable makes every step possible, and makes the end of an infeasible problem its
    least-violating point. Each piecewise-linear cost is one more variable, above its segments.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    jacobian: np.ndarray
    segment_values: np.ndarray
    """(unit, segment), less each unit's largest."""
    segment_slopes: np.ndarray
    """(unit, segment, control)."""
    watched: np.ndarray
    """The limits that the solver sees. A step that breaks another adds it, and is found again."""

    def solve(
        self, excess: np.ndarray, low: np.ndarray, high: np.ndarray, price: float
    ) -> Step | None:
        most = 2 * len(low) + 20
        worst = np.argsort(-excess)[:most]
        self.watched[worst[excess[worst] > _NEARLY_BINDING]] = True
        while (step := self._solve_watched(excess, low, high, price)) is not None:
            beyond = np.where(
                self.watched, -np.inf, excess + self.jacobian @ step.move - step.excess
            )
            worst = np.argsort(-beyond)[:most]
            if not len(worst) or beyond[worst[0]] <= 1e-10:
                break
            self.watched[worst[beyond[worst] > 0.25 * _NEARLY_BINDING]] = True
        return step

    def _solve_watched(
        self, excess: np.ndarray, low: np.ndarray, high: np.ndarray, price: float
    ) -> Step | None:
        size, (units, segments) = len(low), self.segment_values.shape
        rows = np.flatnonzero(self.watched)
        # A price in the thousands would swamp the cost, so the objective is scaled between them.
        weight = 1e2 / max(1.0, price) ** 0.5
        curvature = np.zeros((size + 1 + units,) * 2, order="F")
        curvature[:size, :size] = weight * self.curvature
        limits = np.zeros((len(rows) + units * segments, size + 1 + units), order="F")
        limits[: len(rows), :size], limits[: len(rows), size] = self.jacobian[rows], -1
        limits[len(rows) :, :size] = self.segment_slopes.reshape(-1, size)
        limits[len(rows) :, size + 1 :] = -np.repeat(np.eye(units), segments, axis=0)

        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
        solver.settings.max_iter = 60
        solver.setup(
            P=curvature,
            c=weight * np.concatenate([self.gradient, [price], np.ones(units)]),
            G=limits,
            h_u=-np.concatenate([excess[rows], self.segment_values.ravel()]),
            x_l=np.concatenate([low, [0.0], np.full(units, -np.inf)]),
            x_u=np.concatenate([high, np.full(1 + units, np.inf)]),
        )
        # An answer short of the tolerance may still be a good step, and the caller tests each one.
        solver.solve()
        result = solver.result
        if not np.isfinite(result.x).all() or not np.isfinite(result.z_u).all():
            return None
        move = np.clip(result.x[:size], low, high)
        multipliers = np.zeros(len(excess))
        multipliers[rows] = result.z_u[: len(rows)] / weight
        piecewise = (self.segment_values + self.segment_slopes @ move).max(axis=1).sum()
        return Step(
            move=move,
            excess=float(np.max(excess[rows] + self.jacobian[rows] @ move, initial=0.0)),
            cost_change=float(move @ (self.gradient + 0.5 * self.curvature @ move) + piecewise),
            multipliers=multipliers,
            segment_multipliers=result.z_u[len(rows) :].reshape(units, segments) / weight,
            held=(result.z_bl + result.z_bu)[:size] / weight > 1e-7,
        )


def convex(curvature: np.ndarray, binding: np.ndarray) -> np.ndarray:
    """A positive definite stand-in that changes little along the limits that bind.

    Near an optimum, the directions of negative curvature are those that the binding limits
    forbid. Stiffening these keeps Newton's speed, where flattening them would bend the step.
    """
    values, vectors = scipy.linalg.eigh(curvature, check_finite=False)
    if values[0] < 0 and len(binding):
        normals = binding / np.maximum(np.linalg.norm(binding, axis=1, keepdims=True), 1e-12)
        stiffness = -values[0] * normals.T @ normals
        for factor in (2.0, 20.0):
            values, vectors = scipy.linalg.eigh(curvature + factor * stiffness, check_finite=False)
            if values[0] >= 0:
                break
    return (vectors * np.maximum(values, 1e-9)) @ vectors.T
