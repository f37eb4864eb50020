"""A design with so many columns that a lasso works on a few, and only passes over the others to see that they stay 0.

The columns are numbered as the coefficients are, with the intercept's first. With an intercept they are centred.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xglm._design.dense import Stacked
from xglm._design.sparse import Sparse
from xglm._design.sparse_rows import SparseRows
from xglm._linalg.products import apply_transpose, stretch
from xglm_backends import Array, Backend
from xglm_backends.protocol import blocks

_AT_A_TIME = 2**16  # Numbers of x that are centred and squared together, which the cache holds.


def take_each(values: Array, index: Array, xp: Any) -> Array:
    """Take each fit's own entries along axis 1, by an `index` of shape (batch, k). The values may be shared."""
    if values.shape[0] > 1:
        starts = xp.cumulative_sum(xp.ones_like(index[:, 0]))[:, None] - 1
        index, values = index + starts * values.shape[1], xp.reshape(values, (1, -1, *values.shape[2:]))
    return xp.reshape(xp.take(values[0, ...], xp.reshape(index, (-1,)), axis=0), (*index.shape, *values.shape[2:]))


class DenseSubset(NamedTuple):
    """Some columns, as rows. The `rough` copy is for Gram matrices that only steer."""

    places: Any  #: On the host.
    design: Stacked
    rough: Array

    def of_fits(self, index: Array, xp: Any) -> "DenseSubset":
        if self.rough.shape[0] == 1:
            return self
        return DenseSubset(
            self.places, Stacked(xp.take(self.design.columns, index, axis=0)), xp.take(self.rough, index, axis=0)
        )

    def grams(self, chosen: Array, weights: Array, rough: bool, xp: Any) -> Array:
        """Return XᵀWX of each fit's `chosen` columns."""
        columns = take_each(self.rough if rough else self.design.columns, chosen, xp)
        columns *= xp.astype(xp.sqrt(weights), columns.dtype)[:, None, :]
        return xp.matmul(columns, columns.mT)


