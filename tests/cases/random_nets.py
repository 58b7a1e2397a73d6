"""Seeded pandapower nets with every kind of element that is accepted."""

import numpy as np

from tests.cases.nets import pp

_LINES = {110: "243-AL1/39-ST1A 110.0", 20: "NA2XS2Y 1x240 RM/25 12/20 kV"}
_AFTER_AN_OUTAGE = {
    "max_loading_percent_nminus1": [np.nan, 120.0],
    "max_loading_nminus1_percent": [np.nan, 130.0],
}
_ON_OR_OFF = {"in_service": [True, True, True, False]}
_PHASES = {f"q_{phase}_mvar": (0, 0.1) for phase in "abc"}
_TAP = {"tap_step_percent": (1, 1.8), "tap_step_degree": (0, 5)}
_TAP_CHOICES = {
    "tap_neutral": [0, 1],
    "tap_min": [-9, -7],
    "tap_max": [8, 9],
    "tap_changer_type": ["Ratio", "Symmetrical"],
    "max_loading_percent": [100.0, 90.0],
    **_AFTER_AN_OUTAGE,
}
_RANGES = {
    "bus": {
        "min_vm_pu": (0.88, 0.9),
        "max_vm_pu": (1.1, 1.12),
        "min_vm_nminus1_pu": (0.8, 0.88),
        "max_vm_nminus1_pu": (1.12, 1.2),
    },
    "motor": {"cos_phi": (0.8, 0.95), "efficiency_percent": (85, 98), "loading_percent": (60, 100)},
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES | {"p_b_mw": (0, 0.2)},
    "storage": {
        "q_mvar": (-0.5, 0.5),
        **{f"min_{name}": (-3, -1) for name in ("p_mw", "q_mvar")},
        **{f"max_{name}": (1, 3) for name in ("p_mw", "q_mvar")},
    },
    "gen": {"min_vm_pu": (0.9, 0.95), "max_vm_pu": (1.05, 1.1)},
    "trafo": _TAP
    | {
        "tap2_step_percent": (0.3, 1),
        "tap2_step_degree": (0, 5),
        "df": (0.9, 1),
    },
    "trafo3w": _TAP | {"shift_mv_degree": (-5, 5), "shift_lv_degree": (0, 30)},
    "impedance": {"gf_pu": (0, 0.002), "bf_pu": (-0.01, 0.01)},
    "dcline": {"loss_mw": (0, 0.2)},
    "poly_cost": {"cp0_eur": (0, 50)},
}
"""The columns that are drawn anew, with their ranges."""
_LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_SCALED = {
    "gen": _LIMITS,
    "ext_grid": _LIMITS,
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm",
    "trafo": "vn_hv_kv vn_lv_kv",
    "trafo3w": "vn_hv_kv vn_mv_kv vn_lv_kv sn_hv_mva sn_mv_mva sn_lv_mva vk_hv_percent "
    "vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent",
    "impedance": "sn_mva rft_pu xft_pu",
    "dcline": "max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
}
"""Those that are moved by a few percent."""
_CHOICES = {
    "line": _AFTER_AN_OUTAGE,
    "gen": {"controllable": [True, True, False]},
    "storage": {"controllable": [False, True]},
    "shunt": _ON_OR_OFF,
    "ward": _ON_OR_OFF,
    "xward": _ON_OR_OFF | {"vm_pu": [1.01, 1.02]},
    "impedance": _ON_OR_OFF,
    "dcline": _ON_OR_OFF | {"vm_from_pu": [1.01, 1.015], "vm_to_pu": [1.02, 1.025]},
    "trafo": _TAP_CHOICES
    | {
        "tap_side": ["hv", "lv"],
        "tap2_side": ["hv", "lv"],
        "tap2_neutral": [0, 1],
        "tap2_pos": [-1, 0, 2],
        "tap2_changer_type": ["Ratio", "Symmetrical"],
    },
    "trafo3w": _TAP_CHOICES
    | _ON_OR_OFF
    | {"tap_side": ["hv", "mv", "lv"], "tap_at_star_point": [False, True]},
}
"""Those that take one of a few values."""


