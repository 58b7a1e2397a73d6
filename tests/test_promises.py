"""Programs written for a release keep working, and its files keep opening."""

import dataclasses
import json
import shutil
from functools import partial

import h5py
import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._runs.storage import layout
from tests import interface, networks
from tests.closeness import approx
from tests.places import REFERENCE


def test_nothing_that_the_manual_has_shown_is_removed_or_changed():
    now = interface.current()
    assert {
        key: was for key, was in interface.recorded().items() if not keeps(was, now.get(key))
    } == {}


def keeps(was, now):
    """What was required may become optional, in the same place."""
    return now == was or (isinstance(was, str) and now == was.replace("required", "None"))


def test_everything_in_the_manual_is_recorded():
    assert interface.shown(interface.current()).keys() <= interface.recorded().keys(), (
        "Run python -m tests.interface."
    )
    assert {name for name in dir(td) if not name.startswith("_")} == set(td.__all__)


def test_a_version_1_solve(tmp_path):
    run = td.read_run(REFERENCE / "solve_v1.h5")
    assert (run.kind, run.format_version, run.complete, run.settings["trials"]) == (
        "solve",
        1,
        True,
        3,
    )
    assert run.summary["cost"] == approx(824.9468, abs=0.005)
    assert run["history_cost"].shape == (3, 10) and run["state"].tolist() == ["intact", "1-2"]
    np.testing.assert_allclose(
        td.power_flow(run.grid, run.heat).temperature, run["temperature"][0], atol=1e-5
    )
    assert len(dict(run)) == 85 and td.write_report(run, tmp_path).exists()


def test_a_version_1_sweep(tmp_path):
    run = td.read_run(REFERENCE / "sweep_v1.h5")
    assert run.summary["converged"] == 40 and run["loss"].shape == (40, 2)
    assert run["loss_mean"][0, 0] == approx(run["loss"][:, 0].mean())
    assert len(dict(run)) == 64 and td.write_report(run, tmp_path).exists()


def test_an_unfinished_version_1_sweep():
    run = td.read_run(REFERENCE / "unfinished_v1.h5")
    assert not run.complete and run.summary is None and run.finished == len(run["scenario"]) == 4096
    assert run["loss_mean"][0, 0] == approx(run["loss"].mean())
    assert run["loss_quantiles"][0, 3, 0] == approx(np.median(run["loss"]), abs=0.01)


def unfinished_copy(folder, name="unfinished_v1.h5"):
    shutil.copytree(REFERENCE / f"{name}.blocks", folder / "run.h5.blocks")
    return shutil.copy(REFERENCE / name, folder / "run.h5")


def test_a_version_1_network_is_whole_and_its_dispatch_applies(grid30):
    for leaf in dataclasses.fields(grid30)[1:]:
        stored = getattr(td.read_run(REFERENCE / "sweep_v1.h5").grid, leaf.name)
        np.testing.assert_array_equal(stored, getattr(grid30, leaf.name), strict=True)
    run = td.read_run(REFERENCE / "solve_v1.h5")
    flow = td.power_flow(run.dispatched(grid30), run.heat)
    assert flow.loss == approx(run.summary["loss"], abs=1e-5)


@pytest.mark.parametrize("name", ["unfinished_v1.h5", "unfinished_v2.h5", "unfinished_opf_v2.h5"])
def test_a_run_of_another_release_opens_and_is_left_as_it_is(name, study30, tmp_path):
    out = unfinished_copy(tmp_path, name)
    before = dict(td.read_run(out))
    with pytest.raises(
        td.InputError, match=r"another build of tdopf-jax, of version 0.*still opens"
    ):
        td.sweep(study30.grid, study30.heat, out=out, resume=True)
    run = td.read_run(out)
    assert run.finished > 0 and td.write_report(run, tmp_path / "page.html").exists()
    np.testing.assert_equal(dict(run), before)


def test_the_blocks_of_version_2_give_todays_figures(study30):
    run = td.read_run(REFERENCE / "unfinished_v2.h5")
    fresh = td.sweep(study30.grid, study30.heat, samples=2048, outages="2-5", q_limits=False)
    for name in ("insecure_chance", "overload_chance", "voltage_chance_by_state"):
        np.testing.assert_allclose(run[name], getattr(fresh, name), atol=1e-3)

    series = td.read_run(REFERENCE / "unfinished_opf_v2.h5")
    assert series["covered"].sum(axis=1).tolist() == [37] and np.isfinite(series["price_p"]).all()


