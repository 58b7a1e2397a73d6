"""Memory, and the time to load large cases: `python -m benchmarks.memory [SECTION ...]`."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from lightsim2grid.network import init_from_matpower

import tdopf_jax as td
from benchmarks.workload import Rows, case_path, fastest, run_sections
from tdopf_jax._flow.plan import plan_for

COMMANDS = (
    "sweep ieee30 --no-q-limits --samples 1000000 --out {out}",
    "sweep ieee30 --no-q-limits --samples 10000000 --out {out}",
    "solve ieee30 --trials 500 --particles 10 --out {out}",
    "solve ieee30 --trials 5000 --particles 10 --out {out}",
    "flow {case_ACTIVSg70k}",
)


def peaks() -> Rows:
    """Whole commands, compilation included"""
    yield "Command", "Peak memory, MB"
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            names = {"out": f"{folder}/run.h5", "case_ACTIVSg70k": case_path("case_ACTIVSg70k")}
            words = [word.format(**names) for word in command.split()]
            process = subprocess.Popen(
                [sys.executable, "-m", "tdopf_jax", *words],
                env=os.environ | {"XDG_CACHE_HOME": folder},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit(f"{command} failed.")
        shown = command.format(out="run.h5", case_ACTIVSg70k="case_ACTIVSg70k.m")
        yield f"`{shown}`", usage.ru_maxrss * 1024 / 1e6


def loading() -> Rows:
    """Loading and planning"""
    yield "Case", "Seconds", "Microseconds a bus", "`init_from_matpower`, seconds"
    for name in ("case6515rte", "case9241pegase", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        path = case_path(name)
        runs = {"ours": lambda path=path: plan_for.__wrapped__(td.load_case(path).topology)}
        if name == "case9241pegase":
            runs["theirs"] = lambda path=path: init_from_matpower(path)
        seconds, buses = fastest(runs, 3), td.load_case(path).topology.n_bus
        yield name, seconds["ours"], 1e6 * seconds["ours"] / buses, seconds.get("theirs")


def networks() -> Rows:
    """Different networks on the JAX path, in one process"""
    yield "Networks", "Converged", "Most memory maps", "Peak memory, MB"
    files = sorted(case_path("case9").parent.glob("case*.m"), key=lambda file: file.stat().st_size)
    grids = {}
    for file in files:
        if len(grids) < 30 and (grid := td.load_case(file)).topology.n_bus not in grids:
            grids[grid.topology.n_bus] = grid
    converged, maps = 0, []
    with mock.patch.dict(os.environ, TDOPF_SOLVER="jax"):
        for grid in grids.values():
            converged += bool(td.power_flow(grid).converged)
            maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
    yield len(grids), converged, max(maps), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    run_sections(peaks, loading, networks)
