"""`tdopf solve`, `sweep`, `reproduce` and `report`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import jax
import typer
from typer import Option

import tdopf_jax as td
from tdopf_jax._cli import options
from tdopf_jax._cli.process import FAILED, answer, dask_client, progress_bar, say, use_every_core
from tdopf_jax._cli.studies import outages_of_dispatch, rated_quantity, with_slack
from tdopf_jax._report import summaries
from tdopf_jax._report.parts import listed
from tdopf_jax._report.sweep_summary import not_covered, sweep_summary
from tdopf_jax._security.names import with_known_names

_SEARCH = "[default: the study's]"


def _say_work(power_flows: int, seconds: float) -> None:
    if power_flows:
        say(f"{power_flows:,} power flows in {seconds:.1f} s.")


def solve(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: options.Outage = None,
    cost: Annotated[
        str,
        Option(
            metavar="quadratic|valve-point",
            help="The case's own costs, or the study's valve-point costs.",
        ),
    ] = "quadratic",
    flow_limit: Annotated[
        str | None,
        Option(
            metavar="terminal|series|none",
            help="The flow that a rating limits. [default: terminal]",
        ),
    ] = None,
    outage_rating: options.OutageRating = None,
    load_vmax: Annotated[
        float | None, Option(help="Highest voltage of a bus with no generator, p.u.")
    ] = None,
    max_temperature: options.MaxTemperature = None,
    trials: Annotated[int | None, Option(help=f"Independent searches. {_SEARCH}")] = None,
    particles: Annotated[int | None, Option(help=f"The swarm's size. {_SEARCH}")] = None,
    iterations: Annotated[int | None, Option(help=f"Of each search. {_SEARCH}")] = None,
    seed: Annotated[
        int | None, Option(help="With its number, this decides a trial. [default: 0]")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="seeded|random",
            help="How the swarm starts. [default: random for ieee30, else seeded]",
        ),
    ] = None,
    c1: Annotated[
        float | None, Option(help="Pull to a particle's own best. [default: 2.05]")
    ] = None,
    c2: Annotated[float | None, Option(help="Pull to the swarm's best. [default: 2.05]")] = None,
    inertia_start: Annotated[
        float | None, Option(help="w at the first iteration. [default: 0.9]")
    ] = None,
    inertia_end: Annotated[
        float | None, Option(help="w at the last iteration. [default: 0.4]")
    ] = None,
    velocity_limit: Annotated[
        float | None, Option(help="R, a share of each range. [default: 0.15]")
    ] = None,
    mutation: Annotated[float | None, Option(help="F. [default: 0.7]")] = None,
    crossover: Annotated[float | None, Option(help="CR. [default: 0.5]")] = None,
    penalty: Annotated[
        float | None, Option(help="K, on squared p.u. excesses. [default: scaled to the costs]")
    ] = None,
    polish: Annotated[
        bool | None,
        Option(
            "--polish/--no-polish",
            help="Finish with a gradient method. [default: polish]",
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
    """Find the cheapest dispatch that keeps every limit, intact and after each outage."""
    given = locals()
    use_every_core()
    if write_case and resume and out and out.exists() and write_case.exists():
        say(f"warning: {write_case} exists, and is left as it is.")
        write_case = None
    options.check_case_output(write_case, overwrite)
    study = td.load_study(case)
    search = replace(
        study.search, **{key: given[key] for key in vars(study.search) if given[key] is not None}
    )
    problem = replace(study, penalty=study.penalty if penalty is None else penalty).problem(
        rise=rise,
        ambient=ambient,
        outages=outage,
        cost=cost,
        flow_limit=flow_limit,
        outage_rating=outage_rating,
        load_vmax=load_vmax,
        max_temperature=max_temperature,
    )
    with dask_client(scheduler) as client, progress_bar("Trials") as progress:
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
    _say_work(found.power_flows, found.seconds)
    arrays = vars(found.flows) | {
        "loading": found.loading,
        "swarm_cost": found.swarm_costs,
        "swarm_violation": found.swarm_violations,
    }
    answer(
        json,
        found.summary,
        lambda: [
            summaries.heading(study.name, found.grid, problem.heat, found.solver_path),
            *summaries.solve_summary(found.grid, problem.heat is not None, found.summary(), arrays),
        ],
    )
    intact = jax.tree.map(lambda values: values[0], found.flows)
    if write_case and intact.converged:
        solved = replace(study, grid=found.grid, costs=jax.device_get(problem.costs))
        if not found.feasible:
            say(f"warning: the dispatch in {write_case} is not feasible.")
            solved = replace(solved, name=f"{study.name}, at a dispatch that is NOT FEASIBLE")
        elif dropped := found.not_secured + found.islanding:
            solved = replace(solved, name=f"{study.name}, NOT SECURED against {listed(dropped)}")
        td.write_case(write_case, solved, intact, problem.heat, overwrite=overwrite)
    elif write_case:
        say(f"warning: {write_case} was not written, since there is no solution.")
    if not found.feasible:
        raise typer.Exit(FAILED)


def sweep(
    case: options.Case,
    samples: Annotated[
        int | None, Option(help="How many scenarios. [default: all of --scenarios, or 10000]")
    ] = None,
    load_sigma: Annotated[
        float | None,
        Option(help="Relative deviation of each bus's load. [default: 0.1, or 0 with --scenarios]"),
    ] = None,
    ambient_sigma: Annotated[float, Option(help="Deviation of the air temperature, °C.")] = 0.0,
    scenarios: Annotated[
        Path | None, Option(help="A CSV or HDF5 file of loads, set-points or weather.")
    ] = None,
    controls: Annotated[
        Path | None, Option(metavar="RUN.h5", help="Use the dispatch of this finished solve.")
    ] = None,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: options.Outage = None,
    outage_rating: options.OutageRating = None,
    max_temperature: options.MaxTemperature = None,
    flow_limit: options.FlowLimit = None,
    q_limits: options.QLimits = False,
    release_q_limits: options.ReleaseQLimits = False,
    slack: options.Slack = "single",
    islands: options.Islands = "fail",
    ignore_dc_lines: options.IgnoreDcLines = False,
    store: Annotated[
        list[str] | None,
        Option(help="An array to keep by scenario, such as vm, temperature or loss. Repeats."),
    ] = None,
    seed: Annotated[int, Option(help="With its number, this decides a scenario.")] = 0,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    block_size: options.BlockSize = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Run a probabilistic power flow: overloads, voltages, temperatures and loss."""
    use_every_core()
    if store and out is None:
        raise td.InputError("--store needs --out, a file to store the arrays in.")
    study = td.load_study(case, dc_lines=not ignore_dc_lines)
    grid, heat = study.grid, study.heating(rise, ambient)
    outages = with_known_names(study.outages if outage is None else outage, study.outages)
    screening: dict[str, Any] = {
        "outage_rating": outage_rating or study.outage_rating,
        "flow_limit": rated_quantity(study, flow_limit),
        "islands": islands,
    }
    if controls:
        solved = td.read_run(controls)
        grid = solved.dispatched(grid)
        if (then := summaries.heating(solved.heat)) != (now := summaries.heating(heat)):
            say(f"warning: {controls} was solved with {then}, and this sweep has {now}.")
        outages = outages_of_dispatch(study, heat, outages, solved, **screening)
    grid = with_slack(study, grid, slack)
    with dask_client(scheduler) as client, progress_bar("Scenarios") as progress:
        risks = td.sweep(
            grid,
            heat,
            samples=samples,
            load_sigma=load_sigma,
            ambient_sigma=ambient_sigma,
            scenarios=scenarios,
            outages=outages,
            **screening,
            max_temperature=study.max_temperature if max_temperature is None else max_temperature,
            q_limits=q_limits,
            release_q_limits=release_q_limits,
            store=[name.strip() for names in store or () for name in names.split(",")],
            seed=seed,
            out=out,
            resume=resume,
            overwrite=overwrite,
            name=study.name,
            block_size=block_size,
            client=client,
            progress=progress,
        )
    _say_work(risks.power_flows, risks.seconds)
    answer(
        json,
        risks.summary,
        lambda: [
            summaries.heading(study.name, grid, heat, risks.solver_path),
            *not_covered(risks.summary()),
            *sweep_summary(grid, heat is not None, risks.states, risks.quantiles, vars(risks)),
        ],
    )
    if not risks.status_counts[:, td.Status.CONVERGED].any():
        raise typer.Exit(FAILED)


