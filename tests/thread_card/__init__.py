"""A card whose threads are the CPU's. It runs the very source that NVRTC gets."""

import hashlib
import os
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import numpy as np
from filelock import FileLock
from jax.experimental.buffer_callback import buffer_callback

from tdopf_jax._flow import paths
from tdopf_jax._flow.cuda.card import ENTRY_POINT, Card
from tdopf_jax._flow.cuda.nvidia import DEVICE_CODE

_CUDA = Path(__file__).with_name("cuda_on_threads.h")
_SECONDS_TO_DEADLOCK = 600


@dataclass(frozen=True)
class ThreadCard(Card):
    """By default it is tiny, since a barrier between a CPU's threads takes long.

    A block then has two warps and two lanes, and most networks overflow its shared memory.
    """

    multiprocessors: int = 1
    shared_bytes: int = 2**12
    warp: int = 4
    threads: int = 8
    most_lanes: int = 2
    fewest_blocks: int = 0
    sanitizer: str | None = None

    platform = "cpu"

    def launch(self, launch, operands):
        # The kernel's pointers are to each operand and each result. Updated ones are one buffer.
        as_result = {operand: len(operands) + result for operand, result in launch.updated.items()}
        pointers = [as_result.get(k, k) for k in range(len(operands) + len(launch.results))]
        program = _built(launch.source, tuple(pointers), self.sanitizer)
        shape = launch.blocks, launch.threads, self.warp, launch.shared_bytes
        assert launch.shared_bytes <= self.shared_bytes

        def run(context, results, *operands):
            results = [np.asarray(each).reshape(-1).view(np.uint8) for each in results]
            for number, result in enumerate(results):
                if number not in launch.updated.values():
                    result[:] = 0xFF
            given = [np.asarray(each).tobytes() for each in (*operands, *results)]
            done = subprocess.run(
                [program, *map(str, shape), *(str(len(each)) for each in given)],
                input=b"".join(given),
                capture_output=True,
                env={"ASAN_OPTIONS": "detect_leaks=0"},
                timeout=_SECONDS_TO_DEADLOCK,
            )
            assert done.returncode == 0, f"Exit {done.returncode}: {done.stderr.decode()[:3000]}"
            unchanged = b"".join(given[: len(operands)])
            assert done.stdout.startswith(unchanged), "The kernel wrote to an operand."
            start = len(unchanged)
            for result in results:
                result[:] = np.frombuffer(done.stdout, np.uint8, len(result), start)
                start += len(result)

        call = buffer_callback(run, list(launch.results), input_output_aliases=dict(launch.updated))
        return call(*operands)


@cache
def _built(source, pointers, sanitizer):
    arguments = ", ".join(f"buffers[{k}]" for k in pointers)
    text = f'#include "{_CUDA}"\n{source}\nvoid call_kernel() {{ {ENTRY_POINT}({arguments}); }}\n'
    flags = ["-std=c++17", "-O0", "-Wall", "-Werror", "-Wno-unknown-pragmas", "-pthread"]
    if sanitizer:
        flags += ["-g1", f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"]
    folder = Path(os.environ["XDG_CACHE_HOME"], "thread_card")
    folder.mkdir(exist_ok=True)
    program = folder / hashlib.sha256(repr((text, flags)).encode()).hexdigest()
    with FileLock(program.with_suffix(".lock")):
        if not program.exists():
            command = ["g++", *flags, f"-I{DEVICE_CODE}", "-x", "c++", "-", "-o", program]
            done = subprocess.run(command, input=text, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr[:3000]
    return program


def use_gpu_kernel(monkeypatch, **shape):
    """On the GPU if there is one and no `shape` is asked for, and otherwise on threads."""
    monkeypatch.setenv("TDOPF_SOLVER", "cuda")
    if shape or jax.default_backend() != "gpu":
        monkeypatch.setattr(paths, "local_card", lambda: ThreadCard(**shape))
