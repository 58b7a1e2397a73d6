"""Records that name a unit, and the .inl file of governors."""

from pathlib import Path

import numpy as np

from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.records import Cursor, Records, is_repeat

GOVERNOR_FIELDS = "I", "ID", "H", "PMAX", "PMIN", "R", "D"
_WIDEST_DROOP = 0.25
"""If no R in an .inl file is above this, the values are droops."""


def unit_rows(case: RawCase, records: Records) -> np.ndarray:
    """The row of the unit that each record names by its bus and id."""
    buses = case.buses.named(records, "I").tolist()
    ids = records.ids("ID")
    rows = np.array([case.unit_rows.get(key, -1) for key in zip(buses, ids, strict=True)], int)
    records.refuse(rows < 0, lambda k: f"bus {case.buses['I'][buses[k]]} has no unit {ids[k]!r}")
    records.refuse(is_repeat(rows), lambda _: "this unit has an earlier record")
    return rows


def unit_names(case: RawCase, rows: np.ndarray) -> str:
    units = case.machines
    return some(f"gen:{case.buses['I'][units.bus[row]]}:{units.id[row]}" for row in rows)


def unlisted(case: RawCase, rows: np.ndarray) -> np.ndarray:
    """The generators in service that a file has no record of."""
    generators = np.arange(len(case.raw["generator"]))
    return np.setdiff1d(generators[case.running[generators]], rows)


def _announce_limits(case: RawCase, records: Records, rows: np.ndarray) -> None:
    units = case.machines
    mva = units.mva[rows]
    is_tighter = mva * records.numbers("PMAX", np.inf) < units.p_max[rows] - 0.01
    is_tighter |= mva * records.numbers("PMIN", -np.inf) > units.p_min[rows] + 0.01
    if len(tighter := rows[is_tighter & case.running[rows]]):
        names = unit_names(case, tighter)
        announce(records.origin, f"its limits on {names} differ from the RAW file's, which hold.")


def read_participation(path: Path, case: RawCase, droop: bool | None) -> np.ndarray:
    """Each unit's participation factor, from an .inl file.

    R is a droop in p.u. on the unit's MBASE, and the factor is MBASE / R. The GO Competition's
    files have the factor itself there. Unless `droop` says which it is, the size of R does.
    """
    records = Cursor(path).table("governor", GOVERNOR_FIELDS)
    rows = unit_rows(case, records)
    given = records.numbers("R", None)
    records.refuse(given < 0, lambda _: "R cannot be negative")
    if droop is None:
        droop = bool(given.max(initial=0.0) <= _WIDEST_DROOP)
        if droop and np.isclose(given.sum(), 1, atol=0.01) and np.ptp(given) > 0:
            announce(
                records.origin,
                "R is taken as each unit's droop, though the values add up to 1. If they are "
                "participation factors, put droop = false under [psse] in a study file.",
            )
    if droop:
        _announce_limits(case, records, rows)
    if len(missing := unlisted(case, rows)):
        announce(
            records.origin,
            f"it has no record of {unit_names(case, missing)}, which takes no share.",
        )
    factors = np.zeros(len(case.running))
    if droop:
        factors[rows] = case.machines.mva[rows] / np.where(given > 0, given, np.inf)
    else:
        factors[rows] = given
    return factors
