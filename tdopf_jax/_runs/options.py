"""The options of a run, and of the scenarios that it goes through."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdopf_jax._cases.renewables import PlantNames
from tdopf_jax._options import Options, option
from tdopf_jax._pytree import Numbers

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]
OnProgress = Callable[[int, int], None]
"""Called with the number of items finished, and their total."""

SAMPLES = 10_000
"""How many scenarios are drawn by default, when there is no file of them."""
LOAD_SIGMA = 0.1
"""The default relative deviation of each bus's load, when there is no file of scenarios."""
WEATHER_HELP = (
    "A NetCDF file of gridded weather, such as ERA5's or HRRR's, whose hours are the scenarios. "
    "Repeat it for more. The study must give the buses' coordinates."
)


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """Where a run is saved, where it is computed, and how it reports its progress."""

    out: PathLike | None = option("The HDF5 file to write as the run goes.", typed_as=Path | None)
    resume: bool = option("Complete the run in --out.", False)
    overwrite: bool = option("Replace outputs that exist.", False)
    block_size: int | None = option("Trials or scenarios between saves. It never changes a result.")
    name: str = "study"
    client: "Client | None" = None
    progress: OnProgress | None = None


@dataclass(frozen=True, kw_only=True)
class SamplingOptions(Options):
    """Which scenarios a run goes through: a file's rows, random draws, or both."""

    scenarios: PathLike | None = option(
        "A CSV, HDF5 or NetCDF file with a row of loads or weather for each scenario.",
        typed_as=Path | None,
    )
    weather: Any = option(WEATHER_HELP, metavar="FILE", typed_as=list[Path] | None)
    """A `Weather` in the Python interface, or the weather's files on the command line."""
    samples: int | None = option(
        "How many scenarios. With errors to draw, a file's rows may be used again and again. "
        f"[default: all of a file's, or {SAMPLES} drawn ones. For a risk, as many as the "
        "verdict can afford]"
    )
    load_sigma: float | None = option(
        f"Relative deviation of each bus's load. [default: {LOAD_SIGMA}, or 0 with a file]"
    )
    ambient_sigma: float = option("Deviation of the air temperature, °C.", 0.0)
    wind_sigma: float = option("Deviation of the wind speed, m/s.", 0.0)
    wind_power_sigma: float = option("Relative deviation of each wind plant's output.", 0.0)
    solar_power_sigma: float = option("Relative deviation of each solar plant's output.", 0.0)
    wind_units: PlantNames | None = option(
        "The wind plants, such as gen:3,static:7. [default: the study's]",
        metavar="UNIT,...",
        key="wind_units",
        typed_as=str | None,
    )
    solar_units: PlantNames | None = option(
        "The solar plants. [default: the study's]",
        metavar="UNIT,...",
        key="solar_units",
        typed_as=str | None,
    )
    correlation_length: float | None = option(
        "The distance over which errors in loads, outputs and weather are alike. [default: loads "
        "and outputs err apart, and the weather as one]",
        metavar="KM",
    )
    area_correlation: float = option(
        "The share of a load's or an output's variance that its whole area has in common.", 0.0
    )
    branch_outage_rate: Numbers | None = option(
        "The chance that each branch is out in a scenario. [default: the study's, or 0]",
        key="outage_rates",
        typed_as=float | None,
    )
    gen_outage_rate: Numbers | None = option(
        "The chance that each generator is out in a scenario. [default: the study's, or 0]",
        key="outage_rates",
        typed_as=float | None,
    )
    seed: int = option("The seed of the random numbers.", 0)
    timezone: str | None = option(
        "That of the scenarios' times that have no offset, such as Europe/Berlin. [default: the "
        "study's]"
    )


@dataclass(frozen=True, kw_only=True)
class LinkOptions(Options):
    """How the rows of a series follow each other in time."""

    linked: bool = option(
        "Solve the rows as periods of one problem, with ramp limits and stores. A series with a "
        "store is always linked.",
        False,
    )
    carry: bool = option("Link the rows, and let temperatures follow from the last row's.", False)
    interval: float | None = option(
        "The time between linked rows. [default: from the file's times]", metavar="SECONDS"
    )
    window: float | None = option(
        "Link the rows, and solve so many hours at a time. [default: all at once]", metavar="HOURS"
    )
    lookahead: float | None = option(
        "The further hours that each window plans for. [default: as many as its own]",
        metavar="HOURS",
    )
