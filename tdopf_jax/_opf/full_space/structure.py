"""The programme's fixed structure, found once on the host: its variables, rows and pattern.

The states share the controls. Each has its own angles, voltages, reactive outputs and slack output.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from tdopf_jax._flow.sums import FixedRows
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.costs import CostShape
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.restriction import KINKS
from tdopf_jax._opf.interior.block_ldl import JaxMatrix
from tdopf_jax._opf.interior.native import KernelMatrix
from tdopf_jax._opf.interior.ordering import Ordering
from tdopf_jax._opf.interior.program import NODE, Pattern, Stencil
from tdopf_jax._opf.states import Loss

ABSENT = 0
"""The position of a variable that does not exist, which is fixed at 0."""


class Shape(NamedTuple):
    """All that the structure depends on."""

    layout: Layout
    costs: CostShape
    losses: tuple[Loss, ...]
    angle_limits: bool
    priced_flows: bool
    powers: tuple[int, int]
    segments: tuple[int, int]
    """Each is for active and for reactive power."""
    cuts: int
    remembered: tuple[int, ...]
    """The branches with a second element in each state, for a limit with a memory: see lag.py."""
    use_kernel: bool

    @classmethod
    def of(cls, problem: Formulation, cuts: int, remembered: tuple[int, ...]) -> "Shape":
        active, reactive = problem.costs._curves
        has_flows = problem.kinds.flow != "none" and "flow" in problem.outage_kinds
        return cls(
            problem.layout,
            problem.cost_shape,
            problem.states.losses,
            problem.kinds.angle,
            has_flows and problem.violation_price is not None and len(problem.states) > 1,
            (max(active.polynomial.shape[1] - 1, 1), max(reactive.polynomial.shape[1] - 1, 1)),
            (active.slopes.shape[1], reactive.slopes.shape[1]),
            cuts,
            remembered,
            problem.solver_path == "native",
        )


class Roles(NamedTuple):
    """By state, and then by bus or by generator."""

    live: np.ndarray
    holds_voltage: np.ndarray
    running: np.ndarray
    balances: np.ndarray
    """The units whose output is the state's own."""
    sharing: np.ndarray
    """For those that share an imbalance with others, a number for that imbalance; else -1."""

    @classmethod
    def of(cls, layout: Layout, losses: Sequence[Loss]) -> "Roles":
        topology, units, states = layout.topology, layout.units, len(losses)
        live, running = (
            np.tile(mask, (states, 1)) for mask in (topology._live_bus, topology.gen_online)
        )
        holds, balances = np.zeros_like(live), np.zeros_like(running)
        sharing, balances[0] = np.full(running.shape, -1), units.mask(units.slack)
        for state, loss in enumerate(losses):
            live[state, list(loss.buses)] = running[state, list(loss.gens)] = False
            holds[state, topology.gen_bus[running[state] & topology._regulating_gen]] = True
            for group in units.taking_over(loss.gens) if state else ():
                balances[state, group] = True
                sharing[state, group] = sharing.max() + 1 if len(group) > 1 else -1
        return cls(live, holds, running, balances, sharing)


class Positions(NamedTuple):
    angle: np.ndarray
    vm: np.ndarray
    pooled_q: np.ndarray
    """These three are (state, bus)."""
    gen_p: np.ndarray
    """(state, generator)."""
    overload: np.ndarray
    """(state, branch), where an overload has a price."""
    gen_q: np.ndarray
    """By generator: its scheduled output, or else its pool's in the intact network."""
    shunt_b: np.ndarray
    tap: np.ndarray
    epigraph_p: np.ndarray
    epigraph_q: np.ndarray
    """By generator, a variable that lies above each segment of its cost."""
    imbalance: np.ndarray
    cut: np.ndarray
    memory: np.ndarray
    """By remembered branch, how much hotter it is when intact than where the lag was fitted."""
    multipliers: np.ndarray
    """Of P by state and bus, then of Q, each coupling, each share of an imbalance and each cut."""

    def followers(self, layout: Layout) -> np.ndarray:
        couplings = layout.units.couplings
        return np.array(
            [(self.gen_q if c.reactive else self.gen_p[0])[c.gen] for c in couplings], int
        )

    def controls(self, layout: Layout) -> np.ndarray:
        by_row = (
            self.gen_p[0],
            self.vm[0, layout.topology.gen_bus],
            self.shunt_b,
            self.tap,
            self.gen_q,
        )
        return np.concatenate(
            [a[rows] for a, rows in zip(by_row, layout.rows.values(), strict=True)]
        )


def padding(count: int) -> int:
    """At least one entry, which stands for whatever is absent."""
    return NODE - count % NODE


def _flat(*parts: Any, fill: int = ABSENT) -> np.ndarray:
    joined = np.concatenate([np.ravel(part) for part in parts]).astype(np.int64)
    return np.append(joined, np.full(padding(len(joined)), fill))


