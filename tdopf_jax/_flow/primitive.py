"""The JAX primitive behind `power_flow`, with its rules for vmap, derivatives and lowering.

Operands are (batch axes..., row), and an axis of 1 broadcasts. Each `vmap` adds a batch axis
without copying what it does not map. This is a primitive, not a `custom_vmap`, because it must
also drop the outputs that nobody reads and trace only the path that the device takes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from tdopf_jax._flow import native, sharding
from tdopf_jax._flow.chord import batch
from tdopf_jax._flow.governors import with_stops
from tdopf_jax._flow.lowering import lower_plainly, varying_alike
from tdopf_jax._flow.memory import make_room_for_code
from tdopf_jax._flow.operations import Operation, Solve, Tangent, Transpose, derived_name
from tdopf_jax._flow.reactive_limits import clamped, on_side
from tdopf_jax._flow.system import OUTPUTS, REAL_OUTPUTS, STATE
from tdopf_jax._flow.tiles import run_in_tiles
from tdopf_jax._physics.branch import Values

_lanes = Primitive("tdopf_lanes")
_lanes.multiple_results = True

_NO_EFFECT_ON_SOLUTION = {
    "tolerance",
    "max_iterations",
    *(f"start_{name}" for name in (*STATE, "side")),
}


def apply(operation: Operation, values: Values) -> dict[str, Array]:
    """An operation's outputs by name, given its inputs by name."""
    operands = varying_alike([values[name] for name in operation.inputs])
    return dict(zip(operation.outputs, _lanes.bind(*operands, operation=operation), strict=True))


@partial(jax.jit, static_argnames="operation")
def _run_alone(*operands: Array, operation: Operation) -> list[Array]:
    """The primitive as a compiled program of its own, since it can run in no other way."""
    return _lanes.bind(*operands, operation=operation)


def _run_eagerly(*operands: Array, operation: Operation) -> list[Array]:
    with jax.disable_jit(False):
        return _run_alone(*operands, operation=operation)


_lanes.def_impl(_run_eagerly)


@_lanes.def_abstract_eval
def _shapes(*operands: ShapedArray, operation: Operation) -> list[ShapedArray]:
    """The outputs' types. Their batch axes, and how those are sharded, are the operands'."""
    system = operation.system
    leading = jnp.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    like = operands[0]
    spec = jax.P(*sharding.explicit_spec(operands), None)
    placement = jax.NamedSharding(sharding.mesh_of(operands), spec)
    return [
        like.update(
            shape=(*leading, system.rows(name)),
            dtype=system.output_dtype(name),
            weak_type=False,
            sharding=placement,
        )
        for name in operation.outputs
    ]


