"""The warning for a solution at a voltage so low that it is unlikely to be the operating point."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tdopf_jax._errors import ModelWarning

LOW_VOLTAGE = 0.5
_MOST_NAMED = 5


def warn_of_low_voltage(states: Sequence[str], affected: ArrayLike) -> None:
    names = [state for state, low in zip(states, np.ravel(affected), strict=True) if low]
    if names:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        warnings.warn(
            f"A solution has a voltage under {LOW_VOLTAGE} p.u. in state "
            f"{', '.join(names[:_MOST_NAMED])}{more}. It may be a root of the equations at which "
            "no network runs: check the loads, the phase shifts and the starting voltages.",
            ModelWarning,
            stacklevel=3,
        )
