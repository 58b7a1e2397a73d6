"""Standard steel-reinforced aluminium conductors."""

import math
from typing import NamedTuple

RESISTANCE_TEMPERATURE = 20.0
# J/(m K) for each mm² of metal: its density, the length that stranding adds, and its specific heat.
_ALUMINIUM, _STEEL = 2.705e-3 * 1.025 * 955, 7.78e-3 * 1.004 * 476
_INCH, _THOUSAND_FEET = 25.4, 0.3048
"""In mm and in km."""


class Conductor(NamedTuple):
    """In metres, in DC ohms per km at 20 °C, and in J/(m K)."""

    diameter: float
    resistance_per_km: float
    heat_capacity: float


def _by_area(diameter: float, resistance: float, aluminium: float, steel: float) -> Conductor:
    return Conductor(diameter, resistance, round(aluminium * _ALUMINIUM + steel * _STEEL, 1))


def _by_strands(inches: float, resistance: float, *strands: tuple[int, float]) -> Conductor:
    """The resistance is for 1,000 feet. Strands are counts and inches: aluminium, then steel."""
    aluminium, steel = (count * math.pi / 4 * (size * _INCH) ** 2 for count, size in strands)
    return _by_area(inches * _INCH / 1e3, resistance / _THOUSAND_FEET, aluminium, steel)


CONDUCTORS = {
    # EN 50182:2001, Table F.19.
    "48-AL1/8-ST1A": _by_area(0.0096, 0.5939, 48.3, 8.04),
    "94-AL1/15-ST1A": _by_area(0.0136, 0.3060, 94.2, 15.3),
    "122-AL1/20-ST1A": _by_area(0.0155, 0.2376, 121.6, 19.8),
    "149-AL1/24-ST1A": _by_area(0.0171, 0.1940, 148.9, 24.2),
    "184-AL1/30-ST1A": _by_area(0.0190, 0.1571, 183.8, 29.8),
    "243-AL1/39-ST1A": _by_area(0.0218, 0.1188, 243.1, 39.5),
    "382-AL1/49-ST1A": _by_area(0.0270, 0.0758, 381.7, 49.5),
    "490-AL1/64-ST1A": _by_area(0.0306, 0.0590, 490.3, 63.6),
    # The ACSR sizes of ASTM B232, by code word.
    "Raven": _by_strands(0.398, 0.159, (6, 0.1327), (1, 0.1327)),
    "Penguin": _by_strands(0.563, 0.0795, (6, 0.1878), (1, 0.1878)),
    "Partridge": _by_strands(0.642, 0.0637, (26, 0.1013), (7, 0.0788)),
    "Linnet": _by_strands(0.72, 0.0505, (26, 0.1137), (7, 0.0885)),
    "Ibis": _by_strands(0.783, 0.0427, (26, 0.1236), (7, 0.0961)),
    "Hawk": _by_strands(0.858, 0.0356, (26, 0.1354), (7, 0.1053)),
    "Dove": _by_strands(0.927, 0.0306, (26, 0.1463), (7, 0.1138)),
    "Grosbeak": _by_strands(0.99, 0.0267, (26, 0.1564), (7, 0.1216)),
    "Drake": _by_strands(1.108, 0.0214, (26, 0.1749), (7, 0.136)),
    "Tern": _by_strands(1.063, 0.0216, (45, 0.1329), (7, 0.0886)),
    "Rail": _by_strands(1.165, 0.018, (45, 0.1456), (7, 0.0971)),
    "Cardinal": _by_strands(1.196, 0.0179, (54, 0.1329), (7, 0.1329)),
    "Curlew": _by_strands(1.245, 0.0165, (54, 0.1383), (7, 0.1383)),
    "Bluejay": _by_strands(1.258, 0.0155, (45, 0.1573), (7, 0.1049)),
    "Bittern": _by_strands(1.345, 0.0135, (45, 0.1681), (7, 0.1121)),
    "Pheasant": _by_strands(1.382, 0.0135, (54, 0.1535), (19, 0.0921)),
    "Lapwing": _by_strands(1.504, 0.0108, (45, 0.188), (7, 0.1253)),
    "Falcon": _by_strands(1.545, 0.0108, (54, 0.1716), (19, 0.103)),
    "Bluebird": _by_strands(1.762, 0.00801, (84, 0.1602), (19, 0.0961)),
}
