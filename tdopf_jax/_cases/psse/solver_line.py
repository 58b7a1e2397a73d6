"""Which of PSS/E's automatic controls were on when a case was solved."""

import re
from typing import NamedTuple

from tdopf_jax._cases.psse.records import Cursor, as_number

CONTINUOUS_ONLY = 2
"""The SWSHNT with which only the continuous shunts act."""
IGNORED = -1
"""The VARLIM with which reactive limits are ignored."""


class SolverOptions(NamedTuple):
    """The codes on the SOLVER line of revisions 34 and 35, with PSS/E's defaults. 0 is off."""

    ACTAPS: int = 0
    AREAIN: int = 0
    PHSHFT: int = 0
    SWSHNT: int = 1
    VARLIM: int = 99


def read_system_wide(cursor: Cursor) -> SolverOptions:
    """Reads the section, whose other lines say only how PSS/E iterates."""
    found = {}
    for fields in cursor.section("system-wide"):
        if fields[0].upper() != "SOLVER":
            continue
        for name, value in re.findall(r"(\w+)\s*=\s*(\S*)", " ".join(fields).upper()):
            if name in SolverOptions._fields:
                if not as_number(value).is_integer():
                    raise cursor.error(f"{name} must be a whole number.")
                found[name] = int(as_number(value))
    return SolverOptions(**found)
