"""A GO Competition scenario, on the public API alone: `python -m benchmarks.go SCENARIO --out DIR`.

SCENARIO is a folder with case.raw, case.rop, case.inl and case.con.
"""

import argparse
import dataclasses
import logging
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.go_rules import PENALTY, Point, Scenario, SolutionText

_SEARCH_SECONDS = 510.0
"""Of the ten minutes. The round that is then under way, and its actions, take the rest."""
_SECONDS_AN_ACTION = 0.08
"""For each contingency, of the 0.2 s that its solution may take."""
_MOST_BUS_STATES = 30_000_000
_BUS_STATES_HELD = 1_500_000
"""With more buses times contingencies than the first, the dispatch is made for the worst."""
_BUS_STATES_AT_ONCE = 2**18
_HARD_PRICE = 1e4
"""A hard limit costs so many times the first MW of imbalance, by which it can always be kept."""
_VOLTAGE_IN_POWER = 30.0
"""About the p.u. of imbalance that mend a p.u. of voltage."""
_ROOM = 1.0, 1.02, 1.1, 1.5, 3.0
"""The intact network's ratings are soft too, so they are raised if no dispatch keeps them."""


class Result(NamedTuple):
    without_outages: float
    cost: float
    intact_penalty: float
    penalties: np.ndarray
    """By contingency, before they are weighted."""
    dispatch_seconds: float
    contingency_seconds: float

    @property
    def score(self) -> float:
        return self.cost + (self.intact_penalty + float(self.penalties.mean())) / 2


def _problem(study: td.Study, outages: list[str], rise: float | None) -> td.Problem:
    base, weight = study.grid.topology.base_mva, 0.5 / len(study.outages)
    soft = ",".join(f"{start / base}:{weight * price * base}" for start, price in PENALTY)
    hard = _HARD_PRICE * weight * PENALTY[0][1] * base
    return study.problem(
        rise=rise,
        outages=outages,
        slack="area-governors",
        release_q_limits=True,
        regulate="none",  # by its rules, each unit holds its own bus
        switch_shunts=bool(study.shunts),
        unserved_price=soft,
        violation_price=f"{soft},voltage={hard},slack={hard}",
    )


def _started_at(study: td.Study, flow: td.Flow) -> td.Study:
    return dataclasses.replace(study, grid=study.grid.replace(vm=flow.vm, va=flow.va))


def _without_outages(study: td.Study, rise: float | None) -> tuple[td.Study, td.Grid, td.Optimum]:
    for room in _ROOM:
        eased = dataclasses.replace(study, grid=study.grid.replace(rating=room * study.grid.rating))
        problem = _problem(eased, [], rise)
        if (found := td.opf(problem)).has_dispatch:
            grid = problem.apply(found.x).replace(vm=found.flow.vm, va=found.flow.va)
            return _started_at(eased, found.flow), grid, found
    raise SystemExit(f"The intact network has no dispatch: {found}.")


