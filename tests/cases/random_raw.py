"""Seeded random RAW cases with every kind of automatic control, and voltage-dependent loads.

A case is a meshed 230 kV ring. Plants feed it through step-up transformers, and 69 kV feeders hang
from it behind tap changers. Seeds in one `FAMILY` share their structure, and so one compilation.
"""

import numpy as np

from tests.cases.raw_samples import ORDER, record

FAMILY = 4
REVISION = 35
TAP_RANGE = 1.1, 0.9


class RandomCase:
    def __init__(self, seed, inductive_yq=-1):
        """`inductive_yq` is the sign of an inductive load's YQ, which is negative in PSS/E."""
        self._inductive_yq = inductive_yq
        self._shape = np.random.default_rng([0, seed // FAMILY])
        self._value = np.random.default_rng([1, seed])
        self._lines = {name: [] for name in ORDER[REVISION].split()}
        self._lines["system"] = ["SOLVER, FNSL, ACTAPS=1, SWSHNT=1"]
        self._load = 0.0
        self.outages = []
        """The names of the lines, none of which splits the network."""
        self.shares = {}
        """By bus, its plant's RMPCT."""
        self.continuous_shunts = {}
        """By bus, the least MVAr, the most, and the voltage that it holds."""

        ring = [self._bus(230.0) for _ in range(self._shape.integers(7, 15))]
        for start, end in zip(ring, np.roll(ring, 1).tolist(), strict=True):
            self._line(start, end)
        for start in ring[:-3:2]:
            self._line(start, start + int(self._shape.integers(2, 4)))
        roles = self._shape.permutation(ring).tolist()
        for bus in ring:
            # pypowsybl ties a remote control to one element at the bus, which must not trip.
            self._load_at(bus, most=30)
            if self._shape.random() < 0.6:
                self._feeder(bus)
        output = self._load / 6
        self._plant(roles.pop(), output, kind=3)
        self._plant(roles.pop(), output)
        self._plant(roles.pop(), output, is_remote=True, count=1)
        self._plant(roles.pop(), output, is_remote=True, count=2)
        self._continuous_shunt(roles.pop())
        self._stepped_shunt(roles.pop(), sign=1)
        self._stepped_shunt(roles.pop(), sign=-1)

    @property
    def text(self):
        lines = [f"0, 100.0, {REVISION}, 0, 0, 60", "A random case", ""]
        for name, own in self._lines.items():
            lines += [*own, f"0 / END OF {name.upper()}"]
        return "\n".join([*lines, "Q", ""])

    def _uniform(self, low, high):
        return round(float(self._value.uniform(low, high)), 4)

    def _bus(self, kv, kind=1):
        number = len(self._lines["bus"]) + 1
        self._lines["bus"].append(record(number, f"B{number}", kv, kind, 1, 1, 1, 1.0, 0.0))
        return number

    def _line(self, start, end):
        x = self._uniform(0.03, 0.09)
        circuit = str(len(self.outages) + 1)
        fields = start, end, circuit, x / 8, x, x / 2, "", 200.0, *[0.0] * 11, 0, 0, 0, 0, 1
        self._lines["line"].append(record(*fields))
        self.outages.append(f"{start}-{end}" + f":{circuit}" * (circuit != "1"))

    def _transformer(self, start, end, x, control=(0, 0, 0, *TAP_RANGE, 1.1, 0.9, 33)):
        self._lines["xf"] += [
            record(start, end, 0, "1", 1, 1, 1, 0, 0, 2, "", 1, 1, 1.0),
            record(x / 30, x, 100.0),
            record(1.0, 0, 0, 200.0, *[0.0] * 11, *control, 0, 0, 0, 0),
            record(1.0, 0),
        ]

    def _load_at(self, bus, most):
        p = self._uniform(10, most)
        q = p * self._uniform(0.1, 0.5)
        current = self._uniform(0, 0.4)
        admittance = self._uniform(0, 0.4)
        power = 1 - current - admittance
        yq = self._inductive_yq * admittance * q
        parts = power * p, power * q, current * p, current * q, admittance * p, yq
        self._lines["load"].append(record(bus, "1", 1, 1, 1, *parts, 1, 1))
        self._load += p

    def _feeder(self, bus):
        low_side = self._bus(69.0)
        middle = self._uniform(0.99, 1.03)
        positions = int(self._shape.choice([17, 33]))
        control = 1, low_side, 0, *TAP_RANGE, middle + 0.01, middle - 0.01, positions
        self._transformer(bus, low_side, self._uniform(0.08, 0.15), control)
        self._load_at(low_side, most=70)

    def _plant(self, bus, output, kind=2, is_remote=False, count=1):
        voltage = self._uniform(1.0, 1.03)
        for _ in range(count):
            own = self._bus(22.0, kind)
            self._transformer(own, bus, self._uniform(0.04, 0.08))
            most = 9000.0 if kind == 3 else self._uniform(25, 90)
            share = self.shares[own] = float(self._shape.choice([25, 50, 100]))
            head = own, "1", round(output, 2), 0, most, -most / 2, voltage, bus * is_remote
            self._lines["gen"].append(
                record(*head, 0, 200, 0, 1, 0, 0, 1, 1, share, 900, 0, 0, 1, 1.0)
            )

    def _shunt(self, bus, mode, high, low, *blocks):
        self._lines["switched"].append(
            record(bus, "1", mode, 0, 1, high, low, 0, 0, 100, "", 0.0, *blocks)
        )

    def _continuous_shunt(self, bus):
        voltage = self._uniform(0.99, 1.02)
        self._shunt(bus, 2, voltage, voltage, 1, 1, -20.0, 1, 1, 40.0)
        self.continuous_shunts[bus] = -20.0, 40.0, voltage

    def _stepped_shunt(self, bus, sign):
        middle = self._uniform(0.995, 1.02)
        sizes = (sign * self._shape.choice([4.0, 6.0, 10.0], 2)).tolist()
        self._shunt(bus, 1, middle + 0.01, middle - 0.01, 1, 2, sizes[0], 1, 4, sizes[1])
