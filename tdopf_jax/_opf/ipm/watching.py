"""Telling a caller of each iteration, on either path."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

from tdopf_jax._opf.ipm import block_ldl, native

Watcher = Callable[[int, float, float], None]
"""Takes the iteration, the cost and the largest mismatch."""


@contextmanager
def watching(watcher: Watcher | None, on_kernel: bool) -> Iterator[None]:
    """Meanwhile, every solve of this process reports to `watcher`."""
    if watcher is None:
        yield
        return

    def report(iteration: float, cost: float, mismatch: float) -> None:
        watcher(int(iteration), cost, mismatch)

    if on_kernel:
        with native.watching(report):
            yield
        return
    block_ldl.watchers.append(report)
    try:
        yield
    finally:
        jax.effects_barrier()
        block_ldl.watchers.remove(report)
