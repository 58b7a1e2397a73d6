"""The equations: power at each bus, units that follow others, and the shares of an imbalance."""

import numpy as np

from tdopf_jax._flow.couplers import with_fused_buses
from tdopf_jax._flow.regulation.loads import LoadParts
from tdopf_jax._flow.stranded_reference import central_bus
from tdopf_jax._opf.nlp.model import Rows
from tdopf_jax._opf.nlp.network import Network
from tdopf_jax._opf.nlp.table import ABSENT
from tdopf_jax._opf.roles import ALONE
from tdopf_jax._pytree import AnyArray

BALANCE_ELASTIC_WEIGHT = 10.0
"""A limit's is 1. So when not all can hold, limits are blamed wherever giving them up is enough."""
_SURPLUS_ELASTIC_WEIGHT = 1e-3
"""If a surplus of power were dear, the method would burn it as losses, and would break and blame
limits in order to burn more."""
_REFERENCE_DAMPING = 1e4
"""This curvature holds the reference angle. Fixing it would make its bus's pivot singular."""


def has_surplus(net: Network) -> AnyArray:
    """Whether the units cannot run down as far as the load."""
    grid = net.grid
    topology = net.topology
    load = (grid.load_p - grid.static_p)[topology._live_bus].sum()
    return grid.p_min[topology.gen_online].sum() > load


def power_balances(net: Network) -> dict[str, Rows]:
    """P and Q at each bus. The multipliers are nodal prices, and an excess is power that lacks."""
    xp = net.xp
    model = net.model
    units = net.units
    roles = net.roles
    grid = with_fused_buses(net.grid)
    node = net.topology._node
    from_bus = net.topology.from_bus
    to_bus = net.topology.to_bus
    gen_bus = net.topology.gen_bus
    p = net.p_balance
    q = net.q_balance

    has_fixed_q = roles.running & ~units.mask(units.pooled + units.scheduled_q)
    load_p: AnyArray = grid.load_p
    load_q: AnyArray = grid.load_q
    if net.topology.voltage_dependent_loads:
        load_p, load_q = _add_voltage_dependent_loads(net)
    supply_p = (grid.static_p - load_p)[None]
    supply_q = (grid.static_q - load_q)[None] + net.sum_by_bus(grid.gen_q, has_fixed_q)
    weight_p = xp.where(has_surplus(net), _SURPLUS_ELASTIC_WEIGHT, BALANCE_ELASTIC_WEIGHT)
    for balance, supply, weight in ((p, supply_p, weight_p), (q, supply_q, BALANCE_ELASTIC_WEIGHT)):
        bound = xp.where(roles.live, supply / net.base, np.inf)
        model.equations.set(balance, bound=bound, elastic_weight=weight)

    model.branches.set(
        net.branches,
        p_from=p[:, from_bus],
        q_from=q[:, from_bus],
        p_to=p[:, to_bus],
        q_to=q[:, to_bus],
    )
    model.shunts.add(
        roles.live.shape,
        vm=net.vm[:, node],
        switched=net.shunt_b,
        p=p[:, node],
        q=q[:, node],
        g=xp.where(roles.live, net.grid.shunt_g[None] / net.base, 0.0),
        b=xp.where(roles.live & (net.shunt_b == ABSENT), net.grid.shunt_b[None] / net.base, 0.0),
    )
    model.inject(net.gen_p, p[:, gen_bus])
    model.inject(net.pooled_q, q)
    is_scheduled = roles.running & units.mask(units.scheduled_q)
    model.inject(np.where(is_scheduled, net.gen_q, ABSENT), q[:, gen_bus])
    return {"short_p": Rows("equation", p), "short_q": Rows("equation", q)}


def _add_voltage_dependent_loads(net: Network) -> tuple[AnyArray, AnyArray]:
    """Adds their constant currents and admittances, and returns their constant MW and MVAr."""
    p = LoadParts.of(net.grid, "p")
    q = LoadParts.of(net.grid, "q")
    vm = np.where(net.roles.live, net.vm, ABSENT)
    net.model.inject(vm, net.p_balance, -p.current / net.base)
    net.model.inject(vm, net.q_balance, -q.current / net.base)
    net.model.shunts.add(
        net.roles.live,
        vm=vm,
        p=net.p_balance,
        q=net.q_balance,
        g=p.admittance / net.base,
        b=-q.admittance / net.base,
    )
    return p.power, q.power


def bus_voltages(net: Network) -> dict[str, Rows]:
    """Frees the angles, and holds each island's reference. A bus that is cut off stays at 1 p.u."""
    model = net.model
    live = net.roles.live
    references = list(net.units.references)
    model.free(np.where(live, net.angle, ABSENT))
    model.unknowns.set(net.angle, usual=net.xp.deg2rad(net.grid.va)[None])
    model.limit(net.vm, 1.0, 1.0, where=~live, elastic_weight=1.0)
    model.unknowns.set(net.vm, usual=1.0)
    held = net.angle[:, references]
    if net.problem.criteria.reference_may_strand:
        centre = net.angle[:, central_bus(net.topology), None]
        held = np.where(live[:, references], held, centre)
    model.unknowns.set(held, damping=_REFERENCE_DAMPING)
    return {}


def couplings(net: Network) -> dict[str, Rows]:
    """A follower makes its offset, and a factor times its leader's output."""
    model = net.model
    coupled = net.units.couplings
    offset = np.array([each.offset for each in coupled])
    factor = np.array([each.factor for each in coupled])
    model.limit(net.followers, -np.inf, np.inf)
    equations = model.equations_for(net.followers, offset / net.base)
    model.inject(net.followers, equations, -1.0)
    model.inject(net.gen_p[0, [each.follows for each in coupled]], equations, factor)
    return {}


def shared_slack(net: Network) -> dict[str, Rows]:
    """After an outage, a unit makes its intact output, any move, and its share of the imbalance."""
    model = net.model
    sharing = net.roles.sharing
    state, gen = np.nonzero(sharing != ALONE)
    numbers, first = np.unique(sharing[state, gen], return_index=True)
    groups = model.new_groups(numbers.shape)
    imbalances = model.variables(np.ones(len(numbers), bool), groups, state[first])
    model.free(imbalances)

    outputs = net.gen_p[state, gen]
    participation = net.grid.participation
    equations = model.equations_for(outputs, 0.0)
    model.inject(net.gen_p[0, gen], equations)
    model.inject(net.moves_of("gen_p")[state, gen], equations)
    model.inject(outputs, equations, -1.0)
    share = participation[gen] / net.xp.maximum(participation.max(), 1e-300)
    model.inject(imbalances[sharing[state, gen]], equations, share)
    return {}


def without_price(net: Network) -> tuple[AnyArray, AnyArray]:
    """By bus, for MW and for MVAr: whether less load there has no dispatch, and so no price.

    That is so where an outage leaves units with no load, and pins them to a limit of 0.
    """
    grid = net.grid
    roles = net.roles
    without_load = roles.running & roles.unloaded[:, net.topology.gen_bus]
    pinned_p = without_load & ~roles.alone_without_load(net.topology)
    pinned_q = without_load & ((grid.q_min == 0) | (grid.q_max == 0))[None]

    def unloaded_buses(pinned: AnyArray) -> AnyArray:
        return (roles.unloaded & pinned.any(axis=1, keepdims=True)).any(axis=0)

    return unloaded_buses(pinned_p), unloaded_buses(pinned_q)
