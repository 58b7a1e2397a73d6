"""Every speed figure, in one run: `python -m benchmarks.speed [SECTION ...]`.

Answers are compared before anything is timed. Times are microseconds for one power flow.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import tdopf_jax as td
from benchmarks import peers
from benchmarks.calls import agreement, calls, default_commands
from benchmarks.commands import commands
from benchmarks.workload import (
    CASES,
    CORES,
    HEAT,
    Rows,
    batch_size,
    compiled,
    conductors_for,
    hardware,
    load_scales,
    microseconds,
    phasors,
    print_table,
    rated_grid,
    require_agreement,
    voltages,
    workload,
)
from benchmarks.workloads import loads, outages, single
from tests import dense


def on_every_core(arguments: tuple[Any, ...]) -> tuple[Callable[[], Any], float]:
    """The JAX path, with one device a core."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
    specs = (jax.P(),) * 3 + (jax.P("batch"),) * 2
    placed = [
        jax.device_put(x, jax.NamedSharding(mesh, spec))
        for x, spec in zip(arguments, specs, strict=True)
    ]
    return compiled(
        jax.shard_map(voltages, mesh=mesh, in_specs=specs, out_specs=jax.P("batch")),
        *placed,
        path="jax",
    )


def jax_path() -> Rows:
    """The JAX path on every core, heated, against lightsim2grid's unheated Newton"""
    yield "Case", "JAX path", "Newton", "JAX path vs Newton"
    for name in CASES[:3]:
        grid = rated_grid(name)
        scales = load_scales(grid, batch_size(grid))
        newton = peers.lightsim_sweep(name, grid, peers.Scales(scales), "Newton")
        cold = phasors(*voltages(*workload(grid, None, scales)))
        require_agreement(cold, newton(), name)
        ours, _ = on_every_core(arguments := workload(grid, HEAT, scales))
        require_agreement(phasors(*voltages(*arguments)), phasors(*ours()), f"{name}, both paths")
        each = microseconds({"jax": ours, "Newton": newton}, len(scales))
        yield name, each["jax"], each["Newton"], each["Newton"] / each["jax"]


def textbook() -> Rows:
    """Other heated solvers, on pandapower's 30-bus net"""
    yield "Solver", "Time", "Ours on the same work", "Ours is faster by"
    run_pandapower, study, scales = peers.pandapower_tdpf(20)
    grid, heat, start, load_p, load_q = workload(
        study.grid, study.heat, load_scales(study.grid, 512)
    )

    def in_turn() -> np.ndarray:
        loads = zip(scales * np.asarray(grid.load_p), scales * np.asarray(grid.load_q), strict=True)
        return np.array(
            [td.power_flow(grid.replace(load_p=p, load_q=q), heat).vm for p, q in loads]
        )

    require_agreement(in_turn(), run_pandapower(), "pandapower")
    start = td.power_flow(grid, HEAT)

    def dense_form(p: Any, q: Any) -> Any:
        moved = grid.replace(load_p=p, load_q=q)
        return dense.solve(moved, HEAT, dense.state_of(start), 1e-8)[30:60]

    run_dense, _ = compiled(jax.vmap(dense_form), load_p, load_q)
    run_batch, _ = compiled(voltages, grid, HEAT, start, load_p, load_q)
    require_agreement(run_batch()[0], run_dense(), "the dense form")
    each = microseconds({"theirs": run_pandapower, "ours": in_turn}, len(scales), 3)
    batch = microseconds({"theirs": run_dense, "ours": run_batch}, len(load_p), 3)
    for name, (theirs, ours) in {
        "pandapower; both one at a time, with no start": each.values(),
        "pandapower as above; ours as a batch with a start": (each["theirs"], batch["ours"]),
        "Dense `jacfwd`; both as a batch with a start": batch.values(),
    }.items():
        yield name, theirs, ours, theirs / ours


def slack() -> Rows:
    """A distributed slack against a single one, heated"""
    yield "Case", "Path", "Single", "Distributed", "Ratio"
    for name, path in (*((name, "native") for name in CASES), (CASES[0], "jax")):
        grid = rated_grid(name)
        scales = load_scales(grid, batch_size(grid, 1_000_000 if path == "native" else 100_000))
        runs = {
            key: compiled(voltages, *workload(each, HEAT, scales), path=path)[0]
            for key, each in (("single", grid), ("shared", td.distribute_slack(grid)))
        }
        if not all(np.isfinite(run()[0]).all() for run in runs.values()):
            raise SystemExit(f"{name}: some scenarios did not solve.")
        each = microseconds(runs, len(scales))
        yield name, path, each["single"], each["shared"], each["shared"] / each["single"]


