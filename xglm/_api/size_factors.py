"""`size_factors`: how deeply each sample was sequenced."""

from typing import Any

import numpy as np

from xglm._errors import InputError, optional, warns_once
from xglm._genomics.normalisation import log_median_ratio, log_tmm
from xglm._inputs.arrays import columns_array, host_array, is_scipy_sparse, is_table, library_of
from xglm._inputs.labels import is_pandas
from xglm._inputs.options import one_of
from xglm_backends import backend_of, is_array, is_tracked

_METHODS = {"tmm": log_tmm, "median_ratio": log_median_ratio}


@warns_once
def size_factors(counts: Any, method: str = "tmm") -> Any:
    """Give each sample a size factor, whose log is its offset. The factors have a geometric mean of 1.

    A gene that has a missing count takes no part. The result is in the library of `counts`, and for a pandas frame it
    is a Series with the samples' labels. It has no derivatives.

    Parameters
    ----------
    counts
        Shape (genes, samples), or (..., genes, samples) for several experiments. It may be a frame or a SciPy sparse
        matrix.
    method
        "tmm" for the library's size times the trimmed mean of M-values (Robinson and Oshlack, 2010), or
        "median_ratio" for the median ratio to the genes' geometric means (Anders and Huber, 2010).

    Examples
    --------
    >>> import xglm
    >>> xglm.size_factors([[10, 40], [3, 12], [7, 28]]).round(6)
    array([0.5, 2. ])
    """
    log_sizes = _METHODS[one_of("method", method, tuple(_METHODS))]
    counts = counts.compute() if library_of(counts) == "dask" else counts
    if is_tracked(counts):
        raise InputError("size_factors sorts the genes on the host, so it cannot run under jit, vmap or grad.")
    on_host = isinstance(counts, np.ndarray) or is_scipy_sparse(counts) or not is_array(counts)
    backend = None if on_host else backend_of(counts)
    values = _read(counts if backend is None else backend.to_numpy(counts))
    if values.ndim < 2 or 0 in values.shape:
        raise InputError(
            f"counts has shape {values.shape}, but needs a row for each gene and a column for each sample."
        )

    logs = np.empty((*values.shape[:-2], values.shape[-1]))
    for at in np.ndindex(*values.shape[:-2]):
        logs[at] = log_sizes(_by_samples(values[at] if at else values))
    factors = np.exp(logs - logs.mean(axis=-1, keepdims=True)).astype("f4" if values.dtype == np.float32 else "f8")
    if backend is not None:
        narrow = values.dtype.kind != "f" and backend.xp.finfo(backend.default_float(counts)).bits == 32
        return backend.asarray(factors.astype(np.float32) if narrow else factors, counts)
    return optional("pandas", "frames").Series(factors, counts.columns) if is_pandas(counts) else factors


def _read(counts: Any) -> Any:
    if is_scipy_sparse(counts):
        return counts
    return np.asarray(columns_array("counts", counts) if is_table(counts) else host_array("counts", counts))


def _by_samples(values: Any) -> Any:
    """Check the counts, and store those that are not 0 by columns."""
    from scipy.sparse import csc_array

    if values.dtype.kind not in "fiub":
        raise InputError(f"counts holds {values.dtype}, but needs real numbers.")
    counts = csc_array(values, dtype=np.promote_types(values.dtype, np.float32), copy=True)
    counts.sum_duplicates()
    for at in np.flatnonzero((counts.data < 0) | np.isinf(counts.data))[:1]:
        place = f"{counts.indices[at]}, {np.searchsorted(counts.indptr, at, 'right') - 1}"
        raise InputError(f"counts[{place}] is {counts.data[at]:g}, but a count must be finite and 0 or more.")
    counts.data[np.isin(counts.indices, counts.indices[np.isnan(counts.data)])] = 0
    counts.eliminate_zeros()
    for sample in np.flatnonzero(np.diff(counts.indptr) == 0)[:1]:
        raise InputError(
            f"Column {sample} of counts has no count above 0 among the genes that no sample lacks, so it has no size. "
            "Leave that sample out."
        )
    return counts
