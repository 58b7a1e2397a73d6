"""Putting shunts and taps on their discrete steps."""

import numpy as np

from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration


def onto_steps(loop: ConstraintGeneration, restriction: Restriction, found: Candidate) -> Candidate:
    """From an optimum with smooth shunts and taps, a good one with all of them on their steps."""
    rounded = _rounded(loop, restriction, found)
    return _best_neighbour(loop, restriction, rounded)


def _rounded(loop: ConstraintGeneration, restriction: Restriction, found: Candidate) -> Candidate:
    """Fixes the controls in groups, the nearest to a step first, and optimises after each group."""
    problem = loop.problem
    steps = problem.layout.steps
    fixed = np.zeros(len(steps), bool)
    while (loose := np.flatnonzero((steps > 0) & ~fixed)).size:
        nearest = problem.on_steps(found.x)
        distance = np.abs(nearest - found.x)[loose] / steps[loose]
        closest_third = np.argsort(distance)[: 1 + len(loose) // 3]
        fixed[loose[closest_third]] = True
        found = loop.optimum(restriction.fixing(fixed, nearest), found)
    return found


def _best_neighbour(
    loop: ConstraintGeneration, restriction: Restriction, found: Candidate
) -> Candidate:
    """Tries each discrete control a step down and a step up, until no such change improves."""
    problem = loop.problem
    steps = problem.layout.steps
    before = None
    while before is not found:
        before = found
        for index in np.flatnonzero(steps):
            for direction in (-1, 1):
                x = found.x.copy()
                x[index] = problem.layout.next_step(int(index), x[index], direction)
                # A control at the end of its range has no further step.
                if abs(problem.on_steps(x)[index] - found.x[index]) > 0.5 * steps[index]:
                    tried = loop.optimum(restriction.on_nearest_steps(problem, x), found)
                    if tried.improves_on(found):
                        found = tried
    return found
