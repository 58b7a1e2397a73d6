"""From a command's options to the network and the outages that it works on."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tdopf_jax as td
from tdopf_jax._cli.flags import flag
from tdopf_jax._cli.options import NetworkOptions
from tdopf_jax._cli.output import say
from tdopf_jax._flow.regulation.choice import regulating
from tdopf_jax._limits.loading import screening_measure
from tdopf_jax._opf.states import with_terminals_named
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._report import summaries
from tdopf_jax._report.parts import listed
from tdopf_jax._runs.options import SamplingOptions
from tdopf_jax._security.criteria import Criteria, outage_kinds
from tdopf_jax._security.names import with_known_names, worst_count
from tdopf_jax._security.options import SecurityOptions
from tdopf_jax._security.screening import select_outages
from tdopf_jax._security.slack import with_slack


def load(
    case: str, network: NetworkOptions | None = None, weather: list[Path] | None = None
) -> td.Study:
    """Reads the study that a command names.

    `tdopf ratings` gives no `network` options. It needs no power flow, so it accepts a case with
    equipment that is not modelled.
    """
    dc_lines = network is None or not network.ignore_dc_lines
    study = td.load_study(
        case,
        dc_lines=dc_lines,
        weather=weather or (),
        ignore_unmodelled=network is None or network.ignore_unmodelled,
    )
    if study.files:
        say(f"Using {listed(path.name for path in study.files.values())} with the case.")
    return study


def grid_and_heat(study: td.Study, network: NetworkOptions) -> tuple[td.Grid, ThermalModel | None]:
    """The grid and the thermal model under the `network` options."""
    grid = with_slack(
        regulating(study.grid, network.regulate), network.slack, study.participation, study.areas
    )
    return grid, study.heating(network.rise, network.ambient)


def warn_of_idle_duration(typed: SecurityOptions, has_outages: bool) -> None:
    if typed.duration is not None and not has_outages:
        say("warning: --duration changes nothing, since there is no outage.")


def security_of(study: td.Study, typed: SecurityOptions, has_outages: bool) -> SecurityOptions:
    """The options that were `typed`, completed from the study, for judging given set-points.

    The study's duration is left out if there is no outage for it to follow.
    """
    warn_of_idle_duration(typed, has_outages)
    found = typed.or_from(study)
    return replace(
        found,
        flow_limit=typed.flow_limit or screening_measure(study.flow_limit),
        duration=found.duration if has_outages else typed.duration,
    )


def settings_of(security: SecurityOptions) -> dict[str, Any]:
    """The security options in the form that a result file stores."""
    kinds = outage_kinds(security.outage_limits)
    return SecurityOptions.settings_of(replace(security, outage_limits=kinds))


def warn_of_other_terms(
    solved: "td.Run", heat: ThermalModel | None, security: SecurityOptions, has_outages: bool
) -> None:
    """Warns if a sweep's heating or limits differ from those that its dispatch was solved for.

    A dispatch is secure only on those terms.
    """
    name = solved.path.name
    then = summaries.heating(solved.heat)
    now = summaries.heating(heat)
    if then != now:
        say(f"warning: {name} was solved with {then}, and this sweep has {now}.")
    ours = settings_of(security)
    differing = []
    for key, declared in SecurityOptions.declared().items():
        matters = declared.stored and (has_outages or key == "flow_limit")
        if matters and solved.settings.get(key, declared.usual) != ours.get(key, declared.usual):
            differing.append(flag(key))
    if differing:
        say(f"warning: {name} was solved with another {listed(differing)} than this sweep has.")


def outages_of_dispatch(
    study: td.Study,
    heat: ThermalModel | None,
    outages: Sequence[str | int],
    solved: "td.Run",
    security: SecurityOptions,
) -> list[str | int]:
    """The `outages` for a sweep of a solved dispatch, with `worst:N` as the solve meant it.

    Ranked at the dispatch itself, `worst:N` would pick other outages than those it was made for.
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
            names = ranked
            source = f"the outages that {solved.path.name} was solved for"
        else:
            criteria = Criteria.of(study.grid, heat, security)
            chosen = select_outages(criteria, study.grid, heat, outage)
            names = [each.name for each in chosen]
            source = "ranked at the case's own set-points"
        say(f"{outage} is {listed(map(str, names))}: {source}.")
        found += names
    has_terminals = solved.grid.topology.n_gen > study.grid.topology.n_gen
    return with_terminals_named(study.grid, found) if has_terminals else found


def sampling_of(study: td.Study, given: SamplingOptions) -> SamplingOptions:
    """The options, completed from the study, and with its weather in place of its files' names."""
    for kind in ("wind", "solar"):
        if getattr(given, f"{kind}_units") and not getattr(given, f"{kind}_power_sigma"):
            raise td.InputError(f"--{kind}-units needs --{kind}-power-sigma.")
    return replace(
        given.or_from(study), weather=study.weather, timezone=given.timezone or study.timezone
    )
