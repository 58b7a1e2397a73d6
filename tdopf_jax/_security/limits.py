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
from tdopf_jax._physics.branch import TEMPERATURE_BASE
from tdopf_jax._physics.thermal import RatedRise, ThermalModel
from tdopf_jax._pytree import arrays_for

FEASIBLE = 1e-6
"""The most, in p.u., by which a feasible point exceeds any limit."""
FLOW_LIMITS = ("terminal", "series", "current", "none")
OUTAGE_RATINGS = {"A": "rating", "B": "rating_b", "C": "rating_c"}
_DC_LIMITS = {
    "dc_p": ("dc_p_from", "dc_p_min", "dc_p_max"),
    "dc_q_from": ("dc_q_from", "dc_q_min_from", "dc_q_max_from"),
    "dc_q_to": ("dc_q_to", "dc_q_min_to", "dc_q_max_to"),
}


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

    def broken(self) -> Array:
        """By row. A limit that a dispatch sits on is not broken by the solver's rounding."""
        return self.excess() > FEASIBLE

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
    set_points: bool = False
    """Whether scheduled outputs and held voltages count. A dispatch bounds them as its controls."""

    @classmethod
    def of(
        cls, grid: Grid, flow_limit: str, max_temperature: np.ndarray, set_points: bool = False
    ) -> "Kinds":
        require_choice("flow limit", flow_limit, FLOW_LIMITS)
        has_angles = bool(np.isfinite([grid.angle_min, grid.angle_max]).any())
        return cls(flow_limit, has_angles, bool(np.isfinite(max_temperature).any()), set_points)


def outage_ratings(grid: Grid, which: str) -> np.ndarray:
    require_choice("outage rating", which, OUTAGE_RATINGS)
    emergency = getattr(grid, OUTAGE_RATINGS[which])
    xp = arrays_for(emergency, grid.rating)
    return xp.where(xp.greater(emergency, 0), emergency, grid.rating)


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


def is_rated(grid: Grid) -> bool:
    return bool(np.any(np.asarray(grid.rating)))


def screening_measure(flow_limit: str) -> str:
    """What a screen or a sweep holds against the ratings, in a study with this flow limit.

    `series` and `none` relax a dispatch. They do not change what a rating means.
    """
    return flow_limit if flow_limit == "current" else "terminal"


def energised(grid: Grid, flow: Flow) -> Array:
    """By bus. A failed solve's buses count, so that its NaNs show."""
    return grid.topology._live_bus & ~flow.cut_off


def _voltages(flow: Flow) -> tuple[Array, Array]:
    """With numbers at the buses that are cut off, whose NaNs would spoil sums and gradients."""
    cut_off = flow.cut_off
    return jnp.where(cut_off, 1.0, flow.vm), jnp.where(cut_off, 0.0, flow.va)


def safe_sqrt(squared: Array) -> Array:
    """With a slope of 0 at 0, as on an open branch."""
    zero = squared == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def _squared_at_ends(grid: Grid, flow: Flow, flow_limit: str) -> list[Array]:
    topology = grid.topology
    ends = [(flow.p_from, flow.q_from), (flow.p_to, flow.q_to)]
    if flow_limit not in ("series", "current"):
        return [p * p + q * q for p, q in ends]
    vm = _voltages(flow)[0]
    v_from, v_to = vm[..., topology.from_bus], vm[..., topology.to_bus]
    if flow_limit == "current":
        return [(p * p + q * q) / v**2 for (p, q), v in zip(ends, (v_from, v_to), strict=True)]
    charged = _closed(grid) & energised(grid, flow)[topology.from_bus]
    half = jnp.where(charged, 0.5 * topology.base_mva, 0.0)
    ends = [
        (p - half * grid.g * v**2, q + half * grid.b * v**2)
        for (p, q), v in zip(ends, (v_from / grid.tap, v_to), strict=True)
    ]
    return [p * p + q * q for p, q in ends]


def _closed(grid: Grid) -> Array:
    return jnp.asarray(grid.in_service).astype(bool) & grid.topology._live_branch


def loading(grid: Grid, flow: Flow, flow_limit: str = "terminal") -> Array:
    """Each branch's flow at its more loaded end, over its rating; 0 where it has none.

    `flow` is a solution of `grid`. `flow_limit` says what a rating limits: `terminal` is the MVA
    at either end, `current` is that over the end's voltage in p.u., `series` is the MVA in the
    series impedance, and with `none` nothing is rated.
    """
    require_choice("flow limit", flow_limit, FLOW_LIMITS)
    rated = (grid.rating > 0) & (flow_limit != "none")
    squared = jnp.maximum(*_squared_at_ends(grid, flow, flow_limit))
    return safe_sqrt(squared) / jnp.where(rated, grid.rating, jnp.inf)


