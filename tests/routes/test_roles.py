"""A value that decides what a unit does is used on every route, or else refused."""

from functools import cache

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf.units import _DECIDING_LEAVES
from tests import networks
from tests.closeness import approx
from tests.routes.problems import HEAT, network

INF, OUTAGES = np.inf, ("2-3", "2-6")


@cache
def case():
    """Units 0 and 3 are at the reference. Unit 4 has no range of either kind. Buses 2 and 5 have a
    DC line between them.
    """
    plain, costs = network(1)
    buses = zip([3, 1, 1, 2, 1, 2, 1], plain.load_p.tolist(), plain.load_q.tolist(), strict=True)
    ends = zip(plain.topology.from_bus + 1, plain.topology.to_bus + 1, strict=True)
    columns = plain.r.tolist(), plain.x.tolist(), plain.b.tolist(), plain.rating.tolist()
    tables = networks.tables(
        [(*bus, 0, 0) for bus in buses],
        [(bus, 10, 1.02, 90) for bus in (1, 4, 6, 1, 3)],
        [(*own, *line, 0, 0) for own, *line in zip(ends, *columns, strict=True)],
    )
    tables["dcline"] = np.array([[2, 5, 1, 5, 0, 0, 0, 1, 1, 0, 10, -5, 5, -5, 5, 0.1, 0.02]])
    grid = td.load_case(tables).replace(
        p_max=np.array([160, 110, 110, 60, 0.0]),
        q_min=np.array([-90, -90, -90, -90, 0.0]),
        q_max=np.array([90, 90, 90, 90, 0.0]),
        v_min=0.96,
        v_max=1.06,
    )
    return grid, td.Costs(np.vstack([costs.polynomial, [[0, 12, 0.03], [0, 5, 0.03]]]))


# Each change, and whether a traced solve can use it without outages and with them.
CHANGES = [
    ("p_min", [0, 20, 0, 0, 0], True, True),
    ("p_min", [0, 0, 0, 0, -5], False, False),
    ("p_max", [160, 0, 110, 60, 0], True, True),
    ("p_max", [0, 110, 110, 60, 0], True, False),
    ("p_max", [160, 110, 110, 60, 30], False, False),
    ("q_min", [-90, -90, -90, -90, -9], False, False),
    ("q_min", [-90, 5, -90, -90, 0], True, True),
    ("q_max", [90, 90, 90, 90, 9], False, False),
    ("q_max", [90, 90, 5, 90, 0], True, True),
    ("gen_in_service", [1, 0, 1, 1, 1], True, False),
    ("gen_in_service", [1, 1, 1, 0, 1], True, False),
    ("gen_in_service", [0, 1, 1, 1, 1], False, False),
    ("gen_in_service", [1, 1, 1, 1, 0], True, True),
    ("participation", [1, 1, 0, 0, 0], True, False),
    ("curve_q_min", [-INF, 5, -INF, -INF, -INF], False, False),
    ("curve_q_max", [INF, 5, INF, INF, INF], False, False),
    ("dc_p_min", [10], True, True),
    ("dc_p_max", [2], True, True),
    ("dc_q_min_from", [2], True, True),
    ("dc_q_max_from", [-2], True, True),
    ("dc_q_min_to", [2], True, True),
    ("dc_q_max_to", [-2], True, True),
    ("dc_loss_fixed", [1], False, False),
    ("dc_loss_share", [0.1], False, False),
    ("dc_in_service", [0], False, False),
]


def leaves_with(leaf, values):
    grid = case()[0]
    own = {name: np.asarray(getattr(grid, name)) for name in _DECIDING_LEAVES}
    return own | {leaf: np.array(values, own[leaf].dtype)}


def test_every_deciding_leaf_is_varied():
    assert {change[0] for change in CHANGES} == set(_DECIDING_LEAVES)


@pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
@pytest.mark.parametrize("outages", [(), pytest.param(OUTAGES, marks=pytest.mark.slow)])
@pytest.mark.parametrize("route", ["jit", pytest.param("vmap", marks=pytest.mark.slow)])
def test_a_traced_value_is_used_or_invalid(route, outages):
    grid, costs = case()
    problem = td.Problem(grid, costs, HEAT, outages=outages)

    def solved(leaves):
        found = td.opf(problem.replace(grid=grid.replace(**leaves)))
        return found.status, found.cost, found.feasible

    changed = [leaves_with(leaf, values) for leaf, values, *_ in CHANGES]
    if route == "jit":
        found = list(map(jax.jit(solved), changed))
    else:
        batch = jax.tree.map(lambda *each: np.stack(each), *changed)
        found = list(zip(*jax.jit(jax.vmap(solved))(batch), strict=True))

    for change, leaves, (status, cost, feasible) in zip(CHANGES, changed, found, strict=True):
        if not change[2 + bool(outages)]:
            assert status == td.OpfStatus.INVALID_INPUT and np.isnan(cost), change
            continue
        alone = td.opf(td.Problem(grid.replace(**leaves), costs, HEAT, outages=outages))
        assert (status, feasible) == (alone.status, alone.feasible), change
        assert not alone.converged or cost == approx(alone.cost, rel=1e-6), change


def test_the_outage_of_a_unit_under_jit_and_vmap(study30):
    problem, grid = study30.problem(), study30.grid

    def cost(outage):
        return td.opf(problem.replace(grid=td.without(grid, outage))).cost

    costs = jax.jit(jax.vmap(cost))(td.contingencies(grid, ["none", "gen:2"]))
    assert costs.tolist() == approx([801.54, 853.41], abs=0.005)
    assert cost("gen:2") == approx(costs[1], rel=1e-7)


def test_a_traced_cost_cannot_gain_a_kind_of_term():
    grid, costs = network(1)
    problem = td.Problem(grid, costs)

    def violation(slopes):
        changed = problem.replace(costs=costs.replace(slopes=slopes))
        return changed.evaluate(problem.upper).violation

    found = jax.vmap(violation)(np.stack([np.zeros((3, 1)), np.ones((3, 1))]))
    assert np.isfinite(found).tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
def test_replace_chooses_the_roles_afresh_each_time():
    grid, costs = case()
    first = td.Problem(grid.replace(p_max=np.array([20, 110, 110, 60, 0.0])), costs)
    stopped = first.replace(grid=td.without(first.grid, "gen:2"))
    again = stopped.replace(
        grid=stopped.grid.replace(
            p_max=np.append(grid.p_max, first.grid.p_max[5:]), gen_in_service=True
        )
    )
    assert again.names == td.Problem(grid, costs).names != first.names


@pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
@pytest.mark.parametrize("outages", ["all", pytest.param(OUTAGES, marks=pytest.mark.slow)])
def test_the_rows_of_a_series_are_lone_solves(outages, tmp_path):
    """In the second row the case's slack has nothing to give."""
    grid, costs = case()
    rows = [(1.0, 160), (1.0, 0), (0.6, 160)]
    lines = ["load_scale,p_max:1", *(f"{scale},{p_max}" for scale, p_max in rows)]
    (tmp_path / "hours.csv").write_text("\n".join(lines))
    problem = td.Problem(grid, costs, HEAT, outages=outages)
    series = td.opf_series(problem, tmp_path / "hours.csv")
    for row, (scale, p_max) in enumerate(rows):
        loads = {name: scale * getattr(grid, name) for name in ("load_p", "load_q")}
        own = grid.replace(p_max=grid.p_max.at[0].set(p_max), **loads)
        alone = td.opf(td.Problem(own, costs, HEAT, outages=outages))
        assert series["covered"][row].tolist() == alone.covered.tolist()
        assert series.feasible[row] == alone.feasible
        assert series.cost[row] == approx(alone.cost, rel=1e-6)
        outputs = problem.apply(series["controls"][row]).gen_p
        np.testing.assert_allclose(outputs[1:4], alone.flow.gen_p[1:4], atol=1e-3)


def test_a_unit_that_a_traced_value_stops_breaks_no_limit_at_no_output(study30):
    problem = study30.problem(outages=())
    on = np.arange(6) != 5

    def stopped(on):
        return problem.replace(grid=problem.grid.replace(gen_in_service=on))

    found = td.opf(stopped(on))
    by_name = dict(zip(stopped(on).names, np.asarray(found.x), strict=True)) | {"gen_p:6": 0.0}
    x = np.array([by_name.get(name, 1.0) for name in problem.names])
    scores = jax.jit(lambda on: stopped(on).evaluate(x))(on)
    assert scores.feasible and scores.cost == approx(float(found.cost), rel=1e-6)
