"""Lines and switching devices, and the form that every kind of branch is brought to."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from tdopf_jax._branch_names import branch_key
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.records import Records

LEAST_REACTANCE = 1e-5
"""The reactance in p.u. that a branch with no impedance is given.

A flow of 1 p.u. puts 0.0006 degrees across it.
"""
BYPASSED = 2
"""The MODE of a series FACTS device that has no impedance."""
FIXED_IMPEDANCE = 3
"""The MODE of one whose impedance is SET1 + j SET2."""


class Branches(NamedTuple):
    """The branches' data in p.u., as in a `Grid`, with one entry for each branch in every array."""

    start: np.ndarray
    end: np.ndarray
    label: np.ndarray
    line: np.ndarray
    """The line of the file that the branch is on."""
    winding: np.ndarray
    """Its number from 0, if it is a transformer's."""
    closed: np.ndarray
    series: np.ndarray
    """The complex series impedance."""
    shunt: np.ndarray
    """The complex shunt admittance, of which half is at each end."""
    shunt_at_start: np.ndarray
    """A further complex admittance at the from bus."""
    tap: np.ndarray
    shift: np.ndarray
    ratings: np.ndarray
    tap_range: np.ndarray
    """The lowest tap, the highest and the step, or NaN if the tap is not adjusted."""


def labels(buses: Buses, circuits: list[str], *ends: np.ndarray) -> np.ndarray:
    """The branches' names, such as `1-2` and `1-2-3:T1`. A bus row of -1 in `ends` is left out."""
    numbers_by_end = [np.where(rows < 0, 0, buses["I"][rows]).tolist() for rows in ends]
    names = []
    for circuit, *numbers in zip(circuits, *numbers_by_end, strict=True):
        name = "-".join(map(str, filter(None, numbers)))
        names.append(name if circuit == "1" else f"{name}:{circuit}")
    return np.array(names, object)


def ratings_of(records: Records) -> np.ndarray:
    return np.column_stack([records.numbers(f"RATE{letter}") for letter in "ABC"])


def lines_of(records: Records, buses: Buses) -> Branches:
    """The branches of the branch data, or of the switching devices, which have fewer fields."""
    start = buses.named(records, "I")
    end = buses.named(records, "J")
    circuits = records.ids("CKT")
    at_start = records.numbers("GI") + 1j * records.numbers("BI")
    at_end = records.numbers("GJ") + 1j * records.numbers("BJ")
    reactance = records.numbers("X", None if "R" in records.columns else 0.0)
    return Branches(
        start=buses.joined("B", circuits, start, end),
        end=buses.joined("B", circuits, end, start),
        label=labels(buses, circuits, start, end),
        line=np.array(records.lines, int),
        winding=np.zeros(len(records), int),
        closed=records.wholes("ST", 1) != 0,
        series=records.numbers("R") + 1j * reactance,
        # The to end's shunt is put at both ends, and then taken off again at the from end.
        shunt=1j * records.numbers("B") + 2 * at_end,
        shunt_at_start=at_start - at_end,
        tap=np.ones(len(records)),
        shift=np.zeros(len(records)),
        ratings=ratings_of(records),
        tap_range=np.full((len(records), 3), np.nan),
    )


def series_devices(records: Records, buses: Buses) -> Branches:
    """The series FACTS devices that are bypassed or at a fixed impedance, under their names."""
    start = buses.named(records, "I")
    end = buses.named(records, "J", may_lack=True)
    mode = records.wholes("MODE", 1)
    names = records.ids("NAME")
    impedance = records.numbers("SET1") + 1j * records.numbers("SET2")
    nothing = np.zeros(len(records), complex)
    every = Branches(
        start=buses.joined("A", names, start),
        end=buses.joined("A", names, end),
        label=labels(buses, names, start, end),
        line=np.array(records.lines, int),
        winding=np.zeros(len(records), int),
        closed=np.ones(len(records), bool),
        series=np.where(mode == FIXED_IMPEDANCE, impedance, 0.0),
        shunt=nothing,
        shunt_at_start=nothing,
        tap=np.ones(len(records)),
        shift=np.zeros(len(records)),
        ratings=np.repeat(records.numbers("IMX")[:, None], 3, axis=1),
        tap_range=np.full((len(records), 3), np.nan),
    )
    is_branch = (end >= 0) & np.isin(mode, (BYPASSED, FIXED_IMPEDANCE))
    return Branches._make(column[is_branch] for column in every)


def in_file_order(origin: str, parts: list[Branches]) -> Branches:
    """Join several kinds of branch in the file's order.

    A branch with no impedance gets `LEAST_REACTANCE`, and one that repeats a name gets a new one.
    """
    joined = Branches._make(map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(joined.line, kind="stable")
    found = Branches._make(column[order] for column in joined)
    found.series[found.series == 0] = 1j * LEAST_REACTANCE
    uses = Counter[object]()
    repeated = []
    for row, key in enumerate(map(branch_key, found.label)):
        uses[key] += 1
        if uses[key] > 1:
            buses = found.label[row].partition("/")[0].partition(":")[0]
            winding = f"/{key.winding}" if key.winding else ""
            found.label[row] = f"{buses}:{key.circuit}~{uses[key]}{winding}"
            repeated.append(found.label[row])
    if repeated:
        announce(origin, f"branches share a circuit id. The later ones are named {some(repeated)}.")
    return found
