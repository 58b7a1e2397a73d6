"""One outage's row in the results of a screen: its power flow, reduced to a few figures."""

from functools import reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._limits import KINDS
from tdopf_jax._limits.loading import energised, safe_sqrt
from tdopf_jax._security.assess import Assessment

_KINDS_WITH_OWN_COUNT = ("flow", "vm", "temperature", "gen_p", "gen_q", "capability")
"""The kinds of limit that have a column. The rest are counted as `other_violations`."""

Peak = tuple[Array, Array]
"""A largest value, and the row that has it."""
_Reduced = tuple[dict[str, Array], dict[str, Array], dict[str, Peak]]

_FLOOR = -1e30
"""Below any real excess of a voltage, and finite in single precision too."""


def _first_largest(a: Peak, b: Peak) -> Peak:
    """The peak with the larger value. A tie goes to the earlier row."""
    a_value, a_row = a
    b_value, b_row = b
    leads = (a_value > b_value) | ((a_value == b_value) & (a_row < b_row))
    return jnp.where(leads, a_value, b_value), jnp.where(leads, a_row, b_row)


def _larger(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _combined(a: _Reduced, b: _Reduced) -> _Reduced:
    a_sums, a_maxima, a_peaks = a
    b_sums, b_maxima, b_peaks = b
    return (
        {name: jnp.add(a_sums[name], b_sums[name]) for name in a_sums},
        {name: _larger(a_maxima[name], b_maxima[name]) for name in a_maxima},
        {name: _first_largest(a_peaks[name], b_peaks[name]) for name in a_peaks},
    )


def _in_one_pass(
    *, sums: dict[str, Array], maxima: dict[str, Array], peaks: dict[str, Array]
) -> dict[str, Any]:
    """Reduces arrays of one length, each to its sum, its maximum or its `Peak`.

    It is a single reduction. With one for each array, XLA would write the values that they share
    to memory.
    """
    with_rows = {name: (x, jnp.arange(len(x), dtype=jnp.int32)) for name, x in peaks.items()}
    neutral = (
        {name: np.zeros((), x.dtype) for name, x in sums.items()},
        {name: np.array(-np.inf, x.dtype) for name, x in maxima.items()},
        {name: (np.array(-np.inf, x.dtype), np.int32(0)) for name, x in peaks.items()},
    )
    found_sums, found_maxima, found_peaks = jax.lax.reduce(
        (sums, maxima, with_rows), neutral, _combined, (0,)
    )
    return found_sums | found_maxima | found_peaks


def _violations(found: Assessment, axis: str) -> dict[str, Array]:
    """Arrays by row of an axis: 1 where each kind of limit is broken, and the total excess."""
    limits = {kind: limit for kind, limit in found.limits.items() if KINDS[kind].axis == axis}
    excess = [jnp.where(limit.broken(), limit.excess(), 0.0) for limit in limits.values()]
    by_row = {kind: limit.broken().astype(jnp.int32) for kind, limit in limits.items()}
    if excess:
        by_row[f"{axis}_excess"] = reduce(jnp.add, excess)
    return by_row


def _of_branches(found: Assessment) -> dict[str, Any]:
    """The branches' violations and severity, and the most loaded and the hottest branch."""
    squared_loading = jnp.zeros_like(found.flow.temperature)
    if (limit := found.limits.get("flow")) and limit.squared is not None:
        squared_loading = limit.squared / limit.high**2
    sums = _violations(found, "branch")
    sums["severity"] = jnp.where(found.broken("flow"), squared_loading, 0)
    peaks = {"loaded": squared_loading, "hottest": found.flow.temperature}
    return _in_one_pass(sums=sums, maxima={}, peaks=peaks)


def _of_buses(found: Assessment, already: Array | None) -> dict[str, Any]:
    """The buses' violations, the extreme voltages, and the bus that is nearest to a limit.

    `already` marks the buses that are outside their limits before the outage.
    """
    grid = found.grid
    flow = found.flow
    live = energised(grid, flow)
    # A voltage that a generator holds inside its limits says nothing about the outage, so such
    # buses rank below the other energised ones.
    is_informative = found.broken("vm") | (grid.topology._voltage_setter < 0)
    outside = jnp.maximum(grid.v_min - flow.vm, flow.vm - grid.v_max)
    # A finite floor keeps a bus that has no limits above one that is not energised.
    outside = jnp.where(outside > _FLOOR, outside, _FLOOR)
    nearness = outside - jnp.where(is_informative, 0.0, 10.0)
    peaks = {"nearest": jnp.where(live, nearness, -jnp.inf)}
    if already is not None:
        peaks["nearest_new"] = jnp.where(already, 10 * _FLOOR, peaks["nearest"])
    sums = _violations(found, "bus")
    sums["lost_buses"] = flow.cut_off.astype(jnp.int32)
    maxima = {
        "highest": jnp.where(live, flow.vm, -jnp.inf),
        "lowest": jnp.where(live, -flow.vm, -jnp.inf),
    }
    return _in_one_pass(sums=sums, maxima=maxima, peaks=peaks)


def _counts(
    found: Assessment, by_kind: dict[str, Any], already: dict[str, Array]
) -> dict[str, Any]:
    """How many limits are broken, leaving out the rows that are marked as broken `already`."""
    new = {kind: found.broken(kind) & ~before for kind, before in already.items()}
    total = by_kind | {kind: each.sum() for kind, each in new.items()}
    by_gen = (new.get(kind, found.broken(kind)) for kind in ("gen_p", "gen_q", "capability"))
    return {
        "overloads": total.get("flow", 0),
        "voltage_violations": total["vm"],
        "overheated": total.get("temperature", 0),
        "gen_violations": jnp.sum(reduce(jnp.logical_or, by_gen)),
        "other_violations": sum(total[k] for k in found.limits if k not in _KINDS_WITH_OWN_COUNT),
    }


def columns_of(found: Assessment, already: dict[str, Array]) -> dict[str, Array]:
    """The fields of `Screening` for one outage, apart from its name and its row.

    `already` marks the limits that are broken before the outage, for the kinds that have any.
    """
    flow = found.flow
    limits = found.limits
    total = _of_branches(found) | _of_buses(found, already.get("vm"))
    # The other axes are short, so they are not worth a pass of their own.
    for axis in sorted({KINDS[kind].axis for kind in limits} - {"branch", "bus"}):
        total |= {name: by_row.sum() for name, by_row in _violations(found, axis).items()}
    _, worst_bus = total["nearest"]
    _, new_worst_bus = total.get("nearest_new", total["nearest"])
    squared_loading, worst_row = total["loaded"]
    temperature, hottest_row = total["hottest"]
    buses = {"worst": worst_bus, "new_worst": new_worst_bus}
    rows = {"worst_row": worst_row, "hottest_row": hottest_row}
    rows["hunting"] = jnp.array(-1)
    if flow.hunting is not None:
        rows["hunting"] = jnp.where(flow.hunting.any(), jnp.argmax(flow.hunting), -1)
    rows |= {f"{name}_bus": bus for name, bus in buses.items()}
    counts = _counts(found, total, {}) | {"lost_buses": total["lost_buses"]}
    counts |= {f"new_{name}": count for name, count in _counts(found, total, already).items()}
    violation = sum(x for name, x in sorted(total.items()) if name.endswith("_excess"))
    figures = {
        "severity": total["severity"],
        "worst_loading": safe_sqrt(squared_loading),
        "violation": violation + jnp.maximum(flow.lost_load, 0.0) / found.grid.topology.base_mva,
        "lost_load": flow.lost_load,
        "lost_generation": flow.lost_generation,
        "min_vm": -total["lowest"],
        "max_vm": total["highest"],
        "hottest_temperature": temperature,
    }
    for name, bus in buses.items():
        figures[f"{name}_vm"] = flow.vm[bus]
        figures[f"{name}_vm_limit"] = jax.tree.map(itemgetter(bus), limits["vm"]).nearest_bound()
    return (
        {name: jnp.where(flow.converged, row, -1).astype(int) for name, row in rows.items()}
        | {name: jnp.where(flow.converged, n, 0).astype(int) for name, n in counts.items()}
        | {name: jnp.where(flow.converged, value, jnp.nan) for name, value in figures.items()}
        | {"status": flow.status}
    )
