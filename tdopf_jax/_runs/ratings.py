"""`line_ratings`: each line's normal and emergency rating, for each row of a weather forecast."""

import csv
import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._batches import rows_at
from tdopf_jax._cases import read_scenarios
from tdopf_jax._errors import Argument, InputError, ModelWarning
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ampacity import ampacity
from tdopf_jax._physics.parameters import conductors, require_transient
from tdopf_jax._physics.thermal import WEATHER, Ieee738, ThermalModel
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.scenarios import in_scenario, model_for, times_of
from tdopf_jax._runs.storage.files import save
from tdopf_jax._security.criteria import temperature_limits
from tdopf_jax._topology import branch_key

EMERGENCY_SECONDS = 900.0
_RATINGS_AT_ONCE = 2**16
_COLUMNS = ("normal_a", "emergency_a", "normal_mva", "emergency_mva")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ratings:
    """What `line_ratings` returns. Ratings are (scenario, line), and MVA are at 1 p.u."""

    grid: Grid
    rows: np.ndarray
    """The branch row of each line, from 0. A branch that does not heat, or has no limit, has none.
    """
    times: np.ndarray | None
    """The text of the file's time column, if it has one."""
    normal_a: np.ndarray
    emergency_a: np.ndarray
    normal_mva: np.ndarray
    emergency_mva: np.ndarray
    basis: tuple[str, ...] = ()
    """By line, what its ratings rest on: `conductor`, `thermal_resistance` or an assumed `rise`."""

    def __repr__(self) -> str:
        return f"Ratings({len(self.rows)} lines, {len(self.normal_a)} scenarios)"

    def csv(self) -> str:
        """A row for each time and line. Ratings are rounded down to a tenth."""
        topology, stream = self.grid.topology, io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        first = "scenario" if self.times is None else "time"
        writer.writerow((first, "row", "from_bus", "to_bus", "circuit", *_COLUMNS, "basis"))
        ends = (topology.bus_number[end[self.rows]] for end in (topology.from_bus, topology.to_bus))
        circuits = [_as_text(branch_key(topology.branch_names[row]).circuit) for row in self.rows]
        lines = list(zip(self.rows + 1, *ends, circuits, strict=True))
        basis = self.basis or ("",) * len(lines)
        for scenario in range(len(self.normal_a)):
            when = scenario if self.times is None else _as_text(self.times[scenario])
            figures = np.floor(10 * np.array([getattr(self, k)[scenario] for k in _COLUMNS])).T / 10
            writer.writerows(
                (when, *line, *own, rests_on)
                for line, own, rests_on in zip(lines, figures.tolist(), basis, strict=True)
            )
        return stream.getvalue()

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save `csv()` at `path`, which is replaced only with `overwrite`."""
        save({Path(path): self.csv().encode()}, overwrite)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in set("=+-@") else cell


def _basis(grid: Grid, heat: ThermalModel) -> np.ndarray:
    given = np.nan if heat.thermal_resistance is None else heat.thermal_resistance
    kinds = isinstance(heat, Ieee738) and heat._has_conductor(), ~np.isnan(given)
    by_branch = [np.broadcast_to(each, grid.topology.n_branch) for each in kinds]
    return np.select(by_branch, ["conductor", "thermal_resistance"], "rise")


@jax.jit
def _amperes(
    grid: Grid, heat: ThermalModel, limits: tuple[Array, Array, Array], given: Any
) -> Array:
    normal, emergency, seconds = limits

    def one(own: dict[str, Array]) -> Array:
        weather: Any = in_scenario(grid, heat, own)[1]
        idle = conductors(grid, weather).warmed(normal, jnp.zeros_like(normal), jnp.array(jnp.inf))
        short_term = ampacity(
            grid, weather, emergency, start=jnp.maximum(normal, idle), after=seconds
        )
        return jnp.stack([ampacity(grid, weather, normal), short_term])

    return jax.vmap(one, out_axes=1)(given)


def line_ratings(
    grid: Grid,
    heat: ThermalModel,
    scenarios: PathLike,
    *,
    max_temperature: ArrayLike,
    emergency_temperature: ArrayLike,
    duration: float = EMERGENCY_SECONDS,
) -> Ratings:
    """Rate each branch that heats, in each scenario's weather.

    The normal rating is the steady current at `max_temperature`. The emergency rating takes a line
    that was at its normal rating to `emergency_temperature` in `duration` seconds.

    Args:
        grid: The network.
        heat: Its thermal model, which gives whatever weather the file does not.
        scenarios: A CSV, HDF5 or NetCDF file of weather.
        max_temperature: In °C, for all branches or for each.
        emergency_temperature: The same, for the emergency rating.
        duration: In seconds.
    """
    require_transient(grid, heat, duration, "duration")
    normal, emergency = (
        temperature_limits(grid, heat, t) for t in (max_temperature, emergency_temperature)
    )
    rows = np.flatnonzero(~np.isnan(ampacity(grid, heat, normal)))
    if not len(rows):
        raise InputError(
            "No branch both heats and has a max_temperature, so there is none to rate.",
            about="max_temperature",
        )
    if not duration > 0:
        raise InputError(
            Argument("duration"), " must be more than 0: in no time, no current heats a branch."
        )
    if not (np.isfinite(emergency) & (emergency >= normal))[rows].all():
        raise InputError(
            Argument("emergency_temperature"),
            " must be finite, and no lower than each line's normal limit.",
        )
    given = read_scenarios(scenarios, grid, heat)
    if not (fields := set(given.fields) & set(WEATHER)):
        raise InputError(f"{scenarios} gives no weather. Choose from: {', '.join(WEATHER)}.")
    if ignored := ", ".join(sorted(set(given.fields) - fields)):
        warnings.warn(
            f"{scenarios}: a rating does not depend on {ignored}.", ModelWarning, stacklevel=2
        )
    model_for(fields, heat)
    basis = _basis(grid, heat)[rows]
    if "conductor" in basis and "irradiance" not in fields and not np.any(vars(heat)["irradiance"]):
        warnings.warn(
            f"Neither {scenarios} nor the study gives an irradiance, so these are ratings for the "
            "night. In sunshine they are too high.",
            ModelWarning,
            stacklevel=2,
        )
    limits = (
        np.nan_to_num(normal, posinf=0.0),
        np.nan_to_num(emergency, posinf=0.0),
        np.float64(duration),
    )
    size, parts = min(max(_RATINGS_AT_ONCE // grid.topology.n_branch, 1), len(given)), []
    for start in range(0, len(given), size):
        own = rows_at(given.read(start, start + size), np.arange(size))
        parts.append(
            np.asarray(_amperes(grid, heat, limits, {k: own[k] for k in fields}))[..., rows]
        )
    amperes = np.concatenate(parts, axis=1)[:, : len(given)]
    mva = amperes * 3**0.5 * np.asarray(grid.base_kv)[grid.topology.to_bus[rows]] / 1e3
    figures = dict(zip(_COLUMNS, (*amperes, *mva), strict=True))
    return Ratings(
        grid=grid,
        rows=rows,
        times=times_of(given, len(given)),
        basis=tuple(basis.tolist()),
        **figures,
    )
