"""One outage's row of a screen: its flow, reduced to a few figures in one pass over each axis."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._security.assess import Assessment
from tdopf_jax._security.kinds import KINDS
from tdopf_jax._security.loading import energised, safe_sqrt

_COUNTED_APART = ("flow", "vm", "temperature", "gen_p", "gen_q", "capability")

Pair = tuple[Array, Array]


def _first_largest(a: Pair, b: Pair) -> Pair:
    """Each is a value and its row."""
    leads = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    return jnp.where(leads, a[0], b[0]), jnp.where(leads, a[1], b[1])


def _in_one_pass(
    sums: dict[Any, Array], peaks: dict[Any, Array], located: dict[Any, Array]
) -> dict[Any, Any]:
    """Totals, maxima, and maxima with their rows. Apart, XLA would store what they share."""
    terms = sums, peaks, {k: (x, jnp.arange(len(x), dtype=jnp.int32)) for k, x in located.items()}
    neutral = (
        {name: np.zeros((), x.dtype) for name, x in sums.items()},
        {name: np.array(-np.inf, x.dtype) for name, x in peaks.items()},
        {name: (np.array(-np.inf, x.dtype), np.int32(0)) for name, x in located.items()},
    )
    rules: tuple[Callable[..., Any], ...] = (
        jnp.add,
        lambda a, b: jnp.where(a > b, a, b),
        _first_largest,
    )

    def combined(a: Any, b: Any) -> tuple[dict[Any, Any], ...]:
        return tuple(
            {name: rule(ours[name], theirs[name]) for name in ours}
            for rule, ours, theirs in zip(rules, a, b, strict=True)
        )

    return reduce(dict.__or__, jax.lax.reduce(terms, neutral, combined, (0,)))


def _violations(found: Assessment, axis: str) -> dict[str, Array]:
    """By row, for each kind on this axis whether it is broken, and the excess of them all."""
    limits = {kind: limit for kind, limit in found.limits.items() if KINDS[kind].axis == axis}
    excess = [jnp.where(limit.broken(), limit.excess(), 0.0) for limit in limits.values()]
    counts = {kind: limit.broken().astype(jnp.int32) for kind, limit in limits.items()}
    return counts | ({f"{axis}_excess": reduce(jnp.add, excess)} if excess else {})


def _of_branches(found: Assessment) -> dict[str, Any]:
    squared = jnp.zeros_like(found.flow.temperature)
    if (limit := found.limits.get("flow")) and limit.squared is not None:
        squared = limit.squared / limit.high**2
    sums = _violations(found, "branch") | {"severity": jnp.where(found.broken("flow"), squared, 0)}
    return _in_one_pass(sums, {}, {"loaded": squared, "hottest": found.flow.temperature})


def _of_buses(found: Assessment) -> dict[str, Any]:
    grid, flow = found.grid, found.flow
    live = energised(grid, flow)
    # A set-point inside its limits says nothing of the outage, so held buses come last.
    telling = found.broken("vm") | (grid.topology._voltage_setter < 0)
    outside = jnp.maximum(grid.v_min - flow.vm, flow.vm - grid.v_max)
    nearness = jnp.where(outside > -1e300, outside, -1e300) - jnp.where(telling, 0.0, 10.0)
    return _in_one_pass(
        _violations(found, "bus") | {"lost_buses": flow.cut_off.astype(jnp.int32)},
        {
            "highest": jnp.where(live, flow.vm, -jnp.inf),
            "lowest": jnp.where(live, -flow.vm, -jnp.inf),
        },
        {"nearest": jnp.where(live, nearness, -jnp.inf)},
    )


def columns_of(found: Assessment) -> dict[str, Array]:
    flow, limits = found.flow, found.limits
    few = _violations(found, "gen") | _violations(found, "dc_line")
    total = _of_branches(found) | _of_buses(found) | {name: x.sum() for name, x in few.items()}
    worst_bus = total["nearest"][1]
    rows = {
        "worst_row": total["loaded"][1],
        "worst_bus": worst_bus,
        "hottest_row": total["hottest"][1],
    }
    counts = {
        "overloads": total.get("flow", 0),
        "voltage_violations": total["vm"],
        "overheated": total.get("temperature", 0),
        "gen_violations": jnp.sum(
            found.broken("gen_p") | found.broken("gen_q") | found.broken("capability")
        ),
        "other_violations": sum(total[kind] for kind in limits if kind not in _COUNTED_APART),
        "lost_buses": total["lost_buses"],
    }
    violation = sum(x for name, x in sorted(total.items()) if name.endswith("_excess"))
    figures = {
        "severity": total["severity"],
        "worst_loading": safe_sqrt(total["loaded"][0]),
        "violation": violation + jnp.maximum(flow.lost_load, 0.0) / found.grid.topology.base_mva,
        "lost_load": flow.lost_load,
        "lost_generation": flow.lost_generation,
        "worst_vm": flow.vm[worst_bus],
        "worst_vm_limit": jax.tree.map(lambda x: x[worst_bus], limits["vm"]).nearest_bound(),
        "min_vm": -total["lowest"],
        "max_vm": total["highest"],
        "hottest_temperature": total["hottest"][0],
    }
    return (
        {name: jnp.where(flow.converged, row, -1).astype(int) for name, row in rows.items()}
        | {name: jnp.where(flow.converged, n, 0).astype(int) for name, n in counts.items()}
        | {name: jnp.where(flow.converged, value, jnp.nan) for name, value in figures.items()}
        | {"status": flow.status}
    )
