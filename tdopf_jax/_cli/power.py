"""`tdopf flow` and `tdopf screen`."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import jax
import numpy as np
import typer

import tdopf_jax as td
from tdopf_jax._cli import options
from tdopf_jax._cli.process import FAILED, answer, say
from tdopf_jax._cli.studies import duration_of, rated_quantity, with_slack
from tdopf_jax._flow.solve import MAX_ITERATIONS
from tdopf_jax._opf.settings import require_count
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._report import summaries
from tdopf_jax._report.flow_summary import flow_summary
from tdopf_jax._report.parts import Part, listed
from tdopf_jax._report.screen_summary import screen_entry, screen_summary
from tdopf_jax._security import asks_for_all, select_outages
from tdopf_jax._security.limits import Kinds, broken_limits, outage_ratings
from tdopf_jax._security.names import ALL_BRANCHES, ALL_GENS, is_set, parse_outage, with_known_names


def flow(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: Annotated[
        list[str] | None,
        typer.Option(
            help="What to take out of service: 1-2, 1-2:2, gen:3, dc:1, a study's own name or "
            "worst:1. Repeat it to trip several together."
        ),
    ] = None,
    outage_rating: options.OutageRating = None,
    flow_limit: options.FlowLimit = None,
    duration: options.Duration = None,
    q_limits: options.QLimits = False,
    release_q_limits: options.ReleaseQLimits = False,
    slack: options.Slack = "single",
    islands: options.Islands = "fail",
    ignore_dc_lines: options.IgnoreDcLines = False,
    max_temperature: Annotated[
        float | None,
        typer.Option(
            help="Give each branch's ampacity at this temperature, °C. [default: the study's]"
        ),
    ] = None,
    max_iterations: Annotated[
        int, typer.Option(help="The most Newton steps in each attempt.")
    ] = MAX_ITERATIONS,
    write_case: options.WriteCase = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Solve one power flow at the case's set-points."""
    require_count("max_iterations", max_iterations, 0)
    options.check_output(write_case, overwrite)
    study = td.load_study(case, dc_lines=not ignore_dc_lines)
    grid, heat = with_slack(study, study.grid, slack), study.heating(rise, ambient)
    if asks_for_all(outage or ()):
        raise td.InputError(
            "A flow opens its outages together. For each in turn, use tdopf screen."
        )
    outage_rating, measure = outage_rating or study.outage_rating, rated_quantity(study, flow_limit)
    tripped = select_outages(
        grid,
        heat,
        with_known_names(outage or (), study.outages),
        outage_rating=outage_rating,
        flow_limit=measure,
        islands=islands,
    )
    duration = duration_of(study, duration, bool(tripped))
    rules: dict[str, Any] = {
        "max_iterations": max_iterations,
        "q_limits": q_limits,
        "release_q_limits": release_q_limits,
        "islands": islands,
    }
    before = None
    if duration is not None:
        require_transient(grid, heat, duration, "duration")
        before = td.power_flow(grid, heat, **rules)
    grid = td.without(grid, tripped)
    emergency = outage_ratings(grid, outage_rating)
    rated = grid.replace(rating=emergency) if tripped else grid
    limit = study.max_temperature if max_temperature is None else max_temperature
    if max_temperature is not None and heat is None:
        raise td.InputError(
            "An ampacity needs a thermal model: give --rise, or a study file with weather."
        )
    amperes = None
    if (
        heat is not None
        and limit is not None
        and (max_temperature is not None or np.all(np.asarray(grid.base_kv) > 0))
    ):
        amperes = np.asarray(
            td.ampacity(
                grid, heat, limit, start=before if duration else None, after=duration or None
            )
        )
    hottest = np.broadcast_to(np.inf if heat is None or limit is None else limit, grid.r.shape)
    kinds = Kinds.of(grid, measure, hottest, set_points=True)

    result = td.power_flow(grid, heat, start=before, after=duration, **rules)
    state = f"{listed(each.name for each in tripped)} out" if tripped else "intact"
    if before is not None and not before.converged:
        result, state = before, "intact, before the outage"
    result = jax.device_get(result)
    if result.status == td.Status.ITERATION_LIMIT:
        say(f"The iteration limit was {max_iterations}. --max-iterations raises it.")
    if write_case and result.converged:
        td.write_case(write_case, replace(study, grid=grid), result, heat, overwrite=overwrite)
    elif write_case:
        say(f"warning: {write_case} was not written, since there is no solution.")
    load, broken, cut_off = jax.device_get(_assess(kinds, rated, result, hottest))
    extra = {
        **grid.topology._labels,
        "cut_off": cut_off,
        "loading": load,
        "ampacity": amperes,
        "heated": heat is not None,
        "solver_path": td.solver_path(),
    }
    answer(
        json,
        lambda: vars(result) | {"status": td.Status(int(result.status)).label} | extra,
        lambda: [
            summaries.heading(study.name, grid, heat, td.solver_path()),
            *summaries.in_time(heat, duration),
            *flow_summary(rated, heat is not None, state, result, load, broken, amperes),
        ],
    )
    if not result.converged:
        raise typer.Exit(FAILED)


