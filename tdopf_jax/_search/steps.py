"""Putting shunts and taps on their discrete steps."""

import numpy as np

from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration


def onto_steps(loop: ConstraintGeneration, restriction: Restriction, found: Candidate) -> Candidate:
    """Fix the controls nearest to a step first, optimising the rest again each time; then try each
    one a step up and a step down.
    """
    problem = loop.problem
    steps = problem.layout.steps
    fixed = np.zeros(len(steps), bool)
    while (loose := np.flatnonzero((steps > 0) & ~fixed)).size:
        nearest = problem.on_steps(found.x)
        distance = np.abs(nearest - found.x)[loose] / steps[loose]
        fixed[loose[np.argsort(distance)[: 1 + len(loose) // 3]]] = True
        found = loop.optimum(restriction.fixing(fixed, nearest), found)

    before = None
    while before is not found:
        before = found
        for index in np.flatnonzero(steps):
            for direction in (-1, 1):
                x = found.x.copy()
                x[index] += direction * steps[index]
                if abs(problem.on_steps(x)[index] - found.x[index]) > 0.5 * steps[index]:
                    tried = loop.optimum(restriction.on_nearest_steps(problem, x), found)
                    found = tried if tried.improves_on(found) else found
    return found
