"""A sweep's risks, in sentences and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopf_jax._flow import Status
from tdopf_jax._grid import Grid
from tdopf_jax._limits.loading import is_rated
from tdopf_jax._report.parts import Part, Table, Verdict, counted, listed, number, shortened
from tdopf_jax._report.summaries import HOTTEST
from tdopf_jax._runs.estimates.events import makes_insecure, other_events

UNSOLVED_AS_WORST = (
    "A state with no solution counts as breaking every limit, and as worse than any that solved. "
    "Only the low end of an interval takes it as harmless."
)
_FURTHER_DRAWS = {
    "wind_sigma": " m/s",
    "wind_power_sigma": "",
    "solar_power_sigma": "",
    "correlation_length": " km",
    "area_correlation": "",
    "branch_outage_rate": "",
    "gen_outage_rate": "",
}
_OTHER_EVENTS = {
    "reactive": "A unit past its reactive limits",
    "slack": "A unit past its active limits",
    "lost_load": "Lost load",
    "anything": "Any of these, or insecure",
}


def sweep_inputs(settings: Mapping[str, Any], max_temperature: np.ndarray) -> str:
    """A few sentences on the scenarios, the outages and the limits that a sweep was run with."""
    limits = np.unique(max_temperature[np.isfinite(max_temperature)])
    source = "a scenario file, " if settings["scenarios"] else ""
    further = "".join(
        f"{key.replace('_', ' ')} {'by element' if isinstance(value, str) else value}{unit}, "
        for key, unit in _FURTHER_DRAWS.items()
        if (value := settings.get(key))
    )
    return (
        f"From {source}load sigma {settings['load_sigma']:g}, ambient sigma "
        f"{settings['ambient_sigma']:g} °C, {further}seed {settings['seed']}. "
        f"Outages: {listed(settings['outages']) or 'none'}. "
        f"Temperature limits, °C: {listed((f'{degrees:g}' for degrees in limits), 5) or 'none'}. "
        f"Flow limit: {settings.get('flow_limit', 'terminal')}."
    )


def not_covered(summary: Mapping[str, Any]) -> list[Part]:
    """A note on the outages that `all` and `all-gens` left out, if there are any."""
    reasons = {
        "islanding": "they cut buses off: {}. --islands drop covers them.",
        "no_slack": "they leave no slack: {}. --slack distributed covers them.",
    }
    return [
        f"NOT COVERED, {reason.format(listed(summary[key]))}"
        for key, reason in reasons.items()
        if summary.get(key)
    ]


def _lost_supply(grid: Grid, states: Sequence[str], arrays: Mapping[str, Any]) -> list[Part]:
    """A note and a table on the states that cut buses off, those that lose most load first."""
    load = arrays["lost_load_mean"]
    generation = arrays["lost_generation_mean"]
    cut_off = arrays["cut_off_counts"] > 0
    rows = [
        (
            str(states[state]),
            listed(map(str, grid.topology.bus_number[cut_off[state]]), 5),
            number(load[state]),
            number(generation[state]),
        )
        for state in np.lexsort((-generation, -load))
        if cut_off[state].any()
    ]
    columns = ("State", "Buses cut off", "Mean load lost, MW", "Mean generation lost, MW")
    note = "These states DROP BUSES. Their limits are checked on the rest of the network alone."
    return [note, *shortened("Lost supply", columns, rows, text_columns=2)] if rows else []


def _percent(estimate: np.ndarray) -> tuple[str, str]:
    """A chance and its interval, as two cells of text in %."""
    value, low, high = (number(100 * share, 3) for share in estimate)
    return value, f"{low} to {high}"


def _other_chances(arrays: Mapping[str, Any]) -> list[Part]:
    """The chances of the other events, in two tables: those that count as insecure, and not."""
    if "other_chance" not in arrays or np.isnan(arrays["other_chance"][-1]).all():
        return ["The other kinds of limit were not counted: an earlier release began this run."]
    chances = arrays["other_chance"][-1]
    events = arrays.get("other_event", other_events())
    parts: list[Part] = []
    for title, is_insecure in (("Counted as insecure", True), ("Not counted as insecure", False)):
        rows = [
            (_OTHER_EVENTS.get(event, f"A broken {event} limit"), *_percent(chance))
            for event, chance in zip(events, chances, strict=True)
            if makes_insecure(event) == is_insecure
        ]
        if rows:
            parts.append(Table(title, ("In any state", "%", "95% interval"), rows))
    return parts


def sweep_summary(
    grid: Grid,
    heated: bool,
    states: Sequence[str],
    levels: Sequence[float],
    arrays: Mapping[str, Any],
) -> list[Part]:
    """A sweep's verdict, its failures, and its chances by state and by element.

    `arrays` has the variables of its result file, and `levels` are those of its quantiles.
    """
    counts = arrays["status_counts"]
    topology = grid.topology
    samples = int(counts[0].sum())
    converged = int(arrays["converged"])
    insecure, interval = _percent(arrays["insecure_chance"][-1])
    further = [event for event in arrays.get("other_event", ()) if makes_insecure(event)]
    limits = ", ".join(["rating", *(f"{event} limit" for event in further), "temperature limit"])
    in_states = f" in all {len(states)} states" if len(states) > 1 else ""
    parts: list[Part] = [
        Verdict(
            f"Chance that a scenario is insecure: {insecure}% (95% interval {interval}). Insecure "
            f"is a broken {limits} or voltage limit, or no solution, in any state."
        ),
        *_other_chances(arrays),
        f"{converged:,} of {counted(samples, 'scenario')} converged{in_states}.",
    ]
    # The first column counts the power flows that converged, and the others the failures.
    failures = [
        (str(states[state]), Status(code + 1).label, f"{counts[state, code + 1]:,}")
        for state, code in np.argwhere(counts[:, 1:])
    ]
    if failures:
        parts.append(f"{samples - converged:,} FAILED. {UNSOLVED_AS_WORST}")
        parts += shortened("Failures", ("State", "Cause", "Scenarios"), failures, text_columns=2)
    if len(states) > 1:
        by_state = arrays["insecure_chance_by_state"]
        order = np.argsort(-by_state[:, 0], kind="stable")
        rows = [
            (str(states[state]), *_percent(by_state[state]))
            for state in order
            if by_state[state, 0] > 0
        ]
        parts += shortened("Chance of being insecure", ("State", "%", "95% interval"), rows)
    if not counts[:, 0].any():
        return parts

    parts += _lost_supply(grid, states, arrays)
    parts.append(_mean_loss(arrays, int(counts[0, 0]), samples))
    where = ", worst over all states" if len(states) > 1 else ""
    has_no_rating = not is_rated(grid) and not arrays["overload_chance"][-1, :, 0].any()
    for key, title, names in (
        ("overload", "Chance of overload", topology.branch_names),
        ("overheat", "Chance of passing the temperature limit", topology.branch_names),
        ("voltage", "Chance of a voltage violation", topology.bus_number),
    ):
        if key == "overload" and has_no_rating:
            parts.append(f"{title}: unknown, since no branch has a rating.")
        else:
            parts += _chances(key, title + where, names, states, arrays)
    if heated:
        parts += _temperatures(
            f"Temperature quantiles, °C{where}",
            topology.branch_names,
            levels,
            arrays["temperature_quantiles"][-1, :, :, 0],
        )
    return parts


def _mean_loss(arrays: Mapping[str, Any], solved: int, samples: int) -> str:
    if not solved:
        return "Mean loss of the intact network: unknown, since it never solved."
    mean, low, high = (number(value, 4) for value in arrays["solved_loss_mean"][0])
    figures = (
        f"{mean} MW (95% interval {low} to {high}), "
        f"deviation {number(arrays['solved_loss_deviation'][0], 4)} MW."
    )
    if solved == samples:
        return f"Mean loss of the intact network {figures}"
    return (
        f"Mean loss of the intact network: unknown, since {samples - solved:,} did not solve. "
        f"In only the {solved:,} that did, it is {figures}"
    )


def likeliest_seen(chances: np.ndarray) -> np.ndarray:
    """The elements whose limit was broken in a state that solved, the likeliest first."""
    order = np.lexsort((-chances[:, 1], -chances[:, 0]))
    return order[chances[order, 1] > 0]


def _chances(
    key: str,
    title: str,
    names: Sequence[str] | np.ndarray,
    states: Sequence[str],
    arrays: Mapping[str, Any],
) -> list[Part]:
    """A table of the elements that broke one kind of limit, and a bound on the others' chances."""
    chances = arrays[f"{key}_chance"][-1]
    element = "Bus" if key == "voltage" else "Branch"
    seen = likeliest_seen(chances)
    worst = np.nan_to_num(arrays[f"{key}_chance_by_state"][..., 1]).argmax(axis=0)
    rows = [(str(names[row]), str(states[worst[row]]), *_percent(chances[row])) for row in seen]
    parts = shortened(title, (element, "Seen most in", "%", "95% interval"), rows, text_columns=2)
    unseen_chance, _, unseen_high = np.delete(chances, seen, axis=0).max(axis=0, initial=0)
    most = number(100 * unseen_high, 3)
    if unseen_chance > 0:
        others = f"Any other {element.lower()}" if rows else title
        parts.append(f"{others}: up to {most}% each, at 95%, because of the failures.")
    elif not rows and key != "overheat":
        parts.append(f"{title}: none seen (under {most}% each, at 95%).")
    return parts


def hottest_first(spread: np.ndarray) -> np.ndarray:
    """The branches in falling order of their highest known quantile in (branch, quantile)."""
    return np.argsort(-np.where(np.isfinite(spread), spread, -np.inf).max(axis=1), kind="stable")


def _temperatures(
    title: str, names: Sequence[str], levels: Sequence[float], spread: np.ndarray
) -> list[Part]:
    if not np.isfinite(spread).any():
        return [f"{title}: unknown, because of the failures."]
    rows = [
        (
            names[row],
            *(
                number(degrees, 1) if np.isfinite(degrees) else "unsolved"
                for degrees in spread[row]
            ),
        )
        for row in hottest_first(spread)
    ]
    columns = ("Branch", *(f"{level:.0%}" for level in levels))
    return shortened(title, columns, rows, most=HOTTEST)
