"""A seeded set of small dispatch problems, with one of each thing that a route could get wrong."""

from dataclasses import dataclass, field, replace

import numpy as np

import tdopf_jax as td
from tdopf_jax._cases.regulators import RegulatorList
from tdopf_jax._regulators import Position, Regulator, RegulatorKind
from tests import networks

HEAT = td.RatedRise(30.0)
_LINES = [(2, 3), (3, 4), (4, 5), (5, 6), (6, 2), (2, 4), (3, 6), (5, 7)]
_EMISSIONS = td.Emissions(
    [[40, 9, 0.08], [20, 4, 0.05], [10, 2, 0.06]], exp_scale=[5, 8, 6], exp_rate=[0.02, 0.03, 0.04]
)
_UNRATED = {"rating": [200, *8 * [150]]}


def network(seed):
    """The cheapest unit is the reference, behind the one branch 1-2. Bus 7 hangs on 5-7."""
    rng = np.random.default_rng(seed)
    loads = np.array([0, 10, 45, 20, 40, 15, 12]) * rng.uniform(0.95, 1.05, 7)
    kinds = [3, 1, 1, 2, 1, 2, 1]
    lines = [
        (*ends, *(np.array([0.04, 0.16, 0.02]) * rng.uniform(0.9, 1.1, 3)), 60, 0, 0)
        for ends in _LINES
    ]
    case = networks.tables(
        [(kind, load, 0.4 * load, 0, 0) for kind, load in zip(kinds, loads, strict=True)],
        [(1, 80, 1.03, 120), (4, 30, 1.02, 90), (6, 30, 1.02, 90)],
        [(1, 2, 0.002, 0.05, 0, 200, 0, 0), *lines],
    )
    grid = td.load_case(case).replace(p_max=np.array([160, 110, 110.0]), v_min=0.96, v_max=1.06)
    slopes = np.array([10, 25, 32]) * rng.uniform(0.95, 1.05, 3)
    return grid, td.Costs(np.column_stack([np.zeros(3), slopes, np.full(3, 0.03)]))


def with_regulators(grid):
    """A continuous shunt at bus 5, a stepped one at bus 3, and a plant that holds bus 7."""
    found = RegulatorList()
    for name, kind, bus, watched, settings in (
        ("shunt:5", RegulatorKind.CONTINUOUS_SHUNT, 4, 4, (-20, 20)),
        ("shunt:3", RegulatorKind.STEPPED_SHUNT, 2, 2, (0, 2, 4, 6)),
        ("plant:6", RegulatorKind.PLANT, 5, 6, ()),
    ):
        width = 0.01 * (kind == RegulatorKind.STEPPED_SHUNT)
        line = Regulator(kind, element=bus, watched=watched, acts=False)
        positions = [Position(0, each) for each in settings]
        found.add(name, line, low=1 - width, high=1 + width, positions=positions)
    return replace(grid, topology=replace(grid.topology, **found.topology)).replace(**found.leaves)


@dataclass(frozen=True)
class Case:
    seed: int
    outages: tuple[str, ...]
    criteria: dict = field(default_factory=dict)
    """The arguments that `Problem`, `screen` and `sweep` all take."""
    price: float | str | None = None
    shares_slack: bool = False
    leaves: dict = field(default_factory=dict)
    """Of the grid, in place of the network's own."""
    governors: bool = False
    remedies: dict = field(default_factory=dict)
    """The arguments that only `Problem` takes."""
    interfaces: tuple[dict, ...] = ()
    """The arguments of `add_interface`."""
    minimise: str = "cost"
    bends: bool = False
    """Whether the costs are piecewise quadratic."""
    regulators: bool = False
    """Whether the grid has automatic controls, which act only if the criteria say so."""

    def problem(self, outages=None):
        grid, costs = network(self.seed)
        grid = grid.replace(
            **{
                name: np.array(value, getattr(grid, name).dtype)
                for name, value in self.leaves.items()
            }
        )
        if self.bends:
            knees = np.array([[40, 70], [10, 90], [5, 20.0]])
            costs = costs.replace(
                knees=knees, bends=np.array([[0.02, 0.01], [0.05, 1], [0.1, -0.05]])
            )
        if self.regulators:
            grid = with_regulators(grid)
        for interface in self.interfaces:
            grid = td.add_interface(grid, **interface)
        return td.Problem(
            td.distribute_slack(grid, governors=self.governors) if self.shares_slack else grid,
            costs,
            HEAT,
            outages=self.outages if outages is None else outages,
            violation_price=self.price,
            minimise=self.minimise,
            emissions=_EMISSIONS,
            **self.criteria,
            **self.remedies,
        )


