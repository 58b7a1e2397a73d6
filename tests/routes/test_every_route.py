"""Each problem has one cost, one set of prices and one verdict, by whichever route it is solved."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf.scopf import sizes
from tests.closeness import approx
from tests.routes.problems import CASES, HEAT, UNTRACED
from tests.thread_card import use_gpu_kernel

every_case = pytest.mark.parametrize("name", CASES)
EXHAUSTIVE = pytest.mark.slow, pytest.mark.exhaustive


class Answer(NamedTuple):
    cost: float
    objective: float
    price_p: np.ndarray
    price_q: np.ndarray
    feasible: bool
    covered: set[str]

    @classmethod
    def of(cls, problem, found):
        covered = set(np.array(problem.outages)[np.asarray(found.covered, bool)])
        figures = found.cost, found.objective, found.price_p, found.price_q
        return cls(*map(np.asarray, figures), bool(found.feasible), covered)


@cache
def on_the_kernel(name):
    problem = (CASES | UNTRACED)[name].problem()
    assert problem._formulation.dispatch_path == "native"
    return problem, td.opf(problem)


def assert_same(answer, name):
    expected = Answer.of(*on_the_kernel(name))
    assert (answer.feasible, answer.covered) == (expected.feasible, expected.covered)
    assert answer.cost == approx(expected.cost, rel=1e-6)
    assert answer.objective == approx(expected.objective, rel=1e-6)
    for ours, theirs in zip(answer[2:4], expected[2:4], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3, equal_nan=False)


@every_case
def test_the_outages_matter(name):
    """Otherwise the routes would agree whatever they did with them."""
    case, (problem, found) = CASES[name], on_the_kernel(name)
    assert found.converged and found.feasible == (case.price is None and name not in ("all", "bus"))
    assert found.objective > 1.001 * td.opf(case.problem(outages=())).objective
    assert found.covered.all() == (name != "all")
    if milder := case.criteria.keys() - {"islands", "max_temperature", "flow_limit"}:
        strict = {key: value for key, value in case.criteria.items() if key not in milder}
        options = {"outages": problem.outages, "rank_by": "violation", **strict}
        assert td.screen(problem.apply(found.x), HEAT, **options).violation[0] > 1e-3


@every_case
@pytest.mark.parametrize(("power", "bus"), [("p", 2), ("q", 4)])
def test_prices_are_finite_differences(name, power, bus):
    (problem, found), leaf = on_the_kernel(name), f"static_{power}"
    covered = CASES[name].problem(np.array(problem.outages)[np.asarray(found.covered)].tolist())

    def objective(change):
        loads = getattr(covered.grid, leaf) - change * (np.arange(7) == bus)
        return td.opf(covered.replace(grid=covered.grid.replace(**{leaf: loads}))).objective

    slope = (objective(0.02) - objective(-0.02)) / 0.04
    assert getattr(found, f"price_{power}")[bus] == approx(slope, rel=2e-4, abs=2e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name != "all"])
def test_the_order_of_the_outages(name):
    problem = CASES[name].problem(CASES[name].outages[::-1])
    assert_same(Answer.of(problem, td.opf(problem)), name)


@every_case
def test_outages_that_are_brought_in_by_rounds(name, monkeypatch):
    on_the_kernel(name)
    monkeypatch.setattr(sizes, "FEW_BUS_STATES", 0)
    problem = CASES[name].problem()
    assert_same(Answer.of(problem, td.opf(problem)), name)


@every_case
def test_jit(name):
    problem = on_the_kernel(name)[0]
    assert_same(Answer.of(problem, jax.jit(td.opf)(problem)), name)


@pytest.mark.slow
@every_case
def test_vmap(name):
    problem = on_the_kernel(name)[0]

    def at(scale):
        grid = problem.grid.replace(load_p=scale * problem.grid.load_p)
        return td.opf(problem.replace(grid=grid))

    found = jax.jit(jax.vmap(at))(np.array([0.9, 1.0]))
    assert_same(Answer.of(problem, jax.tree.map(lambda leaf: leaf[1], found)), name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [name if name == "priced" else pytest.param(name, marks=EXHAUSTIVE) for name in CASES],
)
def test_the_jax_path(name, monkeypatch):
    on_the_kernel(name)
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    for outages in (CASES[name].outages, CASES[name].outages[::-1])[: 1 + (name == "priced")]:
        problem = CASES[name].problem(outages)
        assert problem._formulation.solver_path == "jax"
        assert_same(Answer.of(problem, td.opf(problem)), name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        name if name in ("units", "governors") else pytest.param(name, marks=EXHAUSTIVE)
        for name in CASES | UNTRACED
    ],
)
def test_the_gpu_kernel(name, by_rows, monkeypatch):
    """By rows, a dispatch takes its outages' flows and their slopes from the kernel."""
    case, expected = (CASES | UNTRACED)[name], on_the_kernel(name)[1]
    use_gpu_kernel(monkeypatch)
    problem = case.problem()
    assert problem._formulation.dispatch_path == "cuda"
    with by_rows():
        found = td.opf(problem)
    assert found.feasible == expected.feasible
    assert found.covered.tolist() == expected.covered.tolist()
    assert found.objective == approx(expected.objective, rel=2e-5)
    if name in CASES:
        assert_same(Answer.of(problem, jax.jit(td.opf)(problem)), name)
        assert_one_verdict(case, problem, found)


