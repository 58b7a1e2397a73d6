"""A sweep's risks, in sentences and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopf_jax._flow import Status
from tdopf_jax._grid import Grid
from tdopf_jax._report.parts import Part, Table, counted, listed, number, shortened
from tdopf_jax._report.summaries import HOTTEST
from tdopf_jax._security import is_rated


def sweep_inputs(settings: Mapping[str, Any], max_temperature: np.ndarray) -> str:
    limits = np.unique(max_temperature[np.isfinite(max_temperature)])
    source = "a scenario file, " if settings["scenarios"] else ""
    return (
        f"From {source}load sigma {settings['load_sigma']:g}, ambient sigma "
        f"{settings['ambient_sigma']:g} °C, seed {settings['seed']}. "
        f"Outages: {listed(settings['outages']) or 'none'}. "
        f"Temperature limits, °C: {listed((f'{t:g}' for t in limits), 5) or 'none'}."
    )


def _percent(estimate: np.ndarray) -> tuple[str, str]:
    value, low, high = (number(100 * share, 3) for share in estimate)
    return value, f"{low} to {high}"


def sweep_summary(
    grid: Grid,
    heated: bool,
    states: Sequence[str],
    levels: Sequence[float],
    arrays: Mapping[str, Any],
) -> list[Part]:
    """`arrays` has the variables of a result file that this reads."""
    counts, topology = arrays["status_counts"], grid.topology
    samples, converged = int(counts[0].sum()), int(arrays["converged"])
    parts: list[Part] = [
        f"{converged:,} of {counted(samples, 'scenario')} converged"
        + (f" in all {len(states)} states." if len(states) > 1 else ".")
    ]
    failures = [
        (str(states[s]), Status(code + 1).label, f"{counts[s, code + 1]:,}")
        for s, code in np.argwhere(counts[:, 1:])
    ]
    if failures:
        parts.append(
            f"{samples - converged:,} FAILED. The figures below cover only the states that solved."
        )
        parts += shortened("Failures", ("State", "Cause", "Scenarios"), failures, 2)
    mean, low, high = (number(value, 4) for value in arrays["loss_mean"][0])
    parts.append(
        f"Mean loss of the intact network {mean} MW (95% interval {low} to {high}), "
        f"deviation {number(arrays['loss_deviation'][0], 4)} MW."
    )

    where = ", worst over all states" if len(states) > 1 else ""
    for key, title, names in (
        ("overload", "Chance of overload", topology.branch_names),
        ("overheat", "Chance of passing the temperature limit", topology.branch_names),
        ("voltage", "Chance of a voltage violation", topology.bus_number),
    ):
        chances = arrays[f"{key}_chance"][-1]
        order = np.argsort(-chances[:, 0], kind="stable")
        worst = np.nan_to_num(arrays[f"{key}_chance_by_state"][..., 0]).argmax(axis=0)
        rows = [
            (str(names[row]), str(states[worst[row]]), *_percent(chances[row]))
            for row in order
            if chances[row, 0] > 0
        ]
        columns = "Bus" if key == "voltage" else "Branch", "Likeliest in", "%", "95% interval"
        parts += shortened(title + where, columns, rows, 2)
        if key == "overload" and not rows and not is_rated(grid):
            parts.append(f"{title}: unknown, since no branch has a rating.")
        elif not rows and key != "overheat" and converged:
            parts.append(
                f"{title}: none seen (under {_percent(chances[0, ::-1])[0]}% each, at 95%)."
            )
    if heated:
        spread = arrays["temperature_quantiles"][-1]
        hottest = np.argsort(-spread[:, -1, 0], kind="stable")[:HOTTEST]
        temperatures = [
            (topology.branch_names[row], *(number(t, 1) for t in spread[row, :, 0]))
            for row in hottest
        ]
        parts.append(
            Table(
                f"Temperature quantiles, °C{where}",
                ("Branch", *(f"{level:.0%}" for level in levels)),
                temperatures,
            )
        )
    return parts
