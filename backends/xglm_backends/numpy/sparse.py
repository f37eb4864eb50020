"""NumPy for a sparse design: one fit at a time, with its p × p matrices kept as arrows."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from xglm_backends.numpy.arrowhead import Arrow, Split, product
from xglm_backends.numpy.backend import NumpyBackend
from xglm_backends.numpy.functions import XP
from xglm_backends.protocol import Array, Backend, Index, Namespace, T


def _matmul(a: Array, b: Array) -> Array:
    return np.matmul(a, b) if isinstance(a, Arrow) or isinstance(b, Arrow) else product(a, b)


class SparseBackend(NumpyBackend):
    has_kernels = False

    def eye(self, size: int, like: Array) -> Array:
        return Arrow.of_diagonal(np.ones(size, like.dtype))

    def full(self, shape: tuple[int, ...], value: float, like: Array, dtype: Any = None) -> Array:
        if value == 0 and len(shape) == 3 and shape[1] == shape[2] > 0:
            return Arrow.of_diagonal(np.zeros(shape[:2], dtype or like.dtype))
        return super().full(shape, value, like, dtype)

    def expose(self, array: Array) -> Array:
        return super().expose(np.asarray(array))

    def take(self, array: Array, index: Index) -> Array:
        return Backend.take(self, array, index)

    def copy(self, array: Array) -> Array:
        return super().copy(array) if isinstance(array, np.ndarray) else array  # Nothing writes to the others.

    def inverse_cholesky(self, matrices: Array) -> Array | None:
        """The diagonal block is eliminated first."""
        if not isinstance(matrices, Arrow) or matrices.rank:
            matrices = _as_arrow(np.asarray(matrices))
        diagonal, upper, lower, corner = matrices.blocks[:4]
        multipliers, root = upper / diagonal, corner
        if corner.size:
            remainder = corner - product(lower, multipliers)
            root = np.concatenate([NumpyBackend.inverse_cholesky(self, one[None]) for one in remainder])
        return Arrow(matrices.split, 1 / np.sqrt(diagonal), -product(multipliers, root), np.zeros_like(lower), root)

    def block_elements(self, like: Array) -> int:
        return 1

    def map(self, function: Callable[[Index], T], count: int, block: int) -> T:
        return Backend.map(self, function, count, block)

    def joined(self, parts: Iterable[T], length: int, axis: int) -> T:
        return Backend.joined(self, parts, length, axis)

    def redo(self, function: Callable[[Index], T], flags: Array, results: T, block: int) -> T:
        return Backend.redo(self, function, flags, results, block)


def _as_arrow(matrices: Array) -> Arrow:
    """Its diagonal block has the indices that are tied to no other, whose order does not matter."""
    ties = np.count_nonzero(matrices, axis=(0, 1)) - np.count_nonzero(matrices.diagonal(0, -2, -1), axis=0)
    split = Split.of(ties == 0)
    upper, corner = np.zeros((split.first.size, split.rest.size)), matrices[:, split.rest[:, None], split.rest]
    return Arrow(split, matrices[:, split.first, split.first][..., None], upper, upper.T, corner)


BACKEND = SparseBackend(
    "sparse",
    Namespace(XP, matmul=_matmul, vecdot=np.vecdot, minimum=np.minimum, zeros_like=np.zeros_like, take=np.take),
)
