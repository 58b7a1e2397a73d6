"""Finding the CPU kernels' shared library."""

import ctypes
import os
import signal
import sys
from functools import cache
from pathlib import Path

import jax

from tdopf_jax._errors import InputError

FLOW_TARGET = "tdopf_lanes"


@cache
def _load() -> ctypes.CDLL | str:
    """The registered library, or the reason why there is none."""
    # An editable install keeps the library in a second folder of the package.
    roots = sys.modules["tdopf_jax"].__path__
    found = [path for root in roots for path in Path(root).glob("_tdopf_kernel.*")]
    path = os.environ.get("TDOPF_KERNEL_LIBRARY") or next(iter(found), None)
    if path is None:
        return (
            "it was not built when the package was installed. That needs GCC 11 or later, or "
            "Clang, and pip install -v shows why a build fails"
        )
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return f"it could not be loaded ({error})"
    jax.ffi.register_ffi_target(FLOW_TARGET, jax.ffi.pycapsule(library.TdopfLanes), platform="cpu")
    return library


def why_missing() -> str | None:
    library = _load()
    return library if isinstance(library, str) else None


def kernel_library() -> ctypes.CDLL:
    if isinstance(library := _load(), str):  # a problem may be sent to a worker that lacks it
        raise InputError(f"This run uses the CPU kernel, and here {library}.")
    return library


def count_interrupts() -> None:
    """So that Ctrl-C ends a call. A notebook sets a new handler for each cell, so repeat it."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        kernel_library().TdopfCountInterrupts()
