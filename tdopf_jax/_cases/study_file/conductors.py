"""Standard steel-reinforced aluminium conductors, from EN 50182:2001, Table F.19."""

from typing import NamedTuple

RESISTANCE_TEMPERATURE = 20.0


class Conductor(NamedTuple):
    """The diameter in metres, and the DC resistance in ohms per km at 20 °C."""

    diameter: float
    resistance_per_km: float


CONDUCTORS = {
    "48-AL1/8-ST1A": Conductor(0.0096, 0.5939),
    "94-AL1/15-ST1A": Conductor(0.0136, 0.3060),
    "122-AL1/20-ST1A": Conductor(0.0155, 0.2376),
    "149-AL1/24-ST1A": Conductor(0.0171, 0.1940),
    "184-AL1/30-ST1A": Conductor(0.0190, 0.1571),
    "243-AL1/39-ST1A": Conductor(0.0218, 0.1188),
    "382-AL1/49-ST1A": Conductor(0.0270, 0.0758),
    "490-AL1/64-ST1A": Conductor(0.0306, 0.0590),
}
