"""Calling the method's CPU kernel, which is generated from the JAX source."""

import ctypes
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from tdopf_jax._flow.cpu_library import kernel_library
from tdopf_jax._flow.devices import usable_cores
from tdopf_jax._opf.ipm.method import Ending
from tdopf_jax._opf.ipm.ordering import BLOCK, Ordering
from tdopf_jax._opf.ipm.program import Pattern, Program, Settings, Stencil
from tdopf_jax._opf.ipm.status import OutOfTimeError

_TARGET = "tdopf_interior"
_WATCHER = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double), ctypes.c_int)

_OPTIMISE = 0
"""The number of the kernel's entry point for `method.optimise`."""
_RESPOND = 1
"""The number of the kernel's entry point for `method.respond`."""

Shapes = tuple[jax.ShapeDtypeStruct, ...]
Tree = TypeVar("Tree")


class KernelMatrix(NamedTuple):
    """A `BlockMatrix` whose methods are written by hand in block_ldl.h.

    The methods here are traced only to generate the C++ that calls those. The fields are as in
    `Ordering`.
    """

    start: Array
    column: Array

    @classmethod
    def of(cls, ordering: Ordering) -> "KernelMatrix":
        return cls(
            start=jax.device_put(ordering.start.astype(np.int32)),
            column=jax.device_put(ordering.column.astype(np.int32)),
        )

    @property
    def size(self) -> int:
        return BLOCK * (len(self.start) - 1 + len(self.column))

    def _call(self, name: str, *arrays: Array, like: Tree) -> Tree:
        """Call the C++ method of this name, whose results have the shapes of `like`."""
        call = jax.ffi.ffi_call(name, jax.eval_shape(lambda: like))
        return call(self.start, self.column, *arrays)

    def factor(self, blocks: Array, diagonal: Array) -> tuple[Array, Array]:
        return self._call("factor", blocks, diagonal, like=(blocks, diagonal))

    def substitute(self, factors: Array, inverse_pivots: Array, rhs: Array) -> Array:
        return self._call("substitute", factors, inverse_pivots, rhs, like=rhs)

    def multiply(self, blocks: Array, diagonal: Array, vector: Array) -> Array:
        return self._call("multiply", blocks, diagonal, vector, like=vector)

    def report(self, *figures: Array) -> None:
        jax.ffi.ffi_call("report", (), has_side_effect=True)(*figures)


def sizes(pattern: Pattern, program: Program) -> list[int]:
    """Every length of array that the method has, in the order in which the C++ numbers them."""
    matrix: Any = pattern.matrix
    stencils = [field for field in pattern if isinstance(field, Stencil)]
    arrays = (
        *(stencil.variables[0] for stencil in stencils),
        pattern.multipliers,
        program.bound,
        program.lower,
        matrix.start,
        matrix.column,
    )
    return [*(array.shape[-1] for array in arrays), matrix.size]


@cache
def _library() -> ctypes.CDLL:
    library = kernel_library()
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.TdopfInterior), platform="cpu")
    library.TdopfOptimise.restype = ctypes.c_char_p
    return library


def _run(entry: int, pattern: Pattern, program: Program, *rest: object, like: Tree) -> Tree:
    """Call one of the kernel's entry points from a JAX program, for results shaped as `like`."""
    _library()  # loading it registers the call's target
    leaves, tree = jax.tree.flatten(like)
    # The kernel takes and returns a number as an array of one.
    shapes = [jax.ShapeDtypeStruct(leaf.shape or (1,), np.float64) for leaf in leaves]
    operands = [x if x.ndim else x[None] for x in jax.tree.leaves((pattern, program, *rest))]
    static = (entry, tuple(sizes(pattern, program)), tuple(shapes))
    if jax.default_backend() == "cpu":
        found = _call_kernel(*static, *operands)
    else:
        found = jax.lax.platform_dependent(
            *operands, cpu=partial(_call_kernel, *static), default=partial(_call_from_gpu, *static)
        )
    results = [x if leaf.shape else x[0] for x, leaf in zip(found, leaves, strict=True)]
    return jax.tree.unflatten(tree, results)


