"""A run's scenarios: the rows of a file, and normal draws on top of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._cases import Scenarios, read_scenarios
from tdopf_jax._cases.problems import some
from tdopf_jax._cases.scenarios.dates import zone_named
from tdopf_jax._cases.weather.origins import ORIGINS, origins
from tdopf_jax._cases.weather.scenarios import WeatherScenarios, is_in_use
from tdopf_jax._errors import Argument, InputError, require_choice, require_count
from tdopf_jax._flow.regulation.loads import with_scaled_loads
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, WEATHER, RatedRise, ThermalModel
from tdopf_jax._pytree import STATIC, pytree, with_fields
from tdopf_jax._runs.groups import item_key
from tdopf_jax._runs.options import LOAD_SIGMA, SAMPLES, SamplingOptions
from tdopf_jax._runs.storage.layout import Variable, labels
from tdopf_jax._weather.whole_line import FITTED

INPUT_FIELDS = {"load_p": ("bus", "MW"), "load_q": ("bus", "MVAr"), "ambient": ("branch", "degC")}
"""The axis and the unit of each input that a run can store by scenario."""
OUTPUT_LIMITS = {"p_min", "p_max"}
SCHEDULE = "gen_in_service"
_MOST_SAMPLES = 2**32 - 2**20
"""A scenario's number must fit in 32 bits, with room left for the last group's padding."""


def model_for(fields: set[str], heat: ThermalModel | None) -> ThermalModel | None:
    """A thermal model that can take these fields from the scenarios.

    Without heating, an `ambient` gets a model with no rise. Other weather that the model cannot
    take is refused. A wind with no direction blows along the lines, unless the model has an angle.
    """
    if heat is None and "ambient" in fields:
        heat = RatedRise(0.0)
    accepted = heat._weather if heat else ()
    if lacking := fields.intersection(WEATHER).difference(accepted):
        raise InputError(
            f"The scenarios give {', '.join(sorted(lacking))}, "
            "which needs the weather model: [weather] in a study file."
        )
    is_undirected = "wind_speed" in fields and "wind_angle" not in fields
    return heat._for_undirected_wind() if heat and is_undirected else heat


def in_scenario(
    grid: Grid, heat: ThermalModel | None, given: Mapping[str, Array]
) -> tuple[Grid, ThermalModel | None]:
    """The network and its thermal model, with one scenario's values in place of their own."""
    grid = grid.replace(**{name: value for name, value in given.items() if name in LEAVES})
    if SCHEDULE in given:
        grid = grid.replace(gen_in_service=given[SCHEDULE] > 0)
    if given.keys() & OUTPUT_LIMITS:
        # A unit cannot be made to give more than it has.
        least = jnp.minimum(grid.p_min, grid.p_max)
        grid = grid.replace(p_min=least, gen_p=jnp.clip(grid.gen_p, least, grid.p_max))
    if (scale := given.get("load_scale")) is not None:
        grid = with_scaled_loads(grid, scale)
    if heat is None:
        return grid, None
    weather = {own: given[name] for name, own in heat._weather.items() if name in given}
    fitted = {name: given[name] for name in FITTED if name in given}
    return grid, with_fields(heat, **weather, **fitted)


def inputs_of(grid: Grid, heat: ThermalModel | None) -> dict[str, Array]:
    """The values of `INPUT_FIELDS` in one scenario."""
    air = jnp.broadcast_to(ROOM_TEMPERATURE if heat is None else heat._air, grid.r.shape)
    return {"load_p": grid.load_p, "load_q": grid.load_q, "ambient": air}


