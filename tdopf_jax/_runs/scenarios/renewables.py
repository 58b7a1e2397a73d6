"""Errors in the output of wind and solar units."""

from collections.abc import Collection
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._cases.renewables import Plants, plants_named
from tdopf_jax._errors import Argument, InputError, concerning
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._pytree import STATIC, pytree
from tdopf_jax._runs.options import SamplingOptions
from tdopf_jax._runs.scenarios.correlation import Correlation, Errors


@pytree
@dataclass(frozen=True, eq=False)
class OutputErrors:
    """Those of one kind of plant. Each output is scaled by a normal factor, but not below 0."""

    sigma: float = field(metadata=STATIC)
    plants: Plants = field(metadata=STATIC)
    errors: Errors
    """Those of the generators, and then those of the static injections."""

    def applied(self, grid: Grid, key: Array) -> Grid:
        factors = jnp.append(jnp.maximum(1 + self.sigma * self.errors.drawn(key), 0.0), 1.0)
        gens, buses = self.plants
        by_gen = factors[_places(gens, grid.topology.n_gen, first=0)]
        by_bus = factors[_places(buses, grid.topology.n_bus, first=len(gens))]
        leaves = {"static_p": grid.static_p * by_bus} if buses else {}
        if gens:
            for name in ("gen_p", "p_min", "p_max"):
                value = getattr(grid, name)
                leaves[name] = jnp.where(jnp.isinf(value), value, value * by_gen)
        return grid.replace(**leaves)


def _places(rows: tuple[int, ...], count: int, first: int) -> np.ndarray:
    """By row, its place among the factors. Any row that is no plant gets the last, which is 1."""
    place = np.full(count, -1)
    place[list(rows)] = first + np.arange(len(rows))
    return place


def output_errors(
    grid: Grid, options: SamplingOptions, correlation: Correlation, fields: Collection[str]
) -> dict[str, OutputErrors]:
    """For `wind` and `solar`, where they have a deviation. `fields` are the scenario file's."""
    found = {}
    for kind in ("wind", "solar"):
        sigma = getattr(options, f"{kind}_power_sigma")
        require_number(f"{kind}_power_sigma", sigma)
        if not sigma:
            continue
        plants = _plants(grid, kind, options, has_static_profile="static_p" in fields)
        buses = np.array([*grid.topology.gen_bus[list(plants.gens)], *plants.buses])
        found[kind] = OutputErrors(float(sigma), plants, correlation.at_buses(buses))
    return found


def _plants(grid: Grid, kind: str, options: SamplingOptions, has_static_profile: bool) -> Plants:
    name = f"{kind}_units"
    plants = concerning(name)(plants_named)(getattr(options, name) or (), grid.topology)
    if not (plants.gens or plants.buses):
        raise InputError(
            Argument(f"{kind}_power_sigma"),
            " needs ",
            Argument(name),
            f", which says which units are {kind} plants.",
        )
    for bus in plants.buses:
        if not (has_static_profile or np.asarray(grid.static_p)[bus]):
            number = grid.topology.bus_number[bus]
            raise InputError(
                Argument(name),
                f" names bus {number}, which has no static injection. One that a dispatch moves "
                "goes by its generator row.",
            )
    return plants
