"""One local optimum of a problem, in the engineer's units."""

from typing import Any, NamedTuple

import jax
import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.arrays import at_buses, by_position
from tdopf_jax._opf.full_space.lag import Lag, lag_at, remembered_rows
from tdopf_jax._opf.full_space.restriction import KINKS, Restriction
from tdopf_jax._opf.full_space.structure import Shape, Structure, structure_for
from tdopf_jax._opf.full_space.values import Values
from tdopf_jax._opf.interior.derivatives import optimise
from tdopf_jax._opf.interior.program import Program, Settings
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import arrays_for

_FROM_AFAR, _FROM_NEARBY = (1.0, 0.25, 100.0, 1.0), (0.0, 0.01, 0.1, 0.1)
"""The settings `flat`, `margin`, `barrier` and `room`, without a starting point and with one."""
_TRACED_FITS, _MOST_FITS, _FITTED = 6, 15, 1e-4
"""How often a lag is fitted: until it is right to so many °C, where that can be known."""


class Operating(NamedTuple):
    """The controls, and by state what follows from them. NaN stands for what is not known."""

    x: Any
    vm: Any
    va: Any
    gen_p: Any
    pooled_q: Any
    """By bus, of the units that hold its voltage."""


class Local(NamedTuple):
    point: Operating
    cost: Any
    price_p: Any
    price_q: Any
    """These two are (state, bus). A load pays the sum over the states."""
    shadow_prices: dict[str, Any]
    """By kind of limit, (state, row): the $/h that 1 p.u. more room would save."""
    excesses: dict[str, Any]
    """The same for the p.u. by which hard limits are broken, and `short_p` and `short_q` by bus."""
    cut_prices: Any
    status: Any
    iterations: Any
    temperature: Any
    """(state, branch)."""


def pooled_output(problem: Formulation, gen_q: Any) -> Any:
    """For `Operating.pooled_q`, from a power flow's outputs by state."""
    units = problem.layout.units
    return at_buses(units.topology, np.broadcast_to(units.mask(units.pooled), gen_q.shape), gen_q)


def _start(values: Values, program: Program, near: Operating | None) -> Any:
    """Mid-range, but for what `near` has."""
    structure, at, base, xp = values.structure, values.at, values.base, arrays_for(program, near)
    lower, upper = program.lower, program.upper
    usual = by_position(structure, 0.0, (at.vm, 1.0), (at.angle, xp.deg2rad(values.grid.va)))
    bounded = xp.isfinite(lower) & xp.isfinite(upper)
    x = xp.where(
        bounded, 0.5 * xp.where(bounded, lower, 0.0) + 0.5 * xp.where(bounded, upper, 0.0), usual
    )
    if near is not None:
        given = by_position(
            structure,
            np.nan,
            (at.angle, xp.deg2rad(near.va)),
            (at.vm, near.vm),
            (at.gen_p, near.gen_p / base),
            (at.pooled_q, near.pooled_q / base),
            (structure.controls, near.x / values.problem.layout.base),
        )
        x = xp.where(xp.isnan(given), x, given)
    x = xp.clip(x, lower, upper)
    above = [
        (
            epigraph[each.rows],
            1.0 + (each.slopes * x[outputs[each.rows], None] + each.intercepts).max(axis=1),
        )
        for each, outputs, epigraph in zip(
            values.segments, (at.gen_p[0], at.gen_q), (at.epigraph_p, at.epigraph_q), strict=True
        )
    ]
    if cuts := values.restriction.cuts:
        above.append((at.cut, cuts.offset + cuts.slopes @ x[structure.controls] - x[at.cut]))
    return x + by_position(structure, 0.0, *above)


def _by_limit(structure: Structure, rows: Any, of_both_ends: Any) -> dict[str, Any]:
    """A figure of each row, by kind of limit and (state, row). Both sides of a limit add up."""
    at, layout, pattern = structure.at, structure.shape.layout, structure.pattern
    branches, ranges = (len(each.variables[0]) for each in (pattern.branches, pattern.ranges))
    ends = np.cumsum([len(at.multipliers), branches, branches, branches, ranges])
    balances, flow_from, flow_to, temperature, upper, lower = arrays_for(rows).split(rows, ends)
    both, source = upper + lower, np.full(structure.size, ranges - 1)
    source[structure.bounded] = np.arange(len(structure.bounded))

    def by_branch(values: Any) -> Any:
        return values[: at.overload.size].reshape(at.overload.shape)

    shape, again = structure.shape, list(structure.shape.remembered)
    limiting = np.arange(at.overload.size).reshape(at.overload.shape)
    second = limiting.size + np.arange(len(limiting) * len(again)).reshape(len(limiting), -1)
    limiting[1:, again] = second[1:]
    kinks = (
        len(structure.bounded) + limiting.size * shape.angle_limits + np.arange(shape.cuts * KINKS)
    )

    def once(positions: np.ndarray) -> Any:
        """A control's limit is counted in the intact network."""
        positions = np.broadcast_to(positions, (len(at.vm), positions.shape[-1]))
        repeated = (positions == positions[0]) & (np.arange(len(at.vm))[:, None] > 0)
        return both[np.where(repeated, ranges - 1, source[positions])]

    pooled = layout.units.mask(layout.units.pooled)
    short_p, short_q = balances[: 2 * at.angle.size].reshape(2, *at.angle.shape)
    found = {
        "short_p": short_p,
        "short_q": short_q,
        "cut": both[kinks].reshape(-1, KINKS).sum(axis=1),
        "gen_p": once(at.gen_p),
        "gen_q": once(np.where(pooled, at.pooled_q[:, layout.topology.gen_bus], at.gen_q)),
        "vm": once(at.vm),
        "shunt_b": once(at.shunt_b),
        "tap": once(at.tap),
        "flow": by_branch(of_both_ends(flow_from, flow_to)),
        "temperature": temperature[limiting],
    }
    if structure.shape.angle_limits:
        found["angle"] = by_branch(both[len(structure.bounded) :])
    return found


