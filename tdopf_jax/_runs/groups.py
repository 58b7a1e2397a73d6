"""Spread the items of a block over the local devices.

Items are computed in groups, each by the same compiled program. A group has a fixed size, and an
item always has the same place in it. That is why an item's result depends, to the last bit, only on
the seed and the item's number. In one round, every device computes one group.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache
from itertools import chain
from threading import Event
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from tdopf_jax._flow import devices
from tdopf_jax._flow.memory import card_scale

T = TypeVar("T")

_MOST_THREADS = 4
"""Each has its own working memory, and the CPU kernel uses every core in any case."""


class GroupTarget(NamedTuple):
    """How large a group should be on one kind of device."""

    work: int
    """The work to aim at, for all of the group's items together."""
    most_items: int


def group_size(work: int, count: int, on_cpu: GroupTarget, on_gpu: GroupTarget) -> int:
    """How many items to compute together, out of `count` items of so much `work` each.

    It is a power of two. `on_gpu` is for a GPU with 16 GB, and is scaled to the real one's memory.
    """
    if devices.platform() == "cpu":
        target, most = on_cpu
    else:
        scale = card_scale()
        target = int(on_gpu.work * scale)
        enough_for_all = 1 << (count - 1).bit_length()
        most = min(int(on_gpu.most_items * scale), enough_for_all)
    nearest_power_of_two = 2 ** np.round(np.log2(target / work))
    return int(np.clip(nearest_power_of_two, 1, most))


def item_key(seed: jax.Array, number: jax.Array) -> jax.Array:
    """The random key of a trial or scenario, which no setting of JAX may change.

    `jax.random.key` would follow `jax_default_prng_impl` and `jax_random_seed_offset`.
    """
    words = jnp.stack([seed >> 32, seed & 0xFFFFFFFF]).astype(jnp.uint32)
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)


def device_count() -> int:
    return len(devices.local_devices())


def _mesh() -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(devices.local_devices()), ("device",))


def on_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(shared, own)` to run on every local device at once.

    Each device gets all of `shared`, and one row of `own`. The results have a row for each device.
    """

    def one(shared: Any, own: Any) -> Any:
        found = function(shared, jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], found)

    @cache
    def compiled(mesh: jax.sharding.Mesh) -> Callable[..., Any]:
        split = jax.P("device")
        mapped = jax.shard_map(
            one, mesh=mesh, in_specs=(jax.P(), split), out_specs=split, check_vma=False
        )
        return jax.jit(mapped)

    def call(shared: Any, own: Any) -> Any:
        # This setting changes the random numbers, so it is not left to the user's configuration.
        with jax.threefry_partitionable(True):
            return compiled(_mesh())(shared, own)

    return call


def to_devices(tree: Any, split: bool = False) -> Any:
    """Copy the arrays to every local device, or with `split` give each device one row."""
    partition = jax.P("device") if split else jax.P()
    return jax.device_put(tree, jax.NamedSharding(_mesh(), partition))


def for_another_thread(function: Callable[..., T]) -> Callable[..., T]:
    """The function, with the caller's settings of JAX. Those belong to a thread."""
    device = devices.named()

    def call(*arguments: Any) -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return function(*arguments)

    return call


def _thread_count() -> int:
    """A device runs most of XLA's passes on one core, so spare cores get rounds of their own."""
    if devices.platform() != "cpu":
        return 1
    return int(np.clip(devices.usable_cores() // device_count(), 1, _MOST_THREADS))


def share_rounds(
    do_rounds: Callable[[Iterator[np.ndarray]], T], start: int, stop: int, group: int
) -> list[T]:
    """Calls `do_rounds` on consecutive parts of a block, each in a thread of its own.

    It is given the item numbers of each round, as (device, item). Those from `stop` on are padding.
    """
    in_round = device_count() * group
    firsts = np.arange(start, stop, in_round)
    leading, *others = np.array_split(firsts, min(_thread_count(), len(firsts)))
    is_compiled = Event()
    has_failed = Event()

    def rounds(own: np.ndarray) -> Iterator[np.ndarray]:
        if own is not leading:
            is_compiled.wait()
        for first in own:
            if has_failed.is_set():
                raise CancelledError
            yield np.arange(first, first + in_round).reshape(-1, group)
            is_compiled.set()

    with ThreadPoolExecutor(_MOST_THREADS) as threads:
        try:
            later = [threads.submit(for_another_thread(do_rounds), rounds(own)) for own in others]
            return [do_rounds(rounds(leading)), *(each.result() for each in later)]
        except BaseException:  # Ctrl-C too
            has_failed.set()
            is_compiled.set()
            raise


def by_item(
    do_round: Callable[[np.ndarray], dict[str, jax.Array]], start: int, stop: int, group: int
) -> dict[str, np.ndarray]:
    """Does a block's rounds, and joins their arrays, each (device, item, ...), with no padding."""

    def do_rounds(rounds: Iterator[np.ndarray]) -> list[dict[str, jax.Array]]:
        found = []
        for items in rounds:
            found.append(do_round(items))
            # One queued round keeps the devices busy. More would only hold memory.
            jax.block_until_ready(found[-2:-1])
        return found

    found = list(chain(*share_rounds(do_rounds, start, stop, group)))
    rows = {}
    for name in found[0]:
        by_round = [np.concatenate(np.asarray(part[name])) for part in found]
        rows[name] = np.concatenate(by_round)[: stop - start]
    return rows
