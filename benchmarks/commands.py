"""The section of `benchmarks.speed` that times whole commands."""

import re
import subprocess
import sys
import time
from functools import partial

from benchmarks import peers
from benchmarks.workload import (
    CASES,
    Rows,
    batch_size,
    fastest,
    load_scales,
    microseconds,
    rated_grid,
)
from benchmarks.workloads import fastest_sweep

FIVE_OUTAGES = [word for name in ("1-2", "1-3", "3-4", "2-5", "4-6") for word in ("--outage", name)]


def timed(*command: str) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *command], check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done.stderr


def flows_and_seconds(log: str) -> tuple[float, float]:
    flows, seconds = re.findall(r"([\d,]+) power flows in ([\d.]+) s", log)[0]
    return float(flows.replace(",", "")), float(seconds)


def commands() -> Rows:
    """Whole commands, from start to exit, with a warm compilation cache"""
    yield "Command", "Seconds", "Time a flow", "Compared with", "Its time", "Our rate over its"
    tdopf = partial(timed, "-m", "tdopf_jax")
    seconds = fastest(
        {"flow": lambda: tdopf("flow", "ieee30"), "import": lambda: timed("-c", "import jax")}, 7
    )
    yield (
        "`flow ieee30`",
        seconds["flow"],
        None,
        "`import jax`, seconds",
        seconds["import"],
        seconds["import"] / seconds["flow"],
    )

    make_run = "solve", "ieee30", *FIVE_OUTAGES
    tdopf(*make_run)
    seconds = fastest(
        {"run": lambda: tdopf(*make_run), "import": lambda: timed("-c", "import jax")}, 3
    )
    yield (
        "`make run`",
        seconds["run"],
        None,
        "`import jax`, seconds",
        seconds["import"],
        seconds["import"] / seconds["run"],
    )

    grid = rated_grid(CASES[0])
    scales = load_scales(grid, batch_size(grid))
    peer = {"peer": fastest_sweep(CASES[0], grid, peers.Scales(scales))}
    sweep = "sweep", "ieee30", "--no-q-limits"  # as the peer solves it
    tdopf(*sweep)
    for name, command in {
        "The swarm of `make run`, with 100 trials": (*make_run, "--trials", "100"),
        "`sweep ieee30 --no-q-limits`, 5e6 scenarios": (*sweep, "--samples", str(5 * 10**6)),
    }.items():
        before = microseconds(peer, len(scales))["peer"]
        flows, seconds = flows_and_seconds(tdopf(*command)[1])
        ours, theirs = 1e6 * seconds / flows, min(before, microseconds(peer, len(scales))["peer"])
        yield name, seconds, ours, "lightsim2grid", theirs, theirs / ours
