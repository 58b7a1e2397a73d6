"""Blocks of optimal power flows, one for each scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.margins import limit_kinds
from tdopf_jax._opf.optimum import Optimum, optimum_in_full, screened_optimum
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.blocks import group_size, on_devices, rounds, to_devices
from tdopf_jax._runs.dispatch_file import LIMIT_AXES
from tdopf_jax._runs.given import in_scenario, rows_of
from tdopf_jax._runs.layout import FLOW_FIELDS
from tdopf_jax._runs.store import Block
from tdopf_jax._security.limits import loading, screening_measure

_MOST_BATCHED_BUS_STATES = 2_000
"""With more, and some outages, it is quicker to screen them for each scenario in turn."""
_BUS_STATES_IN_BLOCK = 2**16
_BINDING = 1e-5
"""The least shadow price of a limit that binds, for a p.u., as a share of the objective."""
_OF_FLOW = ("gen_p", "gen_q", "vm", "temperature", "loss")
_OF_OPTIMUM = {
    "cost": ("", "$/h"),
    "objective": ("", "$/h"),
    "price_p": ("bus", "$/MWh"),
    "price_q": ("bus", "$/MVArh"),
    "status": ("", "1"),
    "iterations": ("", "1"),
    "feasible": ("", "1"),
    "max_violation": ("", "p.u."),
}


def row_layout(problem: Formulation) -> dict[str, tuple[str, str]]:
    """The dimensions and the unit of each array by scenario."""
    rows = {
        **_OF_OPTIMUM,
        **{name: FLOW_FIELDS[name] for name in (*_OF_FLOW, "loading")},
        "controls": ("control", ""),
        **{f"shadow_{kind}": (LIMIT_AXES[kind], "$/h/p.u.") for kind in limit_kinds(problem)},
        **({"covered": ("outage", "1")} if len(problem.states) > 1 else {}),
    }
    return {name: (f"scenario {axis}", unit) for name, (axis, unit) in rows.items()}


def _in_scenario(problem: Formulation, own: dict[str, Any]) -> Formulation:
    grid, heat = in_scenario(problem.grid, problem.heat, own)
    return with_fields(problem, grid=grid, heat=heat)


@jax.jit
def _row(problem: Formulation, found: Optimum, shadow_prices: dict[str, Array]) -> dict[str, Array]:
    row = {name: getattr(found, name) for name in _OF_OPTIMUM}
    row |= {name: getattr(found.flow, name) for name in _OF_FLOW}
    row["loading"] = loading(problem.grid, found.flow, screening_measure(problem.kinds.flow))
    for kind in limit_kinds(problem):
        price = shadow_prices[kind]
        row[f"shadow_{kind}"] = jnp.where(price < _BINDING * jnp.abs(found.objective), 0.0, price)
    covered = {"covered": found.covered & found.converged} if len(problem.states) > 1 else {}
    return row | {"controls": found.x} | covered


def _solved(
    solve: Callable[[Formulation], Optimum], problem: Formulation, own: Any
) -> dict[str, Array]:
    """A limit's shadow prices are summed over the states."""
    found = solve(problem := _in_scenario(problem, own))
    summed = {kind: prices.sum(axis=0) for kind, prices in found.shadow_prices.items()}
    return _row(problem, with_fields(found, states=None, shadow_prices=None, faults=None), summed)


@lru_cache(maxsize=8)
def _program(convergence: Convergence) -> Callable[..., dict[str, Array]]:
    def group(problem: Formulation, given: dict[str, Array]) -> dict[str, Array]:
        def one(own: dict[str, Array]) -> dict[str, Array]:
            return _solved(lambda each: optimum_in_full(each, convergence), problem, own)

        return jax.vmap(one)(given)

    return on_devices(group)


@dataclass(frozen=True, eq=False)
class SeriesJob:
    problem: Formulation
    convergence: Convergence
    group: int
    batched: bool

    @classmethod
    def of(cls, problem: Formulation, convergence: Convergence, count: int) -> "SeriesJob":
        work = len(problem.states) * problem.grid.topology.n_bus
        few = work <= _MOST_BATCHED_BUS_STATES and not problem.may_drop_outages
        if few or len(problem.states) == 1:
            return cls(
                problem, convergence, group_size(work, count, (2**11, 16), (2**17, 1024)), True
            )
        return cls(problem, convergence, 1, False)

    @property
    def usual_block_size(self) -> int:
        work = len(self.problem.states) * self.problem.grid.topology.n_bus
        in_round = self.group * jax.local_device_count()
        return in_round * max(_BUS_STATES_IN_BLOCK // (work * in_round), 1) if self.batched else 1

    def run(self, start: int, stop: int, given: dict[str, np.ndarray]) -> Block:
        if self.batched:
            shared, program = to_devices(self.problem), _program(self.convergence)
            found = [
                jax.device_get(program(shared, rows_of(given, items - start)))
                for items in rounds(start, stop, self.group)
            ]
            rows = {
                k: np.concatenate([np.concatenate(part[k]) for part in found]) for k in found[0]
            }
        else:
            found = [
                _solved(
                    lambda each: screened_optimum(each, self.convergence),
                    self.problem,
                    rows_of(given, place),
                )
                for place in range(stop - start)
            ]
            rows = {name: np.array([row[name] for row in found]) for name in found[0]}
        rows = {name: values[: stop - start] for name, values in rows.items()}
        return Block(start, stop, rows, _totals(rows))


def _totals(rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Counts and extremes, which do not depend on how the scenarios fall into blocks."""
    totals = {"price_range": np.array([f.reduce(rows["price_p"]) for f in (np.fmin, np.fmax)])}
    for name, values in rows.items():
        if name.startswith("shadow_"):
            totals[name] = np.array([(values > 0).sum(axis=0), np.fmax.reduce(values)])
    return totals | (
        {"uncovered": (~rows["covered"] & (rows["status"] == 0)[:, None]).sum(axis=0)}
        if "covered" in rows
        else {}
    )
