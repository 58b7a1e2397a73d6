"""The dispatch against every outage: `python -m benchmarks.security [SECTION ...]`."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

import tdopf_jax as td
from benchmarks.opf import PEER_TOLERANCE
from benchmarks.workload import RISE, Rows, case_path, measured, run_sections
from tests import ipopt
from tests.pglib import pglib_path

PRICE = 1e5
KNOWN = Path(__file__).parents[1] / "tests" / "reference" / "priced_optima.csv"
_PATIENCE = 20
"""IPOPT is stopped after so many times our time."""
_PRICED = "--outage", "all", "--violation-price", PRICE


def _command(name: str, case: Any, *options: Any) -> tuple[dict[str, Any], float, float]:
    return measured(name, case, "--rise", RISE, *options)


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
    """`--outage all` with no price"""
    yield "Case", "Command", "Cost, $/h", "Feasible", "Secured", "Not secured", "Seconds"
    for name in ("case57_ieee", "case73_ieee_rts", "case118_ieee"):
        for command in ("opf", "solve"):
            found, seconds, _ = _command(command, pglib_path(name), "--outage", "all")
            counts = len(found["outages"]), len(found["not_secured"])
            yield name, f"`{command}`", f"{found['cost']:,.2f}", found["feasible"], *counts, seconds


def _large(name: str, case: Path, limits: str) -> Rows:
    yield (
        "Case", "Limits", "Outages", "With no power flow", "Unsecured cost", "Cost", "Objective",
        "Violations", "Stationarity", "Seconds", "MB",
    )  # fmt: skip
    unsecured = _command("opf", case)[0]["cost"]
    found, *spent = _command("opf", case, *_PRICED, "--outage-limits", limits)
    counts = len(found["outages"]), len(found["not_secured"])
    yield (
        name,
        limits,
        *counts,
        unsecured,
        found["cost"],
        found["objective"],
        len(found["violations"]),
        found["stationarity"],
        *spent,
    )


def case2383_flows() -> Rows:
    """MATPOWER's case2383wp, with flow limits after an outage"""
    return _large("case2383wp", case_path("case2383wp"), "flow")


def case2383_all() -> Rows:
    """The same with every limit"""
    return _large("case2383wp", case_path("case2383wp"), "all")


def case9591_flows() -> Rows:
    """PGLib's case9591_goc, with flow limits after an outage"""
    return _large("case9591_goc", pglib_path("case9591_goc"), "flow")


if __name__ == "__main__":
    run_sections(priced, dropping, case2383_flows, case2383_all, case9591_flows)
