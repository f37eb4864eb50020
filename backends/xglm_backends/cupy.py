"""CuPy: a fused kernel, or else large blocks, no library call that loops over fits, and few waits for the device."""

import operator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import cupy
import cupyx.scipy.special
import numpy as np

from xglm_backends import stacked
from xglm_backends.checksums import table_sums
from xglm_backends.protocol import Array, Backend, Check, KernelOptions, Namespace, T, device_elements
from xglm_backends.tails import TAILS

_sum = partial(stacked.in_two_stages, cupy.sum, operator.add, cupy)
_XP: Any = Namespace(
    cupy,
    sum=_sum,
    **{
        name: partial(stacked.in_two_stages, getattr(cupy, name), pair, cupy)
        for name, pair in (("max", cupy.maximum), ("min", cupy.minimum), ("any", operator.or_), ("all", operator.and_))
    },
    matmul=partial(stacked.product_in_two_stages, cupy),
    astype=lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
    vecdot=lambda a, b, axis=-1: _sum(a * b, axis=axis),
    cumulative_sum=cupy.cumsum,
    concat=cupy.concatenate,
    permute_dims=cupy.transpose,
    atan2=cupy.arctan2,
    finfo=np.finfo,
    isdtype=np.isdtype,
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
        return cupy.asnumpy(array)

    def copy(self, array: Array) -> Array:
        return array.copy()

    def checksum(self, array: Array) -> Array:
        return table_sums(cupy.ravel(array).view(f"int{8 * array.dtype.itemsize}"), self.xp)

    def special(self, name: str, *arguments: Array) -> Array:
        function = _OWN_SPECIAL.get(name) or getattr(cupyx.scipy.special, name)
        return function(*(a.astype(np.float64) for a in arguments)).astype(arguments[-1].dtype)

    def running(self, like: Array) -> AbstractContextManager[Any]:
        return like.device

    def upper_triangle(self, matrices: Array) -> Array:
        if stacked.is_worth_stacking(matrices):
            return stacked.gram_schmidt(matrices, _XP)[1]
        return cupy.linalg.qr(matrices, mode="r")

    def missing_compiler(self) -> str | None:
        from xglm_backends.compiler.llvm.machine import missing_compiler

        return missing_compiler()

    def kernel(self, call: partial[T], count: int, options: KernelOptions, check: Check) -> tuple[T, Array] | None:
        from xglm_backends.compiler.cuda.launch import launch_cuda

        return launch_cuda(cupy, call, count, options, check)

    def block_elements(self, like: Array) -> int:
        pool = cupy.get_default_memory_pool()
        free = like.device.mem_info[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, limit - pool.used_bytes())
        return device_elements(free)


def _student_quantile(df: Array, lower_tail: Array) -> Array:
    """Student's quantile for a probability below one half, from the inverse of the beta function."""
    x = cupyx.scipy.special.betaincinv(df / 2, 0.5, 2 * lower_tail)
    return -cupy.sqrt(df * (1 - x) / x)


_OWN_SPECIAL: dict[str, Any] = {"stdtrit": _student_quantile} | {
    name: partial(tail, xp=cupy, special=cupyx.scipy.special) for name, tail in TAILS.items()
}
BACKEND = CupyBackend("cupy", _XP)