CASES = {
    "hard": Case(1, ("2-3", "2-4", "2-6")),
    # The JAX path holds a power of two of states, so these two outages are padded.
    "priced": Case(2, ("2-3", "4-5"), price=500.0),
    "units": Case(3, ("gen:2", "gen:1", "2-4+gen:3"), price=300.0, shares_slack=True),
    "steps": Case(2, ("2-3", "4-5"), price="200,0.02:500,0.2:3000,voltage=5000"),
    "islands": Case(4, ("1-2", "5-7", "2-3"), {"islands": "drop"}, shares_slack=True),
    "bus": Case(4, ("bus:7", "bus:6", "2-3")),
    "duration": Case(
        5,
        ("2-3", "2-6"),
        {"duration": 300.0, "max_temperature": 43.0, "outage_limits": "temperature"},
    ),
    "band": Case(
        6,
        ("5-6", "2-3"),
        {"outage_vmin": 0.92, "outage_limits": "voltage,flow"},
        leaves={"v_min": 0.99, "rating": [200, 60, 60, 80, 60, 60, 60, 60, 60]},
    ),
    "curves": Case(
        8,
        ("2-3", "2-6"),
        leaves={"curve_q_max": [45, 40, np.inf], "curve_slope_max": [-0.3, -0.4, 0]},
    ),
    "ends": Case(
        1,
        ("2-3", "2-4", "2-6"),
        {"flow_limit": "current"},
        leaves={
            "limits_mva": [0, 1, 0, 0, 0, 0, 0, 1, 0],
            "rated_v_from": [1, 1, 1, 1, 1.04, 0.97, 1, 1, 1],
            "rated_v_to": [1, 1, 0.96, 1, 0, 1.05, 1.03, 1, 1],
            "g_from": [0, 0.004, 0, 0, 0, 0.002, 0, 0, 0],
            "b_from": [0, -0.06, 0, 0.03, 0, 0.05, -0.04, 0, 0],
        },
    ),
    "dependent loads": Case(
        1,
        ("2-3", "2-4", "2-6"),
        leaves={
            "load_p_current": [0, 0, 0.3, 0, 0.5, 0, 0],
            "load_q_current": [0, 0, 0.6, 0, 0, 0, 1],
            "load_p_admittance": [0, 1, 0.4, 0, 0, 0.2, 0],
            "load_q_admittance": [0, 0, 0.2, 0, 0.7, 0, 0],
        },
    ),
    "bends": Case(1, ("2-3", "2-4", "2-6"), bends=True),
    "monitored": Case(1, ("2-3", "2-4", "2-6"), leaves={"monitored": [1, 0, *7 * [1]]}),
    "interface": Case(
        1,
        ("2-4", "2-6"),
        leaves=_UNRATED,
        interfaces=(
            {"name": "into 3", "branches": ["2-3", "4-3"], "high": 70},
            {"name": "into 6", "branches": ["2-6", "5-6", "3-6"], "low": -5, "high": 12},
        ),
    ),
    "voltage change": Case(
        2, ("2-3", "5-6"), leaves=_UNRATED | {"v_drop_max": 0.017, "v_rise_max": 0.02}
    ),
    "objectives": Case(
        1, ("2-3", "2-4", "2-6"), minimise="cost,loss=20,voltage-deviation=300,emissions=0.2"
    ),
    "all": Case(7, ("all",), leaves={"rating": [200, 60, 60, 45, 70, 60, 60, 60, 60]}),
}

_SHUNTS = {"shunts": [td.Control(4, 0.0, 30.0), td.Control(2, -10.0, 10.0)]}
UNTRACED = {
    "governors": Case(
        3,
        ("gen:2", "2-3", "2-6"),
        shares_slack=True,
        governors=True,
        leaves={"p_max": [130, 25, 110]},
    ),
    "q_limits": Case(
        1, ("2-3", "5-6"), {"release_q_limits": True}, leaves={"q_max": [120, 22, 30]}
    ),
    "regulate": Case(
        6, ("4-5", "2-3", "5-6"), {"regulate": "all"}, leaves={"v_min": 1.01}, regulators=True
    ),
    "change load": Case(1, ("load:3 by 60%", "2-4+gen_p:2 by -10", "shunt_b:5 by -9")),
    "redispatch": Case(1, ("2-3", "2-4", "2-6"), remedies={"redispatch": 10, "ramp_rate": 0.5}),
    "switch_shunts": Case(
        6,
        ("4-5", "2-3", "5-6"),
        leaves={"v_min": 1.02},
        remedies={"switch_shunts": True, **_SHUNTS},
    ),
    "unserved_price": Case(1, ("2-3", "2-4", "2-6"), remedies={"unserved_price": "800,0.05:5000"}),
}
"""Only the loop over outages solves these. Each goes by the name under which the rest refuse it."""
