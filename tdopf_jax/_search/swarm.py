"""PGPSO-DE: a pseudo-gradient particle swarm, with differential evolution after each move."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._flow.result import Start
from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.evaluation import warm_score
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._search.settings import PaperSearch, Search


class Point(NamedTuple):
    """A setting of the controls and its score, or arrays of several.

    `fitness` is what the swarm minimises. With a violation price, `cost` includes the priced
    violations and `violation` omits them.
    """

    x: Array
    fitness: Array
    cost: Array
    violation: Array


class Swarm(NamedTuple):
    """The state of one trial.

    `best` is the point of least fitness so far. `feasible` is the cheapest feasible point so far,
    and its cost is infinite until there is one.
    """

    key: Array
    iteration: Array
    current: Point
    velocity: Array
    pseudo_gradient: Array
    own_best: Point
    best: Point
    feasible: Point
    start: Start

    @property
    def answer(self) -> Point:
        """The cheapest feasible point if there is one, and else the fittest."""
        return _where(jnp.isfinite(self.feasible.cost), self.feasible, self.best)


class Progress(NamedTuple):
    """The figures of the fittest point so far."""

    fitness: Array
    cost: Array
    violation: Array


def _where(condition: Array, yes: Point, no: Point) -> Point:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, yes, no)


@jax.jit
def _score(problem: Formulation, x: Array, start: Start) -> tuple[Point, Start]:
    """Scores each particle by power flows from `start`, and gives their solutions as well."""
    (fitness, verdict), flows = jax.vmap(warm_score, (None, 0, 0))(problem, x, start)
    point = Point(
        x=x,
        fitness=fitness,
        cost=jnp.asarray(verdict.objective),
        violation=jnp.asarray(verdict.hard_violation),
    )
    return point, flows._state


def _score_with_children(
    problem: Formulation, x: Array, start: Start, children_of: Callable[[Point], Array]
) -> tuple[Point, Point, Start]:
    """Scores the points `x` and then their children, whose power flows start from the parents'.

    It returns the parents, the children and the parents' solutions.
    """
    if problem.solver_path == "native":
        parents, start = _score(problem, x, start)
        children, _ = _score(problem, children_of(parents), start)
        return parents, children, start

    # As a loop of two turns, the JAX solver is compiled only once for both generations.
    def generation(carry: tuple[Array, Start], _: None) -> tuple[tuple[Array, Start], Any]:
        points, start = _score(problem, *carry)
        return (children_of(points), start), (points, start)

    _, (points, starts) = jax.lax.scan(generation, (x, start), length=2)
    return _row(points, 0), _row(points, 1), jax.tree.map(lambda values: values[0], starts)


def _row(points: Point, index: Array | int) -> Point:
    return jax.tree.map(lambda values: values[index], points)


def _cheapest_feasible(kept: Point, points: Point) -> Point:
    cost = jnp.where(points.violation <= SURELY_FEASIBLE, points.cost, jnp.inf)
    index = jnp.argmin(cost)
    return _where(cost[index] < kept.cost, _row(points, index), kept)


def swarm_init(
    problem: Problem, search: Search, key: Array, seeds: ArrayLike | None = None
) -> Swarm:
    """The first state of one trial, for a loop of your own round `swarm_step`.

    Args:
        problem: What to optimise.
        search: The settings, of which `trials`, `seed`, `start` and `polish` are not used.
        key: A JAX random key.
        seeds: Points, (seed, control), to start on. The other particles start around the first.
            A control outside its bounds starts on the nearer one. Without any seeds, all start at
            random within the bounds.
    """
    formulation = formulation_of(problem, "swarm_init")
    if seeds is not None:
        seeds = _within_bounds(formulation, jnp.asarray(seeds, float))
    return _first_swarm(formulation, search, key, seeds)


def _within_bounds(problem: Formulation, seeds: Array) -> Array:
    """A user's seeds, checked and clipped. The swarm's scores assume that the bounds are kept."""
    controls = len(problem.lower)
    if seeds.shape[1:] != (controls,) or not len(seeds):
        raise InputError(
            Argument("seeds"),
            f" needs one or more rows of {controls} controls, not shape {seeds.shape}. "
            "For one point x, give x[None].",
        )
    return jnp.clip(seeds, problem.lower[None], problem.upper[None])


def _first_swarm(
    problem: Formulation, search: Search, key: Array, seeds: ArrayLike | None
) -> Swarm:
    key, drawing = jax.random.split(key)
    span = problem.upper - problem.lower
    place, pace = jax.random.uniform(drawing, (2, search.particles, len(span)))
    x = problem.lower + place * span[None]
    velocity = search.velocity_limit * span[None] * (2 * pace - 1)
    if seeds is not None:
        seeds = jnp.asarray(seeds)[: search.particles]
        # The particles are drawn toward the first seed: some almost onto it, and some hardly.
        spread = jnp.geomspace(1e-3, 1.0, search.particles)[:, None]
        x = seeds[:1] + spread * (x - seeds[:1])
        x = x.at[: len(seeds)].set(seeds)
        velocity *= spread
    # NaN stands for the grid's own start, so that one trace serves every iteration.
    topology = problem.grid.topology
    by_bus = jnp.full((len(x), len(problem.states), topology.n_bus), jnp.nan, x.dtype)
    by_branch = jnp.full((len(x), len(problem.states), topology.n_branch), jnp.nan, x.dtype)
    current, start = _score(problem, x, (by_bus, by_bus, by_branch))
    best = _row(current, jnp.argmin(current.fitness))
    feasible = _cheapest_feasible(best._replace(cost=jnp.array(jnp.inf, x.dtype)), current)
    pseudo_gradient = jnp.zeros_like(x)
    return Swarm(
        key=key,
        iteration=jnp.array(0),
        current=current,
        velocity=velocity,
        pseudo_gradient=pseudo_gradient,
        own_best=current,
        best=best,
        feasible=feasible,
        start=start,
    )


def _three_others(uniforms: Array) -> list[Array]:
    """For each particle, three distinct indices that are not its own."""
    count = len(uniforms)
    taken = [jnp.arange(count)]
    for column in range(3):
        index = (uniforms[:, column] * (count - 1 - column)).astype(taken[0].dtype)
        # Skip the indices already taken, from the lowest up. Each pass settles one of them.
        skipped = index
        for _ in taken:
            skipped = index + sum((other <= skipped).astype(index.dtype) for other in taken)
        taken.append(skipped)
    return taken[1:]


def swarm_step(problem: Problem, search: Search, swarm: Swarm) -> tuple[Swarm, Progress]:
    """One iteration of a `swarm`, with the `problem` and the `search` that it began with.

    It returns the next state and the figures of the fittest point, as `jax.lax.scan` wants them.
    """
    return _step(formulation_of(problem, "swarm_step"), search, swarm)


def _step(problem: Formulation, search: Search, swarm: Swarm) -> tuple[Swarm, Progress]:
    x = swarm.current.x
    count, size = x.shape
    low = problem.lower[None]
    high = problem.upper[None]
    key = jax.random.fold_in(swarm.key, swarm.iteration)
    draws = jax.random.uniform(key, (count, 3 * size + 4), jnp.float32).astype(x.dtype)
    r1, r2, crossing, picks = jnp.split(draws, [size, 2 * size, 3 * size], axis=1)

    # The swarm's move. Where a particle's last move did no harm, its pseudo-gradient keeps that
    # direction, and the velocity gives only the distance.
    phi = search.c1 + search.c2
    constriction = 2 / abs(2 - phi - math.sqrt(phi * phi - 4 * phi))
    elapsed = jnp.minimum(swarm.iteration.astype(x.dtype) / max(search.iterations - 1, 1), 1.0)
    inertia = search.inertia_start + (search.inertia_end - search.inertia_start) * elapsed
    pull = search.c1 * r1 * (swarm.own_best.x - x) + search.c2 * r2 * (swarm.best.x[None] - x)
    fastest = search.velocity_limit * (high - low)
    velocity = jnp.clip(constriction * (inertia * swarm.velocity + pull), -fastest, fastest)
    guided = swarm.pseudo_gradient * jnp.abs(velocity)
    target = jnp.clip(x + jnp.where(swarm.pseudo_gradient != 0, guided, velocity), low, high)

    def after_move(moved: Point) -> Point:
        if isinstance(search, PaperSearch) and search.undo_worse_moves:
            return _where(moved.fitness <= swarm.current.fitness, moved, swarm.current)
        return moved

    def children_of(moved: Point) -> Array:
        """Differential evolution: each child takes at least one control from a mutant."""
        parents = after_move(moved).x
        base, plus, minus = (parents[other] for other in _three_others(picks))
        mutant = jnp.clip(base + search.mutation * (plus - minus), low, high)
        always = jnp.arange(size)[None] == (picks[:, 3:] * size).astype(int)
        return jnp.where((crossing < search.crossover) | always, mutant, parents)

    moved, child, start = _score_with_children(problem, target, swarm.start, children_of)
    no_worse = (moved.fitness <= swarm.current.fitness) & jnp.isfinite(moved.fitness)
    pseudo_gradient = jnp.where(no_worse[:, None], jnp.sign(moved.x - x), 0.0)
    kept = after_move(moved)
    current = _where(child.fitness <= kept.fitness, child, kept)

    own_best = _where(current.fitness <= swarm.own_best.fitness, current, swarm.own_best)
    best = _row(own_best, jnp.argmin(own_best.fitness))
    feasible = _cheapest_feasible(_cheapest_feasible(swarm.feasible, moved), child)
    swarm = Swarm(
        key=swarm.key,
        iteration=swarm.iteration + 1,
        current=current,
        velocity=velocity,
        pseudo_gradient=pseudo_gradient,
        own_best=own_best,
        best=best,
        feasible=feasible,
        start=start,
    )
    return swarm, Progress(fitness=best.fitness, cost=best.cost, violation=best.violation)


def run_trial(
    problem: Formulation, search: Search, key: Array, seeds: ArrayLike | None = None
) -> tuple[Point, Progress]:
    """A whole trial: its answer, and its history."""
    swarm = _first_swarm(problem, search, key, seeds)
    swarm, history = jax.lax.scan(
        lambda swarm, _: _step(problem, search, swarm), swarm, length=search.iterations
    )
    answer = swarm.answer
    return answer._replace(x=jnp.asarray(problem.on_steps(answer.x))), history
