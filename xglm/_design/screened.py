"""A design with so many columns that a lasso works on a few, and only passes over the others to see that they stay 0.

The columns are numbered as the coefficients are, with the intercept's first. With an intercept they are centred.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads scipy.sparse at first use.

from xglm._design.dense import Stacked
from xglm._design.sparse_rows import SparseRows
from xglm._linalg.products import apply_transpose, stretch
from xglm_backends import Array, Backend
from xglm_backends.protocol import blocks

_AT_A_TIME = 2**16  # Numbers of x that are centred and squared together, which the cache holds.
_CONSTANT = 1e-13  # A variance below this share of the second moment that it came from is rounding.
_OFF_CENTRE = 100  # In variances. A shared centre whose squared distance from a fit's own mean is more costs digits.


def take_each(values: Array, index: Array, xp: Any) -> Array:
    """Take each fit's own entries along axis 1, by an `index` of shape (batch, k). The values may be shared."""
    if values.shape[0] > 1:
        starts = xp.cumulative_sum(xp.ones_like(index[:, 0]))[:, None] - 1
        index, values = index + starts * values.shape[1], xp.reshape(values, (1, -1, *values.shape[2:]))
    return xp.reshape(xp.take(values[0, ...], xp.reshape(index, (-1,)), axis=0), (*index.shape, *values.shape[2:]))


class Moments(NamedTuple):
    """Of each column of x over each fit's weighted rows."""

    means: Array
    variances: Array  #: It is 0 for a constant column, and NaN for one whose squares overflow or underflow.


def _variances(second: Array, first: Array, spread: Array, *, xp: Any) -> Array:
    """Find them from two moments about a point near the mean, and the mean distance from that point."""
    variances = xp.where(second - first * first > _CONSTANT * second, second - first * first, 0.0)
    return xp.where(xp.isfinite(second) & ((second > 0) | (spread == 0)), variances, xp.nan)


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
    means: Array  #: On which the columns of x are centred. At first they are those of all the rows, unweighted.
    intercept: bool

    @classmethod
    def of(cls, backend: Backend, x: Array, intercept: bool) -> "DenseColumns":
        return cls(
            backend, x, apply_transpose(x, backend.full((1, x.shape[1]), 1 / x.shape[1], x), backend.xp), intercept
        )

    @property
    def center(self) -> Array | None:
        if not self.intercept:
            return None
        first = self.backend.full((self.means.shape[0], 1), 0.0, self.means)
        return self.backend.xp.concat([first, self.means], axis=1)

    def transpose_times(self, values: Array) -> Array:
        """Return Xᵀv for several vectors of each fit. The shapes are (batch, m, n) and (batch, m, p)."""
        xp, (count, several, length) = self.backend.xp, values.shape
        if self.x.shape[0] == 1:
            products = xp.reshape(xp.matmul(xp.reshape(values, (-1, length)), self.x[0, ...]), (count, several, -1))
        else:
            products = xp.matmul(values, self.x)
        totals = xp.sum(values, axis=2, keepdims=True)
        return xp.concat([totals, products - totals * self.means[:, None, :]], axis=2) if self.intercept else products

    def weighted(self, shares: Array) -> tuple["DenseColumns", Moments]:
        """Return these columns centred near each fit's own means, where its rows have these `shares` of its weight.

        The fits keep one centre if they can. But a wild value in a row that is not in use can put that anywhere.
        """
        xp = self.backend.xp
        first, second = self._about(self.means, shares, lambda centred, _: (centred, centred * centred))
        near = first * first < _OFF_CENTRE * (second - first * first)
        if xp.all(near & xp.isfinite(second)):
            return self, Moments(self.means + first, second - first * first)

        def of_rows_in_use(centred: Array, shares: Array) -> tuple[Array, ...]:
            centred = xp.where(shares[:, :, None] > 0, centred, 0.0)
            return centred * centred, centred, xp.abs(centred)

        means = apply_transpose(self.x, shares, xp)
        moments = Moments(means, _variances(*self._about(means, shares, of_rows_in_use), xp=xp))
        return (self._replace(means=means) if xp.any(~near & (moments.variances > 0)) else self), moments

    def _about(self, centre: Array, shares: Array, terms: Callable[[Array, Array], Any]) -> Any:
        """Return the weighted means of some `terms` of the centred columns, taking a few rows at a time."""
        (count, length, width), sums = self.x.shape, None
        for rows in blocks(length, max(1, _AT_A_TIME // max(1, max(count, centre.shape[0]) * width))):
            some = terms(self.x[:, rows, :] - centre[:, None, :], shares[:, rows])
            some = [apply_transpose(own, shares[:, rows], self.backend.xp) for own in some]
            sums = some if sums is None else [total + own for total, own in zip(sums, some, strict=True)]
        return sums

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
        rows = self.design.rows[chosen[0]]
        rows.data = rows.data * np.sqrt(weights[0])[rows.indices]
        return (rows @ rows.T).toarray().astype(np.float32 if rough else float)[None]


@dataclass(frozen=True)
class SparseColumns:
    """The same methods for a sparse design and a single fit. Only the columns that are mostly not 0 are centred."""

    given: SparseRows
    rows: Any  #: Of Xᵀ, as a CSR array.
    center: Array | None

    @classmethod
    def of(cls, x: SparseRows, intercept: bool) -> "SparseColumns":
        rows = scipy.sparse.vstack(
            [scipy.sparse.csr_array(np.ones((int(intercept), x.shape[-2]))), x.matrix().T], "csr"
        )
        rows.eliminate_zeros()
        return cls(replace(x, faults=None), rows, np.zeros((1, rows.shape[0])) if intercept else None)

    def transpose_times(self, values: Array) -> Array:
        return (self.rows @ values.reshape(-1, values.shape[2]).T).T.reshape(*values.shape[:2], -1)

    def weighted(self, shares: Array) -> tuple["SparseColumns", Moments]:
        in_use = np.flatnonzero(shares[0] > 0)
        used, weights = self.rows[int(self.center is not None) :][:, in_use], shares[0, in_use]
        means, entries = used @ weights, np.diff(used.indptr)
        of_zeros = np.where(entries < in_use.size, 1 - (used != 0) @ weights, 0.0)  # Their share of the weight.
        deviations = used.data - np.repeat(means, entries)

        def mean_of(term: Callable[[Any], Any]) -> Any:
            others = scipy.sparse.csr_array((term(deviations), used.indices, used.indptr), used.shape) @ weights
            return (others + of_zeros * term(-means))[None]

        moments = Moments(means[None], _variances(*map(mean_of, (np.square, np.positive, np.abs)), xp=np))
        if self.center is None:
            return self, moments
        center = np.append(0.0, np.where(means**2 > moments.variances[0], means, 0.0))
        shift = scipy.sparse.csr_array(center[:, None]) @ scipy.sparse.csr_array(np.ones_like(shares))
        return replace(self, rows=self.rows - shift, center=center[None]), moments

    def subset(self, places: Any, earlier: Any = None) -> SparseSubset:
        places = places if earlier is None else np.append(earlier.places, places)
        return SparseSubset(places, _SparseProducts(self.rows[places]))

    def own(self, places: Array) -> Array:
        first = int(self.center is not None)
        return self.given.select(places[0, first:] - first).with_disjoint()


Columns = DenseColumns | SparseColumns
Subset = DenseSubset | SparseSubset