class _Maker:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.net = pp.create_empty_network(sn_mva=float(self.pick([1, 10, 100])))
        self.numbers = iter(self.rng.permutation(60).tolist())

    def pick(self, among):
        return among[self.rng.integers(len(among))]

    def chance(self, share):
        return bool(self.rng.random() < share)

    def between(self, low, high):
        return float(self.rng.uniform(low, high))

    def bus(self, kv, **more):
        band = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
        return pp.create_bus(self.net, kv, index=next(self.numbers), **band, **more)

    def bay(self, bus):
        """Where to connect something at a busbar: to itself, or behind a coupler or two."""
        while self.chance(0.25) and len(self.net.bus) < 40:
            behind = self.bus(self.net.bus.vn_kv[bus])
            has_impedance = self.chance(0.25)
            pp.create_switch(
                self.net,
                *self.rng.permutation([bus, behind]).tolist(),
                "b",
                z_ohm=self.between(0.02, 0.2) * has_impedance,
                in_ka=self.between(0.5, 2) if has_impedance else np.nan,
            )
            bus = behind
        return bus

    def line(self, start, end, may_open):
        kv = int(self.net.bus.vn_kv[start])
        start, end = self.bay(start), self.bay(end)
        line = pp.create_line(
            *(self.net, start, end, self.between(0.1, 0.25) * kv, _LINES[kv]),
            parallel=1 + self.chance(0.15),
            df=self.pick([1.0, 0.9]),
            max_loading_percent=self.pick([100.0, 80.0, 45.0]),
            in_service=not (may_open and self.chance(0.15)),
        )
        self.net.line.at[line, "g_us_per_km"] = self.pick([0.0, 0.3])
        if self.chance(0.35):
            closed = not (may_open and self.chance(0.4))
            rated = self.pick([np.nan, 0.3, 2.0])
            pp.create_switch(self.net, self.pick([start, end]), line, "l", closed, in_ka=rated)

    def ring(self, kv, size):
        buses = [self.bus(kv) for _ in range(size)]
        for place in range(size):
            self.line(buses[place - 1], buses[place], may_open=place == 0)
        return buses

    def transformers(self, high, low):
        for may_open in (False, True):
            ends = self.bay(self.pick(high)), self.bay(self.pick(low))
            trafo = pp.create_transformer(
                *(self.net, *ends, self.pick(["40 MVA 110/20 kV", "63 MVA 110/20 kV"])),
                tap_pos=int(self.rng.integers(-2, 3)),
                parallel=1 + self.chance(0.15),
                max_loading_percent=100.0,
            )
            if self.chance(0.4):
                pp.create_switch(self.net, self.pick(ends), trafo, "t", not may_open)
        if self.chance(0.6):
            ends = self.bay(self.pick(high)), self.bus(20), self.bus(10)
            trafo = pp.create_transformer3w(
                *(self.net, *ends, "63/25/38 MVA 110/20/10 kV"),
                tap_pos=int(self.rng.integers(-2, 3)),
                max_loading_percent=100.0,
            )
            for bus in ends[1:]:
                pp.create_load(self.net, self.bay(bus), self.between(2, 9), self.between(0, 2))
            if self.chance(0.3):
                pp.create_switch(self.net, ends[2], trafo, "t3", self.chance(0.5))

    def priced(self, element, index, low, high):
        quadratic = self.between(0.01, 0.1) * (element in ("gen", "sgen", "ext_grid"))
        slope = self.between(low, high)
        pp.create_poly_cost(self.net, index, element, slope, cp2_eur_per_mw2=quadratic)

    def units(self, high):
        net, buses = self.net, self.rng.permutation(high).tolist()
        wide = {"min_p_mw": -300, "max_p_mw": 300, "min_q_mvar": -300, "max_q_mvar": 300}
        for _ in range(1 + self.chance(0.2)):
            bus, free = self.bay(buses.pop()), self.chance(0.5)
            self.priced(
                "ext_grid", pp.create_ext_grid(net, bus, 1.02, controllable=free, **wide), 40, 60
            )
        for _ in range(self.rng.integers(1, 3)):
            bus, voltage = buses.pop(), self.between(1.01, 1.03)
            for _ in range(1 + self.chance(0.3)):
                gen = pp.create_gen(
                    *(net, bus, self.between(10, 30), voltage),
                    min_p_mw=5,
                    max_p_mw=70,
                    min_q_mvar=-40,
                    max_q_mvar=40,
                    scaling=self.pick([1.0, 0.8]),
                    controllable=True,
                    in_service=self.chance(0.9),
                )
                self.priced("gen", gen, 20, 55)
        if self.chance(0.3):
            pp.create_dcline(
                *(net, self.bay(buses.pop()), self.bay(buses.pop()), self.between(2, 15)),
                *(self.between(0, 2), 0.0, 1.015, 1.02),
                max_p_mw=20,
                **{
                    f"{k}_q_{end}_mvar": v
                    for k, v in (("min", -30), ("max", 30))
                    for end in ("from", "to")
                },
            )

    def injections(self, buses, size):
        """Each of about `size` MW."""
        net = self.net

        def somewhere():
            return self.bay(self.pick(buses))

        def power():
            return self.between(0.2, 1) * size, self.between(0, 0.3) * size

        def state():
            return {"in_service": self.chance(0.85), "scaling": self.pick([1.0, 0.7])}

        for bus in buses:
            pp.create_load(net, self.bay(bus), *power(), **state())
        pp.create_motor(net, somewhere(), power()[0] / 2, 0.85, efficiency_percent=95, **state())
        pp.create_asymmetric_load(net, somewhere(), *np.array([0.1, 0.2, 0.05]) * size, **state())
        pp.create_asymmetric_sgen(net, somewhere(), *np.array([0.1, 0.0, 0.05]) * size, **state())
        pp.create_sgen(net, somewhere(), *power(), controllable=False, **state())
        pp.create_storage(net, somewhere(), -power()[0] / 2, 10, controllable=False, **state())
        pp.create_shunt(
            net, somewhere(), -power()[1], 0.01 * size, step=self.pick([1, 2]), max_step=2
        )
        pp.create_ward(net, somewhere(), *np.array([*power(), *power()]) / 4)
        box = {"min_p_mw": 0, "max_p_mw": size, "min_q_mvar": -size / 5, "max_q_mvar": size / 5}
        for element, create, prices in (
            ("sgen", pp.create_sgen, (5, 70)),
            ("load", pp.create_load, (-70, -30)),
        ):
            if self.chance(0.5):
                index = create(net, somewhere(), *power(), controllable=True, **box)
                self.priced(element, index, *prices)

    def oddities(self, high, low):
        net = self.net
        start, end = self.rng.permutation(high)[:2].tolist()
        self.line(start, end, may_open=True)
        if self.chance(0.5):
            pp.create_impedance(net, self.bay(start), self.bay(end), 0.01, 0.05, 60)
        if self.chance(0.4):
            pp.create_xward(net, self.bay(self.pick(high)), 3, 1, 1, 0.5, 5, 60, 1.02)
        for kind in range(3):  # a spur, one to a bus that is out of service, and an open coupler
            if self.chance(0.5):
                spur = self.bus(20, in_service=kind != 1)
                pp.create_load(net, spur, 1.5, 0.3)
                if kind < 2:
                    pp.create_line(
                        net, self.pick(low), spur, 2, _LINES[20], max_loading_percent=100.0
                    )
                else:
                    pp.create_switch(net, self.pick(low), spur, "b", closed=False)

    def dependent_loads(self, low):
        """Each has a bus of its own, since `runpp` gives a bus the mean shares of its loads."""
        for _ in range(2):
            spur = self.bus(20)
            pp.create_line(self.net, self.pick(low), spur, 2, _LINES[20], max_loading_percent=100.0)
            shares = {
                f"const_{k}_{power}_percent": self.between(0, 50) for k in "zi" for power in "pq"
            }
            pp.create_load(self.net, spur, 3, 1, scaling=self.pick([1.0, 0.7]), **shares)

    def vary_the_rest(self):
        """Gives each row its own values in the columns that its standard type has set alike."""
        net = self.net
        for name, columns in _RANGES.items():
            for column, (low, high) in columns.items():
                net[name][column] = self.rng.uniform(low, high, len(net[name]))
        for name, columns in _SCALED.items():
            for column in columns.split():
                net[name][column] *= self.rng.uniform(0.97, 1.03, len(net[name]))
        for name, columns in _CHOICES.items():
            for column, among in columns.items() if len(net[name]) else ():
                net[name][column] = [self.pick(among) for _ in net[name].index]
        for there, back in (("rft", "rtf"), ("xft", "xtf"), ("gf", "gt"), ("bf", "bt")):
            net.impedance[f"{back}_pu"] = net.impedance[f"{there}_pu"]
        net.trafo["shift_degree"] = self.pick([0.0, 150.0])
        net.trafo["in_service"] = [True, self.chance(0.8)]
        net.ext_grid["in_service"] = [True, self.chance(0.7)][: len(net.ext_grid)]
        net.ext_grid["vm_pu"] = self.between(1.01, 1.03)
        net.ext_grid["va_degree"] = self.between(-20, 20)


def random_net(seed):
    maker = _Maker(seed)
    high, low = maker.ring(110, 6), maker.ring(20, 3)
    maker.transformers(high, low)
    maker.units(high)
    maker.injections(high, 20.0)
    maker.injections(low, 4.0)
    maker.oddities(high, low)
    maker.dependent_loads(low)
    maker.vary_the_rest()
    return maker.net
