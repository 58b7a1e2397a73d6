"""What a dispatch problem refuses, and why."""

import jax.numpy as jnp
import numpy as np

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._flow.solve import require_ratings
from tdopf_jax._grid import Grid
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.further_units import output_limits
from tdopf_jax._opf.ipm.program import HIGHEST_POWER
from tdopf_jax._opf.objectives import TERMS
from tdopf_jax._opf.units import Units
from tdopf_jax._physics.thermal import ThermalModel, require_model
from tdopf_jax._pytree import arrays_for
from tdopf_jax._security.criteria import Criteria


def require_x64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            'This needs 64-bit floats. Call jax.config.update("jax_enable_x64", True) before '
            "loading the case, or set JAX_ENABLE_X64=1."
        )


def refuse_actions(problem: Formulation, caller: str) -> None:
    if problem.remedies is not None:
        raise InputError(
            Argument(next(iter(problem.remedies.settings()))),
            f" is for opf. {caller} judges a dispatch with no action after an outage.",
        )


def refuse_function(problem: Formulation, caller: str) -> None:
    if problem.objective.function is not None:
        raise InputError(
            Argument("minimise"),
            f" is a function, which only the swarm of solve can take. {caller} minimises "
            f"{', '.join(TERMS)}, or a weighted sum of them.",
        )


def counted(costs: Costs, units: Units) -> Costs:
    given = len(costs.polynomial)
    rows = units.topology.n_gen
    if given != rows:
        raise InputError(f"There are costs for {given} of {rows} units.")
    return costs


def check_coupled_limits(grid: Grid, units: Units) -> None:
    conflict = output_limits(grid, units.couplings).conflict / grid.topology.base_mva
    if (conflict > FEASIBLE).any():
        leader = int(conflict.argmax())
        followers = ", ".join(str(c.gen + 1) for c in units.couplings if c.follows == leader)
        raise InputError(
            f"No output of generator row {leader + 1} keeps both its own limits and those of row "
            f"{followers}, which follows it (counting from 1)."
        )


def check_temperatures(criteria: Criteria, heat: ThermalModel | None) -> None:
    hottest = criteria.max_temperature
    if hottest is None:
        return
    if heat is None:
        raise InputError("A temperature limit needs a thermal model.")
    if arrays_for(hottest, heat._air) is np and np.all(hottest < np.min(heat._air)):
        raise InputError(
            Argument("max_temperature"), " is below the air temperature, so nothing can keep it."
        )


def check_types(grid: Grid, costs: Costs, heat: ThermalModel | None) -> None:
    if not isinstance(grid, Grid) or not isinstance(costs, Costs):
        raise InputError(
            "A Problem takes a Grid and Costs. From a file: load_study(...).problem()."
        )
    require_model(heat)
    if grid.r.dtype != np.float64:
        raise InputError("The grid was loaded in 32 bits. Turn x64 on first, and load it again.")
    if max(costs.polynomial.shape[1], costs.q_polynomial.shape[1]) > HIGHEST_POWER + 1:
        raise InputError(f"A cost's polynomial may be of degree {HIGHEST_POWER} at most.")


def check_values(grid: Grid, costs: Costs, heat: ThermalModel | None) -> None:
    """Checks the values that are not being traced."""
    require_ratings(grid, heat)
    topology = grid.topology
    for low, high, applies, element in (
        ("p_min", "p_max", topology.gen_online, "generator row"),
        ("q_min", "q_max", topology.gen_online, "generator row"),
        ("v_min", "v_max", topology._live_bus, "bus row"),
        ("interface_min", "interface_max", True, "interface"),
    ):
        ends = getattr(grid, low), getattr(grid, high)
        if arrays_for(ends) is np and (crossed := applies & ~np.less_equal(*ends)).any():
            rows = ", ".join(str(row + 1) for row in np.flatnonzero(crossed)[:8])
            raise InputError(f"{low} is above {high} at {element} {rows} (counting from 1).")
    known = arrays_for(grid.p_min, costs.valve_e) is np
    if known and not np.isfinite(np.asarray(grid.p_min)[np.asarray(costs.valve_e) != 0]).all():
        raise InputError("A unit with valve points needs a finite p_min.")