class DenseColumns(NamedTuple):
    """The user's own x, of shape (batch, n, columns), with zeros for whatever is not finite."""

    backend: Backend
    x: Array
    means: Array  #: Of the columns of x, without weights.
    intercept: bool

    @classmethod
    def of(cls, backend: Backend, x: Array, intercept: bool) -> "DenseColumns":
        return cls(
            backend, x, apply_transpose(x, backend.full((1, x.shape[1]), 1 / x.shape[1], x), backend.xp), intercept
        )

    @property
    def center(self) -> Array | None:
        return self._with_first(self.means, 0.0) if self.intercept else None

    def _with_first(self, values: Array, first: float) -> Array:
        ones = self.backend.full((*values.shape[:-1], int(self.intercept)), first, values)
        return self.backend.xp.concat([ones, values], axis=-1)

    def transpose_times(self, values: Array) -> Array:
        """Return Xᵀv for several vectors of each fit. The shapes are (batch, m, n) and (batch, m, p)."""
        xp, (count, several, length) = self.backend.xp, values.shape
        if self.x.shape[0] == 1:
            products = xp.reshape(xp.matmul(xp.reshape(values, (-1, length)), self.x[0, ...]), (count, several, -1))
        else:
            products = xp.matmul(values, self.x)
        totals = xp.sum(values, axis=2, keepdims=True)
        return xp.concat([totals, products - totals * self.means[:, None, :]], axis=2) if self.intercept else products

    def moments(self, shares: Array) -> tuple[Array, Array, Array]:
        """Return a point near each column's mean, and the column's first two moments about it under these weights."""
        xp, first, second = self.backend.xp, 0.0, 0.0
        for rows in blocks(self.x.shape[1], max(1, _AT_A_TIME // max(1, self.x.shape[0] * self.x.shape[2]))):
            centred = self.x[:, rows, :] - self.means[:, None, :]
            first = first + apply_transpose(centred, shares[:, rows], xp)
            centred *= centred
            second = second + apply_transpose(centred, shares[:, rows], xp)
        return self._with_first(self.means, 1.0), self._with_first(first, 0.0), self._with_first(second, 0.0)

    def subset(self, places: Any, earlier: Any = None) -> DenseSubset:
        """Gather these columns, after those of an `earlier` subset."""
        backend, xp = self.backend, self.backend.xp
        own = backend.asarray(np.maximum(places - self.intercept, 0), self.x)
        rows = xp.take(self.x, own, axis=2).mT
        if self.intercept:
            rows = rows - xp.take(self.means, own, axis=1)[:, :, None]
            rows = xp.where(backend.asarray(places == 0, self.x)[:, None], 1.0, rows) if 0 in places else rows
        if earlier is None:
            return DenseSubset(places, Stacked(rows := backend.pack([rows])), xp.astype(rows, xp.float32))
        rough = backend.pack([earlier.rough, xp.astype(rows, xp.float32)])
        return DenseSubset(
            np.append(earlier.places, places), Stacked(backend.pack([earlier.design.columns, rows])), rough
        )

    def own(self, places: Array) -> Array:
        """Return x with each fit's own columns, as they were given. The `places` begin with any intercept's."""
        xp, index = self.backend.xp, places[:, int(self.intercept) :] - int(self.intercept)
        if self.x.shape[0] == 1:
            taken = xp.take(self.x[0, ...], xp.reshape(index, (-1,)), axis=1)
            return xp.permute_dims(xp.reshape(taken, (self.x.shape[1], *index.shape)), (1, 0, 2))
        index = stretch(index, self.x.shape[0], xp)
        return xp.take_along_axis(
            self.x, xp.broadcast_to(index[:, None, :], (*self.x.shape[:2], index.shape[1])), axis=2
        )


@dataclass(frozen=True)
class _SparseProducts:
    """The two products that a path needs, for a SciPy matrix that has a row for each column."""

    rows: Any

    def times(self, coef: Array, xp: Any) -> Array:
        return coef @ self.rows

    def transpose_times(self, values: Array, xp: Any) -> Array:
        return (self.rows @ values.T).T


@dataclass(frozen=True)
class SparseSubset:
    places: Any  #: On the host.
    design: _SparseProducts

    def of_fits(self, index: Array, xp: Any) -> "SparseSubset":
        return self

    def grams(self, chosen: Array, weights: Array, rough: bool, xp: Any) -> Array:
        def gram(index: Any, own: Any) -> Any:
            rows = self.design.rows[index]
            rows.data = rows.data * np.sqrt(own)[rows.indices]
            return (rows @ rows.T).toarray()

        return np.array(list(map(gram, chosen, weights)), np.float32 if rough else float)


@dataclass(frozen=True)
class SparseColumns:
    """The same methods for one sparse design. Only its dense columns are centred, by their means."""

    given: SparseRows
    rows: Any  #: Of Xᵀ, as a CSR array.
    center: Array | None

    @classmethod
    def of(cls, x: SparseRows, intercept: bool) -> "SparseColumns":
        center = np.zeros((1, x.width + 1)) if intercept else None
        if center is not None:
            center[0, x.dense_columns + 1] = x.dense.mean(axis=1)
        return cls(replace(x, faults=None), Sparse.of(x, intercept, center).x.matrix().T.tocsr(), center)

    def transpose_times(self, values: Array) -> Array:
        return (self.rows @ values.reshape(-1, values.shape[2]).T).T.reshape(*values.shape[:2], -1)

    def moments(self, shares: Array) -> tuple[Array, Array, Array]:
        origin = np.zeros((1, self.rows.shape[0])) if self.center is None else self.center
        return origin, (self.rows @ shares.T).T, (self.rows.power(2) @ shares.T).T

    def subset(self, places: Any, earlier: Any = None) -> SparseSubset:
        places = places if earlier is None else np.append(earlier.places, places)
        return SparseSubset(places, _SparseProducts(self.rows[places]))

    def own(self, places: Array) -> Array:
        """For a single fit."""
        first = int(self.center is not None)
        return self.given.select(places[0, first:] - first).with_disjoint()


Columns = DenseColumns | SparseColumns
Subset = DenseSubset | SparseSubset