def reproduce(
    table: Annotated[
        list[int] | None, Option(help="2 to 9. Repeat for more. [default: all]")
    ] = None,
    trials: Annotated[int, Option(help="For each cell.")] = 50,
    seed: Annotated[int, Option(help="With its number, this decides a trial.")] = 0,
    out: Annotated[
        Path | None, Option(help="A folder for the CSV file, the report and the runs.")
    ] = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    format: options.Format = "png",
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Run the paper's Tables 2 to 9 and draw its Figures 2 to 11, beside the published values."""
    from tdopf_jax._report.paper import cell_tables
    from tdopf_jax._runs.reproduction import TABLES

    use_every_core()
    if out is None and not resume and set(table or ()) <= set(TABLES):
        say("Nothing is saved without --out FOLDER.")
    with dask_client(scheduler) as client, progress_bar("Trials") as progress:
        cells = td.reproduce(
            table or TABLES,
            trials=trials,
            seed=seed,
            out=out,
            resume=resume,
            overwrite=overwrite,
            format=format,
            client=client,
            progress=progress,
        )
    answer(json, lambda: cells, lambda: cell_tables(cells, trials))
    if not all(cell.get("polished_feasible", True) for cell in cells):
        raise typer.Exit(FAILED)


def report(
    run: Annotated[Path, typer.Argument(metavar="RUN.h5", help="The --out of a solve or a sweep.")],
    out: Annotated[
        Path | None,
        Option(help="PAGE.html, or a folder for the page and its figures. [default: RUN_report]"),
    ] = None,
    format: options.Format = "png",
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a stored run as one self-contained HTML page."""
    print(td.write_report(run, out, format=format, overwrite=overwrite))
