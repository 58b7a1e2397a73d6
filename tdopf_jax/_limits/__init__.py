"""The kinds of limit. Each has one file, and one line in `KINDS`.

Every command checks the kinds that are listed here, and the optimiser keeps them. `kind.py` says
what a kind must provide.
"""

from tdopf_jax._limits.active_output import ActiveOutput
from tdopf_jax._limits.angle import Angle
from tdopf_jax._limits.capability import CapabilityCurve
from tdopf_jax._limits.dc_lines import DcPower, DcReactiveAtFrom, DcReactiveAtTo
from tdopf_jax._limits.flow import BranchFlow
from tdopf_jax._limits.interface import InterfaceFlow
from tdopf_jax._limits.kind import Kind, Quantity
from tdopf_jax._limits.reactive_output import ReactiveOutput
from tdopf_jax._limits.reserve import Reserve
from tdopf_jax._limits.temperature import Temperature, TemperatureUntilAction
from tdopf_jax._limits.voltage import Voltage
from tdopf_jax._limits.voltage_change import VoltageChange
from tdopf_jax._topology import Topology

KINDS: dict[str, Kind] = {
    kind.name: kind
    for kind in (
        BranchFlow(),
        Temperature(),
        Voltage(),
        Angle(),
        ReactiveOutput(),
        ActiveOutput(),
        DcPower(),
        DcReactiveAtFrom(),
        DcReactiveAtTo(),
        CapabilityCurve(),
        Reserve(),
        TemperatureUntilAction(),
        InterfaceFlow(),
        VoltageChange(),
    )
}
"""Results list the kinds in this order, so a new one goes last."""

OUTAGE_LIMITS: dict[str, str] = {}
"""For each word that `outage_limits` accepts, the first kind that goes by it."""
for _kind in KINDS.values():
    OUTAGE_LIMITS.setdefault(_kind.word, _kind.name)


class _Shunt(Quantity):
    label = "shunt"
    axis = "bus"
    unit = "MVAr"


class _Tap(Quantity):
    label = "tap"
    axis = "branch"
    unit = "p.u."
    scale = 1.0


class _ActiveBalance(Quantity):
    label = "active balance"
    axis = "bus"
    unit = "MW"


class _ReactiveBalance(Quantity):
    label = "reactive balance"
    axis = "bus"
    unit = "MVAr"


class _Ramp(Quantity):
    label = "ramp"
    axis = "gen"
    unit = "MW"


class _FinalEnergy(Quantity):
    label = "final stored energy"
    axis = "bus"
    unit = "MWh"


QUANTITIES: dict[str, Quantity] = {
    **KINDS,
    "shunt_b": _Shunt(),
    "tap": _Tap(),
    "short_p": _ActiveBalance(),
    "short_q": _ReactiveBalance(),
    "ramp": _Ramp(),
    "final_energy": _FinalEnergy(),
}
"""The kinds, and what only a dispatch reports on: its controls, power that a bus lacks, and the
limits that link periods."""


def row_count(topology: Topology, kind: str) -> int:
    return getattr(topology, f"n_{QUANTITIES[kind].axis}")


def unit_scale(topology: Topology, kind: str) -> float:
    """How many of the kind's unit make 1 p.u."""
    return QUANTITIES[kind].scale or topology.base_mva


def element_name(topology: Topology, kind: str, row: int) -> str:
    return QUANTITIES[kind].element_name(topology, row)