def limits(
    kinds: Kinds, grid: Grid, flow: Flow, rating: Array, max_temperature: Array
) -> dict[str, Limit]:
    """Of one state: `grid` has its outage, and `rating` is what holds in it."""
    topology, base = grid.topology, grid.topology.base_mva

    def between(value: Array, low: Array, high: Array, applies: Array | np.ndarray) -> Limit:
        return Limit((value,), jnp.where(applies, low, -jnp.inf), jnp.where(applies, high, jnp.inf))

    live, (vm, va) = energised(grid, flow), _voltages(flow)
    running = jnp.asarray(grid.gen_in_service).astype(bool) & topology.gen_online
    running &= live[topology.gen_bus]
    outputs, voltages = running, live
    if not kinds.set_points:
        outputs, voltages = running & topology._slack_gen, live & (topology._voltage_setter < 0)
    found = {
        "gen_p": between(flow.gen_p / base, grid.p_min / base, grid.p_max / base, outputs),
        "gen_q": between(flow.gen_q / base, grid.q_min / base, grid.q_max / base, running),
        "vm": between(vm, grid.v_min, grid.v_max, voltages),
    }
    if topology.n_dc_line:
        linked = jnp.asarray(grid.dc_in_service).astype(bool) & topology.dc_online
        linked &= live[topology.dc_from_bus] & live[topology.dc_to_bus]
        for kind, (value, *bounds) in _DC_LIMITS.items():
            least, most = (getattr(grid, bound) / base for bound in bounds)
            found[kind] = between(getattr(flow, value) / base, least, most, linked)
    if kinds.flow != "none":
        ends = _squared_at_ends(grid, flow, kinds.flow)
        highest = jnp.where(rating > 0, rating / base, jnp.inf)
        found["flow"] = Limit(tuple(safe_sqrt(end) / base for end in ends), None, highest)
    closed = _closed(grid)
    if kinds.angle:
        across = va[topology.from_bus] - va[topology.to_bus]
        across -= 360 * jnp.round(across / 360)
        low, high = jnp.deg2rad(grid.angle_min), jnp.deg2rad(grid.angle_max)
        found["angle"] = between(jnp.deg2rad(across), low, high, closed & live[topology.from_bus])
    if kinds.temperature:
        highest = jnp.where(closed, max_temperature / TEMPERATURE_BASE, jnp.inf)
        found["temperature"] = Limit((flow.temperature / TEMPERATURE_BASE,), None, highest)
    return found


def broken_limits(
    kinds: Kinds, grid: Grid, flow: Flow, rating: Array, max_temperature: Array
) -> dict[str, Array]:
    """Which rows of `limits` are broken. Flows are compared squared, which spares a sweep the
    roots.
    """
    found = limits(kinds, grid, flow, rating, max_temperature)
    broken = {kind: limit.broken() for kind, limit in found.items()}
    nothing = jnp.zeros(grid.topology.n_branch, bool)
    if "flow" in found:
        highest = (found["flow"].high + FEASIBLE) * grid.topology.base_mva
        broken["flow"] = jnp.maximum(*_squared_at_ends(grid, flow, kinds.flow)) > highest**2
    return {"flow": nothing, "temperature": nothing, "angle": nothing} | broken


def describe(topology: Topology, kind: str, row: int) -> tuple[str, str, float]:
    """A limit's element, its unit, and how many of that unit make 1 p.u."""
    if kind in ("gen_p", "gen_q"):
        element = f"generator {row + 1} (bus {topology.bus_number[topology.gen_bus[row]]})"
        return element, "MW" if kind == "gen_p" else "MVAr", topology.base_mva
    if kind in _DC_LIMITS:
        return f"DC line {row + 1}", "MW" if kind == "dc_p" else "MVAr", topology.base_mva
    if kind == "vm":
        return f"bus {topology.bus_number[row]}", "p.u.", 1.0
    unit, scale = {
        "flow": ("MVA", topology.base_mva),
        "angle": ("degree", 180 / np.pi),
        "temperature": ("°C", TEMPERATURE_BASE),
    }[kind]
    return f"branch {topology.branch_names[row]}", unit, scale
