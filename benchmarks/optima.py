"""Every known optimum of the 30-bus study, at default settings: `python -m benchmarks.optima`.

A cost or a flow limit as an argument runs those rows alone. With `short`, the swarm is so small
that the polish must do all the work.
"""

import csv
import itertools
import os
import sys
from pathlib import Path

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.workload import hardware, print_table

OPTIMA = Path(__file__).parents[1] / "tests" / "reference" / "optima.csv"
ALLOWED = 0.005
SHORT = {"trials": 2, "particles": 10, "iterations": 20}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    print(hardware())
    study, rows = td.load_study("ieee30"), list(csv.DictReader(OPTIMA.read_text().splitlines()))
    table, missed = [], []
    for cost, limit in itertools.product(("quadratic", "valve-point"), ("terminal", "series")):
        if not set(sys.argv[1:]) <= {cost, limit, "short"}:
            continue
        gaps, violations = [], []
        for row in (row for row in rows if row["cost"] == cost):
            problem = study.problem(
                rise=float(row["rise"]),
                outages=row["outages"].split(),
                cost=cost,
                flow_limit=limit,
                load_vmax=float(row["load_vmax"]),
            )
            found = td.solve(problem, study.search, **(SHORT if "short" in sys.argv else {}))
            gaps.append(found.cost - float(row[limit]))
            violations.append(found.max_violation)
            if not found.feasible or gaps[-1] > ALLOWED:
                missed.append(f"{row} under {limit}: {found}")
        table.append(
            (
                cost,
                limit,
                len(gaps),
                min(gaps),
                max(gaps),
                float(np.max(violations)),
            )
        )
    header = (
        "Cost",
        "Flow limit",
        "Rows",
        "Least gap, $/h",
        "Largest gap, $/h",
        "Largest excess, p.u.",
    )
    print_table("Our cost less the known optimum", header, table)
    if missed:
        raise SystemExit("\n".join(["Missed:", *missed]))


if __name__ == "__main__":
    main()
