"""The optimiser on PGLib's networks: `python -m benchmarks.dispatch [SECTION ...]`."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.workload import case_path, hardware, print_table
from tests import dense
from tests.pglib import pglib_path, published_cost

Rows = Iterator[tuple[Any, ...]]
SMALL = (
    *("case3_lmbd", "case5_pjm", "case14_ieee", "case24_ieee_rts", "case30_as", "case30_ieee"),
    *("case39_epri", "case57_ieee", "case60_c", "case73_ieee_rts", "case89_pegase", "case118_ieee"),
)
LARGER = (
    "case162_ieee_dtc",
    "case179_goc",
    "case197_snem",
    "case200_activ",
    "case300_ieee",
    "case500_goc",
    "case588_sdet",
    "case793_goc",
)


def timed_solve(problem: td.Problem) -> tuple[td.Solution, float]:
    start = time.perf_counter()
    return td.solve(problem), time.perf_counter() - start


def gap(cost: float, name: str) -> str:
    return f"{100 * (cost / published_cost(name) - 1):+.4f}"


def published() -> Rows:
    """Cost over PGLib's published AC cost, in %, at default settings"""
    yield (
        "Case",
        "Typical",
        "`__api`",
        "`__sad`",
        "Excess at a 30 °C rise, by the dense solver",
    )
    for name in SMALL + LARGER:
        forms, cells = (name, f"{name}__api", f"{name}__sad"), []
        for form in forms:
            found = td.solve(td.load_study(pglib_path(form)).problem())
            cells.append(gap(found.cost, form) if found.feasible else "not feasible")
        excess = None
        if name in SMALL:
            found = td.solve(td.load_study(pglib_path(name)).problem(rise=30))
            excess = f"{dense.worst_excess(found.grid, td.RatedRise(30.0)):.0e}"
        yield name, *cells, excess
        jax.clear_caches()


def pypower() -> Rows:
    """Beside PYPOWER's `runopf`; the gap is in %"""
    from matpowercaseframes import CaseFrames
    from pypower.api import ppoption, runopf

    yield "Case", "Our gap", "Seconds, first run", "Seconds, compiled", "Its gap", "Its seconds"
    for name in ("case30_ieee", "case57_ieee", "case118_ieee", "case200_activ", "case300_ieee"):
        problem = td.load_study(pglib_path(name)).problem()
        (_, first), (found, again) = timed_solve(problem), timed_solve(problem)
        frames = CaseFrames(str(pglib_path(name)))
        case = {
            key: getattr(frames, key).to_numpy(float) for key in ("bus", "gen", "branch", "gencost")
        }
        # With fewer than 21 generator columns it takes the case for version 1, and drops limits.
        case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
        start = time.perf_counter()
        theirs = runopf(
            case | {"baseMVA": frames.baseMVA, "version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0)
        )
        seconds = time.perf_counter() - start
        ours = gap(found.cost, name) if found.feasible else "not feasible"
        yield (
            name,
            ours,
            first,
            again,
            gap(theirs["f"], name) if theirs["success"] else "failed",
            seconds,
        )


def outages() -> Rows:
    """Every single outage"""
    yield "Case", "Cost, $/h", "Feasible", "Secured", "Not secured", "Islanding", "Seconds"
    for name in ("case24_ieee_rts", "case57_ieee"):
        found, seconds = timed_solve(td.load_study(pglib_path(name)).problem(outages="all"))
        yield (
            name,
            f"{found.cost:.2f}",
            found.feasible,
            len(found.states) - 1,
            len(found.not_secured),
            len(found.islanding),
            seconds,
        )


def case2383wp() -> Rows:
    """MATPOWER's case2383wp at a 30 °C rise"""
    yield "Controls", "Cost, $/h", "Feasible", "Largest excess, p.u.", "Seconds"
    found, seconds = timed_solve(td.load_study(case_path("case2383wp")).problem(rise=30))
    yield len(found.x), f"{found.cost:.2f}", found.feasible, found.max_violation, seconds


SECTIONS = {f.__name__: f for f in (published, pypower, outages, case2383wp)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    warnings.simplefilter("ignore", td.ModelWarning)
    print(hardware())
    for section in sys.argv[1:] or SECTIONS:
        table = SECTIONS[section]()
        print_table(SECTIONS[section].__doc__, next(table), table)
