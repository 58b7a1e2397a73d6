"""Keeping our own placeholders out of a user's search for NaNs."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def as_one_step(function: Callable[P, T]) -> Callable[P, T]:
    """Inside it, NaN and infinity stand for "none", so JAX's debugging modes must not look there.

    A NaN in its result is still caught, by the caller's next operation on it.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (jax.debug_nans.value or jax.debug_infs.value):
            return function(*args, **kwargs)
        with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
            return function(*args, **kwargs)

    return call