def _packed(first_node: int, keys: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], int]:
    """A position for each key of 0 or more, and the nodes in all. Equal keys share their nodes."""
    joined = np.concatenate([np.ravel(each) for each in keys.values()])
    order = np.flatnonzero(joined >= 0)
    order = order[np.argsort(joined[order], kind="stable")]
    counts = np.unique(joined[order], return_counts=True)[1]
    nodes = -(-counts // NODE)
    first = NODE * (first_node + np.cumsum(nodes) - nodes) - (np.cumsum(counts) - counts)
    positions = np.full(len(joined), ABSENT)
    positions[order] = np.repeat(first, counts) + np.arange(len(order))
    parts = np.split(positions, np.cumsum([each.size for each in keys.values()])[:-1])
    shaped = {name: part.reshape(keys[name].shape) for name, part in zip(keys, parts, strict=True)}
    return shaped, first_node + int(nodes.sum())


def _positions(shape: Shape, roles: Roles) -> tuple[Positions, int]:
    """A bus is one node. Its units' variables are a leaf beside it, which is eliminated first.

    A variable that an equation defines shares a node with that equation's multiplier, since
    neither has a pivot alone.
    """
    layout, units, topology = shape.layout, shape.layout.units, shape.layout.topology
    node, gen_bus = np.arange(roles.live.size).reshape(roles.live.shape), topology.gen_bus
    bus, packs_controls = NODE * (1 + node), len(node) > 1 or shape.cuts

    def shared(at_bus: np.ndarray, rows: Any) -> np.ndarray:
        """Controls that several states share end in one dense block, so they are packed tight."""
        present = np.isin(np.arange(len(at_bus)), rows)
        return np.where(present, node.size if packs_controls else at_bus, -1)

    shares = roles.sharing >= 0
    counts = (
        len(units.couplings),
        np.count_nonzero(shares),
        roles.sharing.max() + 1,
        -(-shape.cuts // 2),
    )
    ties, share_ties, imbalances, pairs = np.split(
        node.size + 1 + np.arange(sum(counts)), np.cumsum(np.array(counts))[:-1]
    )
    cuts = np.repeat(pairs, 2)[: shape.cuts]
    held = np.flatnonzero(roles.holds_voltage[0] & bool(packs_controls))
    at, nodes = _packed(
        1 + node.size,
        {
            "gen_p": shared(gen_bus, [*units.movable, *units.fixed]),
            "slack": np.where(roles.balances & ~shares, node[:, gen_bus], -1),
            "pooled_q": np.where(roles.holds_voltage, node, -1),
            "overload": np.where(
                shape.priced_flows & (node[:, :1] > 0), node[:, topology.from_bus], -1
            ),
            "gen_q": shared(gen_bus, units.reactive),
            "vm": shared(node[0], held),
            "shunt_b": shared(node[0], layout.rows["shunt_b"]),
            "tap": shared(topology.from_bus, layout.rows["tap"]),
            "epigraph_p": shared(gen_bus, shape.costs.piecewise),
            "epigraph_q": shared(gen_bus, shape.costs.reactive_piecewise),
            "memory": np.full(len(shape.remembered), node.size),
            "imbalance": imbalances,
            "follower": ties,
            "share": share_ties,
            "cut": cuts,
            "multipliers": np.concatenate([ties, share_ties, cuts]),
        },
    )
    at["gen_q"] = np.where(units.mask(units.pooled), at["pooled_q"][0, gen_bus], at["gen_q"])
    for each, position in zip(units.couplings, at.pop("follower"), strict=True):
        at["gen_q" if each.reactive else "gen_p"][each.gen] = position
    own = at.pop("slack")
    own[shares] = at.pop("share")
    at["gen_p"] = np.where(
        roles.balances, own, np.where(roles.running, np.maximum(at["gen_p"], own[0]), ABSENT)
    )
    at["vm"] = np.where(roles.holds_voltage & (at["vm"] > ABSENT), at["vm"], bus + 1)
    at["multipliers"] = _flat(bus + 2, bus + 3, at["multipliers"])
    return Positions(angle=bus, **at), nodes


@dataclass(frozen=True, eq=False)
class Structure:
    shape: Shape
    roles: Roles
    at: Positions
    ordering: Ordering
    stencils: tuple[Stencil, ...]
    bounded: np.ndarray
    """The positions of the first ranges, which are the bounds of single variables."""

    @property
    def size(self) -> int:
        return NODE * self.ordering.nodes

    @cached_property
    def controls(self) -> np.ndarray:
        return self.at.controls(self.shape.layout)

    @cached_property
    def pattern(self) -> Pattern:
        arrays = (*self.stencils, self.at.multipliers.astype(np.int32))
        if not self.shape.use_kernel:
            return Pattern._make([*jax.tree.map(FixedRows, arrays), JaxMatrix(self.ordering)])
        with jax.ensure_compile_time_eval():
            arrays, matrix = jax.device_put(arrays), KernelMatrix.of(self.ordering)
        return Pattern._make([*arrays, matrix])


Family = tuple[list[np.ndarray], list[np.ndarray]]
"""The positions of its elements' variables, and the rows of their balances."""


def _injections(shape: Shape, roles: Roles, at: Positions) -> Family:
    layout, units, gen_bus = shape.layout, shape.layout.units, shape.layout.topology.gen_bus
    p_row, q_row = np.arange(2 * at.angle.size).reshape(2, *at.angle.shape)
    shares, held = roles.sharing >= 0, roles.holds_voltage
    scheduled = roles.running & units.mask(units.scheduled_q)
    counts = len(units.couplings), np.count_nonzero(shares), shape.cuts
    ties, share_ties, cuts = np.split(
        2 * p_row.size + np.arange(sum(counts)), np.cumsum(np.array(counts))[:-1]
    )
    controls = at.controls(layout)
    variables, rows = zip(
        (at.gen_p[roles.running], p_row[:, gen_bus][roles.running]),
        (at.pooled_q[held], q_row[held]),
        (np.broadcast_to(at.gen_q, scheduled.shape)[scheduled], q_row[:, gen_bus][scheduled]),
        (np.broadcast_to(at.gen_p[0], shares.shape)[shares], share_ties),
        # From here on, `values.py` gives weights other than 1.
        (
            np.concatenate([at.followers(layout), at.gen_p[shares], at.cut]),
            np.concatenate([ties, share_ties, cuts]),
        ),
        (at.gen_p[0, [each.follows for each in units.couplings]], ties),
        (at.imbalance[roles.sharing[shares]], share_ties),
        (np.tile(controls, shape.cuts), np.repeat(cuts, len(controls))),
        strict=True,
    )
    return [_flat(*variables)], [_flat(*rows, fill=len(at.multipliers) - 1)]


@lru_cache(maxsize=8)
def structure_for(shape: Shape) -> Structure:
    """The elements come in the order in which `values.py` gives their numbers."""
    layout, topology = shape.layout, shape.layout.topology
    roles = Roles.of(layout, shape.losses)
    at, nodes = _positions(shape, roles)
    start, end, states = topology.from_bus, topology.to_bus, len(shape.losses)
    p_row, q_row = np.arange(2 * at.angle.size).reshape(2, *at.angle.shape)

    def balances(*rows: np.ndarray) -> list[np.ndarray]:
        return [_flat(each, fill=len(at.multipliers) - 1) for each in rows]

    piecewise = list(shape.costs.piecewise), list(shape.costs.reactive_piecewise)
    outputs, epigraphs = (at.gen_p[0], at.gen_q), (at.epigraph_p, at.epigraph_q)
    terms = _flat(
        np.repeat(at.gen_p[0, topology.gen_online], shape.powers[0]),
        np.repeat(at.gen_q[list(shape.costs.reactive)], shape.powers[1]),
        *(epigraph[rows] for epigraph, rows in zip(epigraphs, piecewise, strict=True)),
        at.overload[at.overload > ABSENT],
    )
    bounded = np.unique(
        _flat(at.vm, at.pooled_q, at.gen_p, at.overload, at.gen_q, at.shunt_b, at.tap, at.memory)
    )[1:]
    angles = [at.angle[:, buses if shape.angle_limits else buses[:0]] for buses in (start, end)]

    def by_segment(variables: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        return [
            np.repeat(v[rows], n)
            for v, rows, n in zip(variables, piecewise, shape.segments, strict=True)
        ]

    ends = at.angle[:, start], at.angle[:, end], at.vm[:, start], at.vm[:, end]
    inputs, again = (*ends, np.tile(at.tap, (states, 1))), list(shape.remembered)
    followed = np.concatenate([at.cut, at.gen_p[0], at.gen_q, at.vm[0]])
    kinks = np.repeat(followed, KINKS * bool(shape.cuts))
    nowhere = np.full(states * len(again), len(at.multipliers) - 1)
    families: list[Family] = [
        (
            [
                *(_flat(x, x[:, again]) for x in inputs),
                _flat(at.overload, np.tile(at.memory, states)),
            ],
            balances(
                *(
                    np.append(rows[:, bus], nowhere)
                    for bus in (start, end)
                    for rows in (p_row, q_row)
                )
            ),
        ),
        ([_flat(at.vm), _flat(np.tile(at.shunt_b, states))], balances(p_row, q_row)),
        _injections(shape, roles, at),
        ([terms], []),
        (
            [
                _flat(bounded, angles[0], kinks, *by_segment(outputs)),
                _flat(bounded, angles[1], kinks, *by_segment(epigraphs)),
            ],
            [],
        ),
    ]
    # A bus's prices are in one node, so the P rows stand for the Q rows too.
    groups = [[*variables, *(at.multipliers[r] for r in rows[::2])] for variables, rows in families]
    ordering = Ordering.of(nodes, groups)
    return Structure(
        shape,
        roles,
        Positions(*map(ordering.renumbered, at)),
        ordering,
        tuple(ordering.stencil(*family, at.multipliers) for family in families),
        ordering.renumbered(bounded),
    )
