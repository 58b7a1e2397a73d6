"""The independent optimiser of ipopt.py, over periods that ramps, stores and heat tie together."""

from dataclasses import replace

import casadi
import numpy as np

from tests import ipopt

_STEPS = 12


class _Period(ipopt.Model):
    """`before` is the warming that it begins with, and None for a steady period."""

    def __init__(self, study, stored, before, seconds, **options):
        self.stored = stored
        self.before = before
        self.length = seconds
        super().__init__(study, **options)

    def compile(self, cost, tolerance, seconds):
        self.total = cost + self.paid

    def state(self, opened, stopped, intact, waits=False):
        if intact and self.before is not None:
            self.stepping = self.before, None, self.length / _STEPS / ipopt.TIME_CONSTANT
            for _ in range(_STEPS):
                super().state([], [], intact=False, waits=True)
        super().state(opened, stopped, intact, waits)

    def heat(self, rows, warming, steady, intact, waits):
        is_last_step = intact and self.before is not None
        super().heat(rows, warming, steady, intact, waits or is_last_step)
        if is_last_step and self.hottest is not None:
            self.between(-np.inf, warming / 100, (self.hottest - 25) / 100)


class Linked(ipopt.Model):
    """Each period has the study's loads times one of the `scales`.

    `ramp` is in MW a period, by generator. A store may charge and discharge at once here.
    """

    def __init__(
        self, study, scales, hours=1.0, ramp=None, stores=(), carry=False, tolerance=1e-9, **options
    ):
        grid = study.grid
        base = grid.topology.base_mva
        self.symbols = casadi.MX if options.get("by_vectors") else casadi.SX
        self.variables, self.constraints = [], []
        self.price, self.unserved, self.paid = options.get("price"), None, 0
        energies = [each.initial / base for each in stores]
        last = None
        total = 0
        for scale in scales:
            stored = self.symbols.zeros(grid.topology.n_bus)
            for place, each in enumerate(stores):
                charge, discharge = (self.variable([0.0], each.power / base) for _ in range(2))
                stored[each.bus] += discharge - charge
                energy = self.variable([0.0], each.energy / base)
                gain = hours * (each.efficiency * charge - discharge / each.efficiency)
                self.between(0, energy - energies[place] - gain, 0)
                energies[place] = energy
            loaded = grid.replace(load_p=scale * grid.load_p, load_q=scale * grid.load_q)
            before = last.intact_warming if carry and last else None
            period = _Period(replace(study, grid=loaded), stored, before, 3600 * hours, **options)
            self.variables += period.variables
            self.constraints += period.constraints
            total += hours * period.total
            if last and ramp is not None:
                most = np.asarray(ramp)[period.online] / base
                rows = np.flatnonzero(most > 0).tolist()
                self.between(-most[rows], (period.p - last.p)[rows], most[rows])
            last = period
        for each, energy in zip(stores, energies, strict=True):
            self.between(each.initial / base, energy, np.inf)
        self.compile(total, tolerance, seconds=1e9)