def _worth_holding(study: td.Study, grid: td.Grid, rise: float | None) -> np.ndarray:
    """The places of the contingencies that the dispatch is made for."""
    if len(study.outages) * grid.topology.n_bus <= _MOST_BUS_STATES:
        return np.arange(len(study.outages))
    found = td.screen(
        grid,
        study.heating(rise),
        outages=study.outages,
        outage_rating="C",
        flow_limit="current",
        release_q_limits=True,
    )
    voltage = np.abs(found.worst_vm - found.worst_vm_limit) * (found.voltage_violations > 0)
    harm = np.nan_to_num(found.violation + _VOLTAGE_IN_POWER * voltage, nan=np.inf)
    worst = found.name[np.argsort(-harm, kind="stable")[: _BUS_STATES_HELD // grid.topology.n_bus]]
    return np.flatnonzero(np.isin([each.rpartition("=")[0] for each in study.outages], worst))


def _point(grid: td.Grid, flow: td.Flow) -> Point:
    metal = td.RatedRise(0.0)
    resistance = grid.r * (flow.temperature + metal.t_f) / (metal.reference + metal.t_f)
    return Point(flow.vm, flow.va, grid.shunt_b, flow.gen_p, flow.gen_q, resistance)  # type: ignore[arg-type]


def _after_outages(
    scenario: Scenario, problem: td.Problem, best: td.Optimum, actions: td.Actions, intact: Point
) -> Iterator[Point]:
    def solve(
        grid: td.Grid, actions: td.Actions, outage: td.Contingency, place: jax.Array
    ) -> Point:
        grid = td.without(actions.apply(grid, place), outage)
        flow = td.power_flow(grid, problem.heat, tolerance=1e-10, release_q_limits=True)
        return _point(grid, flow)

    batched, grid = jax.jit(jax.vmap(solve, (None, None, 0, 0))), problem.apply(best.x)
    # An outage that repeats another is no state of the problem.
    state_of = {each.rpartition("=")[2]: None for each in scenario.study.outages}
    state_of = {elements: place for place, elements in enumerate(state_of)}
    places = np.array([state_of[each.rpartition("=")[2]] for each in scenario.study.outages])
    count, size = len(places), min(_BUS_STATES_AT_ONCE // grid.topology.n_bus + 1, len(places))
    for first in range(0, count, size):
        own = np.minimum(np.arange(first, first + size), count - 1)
        outages = jax.tree.map(lambda rows, own=own: rows[own], scenario.outages)
        batch = jax.device_get(batched(grid, actions, outages, places[own]))
        for lane, number in enumerate(range(first, min(first + size, count))):
            point = Point._make(each[lane] for each in batch)
            yield scenario.within_rules(
                intact if np.isnan(point.vm).any() else point, intact, number
            )


def solve(folder: Path, out: Path, rise: float | None = None, hold_all: bool = False) -> Result:
    began, scenario = time.monotonic(), Scenario(folder)
    study, grid, unsecured = _without_outages(scenario.study, rise)
    held = np.arange(len(study.outages)) if hold_all else _worth_holding(study, grid, rise)
    problem = _problem(study, [study.outages[k] for k in held], rise)
    best = td.opf(problem, time_limit=max(_SEARCH_SECONDS - (time.monotonic() - began), 0.0))
    if not best.has_dispatch or best.actions is None:
        raise SystemExit(f"No dispatch was found: {best}.")
    flow, text = jax.device_get(best.flow), SolutionText(scenario)
    intact = jax.device_get(_point(problem.apply(best.x), flow))
    intact = scenario.within_rules(intact, intact, None)
    out.mkdir(parents=True, exist_ok=True)
    (out / "solution1.txt").write_text(text.of(intact, None))
    dispatched = time.monotonic()

    every = _problem(_started_at(study, flow), list(study.outages), rise)
    place = {name: k for k, name in enumerate(every.outages)}
    renumbered = np.array([place[name] for name in problem.outages])[
        np.asarray(best.actions.outage)
    ]
    actions = dataclasses.replace(best.actions, outage=renumbered)
    if len(problem.outages) < len(every.outages):
        seconds = _SECONDS_AN_ACTION * len(every.outages)
        actions = every.actions(best.x, actions, tidy=False, time_limit=seconds)
    penalties = []
    with (out / "solution2.txt").open("w") as file:
        for number, point in enumerate(_after_outages(scenario, every, best, actions, intact)):
            file.write(text.of(point, number))
            penalties.append(scenario.penalty(point, number))
    return Result(
        without_outages=float(unsecured.cost),
        cost=scenario.cost(intact),
        intact_penalty=scenario.penalty(intact, None),
        penalties=np.array(penalties),
        dispatch_seconds=dispatched - began,
        contingency_seconds=time.monotonic() - dispatched,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", type=Path)
    parser.add_argument(
        "--out", type=Path, required=True, help="The folder for the solution files."
    )
    parser.add_argument(
        "--rise", type=float, help="Heat the lines, in the score too. The competition did not."
    )
    parser.add_argument(
        "--hold-all", action="store_true", help="Hold every contingency, even on the largest grids."
    )
    parser.add_argument("--verbose", action="store_true", help="Show the optimiser's rounds.")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", td.ModelWarning)
    logging.basicConfig(format="%(relativeCreated)8.0f ms %(message)s")
    logging.getLogger("tdopf_jax").setLevel(logging.INFO if given.verbose else logging.WARNING)
    found = solve(given.scenario, given.out, given.rise, given.hold_all)
    np.savetxt(given.out / "penalties.txt", found.penalties)
    excess, count = found.score / found.without_outages - 1, len(found.penalties)
    print(
        f"Score {found.score:.2f}, which is {excess:.4%} over the optimum with no outages, "
        f"{found.without_outages:.2f}.\n"
        f"Cost {found.cost:.2f}; penalty {found.intact_penalty:.2f} when intact, and "
        f"{found.penalties.mean():.2f} on average in {count} contingencies.\n"
        f"The dispatch took {found.dispatch_seconds:.0f} s, and the contingencies' solutions "
        f"{found.contingency_seconds:.0f} s, or {found.contingency_seconds / count:.3f} s each."
    )


if __name__ == "__main__":
    main()
