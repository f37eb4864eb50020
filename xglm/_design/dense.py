"""The design matrix as an interface, and its forms.

Columns are mostly stored as rows, shape (batch, p, n), so that the long axis is the contiguous one.
"""

from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from xglm._design.sparse import Sparse
from xglm._linalg.factor import triangle
from xglm._linalg.products import apply, apply_transpose, join, turn
from xglm_backends import Array, Backend, backend_of

_MOST_PAIRS = 2**23  # Numbers in the pairwise products of the columns: 64 MB.


class Design(Protocol):
    def times(self, coef: Array, xp: Any) -> Array:
        """Xβ, shape (batch, n)."""

    def transpose_times(self, values: Array, xp: Any) -> Array:
        """Xᵀv, shape (batch, p)."""

    def gram(self, weights: Array, xp: Any) -> Array:
        """XᵀWX, shape (batch, p, p). Weights are not negative; those of shape (batch, 1) are the same for every row."""

    def squares(self, xp: Any) -> Array:
        """The sum of squares of each column."""

    def quadratic(self, root: Array, xp: Any) -> Array:
        """‖xᵢ·root‖² for each row, shape (batch, n)."""

    def dense(self, xp: Any) -> Array:
        """Xᵀ itself, for Householder QR and leverages."""


class Stacked(NamedTuple):
    """A matrix for each fit, or one for all."""

    columns: Array

    def times(self, coef: Array, xp: Any) -> Array:
        return apply_transpose(self.columns, coef, xp)

    def transpose_times(self, values: Array, xp: Any) -> Array:
        return apply(self.columns, values, xp)

    def gram(self, weights: Array, xp: Any) -> Array:
        return xp.matmul(self.columns * weights[:, None, :], self.columns.mT)

    def squares(self, xp: Any) -> Array:
        return xp.vecdot(self.columns, self.columns)

    def quadratic(self, root: Array, xp: Any) -> Array:
        turned = turn(root, self.columns, xp)
        return xp.sum(turned * turned, axis=1)

    def dense(self, xp: Any) -> Array:
        return self.columns


class InPlace(NamedTuple):
    """A slice of the user's own x, shape (batch, n, columns), used without a copy. The ones are implied."""

    x: Array
    intercept: bool

    def times(self, coef: Array, xp: Any) -> Array:
        if not self.intercept:
            return Stacked(self.x.mT).times(coef, xp)
        return Stacked(self.x.mT).times(coef[:, 1:], xp) + coef[:, :1]

    def transpose_times(self, values: Array, xp: Any) -> Array:
        product = apply_transpose(self.x, values, xp)
        return join([xp.sum(values, axis=1, keepdims=True), product], 1, xp) if self.intercept else product

    def gram(self, weights: Array, xp: Any) -> Array:
        weights = xp.broadcast_to(weights, (weights.shape[0], self.x.shape[1]))
        if backend_of(self.x).traced(self.x):  # A compiler sees the symmetry, and needs no roots for it.
            return Stacked(self.dense(xp)).gram(weights, xp)
        roots = xp.sqrt(weights)
        scaled = self.x * roots[:, :, None]
        inner = xp.matmul(scaled.mT, scaled)  # A matrix times itself takes half the work.
        if not self.intercept:
            return inner
        return _with_border(
            join([xp.vecdot(roots, roots)[:, None], apply_transpose(scaled, roots, xp)], 1, xp), inner, xp
        )

    def squares(self, xp: Any) -> Array:
        squares = backend_of(self.x).column_squares(self.x)
        return join([xp.full_like(squares[:1, :1], self.x.shape[1]), squares], 1, xp) if self.intercept else squares

    def quadratic(self, root: Array, xp: Any) -> Array:
        return Stacked(self.dense(xp)).quadratic(root, xp)

    def dense(self, xp: Any) -> Array:
        return join([xp.ones_like(self.x[:1, :, :1]), self.x], 2, xp).mT if self.intercept else self.x.mT


def _with_border(border: Array, inner: Array, xp: Any) -> Array:
    """A symmetric matrix from its first row and the rest."""
    return join([border[:, None, :], join([border[:, 1:, None], inner], 2, xp)], 1, xp)


@cache
def _pair_indices(size: int) -> tuple[Any, Any, Any]:
    """The two columns of each pair in the upper triangle, and the pair for each entry of the matrix."""
    first, second = np.triu_indices(size)
    place = np.empty((size, size), dtype=np.int32)
    place[first, second] = place[second, first] = np.arange(first.size)
    return first.astype(np.int32), second.astype(np.int32), place.ravel()


