"""`tdopf opf` and `tdopf solve`."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import typer

import tdopf_jax as td
from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._cli import options, studies
from tdopf_jax._cli.flags import flag
from tdopf_jax._cli.options import NetworkOptions, SearchOptions
from tdopf_jax._cli.output import answer, say, say_work
from tdopf_jax._cli.process import FAILED, INTERRUPTED, running, use_every_core
from tdopf_jax._cli.progress import optimiser_progress, progress_bar
from tdopf_jax._flow.regulation.choice import frozen, with_acting
from tdopf_jax._limits.loading import screening_measure
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.ipm.watching import watching
from tdopf_jax._opf.limit_table import with_entries
from tdopf_jax._opf.problem import formulation_of
from tdopf_jax._opf.result import brief_summary
from tdopf_jax._opf.settings import Convergence, CorrectiveOptions, DispatchOptions
from tdopf_jax._options import Options
from tdopf_jax._report import summaries
from tdopf_jax._report.dispatch_summary import dropped_outages, opf_summary, solve_summary
from tdopf_jax._report.parts import Part, listed
from tdopf_jax._report.series_summary import linking, scenario_names, series_summary
from tdopf_jax._runs.options import LinkOptions, RunOptions, SamplingOptions
from tdopf_jax._runs.series.static_ratings import STATIC_OBJECTIVE, on_static_ratings
from tdopf_jax._security.options import ReactiveOptions, SecurityOptions


def _problem(
    study: td.Study,
    network: NetworkOptions,
    outage: list[str] | None,
    security: SecurityOptions,
    *groups: Options,
) -> td.Problem:
    """The study's dispatch problem, with the options of the command line."""
    problem = study.problem(
        rise=network.rise,
        ambient=network.ambient,
        slack=network.slack,
        regulate=network.regulate,
        outages=outage,
        **vars(security),
        **{name: value for group in groups for name, value in vars(group).items()},
    )
    studies.warn_of_idle_duration(security, bool(problem.outages))
    return problem


