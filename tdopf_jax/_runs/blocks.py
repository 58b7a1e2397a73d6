"""Work through a run's items a block at a time, on local devices or on Dask workers.

Items are computed in groups of a fixed size and place, each by the same compiled program. That is
why an item's bits depend on nothing but the seed and its number.
"""

import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, Protocol

import jax
import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._opf.settings import require_count
from tdopf_jax._runs.store import Block, Span, Store

OnProgress = Callable[[int, int], None]
"""Called with the number of items finished, and their total."""

_RETRIES = 3


class Job(Protocol):
    @property
    def group(self) -> int: ...

    def run(self, start: int, stop: int, given: Any) -> Block: ...


def group_size(work: int, on_cpu: tuple[int, int], elsewhere: tuple[int, int]) -> int:
    """A power of two. Each pair is the work that a group aims at, and its most items."""
    target, most = on_cpu if jax.default_backend() == "cpu" else elsewhere
    return int(np.clip(2 ** np.round(np.log2(target / work)), 1, most))


def on_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(shared, own)` on every local device, where `own` has a leading axis of devices."""

    def one(shared: Any, own: Any) -> Any:
        found = function(shared, jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], found)

    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("device",))
    split = jax.P("device")
    mapped = jax.shard_map(
        one, mesh=mesh, in_specs=(jax.P(), split), out_specs=split, check_vma=False
    )
    return jax.jit(mapped)


def to_devices(tree: Any, split: bool = False) -> Any:
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("device",))
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P("device") if split else jax.P()))


def rounds(start: int, stop: int, group: int) -> Iterator[np.ndarray]:
    """Item numbers, (device, item). Those from `stop` on are padding."""
    devices = jax.local_device_count()
    for first in range(start, stop, devices * group):
        yield np.arange(first, first + devices * group).reshape(devices, group)


def _missing(count: int, size: int, done: Sequence[Span]) -> Iterator[Span]:
    position = 0
    for start, stop in [*done, (count, count)]:
        yield from ((first, min(first + size, start)) for first in range(position, start, size))
        position = stop


def check_block_size(block_size: int | None) -> None:
    if block_size is not None:
        require_count("block_size", block_size, 1)


def run_blocks(
    job: Job,
    count: int,
    store: Store,
    block_size: int,
    client: Any,
    progress: OnProgress | None,
    given: Callable[[int, int], Any] = lambda start, stop: None,
) -> Iterator[Block]:
    """Compute and store the blocks that the store lacks. `given` reads a block's own inputs."""
    done = store.spans()
    finished = sum(stop - start for start, stop in done)
    spans = _missing(count, -(-block_size // job.group) * job.group, done)
    tasks = ((*span, given(*span)) for span in spans)
    report = progress or (lambda finished, count: None)
    report(finished, count)
    for block in (
        itertools.starmap(job.run, tasks) if client is None else _on_workers(client, job, tasks)
    ):
        store.add(block)
        finished += block.stop - block.start
        report(finished, count)
        yield block


_unpickled = lru_cache(maxsize=2)(pickle.loads)


def _run_on_worker(job: bytes, task: tuple[int, int, Any]) -> Block:
    # The job stays in bytes until x64 is on, or its arrays would arrive in 32 bits.
    with jax.enable_x64(True):
        return _unpickled(job).run(*task)


def _on_workers(client: Any, job: Job, tasks: Iterator[tuple[int, int, Any]]) -> Iterator[Block]:
    """Only this process writes. Dask redoes the blocks of a worker that is lost."""
    from distributed import KilledWorker, as_completed

    pickled, finished = pickle.dumps(job), as_completed(loop=client.loop)
    running: dict[Any, tuple[Any, int]] = {}

    def submit(task: tuple[int, int, Any], failures: int) -> None:
        future = client.submit(_run_on_worker, pickled, task, pure=False)
        running[future] = task, failures
        finished.add(future)

    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for task in itertools.islice(tasks, max(room, 0)):
                submit(task, 0)
            if not running:
                return
            task, failures = running.pop(future := next(finished))
            try:
                block = future.result()
            except KilledWorker as error:
                if failures == _RETRIES:
                    advice = "keep killing their workers. Try a smaller block size"
                    raise InputError(f"Items {task[0]} to {task[1]} {advice}.") from error
                submit(task, failures + 1)
            else:
                yield block
    finally:
        client.cancel(list(running))
