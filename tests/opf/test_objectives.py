"""Least loss, voltage deviation and emissions, and a user's own function in the swarm."""

from dataclasses import replace

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdopf_jax as td
from tests import ipopt
from tests.closeness import approx
from tests.commands import assert_same_bits, tdopf, tdopf_json
from tests.pglib import pglib_path
from tests.routes.problems import CASES

SMALL_SWARM = {"trials": 2, "particles": 6, "iterations": 5, "start": "random"}


def emission_table(grid):
    """Made-up curves, as (unit, 5): a + bP + cP² + d exp(eP)."""
    size = np.maximum(np.asarray(grid.p_max), 1.0)
    a, b, c, d, e = np.random.default_rng(0).uniform(0.5, 1.5, (5, len(size)))
    return np.column_stack([a, 0.4 * b, 0.3 * c / size, 0.02 * d * size, 2 * e / size])


def as_emissions(table):
    return td.Emissions(table[:, :3], exp_scale=table[:, 3], exp_rate=table[:, 4])


@pytest.mark.parametrize("name", ["case30_as", "case57_ieee", "case118_ieee"])
@pytest.mark.parametrize(
    "weights",
    [
        {"loss": 1},
        {"voltage-deviation": 1},
        {"emissions": 1},
        {"cost": 1, "loss": 40, "voltage-deviation": 500, "emissions": 10},
    ],
    ids=lambda weights: "+".join(weights),
)
def test_heated_against_ipopt(name, weights):
    study = td.load_study(pglib_path(name))
    table = emission_table(study.grid)
    found = td.opf(replace(study, emissions=as_emissions(table)).problem(rise=30, minimise=weights))
    expected = ipopt.Model(study, 30, minimise=weights, emissions=table).solve()
    assert found.feasible and found.objective == approx(expected, rel=1e-5)


def test_the_loss_that_is_minimised_is_what_the_branches_lose():
    """This network's shunts take MW too, and those are load."""
    problem = td.load_study(pglib_path("case89_pegase")).problem(rise=30, minimise="loss")
    found = td.opf(problem)
    assert problem.grid.shunt_g.any()
    assert found.objective == approx((found.flow.p_from + found.flow.p_to).sum(), rel=1e-6)
    assert found.cost > 1.001 * td.opf(problem.replace(minimise="cost")).cost


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_slope_in_a_weight_is_its_term():
    problem = CASES["hard"].problem()

    def least(weight):
        return td.opf(problem.replace(minimise={"cost": 1.0, "loss": weight})).objective

    loss = td.opf(problem.replace(minimise="cost,loss=20")).flow.loss
    assert jax.grad(least)(20.0) == approx(loss, rel=1e-5)


@pytest.mark.parametrize(
    ("minimise", "message"),
    [
        ("los", "Did you mean 'loss'"),
        ("cost+loss", "cost,loss=50"),
        ("loss=-1", "weight of 0 or more"),
        ("loss=nan", "weight of 0 or more"),
        ("loss=0", "weight above 0"),
        ("loss,loss=2", "more than one loss"),
        ("emissions", r"\[\[emissions\]\]"),
        (["loss"], "takes names as text"),
    ],
)
def test_an_objective_that_makes_no_sense(minimise, message, study30):
    with pytest.raises(td.InputError, match=message):
        study30.problem(minimise=minimise)


def test_a_rate_that_is_for_a_pu_is_refused(study30):
    emissions = td.Emissions(np.ones((6, 1)), exp_scale=2e-4, exp_rate=2.857)
    with pytest.raises(td.InputError, match="must be for a MW"):
        replace(study30, emissions=emissions).problem(minimise="emissions")


def test_emissions_from_a_study_in_each_command(tmp_path, study30):
    table = emission_table(study30.grid)
    entries = [
        f"[[emissions]]\ngen = {gen}\na = {a}\nb = {b}\nc = {c}\nd = {d}\ne = {e}\n"
        for gen, (a, b, c, d, e) in enumerate(table.tolist(), 1)
    ]
    path = tmp_path / "study.toml"
    path.write_text('case = "ieee30"\nminimise = "emissions"\n' + "".join(entries))
    shown = tdopf_json("opf", path)
    output = np.asarray(td.opf(td.load_study(path).problem()).flow.gen_p)
    a, b, c, d, e = table.T
    emitted = (a + b * output + c * output**2 + d * np.exp(e * output)).sum()
    assert shown["objective"] == approx(emitted) == approx(shown["terms"]["emissions"])

    swarm = "--trials", 1, "--particles", 4, "--iterations", 2
    assert tdopf_json("solve", path, *swarm)["objective"] == approx(emitted, rel=1e-6)
    assert tdopf_json("opf", path, "--minimise", "cost")["terms"]["emissions"] > 1.01 * emitted
    assert f"Objective (emissions) {emitted:.7g} t/h" in tdopf("opf", path).stdout

    path.write_text('case = "ieee30"\n' + "".join(entries[:-1]))
    with pytest.raises(td.InputError, match="list generator 6 too"):
        td.load_study(path)


