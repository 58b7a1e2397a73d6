"""The options that several commands share."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tdopf_jax._errors import InputError

Case = Annotated[
    str,
    Argument(metavar="CASE", help="ieee30, a case file (.m, .mat, .json) or a study file (.toml)."),
]
Rise = Annotated[
    float | None,
    Option(
        help="°C that a branch at its rating runs above air at the reference temperature, usually "
        "25 °C. It rises a little more in warmer air. [default: the study's, or none]"
    ),
]
Ambient = Annotated[float | None, Option(help="Air temperature, °C. [default: the study's, or 25]")]
Outage = Annotated[
    list[str] | None,
    Option(
        help="A contingency: 1-2, 1-2:2 (second circuit), gen:3, 1-2+gen:3, a study's own name, "
        "worst:5, "
        "all, all-gens or none. Repeat it for more. [default: the study's]"
    ),
]
OutageRating = Annotated[
    str | None, Option(metavar="A|B|C", help="The rating that holds after an outage. [default: A]")
]
MaxTemperature = Annotated[float | None, Option(help="Every branch's temperature limit, °C.")]
QLimits = Annotated[bool, Option("--q-limits", help="Hold generators to their reactive limits.")]
ReleaseQLimits = Annotated[
    bool,
    Option(
        "--release-q-limits",
        help="Hold generators to their reactive limits, and return each to voltage control when it "
        "can.",
    ),
]
Slack = Annotated[
    str,
    Option(
        metavar="single|distributed",
        help="Who takes up the imbalance: one unit, or all by the case's participation factors or "
        "else by Pmax.",
    ),
]
Islands = Annotated[
    str,
    Option(
        metavar="fail|drop",
        help="What to do when buses are cut off: fail, or drop them and solve the rest.",
    ),
]
FlowLimit = Annotated[
    str | None,
    Option(
        metavar="terminal|current|series|none",
        help="What a branch rating limits: the MVA or the current at its ends, the MVA in its "
        "series impedance, or nothing. [default: current if the study says so, else terminal]",
    ),
]
Cost = Annotated[
    str,
    Option(
        metavar="quadratic|valve-point",
        help="Which costs to use: the case's own, of any form, or the study's valve-point costs.",
    ),
]
LoadVmax = Annotated[float | None, Option(help="Highest voltage of a bus with no generator, p.u.")]
ViolationPrice = Annotated[
    float | None,
    Option(
        help="Let limits be broken after an outage, at this many $/h a p.u. [default: the study's, "
        "or never]"
    ),
]
OutageLimits = Annotated[
    str | None,
    Option(
        metavar="KIND,...",
        help="The limits that hold after an outage, from flow, temperature, voltage, angle, "
        "reactive and slack. [default: the study's, or all]",
    ),
]
OutageVmin = Annotated[
    float | None, Option(help="After an outage, every bus may fall to this voltage, p.u.")
]
OutageVmax = Annotated[
    float | None, Option(help="After an outage, every bus may rise to this voltage, p.u.")
]
Duration = Annotated[
    float | None,
    Option(
        metavar="SECONDS",
        help="After an outage, take the temperatures reached in this time from the intact "
        "network's. [default: the study's, or the steady state]",
    ),
]
IgnoreDcLines = Annotated[
    bool, Option("--ignore-dc-lines", help="Leave DC lines out, as MATPOWER does by default.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Out = Annotated[Path | None, Option(help="The HDF5 file to write as the run goes.")]
Resume = Annotated[bool, Option("--resume", help="Complete the run in --out.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")]
BlockSize = Annotated[
    int | None, Option(help="Trials or scenarios between saves. It never changes a result.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the blocks on this Dask cluster.")
]
WriteCase = Annotated[Path | None, Option(help="Save the solved network as a MATPOWER .m file.")]
Report = Annotated[
    Path | None,
    Option(metavar="PAGE.html", help="Also write the result as a page, with a map of the network."),
]
Format = Annotated[str, Option(metavar="png|svg", help="The file format of the figures.")]


def check_output(
    path: Path | None, overwrite: bool, option: str = "--write-case", suffix: str = ".m"
) -> None:
    """Before the work, not after it."""
    if path is None:
        return
    if path.suffix != suffix:
        raise InputError(f"{option} needs a file name that ends in {suffix}, not {path}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Use --overwrite to replace it.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}.")
