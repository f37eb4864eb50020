"""NumPy: cache-sized blocks on threads."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from xglm_backends import threads
from xglm_backends.numpy.functions import XP, is_short, take
from xglm_backends.protocol import LANES, Array, Backend, Check, Index, KernelOptions, T, blocks
from xglm_backends.trees import leaves, tree_map

_INVERTED_WHOLE = 48  # Columns of a triangle, up to which LAPACK's own inverse is the faster.


class NumpyBackend(Backend):
    has_kernels = True

    def device(self, like: Array) -> Any:
        return None

    def full(self, shape: tuple[int, ...], value: float, like: Array, dtype: Any = None) -> Array:
        array = np.empty(shape, like.dtype if dtype is None else dtype, "F" if is_short(shape) else "C")
        array.fill(value)
        return array

    def default_float(self, like: Array) -> Any:
        return np.dtype(np.float64)

    def to_numpy(self, array: Array) -> Any:
        return np.asarray(array)

    def expose(self, array: Array) -> Array:
        if not isinstance(array, np.ndarray):  # A scalar, or a lazy Dask array.
            return array
        view = array.view()
        view.flags.writeable = False
        return view[()]  # A scalar for a single fit, as NumPy's own reductions give.

    def pack(self, parts: Sequence[Array]) -> Array:
        *batch, _, length = parts[0].shape
        out = np.empty((*batch, sum(part.shape[-2] for part in parts), length), dtype=parts[0].dtype)
        return np.concatenate(parts, axis=-2, out=out)

    def take(self, array: Array, index: Index) -> Array:
        part = array[index] if isinstance(index, slice) else take(array, index, 0)
        return np.asfortranarray(part) if part.ndim == 2 and is_short(part.shape) else part

    def copy(self, array: Array) -> Array:
        return array.copy("K")

    def compact(self, array: Array) -> Array:
        return array if array.flags.forc else array.copy("K")

    def inverse_cholesky(self, matrices: Array) -> Array | None:
        count, size, _ = matrices.shape
        if count > 4 * size and size < 16:
            return None
        # NumPy's own routine raises for the whole stack, and takes five times as long for one small matrix.
        factorise, factors = lapack.dpotrf if matrices.itemsize == 8 else lapack.spotrf, matrices.copy("C")
        for factor in factors:
            if factorise(factor.T, lower=True, overwrite_a=True)[1]:
                factor[...] = np.nan
        return _inverse_triangles(factors)

    def column_squares(self, matrices: Array) -> Array:
        return np.einsum("bnp,bnp->bp", matrices, matrices)

    def upper_triangle(self, matrices: Array) -> Array:
        return np.linalg.qr(matrices, mode="r")

    @contextmanager
    def running(self, like: Array) -> Iterator[None]:
        with np.errstate(all="ignore"), threads.blas_hold:
            yield

    def reading(self, like: Array) -> AbstractContextManager[Any]:
        return np.errstate(all="ignore")

    def kernel_obstacle(self) -> str | None:
        from xglm_backends.compiler.cpu.trial import obstacle

        return obstacle()

    def kernel(self, call: partial[T], count: int, options: KernelOptions, check: Check) -> tuple[T, Array] | None:
        from xglm_backends.compiler.cpu.launch import launch

        return launch(call, count, options)

    def block_elements(self, like: Array) -> int:
        return 2**20

    def slice_elements(self, like: Array) -> int:
        return 2**19

    def distinct(self, masks: Array) -> tuple[Array, Array]:
        packed = np.ascontiguousarray(np.packbits(masks, axis=1))
        keys = packed.view(f"V{packed.shape[1]}" if packed.shape[1] > 1 else np.uint8)[:, 0]
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def each(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        if len(items) > 1:
            _keep_temporaries_on_the_heap()
        return threads.each(function, items)

    def map(self, function: Callable[[Index], T], count: int, block: int) -> T:
        if count <= block:
            return function(slice(0, count))
        return self._into_whole(function, _in_whole_vectors(count, block), axis=0)

    def map_rows(self, function: Callable[[slice], T], length: int, block: int) -> T:
        return self._into_whole(function, blocks(length, block), axis=-1)

    def _into_whole(self, function: Callable[[slice], T], parts: list[slice], axis: int) -> T:
        """Write each part's result in its place along the first or the last axis, so that none is held twice."""
        whole: list[T] = []
        lock, length = threading.Lock(), parts[-1].stop

        def empty(a: Array) -> Array:
            return np.empty((length, *a.shape[1:]) if axis == 0 else (*a.shape[:-1], length), a.dtype)

        def run(part: slice) -> None:
            result = function(part)
            with lock:
                if not whole:
                    whole.append(tree_map(empty, result))
            _write(whole[0], part if axis == 0 else (..., part), result)

        self.each(run, sorted(parts, key=lambda part: part.start - part.stop))  # A long one must not come last.
        return whole[0]

    def joined(self, parts: Iterable[T], length: int, axis: int) -> T:
        whole: Any = None
        start = 0
        for part in parts:
            if whole is None:
                whole = tree_map(lambda a: np.empty((*a.shape[:axis], length, *a.shape[axis + 1 :]), a.dtype), part)
            stop = start + next(leaves(part)).shape[axis]
            _write(whole, (*[slice(None)] * axis, slice(start, stop)), part)
            start, part = stop, whole  # So that a part is gone before the next is made.
        return whole

    def redo(self, function: Callable[[Index], T], flags: Array, results: T, block: int) -> T:
        chosen = np.flatnonzero(flags)
        if chosen.size:
            results = _separately_writable(results)
            parts = [chosen[part] for part in blocks(chosen.size, block)]
            self.each(lambda part: _write(results, part, function(part)), parts)
        return results


def _inverse_triangles(upper: Array) -> Array:
    """Invert a contiguous stack in place. Large ones go by halves, since products are faster and need no lock."""
    if upper.shape[1] <= _INVERTED_WHOLE:
        invert = lapack.dtrtri if upper.itemsize == 8 else lapack.strtri
        for triangle in upper:
            invert(triangle.T, lower=True, overwrite_c=True)
        return upper
    half = upper.shape[1] // 2
    upper[:, :half, :half] = first = _inverse_triangles(upper[:, :half, :half].copy())
    upper[:, half:, half:] = last = _inverse_triangles(upper[:, half:, half:].copy())
    upper[:, :half, half:] = -(first @ upper[:, :half, half:] @ last)
    return upper


@cache
def _keep_temporaries_on_the_heap() -> None:
    """Free one large buffer, after which glibc keeps smaller ones on its heap. No page is touched.

    Otherwise it hands each block's temporaries back to the system, and page faults double the time.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def _in_whole_vectors(count: int, block: int) -> list[slice]:
    """Blocks that leave no lane of a kernel idle, if they are long enough. The last takes the odd fits too."""
    unit = LANES if block >= LANES else 1
    starts = [unit * part.start for part in blocks(count // unit, block // unit)]
    return list(map(slice, starts, [*starts[1:], count]))


def _separately_writable(tree: T) -> T:
    """`tree` with copies of the arrays that are read-only, or share memory with another of them."""
    seen: list[Array] = []

    def own(array: Array) -> Array:
        if not array.flags.writeable or any(np.may_share_memory(array, other) for other in seen):
            return array.copy("F" if is_short(array.shape) else "C")
        seen.append(array)
        return array

    return tree_map(own, tree)


def _write(whole: Any, index: Any, part: Any) -> None:
    for target, source in zip(leaves(whole), leaves(part), strict=True):
        target[index] = source


BACKEND = NumpyBackend("numpy", XP)