def _heading(
    study: td.Study,
    problem: td.Problem,
    grid: td.Grid,
    solver_path: str,
    weather: Sequence[str] = (),
) -> list[Part]:
    """The opening lines of a summary, which say what was solved and on what terms."""
    asked = formulation_of(problem, "summary")
    settings = asked.settings() if problem.outages else {}
    acts = asked.scheduled
    case = with_acting(study.grid, acts, study.grid.vm) if acts else frozen(study.grid)
    return [
        summaries.heading(study.name, grid, asked.heat, solver_path, case, weather),
        *summaries.in_time(asked.heat, settings.get("duration"), acts=asked.criteria.acts),
        *summaries.after_an_outage(settings),
        *summaries.responses(settings),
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
    """Saves a solved dispatch as a MATPOWER case, whose name says so if it is not secure."""
    if not flow.converged:
        say(f"warning: {path} was not written, since there is no solution.")
        return
    name = study.name
    if not summary["feasible"]:
        say(f"warning: the dispatch in {path} is not feasible.")
        name += ", at a dispatch that is NOT FEASIBLE"
    if dropped := dropped_outages(summary):
        name += f", NOT SECURED against {listed(dropped)}"
    if losing := summary["lost_load"]:
        name += f", LOSING LOAD in {listed(losing)}"
    solved = replace(study, name=name, grid=grid, costs=jax.device_get(problem.costs))
    td.write_case(path, solved, flow, problem.heat, overwrite=overwrite)


def opf(
    case: options.Case,
    *,
    network: NetworkOptions,
    outage: options.Outage = None,
    security: SecurityOptions,
    dispatch: DispatchOptions,
    reactive: ReactiveOptions,
    corrective: CorrectiveOptions,
    convergence: Convergence,
    time_limit: options.TimeLimit = None,
    risk: options.Risk = None,
    sampling: SamplingOptions,
    link: LinkOptions,
    store: options.Store = None,
    run: RunOptions,
    scheduler: options.Scheduler = None,
    report: options.Report = None,
    write_case: options.WriteCase = None,
    json: options.Json = False,
) -> None:
    """Solve the security-constrained AC optimal power flow (OPF), with nodal prices.

    With --scenarios or --weather it solves one for each row or hour of a file, and with --samples
    one for each of so many random draws. With --linked, the rows are the periods of one problem.

    With --risk, the dispatch keeps its chance of being insecure within that figure, and --samples
    are those of its verdict. A file's rows are forecasts if there are errors to draw on top of them
    or members of an ensemble, and otherwise they are the samples.
    """
    began = time.monotonic()
    has_rows = sampling.scenarios is not None or bool(sampling.weather)
    may_be_series = has_rows or (sampling.samples is not None and risk is None)
    if may_be_series or risk is not None:
        use_every_core()
    else:
        _refuse_series_options(vars(sampling))
    options.check_output(write_case, run.overwrite)
    options.check_output(report, run.overwrite, "--report", ".html")
    study = studies.load(case, network, sampling.weather)
    sampling = studies.sampling_of(study, sampling)
    is_series = may_be_series and (risk is None or _rows_are_forecasts(sampling))
    if is_series and write_case:
        raise td.InputError("--write-case is for one dispatch. For a series, use --out.")
    if time_limit is not None and (is_series or risk is not None):
        raise td.InputError(
            "--time-limit is for one dispatch, with no --risk. A series with --out can be stopped "
            "by Ctrl-C, and goes on with --resume."
        )
    if not is_series:
        _refuse_series_options({"store": store, "scheduler": scheduler} | vars(link) | vars(run))
        out = None if run.out is None else Path(run.out)
        options.check_output(out, run.overwrite, "--out", suffix=None)
    # None keeps the usual arrays. With no file nothing reads them, so a long run holds none.
    stored: list[str] | None = options.stored_arrays(store, run.out)
    is_stored = run.out or report
    if is_stored and not stored:
        stored = None
    is_linked = is_series and (link != LinkOptions() or bool(study.storage))
    _refuse_idle_ramp_rate(study, corrective, is_linked)
    problem = _problem(study, network, outage, security, dispatch, reactive, corrective)
    if not is_series and any(each.flexible is None for each in problem.storage):
        say("One dispatch leaves the stores at their set-points. With --scenarios, they move.")
    is_compared = study.weather and risk is None
    if is_compared and not is_stored and on_static_ratings(formulation_of(problem, "opf")):
        stored = [STATIC_OBJECTIVE]
    # A dispatch keeps to the reactive limits, so only by name are they left out of its samples.
    q_limits = False if risk is not None and reactive.q_limits is False else None
    if not is_series:
        found: td.Optimum | td.SafeDispatch
        if risk is None:
            found = _optimum(problem, convergence, _seconds_left(time_limit, began))
        else:
            with progress_bar("Steps") as progress:
                asked = vars(sampling) | vars(convergence)
                found = td.opf_for_risk(
                    problem, risk, q_limits=q_limits, progress=progress, **asked
                )
        _show_optimum(study, problem, found, run, report=report, write_case=write_case, json=json)
        return

    with ExitStack() as stack:
        if report and not run.out:  # a page is drawn from a stored run
            run = replace(run, out=Path(stack.enter_context(TemporaryDirectory()), "series.h5"))
        asked = vars(sampling) | vars(link) | vars(convergence)
        with running(run, study.name, scheduler, "Scenarios") as arguments:
            series = td.opf_series(
                problem, store=stored, risk=risk, q_limits=q_limits, **asked, **arguments
            )
        if report:
            assert run.out is not None
            td.write_report(run.out, report, overwrite=run.overwrite)
        _show_series(study, problem, series, json)


def _rows_are_forecasts(sampling: SamplingOptions) -> bool:
    """Whether a risk has errors to draw, or an ensemble's members, for each row of a file."""
    sizes = [value for name, value in vars(sampling).items() if name.endswith(("_sigma", "_rate"))]
    has_members = sampling.weather is not None and len(sampling.weather.members) > 1
    return has_members or any(map(np.any, sizes))


def _seconds_left(time_limit: float | None, began: float) -> float | None:
    if time_limit is None or not time_limit > 0:
        return time_limit
    return max(time_limit - (time.monotonic() - began), 0.0)


def _refuse_idle_ramp_rate(study: td.Study, typed: CorrectiveOptions, is_linked: bool) -> None:
    if typed.ramp_rate is not None and typed.or_from(study).redispatch is None and not is_linked:
        raise td.InputError(
            "--ramp-rate needs --redispatch, the minutes for which units ramp, or opf --linked."
        )


def _show_series(study: td.Study, problem: td.Problem, series: "td.Series", json: bool) -> None:
    """Prints a series' result, and sets the exit status."""
    if series.solved:
        say(f"{series.solved:,} optimal power flows in {series.seconds:.1f} s.")
    settings = series._store.settings

    def parts() -> list[Part]:
        weather = settings.get("weather", ())
        return [
            *_heading(study, problem, problem.grid, settings["solver_path"], weather),
            *settings.get(ORIGINS, ()),
            *summaries.in_time(problem.heat, None, carry=settings.get("carry", False)),
            *linking(settings),
            *series_summary(scenario_names(series.times, None), series, series._findings),
        ]

    answer(json, series.summary, parts)
    if not (series.feasible & is_optimal(series.status)).all():
        raise typer.Exit(FAILED)


def _refuse_series_options(given: Mapping[str, Any]) -> None:
    """Refuses any option that was given for a single OPF but only means something in a series."""
    usual = vars(SamplingOptions()) | vars(LinkOptions()) | vars(RunOptions())
    for name, value in given.items():
        if name not in ("out", "overwrite") and value not in (usual.get(name), []):
            or_risk = ", or else --risk" * (name in vars(SamplingOptions()))
            raise td.InputError(
                f"{flag(name)} needs --scenarios, a file with a row for each OPF, or --samples"
                f"{or_risk}."
            )


def _optimum(problem: td.Problem, convergence: Convergence, time_limit: float | None) -> td.Optimum:
    """Solves one OPF while showing its progress. After Ctrl-C, it is the best dispatch so far."""
    with optimiser_progress() as progress:
        try:
            return td.opf(problem, progress=progress, time_limit=time_limit, **vars(convergence))
        except td.OpfInterrupted as stopped:
            say("Interrupted. Writing the best dispatch so far; Ctrl-C again gives that up.")
            return stopped.optimum


def _show_optimum(
    study: td.Study,
    problem: td.Problem,
    result: "td.Optimum | td.SafeDispatch",
    run: RunOptions,
    *,
    report: Path | None,
    write_case: Path | None,
    json: bool,
) -> None:
    """Prints one OPF's result, writes the files that were asked for, and sets the exit status."""
    if isinstance(result, td.Optimum):
        found = result
        summary = brief_summary(found, problem)
    else:
        found, problem = result.optimum, result.problem
        summary = result._with_risk(brief_summary(found, problem))
    overwrite = run.overwrite
    flow = jax.device_get(found.flow)
    formulation = formulation_of(problem, "opf")
    has_dispatch = summary["controls"] is not None
    grid = solved_grid(formulation, found.x, flow) if has_dispatch else problem.grid

    measure = screening_measure(formulation.criteria.flow_limit)

    @cache
    def loading() -> np.ndarray:
        return np.asarray(jax.jit(td.loading, static_argnums=2)(grid, flow, measure))

    def parts() -> list[Part]:
        return [
            *_heading(study, problem, grid, summary["solver_path"]),
            *opf_summary(
                grid, problem.heat is not None, summary, vars(flow) | {"loading": loading()}
            ),
        ]

    answer(json, lambda: with_entries(summary), parts)
    if run.out:
        td.write_dispatch(run.out, result, problem, name=study.name, overwrite=overwrite)
    if report:
        from tdopf_jax._report.network_map import branch_shading, bus_shading, network_map
        from tdopf_jax._report.page import write_page
        from tdopf_jax._report.risk_figures import cost_against_risk

        which = " when intact" if problem.outages else ""
        branches = branch_shading(flow.temperature if problem.heat else None, loading(), which)
        plots = list(cost_against_risk(summary))
        if has_dispatch:
            buses = bus_shading(found.price_p, flow.vm, formulation.objective.unit)
            plots.append(network_map(grid, branches, buses))
        write_page(report, f"Optimal power flow of {study.name}", parts(), plots, overwrite)
    if write_case:
        _write_case(write_case, study, problem, grid, flow, summary, overwrite)
    if found.status == td.OpfStatus.INTERRUPTED:
        raise typer.Exit(INTERRUPTED)
    if not (summary["feasible"] and found.converged):
        raise typer.Exit(FAILED)


def solve(
    case: options.Case,
    *,
    network: NetworkOptions,
    outage: options.Outage = None,
    security: SecurityOptions,
    dispatch: DispatchOptions,
    reactive: ReactiveOptions,
    corrective: CorrectiveOptions,
    search: SearchOptions,
    run: RunOptions,
    scheduler: options.Scheduler = None,
    write_case: options.WriteCase = None,
    json: options.Json = False,
) -> None:
    """Solve the same OPF by a swarm search as well, for valve-point costs and discrete steps."""
    use_every_core()
    is_resuming = run.resume and run.out and Path(run.out).exists()
    if is_resuming and write_case and write_case.exists():
        say(f"warning: {write_case} exists, and is left as it is.")
        write_case = None
    options.check_output(write_case, run.overwrite)
    changes = {name: value for name, value in vars(search).items() if value is not None}
    study = studies.load(case, network)
    study = replace(study, penalty=changes.pop("penalty", study.penalty))
    _refuse_idle_ramp_rate(study, corrective, is_linked=False)
    problem = _problem(study, network, outage, security, dispatch, reactive, corrective)
    settings = replace(study.search, **changes)
    with (
        running(run, study.name, scheduler, "Trials") as arguments,
        optimiser_progress() as iterated,
        watching(iterated, formulation_of(problem, "solve").kernels.cpu),
    ):
        found = td.solve(problem, settings, keep_history=False, **arguments)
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
            *_heading(study, problem, found.grid, found.solver_path),
            *solve_summary(found.grid, problem.heat is not None, summary, arrays),
        ],
    )
    if write_case:
        intact = jax.tree.map(lambda values: values[0], found.flows)
        _write_case(write_case, study, problem, found.grid, intact, summary, run.overwrite)
    if not found.feasible:
        raise typer.Exit(FAILED)
