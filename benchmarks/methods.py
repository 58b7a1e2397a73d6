"""Which method to use, and the valve-point search on trial: `python -m benchmarks.methods`.

Name sections to run those alone: methods, standard, unseen, pglib. Times are CPU seconds.
"""

import itertools
import tempfile
import time
from collections.abc import Iterator

import numpy as np

import tdopf_jax as td
from benchmarks.workload import Rows, run_sections
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._search.polish import Polisher
from tests import dense
from tests import valve_systems as systems
from tests.pglib import pglib_path, published_cost

CASE118_OUTAGES = ("23-25", "38-65", "89-90")
PGLIB = "14_ieee 24_ieee_rts 30_as 30_ieee 39_epri 57_ieee 73_ieee_rts 118_ieee"


def _problems() -> Iterator[tuple[str, td.Problem, td.Search]]:
    study = td.load_study("ieee30")
    for cost in ("quadratic", "valve-point"):
        yield f"ieee30, 1-2, {cost}", study.problem(outages="1-2", cost=cost), study.search
    yield "40 units", systems.star(systems.standard_units(40), 10500), td.Search()
    with tempfile.TemporaryDirectory() as folder:
        study = td.load_study(systems.write_case118(folder))
    yield (
        "40 units on case118",
        study.problem(outages=CASE118_OUTAGES, cost="valve-point"),
        td.Search(),
    )


def _timed(*arguments, **changes) -> tuple[td.Solution, float]:
    began = time.process_time()
    return td.solve(*arguments, **changes), time.process_time() - began


def _many_starts(problem: td.Problem, seconds: float) -> tuple[float, int]:
    polisher = Polisher(ConstraintGeneration(problem._formulation, Effort(Convergence())))
    rng, costs = np.random.default_rng(0), []
    end = time.process_time() + seconds
    while time.process_time() < end:
        found = polisher.nearest_optimum(rng.uniform(problem.lower, problem.upper))
        costs.append(found.objective if found.holds else np.inf)
    return min(costs), len(costs)


def _shown(cost: float, feasible: bool = True) -> str:
    return f"{cost:,.2f}" if feasible and np.isfinite(cost) else "infeasible"


def methods() -> Rows:
    """Each method's best cost in $/h, in the time that `solve` takes once it is compiled"""
    yield "Problem", "s", "opf, once", "Swarm", "Trials", "Many starts", "Starts", "solve"
    for name, problem, search in _problems():
        td.solve(problem, search, trials=1)
        both, seconds = _timed(problem, search)
        alone = {"start": "random", "polish": False}
        trials = round(search.trials * seconds / _timed(problem, search, **alone)[1])
        if search.start != alone["start"]:  # that run compiled
            trials = round(search.trials * seconds / _timed(problem, search, **alone)[1])
        swarm, once = td.solve(problem, search, trials=trials, **alone), td.opf(problem)
        cost, starts = _many_starts(problem, seconds)
        yield (
            *(name, seconds, _shown(float(once.cost), bool(once.feasible))),
            *(_shown(swarm.cost, swarm.feasible), trials, _shown(cost), starts),
            _shown(both.cost, both.feasible),
        )


def standard() -> Rows:
    """The standard systems at default settings, over five seeds; the first run compiles"""
    yield "Units", "MW", "Optimum, $/h", "Dearest of ours", "Longest, s", "Shortest, s"
    for (count, load), optimum in systems.PUBLISHED.items():
        problem = systems.star(systems.standard_units(count), load)
        found, seconds = zip(*(_timed(problem, seed=seed) for seed in range(5)), strict=True)
        dearest = _shown(max(f.cost for f in found), all(f.feasible for f in found))
        yield count, load, _shown(optimum), dearest, max(seconds), min(seconds)


def unseen() -> Rows:
    """Our cost less an exact dynamic programme's, at random loads"""
    yield "System", "Loads", "Least gap, $/h", "Largest gap, $/h"
    rng = np.random.default_rng(1)
    for count, seed in itertools.product((13, 40), (None, 1, 2)):
        units = systems.random_units(count, seed) if seed else systems.standard_units(count)
        loads = rng.uniform(units["p_min"].sum(), units["p_max"].sum(), 3 if seed else 10)
        found = [td.solve(systems.star(units, load)) for load in loads]
        costs = np.array([each.cost if each.feasible else np.inf for each in found])
        gaps = costs - systems.exact_optima(units, loads)
        name = f"{count} random units, seed {seed}" if seed else f"{count} units"
        yield name, len(loads), f"{gaps.min():.4f}", f"{gaps.max():.4f}"


def pglib() -> Rows:
    """`solve` against PGLib's published costs, and its points checked by the dense solver"""
    yield "Case", "Rise, °C", "Cost over the published", "Largest excess, p.u."
    for index, name in enumerate(f"case{each}" for each in PGLIB.split()):
        forms = (name, f"{name}__api", f"{name}__sad") if index < 4 else (name,)
        for form, rise in [*((form, 0.0) for form in forms), (name, 30.0)]:
            found = td.solve(td.load_study(pglib_path(form)).problem(rise=rise))
            ratio = found.cost / published_cost(form)
            excess = dense.worst_excess(found.grid, td.RatedRise(rise), None)
            yield form, rise, f"{ratio:.5f}", excess
            if excess > 1e-6 or not (rise or abs(ratio - 1) <= 2e-4):
                raise SystemExit(f"Missed {form}.")


if __name__ == "__main__":
    run_sections(methods, standard, unseen, pglib)
