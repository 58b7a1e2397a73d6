"""Stored dispatches as a sweep's controls, and stored sets as Parquet."""

import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

import tdopf_jax as td
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.places import PUBLIC
from tests.routes.problems import HEAT, UNTRACED


def test_one_dispatch_is_stored_whole(tmp_path, study30):
    out = tmp_path / "one.h5"
    found = tdopf_json("opf", "ieee30", "--outage", "1-2", "--out", out)
    run = td.read_run(out)
    assert run.kind == "dispatch" and run["price_p"].tolist() == found["price_p"]
    assert run["priced_state"].tolist() == ["intact", "1-2"] and run["shadow_prices/flow"][1].any()
    flow = td.power_flow(run.dispatched(study30.grid), study30.heat)
    assert flow.loss == approx(found["loss"], rel=1e-6)
    assert "FEASIBLE in the intact" in td.write_report(out).read_text(encoding="utf-8")
    assert "exists" in tdopf("opf", "ieee30", "--out", out).stderr


@pytest.mark.slow
@pytest.mark.skipif(not PUBLIC.exists(), reason="It needs the public RAW files.")
def test_a_series_is_swept_from_its_own_voltages(tmp_path):
    """This case's own voltages are no start for a power flow."""
    (tmp_path / "rows.csv").write_text("load_scale\n0.8\n1\n")
    words = PUBLIC / "psse" / "case16_all_components.raw", "--scenarios", tmp_path / "rows.csv"
    words += "--regulate", "none"
    tdopf_json("opf", *words, "--out", tmp_path / "day.h5")
    assert tdopf_json("sweep", *words, "--controls", tmp_path / "day.h5")["insecure"][0] == 0


def test_no_dispatch_is_no_controls(tmp_path, study30):
    problem = study30.problem()
    problem = problem.replace(grid=problem.grid.replace(load_p=3 * problem.grid.load_p))
    td.write_dispatch(tmp_path / "none.h5", td.opf(problem), problem)
    assert "NOT FEASIBLE" in td.write_report(tmp_path / "none.h5").read_text(encoding="utf-8")
    with pytest.raises(td.InputError, match="has no dispatch"):
        td.sweep(study30.grid, controls=tmp_path / "none.h5")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_automatic_controls_keep_the_dispatchs_schedules(tmp_path):
    case = UNTRACED["regulate"]
    problem = case.problem()
    found = td.opf(problem)
    td.write_dispatch(tmp_path / "one.h5", found, problem)
    options = {"samples": 1, "load_sigma": 0, "q_limits": False, "outages": case.outages}
    swept = td.sweep(problem.grid, HEAT, controls=tmp_path / "one.h5", store="vm", **options)
    np.testing.assert_allclose(swept["vm"][0], problem.flows(found.x).vm, atol=1e-6)


def test_each_row_of_a_series_has_its_own_controls(tmp_path, study30):
    rows = tmp_path / "rows.csv"
    rows.write_text("time (h),load_scale,outage\n0,0.6,\n1,1,2-6\n2,3,\n3,1.1,gen:3\n")
    problem = study30.problem().replace(storage=[td.Storage(4, 40, 20, 0.95)])
    series = td.opf_series(problem, rows, out=tmp_path / "day.h5")
    assert np.nanmax(series["storage_p"]) > 5 and series.feasible.tolist() == [1, 1, 0, 1]
    options = {"controls": tmp_path / "day.h5", "q_limits": False}
    swept = td.sweep(study30.grid, study30.heat, scenarios=rows, store=["vm", "gen_p"], **options)
    np.testing.assert_allclose(swept["vm"][:, 0], series["vm"], atol=1e-6)
    np.testing.assert_allclose(swept["gen_p"][:, 0], series["gen_p"], atol=1e-4)
    assert swept.insecure[0] == 0.25

    with pytest.raises(td.InputError, match="Give those rows too"):
        td.sweep(study30.grid, **options)
    (tmp_path / "short.csv").write_text("load_scale\n1\n")
    with pytest.raises(td.InputError, match="has 4 dispatches, and the scenarios have 1 rows"):
        td.sweep(study30.grid, scenarios=tmp_path / "short.csv", **options)


