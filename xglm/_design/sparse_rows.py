"""A matrix of dense columns, factor codes and sparse columns, in NumPy and float64."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads scipy.sparse at first use, which spares dense fits the wait.

_DENSE_SHARE = 0.5  # A column with more entries than this is stored dense, and can then be centred.
_SELECTION_ROUNDS = 4  # Of the search for columns that share no row. One finds the levels of a factor.


class Codes(NamedTuple):
    """Columns of which each row has at most one, such as a factor's dummies, or their products with a number."""

    codes: Any  #: (n,): 0 for none, else 1 more than a position in `columns`.
    columns: Any
    values: Any = None  #: (n,), or None for all ones.

    def weigh(self, vector: Any) -> Any:
        return vector if self.values is None else vector * self.values


class Faults(NamedTuple):
    """The first entry of each row that is not finite. In the columns themselves it is 0."""

    values: Any  #: (n,), and 0 for a row that has none.
    columns: Any


@dataclass(frozen=True, eq=False)
class SparseRows:
    """It stands for an x of shape (1, ..., n, columns). It has `coded` columns or `scattered` ones, not both."""

    width: int
    dense: Any  #: (d, n)
    dense_columns: Any
    coded: tuple[Codes, ...] = ()
    scattered: Any = None  #: A CSR array of the full width.
    disjoint: Any = None  #: Scattered columns that are thought to share no row.
    faults: Faults | None = None
    axes: int = 0  #: Leading axes of length 1.

    dtype = np.dtype(np.float64)

    @classmethod
    def of(cls, matrix: Any, dense_columns: Any = None) -> "SparseRows":
        """A copy of a SciPy matrix. By default the columns that are mostly full are stored dense."""
        matrix = scipy.sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()  # In its own dtype, as `toarray` would.
        matrix = matrix.astype(np.float64, copy=False)
        (length, width), faults = matrix.shape, None
        if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
            bad = bad[np.argsort(np.isinf(matrix.data[bad]), kind="stable")]  # An infinity is a fault in any case.
            faults, rows = no_faults(length), np.searchsorted(matrix.indptr, bad, side="right") - 1
            faults.values[rows], faults.columns[rows], matrix.data[bad] = matrix.data[bad], matrix.indices[bad], 0
        full = mostly_full(np.bincount(matrix.indices, minlength=width), length)
        full = full if dense_columns is None else np.isin(np.arange(width), dense_columns)
        dense = np.ascontiguousarray(matrix[:, np.flatnonzero(full)].T.toarray())
        matrix.data[full[matrix.indices]] = 0
        matrix.eliminate_zeros()
        return cls(width, dense, np.flatnonzero(full), scattered=matrix, faults=faults)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[1] * self.axes, self.dense.shape[1], self.width)

    @property
    def ndim(self) -> int:
        return self.axes + 2

    @property
    def diagonal_columns(self) -> Any:
        """Those whose block of XᵀWX is diagonal: the largest factor's."""
        return max((own.columns for own in self.coded), key=len, default=[] if self.disjoint is None else self.disjoint)

    def reshape(self, shape: tuple[int, ...]) -> "SparseRows":
        return replace(self, axes=len(shape) - 2)

    def __getitem__(self, key: tuple[Any, ...]) -> "SparseRows":
        """Adds or drops leading axes; or as `x[:, rows, :]` takes some rows."""
        if key[-1] is Ellipsis:
            added, dropped = (sum(map(test, key)) for test in (lambda k: k is None, lambda k: isinstance(k, int)))
            return replace(self, axes=self.axes + added - dropped)
        rows = key[-2]
        return replace(
            self,
            dense=self.dense[:, rows],
            coded=tuple(
                Codes(c.codes[rows], c.columns, c.values if c.values is None else c.values[rows]) for c in self.coded
            ),
            scattered=None if self.scattered is None else self.scattered[rows],
            faults=self.faults and Faults(self.faults.values[rows], self.faults.columns[rows]),
        )

    def spread(self, rows: Any, length: int) -> "SparseRows":
        """As those `rows` of a longer matrix, whose others are missing."""
        if len(rows) == length:
            return self
        source, lacking = np.zeros(length, np.intp), np.ones(length, bool)
        source[rows], lacking[rows] = np.arange(len(rows)), False
        whole = self[source, :]
        faults = whole.faults or no_faults(length)
        return replace(whole, faults=faults._replace(values=np.where(lacking, np.nan, faults.values)))

    def select(self, columns: Any) -> "SparseRows":
        """Some columns, in that order."""
        columns, place = np.asarray(columns, np.intp), np.full(self.width, -1)
        place[columns] = np.arange(columns.size)
        kept, coded, faults = place[self.dense_columns] >= 0, [], self.faults
        for own in self.coded:
            stays = place[own.columns] >= 0
            if stays.any():
                renumbered = np.append(0, np.cumsum(stays) * stays).astype(own.codes.dtype)
                coded.append(Codes(renumbered[own.codes], place[own.columns[stays]], own.values))
        if faults is not None:  # A row that is missing as a whole stays so.
            gone = (place[faults.columns] < 0) & (faults.columns >= 0)
            faults = Faults(np.where(gone, 0.0, faults.values), np.where(faults.columns < 0, -1, place[faults.columns]))
        return replace(
            self,
            width=columns.size,
            dense=self.dense[kept],
            dense_columns=place[self.dense_columns[kept]],
            coded=tuple(coded),
            scattered=None if self.scattered is None else self.scattered[:, columns],
            disjoint=None,
            faults=faults,
        )

    def with_dense(self, columns: Any) -> "SparseRows":
        """The same matrix, with just those columns stored dense."""
        if np.array_equal(columns, self.dense_columns):
            return self
        disjoint = np.setdiff1d(self.diagonal_columns, columns).astype(int)
        return replace(SparseRows.of(self.matrix(), columns), disjoint=disjoint, faults=self.faults, axes=self.axes)

    def with_ones(self) -> "SparseRows":
        """With an intercept's column first."""
        scattered, length = self.scattered, self.shape[-2]
        if scattered is not None:
            scattered = scipy.sparse.csr_array(
                (scattered.data, scattered.indices + 1, scattered.indptr), (length, self.width + 1)
            )
        return replace(
            self,
            width=self.width + 1,
            dense=np.concatenate([np.ones((1, length)), self.dense]),
            dense_columns=np.append(0, self.dense_columns + 1),
            coded=tuple(own._replace(columns=own.columns + 1) for own in self.coded),
            scattered=scattered,
            disjoint=None if self.disjoint is None else self.disjoint + 1,
        )

    def with_disjoint(self) -> "SparseRows":
        if self.scattered is None or self.disjoint is not None:
            return self
        return replace(self, disjoint=disjoint_columns(meetings(self.scattered), self.dense_columns))

    def matrix(self, columns: Any = None) -> Any:
        """As a CSR array. Those `columns` that are not marked may be left as zeros."""
        wanted = np.ones(self.width, bool) if columns is None else columns
        length, used = self.shape[-2], wanted[self.dense_columns]
        parts = [
            (values, np.full(length, j)) for values, j in zip(self.dense[used], self.dense_columns[used], strict=True)
        ]
        for own in self.coded:
            if wanted[own.columns].any():
                present = np.append(0.0, wanted[own.columns])[own.codes]
                parts.append((own.weigh(present), np.append(0, own.columns)[own.codes]))
        found = scipy.sparse.csr_array((length, self.width))
        if parts:
            values, places = (np.stack(side, axis=1).ravel() for side in zip(*parts, strict=True))
            found = scipy.sparse.csr_array((values, places, np.arange(length + 1) * len(parts)), found.shape)
            found.eliminate_zeros()
        return found if self.scattered is None else found + self.scattered


def no_faults(length: int) -> Faults:
    return Faults(values=np.zeros(length), columns=np.full(length, -1))


def mostly_full(entries: Any, length: int) -> Any:
    return entries > _DENSE_SHARE * length


def meetings(matrix: Any) -> Any:
    """Which columns have entries in the same row."""
    pattern = matrix.astype(bool)
    return pattern.T @ pattern


def disjoint_columns(meets: Any, dense_columns: Any) -> Any:
    """Many of the other columns that share no row: those that meet the fewest others."""
    meets, width = meets.tocoo(), meets.shape[0]
    i, j = (at[meets.row != meets.col] for at in (meets.row, meets.col))
    order = np.bincount(i, minlength=width) * width + np.arange(width)
    chosen, free = np.zeros(width, bool), ~np.isin(np.arange(width), dense_columns)
    for _ in range(_SELECTION_ROUNDS):
        beaten = np.bincount(i[free[j] & (order[j] < order[i])], minlength=width) > 0
        chosen |= free & ~beaten
        free &= ~chosen & (np.bincount(i[chosen[j]], minlength=width) == 0)
    return np.flatnonzero(chosen)
