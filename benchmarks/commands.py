"""The section of `benchmarks.speed` that times whole commands."""

import re
import subprocess
import sys
import time
from functools import partial

import numpy as np

import tdopf_jax as td
from benchmarks import peers
from benchmarks.workload import (
    CASES,
    CORES,
    HEAT,
    Rows,
    batch_size,
    compiled,
    fastest,
    flows_of,
    load_scales,
    microseconds,
    rated_grid,
    voltages,
    workload,
)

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

    grid = rated_grid(CASES[0])
    scales = load_scales(grid, batch_size(grid))
    runs = {
        setting: peers.lightsim_sweep(CASES[0], grid, scales, setting, CORES)
        for setting in peers.SETTINGS
    }
    theirs = min(microseconds(runs, len(scales)).values())
    tdopf("solve", "ieee30", *FIVE_OUTAGES)
    whole, log = tdopf("solve", "ieee30", *FIVE_OUTAGES, "--trials", "200")
    flows, searching = flows_and_seconds(log)
    theirs = (theirs + min(microseconds(runs, len(scales)).values())) / 2
    for what, seconds in (("the swarm", searching), ("start-up and polish too", whole)):
        ours = 1e6 * seconds / flows
        yield (
            f"`solve`, 5 outages, 200 trials: {what}",
            seconds,
            ours,
            "lightsim2grid, fastest",
            theirs,
            theirs / ours,
        )

    grid, samples = td.load_case("ieee30"), 10**7
    arguments = workload(grid, HEAT, scales := np.random.default_rng(0).normal(1, 0.1, (2**17, 30)))
    runs = {
        "whole result": compiled(flows_of, *arguments)[0],
        "voltages only": compiled(voltages, *arguments)[0],
    }
    tdopf("sweep", "ieee30")
    before = microseconds(runs, len(scales))
    _, log = tdopf("sweep", "ieee30", "--samples", str(samples))
    ours = 1e6 * flows_and_seconds(log)[1] / samples
    for what, after in microseconds(runs, len(scales)).items():
        bare = (before[what] + after) / 2
        yield (
            "`sweep`, 1e7 scenarios",
            ours * samples / 1e6,
            ours,
            f"`power_flow`, {what}",
            bare,
            bare / ours,
        )