@every_case
@pytest.mark.slow
def test_outages_that_are_held_by_rows(name, by_rows):
    problem, whole = on_the_kernel(name)
    with by_rows():
        found = td.opf(problem)
    assert found.converged and 0 <= found.stationarity < 1e-5 and whole.stationarity == 0
    assert (found.feasible, found.covered.tolist()) == (whole.feasible, whole.covered.tolist())
    assert found.objective == approx(whole.objective, rel=1e-5)
    for leaf in ("price_p", "price_q"):
        np.testing.assert_allclose(getattr(found, leaf), getattr(whole, leaf), rtol=1e-2, atol=2e-2)


@every_case
@pytest.mark.slow
def test_a_series_of_one_row(name, tmp_path):
    problem = on_the_kernel(name)[0]
    (tmp_path / "row.csv").write_text("load_scale\n1\n")
    series = td.opf_series(problem, tmp_path / "row.csv")
    figures = (series[key][0] for key in ("cost", "objective", "price_p", "price_q"))
    covered = set(np.array(problem.outages)[series["covered"][0]])
    assert_same(Answer(*figures, bool(series.feasible[0]), covered), name)


@pytest.mark.parametrize("name", [name for name in CASES if name != "duration"])
def test_linked_periods_that_nothing_ties(name):
    problem = on_the_kernel(name)[0]
    for period in td.opf_linked([problem, problem]).periods:
        assert_same(Answer.of(problem, period), name)


@pytest.mark.parametrize("name", ["duration", "governors", "q_limits", "regulate", "change load"])
def test_what_cannot_be_linked_is_refused_by_name(name):
    with pytest.raises(td.InputError, match=name):
        td.opf_linked([(CASES | UNTRACED)[name].problem()])


@pytest.mark.parametrize("name", ["redispatch", "switch_shunts", "unserved_price"])
def test_linked_periods_with_actions(name):
    problem, alone = on_the_kernel(name)
    for period in td.opf_linked([problem, problem]).periods:
        assert period.feasible == alone.feasible
        assert period.objective == approx(alone.objective, rel=2e-5)


def cost_with_a_store(problem, energy):
    problem = problem.replace(storage=[td.Storage(2, energy, 10.0, 0.95)])
    grid = problem.grid
    day = [problem.replace(grid=grid.replace(load_p=k * grid.load_p)) for k in (0.5, 1.0)]
    return td.opf_linked(day).cost


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_store_under_vmap_and_on_the_jax_path(monkeypatch):
    energies = np.array([2.0, 6.0])
    cost = partial(cost_with_a_store, CASES["hard"].problem())
    expected = [float(cost(each)) for each in energies]
    assert expected[1] < expected[0] - 10
    assert jax.jit(jax.vmap(cost))(energies).tolist() == approx(expected, rel=1e-6)
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    on_jax = cost_with_a_store(CASES["hard"].problem(), energies[0])
    assert on_jax == approx(expected[0], rel=1e-6)


