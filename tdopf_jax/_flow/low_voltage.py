"""The warning for a solution at a voltage so low that it is unlikely to be the operating point."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tdopf_jax._errors import warn
from tdopf_jax._pytree import concrete
from tdopf_jax._topology import Topology

LOW_VOLTAGE = 0.5
_MOST_NAMED = 5


def _warn(where: str) -> None:
    warn(
        f"A solution has a voltage under {LOW_VOLTAGE} p.u. {where}. It may be a root of the "
        "equations at which no network runs: check the loads, the phase shifts and the starting "
        "voltages."
    )


def warn_of_low_voltage(states: Sequence[str], affected: ArrayLike) -> None:
    names = [state for state, low in zip(states, np.ravel(affected), strict=True) if low]
    if names:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        _warn(f"in state {', '.join(names[:_MOST_NAMED])}{more}")


def warn_of_low_bus(topology: Topology, vm: Array) -> None:
    """Voltages that are being traced cannot be checked."""
    known = concrete(vm)
    if known is not None and (low := (known < LOW_VOLTAGE) & topology._live_bus).any():
        row = np.where(low, known, np.inf).argmin()
        _warn(f"at bus {topology.bus_number[row]}: {known[row]:.3f} p.u")
