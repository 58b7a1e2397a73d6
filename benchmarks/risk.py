"""A dispatch for a stated risk: `python -m benchmarks.risk [SECTION ...]`."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import tdopf_jax as td
from benchmarks.workload import RISE, Rows, fastest, measured, run_sections
from tests.commands import tdopf
from tests.pglib import pglib_path

RISK = 0.01
_FRESH_SEED = 12345
_VOLTS_A_SHARE = 0.1
_DEGREES_A_SHARE = 100.0
"""A common margin of 1% of the ratings is also 0.001 p.u. and 1 °C."""


def _problems(folder: str) -> dict[str, tuple[td.Problem, dict, dict]]:
    """Each problem, with its draws and with the rest of a sweep's arguments."""
    tdopf("example", folder)
    path = Path(folder, "valley.toml")
    path.write_text(path.read_text().replace('"auto"', '"auto"\nair = 30\nwind_speed = 2'))
    in_wind = {"outages": ["1-2", "1-3"], "flow_limit": "none", "max_temperature": 80}
    outages = {"outages": ["1-2", "2-5", "6-28"]}
    return {
        "case118_ieee": (_pglib("case118_ieee", slack="governors"), {"load_sigma": 0.03}, {}),
        "case30_as, 3 outages": (_pglib("case30_as", **outages), {"load_sigma": 0.05}, outages),
        "valley, 2 outages, wind": (
            td.load_study(path).problem(outage_vmin=0.85, **in_wind),
            {"load_sigma": 0.02, "wind_sigma": 0.5, "correlation_length": 30},
            in_wind | {"outage_vmin": 0.85},
        ),
    }


def _pglib(case: str, **options: object) -> td.Problem:
    return td.load_study(pglib_path(case)).problem(rise=RISE, **options)


def _with_common_margin(problem: td.Problem, share: float, terms: dict) -> td.Problem:
    grid = problem.grid
    band = _VOLTS_A_SHARE * share
    narrowed = grid.replace(
        rating=grid.rating * (1 - share),
        rating_share=grid.rating_share * (1 - share),
        v_min=grid.v_min + band,
        v_max=grid.v_max - band,
    )
    hottest = terms.get("max_temperature")
    return problem.replace(
        grid=narrowed, max_temperature=hottest and hottest - _DEGREES_A_SHARE * share
    )


def _common_margin_cost(problem: td.Problem, draws: dict, terms: dict, chance: float) -> float:
    """That of the least common margin with the same chance, by bisection."""
    low, high, cost = 0.0, 0.5, np.nan
    for _ in range(11):
        share = (low + high) / 2
        found = td.opf(_with_common_margin(problem, share, terms))
        if found.feasible:
            grid = problem.apply(found.x).replace(gen_p=found.flow.gen_p)
            if td.sweep(grid, problem.heat, samples=100_000, **draws, **terms).insecure[0] > chance:
                low = share
                continue
            cost = float(found.cost)
        high = share
    return cost


def costs() -> Rows:
    """The $/h for a risk of 1%, and the chance in a million independent samples"""
    yield "Problem", "No margins", "Ours", "Chance, %", "One common margin"
    with tempfile.TemporaryDirectory() as folder:
        for name, (problem, draws, terms) in _problems(folder).items():
            found = td.opf_for_risk(problem, RISK, **draws)
            fresh = td.sweep(
                found.grid, problem.heat, samples=10**6, seed=_FRESH_SEED, **draws, **terms
            )
            common = _common_margin_cost(problem, draws, terms, RISK)
            figures = (f"{each:,.2f}" for each in (found.cheapest_objective, found.cost))
            yield name, *figures, 100 * fresh.insecure[0], f"{common:,.2f}"


