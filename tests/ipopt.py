"""An independent optimiser: IPOPT on the full-space model, in rectangular coordinates."""

import itertools

import casadi
import jax
import numpy as np


def _cost(model, study, p, points):
    if points is None:
        return sum(casadi.dot(study.costs.polynomial[:, k], p**k) for k in (1, 2))
    cost = model.variable(len(points))
    for unit, line in enumerate(points):
        for (p0, c0), (p1, c1) in itertools.pairwise(line):
            model.subject_to(cost[unit] >= c0 + (c1 - c0) / (p1 - p0) * (p[unit] - p0))
    return casadi.sum1(cost)


def optimum(study, rise, outages, points=None):
    """The least cost under terminal limits: quadratic, or through (unit, point, MW and $/h)."""
    grid, top = jax.device_get(study.grid), study.grid.topology
    model, base, n = casadi.Opti(), top.base_mva, top.n_bus

    def variable(low, high, start):
        x = model.variable(len(start))
        model.subject_to(model.bounded(low, x, high))
        model.set_initial(x, start)
        return x

    shunt, tap = list(grid.shunt_b / base), list(grid.tap)
    for values, controls, scale in ((shunt, study.shunts, base), (tap, study.taps, 1)):
        for c in controls:
            values[c.row] = variable(c.low / scale, c.high / scale, [c.high / scale * 0.9])

    intact = None
    for out in [-1, *map(top.branch_row, outages)]:
        p = variable(grid.p_min / base, grid.p_max / base, grid.p_min / base)
        q = variable(grid.q_min / base, grid.q_max / base, np.zeros(top.n_gen))
        e, f = variable(0, 2, np.ones(n)), variable(-1, 1, np.zeros(n))
        v2 = e**2 + f**2
        model.subject_to([f[0] == 0, model.bounded(grid.v_min**2, v2, grid.v_max**2)])
        held = casadi.vertcat(p[1:], v2[top.gen_bus.tolist()])
        if intact is None:
            intact = held
            model.minimize(_cost(model, study, base * p, points))
        else:
            model.subject_to(held == intact)

        net_p, net_q = (
            list(grid.load_p / base),
            [grid.load_q[i] / base - shunt[i] * v2[i] for i in range(n)],
        )
        for gen, bus in enumerate(top.gen_bus):
            net_p[bus], net_q[bus] = net_p[bus] - p[gen], net_q[bus] - q[gen]
        for k in (k for k in range(top.n_branch) if k != out):
            warming = variable(0, 3, [0.1])
            r, x, limit = grid.r[k] * (1 + 100 * warming / 253.1), grid.x[k], grid.rating[k] / base
            i, j = int(top.from_bus[k]), int(top.to_bus[k])
            ends = (i, e[i] / tap[k], f[i] / tap[k], 1), (j, e[j], f[j], -1)
            de, df = ends[0][1] - e[j], ends[0][2] - f[j]
            real, imaginary = (r * de + x * df) / (r**2 + x**2), (r * df - x * de) / (r**2 + x**2)
            share = (
                (1 + 100 * warming / 253.1)
                * (real**2 + imaginary**2)
                / ((1 + rise / 253.1) * limit**2)
            )
            model.subject_to(100 * warming == rise * share)
            for bus, ve, vf, sign in ends:
                flow_p = sign * (ve * real + vf * imaginary)
                flow_q = sign * (vf * real - ve * imaginary) - grid.b[k] / 2 * (ve**2 + vf**2)
                model.subject_to(flow_p**2 + flow_q**2 <= limit**2)
                net_p[bus], net_q[bus] = net_p[bus] + flow_p, net_q[bus] + flow_q
        model.subject_to(casadi.vertcat(*net_p, *net_q) == 0)

    model.solver(
        "ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-9}
    )
    return float(model.solve().value(model.f))
