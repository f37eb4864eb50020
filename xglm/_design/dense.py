"""The dense forms of the design. `design.py` describes their methods.

Columns are mostly stored as rows, with shape (batch, p, n), so that the long axis is the contiguous one.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xglm._design.design import Design
from xglm._linalg.factor import triangle
from xglm._linalg.products import apply, apply_transpose, join, turn
from xglm_backends import Array, Backend, backend_of

_MOST_PAIRS = 2**23  # Numbers in the pairwise products of the columns: 64 MB.


class Stacked(NamedTuple):
    """A matrix for each fit, or one for all."""

    columns: Array

    @property
    def candidate(self) -> None:
        return None

    @property
    def is_sparse(self) -> bool:
        return False

    def times(self, coef: Array, xp: Any) -> Array:
        return apply_transpose(self.columns, coef, xp)

    def transpose_times(self, values: Array, xp: Any) -> Array:
        return apply(self.columns, values, xp)

    def gram(self, weights: Array, xp: Any) -> Array:
        return backend_of(self.columns).gram(self.columns, weights)

    def squares(self, xp: Any) -> Array:
        return xp.vecdot(self.columns, self.columns)

    def quadratic(self, root: Array, xp: Any) -> Array:
        turned = turn(root, self.columns, xp)
        return xp.sum(turned * turned, axis=1)

    def peaks(self, squares: Array, xp: Any) -> Array:
        return xp.sqrt(squares)

    def explicit(self, xp: Any) -> "Stacked":
        return self

    def dense(self, xp: Any) -> Array:
        return self.columns

    def absolute(self, xp: Any) -> "Stacked":
        return Stacked(xp.abs(self.columns))

    def turned_gram(self, root: Array, weights: Array, xp: Any) -> Array:
        return Stacked(turn(root, self.columns, xp)).gram(weights, xp)

    def triangle(self, weights: Array, backend: Backend) -> Array:
        return triangle((self.columns * backend.xp.sqrt(weights)[:, None, :]).mT, backend)

    def null_residuals(self, vectors: Array, chosen: Array, rounding: float, backend: Backend) -> tuple[Array, ...]:
        xp = backend.xp
        residuals = turn(vectors, self.columns, xp) * chosen[:, None, :]
        sizes = turn(xp.abs(vectors), xp.abs(self.columns), xp) * chosen[:, None, :]
        excess = xp.max(xp.abs(residuals) - rounding * sizes, axis=2)
        return excess, xp.sum(sizes, axis=2), xp.matmul(self.columns, residuals.mT)

    def rearranged(self, order: tuple[int, ...], leading: int, backend: Backend) -> "Stacked":
        return Stacked(backend.xp.take(self.columns, backend.asarray(np.array(order, np.int32), self.columns), axis=1))

    def scaled(self, factors: Array) -> "Stacked":
        return Stacked(self.columns * factors[:, :, None])


class InPlace(NamedTuple):
    """A slice of the user's own x, shape (batch, n, columns), used without a copy. The ones are implied."""

    x: Array
    intercept: bool

    @property
    def candidate(self) -> None:
        return None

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
            inner = Stacked(self.x.mT).gram(weights, xp)
        else:
            scaled = self.x * xp.sqrt(weights)[:, :, None]
            inner = xp.matmul(scaled.mT, scaled)  # A matrix times itself takes half the work.
        if not self.intercept:
            return inner
        border = self.transpose_times(weights, xp)
        return join([border[:, None, :], join([border[:, 1:, None], inner], 2, xp)], 1, xp)

    def squares(self, xp: Any) -> Array:
        squares = backend_of(self.x).column_squares(self.x)
        return join([xp.full_like(squares[:1, :1], self.x.shape[1]), squares], 1, xp) if self.intercept else squares

    def quadratic(self, root: Array, xp: Any) -> Array:
        return self.explicit(xp).quadratic(root, xp)

    def peaks(self, squares: Array, xp: Any) -> Array:
        return xp.sqrt(squares)

    def explicit(self, xp: Any) -> Stacked:
        return Stacked(join([xp.ones_like(self.x[:1, :, :1]), self.x], 2, xp).mT if self.intercept else self.x.mT)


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

    @property
    def candidate(self) -> None:
        return None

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

    def peaks(self, squares: Array, xp: Any) -> Array:
        return xp.sqrt(squares)

    def explicit(self, xp: Any) -> Stacked:
        return Stacked(self.columns)


class Scan(NamedTuple):
    """Columns that all the fits share, and then a candidate column for each fit."""

    shared: Design
    candidate: Array

    def times(self, coef: Array, xp: Any) -> Array:
        return self.shared.times(coef[:, :-1], xp) + self.candidate * coef[:, -1:]

    def transpose_times(self, values: Array, xp: Any) -> Array:
        return join([self.shared.transpose_times(values, xp), xp.vecdot(self.candidate, values)[:, None]], 1, xp)

    def gram(self, weights: Array, xp: Any) -> Array:
        border = self.transpose_times(self.candidate * weights, xp)
        return join([join([self.shared.gram(weights, xp), border[:, :-1, None]], 2, xp), border[:, None, :]], 1, xp)

    def squares(self, xp: Any) -> Array:
        return join([self.shared.squares(xp), xp.vecdot(self.candidate, self.candidate)[:, None]], 1, xp)

    def peaks(self, squares: Array, xp: Any) -> Array:
        shared = xp.max(xp.abs(self.shared.explicit(xp).dense(xp)), axis=2)
        return join([shared, xp.max(xp.abs(self.candidate), axis=1, keepdims=True)], 1, xp)

    def quadratic(self, root: Array, xp: Any) -> Array:
        border = apply(root, root[:, -1, :], xp)
        own = 2 * self.shared.times(border[:, :-1], xp) + self.candidate * border[:, -1:]
        return self.shared.quadratic(root[:, :-1, :], xp) + self.candidate * own

    def explicit(self, xp: Any) -> Stacked:
        return Stacked(join([self.shared.explicit(xp).dense(xp), self.candidate[:, None, :]], 1, xp))


def has_pairs(size: int, length: int) -> bool:
    """Whether the pairwise products of a shared design's columns are few enough to keep."""
    return size * size * length <= 2 * _MOST_PAIRS
