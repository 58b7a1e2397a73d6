"""Compile for an A100 with XLA's own GPU compiler, which needs no GPU, and read the result.

It needs JAX's CUDA plugin, `ptxas` and libdevice. `make gpu` installs the plugin.
"""

import math
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

BANDWIDTH = 1555 * 10**9
_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": BANDWIDTH,
    "cuda_compute_capability": "{ major: 8 }",
}
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)")
_ARRAY = re.compile(r"\b(?:pred|b?[fsuc](\d+))\[([\d,]*)\]")
_CALLED = re.compile(r"(?:body|condition|calls|to_apply|\w+_computation)=%([\w.-]+)")


@cache
def _card() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "A100"'
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def prepare() -> None:
    """Call this before JAX starts. Tuning a kernel would need the card itself."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    rest: str

    def is_in(self, scopes: Collection[str]) -> bool:
        return any(re.search(rf'op_name="[^"]*\b{scope}\b', self.rest) for scope in scopes)

    @property
    def result_bytes(self) -> int:
        return sum(
            int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
            for bits, sizes in _ARRAY.findall(self.shape)
        )


class Compiled:
    """A function compiled for arguments of these shapes."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        def described(x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x), sharding=_card())

        began, began_cpu = time.perf_counter(), time.process_time()
        executable = jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()
        self.seconds = time.perf_counter() - began
        self.cpu_seconds = time.process_time() - began_cpu
        memory = executable.memory_analysis()
        self.working_bytes = memory.temp_size_in_bytes
        self.total_bytes = (
            self.working_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        self.text = executable.as_text()
        self._computations: dict[str, list[Instruction]] = {}
        for line in self.text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                current = self._computations["ENTRY" if header[1] else header[2]] = []
            elif found := _INSTRUCTION.match(line):
                current.append(Instruction(*found.groups()))

    def launches(
        self, without: Collection[str] = (), within: str = "ENTRY"
    ) -> Counter[Instruction]:
        """Kernels and copies outside the scopes `without`, if each loop that has no fixed count
        turns once. A conditional takes its longest branch."""
        total = Counter[Instruction]()
        for each in self._computations[within]:
            if each.is_in(without):
                continue
            if each.opcode == "conditional":
                branches = [self.launches(without, name) for name in self._called(each)]
                total += max(branches, key=Counter.total)
            elif each.opcode in ("while", "call"):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.rest)
                for name in self._called(each):
                    for inner, count in self.launches(without, name).items():
                        total[inner] += count * (int(known[1]) if known else 1)
            elif each.opcode not in _NO_LAUNCH and not each.opcode.endswith("-done"):
                total[each] += 1
        return total

    def bytes_moved(self, launches: Counter[Instruction]) -> int:
        """If each read the whole of its operands from memory, and no cache helped."""
        named = {each.name: each for listed in self._computations.values() for each in listed}

        def moved(each: Instruction) -> int:
            operands = set(re.findall(r"%([\w.-]+)", each.rest.partition("), ")[0]))
            return each.result_bytes + sum(named[name].result_bytes for name in operands)

        return sum(count * moved(each) for each, count in launches.items())

    @staticmethod
    def _called(instruction: Instruction) -> Iterator[str]:
        yield from _CALLED.findall(instruction.rest)
        for listed in re.findall(r"branch_computations=\{(.*?)\}", instruction.rest):
            yield from re.findall(r"%([\w.-]+)", listed)

    def atomic_scatters(self) -> list[Instruction]:
        """Those of floats whose indices may repeat. Their order differs from run to run."""
        return [
            each
            for instructions in self._computations.values()
            for each in instructions
            if each.opcode == "scatter"
            and re.search(r"\b(b?f|c)\d+\[", each.shape)
            and "unique_indices=true" not in each.rest
        ]
