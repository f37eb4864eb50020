"""An `Operation` as a primitive of JAX, which a program for one CPU hands to the host's kernels.

Otherwise it is lowered as JAX's own code, which is traced only then. For one NVIDIA GPU that code may launch a kernel.
For any other device, for several devices and for `jax.export` it is array code alone.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.interpreters import batching, mlir

from xglm_backends.jax.handler import call_kernel
from xglm_backends.jax.meshes import is_on_one_device
from xglm_backends.jax.platforms import devices_of, lowering_for_cuda
from xglm_backends.jax.primitives import primitive, with_batch_axis, without_derivative
from xglm_backends.operations import Operation
from xglm_backends.protocol import Array, T
from xglm_backends.subnormals import with_subnormals
from xglm_backends.trees import leaves, leaves_like, tree_map

_OPERATE = primitive("fit")
_as_jax_arrays = jax.jit(lambda tree: tree)  # For many small arrays, this takes a tenth as long as `device_put`.


def operate(operation: Operation, inputs: Any, traced: bool) -> Any:
    arrays, structure = jax.tree.flatten(inputs)
    results = (_OPERATE.bind if traced else _evaluate)(*arrays, operation=operation, inputs=structure)
    return jax.tree.unflatten(jax.tree.structure(operation.results_like(inputs)), results)


def _results(*arrays: Any, operation: Operation, inputs: Any) -> list[Any]:
    return [jax.core.ShapedArray(r.shape, r.dtype) for r in leaves(operation.results_like(inputs.unflatten(arrays)))]


def _conformed(operation: Operation, inputs: Any, results: Any) -> list[Array]:
    likes = operation.results_like(inputs)
    found = zip(leaves(likes), leaves_like(likes, results), strict=True)
    return [jnp.broadcast_to(array, like.shape).astype(like.dtype) for like, array in found]


def _as_array_code(*arrays: Array, operation: Operation, inputs: Any) -> list[Array]:
    given = inputs.unflatten(arrays)
    return _conformed(operation, given, operation.in_library(given))


def _on_host(*arrays: Array, operation: Operation, inputs: Any) -> list[Array]:
    """Call a small job's kernel directly. Python is needed only for a large job, or to finish what that has left."""
    given = inputs.unflatten(arrays)
    call = operation.kernel_call(tree_map(lambda a: np.empty(a.shape, a.dtype), given))
    if call is None or (launched := call_kernel(call, arrays)) is None:
        return _through_python(operation, given)
    packed, unpack = launched
    # Each use unpacks the kernel's results anew, so that XLA can leave out those that the program never reads.
    return lax.cond(
        operation.is_unfinished(unpack(packed)),
        lambda: _through_python(operation, given, unpack, packed),
        lambda: _conformed(operation, given, operation.from_kernel(given, unpack(packed))),
    )


def _through_python(operation: Operation, inputs: Any, unpack: Any = None, packed: Array = None) -> list[Array]:
    likes = operation.results_like(inputs)

    def fill(_: Any, targets: list[Any], inputs: Any, packed: Any) -> None:
        with with_subnormals():
            results = operation.on_host(tree_map(np.asarray, inputs), unpack and unpack(np.asarray(packed).copy()))
            for target, array in zip(targets, leaves_like(likes, results), strict=True):
                np.asarray(target)[...] = array

    return buffer_callback(fill, [jax.ShapeDtypeStruct(r.shape, r.dtype) for r in leaves(likes)])(inputs, packed)


def _on_gpu(*arrays: Array, operation: Operation, inputs: Any) -> list[Array]:
    token = lowering_for_cuda.set(True)
    try:
        return _as_array_code(*arrays, operation=operation, inputs=inputs)
    finally:
        lowering_for_cuda.reset(token)


def _lower(cuda: bool, context: Any, *arrays: Any, **parameters: Any) -> Any:
    module = context.module_context
    local = not module.lowering_parameters.for_export and getattr(module.axis_context, "num_devices", None) == 1
    function = (_on_gpu if cuda else _on_host) if local else _as_array_code
    return mlir.lower_fun(function, multiple_results=True)(context, *arrays, **parameters)


def _evaluate(*arrays: Array, operation: Operation, inputs: Any) -> list[Array]:
    """An eager call arrives here, with arrays whose device is known."""
    if not lies_on_host(arrays, traced=False):
        return _as_array_code(*arrays, operation=operation, inputs=inputs)
    likes, found = (
        operation.results_like(inputs.unflatten(arrays)),
        operation.on_host(inputs.unflatten(map(np.asarray, arrays))),
    )
    return from_host(
        [
            a if a.shape == like.shape else np.broadcast_to(a, like.shape)
            for like, a in zip(leaves(likes), leaves_like(likes, found), strict=True)
        ],
        arrays,
    )


def lies_on_host(arrays: tuple[Array, ...], traced: bool) -> bool:
    """Whether they are on one CPU. Where a traced call will run is seen only when its program is lowered."""
    devices = devices_of(arrays)
    return is_on_one_device(arrays) and len(devices) < 2 and (traced or all(d.platform == "cpu" for d in devices))


def from_host(tree: T, likes: Sequence[Array]) -> T:
    """Put NumPy's arrays where those are, and commit them to that device if one of those is."""
    place = next((like.sharding for like in likes if getattr(like, "committed", False)), None)
    return _as_jax_arrays(tree) if place is None else jax.device_put(tree, place)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **parameters: Any) -> tuple[Any, Any]:
    results = _OPERATE.bind(*with_batch_axis(arrays, axes), **parameters)
    return results, [0] * len(results)


_OPERATE.def_impl(_evaluate)
_OPERATE.def_abstract_eval(_results)
mlir.register_lowering(_OPERATE, mlir.lower_fun(_as_array_code, multiple_results=True))
mlir.register_lowering(_OPERATE, partial(_lower, False), platform="cpu")
mlir.register_lowering(_OPERATE, partial(_lower, True), platform="cuda")
batching.primitive_batchers[_OPERATE] = _batched
without_derivative(_OPERATE)
