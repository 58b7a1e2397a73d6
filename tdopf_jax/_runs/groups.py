"""A block's items on the local devices.

Items are computed in groups of a fixed size and place, each by the same compiled program. That is
why an item's bits depend on nothing but the seed and its number.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdopf_jax._flow import devices
from tdopf_jax._flow.memory import card_scale


def group_size(work: int, count: int, on_cpu: tuple[int, int], on_card: tuple[int, int]) -> int:
    """A power of two, for `count` items of so much `work` each.

    Each pair is the work that a group aims at, and its most items. Those of a card are for 16 GB.
    """
    if devices.platform() == "cpu":
        target, most = on_cpu
    else:
        target, most = (int(size * card_scale()) for size in on_card)
        most = min(most, 1 << (count - 1).bit_length())
    return int(np.clip(2 ** np.round(np.log2(target / work)), 1, most))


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
    """`function(shared, own)` on every local device, where `own` has a leading axis of devices."""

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
        with jax.threefry_partitionable(True):  # the other way gives other draws
            return compiled(_mesh())(shared, own)

    return call


def to_devices(tree: Any, split: bool = False) -> Any:
    return jax.device_put(tree, jax.NamedSharding(_mesh(), jax.P("device") if split else jax.P()))


def rounds(start: int, stop: int, group: int) -> Iterator[np.ndarray]:
    """Item numbers, (device, item). Those from `stop` on are padding."""
    count = device_count()
    for first in range(start, stop, count * group):
        yield np.arange(first, first + count * group).reshape(count, group)


def by_item(found: Sequence[dict[str, Any]], count: int) -> dict[str, np.ndarray]:
    """From each round's arrays, (device, item, ...), to the first `count` items."""
    return {
        name: np.concatenate([np.concatenate(np.asarray(part[name])) for part in found])[:count]
        for name in found[0]
    }
