"""One attempt of Newton's method for a tile of scenarios, with every bus's role fixed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.cuda.branch_rounds import branch_rounds
from tdopf_jax._flow.cuda.card import Card
from tdopf_jax._flow.cuda.elimination import elimination_for, working_matrix
from tdopf_jax._flow.cuda.kernel import ByScenario, Kernel, Table, c_type
from tdopf_jax._flow.cuda.layout import Shape, WorkingArray
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.progress import Roles
from tdopf_jax._physics.branch import Law, Values
from tdopf_jax._topology import Topology


class Network(NamedTuple):
    """The equations that an attempt solves, in the terms of `Equations` and `Supply`."""

    topology: Topology
    law: Law
    parameters: Values
    coupled: Array
    demand: Array
    shunt: Array
    roles: Roles
    island: Array
    share: Array


class Stopping(NamedTuple):
    """When an attempt stops."""

    tolerance: Array
    max_iterations: Array


class Lanes(NamedTuple):
    """The arrays that a launch updates in place. `status` and `iterations` are (1, lane)."""

    angle: Array
    vm: Array
    temperature: Array
    status: Array
    iterations: Array


def iterate(card: Card, network: Network, stopping: Stopping, lanes: Lanes) -> Lanes:
    """Solve the lanes whose status is `RUNNING`.

    The first launch has its Jacobian in single precision, which takes half the shared memory. A
    lane that fails there keeps its start, and a second launch tries it in double precision.
    """
    precisions = [np.dtype(np.float32)]
    if lanes.vm.dtype != np.float32:
        precisions.append(np.dtype(lanes.vm.dtype))
    for entry in precisions:
        lanes = Lanes(**_kernel(card, network, stopping, lanes, entry).run())
    return lanes


def _working_arrays(topology: Topology, real: np.dtype, entry: np.dtype) -> dict[str, WorkingArray]:
    """The kernel's working arrays, beginning with those that gain most from shared memory.

    `real` is the type of the state, and `entry` is the type of the Jacobian.
    """
    buses = topology.n_bus
    branches = topology.n_branch
    return {
        "matrix": working_matrix(plan_for(topology), entry),
        "voltages": WorkingArray("Pair<Real>", 2 * real.itemsize, rows=buses),
        "by_bus": WorkingArray("Pair<Real>", 2 * real.itemsize, rows=buses),
        "temperatures": WorkingArray("Real", real.itemsize, rows=branches),
        "heat_residuals": WorkingArray("Entry", entry.itemsize, rows=branches),
        "warmings": WorkingArray("Warming", 4 * entry.itemsize, rows=branches),
    }


def _inputs(network: Network, stopping: Stopping) -> dict[str, ByScenario]:
    roles = jnp.stack(jnp.broadcast_arrays(*network.roles), axis=1)
    scalars = {"coupled": network.coupled, **stopping._asdict()}
    return {
        **{name: ByScenario(network.parameters[name]) for name in network.law.parameters},
        **{name: ByScenario(jnp.reshape(value, (1, -1))) for name, value in scalars.items()},
        "demand": ByScenario(network.demand, "Pair<Real>"),
        "shunt": ByScenario(network.shunt, "Pair<Real>"),
        "roles": ByScenario(roles, "Role"),
        "island": ByScenario(network.island),
        "share": ByScenario(network.share),
    }


def _kernel(
    card: Card, network: Network, stopping: Stopping, lanes: Lanes, entry: np.dtype
) -> Kernel:
    """One launch of newton.cu, with a Jacobian whose entries have the type `entry`."""
    topology = network.topology
    law = network.law
    plan = plan_for(topology)
    real = np.dtype(lanes.vm.dtype)
    # A sum or a maximum over the workers keeps one partial result for each warp.
    by_warp = WorkingArray("Real", real.itemsize, rows=card.threads // card.warp)
    working = {"by_warp": by_warp} | _working_arrays(topology, real, entry)
    shape = Shape.holding(card, working)
    elimination = elimination_for(plan, shape)
    rounds = branch_rounds(plan, shape.workers)

    branch_blocks = [plan.from_bus, plan.from_to_slot, plan.to_from_slot, plan.to_bus]
    branch_slots = elimination.block_slots[np.column_stack(branch_blocks)]
    parameters = ", ".join(f"T(arguments.{name}(scenario, branch))" for name in law.parameters)
    return Kernel(
        file="newton.cu",
        shape=shape,
        constants={
            "buses": topology.n_bus,
            "branches": topology.n_branch,
            "references": len(topology._reference_buses),
            "slots": working["matrix"].rows,
            "rounds": len(rounds.turns),
            "is_last_precision": int(entry == real),
        },
        definitions=[
            *elimination.definitions(entry),
            f"using Real = {c_type(real)};",
            f"constexpr Real kEpsilon = {float(np.finfo(real).eps)};",
            f"#define TDOPF_LAW {law.name}",
            f"#define TDOPF_PARAMETERS(T, arguments, scenario, branch) {{{parameters}}}",
        ],
        tables={
            **elimination.tables(),
            "tasks": Table("Task", rounds.tasks),
            "turns": Table("int", rounds.turns),
            "branch_slots": Table("BranchSlots", branch_slots),
            "references": Table("int", topology._reference_buses.astype(np.int32)),
        },
        inputs=_inputs(network, stopping),
        outputs={name: ByScenario(values) for name, values in lanes._asdict().items()},
        working=working,
    )
