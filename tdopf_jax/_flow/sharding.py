"""Each device solves its own part of a batch. XLA cannot split the solver, and would gather it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType

from tdopf_jax._flow.lowering import varying, varying_along

Run = Callable[..., list[Array]]


def explicit_spec(types: Sequence[Any]) -> list[Any]:
    """By batch axis, the mesh axes that the operands' types say it is split over."""
    specs = [(*each.sharding.spec, *[None] * each.ndim) for each in types]
    return [
        next((spec[axis] for spec in specs if spec[axis] is not None), None)
        for axis in range(types[0].ndim - 1)
    ]


def mesh_of(types: Sequence[Any]) -> AbstractMesh:
    meshes = [each.sharding.mesh for each in types]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def in_mesh_of(tree: Any) -> AbstractContextManager[Any]:
    """Meanwhile new arrays are on the tree's mesh, without which `vmap` cannot shard them."""
    mesh = mesh_of([jax.typeof(leaf) for leaf in jax.tree.leaves(tree)])
    lacking = mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty
    return jax.sharding.use_abstract_mesh(mesh) if lacking else nullcontext()


def as_carry(state: Any, inputs: Any) -> Any:
    """A loop's state, with types that let it come to depend on sharded `inputs`."""
    axes = frozenset().union(*map(varying, jax.tree.leaves((state, inputs))))
    explicit = jax.sharding.get_abstract_mesh().explicit_axes

    def typed(value: Array) -> Array:
        if explicit and jax.typeof(value).sharding.mesh.empty:
            value = jax.sharding.reshard(value, jax.P())
        return varying_along(axes, value)

    return jax.tree.map(typed, state)


def _layout(mesh: AbstractMesh, types: Sequence[Any]) -> list[tuple[str, ...]]:
    """No type tells how an automatic axis is used. It takes the batch axis with the most inputs."""
    layout = [
        (names,) if isinstance(names, str) else tuple(names or ()) for names in explicit_spec(types)
    ]
    left = list(jnp.broadcast_shapes(*(each.shape[:-1] for each in types)))
    if any(jax.export.is_symbolic_dim(size) or not size for size in left):
        return layout
    for axis, names in enumerate(layout):
        for name in names:
            left[axis] //= mesh.shape[name]

    def inputs_along(axis: int) -> int:
        return sum(each.size for each in types if each.shape[axis] > 1)

    for name in mesh.auto_axes:
        if divisible := [axis for axis, size in enumerate(left) if size % mesh.shape[name] == 0]:
            axis = max(divisible, key=inputs_along)
            layout[axis] += (name,)
            left[axis] //= mesh.shape[name]
    return layout


def on_each_device(run: Run, types: Sequence[Any], devices: int) -> Run:
    """`run` for operands of these types, in a program for so many devices."""
    mesh = mesh_of(types)
    if mesh.empty:
        mesh = AbstractMesh((devices,), ("tdopf_batch",), (AxisType.Auto,))
    if mesh.size == 1 or mesh.manual_axes or not any(layout := _layout(mesh, types)):
        return run
    automatic = AbstractMesh(mesh.axis_sizes, mesh.axis_names, (AxisType.Auto,) * len(mesh.shape))

    def spec(shape: Sequence[Any]) -> jax.P:
        split = zip(layout, shape, strict=False)
        return jax.P(*(names if names and size != 1 else None for names, size in split))

    return jax.shard_map(
        run,
        mesh=automatic,
        in_specs=tuple(spec(each.shape) for each in types),
        out_specs=jax.P(*(names or None for names in layout)),
        check_vma=False,
    )
