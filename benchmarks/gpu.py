"""What XLA's GPU compiler makes of each batched program: `python -m benchmarks.gpu [PROGRAM ...]`.

A program is a name, or a name and a case, as in `flow:case118`. Nothing is run on a GPU.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import tdopf_jax as td
from benchmarks import a100
from benchmarks.workload import HEAT, case_path, flows_of, print_table, rated_grid
from tdopf_jax._flow.system import System
from tdopf_jax._flow.tiles import tile_width
from tdopf_jax._physics.thermal import LAWS
from tdopf_jax._runs.solve import worker as trials
from tdopf_jax._runs.sweep import worker as scenarios

SMALL, MEDIUM, LARGE = "case_ieee30", "case1354pegase", "case9241pegase"
OPTIMA = 1024

Program = tuple[int, Callable[..., Any], tuple[Any, ...]]
"""The items in its batch, the function, and its arguments."""


def as_on_a_card() -> Any:
    """Groups and solver paths are chosen by the default device."""
    return mock.patch.object(jax, "default_backend", lambda: "gpu")


def _tile_of_loads(name: str) -> tuple[int, tuple[Any, ...]]:
    grid = rated_grid(name)
    system = System(grid.topology, LAWS[0], True, np.dtype(float), False, accelerated=True)
    count = tile_width(system, 2**30)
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
    *("Working memory, GB", "All memory, GB", "Compile, s", "Compile, CPU s"),
)


def row(kind: str, name: str) -> tuple[Any, ...]:
    count, function, arguments = PROGRAMS[kind][0](name)
    with as_on_a_card():
        program = a100.Compiled(function, *arguments)
    return (
        *(kind, name, count),
        *(program.launches(without=scope).total() for scope in ("distributed_slack", None)),
        len(program.atomic_scatters()),
        *(program.working_bytes / 1e9, program.total_bytes / 1e9),
        *(program.seconds, program.cpu_seconds),
    )


def main(words: list[str]) -> None:
    a100.prepare()
    warnings.simplefilter("ignore", td.ModelWarning)
    asked = [word.partition(":")[::2] for word in words or PROGRAMS]
    if unknown := {kind for kind, _ in asked} - set(PROGRAMS):
        raise SystemExit(f"No program {unknown.pop()!r}. There are: {', '.join(PROGRAMS)}.")
    rows = (
        row(kind, name) for kind, case in asked for name in ([case] if case else PROGRAMS[kind][1])
    )
    print_table(f"Compiled for an A100 by JAX {jax.__version__}", HEADER, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
