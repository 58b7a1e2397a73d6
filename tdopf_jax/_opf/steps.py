"""Putting shunts and taps on their discrete steps."""

from typing import Any

import numpy as np

from tdopf_jax._opf.contingencies.candidate import Candidate
from tdopf_jax._opf.contingencies.loop import Securer
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.restriction import Restriction
from tdopf_jax._pytree import arrays_for


def fixing(restriction: Restriction, chosen: np.ndarray, x: Any) -> Restriction:
    xp = arrays_for(restriction, x)
    return restriction._replace(
        lower=xp.where(chosen, x, restriction.lower), upper=xp.where(chosen, x, restriction.upper)
    )


def on_nearest_steps(problem: Formulation, restriction: Restriction, x: Any) -> Restriction:
    return fixing(restriction, problem.layout.steps > 0, problem.on_steps(x))


def onto_steps(securer: Securer, restriction: Restriction, found: Candidate) -> Candidate:
    """Fix the controls nearest to a step first, optimising the rest again each time; then try each
    one a step up and a step down.
    """
    problem = securer.problem
    steps = problem.layout.steps
    fixed = np.zeros(len(steps), bool)
    while (loose := np.flatnonzero((steps > 0) & ~fixed)).size:
        nearest = problem.on_steps(found.x)
        distance = np.abs(nearest - found.x)[loose] / steps[loose]
        fixed[loose[np.argsort(distance)[: 1 + len(loose) // 3]]] = True
        found = securer.optimum(fixing(restriction, fixed, nearest), found)

    before = None
    while before is not found:
        before = found
        for index in np.flatnonzero(steps):
            for direction in (-1, 1):
                x = found.x.copy()
                x[index] += direction * steps[index]
                if abs(problem.on_steps(x)[index] - found.x[index]) > 0.5 * steps[index]:
                    tried = securer.optimum(on_nearest_steps(problem, restriction, x), found)
                    found = tried if tried.improves_on(found) else found
    return found
