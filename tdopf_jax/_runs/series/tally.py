"""Counts and extremes over a series: those of a block, and those of all blocks together."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopf_jax._limits import QUANTITIES, element_name, unit_scale
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import has_dispatch, is_optimal
from tdopf_jax._opf.prices import why_no_prices
from tdopf_jax._runs.scenarios.inputs import SCHEDULE
from tdopf_jax._runs.series.actions import describe_actions
from tdopf_jax._runs.series.arrays import Rows
from tdopf_jax._runs.series.availability import RUNNING
from tdopf_jax._runs.series.faults import describe_faults, numbered_faults
from tdopf_jax._runs.series.violations import describe_violations
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.worker import BlockInputs

_TABLES = ("faults", "actions", "insecure")
"""The totals that are tables, in which each row begins with its scenario's number."""


def block_of(start: int, stop: int, rows: Rows, given: BlockInputs, kept: tuple[str, ...]) -> Block:
    if RUNNING in given and SCHEDULE in rows:  # a dispatch holds a stopped unit at no output
        rows = rows | {SCHEDULE: rows[SCHEDULE] & given[RUNNING][: stop - start]}
    totals = _totals(rows) | {"faults": numbered_faults(start, rows["fault"])}
    totals |= {name: rows[name] for name in _TABLES if name in rows}
    return Block(start, stop, {name: rows[name] for name in kept}, totals)


def _totals(rows: Rows) -> dict[str, np.ndarray]:
    """A block's counts and extremes, which merge to the same whatever the size of the blocks.

    `price_range` has the least and the highest price. `lost_load` and each `shadow_` total have the
    number of scenarios in which the value is positive, and its highest value.
    """
    totals = {
        "price_range": np.array([np.fmin.reduce(rows["price_p"]), np.fmax.reduce(rows["price_p"])]),
        "lost_load": np.array([(rows["lost_load"] > 0).sum(), np.fmax.reduce(rows["lost_load"])]),
    }
    for name, values in rows.items():
        if name.startswith("shadow_"):
            totals[name] = np.array([(values > 0).sum(axis=0), np.fmax.reduce(values)])
    if rows["covered"].size:
        given_up = ~rows["covered"] & has_dispatch(rows["status"])[:, None]
        totals["uncovered"] = given_up.sum(axis=0)
        totals["unsecured"] = given_up.any(axis=1).sum(keepdims=True)
    return totals


class SeriesTally:
    """Merges the totals of a series' blocks, and puts them in the terms of its summary."""

    def __init__(self, problem: Formulation) -> None:
        self._problem = problem
        self._totals: dict[str, np.ndarray] = {}

    def add(self, totals: Mapping[str, np.ndarray]) -> None:
        for name, new in totals.items():
            old = self._totals.get(name)
            if old is None:
                self._totals[name] = new
            elif name in _TABLES:
                self._totals[name] = np.vstack([old, new])
            elif name in ("uncovered", "unsecured"):
                self._totals[name] = old + new
            elif name == "price_range":
                self._totals[name] = np.array([np.fmin(old[0], new[0]), np.fmax(old[1], new[1])])
            else:  # a count of scenarios, and a highest value
                self._totals[name] = np.array([old[0] + new[0], np.fmax(old[1], new[1])])

    def violations(self) -> list[dict[str, Any]]:
        """The worst limit of each scenario whose dispatch is not secure."""
        return describe_violations(self._problem, self._totals["insecure"])

    def findings(self, status: np.ndarray) -> dict[str, Any]:
        """The part of the summary that covers all the scenarios, such as the range of prices."""
        problem = self._problem
        totals = self._totals
        least, most = totals["price_range"]
        findings: dict[str, Any] = {
            "minimise": problem.objective.in_words(),
            "least_price_p": least,
            "most_price_p": most,
            "no_prices": why_no_prices(problem, least, bool(is_optimal(status).any())),
            "binding": self._binding_limits(),
            "faults": describe_faults(problem, totals["faults"]),
        }
        if problem.remedies is not None:
            findings["actions"] = describe_actions(problem, totals.get("actions", np.zeros(0)))
        outages = problem.state_names[1:]
        uncovered = zip(outages, totals.get("uncovered", ()), strict=False)
        losing, most_lost = totals["lost_load"]
        findings |= {
            "outages": outages,
            "not_secured": {name: count for name, count in uncovered if count},
            "scenarios_not_secured": int(np.sum(totals.get("unsecured", 0))),
            "scenarios_losing_load": int(losing),
            "most_lost_load": most_lost,
            "islanding": problem.states.islanding,
            "no_slack": problem.states.no_slack,
            "solver_path": problem.solver_path,
        }
        return findings | problem.grid.topology._labels

    def _binding_limits(self) -> list[dict[str, Any]]:
        """Each limit that binds in some scenario, the most frequent first."""
        topology = self._problem.grid.topology
        kinds = sorted(self._problem.criteria.kinds)
        if "shadow_ramp" in self._totals:
            kinds.append("ramp")
        binding: list[dict[str, Any]] = []
        for kind in kinds:
            counts, highest = self._totals[f"shadow_{kind}"]
            binding += [
                {
                    "kind": kind,
                    "element": element_name(topology, kind, row),
                    "row": row + 1,
                    "unit": QUANTITIES[kind].unit,
                    "scenarios": int(counts[row]),
                    "highest_shadow_price": highest[row] / unit_scale(topology, kind),
                }
                for row in np.flatnonzero(counts).tolist()
            ]
        return sorted(binding, key=lambda limit: -limit["scenarios"])
