"""A Monte Carlo OPF: the sweep's draws, what it stores, and a series under every outage."""

import numpy as np
import pytest

import tdopf_jax as td
from tests.closeness import approx
from tests.commands import assert_same_bits, tdopf, tdopf_json

DRAWS = {"samples": 40, "load_sigma": 0.05, "ambient_sigma": 4.0, "seed": 7}
INPUTS = ["load_p", "load_q", "ambient"]


def test_it_solves_the_sweeps_scenarios(study30):
    problem = study30.problem()
    series = td.opf_series(problem, None, store=[*INPUTS, "price_p", "controls"], **DRAWS)
    risks = td.sweep(study30.grid, study30.heat, store=INPUTS, **DRAWS)
    for name in INPUTS:
        np.testing.assert_allclose(series[name], risks[name], rtol=1e-7)
    loads = {name: series[name][33] for name in INPUTS[:2]}
    heat = study30.heat.replace(ambient=series["ambient"][33])
    found = td.opf(problem.replace(grid=study30.grid.replace(**loads), heat=heat))
    assert series.cost[33] == approx(found.cost, rel=1e-8) and series.cost.std() > 1
    np.testing.assert_allclose(series["price_p"][33], found.price_p, rtol=1e-5)
    np.testing.assert_allclose(series["controls"][33], found.x, atol=1e-3)
    with pytest.raises(td.InputError, match="no array 'vm'"):
        series["vm"]


def test_the_command_stores_what_it_is_told_and_resumes(tmp_path, study30):
    def interrupt(finished, count):
        if finished:
            raise KeyboardInterrupt

    whole, resumed = tmp_path / "whole.h5", tmp_path / "resumed.h5"
    words = ["opf", "ieee30", "--store", "price_p,shadow_flow", "--store", "load_p"]
    words += [word for name, value in DRAWS.items() for word in (f"--{name}", value)]
    words = [str(word).replace("_sigma", "-sigma") for word in words]
    summary = tdopf_json(*words, "--out", whole)
    options = {"store": ["price_p", "shadow_flow", "load_p"], "block_size": 16, "name": "ieee30"}
    with pytest.raises(KeyboardInterrupt):
        td.opf_series(study30.problem(), None, out=resumed, progress=interrupt, **options, **DRAWS)
    assert td.read_run(resumed).finished == 16
    assert "--seed was 7" in tdopf(*words, "--seed", 8, "--out", resumed, "--resume").stderr
    assert tdopf_json(*words, "--out", resumed, "--resume") == summary
    assert_same_bits(resumed, whole)

    run = td.read_run(whole)
    assert run["price_p"].shape == (40, 30) and "vm" not in run
    assert summary["most_price_p"] == run["price_p"].max(axis=0).tolist()
    assert "Nodal prices" in td.write_report(run, tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--samples", 4, "--store", "vm"), "--store needs --out"),
        (("--samples", 4, "--store", "prices", "--out", "run.h5"), "Did you mean 'price_"),
        (("--load-sigma", 0.1), "--load-sigma needs --scenarios"),
        (("--samples", 4, "--write-case", "case.m"), "for one dispatch"),
    ],
)
def test_bad_options(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = tdopf("opf", "ieee30", *words)
    assert done.exit_code == 2 and message in done.stderr


def test_each_row_gives_up_its_own_outages(study30, tmp_path):
    """At half the load, 28-27 can be secured too."""
    scales, problem = np.array([1.0, 0.98, 0.5]), study30.problem(outages="all")
    (tmp_path / "day.csv").write_text("\n".join(["load_scale", *map(str, scales)]))
    series = td.opf_series(problem, tmp_path / "day.csv")
    for row, scale in enumerate(scales):
        loads = {name: scale * getattr(study30.grid, name) for name in INPUTS[:2]}
        alone = td.opf(problem.replace(grid=study30.grid.replace(**loads)))
        assert series.cost[row] == approx(alone.cost, rel=1e-7)
        assert series["covered"][row].tolist() == alone.covered.tolist()
    assert series["covered"].sum(axis=1).tolist() == [37, 37, 38]
    assert series.feasible.tolist() == [False, False, True]
