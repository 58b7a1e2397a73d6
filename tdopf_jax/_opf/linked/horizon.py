"""A linked problem: its periods, what ties them together, and what comes before the first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._opf.checks import refuse_function
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.linked.stores import Stores
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._pytree import AnyArray

MOST_BUS_PERIODS = 500_000
"""The buses times the periods of one programme, which then takes some GB."""


class Carried(NamedTuple):
    """What one period leaves to the next. NaN is a value that is not known, and binds nothing."""

    energy: AnyArray
    """By store, in MWh."""
    gen_p: AnyArray
    """By generator, in MW."""
    temperature: AnyArray
    """By branch, in °C."""

    @classmethod
    def at_first(cls, problem: Formulation, stores: Stores) -> "Carried":
        topology = problem.grid.topology
        return cls(
            energy=stores.initial,
            gen_p=np.full(topology.n_gen, np.nan),
            temperature=np.full(topology.n_branch, np.nan),
        )


class Horizon(NamedTuple):
    periods: Sequence[Formulation]
    running: AnyArray
    """(period, generator). A unit that starts or stops may do so from any output."""
    hours: float
    """The length of each period."""
    stores: Stores
    final: AnyArray
    """By store, the least MWh that it ends with."""
    ramp: AnyArray
    """By generator, the MW by which it may move from one period to the next."""
    carries_heat: bool
    before: Carried


def require_linkable(problem: Formulation, *, hours: float, carries_heat: bool) -> None:
    """Refuses what only the dispatch of one period by itself can do."""
    refuse_function(problem, "A linked dispatch")
    if carries_heat:
        require_transient(problem.grid, problem.heat, 3600 * hours, "carry")
    outages = len(problem.states) - 1
    if not outages:
        return
    if name := problem.needs_cuts:
        raise InputError(
            f"A linked dispatch holds each outage as a whole network, which cannot have {name}. "
            "Leave that out, or dispatch each period by itself."
        )
    if problem.criteria.duration is not None:
        raise InputError(
            "A linked dispatch judges outages in the steady state, and takes no ",
            Argument("duration"),
            ".",
        )
    if carries_heat and problem.criteria.needs_intact_flow:
        raise InputError(Argument("carry"), " cannot go with limits on a change of voltage.")
    most = sizes.CHEAP_BUS_STATES // problem.grid.topology.n_bus
    if outages > most:
        raise InputError(
            f"A linked dispatch of this network takes at most {most:,} outages, and there are "
            f"{outages:,}. Name those that matter, or use worst:N."
        )
