"""The sections of `benchmarks.speed` that set users' workloads beside other solvers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import tdopf_jax as td
from benchmarks import peers
from benchmarks.workload import (
    CASES,
    CORES,
    HEAT,
    Rows,
    batch_size,
    load_scales,
    microseconds,
    phasors,
    rated_grid,
    require_agreement,
)

TUNED = (*CASES, "case9241pegase")
UNSEEN = ("case_ACTIVSg500", "case3375wp")
"""The kernel was not tuned on these."""
_BUS_SOLVES = 500_000


def _batch(
    grid: td.Grid, heat: Any, change: Callable[..., td.Grid], *by_scenario: Any, **options: Any
) -> Callable[[], Any]:
    """The voltages of each changed grid, from the base solution."""

    def one(grid: td.Grid, heat: Any, start: td.Flow, own: Any) -> tuple[Any, Any]:
        flow = td.power_flow(change(grid, *own), heat, start=start, **options)
        return flow.vm, flow.va

    arguments = jax.device_put((grid, heat, td.power_flow(grid, heat, **options), by_scenario))
    return partial(jax.jit(jax.vmap(one, (None, None, None, 0))), *arguments)


def _scaled(grid: td.Grid, heat: Any, scales: peers.Scales, **options: Any) -> Callable[[], Any]:
    leaves = {name: scales.load * np.asarray(getattr(grid, name)) for name in ("load_p", "load_q")}
    if scales.generation is not None:
        leaves["gen_p"] = scales.generation * np.asarray(grid.gen_p)
    return _batch(grid, heat, lambda grid, own: grid.replace(**own), leaves, **options)


def _solves_all(ours: np.ndarray, theirs: np.ndarray, what: str) -> bool:
    """Whether the peer solved all that we did. The answers that both have must agree."""
    solved, answered = np.isfinite(ours).all(axis=1), theirs[:, 0] != 0
    require_agreement(ours[solved & answered], theirs[solved & answered], what)
    return bool(answered[solved].all())


def fastest_sweep(name: str, grid: td.Grid, scales: peers.Scales) -> peers.Voltages:
    """lightsim2grid, in the quickest of its settings that solves every scenario."""
    ours = phasors(*_scaled(grid, None, scales)())
    runs = {key: peers.lightsim_sweep(name, grid, scales, key) for key in peers.SETTINGS}
    runs = {key: run for key, run in runs.items() if _solves_all(ours, run(), f"{name}, {key}")}
    each = microseconds(runs, 1, rounds=2)
    return runs[min(each, key=each.get)]


def loads() -> Rows:
    """Batches of loads, heated: our time, and how many times as fast that is as the peer"""
    yield (
        *("Case", "Within 10%", "Over lightsim2grid", "Over p3s", "A day", "Over lightsim2grid"),
        *("Over p3s", "No start, whole result", "Over lightsim2grid"),
        "Reactive limits, over the plain time",
    )
    for name in TUNED + UNSEEN:
        grid = rated_grid(name)
        noise = load_scales(grid, count := batch_size(grid, _BUS_SOLVES))
        hour = np.random.default_rng(1).uniform(0.65, 1.05, (count, 1))
        runs = {}
        for key, scales in (
            ("near", peers.Scales(noise)),
            ("day", peers.Scales(noise * hour, hour)),
        ):
            runs[key], p3s = _scaled(grid, HEAT, scales), peers.p3s_sweep(grid, scales)
            _solves_all(phasors(*_scaled(grid, None, scales)()), p3s(), f"{name}, p3s")
            runs |= {f"{key} peer": fastest_sweep(name, grid, scales), f"{key} p3s": p3s}
        runs["limits"] = _scaled(grid, HEAT, peers.Scales(noise), release_q_limits=True)
        plain = jax.vmap(lambda p, grid=grid: td.power_flow(grid.replace(load_p=p), HEAT))
        runs["plain"] = partial(jax.jit(plain), jax.device_put(noise * np.asarray(grid.load_p)))
        for key in ("near", "day", "limits", "plain"):
            runs[key]()
        each = microseconds(runs, count)
        yield (
            name,
            *(
                figure
                for key in ("near", "day")
                for figure in (
                    each[key],
                    *(each[f"{key} {p}"] / each[key] for p in ("peer", "p3s")),
                )
            ),
            *(each["plain"], each["near peer"] / each["plain"], each["limits"] / each["near"]),
        )


def outages() -> Rows:
    """Single outages: our time, and how many times as fast that is as lightsim2grid"""
    yield (
        *("Case", "Outages", "Its fastest setting", "Unheated", "Ratio", "Heated", "Ratio"),
        *("No steady state", "Reactive limits, over the plain time"),
    )
    for name in TUNED + UNSEEN:
        grid, every = rated_grid(name), peers.outage_rows(name)
        places = np.arange(0, len(every), -(-len(every) * grid.topology.n_bus // 1_000_000))
        ours = {
            key: _batch(grid, heat, td.without, every[places], release_q_limits=key == "limits")
            for key, heat in (("cold", None), ("hot", HEAT), ("limits", HEAT))
        }
        cold, hot, _ = (phasors(*run()) for run in ours.values())
        theirs = {key: peers.lightsim_outages(name, grid, places, key) for key in peers.SETTINGS}
        # Its fast-decoupled setting crashes on several threads, so it is credited with their gain.
        credit = {key: CORES if key == "FDPF" else 1 for key in theirs}
        # A setting that gives up on outages that have a solution has not done the screen.
        trial = {key: peers.lightsim_outages(name, grid, places[::8], key) for key in theirs}
        trial = {key: run for key, run in trial.items() if _solves_all(cold[::8], run(), name)}
        trial = microseconds(trial, 1, rounds=2)
        order = sorted(trial, key=lambda key: trial[key] / credit[key])
        done = (key for key in order if _solves_all(cold, theirs[key](), f"{name}, {key}"))
        best = next(done, "Newton")
        rounds = max(3, 200_000 // (len(places) * grid.topology.n_bus))
        each = microseconds(ours | {"peer": theirs[best]}, len(places), rounds)
        peer = each["peer"] / credit[best]
        yield (
            *(name, len(places), best, each["cold"], peer / each["cold"], each["hot"]),
            *(peer / each["hot"], int(np.sum(np.isnan(hot[:, 0]) & ~np.isnan(cold[:, 0])))),
            each["limits"] / each["hot"],
        )


def single() -> Rows:
    """One heated flow with its whole result, against one call of `ac_pf`"""
    yield "Case", "Under `jit`", "Without `jit`", "`ac_pf`", "Its time over ours under `jit`"
    for name in TUNED + UNSEEN:
        grid = rated_grid(name)
        scale, start = load_scales(grid, 1)[0], td.power_flow(grid, HEAT)

        def flow(load_p: Any, load_q: Any, grid: td.Grid = grid, start: td.Flow = start) -> td.Flow:
            return td.power_flow(grid.replace(load_p=load_p, load_q=load_q), HEAT, start=start)

        given, theirs = (
            (scale * grid.load_p, scale * grid.load_q),
            peers.lightsim_one(name, grid, scale),
        )
        cold = td.power_flow(grid.replace(load_p=given[0], load_q=given[1]))
        require_agreement(phasors(cold.vm, cold.va), theirs(), name)
        runs = {
            "jit": partial(jax.jit(flow), *given),
            "eager": partial(flow, *given),
            "peer": theirs,
        }
        each = microseconds(runs, 1, rounds=max(10, 30_000 // grid.topology.n_bus))
        yield name, *each.values(), each["peer"] / each["jit"]
