"""The CPU kernel: finding it, choosing it, and calling it through `jax.ffi`."""

import ctypes
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError, ModelWarning, require_choice
from tdopf_jax._flow.operations import Operation, Solve, Tangent, Transpose
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.system import LAWS, OUTPUTS, stem
from tdopf_jax._grid import Topology

SWITCH = "TDOPF_SOLVER"
_TARGET = "tdopf_lanes"


@cache
def _load() -> ctypes.CDLL | str:
    """The registered library, or the reason why there is none."""
    # An editable install keeps the library in a second folder of the package.
    roots = sys.modules["tdopf_jax"].__path__
    found = [path for root in roots for path in Path(root).glob("_tdopf_kernel.*")]
    path = os.environ.get("TDOPF_KERNEL_LIBRARY") or next(iter(found), None)
    if path is None:
        return "it was not built when the package was installed, for want of a C++17 compiler"
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return f"it could not be loaded ({error})"
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.TdopfLanes), platform="cpu")
    return library


@cache
def _announce_fallback(reason: str) -> None:
    message = f"Using the slower JAX path. There is no CPU kernel: {reason}."
    warnings.warn(message, ModelWarning, stacklevel=4)


def chosen() -> bool:
    """Whether solves that are lowered for a CPU use the kernel."""
    choice = os.environ.get(SWITCH) or "auto"
    require_choice(f"{SWITCH} value", choice, ("auto", "native", "jax"))
    if choice == "jax":
        return False
    library = _load()
    if isinstance(library, str):
        if choice == "native":
            raise InputError(f"{SWITCH}=native, but there is no CPU kernel: {library}.")
        if jax.default_backend() == "cpu":
            _announce_fallback(library)
    return not isinstance(library, str)


def solver_path() -> str:
    """`native` or `jax`: the path that `power_flow` takes on JAX's default device.

    The environment variable TDOPF_SOLVER forces either one on a CPU.
    """
    return "native" if chosen() and jax.default_backend() == "cpu" else "jax"


def can_run(operation: Operation) -> bool:
    """The kernel has the solve and its first derivatives. Higher ones take the JAX path."""
    if isinstance(operation, Transpose):
        return operation.order == 2 and isinstance(operation.base, Tangent)
    return operation.order <= 1


def _border(topology: Topology) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks in the references' rows: each one's reference, its column's bus and its slot."""
    plan, buses = plan_for(topology), np.arange(topology.n_bus)
    row = np.concatenate([buses, plan.entry_pivot, plan.entry_bus])
    column = np.concatenate([buses, plan.entry_bus, plan.entry_pivot])
    slots = np.flatnonzero(np.isin(row, topology._reference_buses))
    return np.searchsorted(topology._reference_buses, row[slots]), column[slots], slots


@lru_cache(maxsize=16)
def _packed_plan(topology: Topology) -> np.ndarray:
    """In the order of `Plan` in job.h."""
    plan = plan_for(topology)
    sizes = topology.n_bus, topology.n_gen, topology.n_branch, plan.n_entries
    references, border = topology._reference_buses, _border(topology)
    return np.concatenate(
        [
            (*sizes, len(plan.update_target), len(references), len(border[0])),
            *(topology.bus_type, topology.gen_bus, references, *border),
            *(topology.from_bus, topology.to_bus, plan.from_to_slot, plan.to_from_slot),
            *(plan.order, plan.entry_start, plan.entry_bus, plan.update_target),
        ],
        dtype=np.int32,
    )


def kernel_library() -> ctypes.CDLL:
    if isinstance(library := _load(), str):  # a problem may be sent to a worker that lacks it
        raise InputError(f"This run uses the CPU kernel, and here {library}.")
    return library


def run(operation: Operation, operands: Sequence[Array]) -> list[Array]:
    kernel_library()
    system = operation.system
    values = dict(zip(operation.inputs, operands, strict=True))
    arguments = [values[name] for name in system.inputs]
    seeds: list[str] = []
    result_names: tuple[str, ...]
    if isinstance(operation, Solve):
        mode, seed_names, result_names = 0, system.inputs, OUTPUTS
    else:
        forward = isinstance(operation, Tangent)
        mode, seed_names, result_names = (
            (1, system.inputs, OUTPUTS) if forward else (2, OUTPUTS, system.inputs)
        )
        seeds = [name for name in values if name.startswith(f"d{operation.order}:")]
        arguments += [values["status"], *(values[name] for name in seeds)]

    batch = jnp.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    shapes = [
        jax.ShapeDtypeStruct((*batch, system.rows(name)), system.output_dtype(name))
        for name in operation.outputs
    ]
    results = jax.ffi.ffi_call(_TARGET, shapes)(
        _packed_plan(system.topology),
        *arguments,
        mode=np.int32(mode),
        law=np.int32(LAWS.index(system.law)),
        heated=system.heated,
        drops_islands=system.drops_islands,
        base_mva=np.float64(system.topology.base_mva),
        # XLA wants array attributes that are not empty, hence the closing -1.
        seeds=np.array([*(seed_names.index(stem(name)) for name in seeds), -1], np.int32),
        results=np.array([*(result_names.index(stem(n)) for n in operation.outputs), -1], np.int32),
    )
    return list(results)