@partial(jax.jit, static_argnames="kinds")
def _assess(
    kinds: Kinds, grid: td.Grid, flow: td.Flow, max_temperature: jax.Array
) -> tuple[jax.Array, dict[str, jax.Array], jax.Array]:
    broken = broken_limits(kinds, grid, flow, grid.rating, max_temperature)
    return td.loading(grid, flow, kinds.flow), broken, flow.cut_off


def screen(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: Annotated[
        list[str] | None,
        typer.Option(
            help="A contingency: 1-2, gen:3, 1-2+gen:3, a study's own name, all or all-gens. "
            "Repeat it for more. "
            "[default: all, and the study's outages of other kinds]"
        ),
    ] = None,
    outage_rating: options.OutageRating = None,
    flow_limit: options.FlowLimit = None,
    duration: options.Duration = None,
    max_temperature: options.MaxTemperature = None,
    q_limits: options.QLimits = False,
    release_q_limits: options.ReleaseQLimits = False,
    slack: options.Slack = "single",
    islands: options.Islands = "fail",
    ignore_dc_lines: options.IgnoreDcLines = False,
    rank_by: Annotated[
        str,
        typer.Option(
            metavar="severity|violation",
            help="How to rank the outages: severity counts overloads alone, and violation counts "
            "every limit and the load lost.",
        ),
    ] = "severity",
    top: Annotated[
        int, typer.Option(min=1, help="How many outages the table shows. JSON has all.")
    ] = 20,
    report: options.Report = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run an N-1 contingency analysis at the case's set-points, and rank the outages."""
    options.check_output(report, overwrite, "--report", ".html")
    study = td.load_study(case, dc_lines=not ignore_dc_lines)
    grid, heat = with_slack(study, study.grid, slack), study.heating(rise, ambient)
    rules: dict[str, Any] = {
        "q_limits": q_limits,
        "release_q_limits": release_q_limits,
        "islands": islands,
    }
    limit = study.max_temperature if heat is not None else None
    duration = duration_of(study, duration, has_outages=True)
    ranking = td.screen(
        grid,
        heat,
        outages=with_known_names(outage, study.outages) if outage else _all_and_others(study),
        outage_rating=outage_rating or study.outage_rating,
        flow_limit=rated_quantity(study, flow_limit),
        max_temperature=limit if max_temperature is None else max_temperature,
        rank_by=rank_by,
        duration=duration,
        **rules,
    )
    with warnings.catch_warnings(action="ignore", category=td.ModelWarning):  # the screen gave them
        before = td.power_flow(grid, heat, **rules)
    heated, intact = heat is not None, td.Status(int(before.status))

    def parts() -> list[Part]:
        return [
            summaries.heading(study.name, grid, heat, td.solver_path()),
            *summaries.in_time(heat, duration),
            *screen_summary(grid, heated, ranking, rank_by, top),
        ]

    answer(
        json,
        lambda: {
            "outages": [screen_entry(grid, heated, ranking, i) for i in range(len(ranking.row))],
            "heated": heated,
            "solver_path": td.solver_path(),
        },
        parts,
    )
    if report:
        from tdopf_jax._report.page import write_page
        from tdopf_jax._report.screen_figures import screen_plots

        plots = screen_plots(grid, heated, ranking, before)
        write_page(report, f"Contingency analysis of {study.name}", parts(), plots, overwrite)
    if intact:
        say(f"error: the intact network has no solution ({intact.label}). {intact.message}")
        raise typer.Exit(FAILED)


def _all_and_others(study: td.Study) -> list[str]:
    """Every branch, and those of the study's outages that are not single branches."""
    topology = study.grid.topology
    others = [
        name
        for name in study.outages
        if name == ALL_GENS
        or (not is_set(name) and parse_outage(topology, name).branch_row is None)
    ]
    return [ALL_BRANCHES, *others]
