"""Which device JAX will use by default.

JAX's own `default_backend` and `local_devices` take no account of `jax.default_device`.
"""

import os
from typing import Any

import jax


def named() -> Any:
    """The device or the platform that `jax.default_device` has named, or None."""
    return jax.default_device.value


def platform() -> str:
    """The default device's platform, such as `cpu` or `gpu`."""
    device = named()
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def local_devices() -> list[Any]:
    """This process's devices on the default device's platform."""
    return jax.local_devices(backend=None if named() is None else platform())


def first_cpu() -> Any:
    """The first CPU device, or None if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def usable_cores() -> int:
    """How many CPU cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
