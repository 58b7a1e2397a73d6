"""One self-contained HTML page, and its figures as files."""

import base64
import hashlib
import io
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib

from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._report import figures, summaries
from tdopf_jax._report.dispatch_summary import opf_summary, solve_summary
from tdopf_jax._report.figures import Plot
from tdopf_jax._report.maps import run_map
from tdopf_jax._report.parts import Part, Verdict
from tdopf_jax._report.period_figures import period_plots
from tdopf_jax._report.ratings_report import (
    Comparison,
    ratings_plots,
    ratings_summary,
    ratings_table,
)
from tdopf_jax._report.risk_figures import cost_against_risk, risk_over_time
from tdopf_jax._report.series_figures import series_plots
from tdopf_jax._report.series_summary import linking, scenario_names, series_summary
from tdopf_jax._report.side_by_side import SideBySide
from tdopf_jax._report.sweep_figures import sweep_plots
from tdopf_jax._report.sweep_summary import not_covered, sweep_inputs, sweep_summary
from tdopf_jax._runs.estimates.statistics import QUANTILES
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.ratings.result import Ratings
from tdopf_jax._runs.reader import Run, read_run
from tdopf_jax._runs.storage.files import save
from tdopf_jax._runs.storage.layout import FLOW_FIELDS, versions

FORMATS = ("png", "svg")
PAGE = "report.html"
_TITLES = {
    "solve": "Dispatch",
    "sweep": "Sweep",
    "opf": "Optimal power flows",
    "dispatch": "Optimal power flow",
}


class Page(NamedTuple):
    """What goes on a report's page."""

    title: str
    parts: Sequence[Part]
    plots: Iterable[Plot]
    """Give a generator. A figure that exists before `render` has the user's style, and not ours."""
    made_by: Mapping[str, str]
    """The version of each package, for the footer."""


def render(page: Page, formats: Sequence[str]) -> dict[str, bytes]:
    """The page and the figures, by file name."""
    files: dict[str, bytes] = {}
    images = {}
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for plot in page.plots:
            drawn = {}
            for suffix in {"png", *formats}:
                stream = io.BytesIO()
                plot.figure.savefig(stream, format=suffix, dpi=130)
                drawn[suffix] = stream.getvalue()
            files |= {f"{plot.name}.{suffix}": drawn[suffix] for suffix in formats}
            images[plot.name] = plot.caption, base64.b64encode(drawn["png"]).decode()
    return {PAGE: _html(page, images).encode(), **files}


def _html(page: Page, images: dict[str, tuple[str, str]]) -> str:
    """The page's HTML. `images` has each plot's caption, and its PNG in base 64.

    The verdict and the map lead, with the sentences that come before the first table.
    """
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    script = Path(__file__).with_name("tables.js").read_text(encoding="utf-8")
    parts = [part for part in page.parts if not isinstance(part, Verdict)]
    lead = list(itertools.takewhile(lambda part: isinstance(part, str), parts))
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        title=page.title,
        verdicts=[part for part in page.parts if isinstance(part, Verdict)],
        lead=lead,
        map=images.get("map"),
        parts=parts[len(lead) :],
        images=[image for name, image in images.items() if name != "map"],
        footer=", ".join(f"{name} {version}" for name, version in page.made_by.items()),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def write_page(
    path: Path, title: str, parts: Sequence[Part], plots: Iterable[Plot], overwrite: bool
) -> None:
    """Write the page of a command that stores no run."""
    files = render(Page(title, parts, plots, versions()), formats=())
    save({path: files[PAGE]}, overwrite)


def _write(page: Page, out: Path, format: str, overwrite: bool) -> Path:
    """Write the page alone, or a folder with the page and its figures. Returns the page's path."""
    if out.suffix.lower() in (".html", ".htm"):
        save({out: render(page, formats=())[PAGE]}, overwrite)
        return out
    files = render(page, formats=(format,))
    save({out / name: content for name, content in files.items()}, overwrite)
    return out / PAGE


