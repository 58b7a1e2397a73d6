"""A solve's first derivatives in JAX, by the implicit function theorem."""

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.equations import Equations, Residual, State
from tdopf_jax._flow.jacobian import jacobian_at, newton_step
from tdopf_jax._flow.supply import find_islands
from tdopf_jax._flow.system import System
from tdopf_jax._physics.branch import Values


def implicit_tangents(system: System, inputs: Values, tangents: Values) -> dict[str, Array]:
    """The tangents of a solve's outputs, given those of some inputs.

    It differentiates the converged equations, and not the iterations. The start among the `inputs`
    must be the solution.
    """
    if len(system.topology._reference_buses) == 1:
        # The solution has NaN at the buses that are cut off, which saves a search of the graph.
        is_cut_off = jnp.isnan(inputs["start_vm"]) | ~system.topology._live_bus[:, None]
        island = is_cut_off.astype(jnp.int8)
    else:
        island = find_islands(system, inputs["in_service"])
    equations = Equations(system, inputs, island)
    solution = equations.with_set_points(
        State(jnp.deg2rad(inputs["start_va"]), inputs["start_vm"], inputs["start_temperature"])
    )
    moved = {name: inputs[name] for name in tangents}
    tangents = dict(tangents)

    def residual(changed: Values) -> Residual:
        equations = Equations(system, {**inputs, **changed}, island)
        state = equations.with_set_points(solution)
        return equations.balanced_residual(state, equations.at_branches(state))

    def outputs(changed: Values, state: State) -> dict[str, Array]:
        equations = Equations(system, {**inputs, **changed}, island)
        return equations.outputs(equations.with_set_points(state))

    _, residual_tangent = jax.jvp(residual, (moved,), (tangents,))
    jacobian = jacobian_at(equations, solution, equations.at_branches(solution))
    state_tangent = newton_step(equations, jacobian, residual_tangent)
    _, output_tangents = jax.jvp(outputs, (moved, solution), (tangents, state_tangent))
    return output_tangents