def seeds() -> Rows:
    """100 seeds on ieee30 with one outage, each tested in 200,000 independent samples"""
    yield "Risk, %", "Verdicts that hold", "Chances over the risk", "Median, %", "Highest, %"
    problem = td.load_study("ieee30").problem(outages=["1-2"])
    fresh = {"samples": 200_000, "load_sigma": 0.03, "seed": _FRESH_SEED, "outages": ["1-2"]}
    found = [
        td.opf_for_risk(problem, 0.05, load_sigma=0.03, samples=4000, seed=seed)
        for seed in range(100)
    ]
    chances = np.array([td.sweep(each.grid, problem.heat, **fresh).insecure[0] for each in found])
    holding = sum(each.meets_risk for each in found)
    yield 5, holding, int((chances > 0.05).sum()), 100 * np.median(chances), 100 * chances.max()


def commands() -> Rows:
    """`opf --risk 0.01` with governors and 3% in the loads, from start to exit"""
    yield "Case", "Met", "Price of safety, %", "Seconds", "Peak memory, MB"
    options = "--rise", RISE, "--slack", "governors", "--load-sigma", 0.03, "--risk", RISK
    for case in ("case118_ieee", "case2000_goc"):
        found, *spent = measured("opf", pglib_path(case), *options)
        risk = found["risk"]
        yield case, risk["meets_risk"], 100 * risk["price_of_safety"] / found["cost"], *spent


def draws() -> Rows:
    """A sweep's µs for each scenario and bus, with buses at random places over 1,000 km"""
    yield "Case", "Independent", "Alike over 200 km", "Alike over 10 km"
    for case in ("case1354_pegase", "case9241_pegase"):
        problem = _pglib(case)
        found = td.opf(problem)
        grid = problem.apply(found.x).replace(vm=found.flow.vm, va=found.flow.va)
        north, east = np.random.default_rng(0).uniform(0, 9, (2, grid.topology.n_bus))
        grid = replace(grid, topology=replace(grid.topology, latitude=north, longitude=east))
        samples = 2**24 // grid.topology.n_bus

        def run(length: float | None, grid: td.Grid = grid, samples: int = samples) -> object:
            sigmas = {"load_sigma": 0.002, "correlation_length": length}
            return lambda: td.sweep(
                grid, td.RatedRise(RISE), samples=samples, q_limits=False, **sigmas
            )

        seconds = fastest({length: run(length) for length in (None, 200, 10)}, rounds=2)
        yield case, *(1e6 * each / 2**24 for each in seconds.values())


def training_set() -> Rows:
    """10,000 OPFs of case118 with drawn loads and outages, and 40 of them solved alone"""
    yield "Feasible", "With an outage", "Seconds", "Same verdict", "Largest gap in cost"
    path = pglib_path("case118_ieee")
    rates = "--branch-outage-rate", 0.003, "--gen-outage-rate", 0.01
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "set.h5")
        began = time.perf_counter()
        tdopf("opf", path, "--rise", RISE, "--samples", 10_000, *rates, "--out", out, "--resume")
        seconds = time.perf_counter() - began
        run = dict(td.read_run(out))
    has_outage = ~(run["in_service"].all(axis=1) & run["gen_in_service"].all(axis=1))
    problem = _pglib("case118_ieee")
    rows = np.flatnonzero(has_outage)[:40]
    alone = []
    for row in rows:
        leaves = {name: run[name][row] for name in ("load_p", "load_q")}
        leaves["in_service"] = run["in_service"][row] > 0

        leaves["gen_in_service"] = run["gen_in_service"][row] > 0
        alone.append(td.opf(problem.replace(grid=problem.grid.replace(**leaves))))
    same = sum(each.feasible == run["feasible"][row] for row, each in zip(rows, alone, strict=True))
    gap = np.nanmax(np.abs(np.array([each.cost for each in alone]) / run["cost"][rows] - 1))
    yield int(run["feasible"].sum()), int(has_outage.sum()), seconds, f"{same} of 40", f"{gap:.0e}"


if __name__ == "__main__":
    run_sections(costs, seeds, commands, draws, training_set)
