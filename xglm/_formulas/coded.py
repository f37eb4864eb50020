"""A formula's columns as factor codes, from the structure that formulaic found on a few rows."""

import itertools
import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from xglm._design.sparse_rows import Codes, SparseRows, no_faults
from xglm._formulas.values import as_floats, bare, parts


class _Category(NamedTuple):
    levels: Any  #: Each row's.
    coding: Any  #: A sparse array, with a row for each level and a column for each coefficient.

    @property
    def width(self) -> int:
        return self.coding.shape[1]

    @property
    def selects(self) -> bool:
        """Whether its columns are plain dummies."""
        return bool(np.all(self.coding.data == 1) and np.all(np.diff(self.coding.indptr) <= 1))


def coded_rows(spec: Any, values: dict[str, Any], length: int, intercept: bool, only: Any = None) -> SparseRows:
    """Without the intercept's column, and perhaps for `only` some terms. `spec` is formulaic's `ModelSpec`."""
    terms = [
        (scoped.scale, [_part(spec, factor, values) for factor in scoped.factors])
        for term in spec.structure
        if only is None or term.term in only
        for scoped in term.scoped_terms
    ][intercept:]
    if not all(part.selects for _, own in terms for part in own if isinstance(part, _Category)):
        return SparseRows.of(sparse.hstack([scale * _row_products(own, length) for scale, own in terms]))
    dense: list[Any] = []
    dense_columns, coded, width, faults = [], [], 0, None
    for scale, own in terms:
        widths = [part.width if isinstance(part, _Category) else len(part) for part in own]
        strides = [math.prod(widths[:k]) for k in range(len(own))]  # The first factor varies fastest.
        categories = [(part, stride) for part, stride in zip(own, strides, strict=True) if isinstance(part, _Category)]
        numbers = [
            [(c, j * stride) for j, c in enumerate(p)]
            for p, stride in zip(own, strides, strict=True)
            if isinstance(p, list)
        ]
        codes, columns = _crossed(categories, length) if categories else (None, np.zeros(1, int))
        for chosen in itertools.product(*numbers) if columns.size else ():
            product, at = None, width + columns + sum(place for _, place in chosen)
            if chosen or scale != 1 or codes is None:
                product = reduce(np.multiply, [column for column, _ in chosen], np.full(length, float(scale)))
                if (bad := ~np.isfinite(product)).any():
                    faults = faults or no_faults(length)
                    faults.values[bad], faults.columns[bad], product[bad] = product[bad], at[0], 0
            if codes is None:
                dense.append(product)
                dense_columns.append(at[0])
            else:
                coded.append(Codes(codes=codes, columns=at, values=product))
        width += math.prod(widths)
    dense_rows = np.reshape(dense, (len(dense), length))
    return SparseRows(width, dense_rows, np.array(dense_columns, int), coded=tuple(coded), faults=faults)


def _part(spec: Any, scoped: Any, values: dict[str, Any]) -> Any:
    """One factor of a term: a `_Category`, or a list of numeric columns."""
    name = scoped.factor.expr
    own, state = values[name], spec.encoder_state[name][1] if name in spec.encoder_state else {}
    if "contrasts" in state:
        series = pd.Series(bare(own))
        levels = pd.Index(state["categories"], dtype=object, tupleize_cols=False).get_indexer(series.cat.categories)
        coding = sparse.csr_array(state["contrasts"].get_coding_matrix(reduced_rank=scoped.reduced, sparse=True))
        coding.eliminate_zeros()
        return _Category(levels=levels[series.cat.codes.to_numpy()], coding=coding)
    columns = [column for part in parts(own) for column in as_floats(part).reshape(len(part), -1).T]
    metadata = getattr(own, "__formulaic_metadata__", None)
    if scoped.reduced and metadata is not None and metadata.spans_intercept and isinstance(bare(own), dict):
        del columns[list(bare(own)).index(metadata.drop_field)]
    return columns


def _crossed(categories: list[tuple[_Category, int]], length: int) -> tuple[Any, Any]:
    """The codes of an interaction of dummies, and the places of its columns."""
    codes, present, columns = np.ones(length, np.int32), np.ones(length, bool), np.zeros(1, int)
    for category, stride in categories:
        column = (category.coding @ np.arange(1.0, category.width + 1)).astype(np.int32)[category.levels]
        codes, present = codes + (column - 1) * np.int32(columns.size), present & (column > 0)
        columns = (np.arange(category.width)[:, None] * stride + columns).ravel()
    return (codes * present).astype(np.min_scalar_type(columns.size)), columns


def _row_products(own: list[Any], length: int) -> Any:
    """Every product of one column from each factor, for contrasts that are no dummies."""
    found = sparse.coo_array(np.ones((length, 1)))
    for part in own:
        matrix = part.coding[part.levels] if isinstance(part, _Category) else sparse.csr_array(np.transpose(part))
        pairs = matrix[found.row].tocoo()
        place = (found.row[pairs.row], pairs.col * found.shape[1] + found.col[pairs.row])
        found = sparse.coo_array(
            (found.data[pairs.row] * pairs.data, place), (length, found.shape[1] * matrix.shape[1])
        )
    return found
