"""Time each workload on a GPU: `python -m benchmarks.card [workloads|shapes] [CASE ...]`.

`workloads` sets the GPU kernel beside the JAX path on the same card, and beside the CPU kernel on
all of the machine's cores. `shapes` times the kernel with other shapes of thread block.

A network's contenders are processes that compile side by side, and are then timed one at a time.
"""

import argparse
import multiprocessing
import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.workload import CORES, HEAT, case_path, print_table, rated_grid
from tdopf_jax._flow import paths
from tdopf_jax._runs.solve.worker import TrialWorker
from tdopf_jax._search.presolve import run_presolve

TUNED_ON = ("case_ieee30", "case1354pegase", "case9241pegase")
HELD_OUT = ("case_ACTIVSg500", "case3120sp")
"""Choose no shape by these."""
PATHS = ("cuda", "jax", "native")
SHAPES: tuple[Mapping[str, int], ...] = (
    {},
    {"threads": 256},
    {"threads": 1024},
    {"most_lanes": 4},
    {"most_lanes": 16},
    {"fewest_blocks": 1},
    {"fewest_blocks": 4},
    {"shared_bytes": 128 * 2**10},
    {"fewest_blocks": 0, "most_lanes": 2},  # two lanes, even where they overflow shared memory
    {"fewest_blocks": 0, "most_lanes": 8},
)
_CHECKED = 32
_SECONDS_OF_TIMING = 1.0
_ON_CPU = paths.Kernels(cpu=True)


class Timed(NamedTuple):
    flows: int
    run: Callable[[], Any]
    """Its first array begins with the same scenarios on every path."""


