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

old_sweep = partial(td.sweep, q_limits=False)
"""With the default under which the stored sweeps were run."""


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


@pytest.mark.filterwarnings("ignore:.*resumed under other versions")
def test_an_unfinished_version_1_sweep_resumes(study30, tmp_path):
    out, grid, heat = unfinished_copy(tmp_path), study30.grid, study30.heat
    resumed = old_sweep(grid, heat, store=["loss"], out=out, resume=True)
    fresh, run = old_sweep(grid, heat, store=["loss"]), td.read_run(out)
    assert run.complete and run.format_version == 2
    stored = td.read_run(REFERENCE / "unfinished_v1.h5")["loss"]
    np.testing.assert_array_equal(resumed["loss"][: len(stored)], stored)
    np.testing.assert_array_equal(resumed["loss"][len(stored) :], fresh["loss"][len(stored) :])
    # The draws are in float32, and releases of JAX round `erf_inv` differently.
    np.testing.assert_allclose(stored, fresh["loss"][: len(stored)], rtol=1e-5)
    for name, expected in fresh.summary()["intact"].items():
        np.testing.assert_allclose(run[name][0], expected, atol=1e-3, err_msg=name)


def test_a_resume_under_another_version_is_recorded(study30, tmp_path):
    out = unfinished_copy(tmp_path)
    with h5py.File(out, "r+") as file:
        began = json.loads(file.attrs["versions"]) | {"tdopf-jax": "0.0.9"}
        file.attrs["versions"] = json.dumps(began)

    def interrupt(finished, count):
        raise KeyboardInterrupt

    options = {"store": ["loss"], "out": out, "resume": True}
    with pytest.warns(td.ModelWarning, match="not 0.0.9"), pytest.raises(KeyboardInterrupt):
        old_sweep(study30.grid, study30.heat, progress=interrupt, **options)
    assert td.read_run(out).earlier_versions == [began]
    old_sweep(study30.grid, study30.heat, **options)
    run = td.read_run(out)
    assert run.earlier_versions == [began] and run.versions["tdopf-jax"] == td.__version__


@pytest.fixture
def hours(tmp_path):
    """The scenario file of the stored runs of version 2."""
    rows = "2026-07-01T13:00,0.90,31", "2026-07-01T13:15,1.00,33", "2026-07-01T13:30,0.95,34"
    (tmp_path / "hours.csv").write_text("\n".join(["time,load_scale,air", *rows, ""]))
    return tmp_path / "hours.csv"


@pytest.mark.parametrize(("kind", "variables"), [("solve", 105), ("sweep", 81), ("opf", 86)])
def test_a_version_2_run(kind, variables, study30, hours, tmp_path):
    """It opens whole, a resume gives its result, and a new run gives the same."""
    out = shutil.copy(REFERENCE / f"{kind}_v2.h5", tmp_path)
    run, problem = td.read_run(out), study30.problem(outages="1-2")
    assert (run.kind, run.format_version, run.complete) == (kind, 2, True)
    assert len(dict(run)) == variables
    assert "Branches by" in td.write_report(run, tmp_path).read_text(encoding="utf-8")

    def losses(**options):
        if kind == "solve":
            return td.solve(problem, study30.search, trials=3, iterations=10, **options).flows.loss
        if kind == "opf":
            return td.opf_series(problem, hours, **options)["loss"]
        options |= {"outages": "2-5", "duration": 900.0, "carry": True, "store": ["loss"]}
        return old_sweep(study30.grid, study30.heat, scenarios=hours, **options)["loss"]

    np.testing.assert_allclose(losses(out=out, resume=True), run["loss"], rtol=1e-8)
    np.testing.assert_allclose(losses(), run["loss"], rtol=1e-5)
    assert kind == "solve" or run["time"][1] == "2026-07-01T13:15"


@pytest.mark.filterwarnings("ignore:.*resumed under other versions")
@pytest.mark.parametrize("milder", [{}, {"outage_limits": "voltage", "outage_vmin": 0.9}])
def test_an_unfinished_version_2_sweep_resumes(milder, study30, tmp_path):
    """That release took no milder limits, so under them its block is counted again."""
    out = unfinished_copy(tmp_path, "unfinished_v2.h5")
    assert "were not counted" in td.write_report(out, tmp_path / "a.html").read_text("utf-8")
    sweep = partial(old_sweep, study30.grid, study30.heat, samples=3000, outages="2-5", **milder)
    resumed, fresh = sweep(out=out, resume=True), sweep()
    assert resumed.power_flows == 2 * (3000 if milder else 3000 - 2048)
    for name in ("insecure_chance", "overload_chance", "voltage_chance_by_state"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(fresh, name), atol=1e-3)
    expected = fresh.other_chance if milder else np.full_like(fresh.other_chance, np.nan)
    np.testing.assert_allclose(td.read_run(out)["other_chance"], expected, atol=1e-3)
    with pytest.raises(td.InputError, match="outage_vmax was None"):
        sweep(out=out, resume=True, outage_vmax=1.2)


@pytest.mark.filterwarnings("ignore:.*resumed under other versions")
def test_an_unfinished_version_2_series_resumes(study30, hours, tmp_path):
    out, problem = unfinished_copy(tmp_path, "unfinished_opf_v2.h5"), study30.problem(outages="all")
    stored = td.read_run(out)["price_p"]
    resumed = td.opf_series(problem, hours, out=out, resume=True)
    # That release called its row feasible, although it gave an outage up.
    assert resumed.solved == 3 and not td.read_run(out)["feasible"].any()
    np.testing.assert_allclose(resumed["price_p"][:1], stored, rtol=1e-5)
    assert resumed.summary()["not_secured"] == {"28-27": 3}


def test_a_finished_version_2_sweep_does_not_pass_for_one_under_milder_limits(
    study30, hours, tmp_path
):
    out = shutil.copy(REFERENCE / "sweep_v2.h5", tmp_path)
    options = {"outages": "2-5", "duration": 900.0, "carry": True, "store": ["loss"]}
    options |= {"scenarios": hours, "outage_vmin": 0.9}
    with pytest.raises(td.InputError, match="outage_vmin was None"):
        old_sweep(study30.grid, study30.heat, out=out, resume=True, **options)


@pytest.mark.parametrize("kind", ["sweep", "opf"])
def test_blocks_that_a_release_got_wrong_are_solved_again(kind, tmp_path):
    """They are made here as that release left them: without the newer totals, and with bad rows."""
    study = td.load_study(REFERENCE.parent / "faults" / "slack_step_up.m")
    terms, out = {"outages": "1-4", "islands": "drop"}, tmp_path / "run.h5"
    if kind == "sweep":
        run = partial(td.sweep, td.distribute_slack(study.grid), **terms)
    else:
        run = partial(td.opf_series, study.problem(**terms), None)
    run = partial(run, samples=4, store=["loss"])

    def stop(finished, count):
        if finished:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(out=out, progress=stop)
    (block,) = (tmp_path / "run.h5.blocks").glob("*.h5")
    with h5py.File(block, "r+") as file:
        del file["totals/others" if kind == "sweep" else "totals/lost_load"]
        file["rows/loss"][...] = -1
    np.testing.assert_array_equal(run(out=out, resume=True)["loss"], run()["loss"])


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
    changed = layout.settings_of(layout.network_variables(linked, None))
    assert "network/static_p" in changed and "network/static_q" not in changed