def write_report(
    run: Run | Ratings | PathLike | Sequence[Run | PathLike],
    out: PathLike | None = None,
    *,
    format: str = "png",
    overwrite: bool = False,
) -> Path:
    """Draw a stored run, finished or not, and return the page's path.

    Args:
        run: A result file or its path, or else `Ratings`, which need an `out`. A list of series
            over the same times sets them side by side, beside the first.
        out: A name that ends in `.html` gets the page alone. Any other is a folder, which gets
            `report.html` and each figure. By default it is RUN_report, beside the run.
        format: Of the figures: `png` or `svg`.
        overwrite: Whether to replace files that exist.
    """
    require_choice("format", format, FORMATS)
    if isinstance(run, Ratings):
        if out is None:
            raise InputError("A report of ratings needs out, the page or the folder to write.")
        found = Comparison.of(run)
        said = [*ratings_summary(run, found), ratings_table(run, found)]
        page = Page("Line ratings", said, ratings_plots(run, found), versions())
        return _write(page, Path(out), format, overwrite)
    given = [run] if isinstance(run, Run | str | os.PathLike) else run
    runs = [each if isinstance(each, Run) else read_run(each) for each in given]
    if not runs:
        raise InputError("There is no run to report.")
    run = runs[0]
    if len(runs) > 1:
        both = SideBySide(runs)
        out = run.path.with_name(f"{run.path.stem}_comparison") if out is None else Path(out)
        page = Page("Options side by side", both.summary(), both.plots(), run.versions)
        return _write(page, out, format, overwrite)
    if run.kind not in _TITLES:
        raise InputError(f"{run.path} is a part of a reproduction, which has its own report.html.")
    if not run.finished:
        raise InputError(f"{run.path} has no finished block yet.")
    out = run.path.with_name(f"{run.path.stem}_report") if out is None else Path(out)
    title = f"{_TITLES[run.kind]} of {run.name}"
    page = Page(title, _run_summary(run), _run_plots(run), run.versions)
    return _write(page, out, format, overwrite)


def _run_summary(run: Run) -> list[Part]:
    """The sentences and tables of a stored run: how it was set up, and then what it found."""
    parts: list[Part] = [
        summaries.heading(
            run.name,
            run.grid,
            run.heat,
            run.settings["solver_path"],
            weather=run.settings.get("weather", ()),
        ),
        *run.settings.get(ORIGINS, ()),
        *summaries.in_time(
            run.heat,
            duration=run.settings.get("duration"),
            carry=run.settings.get("carry", False),
            acts="problem/ramp" in run.settings,
        ),
    ]
    if run.settings.get("outages"):
        parts += summaries.after_an_outage(run.settings)
        if run.kind != "sweep":
            parts += summaries.responses(run.settings)
    if not run.complete:
        parts.append(
            f"UNFINISHED: this shows {run.finished:,} of {run.count:,}. Use --resume for the rest."
        )
    if run.kind == "sweep":
        parts += summaries.reactive_limits(run.settings)
        parts.append(sweep_inputs(run.settings, run["problem/max_temperature"]))
        parts += not_covered(run.summary or {})
        parts += sweep_summary(
            run.grid, run.heat is not None, run["state"].tolist(), QUANTILES, run._estimates
        )
    elif run.kind == "opf":
        parts += linking(run.settings)
        parts += series_summary(scenario_names(run.get("time"), run["scenario"]), run, run.summary)
    elif run.kind == "dispatch" and run.summary:
        intact = {name: run[name][0] for name in FLOW_FIELDS}
        parts += opf_summary(run.grid, run.heat is not None, run.summary, intact)
    elif run.summary:
        parts += solve_summary(run.grid, run.heat is not None, run.summary, run)
    return parts


def _run_plots(run: Run) -> Iterable[Plot]:
    draw: dict[str, Callable[[Run], Iterable[Plot]]] = {
        "solve": figures.solve_plots,
        "sweep": partial(sweep_plots, levels=QUANTILES),
        "opf": lambda run: itertools.chain(
            risk_over_time(run), period_plots(run), series_plots(run)
        ),
        "dispatch": lambda run: cost_against_risk(run.summary or {}),
    }
    return itertools.chain(run_map(run), draw[run.kind](run))