class Scenarios:
    """Heated, to 1e-8 p.u., from the base case's solution. Each method is a workload."""

    def __init__(self, case: str, bus_solves: int) -> None:
        with jax.default_device(jax.devices("cpu")[0]):
            self.grid = jax.device_get(rated_grid(case))
            self.base = jax.device_get(td.power_flow(self.grid, HEAT))
        self.case = case
        self.count = max(8 * _CHECKED, bus_solves // self.grid.topology.n_bus)

    def _scales(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(0.9, 1.1, (count, self.grid.topology.n_bus))

    def _flow(self, scale: Any, level: Any = 1.0, **options: Any) -> td.Flow:
        grid = self.grid.replace(
            load_p=self.grid.load_p * scale * level,
            load_q=self.grid.load_q * scale * level,
            gen_p=self.grid.gen_p * level,
        )
        return td.power_flow(grid, HEAT, start=self.base, **options)

    def _batch(self, one: Callable[..., Any], *rows: np.ndarray) -> Timed:
        function, on_device = jax.jit(jax.vmap(one)), jax.device_put(rows)
        return Timed(len(rows[0]), lambda: function(*on_device))

    def loads(self) -> Timed:
        return self._batch(lambda scale: _voltages(self._flow(scale)), self._scales(self.count))

    def day(self) -> Timed:
        levels = np.random.default_rng(1).uniform(0.75, 1.05, self.count // 4)
        scales = self._scales(len(levels))
        return self._batch(lambda scale, level: _voltages(self._flow(scale, level)), scales, levels)

    def outages(self) -> Timed:
        def one(row: Any) -> Any:
            return _voltages(td.power_flow(td.without(self.grid, row), HEAT, start=self.base))

        branches = self.grid.topology.n_branch
        return self._batch(one, np.arange(max(branches, self.count // 8)) % branches)

    def reactive_limits(self) -> Timed:
        def one(scale: Any) -> Any:
            return _voltages(self._flow(scale, release_q_limits=True))

        return self._batch(one, self._scales(self.count // 8))

    def gradients(self) -> Timed:
        slope = jax.grad(lambda scale: self._flow(scale).loss)
        return self._batch(slope, self._scales(self.count // 4))

    def sweep(self) -> Timed:
        options = {"samples": 2 * self.count, "load_sigma": 0.03, "store": ["loss"]}
        return Timed(
            2 * self.count, lambda: td.sweep(self.grid, HEAT, q_limits=False, **options)["loss"]
        )

    def swarm(self) -> Timed:
        """Its trials alone. The optimum that they start near is the CPU's work on every path."""
        study = td.load_study(case_path(self.case))
        problem = study.problem().replace(grid=self.grid, heat=HEAT)._formulation
        search = td.Search(iterations=30)
        with jax.default_device(jax.devices("cpu")[0]):
            start = jax.device_get(run_presolve(replace(problem, kernels=_ON_CPU), search))
        flows = search.particles * (2 * search.iterations + 1)
        search = replace(search, trials=max(CORES, 4 * self.count // flows))
        worker = TrialWorker.of(problem.started_at(start.vm, start.va), search, seeds=start.seeds)

        def run() -> np.ndarray:
            # Later iterations amplify rounding, so only the first is compared.
            return worker.run(0, search.trials, {}).rows["history_fitness"][:, 0]

        return Timed(search.trials * flows, run)


WORKLOADS = ("loads", "day", "outages", "reactive_limits", "gradients", "sweep", "swarm")


def _voltages(flow: td.Flow) -> tuple[Any, Any]:
    return flow.vm, flow.va


@dataclass(frozen=True)
class Contender:
    case: str
    workload: str
    path: str
    bus_solves: int
    shape: Mapping[str, int] = field(default_factory=dict)


class Result(NamedTuple):
    rate: float = np.nan
    first_seconds: float = np.nan
    answers: np.ndarray = np.full(1, np.nan)


def _ready(contender: Contender) -> Timed:
    os.environ["TDOPF_SOLVER"] = contender.path
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", td.ModelWarning)
    if contender.path == "native":
        jax.config.update("jax_platforms", "cpu")
        if contender.workload in ("sweep", "swarm"):  # as their commands do
            jax.config.update("jax_num_cpu_devices", CORES)
    if contender.shape:
        card = replace(paths.local_card(), **contender.shape)
        paths.local_card = lambda: card
    return getattr(Scenarios(contender.case, contender.bus_solves), contender.workload)()


def _compete(contender: Contender, compiled: Any, stopwatch: Any) -> Result:
    try:
        timed, began = _ready(contender), time.perf_counter()
        answers = np.asarray(jax.tree.leaves(timed.run())[0][:_CHECKED])
        first_seconds = time.perf_counter() - began
    except Exception:
        print(contender, traceback.format_exc(limit=-1), flush=True)
        return Result()
    finally:
        compiled.wait()
    seconds = list[float]()
    with stopwatch:
        while len(seconds) < 5 and sum(seconds) < _SECONDS_OF_TIMING:
            began = time.perf_counter()
            jax.block_until_ready(timed.run())
            seconds.append(time.perf_counter() - began)
    return Result(timed.flows / min(seconds), first_seconds, answers)


def race(contenders: list[Contender]) -> list[Result]:
    spawn = multiprocessing.get_context("spawn")
    with spawn.Manager() as manager, ProcessPoolExecutor(len(contenders), spawn) as pool:
        shared = manager.Barrier(len(contenders)), manager.Lock()
        running = [pool.submit(_compete, each, *shared) for each in contenders]
        return [each.result() for each in running]


def difference(found: Result, expected: Result) -> float:
    """Of the largest value. It is infinite unless the same scenarios failed."""
    count = min(len(found.answers), len(expected.answers))
    ours, theirs = found.answers[:count], expected.answers[:count]
    if not np.array_equal(np.isnan(ours), np.isnan(theirs)) or np.isnan(theirs).all():
        return np.inf
    return float(np.nanmax(np.abs(ours - theirs)) / np.nanmax(np.abs(theirs)))


def workloads(options: argparse.Namespace) -> Iterator[tuple[Any, ...]]:
    """Flows a second"""
    yield (
        *("Case", "Workload", "GPU kernel", "JAX path", "CPU kernel", "Over JAX", "Over the CPU"),
        *("Kernel's difference", "JAX's difference", "First call of each, s"),
    )
    for case in options.cases or TUNED_ON + HELD_OUT:
        results = race(
            [
                Contender(case, workload, path, options.bus_solves)
                for workload in options.only or WORKLOADS
                for path in PATHS
            ]
        )
        for number, workload in enumerate(options.only or WORKLOADS):
            kernel, plain, cpu = own = results[len(PATHS) * number :][: len(PATHS)]
            yield (
                *(case, workload, kernel.rate, plain.rate, cpu.rate),
                *(kernel.rate / plain.rate, kernel.rate / cpu.rate),
                *(difference(kernel, cpu), difference(plain, cpu)),
                ", ".join(f"{each.first_seconds:.0f}" for each in own),
            )


def shapes(options: argparse.Namespace) -> Iterator[tuple[Any, ...]]:
    """The GPU kernel's flows a second, with these fields of its Card changed"""
    yield "Case", "Workload", "Change", "Rate", "Over the default", "Difference"
    for case in options.cases or TUNED_ON:
        for workload in options.only or ("loads", "outages"):
            results = race(
                [Contender(case, workload, "cuda", options.bus_solves, each) for each in SHAPES]
            )
            for shape, found in zip(SHAPES, results, strict=True):
                gain = found.rate / results[0].rate
                yield case, workload, shape, found.rate, gain, difference(found, results[0])


def main() -> None:
    sections = {"workloads": workloads, "shapes": shapes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", nargs="?", choices=sections, default="workloads")
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--only", action="append", choices=WORKLOADS)
    parser.add_argument("--bus-solves", type=int, default=2**25, help="in a batch of loads")
    options = parser.parse_args()
    rows = sections[options.section](options)
    print_table(f"{sections[options.section].__doc__}; {CORES} cores", next(rows), rows)


if __name__ == "__main__":
    main()
