"""Run an operation on the JAX path: batch axis last, a tile of lanes at a time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.memory import card_scale
from tdopf_jax._flow.operations import Operation
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.sums import take
from tdopf_jax._flow.system import System

CPU_TILE_BLOCKS = 2**14
"""Matrix blocks in a tile: few enough to stay in a CPU's cache."""
ACCELERATOR_TILE_BLOCKS = 2**23
"""On a card of 16 GB, of which a solve then takes about one."""
_WARP = 32


def tile_width(system: System, count: Any) -> Any:
    """The lanes in a tile, for a batch whose `count` may be symbolic."""
    blocks = ACCELERATOR_TILE_BLOCKS * card_scale() if system.accelerated else CPU_TILE_BLOCKS
    fitting = 2 ** round(math.log2(blocks / plan_for(system.topology).n_slots))
    most = int(max(_WARP if system.accelerated else 8, min(fitting, blocks // 64)))
    if jax.export.is_symbolic_dim(count):
        return jax.core.min_dim(count, most)
    if system.accelerated and count > most:  # equal tiles, so that the last repeats little
        return _WARP * math.ceil(count / math.ceil(count / most) / _WARP)
    return min(count, most)


def _lane_rows(operand: Array, batch: tuple[int, ...], lanes: Array) -> Array:
    """Which of an operand's rows each lane reads, given that some of its batch axes are 1."""
    rows, stride = jnp.zeros_like(lanes), 1
    for size, own in zip(reversed(batch), reversed(operand.shape[:-1]), strict=True):
        if own != 1:
            rows += (lanes % size) * stride
        lanes, stride = lanes // size, stride * own
    return rows


def run_in_tiles(operation: Operation, *operands: Array) -> list[Array]:
    system = operation.system
    batch = jnp.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    count = math.prod(batch)
    width = tile_width(system, count)

    def read(name: str, operand: Array, first: Array) -> Array:
        table = operand.reshape(math.prod(operand.shape[:-1]), operand.shape[-1])
        if operand.shape[:-1] == batch:
            table = jax.lax.dynamic_slice_in_dim(table, first, width)
        elif table.shape[0] != 1:
            table = take(table, _lane_rows(operand, batch, first + jnp.arange(width)))
        return jnp.broadcast_to(table.T, (system.rows(name), table.shape[0]))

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
    if count != 0:
        results = jax.lax.fori_loop(0, (count + width - 1) // width, run_tile, results)
    return [result.reshape(*batch, result.shape[-1]) for result in results]
