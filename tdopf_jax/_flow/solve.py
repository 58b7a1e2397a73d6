"""`power_flow`: from the engineer's units to the solver's inputs, and back."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._flow import native, primitive
from tdopf_jax._flow.generators import at_same_bus, share_reactive
from tdopf_jax._flow.operations import Solve
from tdopf_jax._flow.result import Flow, Status
from tdopf_jax._flow.system import FLOWS, OUTPUTS, STATE, System
from tdopf_jax._grid import LEAVES, BusType, Grid
from tdopf_jax._physics.parameters import branch_parameters
from tdopf_jax._physics.thermal import RatedRise, ThermalModel, require_model
from tdopf_jax._pytree import concrete, with_fields

TOLERANCE = 1e-8
FLOAT32_TOLERANCE = 1e-4
MAX_ITERATIONS = 20
_Q_LIMIT_SLACK = 5e-6  # MVAr

Start = tuple[Any, Any, Any]
"""Voltages, angles and temperatures."""


def power_flow(
    grid: Grid,
    heat: ThermalModel | None = None,
    *,
    start: Flow | None = None,
    tolerance: Any = None,
    max_iterations: Any = MAX_ITERATIONS,
    q_limits: bool = False,
) -> Flow:
    """Solve for angles, voltages and branch temperatures together, by Newton's method.

    Use `jax.vmap` for a batch; any JAX derivative works. Without `heat` this is the ordinary AC
    power flow. `start` is an earlier result; without it, or if it failed, the solve starts from
    the grid's `vm` and `va`. `tolerance` is the largest mismatch in p.u.: 1e-8, or 1e-4 when x64
    is off. With `q_limits`, a generator that passes a reactive limit stays on it and stops
    holding its voltage, except at a reference bus.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"power_flow takes a Grid, as from load_case, not {type(grid).__name__}.")
    if start is not None and not isinstance(start, Flow):
        raise InputError(f"start must be a result of power_flow, not {type(start).__name__}.")
    for name, value in (("tolerance", tolerance), ("max_iterations", max_iterations)):
        known = None if value is None else concrete(value)
        if known is not None and not (known.ndim == 0 and 0 <= known < np.inf):
            raise InputError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    require_ratings(grid, heat)
    return solve_flow(
        grid,
        heat,
        None if start is None else (start.vm, start.va, start.temperature),
        tolerance,
        max_iterations,
        q_limits=bool(q_limits),
        use_kernel=native.chosen(),
    )


def require_ratings(grid: Grid, heat: ThermalModel | None) -> None:
    require_model(heat)
    if isinstance(heat, RatedRise) and heat.thermal_resistance is None:
        rise, rating = concrete(heat.rise), concrete(grid.rating)
        if rise is not None and rating is not None and (rise > 0).any() and not rating.any():
            raise InputError(
                "Heating needs branch ratings, and this network has none. Give them with "
                "grid.replace(rating=...), in the case's rateA column, or in a study file."
            )


class _Controls(NamedTuple):
    """What reactive limits change. All are by generator."""

    regulating: Array | np.ndarray
    gen_q: Array


@partial(jax.jit, static_argnames=("q_limits", "use_kernel"))
def solve_flow(
    grid: Grid,
    heat: ThermalModel | None,
    start: Start | None = None,
    tolerance: Any = None,
    max_iterations: Any = MAX_ITERATIONS,
    *,
    q_limits: bool = False,
    use_kernel: bool,
) -> Flow:
    topology, dtype = grid.topology, jnp.result_type(float)
    for name in LEAVES:
        if jnp.shape(getattr(grid, name)) != (grid._rows(name),):
            raise grid._wrong_shape(name, jnp.shape(getattr(grid, name)))
    if tolerance is None:
        tolerance = TOLERANCE if dtype == jnp.float64 else FLOAT32_TOLERANCE

    law, inputs = branch_parameters(grid, heat)
    system = System(topology, law, heat is not None, dtype, use_kernel)
    given = {name: getattr(grid, name) for name in system.inputs if name in LEAVES}
    given |= {"tolerance": tolerance, "max_iterations": max_iterations}
    inputs = {name: jnp.atleast_1d(jnp.asarray(v, dtype)) for name, v in given.items()} | inputs
    inputs["load_p"] -= jnp.asarray(grid.static_p, dtype)
    inputs["load_q"] -= jnp.asarray(grid.static_q, dtype)
    inputs["vm"] = jnp.where(inputs["vm"] > 0, inputs["vm"], 1.0)

    controls = _Controls(topology._regulating_gen, inputs["gen_q"])
    return (_solve_within_limits if q_limits else _solve)(system, grid, inputs, controls, start)


