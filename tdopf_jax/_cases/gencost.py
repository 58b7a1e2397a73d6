"""What a case says about dispatch: its costs, and the features that the optimiser lacks."""

import numpy as np

from tdopf_jax._cases.columns import PIECEWISE_LINEAR, POLYNOMIAL, POSITION
from tdopf_jax._cases.other_fields import survey_other_fields
from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._opf.costs import Costs

# Breakpoints printed to a few digits make a straight line wobble by about this share of the cost.
_CONVEXITY_TOLERANCE = 1e-5
_MOST_TERMS = 1000


def read_dispatch(case: CaseTables, online: np.ndarray) -> tuple[Costs | None, tuple[str, ...]]:
    """The costs, and phrases for what is not modelled. Nothing here stops a power flow."""
    problems = Problems(case.origin)
    costs, unmodelled = read_costs(case, online, problems)
    if problems.count:
        announce(case.origin, f"the costs cannot be used: {' '.join(problems.messages[:8])}")
        unmodelled.append(f"a faulty cost table ({problems.messages[0].rstrip('.')})")
    # The one Q limit that is not 0 sets the power factor. With two, as in PGLib, there is none.
    absorbing = online & (case["PMIN"] < 0) & (case["PMAX"] == 0)
    tied = absorbing & ((case["QMIN"] == 0) != (case["QMAX"] == 0))
    sloped = (case["QC1MIN"] != case["QC2MIN"]) | (case["QC1MAX"] != case["QC2MAX"])
    for feature, rows in {
        "dispatchable loads at a fixed power factor": tied,
        "PQ capability curves": online & sloped & (case["PC1"] != case["PC2"]),
    }.items():
        if rows.any():
            unmodelled.append(f"{feature} (gen row {some(np.flatnonzero(rows) + 1)})")
    return costs, (*unmodelled, *survey_other_fields(case))


def read_costs(
    case: CaseTables, online: np.ndarray, problems: Problems
) -> tuple[Costs | None, list[str]]:
    if "gencost" not in case.tables:
        return None, []
    count = len(online)
    values = _used_values(case, count, problems)
    if not problems.count:
        piecewise = case["MODEL"][:count] == PIECEWISE_LINEAR
        terms = case["NCOST"][:count].astype(int)
        slopes, intercepts, concave = _segments(case, values, terms, piecewise, online, problems)
    if problems.count:
        return None, []

    terms = np.where(piecewise, 0, terms)
    source = terms[:, None] - 1 - np.arange(max(terms.max(), 1))
    polynomial = np.where(source >= 0, np.take_along_axis(values[:count], source.clip(0), 1), 0.0)
    unmodelled = []
    if (rows := np.flatnonzero(concave & online)).size:
        unmodelled.append(f"non-convex piecewise-linear costs (gencost row {some(rows + 1)})")
    reactive = values[count:].copy()
    reactive[case["MODEL"][count:] == PIECEWISE_LINEAR, ::2] = 0  # outputs, not costs
    if reactive.size and reactive[online].any():
        unmodelled.append("reactive power costs")
    return Costs(polynomial, slopes=slopes, intercepts=intercepts), unmodelled


def _used_values(case: CaseTables, count: int, problems: Problems) -> np.ndarray:
    """Each row's coefficients or breakpoints, with the padding zeroed."""
    table = case.tables["gencost"]
    values = table[:, POSITION["COST"] :]
    if len(table) not in (count, 2 * count) or not values.size:
        rows, columns = table.shape
        problems.add(f"gencost has {rows} rows of {columns} columns for {count} generators.")
        return values

    def refuse(faulty: np.ndarray, reason: str) -> None:
        problems.add_rows(faulty, lambda row: f"{case.where('gencost', row)}: {reason}.")

    piecewise, terms = case["MODEL"] == PIECEWISE_LINEAR, case["NCOST"]
    refuse(~piecewise & (case["MODEL"] != POLYNOMIAL), "MODEL is not 1 or 2")
    most = np.minimum(values.shape[1] // (1 + piecewise), _MOST_TERMS)
    fits = (terms == np.floor(terms)) & (terms >= piecewise) & (terms <= most)
    refuse(~fits, "NCOST does not fit the row")
    used = np.where(fits, terms, 0) * (1 + piecewise)
    values = np.where(np.arange(values.shape[1]) < used[:, None], values, 0.0)
    refuse(~np.isfinite(values).all(axis=1), "a cost is not finite")
    return values


def _segments(
    case: CaseTables,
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
            if online[row]:  # the others' costs are never charged
                problems.add(f"{case.where('gencost', row)}: the breakpoints must rise in MW.")
            continue
        concave[row] = excess.max() > _CONVEXITY_TOLERANCE * np.abs(cost).max()
        padded = np.minimum(np.arange(width), len(slope) - 1)
        slopes[row], intercepts[row] = slope[padded], intercept[padded]
    return slopes, intercepts, concave


def _distinct(points: np.ndarray) -> np.ndarray:
    """Without the points that repeat the one before, as a unit with no range has them."""
    with np.errstate(over="ignore"):
        repeats = np.isclose(points[1:], points[:-1], rtol=1e-12, atol=1e-12).all(axis=1)
    return points[np.r_[True, ~repeats]]
