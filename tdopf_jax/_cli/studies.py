"""From a command's options to the network and the outages that it works on."""

from collections.abc import Sequence

import tdopf_jax as td
from tdopf_jax._cli.process import say
from tdopf_jax._errors import require_choice
from tdopf_jax._opf.states import with_terminals_named
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._report.parts import listed
from tdopf_jax._security import select_outages
from tdopf_jax._security.limits import screening_measure
from tdopf_jax._security.names import with_known_names, worst_count
from tdopf_jax._security.slack import SLACKS


def with_slack(study: td.Study, grid: td.Grid, slack: str) -> td.Grid:
    require_choice("slack", slack, SLACKS)
    return grid if slack == "single" else td.distribute_slack(grid, study.participation)


def duration_of(study: td.Study, duration: float | None, has_outages: bool) -> float | None:
    if duration is not None and not has_outages:
        say("warning: --duration changes nothing, since there is no outage.")
    return study.duration if duration is None and has_outages else duration


def rated_quantity(study: td.Study, flow_limit: str | None) -> str:
    return screening_measure(study.flow_limit) if flow_limit is None else flow_limit


def outages_of_dispatch(
    study: td.Study,
    heat: ThermalModel | None,
    outages: Sequence[str | int],
    solved: "td.Run",
    **screening: str,
) -> list[str | int]:
    """Spells out `worst:N` as a solve means it. Ranked at the solve's own dispatch, it would pick
    other outages than those that the dispatch was made for.
    """
    covered = solved.settings["outages"]
    covered = [] if isinstance(covered, str) else with_known_names(covered, study.outages)
    ranked = [name for name in covered if name not in outages]
    found: list[str | int] = []
    for outage in outages:
        if not worst_count(outage):
            found.append(outage)
            continue
        if worst_count(outage) == len(ranked):
            names, source = ranked, f"the outages that {solved.path.name} was solved for"
        else:
            chosen = select_outages(study.grid, heat, outage, **screening)
            names = [each.name for each in chosen]
            source = "ranked at the case's own set-points"
        say(f"{outage} is {listed(map(str, names))}: {source}.")
        found += names
    has_terminals = solved.grid.topology.n_gen > study.grid.topology.n_gen
    return with_terminals_named(study.grid, found) if has_terminals else found
