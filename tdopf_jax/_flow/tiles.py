"""Run an operation on the JAX path: batch axis last, a tile of lanes at a time."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.operations import Operation
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.sparse_lu import take

CPU_TILE_BLOCKS = 2**14
"""Matrix blocks in a tile: few enough to stay in a CPU's cache."""
ACCELERATOR_TILE_BLOCKS = 2**23


def _lane_rows(operand: Array, batch: tuple[int, ...], lanes: Array) -> Array:
    """Which of an operand's rows each lane reads, given that some of its batch axes are 1."""
    rows, stride = jnp.zeros_like(lanes), 1
    for size, own in zip(reversed(batch), reversed(operand.shape[:-1]), strict=True):
        if own > 1:
            rows += (lanes % size) * stride
        lanes, stride = lanes // size, stride * own
    return rows


def run_in_tiles(operation: Operation, tile_blocks: int, *operands: Array) -> list[Array]:
    system = operation.system
    batch = jnp.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    count = math.prod(batch)
    fitting = 2 ** round(math.log2(tile_blocks / plan_for(system.topology).n_slots))
    width = min(count, max(8, min(int(fitting), tile_blocks // 64)))

    def read(name: str, operand: Array, first: Array) -> Array:
        table = operand.reshape(math.prod(operand.shape[:-1]), operand.shape[-1])
        if operand.shape[:-1] == batch:
            table = jax.lax.dynamic_slice_in_dim(table, first, width)
        elif len(table) > 1:
            table = take(table, _lane_rows(operand, batch, first + jnp.arange(width)))
        return jnp.broadcast_to(table.T, (system.rows(name), len(table)))

    def run_tile(number: Array, results: list[Array]) -> list[Array]:
        # The last tile overlaps the one before it, so that nothing is padded.
        first = jnp.minimum(number * width, count - width)
        named = zip(operation.inputs, operands, strict=True)
        found = operation.on_tile({name: read(name, x, first) for name, x in named}, width)
        return [
            jax.lax.dynamic_update_slice_in_dim(result, found[name].T, first, axis=0)
            for name, result in zip(operation.outputs, results, strict=True)
        ]

    results = [
        jnp.zeros((count, system.rows(name)), system.output_dtype(name))
        for name in operation.outputs
    ]
    if count:
        results = jax.lax.fori_loop(0, -(-count // width), run_tile, results)
    return [result.reshape(*batch, result.shape[-1]) for result in results]
