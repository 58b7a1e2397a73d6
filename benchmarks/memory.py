"""Peak memory, and the time to load large cases: `python -m benchmarks.memory [peaks|loading]`."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from lightsim2grid.network import init_from_matpower

import tdopf_jax as td
from benchmarks.workload import case_path, fastest, hardware, print_table
from tdopf_jax._flow.plan import plan_for

COMMANDS = (
    "sweep ieee30 --samples 1000000 --out {out}",
    "sweep ieee30 --samples 10000000 --out {out}",
    "solve ieee30 --trials 500 --particles 10 --out {out}",
    "solve ieee30 --trials 5000 --particles 10 --out {out}",
    "flow {case_ACTIVSg70k}",
)


def peaks() -> Iterator[tuple[Any, ...]]:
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


def loading() -> Iterator[tuple[Any, ...]]:
    for name in ("case6515rte", "case9241pegase", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        path = case_path(name)
        runs = {"ours": lambda path=path: plan_for.__wrapped__(td.load_case(path).topology)}
        if name == "case9241pegase":
            runs["theirs"] = lambda path=path: init_from_matpower(path)
        seconds, buses = fastest(runs, 3), td.load_case(path).topology.n_bus
        yield name, seconds["ours"], 1e6 * seconds["ours"] / buses, seconds.get("theirs")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(hardware())
    if "loading" not in sys.argv:
        print_table("Whole commands, compilation included", ("Command", "Peak memory, MB"), peaks())
    if "peaks" not in sys.argv:
        header = ("Case", "Seconds", "Microseconds a bus", "`init_from_matpower`, seconds")
        print_table("Loading and planning", header, loading())
