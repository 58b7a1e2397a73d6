"""The anchor: one scenario near which a whole batch lies, and whose factors the batch shares.

It takes nothing from the batch itself, so no scenario's result depends on the others. The anchor
shares every input that `vmap` does not vary. For an input that does vary, it takes the original
value that `replace` or `without` overwrote, or else a typical one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.operations import Solve
from tdopf_jax._physics.branch import Values
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE

_ORIGIN = "origin:"
_DEMAND = {"load_p", "load_q", "static_p", "static_q", "gen_p"}
"""The injections. An anchor that lacks the real value of one of these is not worth solving."""
_TYPICAL = {
    **dict.fromkeys(_DEMAND, 0.0),
    "gen_q": 0.0,
    "q_low": -np.inf,
    "q_high": np.inf,
    "p_low": 0.0,
    "p_high": 0.0,
    "tolerance": 0.0,
    "max_iterations": 0.0,
    "start_vm": np.nan,
    "start_va": np.nan,
    "start_temperature": np.nan,
    "start_side": 0.0,
    "wind_low": 1.0,
    "wind_high": 1.0,
    "wind_direction": 1.0,
    "ambient": ROOM_TEMPERATURE,
    "rise": 20.0,
    "irradiance": 500.0,
    "inertia": 0.0,
    "recent": 0.0,
}
"""What the anchor takes for a varied input whose original value is not known."""
_MUST_BE_SHARED = {"vm", "va"}
"""A batch that varies one of these inputs has no anchor."""


class Anchor(NamedTuple):
    inputs: dict[str, Array]
    """The anchor's values of the inputs that the batch varies."""
    is_solvable: bool
    """Whether its injections are known. If they are not, it is factored at its starting point."""


def as_origin(inputs: Values) -> dict[str, Array]:
    """Original values of some inputs, renamed so that a solve can carry them beside its own."""
    return {_ORIGIN + name: value for name, value in inputs.items()}


def is_origin(name: str) -> bool:
    """Whether `as_origin` made this name."""
    return name.startswith(_ORIGIN)


def anchor_of(solve: Solve, values: Values) -> Anchor | None:
    """The anchor of a batch, or None for a single solve or for a batch that shares too little.

    Its arrays keep their batch axes, each of length 1.
    """
    system = solve.system
    varied = [name for name in system.inputs if name in solve.varied]
    if not varied or _MUST_BE_SHARED.intersection(varied):
        return None
    inputs = {}
    is_solvable = True
    for name in varied:
        batched = values[name]
        origin = _ORIGIN + name
        batch_axes = (1,) * (batched.ndim - 1)
        if origin in values and origin not in solve.varied:
            inputs[name] = values[origin].astype(batched.dtype)
        elif name == "in_service":
            inputs[name] = jnp.asarray(system.topology._live_branch).reshape(*batch_axes, -1)
        elif name in _TYPICAL:
            inputs[name] = jnp.full((*batch_axes, 1), _TYPICAL[name], batched.dtype)
            if name in _DEMAND:
                is_solvable = False
        else:
            return None
    return Anchor(inputs, is_solvable)
