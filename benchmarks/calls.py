"""The sections of `benchmarks.speed` that time what users call, at the default settings."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import tdopf_jax as td
from benchmarks.commands import timed
from benchmarks.workload import HEAT, RISE, Rows, batch_size, case_path, fastest, rated_grid
from benchmarks.workloads import TUNED, UNSEEN

_SWEPT_BUS_SOLVES = 10_000_000
_BARE_BUS_SOLVES = 2**17
"""A larger batch of whole results would be slowed by its memory, and flatter the ratios."""
_SWARM = td.Search(trials=4, iterations=40, polish=False)


def _bare(
    grid: td.Grid, change: Callable[[Any], td.Grid], rows: Any, **options: Any
) -> Callable[[], None]:
    """The whole power flows of the changed grids, a batch at a time, from the base solution."""
    start = td.power_flow(grid, HEAT, **options)
    solve = jax.jit(jax.vmap(lambda row: td.power_flow(change(row), HEAT, start=start, **options)))
    size = min(batch_size(grid, _BARE_BUS_SOLVES), len(rows))
    places = np.resize(np.arange(len(rows)), (-(-len(rows) // size), size))
    batches = [jax.device_put(rows[own]) for own in places]

    def run() -> None:
        for batch in batches:
            jax.block_until_ready(solve(batch))

    return run


def _beside(call: Callable[[], Any], bare: Callable[[], None], times: float) -> tuple[float, ...]:
    """The call's seconds, those of its flows, which are `times` the bare ones, and the ratio."""
    call()
    bare()
    seconds = fastest({"call": call, "bare": bare}, rounds=3)
    return seconds["call"], times * seconds["bare"], seconds["call"] / (times * seconds["bare"])


def _screen(grid: td.Grid) -> tuple[float, ...]:
    rows = np.arange(grid.topology.n_branch)
    bare = _bare(grid, partial(td.without, grid), rows, release_q_limits=True)
    return _beside(lambda: td.screen(grid, HEAT).status, bare, times=1)


def _sweep(grid: td.Grid) -> tuple[float, ...]:
    samples = batch_size(grid, _SWEPT_BUS_SOLVES)
    few = 8 * batch_size(grid, _BARE_BUS_SOLVES)
    drawn = td.sweep(grid, HEAT, samples=few, store=["load_p", "load_q"])
    loads = np.stack([drawn["load_p"], drawn["load_q"]], axis=1)

    def loaded(own: Any) -> td.Grid:
        return grid.replace(load_p=own[0], load_q=own[1])

    bare = _bare(grid, loaded, loads, release_q_limits=True)
    return _beside(lambda: td.sweep(grid, HEAT, samples=samples).converged, bare, samples / few)


def _swarm(problem: td.Problem) -> tuple[float, ...]:
    """The bare flows are at the points that the particles visit."""
    step = jax.jit(partial(td.swarm_step, problem, _SWARM))
    seeds = td.opf(problem).x[None]

    def search(key: jax.Array) -> jax.Array:
        first = td.swarm_init(problem, _SWARM, key, seeds)

        def iteration(swarm: td.Swarm, _: None) -> tuple[td.Swarm, jax.Array]:
            return step(swarm)[0], swarm.current.x

        return jax.lax.scan(iteration, first, length=_SWARM.iterations)[1]

    keys = jax.random.split(jax.random.key(0), _SWARM.trials)
    run = partial(jax.jit(jax.vmap(search)), keys)
    points = np.asarray(run()).swapaxes(0, 1).reshape(-1, len(problem.lower))
    bare = _bare(problem.apply(seeds[0]), problem.apply, points)
    return _beside(run, bare, times=(2 * _SWARM.iterations + 1) / _SWARM.iterations)


def calls() -> Rows:
    """Heated calls at their defaults, in seconds, beside the same flows under `jit` and `vmap`"""
    yield "Case", "Call", "Seconds", "Its flows alone, or under `jit`", "Ratio"
    for name in (TUNED[0], *UNSEEN):
        grid = rated_grid(name)
        problem = td.load_study(case_path(name) if name in UNSEEN else "ieee30").problem(rise=RISE)
        flow = partial(td.power_flow, grid, HEAT)
        yield name, "`power_flow`", *_beside(flow, partial(jax.jit(td.power_flow), grid, HEAT), 1)
        yield name, "`screen`", *_screen(grid)
        yield name, "`sweep`", *_sweep(grid)
        yield name, "The swarm", *_swarm(problem)
        dispatch = partial(td.opf, problem)
        yield name, "`opf`", *_beside(dispatch, partial(jax.jit(td.opf), problem), 1)


def default_commands() -> Rows:
    """Heated commands at their defaults, in seconds from start to exit, with a warm cache"""
    words = "flow", "screen", "sweep", "opf"
    yield "Case", *(f"`{word}`" for word in words), "`import jax`"
    for name in UNSEEN:
        with tempfile.TemporaryDirectory() as folder:
            case = Path(folder, f"{name}.m")
            td.write_case(case, replace(td.load_study(case_path(name)), grid=rated_grid(name)))
            given = str(case), "--rise", str(RISE)
            runs = {word: partial(timed, "-m", "tdopf_jax", word, *given) for word in words}
            runs["import"] = partial(timed, "-c", "import jax")
            yield name, *fastest(runs, rounds=2).values()


def agreement() -> Rows:
    """Every branch outage with reactive limits, heated: the batch beside lone solves"""
    yield "Case", "Outages", "Solved", "Statuses that differ", "Largest difference, p.u."
    for name in TUNED[:3] + UNSEEN:
        grid = rated_grid(name)
        intact = td.power_flow(grid, HEAT, release_q_limits=True)

        def one(row: Any, grid: td.Grid = grid, start: td.Flow = intact) -> tuple[Any, Any]:
            flow = td.power_flow(td.without(grid, row), HEAT, start=start, release_q_limits=True)
            return flow.status, flow.vm

        rows = np.arange(grid.topology.n_branch)
        status, vm = jax.jit(jax.vmap(one))(rows)
        lone_status, lone_vm = jax.lax.map(one, rows)
        differ = int((status != lone_status).sum())
        yield name, len(rows), int((status == 0).sum()), differ, float(np.nanmax(abs(vm - lone_vm)))
