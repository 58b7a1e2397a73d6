"""The limits of one state of the network, each as a quantity between two bounds, in p.u."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError, ModelWarning, require_choice
from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid, Topology
from tdopf_jax._opf.settings import OUTAGE_RATINGS
from tdopf_jax._physics.branch import TEMPERATURE_BASE
from tdopf_jax._physics.thermal import RatedRise, ThermalModel
from tdopf_jax._security import safe_sqrt

FEASIBLE = 1e-6
"""The most, in p.u., by which a feasible point exceeds any limit."""


class Limit(NamedTuple):
    """One kind of limit, by row. Where there are several values, the bounds hold for each."""

    values: tuple[Array, ...]
    low: Array | None
    high: Array

    @property
    def _value(self) -> Array:
        return self.values[0] if len(self.values) == 1 else jnp.maximum(*self.values)

    def excess(self) -> Array:
        """By row; negative inside the limits."""
        over = self._value - self.high
        return over if self.low is None else jnp.maximum(over, self.low - self._value)

    def nearest(self) -> tuple[Array, Array]:
        """The value, and the bound that its excess is over."""
        if self.low is None:
            return self._value, self.high
        upper = self._value - self.high >= self.low - self._value
        return self._value, jnp.where(upper, self.high, self.low)


@dataclass(frozen=True)
class Kinds:
    """Which of the optional limits apply."""

    flow: str
    angle: bool
    temperature: bool


def outage_ratings(grid: Grid, which: str) -> np.ndarray:
    require_choice("outage rating", which, OUTAGE_RATINGS)
    emergency = np.asarray(getattr(grid, OUTAGE_RATINGS[which]))
    return np.where(emergency > 0, emergency, np.asarray(grid.rating))


def temperature_limits(grid: Grid, heat: ThermalModel | None, given: Any) -> np.ndarray:
    count = grid.topology.n_branch
    if given is None:
        return np.full(count, np.inf)
    if np.shape(given) not in ((), (count,)):
        raise InputError(f"max_temperature needs one value, or one for each of {count} branches.")
    hottest = np.where(np.isnan(given), np.inf, np.broadcast_to(given, count))
    if heat is None and np.isfinite(hottest).any():
        raise InputError("A temperature limit needs a thermal model: give a rise or the weather.")
    rated_only = isinstance(heat, RatedRise) and heat.thermal_resistance is None
    if heat is not None and rated_only and not np.any(heat.rise) and np.isfinite(hottest).any():
        message = "With a rise of 0 no branch heats, so the temperature limits say nothing."
        warnings.warn(message, ModelWarning, stacklevel=3)
    return hottest


def limits(
    kinds: Kinds, grid: Grid, flow: Flow, rating: Array, max_temperature: Array
) -> dict[str, Limit]:
    topology, base = grid.topology, grid.topology.base_mva

    def between(value: Array, low: Array, high: Array, applies: Array | np.ndarray) -> Limit:
        return Limit((value,), jnp.where(applies, low, -jnp.inf), jnp.where(applies, high, jnp.inf))

    load_bus = topology._live_bus & (topology._voltage_setter < 0)
    found = {
        "gen_p": between(
            flow.gen_p / base, grid.p_min / base, grid.p_max / base, topology._slack_gen
        ),
        "gen_q": between(
            flow.gen_q / base, grid.q_min / base, grid.q_max / base, topology.gen_online
        ),
        "vm": between(flow.vm, grid.v_min, grid.v_max, load_bus),
    }
    if kinds.flow != "none":
        ends = _squared_mva(grid, flow, series=kinds.flow == "series")
        highest = jnp.where(rating > 0, rating / base, jnp.inf)
        found["flow"] = Limit(tuple(safe_sqrt(end) / base for end in ends), None, highest)
    closed = grid.in_service & topology._live_branch
    if kinds.angle:
        across = flow.va[topology.from_bus] - flow.va[topology.to_bus]
        across -= 360 * jnp.round(across / 360)
        low, high = jnp.deg2rad(grid.angle_min), jnp.deg2rad(grid.angle_max)
        found["angle"] = between(jnp.deg2rad(across), low, high, closed)
    if kinds.temperature:
        highest = jnp.where(closed, max_temperature / TEMPERATURE_BASE, jnp.inf)
        found["temperature"] = Limit((flow.temperature / TEMPERATURE_BASE,), None, highest)
    return found


def _squared_mva(grid: Grid, flow: Flow, series: bool) -> list[Array]:
    ends = [(flow.p_from, flow.q_from), (flow.p_to, flow.q_to)]
    if series:
        topology = grid.topology
        half = jnp.where(grid.in_service & topology._live_branch, 0.5 * topology.base_mva, 0.0)
        voltages = flow.vm[topology.from_bus] / grid.tap, flow.vm[topology.to_bus]
        ends = [
            (p - half * grid.g * vm**2, q + half * grid.b * vm**2)
            for (p, q), vm in zip(ends, voltages, strict=True)
        ]
    return [p * p + q * q for p, q in ends]


def describe(topology: Topology, kind: str, row: int) -> tuple[str, str, float]:
    """A limit's element, its unit, and how many of that unit make 1 p.u."""
    if kind in ("gen_p", "gen_q"):
        element = f"generator {row + 1} (bus {topology.bus_number[topology.gen_bus[row]]})"
        return element, "MW" if kind == "gen_p" else "MVAr", topology.base_mva
    if kind == "vm":
        return f"bus {topology.bus_number[row]}", "p.u.", 1.0
    unit, scale = {
        "flow": ("MVA", topology.base_mva),
        "angle": ("degree", 180 / np.pi),
        "temperature": ("°C", TEMPERATURE_BASE),
    }[kind]
    return f"branch {topology.branch_names[row]}", unit, scale
