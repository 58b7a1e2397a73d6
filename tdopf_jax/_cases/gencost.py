"""Reading and writing costs in MATPOWER's form, which gencost and dclinecost share."""

from collections.abc import Callable

import numpy as np

from tdopf_jax._cases.columns import PIECEWISE_LINEAR, POLYNOMIAL, POSITION
from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._opf.costs import Costs, Curve

# Breakpoints printed to a few digits make a straight line wobble by about this share of the cost.
_CONVEXITY_TOLERANCE = 1e-5
_MOST_TERMS = 1000

RowName = Callable[[int], str]
"""Says how a message names a row of a cost table."""


def read_costs(
    case: CaseTables, online: np.ndarray, problems: Problems
) -> tuple[Costs | None, list[str]]:
    """The generators' costs, and a phrase for each feature of them that is not modelled."""
    if "gencost" not in case.tables:
        return None, []
    table = case.tables["gencost"]
    return table_costs(table, "gencost", online, lambda row: case.where("gencost", row), problems)


def table_costs(
    table: np.ndarray, name: str, online: np.ndarray, where: RowName, problems: Problems
) -> tuple[Costs | None, list[str]]:
    """The costs in a table, and a phrase for each feature of them that is not modelled.

    The table has a row for each unit, and may have a second block of rows for reactive power. The
    costs are None if a fault was noted in `problems`.
    """
    count = len(online)
    rows, columns = table.shape
    if rows not in (count, 2 * count) or columns <= POSITION["COST"]:
        units = "DC lines" if name == "dclinecost" else "generators"
        problems.add(f"{name} has {rows} rows of {columns} columns for {count} {units}.")
        return None, []
    online = np.resize(online, rows)
    values = _used_values(table, where, problems)
    if problems.count:
        return None, []
    piecewise = table[:, POSITION["MODEL"]] == PIECEWISE_LINEAR
    terms = table[:, POSITION["NCOST"]].astype(int)
    slopes, intercepts, concave = _segments(
        where, values, terms, piecewise=piecewise, online=online, problems=problems
    )
    if problems.count:
        return None, []

    fields: dict[str, np.ndarray] = {}
    for prefix, first in zip(("", "q_"), range(0, rows, count), strict=False):
        block = slice(first, first + count)
        # MATPOWER lists the highest power first, and `Costs` the lowest.
        n_coefficients = np.where(piecewise, 0, terms)[block]
        powers = np.arange(max(n_coefficients.max(), 1))
        column_of_power = n_coefficients[:, None] - 1 - powers
        coefficients = np.take_along_axis(values[block], column_of_power.clip(0), axis=1)
        n_segments = terms[block][piecewise[block]].max(initial=2) - 1
        fields |= {
            f"{prefix}polynomial": np.where(column_of_power >= 0, coefficients, 0.0),
            f"{prefix}slopes": slopes[block, :n_segments],
            f"{prefix}intercepts": intercepts[block, :n_segments],
        }
    unmodelled = []
    if non_convex := [where(row) for row in np.flatnonzero(concave & online).tolist()]:
        unmodelled.append(f"non-convex piecewise-linear costs ({some(non_convex)})")
    return Costs(**fields), unmodelled


def unusable_costs(problems: Problems) -> list[str]:
    """Warn of a faulty cost table, and return a phrase for it.

    It is not an error, because a power flow needs no costs.
    """
    if not problems.count:
        return []
    announce(problems.origin, f"the costs cannot be used: {' '.join(problems.messages[:8])}")
    return [f"a faulty cost table ({problems.messages[0].rstrip('.')})"]


def stacked_rows(rows: list[list[float]]) -> np.ndarray:
    """Rows of different lengths as one table, padded with zeros."""
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], float)


def gencost_table(costs: Costs, origin: str) -> np.ndarray:
    """The costs as a gencost table, with a warning if it cannot hold all their terms."""
    active, reactive = costs._curves
    curves = [active, reactive] if any(map(np.any, reactive)) else [active]
    rows = []
    lost = bool(np.any(costs.valve_e) or np.any(costs.bends))
    for curve in curves:
        for polynomial, slopes, intercepts in zip(*map(np.asarray, curve), strict=True):
            has_segments = bool(slopes.any() or intercepts.any())
            if has_segments and not polynomial[2:].any():
                points = _breakpoints(Curve(polynomial[None], slopes[None], intercepts[None]))
                rows.append([PIECEWISE_LINEAR, 0, 0, len(points), *points.ravel()])
            else:
                lost |= has_segments
                rows.append([POLYNOMIAL, 0, 0, len(polynomial), *polynomial[::-1]])
    if lost:
        announce(origin, "only the polynomial part of the costs is written.")
    return stacked_rows(rows)


