"""The loop that drives every stored run.

A run is a number of independent items, which are swarm trials or scenarios. They are computed and
saved in blocks. The runner opens the store, computes the blocks that it lacks, and finishes it.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tdopf_jax._errors import require_count
from tdopf_jax._flow import devices
from tdopf_jax._flow.paths import placed
from tdopf_jax._runs.groups import for_another_thread
from tdopf_jax._runs.options import RunOptions
from tdopf_jax._runs.storage.layout import Variables
from tdopf_jax._runs.storage.store import Block, Description, Span, Store, open_store
from tdopf_jax._runs.worker import BlockInputs, Task, Worker

Result = TypeVar("Result")


class Work(NamedTuple):
    """What a job hands to the runner, so that its blocks can be computed."""

    worker: Worker
    head: Variables
    """The variables that the result file holds from the start, such as the network."""
    read: Callable[[int, int], BlockInputs] = lambda start, stop: {}
    """Reads the inputs of the items from `start` up to `stop`."""
    seconds: float = 0.0
    """The time that the job has already spent on solving items while it planned the rest."""
    is_sequential: bool = False
    """Whether a block's inputs depend on the block before, so that none can be begun early."""


class Spent(NamedTuple):
    """How many items this process computed, and how long that took, compilation included."""

    items: int = 0
    seconds: float = 0.0


class Job(ABC, Generic[Result]):
    """One kind of run, such as a sweep: how to compute its blocks and make a result of them."""

    about: Description

    @abstractmethod
    def prepare(self, store: Store) -> Work:
        """Set up the work that remains. It is not called for a run that is already complete."""

    def absorb(self, block: Block) -> None:
        """Take in a block's totals. Blocks come once each, and in any order."""

    @abstractmethod
    def result(self, store: Store, spent: Spent) -> Result:
        """Build the result from the blocks, or from the file if the run was already complete."""

    @abstractmethod
    def record(self, result: Result) -> tuple[Variables, Mapping[str, Any]]:
        """The variables to add to the finished file, and the summary to store with them."""


def placed_run(options: RunOptions, bus_solves: int) -> AbstractContextManager[Any]:
    """A context that puts a job on the CPU or the GPU, according to its size.

    `bus_solves` is the number of power flows times the number of buses. A job for a cluster counts
    as large whatever its size, so that it uses the workers' GPUs.
    """
    return placed(bus_solves if options.client is None else np.inf)


def run(job: Job[Result], options: RunOptions) -> Result:
    """Run a job to its end, or resume it, and return its result."""
    if options.block_size is not None:
        require_count("block_size", options.block_size, 1)
    with open_store(job.about, options) as store:
        if store.complete:
            return job.result(store, Spent())
        work = job.prepare(store)
        store.begin(work.head)
        result = job.result(store, _do_blocks(job, work, store, options))
        if options.out is not None:
            store.finish(*job.record(result))
        return result


def _do_blocks(job: Job[Any], work: Work, store: Store, options: RunOptions) -> Spent:
    """Compute and store every block that the store lacks, and show all blocks to the job."""
    began = time.perf_counter()
    count = job.about.count
    worker = work.worker
    earlier = 0
    for block in store.earlier_blocks():
        job.absorb(block)
        earlier += block.stop - block.start

    asked_size = options.block_size or worker.usual_block_size
    groups_in_block = -(-asked_size // worker.group)  # rounded up
    spans = _missing_spans(count, groups_in_block * worker.group, store.spans())
    tasks = ((*span, work.read(*span)) for span in spans)
    report = options.progress or (lambda finished, count: None)
    finished = earlier
    report(finished, count)
    if options.client is not None:
        from tdopf_jax._runs.cluster import on_workers

        blocks = on_workers(options.client, worker, tasks)
    elif work.is_sequential or devices.platform() == "cpu":
        # Writing and computing use the same cores, so overlapping them would gain nothing.
        blocks = (worker.run(*task) for task in tasks)
    else:
        blocks = _one_ahead(worker, tasks)
    with closing(blocks):
        for block in blocks:
            store.add(block)
            finished += block.stop - block.start
            report(finished, count)
            job.absorb(block)
    return Spent(finished - earlier, work.seconds + time.perf_counter() - began)


def _one_ahead(worker: Worker, tasks: Iterator[Task]) -> Generator[Block, None, None]:
    """Yield each task's block, while a thread has the GPU compute the next one.

    All reading and writing of files stays on the caller's thread.
    """
    compute = for_another_thread(worker.run)
    with ThreadPoolExecutor(max_workers=1) as thread:
        running: Future[Block] | None = None
        for task in tasks:
            done = None if running is None else running.result()
            running = thread.submit(compute, *task)
            if done is not None:
                yield done
        if running is not None:
            yield running.result()


def _missing_spans(count: int, size: int, done: Sequence[Span]) -> Iterator[Span]:
    """The gaps between the sorted spans that are `done`, cut into blocks of at most `size`."""
    gap_start = 0
    for done_start, done_stop in [*done, (count, count)]:
        for first in range(gap_start, done_start, size):
            yield first, min(first + size, done_start)
        gap_start = done_stop
