"""What the paper leaves open in PGPSO-DE, tried on Table 2 alone: `python -m benchmarks.readings`.

The swarm here is NumPy's, apart from the product's, so that each step can be read another way.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.workload import print_table
from tdopf_jax._opf.evaluation import warm_score
from tdopf_jax._pytree import with_fields

TRIALS, PARTICLES, ITERATIONS = 10, 50, 150
PAPER = td.Search()
CONSTRICTION = 0.7298437881283576


@dataclass(frozen=True)
class Reading:
    inertia: tuple[float, float] = (0.9, 0.4)
    penalty: float = 1e6
    guide: str = "move"
    """Whose direction the pseudo-gradient keeps: the `move`'s, the `iteration`'s, or `none`."""
    bad_move: str = "stays"
    """A move that is worse `stays`, is `undone` at once, or the next one `starts before` it."""
    draws: str = "coordinate"
    """The pulls' random factors are drawn for each `coordinate`, or each `particle`."""
    parents: str = "moved"
    """Mutation mixes the `moved` particles, or their `own bests`."""


@jax.jit
def _score(problem, x, start):
    found, flows = jax.vmap(jax.vmap(lambda *own: warm_score(problem, *own)))(x, start)
    return found.fitness, found.verdict.violation, (flows.vm, flows.va, flows.temperature)


def run(problem, reading: Reading, trials: int = TRIALS) -> tuple[np.ndarray, np.ndarray]:
    """By trial, the least fitness and that point's violation."""
    problem = with_fields(problem, penalty=np.float64(reading.penalty))
    rng, low, high = np.random.default_rng(0), np.asarray(problem.lower), np.asarray(problem.upper)
    shape, fastest = (trials, PARTICLES, len(low)), PAPER.velocity_limit * (high - low)
    trial = np.arange(trials)[:, None]

    def scored(x, start):
        """A point is its controls, then its violation, then its fitness."""
        fitness, violation, start = _score(problem, x, start)
        return np.dstack([x, violation, fitness]), start

    def fitter(new, old):
        return np.where(new[..., -1:] <= old[..., -1:], new, old)

    current, start = scored(rng.uniform(low, high, shape), None)
    velocity, gradient = rng.uniform(-fastest, fastest, shape), np.zeros(shape)
    own_best, origin = current, current[..., :-2]
    for inertia in np.linspace(*reading.inertia, ITERATIONS):
        x, best = current[..., :-2], own_best[trial, own_best[..., -1].argmin(axis=1)[:, None]]
        r1, r2 = rng.random((2, *shape[:2], shape[2] if reading.draws == "coordinate" else 1))
        pull = PAPER.c1 * r1 * (own_best[..., :-2] - x) + PAPER.c2 * r2 * (best[..., :-2] - x)
        velocity = np.clip(CONSTRICTION * (inertia * velocity + pull), -fastest, fastest)
        unguided = (origin if reading.bad_move == "starts before" else x) + velocity
        target = np.where(gradient != 0, x + gradient * np.abs(velocity), unguided)
        moved, start = scored(np.clip(target, low, high), start)
        kept = fitter(moved, current) if reading.bad_move == "undone" else moved

        pool = (kept if reading.parents == "moved" else fitter(kept, own_best))[..., :-2]
        others = rng.random((trials, PARTICLES, PARTICLES)) + np.eye(PARTICLES)
        base, plus, minus = (pool[trial, k] for k in np.moveaxis(others.argsort()[..., :3], -1, 0))
        mutant = np.clip(base + PAPER.mutation * (plus - minus), low, high)
        always = np.arange(shape[2]) == rng.integers(shape[2], size=(*shape[:2], 1))
        crosses = (rng.random(shape) < PAPER.crossover) | always
        child, _ = scored(np.where(crosses, mutant, kept[..., :-2]), start)
        chosen = fitter(child, kept)

        judged = chosen if reading.guide == "iteration" else moved
        good = (judged[..., -1:] <= current[..., -1:]) & (reading.guide != "none")
        gradient = np.where(good, np.sign(judged[..., :-2] - x), 0.0)
        origin, current, own_best = (
            np.where(good, chosen[..., :-2], x),
            chosen,
            fitter(chosen, own_best),
        )
    best = own_best[trial[:, 0], own_best[..., -1].argmin(axis=1)]
    return best[:, -1], best[:, -2]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = td.load_study("ieee30").problem(rise=0, flow_limit="series")._formulation
    undone = Reading(bad_move="undone")
    readings = {
        "The swarm of `solve`": Reading(),
        **{f"Penalty {k:.0e}": Reading(penalty=k) for k in (1e4, 1e3)},
        **{f"Inertia {w}": Reading((w, w)) for w in (0.4, 0.7, 1.0)},
        "No pseudo-gradient": Reading(guide="none"),
        "Pseudo-gradient of the whole iteration": Reading(guide="iteration"),
        "Random factors by particle": Reading(draws="particle"),
        "Mutation of the own bests": Reading(parents="own bests"),
        "The move after a worse one starts before it": Reading(bad_move="starts before"),
        "A worse move is undone": undone,
        **{
            f"Undone, inertia {first} to {last}": replace(undone, inertia=(first, last))
            for first, last in ((0.4, 0.4), (0.7, 0.7), (1.0, 1.0), (1.0, 0.7), (1.0, 0.5))
        },
        "Undone, inertia 1.0 to 0.5, penalty 1e+05": replace(
            undone, inertia=(1.0, 0.5), penalty=1e5
        ),
    }

    def row(name: str) -> tuple[str, ...]:
        fitness, violation = run(problem, readings[name])
        figures = fitness.min(), fitness.mean(), fitness.max()
        return name, *(f"{each:.4f}" for each in figures), f"{violation[fitness.argmin()]:.0e}"

    header = "Reading", "Best", "Mean", "Worst", "Violation of the best, p.u."
    print_table(f"Table 2's fitness over {TRIALS} trials, $/h", header, map(row, readings))


if __name__ == "__main__":
    main()