def local_optimum(
    problem: Formulation,
    restriction: Restriction,
    near: Operating | None,
    convergence: Convergence,
) -> Local:
    """The point is where the method ended, whatever its status."""
    if problem.duration is None or len(problem.states) == 1:
        return _solved(problem, restriction, near, convergence)
    unsolved = np.full(problem.grid.topology.n_bus, np.inf)
    place = (problem.lower, unsolved, unsolved) if near is None else _place(near)
    lag = lag_at(problem, *place)
    rows = remembered_rows(problem, lag, ())
    if arrays_for(lag, restriction) is not np:

        def refit(lag: Lag, _: None) -> tuple[Lag, Local]:
            found = _solved(problem, restriction, near, convergence, lag, rows)
            return lag_at(problem, *_place(found.point)), found

        every = jax.lax.scan(refit, lag, length=_TRACED_FITS)[1]
        last = jax.tree.map(lambda values: values[-1], every)
        return last._replace(iterations=every.iterations.sum(dtype=np.int32))
    iterations = 0
    for _ in range(_MOST_FITS):
        found = _solved(problem, restriction, near, convergence, lag, rows)
        lag, iterations = lag_at(problem, *_place(found.point)), iterations + found.iterations
        earlier, rows = rows, remembered_rows(problem, lag, rows)
        fits = rows == earlier and np.abs(lag.temperature - found.temperature).max() < _FITTED
        if fits or found.status not in (OpfStatus.CONVERGED, OpfStatus.INFEASIBLE):
            break
        near = found.point if found.status == OpfStatus.CONVERGED else None
    return found._replace(iterations=iterations)


def _place(point: Operating) -> tuple[Any, Any, Any]:
    return point.x, point.vm[0], point.va[0]


def _solved(
    problem: Formulation,
    restriction: Restriction,
    near: Operating | None,
    convergence: Convergence,
    lag: Lag | None = None,
    remembered: tuple[int, ...] = (),
) -> Local:
    cuts = len(restriction.cuts.offset) if restriction.cuts else 0
    structure, layout = structure_for(Shape.of(problem, cuts, remembered)), problem.layout
    with np.errstate(invalid="ignore"):
        values = Values(problem, structure, restriction, lag)
        program = values.program()
        start = _start(values, program, near)
    figures = *(_FROM_AFAR if near is None else _FROM_NEARBY), *convergence
    settings = Settings._make([start, *map(np.float64, figures)])
    found = optimise(structure.pattern, program, settings)

    xp, at, base = arrays_for(found), structure.at, values.base
    found = jax.tree.map(xp.asarray, found)
    # A failed scenario's NaNs must not reach a gradient that others share.
    x = xp.where(xp.isfinite(found.x), found.x, 0.0)
    controls = x[structure.controls] * layout.base
    # The clip only mends rounding, and must not cut the derivative where a limit binds.
    rounding = xp.clip(controls, restriction.lower, restriction.upper) - controls
    controls += rounding if xp is np else jax.lax.stop_gradient(rounding)
    varies = layout.units.mask(layout.units.pooled + layout.units.scheduled_q)
    point = Operating(
        controls, x[at.vm], xp.rad2deg(x[at.angle]), x[at.gen_p] * base, x[at.pooled_q] * base
    )
    prices, excesses = (
        _by_limit(structure, found.y, xp.add),
        _by_limit(structure, found.over, xp.maximum),
    )
    del excesses["cut"]
    price_p, price_q, cut_prices = prices.pop("short_p"), prices.pop("short_q"), prices.pop("cut")
    return Local(
        point,
        values.problem.cost(
            point.gen_p[0], xp.where(varies, x[at.gen_q] * base, values.grid.gen_q)
        ),
        price_p / base,
        price_q / base,
        prices,
        excesses,
        cut_prices,
        found.status.astype(np.int32),
        found.iterations.astype(np.int32),
        found.temperature[: at.overload.size].reshape(at.overload.shape),
    )