class Paired(NamedTuple):
    """One matrix for all fits. Their Gram matrices are one product with the columns' pairwise products."""

    columns: Array
    pairs: Array
    place: Array

    @classmethod
    def of(cls, columns: Array) -> "Paired":
        backend = backend_of(columns)
        xp = backend.xp
        first, second, place = (backend.asarray(i, columns) for i in _pair_indices(columns.shape[1]))
        return cls(columns, xp.take(columns, first, axis=1) * xp.take(columns, second, axis=1), place[None, :])

    def times(self, coef: Array, xp: Any) -> Array:
        return apply_transpose(self.columns, coef, xp)

    def transpose_times(self, values: Array, xp: Any) -> Array:
        return apply(self.columns, values, xp)

    def gram(self, weights: Array, xp: Any) -> Array:
        size = self.columns.shape[1]
        pairs = xp.sum(self.pairs, axis=-1, keepdims=True) if weights.shape[-1] == 1 else self.pairs
        return xp.reshape(xp.take(apply(pairs, weights, xp), self.place[0, :], axis=1), (-1, size, size))

    def squares(self, xp: Any) -> Array:
        return xp.vecdot(self.columns, self.columns)

    def quadratic(self, root: Array, xp: Any) -> Array:
        size = self.columns.shape[1]
        first, second, _ = _pair_indices(size)
        backend, inverse = backend_of(root), xp.reshape(xp.matmul(root, root.mT), (-1, size * size))
        entries = xp.take(inverse, backend.asarray(first * size + second, root), axis=1)
        return apply_transpose(
            self.pairs, entries * xp.astype(backend.asarray(2 - (first == second), root), root.dtype), xp
        )

    def dense(self, xp: Any) -> Array:
        return self.columns


class Scan(NamedTuple):
    """A candidate column for each fit, which comes first, and then columns that all fits share."""

    candidate: Array
    rest: Design

    def times(self, coef: Array, xp: Any) -> Array:
        return self.rest.times(coef[:, 1:], xp) + self.candidate * coef[:, :1]

    def transpose_times(self, values: Array, xp: Any) -> Array:
        return join([xp.vecdot(self.candidate, values)[:, None], self.rest.transpose_times(values, xp)], 1, xp)

    def gram(self, weights: Array, xp: Any) -> Array:
        return _with_border(self.transpose_times(self.candidate * weights, xp), self.rest.gram(weights, xp), xp)

    def squares(self, xp: Any) -> Array:
        return join([xp.vecdot(self.candidate, self.candidate)[:, None], self.rest.squares(xp)], 1, xp)

    def quadratic(self, root: Array, xp: Any) -> Array:
        border = apply(root, root[:, 0, :], xp)
        own = 2 * self.rest.times(border[:, 1:], xp) + self.candidate * border[:, :1]
        return self.rest.quadratic(root[:, 1:, :], xp) + self.candidate * own

    def dense(self, xp: Any) -> Array:
        return join([self.candidate[:, None, :], self.rest.dense(xp)], 1, xp)


def has_pairs(size: int, length: int) -> bool:
    """Whether the pairwise products of a shared design's columns are few enough to keep."""
    return size * size * length <= 2 * _MOST_PAIRS


# What is rarely needed is done on the dense columns, which a sparse design must never form.


def explicit(design: Design, xp: Any) -> Stacked | Sparse:
    """The form whose `quadratic` squares no condition number."""
    return design if isinstance(design, Sparse) else Stacked(design.dense(xp))


def absolute(design: Design, xp: Any) -> Design:
    return design.absolute() if isinstance(design, Sparse) else Stacked(xp.abs(design.dense(xp)))


def turned_gram(design: Design, root: Array, weights: Array, xp: Any) -> Array:
    """rootᵀ·XᵀWX·root. Dense rows are turned first, which keeps more digits."""
    if isinstance(design, Sparse):
        return design.turned_gram(root, weights)
    return Stacked(turn(root, design.dense(xp), xp)).gram(weights, xp)


def weighted_triangle(design: Design, weights: Array, backend: Backend) -> Array:
    """R of √W·X by Householder QR."""
    xp = backend.xp
    if not isinstance(design, Sparse):
        return triangle((design.dense(xp) * xp.sqrt(weights)[:, None, :]).mT, backend)
    roots = xp.broadcast_to(xp.sqrt(weights), (len(weights), design.x.shape[-2]))
    found: list[Array] = []
    for rows, columns in design.slices():
        found = [triangle(join([*found, (columns * roots[:, None, rows]).mT], 1, xp), backend)]
    return found[0]
