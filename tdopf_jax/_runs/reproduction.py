"""The paper's tables, run at its own settings. Each column of a table is one resumable run."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases import data_folder, load_study
from tdopf_jax._flow import solver_path
from tdopf_jax._opf.formulation import Formulation, fresh_flows
from tdopf_jax._opf.problem import formulation_of
from tdopf_jax._opf.settings import PaperSearch, Search
from tdopf_jax._opf.trials import Trials, judge, polish_best
from tdopf_jax._runs.blocks import OnProgress, run_blocks
from tdopf_jax._runs.dispatch_file import problem_settings, problem_variables
from tdopf_jax._runs.layout import Variable, labels
from tdopf_jax._runs.reader import Run
from tdopf_jax._runs.store import Description, open_store
from tdopf_jax._runs.trials import HISTORY_ROWS, SWARM_ROWS, TrialJob
from tdopf_jax._security import screen
from tdopf_jax._security.limits import FEASIBLE

TABLES = (2, 3, 4, 5, 6, 7, 8, 9)
SEVERITY_TABLE = 5
PUBLISHED_TRIALS = 50
PUBLISHED_SPREAD = {"mean": 800.5708, "worst": 802.8181, "deviation": 0.3978}
"""Of Table 2's trials."""
_PARTICLES_AND_ITERATIONS = {
    2: (50, 150),
    3: (10, 150),
    4: (50, 200),
    6: (10, 250),
    7: (10, 250),
    8: (20, 300),
    9: (20, 300),
}

Cell = dict[str, Any]


@dataclass(frozen=True)
class Column:
    table: int
    cost: str
    outage: str
    load_vmax: float
    flow_limit: str
    published: tuple[dict[str, str], ...]
    """One row for each rise."""

    @property
    def name(self) -> str:
        unlimited = "no-flow-limits" if self.flow_limit == "none" else ""
        return "_".join(filter(None, (f"table{self.table}", self.outage, unlimited)))

    @property
    def rises(self) -> np.ndarray:
        return np.array([float(row["rise"]) for row in self.published])


@dataclass(frozen=True, eq=False)
class ColumnResult:
    """Arrays are (rise, trial, ...)."""

    column: Column
    cells: list[Cell]
    swarm_costs: np.ndarray
    history: np.ndarray


def _published(name: str) -> list[dict[str, str]]:
    with open(data_folder() / name, newline="") as stream:
        return list(csv.DictReader(stream))


def columns(tables: Sequence[int]) -> Iterator[Column]:
    for (table, outage), group in groupby(
        _published("published.csv"), lambda row: (int(row["table"]), row["outage"])
    ):
        rows = tuple(group)
        # Table 4's published costs are out of reach within the flow limits, so it runs both ways.
        for flow_limit in ("series", "none") if table == 4 else ("series",):
            if table in tables:
                yield Column(
                    table, rows[0]["cost"], outage, float(rows[0]["load_vmax"]), flow_limit, rows
                )


def severity_cells() -> list[Cell]:
    grid = load_study("ieee30").grid
    ranking = screen(grid)
    ours = dict(zip(ranking.row.tolist(), ranking.severity.tolist(), strict=True))
    return [
        {
            "table": SEVERITY_TABLE,
            "outage": row["outage"],
            "published": float(row["severity"]),
            "severity": ours[grid.topology.branch_row(row["outage"])],
            "solver_path": solver_path(),
        }
        for row in _published("severity.csv")
    ]


def search_for(trials: int, seed: int, resumed: Path | None) -> Search:
    """A folder that was begun with the swarm of `solve` goes on with it."""
    begun = sorted(resumed.glob("table*.h5")) if resumed else []
    if begun and "undo_worse_moves" not in Run(begun[0]).settings:
        return Search(trials=trials, seed=seed, start="random")
    return PaperSearch(trials=trials, seed=seed)


