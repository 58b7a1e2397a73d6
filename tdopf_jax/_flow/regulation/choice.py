"""Which of a case's regulators act, and the warning for those that hunt."""

import dataclasses
from functools import lru_cache

import numpy as np

from tdopf_jax._errors import require_choice, warn
from tdopf_jax._grid import Grid
from tdopf_jax._pytree import AnyArray, arrays_for, concrete, with_fields
from tdopf_jax._regulators import SHUNTS, TAPS, RegulatorKind
from tdopf_jax._topology import Topology

REGULATE = {
    "none": (),
    "generators": (RegulatorKind.PLANT,),
    "shunts": (RegulatorKind.PLANT, *SHUNTS),
    "taps": (RegulatorKind.PLANT, *TAPS),
    "all": tuple(RegulatorKind),
}
"""The kinds that act under each value of `regulate`."""
_MOST_NAMED = 8


def regulating(grid: Grid, regulate: str | None) -> Grid:
    """The grid with just these regulators acting. None leaves it as it is."""
    if regulate is None:
        return grid
    require_choice("value of regulate", regulate, REGULATE, about="regulate")
    acts = np.isin(grid.topology.regulators["kind"], REGULATE[regulate])
    return with_acting(grid, tuple(acts.tolist()), grid.vm)


def frozen(grid: Grid) -> Grid:
    """The grid with no regulator acting."""
    return regulating(grid, "none")


def with_acting(grid: Grid, acts: tuple[bool, ...], vm: AnyArray) -> Grid:
    """The grid in which these regulators act.

    A plant that begins or ends regulating another bus gets, as its set-point, the voltage that `vm`
    has at the bus which it now holds.
    """
    topology = grid.topology
    if acts == tuple(topology.regulators["acts"]):
        return grid
    changed = _with_acts(topology, acts)
    held_bus = regulated_buses(changed)
    has_moved = held_bus != regulated_buses(topology)
    if not has_moved.any():
        return with_fields(grid, topology=changed)
    xp = arrays_for(grid.gen_v, vm)
    gen_v = xp.where(has_moved, xp.asarray(vm)[held_bus], grid.gen_v)
    return with_fields(grid, topology=changed, gen_v=gen_v)


@lru_cache(maxsize=16)
def _with_acts(topology: Topology, acts: tuple[bool, ...]) -> Topology:
    table = topology.regulators.copy()
    table["acts"] = acts
    return dataclasses.replace(topology, regulators=table)


def regulated_buses(topology: Topology) -> np.ndarray:
    """By generator, the bus whose voltage its set-point is for."""
    table = topology.regulators
    plants = table[table["acts"] & (table["kind"] == RegulatorKind.PLANT)]
    by_bus = np.arange(topology.n_bus)
    by_bus[plants["element"]] = plants["watched"]
    return by_bus[topology.gen_bus]


def warn_of_hunting(topology: Topology, hunting: AnyArray | None, where: str = "") -> None:
    """Names the regulators that were stopped. It says nothing of a result that is being traced."""
    known = None if hunting is None else concrete(hunting)
    if known is None or not known.any():
        return
    names = [topology.regulator_names[row] for row in np.flatnonzero(known)]
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    warn(
        f"These controls hunt{where}, and were stopped outside their bands: {listed}. A band is "
        "narrower than a step, or two controls work against each other."
    )
