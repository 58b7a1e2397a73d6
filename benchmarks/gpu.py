"""What the GPU's compilers make of each batched program: `python -m benchmarks.gpu [PROGRAM ...]`.

A program is a name, or a name and a case, as in `flow:case118`. Nothing is run on a GPU.
"""

import argparse
import json
import os
import re
import subprocess
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jax
import numpy as np

import tdopf_jax as td
from benchmarks import a100
from benchmarks.workload import (
    HEAT,
    case_path,
    conductors_for,
    flows_of,
    load_scales,
    print_table,
    rated_grid,
)
from tdopf_jax._flow import paths
from tdopf_jax._flow.chord.batch import WIDER
from tdopf_jax._flow.cuda import nvidia
from tdopf_jax._flow.cuda.card import Card, Launch
from tdopf_jax._flow.system import System
from tdopf_jax._flow.tiles import tile_width
from tdopf_jax._physics.thermal import LAWS
from tdopf_jax._runs.solve import worker as trials
from tdopf_jax._runs.sweep import worker as scenarios

SMALL, MEDIUM, LARGE = "case_ieee30", "case1354pegase", "case9241pegase"
PATHS = ("cuda", "jax")
CARD = Card(multiprocessors=108, shared_bytes=163 * 2**10)
LAUNCH_SECONDS, WAIT_SECONDS, SHARE_OF_BANDWIDTH = 5e-6, 30e-6, 0.5
"""Assumed: for a launch, for the host to read a loop's or a branch's condition, and in a gather."""
_WAITS_IN_STEP = 3
_SHARED_SLACK = "distributed_slack/cond"

Program = tuple[int, Callable[..., Any], tuple[Any, ...]]
"""The items in its batch, the function, and its arguments."""


@contextmanager
def as_on_a_card(path: str) -> Iterator[None]:
    """Groups and solver paths are chosen by the default device."""
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(paths, "local_card", lambda: CARD),
        mock.patch.dict(os.environ, TDOPF_SOLVER=path),
    ):
        yield


def _tile_of_loads(name: str) -> tuple[int, tuple[Any, ...]]:
    """As many as make one tile on the JAX path."""
    grid = rated_grid(name)
    system = System(
        grid.topology, LAWS[0], True, np.dtype(float), paths.Kernels(), accelerated=True
    )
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


def security(name: str) -> Program:
    """Outages under the weather, with governors, reactive limits and islands."""
    count, (grid, _, start, *_) = _tile_of_loads(name)

    def voltages(grid: td.Grid, heat: Any, start: td.Flow, row: Any) -> Any:
        options = {"start": start, "islands": "drop", "release_q_limits": True}
        return td.power_flow(td.without(grid, row), heat, **options).vm

    governed = td.distribute_slack(grid, governors=True)
    arguments = governed, conductors_for(grid), start, np.zeros(count, int)
    return count, jax.vmap(voltages, (None, None, None, 0)), arguments


def float32(name: str) -> Program:
    count, function, arguments = flow(name)

    def narrowed(x: Any) -> Any:
        is_double = jax.numpy.result_type(x) == np.float64
        return jax.ShapeDtypeStruct(np.shape(x), np.float32) if is_double else x

    return count, function, jax.tree.map(narrowed, arguments)


def sweep(name: str) -> Program:
    """The job is taken from `sweep` itself, as it is about to run its first block."""

    class Stop(Exception):
        pass

    grid = rated_grid(name)
    with mock.patch.object(scenarios.SweepWorker, "run", autospec=True, side_effect=Stop) as run:
        try:
            td.sweep(
                grid,
                HEAT,
                samples=10**6,
                outages="worst:2" if name == SMALL else (),
                q_limits=False,
            )
        except Stop:
            job = run.call_args.args[0]
    histogram = jax.ShapeDtypeStruct((len(job.views), len(job.typical), job.bins.count), np.int32)
    own = histogram, np.arange(job.group), {}
    return job.group, scenarios._count_group, ((job, np.int64(0)), own)


def _problem(name: str) -> td.Problem:
    return td.load_study(case_path(name)).problem().replace(grid=rated_grid(name), heat=HEAT)