@every_case
@pytest.mark.slow
def test_solve(name):
    found = td.solve(on_the_kernel(name)[0], trials=1, particles=4, iterations=2)
    figures = found.cost, found.objective, found.price_p, found.price_q
    assert_same(Answer(*figures, found.feasible, set(found.states[1:])), name)


@pytest.mark.parametrize("name", ["hard", "units"])
def test_solve_polishes_by_rows(name, by_rows):
    problem, whole = on_the_kernel(name)
    with by_rows():
        found = td.solve(problem, trials=1, particles=4, iterations=2)
    assert found.feasible == whole.feasible and found.objective == approx(whole.objective, rel=1e-5)
    np.testing.assert_allclose(found.price_p, whole.price_p, rtol=1e-2)


@every_case
@pytest.mark.slow
def test_screen_and_sweep_give_the_dispatch_its_own_verdict(name):
    assert_one_verdict(CASES[name], *on_the_kernel(name))


def assert_one_verdict(case, problem, found):
    grid = problem.apply(found.x).replace(gen_p=found.flow.gen_p)
    # A dispatch's units hold their voltage, and a reactive limit is one more limit to keep.
    options = {"outages": problem.outages, "q_limits": False, **case.criteria}
    summary = found.summary(problem)
    violated = {each["state"] for each in summary["violations"]} | set(summary["not_secured"])
    insecure = violated | summary["lost_load"].keys()

    screened = td.screen(grid, HEAT, **options)
    assert set(screened.name[~(screened.violation == 0)]) == insecure
    if isinstance(case.price, float):
        paid = case.price * screened.violation.sum()
        assert found.cost + paid == approx(found.objective, rel=1e-6)

    risks = td.sweep(grid, HEAT, samples=1, load_sigma=0.0, **options)
    anything = risks.other_chance_by_state[:, risks.other_events.index("anything"), 0]
    assert set(np.array(risks.states)[anything == 1]) == insecure


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if name == "q_limits" else ()) for name in UNTRACED],
)
@pytest.mark.slow
def test_what_cannot_be_traced_agrees_on_the_other_routes(name, by_rows, tmp_path):
    case, (problem, found) = UNTRACED[name], on_the_kernel(name)
    plain = replace(
        case, governors=False, criteria={}, remedies={"shunts": case.remedies.get("shunts", ())}
    )
    assert found.converged and found.feasible == (name != "unserved_price")
    assert found.objective > 1.001 * td.opf(case.problem(outages=())).objective
    if name != "change load":  # which is no remedy
        assert not td.opf(plain.problem()).objective < 1.0001 * found.objective
    with pytest.raises(td.InputError, match=name):
        jax.jit(td.opf)(problem)

    (tmp_path / "row.csv").write_text("load_scale\n1\n")
    others = [
        td.opf(case.problem(case.outages[::-1])),
        td.opf_series(problem, tmp_path / "row.csv"),
    ]
    with by_rows():
        others.append(td.opf(problem))
    search = partial(td.solve, problem, trials=1, particles=4, iterations=2)
    if case.remedies:
        for refused in (search, partial(problem.evaluate, found.x)):
            with pytest.raises(td.InputError, match=name):
                refused()
    else:
        others.append(search())
        grid = problem.apply(found.x).replace(gen_p=found.flow.gen_p)
        assert not td.screen(grid, HEAT, outages=case.outages, **case.criteria).violation.any()
    for each in others:
        assert each.feasible == found.feasible and each.objective == approx(
            found.objective, rel=2e-5
        )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", UNTRACED)
def test_what_cannot_be_traced_on_the_jax_path(name, monkeypatch):
    expected = on_the_kernel(name)[1]
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    found = td.opf(UNTRACED[name].problem())
    assert found.feasible == expected.feasible
    assert found.objective == approx(expected.objective, rel=2e-5)
