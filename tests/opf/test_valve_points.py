"""The search over valve-point pieces, against exhaustive searches that need no network."""

import itertools

import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.in_rounds import InRounds
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._search.valve_points.model import linear_models
from tests import valve_systems as systems
from tests.closeness import approx

UNITS = systems.standard_units(13)


@pytest.mark.parametrize(("count", "load"), systems.PUBLISHED)
def test_the_exact_programme_gives_the_published_optima(count, load):
    found = systems.exact_optima(systems.standard_units(count), [load], resolution=0.1)
    assert found[0] == approx(systems.PUBLISHED[count, load], abs=0.01)


@pytest.mark.parametrize(
    ("units", "load"),
    [(UNITS, 1800), (UNITS, 2520), (UNITS, 777), (systems.random_units(13, 7), 3100)],
)
@pytest.mark.slow
def test_the_optimum_of_a_lossless_system(units, load):
    found = td.solve(systems.star(units, load))
    assert found.feasible
    assert found.cost == approx(systems.exact_optima(units, [load])[0], abs=0.01)


def test_lines_that_bind(capfd):
    """In a star, a line's rating is one more upper bound on its unit. Chords blur near ties."""
    ratings, capped = np.zeros(13), UNITS.copy()
    ratings[:3] = capped["p_max"][:3] = 500, 250, 200
    found = td.solve(systems.star(UNITS, 2400, ratings))
    assert found.feasible and found.cost > systems.exact_optima(UNITS, [2400])[0] + 10
    assert found.cost == approx(systems.exact_optima(capped, [2400])[0], abs=0.1)
    assert not capfd.readouterr().out  # HiGHS prints on this problem


@pytest.mark.parametrize(("rise", "optimum"), [(0, 1034.7816), (20, 1035.0301)])
def test_a_near_tie_after_a_poor_swarm(study30, rise, optimum):
    problem = study30.problem(rise=rise, outages="1-2", cost="valve-point")
    found = td.solve(problem, trials=2, particles=10, iterations=20, start="random")
    assert found.feasible and found.cost == approx(optimum, abs=0.005)


def test_a_load_beyond_the_units_is_not_feasible():
    assert not td.solve(systems.star(UNITS, 3000)).feasible


def test_the_linear_model_follows_the_power_flow(study30):
    problem = study30.problem(outages="1-2", cost="valve-point")
    found = InRounds(problem._formulation, Effort(Convergence())).smooth_optimum().candidate
    (model,) = linear_models(problem._formulation, found)
    binding = model.limits.shadow_price.argmax()
    assert model.limits.excess[binding] == approx(0, abs=1e-6)
    for unit, step in itertools.product(range(1, 6), (-0.01, 0.01)):
        before, after = (
            problem.flows(found.x + s * (np.arange(24) == unit - 1)) for s in (0, step)
        )
        slack = (after.gen_p - before.gen_p)[0, 0]
        mva = [np.hypot(flows.p_from, flows.q_from)[1, 1] for flows in (before, after)]  # of 1-3
        assert -slack / step == approx(model.delivered[unit], rel=1e-3)
        assert np.diff(mva)[0] / 100 / step == approx(model.limits.slopes[binding, unit], rel=1e-3)
