"""`tdopf ratings` and `tdopf conductors`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Option

import tdopf_jax as td
from tdopf_jax._cases.load import read_study
from tdopf_jax._cases.study_file.estimates import as_branch_file
from tdopf_jax._cli import options, studies
from tdopf_jax._cli.options import RiseOption
from tdopf_jax._cli.output import say
from tdopf_jax._report.terminal import plain
from tdopf_jax._runs.options import WEATHER_HELP

_MOST_RATINGS_HELD = 2**22
"""The most ratings to hold in memory. More are kept in a temporary file on their way to CSV."""


def ratings(
    case: options.Case,
    *,
    scenarios: Annotated[
        Path | None, Option(help="A CSV, HDF5 or NetCDF file of weather by branch.")
    ] = None,
    weather: Annotated[list[Path] | None, Option(metavar="FILE", help=WEATHER_HELP)] = None,
    emergency_temperature: Annotated[
        float, Option(help="The temperature that a line may reach in an emergency, °C.")
    ],
    max_temperature: Annotated[
        float | None, Option(help="A line's normal temperature limit, °C. [default: the study's]")
    ] = None,
    duration: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="How long an emergency lasts. [default: the study's, or 900]"
        ),
    ] = None,
    rating_cap: Annotated[
        float | None,
        Option(help="The highest rating, as a multiple of the case's own. [default: the study's]"),
    ] = None,
    confidence: Annotated[
        float | None,
        Option(help="The chance with which each rating must hold, by an ensemble or the sigmas."),
    ] = None,
    ambient_sigma: Annotated[float, Option(help="Deviation of the air temperature, °C.")] = 0.0,
    wind_sigma: Annotated[float, Option(help="Deviation of the wind speed, m/s.")] = 0.0,
    heating: RiseOption,
    out: Annotated[
        Path | None,
        Option(help="The file to write: CSV, or NetCDF if it ends in .nc. [default: print CSV]"),
    ] = None,
    report: options.Report = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give each line's normal and emergency rating for each hour of a weather forecast, as CSV."""
    from tdopf_jax._runs.ratings.job import EMERGENCY_SECONDS
    from tdopf_jax._runs.ratings.result import NETCDF_SUFFIXES

    options.check_output(report, overwrite, "--report", ".html")
    if out is not None and out.exists() and not overwrite:
        raise td.InputError(f"{out} exists. Use --overwrite to replace it.")
    study = studies.load(case, weather=weather)
    heat = study.heating(heating.rise)
    limit = study.max_temperature if max_temperature is None else max_temperature
    if heat is None or limit is None:
        raise td.InputError(
            "Ratings need a thermal model and a temperature limit: give --rise or a study file "
            "with weather, and --max-temperature."
        )
    if duration is None:
        duration = EMERGENCY_SECONDS if study.duration is None else study.duration
    is_netcdf = out is not None and out.suffix.lower() in NETCDF_SUFFIXES
    is_large = len(study.weather or ()) * study.grid.topology.n_branch > _MOST_RATINGS_HELD
    with TemporaryDirectory() as folder:
        netcdf_path = None
        if is_netcdf:
            netcdf_path = out
        elif is_large:
            netcdf_path = Path(folder, "ratings.nc")
        found = td.line_ratings(
            study.grid,
            heat,
            scenarios,
            max_temperature=limit,
            emergency_temperature=emergency_temperature,
            duration=duration,
            weather=study.weather,
            rating_cap=study.rating_cap if rating_cap is None else rating_cap,
            confidence=confidence,
            ambient_sigma=ambient_sigma,
            wind_sigma=wind_sigma,
            out=netcdf_path,
            overwrite=overwrite,
            timezone=study.timezone,
        )
        if report:
            td.write_report(found, report, overwrite=overwrite)
        if out is None:
            for part in found._csv_parts():
                print(plain(part), end="")
        elif not is_netcdf:
            found.write(out, overwrite=overwrite)
    say(
        f"Rated {len(found.rows):,} of {study.grid.topology.n_branch:,} branches for "
        f"{len(found.normal_a):,} scenarios. An emergency lasts {duration:g} s."
    )
    for sentence in found.origins:
        say(sentence)


def conductors(
    case: options.Case,
    *,
    out: Annotated[Path | None, Option(help="The CSV file to write. [default: print it]")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the conductors that a study leaves to "auto" as a branch file, for you to correct."""
    from tdopf_jax._runs.storage.files import save

    study = read_study(case, dc_lines=True, needs_weather=False)
    if not study.estimated:
        raise td.InputError(
            f'{study.name} has no conductor to estimate. Put conductor = "auto" under [weather] '
            "in a study file."
        )
    text = as_branch_file(study.grid.topology, study.estimated)
    if out is None:
        print(plain(text), end="")
        return
    save({out: text.encode()}, overwrite)
    say(f"To use it, name {out.name} as branches under [heat].")
