"""`tdopf opf` and `tdopf solve`."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from typer import Option

import tdopf_jax as td
from tdopf_jax._cli import options
from tdopf_jax._cli.process import (
    FAILED,
    answer,
    dask_client,
    optimiser_progress,
    progress_bar,
    say,
    say_work,
    use_every_core,
)
from tdopf_jax._cli.studies import duration_of
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.interior.watching import watching
from tdopf_jax._opf.problem import formulation_of
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._report import summaries
from tdopf_jax._report.dispatch_summary import dropped_outages, opf_summary, solve_summary
from tdopf_jax._report.parts import Part, listed
from tdopf_jax._report.series_summary import scenario_names, series_summary
from tdopf_jax._security.limits import screening_measure

_SEARCH = "[default: the study's]"


def _problem(given: Mapping[str, Any]) -> tuple[td.Study, td.Problem]:
    """From the options that are named as the arguments of `Study.problem`."""
    study = td.load_study(given["case"], dc_lines=not given["ignore_dc_lines"])
    if given.get("penalty") is not None:
        study = replace(study, penalty=given["penalty"])
    names = inspect.signature(study.problem).parameters.keys() - {"outages"}
    problem = study.problem(outages=given["outage"], **{name: given[name] for name in names})
    duration_of(study, given["duration"], bool(problem.outages))
    return study, problem


def _heading(study: td.Study, problem: td.Problem, grid: td.Grid) -> list[Part]:
    asked = formulation_of(problem, "summary")
    return [
        summaries.heading(study.name, grid, asked.heat, asked.solver_path, study.grid),
        *summaries.in_time(asked.heat, asked.duration if problem.outages else None),
    ]


def _write_case(
    path: Path,
    study: td.Study,
    problem: td.Problem,
    grid: td.Grid,
    flow: td.Flow,
    summary: Mapping[str, Any],
    overwrite: bool,
) -> None:
    if not flow.converged:
        return say(f"warning: {path} was not written, since there is no solution.")
    name = study.name
    if not summary["feasible"]:
        say(f"warning: the dispatch in {path} is not feasible.")
        name += ", at a dispatch that is NOT FEASIBLE"
    elif dropped := dropped_outages(summary):
        name += f", NOT SECURED against {listed(dropped)}"
    solved = replace(study, name=name, grid=grid, costs=jax.device_get(problem.costs))
    td.write_case(path, solved, flow, problem.heat, overwrite=overwrite)


def opf(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: options.Outage = None,
    cost: options.Cost = "quadratic",
    flow_limit: options.FlowLimit = None,
    outage_rating: options.OutageRating = None,
    load_vmax: options.LoadVmax = None,
    max_temperature: options.MaxTemperature = None,
    violation_price: options.ViolationPrice = None,
    outage_limits: options.OutageLimits = None,
    outage_vmin: options.OutageVmin = None,
    outage_vmax: options.OutageVmax = None,
    duration: options.Duration = None,
    slack: options.Slack = "single",
    islands: options.Islands = "fail",
    ignore_dc_lines: options.IgnoreDcLines = False,
    tolerance: Annotated[
        float, Option(help="The duality gap to stop at, as a share of the objective.")
    ] = Convergence().tolerance,
    max_iterations: Annotated[
        int, Option(help="The most interior-point iterations in one solve.")
    ] = Convergence().max_iterations,
    scenarios: Annotated[
        Path | None,
        Option(help="Solve each row of this CSV, HDF5 or NetCDF file of loads and weather."),
    ] = None,
    samples: Annotated[
        int | None, Option(help="How many rows of --scenarios to solve. [default: all]")
    ] = None,
    out: options.Out = None,
    resume: options.Resume = False,
    block_size: options.BlockSize = None,
    scheduler: options.Scheduler = None,
    report: options.Report = None,
    write_case: options.WriteCase = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Solve the security-constrained AC optimal power flow (OPF), with nodal prices."""
    given = locals()
    if scenarios is not None:
        return _opf_series(given)
    for name in ("samples", "out", "resume", "block_size", "scheduler"):
        if given[name] is not None and given[name] is not False:
            raise td.InputError(
                f"--{name.replace('_', '-')} needs --scenarios, a file with a row for each OPF. "
                "To keep a single OPF, use --report, --write-case or --json."
            )
    options.check_output(write_case, overwrite)
    options.check_output(report, overwrite, "--report", ".html")
    study, problem = _problem(given)
    with optimiser_progress() as progress:
        found = td.opf(
            problem, tolerance=tolerance, max_iterations=max_iterations, progress=progress
        )
    summary, flow = found.summary(problem), jax.device_get(found.flow)
    formulation = formulation_of(problem, "opf")
    grid = solved_grid(formulation, found.x, flow) if found.converged else problem.grid

    measure = screening_measure(formulation.kinds.flow)
    loading = cache(lambda: np.asarray(jax.jit(td.loading, static_argnums=2)(grid, flow, measure)))

    def parts() -> list[Part]:
        return [
            *_heading(study, problem, grid),
            *opf_summary(grid, problem.heat is not None, summary, flow, loading()),
        ]

    answer(json, lambda: summary, parts)
    if report:
        from tdopf_jax._report.network_map import branch_shading, bus_shading, network_map
        from tdopf_jax._report.page import write_page

        which = " when intact" * bool(problem.outages)
        branches = branch_shading(flow.temperature if problem.heat else None, loading(), which)
        plots = (
            [network_map(grid, branches, bus_shading(found.price_p, flow.vm))]
            if found.converged
            else []
        )
        write_page(report, f"Optimal power flow of {study.name}", parts(), plots, overwrite)
    if write_case:
        _write_case(write_case, study, problem, grid, flow, summary, overwrite)
    if not found.feasible:
        raise typer.Exit(FAILED)