def test_a_drawn_series_is_swept_in_its_own_scenarios(tmp_path, study30):
    draws = {"load_sigma": 0.02, "wind_power_sigma": 0.2, "wind_units": "gen:3"}
    series = td.opf_series(study30.problem(), samples=4, out=tmp_path / "set.h5", **draws)
    sweep = partial(td.sweep, study30.grid, study30.heat, controls=tmp_path / "set.h5")
    with warnings.catch_warnings(action="error", category=td.ModelWarning):
        swept = sweep(store="gen_p", q_limits=False, **draws)
    np.testing.assert_allclose(swept["gen_p"][:, 0], series["gen_p"], atol=1e-4)
    with pytest.warns(td.ModelWarning, match="made for its own draws"):
        sweep(load_sigma=0.02)
    with pytest.raises(td.InputError, match="more than the 4"):
        sweep(samples=5, **draws)


@pytest.fixture(scope="module")
def training_set(tmp_path_factory):
    out = tmp_path_factory.mktemp("set") / "set.h5"
    draws = "--samples", 48, "--branch-outage-rate", 0.02, "--gen-outage-rate", 0.03
    assert tdopf("opf", "ieee30", *draws, "--out", out).exit_code == 1
    return td.read_run(out)


def test_a_table_for_each_kind_of_element(training_set, tmp_path, study30):
    assert tdopf("export", training_set.path, "--out", tmp_path / "set").exit_code == 0
    tables = {path.stem: pd.read_parquet(path) for path in (tmp_path / "set").iterdir()}
    verdicts = tables["scenario"]
    assert {"converged", "invalid_input"} <= set(verdicts.status)
    assert verdicts.cost.isna().tolist() == (verdicts.status != "converged").tolist()
    assert tables["network_gen"].cost_polynomial[1][1] == study30.costs.polynomial[1, 1]

    # The tables alone must give a scenario that solves to the same dispatch and duals.
    branches = tables["branch"].groupby("scenario").in_service.all()
    units = tables["gen"].groupby("scenario").gen_in_service.all()
    row = verdicts[verdicts.feasible & ~branches & ~units].scenario.iloc[0]
    bus, gen, branch = (tables[k].query(f"scenario == {row}") for k in ("bus", "gen", "branch"))
    assert bus.bus.tolist() == list(range(1, 31)) and branch.branch.iloc[0] == "1-2"
    leaves = [bus.load_p, bus.load_q, gen.gen_in_service, branch.in_service]
    grid = study30.grid.replace(**{each.name: each.to_numpy() for each in leaves})
    alone = td.opf(study30.problem().replace(grid=grid))
    assert alone.cost == approx(verdicts.cost[row], rel=1e-6)
    np.testing.assert_allclose(bus.price_p, alone.price_p, rtol=1e-3)
    np.testing.assert_allclose(branch.p_from, alone.flow.p_from, atol=0.01)
    assert "exists" in tdopf("export", training_set.path, "--out", tmp_path / "set").stderr


def test_a_row_for_each_scenario(training_set, tmp_path):
    (path,) = td.write_parquet(training_set, tmp_path / "set.parquet")
    table = parquet.read_table(path)
    for name in ("load_p", "vm", "shadow_flow", "controls"):
        np.testing.assert_array_equal(np.array(table[name].to_pylist(), float), training_set[name])
    assert table.schema.field("load_p").metadata == {b"units": b"MW"}
    assert json.loads(table.schema.metadata[b"labels"])["branch"][0] == "1-2"


def test_an_unfinished_sweep_has_its_states(tmp_path, study30):
    def interrupt(finished, count):
        if finished:
            raise KeyboardInterrupt

    options = {"outages": ["1-2"], "store": ["load_p", "vm", "status"], "block_size": 1}
    with pytest.raises(KeyboardInterrupt):
        td.sweep(study30.grid, out=tmp_path / "run.h5", progress=interrupt, **options)
    run = td.read_run(tmp_path / "run.h5")
    with pytest.warns(td.ModelWarning, match="is unfinished"):
        td.write_parquet(run, tmp_path / "set")
    own = pd.read_parquet(tmp_path / "set" / "bus.parquet").query("state == '1-2' and bus == 7")
    np.testing.assert_array_equal(own.vm, run["vm"][:, 1, 6])
    np.testing.assert_array_equal(own.load_p, run["load_p"][:, 6])
    assert len(pd.read_parquet(tmp_path / "set" / "scenario.parquet")) == 2 * run.finished
