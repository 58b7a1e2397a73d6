"""The options that several commands share, and that the Python API does not declare."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tdopf_jax._errors import InputError
from tdopf_jax._flow.regulation.choice import REGULATE
from tdopf_jax._options import Options, option
from tdopf_jax._search.settings import STARTS, Search
from tdopf_jax._security.slack import SLACKS


@dataclass(frozen=True, kw_only=True)
class RiseOption(Options):
    rise: float | None = option(
        "°C that a branch at its rating runs above air at the reference temperature, usually "
        "25 °C. It rises a little more in warmer air. [default: the study's, or none]"
    )


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(RiseOption):
    ambient: float | None = option("Air temperature, °C. [default: the study's, or 25]")
    slack: str = option(
        "Who takes up the imbalance: one unit, or all by the case's participation factors or else "
        "by Pmax. Governors stop at their limits, and area-governors answer only their own area's "
        "outages.",
        "single",
        choices=SLACKS,
    )
    regulate: str | None = option(
        "Which of the case's automatic controls act: generators that regulate other buses, with "
        "switched shunts, tap changers or both. [default: as the case was solved, or else as its "
        "own program would]",
        choices=REGULATE,
    )
    ignore_dc_lines: bool = option("Leave DC lines out, as MATPOWER does by default.", False)
    ignore_unmodelled: bool = option(
        "Leave out the equipment and limits in the case that are not modelled.", False
    )


def _with_default(name: str, help: str) -> str:
    """The help text of a field of `Search`, followed by its default."""
    return f"{help} [default: the study's, or {getattr(Search, name)}]"


@dataclass(frozen=True, kw_only=True)
class SearchOptions(Options):
    """The fields of `Search`, and the problem's penalty. None leaves the study's value."""

    trials: int | None = option(_with_default("trials", "How many independent searches to run."))
    particles: int | None = option(_with_default("particles", "How many particles a swarm has."))
    iterations: int | None = option(_with_default("iterations", "The length of each search."))
    seed: int | None = option(_with_default("seed", "The seed of the random numbers."))
    start: str | None = option(
        "Whether the swarm starts around the smooth optimum or at random. [default: random for "
        "ieee30, else seeded]",
        choices=STARTS,
    )
    c1: float | None = option(
        _with_default("c1", "The pull on a particle toward its own best point.")
    )
    c2: float | None = option(
        _with_default("c2", "The pull on a particle toward the swarm's best.")
    )
    inertia_start: float | None = option(
        _with_default("inertia_start", "The particles' inertia weight at the first iteration.")
    )
    inertia_end: float | None = option(
        _with_default("inertia_end", "The particles' inertia weight at the last iteration.")
    )
    velocity_limit: float | None = option(
        _with_default(
            "velocity_limit", "A particle's longest move, as a share of a control's range."
        )
    )
    mutation: float | None = option(
        _with_default("mutation", "The scale of a mutation in the differential evolution.")
    )
    crossover: float | None = option(
        _with_default("crossover", "The chance that a child takes each control from the mutant.")
    )
    penalty: float | None = option(
        "The swarm's penalty on squared p.u. violations. [default: scaled to the costs]"
    )
    polish: bool | None = option(
        "Whether to take the best trials to a local optimum. [default: polish]"
    )


Case = Annotated[
    str,
    Argument(
        metavar="CASE", help="ieee30, a case file (.m, .mat, .raw, .json) or a study file (.toml)."
    ),
]
Outage = Annotated[
    list[str] | None,
    Option(
        help="A contingency: 1-2, 1-2:2 (second circuit), gen:3, 1-2+gen:3, a study's own name, "
        "worst:5, all, all-gens or none. Repeat it for more. [default: the study's]"
    ),
]
Store = Annotated[
    list[str] | None,
    Option(
        help="An array to keep by scenario in --out, such as vm, loss or all. Repeat it for more."
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the blocks on this Dask cluster.")
]
WriteCase = Annotated[Path | None, Option(help="Save the solved network as a MATPOWER .m file.")]
Report = Annotated[
    Path | None,
    Option(metavar="PAGE.html", help="Also write the result as a page, with a map of the network."),
]
Risk = Annotated[
    float | None,
    Option(
        metavar="CHANCE",
        help="Keep the chance of being insecure, in a sweep with the same options, within this.",
    ),
]
TimeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Then stop, with the best dispatch that has been checked."),
]
Format = Annotated[str, Option(metavar="png|svg", help="The file format of the figures.")]


def stored_arrays(store: list[str] | None, out: object) -> list[str]:
    """The names given with `--store`, each of which may list several with commas."""
    if store and out is None:
        raise InputError("--store needs --out, a file to store the arrays in.")
    return [name.strip() for names in store or () for name in names.split(",")]


def check_output(
    path: Path | None, overwrite: bool, option: str = "--write-case", suffix: str | None = ".m"
) -> None:
    """Refuses an output path that cannot be used, so that the user learns it before the work."""
    if path is None:
        return
    if suffix not in (path.suffix, None):
        raise InputError(f"{option} needs a file name that ends in {suffix}, not {path}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Use --overwrite to replace it.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}.")
