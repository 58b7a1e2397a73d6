"""The default device. JAX's `default_backend` and `local_devices` ignore `jax.default_device`."""

from typing import Any

import jax


def named() -> Any:
    """The device or the platform that `jax.default_device` has named, or None."""
    return jax.default_device.value


def platform() -> str:
    device = named()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def local_devices() -> list[Any]:
    """All of this process's that are of the default device's kind."""
    return jax.local_devices(backend=None if named() is None else platform())


def first_cpu() -> Any:
    """None if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
