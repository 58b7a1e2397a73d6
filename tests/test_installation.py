"""A short walk through every library that the package uses. It needs no test library but pytest,
so that `make oldest` can run it with the lowest version of each.
"""

import json

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from tdopf_jax._cli import app


def run(*words):
    ended = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert ended.exit_code == 0, ended.output
    return ended.stdout


def test_a_dispatch_with_its_report(tmp_path):
    found = json.loads(run("opf", "ieee30", "--json", "--report", tmp_path / "page.html"))
    assert found["feasible"] and found["cost"] == pytest.approx(802.05, abs=1.0)
    assert "data:image/" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("kind", ["csv", "nc"])
def test_a_sweep_of_a_file(tmp_path, kind):
    scales, path = [0.9, 1.0, 1.05], tmp_path / f"hours.{kind}"
    times = np.datetime64("2030-01-01T00", "ns") + np.arange(3) * np.timedelta64(1, "h")
    table = xr.Dataset({"load_scale": ("time", scales)}, {"time": times})
    table.to_pandas().to_csv(path) if kind == "csv" else table.to_netcdf(path)
    run("sweep", "ieee30", "--scenarios", path, "--store", "loss", "--out", tmp_path / "risks.h5")
    alone = json.loads(run("flow", "ieee30", "--json"))["loss"]
    with xr.open_dataset(tmp_path / "risks.h5", engine="netcdf4") as stored:
        assert stored["loss"][1, 0] == pytest.approx(alone, rel=1e-6)
    run("report", tmp_path / "risks.h5", "--out", tmp_path / "page.html")