def _solve(
    system: System, grid: Grid, inputs: dict[str, Array], controls: _Controls, start: Start | None
) -> Flow:
    topology = system.topology
    setter = topology._voltage_setter
    inputs = inputs | {
        "regulated": jnp.asarray((setter >= 0) & controls.regulating[np.maximum(setter, 0)]),
        "gen_q": jnp.where(controls.regulating, 0.0, controls.gen_q),
    }
    for index, name in enumerate(STATE):
        value = jnp.asarray([jnp.nan] if start is None else start[index], system.dtype)
        if start is not None and value.shape != (system.rows(name),):
            raise InputError(f"start.{name} has shape {value.shape}, not ({system.rows(name)},).")
        inputs[f"start_{name}"] = value
    if not system.heated:
        inputs["start_temperature"] = inputs["ambient"]

    found = primitive.apply(Solve(system, system.inputs, OUTPUTS), inputs)
    status = found["status"][0]
    converged = status == int(Status.CONVERGED)
    # Keep a failed solve's NaNs out of the products, or they would reach shared gradients.
    shared = share_reactive(grid, jnp.where(converged, found["balance_q"], 0.0))
    gen_q = jnp.where(controls.regulating, shared, inputs["gen_q"])
    gen_p = inputs["gen_p"] + jnp.where(topology._slack_gen, found["balance_p"], 0.0)
    return Flow(
        **{name: found[name] for name in STATE + FLOWS},
        gen_p=jnp.where(converged, jnp.where(topology.gen_online, gen_p, 0.0), found["balance_p"]),
        gen_q=jnp.where(converged, jnp.where(topology.gen_online, gen_q, 0.0), found["balance_q"]),
        loss=found["loss"][0],
        converged=converged,
        status=status,
        iterations=found["iterations"][0],
    )


def _solve_within_limits(
    system: System, grid: Grid, inputs: dict[str, Array], controls: _Controls, start: Start | None
) -> Flow:
    """Clamp every violator and solve again, until there is none. Only the last solve is
    differentiated: which generators are clamped does not change smoothly.
    """
    topology = grid.topology
    plain_grid = jax.lax.stop_gradient(grid)
    plain = partial(_solve, system, plain_grid, jax.lax.stop_gradient(inputs))
    limited = topology.bus_type[topology.gen_bus] != BusType.REFERENCE

    def sides(flow: Flow) -> Array:
        above = flow.gen_q > plain_grid.q_max + _Q_LIMIT_SLACK
        below = flow.gen_q < plain_grid.q_min - _Q_LIMIT_SLACK
        side = above.astype(jnp.int32) - below.astype(jnp.int32)
        return jnp.where(topology.gen_online & limited, side, 0)

    def clamped(side: Array, within: Grid, gen_q: Array) -> Array:
        limit = jnp.where(side > 0, within.q_max, within.q_min).astype(gen_q.dtype)
        return jnp.where(side != 0, limit, gen_q)

    def clamp(carry: tuple[Flow, _Controls, Array]) -> tuple[Flow, _Controls, Array]:
        flow, now, side = carry
        new = sides(flow)
        side = jnp.where(side != 0, side, new)
        # The bus's other generators keep the output that they had.
        regulating = now.regulating & (at_same_bus(topology, jnp.abs(new)) == 0)
        now = _Controls(regulating, clamped(side, plain_grid, flow.gen_q))
        again = plain(now, (flow.vm, flow.va, flow.temperature))
        return with_fields(again, iterations=again.iterations + flow.iterations), now, side

    def violated(carry: tuple[Flow, _Controls, Array]) -> Array:
        flow, _, side = carry
        return jnp.any((sides(flow) != 0) & (side == 0))

    first = _Controls(jnp.asarray(controls.regulating), jax.lax.stop_gradient(controls.gen_q))
    carry = plain(first, jax.lax.stop_gradient(start)), first, jnp.zeros(topology.n_gen, jnp.int32)
    flow, last, side = jax.lax.while_loop(violated, clamp, carry)

    gen_q = jnp.where(topology._regulating_gen, last.gen_q, controls.gen_q)
    last = last._replace(gen_q=clamped(side, grid, gen_q))
    # After a failure the last solve must fail too, not find an answer from another start.
    vm = jnp.where(flow.converged, flow.vm, jnp.inf)
    temperature = jnp.where(flow.converged, flow.temperature, jnp.inf)
    final = _solve(system, grid, inputs, last, (vm, flow.va, temperature))
    status = jnp.where(flow.converged, final.status, flow.status)
    return with_fields(final, status=status, iterations=flow.iterations + final.iterations)
