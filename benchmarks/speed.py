"""Every speed figure, in one run: `python -m benchmarks.speed [SECTION ...]`.

Answers are compared before anything is timed. Times are microseconds for one power flow.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import tdopf_jax as td
from benchmarks import peers
from benchmarks.commands import commands
from benchmarks.workload import (
    CASES,
    CORES,
    HEAT,
    Rows,
    batch_size,
    compiled,
    fastest,
    hardware,
    load_scales,
    microseconds,
    on_cores,
    print_table,
    rated_grid,
    voltages,
    workload,
)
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


def require_agreement(ours: Any, theirs: Any, what: str) -> None:
    error = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    if not error < 1e-6:
        raise SystemExit(f"{what}: the answers differ by {error:g} p.u.")


def phasors(vm: Any, va: Any) -> np.ndarray:
    return np.asarray(vm) * np.exp(1j * np.deg2rad(va))


def batch() -> Rows:
    """Batched power flows, heated, against lightsim2grid's unheated ones"""
    yield (
        "Case",
        "Native",
        "JAX path",
        "Newton",
        "Chord",
        "Its fastest",
        "Native vs fastest",
        "JAX path vs Newton",
    )
    for name in CASES:
        grid = rated_grid(name)
        scales = load_scales(grid, batch_size(grid))
        cold = phasors(*voltages(*workload(grid, None, scales)))
        runs = {
            setting: peers.lightsim_sweep(name, grid, scales, setting, CORES)
            for setting in peers.SETTINGS
        }
        for setting, run in runs.items():
            require_agreement(cold, run()[:, : cold.shape[1]], f"{name}, {setting}")
        runs["native"], _ = compiled(voltages, *workload(grid, HEAT, scales), path="native")
        runs["jax"], _ = on_every_core(workload(grid, HEAT, scales))
        require_agreement(
            phasors(*runs["native"]()), phasors(*runs["jax"]()), f"{name}, both paths"
        )
        each = microseconds(runs, len(scales))
        best = min(each[setting] for setting in peers.SETTINGS)
        yield (
            name,
            each["native"],
            each["jax"],
            each["Newton"],
            each["Chord"],
            best,
            best / each["native"],
            each["Newton"] / each["jax"],
        )


def jax_path() -> Rows:
    """The JAX path on every core, heated, against lightsim2grid's unheated Newton"""
    yield "Case", "JAX path", "Newton", "JAX path vs Newton"
    for name in CASES[:3]:
        grid = rated_grid(name)
        scales = load_scales(grid, batch_size(grid))
        newton = peers.lightsim_sweep(name, grid, scales, "Newton", CORES)
        cold = phasors(*voltages(*workload(grid, None, scales)))
        require_agreement(cold, newton()[:, : cold.shape[1]], name)
        ours, _ = on_every_core(arguments := workload(grid, HEAT, scales))
        require_agreement(phasors(*voltages(*arguments)), phasors(*ours()), f"{name}, both paths")
        each = microseconds({"jax": ours, "Newton": newton}, len(scales))
        yield name, each["jax"], each["Newton"], each["Newton"] / each["jax"]


def textbook() -> Rows:
    """Other heated solvers, on pandapower's 30-bus net"""
    yield "Solver", "Time", "Native is faster by"
    run_pandapower, study, scales = peers.pandapower_tdpf(20)
    require_agreement(
        voltages(*workload(study.grid, study.heat, scales))[0], run_pandapower(), "pandapower"
    )
    grid, heat, start, load_p, load_q = workload(study.grid, HEAT, load_scales(study.grid, 512))

    def dense_form(p: Any, q: Any) -> Any:
        return dense.solve(grid.replace(load_p=p, load_q=q), heat, dense.state_of(start), 1e-8)[
            30:60
        ]

    run_dense, _ = compiled(jax.vmap(dense_form), load_p, load_q)
    require_agreement(voltages(grid, heat, start, load_p, load_q)[0], run_dense(), "the dense form")
    run_native, _ = compiled(voltages, *workload(grid, heat, load_scales(grid, 2**16)))
    seconds = fastest(
        {"pandapower TDPF": run_pandapower, "Dense `jacfwd`": run_dense, "Native": run_native}, 3
    )
    for (name, total), count in zip(seconds.items(), (20, 512, 2**16), strict=True):
        yield name, 1e6 * total / count, total / count / (seconds["Native"] / 2**16)


def outages() -> Rows:
    """Every single outage"""
    yield (
        "Case",
        "Outages",
        "`ContingencyAnalysisCPP`, fastest",
        "Unheated",
        "Ratio",
        "Heated",
        "Ratio",
    )

    def each_out(grid: td.Grid, heat: Any, start: td.Flow, rows: Any) -> tuple[Any, Any]:
        flows = jax.vmap(lambda row: td.power_flow(td.without(grid, row), heat, start=start))(rows)
        return flows.vm, flows.va

    for name in CASES[1:3]:
        grid, runs = rated_grid(name), {}
        for setting in ("Newton", "Chord", "EveryN"):
            run, rows = peers.lightsim_outages(name, grid, setting, CORES)
            cold = phasors(*each_out(grid, None, td.power_flow(grid), rows))
            solved, theirs = np.isfinite(cold[:, 0]), run()[:, : cold.shape[1]]
            # A setting that gives up on outages that have a solution has not done the screen.
            if setting == "Newton" or (theirs[solved, 0] != 0).all():
                require_agreement(cold[solved], theirs[solved], f"{name}, {setting}")
                runs[setting] = run
        for key, heat in (("cold", None), ("hot", HEAT)):
            runs[key], _ = compiled(each_out, grid, heat, td.power_flow(grid, heat), rows)
        each = microseconds(runs, len(rows), rounds=max(3, 8000 // len(rows)))
        unheated, heated, theirs = each.pop("cold"), each.pop("hot"), min(each.values())
        yield name, len(rows), theirs, unheated, theirs / unheated, heated, theirs / heated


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
        # Each line is as long as takes it to 50 W a metre at its rating.
        base = grid.topology.base_mva
        length = np.maximum(grid.r, 0) * (grid.rating / base) ** 2 * base * 1e6 / (3 * 50)
        conductors = td.Ieee738(
            air=25.0, wind_speed=2.0, irradiance=500.0, diameter=0.022, length=length
        )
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
                    ("rated", "weather"), (HEAT, conductors), changes, strict=True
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
        batch,
        jax_path,
        outages,
        slack,
        textbook,
        gradients,
        weather,
        commands,
        compilation,
        scaling,
        device,
    )
}
ALSO_ON_ONE_CORE = ("batch", "outages")


def main(arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    if arguments[:1] == ["--here"]:
        name = arguments[1]
        if name != "device":
            jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", CORES if name in ("batch", "jax_path") else 1)
        rows = SECTIONS[name]()
        print_table(f"{SECTIONS[name].__doc__} ({CORES} core{'s' * (CORES > 1)})", next(rows), rows)
        return
    if unknown := set(arguments) - set(SECTIONS):
        raise SystemExit(f"No section {unknown.pop()!r}. There are: {', '.join(SECTIONS)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the sections need the GPU
    print(hardware(), flush=True)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for name in arguments or SECTIONS:
            for cores in sorted({1, CORES} if name in ALSO_ON_ONE_CORE else {CORES}):
                on_cores(cores, "benchmarks.speed", "--here", name)


if __name__ == "__main__":
    main(sys.argv[1:])
