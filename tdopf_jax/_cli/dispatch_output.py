"""What `tdopf opf` and `tdopf solve` make of a result: its summary, files and exit status."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import typer

import tdopf_jax as td
from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._cli.output import answer, say, say_work
from tdopf_jax._cli.process import FAILED, INTERRUPTED
from tdopf_jax._flow.regulation.choice import frozen, with_acting
from tdopf_jax._limits.loading import screening_measure
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.limit_table import with_entries
from tdopf_jax._opf.problem import formulation_of
from tdopf_jax._opf.result import brief_summary
from tdopf_jax._report import summaries
from tdopf_jax._report.dispatch_summary import dropped_outages, opf_summary, solve_summary
from tdopf_jax._report.parts import Part, counted, listed
from tdopf_jax._report.series_summary import linking, scenario_names, series_summary
from tdopf_jax._runs.options import RunOptions

if TYPE_CHECKING:
    from tdopf_jax._report.figures import Plot


def show_optimum(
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

    def plots() -> Iterator["Plot"]:
        # These import Matplotlib, which is slow.
        from tdopf_jax._report.network_map import branch_shading, bus_shading, network_map
        from tdopf_jax._report.risk_figures import cost_against_risk

        yield from cost_against_risk(summary)
        if has_dispatch:
            which = " when intact" if problem.outages else ""
            branches = branch_shading(flow.temperature if problem.heat else None, loading(), which)
            buses = bus_shading(found.price_p, flow.vm, formulation.objective.unit)
            yield network_map(grid, branches, buses)

    answer(json, lambda: with_entries(summary), parts)
    if run.out:
        td.write_dispatch(run.out, result, problem, name=study.name, overwrite=overwrite)
    if report:
        from tdopf_jax._report.page import write_page

        write_page(report, f"Optimal power flow of {study.name}", parts(), plots(), overwrite)
    if write_case:
        _write_case(write_case, study, problem, grid, flow, summary, overwrite)
    if found.status == td.OpfStatus.INTERRUPTED:
        raise typer.Exit(INTERRUPTED)
    if not (summary["feasible"] and found.converged):
        raise typer.Exit(FAILED)


def show_series(study: td.Study, problem: td.Problem, series: "td.Series", json: bool) -> None:
    """Prints a series' result, and sets the exit status."""
    if series.solved:
        say(f"{counted(series.solved, 'optimal power flow')} in {series.seconds:.1f} s.")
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


def show_solution(
    study: td.Study,
    problem: td.Problem,
    found: "td.Solution",
    *,
    write_case: Path | None,
    overwrite: bool,
    json: bool,
) -> None:
    """Prints a swarm search's result, writes its case if asked to, and sets the exit status."""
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
        _write_case(write_case, study, problem, found.grid, intact, summary, overwrite)
    if not found.feasible:
        raise typer.Exit(FAILED)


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
