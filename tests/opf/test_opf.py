"""The interior-point method, against published optima, other optimisers and finite differences."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pypower.api import ppoption, runopf

import tdopf_jax as td
from tdopf_jax._opf.ipm.kernel import generate
from tests import dense, ipopt, networks
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.pglib import pglib_path, published_cost


@pytest.fixture(scope="module")
def study14():
    """Congested, with a little room left for heating."""
    study = td.load_study(pglib_path("case14_ieee__api"))
    study.tables.tables["bus"][:, 2] *= 0.98
    return replace(study, grid=study.grid.replace(load_p=0.98 * study.grid.load_p))


def test_the_generated_method_is_not_stale():
    stamp = r"// Traced by JAX \S+"
    for path, fresh in generate.headers().items():
        if re.findall(stamp, path.read_text()) != re.findall(stamp, fresh):
            pytest.skip("Another release of JAX traced it, and spells derivatives differently.")
        stale = path.read_text() != fresh
        assert not stale, "Run make generate, and build again."


@pytest.mark.parametrize("name", ["case5_pjm", "case89_pegase", "case300_ieee", "case1888_rte"])
def test_pglib(name):
    for form in (name, f"{name}__api", f"{name}__sad"):
        found = td.opf(td.load_study(pglib_path(form)).problem())
        assert found.feasible and found.cost == approx(published_cost(form), rel=5e-5)


def test_heated_against_ipopt():
    study = td.load_study(pglib_path("case89_pegase"))
    problem, heat = study.problem(rise=40), td.RatedRise(40.0)
    found = td.opf(problem)
    assert found.cost == approx(ipopt.optimum(study, 40, []), rel=1e-7)
    solved = problem.apply(found.x).replace(vm=found.flow.vm, va=found.flow.va)
    assert dense.worst_excess(solved, heat) <= 1e-6


def by_pypower(study):
    tables = {name: table.copy() for name, table in study.tables.tables.items()}
    case = tables | {"baseMVA": study.grid.topology.base_mva, "version": "2"}
    tolerances = {f"PDIPM_{name}TOL": 1e-10 for name in ("GRAD", "COMP", "COST")}
    return runopf(case, ppoption(VERBOSE=0, OUT_ALL=0, **tolerances))


def test_prices_match_pypower(study14):
    problem, theirs = study14.problem(), by_pypower(study14)
    found = td.opf(problem)
    np.testing.assert_allclose(found.price_p, theirs["bus"][:, 13], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.price_q, theirs["bus"][:, 14], rtol=1e-5, atol=1e-5)
    names, flows = study14.grid.topology.branch_names, theirs["branch"][:, 17:19].sum(axis=1)
    expected = {f"branch {names[row]}": flows[row] for row in np.flatnonzero(flows > 1e-4)}
    limits = found.summary(problem)["limits"]
    ours = {limit["element"]: limit["shadow_price"] for limit in limits if limit["kind"] == "flow"}
    assert expected and ours == pytest.approx(expected, rel=1e-4)


def test_the_shadow_price_of_a_temperature(study30):
    problem = study30.problem(max_temperature=42.0, flow_limit="none", outages="2-6")
    found = td.opf(problem)
    hot = [each for each in found.summary(problem)["limits"] if each["kind"] == "temperature"]
    cooler, warmer = (td.opf(problem.replace(max_temperature=42 + d)).cost for d in (-0.01, 0.01))
    assert hot and {each["unit"] for each in hot} == {"°C"}
    assert sum(each["shadow_price"] for each in hot) == approx((cooler - warmer) / 0.02, rel=1e-3)


def test_derivatives_match_finite_differences(study14):
    grid, costs = study14.grid, study14.costs
    problem = study14.problem(rise=30)

    def dispatch(change):
        changed = problem.replace(
            grid=grid.replace(
                load_p=grid.load_p + change[0] * (np.arange(14) == 3),
                rating=grid.rating * (1 + change[1] / 100),
            ),
            heat=td.RatedRise(30.0, 25 + change[2]),
            costs=costs.replace(
                polynomial=costs.polynomial * (1 + change[3] * (np.arange(5) == 1)[:, None] / 100)
            ),
        )
        found = td.opf(changed, tolerance=1e-10)
        return jnp.concatenate([found.cost[None], found.x, found.price_p])

    steps = 0.02 * np.eye(4)
    up, down = jax.jit(jax.vmap(dispatch))(np.r_[steps, -steps]).reshape(2, 4, -1)
    forward = jax.jit(jax.jacfwd(dispatch))(np.zeros(4)).T
    np.testing.assert_allclose(forward, (up - down) / 0.04, rtol=1e-3, atol=1e-5)
    weights = np.random.default_rng(0).normal(size=forward.shape[1])
    backward = jax.jit(jax.grad(lambda change: weights @ dispatch(change)))(np.zeros(4))
    np.testing.assert_allclose(backward, forward @ weights, rtol=1e-5)
    assert forward[0, 0] == approx(td.opf(problem).price_p[3], rel=1e-5)
    assert (np.abs(forward).max(axis=1) > 0.01).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_second_derivatives_match_differences_of_the_first(study14):
    grid, problem = study14.grid, study14.problem(rise=30)

    def dispatch(change):
        loaded = grid.replace(load_p=grid.load_p + change[0] * (np.arange(14) == 3))
        changed = problem.replace(grid=loaded, heat=td.RatedRise(30.0, 25 + change[1]))
        found = td.opf(changed, tolerance=1e-10)
        return jnp.concatenate([found.cost[None], found.x, found.price_p])

    slopes = jax.jit(jax.jacfwd(dispatch))
    differences = [(slopes(step) - slopes(-step)) / 0.2 for step in 0.1 * np.eye(2)]
    second = jax.jit(jax.hessian(dispatch))(np.zeros(2))
    np.testing.assert_allclose(second, np.stack(differences, axis=-1), rtol=1e-2, atol=1e-7)
    assert np.abs(second[0]).min() > 1e-5


def test_one_failed_scenario_changes_nothing_in_the_rest(study14):
    grid, problem = study14.grid, study14.problem(rise=30)

    def one(scale, ambient):
        return td.opf(
            problem.replace(
                grid=grid.replace(load_p=scale * grid.load_p), heat=td.RatedRise(30.0, ambient)
            )
        )

    def total(ambient, scales):
        found = jax.vmap(one, (0, None))(scales, ambient)
        return jnp.sum(found.cost, where=found.converged), found

    run = jax.jit(jax.grad(total, has_aux=True))
    slope, mixed = run(25.0, np.array([0.9, 3.0, np.nan, 0.8]))
    twice, sound = run(25.0, np.array([0.9, 0.8, 0.9, 0.8]))
    assert [td.OpfStatus(int(s)).label for s in mixed.status] == [
        "converged",
        "infeasible",
        "invalid_input",
        "converged",
    ]
    assert mixed.feasible.tolist() == [True, False, False, True]
    assert np.isnan(mixed.x[1:3]).all() and np.isnan(mixed.price_p[1:3]).all()
    np.testing.assert_array_equal(mixed.x[::3], sound.x[::3])
    assert slope == approx(twice / 2, rel=1e-12) and slope > 0


@pytest.mark.slow
def test_the_jax_path_takes_the_same_steps(study14, monkeypatch):
    def cost(problem, load_p):
        found = td.opf(problem.replace(grid=study14.grid.replace(load_p=load_p)))
        return found.cost, found

    native = td.opf(study14.problem(rise=30))
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    problem = study14.problem(rise=30)
    slope, found = jax.jit(jax.grad(cost, 1, has_aux=True))(problem, study14.grid.load_p)
    assert found.feasible and found.iterations == native.iterations
    np.testing.assert_allclose(found.x, native.x, atol=1e-7)
    np.testing.assert_allclose(slope, native.price_p, rtol=1e-5)


def small(load=60.0, rating=50.0):
    """One unit of at most 300 MW, and a line to one load."""
    buses, line = [(3, 0, 0, 0, 0), (1, load, 0, 0, 0)], (1, 2, 0.0, 0.03, 0, rating, 0, 0)
    grid = td.load_case(networks.tables(buses, [(1, 0, 1.0, 900)], [line]))
    return td.Problem(grid, td.Costs([[0, 10.0]]))


def test_an_infeasible_case_says_what_is_at_fault():
    for problem, kind, element, amount in (
        (small(), "flow", "branch 1-2", 10.0),
        (small(load=320.0, rating=0.0), "short_p", None, 20.0),
    ):
        found = td.opf(problem)
        summary = found.summary(problem)
        assert (summary["status"], summary["feasible"], summary["cost"]) == (
            "infeasible",
            False,
            None,
        )
        assert {fault["kind"] for fault in summary["faults"]} == {kind}
        assert element in (None, summary["faults"][0]["element"])
        assert sum(fault["amount"] for fault in summary["faults"]) == approx(amount, abs=0.05)


def test_valve_points_and_steps_take_a_second_solve(study30):
    stepped = replace(study30, taps=tuple(replace(tap, step=0.025) for tap in study30.taps))
    problem = stepped.problem(cost="valve-point")
    found = td.opf(problem)
    np.testing.assert_allclose(found.x[20:] * 40, np.round(found.x[20:] * 40), atol=1e-9)
    assert found.feasible and found.cost == approx(problem.evaluate(found.x).cost, rel=1e-8)
    assert jax.jit(td.opf)(problem).cost == approx(found.cost, rel=1e-8)


def test_the_command(tmp_path):
    found = tdopf_json("opf", "ieee30", "--outage", "1-2", "--write-case", tmp_path / "best.m")
    assert found["feasible"] and found["cost"] == found["objective"] == approx(824.9468, abs=1e-4)
    assert len(found["price_p"]) == len(found["price_q"]) == 30
    assert list(found["security_prices"]) == found["binding_outages"] == ["1-2"]
    assert td.power_flow(td.load_case(tmp_path / "best.m")).loss == approx(found["loss"])
    shown = tdopf("opf", "ieee30", "--outage", "1-2").stdout
    assert "FEASIBLE in the intact network and after 1 outage" in shown and "Nodal prices" in shown

    refused = tdopf("opf", "ieee30", "--outage", "28-27")
    assert refused.exit_code == 1 and "NOT FEASIBLE" in refused.stdout and "28-27" in refused.stdout
    cut_short = tdopf_json("opf", "ieee30", "--max-iterations", 2, status=1)
    assert (cut_short["status"], cut_short["cost"], cut_short["controls"]) == (
        "iteration_limit",
        None,
        None,
    )


def test_progress(study14):
    seen = []
    found = td.opf(study14.problem(), progress=lambda *figures: seen.append(figures))
    assert [each[0] for each in seen] == list(range(int(found.iterations) + 1))
    assert seen[-1][1] == approx(found.cost) and seen[-1][2] < 1e-8 < seen[0][2]


def test_solve_gives_the_same_prices(study30, tmp_path):
    problem = study30.problem(outages="1-2")
    local = td.opf(problem)
    for _ in range(2):  # the second reads them from the file
        found = td.solve(problem, study30.search, out=tmp_path / "run.h5", resume=True)
        np.testing.assert_allclose(found.price_p, local.price_p, rtol=1e-4)
        assert found.security_prices == pytest.approx(
            local.summary(problem)["security_prices"], rel=1e-3
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: td.opf(s), "opf takes a Problem"),
        (lambda s: td.opf(s.problem(), tolerance=0), "tolerance"),
        (lambda s: s.problem().replace(grid=networks.radial()), "costs for 6 of 1|another network"),
        (lambda s: s.problem().replace(grid=s.grid.replace(p_max=0.0)), "p_min is above p_max"),
        (lambda s: s.problem(max_temperature=80).replace(heat=None), "needs a thermal model"),
        (
            lambda s: jax.jit(lambda p: td.Problem(s.grid.replace(load_p=p), s.costs))(1.0),
            "replace",
        ),
    ],
)
def test_bad_input(study30, call, message):
    with pytest.raises(td.InputError, match=message):
        call(study30)
