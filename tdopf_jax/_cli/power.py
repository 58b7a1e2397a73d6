"""`tdopf flow` and `tdopf screen`."""

import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
import typer

import tdopf_jax as td
from tdopf_jax._cli import options, studies
from tdopf_jax._cli.options import NetworkOptions
from tdopf_jax._cli.output import answer, say
from tdopf_jax._cli.process import FAILED
from tdopf_jax._cli.progress import progress_bar
from tdopf_jax._errors import require_count
from tdopf_jax._flow.low_voltage import warn_of_low_bus
from tdopf_jax._flow.paths import Kernels, chosen_kernels, placed
from tdopf_jax._flow.regulation.choice import warn_of_hunting
from tdopf_jax._flow.solve import MAX_ITERATIONS, solve_flow
from tdopf_jax._opf.findings import interface_summary
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._report import summaries
from tdopf_jax._report.flow_summary import flow_summary
from tdopf_jax._report.parts import Part, listed
from tdopf_jax._report.screen_summary import screen_entry, screen_summary
from tdopf_jax._security.assess import assess
from tdopf_jax._security.contingency import together
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import (
    ALL_BRANCHES,
    ALL_GENS,
    NONE,
    Outages,
    as_list,
    asks_for_all,
    is_set,
    parse_outage,
    with_known_names,
)
from tdopf_jax._security.options import ReactiveOptions, SecurityOptions
from tdopf_jax._security.screening import intact_limits, select_outages


class _Assessed(NamedTuple):
    """What `tdopf flow` needs of its one state."""

    before: td.Flow | None
    """The intact network's flow, if the state follows from it."""
    flow: td.Flow
    rating: jax.Array
    loading: jax.Array
    broken: dict[str, jax.Array]
    cut_off: jax.Array


@partial(jax.jit, static_argnames="kernels")
def _assessed(
    criteria: Criteria,
    grid: td.Grid,
    heat: ThermalModel | None,
    outage: td.Contingency,
    max_iterations: int,
    kernels: Kernels,
) -> _Assessed:
    solver: dict[str, Any] = {"max_iterations": max_iterations, "kernels": kernels}
    before = None
    if criteria.duration is not None or criteria.uses_intact_flow:
        before = solve_flow(grid, heat, **solver, **criteria.flow_rules())
    found = assess(criteria, grid, heat, outage, before=before, **solver)
    broken = {kind: found.broken(kind) for kind in criteria.kinds}
    loading = found.loading(criteria.flow_limit)
    return _Assessed(
        before=before,
        flow=found.flow,
        rating=found.grid.rating,
        loading=loading,
        broken=broken,
        cut_off=found.flow.cut_off,
    )


