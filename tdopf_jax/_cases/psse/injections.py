"""Loads and fixed shunts, in MW and MVAr at 1 p.u."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.load_parts import load_leaves, sum_by_bus
from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._cases.psse.records import Records


def _complex(records: Records, real: str, imaginary: str) -> np.ndarray:
    return records.numbers(real) + 1j * records.numbers(imaginary)


class Loads(NamedTuple):
    """One entry for each load. Powers are complex, and are 0 for a load that is out of service."""

    bus: np.ndarray
    id: np.ndarray
    power: np.ndarray
    current: np.ndarray
    admittance: np.ndarray
    """What it takes, so that an inductive one has positive MVAr, as the other parts do."""
    generation: np.ndarray
    """That of the distributed generation in its record."""
    is_scalable: np.ndarray

    @classmethod
    def of(cls, records: Records, buses: Buses) -> "Loads":
        is_on = records.wholes("STATUS", 1) != 0
        generates = is_on & (records.wholes("DGENF") == 1)
        return cls(
            bus=buses.of_devices(records, "L"),
            id=np.array(records.ids("ID"), object),
            power=_complex(records, "PL", "QL") * is_on,
            current=_complex(records, "IP", "IQ") * is_on,
            admittance=_complex(records, "YP", "YQ").conj() * is_on,
            generation=_complex(records, "DGENP", "DGENQ") * generates,
            is_scalable=records.wholes("SCALE", 1) != 0,
        )

    def joined(self, others: "Loads") -> "Loads":
        return Loads._make(map(np.append, self, others))

    def at(self, vm: np.ndarray) -> np.ndarray:
        """What each takes from the network, given the voltages by bus."""
        own_vm = vm[self.bus]
        return self.power + self.current * own_vm + self.admittance * own_vm**2 - self.generation

    def leaves(self, count: int) -> dict[str, np.ndarray]:
        """The loads of `count` buses, as leaves of a `Grid`."""

        def by_bus(values: np.ndarray) -> np.ndarray:
            return sum_by_bus(self.bus, values, count)

        found = load_leaves(
            power=by_bus(self.power),
            current=by_bus(self.current),
            admittance=by_bus(self.admittance),
            fixed=by_bus((self.power + self.current + self.admittance) * ~self.is_scalable),
        )
        found["static_p"] += by_bus(self.generation).real
        found["static_q"] += by_bus(self.generation).imag
        return found


class FixedShunts(NamedTuple):
    """One entry for each. The admittance is complex, and is 0 for one that is out of service."""

    bus: np.ndarray
    id: np.ndarray
    admittance: np.ndarray

    @classmethod
    def of(cls, raw: RawFile, buses: Buses) -> "FixedShunts":
        records = raw["fixed shunt"]
        is_on = records.wholes("STATUS", 1) != 0
        # Revision 30 has its fixed shunts in the bus records.
        of_buses = _complex(raw["bus"], "GL", "BL")
        with_one = np.flatnonzero(of_buses)
        return cls(
            bus=np.append(buses.of_devices(records, "F"), with_one),
            id=np.array(records.ids("ID") + len(with_one) * ["1"], object),
            admittance=np.append(_complex(records, "GL", "BL") * is_on, of_buses[with_one]),
        )
