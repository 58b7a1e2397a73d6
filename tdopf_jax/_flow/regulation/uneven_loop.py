"""A while loop for a batch whose scenarios need very different numbers of passes.

Under `vmap`, `lax.while_loop` takes every scenario round until the last has ended. This one gives
each pass only to a part of the batch, which it fills with scenarios that have not ended.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from tdopf_jax._flow import devices

State = TypeVar("State")
Step = Callable[[list[Array], State], State]

_PARTS = 8
"""A pass takes one in so many of the batch's scenarios."""
_FEWEST_IN_PART = 128
"""Enough to keep the CPU kernel's threads busy."""


def while_loop(
    goes_on: Callable[[State], Array], body: Callable[[State], State], first: State
) -> State:
    """As `lax.while_loop`, but with no derivative. `goes_on` must read nothing but the state."""
    is_on_one_cpu = devices.platform() == "cpu" and jax.device_count() == 1
    if not (is_on_one_cpu and jax.sharding.get_abstract_mesh().empty):
        # A GPU needs the whole batch to be busy, and shards should not trade their scenarios.
        return jax.lax.while_loop(goes_on, body, first)
    step, shared = _with_explicit_closure(body, first)

    @custom_vmap
    def run(shared: list[Array], first: State) -> State:
        return _alone(goes_on, step, shared, first)

    @run.def_vmap
    def run_batch(size: int, is_mapped: Any, shared: list[Array], first: State) -> Any:
        first = jax.tree.map(
            lambda mapped, x: x if mapped else jnp.broadcast_to(x, (size, *x.shape)),
            is_mapped[1],
            first,
        )
        last = _by_parts(goes_on, step, shared, is_mapped[0], first, size)
        return last, jax.tree.map(lambda _: True, last)

    # Its tangents are 0, so that JAX never differentiates the passes.
    constant = jax.custom_jvp(run)
    constant.defjvp(lambda primals, _: jax.jvp(_unmoved(run, primals), (), ()))
    return constant(shared, first)


def _alone(
    goes_on: Callable[[State], Array], step: Step[State], shared: list[Array], first: State
) -> State:
    """The loop for one scenario."""
    return jax.lax.while_loop(goes_on, lambda now: step(shared, now), first)


def _unmoved(run: Step[State], primals: tuple[Any, ...]) -> Callable[[], State]:
    """The call `run(*primals)` as a function of nothing, whose `jvp` therefore gives zeros."""
    return lambda: run(*jax.lax.stop_gradient(primals))


def _with_explicit_closure(
    body: Callable[[State], State], like: State
) -> tuple[Step[State], list[Array]]:
    """The `body` as a function of the traced values that it closes over, and those values."""
    closed = jax.make_jaxpr(body)(like)
    places = [k for k, each in enumerate(closed.consts) if isinstance(each, jax.core.Tracer)]
    fixed = [None if k in places else each for k, each in enumerate(closed.consts)]

    def step(shared: list[Array], state: State) -> State:
        constants = list(fixed)
        for place, value in zip(places, shared, strict=True):
            constants[place] = value
        leaves, tree = jax.tree.flatten(state)
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves))

    return step, [closed.consts[place] for place in places]


def _by_parts(
    goes_on: Callable[[State], Array],
    step: Step[State],
    shared: list[Array],
    is_mapped: list[bool],
    first: State,
    size: int,
) -> State:
    """The loop for a batch of this `size`. `is_mapped` says which `shared` values have its axis."""
    axes = [0 if each else None for each in is_mapped]
    if jax.export.is_symbolic_dim(size) or size <= _FEWEST_IN_PART:
        return jax.vmap(partial(_alone, goes_on, step), (axes, 0))(shared, first)
    part = max(_FEWEST_IN_PART, size // _PARTS)

    def one_pass(now: State) -> State:
        is_running = jax.vmap(goes_on)(now)
        chosen = jnp.argsort(~is_running, stable=True)[:part]
        own = [x[chosen] if mapped else x for x, mapped in zip(shared, is_mapped, strict=True)]
        after = jax.vmap(step, (axes, 0))(own, jax.tree.map(lambda x: x[chosen], now))
        places = jnp.where(is_running[chosen], chosen, size)  # a place past the end is dropped
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), now, after)

    return jax.lax.while_loop(lambda now: jax.vmap(goes_on)(now).any(), one_pass, first)
