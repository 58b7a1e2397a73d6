"""The examples, and the code blocks of the README and the docs, run as they are written."""

import doctest
import inspect
import itertools
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import tdopf_jax as td
from tests.closeness import approx
from tests.commands import tdopf
from tests.places import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_PAGES = "README.md", "tutorial.md"
NUMBER = r"(-?\d+\.\d+)"


def blocks(page):
    fence = r"^```(python|text|console|toml|csv)\n(.*?)^```"
    return re.findall(fence, page.read_text(encoding="utf-8"), re.S | re.M)


def same_line(shown, printed):
    """Another processor may round a figure's last digit otherwise."""
    ours, theirs = (re.split(NUMBER, " ".join(line.split())) for line in (shown, printed))
    return ours[::2] == theirs[::2] and all(
        float(b) == pytest.approx(float(a), rel=1e-5, abs=1.5 * 0.1 ** len(a.partition(".")[2]))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def assert_shows(shown, printed):
    """In the manual, `...` stands for any number of lines."""
    lines, skipping = iter(printed.splitlines()), False
    for line in shown.splitlines():
        if line != "...":
            candidates = lines if skipping else itertools.islice(lines, 1)
            assert any(same_line(line, each) for each in candidates), f"{line}\nnot in\n{printed}"
        skipping = line == "..."


def test_output_that_differs_from_the_manual_is_caught():
    assert_shows("...\nCost 1.25 $/h", "Feasible\nCost 1.26  $/h")
    for shown in ("Cost 1.26 $/h", "...\nCost 1.29 $/h", "...\nCost 1.26 MW"):
        with pytest.raises(AssertionError):
            assert_shows(shown, "Feasible\nCost 1.26 $/h")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.name in FIRST_PAGES else pytest.mark.slow)
        for page in PAGES
        if blocks(page)
    ],
    ids=lambda page: page.name,
)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    """Blocks marked `sh` are not run: they install, take minutes, or need a cluster."""
    monkeypatch.chdir(tmp_path)
    if page.name != "tutorial.md":
        tdopf("example")
    names, printed = {}, None
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "text" and printed:
            assert_shows(code, printed)
        elif language == "csv":
            Path("hours.csv").write_text(code, encoding="utf-8")
        elif language == "toml":
            Path("study.toml").write_text(code, encoding="utf-8")
            weather = ["forecast.nc"] * ("coordinates" in code)
            assert td.load_study("study.toml", weather=weather).problem().names
        for command, shown in re.findall(r"^\$ tdopf (.*)\n((?:[^$].*\n)*)", code, re.M):
            done = tdopf(*shlex.split(command, comments=True))
            assert done.exit_code == 0, f"{command}: {done.stderr}"
            assert_shows(shown, done.stdout)
        printed = capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "CHANGELOG.md", *sorted(ROOT.glob("benchmarks/results/*.md"))],
    ids=lambda page: page.name,
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", [name for name in td.__all__ if callable(getattr(td, name))])
def test_a_public_name_explains_its_arguments_and_its_examples_hold(name):
    public = getattr(td, name)
    assert public.__doc__
    if not inspect.isclass(public):
        for argument in inspect.signature(public).parameters.values():
            assert re.search(rf"\b{argument.name}\b", public.__doc__), argument.name
            assert argument.annotation is not Any, argument.name
    names = {each: getattr(td, each) for each in td.__all__}
    examples = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(examples).failed


@pytest.mark.slow
def test_the_api_reference_has_every_public_name(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs" / "write_api.py", tmp_path], check=True)
    page = (tmp_path / "tdopf_jax.html").read_text(encoding="utf-8")
    described = re.findall(r'<section id="(\w+)">(?:(?!<section).)*?"docstring"', page, re.DOTALL)
    assert set(described) == set(td.__all__)


def example(name, *arguments):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)


@pytest.mark.slow
def test_learning_set_points():
    before, after, best = example("learn_set_points")
    assert best <= after < best + 0.1 * (before - best)


def test_estimating_thermal_parameters():
    true, estimated = example("estimate_rise")
    np.testing.assert_allclose(estimated, true, atol=2)


def test_the_sensitivity_of_loss_to_ambient(grid30):
    ambient, slopes = example("loss_and_ambient")
    up, down = (
        td.power_flow(grid30, td.RatedRise(30.0, ambient[2] + step)).loss for step in (0.5, -0.5)
    )
    assert slopes[2] == approx(up - down, rel=1e-4)


@pytest.mark.slow
def test_weather_and_cost(tmp_path):
    costs = example("weather_and_cost", tmp_path / "plot.png")
    assert costs["hot and still", "temperature limit"] > costs["hot and still", "static ratings"]
    assert (
        costs["cold and windy", "temperature limit"]
        < costs["cold and windy", "static ratings"] - 10
    )
    assert (tmp_path / "plot.png").stat().st_size > 10_000