def _normal(key: Array, count: int) -> Array:
    """Draw `count` standard normal numbers, two from each 64-bit hash.

    `jax.random.normal` uses only half of each hash, and hashing is a sweep's second largest cost.
    Each draw has 24 bits, which cuts the tails off at 5.4 deviations.
    """
    hashes = jax.random.bits(key, ((count + 1) // 2,), jnp.uint64)
    words = jax.lax.bitcast_convert_type(hashes, jnp.int32)
    top_bits = words.ravel()[:count] >> 8
    uniform = (top_bits.astype(jnp.float32) + 0.5) * 2.0**-23  # strictly between -1 and 1
    return 2**0.5 * jax.lax.erf_inv(uniform).astype(float)


@pytree
@dataclass(frozen=True, eq=False)
class Draws:
    """The random variation of the loads and the air temperature.

    A seed and a number give the same scenario in every kind of run.
    """

    seed: np.int64
    load_sigma: float = field(metadata=STATIC)
    ambient_sigma: float = field(metadata=STATIC)
    loaded_buses: tuple[int, ...] = field(metadata=STATIC)

    def scenario(
        self, grid: Grid, heat: ThermalModel | None, number: Array, given: Mapping[str, Array]
    ) -> tuple[Grid, ThermalModel | None]:
        """The network and thermal model of scenario `number`, whose row of the file is `given`."""
        drawn = dict(given)
        # The first draw is for the air temperature, and the rest are for the buses with a load.
        count = 1 + len(self.loaded_buses)
        noise = _normal(item_key(jnp.asarray(self.seed), number), count)
        if self.load_sigma:
            draw_of_bus = np.zeros(grid.topology.n_bus, np.int32)
            draw_of_bus[list(self.loaded_buses)] = np.arange(1, count)
            # Adding 0 times the number makes vmap give each scenario its own indices. With shared
            # indices, XLA would transpose the whole batch.
            places = draw_of_bus + 0 * jnp.asarray(number).astype(jnp.int32)
            by_bus = noise.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
            factor = 1 + self.load_sigma * by_bus
            drawn["load_scale"] = factor * given.get("load_scale", 1.0)
        if self.ambient_sigma and heat is not None:
            drawn["ambient"] = given.get("ambient", heat._air) + self.ambient_sigma * noise[0]
        return in_scenario(grid, heat, drawn)


@dataclass(frozen=True, eq=False)
class Sample:
    """The scenarios of a run: its file of them, if any, how many there are, and the draws."""

    file: Scenarios | None
    count: int
    draws: Draws
    timezone: str | None
    origins: tuple[str, ...]
    """Where each part of the weather came from, in sentences."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        heat: ThermalModel | None,
        options: SamplingOptions,
        max_temperature: np.ndarray,
    ) -> "Sample":
        """Check the options, fill in their defaults, and open the files that they name."""
        load_sigma = options.load_sigma
        count = options.samples
        if load_sigma is None:
            has_file = options.scenarios is not None or options.weather
            load_sigma = 0.0 if has_file else LOAD_SIGMA
        require_count("seed", options.seed, 0, 2**63 - 1)
        require_number("load_sigma", load_sigma)
        require_number("ambient_sigma", options.ambient_sigma)
        file = None if options.scenarios is None else read_scenarios(options.scenarios, grid, heat)
        zone_named(options.timezone)
        given = file
        if is_in_use(options.weather, file, heat):
            heat = model_for({"ambient", *(file.fields if file else ())}, heat)
            assert heat is not None and options.weather is not None
            _require_own_weather(grid, heat)
            file = WeatherScenarios(
                options.weather, file, grid, heat, max_temperature, options.timezone
            )
        if count is None:
            count = SAMPLES if file is None else len(file)
        require_count("samples", count, 1, _MOST_SAMPLES)
        if file is not None and count > len(file):
            message = f"{count} samples were asked for, and the file has {len(file)} scenarios."
            raise InputError(message, about="samples")

        has_load = (np.asarray(grid.load_p) != 0) | (np.asarray(grid.load_q) != 0)
        if file is not None and {"load_p", "load_q"} & set(file.fields):
            has_load[:] = True  # the file may put a load on any bus
        draws = Draws(
            seed=np.int64(options.seed),
            load_sigma=float(load_sigma),
            ambient_sigma=float(options.ambient_sigma),
            loaded_buses=tuple(np.flatnonzero(has_load).tolist()),
        )
        timezone = options.timezone or getattr(options.weather, "_timezone", None)
        return cls(file, count, draws, timezone, origins(heat, options.scenarios, given, file))

    @property
    def fields(self) -> set[str]:
        return set(self.file.fields if self.file else ())

    @property
    def times(self) -> np.ndarray | None:
        return times_of(self.file, self.count)

    def model(self, heat: ThermalModel | None) -> ThermalModel | None:
        """A thermal model that can take whatever these scenarios vary."""
        varied = self.fields
        if self.draws.ambient_sigma:
            varied.add("ambient")
        return model_for(varied, heat)

    def intervals(self, interval: float | None, needed_by: str) -> np.ndarray:
        """The seconds from each scenario to the next. `interval` takes the place of their times."""
        if interval is not None:
            require_number("interval", interval)
            return np.broadcast_to(float(interval), self.count - 1)
        if self.file is None or (times := self.file.times) is None:
            raise InputError(
                needed_by,
                " needs a scenario file with a time column, or else ",
                Argument("interval"),
                ".",
            )
        return times.intervals(self.count, self.timezone)

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        return self.file.read(start, stop) if self.file else {}

    def settings(self) -> dict[str, Any]:
        """What a result file records of the scenarios. A resumed run must have the same."""
        settings: dict[str, Any] = {
            "samples": self.count,
            "seed": int(self.draws.seed),
            "scenarios": self.file and f"sha256:{self.file.digest}",
            "load_sigma": self.draws.load_sigma,
            "ambient_sigma": self.draws.ambient_sigma,
        }
        if isinstance(self.file, WeatherScenarios):
            settings |= self.file.settings()
        if self.origins:
            settings[ORIGINS] = self.origins
        return settings


def _require_own_weather(grid: Grid, heat: ThermalModel) -> None:
    """Refuse a branch whose weather is NaN, because neither the files nor the study give any."""
    lacking = np.zeros(grid.topology.n_branch, bool)
    for name in heat._weather.values():
        lacking |= np.isnan(getattr(heat, name))
    if lacking.any():
        names = some(grid.topology.branch_names[row] for row in np.flatnonzero(lacking))
        raise InputError(
            f"Branch {names} has no weather, from the files or from the study. Give air and "
            "wind_speed under [weather], or files that cover it."
        )


def times_of(scenarios: Scenarios | None, count: int) -> np.ndarray | None:
    """The time labels of the first `count` scenarios, or None if they have no times."""
    times = scenarios.times if scenarios else None
    return times.labels[:count] if times else None


def time_variables(times: np.ndarray | None, complete: bool) -> dict[str, Variable]:
    """The scenarios' times, as variables of a result file.

    Until a run is complete, its `scenario` axis has only the finished blocks. Meanwhile the times
    are on an axis of their own.
    """
    if times is None:
        return {}
    if not complete:
        return labels(time=times)
    return labels(scenario=np.arange(len(times))) | {"time": Variable("scenario", "", times)}


def stored_names(store: str | Sequence[str], storable: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the arrays that the user asked to store, checked and without repeats."""
    names = tuple(dict.fromkeys([store] if isinstance(store, str) else store))
    for name in names:
        require_choice("array to store", name, storable, about="store")
    return names
