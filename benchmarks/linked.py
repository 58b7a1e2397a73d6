"""Linked hours: `python -m benchmarks.linked [SECTION ...]`.

The section `published` needs `EXAMODELS_DATA`, the data folder of MadNLP/ExaModelsPower.jl.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import tdopf_jax as td
from benchmarks.opf import PEER_TOLERANCE
from benchmarks.workload import RISE, Rows, fastest, measured, run_sections
from tests.ipopt_linked import Linked
from tests.pglib import pglib_path

_SHARE_AN_HOUR = 0.1
"""Of its `p_max`, by which each unit may move."""
_PUBLISHED = {
    "case3_lmbd": 25384.366465,
    "case5_pjm": 78491.04247,
    "case3_lmbd_mod": 25358.8275,
    "case5_pjm_mod": 68782.0125,
}
"""The optima in ExaModelsPower's tests. The last two cases have stores."""


def published() -> Rows:
    """ExaModelsPower's five hours, in which a unit moves by a tenth of its range"""
    yield "Case", "Cost, $", "Published", "Gap, %"
    for name, theirs in _PUBLISHED.items():
        study = td.load_study(Path(os.environ["EXAMODELS_DATA"], f"pglib_opf_{name}.m"))
        grid = study.grid
        problem = td.Problem(
            grid,
            study.costs,
            ramps=_SHARE_AN_HOUR * (grid.p_max - grid.p_min) / 60,
            storage=[each.replace(final=0.0) for each in study.storage],  # it has no such limit
        )
        loads = (
            {"load_p": k * grid.load_p, "load_q": k * grid.load_q} for k in (1, 0.9, 0.8, 0.95, 1)
        )
        cost = float(
            td.opf_linked([problem.replace(grid=grid.replace(**own)) for own in loads]).cost
        )
        yield name, f"{cost:,.2f}", f"{theirs:,.2f}", f"{100 * (cost / theirs - 1):+.4f}"


def _scales(hours: int) -> np.ndarray:
    return np.round(0.65 + 0.35 * np.sin(np.pi * (np.arange(hours) + 0.5) / 24) ** 2, 4)


def _files(folder: str, case: str, hours: int) -> tuple[Path, Path]:
    """A study with a store at each of the ten largest loads, and its hours."""
    path = pglib_path(case)
    grid = td.load_case(path)
    buses = grid.topology.bus_number[np.argsort(-np.asarray(grid.load_p))[:10]].tolist()
    study = Path(folder, "study.toml")
    study.write_text(
        f"case = '{path}'\n[heat]\nrise = {RISE}\n"
        f"[limits]\nramp_rate = {100 * _SHARE_AN_HOUR / 60}\n"
        f"[[storage]]\nbus = {buses}\nenergy = 800\ninitial = 200\npower = 200\nefficiency = 0.95\n"
    )
    rows = Path(folder, "hours.csv")
    lines = (f"{hour},{scale}\n" for hour, scale in enumerate(_scales(hours)))
    rows.write_text("time (h),load_scale\n" + "".join(lines))
    return study, rows


def _day(case: str) -> tuple[td.Study, float, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        path, rows = _files(folder, case, 24)
        study = td.load_study(path)
        linked = study.problem()
        alone = linked.replace(storage=[])
        costs = []
        runs = {
            "alone": lambda: td.opf_series(alone, rows).cost,
            "linked": lambda: costs.append(td.opf_series(linked, rows).cost.sum()),
        }
        seconds = fastest(runs, rounds=2)
    return study, costs[0], seconds


def day() -> Rows:
    """24 hours with ramps and ten stores, in seconds, beside the same hours alone and IPOPT"""
    yield "Case", "Linked", "Alone", "Ratio", "IPOPT", "Ratio", "Cost, $", "Gap, %"
    for case in ("case118_ieee", "case1354_pegase"):
        study, cost, seconds = _day(case)
        peer = Linked(
            replace(study, heat=None),
            _scales(24),
            ramp=_SHARE_AN_HOUR * np.asarray(study.grid.p_max),
            stores=study.storage,
            rise=RISE,
            tolerance=PEER_TOLERANCE,
            by_vectors=True,
        )
        gap = f"{100 * (cost / peer.solve() - 1):+.5f}"
        ours = seconds["linked"]
        times = ours, seconds["alone"], ours / seconds["alone"], peer.seconds, peer.seconds / ours
        yield case, *times, f"{cost:,.2f}", gap


def growth() -> Rows:
    """The same problem for longer, as one command from start to exit"""
    yield "Case", "Hours", "Feasible", "Seconds", "Peak memory, MB"
    for case in ("case118_ieee", "case1354_pegase"):
        for hours in (24, 240):
            with tempfile.TemporaryDirectory() as folder:
                study, rows = _files(folder, case, hours)
                found, *spent = measured("opf", study, "--scenarios", rows)
            yield case, hours, sum(found["feasible"]), *spent


if __name__ == "__main__":
    run_sections(published, growth, day)