def test_a_series_is_stored_in_the_unit_of_its_objective(tmp_path):
    problem = CASES["hard"].problem(outages=()).replace(minimise="loss")
    (tmp_path / "rows.csv").write_text("load_scale\n1\n0.9\n")
    series = td.opf_series(problem, tmp_path / "rows.csv", out=tmp_path / "series.h5")
    assert series["objective"][0] == approx(td.opf(problem).flow.loss, rel=1e-6)
    with h5py.File(tmp_path / "series.h5") as file:
        assert file["objective"].attrs["units"] == "MW" and file["cost"].attrs["units"] == "$/h"
    td.write_report(tmp_path / "series.h5", tmp_path / "page.html")
    assert "Objective (loss) from" in (tmp_path / "page.html").read_text(encoding="utf-8")


def hottest_branch(grid, flow):
    return flow.temperature.max()


def test_the_swarm_minimises_a_function():
    plain = CASES["hard"].problem(outages=())
    problem = plain.replace(minimise=hottest_branch)
    found = td.solve(problem, trials=2, particles=12, iterations=40)
    flow = td.power_flow(found.grid, td.RatedRise(30.0))
    assert found.feasible and found.objective == approx(flow.temperature.max(), rel=1e-6)
    assert found.objective == approx(found.trial_objectives.min())
    assert found.objective < td.opf(plain).flow.temperature.max() - 5
    assert np.isnan(found.price_p).all() and "not polished" in found.no_prices


def test_a_function_and_a_named_term_take_the_same_steps():
    plain = CASES["hard"].problem(outages=())
    own = td.solve(plain.replace(minimise=lambda grid, flow: flow.loss), **SMALL_SWARM)
    named = td.solve(plain.replace(minimise="loss"), polish=False, **SMALL_SWARM)
    assert own.feasible and own.trial_objectives == approx(named.trial_objectives, rel=1e-5)


def test_a_function_has_a_history_file_and_a_report(tmp_path):
    problem = CASES["hard"].problem(outages=()).replace(minimise=hottest_branch)
    swarm = SMALL_SWARM | {"trials": 12, "block_size": 1}
    found = td.solve(problem, out=tmp_path / "whole.h5", **swarm)
    assert td.read_run(tmp_path / "whole.h5").summary["objective"] == approx(found.objective)
    td.write_report(tmp_path / "whole.h5", tmp_path / "page.html")
    assert "Objective (function)" in (tmp_path / "page.html").read_text(encoding="utf-8")

    def stop(done, total):
        if 0 < done < total:
            raise KeyboardInterrupt

    options = {"out": tmp_path / "cut.h5", **swarm}
    with pytest.raises(KeyboardInterrupt):
        td.solve(problem, progress=stop, **options)
    other = problem.replace(minimise=lambda grid, flow: flow.temperature.mean())
    with pytest.raises(td.InputError, match="function"):
        td.solve(other, resume=True, **options)
    td.solve(problem, resume=True, **options)
    assert_same_bits(tmp_path / "cut.h5", tmp_path / "whole.h5")


def test_a_function_that_is_not_finite_never_wins():
    def only_when_low(grid, flow):
        return jnp.where(flow.gen_p[0] < 70, flow.loss, jnp.nan)

    found = td.solve(CASES["hard"].problem(()).replace(minimise=only_when_low), **SMALL_SWARM)
    assert np.isfinite(found.objective) and found.flows.gen_p[0, 0] < 70


def test_only_the_swarm_takes_a_function(tmp_path):
    problem = CASES["hard"].problem().replace(minimise=hottest_branch)
    with pytest.raises(td.InputError, match="solve"):
        td.opf(problem)
    with pytest.raises(td.InputError, match="solve"):
        td.opf_series(problem, samples=1)
    with pytest.raises(td.InputError, match="one number"):
        td.solve(problem.replace(minimise=lambda grid, flow: flow.vm), **SMALL_SWARM)
