"""The `Design` for `SparseRows`. For factors, Xβ is a gather, Xᵀv a weighted count, and XᵀWX cross-tabulations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import scipy  # It loads scipy.sparse at first use, which spares dense fits the wait.

from xglm._design.crossed import Crossed, crossings
from xglm._design.sparse_rows import SparseRows
from xglm._linalg.factor import triangle
from xglm._linalg.products import join
from xglm_backends import Array, Backend
from xglm_backends.caching import cached_property
from xglm_backends.numpy.arrowhead import Arrow, Split, nonzero_entries
from xglm_backends.protocol import blocks

_MOST_DENSE = 2**20  # Numbers in the rows that are made dense, or turned by a dense matrix, at a time.

_MOST_CANCELLED = 1e5  # The factor by which the rounding of a Gram matrix may grow, for a leverage of 1 to be seen.


@dataclass(frozen=True, eq=False)
class Sparse:
    """One matrix for all the fits, with its column of ones and its centring."""

    x: SparseRows
    intercept: bool = False  #: Whether the first dense column is known to be all ones.

    candidate = None
    is_sparse = True

    @classmethod
    def of(cls, x: SparseRows, intercept: bool, center: Array | None) -> "Sparse":
        """The `center` is that of all the fits. It may come from other rows, in which other columns were dense."""
        if center is not None and np.setdiff1d(centred := np.flatnonzero(center[0]) - 1, x.dense_columns).size:
            x = x.with_dense(np.union1d(centred, x.dense_columns))
        x = x.with_ones() if intercept else x
        dense = x.dense if center is None else x.dense - center[0, x.dense_columns, None]
        return cls(replace(x, dense=dense), intercept)

    @cached_property
    def split(self) -> Split:
        return Split.of(np.isin(np.arange(self.x.width), self.x.diagonal_columns))

    @cached_property
    def factors(self) -> list[Crossed]:
        return crossings(self.x.coded)

    def times(self, coef: Array, xp: Any) -> Array:
        x, coef = self.x, np.asarray(coef)
        total = coef[:, x.dense_columns] @ x.dense
        for factor in self.factors:
            total += factor.own.weigh(factor.by_cell(coef).take(factor.own.codes, axis=1))
        return total if x.scattered is None else total + (x.scattered @ coef.T).T

    def transpose_times(self, values: Array, xp: Any) -> Array:
        x = self.x
        values = np.broadcast_to(values, (len(values), x.shape[-2]))
        total = np.zeros((len(values), x.width)) if x.scattered is None else (x.scattered.T @ values.T).T
        total[:, x.dense_columns] = values @ x.dense.T
        for factor in self.factors if len(values) else ():
            total[:, factor.own.columns] = factor.by_column(np.array([factor.counts(vector) for vector in values]))
        return total

    def gram(self, weights: Array, xp: Any) -> Array:
        grams = [self._gram(np.broadcast_to(own, self.x.shape[-2:-1]) + 0.0) for own in weights]
        return grams[0] if len(grams) == 1 else np.concatenate(grams, axis=0)

    def _gram(self, weights: Array) -> Array:
        x, split = self.x, self.split
        place, size = np.argsort(np.append(split.first, split.rest)), split.first.size
        diagonal, tall = np.zeros(x.width), np.zeros((x.width, split.rest.size))

        def enter(rows: Any, columns: Any, table: Any) -> None:
            for down, across, values in ((rows, columns, table), (columns, rows, table.T)):
                if (kept := place[across] >= size).any():
                    tall[_crossing(place[down], place[across[kept]] - size)] = values if kept.all() else values[:, kept]

        weighted = x.dense * weights
        enter(x.dense_columns, x.dense_columns, weighted @ x.dense.T)
        for factor in self.factors:
            tables = np.reshape([factor.counts(row) for row in weighted], (-1, factor.cells))
            columns = factor.own.columns
            enter(x.dense_columns, columns, factor.by_column(tables))
            counts = (
                tables[0] if self.intercept and factor.own.values is None else factor.counts(factor.own.weigh(weights))
            )
            if factor.coding is None:
                diagonal[columns] = counts[1:]
            else:
                enter(columns, columns, factor.by_column(factor.coding.T * counts))
        for a, b in combinations(self.factors, 2):
            cells = a.own.codes * b.cells
            cells += b.own.codes
            table = np.bincount(cells, a.own.weigh(b.own.weigh(weights)), a.cells * b.cells).reshape(a.cells, b.cells)
            enter(b.own.columns, a.own.columns, a.by_column(b.by_column(table).T))
        if x.scattered is not None:
            others = np.setdiff1d(np.arange(x.width), x.dense_columns)
            enter(others, x.dense_columns, (x.scattered.T @ weighted.T)[others])
        corner = tall[size:] + np.diag(diagonal[split.rest])
        gram = Arrow(split, diagonal[None, split.first, None], tall[:size], tall[:size].T, corner)
        if x.scattered is None:
            return gram
        return gram + Arrow.of_sparse(x.scattered.T @ scipy.sparse.csr_array(x.scattered * weights[:, None]), split)

    def squares(self, xp: Any) -> Array:
        return self._entrywise(np.square).transpose_times(np.ones((1, 1)), xp)

    def explicit(self, xp: Any) -> "Sparse":
        return self

    def absolute(self, xp: Any) -> "Sparse":
        return self._entrywise(np.abs)

    def _entrywise(self, function: Any) -> "Sparse":
        x, scattered = self.x, self.x.scattered
        coded = tuple(own if own.values is None else own._replace(values=function(own.values)) for own in x.coded)
        if scattered is not None:
            scattered = scipy.sparse.csr_array(
                (function(scattered.data), scattered.indices, scattered.indptr), scattered.shape
            )
        found = Sparse(replace(x, dense=function(x.dense), coded=coded, scattered=scattered))
        if all(own.values is None for own in coded):
            vars(found)["factors"] = self.factors
        return found

    def peaks(self, squares: Array, xp: Any) -> Array:
        x = self.absolute(xp).x
        peaks = np.zeros(x.width)
        if x.scattered is not None:
            np.maximum.at(peaks, x.scattered.indices, x.scattered.data)
        peaks[x.dense_columns] = x.dense.max(axis=1, initial=0)
        for own in x.coded:
            peaks[own.columns] = 1.0 if own.values is None else own.values.max(initial=0)
        return peaks[None]

    def quadratic(self, root: Array, xp: Any) -> Array:
        return np.stack([self._quadratic(root[i, ...]) for i in range(root.shape[0])])

    def _quadratic(self, root: Array) -> Array:
        matrix, total = self.x.matrix(), np.zeros(self.x.shape[-2])
        if _scales_only(root):
            alone = np.zeros(self.x.width)
            alone[root.split.first] = root.blocks.diagonal[:, 0] ** 2
            total, root = (matrix * matrix) @ alone, root @ (np.arange(self.x.width)[:, None] == root.split.rest)
        root = np.ascontiguousarray(root)
        for rows in blocks(len(total), max(1, _MOST_DENSE // max(1, root.shape[1]))):
            turned = matrix[rows] @ root
            total[rows] += np.vecdot(turned, turned)
        return total

    def turned_gram(self, root: Array, weights: Array, xp: Any) -> Array:
        """rootᵀ XᵀWX root. Where that would cancel the digits of XᵀWX, the rows are turned first."""
        lengths = np.sqrt(self._entrywise(np.square).transpose_times(np.abs(weights), np))
        has_low_rank = isinstance(root, Arrow) and root.rank  # Its sizes could be found only from the dense matrix.
        if not (has_low_rank or np.max(lengths[:, None, :] @ np.abs(root)) ** 2 > _MOST_CANCELLED):
            return root.mT @ (self.gram(weights, np) @ root)
        count = max(root.shape[0], len(weights))
        each = [self._gram_of_turned(root[i % root.shape[0], ...], weights[i % len(weights)]) for i in range(count)]
        return each[0] if count == 1 else np.concatenate(each, axis=0)

    def _gram_of_turned(self, root: Array, weights: Array) -> Array:
        """The columns of an arrow's diagonal block are only scaled, and so stay sparse."""
        matrix, width, weights = self.x.matrix(), self.x.width, np.broadcast_to(weights, self.x.shape[-2])
        if isinstance(root, Arrow) and not _scales_only(root):
            return self._gram_of_mixed(root, weights)
        plain = _scales_only(root)
        split = root.split if plain else Split.of(np.zeros(width, bool))
        mixing = np.ascontiguousarray(root @ (np.arange(width)[:, None] == split.rest) if plain else root)
        alone = scipy.sparse.csr_array(matrix[:, split.first] * (root.blocks.diagonal[:, 0] if plain else 1.0))
        upper, corner = np.zeros((split.first.size, split.rest.size)), np.zeros((split.rest.size,) * 2)
        for rows in blocks(len(weights), max(1, _MOST_DENSE // max(1, split.rest.size))):
            turned = matrix[rows] @ mixing
            weighted = turned * weights[rows, None]
            upper, corner = upper + alone[rows].T @ weighted, corner + turned.T @ weighted
        if np.diff(alone.indptr).max(initial=0) <= 1:  # No row ties two of those columns together.
            return Arrow(split, ((alone * alone).T @ weights)[None, :, None], upper, upper.T, corner)
        gram = np.asarray(Arrow(split, np.zeros((1, split.first.size, 1)), upper, upper.T, corner))
        weighted = scipy.sparse.csc_array(alone * weights[:, None])
        for some in blocks(split.first.size, max(1, _MOST_DENSE // (4 * width))):
            gram[0][np.ix_(split.first[some], split.first)] = (weighted[:, some].T @ alone).toarray()
        return gram

    def _gram_of_mixed(self, root: Arrow, weights: Array) -> Array:
        """Write the root as S + L·Rᵀ, where S only scales the diagonal block and L and R have few columns."""
        (first, rest), (diagonal, upper, lower, corner, low, high) = (root.split.first, root.split.rest), root.blocks
        scaling, used = Arrow(root.split, diagonal, upper, np.zeros_like(lower), corner), lower.any(axis=1)
        left, right = np.zeros((2, self.x.width, root.rank + np.count_nonzero(used)))
        left[first, : root.rank], left[rest[used], root.rank :] = low, np.eye(left.shape[1] - root.rank)
        right[first] = np.concatenate([high, lower[used]]).T
        matrix, crossed, inner = self.x.matrix(), np.zeros_like(left), np.zeros((left.shape[1],) * 2)
        for rows in blocks(len(weights), max(1, _MOST_DENSE // max(1, left.shape[1]))):
            turned = matrix[rows] @ left
            weighted = turned * weights[rows, None]
            crossed, inner = crossed + matrix[rows].T @ weighted, inner + turned.T @ weighted
        half = scaling.mT @ crossed + right @ inner / 2
        a, b = np.hstack([half, right]), np.hstack([right, half])
        mixed = Arrow(
            root.split,
            np.zeros((1, first.size, 1)),
            a[first] @ b[rest].T,
            a[rest] @ b[first].T,
            a[rest] @ b[rest].T,
            a[first],
            b[first].T,
        )
        gram = self._gram_of_turned(scaling, weights)
        if isinstance(gram, Arrow):
            return gram + mixed
        gram += np.asarray(mixed)
        return gram

    def images(self, vectors: Array, chosen: Array = None) -> Iterator[tuple[Any, Any]]:
        """For each fit, X·vectors and |X|·|vectors| as sparse arrays. Rows that are not `chosen` give zeros."""
        for i in range(vectors.shape[0]):
            own = vectors[i, ...]
            values, rows, columns = own.entries() if isinstance(own, Arrow) else nonzero_entries(own)
            own = scipy.sparse.csr_array((values, (rows, columns)), own.shape)
            matrix = self.x.matrix(np.diff(own.indptr) > 0)
            if chosen is not None:
                counts = np.broadcast_to(chosen[i % len(chosen)], matrix.shape[:1])
                matrix.data *= np.repeat(counts, np.diff(matrix.indptr))
                matrix.eliminate_zeros()
            yield matrix @ own, abs(matrix) @ abs(own)

    def null_residuals(self, vectors: Array, chosen: Array, rounding: float, backend: Backend) -> tuple[Array, ...]:
        def of_one_fit(residuals: Any, sizes: Any) -> tuple[Array, ...]:
            # What is only rounding needs no refining, and leaving it out keeps the residuals sparse.
            residuals = residuals * (abs(residuals) > rounding * sizes)
            excess = abs(residuals) - rounding * (sizes * residuals.astype(bool))
            rows = np.flatnonzero(np.diff(residuals.indptr))
            normal = Arrow.of_sparse(self.x[rows, :].matrix().T @ residuals[rows], self.split)
            return excess.max(axis=0).toarray().reshape(1, -1), sizes.sum(axis=0)[None], normal

        return backend.joined((of_one_fit(*image) for image in self.images(vectors, chosen)), vectors.shape[0], 0)

    def cluster_meat(self, values: Array, groups: Array, root: Array) -> Array:
        """Return rootᵀ·TᵀT·root for one fit, where T has the sum of each cluster's rows times `values`."""
        codes = np.unique(groups, return_inverse=True)[1]
        matrix = scipy.sparse.csr_array((values, (codes, np.arange(codes.size)))) @ self.x.matrix()
        totals = Sparse(SparseRows.of(matrix, dense_columns=[]))
        return totals._gram_of_turned(root[0, ...], np.ones(1))

    def triangle(self, weights: Array, backend: Backend) -> Array:
        """Make only a few rows dense at a time, and stack them under the R of those before."""
        roots = np.broadcast_to(np.sqrt(weights), (len(weights), self.x.shape[-2]))
        found: list[Array] = []
        for rows in blocks(self.x.shape[-2], max(2 * self.x.width, _MOST_DENSE // self.x.width)):
            weighted = Sparse(self.x[rows, :]).dense(np) * roots[:, None, rows]
            found = [triangle(join([*found, weighted.mT], 1, backend.xp), backend)]
        return found[0]

    def dense(self, xp: Any) -> Array:
        return self.x.matrix().T.toarray()[None]

    def rearranged(self, order: tuple[int, ...], leading: int, backend: Backend) -> "Sparse":
        x = SparseRows.of(self.x.matrix()).select(order).with_disjoint()
        return Sparse(replace(x, disjoint=x.disjoint[x.disjoint < leading]))

    def scaled(self, factors: Array) -> "Sparse":
        x, own = self.x, factors[0]
        return Sparse(
            replace(x, dense=x.dense * own[x.dense_columns, None], scattered=scipy.sparse.csr_array(x.scattered * own))
        )


def _crossing(rows: Any, columns: Any) -> Any:
    """An index for a block, by slices where it can be."""
    down, across = (
        slice(at[0], at[-1] + 1) if at.size and (at[1:] - at[:-1] == 1).all() else at for at in (rows, columns)
    )
    return (down, across) if slice in (type(down), type(across)) else np.ix_(rows, columns)


def _scales_only(root: Array) -> bool:
    """Whether the root is an arrow that scales the columns of its diagonal block, and mixes none of them."""
    return isinstance(root, Arrow) and not root.rank and not root.blocks.lower.any()
