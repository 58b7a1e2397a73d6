"""The states that a dispatch must hold in: the intact network, and what each outage leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import Status
from tdopf_jax._flow.solve import solve_flow
from tdopf_jax._grid import Grid, Topology
from tdopf_jax._opf.units import Units
from tdopf_jax._pytree import STATIC, pytree
from tdopf_jax._security import Contingency, Outage, without
from tdopf_jax._security.contingency import stacked
from tdopf_jax._security.names import NO_OUTAGE, is_set, list_outages
from tdopf_jax._security.selection import unsolvable

_BUS_STATES_AT_ONCE = 2**19


class Loss(NamedTuple):
    """What an outage takes away besides branches. It changes which variables a state has."""

    gens: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()


@pytree
@dataclass(frozen=True, eq=False)
class States:
    """The first is the intact network. Outages of single branches are values, and nothing more."""

    outages: Contingency
    losses: tuple[Loss, ...] = field(metadata=STATIC)
    labels: tuple[str | None, ...] = field(metadata=STATIC)
    """None where the name is that of the branch."""

    def __len__(self) -> int:
        return len(self.labels)

    def names(self, topology: Topology) -> tuple[str, ...]:
        rows = np.asarray(self.outages.branches).tolist()
        return tuple(
            label or topology.branch_names[row[0]]
            for label, row in zip(self.labels, rows, strict=True)
        )

    def take(self, states: Sequence[int]) -> Self:
        chosen = np.array(states, int)
        return type(self)(
            jax.tree.map(lambda rows: np.asarray(rows)[chosen], self.outages),
            tuple(self.losses[state] for state in states),
            tuple(self.labels[state] for state in states),
        )


def states_at_once(topology: Topology) -> int:
    return max(8, _BUS_STATES_AT_ONCE // topology.n_bus)


def over_states(topology: Topology, function: Callable[..., Any], *by_state: Any) -> Any:
    """`jax.vmap`, a few states at a time where the working memory of all would be too much."""
    count, at_once = len(jax.tree.leaves(by_state)[0]), states_at_once(topology)
    if count <= at_once:
        return jax.vmap(function)(*by_state)
    rounds = -(-count // at_once)
    chosen = np.minimum(np.arange(rounds * -(-count // rounds)), count - 1).reshape(rounds, -1)
    found = jax.lax.map(
        lambda own: jax.vmap(function)(*own), jax.tree.map(lambda x: x[chosen], by_state)
    )
    return jax.tree.map(lambda x: x.reshape(chosen.size, *x.shape[2:])[:count], found)


@partial(jax.jit, static_argnums=(2, 3))
def _graph_of(
    grid: Grid, outages: Contingency, islands: str, use_kernel: bool
) -> tuple[Array, Array]:
    """Each state's status and cut-off buses, from a solve that accepts its starting point."""

    def one(outage: Contingency) -> tuple[Array, Array]:
        after = without(grid, outage)
        flow = solve_flow(after, None, None, np.inf, islands=islands, use_kernel=use_kernel)
        return flow.status, flow.cut_off

    return over_states(grid.topology, one, outages)


def with_terminals_named(case: Grid, outages: Sequence[str | int]) -> list[str | int]:
    """For a grid in which the case's DC lines are generator rows. Each outage keeps its name."""

    def as_terminals(element: str) -> str:
        if not element.lower().startswith("dc:"):
            return element
        first = case.topology.n_gen + 2 * list_outages(case, element)[0].dc_lines[0]
        return f"gen:{first + 1}+gen:{first + 2}"

    def renamed(outage: str) -> str:
        label, _, given = outage.rpartition("=")
        given = "".join(given.split())
        elements = "+".join(map(as_terminals, given.split("+")))
        return outage if elements == given else f"{label or given.lower()}={elements}"

    return [
        each if is_set(each) or not isinstance(each, str) else renamed(each) for each in outages
    ]


def _with_partners(units: Units, outage: Outage, gens: Sequence[int]) -> Outage:
    """A DC line stops at both ends if it stops at one."""
    pairs = [{each.gen, each.follows} for each in units.couplings]
    stopped = set(gens).union(*(pair for pair in pairs if pair & set(gens)))
    return replace(outage, gens=tuple(sorted(stopped)))


def states_for(
    grid: Grid, units: Units, outages: Sequence[Outage], islands: str, use_kernel: bool
) -> tuple[States, dict[Outage, Status]]:
    """With the outages that leave no network to solve. To name one is an error."""
    topology = grid.topology
    outages = [NO_OUTAGE, *(_with_partners(units, each, each.gens) for each in outages)]
    statuses, cut_off = jax.device_get(_graph_of(grid, stacked(outages), islands, use_kernel))
    if statuses[0]:
        raise InputError(f"No dispatch can solve this network. {Status(statuses[0]).message}")
    statuses = np.array(statuses)
    coupled = {row for each in units.couplings for row in (each.gen, each.follows)}
    for state, outage in enumerate(outages if coupled else ()):
        # The power flow would make the end of a DC line the slack, as if it were a source.
        if not statuses[state] and coupled & set().union(*units.taking_over(outage.gens)):
            statuses[state] = Status.NO_SLACK
    kept, losses, hopeless = [], [], unsolvable(outages, statuses)
    for outage, dead in zip(outages, cut_off, strict=True):
        if outage in hopeless:
            continue
        stranded = np.flatnonzero(dead[topology.gen_bus] & topology.gen_online).tolist()
        stopped = _with_partners(units, outage, [*outage.gens, *stranded])
        kept.append(stopped if units.couplings else outage)
        losses.append(Loss(stopped.gens, tuple(np.flatnonzero(dead).tolist())))
    plain = [
        each.branches and each.name == topology.branch_names[each.branches[0]] for each in kept
    ]
    labels = (None if is_plain else each.name for each, is_plain in zip(kept, plain, strict=True))
    return States(stacked(kept), tuple(losses), tuple(labels)), hopeless
