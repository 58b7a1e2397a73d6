"""The dispatch against every outage: `python -m benchmarks.security [SECTION ...]`."""

import csv
import re
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import tdopf_jax as td
from benchmarks.opf import PEER_TOLERANCE
from benchmarks.workload import RISE, Rows, case_path, measured, run_sections
from tdopf_jax._opf.scopf import sizes
from tests import ipopt
from tests.pglib import FOLDER, pglib_path

PRICE = 1e5
KNOWN = Path(__file__).parents[1] / "tests" / "reference" / "priced_optima.csv"
_PATIENCE = 20
"""IPOPT is stopped after so many times our time."""
_PRICED = "--outage", "all", "--violation-price", PRICE


def _command(name: str, case: Any, *options: Any) -> tuple[dict[str, Any], float, float]:
    return measured(name, case, "--rise", RISE, *options)


def _problem(case: Path, limits: str = "all") -> td.Problem:
    study = td.load_study(case)
    return study.problem(rise=RISE, outages="all", violation_price=PRICE, outage_limits=limits)


def priced() -> Rows:
    """Every limit after every outage, at 1e5 $/h a p.u.; the gap is over IPOPT's, in %"""
    yield (
        "Case",
        "Outages",
        "Objective, $/h",
        "Gap",
        "Our command, seconds",
        "IPOPT's solve",
        "Ratio",
    )
    for known in csv.DictReader(KNOWN.read_text().splitlines()):
        path = pglib_path(known["case"])
        found, seconds, _ = _command("opf", path, *_PRICED)
        study = td.load_study(path)
        rows = [([study.grid.topology.branch_row(name)], []) for name in found["outages"]]
        peer = ipopt.Model(
            *(study, RISE, rows, PRICE),
            tolerance=PEER_TOLERANCE,
            seconds=_PATIENCE * seconds,
            by_vectors=len(rows) > 100,
        )
        theirs = peer.solve()
        best, over = np.fmin(float(known["objective"]), theirs), "over " * bool(np.isnan(theirs))
        gap = f"{100 * (found['objective'] / best - 1):+.4f}"
        yield (
            known["case"],
            len(rows),
            f"{found['objective']:,.2f}",
            gap,
            seconds,
            f"{over}{peer.seconds:.3g}",
            f"{over}{peer.seconds / seconds:.3g}",
        )


def dropping() -> Rows:
    """`--outage all --accept-unsecured`, with no price"""
    yield "Case", "Command", "Cost, $/h", "Feasible", "Secured", "Not secured", "Seconds"
    for name in ("case57_ieee", "case73_ieee_rts", "case118_ieee"):
        for command in ("opf", "solve"):
            found, seconds, _ = _command(
                command, pglib_path(name), "--outage", "all", "--accept-unsecured"
            )
            counts = len(found["outages"]), len(found["not_secured"])
            yield name, f"`{command}`", f"{found['cost']:,.2f}", found["feasible"], *counts, seconds


def by_rows() -> Rows:
    """The same problems, forced onto rows; the gaps are in %"""
    yield "Case", "Objective over IPOPT's", "Largest gap in a nodal price, of the dearest"
    for known in csv.DictReader(KNOWN.read_text().splitlines()):
        problem = _problem(pglib_path(known["case"]))
        with mock.patch.multiple(sizes, WHOLE_BUS_STATES=10**6):
            whole = td.opf(problem)
        with mock.patch.multiple(sizes, FEW_BUS_STATES=0, WHOLE_BUS_STATES=0):
            found = td.opf(problem)
        gap = np.nanmax(np.abs(found.price_p - whole.price_p)) / np.nanmax(np.abs(whole.price_p))
        over = float(found.objective) / float(known["objective"]) - 1
        yield known["case"], f"{100 * over:+.4f}", 100 * float(gap)


def prices() -> Rows:
    """Nodal prices of case2383wp with flow limits, in $/MWh, beside central differences"""
    yield "Bus", "Price", "Finite difference", "Gap, %"
    problem, step = _problem(case_path("case2383wp"), "flow"), 0.5
    grid, price = problem.grid, np.asarray(td.opf(problem).price_p)
    loaded = np.flatnonzero(np.asarray(grid.load_p) > 2 * step)
    by_price = loaded[np.argsort(price[loaded])]
    for bus in by_price[(np.array([0.6, 0.8, 0.9, 0.95, 0.99]) * len(loaded)).astype(int)]:
        changes = np.outer([step, -step], np.arange(grid.topology.n_bus) == bus)
        grids = (grid.replace(load_p=grid.load_p + change) for change in changes)
        # The usual tolerance of so large a problem is as much as a MW costs at a cheap bus.
        with mock.patch.multiple(sizes, CHEAP_BUS_STATES=np.inf):
            up, down = (float(td.opf(problem.replace(grid=each)).objective) for each in grids)
        slope = (up - down) / (2 * step)
        yield grid.topology.bus_number[bus], price[bus], slope, 100 * (price[bus] / slope - 1)


def _large(*runs: tuple[Path, str]) -> Rows:
    yield (
        "Case", "Limits", "Outages", "With no power flow", "Unsecured objective", "Objective",
        "Status", "Stationarity", "Seconds", "MB",
    )  # fmt: skip
    for case, limits in runs:
        options = *_PRICED, "--outage-limits", limits
        unsecured = _command("opf", case, *options, "--time-limit", 0)[0]["objective"]
        found, *spent = _command("opf", case, *options)
        name = case.stem.removeprefix("pglib_opf_")
        counts = len(found["outages"]), len(found["not_secured"])
        figures = unsecured, found["objective"], found["status"], found["stationarity"]
        yield name, limits, *counts, *figures, *spent


def case2383() -> Rows:
    """MATPOWER's case2383wp"""
    return _large(*((case_path("case2383wp"), limits) for limits in ("flow", "all")))


def _typical(fewest_buses: int, most_buses: int) -> list[Path]:
    sized = sorted((int(re.findall(r"\d+", case.stem)[0]), case) for case in FOLDER.glob("*.m"))
    return [case for buses, case in sized if fewest_buses <= buses <= most_buses]


def pglib() -> Rows:
    """Every typical case of PGLib-OPF, up to 3,200 buses, with every limit"""
    return _large(*((case, "all") for case in _typical(0, 3200)))


def large() -> Rows:
    """Those of 3,200 to 10,500 buses, with flow limits after an outage"""
    return _large(*((case, "flow") for case in _typical(3200, 10_500)))


def largest() -> Rows:
    """case10000_goc with every limit"""
    return _large((pglib_path("case10000_goc"), "all"))


if __name__ == "__main__":
    run_sections(priced, by_rows, prices, dropping, case2383, pglib, large, largest)
