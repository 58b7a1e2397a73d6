"""`tdopf flow` and `tdopf screen`."""

from dataclasses import replace
from typing import Annotated, Any

import jax
import numpy as np
import typer

import tdopf_jax as td
from tdopf_jax._cli import options
from tdopf_jax._cli.process import FAILED, answer, say
from tdopf_jax._flow.solve import MAX_ITERATIONS
from tdopf_jax._opf.settings import require_count
from tdopf_jax._report import summaries
from tdopf_jax._runs.low_voltage import LOW_VOLTAGE, warn_of_low_voltage
from tdopf_jax._security import asks_for_all, outage_rows


def flow(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    outage: Annotated[
        list[str] | None,
        typer.Option(help="A branch to open: 1-2, 1-2:2 or worst:1. Several open together."),
    ] = None,
    q_limits: options.QLimits = False,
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
    options.check_case_output(write_case, overwrite)
    study = td.load_study(case)
    grid, heat = study.grid, study.heating(rise, ambient)
    if asks_for_all(outage or ()):
        raise td.InputError(
            "A flow opens its outages together. For each in turn, use tdopf screen."
        )
    rows = outage_rows(grid, heat, outage or ())
    grid = td.without(grid, rows)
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
        amperes = np.asarray(td.ampacity(grid, heat, limit))

    result = jax.device_get(
        td.power_flow(grid, heat, max_iterations=max_iterations, q_limits=q_limits)
    )
    if result.status == td.Status.ITERATION_LIMIT:
        say(f"The iteration limit was {max_iterations}. --max-iterations raises it.")
    lowest = np.asarray(result.vm)[grid.topology._live_bus].min()
    warn_of_low_voltage([", ".join(outage or ["intact"])], [lowest < LOW_VOLTAGE])
    if write_case and result.converged:
        td.write_case(write_case, replace(study, grid=grid), result, heat, overwrite=overwrite)
    elif write_case:
        say(f"warning: {write_case} was not written, since there is no solution.")
    load = np.asarray(jax.jit(td.loading)(grid, result))
    opened = [grid.topology.branch_names[row] for row in rows]
    extra = {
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
            *summaries.flow_summary(grid, heat is not None, opened, result, load, amperes),
        ],
    )
    if not result.converged:
        raise typer.Exit(FAILED)


def screen(
    case: options.Case,
    rise: options.Rise = None,
    ambient: options.Ambient = None,
    top: Annotated[
        int, typer.Option(min=1, help="How many outages the table shows. JSON has all.")
    ] = 20,
    json: options.Json = False,
) -> None:
    """Rank every single outage by its overloads, at the case's set-points."""
    study = td.load_study(case)
    grid, heat = study.grid, study.heating(rise, ambient)
    ranking, topology = td.screen(grid, heat), grid.topology
    intact = td.Status(int(td.power_flow(grid, heat).status))

    def entry(index: int) -> dict[str, Any]:
        row, status = ranking.row[index], td.Status(ranking.status[index])
        worst, rated = ranking.worst_row[index], ranking.worst_loading[index] > 0
        return {
            "branch": row + 1,
            "name": topology.branch_names[row],
            "from": topology.bus_number[topology.from_bus[row]],
            "to": topology.bus_number[topology.to_bus[row]],
            "status": status.label,
            "severity": ranking.severity[index],
            "overloads": None if status else ranking.overloads[index],
            "worst_branch": topology.branch_names[worst] if rated else None,
            "worst_loading": ranking.worst_loading[index],
        }

    answer(
        json,
        lambda: {
            "outages": [entry(index) for index in range(len(ranking.row))],
            "heated": heat is not None,
            "solver_path": td.solver_path(),
        },
        lambda: [
            summaries.heading(study.name, grid, heat, td.solver_path()),
            *summaries.screen_summary(grid, ranking, top),
        ],
    )
    if intact:
        say(f"error: the intact network has no solution ({intact.label}). {intact.message}")
        raise typer.Exit(FAILED)
