"""`tdopf sweep`, `reproduce`, `report` and `export`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import tdopf_jax as td
from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._cli import options, studies
from tdopf_jax._cli.options import NetworkOptions
from tdopf_jax._cli.output import answer, say, say_work
from tdopf_jax._cli.process import FAILED, dask_client, running, use_every_core
from tdopf_jax._cli.progress import progress_bar
from tdopf_jax._report import summaries
from tdopf_jax._report.sweep_summary import not_covered, sweep_summary
from tdopf_jax._runs.options import RunOptions, SamplingOptions
from tdopf_jax._security.names import NONE, with_known_names
from tdopf_jax._security.options import ReactiveOptions, SecurityOptions


def sweep(
    case: options.Case,
    *,
    sampling: SamplingOptions,
    controls: Annotated[
        Path | None,
        Option(
            metavar="RUN.h5",
            help="Use the dispatch of this finished solve or opf. A series has one for each row.",
        ),
    ] = None,
    network: NetworkOptions,
    outage: options.Outage = None,
    security: SecurityOptions,
    reactive: ReactiveOptions,
    carry: Annotated[
        bool,
        Option("--carry", help="Start each scenario at the temperatures that the last one left."),
    ] = False,
    interval: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="With --carry, the time between scenarios. [default: from the file's times]",
        ),
    ] = None,
    store: options.Store = None,
    run: RunOptions,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Run a probabilistic power flow: overloads, voltages, temperatures and loss."""
    use_every_core()
    stored = options.stored_arrays(store, run.out)
    study = studies.load(case, network, sampling.weather)
    solved = td.read_run(controls) if controls else None
    grid, heat = studies.grid_and_heat(study, network)
    if solved is not None and heat is None and solved.heat is not None:
        say(f"Using the thermal model of {solved.path.name}, since none was given.")
        heat = solved.heat
    outages = with_known_names(study.outages if outage is None else outage, study.outages)
    has_outages = bool(set(outages) - {NONE})
    security = studies.security_of(study, security, has_outages)
    if solved is None and sampling.scenarios is None:
        study._require_heating(network.rise, heat, security.max_temperature)
    if solved is not None:
        studies.warn_of_other_terms(solved, heat, security, has_outages)
        outages = studies.outages_of_dispatch(study, heat, outages, solved, security)
    with running(run, study.name, scheduler, "Scenarios") as arguments:
        risks = td.sweep(
            grid,
            heat,
            controls=solved,
            regulate=network.regulate,
            outages=outages,
            carry=carry,
            interval=interval,
            store=stored,
            **vars(studies.sampling_of(study, sampling)),
            **vars(security),
            **vars(reactive),
            **arguments,
        )
    say_work(risks.power_flows, risks.seconds)
    terms = studies.settings_of(security) if has_outages else {}
    case_grid = grid
    grid = grid if solved is None else solved._as_dispatched(grid)
    weather = risks._store.settings.get("weather", ())
    answer(
        json,
        risks.summary,
        lambda: [
            summaries.heading(study.name, grid, heat, risks.solver_path, case_grid, weather),
            *risks._store.settings.get(ORIGINS, ()),
            *summaries.in_time(heat, security.duration, carry),
            *summaries.reactive_limits(risks._store.settings),
            *summaries.after_an_outage(terms),
            *not_covered(risks.summary()),
            *sweep_summary(
                grid,
                heat is not None,
                risks.states,
                risks.quantiles,
                vars(risks) | {"other_event": risks.other_events},
            ),
        ],
    )
    if not risks.status_counts[:, td.Status.CONVERGED].any():
        raise typer.Exit(FAILED)


def reproduce(
    table: Annotated[
        list[int] | None,
        Option(help="A table of the paper, from 2 to 9. Repeat it for more. [default: all]"),
    ] = None,
    trials: Annotated[int, Option(help="How many searches to run for each cell of a table.")] = 50,
    seed: Annotated[int, Option(help="The seed of the random numbers.")] = 0,
    out: Annotated[
        Path | None, Option(help="A folder for the CSV file, the report and the runs.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Complete the runs in --out.")] = False,
    overwrite: options.Overwrite = False,
    format: options.Format = "png",
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Run the paper's Tables 2 to 9 and draw its Figures 2 to 11, beside the published values."""
    from tdopf_jax._paper.columns import TABLES
    from tdopf_jax._paper.report import cell_tables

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
    run: Annotated[
        list[Path],
        typer.Argument(metavar="RUN.h5...", help="The --out of a solve, a sweep or an opf."),
    ],
    out: Annotated[
        Path | None,
        Option(help="PAGE.html, or a folder for the page and its figures. [default: RUN_report]"),
    ] = None,
    format: options.Format = "png",
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a stored run as one self-contained HTML page.

    Several series of opf over the same times are set side by side, beside the first.
    """
    page = td.write_report(run, out, format=format, overwrite=overwrite)
    if len(run) > 1:
        from tdopf_jax._report.side_by_side import SideBySide

        answer(False, dict, SideBySide([td.read_run(each) for each in run]).summary)
    print(page)


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN.h5", help="The --out of a sweep or an opf.")],
    out: Annotated[
        Path | None,
        Option(
            help="SET.parquet for a row a scenario, or a folder for a table for each kind of "
            "element. [default: RUN_parquet]"
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a stored set of scenarios as Parquet: its inputs, statuses, solutions and duals."""
    folder = run.with_name(f"{run.stem}_parquet")
    for path in td.write_parquet(run, out or folder, overwrite=overwrite):
        print(path)
