"""The optimal power flow, beside IPOPT: `python -m benchmarks.opf [SECTION ...]`."""

import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.commands import timed
from benchmarks.workload import RISE, Rows, fastest, load_scales, measured, run_sections
from tests import ipopt
from tests.pglib import FOLDER, pglib_path, published_cost

ALLOWED_GAP = 0.005
"""In %. PGLib's costs have five digits."""
TIMED = (
    "case300_ieee",
    "case1354_pegase",
    "case2383wp_k",
    "case4601_goc",
    "case9241_pegase",
    "case13659_pegase",
)
HEATED = (
    "case1354_pegase",
    "case1951_rte",
    "case2000_goc",
    "case2383wp_k",
    "case2869_pegase",
    "case3120sp_k",
)
PEER_TOLERANCE, _PEER_SECONDS = 1e-6, 60
_SIZES = ((3, 300), (301, 3_000), (3_001, 14_000), (14_001, 80_000))


def _buses(name: str) -> int:
    return int(re.findall(r"\d+", name)[0])


def published() -> Rows:
    """Every PGLib case at the default settings; the gap is our cost over the published one, in %"""
    yield (
        "Buses",
        "Cases",
        "Feasible, and within 0.005% or below",
        "Largest gap",
        "Median iterations",
        "Most",
        "Others",
    )
    names = sorted(path.stem.removeprefix("pglib_opf_") for path in FOLDER.rglob("*.m"))
    for least, most in _SIZES:
        gaps, iterations, missed = [], [], []
        for name in (name for name in names if least <= _buses(name) <= most):
            found = td.opf(td.load_study(pglib_path(name)).problem())
            gaps.append(100 * (float(found.cost) / published_cost(name) - 1))
            iterations.append(int(found.iterations))
            if not (found.feasible and gaps[-1] <= ALLOWED_GAP):
                missed.append(f"{name}: {found}, gap {gaps[-1]:+.4f}")
        figures = f"{np.nanmax(gaps):+.4f}", int(np.median(iterations)), max(iterations)
        yield (
            f"{least:,} to {most:,}",
            len(gaps),
            len(gaps) - len(missed),
            *figures,
            "; ".join(missed),
        )
        jax.clear_caches()


def heated() -> Rows:
    """At a rise of 30 °C; the gap is our cost over IPOPT's, in %"""
    yield "Case", "Cost, $/h", "Feasible", "Gap"
    for name in HEATED:
        study = td.load_study(pglib_path(name))
        found, theirs = (
            td.opf(study.problem(rise=RISE)),
            ipopt.Model(study, RISE, tolerance=1e-8).solve(),
        )
        yield (
            name,
            f"{found.cost:,.2f}",
            bool(found.feasible),
            f"{100 * (found.cost / theirs - 1):+.1e}",
        )


def speed() -> Rows:
    """Seconds for one compiled solve, with its power flow check"""
    yield (
        "Case",
        "IPOPT",
        "Its iterations",
        "Ours",
        "Our iterations",
        "Ratio",
        "Heated",
        "Heated over unheated",
    )
    for name in TIMED:
        study = td.load_study(pglib_path(name))
        peer = ipopt.Model(
            study, tolerance=PEER_TOLERANCE, seconds=_PEER_SECONDS, by_vectors=_buses(name) > 10_000
        )
        run = jax.jit(td.opf)
        cold, hot = study.problem(rise=0.0), study.problem(rise=RISE)
        found, their_cost = run(cold), peer.solve()
        over = "over " * bool(np.isnan(their_cost))
        if not (
            found.feasible
            and run(hot).feasible
            and found.cost
            < (1 + ALLOWED_GAP / 100) * (published_cost(name) if over else their_cost)
        ):
            raise SystemExit(f"{name}: the answers differ.")
        runs = {"cold": lambda: run(cold), "hot": lambda: run(hot)}  # noqa: B023
        ours, theirs = fastest(runs, 3), peer.seconds
        if theirs < 5:
            theirs = min(theirs, fastest({"peer": peer.solve}, 2)["peer"])
        yield (
            name, f"{over}{theirs:.3g}", peer.solver.stats()["iter_count"], ours["cold"],
            int(found.iterations), f"{over}{theirs / ours['cold']:.3g}",
            ours["hot"], ours["hot"] / ours["cold"],
        )  # fmt: skip


