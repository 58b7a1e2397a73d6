"""Control vectors from which a power flow is likely to converge, however many controls."""

import numpy as np
from scipy import optimize, sparse

from tdopf_jax._grid import BusType, Grid
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.sensitivities import excess_by_state

_LOSSES = 1.02


def starting_points(problem: Problem) -> list[np.ndarray]:
    """Balanced dispatches and the file's own, at a few voltage levels, least violating first."""
    grid, layout = problem.grid, problem._layout
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    own = layout.read(grid)
    outputs = slice(len(layout.gens))
    voltages = slice(outputs.stop, outputs.stop + len(layout.rows["gen_v"]))
    low, high = _ranges(grid)
    load = _LOSSES * np.asarray(grid.load_p) * grid.topology._live_bus
    in_proportion = low + (high - low) * (load.sum() - low.sum()) / max((high - low).sum(), 1e-9)

    points = []
    for dispatch in (
        in_proportion,
        _within_ratings(grid, load, in_proportion),
        np.asarray(grid.gen_p),
    ):
        middle = np.median(0.5 * (lower + upper)[voltages])
        for level in (own[voltages], middle, 0.5 * (middle + np.median(upper[voltages]))):
            x = own.copy()
            x[outputs], x[voltages] = dispatch[layout.rows["gen_p"]], level
            points.append(np.clip(x, lower, upper))
    distinct = list({x.tobytes(): x for x in points}.values())
    intact = problem._with_outages(())
    return sorted(distinct, key=lambda x: float(excess_by_state(intact, x)[0]))


def _ranges(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    reach = np.abs(np.asarray(grid.load_p)).sum()
    online = grid.topology.gen_online
    low, high = (
        np.nan_to_num(p, posinf=reach, neginf=0.0) * online for p in (grid.p_min, grid.p_max)
    )
    return low, np.maximum(high, low)


def _within_ratings(grid: Grid, load: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The dispatch nearest to `wanted` that a DC power flow finds within the branch ratings."""
    topology, base = grid.topology, grid.topology.base_mva
    rows = np.flatnonzero(np.asarray(grid.in_service) & topology._live_branch)
    buses, gens = sparse.eye_array(topology.n_bus, format="csr"), topology.n_gen
    incidence = buses[topology.from_bus[rows]] - buses[topology.to_bus[rows]]
    r, x, shift, rating = (np.asarray(v)[rows] for v in (grid.r, grid.x, grid.shift, grid.rating))
    impedance = sparse.diags_array(np.where(x < 0, -1, 1) * np.hypot(r, x))
    at_bus = buses[topology.gen_bus].T
    low, high = _ranges(grid)
    wanted = np.clip(wanted, low, high)
    room = np.where(rating > 0, 0.9 * rating / base, np.inf)
    free = np.where(topology.bus_type == BusType.REFERENCE, 0.0, np.inf)

    # Variables: output raised, output lowered, angles, flows, and overloads each way.
    equations = sparse.block_array(
        [
            [at_bus, -at_bus, None, -incidence.T, -incidence.T, incidence.T],
            [None, None, incidence, -impedance, -impedance, impedance],
        ]
    )
    demand = np.concatenate([(load - at_bus @ wanted) / base, np.deg2rad(shift)])
    overloads = 2 * len(rows)
    least = np.concatenate([np.zeros(2 * gens), -free, -room, np.zeros(overloads)])
    most = np.concatenate(
        [(high - wanted) / base, (wanted - low) / base, free, room, np.full(overloads, np.inf)]
    )
    price = np.repeat([1.0, 0.0, 20.0], [2 * gens, topology.n_bus + len(rows), overloads])
    found = optimize.linprog(
        price, A_eq=equations, b_eq=demand, bounds=np.column_stack([least, most])
    )
    return wanted + base * (found.x[:gens] - found.x[gens : 2 * gens]) if found.success else wanted