def _breakpoints(curve: Curve) -> np.ndarray:
    """One generator's piecewise-linear cost, as rows of output and cost.

    There is a point at each kink, and one 100 MW beyond the outermost kink on each side.
    """
    slopes = np.asarray(curve.slopes[0])
    intercepts = np.asarray(curve.intercepts[0])
    # Start on the flattest segment, and go each time to the steeper one that crosses it first.
    line = np.lexsort((-intercepts, slopes))[0]
    kinks = []
    while (steeper := np.flatnonzero(slopes > slopes[line])).size:
        crossing = (intercepts[line] - intercepts[steeper]) / (slopes[steeper] - slopes[line])
        line = steeper[crossing.argmin()]
        kinks.append(crossing.min())
    inner = np.unique(np.round(kinks or [0.0], 9))
    outputs = np.r_[inner[0] - 100, inner, inner[-1] + 100]
    return np.column_stack([outputs, curve.at(outputs)])


def _used_values(table: np.ndarray, where: RowName, problems: Problems) -> np.ndarray:
    """Each row's coefficients or breakpoints, with the padding zeroed."""

    def refuse(faulty: np.ndarray, reason: str) -> None:
        problems.add_rows(faulty, lambda row: f"{where(row)}: {reason}.")

    model = table[:, POSITION["MODEL"]]
    terms = table[:, POSITION["NCOST"]]
    values = table[:, POSITION["COST"] :]
    piecewise = model == PIECEWISE_LINEAR
    refuse(~piecewise & (model != POLYNOMIAL), "MODEL is not 1 or 2")
    values_per_term = np.where(piecewise, 2, 1)
    least = np.where(piecewise, 1, 0)
    most = np.minimum(values.shape[1] // values_per_term, _MOST_TERMS)
    fits = (terms == np.floor(terms)) & (terms >= least) & (terms <= most)
    refuse(~fits, "NCOST does not fit the row")
    used = np.where(fits, terms, 0) * values_per_term
    values = np.where(np.arange(values.shape[1]) < used[:, None], values, 0.0)
    refuse(~np.isfinite(values).all(axis=1), "a cost is not finite")
    return values


def _segments(
    where: RowName,
    values: np.ndarray,
    terms: np.ndarray,
    piecewise: np.ndarray,
    online: np.ndarray,
    problems: Problems,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slopes and intercepts by generator and segment, and which generators are not convex."""
    width = terms[piecewise].max(initial=2) - 1
    slopes, intercepts = np.zeros((2, len(terms), width))
    concave = np.zeros(len(terms), bool)
    for row in np.flatnonzero(piecewise).tolist():
        output, cost = _distinct(values[row, : 2 * terms[row]].reshape(-1, 2)).T
        if len(output) == 1:
            intercepts[row] = cost[0]
            continue
        with np.errstate(all="ignore"):
            slope = np.diff(cost) / np.diff(output)
            intercept = cost[:-1] - slope * output[:-1]
            excess = (slope * output[:, None] + intercept).max(axis=1) - cost
            rising = (np.diff(output) > 0).all()
        if not rising or not np.isfinite(excess).all() or not np.isfinite(intercept).all():
            if online[row]:  # an offline unit's cost is never charged
                problems.add(f"{where(row)}: the breakpoints must rise in MW.")
            continue
        concave[row] = excess.max() > _CONVEXITY_TOLERANCE * np.abs(cost).max()
        padded = np.minimum(np.arange(width), len(slope) - 1)
        slopes[row] = slope[padded]
        intercepts[row] = intercept[padded]
    return slopes, intercepts, concave


def _distinct(points: np.ndarray) -> np.ndarray:
    """The breakpoints without any that repeats the one before, as in a unit of fixed output."""
    with np.errstate(over="ignore"):
        repeats = np.isclose(points[1:], points[:-1], rtol=1e-12, atol=1e-12).all(axis=1)
    return points[np.r_[True, ~repeats]]
