"""What GPU libraries do one matrix or one thread block at a time, recast as operations on the whole array."""

from collections.abc import Callable
from typing import Any

from xglm_backends.protocol import Array

_LONG = 2**13  # Terms. One thread block takes longer over a longer sum than a second launch would.
_RUN = 2**10  # The terms of each part of such a sum.
_MANY = 2**14  # With so many results, each can have a thread and the card is still busy.


def is_worth_stacking(matrices: Array) -> bool:
    """Whether a library's QR, matrix by matrix, would take more launches than `gram_schmidt`."""
    return matrices.ndim == 3 and matrices.shape[0] > matrices.shape[2] and matrices.shape[1] >= matrices.shape[2]


def gram_schmidt(matrices: Array, xp: Any) -> tuple[Array, Array]:
    """Q and R by the modified Gram-Schmidt method, whose R is as accurate as Householder's (Björck and Paige 1992).

    Q has zeros where nothing was left of a column, and is only as orthogonal as the matrix is well conditioned.
    """
    sizes = xp.max(xp.abs(matrices), axis=1)[:, None, :]
    rest, columns, rows = matrices.mT / xp.where(sizes > 0, sizes, 1.0).mT, [], []
    for done in range(matrices.shape[2]):
        length = xp.sqrt(xp.vecdot(rest[:, :1, :], rest[:, :1, :]))
        columns.append(rest[:, :1, :] / xp.where(length > 0, length, 1.0)[:, :, None])
        shares = xp.vecdot(rest[:, 1:, :], columns[-1])
        rows.append(xp.concat([xp.zeros_like(sizes[:, 0, :done]), length, shares], axis=1))
        rest = rest[:, 1:, :] - shares[:, :, None] * columns[-1]
    return xp.concat(columns, axis=1).mT, xp.stack(rows, axis=1) * sizes


def stacked_qr(library: Callable[[Array], Any], xp: Any, matrices: Array) -> Any:
    """A second turn makes Q orthogonal."""
    if not is_worth_stacking(matrices):
        return library(matrices)
    rough, first = gram_schmidt(matrices, xp)
    q, second = gram_schmidt(rough, xp)
    return q, xp.matmul(second, first)


def _is_long(length: int, results: int) -> bool:
    return length > _LONG and results < _MANY


def _in_runs(array: Array, axis: int, xp: Any) -> tuple[Array, Array]:
    """The axis split in two, of which the second has length `_RUN`; and what is left over, which is never nothing."""
    runs, before = (array.shape[axis] - 1) // _RUN, (slice(None),) * axis
    whole = array[(*before, slice(runs * _RUN))]
    shape = (*array.shape[:axis], runs, _RUN, *array.shape[axis + 1 :])
    return xp.reshape(whole, shape), array[(*before, slice(runs * _RUN, None))]


def in_two_stages(
    library: Callable[..., Array], pair: Callable[[Array, Array], Array], xp: Any, array: Array, **options: Any
) -> Array:
    """A reduction by the `library`, in which a long axis is first cut into runs."""
    axis = options.get("axis")
    if not isinstance(axis, int) or not _is_long(array.shape[axis], array.size // max(1, array.shape[axis])):
        return library(array, **options)
    runs, rest = _in_runs(array, axis % array.ndim, xp)
    parts = library(runs, **options | {"axis": axis % array.ndim + 1, "keepdims": False})
    return pair(library(parts, **options), library(rest, **options))


def product_in_two_stages(xp: Any, a: Array, b: Array) -> Array:
    """Likewise a product of stacks, for which cuBLAS gives each tile of the result to one thread block."""
    if min(a.ndim, b.ndim) < 3 or not _is_long(a.shape[-1], max(a.shape[0], b.shape[0]) * a.shape[-2] * b.shape[-1]):
        return xp.matmul(a, b)
    (left, left_rest), (right, right_rest) = _in_runs(a.mT, a.ndim - 2, xp), _in_runs(b, b.ndim - 2, xp)
    return xp.sum(xp.matmul(left.mT, right), axis=-3) + xp.matmul(left_rest.mT, right_rest)
