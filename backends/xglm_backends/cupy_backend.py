"""CuPy: large blocks, no library call that loops over fits, and few waits for the device."""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import cupy
import cupyx.scipy.special
import numpy as np

from xglm_backends.checksums import table_sums
from xglm_backends.generic import Array, Backend, Namespace
from xglm_backends.tails import TAILS

_XP = Namespace(
    cupy,
    astype=lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
    vecdot=lambda a, b, axis=-1: cupy.sum(a * b, axis=axis),
    cumulative_sum=cupy.cumsum,
    concat=cupy.concatenate,
    permute_dims=cupy.transpose,
    atan2=cupy.arctan2,
    finfo=np.finfo,
    isdtype=np.isdtype,
    bool=np.bool_,
    linalg=Namespace(cupy.linalg, diagonal=lambda a: cupy.diagonal(a, axis1=-2, axis2=-1)),
)


class CupyBackend(Backend):
    """Arrays are made on the current device, which `running` sets: CuPy ignores `device=`."""

    on_host = False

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

    def block_elements(self, like: Array) -> int:
        free = like.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
        return free // 128  # Eight bytes a number, and room for sixteen temporaries.


def _student_quantile(df: Array, lower_tail: Array) -> Array:
    """Student's quantile for a probability below one half, from the inverse of the beta function."""
    x = cupyx.scipy.special.betaincinv(df / 2, 0.5, 2 * lower_tail)
    return -cupy.sqrt(df * (1 - x) / x)


_OWN_SPECIAL: dict[str, Any] = {"stdtrit": _student_quantile} | {
    name: partial(tail, xp=cupy, special=cupyx.scipy.special) for name, tail in TAILS.items()
}
BACKEND = CupyBackend("cupy", _XP)
