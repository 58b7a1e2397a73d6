"""Running many items through a function that is compiled for one size of batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np

from tdopf_jax._heap import release_freed_memory

T = TypeVar("T")

_BATCHES_BETWEEN_RELEASES = 32
"""How often freed memory is given back to the system. Each batch leaves a few megabytes behind, and
the next one must fault in again whatever was given back."""
_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


@contextmanager
def before_each_batch(check: Callable[[], None]) -> Iterator[None]:
    """Within this context, `each_batch` calls `check` before every batch.

    The check can end a long loop by raising an exception.
    """
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def rows_at(rows: T, places: np.ndarray | int) -> T:
    """The rows at these `places` of each array in a tree.

    A place past the end repeats the last row, which is useful for padding a batch.
    """
    return jax.tree.map(lambda values: np.take(values, places, axis=0, mode="clip"), rows)


def even_size(count: int, most: int) -> int:
    """The batch size, up to `most`, that needs the fewest batches and then the least padding."""
    batches = _divide_rounding_up(count, max(most, 1))
    return _divide_rounding_up(count, batches)


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def each_batch(function: Callable[..., T], size: int, *rows: Any) -> Iterator[tuple[int, T]]:
    """Calls `function` on `size` rows at a time, padding the last batch to that size.

    It yields the place of each batch's first row, and the batch's results as NumPy arrays without
    the padding.
    """
    rows = jax.device_get(rows)
    count = len(jax.tree.leaves(rows)[0])
    for number, first in enumerate(range(0, count, size), 1):
        check = _check.get()
        check()
        if number % _BATCHES_BETWEEN_RELEASES == 0:
            release_freed_memory()
        # The first row pads a batch, since it is often the intact network, which solves at once.
        places = np.arange(first, first + size)
        batch = rows_at(rows, np.where(places < count, places, 0))
        found = jax.device_get(function(*batch))
        if first + size > count:
            found = jax.tree.map(itemgetter(slice(count - first)), found)
        yield first, found


def joined(parts: list[T]) -> T:
    """Concatenates trees of arrays along their first axis."""
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def in_batches(function: Callable[..., T], size: int, *rows: Any) -> T:
    """The results of `function` for all the rows, worked out `size` rows at a time."""
    return joined([found for _, found in each_batch(function, size, *rows)])


def vmap_in_batches(function: Callable[..., T], most: int, *rows: Any) -> T:
    """Like `jax.vmap`, but with at most `most` items in working memory. It may be traced."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return jax.vmap(function)(*rows)
    size = even_size(count, most)
    padded_count = size * _divide_rounding_up(count, size)
    places = np.minimum(np.arange(padded_count), count - 1).reshape(-1, size)
    batches = jax.tree.map(lambda values: values[places], rows)
    found = jax.lax.map(lambda batch: jax.vmap(function)(*batch), batches)
    return jax.tree.map(lambda x: x.reshape(places.size, *x.shape[2:])[:count], found)
