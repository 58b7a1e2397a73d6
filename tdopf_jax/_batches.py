"""Many items through a function that is compiled for one size of batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np

from tdopf_jax._heap import release_freed_memory

T = TypeVar("T")

_BATCHES_BETWEEN_RELEASES = 8
"""Giving the heap back takes milliseconds, and a batch leaves a few megabytes behind."""
_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


@contextmanager
def before_each_batch(check: Callable[[], None]) -> Iterator[None]:
    """Meanwhile, `check` may end any long loop of `each_batch`, by raising an exception."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def rows_at(rows: T, places: np.ndarray | int) -> T:
    """Of each array in a tree. A place past the end repeats the last row, which pads a batch."""
    return jax.tree.map(lambda values: np.take(values, places, axis=0, mode="clip"), rows)


def even_size(count: int, most: int) -> int:
    """The size that takes the fewest batches, and then leaves the least padding."""
    batches = -(-count // max(most, 1))
    return -(-count // batches)


def each_batch(function: Callable[..., T], size: int, *rows: Any) -> Iterator[tuple[int, T]]:
    """Each batch's first place, and its results on the host, without the padding."""
    rows = jax.device_get(rows)
    count = len(jax.tree.leaves(rows)[0])
    for number, first in enumerate(range(0, count, size), 1):
        _check.get()()
        if number % _BATCHES_BETWEEN_RELEASES == 0:
            release_freed_memory()
        # The first row pads a batch, since it is often the intact network, which solves at once.
        places = np.arange(first, first + size)
        found = jax.device_get(function(*rows_at(rows, np.where(places < count, places, 0))))
        if first + size > count:
            found = jax.tree.map(itemgetter(slice(count - first)), found)
        yield first, found


def joined(parts: list[T]) -> T:
    """Trees of arrays, end to end along their first axis."""
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def in_batches(function: Callable[..., T], size: int, *rows: Any) -> T:
    return joined([found for _, found in each_batch(function, size, *rows)])


def vmap_in_batches(function: Callable[..., T], most: int, *rows: Any) -> T:
    """`jax.vmap`, with at most so many items in working memory. It may be traced."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return jax.vmap(function)(*rows)
    size = even_size(count, most)
    places = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    batches = jax.tree.map(lambda values: values[places], rows)
    found = jax.lax.map(lambda batch: jax.vmap(function)(*batch), batches)
    return jax.tree.map(lambda x: x.reshape(places.size, *x.shape[2:])[:count], found)
