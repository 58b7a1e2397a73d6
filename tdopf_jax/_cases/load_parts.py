"""From the parts of each bus's load, as case files give them, to the leaves of a `Grid`."""

import numpy as np

_CANCELLED = 1e-6
"""A bus's parts cancel if their total is under this share of those that vary with the voltage."""


def sum_by_bus(bus: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    total = np.zeros(count, complex)
    np.add.at(total, bus, values)
    return total


def load_leaves(
    *, power: np.ndarray, current: np.ndarray, admittance: np.ndarray, fixed: np.ndarray
) -> dict[str, np.ndarray]:
    """The arguments are by bus, in complex MVA at 1 p.u. `fixed` is what scenarios do not scale.

    A `Grid` has each part as a share of the bus's total. Parts that cancel have no shares, so one
    goes to the static injection or the shunt, which are the same in a flow. The caller adds those
    four leaves to its own.
    """
    found: dict[str, np.ndarray] = {}
    for name, part_of, shunt, sign in (("p", np.real, "g", 1), ("q", np.imag, "b", -1)):
        total = part_of(power + current + admittance)
        varying = np.abs(part_of(current)) + np.abs(part_of(admittance))
        cancels = np.abs(total) < _CANCELLED * varying
        load = np.where(cancels, part_of(current), total)
        divisor = np.where(load == 0, np.inf, load)
        found |= {
            f"load_{name}": load,
            f"load_{name}_current": part_of(current) / divisor,
            f"load_{name}_admittance": part_of(admittance) * ~cancels / divisor,
            f"load_{name}_fixed": np.where(cancels, 1.0, part_of(fixed) / divisor),
            f"static_{name}": np.where(cancels, -part_of(power), 0.0),
            f"shunt_{shunt}": np.where(cancels, sign * part_of(admittance), 0.0),
        }
    return found