def test_a_resume_under_another_version_of_jax_is_recorded(tmp_path):
    def interrupt(finished, count):
        raise KeyboardInterrupt

    out = tmp_path / "run.h5"
    sweep = partial(td.sweep, networks.radial(), samples=10, out=out, resume=True)
    with pytest.raises(KeyboardInterrupt):
        sweep(progress=interrupt)
    with h5py.File(out, "r+") as file:
        began = json.loads(file.attrs["versions"]) | {"jax": "0.0.9"}
        file.attrs["versions"] = json.dumps(began)
    with pytest.warns(td.ModelWarning, match="not 0.0.9"), pytest.raises(KeyboardInterrupt):
        sweep(progress=interrupt)
    assert td.read_run(out).earlier_versions == [began]
    sweep()
    run = td.read_run(out)
    assert run.earlier_versions == [began] and run.versions["jax"] == jax.__version__


@pytest.fixture
def hours(tmp_path):
    """The scenario file of the stored runs of version 2."""
    rows = "2026-07-01T13:00,0.90,31", "2026-07-01T13:15,1.00,33", "2026-07-01T13:30,0.95,34"
    (tmp_path / "hours.csv").write_text("\n".join(["time,load_scale,air", *rows, ""]))
    return tmp_path / "hours.csv"


@pytest.mark.parametrize(("kind", "variables"), [("solve", 105), ("sweep", 81), ("opf", 86)])
def test_a_version_2_run(kind, variables, study30, hours, tmp_path):
    """It opens whole, and a new run gives the same."""
    out = shutil.copy(REFERENCE / f"{kind}_v2.h5", tmp_path)
    run, problem = td.read_run(out), study30.problem(outages="1-2")
    assert (run.kind, run.format_version, run.complete) == (kind, 2, True)
    assert len(dict(run)) == variables
    assert "Branches by" in td.write_report(run, tmp_path).read_text(encoding="utf-8")

    if kind == "solve":
        losses = td.solve(problem, study30.search, trials=3, iterations=10).flows.loss
    elif kind == "opf":
        losses = td.opf_series(problem, hours)["loss"]
    else:
        options = {"outages": "2-5", "duration": 900.0, "carry": True, "q_limits": False}
        risks = td.sweep(study30.grid, study30.heat, scenarios=hours, store=["loss"], **options)
        losses = risks["loss"]
    np.testing.assert_allclose(losses, run["loss"], rtol=1e-5)
    assert kind == "solve" or run["time"][1] == "2026-07-01T13:15"


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    with h5py.File(shutil.copy(REFERENCE / "solve_v1.h5", tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(td.InputError, match="upgrade"):
        td.read_run(tmp_path / "solve_v1.h5")


def test_every_leaf_of_a_grid_is_stored(tmp_path):
    plain = networks.radial()
    link = {"dc_from_bus": [0], "dc_to_bus": [1], "dc_online": [True]}
    linked = dataclasses.replace(plain, topology=dataclasses.replace(plain.topology, **link))
    linked = linked.replace(dc_p=5.0, static_p=np.array([0, 3.0]), circuits=2.0)
    for name, grid in (("plain.h5", plain), ("linked.h5", linked)):
        with h5py.File(tmp_path / name, "w") as file:
            layout.write(file, layout.network_variables(grid, None))
            stored = layout.read_grid(file)
            assert ("dc_line" in file) == ("network/dc_p" in file) == (grid is linked)
        assert stored.topology == grid.topology
        jax.tree.map(partial(np.testing.assert_array_equal, strict=True), stored, grid)


def test_a_version_2_dispatch(tmp_path, grid30):
    run = td.read_run(REFERENCE / "dispatch_v2.h5")
    assert (run.kind, run.format_version, run.settings["risk"]) == ("dispatch", 2, 0.05)
    flow = td.power_flow(run.dispatched(grid30), run.heat)
    assert flow.loss == approx(run.summary["loss"], abs=1e-5) and run.summary["risk"]["meets_risk"]
    assert all(each.size for each in run.values()) and td.write_report(run, tmp_path).exists()
