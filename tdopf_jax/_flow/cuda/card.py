"""The GPU that kernels are launched on: what it has, and how a program calls a kernel there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from tdopf_jax._flow.cuda import nvidia

ENTRY_POINT = "tdopf_kernel"
_OLDEST_CAPABILITY = 8
"""Ampere's."""


@dataclass(frozen=True)
class Launch:
    source: str
    blocks: int
    threads: int
    shared_bytes: int
    results: Sequence[jax.ShapeDtypeStruct]
    """The kernel takes a pointer to each operand, and then one to each of these."""
    updated: Mapping[int, int]
    """By operand, the result that is the same buffer."""


@dataclass(frozen=True)
class Card:
    multiprocessors: int
    shared_bytes: int
    """The most that one block may have, which is nearly all that a multiprocessor has."""
    warp: int = 32

    # The shape of a block follows from these.
    threads: int = 512
    """On each multiprocessor. So many have 128 registers each, which Newton's method needs."""
    most_lanes: int = 8
    """With more, a warp would read under 32 bytes from each scenario, and waste its reads."""
    fewest_blocks: int = 2
    """On each multiprocessor, if they fit. One works while another waits at a barrier."""

    platform: ClassVar[str] = "gpu"
    """That of the JAX devices whose programs can launch on it."""

    def launch(self, launch: Launch, operands: Sequence[Array | np.ndarray]) -> Sequence[Array]:
        """By XLA's own call for a kernel in PTX, which needs no compiler for the host."""
        call = jax.ffi.ffi_call(
            "__gpu$xla.gpu.ptx", launch.results, input_output_aliases=dict(launch.updated)
        )
        return call(
            *operands,
            name=ENTRY_POINT,
            kernel_type="ptx",
            kernel_data=nvidia.compiled(launch.source),
            grid_x=np.int32(launch.blocks),
            grid_y=np.int32(1),
            grid_z=np.int32(1),
            block_x=np.int32(launch.threads),
            block_y=np.int32(1),
            block_z=np.int32(1),
            shared_mem_bytes=np.int32(launch.shared_bytes),
        )


@cache
def local_card() -> Card:
    """What suits all of JAX's GPUs on this machine."""
    if jax.default_backend() != "gpu":
        raise nvidia.unusable(
            f"JAX has found no GPU, only the platform {jax.default_backend()!r}. {nvidia.INSTALL}"
        )
    nvidia.require_matching_driver()
    found = [nvidia.properties(device.local_hardware_id) for device in jax.local_devices()]
    if min(each.capability for each in found) < _OLDEST_CAPABILITY:
        raise nvidia.unusable(
            f"It needs an Ampere card or a later one, and this is a {jax.devices()[0].device_kind}."
        )
    return Card(
        multiprocessors=max(each.multiprocessors for each in found),
        shared_bytes=min(each.shared_bytes for each in found),
    )