def flow(
    case: options.Case,
    *,
    network: NetworkOptions,
    outage: Annotated[
        list[str] | None,
        typer.Option(
            help="What to take out of service: 1-2, 1-2:2, gen:3, dc:1, a study's own name or "
            "worst:1. Repeat it to trip several together."
        ),
    ] = None,
    security: SecurityOptions,
    reactive: ReactiveOptions,
    max_iterations: Annotated[
        int, typer.Option(help="The most Newton steps in each attempt.")
    ] = MAX_ITERATIONS,
    write_case: options.WriteCase = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Solve one power flow at the case's set-points. A temperature limit adds the ampacities."""
    require_count("max_iterations", max_iterations, 0)
    options.check_output(write_case, overwrite)
    study = studies.load(case, network)
    intact, heat = studies.grid_and_heat(study, network)
    names = with_known_names(outage or (), study.outages)
    if asks_for_all(names):
        raise td.InputError(
            "A flow opens its outages together. For each in turn, use tdopf screen."
        )
    given = studies.security_of(study, security, has_outages=bool(set(names) - {NONE}))
    study._require_heating(network.rise, heat, given.max_temperature)
    criteria = Criteria.of(intact, heat, given, reactive.or_else(study.reactive_limits))
    tripped = select_outages(criteria, intact, heat, names)
    grid = td.without(intact, tripped)
    lost = together(tripped)
    found = jax.device_get(
        _assessed(criteria, intact, heat, lost, max_iterations, chosen_kernels())
    )

    # A limit on the command line always asks for ampacities. A study's limit gives them only if
    # every bus has the kV that amperes need.
    amperes = None
    has_kv = np.all(np.asarray(grid.base_kv) > 0)
    is_asked = security.max_temperature is not None or (
        has_kv and given.max_temperature is not None
    )
    if heat is not None and is_asked:
        start = found.before if given.duration else None
        after = given.duration or None
        limit = criteria.hottest(grid)
        amperes = np.asarray(td.ampacity(grid, heat, limit, start=start, after=after))
    result = found.flow
    state = f"{listed(each.name for each in tripped)} out" if tripped else "intact"
    if found.before is not None and not (tripped or given.duration):
        result = found.before
    elif found.before is not None and not (found.before.converged or result.converged):
        result = found.before
        state = "intact, before the outage"
    warn_of_low_bus(grid.topology, result.vm)
    warn_of_hunting(grid.topology, result.hunting)
    if result.status == td.Status.ITERATION_LIMIT:
        say(f"The iteration limit was {max_iterations}. --max-iterations raises it.")
    if write_case and result.converged:
        td.write_case(write_case, replace(study, grid=grid), result, heat, overwrite=overwrite)
    elif write_case:
        say(f"warning: {write_case} was not written, since there is no solution.")
    counts = {kind: np.count_nonzero(rows) for kind, rows in found.broken.items()}
    extra = {
        **grid.topology._labels,
        "cut_off": found.cut_off,
        "loading": found.loading,
        **interface_summary(grid, result),
        "outside_limits": counts if result.converged else None,
        "ampacity": amperes,
        "heated": heat is not None,
        "solver_path": td.solver_path(),
    }
    rated = grid.replace(rating=found.rating)
    heated = heat is not None
    answer(
        json,
        lambda: vars(result) | {"status": td.Status(int(result.status)).label} | extra,
        lambda: [
            summaries.heading(study.name, grid, heat, td.solver_path()),
            *summaries.in_time(heat, given.duration),
            *summaries.reactive_limits(criteria.settings()),
            *summaries.after_an_outage(criteria.settings() if tripped else {}),
            *flow_summary(rated, heated, state, result, found.loading, found.broken, amperes),
        ],
    )
    if not result.converged:
        raise typer.Exit(FAILED)


def screen(
    case: options.Case,
    *,
    network: NetworkOptions,
    outage: Annotated[
        list[str] | None,
        typer.Option(
            help="A contingency: 1-2, gen:3, 1-2+gen:3, a study's own name, worst:5, all or "
            "all-gens. Repeat it for more. [default: a .con file's, or else all and the "
            "study's outages of other kinds]"
        ),
    ] = None,
    security: SecurityOptions,
    reactive: ReactiveOptions,
    rank_by: Annotated[
        str,
        typer.Option(
            metavar="severity|violation",
            help="How to rank the outages: severity counts overloads, and violation counts "
            "every limit and the load lost. Ties go to the one that loses more load.",
        ),
    ] = "severity",
    top: Annotated[
        int, typer.Option(min=1, help="How many outages are printed. JSON and a report have all.")
    ] = 20,
    report: options.Report = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run an N-1 contingency analysis at the case's set-points, and rank the outages."""
    options.check_output(report, overwrite, "--report", ".html")
    study = studies.load(case, network)
    grid, heat = studies.grid_and_heat(study, network)
    security = studies.security_of(study, security, has_outages=True)
    study._require_heating(network.rise, heat, security.max_temperature)
    outages = with_known_names(outage, study.outages) if outage else _all_and_others(study)
    reactive = reactive.or_else("release")
    with progress_bar("Outages") as progress:
        ranking = td.screen(
            grid,
            heat,
            outages=outages,
            rank_by=rank_by,
            progress=progress,
            **vars(security),
            **vars(reactive),
        )
    with placed(len(ranking.row) * grid.topology.n_bus):
        solver_path = td.solver_path()
    if "con" in study.files:
        ranking = _under_every_label(ranking, grid.topology, outages)
    # The screen has already solved this flow, and has given its warnings.
    with placed(), warnings.catch_warnings(action="ignore", category=td.ModelWarning):
        before = td.power_flow(grid, heat, islands=security.islands, **vars(reactive))
        criteria = Criteria.of(grid, heat, security, reactive)
        limits = jax.device_get(intact_limits(criteria, grid, before))
    heated = heat is not None
    intact = td.Status(int(before.status))

    def data() -> dict[str, Any]:
        entries = [screen_entry(grid, heated, ranking, i) for i in range(len(ranking.row))]
        found: dict[str, Any] = {"outages": entries}
        if grid.topology.bus_names:
            found["buses"] = grid.topology.bus_number
            found["bus_names"] = grid.topology.bus_names
        return found | {"heated": heated, "solver_path": solver_path}

    def parts() -> list[Part]:
        return [
            summaries.heading(study.name, grid, heat, solver_path),
            *summaries.in_time(heat, security.duration),
            *summaries.reactive_limits(criteria.settings()),
            *summaries.after_an_outage(studies.settings_of(security)),
            *screen_summary(grid, heated, ranking, limits, rank_by, top),
        ]

    answer(json, data, parts)
    if report:
        from tdopf_jax._report.page import write_page
        from tdopf_jax._report.screen_figures import screen_plots

        plots = screen_plots(grid, heated, ranking, before)
        write_page(report, f"Contingency analysis of {study.name}", parts(), plots, overwrite)
    if intact != td.Status.CONVERGED:
        say(f"error: the intact network has no solution ({intact.label}). {intact.message}")
        raise typer.Exit(FAILED)


def _under_every_label(
    ranking: td.Screening, topology: td.Topology, outages: Outages
) -> td.Screening:
    """The ranking, with each entry repeated under every name that its contingency has.

    Contingencies that trip the same elements are solved only once, under the first of their names.
    """
    alike = defaultdict(list)
    for name in as_list(outages):
        if not is_set(name):
            outage = parse_outage(topology, name)
            alike[outage].append(outage.name)
    labels = {names[0]: list(dict.fromkeys(names)) for names in alike.values()}
    names = [labels.get(name, [name]) for name in ranking.name]
    counts = list(map(len, names))
    repeated = {key: np.repeat(column, counts) for key, column in vars(ranking).items()}
    return td.Screening(**repeated | {"name": np.concatenate(names)})


def _all_and_others(study: td.Study) -> list[str]:
    """The outages to screen by default.

    They are those of a .con file, or else every branch and the study's outages of other kinds.
    """
    if "con" in study.files:
        return list(study.outages)
    topology = study.grid.topology
    others = [
        name
        for name in study.outages
        if name == ALL_GENS
        or (not is_set(name) and parse_outage(topology, name).branch_row is None)
    ]
    return [ALL_BRANCHES, *others]
