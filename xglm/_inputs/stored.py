"""Responses and candidates that stay in the form they came in, and are made dense a panel at a time."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from xglm._errors import InputError
from xglm._inputs.arrays import is_scipy_sparse, library_of
from xglm._inputs.shapes import own_positions
from xglm_backends import Array, backend_of
from xglm_backends.protocol import blocks

_MOST_DENSE = 2**20  # Numbers, up to which a dense copy of the whole costs little.


@dataclass(frozen=True)
class Stored:
    """A sparse, masked, mapped or Dask array of shape (..., n). Indexing it gives a dense array, with NaN for holes."""

    array: Any
    holes: Any = None  #: The mask as bits, once the array is a private copy.
    extra: int = 0  #: Leading axes of length 1.
    like: Array = None  #: Has the library, the device and the floating dtype of the call.

    @classmethod
    def of(cls, name: str, array: Any) -> "Stored":
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} holds {array.dtype}, but needs real numbers.")
        return cls(array.tocsr() if is_scipy_sparse(array) else array)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[1] * self.extra, *self.array.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def entry_bytes(self) -> int:
        """What an entry takes while its panel is made."""
        if type(self.array) in (np.ndarray, np.memmap) and self.holes is None and backend_of(self.like).name == "numpy":
            return 0
        return 2 * self.array.dtype.itemsize + 5 * (self.holes is not None or isinstance(self.array, np.ma.MaskedArray))

    @property
    def stand_in(self) -> Any:
        """One row of zeros, on which a call's dtype and shapes can be checked."""
        dtype = (
            float if isinstance(self.array, np.ma.MaskedArray) and self.array.dtype.kind != "f" else self.array.dtype
        )
        return np.zeros((*[1] * (self.ndim - 1), self.shape[-1]), dtype)

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        """`key` has a slice or an integer for some leading axes, or None for new ones, and then an ellipsis."""
        if key[0] is None:
            return replace(self, extra=self.extra + len(key) - 1)
        own = key[self.extra : -1]
        dense = self._dense(tuple(k if isinstance(k, slice) else slice(k, k + 1) for k in own))
        dropped = (*key[: min(self.extra, len(key) - 1)], *(slice(None) if isinstance(k, slice) else 0 for k in own))
        return self._placed(dense[(*[None] * self.extra, ...)][(*dropped, ...)])

    def _dense(self, key: tuple[slice, ...]) -> Any:
        part = self.array[key] if key else self.array
        part = part.compute() if library_of(part) == "dask" else part
        part = part.toarray() if is_scipy_sparse(part) else part
        holes = np.ma.getmask(part) if self.holes is None else np.unpackbits(self.holes[key], -1, self.shape[-1]) > 0
        part = np.asarray(part, part.dtype.newbyteorder("="))
        return np.where(holes, np.float32("nan"), part) if holes.any() else part  # float32 holds an int8 exactly.

    def _placed(self, dense: Any) -> Array:
        backend = backend_of(self.like)
        if backend.name == "numpy":
            return dense
        exact = dense.dtype.itemsize <= 2 and dense.dtype.kind in "ib"
        bits = backend.xp.finfo(self.like.dtype).bits
        return backend.asarray(np.array(dense, dtype=None if exact else f"float{bits}"), self.like)

    def cuts(self, axis: int, most: int) -> list[slice]:
        """Slices of an axis, of at most so many. A chunk of a Dask array is never cut, or it would be loaded twice."""
        if library_of(self.array) != "dask" or axis < self.extra:
            return blocks(self.shape[axis], most)
        parts = [slice(0, 0)]
        for stop in accumulate(self.array.chunks[axis - self.extra]):
            last = parts[-1]
            if stop - last.start <= most or last.start == last.stop:
                parts[-1] = slice(last.start, stop)
            elif stop > last.stop:
                parts.append(slice(last.stop, stop))
        return parts

    def private(self) -> "Stored":
        """A copy, in the same compact form, that later changes to the user's array cannot reach."""
        if is_scipy_sparse(self.array):
            return replace(self, array=self.array.copy())
        return replace(self, array=np.array(self.array.data), holes=np.packbits(self.array.mask, axis=-1))

    def members(self, batch: tuple[int, ...], index: Any) -> Any:
        """The rows of the fits at flat positions in the `batch`. A list of them stays stored."""
        count = math.prod(self.shape[:-1])
        rows = own_positions(index.ravel(), batch, self.shape)
        array, holes = (a if a is None else a.reshape(count, -1)[rows] for a in (self.array, self.holes))
        chosen = replace(self, array=array, holes=holes, extra=0)
        if index.ndim == 1 and rows.size > 1:
            return chosen
        return self._placed(chosen._dense(()).reshape(*index.shape, self.shape[-1]))


def is_batch(value: Any) -> bool:
    """Whether an array has several fits in its rows."""
    return value.ndim > 1 and value.shape[-1] > 1 and math.prod(value.shape[:-1]) > 1


def stored_if_large(name: str, value: Any, masked_too: bool) -> Any:
    compact = is_scipy_sparse(value) or (masked_too and np.ma.is_masked(value) and value.dtype.kind in "iub")
    return Stored.of(name, value) if compact and is_batch(value) and math.prod(value.shape) > _MOST_DENSE else value


def stored_on_host(name: str, value: Any) -> Any:
    """For a caller that goes by panels anyway, and so need never convert or move a batch whole."""
    known = is_scipy_sparse(value) or (isinstance(value, np.ndarray) and value.dtype != object)
    if library_of(value) == "dask" and hasattr(value, "chunks"):
        known = not any(map(math.isnan, value.shape))
    return Stored.of(name, value) if known and is_batch(value) else value