def batch() -> Rows:
    """1,000 scenarios of case118 under `vmap`, each load within 10%. IPOPT solves the first 20"""
    yield "Feasible", "Ours, ms each", "Cores in use", "IPOPT, ms each", "Ratio"
    study = td.load_study(pglib_path("case118_ieee"))
    grid, problem = study.grid, study.problem()
    loads = load_scales(grid, 1000) * np.asarray(grid.load_p)
    run = jax.jit(jax.vmap(lambda p: td.opf(problem.replace(grid=grid.replace(load_p=p)))))
    found, theirs = jax.block_until_ready(run(loads)), []
    for load_p, cost in zip(loads[:20], found.cost[:20], strict=True):
        peer = ipopt.Model(
            replace(study, grid=grid.replace(load_p=load_p)), tolerance=PEER_TOLERANCE
        )
        if not abs(cost / peer.solve() - 1) < ALLOWED_GAP / 100:
            raise SystemExit("The answers differ.")
        theirs.append(fastest({"peer": peer.solve}, 1)["peer"])
    began, used = time.perf_counter(), time.process_time()
    ours = fastest({"ours": lambda: run(loads)}, 3)["ours"] / len(loads)
    cores = (time.process_time() - used) / (time.perf_counter() - began)
    yield (
        int(found.feasible.sum()),
        1e3 * ours,
        cores,
        1e3 * np.mean(theirs),
        np.mean(theirs) / ours,
    )


def sampled() -> Rows:
    """`tdopf opf --samples` on case118, with its prices stored, from start to exit"""
    yield "Samples", "Feasible", "Seconds", "Peak memory, MB", "File, MB", "Share of the bare rate"
    path, spent = pglib_path("case118_ieee"), {}
    stored = "controls,price_p,price_q,shadow_flow,shadow_vm,load_p,load_q"
    with tempfile.TemporaryDirectory() as folder:
        for count in (10_000, 100_000):
            out = Path(folder, f"{count}.h5")
            draws = "--samples", count, "--load-sigma", 0.05
            found, *figures = measured("opf", path, *draws, "--store", stored, "--out", out)
            spent[count] = sum(found["feasible"]), *figures, out.stat().st_size / 1e6
        loads = [td.read_run(out)[name][:2000] for name in ("load_p", "load_q")]

    problem = td.load_study(path).problem()

    def one(load_p: jax.Array, load_q: jax.Array) -> td.Optimum:
        return td.opf(problem.replace(grid=problem.grid.replace(load_p=load_p, load_q=load_q)))

    run = jax.jit(jax.vmap(one))
    bare = fastest({"bare": lambda: run(*loads)}, 4)["bare"] / len(loads[0])
    for count, figures in spent.items():
        yield count, *figures, count * bare / figures[1]


def command() -> Rows:
    """`tdopf opf` from start to exit"""
    yield "Case", "Compilation cache", "Seconds", "Over `import jax`", "Peak memory, MB"
    arguments = "-m", "tdopf_jax", "opf", str(pglib_path("case118_ieee"))

    def empty() -> None:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                ["env", f"XDG_CACHE_HOME={folder}", sys.executable, *arguments],
                check=True,
                capture_output=True,
            )

    seconds = fastest(
        {
            "empty": empty,
            "warm": lambda: timed(*arguments),
            "import": lambda: timed("-c", "import jax"),
        }
    )
    for cache in ("empty", "warm"):
        yield "case118_ieee", cache, seconds[cache], seconds[cache] / seconds["import"], None
    _, taken, memory = measured("opf", pglib_path("case78484_epigrids"))
    yield "case78484_epigrids", "empty", taken, None, memory


if __name__ == "__main__":
    # A command's peak memory counts its parent's, so `sampled` goes first.
    run_sections(sampled, published, heated, speed, batch, command)
