"""The paper's method alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._search.swarm import _three_others, run_trial
from tests import dense
from tests.closeness import approx

SMALL = td.Search(particles=12, iterations=15, start="random")


@pytest.mark.slow
def test_table_2_without_the_polish(study30):
    found = td.solve(
        study30.problem(rise=0),
        study30.search,
        particles=50,
        iterations=150,
        trials=50,
        polish=False,
    )
    assert found.trial_costs.mean() <= 800.65
    assert 800.41 < found.cost == found.trial_costs.min() <= 800.52
    assert found.feasible and (np.diff(found.history.fitness) <= 0).all()


@pytest.mark.slow
def test_the_papers_reading_reaches_its_table_2():
    (cell,) = td.reproduce([2], trials=8)
    assert cell["polished"] - 0.002 < cell["penalised"] < cell["published"] + 0.01
    assert cell["penalised_cost"] < cell["penalised"] and 1e-6 < cell["penalised_violation"] < 1e-4
    assert cell["swarm_feasible"] and cell["swarm"] > cell["polished"]


def test_fitness_is_cost_plus_squared_excesses(path, study30):
    problem = study30.problem(outages=["1-2"], cost="valve-point")
    x = np.asarray(problem.lower + np.linspace(0.55, 0.8, 24) * (problem.upper - problem.lower))
    grid, flows, found = problem.apply(x), problem.flows(x), problem.evaluate(np.stack([x, 0 * x]))
    assert grid.shunt_b[9] == x[11]  # in place of the file's 19 MVAr

    p = np.asarray(flows.gen_p[0])
    cost = (
        175
        + p @ [2, 2.5, 1, 3.25, 3, 3]
        + p**2 @ [0.0016, 0.01, 0.0625, 0.00834, 0.025, 0.025]
        + abs(50 * np.sin(0.063 * (50 - p[0])))
        + abs(40 * np.sin(0.098 * (20 - p[1])))
    )
    mva = np.maximum(np.hypot(flows.p_from, flows.q_from), np.hypot(flows.p_to, flows.q_to))
    over = [(mva - grid.rating).clip(0) / 100, flows.vm - flows.vm.clip(grid.v_min, grid.v_max)]
    over += [
        (flows.gen_p - flows.gen_p.clip(grid.p_min, grid.p_max)) / 100,
        (flows.gen_q - flows.gen_q.clip(grid.q_min, grid.q_max)) / 100,
    ]
    assert found.cost[0] == approx(cost)
    assert found.fitness[0] == approx(cost + 1e6 * sum((each**2).sum() for each in over))
    assert found.violation[0] == approx(
        max(dense.worst_excess(grid, problem.heat, row) for row in (None, 0))
    )
    assert found.violation[0] > 1e-3 and not found.feasible.any()
    assert found.fitness[1] == np.inf and np.isnan(found.cost[1])


def test_a_point_outside_the_bounds_is_not_feasible(study30):
    problem = study30.problem()
    x = td.solve(problem, study30.search, trials=1).x.copy()
    assert problem.evaluate(x).feasible
    x[4] -= 0.01  # this unit is at its least output
    assert problem.evaluate(x).violation == approx(1e-4, rel=1e-3)


def test_seeds_are_checked_and_kept_within_the_bounds(study30):
    problem = study30.problem()
    beyond = np.asarray(problem.upper) + 1
    with pytest.raises(td.InputError, match="seeds needs one or more rows of 24 controls"):
        td.swarm_init(problem, SMALL, jax.random.key(0), beyond)
    swarm = jax.jit(td.swarm_init, static_argnums=1)(
        problem, SMALL, jax.random.key(0), beyond[None]
    )
    assert (swarm.current.x <= problem.upper[None]).all()


def test_a_traced_temperature_limit_of_nan_is_no_limit(study30):
    problem = study30.problem(max_temperature=100.0)
    limits = np.where(np.arange(41) == 0, 100.0, np.nan)

    def in_force(limits):
        return problem.replace(max_temperature=limits)._formulation.criteria.max_temperature

    np.testing.assert_array_equal(jax.jit(in_force)(limits), in_force(limits))


def test_a_diverged_particle_never_wins(path, study30):
    problem = study30.problem(rise=100, outages=["1-2"])
    swarm = jax.jit(td.swarm_init, static_argnums=1)(problem, SMALL, jax.random.key(0))
    assert np.isinf(swarm.current.fitness).any()
    step = jax.jit(td.swarm_step, static_argnums=1)
    for _ in range(SMALL.iterations):
        before = swarm.best.fitness
        swarm, progress = step(problem, SMALL, swarm)
        assert progress.fitness <= before and progress.fitness == swarm.own_best.fitness.min()
    assert np.isfinite(swarm.best.cost)
    assert (swarm.current.x >= problem.lower).all() and (swarm.current.x <= problem.upper).all()
    assert (abs(swarm.velocity) <= 0.15 * (problem.upper - problem.lower)).all()


@pytest.mark.slow
def test_both_paths_take_the_same_steps(study30, monkeypatch):
    def stepped():
        problem = study30.problem()
        return jax.jit(td.swarm_step, static_argnums=1)(problem, SMALL, first)[0]

    first = td.swarm_init(study30.problem(), SMALL, jax.random.key(0))
    native = stepped()
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    assert study30.problem()._formulation.solver_path == "jax"
    in_jax = stepped()
    assert not np.array_equal(native.current.x, first.current.x)
    for name in ("current", "pseudo_gradient", "own_best", "start"):
        jax.tree.map(
            lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6),
            getattr(in_jax, name),
            getattr(native, name),
        )


def test_mutation_takes_three_distinct_others_evenly():
    draws = np.random.default_rng(0).random((4000, 5, 3))
    chosen = np.stack(
        [np.broadcast_to(np.arange(5), (4000, 5)), *jax.vmap(_three_others)(draws)], axis=-1
    )
    assert (np.diff(np.sort(chosen)) > 0).all() and chosen.max() == 4
    for column in (1, 2, 3):
        np.testing.assert_allclose(
            np.bincount(chosen[:, 2, column]) / 4000, [0.25, 0.25, 0, 0.25, 0.25], atol=0.03
        )


def test_the_whole_scan_lowers_for_cuda(study30):
    problem = study30.problem(outages=["1-2", "2-5"])

    def trials(numbers):
        return jax.vmap(
            lambda k: run_trial(
                problem._formulation, SMALL, jax.random.fold_in(jax.random.key(0), k)
            )
        )(numbers)

    exported = jax.export.export(
        jax.jit(lambda numbers: jax.tree.leaves(trials(numbers))), platforms=["cuda"]
    )(jnp.arange(4))
    assert exported.platforms == ("cuda",) and exported.out_avals[-1].shape == (4, 15)
    assert "custom_call" not in exported.mlir_module()
