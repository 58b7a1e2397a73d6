"""The CPU kernel: finding it, choosing it, and calling it through `jax.ffi`."""

import ctypes
import os
import signal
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
from tdopf_jax._flow.anchor import anchor_of
from tdopf_jax._flow.operations import Operation, Solve, Tangent, Transpose
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.system import OUTPUTS, Q_LIMITS, stem
from tdopf_jax._physics.thermal import LAWS
from tdopf_jax._topology import Topology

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
        return (
            "it was not built when the package was installed. That needs GCC 11 or later, or "
            "Clang, and pip install -v shows why a build fails"
        )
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
    elif signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        library.TdopfCountInterrupts()  # each time, since a notebook sets the handler for each cell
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


@lru_cache(maxsize=16)
def _packed_plan(topology: Topology) -> np.ndarray:
    """In the order of `read_plan` in handler.cc."""
    plan, bus_place, branch_place = plan_for(topology).renumbered_for_cache()
    bus_row, references = np.argsort(bus_place), bus_place[topology._reference_buses]
    # The blocks in the references' rows: each one's reference, its column's bus and its slot.
    (rows, columns), targets = plan.slot_buses, plan.updates()[2]
    slots = np.flatnonzero(np.isin(rows, references))
    border = np.searchsorted(topology._reference_buses, bus_row[rows[slots]]), columns[slots], slots
    sizes = topology.n_bus, topology.n_gen, topology.n_branch, plan.n_entries
    return np.concatenate(
        [
            (*sizes, len(targets), len(references), len(slots)),
            np.frombuffer(topology._digest, np.uint32) >> 2,
            *(bus_place, branch_place, bus_row),
            *(topology.bus_type[bus_row], bus_place[topology.gen_bus], references, *border),
            *(plan.from_bus, plan.to_bus, plan.from_to_slot, plan.to_from_slot),
            *(plan.entry_start, plan.entry_bus, targets),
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
    anchoring = varied = 0
    if isinstance(operation, Solve):
        mode, seed_names, result_names = 0, system.inputs, OUTPUTS
        if anchor := anchor_of(operation, values):
            anchoring = 1 + anchor.is_solvable
            varied = sum(1 << system.inputs.index(name) for name in anchor.inputs)
            arguments += anchor.inputs.values()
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
        limits=np.int32(Q_LIMITS.index(system.q_limits)),
        law=np.int32(LAWS.index(system.law)),
        heated=system.heated,
        drops_islands=system.drops_islands,
        governed=system.governed,
        base_mva=np.float64(system.topology.base_mva),
        anchoring=np.int32(anchoring),
        varied=np.int64(varied),
        # XLA wants array attributes that are not empty, hence the closing -1.
        seeds=np.array([*(seed_names.index(stem(name)) for name in seeds), -1], np.int32),
        results=np.array([*(result_names.index(stem(n)) for n in operation.outputs), -1], np.int32),
    )
    return list(results)
