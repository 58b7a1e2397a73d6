"""Generators, and the shunt FACTS devices that act as generators of reactive power alone."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.branches import BYPASSED, FIXED_IMPEDANCE
from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._topology import BusType

_UNLIMITED = 9999.0
"""PSS/E's default for a limit."""

# The values of WMOD with which a unit's reactive limits are not QB and QT.
_LIMITS_BY_POWER_FACTOR = 2
_FIXED_POWER_FACTOR = 3
_FIXED_OUTPUT = 4


class Machines(NamedTuple):
    """The units' data, with one entry for each unit in every array."""

    bus: np.ndarray
    id: np.ndarray
    line: np.ndarray
    """The line of the file that the unit is on."""
    online: np.ndarray
    p: np.ndarray
    q: np.ndarray
    p_min: np.ndarray
    p_max: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    scheduled: np.ndarray
    """The scheduled voltage of the bus that it regulates, in p.u."""
    regulated: np.ndarray
    """The number of that bus, or 0 for its own."""
    share: np.ndarray
    """Its plant's RMPCT."""
    mva: np.ndarray


def reactive_share(power_factor: np.ndarray) -> np.ndarray:
    """The MVAr for each MW at a power factor, with the factor's sign. 0 is taken as 1."""
    factor = np.where(power_factor == 0, 1.0, power_factor.clip(-1, 1))
    return np.sqrt(1 - factor**2) / factor


def _generators(raw: RawFile, buses: Buses) -> Machines:
    records = raw["generator"]
    p = records.numbers("PG")
    q = records.numbers("QG")
    mode = records.wholes("WMOD")
    low = records.numbers("QB", -_UNLIMITED)
    high = records.numbers("QT", _UNLIMITED)
    at_factor = p * reactive_share(records.numbers("WPF", 1.0))
    modes = [mode == k for k in (_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR, _FIXED_OUTPUT)]
    return Machines(
        bus=buses.of_devices(records, "M"),
        id=np.array(records.ids("ID"), object),
        line=np.array(records.lines, int),
        online=records.wholes("STAT", 1) != 0,
        p=p,
        q=q,
        p_min=records.numbers("PB", -_UNLIMITED),
        p_max=records.numbers("PT", _UNLIMITED),
        q_min=np.select(modes, [-np.abs(at_factor), at_factor, q], low),
        q_max=np.select(modes, [np.abs(at_factor), at_factor, q], high),
        scheduled=records.numbers("VS", 1.0),
        regulated=records.wholes("IREG"),
        share=records.numbers("RMPCT", 100.0),
        mva=records.numbers("MBASE", raw.base_mva),
    )


def _compensators(raw: RawFile, buses: Buses) -> Machines:
    """The shunt parts of the FACTS devices, as units with no active power."""
    records = raw["FACTS"]
    nothing = np.zeros(len(records))
    most = np.abs(records.numbers("SHMX", _UNLIMITED))
    every = Machines(
        bus=buses.of_devices(records, "A", "NAME"),
        id=np.array(records.ids("NAME"), object),
        line=np.array(records.lines, int),
        online=records.wholes("MODE", 1) != 0,
        **dict.fromkeys(("p", "q", "p_min", "p_max"), nothing),
        q_min=-most,
        q_max=most,
        scheduled=records.numbers("VSET", 1.0),
        regulated=records.wholes("REMOT"),
        share=records.numbers("RMPCT", 100.0),
        mva=nothing + raw.base_mva,
    )
    is_passive = np.isin(records.wholes("MODE", 1), (BYPASSED, FIXED_IMPEDANCE))
    is_modelled = (records.wholes("J") == 0) | (is_passive & (most > 0))
    return Machines._make(column[is_modelled] for column in every)


def read_machines(raw: RawFile, buses: Buses) -> tuple[Machines, np.ndarray]:
    """The generators and then the shunt FACTS devices, and which are generators at a load bus.

    This changes the types of `buses`. A PQ bus with a FACTS device becomes PV, and a PV bus becomes
    PQ if no unit there can vary its reactive power.
    """
    generators = _generators(raw, buses)
    compensators = _compensators(raw, buses)
    kind = buses["IDE"]
    used = compensators.bus[compensators.online]
    if len(used):
        announce(
            raw.origin,
            f"the shunt FACTS device at bus {some(buses['I'][used])} is taken as a generator of "
            "up to SHMX MVAr, whatever the voltage.",
        )
    at_load_bus = np.append(
        kind[generators.bus] == BusType.PQ, np.zeros(len(compensators.bus), bool)
    )
    kind[used] = np.where(kind[used] == BusType.PQ, BusType.PV, kind[used])
    found = Machines._make(map(np.concatenate, zip(generators, compensators, strict=True)))

    is_fixed = found.q_min == found.q_max
    holders = found.bus[found.online & ~is_fixed]
    cannot_hold = (kind == BusType.PV) & ~np.isin(np.arange(len(buses)), holders)
    kind[cannot_hold] = BusType.PQ
    found = found._replace(q=np.where(cannot_hold[found.bus] & is_fixed, found.q_max, found.q))

    uses = Counter[tuple[int, str]]()
    repeated = []
    for row, key in enumerate(zip(found.bus.tolist(), found.id, strict=True)):
        uses[key] += 1
        if uses[key] > 1:
            found.id[row] += f"~{uses[key]}"
            repeated.append(f"gen:{buses['I'][key[0]]}:{found.id[row]}")
    if repeated:
        announce(raw.origin, f"units share an id. The later ones are named {some(repeated)}.")
    return found, at_load_bus
