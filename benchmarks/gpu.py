"""What XLA's GPU compiler makes of each batched program: `python -m benchmarks.gpu [PROGRAM ...]`.

A program is a name, or a name and a case, as in `flow:case118`. Nothing is run on a GPU.
"""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import tdopf_jax as td
from benchmarks import a100
from benchmarks.workload import HEAT, case_path, flows_of, load_scales, print_table, rated_grid
from tdopf_jax._flow.chord.batch import WIDER
from tdopf_jax._flow.system import System
from tdopf_jax._flow.tiles import tile_width
from tdopf_jax._physics.thermal import LAWS
from tdopf_jax._runs.solve import worker as trials
from tdopf_jax._runs.sweep import worker as scenarios

SMALL, MEDIUM, LARGE = "case_ieee30", "case1354pegase", "case9241pegase"
OPTIMA = 1024
LAUNCH_SECONDS, WAIT_SECONDS, SHARE_OF_BANDWIDTH = 5e-6, 30e-6, 0.5
"""Assumed: for a launch, for the host to read a loop's or a branch's condition, and in a gather."""
_WAITS_IN_STEP = 3
_SHARED_SLACK = "distributed_slack/cond"

Program = tuple[int, Callable[..., Any], tuple[Any, ...]]
"""The items in its batch, the function, and its arguments."""


def as_on_a_card() -> Any:
    """Groups and solver paths are chosen by the default device."""
    return mock.patch.object(jax, "default_backend", lambda: "gpu")


def _tile_of_loads(name: str) -> tuple[int, tuple[Any, ...]]:
    grid = rated_grid(name)
    system = System(grid.topology, LAWS[0], True, np.dtype(float), False, accelerated=True)
    count = tile_width(system, 2**30, WIDER)
    loads = jax.ShapeDtypeStruct((count, grid.topology.n_bus), float)
    return count, (grid, HEAT, td.power_flow(grid, HEAT), loads, loads)


def flow(name: str) -> Program:
    def voltages(*arguments: Any) -> Any:
        flows = flows_of(*arguments)
        return flows.vm, flows.va

    count, arguments = _tile_of_loads(name)
    return count, voltages, arguments


def gradient(name: str) -> Program:
    def loss(grid: td.Grid, heat: Any, start: td.Flow, *loads_and_voltages: Any) -> Any:
        *loads, gen_v = loads_and_voltages
        return flows_of(grid.replace(gen_v=gen_v), heat, start, *loads).loss.sum()

    count, arguments = _tile_of_loads(name)
    return count, jax.grad(loss, (3, 4, 5)), (*arguments, arguments[0].gen_v)


def sweep(name: str) -> Program:
    """The job is taken from `sweep` itself, as it is about to run its first block."""

    class Stop(Exception):
        pass

    grid = rated_grid(name)
    with (
        as_on_a_card(),
        mock.patch.object(scenarios.SweepWorker, "run", autospec=True, side_effect=Stop) as run,
    ):
        try:
            td.sweep(grid, HEAT, samples=10**6, outages="worst:2" if name == SMALL else ())
        except Stop:
            job = run.call_args.args[0]
    histogram = jax.ShapeDtypeStruct((len(job.views), len(job.typical), job.bins.count), np.int32)
    own = histogram, np.arange(job.group), {}
    return job.group, scenarios._count_group, ((job, np.int64(0)), own)


def _problem(name: str) -> td.Problem:
    return td.load_study(case_path(name)).problem().replace(grid=rated_grid(name), heat=HEAT)


def swarm(name: str) -> Program:
    problem, search = _problem(name)._formulation, td.Search(trials=10**5)
    with as_on_a_card(), mock.patch.object(trials, "on_devices", lambda function: function):
        count = trials.TrialWorker.of(problem, search).group
        function = trials._program.__wrapped__(search)
    return count, function, ((problem, np.int64(0), None), (np.arange(count), None))


