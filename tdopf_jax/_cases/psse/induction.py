"""Induction machines, as the constant power that they take at their set-points."""

import numpy as np

from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.injections import Loads
from tdopf_jax._cases.psse.raw_file import RawFile

_MECHANICAL = 1
"""The PCODE with which PSET is the power at the shaft. With 2, it is that at the terminals."""
_CUSTOM = 0
"""The DCODE of a machine whose circuit is in its record. The others are standard designs."""
_OPEN = 999.0
"""The default impedance of a cage, which stands for none."""
_MOST_LOSS = 0.2
"""The share of its power that a machine may lose, if the saved voltages are to be believed."""
_CIRCUIT = {"RA": 0.0, "XA": 0.0, "XM": 2.5, "X3": 0.0}
_CIRCUIT |= dict.fromkeys(("R1", "X1", "R2", "X2"), _OPEN)


class InductionMachines:
    """Those in service. A motor's power is positive."""

    def __init__(self, raw: RawFile, buses: Buses) -> None:
        records = raw["induction machine"]
        every_bus = buses.of_devices(records, "I")
        rows = np.flatnonzero((records.wholes("STAT", 1) != 0) & buses.live[every_bus])
        self.bus = every_bus[rows]
        self._id = np.array(records.ids("ID"), object)[rows]
        self._order = records.numbers("PSET", np.nan)[rows]
        self._is_mechanical = records.codes("PCODE", range(1, 3), 1)[rows] == _MECHANICAL

        saturates = np.any([records.numbers(k) != 0 for k in ("SE1", "SE2", "IA1", "IA2")], axis=0)
        circuit = {name: records.numbers(name, usual) for name, usual in _CIRCUIT.items()}
        has_circuit = (records.wholes("DCODE", 2) == _CUSTOM) & (circuit["R1"] < _OPEN) & ~saturates
        # The circuit is on the machine's own MVA, which a rating at the shaft does not give.
        has_circuit &= records.wholes("BCODE", 1) != _MECHANICAL
        mva = records.numbers("MBASE", raw.base_mva)
        rated_kv = records.numbers("RATEKV")
        bus_kv = buses["BASKV"][every_bus]
        vm = buses["VM"][every_bus] * np.where((rated_kv > 0) & (bus_kv > 0), bus_kv / rated_kv, 1)
        self._by_circuit = np.full(len(rows), np.nan, complex)
        for place, row in enumerate(rows):
            if has_circuit[row] and np.isfinite(self._order[place]):
                own = {name: float(values[row]) for name, values in circuit.items()}
                order = self._order[place] / mva[row]
                power = _steady_power(own, vm[row], order, bool(self._is_mechanical[place]))
                self._by_circuit[place] = mva[row] * power

    def powers(self, surplus: np.ndarray | None) -> np.ndarray:
        """The complex power that each takes, or NaN if that cannot be known.

        A machine with no circuit in its record takes what its bus has left over at the saved
        voltages, which is `surplus`. That is None unless the file is a solved case.
        """
        is_unknown = np.isnan(self._by_circuit)
        if surplus is None or not is_unknown.any():
            return self._by_circuit
        left = surplus.copy()
        np.subtract.at(left, self.bus[~is_unknown], self._by_circuit[~is_unknown])

        def at_same_bus(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.bus, values * is_unknown, len(left))[self.bus]

        size = np.abs(self._order)
        losses = left.real[self.bus] - at_same_bus(self._order)
        losing = size * self._is_mechanical
        is_believable = np.abs(losses) <= _MOST_LOSS * at_same_bus(size)
        p = self._order + losses * losing / np.maximum(at_same_bus(losing), 1e-300)
        q = left.imag[self.bus] * size / at_same_bus(size)
        return np.where(is_unknown & is_believable & (q > 0), p + 1j * q, self._by_circuit)

    def as_loads(self, powers: np.ndarray) -> Loads:
        """A motor is a load, and a generator a static injection. Unknown powers count as 0."""
        known = np.where(np.isnan(powers), 0.0, powers)
        nothing = np.zeros(len(known), complex)
        return Loads(
            bus=self.bus,
            id=np.array([f"machine {own}" for own in self._id], object),
            power=known * (known.real >= 0),
            current=nothing,
            admittance=nothing,
            generation=-known * (known.real < 0),
            is_scalable=np.ones(len(known), bool),
        )


def _steady_power(circuit: dict[str, float], vm: float, order: float, mechanical: bool) -> complex:
    """The p.u. that a machine takes on the stable side of its curve, or NaN if it would stall.

    The stator is in series with the magnetising reactance, which the rotor's cages are across.
    """
    from scipy.optimize import brentq, minimize_scalar  # slow to import, and seldom needed

    stator = complex(circuit["RA"], circuit["XA"])

    def taken(slip: float) -> complex:
        cages = [k for k in "12" if circuit[f"R{k}"] < _OPEN]
        rotor = sum(slip / complex(circuit[f"R{k}"], slip * circuit[f"X{k}"]) for k in cages)
        admittance = rotor / (1 + 1j * circuit["X3"] * rotor) + 1 / (1j * circuit["XM"])
        return (vm**2 / (stator + 1 / admittance)).conjugate()

    def held_power(slip: float) -> float:
        power = taken(slip)
        across_gap = power.real - circuit["RA"] * abs(power / vm) ** 2
        return across_gap * (1 - slip) if mechanical else power.real

    if circuit["XM"] <= 0 or circuit["R1"] <= 0 or circuit["R2"] <= 0 or vm <= 0:
        return complex(np.nan)
    way = 1.0 if order >= held_power(0.0) else -1.0
    peak = minimize_scalar(lambda slip: -way * held_power(way * slip), bounds=(0.0, 0.5)).x * way
    if way * (held_power(peak) - order) < 0:
        return complex(np.nan)
    return taken(brentq(lambda slip: held_power(slip) - order, 0.0, peak, xtol=1e-15))