def gradients() -> Rows:
    """The loss, and its gradient in every load and generator voltage"""
    yield "Case", "Path", "Value", "Value and gradient", "Ratio"

    def total_loss(moved: Any, grid: td.Grid, heat: Any, start: td.Flow) -> Any:
        def one(p: Any, q: Any) -> Any:
            return td.power_flow(
                grid.replace(load_p=p, load_q=q, gen_v=moved[2]), heat, start=start
            ).loss

        return jax.vmap(one)(*moved[:2]).sum()

    for name in CASES[:3]:
        grid = rated_grid(name)
        for path, work in (("native", 1_000_000), ("jax", 100_000)):
            *fixed, load_p, load_q = workload(grid, HEAT, load_scales(grid, batch_size(grid, work)))
            functions = {"value": total_loss, "both": jax.value_and_grad(total_loss)}
            runs = {
                key: compiled(f, (load_p, load_q, grid.gen_v), *fixed, path=path)[0]
                for key, f in functions.items()
            }
            moved, slopes = (load_p, load_q, grid.gen_v), runs["both"]()[1]
            along = [1e-6 * np.random.default_rng(2).normal(size=x.shape) * x for x in moved]
            up, down = (
                total_loss([x + sign * dx for x, dx in zip(moved, along, strict=True)], *fixed)
                for sign in (1, -1)
            )
            predicted = sum(np.vdot(*pair) for pair in zip(slopes, along, strict=True))
            if not abs((up - down) / (2 * predicted) - 1) < 1e-3:
                raise SystemExit(f"{name}, {path}: the gradient differs from finite differences.")
            each = microseconds(runs, len(load_p))
            yield name, path, each["value"], each["both"], each["both"] / each["value"]


def weather() -> Rows:
    """IEEE 738 against the rated rise"""
    yield "Case", "Each scenario has its own", "Rated rise", "Weather", "Ratio"

    def own_weather(
        grid: td.Grid, heat: Any, start: td.Flow, load_p: Any, load_q: Any, changes: Any
    ) -> Any:
        def one(p: Any, q: Any, own: Any) -> Any:
            flow = td.power_flow(grid.replace(load_p=p, load_q=q), heat.replace(**own), start=start)
            return flow.vm, flow.va

        return jax.vmap(one)(load_p, load_q, changes)

    for name in CASES[:3]:
        grid = rated_grid(name)
        scales = load_scales(grid, batch_size(grid))
        air, wind, angle, sun = (
            np.random.default_rng(1).uniform((10, 0.5, 0, 0), (35, 6, 90, 900), (len(scales), 4)).T
        )
        varied = (
            {"ambient": air},
            {"air": air, "wind_speed": wind, "wind_angle": angle, "irradiance": sun},
        )
        for what, changes in (("loads", ({}, {})), ("loads and air or weather", varied)):
            runs = {
                key: compiled(own_weather, *workload(grid, heat, scales), own)[0]
                for key, heat, own in zip(
                    ("rated", "weather"), (HEAT, conductors_for(grid)), changes, strict=True
                )
            }
            if not all(np.isfinite(run()[0]).all() for run in runs.values()):
                raise SystemExit(f"{name}: some scenarios did not solve.")
            each = microseconds(runs, len(scales))
            yield name, what, each["rated"], each["weather"], each["weather"] / each["rated"]


def compilation() -> Rows:
    """Seconds to plan, trace and compile a batch"""
    yield "Case", "Native", "JAX path"
    for name in (CASES[0], "case118", "case2383wp", "case13659pegase"):
        arguments = workload(grid := rated_grid(name), HEAT, load_scales(grid, 256))

        def from_nothing(path: str, arguments: Any = arguments) -> float:
            jax.clear_caches()
            td._flow.plan.plan_for.cache_clear()
            td._flow.native._packed_plan.cache_clear()
            return compiled(voltages, *arguments, path=path)[1]

        yield name, from_nothing("native"), from_nothing("jax")


def scaling() -> Rows:
    """The size of a batch, on case_ieee30"""
    yield "Scenarios", "Time", "XLA's working memory, bytes"
    grid = rated_grid(CASES[0])
    for count in (10**4, 10**5, 10**6):
        arguments = workload(grid, HEAT, load_scales(grid, count))
        working = jax.jit(voltages).lower(*arguments).compile().memory_analysis().temp_size_in_bytes
        yield (
            f"{count:,}",
            microseconds({"": compiled(voltages, *arguments)[0]}, count)[""],
            working,
        )


def device() -> Rows:
    """The JAX path on the default device, against the CPU's answers"""
    yield "Case", "Device", "Time", "CPU's time", "Largest difference, p.u."
    for name in CASES:
        grid = rated_grid(name)
        work = 500_000 if jax.default_backend() == "cpu" else 20_000_000
        arguments = workload(grid, HEAT, scales := load_scales(grid, batch_size(grid, work)))
        runs = {
            "device": compiled(voltages, *jax.device_put(arguments, jax.devices()[0]), path="jax")[
                0
            ],
            "cpu": compiled(voltages, *jax.device_put(arguments, jax.devices("cpu")[0]))[0],
        }
        ours, reference = (phasors(*run()) for run in runs.values())
        require_agreement(ours, reference, f"{name}, device and CPU")
        each = microseconds(runs, len(scales))
        yield (
            name,
            jax.devices()[0].device_kind,
            each["device"],
            each["cpu"],
            float(np.abs(ours - reference).max()),
        )


SECTIONS = {
    f.__name__: f
    for f in (
        loads,
        outages,
        single,
        jax_path,
        slack,
        textbook,
        gradients,
        weather,
        calls,
        default_commands,
        agreement,
        commands,
        compilation,
        scaling,
        device,
    )
}


def main(arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    if arguments[:1] == ["--here"]:
        name = arguments[1]
        if name != "device":
            jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", CORES if name == "jax_path" else 1)
        rows = SECTIONS[name]()
        print_table(SECTIONS[name].__doc__, next(rows), rows)
        return
    if unknown := set(arguments) - set(SECTIONS):
        raise SystemExit(f"No section {unknown.pop()!r}. There are: {', '.join(SECTIONS)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the sections need the GPU
    print(hardware(), flush=True)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for name in arguments or SECTIONS:
            subprocess.run([sys.executable, "-m", "benchmarks.speed", "--here", name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
