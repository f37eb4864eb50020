"""JAX arrays that lie on several devices, by any kind of mesh axis."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from xglm_backends.protocol import Array, T
from xglm_backends.trees import leaves, tree_map


def _mesh(array: Array) -> Any:
    return jax.typeof(array).sharding.mesh


def is_spread(tree: Any) -> bool:
    """Whether the compiler has to share the work on these arrays among devices. Inside `shard_map` it has not."""
    return any(
        mesh.shape[name] > 1 for mesh in map(_mesh, leaves(tree)) for name in mesh.auto_axes + mesh.explicit_axes
    )


def is_on_one_device(tree: Any) -> bool:
    """Whether no mesh has a say in these arrays, as far as their types tell."""
    meshes = (*map(_mesh, leaves(tree)), jax.sharding.get_abstract_mesh())
    return not any(mesh.size > 1 or mesh.explicit_axes or mesh.manual_axes for mesh in meshes)


def varying_axes(tree: Any) -> frozenset[Any]:
    """Inside `shard_map`, the axes along which some of these arrays differ between the devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset(name for array in leaves(tree) for name in jax.typeof(array).mat.varying)


def varying(axes: frozenset[Any], tree: T) -> T:
    """`tree`, marked as differing along these axes."""
    if not axes:
        return tree
    return tree_map(lambda a: lax.pcast(a, tuple(axes - jax.typeof(a).mat.varying), to="varying"), tree)


def replicated(array: Array) -> Array:
    mesh = _mesh(array)
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec())) if mesh.explicit_axes else array


def gathered(array: Array, index: Array) -> Array:
    """The entries at these places of the first axis. Under explicit axes, every device gets them."""
    mesh = _mesh(array)
    everywhere = {"out_sharding": NamedSharding(mesh, PartitionSpec())} if mesh.explicit_axes else {}
    return array.at[index].get(mode="promise_in_bounds", **everywhere)


def with_automatic_axes(function: Callable[..., T], *trees: Any) -> T:
    """`function(*trees)`, with the compiler left to place its work. Explicit axes would have each operation say where.

    An axis of a result is sharded as an input's is that has the same position and length.
    """
    meshes = [*map(_mesh, leaves(trees)), jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*trees)
    names = {
        (axis, length): name
        for array in leaves(trees)
        for axis, (length, name) in enumerate(zip(array.shape, jax.typeof(array).sharding.spec, strict=False))
        if name is not None
    }

    def placed(array: Array) -> Array:
        spec: list[tuple[Any, ...] | None] = []
        taken: set[Any] = set()
        for place in enumerate(array.shape):
            wanted = names.get(place, ())
            wanted = wanted if isinstance(wanted, tuple) else (wanted,)
            spec.append(wanted if wanted and taken.isdisjoint(wanted) else None)
            taken.update(spec[-1] or ())
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*spec)))

    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(automatic):
        anywhere = NamedSharding(automatic, PartitionSpec())
        result = function(*tree_map(lambda a: jax.sharding.reshard(a, anywhere), trees))
    return tree_map(placed, result)