def _call_kernel(
    entry: int, lengths: tuple[int, ...], shapes: Shapes, *operands: Array
) -> Sequence[Array]:
    """Call the kernel through XLA. `shapes` are those of one programme's results.

    The operands may have batch axes, and one of length 1 broadcasts.
    """
    batch = np.broadcast_shapes(*(operand.shape[:-1] for operand in operands))
    results = [shape.update(shape=(*batch, *shape.shape)) for shape in shapes]
    call = jax.ffi.ffi_call(_TARGET, results, vmap_method="expand_dims")
    return call(*operands, entry=np.int32(entry), sizes=np.array(lengths, np.int64))


_call_kernel_alone = jax.jit(_call_kernel, static_argnums=(0, 1, 2))


def _call_from_gpu(
    entry: int, lengths: tuple[int, ...], shapes: Shapes, *operands: Array
) -> Sequence[Array]:
    """`_call_kernel` for a program on a GPU, which hands its whole batch to the CPU and waits."""
    on_host = partial(_call_kernel_alone, entry, lengths, shapes)
    return jax.pure_callback(on_host, list(shapes), *operands, vmap_method="expand_dims")


def ending_like(program: Program) -> Ending:
    """Arrays of the shapes that the method returns."""
    number: Any = np.zeros(())
    by_row = program.bound
    return Ending(
        x=program.lower,
        y=by_row,
        temperature=program.branches.tap,
        compliance=by_row,
        over=by_row,
        cost_weight=number,
        status=number,
        iterations=number,
    )


def optimise(pattern: Pattern, program: Program, settings: Settings) -> Ending:
    """`method.optimise`, run by the kernel as part of a JAX program."""
    return _run(_OPTIMISE, pattern, program, settings, like=ending_like(program))


def _c_array(kind: Any, values: Sequence[int]) -> ctypes.Array:
    return (kind * len(values))(*values)


def optimise_now(pattern: Pattern, program: Program, settings: Settings, deadline: float) -> Ending:
    """`method.optimise`, run by the kernel at once, on values that are not being traced.

    This bypasses XLA, which would compile a call for each size of programme.
    It raises `OutOfTimeError` once `time.monotonic()` has passed the `deadline`.
    """
    found = jax.tree.map(lambda like: np.empty(np.shape(like)), ending_like(program))
    operands = [np.ascontiguousarray(x, np.int32) for x in jax.tree.leaves(pattern)]
    operands += [np.ascontiguousarray(x, float) for x in jax.tree.leaves((program, settings))]

    def run(arrays: list[np.ndarray]) -> bytes | None:
        """Fill in the results, which follow the operands. Returns the message of any failure."""
        lengths = sizes(pattern, program)
        return _library().TdopfOptimise(
            _c_array(ctypes.c_void_p, [each.ctypes.data for each in arrays]),
            _c_array(ctypes.c_int64, [each.size for each in arrays]),
            _c_array(ctypes.c_int64, [each.dtype == np.int32 for each in arrays]),
            len(operands),
            len(found),
            _c_array(ctypes.c_int64, lengths),
            len(lengths),
            usable_cores(),
            ctypes.c_double(deadline - time.monotonic()),
        )

    # On the main thread, Ctrl-C would be raised inside the watcher, where it is lost.
    with ThreadPoolExecutor(1) as other_thread:
        failure = other_thread.submit(run, [*operands, *found]).result()
    if failure and time.monotonic() > deadline:
        raise OutOfTimeError
    if failure:
        raise RuntimeError(f"tdopf kernel: {failure.decode()}")
    return found


def respond(
    pattern: Pattern, program: Program, optimum: Ending, dual: Array, primal: Array
) -> tuple[Array, Array]:
    """`method.respond`, run by the kernel as part of a JAX program."""
    return _run(_RESPOND, pattern, program, optimum, dual, primal, like=(dual, primal))


@contextmanager
def watching(watcher: Callable[..., None]) -> Iterator[None]:
    """A context in which the kernel calls `watcher` with the figures of each iteration."""
    callback = _WATCHER(lambda figures, count: watcher(*figures[:count]))
    _library().TdopfWatch(callback)
    try:
        yield
    finally:
        _library().TdopfWatch(None)
