"""An independent optimiser: IPOPT on the whole problem at once, with temperatures as variables.

It shares no code with the package, and takes one reference bus and the default rated-rise model.
"""

import time

import casadi
import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

TIME_CONSTANT = 600.0


def _spread(rows, count):
    """The matrix that adds each entry to its row."""
    return casadi.DM(
        sparse.csc_matrix((np.ones(len(rows)), (rows, range(len(rows)))), (count, len(rows)))
    )


class Model:
    """`outages` are pairs of lists: branch rows and generator rows. `points` replaces the costs by
    (unit, point, MW and $/h), and `segments` by (unit, line, $/h at 0 and slope).
    The grid's `participation` shares an outage's imbalance.

    After an outage, units may move by their `ramp` in MW, and the shunts if it `switches`. `price`
    and `unserved` may be lists of steps: the p.u. from which each holds, and its price. With a
    `duration`, no branch may pass `hottest` °C in that time with no action, nor after it.

    `minimise` has the weights of cost, loss, voltage-deviation and emissions. `emissions` is
    (unit, 5): a + bP + cP² + d exp(eP). Each of the `interfaces` is a list of (branch row, end),
    its least MW and its most. `voltage_change` is the largest fall and rise after an outage.

    CasADi needs a quarter of an hour to differentiate a large model entry by entry. `by_vectors`
    builds it at once, but its functions are slower, so their time is then left out of `seconds`.
    """

    stored = 0
    """By bus, the p.u. that stores inject."""

    def __init__(
        self,
        study,
        rise=0.0,
        outages=(),
        price=None,
        points=None,
        segments=None,
        tolerance=1e-9,
        seconds=1e9,
        by_vectors=False,
        ramp=None,
        switches=False,
        unserved=None,
        hottest=None,
        duration=None,
        minimise=None,
        emissions=None,
        interfaces=(),
        voltage_change=None,
    ):
        self.interfaces = interfaces
        self.voltage_change = voltage_change
        self.ramp, self.unserved, self.hottest = ramp, unserved, hottest
        self.switched = study.shunts if switches else ()
        self.grid, self.top = jax.device_get(study.grid), study.grid.topology
        self.rise, self.price, self.paid = rise, price, 0
        self.variables, self.constraints = [], []
        self.symbols = casadi.MX if by_vectors else casadi.SX
        grid, top, base = self.grid, self.top, self.top.base_mva
        self.online = np.flatnonzero(top.gen_online)
        self.shunt, self.tap = self.symbols(grid.shunt_b / base), self.symbols(grid.tap)
        for values, controls, scale in (
            (self.shunt, study.shunts, base),
            (self.tap, study.taps, 1),
        ):
            for c in controls:
                values[c.row] = self.variable(
                    [c.low / scale], [c.high / scale], 0.9 * c.high / scale
                )
        self.p = self.variable(grid.p_min[self.online] / base, grid.p_max[self.online] / base)
        for each in study.couplings:
            follower, leader = np.searchsorted(self.online, [each.gen, each.follows]).tolist()
            offset = each.offset / base
            self.between(offset, self.p[follower] - each.factor * self.p[leader], offset)
        self.vm = self.variable(grid.v_min, grid.v_max, 1.0)
        for index, outage in enumerate([([], []), *outages]):
            self.state(*outage, intact=index == 0)
            if index and duration:
                self.transient(outage, duration)
        terms = {
            "cost": lambda: self.cost(study, points, segments),
            "loss": lambda: base * self.intact_loss,
            "voltage-deviation": self.voltage_deviation,
            "emissions": lambda: self.emitted(emissions),
        }
        cost = sum(weight * terms[name]() for name, weight in (minimise or {"cost": 1}).items())
        self.compile(cost, tolerance, seconds)

    def compile(self, cost, tolerance, seconds):
        x, self.low, self.high, self.start = (
            casadi.vertcat(*c) for c in zip(*self.variables, strict=True)
        )
        g, self.least, self.most = (casadi.vertcat(*c) for c in zip(*self.constraints, strict=True))
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "linear_solver": "mumps"}
        options["max_wall_time"] = seconds
        if self.price or self.unserved:  # or its tolerance in each of many limits would be paid for
            options["bound_relax_factor"] = 1e-2 * tolerance
        problem = {"x": x, "f": cost + self.paid, "g": g}
        self.objective = casadi.Function("objective", [x], [problem["f"]])
        self.solver = casadi.nlpsol(
            "opf", "ipopt", problem, {"print_time": False, "record_time": True, "ipopt": options}
        )

    def solve(self):
        """The objective. `seconds` is then the time of the solve alone."""
        began = time.perf_counter()
        found = self.solver(
            x0=self.start, lbx=self.low, ubx=self.high, lbg=self.least, ubg=self.most
        )
        self.seconds = time.perf_counter() - began
        if self.symbols is casadi.MX:
            self.seconds -= sum(v for k, v in self.solver.stats().items() if "t_wall_nlp" in k)
        if not self.solver.stats()["success"]:
            return np.nan
        # IPOPT relaxes each bound a little, and a violation below 0 must not earn its price.
        within = casadi.fmin(casadi.fmax(found["x"], self.low), self.high)
        return float(self.objective(within) if self.price or self.unserved else found["f"])

    def variable(self, low, high, start=None):
        low, high = np.broadcast_arrays(np.asarray(low, float), high)
        middle = 0.5 * (np.clip(low, -1e3, 1e3) + np.clip(high, -1e3, 1e3))
        x = self.symbols.sym("x", len(low))
        self.variables.append(
            (x, low, high, np.clip(middle if start is None else start, low, high))
        )
        return x

    def between(self, low, value, high, priced=False):
        count = value.shape[0]
        low, high = np.broadcast_to(low, count), np.broadcast_to(high, count)
        if not priced:
            return self.constraints.append((value, low, high))
        excess = self.excess(count)
        self.between(low, value + excess, np.inf)
        self.between(-np.inf, value - excess, high)

    def excess(self, count, price=None):
        steps = (
            [(0.0, price or self.price)]
            if np.isscalar(price or self.price)
            else price or self.price
        )
        total, widths = 0, np.diff([*(start for start, _ in steps), np.inf])
        for (_, own), width in zip(steps, widths, strict=True):
            part = self.variable(np.zeros(count), width, 0.0)
            self.paid += own * casadi.sum1(part)
            total += part
        return total

    def transient(self, outage, seconds, steps=8):
        """By the trapezoidal rule. `self.stepping` has the last warming, and its rate if known."""
        self.stepping = self.intact_warming, None, seconds / steps / TIME_CONSTANT
        for _ in range(steps + 1):
            self.state(*outage, intact=False, waits=True)
        if self.hottest is not None:
            warming = self.stepping[0]
            self.between(-np.inf, warming / 100, (self.hottest - 25) / 100, self.price is not None)

    def cost(self, study, points, segments):
        output = self.top.base_mva * self.p
        if points is not None:
            slopes = np.diff(points[..., 1]) / np.diff(points[..., 0])
            segments = np.stack([points[:, 1:, 1] - slopes * points[:, 1:, 0], slopes], axis=-1)
        if segments is None:
            terms = np.asarray(study.costs.polynomial)[self.online].T
            return sum(casadi.dot(casadi.DM(term), output**k) for k, term in enumerate(terms))
        cost = self.variable(np.full(len(segments), -np.inf), np.inf)
        for at_zero, slope in segments.transpose(1, 2, 0):
            self.between(at_zero, cost - slope * output, np.inf)
        return casadi.sum1(cost)

    def voltage_deviation(self):
        loads = np.setdiff1d(np.arange(self.top.n_bus), self.top.gen_bus[self.online]).tolist()
        above, below = (self.variable(np.zeros(len(loads)), np.inf, 0.1) for _ in range(2))
        self.between(1, self.vm[loads] - above + below, 1)
        return casadi.sum1(above + below)

    def emitted(self, emissions):
        output = self.top.base_mva * self.p
        a, b, c, d, e = map(casadi.DM, np.asarray(emissions)[self.online].T)
        return casadi.sum1(a + b * output + c * output**2 + d * casadi.exp(e * output))

    def state(self, opened, stopped, intact, waits=False):
        """One that `waits` for the action has no limits."""
        grid, top, base, n = self.grid, self.top, self.top.base_mva, self.top.n_bus
        priced, acts = self.price is not None and not intact, not intact and not waits
        limit = (lambda *_: None) if waits else self.between
        rows = np.setdiff1d(np.flatnonzero(grid.in_service), opened)
        links = sparse.coo_array(
            (np.ones(len(rows)), (top.from_bus[rows], top.to_bus[rows])), (n, n)
        )
        island, reference = connected_components(links, directed=False)[1], top.bus_type == 3
        live = island == island[reference][0]
        rows = rows[live[top.from_bus[rows]]]
        gen_bus = top.gen_bus[self.online]
        running = live[gen_bus] & ~np.isin(self.online, stopped)
        held = np.isin(np.arange(n), gen_bus[running])

        va = self.variable(
            np.where(reference | ~live, 0, -np.inf), np.where(reference | ~live, 0, np.inf)
        )
        vm, p = self.symbols(self.vm), self.p * running
        if not intact:
            own = np.flatnonzero(live & ~held).tolist()
            vm[own] = self.variable(np.full(len(own), 0.3), 2.0, 1.0)
            limit(grid.v_min[own], vm[own], grid.v_max[own], priced)
            if self.voltage_change and not waits:
                fall, rise = self.voltage_change
                self.between(-fall, vm[own] - self.vm[own], rise, priced)
            shares = grid.participation[self.online] * running
            if not shares.any():
                shares[np.flatnonzero(running & reference[gen_bus])[0]] = 1
            if acts and self.ramp is not None:
                low, high = (each[self.online] / base for each in (grid.p_min, grid.p_max))
                is_slack = (shares > 0) & (np.count_nonzero(shares) == 1)
                movers = np.flatnonzero(running & ~is_slack & (low < high)).tolist()
                reach = self.ramp[self.online][movers] / base
                p[movers] = p[movers] + self.variable(-reach, reach)
                self.between(low[movers], p[movers], high[movers])
            p = p + shares * self.variable([-np.inf], np.inf)
            takers = np.flatnonzero(shares).tolist()
            low, high = (each[self.online][takers] / base for each in (grid.p_min, grid.p_max))
            limit(low, p[takers], high, priced)
        units = self.online[running]
        has_curves = np.isfinite([grid.curve_q_min, grid.curve_q_max]).any()
        sources = gen_bus[running] if has_curves else np.flatnonzero(held)
        low, high = (
            (each[units] if has_curves else np.bincount(top.gen_bus[units], each[units], n)[held])
            / base
            for each in (grid.q_min, grid.q_max)
        )
        q = self.variable(
            *((np.full(len(low), -np.inf), np.inf) if priced or waits else (low, high))
        )
        if priced:
            limit(low, q, high, priced)
        if has_curves and not waits:
            made = p[np.flatnonzero(running).tolist()]
            over_lower, over_upper = (
                q - slope[units] * made for slope in (grid.curve_slope_min, grid.curve_slope_max)
            )
            self.between(grid.curve_q_min[units] / base, over_lower, np.inf, priced)
            self.between(-np.inf, over_upper, grid.curve_q_max[units] / base, priced)

        shunt = self.symbols(self.shunt)
        for c in self.switched if acts else ():
            shunt[c.row] = self.variable([c.low / base], [c.high / base])
        net_p = (grid.load_p + grid.shunt_g * vm**2) / base - _spread(gen_bus, n) @ p
        net_p = net_p - self.stored
        net_q = grid.load_q / base - shunt * vm**2 - _spread(sources, n) @ q
        if acts and self.unserved:
            net_p, net_q = (
                net + self.excess(n, self.unserved) - self.excess(n, self.unserved)
                for net in (net_p, net_q)
            )
        for buses, (flow_p, flow_q) in zip(
            (top.from_bus, top.to_bus), self.flows(rows, va, vm, priced, intact, waits), strict=True
        ):
            net_p, net_q = (
                net_p + _spread(buses[rows], n) @ flow_p,
                net_q + _spread(buses[rows], n) @ flow_q,
            )
        self.between(
            0, casadi.vertcat(*(net[np.flatnonzero(live).tolist()] for net in (net_p, net_q))), 0
        )

    def flows(self, rows, va, vm, priced, intact, waits):
        grid, base = self.grid, self.top.base_mva
        start, end = self.top.from_bus[rows].tolist(), self.top.to_bus[rows].tolist()
        r, x, b, limit = (
            self.symbols(grid.r[rows]),
            grid.x[rows],
            grid.b[rows],
            grid.rating[rows] / base,
        )
        across, v_from, v_to = va[start] - va[end], vm[start] / self.tap[rows.tolist()], vm[end]
        turn = across - np.deg2rad(grid.shift[rows])
        cos, sin = v_from * v_to * casadi.cos(turn), v_from * v_to * casadi.sin(turn)
        hot = np.flatnonzero((grid.r[rows] > 0) & (limit > 0) & (self.rise > 0)).tolist()
        if hot:  # a bound at 0 would bind on idle branches, which slows IPOPT badly
            warming = 100 * self.variable(np.full(len(hot), -1.0), np.inf, 0.1)
            r[hot] = r[hot] * (1 + warming / 253.1)
        g, h = r / (r**2 + x**2), x / (r**2 + x**2)
        if hot:
            loss = (g * (v_from**2 + v_to**2 - 2 * cos))[hot]
            rated_loss = grid.r[rows][hot] * (1 + self.rise / 253.1) * limit[hot] ** 2
            self.heat(rows[hot].tolist(), warming, self.rise * loss / rated_loss, intact, waits)
        ends = [
            (g * (v**2 - cos) + sign * h * sin, (h - b / 2) * v**2 - h * cos - sign * g * sin)
            for v, sign in ((v_from, 1), (v_to, -1))
        ]
        if waits:
            return ends
        if intact:
            self.intact_loss = casadi.sum1(ends[0][0] + ends[1][0])
        for members, low, high in self.interfaces:
            closed = [ends[end][0][rows.tolist().index(row)] for row, end in members if row in rows]
            self.between(low / base, sum(closed), high / base, priced)
        if rated := np.flatnonzero(limit > 0).tolist():
            most = limit[rated] + (self.excess(len(rated)) if priced else 0)
            for p, q in ends:
                self.between(-np.inf, p[rated] ** 2 + q[rated] ** 2 - most**2, 0)
        low, high = np.deg2rad(grid.angle_min[rows]), np.deg2rad(grid.angle_max[rows])
        if limited := np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
            self.between(low[limited], across[limited], high[limited], priced)
        return ends

    def heat(self, rows, warming, steady, intact, waits):
        everywhere = self.symbols.zeros(self.top.n_branch)
        everywhere[rows] = warming
        if intact:
            self.intact_warming = everywhere
        if not waits:
            self.between(0, (warming - steady) / 100, 0)
            if self.hottest is not None:
                priced = self.price is not None and not intact
                self.between(-np.inf, warming / 100, (self.hottest - 25) / 100, priced)
            return
        last, rate, step = self.stepping
        change = 0 if rate is None else 0.5 * step * (rate + steady - warming)
        self.between(0, (warming - last[rows] - change) / 100, 0)
        self.stepping = everywhere, steady - warming, step


def optimum(study, rise, outages, points=None):
    """The least cost against the outages of some branches, by name."""
    rows = [([study.grid.topology.branch_row(name)], []) for name in outages]
    return Model(study, rise, rows, points=points).solve()
