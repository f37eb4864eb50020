"""CuPy: a fused kernel, or else large blocks, no library call that loops over fits, and few waits for the device."""

import operator
import os
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import cupy
import cupyx.scipy.special
import numpy as np

from xglm_backends import stacked
from xglm_backends.buffers import Buffer
from xglm_backends.checksums import table_sums
from xglm_backends.protocol import Array, Backend, Check, KernelOptions, Namespace, T, device_elements
from xglm_backends.tails import TAILS

_SHARE_OF_OTHER_POOL = 16  # Another allocator does not tell what it has free. So small a share of the card is assumed.


def _is_bfloat16(dtype: Any) -> bool:
    """CuPy takes that type from ml_dtypes, and NumPy's own functions do not know it."""
    return np.dtype(dtype).name == "bfloat16"


def _finfo(dtype: Any) -> Any:
    if not _is_bfloat16(dtype):
        return np.finfo(dtype)
    import ml_dtypes

    return ml_dtypes.finfo(dtype)


def _matmul(a: Array, b: Array) -> Array:
    """Under CUPY_TF32, a float32 product would round its inputs to ten bits."""
    if a.dtype == np.float32 and os.environ.get("CUPY_TF32", "0") != "0":
        return stacked.product_in_two_stages(cupy, a.astype(np.float64), b.astype(np.float64)).astype(np.float32)
    return stacked.product_in_two_stages(cupy, a, b)


_sum = partial(stacked.in_two_stages, cupy.sum, operator.add, cupy)
_XP: Any = Namespace(
    cupy,
    sum=_sum,
    **{
        name: partial(stacked.in_two_stages, getattr(cupy, name), pair, cupy)
        for name, pair in (("max", cupy.maximum), ("min", cupy.minimum), ("any", operator.or_), ("all", operator.and_))
    },
    matmul=_matmul,
    astype=lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
    vecdot=lambda a, b, axis=-1: _sum(a * b, axis=axis),
    argsort=lambda a, axis=-1, stable=True: cupy.argsort(a, axis=axis),  # It is always stable.
    cumulative_sum=cupy.cumsum,
    concat=cupy.concatenate,
    permute_dims=cupy.transpose,
    atan2=cupy.arctan2,
    finfo=_finfo,
    isdtype=lambda dtype, kind: np.isdtype(np.float16 if _is_bfloat16(dtype) else dtype, kind),
    bool=np.bool_,
    linalg=Namespace(
        cupy.linalg,
        diagonal=lambda a: cupy.diagonal(a, axis1=-2, axis2=-1),
        qr=lambda a: stacked.stacked_qr(cupy.linalg.qr, _XP, a),
    ),
)


class CupyBackend(Backend):
    """Arrays are made on the current device, which `running` sets: CuPy ignores `device=`."""

    has_kernels = True

    def on_host(self, like: Array) -> bool:
        return False

    def device(self, like: Array) -> Any:
        return like.device

    def asarray(self, values: Any, like: Array) -> Array:
        with like.device:
            return cupy.asarray(values)

    def place(self, values: Any, device: str | None) -> Array:
        with cupy.cuda.Device(int((device or "0").rpartition(":")[2])):
            return cupy.asarray(values)

    def full(self, shape: tuple[int, ...], value: float, like: Array, dtype: Any = None) -> Array:
        return cupy.full(shape, value, dtype=like.dtype if dtype is None else dtype)

    def eye(self, size: int, like: Array) -> Array:
        return cupy.eye(size, dtype=like.dtype)

    def arange(self, size: int, like: Array) -> Array:
        return cupy.arange(size)

    def default_float(self, like: Array) -> Any:
        return np.dtype(np.float64)

    def to_numpy(self, array: Array) -> Any:
        values = cupy.asnumpy(array)
        return values.astype(np.float32) if _is_bfloat16(array.dtype) else values

    def copy(self, array: Array) -> Array:
        return array.copy()

    def checksum(self, array: Array) -> Array:
        return table_sums(cupy.ravel(array).view(f"int{8 * array.dtype.itemsize}"), self.xp)

    def special(self, name: str, *arguments: Array) -> Array:
        if name == "stdtrit":  # CuPy has none, and its inverse of the beta function fails far out on a tail.
            return super().special(name, *arguments)
        function: Any = _OWN_SPECIAL.get(name) or getattr(cupyx.scipy.special, name)
        return function(*(a.astype(np.float64) for a in arguments)).astype(arguments[-1].dtype)

    def running(self, like: Array) -> AbstractContextManager[Any]:
        return like.device

    def upper_triangle(self, matrices: Array) -> Array:
        if stacked.is_worth_stacking(matrices):
            return stacked.gram_schmidt(matrices, _XP)[1]
        return cupy.linalg.qr(matrices, mode="r")

    def kernel(self, call: partial[T], count: int, options: KernelOptions, check: Check) -> tuple[T, Array] | None:
        from xglm_backends.compiler.cuda import driver, launch

        stream = driver.Stream(cupy.cuda.Device().id, cupy.cuda.get_current_stream().ptr)
        return launch.launch_cuda(call, count, options, check, stream, _buffer_of, cupy.empty)

    def block_elements(self, like: Array) -> int:
        pool, (free, total) = cupy.get_default_memory_pool(), like.device.mem_info
        if cupy.cuda.get_allocator() != pool.malloc:
            return device_elements(max(free, total // _SHARE_OF_OTHER_POOL))
        free += pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, limit - pool.used_bytes())
        return device_elements(free)


def _buffer_of(array: Array) -> Buffer:
    if array.dtype == np.float16 or _is_bfloat16(array.dtype):
        array = array.astype(np.float32)

    def read(positions: Any) -> Any:
        return cupy.asnumpy(cupy.take(array, cupy.asarray(positions), axis=0))

    return Buffer(array, array.data.ptr, array.shape, array.strides, array.dtype, read)


_OWN_SPECIAL = {name: partial(tail, xp=cupy, special=cupyx.scipy.special) for name, tail in TAILS.items()}
BACKEND = CupyBackend("cupy", _XP)
