"""What a power flow returns."""

import enum
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from tdopf_jax._pytree import pytree

Start = tuple[Any, Any, Any]
"""The voltage magnitudes, angles and temperatures from which a solve starts."""


class Status(enum.IntEnum):
    """How a solve ended. `Flow.status` holds these numbers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    DIVERGED = 2
    ISLANDED = 3
    THERMAL_RUNAWAY = 4
    INVALID_INPUT = 5
    NO_SLACK = 6

    @property
    def label(self) -> str:
        """The name in JSON output and result files."""
        return self.name.lower()

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The power flow converged.",
    Status.ITERATION_LIMIT: "The mismatch was still falling at the iteration limit. One power "
    "flow can have more steps: tdopf flow --max-iterations, or power_flow(max_iterations=...). "
    "In a case with automatic controls, those may not have settled: try --regulate none.",
    Status.DIVERGED: "Newton's method diverged. The network may be unable to carry this load: "
    "check the set-points, or start from a solved case nearby.",
    Status.ISLANDED: "Some buses have no path to a reference bus. To solve the rest without them, "
    'use --islands drop, or islands="drop" in Python.',
    Status.THERMAL_RUNAWAY: "The network solves cold, but no temperatures were found: "
    "a branch is far over its rating.",
    Status.INVALID_INPUT: "An input is not finite, a voltage is not positive, a participation "
    "factor is negative, or a branch in service has no impedance.",
    Status.NO_SLACK: "No unit is left at the reference bus to take the imbalance. Share it among "
    "the others: --slack distributed, or participation in Python.",
}


class _OptionalResults:
    """The results of a flow that has no DC lines and no regulators.

    They are class attributes and not fields, so that no field of such a flow is None or empty.
    """

    dc_p_from: Array | None = None
    dc_p_to: Array | None = None
    dc_q_from: Array | None = None
    dc_q_to: Array | None = None
    settings: Array | None = None
    hunting: Array | None = None


@pytree
@dataclass(frozen=True, eq=False)
class Flow(_OptionalResults):
    """A solved network, in p.u., degrees, °C, MW and MVAr, with the grid's rows.

    Branch flows are positive into the branch. Every float is NaN unless `converged`. Angles are
    between -180 and 180. A branch that does not heat is at the ambient temperature, or at 25 °C
    with no thermal model.

    A bus that is `cut_off` has NaN for `vm` and `va`, and its branches and units carry nothing.
    `lost_load` is the load of those buses, and `lost_generation` what their units and static
    injections were to make.

    `loss` is that of the branches. The DC fields are None without DC lines. They have MATPOWER's
    signs: `dc_p_from` is taken from the from bus, and the other three are given to their buses.

    `settings` and `hunting` are by regulator, and are None unless some regulator acts. A setting is
    a plant's MVAr, a shunt's MVAr at 1 p.u., or a tap's ratio. A regulator is `hunting` if it was
    stopped outside its band, because each step took it past the band.
    """

    vm: Array
    va: Array
    temperature: Array
    p_from: Array
    q_from: Array
    p_to: Array
    q_to: Array
    gen_p: Array
    gen_q: Array
    loss: Array
    converged: Array
    status: Array
    iterations: Array
    lost_load: Array | float = 0.0
    lost_generation: Array | float = 0.0

    @property
    def _state(self) -> Start:
        return self.vm, self.va, self.temperature

    @property
    def cut_off(self) -> Array:
        """By bus: whether a converged solve left it out, for want of a path to a reference."""
        return jnp.isnan(self.vm) & jnp.expand_dims(self.converged, -1)


@pytree
@dataclass(frozen=True, eq=False)
class FlowWithDcLines(Flow):
    """The flow of a grid that has DC lines, whose results are then fields like the others."""

    dc_p_from: Array | None = None
    dc_p_to: Array | None = None
    dc_q_from: Array | None = None
    dc_q_to: Array | None = None


@pytree
@dataclass(frozen=True, eq=False)
class FlowWithRegulators(Flow):
    """The same for a grid whose regulators act."""

    settings: Array | None = None
    hunting: Array | None = None


@pytree
@dataclass(frozen=True, eq=False)
class FlowWithBoth(FlowWithDcLines, FlowWithRegulators):
    """The same for a grid that has DC lines and regulators."""


def with_results(flow: Flow, **further: Array) -> Flow:
    """The flow with the results of its DC lines, or of its regulators, as further fields."""
    fields = vars(flow) | further
    if "settings" not in fields:
        return FlowWithDcLines(**fields)
    return FlowWithBoth(**fields) if "dc_p_from" in fields else FlowWithRegulators(**fields)
