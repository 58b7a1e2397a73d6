"""No figure of a sweep takes a state with no solution as safe."""

import json
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._runs.estimates.statistics import Bins, chance, deviation_scale
from tdopf_jax._runs.storage.store import finished_blocks
from tests import networks
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json

KINDS = ("overload", "overheat", "voltage")
SAMPLES = 5001


def sweep(**options):
    """One outage fails now and then, and the intact network is often secure."""
    return td.sweep(
        networks.assorted().replace(v_min=0.985),
        td.RatedRise(30.0),
        samples=SAMPLES,
        load_sigma=0.5,
        ambient_sigma=8,
        outages="1-2",
        max_temperature=70,
        store=["loading", "temperature", "vm", "loss", "status", "load_p", "load_q", "ambient"],
        block_size=1,
        **options,
    )


def interrupt(finished, count):
    if finished:
        raise KeyboardInterrupt


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole") / "run.h5"
    return sweep(out=out), out


def test_an_outage_that_never_solves(tmp_path):
    out = tmp_path / "run.h5"
    words = "sweep", "ieee30", "--outage", "1-2", "--load-sigma", 0.03, "--samples", 50
    found = tdopf_json(*words, "--out", out)
    assert next(iter(found)) == "insecure" and found["insecure"][0] == 1
    worst = found["any"]
    for name in ("overload_chance", "voltage_chance"):
        assert (np.array(worst[name])[:, ::2] == 1).all()
    assert not np.array(worst["overheat_chance"])[:, 0].any()  # there is no such limit
    for name in ("temperature_quantiles", "loss_quantiles", "loss_mean", "loss_deviation"):
        assert set(np.ravel(worst[name])) == {None}
    assert found["intact"]["loss_mean"][0] == approx(19.6, abs=0.4)
    text = tdopf(*words, "--out", out, "--resume").stdout
    assert text.startswith("Chance that a scenario is insecure: 100.000%")
    for shown in (text, td.write_report(out).read_text()):
        assert "worst over all states: unknown" in shown and "none seen" not in shown
    assert not (tmp_path / "run_report/temperatures.png").exists()


def test_the_file_and_its_report(whole, tmp_path):
    risks, out = whole
    run = td.read_run(out)
    assert run.summary["insecure"] == run["insecure_chance"][-1].tolist() == risks.insecure.tolist()
    assert f"insecure in {risks.insecure[0]:.3%}" in repr(risks)
    page = td.write_report(run, tmp_path).read_text()
    assert f"insecure: {100 * risks.insecure[0]:.3f}%" in page and "breaking every limit" in page


def as_version_1(out):
    """Rewrite a run with the counts of that format, taken from its stored scenarios."""
    run = td.read_run(out)
    with h5py.File(out, "r+") as file:
        file.attrs["format_version"] = 1
    for path in finished_blocks(out).values():
        with h5py.File(path, "r+") as file:
            rows, totals = file["rows"], file["totals"]
            for name in ("insecure", "low_voltage", *(f"{kind}_converged" for kind in KINDS)):
                del totals[name]
            values = np.dstack([rows["temperature"], rows["loss"]])
            typical = np.append(run["typical/temperature"], run["typical/loss"])
            worst = np.fmax.reduce(values, axis=1)[(rows["status"][()] == 0).any(axis=1)]
            bins = Bins(len(typical))
            places = np.asarray(bins.index((worst - typical) * deviation_scale(typical)))
            totals["histogram"][1] = [np.bincount(each, minlength=bins.count) for each in places.T]


def assert_brackets(bounds, exact):
    assert (bounds[..., ::2] >= exact[..., ::2] - 1e-12).all()
    assert (bounds[..., 1] <= exact[..., 1] + 1e-12).all()


def test_an_unfinished_run_of_either_version(whole, tmp_path):
    out = tmp_path / "run.h5"
    with pytest.raises(KeyboardInterrupt):
        sweep(out=out, progress=interrupt)
    now = dict(td.read_run(out))
    failed = (now["status"] != 0).any(axis=1)
    assert failed.any() and len(failed) < SAMPLES
    assert now["voltage_chance"][1, :, 0].min() == approx(failed.mean())

    as_version_1(out)
    old = td.read_run(out)
    for name in ("insecure", *KINDS):
        assert_brackets(old[f"{name}_chance"], now[f"{name}_chance"])
    assert (old["loss_quantiles"][..., ::2] >= now["loss_quantiles"][..., ::2]).all()
    assert np.isnan(old["loss_mean"][1]).all() and np.isnan(old["solved_loss_mean"][1]).all()


def test_a_finished_version_1_run(whole, tmp_path):
    risks, out = whole[0], shutil.copy(whole[1], tmp_path)
    solved = risks["status"] == 0
    with h5py.File(out, "r+") as file:
        file.attrs["format_version"] = 1
        del file["insecure_chance"], file["insecure_chance_by_state"]
        for name, events in (
            ("overload", risks["loading"] > 1),
            ("overheat", risks["temperature"] > 70.0001),
            ("voltage", (risks["vm"] < 0.985 - 1e-6) | (risks["vm"] > 1.1)),
        ):
            by_state = chance(events.sum(axis=0), solved.sum(axis=0)[:, None])
            in_any = chance(events.any(axis=1).sum(axis=0), solved.any(axis=1).sum())
            file[f"{name}_chance_by_state"][:] = by_state
            file[f"{name}_chance"][:] = by_state[0], in_any
        file["loss_mean"][:] = risks.solved_loss_mean
        assert json.loads(file.attrs["summary"])["failed"]
    with pytest.warns(td.ModelWarning, match="understate"):
        page = td.write_report(out, tmp_path / "old.html").read_text()
    assert "worst over all states: unknown" in page and "is insecure" in page

    with pytest.warns(td.ModelWarning, match="understate"):
        old = SimpleNamespace(**td.read_run(out)._estimates)
    for name in KINDS:
        key = f"{name}_chance_by_state"
        np.testing.assert_allclose(getattr(old, key), getattr(risks, key))
    for name in ("insecure", *KINDS):
        assert_brackets(getattr(old, f"{name}_chance"), getattr(risks, f"{name}_chance"))
    assert np.isnan(old.loss_quantiles[1]).all() and np.isnan(old.loss_mean[1]).all()


def test_a_sweep_warns_of_a_solution_on_the_lower_branch():
    grid = networks.radial().replace(vm=np.array([1, 0.016]), va=np.array([0, -70.0]))
    with pytest.warns(td.ModelWarning, match="under 0.5 p.u. in state intact"):
        risks = td.sweep(grid, samples=10)
    assert risks.low_voltage_counts.tolist() == [10]