def swarm(name: str) -> Program:
    problem, search = _problem(name)._formulation, td.Search(trials=10**5)
    with mock.patch.object(trials, "on_devices", lambda function: function):
        count = trials.TrialWorker.of(problem, search).group
        function = trials._program.__wrapped__(search)
    return count, function, ((problem, np.int64(0), None), (np.arange(count), None))


PROGRAMS = {
    "flow": (flow, (SMALL, MEDIUM, LARGE)),
    "gradient": (gradient, (SMALL, LARGE)),
    "security": (security, (MEDIUM,)),
    "float32": (float32, (SMALL,)),
    "sweep": (sweep, (SMALL, LARGE)),
    "swarm": (swarm, (SMALL, LARGE)),
}
HEADER = (
    *(
        "Path",
        "Program",
        "Case",
        "Batch",
        "Launches",
        "With a distributed slack",
        "Atomic float scatters",
    ),
    *("All memory, GB", "Compile, CPU s"),
)
KERNEL_HEADER = (
    *("Kernel", "Program", "Case", "Lanes", "Threads", "Shared memory, KB", "Scratch, KB"),
    *("Registers", "Spilled bytes"),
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


def compiled(path: str, kind: str, name: str) -> tuple[int, a100.Compiled, list[Launch]]:
    """The batch's size, its program, and the kernels that this launches."""
    spy = mock.patch.object(Card, "launch", autospec=True, side_effect=Card.launch)
    with as_on_a_card(path):
        # What is solved here, to prepare the program, is lowered for the CPU as usual.
        count, function, arguments = PROGRAMS[kind][0](name)
        with jax.enable_x64(kind != "float32"), spy as launch:
            # A new function each time, or JAX would reuse the other path's trace.
            program = a100.Compiled(lambda *values: function(*values), *arguments)
    return count, program, [call.args[1] for call in launch.call_args_list]


def kernel_rows(kind: str, name: str, launches: list[Launch]) -> Iterator[tuple[Any, ...]]:
    for launch in {each.source: each for each in launches}.values():
        report = subprocess.run(
            ["ptxas", "--verbose", "--gpu-name=sm_80", "--output-file", os.devnull, "-"],
            input=nvidia.compiled(launch.source),
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        kernel = re.findall(r'#include "(\w+)', launch.source)
        kernel += re.findall(r"using Entry = (\w+)", launch.source)
        yield (
            ", ".join(kernel),
            kind,
            name,
            int(re.findall(r"kLanes = (\d+)", launch.source)[0]),
            launch.threads,
            launch.shared_bytes // 1024,
            launch.results[-1].shape[1] // 1024,
            int(re.findall(r"(\d+) registers", report)[0]),
            int(re.findall(r"(\d+) bytes spill stores", report)[0]),
        )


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", default=PROGRAMS)
    parser.add_argument("--path", choices=PATHS, help="by default both")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    asked = [word.partition(":")[::2] for word in options.programs]
    if unknown := {kind for kind, _ in asked} - set(PROGRAMS):
        parser.error(f"No program {unknown.pop()!r}. There are: {', '.join(PROGRAMS)}.")
    a100.prepare()
    warnings.simplefilter("ignore", td.ModelWarning)

    programs, kernels, estimates = [], [], []
    for path in [options.path] if options.path else PATHS:
        for kind, case in asked:
            for name in [case] if case else PROGRAMS[kind][1]:
                count, program, launches = compiled(path, kind, name)
                programs.append((path, *row(kind, name, count, program)))
                kernels += kernel_rows(kind, name, launches)
                if (path, kind) == ("jax", "flow"):
                    estimates.append(flow_row(name, count, program))

    tables = {
        "programs": (f"Compiled for an A100 by JAX {jax.__version__}", HEADER, programs),
        "kernels": ("The kernels, by ptxas", KERNEL_HEADER, kernels),
        "estimates": ("The JAX path's flow, and an estimate on paper", FLOW_HEADER, estimates),
    }
    if options.json:
        named = {
            key: [dict(zip(header, each, strict=True)) for each in rows]
            for key, (_, header, rows) in tables.items()
        }
        print(json.dumps(named))
        return
    for title, header, rows in tables.values():
        if rows:
            print_table(title, header, rows)


if __name__ == "__main__":
    main()
