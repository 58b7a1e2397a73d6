"""All that is random in a scenario. A seed and a number give the same in every kind of run."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import in_batches
from tdopf_jax._errors import Argument, InputError, require_count
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._physics.thermal import Ieee738, ThermalModel
from tdopf_jax._pytree import STATIC, AnyArray, pytree
from tdopf_jax._runs.groups import item_key
from tdopf_jax._runs.options import LOAD_SIGMA, SamplingOptions
from tdopf_jax._runs.scenarios.correlation import Correlation, Errors
from tdopf_jax._runs.scenarios.failures import Failures
from tdopf_jax._runs.scenarios.inputs import in_scenario
from tdopf_jax._runs.scenarios.random import normal
from tdopf_jax._runs.scenarios.renewables import OutputErrors, output_errors
from tdopf_jax._runs.storage.layout import Variable, settings_of

_OUTAGES_AT_ONCE = 64
_IF_GIVEN = (
    "wind_sigma",
    "wind_power_sigma",
    "solar_power_sigma",
    "correlation_length",
    "area_correlation",
)
_RATES = ("branch_outage_rate", "gen_outage_rate")
DRAW_SETTINGS = ("load_sigma", "ambient_sigma", *_IF_GIVEN, *_RATES, "wind_units", "solar_units")
"""The settings of a result file that, with the seed, decide what is drawn."""


class _Stream(IntEnum):
    """Each kind of draw has its own random numbers, so adding one changes no other."""

    LOAD = 1
    AIR = 2
    WIND_SPEED = 3
    WIND = 4
    SOLAR = 5
    FAILURES = 6


@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    seed: np.int64
    load_sigma: float = field(default=0.0, metadata=STATIC)
    ambient_sigma: float = field(default=0.0, metadata=STATIC)
    wind_sigma: float = field(default=0.0, metadata=STATIC)
    min_wind_speed: float = field(default=0.0, metadata=STATIC)
    loaded_buses: tuple[int, ...] = field(default=(), metadata=STATIC)
    load_errors: Errors | None = None
    """By bus. It is None if the loads are independent."""
    weather_errors: Errors | None = None
    """By branch. It is None if one error holds for the whole network."""
    outputs: dict[str, OutputErrors] = field(default_factory=dict)
    failures: Failures | None = None
    keeps_gen_p: bool = field(default=False, metadata=STATIC)
    """Whether each scenario's `gen_p` was dispatched for its errors, and so has them already."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        heat: ThermalModel | None,
        options: SamplingOptions,
        fields: Collection[str],
        case_units: int,
    ) -> "Draws":
        """Checks the options. `fields` are those that a file gives."""
        load_sigma = options.load_sigma
        if load_sigma is None:
            has_file = options.scenarios is not None or options.weather
            load_sigma = 0.0 if has_file else LOAD_SIGMA
        require_count("seed", options.seed, 0, 2**63 - 1)
        require_number("load_sigma", load_sigma)
        for name in ("ambient_sigma", *_IF_GIVEN):
            require_number(name, getattr(options, name))
        require_wind(heat, options.wind_sigma)

        topology = grid.topology
        length = options.correlation_length
        correlation = Correlation(topology, length, options.area_correlation)
        has_load = (np.asarray(grid.load_p) != 0) | (np.asarray(grid.load_q) != 0)
        if {"load_p", "load_q"} & set(fields):
            has_load[:] = True  # the file may put a load on any bus
        loads_are_alike = load_sigma and (length or options.area_correlation)
        weather_varies = length and (options.ambient_sigma or options.wind_sigma)
        weather = options.weather
        return cls(
            seed=np.int64(options.seed),
            load_sigma=float(load_sigma),
            ambient_sigma=float(options.ambient_sigma),
            wind_sigma=float(options.wind_sigma),
            min_wind_speed=0.0 if weather is None else weather._exposure.min_wind_speed,
            loaded_buses=tuple(np.flatnonzero(has_load).tolist()),
            load_errors=correlation.at_buses(np.arange(len(has_load))) if loads_are_alike else None,
            weather_errors=correlation.of_weather() if weather_varies else None,
            outputs=output_errors(grid, options, correlation, fields),
            failures=Failures.of(
                grid, options.branch_outage_rate, options.gen_outage_rate, case_units
            ),
        )

    @property
    def is_random(self) -> bool:
        deviations = self.load_sigma, self.ambient_sigma, self.wind_sigma
        return any(deviations) or bool(self.outputs) or self.failures is not None

    @property
    def varied_gens(self) -> list[int]:
        """The rows of the units whose output has errors."""
        return [row for each in self.outputs.values() for row in each.plants.gens]

    @property
    def may_stop(self) -> np.ndarray | bool:
        """By generator, whether it can fail."""
        rate = None if self.failures is None else self.failures.gen_rate
        return False if rate is None else rate > 0

    def without_errors(self) -> "Draws":
        return Draws(seed=self.seed)

    def settings(self, options: SamplingOptions) -> dict[str, Any]:
        """What a result file records of them."""
        found: dict[str, Any] = {
            "seed": int(self.seed),
            "load_sigma": self.load_sigma,
            "ambient_sigma": self.ambient_sigma,
        }
        found |= {name: value for name in _IF_GIVEN if (value := getattr(options, name))}
        found |= {f"{kind}_units": each.plants._asdict() for kind, each in self.outputs.items()}
        rates = {name: getattr(options, name) for name in _RATES}
        arrays = {name: Variable("", "1", each) for name, each in rates.items() if np.any(each)}
        return found | settings_of(arrays)

    def _key(self, number: Array, stream: _Stream | None = None) -> Array:
        key = item_key(jnp.asarray(self.seed), number)
        return key if stream is None else jax.random.fold_in(key, int(stream))

    def outages(self, grid: Grid, number: Array, given: Mapping[str, AnyArray]) -> dict[str, Array]:
        """The fields of scenario `number` that its failures change."""
        if self.failures is None:
            return {}
        return self.failures.added_to(given, grid, self._key(number, _Stream.FAILURES))

    def scenario(
        self, grid: Grid, heat: ThermalModel | None, number: Array, given: Mapping[str, Array]
    ) -> tuple[Grid, ThermalModel | None]:
        """The network and thermal model of scenario `number`, whose row of the file is `given`."""
        drawn = {**given, **self.outages(grid, number, given)}
        # Without correlation, the first draw is for the air, and the rest are for the loads.
        plain = normal(self._key(number), 1 + len(self.loaded_buses)).astype(float)
        if self.load_sigma:
            factor = 1 + self.load_sigma * self._load_errors(grid, number, plain)
            drawn["load_scale"] = factor * given.get("load_scale", 1.0)
        if self.ambient_sigma and heat is not None:
            error = plain[0]
            if self.weather_errors is not None:
                error = self.weather_errors.drawn(self._key(number, _Stream.AIR))
            drawn["ambient"] = given.get("ambient", heat._air) + self.ambient_sigma * error
        if self.wind_sigma and isinstance(heat, Ieee738):
            key = self._key(number, _Stream.WIND_SPEED)
            error = self.weather_errors.drawn(key) if self.weather_errors else normal(key, 1)[0]
            forecast = jnp.asarray(given.get("wind_speed", heat.wind_speed))
            speed = forecast + self.wind_sigma * error.astype(float)
            drawn["wind_speed"] = jnp.maximum(speed, self.min_wind_speed)
        grid, heat = in_scenario(grid, heat, drawn)
        for kind, errors in self.outputs.items():
            grid = errors.applied(grid, self._key(number, _Stream[kind.upper()]))
        return (grid.replace(gen_p=given["gen_p"]) if self.keeps_gen_p else grid), heat

    def _load_errors(self, grid: Grid, number: Array, plain: Array) -> Array:
        if self.load_errors is not None:
            return self.load_errors.drawn(self._key(number, _Stream.LOAD))
        draw_of_bus = np.zeros(grid.topology.n_bus, np.int32)
        draw_of_bus[list(self.loaded_buses)] = np.arange(1, len(plain))
        # Adding 0 times the number makes vmap give each scenario its own indices. With shared
        # indices, XLA would transpose the whole batch.
        places = draw_of_bus + 0 * jnp.asarray(number).astype(jnp.int32)
        return plain.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def outages_of(
    draws: Draws, grid: Grid, numbers: np.ndarray, given: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """`Draws.outages` for a block of scenarios."""
    with jax.threefry_partitionable(True):
        return in_batches(partial(_outages_of, draws, grid), _OUTAGES_AT_ONCE, numbers, given)


_outages_of = jax.jit(jax.vmap(Draws.outages, in_axes=(None, None, 0, 0)))


def require_wind(heat: ThermalModel | None, wind_sigma: float) -> None:
    if wind_sigma and not isinstance(heat, Ieee738):
        raise InputError(
            Argument("wind_sigma"), " needs the weather model: [weather] in a study file."
        )
