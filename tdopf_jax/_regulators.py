"""The tables that describe a network's regulators, which are its automatic controls.

A regulator moves one setting to keep one quantity inside a band. The setting is a plant's MVAr, a
shunt's MVAr at 1 p.u., or a branch's turns ratio. A plant is the units that hold one bus's voltage.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class RegulatorKind(enum.IntEnum):
    PLANT = 0
    CONTINUOUS_SHUNT = 1
    STEPPED_SHUNT = 2
    CONTINUOUS_TAP = 3
    STEPPED_TAP = 4


SHUNTS = RegulatorKind.CONTINUOUS_SHUNT, RegulatorKind.STEPPED_SHUNT
TAPS = RegulatorKind.CONTINUOUS_TAP, RegulatorKind.STEPPED_TAP
STEPPED = RegulatorKind.STEPPED_SHUNT, RegulatorKind.STEPPED_TAP


class Watches(enum.IntEnum):
    """What a regulator keeps inside its band. Only a stepped one may watch more than a voltage."""

    VOLTAGE = 0
    BRANCH_MVAR = 1
    """The MVAr that enter its own branch at the from end."""
    PLANT_MVAR = 2
    """The MVAr of the plant at the watched bus, from 0 at its lower limit to 1 at its upper."""


class Regulator(NamedTuple):
    """One line of `Topology.regulators`."""

    kind: int
    element: int
    """The row of its bus, or for a tap, of its branch."""
    watched: int
    """The row of the bus that it regulates."""
    acts: bool
    watches: int = Watches.VOLTAGE
    sense: float = 1.0
    """1 if a higher setting raises what it watches, and -1 if it lowers that."""
    share: float = 1.0
    """Its weight among the plants and continuous shunts that hold one bus's voltage together."""
    drop_r: float = 0.0
    drop_x: float = 0.0
    """With `drop_r`, a tap's line-drop compensation in p.u."""


class Position(NamedTuple):
    """One line of `Topology.regulator_positions`: a setting that a regulator can take.

    A continuous regulator can also take any setting between its lines. The further columns are a
    tap's, and say how its branch changes with it.
    """

    regulator: int
    setting: float
    shift: float = 0.0
    r: float = 1.0
    x: float = 1.0
    g: float = 1.0
    b: float = 1.0


def table_of(
    line: type[Regulator] | type[Position], lines: Iterable[Iterable[float]]
) -> np.ndarray:
    """These lines as an array whose columns go by name, as in `table["kind"]`."""
    columns = np.dtype(list(line.__annotations__.items()))
    if isinstance(lines, np.ndarray) and lines.dtype == columns:
        return lines.copy()
    return np.array([tuple(each) for each in lines], columns)
