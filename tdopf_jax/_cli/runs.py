"""`tdopf sweep`, `reproduce` and `report`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import tdopf_jax as td
from tdopf_jax._cli import options
from tdopf_jax._cli.process import (
    FAILED,
    answer,
    dask_client,
    progress_bar,
    say,
    say_work,
    use_every_core,
)
from tdopf_jax._cli.studies import duration_of, outages_of_dispatch, rated_quantity, with_slack
from tdopf_jax._report import summaries
from tdopf_jax._report.sweep_summary import not_covered, sweep_summary
from tdopf_jax._report.terminal import plain
from tdopf_jax._security.names import NONE, with_known_names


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
    duration: options.Duration = None,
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
    q_limits: options.QLimits = False,
    release_q_limits: options.ReleaseQLimits = False,
    slack: options.Slack = "single",
    islands: options.Islands = "fail",
    ignore_dc_lines: options.IgnoreDcLines = False,
    store: Annotated[
        list[str] | None,
        Option(
            help="An array to keep by scenario, such as vm, temperature or loss. Repeat it for "
            "more."
        ),
    ] = None,
    seed: Annotated[int, Option(help="The seed of the random numbers.")] = 0,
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
    duration = duration_of(study, duration, bool(set(outages) - {NONE}))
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
            duration=duration,
            carry=carry,
            interval=interval,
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
    say_work(risks.power_flows, risks.seconds)
    answer(
        json,
        risks.summary,
        lambda: [
            summaries.heading(study.name, grid, heat, risks.solver_path),
            *summaries.in_time(heat, duration, carry),
            *not_covered(risks.summary()),
            *sweep_summary(grid, heat is not None, risks.states, risks.quantiles, vars(risks)),
        ],
    )
    if not risks.status_counts[:, td.Status.CONVERGED].any():
        raise typer.Exit(FAILED)


def ratings(
    case: options.Case,
    scenarios: Annotated[Path, Option(help="The forecast: a CSV, HDF5 or NetCDF file of weather.")],
    emergency_temperature: Annotated[
        float, Option(help="The temperature that a line may reach in an emergency, °C.")
    ],
    max_temperature: Annotated[
        float | None, Option(help="A line's normal temperature limit, °C. [default: the study's]")
    ] = None,
    duration: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="How long an emergency lasts. [default: the study's, or 900]"
        ),
    ] = None,
    rise: options.Rise = None,
    out: Annotated[Path | None, Option(help="The CSV file to write. [default: print it]")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give each line's normal and emergency rating for each hour of a weather forecast, as CSV."""
    from tdopf_jax._runs.ratings import EMERGENCY_SECONDS

    study = td.load_study(case)
    heat, limit = (
        study.heating(rise),
        study.max_temperature if max_temperature is None else max_temperature,
    )
    if heat is None or limit is None:
        raise td.InputError(
            "Ratings need a thermal model and a temperature limit: give --rise or a study file "
            "with "
            "weather, and --max-temperature."
        )
    duration = next(
        each for each in (duration, study.duration, EMERGENCY_SECONDS) if each is not None
    )
    found = td.line_ratings(
        study.grid,
        heat,
        scenarios,
        max_temperature=limit,
        emergency_temperature=emergency_temperature,
        duration=duration,
    )
    if out is None:
        print(plain(found.csv()), end="")
    else:
        found.write(out, overwrite=overwrite)
    say(
        f"Rated {len(found.rows):,} of {study.grid.topology.n_branch:,} branches for "
        f"{len(found.normal_a):,} scenarios. An emergency lasts {duration:g} s."
    )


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
    run: Annotated[
        Path, typer.Argument(metavar="RUN.h5", help="The --out of a solve, a sweep or an opf.")
    ],
    out: Annotated[
        Path | None,
        Option(help="PAGE.html, or a folder for the page and its figures. [default: RUN_report]"),
    ] = None,
    format: options.Format = "png",
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a stored run as one self-contained HTML page."""
    print(td.write_report(run, out, format=format, overwrite=overwrite))