def _opf_series(given: Mapping[str, Any]) -> None:
    use_every_core()
    if given["write_case"] or given["report"]:
        raise td.InputError(
            "--write-case and --report are for one dispatch. With --scenarios, use --out, and then "
            "tdopf report."
        )
    study, problem = _problem(given)
    same = ("samples", "tolerance", "max_iterations", "out", "resume", "overwrite", "block_size")
    with dask_client(given["scheduler"]) as client, progress_bar("Scenarios") as progress:
        series = td.opf_series(
            problem,
            given["scenarios"],
            **{name: given[name] for name in same},
            name=study.name,
            client=client,
            progress=progress,
        )
    if series.solved:
        say(f"{series.solved:,} optimal power flows in {series.seconds:.1f} s.")
    names = scenario_names(series.times, np.arange(len(series.cost)))
    answer(
        given["json"],
        series.summary,
        lambda: [
            *_heading(study, problem, problem.grid),
            *series_summary(names, series, series.summary()),
        ],
    )
    if not series.feasible.all():
        raise typer.Exit(FAILED)


def solve(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: options.Outage = None,
    cost: options.Cost = "quadratic",
    flow_limit: options.FlowLimit = None,
    outage_rating: options.OutageRating = None,
    load_vmax: options.LoadVmax = None,
    max_temperature: options.MaxTemperature = None,
    violation_price: options.ViolationPrice = None,
    outage_limits: options.OutageLimits = None,
    outage_vmin: options.OutageVmin = None,
    outage_vmax: options.OutageVmax = None,
    duration: options.Duration = None,
    slack: options.Slack = "single",
    islands: options.Islands = "fail",
    ignore_dc_lines: options.IgnoreDcLines = False,
    trials: Annotated[
        int | None, Option(help=f"How many independent searches to run. {_SEARCH}")
    ] = None,
    particles: Annotated[
        int | None, Option(help=f"How many particles a swarm has. {_SEARCH}")
    ] = None,
    iterations: Annotated[
        int | None, Option(help=f"How many iterations each search takes. {_SEARCH}")
    ] = None,
    seed: Annotated[int | None, Option(help="The seed of the random numbers. [default: 0]")] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="seeded|random",
            help="Whether the swarm starts around the smooth optimum or at random. [default: "
            "random for ieee30, else seeded]",
        ),
    ] = None,
    c1: Annotated[
        float | None,
        Option(help="The pull on a particle toward its own best point. [default: 2.05]"),
    ] = None,
    c2: Annotated[
        float | None,
        Option(help="The pull on a particle toward the swarm's best point. [default: 2.05]"),
    ] = None,
    inertia_start: Annotated[
        float | None,
        Option(help="The particles' inertia weight at the first iteration. [default: 0.9]"),
    ] = None,
    inertia_end: Annotated[
        float | None,
        Option(help="The particles' inertia weight at the last iteration. [default: 0.4]"),
    ] = None,
    velocity_limit: Annotated[
        float | None,
        Option(
            help="The longest move of a particle, as a share of each control's range. [default: "
            "0.15]"
        ),
    ] = None,
    mutation: Annotated[
        float | None,
        Option(help="The scale of a mutation in the differential evolution. [default: 0.7]"),
    ] = None,
    crossover: Annotated[
        float | None,
        Option(help="The chance that a child takes each control from the mutant. [default: 0.5]"),
    ] = None,
    penalty: Annotated[
        float | None,
        Option(
            help="The swarm's penalty on squared p.u. violations. [default: scaled to the costs]"
        ),
    ] = None,
    polish: Annotated[
        bool | None,
        Option(
            "--polish/--no-polish",
            help="Whether to take the best trials to a local optimum. [default: polish]",
            show_default=False,
        ),
    ] = None,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    block_size: options.BlockSize = None,
    scheduler: options.Scheduler = None,
    write_case: options.WriteCase = None,
    json: options.Json = False,
) -> None:
    """Solve the same OPF by a swarm search as well, for valve-point costs and discrete steps."""
    given = locals()
    use_every_core()
    if write_case and resume and out and out.exists() and write_case.exists():
        say(f"warning: {write_case} exists, and is left as it is.")
        write_case = None
    options.check_output(write_case, overwrite)
    study, problem = _problem(given)
    search = replace(
        study.search, **{key: given[key] for key in vars(study.search) if given[key] is not None}
    )
    with (
        dask_client(scheduler) as client,
        progress_bar("Trials") as progress,
        optimiser_progress() as iterated,
        watching(iterated, td.solver_path()),
    ):
        found = td.solve(
            problem,
            search,
            out=out,
            resume=resume,
            overwrite=overwrite,
            name=study.name,
            block_size=block_size,
            client=client,
            progress=progress,
            keep_history=False,
        )
    say_work(found.power_flows, found.seconds)
    summary = found.summary()
    arrays = vars(found.flows) | {
        "loading": found.loading,
        "swarm_cost": found.swarm_costs,
        "swarm_violation": found.swarm_violations,
    }
    answer(
        json,
        lambda: summary,
        lambda: [
            *_heading(study, problem, found.grid),
            *solve_summary(found.grid, problem.heat is not None, summary, arrays),
        ],
    )
    if write_case:
        intact = jax.tree.map(lambda values: values[0], found.flows)
        _write_case(write_case, study, problem, found.grid, intact, summary, overwrite)
    if not found.feasible:
        raise typer.Exit(FAILED)