def _add_batch_axis(
    operands: Sequence[Array], axes: Sequence[int | None], *, operation: Operation
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`. An operand that is not mapped gets an axis of length 1."""
    leading = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    if isinstance(operation, Solve):
        mapped = {name for name, at in zip(operation.inputs, axes, strict=True) if at is not None}
        operation = replace(operation, varied=operation.varied | mapped)
    return _lanes.bind(*leading, operation=operation), [0] * len(operation.outputs)


def _at_solution(
    solve: Solve, values: Values, seeds: Values, results: Values
) -> tuple[Solve, dict[str, Array], dict[str, Array]]:
    """A smooth solve that starts at this one's solution, with its inputs and their seeds.

    Which units are on a reactive limit, and which governors have stopped, does not change smoothly.
    So a derivative holds both as they are in `results`.
    """
    system = solve.system
    inputs = {name: values[name] for name in system.inputs}
    tangents = {
        name: seed
        for name, seed in seeds.items()
        if name in inputs and name not in _NO_EFFECT_ON_SOLUTION
    }
    inputs |= {f"start_{name}": results[name] for name in STATE}
    inputs["status"] = results["status"]
    if system.q_limits != "none":
        inputs = clamped(inputs, results["side"])
        if tangents.keys() & {"q_low", "q_high", "gen_q"}:
            tangents["gen_q"] = on_side(
                results["side"],
                low=tangents.pop("q_low", 0.0),
                high=tangents.pop("q_high", 0.0),
                otherwise=tangents.pop("gen_q", 0.0),
            )
    if system.governed:
        tangents = with_stops(inputs, tangents, results["stop"])
        inputs |= with_stops(inputs, inputs, results["stop"])
        solve = replace(solve, system=replace(system, governed=False))
    return solve, inputs, tangents


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, operation: Operation
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The rule for `jvp`: the operation's outputs, and their tangents from a `Tangent` of it."""
    values = dict(zip(operation.inputs, primals, strict=True))
    seeds = {
        name: tangent
        for name, tangent in zip(operation.inputs, tangents, strict=True)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    }
    if isinstance(operation, Solve):
        # The derivative needs the whole solution, even where the caller reads only a part of it.
        results = apply(replace(operation, outputs=OUTPUTS), values)
        operation, values, seeds = _at_solution(operation, values, seeds, results)
        differentiable = tuple(name for name in operation.outputs if name in REAL_OUTPUTS)
    else:
        results = apply(operation, values)
        differentiable = operation.outputs

    found = {}
    if seeds and differentiable:
        values |= {derived_name(operation, name): seed for name, seed in seeds.items()}
        wanted = tuple(derived_name(operation, name) for name in differentiable)
        derivative = Tangent(operation.system, inputs=tuple(values), outputs=wanted, base=operation)
        found = apply(derivative, values)

    def tangent_of(name: str) -> Array | ad.Zero:
        zero = ad.Zero(jax.typeof(results[name]).to_tangent_aval())
        return found.get(derived_name(operation, name), zero)

    outputs = [results[name] for name in operation.outputs]
    return outputs, [tangent_of(name) for name in operation.outputs]


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Any, operation: Operation
) -> list[Array | None]:
    """The rule for reverse mode: the cotangents of the operation's linear operands."""
    named = dict(zip(operation.inputs, operands, strict=True))
    linear = {name: x.aval for name, x in named.items() if ad.is_undefined_primal(x)}
    seeds = {
        derived_name(operation, name): cotangent
        for name, cotangent in zip(operation.outputs, cotangents, strict=True)
        if not isinstance(cotangent, ad.Zero)
    }
    if not seeds:
        return [None] * len(operands)
    values = {name: x for name, x in named.items() if name not in linear} | seeds
    wanted = tuple(derived_name(operation, name) for name in linear)
    transposed = Transpose(operation.system, inputs=tuple(values), outputs=wanted, base=operation)
    found = apply(transposed, values)

    def summed_to_shape(name: str) -> Array:
        """An operand's cotangent, summed over the axes along which it was broadcast."""
        full = found[derived_name(operation, name)]
        like = linear[name]
        shared = [axis for axis, size in enumerate(like.shape) if size != full.shape[axis]]
        total = full.sum(axis=shared, keepdims=True)
        if any(jax.typeof(total).sharding.spec) or any(like.sharding.spec):
            return jax.sharding.reshard(total, like.sharding)
        return total

    return [summed_to_shape(name) if name in linear else None for name in named]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """The rule for dead code: the operands that are needed, and an equation of `used` outputs."""
    equation = rest[-1]  # JAX 0.12 passes one more argument before it
    if not any(used):
        return [False] * len(equation.invars), None
    operation = equation.params["operation"]
    kept = [index for index, wanted in enumerate(used) if wanted]
    operation = replace(operation, outputs=tuple(operation.outputs[index] for index in kept))
    outvars = [equation.outvars[index] for index in kept]
    trimmed = equation.replace(outvars=outvars, params={"operation": operation})
    return [True] * len(equation.invars), trimmed


def _on_cpu(*operands: Array, operation: Operation) -> list[Array]:
    make_room_for_code()
    kernels = operation.system.kernels
    # The tests run the GPU kernel's source on a stand-in card, whose threads are the CPU's.
    if kernels.card is not None and kernels.card.platform == "cpu":
        return _on_accelerator(*operands, operation=operation)
    if kernels.cpu and native.can_run(operation):
        return native.run(operation, operands)
    return batch.run(operation, *operands)


def _on_accelerator(*operands: Array, operation: Operation) -> list[Array]:
    run = batch.run if operation.system.kernels.card is None else run_in_tiles
    return run(operation.accelerated(), *operands)


def _lowering(function: Callable[..., list[Array]]) -> Callable[..., Any]:
    """A lowering rule that runs `function` on each device's own part of the batch."""

    def lower(context: mlir.LoweringRuleContext, *operands: Any, operation: Operation) -> Any:
        # Inside `shard_map` there is no such count, and this is one device's own work.
        devices = getattr(context.module_context.axis_context, "num_devices", 1)
        types = cast(Sequence[ShapedArray], context.avals_in)
        run = sharding.on_each_device(partial(function, operation=operation), types, devices)
        return lower_plainly(run, context, *operands)

    return lower


batching.primitive_batchers[_lanes] = _add_batch_axis
ad.primitive_jvps[_lanes] = _differentiate
ad.primitive_transposes[_lanes] = _transpose
partial_eval.dce_rules[_lanes] = _drop_unused
mlir.register_lowering(_lanes, _lowering(_on_accelerator))
mlir.register_lowering(_lanes, _lowering(_on_cpu), platform="cpu")
