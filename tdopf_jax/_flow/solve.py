"""`power_flow`: from the engineer's units to the solver's inputs, and back."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import Argument, InputError, require_choice
from tdopf_jax._flow.dc_lines import split_off_terminals
from tdopf_jax._flow.low_voltage import warn_of_low_bus
from tdopf_jax._flow.network import Network
from tdopf_jax._flow.paths import Kernels, chosen_kernels
from tdopf_jax._flow.plain import PlainFlow, running_units
from tdopf_jax._flow.reactive_limits import starting_sides
from tdopf_jax._flow.regulation.choice import regulating, warn_of_hunting
from tdopf_jax._flow.regulation.loop import needs_outer_loop, regulated_flow
from tdopf_jax._flow.result import Flow, Start
from tdopf_jax._flow.sharding import in_mesh_of
from tdopf_jax._flow.stranded_reference import may_strand_reference
from tdopf_jax._flow.system import STATE, axis
from tdopf_jax._flow.through_time import STEPS
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._physics.branch import Values
from tdopf_jax._physics.parameters import branch_parameters, require_transient
from tdopf_jax._physics.thermal import ThermalModel, require_model
from tdopf_jax._pytree import concrete, overwritten, with_fields

TOLERANCE = 1e-8
FLOAT32_TOLERANCE = 1e-4
MAX_ITERATIONS = 20
ISLANDS = ("fail", "drop")


@as_one_step
def power_flow(
    grid: Grid,
    heat: ThermalModel | None = None,
    *,
    start: Flow | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: ArrayLike = MAX_ITERATIONS,
    q_limits: bool | None = None,
    release_q_limits: bool = False,
    regulate: str | None = None,
    islands: str = "fail",
    after: ArrayLike | None = None,
    steps: int = STEPS,
) -> Flow:
    """Solve for angles, voltages and branch temperatures together, by Newton's method.

    Use `jax.vmap` for a batch; any JAX derivative works. A result under 0.5 p.u. gives a warning,
    unless it is being traced.

    Args:
        grid: The network, at its set-points.
        heat: The thermal model. Without one this is the ordinary AC power flow.
        start: An earlier result to start from. Without it, or if it failed, the solve starts from
            the grid's `vm` and `va`.
        tolerance: The largest mismatch in p.u.: by default 1e-8, or 1e-4 when x64 is off.
        max_iterations: The most steps in each attempt of Newton's method.
        q_limits: Whether a generator that passes a reactive limit stays on it and stops holding
            its voltage. Those at a reference bus do so only under governors. By default the limits
            are ignored, except in a RAW case, which has `release_q_limits`.
        release_q_limits: The same, and a unit returns to voltage control once its voltage has
            passed the set-point.
        regulate: Which of the case's automatic controls act: `none`, `generators`, `shunts`, `taps`
            or `all`. By default they are those that its file or its own program has.
        islands: What becomes of buses with load or a unit and no path to a reference. With `fail`
            there is no solution, and with `drop` the rest is solved. Under a distributed slack,
            it is the reference that is dropped if it is cut off from most of the buses.
        after: Seconds. The result is then the state so long after `start`, whose temperatures the
            branches begin with, in place of the steady state. It fails if `start` did.
        steps: The even number of steps in time that `after` is cut into. Each is a power flow.

    Returns:
        The solution, whose floats are NaN unless it `converged`.

    Example:
        >>> grid = load_case("ieee30")
        >>> flow = power_flow(without(grid, "2-5"), RatedRise(30.0))
        >>> print(f"{flow.loss:.1f} MW, {flow.temperature.max():.0f} °C")
        40.1 MW, 108 °C
    """
    if not isinstance(grid, Grid):
        raise InputError(f"power_flow takes a Grid, as from load_case, not {type(grid).__name__}.")
    if start is not None and not isinstance(start, Flow):
        raise InputError(f"start must be a result of power_flow, not {type(start).__name__}.")
    for name, value in (("tolerance", tolerance), ("max_iterations", max_iterations)):
        known = None if value is None else concrete(value)
        if known is not None and not (known.ndim == 0 and 0 <= known < np.inf):
            raise InputError(Argument(name), f" must be a finite number, 0 or more, not {value!r}.")
    require_choice("islands", islands, ISLANDS)
    require_ratings(grid, heat)
    if after is not None:
        require_transient(grid, heat, after, "after")
        if not isinstance(steps, int) or steps < 2 or steps % 2:
            raise InputError(f"steps must be an even number, 2 or more, not {steps!r}.")
        if start is None:
            raise InputError("after needs start, the result whose temperatures it begins with.")
    if q_limits is None:
        release_q_limits = release_q_limits or bool(grid.topology.holds_q_limits)
    flow = solve_flow(
        regulating(grid, regulate),
        heat,
        None if start is None else start._state,
        tolerance,
        max_iterations,
        start_q=None if start is None else start.gen_q,
        after=after,
        steps=steps,
        q_limits=bool(q_limits),
        release_q_limits=bool(release_q_limits),
        islands=islands,
        reference_may_strand=may_strand_reference(grid, islands),
        kernels=chosen_kernels(),
    )
    warn_of_low_bus(grid.topology, flow.vm)
    warn_of_hunting(grid.topology, flow.hunting)
    return flow


def require_ratings(grid: Grid, heat: ThermalModel | None) -> None:
    """Refuses a model that heats each branch by its loading, if no branch has a rating."""
    require_model(heat)
    if heat is not None and heat._by_rise_alone:
        rise = concrete(heat.rise)
        rating = concrete(grid.rating)
        if rise is not None and rating is not None and (rise > 0).any() and not rating.any():
            raise InputError(
                "Heating needs branch ratings, and this network has none. Give them with "
                "grid.replace(rating=...), in the case's rateA column, or in a study file."
            )


def solve_flow(grid: Grid, heat: ThermalModel | None, *more: Any, **options: Any) -> Flow:
    """Calls `_solve_flow`, whose arguments these are, and supplies its `origin`.

    The origin must be looked up here: `jit` rebuilds its arguments, and the copies do not know
    which of their values were overwritten.
    """
    return _solve_flow((overwritten(grid), overwritten(heat)), grid, heat, *more, **options)


@partial(
    jax.jit,
    static_argnames=(
        "steps",
        "q_limits",
        "release_q_limits",
        "islands",
        "reference_may_strand",
        "kernels",
    ),
)
def _solve_flow(
    origin: tuple[Values, Values],
    grid: Grid,
    heat: ThermalModel | None,
    start: Start | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: ArrayLike = MAX_ITERATIONS,
    *,
    start_q: Array | None = None,
    after: ArrayLike | None = None,
    steps: int = STEPS,
    time_step: Values | None = None,
    switches: Array | bool = True,
    q_limits: bool = False,
    release_q_limits: bool = False,
    islands: str = "fail",
    reference_may_strand: bool = False,
    kernels: Kernels,
) -> Flow:
    """The power flow behind `power_flow` and every command.

    `origin` has the original values of the fields that a batch varies, in the grid and in the
    thermal model. If `switches` is false, no unit stops at an active or a reactive limit; it may be
    traced. With a `time_step`, the result is one implicit step in time, with that `inertia` and
    `recent`, in place of the steady state.

    `start_q` has the units' MVAr in the `start`, from which it tells which begin on a limit. By
    default they are the grid's `gen_q`.
    """
    dtype = jnp.result_type(float)
    _require_shapes(grid, start)
    if tolerance is None:
        tolerance = TOLERANCE if dtype == jnp.float64 else FLOAT32_TOLERANCE

    is_timed = heat is not None and start is not None
    plain = PlainFlow(
        own=grid.topology,
        heat=heat,
        tolerance=tolerance,
        max_iterations=max_iterations,
        after=after if is_timed else None,
        steps=steps,
        time_step=time_step or {},
        switches=switches,
        q_rule=_reactive_limit_rule(q_limits=q_limits, release_q_limits=release_q_limits),
        drops_islands=islands == "drop",
        reference_may_strand=reference_may_strand,
        kernels=kernels,
    )
    of_grid, of_heat = jax.lax.stop_gradient(origin)
    original_heat = None if heat is None else with_fields(heat, **of_heat)
    with in_mesh_of((grid, heat, start, after, tolerance, max_iterations, switches)):
        network = Network.of(grid)
        if grid.topology.n_dc_line and plain.drops_islands:
            network = network.without_broken_links(plain.connectivity(network.grid).cut_off)
        original = Network.of(with_fields(grid, **of_grid))
        mvar = original.starting_mvar(start_q)
        if needs_outer_loop(grid.topology):
            flow = regulated_flow(plain, network, start, mvar, original, original_heat)
        else:
            inputs = _original_inputs(plain, original, original_heat, of_grid, bool(of_heat))
            side = None
            if release_q_limits:
                vm = original.grid.vm if start is None else start[0]
                # From the original, so that a whole batch has one start where it can.
                side = starting_sides(original.grid, original.regulating, mvar, vm)
            flow = plain.solve(network.grid, network.regulating, start, inputs, side)
        flow = split_off_terminals(grid.topology, flow)
        # Unless islands are dropped, only empty buses can be cut off.
        return with_lost_supply(grid, flow, flow.cut_off if plain.drops_islands else None)


def _require_shapes(grid: Grid, start: Start | None) -> None:
    """Refuses a batch that `vmap` has not mapped, and a start from another network."""
    for name in LEAVES:
        if jnp.shape(getattr(grid, name)) != (grid._rows(name),):
            raise grid._wrong_shape(name, jnp.shape(getattr(grid, name)))
    if start is None:
        return
    for name, values in zip(STATE, start, strict=True):
        rows = getattr(grid.topology, f"n_{axis(name)}")
        if jnp.shape(values) != (rows,):
            raise InputError(f"start.{name} has shape {jnp.shape(values)}, not ({rows},).")


def _reactive_limit_rule(*, q_limits: bool, release_q_limits: bool) -> str:
    if release_q_limits:
        return "release"
    return "clamp" if q_limits else "none"


def _original_inputs(
    plain: PlainFlow,
    original: Network,
    heat: ThermalModel | None,
    of_grid: Values,
    heat_varies: bool,
) -> dict[str, Array]:
    """The solver's inputs as they were before a batch overwrote some fields.

    `of_grid` has those fields' old values, and `heat` is the thermal model with its own. Only the
    inputs that may depend on them are returned.
    """
    axes = {LEAVES[name]["axis"] for name in of_grid}
    found: dict[str, Array] = {}
    if "branch" in axes or heat_varies:
        found |= branch_parameters(original.grid, heat)[1]
    if axes - {"branch"}:
        for name, value in plain.unit_inputs(original.grid, original.regulating).items():
            if name in of_grid or (axis(name) == "gen" and axes & {"gen", "dc_line"}):
                found[name] = value
    return found


def with_lost_supply(grid: Grid, flow: Flow, cut_off: Array | None) -> Flow:
    """The `flow`, with the MW of load and of generation at the buses that are `cut_off`."""
    topology = grid.topology
    dtype = flow.loss.dtype
    load = generation = jnp.zeros((), dtype)
    if cut_off is not None:
        running = running_units(grid)

        def total(values: Array, where: Array) -> Array:
            return _sum_by_halves(jnp.where(where, jnp.asarray(values, dtype), 0.0))

        load = total(grid.load_p, cut_off)
        generation = total(grid.gen_p, running & cut_off[topology.gen_bus])
        generation += total(grid.static_p, cut_off)
    return with_fields(
        flow,
        lost_load=jnp.where(flow.converged, load, jnp.nan),
        lost_generation=jnp.where(flow.converged, generation, jnp.nan),
    )


def _sum_by_halves(values: Array) -> Array:
    """A sum in a fixed order. XLA's own order, and so its rounding, may depend on the batch."""
    power_of_two = 1 << (len(values) - 1).bit_length()
    values = jnp.pad(values, (0, power_of_two - len(values)))
    while len(values) > 1:
        half = len(values) // 2
        values = values[:half] + values[half:]
    return values[0]