def run_column(
    column: Column,
    search: Search,
    out: Path | None,
    resume: bool,
    overwrite: bool,
    client: Any,
    progress: OnProgress | None,
) -> ColumnResult:
    study, rises = load_study("ieee30"), column.rises
    particles, iterations = _PARTICLES_AND_ITERATIONS[column.table]
    search, trials = replace(search, particles=particles, iterations=iterations), search.trials

    def at(rise: float) -> Formulation:
        problem = study.problem(
            rise=rise,
            outages=column.outage.split(),
            cost=column.cost,
            flow_limit=column.flow_limit,
            load_vmax=column.load_vmax,
        )
        return formulation_of(problem, "reproduce")

    problem = at(0.0)
    head = problem_variables(problem) | labels(rise=rises)
    settings = asdict(search) | problem_settings(problem, head)
    head |= labels(iteration=np.arange(1, search.iterations + 1))
    count = len(rises) * trials
    about = Description(
        "column",
        column.name,
        "trial",
        count,
        settings,
        SWARM_ROWS | HISTORY_ROWS,
    )
    with open_store(out, about, resume, overwrite) as store:
        job = TrialJob.of(problem, search, rises=rises)
        if not store.complete:
            store.begin(head)
        for _ in (
            ()
            if store.complete
            else run_blocks(job, count, store, job.usual_block_size, client, progress)
        ):
            pass
        x, history, penalised_cost, violation = (
            store.rows(name).reshape(len(rises), trials, -1)
            for name in ("swarm_controls", *HISTORY_ROWS)
        )
        stored = store.recall("polished_controls")
        cells, polished, costs = [], [], []
        for index, rise in enumerate(rises.tolist()):
            heated = at(rise)
            swarm = judge(heated, x[index])
            best = (
                polish_best(heated, swarm, ())[0]
                if stored is None
                else judge(heated, stored[index][None])
            )
            fittest = (each[index, :, -1] for each in (history, penalised_cost, violation))
            cells.append(_cell(column, index, heated, swarm, best) | _papers_measure(*fittest))
            polished.append(best.x[best.ranking()[0]])
            costs.append(swarm.cost)
        if not store.complete:
            store.finish(
                {"polished_controls": Variable("rise control", "", polished)}, {"cells": cells}
            )
    return ColumnResult(column, cells, np.array(costs), history)


def _papers_measure(fitness: np.ndarray, cost: np.ndarray, violation: np.ndarray) -> Cell:
    """Of each trial's fittest point, which the penalty leaves a little outside the limits."""
    best, solved = fitness.argmin(), fitness[np.isfinite(fitness)]
    return {
        "penalised": float(fitness[best]),
        "penalised_cost": float(cost[best]),
        "penalised_violation": float(violation[best]),
        "penalised_mean": float(fitness.mean()),
        "penalised_worst": float(fitness.max()),
        "penalised_deviation": float(solved.std(ddof=1)) if len(solved) > 1 else np.nan,
    }


def _cell(
    column: Column, index: int, problem: Formulation, swarm: Trials, polished: Trials
) -> Cell:
    row = column.published[index]
    cell: Cell = {
        "table": column.table,
        "outage": column.outage,
        "rise": float(row["rise"]),
        "flow_limit": column.flow_limit,
        "published": float(row["published_cost"]),
        "published_loss": float(row["published_loss"] or "nan"),
    }
    for name, trials in (("swarm", swarm), ("polished", polished)):
        best = trials.ranking()[0]
        cell[name] = float(trials.cost[best])
        cell[f"{name}_loss"] = float(np.asarray(fresh_flows(problem, trials.x[best]).loss)[0])
        cell[f"{name}_feasible"] = bool(trials.violation[best] <= FEASIBLE)
    deviation = float(swarm.cost.std(ddof=1)) if len(swarm.cost) > 1 else np.nan
    spread = {
        "swarm_mean": float(swarm.cost.mean()),
        "swarm_worst": float(swarm.cost.max()),
        "swarm_deviation": deviation,
    }
    return cell | spread | {"solver_path": solver_path()}
