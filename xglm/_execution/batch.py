"""Broadcast batches as blocks of fits."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, Generic, TypeVar

import numpy as np

from xglm._inputs.shapes import own_positions
from xglm._linalg.products import stretch_all
from xglm._problem.spec import Data, Spec
from xglm_backends import Array, Backend
from xglm_backends.protocol import Index, blocks
from xglm_backends.trees import leaves, tree_map

T = TypeVar("T")

_AT_ONCE = 4  # Blocks of row vectors that may be gathered at a time.
_FOR_THE_THREADS, _MOST_GATHERED = 64, 2**23  # Long fits go so many at a time, up to so many numbers in a row vector.


class Flat(Generic[T]):
    """Arrays whose leading axes broadcast to `shape`, seen as one list of fits.

    What all fits share keeps a batch axis of length 1. Nothing is expanded beyond a block.
    """

    def __init__(self, backend: Backend, tree: T, shape: tuple[int, ...]) -> None:
        self.backend, self.shape, self.count, self._given = backend, shape, math.prod(shape), tree
        self.tree = tree if len(shape) == 1 else tree_map(self._flatten, tree)

    def _flatten(self, array: Array) -> Array:
        axes = len(self.shape)
        if axes == 0:
            return array[None, ...]
        return self.backend.xp.reshape(array, (math.prod(array.shape[:axes]), *array.shape[axes:]))

    def block(self, index: Index) -> tuple[T, int]:
        """The arrays of some fits, and how many those are."""
        backend = self.backend
        count = index.stop - index.start if isinstance(index, slice) else index.shape[0]
        if self.count == 1:
            return self.tree, count

        def pick(flat: Array, given: Array) -> Array:
            if flat.shape[0] in (1, self.count):
                return flat if flat.shape[0] == 1 else backend.take(flat, index)
            positions = index.start + backend.arange(count, flat) if isinstance(index, slice) else index
            return backend.take(flat, own_positions(positions, self.shape, given.shape))

        return tree_map(pick, self.tree, self._given), count

    def restore(self, tree: Any) -> Any:
        """Results with one batch axis, in the batch's shape."""
        if len(self.shape) == 1:
            return tree
        if not self.shape:
            return tree_map(itemgetter((0, ...)), tree)
        return tree_map(lambda a: self.backend.xp.reshape(a, (*self.shape, *a.shape[1:])), tree)


def block_length(spec: Spec, like: Array, elements_per_fit: int) -> int:
    return max(1, spec.backend.block_elements(like) // max(1, elements_per_fit))


def dense_elements(spec: Spec, data: Data) -> int:
    """The working size of a fit that has a design of its own."""
    size = spec.coefficients(data)
    return (size + 2) * (data.y.shape[-1] + size)


def over_fits(spec: Spec, function: Callable[..., T], tree: tuple[Any, ...], shape: tuple[int, ...], size: int) -> T:
    """`function(spec, *tree)` block by block, where each fit works on about `size` numbers."""
    backend = spec.backend
    flat = Flat(backend, tree, shape)
    # Reverse-mode differentiation stores every block anyway, and would copy the whole for each.
    block = flat.count if backend.tracks(tree) else block_length(spec, next(leaves(tree)), size)
    spec = spec.in_blocks(-(-flat.count // block))

    def run(index: Index) -> T:
        arrays, count = flat.block(index)
        return stretch_all(function(spec, *arrays), count, spec.xp)

    return flat.restore(backend.map(run, flat.count, block))


def as_block(spec: Spec, data: Data) -> Data:
    """All the fits of a call as one block, without derivatives."""
    flat = Flat(spec.backend, spec.backend.stop_gradient(data), data.batch)
    return flat.block(slice(0, flat.count))[0]


def with_some_redone(spec: Spec, function: Callable[..., T], data: Data, chosen: Array, results: T, *more: Any) -> T:
    """`results`, which have one batch axis, with the `chosen` fits replaced by `function` of their data and `more`.

    Unlike `Backend.redo` it reads the flags on the host, so `function` is never traced and may use the threads.
    """
    backend, places = spec.backend, np.flatnonzero(spec.backend.to_numpy(chosen))
    if places.size == 0:
        return results
    flat, length = Flat(backend, (data, *more), data.batch), data.y.shape[-1]
    most = max(_AT_ONCE * block_length(spec, data.y, length), min(_FOR_THE_THREADS, _MOST_GATHERED // length))
    if not backend.shrinks(data.y):  # Each size would be compiled anew.
        most = min(1 << (places.size - 1).bit_length(), 1 << most.bit_length())
    parts = [places[part] for part in blocks(places.size, most)]
    fresh = []
    for part in parts:
        index = backend.asarray(part if backend.shrinks(data.y) else np.resize(part, most), data.y)
        found = stretch_all(function(*flat.block(index)[0]), index.shape[0], spec.xp)
        fresh.append(tree_map(itemgetter((slice(0, part.size), ...)), found))
    return with_replaced(backend, results, places, *fresh)


def with_replaced(backend: Backend, results: T, places: Array, *fresh: T) -> T:
    """Replace the fits at some `places`, which are on the host, by those of the `fresh` results in their order."""
    like = next(leaves(results))
    source = np.arange(like.shape[0])
    source[places] = like.shape[0] + np.arange(places.size)
    index = backend.asarray(source, like)
    return tree_map(lambda *arrays: backend.take(backend.xp.concat(arrays, axis=0), index), results, *fresh)
