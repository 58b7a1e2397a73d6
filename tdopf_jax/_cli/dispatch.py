"""`tdopf opf` and `tdopf solve`: from their options to the problem and its solve."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import tdopf_jax as td
from tdopf_jax._cli import options, studies
from tdopf_jax._cli.dispatch_output import show_optimum, show_series, show_solution
from tdopf_jax._cli.flags import flag
from tdopf_jax._cli.options import NetworkOptions, SearchOptions
from tdopf_jax._cli.output import say
from tdopf_jax._cli.process import running, use_every_core
from tdopf_jax._cli.progress import optimiser_progress, progress_bar
from tdopf_jax._opf.ipm.watching import watching
from tdopf_jax._opf.problem import formulation_of
from tdopf_jax._opf.settings import Convergence, CorrectiveOptions, DispatchOptions
from tdopf_jax._options import Options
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
        _refuse_series_options(vars(sampling), has_risk=False)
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
        for_series = {"store": store, "scheduler": scheduler} | vars(link) | vars(run)
        _refuse_series_options(for_series, has_risk=risk is not None)
        out = None if run.out is None else Path(run.out)
        options.check_output(out, run.overwrite, "--out", suffix=None)
    named_arrays = options.stored_arrays(store, run.out)
    is_linked = is_series and (link != LinkOptions() or bool(study.storage))
    _refuse_idle_ramp_rate(study, corrective, is_linked)
    problem = _problem(study, network, outage, security, dispatch, reactive, corrective)
    if not is_series and any(each.flexible is None for each in problem.storage):
        say("One dispatch leaves the stores at their set-points. With --scenarios, they move.")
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
        show_optimum(study, problem, found, run, report=report, write_case=write_case, json=json)
        return

    if run.out or report:
        stored = named_arrays or None  # None keeps the usual arrays
    else:
        stored = _arrays_for_summary(study, problem, has_risk=risk is not None)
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
        show_series(study, problem, series, json)


def _rows_are_forecasts(sampling: SamplingOptions) -> bool:
    """Whether a risk has errors to draw, or an ensemble's members, for each row of a file."""
    sizes = [value for name, value in vars(sampling).items() if name.endswith(("_sigma", "_rate"))]
    has_members = sampling.weather is not None and len(sampling.weather.members) > 1
    return has_members or any(map(np.any, sizes))


def _arrays_for_summary(study: td.Study, problem: td.Problem, has_risk: bool) -> list[str]:
    """The arrays for a series with no file to keep. A long one holds only what is printed."""
    is_compared = study.weather and not has_risk
    if is_compared and on_static_ratings(formulation_of(problem, "opf")):
        return [STATIC_OBJECTIVE]
    return []


def _seconds_left(time_limit: float | None, began: float) -> float | None:
    """What reading the case has left of the limit. One that is invalid is for `opf` to refuse."""
    if time_limit is None or not time_limit > 0:
        return time_limit
    return max(time_limit - (time.monotonic() - began), 0.0)


def _refuse_idle_ramp_rate(study: td.Study, typed: CorrectiveOptions, is_linked: bool) -> None:
    if typed.ramp_rate is not None and typed.or_from(study).redispatch is None and not is_linked:
        raise td.InputError(
            "--ramp-rate needs --redispatch, the minutes for which units ramp, or opf --linked."
        )


def _refuse_series_options(given: Mapping[str, Any], has_risk: bool) -> None:
    """Refuses any option that was given for a single OPF but only means something in a series."""
    usual = vars(SamplingOptions()) | vars(LinkOptions()) | vars(RunOptions())
    for name, value in given.items():
        if name in ("out", "overwrite") or value in (usual.get(name), []):
            continue
        needs = f"{flag(name)} needs --scenarios, a file with a row for each OPF"
        if has_risk:
            raise td.InputError(
                f"{needs}. With --risk, those rows need errors to draw on top, as by --load-sigma."
            )
        or_risk = ", or else --risk" if name in vars(SamplingOptions()) else ""
        raise td.InputError(f"{needs}, or --samples{or_risk}.")


def _optimum(problem: td.Problem, convergence: Convergence, time_limit: float | None) -> td.Optimum:
    """Solves one OPF while showing its progress. After Ctrl-C, it is the best dispatch so far."""
    with optimiser_progress() as progress:
        try:
            return td.opf(problem, progress=progress, time_limit=time_limit, **vars(convergence))
        except td.OpfInterrupted as stopped:
            say("Interrupted. Writing the best dispatch so far; Ctrl-C again gives that up.")
            return stopped.optimum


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
    show_solution(study, problem, found, write_case=write_case, overwrite=run.overwrite, json=json)
