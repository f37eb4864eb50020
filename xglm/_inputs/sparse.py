"""A sparse x, which is for NumPy alone."""

from typing import Any

import numpy as np

from xglm._design.sparse_rows import SparseRows
from xglm._errors import InputError
from xglm._inputs.arrays import is_scipy_sparse
from xglm_backends import Backend

_MOST_COVARIATES = 2**26  # Numbers in a sparse x that is made dense because its model has no sparse form.


def is_sparse(x: Any) -> bool:
    return isinstance(x, SparseRows) or is_scipy_sparse(x)


def stand_in(x: Any) -> Any:
    """Zeros in float64 that take no memory, on which a call's shapes can be checked."""
    if x.dtype.kind not in "fiub" or x.ndim > 2:
        raise InputError(
            f"x is sparse, with shape {x.shape} and dtype {x.dtype}, but must be one matrix of real numbers."
        )
    return np.broadcast_to(0.0, x.shape if x.ndim == 2 else (*x.shape, 1))


def sparse_rows(x: Any, backend: Backend, columns: tuple[int, ...] | None) -> SparseRows:
    if backend.name not in ("numpy", "sparse"):
        raise InputError(f"x is sparse, which is for NumPy alone, but there are {backend.name} arrays. Convert either.")
    if not isinstance(x, SparseRows):
        x = x.reshape(stand_in(x).shape)
        x = x if columns is None else x.tocsc()[:, list(columns)]
        return SparseRows.of(x)
    return x if columns is None else x.select(columns)


def dense_covariates(x: Any) -> Any:
    """For the functions that fit many small models."""
    if is_scipy_sparse(x) and np.prod(x.shape) > _MOST_COVARIATES:
        raise InputError(f"x is sparse with shape {x.shape}, but only fit and fit_chunks take so large a sparse x.")
    return x.toarray() if is_scipy_sparse(x) else x
