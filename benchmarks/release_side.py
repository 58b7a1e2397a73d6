"""One side of `benchmarks.release`. It uses only what every release since the second has."""

import pickle
import sys
import time
import warnings
from functools import cache, partial

import jax
import numpy as np
from workload import CORES, HEAT, batch_size, compiled, conductors_for, load_scales, rated_grid

import tdopf_jax as td

_BUS_SOLVES, _MOST_OUTAGE_BUS_SOLVES = 1_000_000, 4_000_000
grid_of = cache(rated_grid)


def batch(grid, heat, change, by_scenario, starts=True, path="auto", **options):
    """The voltages of each changed grid; or with no start, the whole result."""

    def one(grid, heat, start, own):
        flow = td.power_flow(change(grid, own), heat, start=start, **options)
        return (flow.vm, flow.va) if starts else flow

    start = td.power_flow(grid, heat, **options) if starts else None
    mapped = jax.vmap(one, (None, None, None, 0))
    run = compiled(mapped, grid, heat, start, by_scenario, path=path)[0]
    found = run()
    vm = np.asarray(found[0] if starts else found.vm)
    return run, len(vm), vm


def scaled(grid, day=False, heat=HEAT, bus_solves=_BUS_SOLVES, **options):
    scales = load_scales(grid, batch_size(grid, bus_solves))
    hour = np.random.default_rng(1).uniform(0.65, 1.05, (len(scales), 1)) if day else 1.0
    leaves = {
        name: hour * scales * np.asarray(getattr(grid, name)) for name in ("load_p", "load_q")
    }
    leaves |= {"gen_p": hour * np.asarray(grid.gen_p)} if day else {}
    return batch(grid, heat, lambda grid, own: grid.replace(**own), leaves, **options)


def some_outages(grid):
    """All, or on a large network an even sample."""
    count = grid.topology.n_branch
    return np.arange(0, count, -(-count * grid.topology.n_bus // _MOST_OUTAGE_BUS_SOLVES))


def outages(grid, **options):
    return batch(grid, HEAT, td.without, some_outages(grid), **options)


def units(grid):
    grid = td.distribute_slack(grid)
    names = [f"gen:{row + 1}" for row in np.flatnonzero(grid.topology.gen_online)[:400]]
    return batch(grid, HEAT, td.without, td.contingencies(grid, names))


def one(grid):
    start, scale = td.power_flow(grid, HEAT), load_scales(grid, 1)[0]
    flow = jax.jit(lambda p: td.power_flow(grid.replace(load_p=p), HEAT, start=start))
    run = partial(flow, scale * grid.load_p)
    return run, 1, np.asarray(run().vm)


def screen(grid):
    """Of every branch, but that a sample stands for those of the largest networks."""
    chosen = "all" if grid.topology.n_bus < 4000 else some_outages(grid).tolist()
    run = partial(td.screen, grid, HEAT, outages=chosen, q_limits=False)
    found = run()
    return run, len(found.row), found.min_vm[np.argsort(found.row)]


def sweep(grid):
    count = batch_size(grid, 4 * _BUS_SOLVES)
    run = partial(td.sweep, grid, HEAT, samples=count, load_sigma=0.05, q_limits=False)
    return run, count, np.ravel(run().solved_loss_mean) / 1e3


def swarm(_):
    study = td.load_study("ieee30")
    problem = study.problem(outages=["1-2", "1-3", "3-4", "2-5", "4-6"])
    run = partial(td.solve, problem, study.search, trials=16, iterations=60, polish=False)
    run()
    return run, 16 * 60 * study.search.particles * 6, np.zeros(1)


WORKLOADS = {
    "near": scaled,
    "day": partial(scaled, day=True),
    "no_start": partial(scaled, starts=False),
    "limits": partial(scaled, q_limits=True),
    "day_limits": partial(scaled, day=True, q_limits=True),
    "outage_limits": partial(outages, q_limits=True),
    "weather": lambda grid: scaled(grid, heat=conductors_for(grid)),
    "unheated": partial(scaled, heat=None),
    "shared_slack": lambda grid: scaled(td.distribute_slack(grid)),
    "jax_near": partial(scaled, path="jax", bus_solves=_BUS_SOLVES // 5),
    "jax_day": partial(scaled, day=True, path="jax", bus_solves=_BUS_SOLVES // 5),
    "jax_no_start": partial(scaled, starts=False, path="jax", bus_solves=_BUS_SOLVES // 5),
    "jax_outages": partial(outages, path="jax"),
    **{each.__name__: each for each in (outages, units, one, screen, sweep, swarm)},
}


def seconds(run):
    """The least of as many runs as fit in a twentieth of a second."""
    times = []
    while sum(times) < 0.05:
        began = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return min(times)


def serve():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CORES)  # as the commands have it
    warnings.simplefilter("ignore")
    run = None
    while sys.stdin.buffer.peek(1):
        verb, *what = pickle.load(sys.stdin.buffer)
        if verb == "prepare":
            run, *answer = WORKLOADS[what[1]](grid_of(what[0]))
        pickle.dump(answer if verb == "prepare" else seconds(run), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    serve()