def opf(name: str) -> Program:
    problem = _problem(name)

    def optimum(load_p: Any) -> Any:
        found = td.opf(problem.replace(grid=problem.grid.replace(load_p=load_p)))
        return found.x, found.cost, found.price_p, found.feasible

    loads = jax.ShapeDtypeStruct((OPTIMA, problem.grid.topology.n_bus), float)
    return OPTIMA, jax.vmap(optimum), (loads,)


PROGRAMS = {
    "flow": (flow, (SMALL, MEDIUM, LARGE)),
    "gradient": (gradient, (SMALL, LARGE)),
    "sweep": (sweep, (SMALL, LARGE)),
    "swarm": (swarm, (SMALL, LARGE)),
    "opf": (opf, (SMALL, "case118")),
}
HEADER = (
    *("Program", "Case", "Batch", "Launches", "With a distributed slack", "Atomic float scatters"),
    *("All memory, GB", "Compile, CPU s"),
)
FLOW_HEADER = (
    *("Case", "Launches for the anchor", "For a tile and one step", "For each further step"),
    *(
        "GB for a tile and one step",
        "GB for each further step",
        "Steps",
        "Estimate, flows a second",
    ),
)


def compiled(kind: str, name: str) -> tuple[int, a100.Compiled]:
    count, function, arguments = PROGRAMS[kind][0](name)
    with as_on_a_card():
        return count, a100.Compiled(function, *arguments)


def row(kind: str, name: str, count: int, program: a100.Compiled) -> tuple[Any, ...]:
    launches = (program.launches(scopes).total() for scopes in ([_SHARED_SLACK], []))
    atomic = len(program.atomic_scatters())
    return kind, name, count, *launches, atomic, program.total_bytes / 1e9, program.cpu_seconds


def _steps_needed(name: str) -> int:
    """The most among some scenarios on the JAX path: a tile waits for its slowest."""
    grid = rated_grid(name)
    loads = [load_scales(grid, 64) * np.asarray(each) for each in (grid.load_p, grid.load_q)]
    with mock.patch.dict(os.environ, TDOPF_SOLVER="jax"):
        return int(flows_of(grid, HEAT, td.power_flow(grid, HEAT), *loads).iterations.max())


def flow_row(name: str, count: int, program: a100.Compiled) -> tuple[Any, ...]:
    """For a call of one tile, in which no scenario is left to Newton's method."""
    scopes = _SHARED_SLACK, "left_to_newton", "anchor", "chord_steps"
    call, tile, outside = (program.launches(scopes[:last]) for last in (2, 3, 4))
    step, steps = tile - outside, _steps_needed(name)

    def seconds(launches: Counter[a100.Instruction]) -> float:
        moving = program.bytes_moved(launches) / (SHARE_OF_BANDWIDTH * a100.BANDWIDTH)
        return launches.total() * LAUNCH_SECONDS + moving

    # The last pass only finds that the mismatch is small, and is charged as a whole step.
    total = seconds(call) + steps * seconds(step) + (steps + 1) * _WAITS_IN_STEP * WAIT_SECONDS
    return (
        *(name, (call - tile).total(), tile.total(), step.total()),
        *(program.bytes_moved(tile) / 1e9, program.bytes_moved(step) / 1e9, steps, count / total),
    )


def main(words: list[str]) -> None:
    a100.prepare()
    warnings.simplefilter("ignore", td.ModelWarning)
    asked = [word.partition(":")[::2] for word in words or PROGRAMS]
    if unknown := {kind for kind, _ in asked} - set(PROGRAMS):
        raise SystemExit(f"No program {unknown.pop()!r}. There are: {', '.join(PROGRAMS)}.")
    rows, flow_rows = [], []
    for kind, case in asked:
        for name in [case] if case else PROGRAMS[kind][1]:
            found = compiled(kind, name)
            rows.append(row(kind, name, *found))
            if kind == "flow":
                flow_rows.append(flow_row(name, *found))
    print_table(f"Compiled for an A100 by JAX {jax.__version__}", HEADER, rows)
    if flow_rows:
        print_table("The flow, and an estimate on paper", FLOW_HEADER, flow_rows)


if __name__ == "__main__":
    main(sys.argv[1:])
