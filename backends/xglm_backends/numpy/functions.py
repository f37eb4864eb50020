"""NumPy's namespace, with the functions that are slow on small or short arrays replaced.

NumPy starts its inner loop anew for each run along the innermost axis of memory. So large arrays
whose other axes are all short are laid out with the batch axis innermost, and the functions here keep that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xglm_backends.protocol import Array, Namespace

_LARGE = 4096  # Numbers in an array, from which its loops cost more than a few calls.
_SHORT = 16  # Numbers along an axis, up to which starting a loop costs more than running it.


def is_short(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape is best laid out with the batch axis innermost."""
    return len(shape) > 1 and shape[0] * _SHORT > _LARGE and max(shape[1:]) <= _SHORT


def _batch_is_innermost(a: Array) -> bool:
    return a.size > _LARGE and a.strides[0] == a.itemsize and a.ndim > 1


def _reduction(ufunc: Any) -> Callable[..., Array]:
    # NumPy's own wrappers take longer than the reduction of a small array.
    return partial(ufunc.reduce, axis=None)


def _minimum(a: Array, b: Any) -> Array:
    # Against a scalar, clip is vectorised and minimum is not.
    return a.clip(-np.inf, b) if type(b) is float and a.size > _LARGE else np.minimum(a, b)


def _vecdot(a: Array, b: Array) -> Array:
    # vecdot calls BLAS for each short row. einsum loops along whichever axis is innermost.
    if (a.size > _LARGE or b.size > _LARGE) and a.shape[-1] <= _SHORT:
        return np.einsum("...i,...i->...", a, b)
    return np.vecdot(a, b)


def _matmul(a: Array, b: Array) -> Array:
    # matmul keeps the interpreter lock when its result is small, however large its inputs. dot does not.
    if a.ndim == b.ndim == 2:
        return b.T.dot(a.T).T if a.size > _LARGE and is_short(a.shape) and b.shape[1] <= _SHORT else a.dot(b)
    if a.ndim == b.ndim == 3 and len(a) == len(b) == 1:
        return a[0].dot(b[0])[None]
    if _batch_is_innermost(a) or _batch_is_innermost(b):
        if a.shape[-2] * a.shape[-1] * b.shape[-1] <= _SHORT**2:
            return np.einsum("...ij,...jk->...ik", np.asfortranarray(a), np.asfortranarray(b), order="F")
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)  # BLAS takes no other matrices.
    return np.matmul(a, b)


def take(a: Array, index: Array, axis: int) -> Array:
    if _batch_is_innermost(a):
        return np.take(a.T, index, axis=a.ndim - 1 - axis).T
    return np.take(a, index, axis=axis)


def _zeros_like(a: Array, dtype: Any = None) -> Array:
    return np.zeros(a.shape, dtype or a.dtype, "F" if a.size > _LARGE and is_short(a.shape) else "C")


XP = Namespace(
    np,
    matmul=_matmul,
    vecdot=_vecdot,
    minimum=_minimum,
    zeros_like=_zeros_like,
    take=take,
    linalg=Namespace(np.linalg, diagonal=lambda a: a.diagonal(0, -2, -1)),
    sum=_reduction(np.add),
    max=_reduction(np.maximum),
    min=_reduction(np.minimum),
    any=_reduction(np.logical_or),
    all=_reduction(np.logical_and),
    astype=lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
    reshape=lambda a, shape: a.reshape(shape),
    permute_dims=lambda a, axes: a.transpose(axes),
)
