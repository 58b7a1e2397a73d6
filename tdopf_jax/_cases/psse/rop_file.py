"""A .rop file, which is PSS/E's data for an optimal power flow, as its records."""

from pathlib import Path

import numpy as np

from tdopf_jax._cases.psse.records import Cursor, Records, as_number

_CONTROL = "COST CTYP STATUS CTBL"
_LIMIT = "LTYP SLPEN"
SECTIONS = {
    "bus voltage constraint": f"I VNMAX VNMIN VEMAX VEMIN {_LIMIT}",
    "adjustable bus shunt": f"I ID BINIT BMAX BMIN {_CONTROL}",
    "bus load": "I ID TABLE",
    "adjustable bus load": f"TABLE LM LMMAX LMMIN LR LRMAX LRMIN {_CONTROL}",
    "generator dispatch": "I ID DISP TABLE",
    "dispatch table": "TABLE PMAX PMIN FUELCOST CTYP STATUS CTBL",
    "generator reserve": "I ID RAMP RTMWMAX",
    "reactive capability": "I ID XD ISMAX PFLAG PFLEAD QLIMIT STATUS",
    "adjustable reactance": f"I J CKT XMLT XMLTMAX XMLTMIN {_CONTROL}",
    "piecewise-linear cost": "TABLE LABEL NPAIRS",
    "piecewise-quadratic cost": "TABLE LABEL COST NPAIRS",
    "polynomial cost": "TABLE LABEL COST COSTLIN COSTQUAD COSTEXP EXPN",
    "period reserve": "NUMBER RESERVE PERIOD STATUS",
    "branch flow constraint": f"I J CKT ID FMAX FMIN EFMAX EFMIN FTYP {_LIMIT} K",
    "interface flow": f"NUMBER LABEL FMAX FMIN FTYP {_LIMIT}",
    "linear constraint": "NUMBER LABEL EQMAX EQMIN",
    "DC line constraint": "NAME",
}
"""The sections in order, each with its fields."""
MEMBERS = {"period reserve": "I ID", "interface flow": "I J CKT K", "linear constraint": "TERM"}
"""The sections in which each record has a list of its own, with the fields of that list."""
_LAST_NEEDED = "polynomial cost"
_MOST_POINTS = 1000


class RopFile:
    """`rop["dispatch table"]` gives the records of one section."""

    def __init__(self, path: Path) -> None:
        cursor = Cursor(path)
        self.origin = cursor.origin
        self._records = {k: Records(self.origin, k, own.split()) for k, own in SECTIONS.items()}
        self.members: dict[str, list[Records]] = {kind: [] for kind in MEMBERS}
        """For each record of those sections, its list."""
        self.points: dict[str, list[np.ndarray]] = {}
        """For each record of a section of piecewise costs, its table as (point, 2)."""
        code, *rest = cursor.first("modification code")
        if code != "0":
            raise cursor.error("a .rop file begins with a 0. Any other holds changes to one.")
        if rest and as_number(rest[0]) >= 34:
            cursor.table("system-wide", ())
        may_end = False
        for kind, records in self._records.items():
            if may_end and cursor.is_at_end():
                break
            for fields in cursor.section(kind):
                records.add(fields, cursor.number)
                if kind in MEMBERS:
                    self.members[kind].append(cursor.table(kind, MEMBERS[kind].split()))
                elif "NPAIRS" in records.columns:
                    count = cursor.count(fields, records.columns.index("NPAIRS"), "NPAIRS")
                    self.points.setdefault(kind, []).append(_points(cursor, kind, count))
            may_end |= kind == _LAST_NEEDED
        cursor.require_end("the last section")

    def __getitem__(self, kind: str) -> Records:
        return self._records[kind]


def _points(cursor: Cursor, kind: str, count: int) -> np.ndarray:
    if not 0 < count <= _MOST_POINTS:
        raise cursor.error(f"a cost table needs from 1 to {_MOST_POINTS} points.")
    points = Records(cursor.origin, kind, ("X", "Y"))
    for _ in range(count):
        points.add(cursor.first(kind), cursor.number)
    return np.column_stack([points.numbers(name, None) for name in points.columns])
