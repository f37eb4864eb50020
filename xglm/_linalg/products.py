"""Small products on stacks. The first axis is the batch, and has length 1 in what all fits share."""

from typing import Any, TypeVar

from xglm_backends import Array, backend_of
from xglm_backends.trees import tree_map

T = TypeVar("T")
_SHORT_SUM = 128  # So many numbers can be added in any order at the cost of a few roundings.


def apply(matrix: Array, vector: Array, xp: Any) -> Array:
    """matrix · vector, for each fit."""
    if matrix.shape[0] == 1:  # One large product, not many small ones.
        return xp.matmul(vector, matrix[0, ...].mT)
    return xp.vecdot(matrix, vector[:, None, :])


def apply_transpose(matrix: Array, vector: Array, xp: Any) -> Array:
    """matrixᵀ · vector, for each fit."""
    if matrix.shape[0] == 1:
        return xp.matmul(vector, matrix[0, ...])
    return xp.matmul(vector[..., None, :], matrix)[..., 0, :]


def stretch(array: Array, count: int, xp: Any) -> Array:
    """A view of `array` with one entry for each fit."""
    return array if array.shape[0] == count else xp.broadcast_to(array, (count, *array.shape[1:]))


def stretch_all(tree: T, count: int, xp: Any) -> T:
    return tree if count == 1 else tree_map(lambda a: stretch(a, count, xp), tree)


def join(parts: list[Array], axis: int, xp: Any) -> Array:
    """Concatenate arrays of which some are shared by the batch."""
    count = max([part.shape[0] for part in parts])
    return xp.concat([stretch(part, count, xp) for part in parts], axis=axis)


def choose(flags: Array, chosen: T, other: T, xp: Any) -> T:
    """Two trees of arrays, mixed fit by fit."""

    def pick(a: Array, b: Array) -> Array:
        return a if a is b else xp.where(flags[(..., *[None] * (a.ndim - flags.ndim))], a, b)

    return tree_map(pick, chosen, other)


def norms(vectors: Array, xp: Any) -> Array:
    """Lengths along the last axis, with a finite derivative at 0."""
    return root(xp.vecdot(vectors, vectors), xp)


def root(squares: Array, xp: Any) -> Array:
    """The square root, with a finite derivative at 0. Negative rounding errors give 0."""
    zero = squares <= 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, squares)))


def turn(matrix: Array, columns: Array, xp: Any) -> Array:
    """matrixᵀ · Xᵀ for each fit, shape (batch, k, n), where Xᵀ is `columns`."""
    count, size, width = matrix.shape
    if columns.shape[0] > 1 or count == 1:
        return xp.matmul(matrix.mT, columns)
    product = xp.matmul(xp.reshape(matrix.mT, (count * width, size)), columns[0, ...])
    return xp.reshape(product, (count, width, columns.shape[2]))


def row_sum(values: Array, xp: Any) -> Array:
    """The sum along axis 1. In float32 it is taken in pairs, which not every library does in every layout."""
    odd = 0.0
    while values.shape[1] > _SHORT_SUM and values.dtype != xp.float64 and not backend_of(values).sums_accurately:
        half, left = divmod(values.shape[1], 2)
        odd = odd + values[:, -1] if left else odd
        values = values[:, :half] + values[:, half : 2 * half]
    total = xp.sum(values, axis=1)
    return total if isinstance(odd, float) else total + odd
